"""The sharp band for an effect, the tests that go with it, and how much they gain."""

import numpy as np
import pandas as pd
import pytest

import quantbook as qb
from quantbook.bands.sharp import nearest
from quantbook.datasets.files import own_copy
from quantbook.errors import DataUnavailableError

PROBS = np.linspace(0.05, 0.95, 91)
OUTCOMES = {
    "continuous": lambda score: score,
    "count": lambda score: np.floor(np.exp(1 + score / 2)),
    "zero-inflated": lambda score: np.maximum(score, 0),
    "heaped": lambda score: np.round(5 * score),
}


def trial(outcome, rows=300, seed=0, **options):
    rng, group = np.random.default_rng(seed), np.repeat([0, 1], rows)
    y = OUTCOMES[outcome](rng.normal(0.3 * group, 1 + group / 2))
    return qb.quantile_effects(y, group=group, rng=1, **options)


def widths(table):
    return (table.upper - table.lower).groupby(table.name).mean()


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_the_limits_are_those_of_trying_every_pair(outcome):
    """The theorem's two inequalities, applied to each pair of observed values inside the box."""
    result, probs = trial(outcome, support="observed", prob_range=(0.2, 0.8)), np.linspace(0.2, 0.8, 13) + 1e-4
    comparison, c, estimates = result._inference.comparison((1, 0)), result._joint.value, result._estimates
    values, heights = estimates.grid.points, np.arcsin(np.sqrt(np.pad(estimates.estimate, [(0, 0), (1, 0)]).clip(0, 1)))
    for prob in probs[:-1]:
        pair, level, box = nearest(comparison.pairs.probs, prob), np.arcsin(prob**0.5), result.quantile(prob)
        (w1, w0), margin = comparison.pairs.weights[:, pair], c * comparison.errors[pair]
        a, b = (np.flatnonzero((values >= box.lower[k]) & (values <= box.upper[k])) for k in (1, 0))
        too_high = w1 * (heights[1, a, None] - level) - w0 * (heights[0, b + 1] - level) > margin
        too_low = w0 * (heights[0, b] - level) - w1 * (heights[1, a + 1, None] - level) > margin
        kept = (values[a, None] - values[b])[~(too_high | too_low) | ~comparison.helpful[pair]]
        assert result.effect(prob)[["lower", "upper"]].iloc[0].tolist() == pytest.approx([kept.min(), kept.max()])


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_the_bands_are_nested_and_the_estimates_are_the_published_ones(outcome):
    result = trial(outcome)
    box = result.quantile(PROBS).set_index("name")
    joint, single, pointwise = (result.effect(PROBS, band) for band in ("joint", "single", "pointwise"))
    assert np.all(box.lower["1"].to_numpy() - box.upper["0"].to_numpy() <= joint.lower)
    for outer, inner in (joint, single), (single, pointwise):
        assert (outer.lower <= inner.lower).all() and (inner.upper <= outer.upper).all()
    assert joint.estimate.equals(trial(outcome, inference="published").effect(PROBS).estimate)


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_units_and_the_order_of_the_groups_do_not_matter(outcome):
    rng, group = np.random.default_rng(2), np.repeat([0, 1], 200)
    y = OUTCOMES[outcome](rng.normal(0.3 * group))
    plain, scaled = (qb.quantile_effects(values, group=group, rng=1) for values in (y, 1024 * y))
    np.testing.assert_allclose(scaled.effect().iloc[:, 2:], 1024 * plain.effect().iloc[:, 2:])
    pd.testing.assert_frame_equal(plain.test(), scaled.test(), rtol=1e-5)
    turned = qb.quantile_effects(y, group=group, baseline=1, rng=1).effect()
    assert widths(turned).item() == pytest.approx(widths(plain.effect()).item(), rel=0.1)


def test_pairs_get_credit_for_their_correlation():
    rng, person = np.random.default_rng(0), np.tile(np.arange(400), 2)
    y, period = np.round(10 * (rng.normal(size=400)[person] + 0.3 * rng.normal(size=800))), np.repeat([0, 1], 400)
    paired, apart = (qb.quantile_effects(y, group=period, cluster=cluster, rng=1) for cluster in (person, None))
    assert widths(paired.effect(PROBS)).item() < 0.7 * widths(apart.effect(PROBS)).item()


