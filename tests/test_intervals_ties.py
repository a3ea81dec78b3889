"""The interval for an effect with ties: against brute force, by enumeration, and in simulation."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import quantbook as qb
from quantbook.intervals import rank_region
from quantbook.intervals.inversion import SIDES, Question, Target
from quantbook.intervals.rank_region import binomial_counts, miss_chance
from quantbook.intervals.tied_effects import _least_budget, _limit, region_interval
from quantbook.kernels.lattices import worst_miss
from simulations.runner import RESULTS, run_design
from simulations.tied_effects import TABLES

TABLE = TABLES["tied-effects"]
LIMITS = ["estimate", "lower", "upper"]


def trial(sizes=(60, 45), seed=0):
    rng = np.random.default_rng(seed)
    arm = np.repeat([0, 1], sizes)
    return pd.DataFrame({"y": rng.poisson(6 + 3 * arm), "arm": arm})


@pytest.mark.parametrize(("n", "prob"), [(1, 0.5), (7, 0.02), (40, 0.9), (5000, 0.3), (10**7, 1e-6), (10**7, 0.5)])
def test_the_counts_are_binomial(n, prob):
    counts, law = binomial_counts(n, prob), stats.binom(n, prob)
    np.testing.assert_allclose(counts.chances, law.pmf(counts.values), rtol=1e-6)
    assert max(law.cdf(counts.values[0] - 1), law.sf(counts.values[-1])) <= 1.01 * rank_region.NEGLIGIBLE


@pytest.mark.parametrize("seed", range(20))
def test_the_worst_stretch_is_found(seed):
    rng = np.random.default_rng(seed)
    rows, columns, safe = rng.integers(1, 9, 3)
    chances = rng.dirichlet(np.ones(rows)), rng.dirichlet(np.ones(columns))
    lowest, highest = np.sort(np.sort(rng.integers(columns, size=(2, rows)), axis=0), axis=1)
    (a, b), mass = np.indices((rows, columns)), np.outer(*chances)
    misses = [(a < start) & (b > highest[a]) | (a >= start + safe) & (b < lowest[a]) for start in range(-9, 10)]
    expected = sum(max(mass[miss & (a + b == s)].sum() for miss in misses) for s in range(rows + columns))
    assert worst_miss(*chances, lowest, highest, safe) == pytest.approx(expected)


@pytest.mark.parametrize(("sizes", "prob"), [((3, 4), 0.5), ((25, 12), 0.3), ((30, 80), 0.9)])
@pytest.mark.parametrize("budget", [0, 1500, 4700, 12_000])
def test_the_limits_are_the_extremes_over_the_region(sizes, prob, budget):
    rng = np.random.default_rng(0)
    samples = tuple(np.sort(rng.normal(size=n).round(1)) for n in sizes)
    y, x = (np.r_[-np.inf, rows, np.inf] for rows in samples)
    baseline, treated = (binomial_counts(n, prob) for n in sizes)
    places = np.nonzero(treated.costs[:, None] + baseline.costs <= budget)
    a, b = treated.values[places[0]], baseline.values[places[1]]
    found = [_limit(Target(samples, (prob,)), budget, side) for side in (-1, 1)]
    assert found == [min(x[a] - y[b + 1]), max(x[a + 1] - y[b])]


def every_sample(n):
    """Each way that `n` rows fall on three values."""
    return np.array([(low, middle, n - low - middle) for low in range(n + 1) for middle in range(n + 1 - low)])


@pytest.mark.parametrize(("sizes", "prob", "alpha"), [((9, 9), 0.5, 0.1), ((12, 6), 0.35, 0.2)])
@pytest.mark.parametrize("alternative", SIDES)
def test_exact_coverage_of_three_valued_outcomes(sizes, prob, alpha, alternative):
    """Every possible pair of samples is weighted by its chance, under laws that jump at or near `prob`."""
    values, sides = (np.array([0.0, 3, 4]), np.array([0.0, 1, 5])), SIDES[alternative]
    budget, tallies = _least_budget(sizes, ((prob, 1.0),), sides, alpha), [every_sample(n) for n in sizes]
    samples = [[np.repeat(points, tally) for tally in group] for points, group in zip(values, tallies, strict=True)]
    targets = [Target(pair, (prob,)) for pair in itertools.product(*samples)]
    limits = {side: np.reshape([_limit(t, budget, side) for t in targets], (len(samples[0]), -1)) for side in sides}
    steps = [0.001, prob / 2, prob - 1e-6, prob + 1e-6, (1 + prob) / 2, 0.999]
    cdfs = [np.array([*pair, 1]) for pair in itertools.combinations(steps, 2)]
    baselines, treateds = (
        [(points[cdf.searchsorted(prob)], stats.multinomial.pmf(tally, n, np.diff(cdf, prepend=0))) for cdf in cdfs]
        for points, tally, n in zip(values, tallies, sizes, strict=True)
    )
    errors = [
        chances0 @ np.any([side * (limits[side] - (q1 - q0)) < 0 for side in sides], axis=0) @ chances1
        for (q0, chances0), (q1, chances1) in itertools.product(baselines, treateds)
    ]
    bound = miss_chance(binomial_counts(sizes[1], prob), binomial_counts(sizes[0], prob), budget, sides)
    assert bound / 2 < max(errors) <= bound <= alpha


@pytest.mark.parametrize("seed", range(10))
def test_the_bound_holds_for_any_lists_of_values(seed):
    """The theorem's step: with each group's values below and above its quantile fixed, only the counts are random."""
    rng = np.random.default_rng(seed)
    sizes, prob, budget = tuple(rng.integers(8, 30, 2)), rng.uniform(0.3, 0.7), int(rng.integers(500, 5000))
    lists = [np.exp(rng.normal(rng.normal(0, 2, (2, 1)), 1, (2, n))).round() for n in sizes]
    samples = [[np.sort(np.r_[-below[:k], above[k:]]) for k in range(len(below) + 1)] for below, above in lists]
    targets = [Target(pair, (prob,)) for pair in itertools.product(*samples)]
    missed = [_limit(target, budget, -1) > 0 or _limit(target, budget, 1) < 0 for target in targets]
    chances = np.outer(*(stats.binom.pmf(np.arange(n + 1), n, prob) for n in sizes)).ravel()
    baseline, treated = (binomial_counts(int(n), prob) for n in sizes)
    assert chances @ missed <= miss_chance(treated, baseline, budget, (-1, 1))


@pytest.mark.parametrize(
    "options", [{}, {"prob": [0.25, 0.75], "contrast": [-1, 2]}, {"prob": [0.3, 0.6], "joint": True}]
)
@pytest.mark.parametrize("alternative", SIDES)
def test_a_p_value_is_small_exactly_when_the_null_is_outside(options, alternative):
    for null in np.arange(-4, 14):
        table = qb.quantile_interval("y", trial(), group="arm", null=null, alternative=alternative, **options).tidy()
        assert set(table.method) == {"exact-region"}
        assert ((table.p_value <= 0.05) == ((null < table.lower) | (null > table.upper))).all()


def test_swapping_the_baseline_mirrors_the_interval():
    asked = {"prob": [0.1, 0.5, 0.8], "group": "arm"}
    one, other = (qb.quantile_interval("y", trial((150, 40)), baseline=b, **asked).tidy() for b in (0, 1))
    np.testing.assert_array_equal(one[LIMITS], -other[["estimate", "upper", "lower"]])
    np.testing.assert_allclose(one.p_value, other.p_value)


def test_the_box_is_still_there_by_name():
    data = trial()
    row = qb.quantile_interval("y", data, group="arm", method="exact").tidy().iloc[0]
    baseline, treated = (stats.quantile_test(y).confidence_interval(0.975) for _, y in data.groupby("arm").y)
    assert (row.lower, row.upper, row.method) == (treated.low - baseline.high, treated.high - baseline.low, "exact")


def test_ratings_take_either_exact_method():
    data = trial().assign(y=lambda table: pd.Categorical(table.y // 4, ordered=True))
    for asked, used in (("auto", "exact-region"), ("exact-region", "exact-region"), ("exact", "exact")):
        assert qb.quantile_interval("y", data, group="arm", method=asked).tidy().method[0] == used


def test_one_group_is_refused():
    with pytest.raises(qb.InputError, match="two groups"):
        qb.quantile_interval("y", trial(), method="exact-region")


def test_very_large_samples_add_the_two_sides():
    samples = (np.arange(400_000.0), np.arange(400_000.0))
    found = region_interval(Target(samples, (0.5,)), Question(null=5000))
    assert found.upper / np.sqrt(400_000 / 2) == pytest.approx(2.35, abs=0.01) and found.lower == -found.upper
    assert 0 < found.p_value < 1e-18


def test_stored_coverage_and_length():
    stored = pd.read_csv(RESULTS / "tied-effects.csv").pivot(index="design", columns="measure", values="ours")
    assert set(stored.index) == {design.name for design in TABLE.designs}
    assert stored["exact-region covers"].min() > 0.95 - 3 * np.sqrt(0.05 * 0.95 / TABLE.replications)
    assert (stored["exact-region length"] < stored["exact length"]).all()


@pytest.mark.parametrize("design", [TABLE.designs[k] for k in (2, 4, 7, 10)], ids=lambda design: design.name)
def test_a_slice_agrees_with_the_stored_table(design):
    stored = pd.read_csv(RESULTS / "tied-effects.csv").set_index(["design", "measure"]).ours[design.name]
    again = run_design(TABLE, design, 100).set_index("measure")
    assert again.ours["exact-region covers"] >= 0.95
    length = "exact-region length"
    assert abs(again.ours[length] - stored[length]) < 3 * again.error[length]
