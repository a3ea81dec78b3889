"""What both interval functions promise, whatever the data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import quantbook as qb

QUARTILES = [0.25, 0.5, 0.75]
LIMITS = ["estimate", "lower", "upper"]
OBJECTS = [
    {"prob": QUARTILES},
    {"prob": QUARTILES, "joint": True},
    {"prob": 0.3, "calibrate": True},
    {"prob": [0.25, 0.75], "contrast": [-1, 1]},
    {"prob": QUARTILES, "contrast": [1, -2, 1], "density": "kernel"},
    {"prob": QUARTILES, "group": "arm"},
    {"prob": QUARTILES, "group": "arm", "joint": True},
    {"prob": [0.25, 0.75], "contrast": [-1, 1], "group": "arm"},
    {"prob": QUARTILES, "method": "exact", "joint": True},
    {"method": "exact", "group": "arm"},
    {"method": "exact-region", "group": "arm"},
    {"method": "fixed-smoothing"},
    {"method": "fixed-smoothing", "group": "arm"},
    {"method": "hall-sheather", "group": "arm"},
    {"method": "bofinger"},
]


def simulate(n, seed=0):
    rng = np.random.default_rng(seed)
    x, arm = rng.uniform(size=n), np.arange(n) % 2
    return pd.DataFrame({"y": x + arm + rng.lognormal(size=n), "x": x, "arm": arm, "z": rng.uniform(size=n)})


@pytest.mark.parametrize("options", OBJECTS, ids=str)
@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_p_value_at_a_limit_is_alpha(options, alternative):
    data, options = simulate(90), {**options, "alternative": alternative, "level": 0.9}
    row = qb.quantile_interval("y", data, **options).tidy().iloc[0]
    assert row.lower <= row.estimate <= row.upper
    assert np.isinf([row.lower, row.upper]).tolist() == [alternative == "less", alternative == "greater"]
    for limit, outwards in ((row.lower, -1e-4), (row.upper, 1e-4)):
        if np.isfinite(limit):
            inside, outside = (
                qb.quantile_interval("y", data, null=limit + step, **options).tidy().p_value[0]
                for step in (-outwards, outwards)
            )
            assert outside <= 0.1 <= inside


@pytest.mark.parametrize("options", OBJECTS, ids=str)
def test_results_follow_the_outcomes_units_and_ignore_the_covariates(options):
    data = simulate(1500)
    scaled = data.assign(y=data.y * 1e-6, x=data.x * 365 + 2000)
    for ours, theirs in [
        (qb.quantile_interval("y", data, **options), qb.quantile_interval("y", scaled, **options)),
        (
            qb.conditional_interval("y ~ x", data, at=[0.3, 0.6], **options),
            qb.conditional_interval("y ~ x", scaled, at=[2109.5, 2219], **options),
        ),
    ]:
        np.testing.assert_allclose(theirs.tidy()[LIMITS] * 1e6, ours.tidy()[LIMITS], rtol=1e-6)
        np.testing.assert_allclose(theirs.tidy().p_value, ours.tidy().p_value, rtol=1e-4)
    np.testing.assert_allclose(theirs.tidy().bandwidth, 365 * ours.tidy().bandwidth)


@pytest.mark.parametrize("options", OBJECTS, ids=str)
def test_a_conditional_interval_is_the_interval_of_its_window(options):
    data = simulate(600)
    local = qb.conditional_interval("y ~ x", data, at=0.4, bandwidth=0.1, **options).tidy()
    rows = data[(data.x - 0.4).abs() <= 0.1]
    direct = qb.quantile_interval("y", rows, **options).tidy()
    pd.testing.assert_frame_equal(local[direct.columns], direct)
    assert (local.n_local == len(rows)).all()


@given(
    st.lists(st.integers(-3, 3) | st.floats(-1e6, 1e6, allow_subnormal=False), min_size=2, max_size=40),
    st.sampled_from([[0.5], [0.01, 0.3], [0.25, 0.75], [0.6, 0.999]]),
    st.sampled_from(["pointwise", "joint", "contrast"]),
    st.booleans(),
    st.sampled_from(["spacing", "kernel"]),
)
def test_any_sample_gives_ordered_limits_and_a_p_value(values, prob, kind, two, density):
    table = qb.quantile_interval(
        values,
        prob=prob,
        joint=kind == "joint",
        contrast=[1, -1][: len(prob)] if kind == "contrast" else None,
        group=np.arange(len(values)) % 2 if two else None,
        density=density,
    ).tidy()
    assert (table.lower <= table.estimate).all() and (table.estimate <= table.upper).all()
    assert table.p_value.between(0, 1).all()


def test_swapping_the_baseline_mirrors_the_effect():
    data = simulate(50)
    one, other = (qb.quantile_interval("y", data, prob=QUARTILES, group="arm", baseline=b).tidy() for b in (0, 1))
    np.testing.assert_allclose(one[LIMITS], -other[["estimate", "upper", "lower"]], rtol=1e-6)


@pytest.mark.parametrize("group", [None, "arm"])
def test_joint_intervals_lie_between_pointwise_and_bonferroni(group):
    def widths(**options):
        table = qb.quantile_interval("y", simulate(200), prob=QUARTILES, group=group, **options).tidy()
        return table.upper - table.lower

    assert (widths() < widths(joint=True)).all() and (widths(joint=True) < widths(level=1 - 0.05 / 3)).all()


def test_auto_names_its_method():
    rng = np.random.default_rng(0)
    smooth = qb.quantile_interval(rng.normal(size=25), prob=[0.02, 0.1, 0.5])
    assert smooth.tidy().method.tolist() == ["exact", "fixed-smoothing", "fractional"] and "too few" in repr(smooth)
    counts = qb.quantile_interval(rng.poisson(2, 50))
    assert counts.tidy().method[0] == "exact" and "ties" in repr(counts)
    spending = np.maximum(rng.normal(size=400), 0)
    assert qb.quantile_interval(spending, prob=[0.25, 0.8]).tidy().method.tolist() == ["exact", "fractional"]


@pytest.mark.parametrize("method", ["fractional", "fixed-smoothing"])
def test_insisting_on_a_continuous_method_with_ties_warns(method):
    with pytest.warns(qb.TiesWarning, match='method="exact"'):
        qb.quantile_interval(np.arange(100) % 4, method=method)


def test_a_decimal_difference_equal_to_the_null_is_not_rejected():
    table = qb.quantile_interval([0.1] * 30 + [0.3] * 30, group=[0] * 30 + [1] * 30, null=0.2).tidy()
    assert table.p_value[0] == 1


def test_discrete_covariates_are_matched_exactly():
    data = simulate(1200).assign(sex=lambda d: np.where(d.z < 0.5, "F", "M"))
    both = qb.conditional_interval("y ~ x + sex + arm", data, at=[0.3, 0.7]).tidy()
    assert len(both) == 8
    cell = both[(both.sex == "M") & (both.arm == 1)].reset_index(drop=True)
    alone = qb.conditional_interval("y ~ x", data[(data.sex == "M") & (data.arm == 1)], at=[0.3, 0.7]).tidy()
    named = qb.conditional_interval("y ~ x * C(sex) + C(arm)", data, at={"x": [0.3, 0.7], "sex": "M", "arm": 1})
    pd.testing.assert_frame_equal(cell[alone.columns], alone)
    pd.testing.assert_frame_equal(named.tidy()[alone.columns], alone)
    by_sex = qb.conditional_interval("y ~ sex", data).tidy()
    assert by_sex.upper[0] == qb.quantile_interval("y", data[data.sex == "F"]).tidy().upper[0]


def test_several_continuous_covariates_use_a_box():
    data, at = simulate(2000), pd.DataFrame({"z": [0.5, 0.2], "x": [0.3, 0.6]})
    table = qb.conditional_interval("y ~ x + z", data, at=at, bandwidth={"z": 0.2, "x": 0.1}).tidy()
    rows = data[((data.x - 0.6).abs() <= 0.1) & ((data.z - 0.2).abs() <= 0.2)]
    assert table.loc[1, ["x", "z", "bandwidth", "bandwidth_z", "n_local"]].tolist() == [0.6, 0.2, 0.1, 0.2, len(rows)]
    assert table.lower[1] == qb.quantile_interval("y", rows).tidy().lower[0]


def test_a_transformed_covariate_is_windowed_on_its_own_scale():
    data = simulate(500).assign(income=lambda d: np.exp(d.x))
    logged, plain = (qb.conditional_interval(f, data, at=0.5).tidy() for f in ("y ~ np.log(income)", "y ~ x"))
    pd.testing.assert_frame_equal(logged, plain)


def test_joint_over_points_is_bonferroni():
    options = {"at": [0.2, 0.5, 0.8], "bandwidth": [0.05, 0.1, 0.05], "null": 1.8}
    joint = qb.conditional_interval("y ~ x", simulate(900), joint=True, **options).tidy()
    each = qb.conditional_interval("y ~ x", simulate(900), level=1 - 0.05 / 3, **options).tidy()
    np.testing.assert_allclose(joint[LIMITS], each[LIMITS])
    np.testing.assert_allclose(joint.p_value, np.minimum(3 * each.p_value, 1))


def test_windows_narrow_at_an_edge_and_a_lopsided_choice_is_noted():
    data = simulate(20_000)
    table = qb.conditional_interval("y ~ x", data, at=[0, 0.5, 1]).tidy()
    assert table.bandwidth[[0, 2]].max() < table.bandwidth[1] / 2 and np.isfinite(table[LIMITS]).all(axis=None)
    assert "lopsided" in repr(qb.conditional_interval("y ~ x", data, at=0.05, bandwidth=0.2))


def test_an_empty_window_warns_and_claims_nothing():
    data = simulate(400).query("x < 0.3 or x > 0.7")
    with pytest.warns(qb.SmallSampleWarning, match="no rows"):
        result = qb.conditional_interval("y ~ x", data, at=[0.2, 0.5], bandwidth=0.05)
    row = result.tidy().iloc[1]
    assert np.isnan(row.estimate) and (row.lower, row.upper, row.n_local) == (-np.inf, np.inf, 0)
    assert np.isfinite(result.plot().get_ylim()).all()


@given(st.lists(st.integers(0, 5) | st.floats(0, 1000).map(lambda x: round(x, 3)), min_size=3, max_size=60))
@pytest.mark.filterwarnings("ignore::quantbook.SmallSampleWarning")
def test_the_plug_in_rule_survives_any_covariate(x):
    x = [*x, 0.5, 1.5, 2.5]
    table = qb.conditional_interval("y ~ x", {"x": x, "y": np.sin(np.arange(len(x)))}, prob=0.3).tidy()
    assert (table.bandwidth > 0).all() and np.isfinite(table.bandwidth).all() and (table.n_local > 0).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda d: qb.quantile_interval("y", d, prob=QUARTILES, group="<b>$a$"),
        lambda d: qb.quantile_interval("y", d, prob=[0.25, 0.75], contrast=[-1, 1], group="<b>$a$"),
        lambda d: qb.conditional_interval("y ~ x + `<b>$a$`", d, prob=[0.1, 0.5]),
        lambda d: qb.conditional_interval("y ~ `<b>$a$`", d, prob=[0.1, 0.5]),
    ],
)
def test_results_print_plot_and_pickle(call):
    result = call(simulate(400).assign(**{"<b>$a$": lambda d: np.where(d.arm, "$\\no", "<i>")}))
    copy = pickle.loads(pickle.dumps(result))
    table = result.tidy()
    table["lower"] = 0
    pd.testing.assert_frame_equal(copy.tidy(), result.tidy())
    assert "400 used" in repr(result) and "95%" in repr(result)
    assert "<i>" not in result._repr_html_() and "&lt;i&gt;" in result._repr_html_()
    result.plot().figure.canvas.draw()
    with pytest.raises(AttributeError):
        result.level = 0.5
