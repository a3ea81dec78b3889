"""`effect_bounds` against reference numbers, linear programs and its own identities."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import quantbook as qb
from quantbook.bounds.arms import Arm
from quantbook.bounds.asymptotic import errors_at_ranks
from quantbook.bounds.given import given_bounds
from quantbook.bounds.makarov import Envelope, cdf_bounds
from quantbook.bounds.normal import normal_cdf_bounds
from quantbook.bounds.quantiles import quantile_bounds
from quantbook.bounds.resampling import Resampling, adaptive_roots, kolmogorov_distance
from quantbook.bounds.result import CDF_METHODS, COLUMNS, QUANTILE_METHODS
from quantbook.models.registry import MODELS

BOUNDS = ["lower_bound", "upper_bound"]

# Small minus regular classes in kindergarten: a linear program over all joint distributions (SciPy, HiGHS).
STAR_DELTAS = [-40, -10, 0, 10, 40, 80]
STAR = {
    "reading": [
        [0.0, 0.0, 0.00050556, 0.10138195, 0.48652323, 0.83326406],
        [0.41790761, 0.76737414, 0.91661743, 0.99496482, 0.99949444, 1.0],
    ],
    "math": [
        [0.0, 0.0005698, 0.01277189, 0.07802856, 0.32349233, 0.59447942],
        [0.59560281, 0.82656397, 0.937809, 0.95636249, 1.0, 1.0],
    ],
}


def simulated(n=600, seed=0):
    rng = np.random.default_rng(seed)
    x, treated = rng.integers(0, 3, n), rng.random(n) < 0.5
    y = 2 * x + np.where(treated, rng.normal(1, 1.4, n), rng.normal(0, 1, n))
    return pd.DataFrame({"y": y, "x": x, "arm": np.where(treated, "treated", "control"), "w": rng.integers(1, 4, n)})


def fit(formula, data, **options):
    return qb.effect_bounds(formula, data, **{"group": "arm", "draws": 200, "rng": 0} | options)


@pytest.fixture(scope="module")
def plain():
    return fit("y", simulated())


@pytest.mark.parametrize("subject", STAR)
@pytest.mark.parametrize("method", ["uniform", "bootstrap"])
def test_star_matches_the_linear_program(subject, method):
    bounds = qb.effect_bounds(subject, qb.datasets.load_star(), group="class", baseline="regular", draws=100, rng=0)
    table = bounds.cdf(STAR_DELTAS, method=method)
    assert table.columns.tolist() == ["delta", *COLUMNS]
    np.testing.assert_allclose(table[BOUNDS].T, STAR[subject], atol=1e-7)


def test_star_summary_keeps_strict_and_weak_shares_apart():
    bounds = qb.effect_bounds("reading", qb.datasets.load_star(), group="class", baseline="regular", rng=0)
    assert bounds.shares()["lower_bound"].round(4).tolist() == [0.0834, 0.1065, 0.0, 0.0005]
    for text in (repr(bounds), bounds._repr_html_()):
        assert all(word in text for word in ("small minus regular", "0.0834", "0.1065", "not harmed", "95%"))


@settings(max_examples=25)
@given(st.integers(0, 10_000))
def test_an_envelope_bounds_every_distribution_inside_it(seed):
    rng = np.random.default_rng(seed)
    truths, bands = [], []
    for _ in range(2):
        truth = Envelope.from_sample(rng.integers(0, 12, 15), rng.random(15) + 0.1)
        grid = np.sort(rng.choice(12, 6, replace=False)).astype(float)
        heights = truth.low[0, np.searchsorted(truth.values, grid, side="right")]
        low, high = np.clip([np.r_[0, heights - 0.05], np.r_[heights + 0.05, 1]], 0, 1)
        truths.append(truth)
        bands.append(Envelope(grid, low[None], high[None]))
    inner = [band.swapped() for band in bands]
    for ask, points in ((cdf_bounds, np.arange(-12.0, 13)), (quantile_bounds, np.linspace(0.03, 0.97, 20))):
        (lower, upper), outside, inside = (np.vstack(ask(*pair, points)) for pair in (truths, bands, inner))
        assert np.all((outside[0] <= lower + 1e-12) & (lower <= inside[0] + 1e-12))
        assert np.all((inside[1] <= upper + 1e-12) & (upper <= outside[1] + 1e-12))
    for side in ("low", "high"):
        (lower, upper), outside = (given_bounds(*pair, truths[1].values, 1, side) for pair in (truths, bands))
        assert np.all((outside[0] <= lower + 1e-12) & (upper <= outside[1] + 1e-12))


@pytest.mark.parametrize(
    ("curve", "method"), [("cdf", m) for m in CDF_METHODS] + [("quantile", m) for m in QUANTILE_METHODS]
)
def test_limits_nest_by_target_and_level(plain, curve, method):
    points = [-1.0, 1.0, 3.0] if curve == "cdf" else [0.3, 0.5, 0.7]
    value, whole = (getattr(plain, curve)(points, method=method, target=t) for t in ("value", "set"))
    looser = getattr(plain.with_level(0.8), curve)(points, method=method)
    edges = [
        whole["lower"],
        value["lower"],
        looser["lower"],
        *value[BOUNDS].T.to_numpy(),
        looser["upper"],
        value["upper"],
        whole["upper"],
    ]
    assert np.all(np.array(edges[:-1]) <= np.array(edges[1:]) + 1e-12)
    assert (looser["upper"] - looser["lower"]).sum() < (value["upper"] - value["lower"]).sum()
    for end in BOUNDS:
        own = getattr(plain, curve)(points, method=method, target=end)
        assert ((own["lower"] <= own[end]) & (own[end] <= own["upper"])).all()
    pd.testing.assert_frame_equal(value[BOUNDS], getattr(plain, curve)(points)[BOUNDS])


def test_with_level_equals_a_fresh_fit_and_pickles(plain):
    fresh, moved = fit("y", simulated(), level=0.9), pickle.loads(pickle.dumps(plain)).with_level(0.9)
    for method in ("uniform", "bootstrap"):
        pd.testing.assert_frame_equal(moved.cdf(method=method), fresh.cdf(method=method))
    assert (plain.level, moved.level) == (0.95, 0.9)
    with pytest.raises(AttributeError):
        plain.level = 0.5


def test_exchanging_the_groups_mirrors_the_bounds(plain):
    mirrored = fit("y", simulated(), baseline="treated").cdf([1, -2], strict=True)
    np.testing.assert_allclose(1 - mirrored[BOUNDS[::-1]], plain.cdf([-1, 2])[BOUNDS], atol=1e-12)


def test_cluster_standard_error_matches_the_spread_over_experiments():
    rng, cluster, errors, gaps = np.random.default_rng(0), np.repeat(np.arange(100), 8), [], []
    for _ in range(300):
        y, treated = rng.normal(size=100)[cluster] + rng.normal(size=800), np.arange(800) % 8 < 5
        arms = Arm.pair(y, treated, np.exp(y / 4), cluster)
        ranks = [np.full((2, 1), arm.envelope.low[0, np.searchsorted(arm.envelope.values, 0.5)]) for arm in arms]
        errors.append(errors_at_ranks(arms, ranks)[0][0, 0])
        gaps.append(ranks[0][0, 0] - ranks[1][0, 0])
    assert np.mean(errors) == pytest.approx(np.std(gaps), rel=0.12)


@pytest.mark.parametrize("method", ["uniform", "asymptotic", "bootstrap"])
def test_copies_in_a_cluster_add_no_information(plain, method):
    copied = pd.concat([simulated()] * 4).reset_index()

    def margin(bounds):
        table = bounds.cdf([-1, 0, 3, 4], method=method, target="set")
        return (table["upper"] - table["upper_bound"] + table["lower_bound"] - table["lower"]).mean()

    assert margin(fit("y", copied, cluster="index")) == pytest.approx(margin(plain), rel=0.2)
    assert margin(fit("y", copied)) < 0.7 * margin(plain)


def test_kolmogorov_distance_matches_scipy():
    first, second = np.random.default_rng(0).poisson(4, (2, 2, 80, 3)).astype(float)
    expected = stats.ks_2samp(first, second, axis=1, method="asymp").statistic
    np.testing.assert_allclose(kolmogorov_distance(first, second), expected)


def test_bickel_sakov_picks_the_size_at_which_the_law_settles():
    arms = Arm.pair(np.arange(400.0), np.arange(400) % 2 == 0)

    def root(treated, control, fraction):
        settles_late, settles_early = max(fraction, 0.75**3), min(fraction, 0.75)
        return np.array([settles_late, settles_early])[:, None, None] * np.ones((len(treated.low), 1))

    np.testing.assert_allclose(adaptive_roots(arms, root, Resampling(20, 0))[:, 0, 0], [0.75**3, 0.75])


def test_ratio_bounds_are_those_of_the_logarithm():
    data = simulated().assign(wage=lambda d: np.exp(d["y"]))
    ratio, logs = fit("wage", data, scale="ratio"), fit("y", data)
    assert "treated divided by control" in repr(ratio)
    for method in ("uniform", "asymptotic"):
        np.testing.assert_allclose(
            ratio.cdf([0.5, 3], method=method)[COLUMNS], logs.cdf(np.log([0.5, 3]), method=method)[COLUMNS]
        )
        np.testing.assert_allclose(
            np.log(ratio.quantile(0.5, method=method)[COLUMNS]), logs.quantile(0.5, method=method)[COLUMNS]
        )
    np.testing.assert_allclose(ratio.given(np.e)[COLUMNS], logs.given(1)[COLUMNS])
    assert ratio.cdf([-1, 0])[BOUNDS].eq(0).all(axis=None)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_ratio_ties_in_any_units(unit):
    bounds = qb.effect_bounds(unit * np.repeat([100, 101], 50), group=np.repeat([0, 1], 50), scale="ratio", rng=0)
    assert (bounds.cdf(1.01)["lower_bound"].item(), bounds.cdf(1.01, strict=True)["upper_bound"].item()) == (1, 0)


def test_cells_average_the_bounds_of_each_cell():
    data = simulated().assign(y=lambda d: d["y"].round(1))
    deltas, shares = np.arange(-30, 50, 3) / 10, data.groupby("x")["w"].sum() / data["w"].sum()
    each = [fit("y", rows, weights="w") for _, rows in data.groupby("x")]
    expected = sum(share * one.cdf(deltas)[BOUNDS] for share, one in zip(shares, each, strict=True))
    for formula, model in (("y ~ x", "cells"), ("y ~ C(x)", "probit")):
        bounds = fit(formula, data, model=model, weights="w", thresholds=np.unique(data["y"]))
        np.testing.assert_allclose(bounds.cdf(deltas)[BOUNDS], expected, atol=1e-9)
    gain = sum(share * one.spread().iloc[4, 1:] for share, one in zip(shares, each, strict=True))
    np.testing.assert_allclose(bounds.spread().iloc[4, 1:].astype(float), gain.astype(float))


def test_quantiles_with_covariates_invert_the_distribution():
    bounds = fit("y ~ x", simulated().assign(y=lambda d: d["y"].round()), model="cells")
    cdf, quantile = bounds.cdf(np.arange(-20, 21)), bounds.quantile([0.31, 0.5, 0.69])
    for ours, inverse in zip(COLUMNS, ["upper_bound", "lower_bound", "upper", "lower"], strict=True):
        assert quantile[ours].tolist() == [cdf["delta"][cdf[inverse] >= p].min() for p in quantile["prob"]]


@pytest.mark.parametrize(
    "model", [m for m in ("cells", "logit", "probit", "location-scale", "quantile") if m in {*MODELS, "cells"}]
)
def test_covariates_tighten_the_bounds_towards_the_truth(model):
    data, deltas = simulated(3000), np.linspace(-3, 5, 17)
    table, loose = fit("y ~ x", data, model=model, draws=40).cdf(deltas), fit("y", data).cdf(deltas)
    lower, upper = normal_cdf_bounds(deltas, 1, 1.4, 1)
    np.testing.assert_allclose(table[BOUNDS].T, [lower, upper], atol=0.07)
    assert np.all((table["lower"] <= lower) & (upper <= table["upper"]))
    assert np.diff(table[BOUNDS]).mean() < np.diff(loose[BOUNDS]).mean() - 0.1


def test_a_coarse_grid_only_widens_the_bounds():
    data = simulated()
    exact, coarse = (fit("y ~ x", data, model="cells", thresholds=t) for t in (np.unique(data["y"]), 12))
    assert "thresholds" in repr(coarse)
    exact, coarse = (bounds.cdf(np.linspace(-6, 8, 57)) for bounds in (exact, coarse))
    assert np.all(
        (coarse["lower_bound"] <= exact["lower_bound"] + 1e-12)
        & (exact["upper_bound"] <= coarse["upper_bound"] + 1e-12)
    )


def test_constant_effect_checks_have_size_and_power():
    rng = np.random.default_rng(0)

    def rejections(effect, sd, n):
        y, group = np.r_[rng.normal(size=n), rng.normal(effect, sd, n)], np.repeat([0, 1], n)
        return qb.effect_bounds(y, group=group, draws=100, rng=rng).constant_effect()["rejected"]

    assert np.mean([rejections(0.5, 1, 500).any() for _ in range(100)]) <= 0.1
    # Independence is rejected once the band proves that over half of the low scorers gain.
    assert rejections(0, 0.4, 5000).all()


def test_heavy_ties_warn_for_pointwise_quantiles_only():
    counts = fit("y", simulated().assign(y=lambda d: d["y"].round()))
    with pytest.warns(qb.TiesWarning, match="'y'.*uniform"):
        counts.quantile(0.5, method="order-statistic")


@pytest.mark.parametrize("view", ["cdf", "quantile"])
def test_plots_name_the_region_and_the_margin_and_keep_labels_as_text(view):
    data = simulated().replace({"arm": {"treated": "$5 <b>", "control": "$0"}})
    bounds = fit("y", data)
    ax = bounds.plot(view=view, method="uniform" if view == "cdf" else "order-statistic")
    ax.figure.canvas.draw()
    region, margin = (text.get_text() for text in ax.get_legend().get_texts())
    assert "identified" in region and "95%" in margin
    assert r"\$5 <b> minus \$0" in ax.get_xlabel() and "$5 <b>" not in bounds._repr_html_()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda b: b.cdf(0, method="order-statistic"), "not one of"),
        (lambda b: b.cdf(0, target="truth"), "target"),
        (lambda b: b.cdf(np.nan), "delta"),
        (lambda b: b.given(side="middle"), "side"),
        (lambda b: b.with_level(95), "0.95"),
        (lambda b: b.plot(view="density"), "view"),
        (lambda b: fit("y ~ x", simulated(), model="cells").cdf(0, method="bootstrap"), "with covariates"),
        (lambda b: fit("y ~ x", simulated(), model="cells").given(), "with covariates"),
        (lambda b: fit("y", simulated(), scale="ratio"), "positive outcome"),
        (lambda b: fit("y", simulated(), group=None), "needs a group"),
        (lambda b: fit("y", simulated(), cluster="arm"), "only one cluster"),
    ],
)
def test_bad_questions_are_refused(plain, ask, message):
    with pytest.raises(qb.InputError, match=message):
        ask(plain)
