"""Awkward inputs, against `specification_test`."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import quantbook as qb
from quantbook.models import newton, refit


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.integers(10, size=400), "k": rng.choice(list("uvw"), 400)})
    return table.assign(y=rng.poisson(2 + table.x / 5), w=rng.uniform(1, 2, 400), c=np.arange(400) // 4)


def run(data, formula="y ~ x + k", **options):
    return qb.specification_test(formula, data, **{"draws": 40, "rng": 1, **options})


def assert_same(first, second):
    assert second.statistic.max() > 0.01
    pd.testing.assert_frame_equal(first, second, rtol=0, atol=1e-5)


def test_containers_names_and_units(data):
    expected = run(data, weights="w", cluster="c")
    shuffled = data.set_axis(np.random.default_rng(0).permutation(400))
    rescaled = data.assign(y=data.y * 1e-4 + 3, x=data.x * 1e6 + 1e9, w=data.w * 1e9)
    for table in (
        shuffled,
        data.set_axis([7] * 400),
        data.convert_dtypes(),
        pl.DataFrame(data.to_dict("list")),
        rescaled,
    ):
        assert_same(run(table, weights="w", cluster="c"), expected)
    assert_same(run(data, weights=data.w.to_numpy(), cluster=list(data.c)), expected)
    assert_same(run(data.rename(columns={"y": "visits ($)", "x": "年齢"}), "`visits ($)` ~ 年齢 + k"), run(data))
    assert_same(run(None, data.y.to_numpy(), model="poisson"), run(data, "y", model="poisson"))


def test_missing_values_are_dropped_together_and_counted(data):
    holed = data.convert_dtypes()
    for row, column in enumerate("yxwc"):
        holed.loc[[row, 20], column] = pd.NA
    table = run(holed, weights="w", cluster="c")
    assert_same(table, run(data.drop([0, 1, 2, 3, 20]), weights="w", cluster="c"))
    assert all(f"2 missing {column}" in table.attrs["rows"] for column in "yxwc")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(y=d.y.where(d.index != 3, np.inf)), "'y'.*infinite"),
        (lambda d: d.assign(w=d.w - 1.5), "'w'.*negative"),
        (lambda d: d.assign(y=d.y.astype(object).where(d.index != 3, "many")), "'y'.*'many'"),
        (lambda d: d.iloc[:0], "no rows"),
        (lambda d: d.rename(columns={"w": "W"}), "'w'.*Did you mean 'W'"),
    ],
)
def test_errors_name_the_column_and_the_cause(data, change, message):
    with pytest.raises(qb.InputError, match=message):
        run(change(data), weights="w")


def test_ordered_outcome(data):
    ranks = np.digitize(data.y, [2, 4])
    rated = pd.Categorical.from_codes(ranks, ["poor", "fair", "good"], ordered=True)
    assert_same(run(data.assign(y=rated)), run(data.assign(y=ranks)))


def test_weights_are_frequencies(data):
    """The statistic is a distance times the root of the number of rows, and the distances must agree."""
    times = np.resize([0, 1, 2, 1, 0], 400) * np.where(data.x > 5, 3, 1)
    weighted, repeated = run(data, weights=times), run(data.loc[data.index.repeat(times)])
    np.testing.assert_allclose(
        weighted.statistic / np.count_nonzero(times) ** 0.5, repeated.statistic / times.sum() ** 0.5, atol=1e-6
    )


def test_redundant_columns_are_named_and_change_nothing(data):
    wide = data.assign(copy=data.x, zero=0, **{level: (data.k == level) * 1 for level in "uvw"})
    table = run(wide, "y ~ x + u + v + w + copy + zero")
    assert_same(table, run(data))
    assert "'w', 'copy', 'zero'" in " ".join(table.attrs["notes"])


def test_rare_dummies_and_a_constant_outcome_are_quiet(data):
    data["rare"] = (data.y > 3) & (data.index % 10 == 0)
    data.loc[[0, 1], "k"] = "two rows"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert run(data, "y ~ x + k + rare").p_value.between(0, 1).all()
        assert run(data.assign(y=7)).p_value.tolist() == [1, 1]


def test_quantile_regression_on_few_heteroskedastic_rows(data):
    few = data.assign(y=data.x + (1 + data.x) * np.random.default_rng(2).normal(size=400))[:60]
    assert run(few, "y ~ x", model="quantile", draws=20).p_value.between(0.05, 1).all()


def test_a_fit_that_does_not_converge_is_named(data, monkeypatch):
    monkeypatch.setattr(newton, "_MOST_STEPS", 1)
    monkeypatch.setattr(refit, "_MOST_STEPS", 1)
    with pytest.warns(qb.ConvergenceWarning, match="did not converge at y = 0, 1"):
        run(data)


def test_workers_do_not_matter_and_nothing_is_touched(data):
    before, state = data.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    one, *others = (run(data, draws=600, n_jobs=n_jobs) for n_jobs in (1, 2, 4))
    assert all(one.equals(other) for other in others)
    assert data.equals(before) and np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002