def test_widths_for_two_samples_of_2000():
    rng, group, ratios = np.random.default_rng(0), np.repeat([0, 1], 2000), []
    for _ in range(3):
        normal, published, counts, published_counts = (
            qb.quantile_effects(y, group=group, inference=inference, rng=rng)
            for y in (rng.normal(size=4000), rng.poisson(3, 4000))
            for inference in ("calibrated", "published")
        )
        dense = np.linspace(0.05, 0.95, 901)
        compared = [
            (normal.effect(PROBS), published.effect(PROBS)),
            (normal.effect(PROBS, "single"), normal.effect(PROBS, "direct")),
            (counts.effect(dense), published_counts.effect(dense)),
        ]
        ratios.append([widths(ours).item() / widths(theirs).item() for ours, theirs in compared])
    assert np.all(np.mean(ratios, axis=0) <= [0.85, 1.1, 1.03])


def test_a_large_samples_cdf_band_is_as_wide_as_the_published_one():
    y, group = np.random.default_rng(0).normal(size=40_000), np.repeat([0, 1], 20_000)
    ours, theirs = (qb.quantile_effects(y, group=group, inference=each, rng=1) for each in ("calibrated", "published"))
    assert np.allclose(widths(ours.cdf()) / widths(theirs.cdf()), 1, atol=0.05)


def test_widths_in_the_wage_decomposition():
    formula = "log_wage ~ union + education + experience + married + nonwhite"
    options = {"group": "period", "weights": "weight", "steps": ["union"], "start": "other", "draws": 300, "rng": 1}
    ours, theirs = (
        qb.decompose(formula, qb.datasets.load_wages(), inference=each, **options)
        for each in ("calibrated", "published")
    )
    ratios = widths(ours.effect(PROBS)) / widths(theirs.effect(PROBS))
    assert np.all(ratios[["total", "composition", "union"]] <= [0.85, 0.65, 0.45])
    assert (widths(ours.functional("90-10")) / widths(theirs.functional("90-10")))[ratios.index].mean() <= 0.5
    assert (ours.effect(PROBS).query("name == 'union'").upper < 0).sum() > 45


def test_a_noisy_tail_does_not_raise_the_critical_value():
    """Kentucky's workers' compensation claims. The logit multiplies three cells' odds; one has 3 rows in its tail."""
    if (path := own_copy("injury.csv.gz")) is None:
        raise DataUnavailableError("Put injury.csv.gz in the folder that QUANTBOOK_DATA names.")
    claims = qb.read_table(path).query("ky == 1")
    options = {"group": claims.afchnge * claims.highearn, "population": "treated", "overlap": "extrapolate", "rng": 1}
    logit, exact, linear = (
        qb.quantile_effects("durat ~ afchnge + highearn", claims, **options, **own)
        for own in ({}, {"refit": "exact"}, {"model": "linear"})
    )
    for result in logit, exact:
        assert result._joint.value < 1.15 * linear._joint.value
        assert widths(result.effect([0.5, 0.75])).item() < 1.5 * widths(linear.effect([0.5, 0.75])).item()


def test_differences_finds_where_the_cdfs_part():
    """A treatment moves people from 2 to 3, so the CDFs differ from 2 up to 3 and nowhere else."""
    counts = [[300, 300, 400, 200, 300], [300, 300, 200, 400, 300]]
    y, group = np.concatenate([np.repeat(np.arange(5), row) for row in counts]), np.repeat([0, 1], 1500)
    for options in {}, {"bootstrap": "exact"}, {"inference": "published"}:
        found = qb.quantile_effects(y, group=group, rng=1, **options).differences()
        assert found.to_numpy().tolist() == [["total", 2, 3, -1]]


@pytest.mark.parametrize("spread", [0, 1])
def test_groups_that_do_not_overlap_differ_all_the_way_between(spread):
    group = np.repeat([0, 1], 50)
    result = qb.quantile_effects(10 * group + spread * np.random.default_rng(0).random(100), group=group, rng=1)
    ((_, start, stop, sign),) = result.differences().to_numpy()
    assert start < 1 and stop >= 10 and sign == -1 and result.test().p_value[0] < 0.01


def test_the_table_names_each_test():
    assert trial("continuous").test().method.tolist() == ["cdf", "windows", "cdf", "cdf"]
    assert trial("count").test().method.tolist() == ["cdf", "shift", "cdf", "cdf"]
    assert set(trial("count").test("band").method) == {"band"}


@pytest.mark.parametrize("outcome", ["count", "heaped"])
def test_a_shift_is_a_constant_effect_and_a_change_of_spread_is_not(outcome):
    rng, group = np.random.default_rng(3), np.repeat([0, 1], 1500)
    y = OUTCOMES[outcome](rng.normal(size=3000))
    shifted, spread = (
        qb.quantile_effects(each, group=group, rng=1).test() for each in (y + 2 * group, y * (1 + group))
    )
    assert shifted.p_value[0] < 0.01 < shifted.p_value[1] and spread.p_value[1] < 0.01
