"""Awkward and wrong inputs, each put to both interval functions."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest

import quantbook as qb


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"wage": rng.lognormal(size=600), "age": rng.uniform(20, 60, 600), "arm": np.arange(600) % 2})


@pytest.fixture(params=["quantile_interval", "conditional_interval"])
def run(request):
    def call(data, outcome="wage", **options):
        if request.param == "quantile_interval":
            return qb.quantile_interval(outcome, data, **options)
        return qb.conditional_interval(f"{outcome} ~ age", data, **{"at": [30, 50], **options})

    return call


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.tidy(), other.tidy())


@pytest.mark.parametrize(
    ("coded", "direction"),
    [
        (lambda arm: arm + 1, "arm = 2 minus arm = 1"),
        (lambda arm: np.where(arm, "treated", "control"), "treated minus control"),
        (lambda arm: arm == 1, "arm = True minus arm = False"),
        (lambda arm: pd.Categorical(np.where(arm, "a", "z"), ["unused", "z", "a"]), "a minus z"),
    ],
)
def test_any_coding_of_the_groups(run, data, coded, direction):
    result = run(data.assign(arm=coded(data.arm)), group="arm")
    assert_same(result, run(data, group="arm"))
    assert direction in repr(result)


@pytest.mark.parametrize(("labels", "listed"), [(["a", "b", "c"], "'a', 'b', 'c'"), (["only"], "'only'")])
def test_three_groups_or_one(run, data, labels, listed):
    with pytest.raises(qb.InputError, match=listed):
        run(data.assign(arm=np.resize(labels, 600)), group="arm")


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: pl.DataFrame(d.to_dict("list")),
        lambda d: d.sample(frac=1, random_state=0),
        lambda d: d.set_axis([7] * len(d)),
        lambda d: d.convert_dtypes(),
    ],
)
def test_any_container(run, data, convert):
    assert_same(run(convert(data), group="arm"), run(data, group="arm"))


def test_arrays(run, data):
    assert_same(run(data, group=data.arm.to_numpy()), run(data, group="arm"))
    arrays = qb.quantile_interval(data.wage.to_numpy(), group=data.arm.tolist())
    assert_same(arrays, qb.quantile_interval("wage", data, group="arm"))


def test_names_with_spaces_and_other_scripts(data):
    renamed = data.rename(columns={"wage": "salaire net €", "age": "年 齢", "arm": "grupo é"})
    ours = qb.conditional_interval("`salaire net €` ~ `年 齢`", renamed, at={"年 齢": [30]}, group="grupo é")
    assert_same(ours, qb.conditional_interval("wage ~ age", data, at=30, group="arm"))
    assert_same(qb.quantile_interval("salaire net €", renamed), qb.quantile_interval("wage", data))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.assign(wage=d.wage.mask(d.index == 3, np.inf)), "'wage'.*infinite"),
        (lambda d: d.assign(wage=d.wage.astype(object).mask(d.index == 3, "n/a")), "'wage'.*text"),
        (lambda d: d.iloc[:0], "no rows"),
        (lambda d: d.rename(columns={"wage": "wages"}), "Did you mean 'wages'"),
    ],
)
def test_bad_columns_are_named(run, data, spoil, message):
    with pytest.raises(qb.InputError, match=message):
        run(spoil(data))


def test_an_ordered_outcome(run, data):
    scale = ["poor", "fair", "good"]
    data["health"] = pd.cut(data.wage + 2 * data.arm, [0, 1.5, 2.2, np.inf], labels=scale)
    result = run(data, "health", prob=[0.001, 0.9], null="fair")
    table = result.tidy()
    assert table.lower[0] == "poor" and table.estimate[1] == "good" and table.p_value[1] < 0.05
    assert [label.get_text() for label in result.plot().get_yticklabels()] == scale
    effect = run(data, "health", group="arm")
    assert (effect.tidy().estimate == 2).all() and "category steps" in repr(effect)
    with pytest.raises(qb.InputError, match="ordered categories"):
        run(data, "health", method="fractional")


@pytest.mark.parametrize("name", ["weights", "cluster"])
def test_weights_and_clusters_are_refused(run, data, name):
    with pytest.raises(qb.InputError, match=f"{name}.*quantile_bands"):
        run(data, **{name: "arm"})


def test_redundant_covariates_change_nothing(data):
    data = data.assign(other=1 - data.arm, zero=0.0)
    plain = qb.conditional_interval("wage ~ age + arm", data, at=30).tidy()
    padded = qb.conditional_interval("wage ~ age + age + arm + other + zero", data, at=30).tidy()
    pd.testing.assert_frame_equal(padded[plain.columns], plain)


@pytest.mark.filterwarnings("ignore::quantbook.SmallSampleWarning")
def test_a_category_with_two_rows_or_in_one_group_only(data):
    data["region"] = np.where(data.index.isin([0, 2]), "rare", "common")
    table = qb.conditional_interval("wage ~ age + region", data, at=30).tidy()
    assert np.isfinite(table.upper).tolist() == [True, False]
    with pytest.raises(qb.OverlapError, match="region = rare"):
        qb.conditional_interval("wage ~ age + region", data, at=30, group="arm")
    assert (
        len(
            qb.conditional_interval("wage ~ age + region", data, at={"age": 30, "region": "common"}, group="arm").tidy()
        )
        == 1
    )


@pytest.mark.parametrize("n", [4, 30])
def test_an_extreme_quantile_of_few_rows(data, n):
    few = data.head(n).assign(age=np.linspace(20, 60, n))
    for result in (
        qb.quantile_interval("wage", few, prob=0.02),
        qb.conditional_interval("wage ~ age", few, at=40, bandwidth=20, prob=0.02),
    ):
        row = result.tidy().iloc[0]
        assert (row.lower, row.method) == (-np.inf, "exact") and row.estimate <= row.upper < np.inf
    with pytest.raises(qb.InputError, match="too few"):
        qb.quantile_interval("wage", few, prob=0.02, method="fixed-smoothing")


def test_a_constant_outcome(run, data):
    table = run(data.assign(wage=3.0), null=3).tidy()
    assert (table[["estimate", "lower", "upper"]] == 3).all(axis=None) and (table.p_value == 1).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "0.95"),
        ({"prob": 0}, "strictly between"),
        ({"prob": [0.5, 1]}, "strictly between"),
        ({"method": "fractionl"}, "Did you mean 'fractional'"),
        ({"alternative": "both"}, "two-sided"),
        ({"density": "histogram"}, "spacing"),
        ({"contrast": [-1, 1]}, "interquartile"),
        ({"prob": [0.2, 0.8], "contrast": [0, 0]}, "not all zero"),
        ({"prob": [0.2, 0.8], "contrast": [-1, 1], "method": "bofinger"}, "cannot take a contrast"),
        ({"group": "arm", "calibrate": True}, "one sample"),
        ({"null": [0, 1]}, "one number"),
        ({"null": np.nan}, "null"),
    ],
)
def test_bad_options(run, data, options, message):
    with pytest.raises(qb.InputError, match=message):
        run(data, **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("wage", {}, "needs covariates"),
        ("wage ~ age", {"at": 75}, "outside the data: 'age'"),
        ("wage ~ age", {"at": {"agee": 30}}, "Did you mean 'age'"),
        ("wage ~ age + arm", {"at": {"arm": 1}}, "needs values for.*'age'"),
        ("wage ~ age + arm", {"at": {"age": 30, "arm": 7}}, "'arm' = 7"),
        ("wage ~ age + arm", {"at": {"age": [30, 40, 50], "arm": [0, 1]}}, "same length"),
        ("wage ~ age", {"bandwidth": 0}, "positive"),
        ("wage ~ age", {"at": [30, 40], "bandwidth": [1, 2, 3]}, "each point"),
        ("wage ~ arm", {"bandwidth": 1}, "no continuous"),
        ("wage ~ age + tenure", {"at": [30]}, "needs a value of each"),
        ("wage ~ age + tenure", {"at": {"age": 30, "tenure": 3}}, "plug-in"),
        ("wage ~ poly(age, 3)", {}, "not a single covariate"),
    ],
)
def test_bad_points_and_bandwidths(data, formula, options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.conditional_interval(formula, data.assign(tenure=data.age / 10), **options)


def test_covariates_are_sent_to_the_conditional_function(data):
    with pytest.raises(qb.InputError, match="conditional_interval"):
        qb.quantile_interval("wage ~ age", data)


def test_nothing_is_random_and_nothing_is_changed(run, data):
    before, state = data.copy(), np.random.get_state()[1:3]  # noqa: NPY002
    options = {"prob": [0.25, 0.75], "group": "arm", "joint": True}
    assert_same(run(data, **options), run(data, **options))
    pd.testing.assert_frame_equal(data, before)
    np.testing.assert_equal(np.random.get_state()[1:3], state)  # noqa: NPY002


def test_memory_with_200_000_distinct_outcomes(run, data):
    rng = np.random.default_rng(0)
    large = pd.DataFrame({"wage": rng.normal(size=200_000), "age": rng.uniform(20, 60, 200_000)})
    run(data)
    tracemalloc.start()
    run(large)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


def test_a_level_next_to_zero_gives_the_estimate():
    row = qb.quantile_interval(range(1, 100), level=1e-20).tidy().iloc[0]
    assert row.lower == pytest.approx(50) and row.upper == pytest.approx(50)
