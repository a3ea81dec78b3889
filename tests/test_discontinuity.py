"""Regression discontinuity: against rdrobust and plain weighted least squares, and where the design is in doubt."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from rates import assert_rarely
from trials import extract, reference

import quantbook as qb
from quantbook.effects.window import window_for

SHARP, FUZZY = (reference("discontinuity")[design] for design in ("sharp", "fuzzy"))


def exam(rows=2000, seed=0, jump=0.5):
    """Simulated: a curved regression on `score`, with a `jump` at zero and a covariate `x`."""
    rng = np.random.default_rng(seed)
    score, (x, noise) = rng.uniform(-1, 1, rows), rng.normal(size=(2, rows))
    y = score + score**2 + jump * (score >= 0) + 0.8 * x + 0.6 * noise
    return pd.DataFrame({"y": y, "score": score, "x": x, "w": rng.lognormal(0, 0.4, rows)})


def analyse(data, formula="y", **options):
    return qb.rd_effects(formula, data, **{"running": "score", "draws": 99, "rng": 1} | options)


def as_in(expected, data, **options):
    widths = {"bandwidth": expected["h"], "bias_bandwidth": expected["b"]}
    return analyse(data, thresholds=expected["thresholds"], draws=2000, **widths, **options)


def at_own_bandwidth(result):
    return result.tidy("bandwidth").set_index("bandwidth").loc[result._supplement.bandwidth]


def assert_matches(result, expected):
    estimates, mean = result._inference.estimates, at_own_bandwidth(result)
    at = np.searchsorted(estimates.grid.points, expected["thresholds"], "right") - 1
    effects = (estimates.stack(1) - estimates.stack(0))[:, at]  # before they are made monotone
    np.testing.assert_allclose(effects[0], expected["cdf_effect"]["bias_corrected"], atol=1e-8)
    np.testing.assert_allclose(effects[1:].std(axis=0), expected["cdf_effect"]["se_robust"], rtol=0.1)
    found = mean.conventional, mean.estimate, (mean.upper - mean.estimate) / 1.959963985
    np.testing.assert_allclose(found, list(expected["mean"].values()), rtol=1e-8)


def test_the_sharp_design_matches_rdrobust():
    result = as_in(SHARP, extract("senate"), formula="vote", running="margin")
    assert_matches(result, SHARP)
    assert result.functional("mean").estimate.iloc[-1] == pytest.approx(SHARP["mean"]["bias_corrected"], abs=1e-8)


@pytest.mark.filterwarnings("ignore::quantbook.errors.QuantbookWarning")
def test_the_fuzzy_design_matches_rdrobust():
    data, design = qb.datasets.load_retirement(), {"running": "years_eligible", "treatment": "retired"}
    assert_matches(as_in(FUZZY, data, formula="spending", **design), FUZZY)
    for y, expected in zip(FUZZY["thresholds"], FUZZY["cdf_effect"]["conventional"], strict=True):
        share = analyse(data.assign(y=data.spending <= y), bandwidth=10, bias_bandwidth=15, **design)
        assert at_own_bandwidth(share).conventional == pytest.approx(expected, abs=1e-8)


def test_the_rule_for_the_bandwidth_is_rdrobusts_when_given_the_outcome_alone():
    races = qb.datasets.load_senate().dropna(subset="vote")
    window = window_for(races.margin.to_numpy(), np.ones(len(races)), races[["vote"]].to_numpy())
    np.testing.assert_allclose(window, list(SHARP["optimal"].values()), rtol=1e-4)


def least_squares(data, terms, bandwidth, **errors):
    near = data[data.score.abs() < bandwidth].assign(above=lambda d: 1 * (d.score >= 0))
    groups = {"cov_type": "cluster", "cov_kwds": {"groups": near.school}} if errors else {}
    return smf.wls(f"y ~ {terms}", near, weights=near.w * (1 - near.score.abs() / bandwidth)).fit(**groups)


def test_weights_and_covariates_give_the_weighted_regression():
    found = at_own_bandwidth(analyse(exam(), "y ~ x", weights="w", bandwidth=0.4))
    assert found.conventional == pytest.approx(least_squares(exam(), "above * score + x", 0.4).params["above"])
    plain, adjusted = (analyse(exam(), formula, draws=500).functional("mean").iloc[-1] for formula in ("y", "y ~ x"))
    assert adjusted.upper - adjusted.lower < 0.75 * (plain.upper - plain.lower)


def test_a_cluster_on_both_sides_keeps_their_covariance():
    # With equal bandwidths, the corrected line is the local parabola.
    data = exam(6000).assign(school=lambda d: d.index % 100)
    data["y"] += 3 * np.random.default_rng(1).normal(size=100)[data.school]
    result = analyse(data, weights="w", cluster="school", bandwidth=0.8, bias_bandwidth=0.8, draws=2000)
    fitted = least_squares(data, "above * (score + I(score ** 2))", 0.8, clustered=True)
    mean = result.functional("mean").iloc[-1]
    assert at_own_bandwidth(result).estimate == pytest.approx(fitted.params["above"])
    assert (mean.upper - mean.lower) / 2 == pytest.approx(1.98 * fitted.bse["above"], rel=0.1)


def test_the_default_bandwidth_is_free_of_units():
    data = exam()
    plain, moved = analyse(data), analyse(data.assign(y=np.exp(data.y), score=50 + 1000 * data.score), cutoff=50)
    assert moved._supplement.bandwidth == pytest.approx(1000 * plain._supplement.bandwidth)
    np.testing.assert_allclose(moved.quantile(0.5).estimate, np.exp(plain.quantile(0.5).estimate))


def test_a_row_at_the_cutoff_is_above_it():
    data = exam().assign(score=lambda d: d.score.round(2), y=lambda d: 1 * (d.score >= 0))
    assert analyse(data, bandwidth=0.5).functional("mean").estimate.tolist() == pytest.approx([0, 1, 1])


def test_a_treatment_that_everyone_obeys_gives_the_sharp_design():
    data = exam()
    sharp, fuzzy = (analyse(data, treatment=each).parts().estimate for each in (None, data.score >= 0))
    np.testing.assert_allclose(fuzzy, sharp, atol=1e-9)


def test_the_figure_has_the_quartiles_along_the_running_variable():
    result = analyse(exam(20_000, jump=2))
    medians = result.tidy("running").query("prob == 0.5")
    truth = medians.running + medians.running**2 + 2 * (medians.running >= 0)
    np.testing.assert_allclose(medians.estimate, truth, atol=0.15)  # three errors of a bin's median
    assert all(result.plot(view=view).has_data() for view in ("running", "bandwidth"))


@pytest.mark.parametrize(
    "change, options, warning, message",
    [
        (lambda d: d[~d.score.between(-0.3, 0) | (d.x > 1.5)], {}, qb.OverlapWarning, "bunch.*'score'"),
        (lambda d: d.assign(x=d.x + 2 * (d.score >= 0)), {"formula": "y ~ x"}, qb.OverlapWarning, "'x' jumps"),
        (lambda d: d.assign(score=np.floor(6 * d.score)), {}, qb.TiesWarning, r"'score' has only \d distinct"),
        (lambda d: d.assign(took=d.w > 1), {"treatment": "took"}, qb.WeakInstrumentWarning, "barely moves 'took'"),
        (lambda d: d[:60], {}, qb.SmallSampleWarning, "near the cutoff of 'score'"),
    ],
)
@pytest.mark.filterwarnings("ignore::quantbook.errors.QuantbookWarning")
def test_a_doubtful_design_gets_a_named_warning(change, options, warning, message):
    with pytest.warns(warning, match=message) as caught:
        result = analyse(change(exam()), **options)
    assert {str(each.message) for each in caught if each.category is warning} & set(result.summary().notes)


@pytest.mark.parametrize(
    "change, options, message",
    [
        (lambda d: d, {"cutoff": 2}, "cutoff=2.* not inside column 'score'"),
        (lambda d: d.assign(score=np.floor(2 * d.score)), {}, "'score' has only 2 distinct values"),
        (lambda d: d[(d.score > 0) | (d.index < 12)], {}, r"Only \d rows .* 'score'"),
        (lambda d: d, {"bandwidth": 0.005}, "within bandwidth=0.005"),
        (lambda d: d, {"bandwidth": -1}, "must be positive"),
        (lambda d: d.assign(score="high"), {}, "'score'"),
        (lambda d: d.assign(took=d.index % 3), {"treatment": "took"}, "'took'"),
        (lambda d: d.assign(took=d.score > 0.9), {"treatment": "took", "bandwidth": 0.3}, "'took', does not jump"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(qb.InputError, match=message):
        analyse(change(exam()), **options)


@pytest.mark.filterwarnings("ignore::quantbook.errors.QuantbookWarning")
@pytest.mark.parametrize(
    "rows, outcome",
    [(120, np.asarray), (500, lambda y: np.exp(2 * y)), (500, lambda y: 1 * (y > 2))],
    ids=["few rows", "heavy tails", "rare"],
)
def test_it_finds_no_effect_where_there_is_none(rows, outcome):
    samples = (exam(rows, seed, jump=0).assign(y=lambda d: outcome(d.y)) for seed in range(160))
    assert_rarely(np.mean([analyse(data).conclusion().found for data in samples]), 160)
