"""Limits from the difference process, against textbook formulas, brute force and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import quantbook as qb
from quantbook.bounds.difference import Cuts, DifferenceProcess, lower_limit, split_level
from quantbook.bounds.makarov import Envelope, cdf_bounds
from quantbook.bounds.result import COLUMNS
from quantbook.inference.policy import INFERENCES
from simulations import bounds_shares
from simulations.bounds_populations import stratified
from simulations.runner import RESULTS

TABLE = bounds_shares.TABLES["bounds-shares"]


def experiment(rows=800, effect=0.6, seed=0):
    treated = np.arange(2 * rows) % 2
    return np.random.default_rng(seed).normal(effect * treated), treated


def margin(table):
    return (table["upper"] - table["upper_bound"] + table["lower_bound"] - table["lower"]).mean()


@pytest.mark.parametrize("seed", range(5))
def test_without_sampling_error_the_limit_is_makarovs_bound(seed):
    rng = np.random.default_rng(seed)
    groups = [Envelope.from_sample(rng.integers(0, 15, 25), rng.random(25) + 0.1) for _ in range(2)]
    cuts = [Cuts.at(np.arange(15.0), group, np.zeros((20, 15)), 1e12) for group in groups]
    process, shifts = DifferenceProcess(*cuts, np.ones(20), 1e12), np.arange(-16.0, 17)
    truth = cdf_bounds(*groups, shifts)[0][0]
    np.testing.assert_allclose(lower_limit([(process.at_all_shifts(), 2)]).at(shifts), truth, atol=1e-9)
    each = [lower_limit([(process.at_shift(shift), 2)]).at(shift) for shift in shifts]
    np.testing.assert_allclose(each, truth, atol=1e-9)


def test_a_binary_outcome_gives_the_limit_for_two_proportions():
    passed = np.r_[np.arange(5000) < 2000, np.arange(4000) < 2200].astype(int)
    bounds = qb.effect_bounds(passed, group=np.arange(9000) >= 5000, draws=10_000, rng=0)
    helped, error = bounds.shares(method="difference").iloc[0], (0.4 * 0.6 / 5000 + 0.55 * 0.45 / 4000) ** 0.5
    assert (0.15 - helped["lower"]) / error == pytest.approx(stats.norm.ppf(0.955), abs=0.08)


def test_pairs_get_credit_for_their_correlation():
    rng = np.random.default_rng(0)
    y, treated = np.repeat(rng.normal(size=600), 2) + 0.05 * rng.normal(size=1200), np.arange(1200) % 2
    paired, apart = (
        qb.effect_bounds(y + 0.3 * treated, group=treated, cluster=cluster, rng=0).shares()
        for cluster in (np.arange(1200) // 2, None)
    )
    assert margin(paired) < 0.6 * margin(apart)


@pytest.mark.parametrize("level", [0.8, 0.95, 0.99])
def test_the_two_families_hold_together_at_the_level(level):
    draws = np.random.default_rng(0).multivariate_normal([0.5, 1], [[1, 0.6], [0.6, 1]], (2, 50_000))
    critical = split_level(*draws[0].T, level)
    assert np.mean((draws[1] <= critical).all(axis=1)) == pytest.approx(level + (1 - level) / 10, abs=0.007)


@pytest.mark.parametrize("rounded", [False, True])
def test_a_limit_does_not_depend_on_what_else_is_asked_and_inverts_to_the_quantiles(rounded):
    y, treated = experiment()
    bounds, deltas = qb.effect_bounds(y.round() if rounded else y, group=treated, rng=0), np.arange(-4.0, 6)
    alone = pd.concat([bounds.cdf(delta) for delta in deltas], ignore_index=True)
    pd.testing.assert_frame_equal(alone, bounds.cdf(deltas))
    np.testing.assert_array_equal(bounds.shares()[COLUMNS].iloc[3], alone[COLUMNS].iloc[4])
    table = bounds.quantile(np.arange(1, 10) / 10 + 0.003)
    for quantile, share in ("upper", "lower"), ("lower", "upper"):
        assert (bounds.cdf(table[quantile])[share] >= table["prob"]).all()
        assert (bounds.cdf(table[quantile], strict=True)[share] < table["prob"]).all()


@pytest.mark.parametrize("rows", [800, 30_000])
def test_the_default_is_tighter_than_the_published_band(rows):
    y, treated = experiment(rows)
    new, old = (qb.effect_bounds(y, group=treated, inference=name, rng=0) for name in ("calibrated", "published"))
    assert margin(new.shares()) < 0.7 * margin(old.shares())
    assert margin(new.cdf(np.linspace(-3, 4, 29))) < margin(old.cdf(np.linspace(-3, 4, 29)))


@pytest.mark.parametrize("scheme", ["exponential", "multiplier", "m-out-of-n", "subsampling"])
def test_every_scheme_gives_about_the_same_limits(scheme):
    y, treated = experiment()
    other, usual = (qb.effect_bounds(y, group=treated, bootstrap=name, rng=0).shares() for name in (scheme, None))
    assert margin(other) == pytest.approx(margin(usual), rel=0.15)


def test_the_shares_use_every_outcome_however_few_thresholds_the_band_has():
    y, treated = experiment()
    coarse, fine = (qb.effect_bounds(y, group=treated, thresholds=count, rng=0) for count in (5, None))
    assert margin(coarse.shares()) == pytest.approx(margin(fine.shares()), rel=0.05)


@pytest.mark.parametrize("formula", ["y", "y ~ x"])
def test_strata_of_two_clusters_keep_their_variance(formula):
    """Strata that do not differ explain nothing, so declaring them should leave the margin about as it was."""
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(400), 6)
    data = pd.DataFrame({"x": np.arange(2400) % 2, "g": cluster // 2 % 2, "cluster": cluster, "stratum": cluster // 2})
    data["y"] = 1.5 * data["g"] + rng.normal(size=400)[cluster] + 0.5 * rng.normal(size=2400)

    def added(**options):
        bounds = qb.effect_bounds(formula, data, group="g", cluster="cluster", model="cells", rng=0, **options)
        return margin(bounds.cdf([0, 3]))

    assert added(strata="stratum") == pytest.approx(added(), rel=0.12)
    with pytest.warns(qb.SmallSampleWarning, match="strata of 'stratum'"):
        assert added(strata="stratum", inference="published") < 0.85 * added(inference="published")


@pytest.mark.parametrize(
    ("options", "method", "message"),
    [
        ({"inference": "published"}, "difference", "published"),
        ({"bootstrap": "exact"}, "difference", "exact"),
        ({"strata": np.arange(200) // 50}, "bootstrap", "strata"),
        ({"inference": "sharp"}, "uniform", "inference"),
    ],
)
def test_what_cannot_be_done_is_refused(options, method, message):
    y, treated = experiment(100)
    with pytest.raises(qb.InputError, match=message):
        qb.effect_bounds(y, group=treated, draws=40, **options).shares(method=method)


@pytest.mark.filterwarnings("ignore::quantbook.SmallSampleWarning")
@pytest.mark.parametrize("method", ["uniform", "difference"])
@pytest.mark.parametrize(("rows", "effect", "spread"), [(100, 0, 0), (100, 1, 0), (100, 100, 1), (2, 0, 1)])
def test_constant_disjoint_and_tiny_groups_at_any_effect(rows, effect, spread, method):
    y, treated = experiment(rows, 0)
    bounds = qb.effect_bounds(spread * y + effect * treated, group=treated, draws=40, rng=0)
    table = bounds.cdf([-np.inf, -1, 0, 1, 1e9, np.inf], method=method)
    assert (np.diff(table[["lower", "lower_bound", "upper_bound", "upper"]]) >= 0).all()
    assert table["lower"].max() < 1 and table["upper"].min() > 0  # no sample makes a share certain


def test_the_exact_band_is_the_same_under_either_inference():
    y, treated = experiment(30, 2)
    tables = [qb.effect_bounds(y, group=treated, bootstrap="exact", inference=name).cdf() for name in INFERENCES]
    pd.testing.assert_frame_equal(*tables)


def test_the_summary_names_the_strata_and_the_inference():
    y, design = stratified(np.random.default_rng(0))
    text = repr(qb.effect_bounds(y, **design, draws=40, rng=0))
    assert "Strata" in text and "calibrated" in text


def test_the_stored_simulation_is_of_these_designs_and_covers():
    stored = pd.read_csv(RESULTS / "bounds-shares.csv")
    assert stored["design"].unique().tolist() == [design.name for design in TABLE.designs]
    rates = stored[stored["measure"].str.contains("everywhere|lower|upper")]
    assert rates["replications"].min() >= 1000 and rates["ours"].min() >= 0.935
