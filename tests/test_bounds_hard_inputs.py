"""Awkward data, given to `effect_bounds`."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import quantbook as qb
from quantbook.bounds.normal import normal_cdf_bounds
from quantbook.bounds.result import COLUMNS, QUANTILE_METHODS
from quantbook.models.registry import MODELS

BOUNDS = ["lower_bound", "upper_bound"]
FORMULAS = ["y", "y ~ x"]


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.integers(0, 3, 400), "arm": rng.integers(0, 2, 400), "w": rng.integers(1, 4, 400)})
    y = (frame["x"] + frame["arm"] + rng.normal(size=400)).round(1)
    return frame.assign(y=y, village=np.arange(400) // 4, day=rng.choice(list("abc"), 400))


def fit(formula, data=None, **options):
    return qb.effect_bounds(formula, data, **{"group": "arm", "draws": 60, "rng": 0} | options)


def numbers(bounds, unit=1.0):
    cdf, quantile = bounds.cdf(unit * np.array([-1, 0, 1, 2.5])), bounds.quantile([0.3, 0.5, 0.7])
    return np.vstack([cdf[COLUMNS], quantile[COLUMNS] / unit])


def assert_orderly(bounds):
    for table in (bounds.cdf(), bounds.quantile()):
        edges = table[["lower", *BOUNDS, "upper"]].to_numpy()
        assert np.all(edges[:, :-1] <= edges[:, 1:] + 1e-12) and np.all(edges[:-1] <= edges[1:] + 1e-12)
    assert bounds.cdf()[COLUMNS].stack().between(0, 1).all()


@pytest.mark.parametrize(
    ("recode", "direction"),
    [
        (lambda arm: arm + 1, "arm = 2 minus arm = 1"),
        (lambda arm: arm.map({0: "no", 1: "yes"}), "yes minus no"),
        (lambda arm: arm == 1, "arm = True minus arm = False"),
        (lambda arm: pd.Categorical(arm.map({0: "z", 1: "a"}), ["unused", "z", "a"]), "a minus z"),
    ],
)
def test_group_codings(data, recode, direction):
    bounds = fit("y", data.assign(arm=recode(data["arm"])))
    np.testing.assert_array_equal(numbers(bounds), numbers(fit("y", data)))
    assert direction in repr(bounds)


def test_three_groups_or_one(data):
    with pytest.raises(qb.InputError, match="'a', 'b', 'c'"):
        fit("y", data, group="day")
    with pytest.raises(qb.InputError, match="'only'"):
        fit("y", data.assign(arm="only"))


@pytest.mark.parametrize("formula", FORMULAS)
def test_containers(data, formula):
    expected = numbers(fit(formula, data, weights="w", cluster="village"))
    shuffled = np.random.default_rng(0).permutation(400)
    polars = pl.DataFrame(data.to_dict("list"))
    for same in (polars, data.set_axis(shuffled), data.set_axis([7] * 400), data.convert_dtypes()):
        np.testing.assert_array_equal(numbers(fit(formula, same, weights="w", cluster="village")), expected)


def test_arrays_and_odd_column_names(data):
    expected = numbers(fit("y", data, weights="w"))
    arrays = fit(data["y"].to_numpy(), group=data["arm"].tolist(), weights=data["w"].to_numpy())
    renamed = fit("note élève", data.rename(columns={"y": "note élève", "arm": "组"}), group="组", weights="w")
    np.testing.assert_array_equal([numbers(arrays), numbers(renamed)], [expected, expected])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.assign(y=d["y"].mask(d.index == 3, np.inf)), "'y'.*infinite"),
        (lambda d: d.assign(w=-d["w"]), "'w'.*negative"),
        (lambda d: d.assign(y=d["y"].astype(object).mask(d.index == 3, "n/a")), "'y'.*'n/a'"),
        (lambda d: d[:0], "no rows"),
        (lambda d: d.rename(columns={"arm": "arms"}), "Did you mean 'arms'"),
    ],
)
def test_bad_columns_are_named(data, spoil, message):
    with pytest.raises(qb.InputError, match=message):
        fit("y", spoil(data), weights="w")


def test_ordered_categories(data):
    steps, labels = np.digitize(data["y"], [1, 2]), ["poor", "fair", "good"]
    bounds = fit("y", data.assign(y=pd.Categorical.from_codes(steps, labels, ordered=True)))
    np.testing.assert_array_equal(numbers(bounds)[:, :2], numbers(fit("y", data.assign(y=steps)))[:, :2])
    assert "in category steps" in repr(bounds) and set(bounds.given()["y"]) <= set(labels)
    assert bounds.given("poor")["lower_bound"].item() > 0


@pytest.mark.filterwarnings("ignore::quantbook.SmallSampleWarning")
def test_whole_number_weights_are_copies():
    control, weights = [1, 3, 3], [0, 1, 2, 1, 0, 1, 1, 1]
    weighted = fit([1, 2, 3, 4, 5, *control], group=[1] * 5 + [0] * 3, weights=weights)
    copied = fit([2, 3, 3, 4, *control], group=[1] * 4 + [0] * 3)
    np.testing.assert_allclose(numbers(weighted)[:, :2], numbers(copied)[:, :2])
    pd.testing.assert_frame_equal(weighted.spread(), copied.spread())


def test_redundant_columns_are_named_and_change_nothing(data):
    padded = data.assign(again=data["x"], zero=0.0, **{day: (data["day"] == day).astype(float) for day in "abc"})
    bounds = fit("y ~ x + a + b + c + again + zero", padded)
    np.testing.assert_allclose(numbers(bounds), numbers(fit("y ~ x + a + b", padded)), atol=1e-5)
    assert all(repr(name) in " ".join(repr(bounds).split()) for name in ("c", "again", "zero"))


@pytest.mark.filterwarnings("ignore::quantbook.SmallSampleWarning")
@pytest.mark.parametrize("model", ["cells", "logit"])
def test_a_category_with_two_rows_under_the_multinomial_bootstrap(data, model):
    data.loc[data.groupby("arm").head(2).index, "day"] = "rare"
    bounds = fit("y ~ day", data, model=model, bootstrap="multinomial")
    assert_orderly(bounds)
    assert "draws" in repr(bounds) and "lost" in repr(bounds)


@pytest.mark.parametrize("model", ["cells", "logit"])
@pytest.mark.parametrize("arm", [0, 1])
def test_a_category_in_one_group_only(data, model, arm):
    data.loc[data.index[data["arm"] == arm][:5], "day"] = "lonely"
    with pytest.raises(qb.OverlapError, match="lonely"):
        fit("y ~ day", data, model=model)
    trimmed = fit("y ~ day", data, model=model, overlap="trim")
    assert "5 dropped" in repr(trimmed)
    np.testing.assert_allclose(
        numbers(trimmed)[:, :2], numbers(fit("y ~ day", data[data["day"] != "lonely"], model=model))[:, :2]
    )


def test_a_rare_dummy_that_separates(data):
    rare = data.sort_values("y").groupby("arm").tail(4).index
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_orderly(fit("y ~ x + rare", data.assign(rare=data.index.isin(rare))))
    assert len(caught) <= 1


@pytest.mark.skipif("quantile" not in MODELS, reason="needs quantile regression")
@pytest.mark.filterwarnings("ignore::quantbook.QuantbookWarning")
def test_quantile_regression_on_counts_and_on_few_heteroskedastic_rows(data):
    rng = np.random.default_rng(0)
    assert_orderly(fit("y ~ day", data.assign(y=rng.poisson(0.5, 400)), model="quantile", draws=20))
    few = data[:120].assign(x=rng.random(120), y=lambda d: d["x"] * rng.normal(size=120))
    assert_orderly(fit("y ~ x", few, model="quantile", draws=20))


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units(data, formula, unit):
    rescaled = fit(formula, data.assign(y=unit * data["y"], x=data["x"] / unit))
    np.testing.assert_allclose(numbers(rescaled, unit), numbers(fit(formula, data)), atol=1e-5)


@pytest.mark.parametrize("method", QUANTILE_METHODS[1:])
def test_pointwise_limits_rescale_with_the_outcome(data, method):
    data["y"] += np.random.default_rng(1).normal(size=400)
    tables = [
        fit("y", data.assign(y=unit * data["y"])).quantile(0.4, method=method)[COLUMNS] / unit for unit in (1, 1e-6)
    ]
    np.testing.assert_allclose(*tables, rtol=1e-7)


@pytest.mark.parametrize("rows", [4, 30])
def test_a_far_quantile_of_few_rows(rows):
    y = np.random.default_rng(0).normal(size=2 * rows)
    with pytest.warns(qb.SmallSampleWarning):
        bounds = fit(y, group=np.arange(2 * rows) % 2)
    assert bounds.quantile(0.02)["lower"].item() == -np.inf
    assert bounds.quantile(0.02, method="order-statistic")["lower"].item() == -np.inf
    for method in ("asymptotic", "fan-park", "bootstrap", "m-out-of-n"):
        with pytest.raises(qb.InputError, match=r"0\.02 is too far"):
            bounds.quantile(0.02, method=method)


def test_the_exact_band_covers_with_a_dozen_rows():
    rng, group, deltas = np.random.default_rng(0), np.repeat([0, 1], [12, 15]), np.linspace(-2, 12, 29)
    lower, upper = normal_cdf_bounds(deltas, 5, 1, 1)
    tables = [fit(rng.normal(5 * group), group=group, bootstrap="exact").cdf(deltas) for _ in range(20)]
    assert all(((table["lower"] <= lower) & (upper <= table["upper"])).all() for table in tables)
    assert np.mean([table["upper"][0] for table in tables]) < 0.9


@pytest.mark.parametrize("prob", [0, 1])
def test_probabilities_zero_and_one_are_refused(data, prob):
    with pytest.raises(qb.InputError, match="strictly between"):
        fit("y", data).quantile(prob)


@pytest.mark.filterwarnings("ignore::quantbook.QuantbookWarning")
@pytest.mark.parametrize("formula", FORMULAS)
def test_a_constant_outcome(data, formula):
    bounds = fit(formula, data.assign(y=3.0))
    assert bounds.shares()[BOUNDS].to_numpy().tolist() == [[0, 0], [1, 1], [0, 0], [1, 1]]
    for method in QUANTILE_METHODS if formula == "y" else ["uniform"]:
        median = bounds.quantile(0.5, method=method).iloc[0]
        assert median["lower"] <= median["lower_bound"] == 0 == median["upper_bound"] <= median["upper"]
    assert bounds.plot().get_legend() is not None


def test_a_fit_that_does_not_converge_warns(data, monkeypatch):
    from quantbook.models.distribution import DistributionRegression

    refit = DistributionRegression.refit

    def failing(self, weights):
        fits = refit(self, weights)
        fits.failed[0, 5] = True
        return fits

    monkeypatch.setattr(DistributionRegression, "refit", failing)
    with pytest.warns(qb.ConvergenceWarning, match="did not converge at y ="):
        assert "converge" in repr(fit("y ~ x", data))


def test_a_level_in_percent(data):
    with pytest.raises(qb.InputError, match=r"0\.95"):
        fit("y", data, level=95)


@pytest.mark.parametrize("formula", FORMULAS)
def test_workers_do_not_change_the_numbers_and_nothing_else_is_touched(data, formula):
    before, state = data.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    results = [fit(formula, data, cluster="village", draws=200, n_jobs=jobs) for jobs in (1, 2, 4)]
    method = "bootstrap" if formula == "y" else "uniform"
    for other in results[1:]:
        np.testing.assert_array_equal(numbers(other), numbers(results[0]))
        pd.testing.assert_frame_equal(other.cdf(1, method=method), results[0].cdf(1, method=method))
    pd.testing.assert_frame_equal(data, before)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_200_000_distinct_outcomes_stay_far_under_a_gigabyte():
    y, group = np.random.default_rng(0).normal(size=200_000), np.arange(200_000) % 2
    tracemalloc.start()
    bounds = qb.effect_bounds(y + group, group=group, rng=0)
    table = bounds.cdf(2)
    bounds.quantile(), bounds.spread(), bounds.given()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500e6
    assert table["lower"].item() < 0.3829 < table["lower"].item() + 0.02  # 2 Phi(1/2) - 1
