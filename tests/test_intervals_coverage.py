"""Seeded simulations: slices of the dissertation's tables, and coverage of what those tables leave out."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import quantbook as qb
from quantbook.intervals.bandwidth import Pilot, _interior_width, _pilot, plug_in_bandwidths
from quantbook.intervals.choice import Plan, answer_plan
from quantbook.intervals.inversion import Question, limit_rank
from quantbook.kernels.ranks import fractional_rank
from simulations.order_statistics import TABLES, curve
from simulations.runner import RESULTS, run_design


def slice_of(table, name, replications):
    (design,) = (design for design in TABLES[table].designs if design.name == name)
    return run_design(TABLES[table], design, replications)


@pytest.mark.parametrize(
    ("table", "design", "replications"),
    [
        ("kaplan-1.3", "normal, n=25", 800),
        ("kaplan-1.4", "sd=16", 800),
        ("kaplan-1.5", "beta(4,1) and beta(1,4), n=55", 800),
        ("kaplan-1.6", "normal, shifted", 600),
        ("kaplan-1.7", "beta, local", 600),
        ("kaplan-3.1", "uniform, 1 x 4 rows", 4000),
        ("kaplan-3.1", "exponential, 2 x 3 rows", 600),
        ("kaplan-3.2", "normal, 45 rows", 4000),
        ("kaplan-3.2", "slash, 21 rows", 4000),
    ],
)
def test_size_and_power_match_the_dissertation(table, design, replications):
    assert (slice_of(table, design, replications).z.abs() < 3).all()


def test_the_field_experiments_size_is_that_of_table_1_2():
    assert (slice_of("kaplan-1.2", "library, tau=0.5, margin=0.1", 500).z.abs() < 3).all()


def test_conditional_effects_cover_as_in_table_2_1():
    cells = pd.read_csv(RESULTS / "kaplan-2.1.csv")
    assert cells.replications.max() >= 500
    assert (cells[cells.measure.str.contains("coverage")].z.abs() < 3).all()
    lengths = cells[cells.measure.str.contains("length")]
    assert (lengths.ours / lengths.paper).between(0.75, 1.25).all()


@pytest.mark.parametrize("name", TABLES)
def test_stored_results_are_complete(name):
    stored, table = pd.read_csv(RESULTS / f"{name}.csv"), TABLES[name]
    assert stored.design.unique().tolist() == [design.name for design in table.designs]
    assert stored.replications.max() == table.replications


def assert_covers(hits, exactly=True):
    """Coverage is at least 95%, and if `exactly` at most 96.5%, each within three standard errors."""
    rate, error = np.mean(hits), 3 * np.sqrt(0.05 * 0.95 / len(hits))
    assert 0.95 - error <= rate <= (0.965 + error if exactly else 1)


QUARTILES = (0.25, 0.5, 0.75)
SKEWED, WIDE = stats.expon(), stats.norm(0, 3)


@pytest.mark.parametrize(
    ("laws", "n", "options", "replications"),
    [
        ([SKEWED], 20, {"probs": (0.5,)}, 5000),
        ([SKEWED], 20, {"probs": (0.5,), "calibrate": True}, 5000),
        ([SKEWED], 40, {"probs": (0.25,), "question": Question(sides=(-1,))}, 5000),
        ([SKEWED], 25, {"probs": (0.1,)}, 3000),
        ([SKEWED], 60, {"probs": (0.25, 0.75), "contrast": (-1, 1)}, 800),
        ([SKEWED], 60, {"probs": QUARTILES, "joint": True}, 400),
        ([SKEWED, WIDE], 60, {"probs": QUARTILES, "joint": True}, 400),
        ([SKEWED, WIDE], 60, {"probs": (0.25, 0.75), "contrast": (-1, 1)}, 500),
    ],
)
def test_continuous_outcomes_are_covered(laws, n, options, replications):
    plan, rng = Plan(**{"question": Question(), **options}), np.random.default_rng(0)
    truth = laws[-1].ppf(plan.probs) - (laws[0].ppf(plan.probs) if len(laws) == 2 else 0)
    truth = truth if plan.contrast is None else truth @ plan.contrast
    hits = []
    for samples in zip(*(np.sort(law.rvs((replications, n), random_state=rng)) for law in laws), strict=True):
        _, lower, upper, _ = np.transpose([answer.interval for answer in answer_plan(samples, plan)])
        hits.append(np.all((lower <= truth) & (truth <= upper)))
    assert_covers(hits)


@pytest.mark.parametrize("shares", [(0.495,), (0.495, 0.505)])
def test_ties_at_their_worst_are_covered_only_by_the_automatic_choice(shares):
    rng, truth = np.random.default_rng(0), len(shares) - 1
    draws = [np.sort(rng.binomial(1, share, (3000, 30))).astype(float) for share in shares]
    hits = {}
    for method in ("auto", "fractional"):
        # With two groups the effect is 1, and the upper limit is the one at risk.
        plan = Plan((0.5,), Question(sides=(1,) if truth else (-1,)), method=method)
        found = [answer_plan(samples, plan)[0].interval for samples in zip(*draws, strict=True)]
        hits[method] = [interval.lower <= truth <= interval.upper for interval in found]
    assert_covers(hits["auto"], exactly=False)
    assert np.mean(hits["fractional"]) < 0.93


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_conditional_quantiles_are_covered_up_to_the_edges(alternative):
    rng, at, hits = np.random.default_rng(0), np.array([0, 0.02, 0.5, 0.98, 1]), []
    for _ in range(120):
        x = rng.uniform(size=1500)
        data = {"x": x, "y": 3 * x + x**2 + 0.3 * rng.normal(size=1500)}
        table = qb.conditional_interval("y ~ x", data, at=at, alternative=alternative).tidy()
        hits.append((table.lower <= 3 * at + at**2) & (3 * at + at**2 <= table.upper))
    assert_covers(np.ravel(hits), exactly=False)
    assert_covers(np.array(hits)[:, [0, -1]].ravel(), exactly=False)


def test_the_pilot_finds_the_bias_of_a_window():
    rng, prob, point, width = np.random.default_rng(0), 0.25, 0.6, 0.02
    x = np.sort(np.sqrt(rng.uniform(size=2_000_000)))  # density 2x
    y = x**2 + 0.3 * rng.normal(size=len(x))
    cut = point**2 + 0.3 * stats.norm.ppf(prob)
    pilot = _pilot(x, y, point, 0.3, prob, cut)
    grid = np.linspace(point - width, point + width, 20_001)
    excess = np.average(stats.norm.cdf(cut, grid**2, 0.3), weights=grid) - prob
    assert pilot.density == pytest.approx(2 * point, rel=0.01)
    assert abs(pilot.curvature - excess * 6 * 2 * point / width**2) < 3 * pilot.curvature_error < 0.5


@pytest.mark.parametrize(("prob", "curvature"), [(0.5, 3.0), (0.2, 3.0), (0.2, -3.0)])
@pytest.mark.parametrize("sides", [(-1, 1), (1,)])
def test_the_bandwidth_balances_bias_against_interpolation(prob, curvature, sides):
    n, tail = 10**7, 0.05 / len(sides)
    z = stats.norm.isf(tail)

    def error(log_width):  # bias from the binomial law itself, and the average gain from interpolation
        rows, shifted = round(2 * n * np.exp(log_width)), prob + np.exp(2 * log_width) * curvature / 6
        ranks = np.array([limit_rank(fractional_rank, rows, prob, tail, side) for side in sides])
        below = stats.beta.cdf(shifted, ranks, rows + 1 - ranks)
        missed = np.where(np.array(sides) > 0, below, 1 - below).sum()
        return 0.05 - missed + len(sides) * z * stats.norm.pdf(z) / (12 * rows * prob * (1 - prob))

    chosen = np.log(_interior_width(Pilot(1, 1, 0, 0, curvature, 0), abs(curvature), n, prob, 0.05, sides))
    if len(sides) == 1 and curvature < 0:
        best = optimize.minimize_scalar(error, bounds=(chosen - 1, chosen + 1)).x
    else:
        best = optimize.brentq(error, chosen - 1, chosen + 1)
    assert chosen == pytest.approx(best, abs=0.02)


@pytest.mark.parametrize(("summed", "rate"), [(False, 1 / 3), (True, 7 / 19)])
def test_bandwidths_shrink_at_the_optimal_rate(summed, rate):
    rng, widths = np.random.default_rng(0), []
    for n in (100_000, 1_600_000):
        x = np.linspace(0, 1, n)
        widths.append(plug_in_bandwidths(x, curve(x) + 0.2 * rng.normal(size=n), np.array([0.41]), 0.5, summed=summed))
    assert np.log(widths[0] / widths[1]) / np.log(16) == pytest.approx(rate, abs=0.03)
