"""Order-statistic intervals against other software, the dissertation's numbers, and brute force."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import quantbook as qb
from quantbook.intervals.combinations import combination_size, normal_size
from quantbook.intervals.fixed_smoothing import choose_smoothing, critical_value
from quantbook.intervals.fractional import calibrated_rank
from quantbook.intervals.inversion import Target, limit_rank, solve_tail
from quantbook.intervals.joint import effects_size, joint_size
from quantbook.intervals.sparsity import spacing_sparsity
from quantbook.kernels.ranks import fractional_rank

# Computed by David Kaplan's quantile_inf.R (2021). None: the order statistic does not exist.
ONE_SAMPLE = [  # rows, prob, calibrated, lower, upper
    (11, 0.1, False, None, None),
    (11, 0.1, True, None, None),
    (11, 0.5, False, 0.471729, 2.407814),
    (11, 0.5, True, 0.484316, 2.325754),
    (11, 0.75, False, None, None),
    (11, 0.75, True, None, None),
    (25, 0.1, False, None, None),
    (25, 0.1, True, None, None),
    (25, 0.5, False, 0.646629, 1.693256),
    (25, 0.5, True, 0.652361, 1.670357),
    (25, 0.75, False, 1.258308, 3.672602),
    (25, 0.75, True, 1.273355, 3.512942),
    (100, 0.1, False, 0.189801, 0.38287),
    (100, 0.1, True, 0.190439, 0.379852),
    (100, 0.5, False, 0.785624, 1.289816),
    (100, 0.5, True, 0.787656, 1.286418),
    (100, 0.75, False, 1.523521, 2.602374),
    (100, 0.75, True, 1.527541, 2.595605),
    (1000, 0.1, False, 0.249069, 0.306869),
    (1000, 0.1, True, 0.24912, 0.306808),
    (1000, 0.5, False, 0.926122, 1.081126),
    (1000, 0.5, True, 0.926175, 1.081026),
    (1000, 0.75, False, 1.805064, 2.143967),
    (1000, 0.75, True, 1.805292, 2.143896),
]
GIFT_EXCHANGE = [  # task, period, prob, density, lower, upper
    ("library", 1, 0.25, "spacing", -10.451792, 21.671258),
    ("library", 1, 0.25, "kernel", -10.246406, 21.418193),
    ("library", 1, 0.5, "spacing", -2.395877, 26.190591),
    ("library", 1, 0.5, "kernel", -2.454158, 26.269217),
    ("library", 1, 0.75, "spacing", 2.461714, 29.758869),
    ("library", 1, 0.75, "kernel", 2.314003, 30.010925),
    ("library", 2, 0.25, "spacing", -16.557478, 8.958378),
    ("library", 2, 0.25, "kernel", -15.204307, 8.475324),
    ("library", 2, 0.5, "spacing", -7.664878, 28.307408),
    ("library", 2, 0.5, "kernel", -7.228768, 25.533428),
    ("library", 2, 0.75, "spacing", -16.046102, 28.251033),
    ("library", 2, 0.75, "kernel", -15.763519, 28.081148),
    ("fundraising", 1, 0.25, "spacing", 7.543, 26.317168),
    ("fundraising", 1, 0.25, "kernel", 7.449079, 26.495852),
    ("fundraising", 1, 0.5, "spacing", -0.977648, 27.004263),
    ("fundraising", 1, 0.5, "kernel", -1.446566, 27.110846),
    ("fundraising", 1, 0.75, "spacing", -14.064037, 22.760296),
    ("fundraising", 1, 0.75, "kernel", -14.107742, 22.955651),
    ("fundraising", 2, 0.25, "spacing", -3.861999, 13.673421),
    ("fundraising", 2, 0.25, "kernel", -3.96169, 13.701097),
    ("fundraising", 2, 0.5, "spacing", -5.67558, 11.528852),
    ("fundraising", 2, 0.5, "kernel", -5.584934, 11.469769),
    ("fundraising", 2, 0.75, "spacing", -20.125822, 12.041907),
    ("fundraising", 2, 0.75, "kernel", -14.93452, 10.958902),
]


def golden(n):
    """The sample behind those numbers: lognormal scores of the golden-ratio sequence."""
    return np.exp(stats.norm.ppf(np.arange(1, n + 1) * 0.6180339887498949 % 1))


def assert_near(result, lower, upper, share):
    table = result.tidy()
    assert set(table.method) == {"fractional"}
    assert np.all(np.abs([table.lower - lower, table.upper - upper]) <= share * np.subtract(upper, lower))


@pytest.mark.parametrize(("n", "prob", "calibrate", "lower", "upper"), ONE_SAMPLE)
def test_one_sample_matches_r(n, prob, calibrate, lower, upper):
    result = qb.quantile_interval(golden(n), prob=prob, calibrate=calibrate, method="fractional")
    if lower is None:
        assert np.isinf(result.tidy()[["lower", "upper"]]).any(axis=None)
        assert qb.quantile_interval(golden(n), prob=prob).tidy().method[0] != "fractional"
    else:
        assert_near(result, lower, upper, 0.002)


def test_joint_quartiles_match_r():
    result = qb.quantile_interval(golden(200), prob=[0.25, 0.5, 0.75], joint=True)
    assert_near(result, [0.40523, 0.819868, 1.584316], [0.639078, 1.251545, 2.499079], 0.003)


def test_interquartile_range_matches_r():
    assert_near(qb.quantile_interval(golden(200), prob=[0.25, 0.75], contrast=[-1, 1]), 1.126247, 1.849529, 0.003)


def gift_exchange(task, period):
    path = Path(os.environ.get("QUANTBOOK_DATA", ".")) / "gneezy_list_2006.csv"
    if not path.exists():
        pytest.skip("needs Tables I and V of Gneezy and List (2006) as gneezy_list_2006.csv in QUANTBOOK_DATA")
    return pd.read_csv(path).query("task == @task and period == @period")


@pytest.mark.parametrize(("task", "period", "prob", "density", "lower", "upper"), GIFT_EXCHANGE)
def test_two_samples_match_r(task, period, prob, density, lower, upper):
    data = gift_exchange(task, period)
    result = qb.quantile_interval("output", data, prob=prob, group="gift", level=0.9, density=density)
    assert_near(result, lower, upper, 0.003)


@pytest.mark.parametrize(
    ("task", "lower", "upper"),
    [
        ("library", [-10.30, -2.38, 2.48], [21.49, 26.17, 29.73]),
        ("fundraising", [7.56, -0.76, -14.08], [26.29, 26.96, 22.85]),
    ],
)
def test_first_period_of_table_1_1(task, lower, upper):
    result = qb.quantile_interval("output", gift_exchange(task, 1), prob=[0.25, 0.5, 0.75], group="gift", level=0.9)
    assert_near(result, lower, upper, 0.03)


@given(
    st.lists(st.integers(0, 12), min_size=1, max_size=80),
    st.sampled_from([0.03, 0.1, 0.3, 0.5, 0.75, 0.9]),
    st.sampled_from([0.8, 0.95, 0.99]),
    st.sampled_from(["two-sided", "less", "greater"]),
    st.sampled_from([-1, 2, 4.5, 6, 12]),
)
def test_exact_interval_agrees_with_scipy(values, prob, level, alternative, null):
    ours = qb.quantile_interval(values, prob=prob, level=level, alternative=alternative, null=null, method="exact")
    row = ours.tidy().iloc[0]
    theirs = stats.quantile_test(np.array(values, float), q=null, p=prob, alternative=alternative)
    low, high = theirs.confidence_interval(level)
    assert row.lower == (-np.inf if np.isnan(low) else low) and row.upper == (np.inf if np.isnan(high) else high)
    assert row.p_value == pytest.approx(theirs.pvalue, rel=1e-6, abs=1e-9)


@given(st.integers(1, 2_000_000), st.floats(0.001, 0.999), st.floats(1e-6, 0.99))
def test_rank_solves_its_equation(n, prob, tail):
    rank = fractional_rank(n, prob, tail)
    assert special.betaincc(rank, n + 1 - rank, prob) == pytest.approx(tail, rel=1e-5, abs=1e-8)


@pytest.mark.parametrize("prob", [0.2, 0.5])
def test_ranks_approach_the_normal_formula(prob):
    z = stats.norm.isf(0.025)
    for n in (100, 10_000, 1_000_000):
        assert abs(fractional_rank(n, prob, 0.025) - (n + 1) * prob + z * np.sqrt(n * prob * (1 - prob))) < 1


@pytest.mark.parametrize(("n", "prob"), [(1000, 0.5), (100_000, 0.2)])
def test_interpolation_error_is_half_the_printed_term(n, prob):
    def miss(rank):  # exact, for a uniform population
        k, part = divmod(rank, 1)

        def reaches(v):
            return max(1 - (1 - part) / part * prob / (1 - prob) * (1 - v ** (1 / k)), 0) ** (n - k)

        return stats.binom.cdf(k - 1, n, prob) + stats.binom.pmf(k, n, prob) * integrate.quad(reaches, 0, 1)[0]

    rank, z = fractional_rank(n, prob, 0.025), stats.norm.isf(0.025)
    half = (rank % 1) * (1 - rank % 1) * z * stats.norm.pdf(z) / (2 * n * prob * (1 - prob))
    assert 0.025 - miss(rank) == pytest.approx(half, rel=0.02)
    assert miss(calibrated_rank(n, prob, 0.025)) - 0.025 == pytest.approx(half, rel=0.05)


def ideal_order_statistics(rng, n, ranks, draws):
    order = np.argsort(ranks)
    gaps = rng.dirichlet(np.diff([0, *np.sort(ranks), n + 1]), draws)
    return gaps.cumsum(axis=1)[:, np.argsort(order)]


@pytest.mark.parametrize(
    ("n", "probs", "sides"),
    [
        (20, (0.3, 0.5, 0.7), (-1, 1)),
        (60, (0.5, 0.501, 0.9), (-1, 1)),
        (40, (0.2, 0.4, 0.6), (1,)),
        (100_000, (0.001, 0.5, 0.999), (-1, 1)),
        (300, tuple(np.arange(1, 10) / 10), (-1, 1)),
    ],
)
def test_joint_calibration_matches_dirichlet_draws(n, probs, sides):
    tail = solve_tail(lambda a: joint_size(n, probs, sides, a), 0.05, len(probs) * len(sides))
    limits = [(p, s) for p in probs for s in sides]
    ranks = [limit_rank(fractional_rank, n, p, tail, s) for p, s in limits]
    ideal = ideal_order_statistics(np.random.default_rng(0), n, ranks, 200_000)
    prob, side = np.transpose(limits)
    assert (side * (ideal - prob) < 0).any(axis=1).mean() == pytest.approx(0.05, abs=0.0015)  # three standard errors


@pytest.mark.parametrize(
    ("sizes", "probs", "weights", "sparsities"),
    [
        ((15,), (0.25, 0.75), (-1, 1), [1, 3]),
        ((200,), (0.1, 0.5, 0.9), (1, -2, 1), [2, 1, 5]),
        ((5, 8), (0.5,), (1,), [1, 2]),
        ((12, 4000), (0.25,), (1,), [1, 30]),
        ((20, 30), (0.25, 0.75), (-1, 1), [1, 2, 4, 1]),
    ],
)
@pytest.mark.parametrize("side", [-1, 1])
def test_combination_calibration_matches_dirichlet_draws(sizes, probs, weights, sparsities, side):
    target, rng = Target(tuple(np.zeros(n) for n in sizes), probs, weights), np.random.default_rng(0)
    tail = solve_tail(combination_size(target, sparsities, (side,)), 0.05, target.count)
    error = 0
    for n, sign, slopes in zip(sizes, (-1, 1)[-len(sizes) :], np.reshape(sparsities, (len(sizes), -1)), strict=True):
        signed = sign * np.array(weights)
        ranks = [limit_rank(fractional_rank, n, p, tail, side * w) for p, w in zip(probs, signed, strict=True)]
        error = error + (ideal_order_statistics(rng, n, ranks, 200_000) - probs) @ (signed * slopes)
    assert (side * error < 0).mean() == pytest.approx(0.05, abs=0.0015)


def test_normal_shortcut_is_the_large_sample_limit():
    target = Target((np.zeros(40_000), np.zeros(90_000)), (0.3,))
    exact, normal = (solve_tail(size(target, [1, 4], (-1, 1)), 0.05, 4) for size in (combination_size, normal_size))
    assert exact == pytest.approx(normal, rel=1e-3)


@pytest.mark.parametrize("sides", [1, 2])
def test_joint_effects_bound_is_safe_and_close(sides):
    probs, errors = np.array([0.25, 0.5, 0.75]), np.array([[1.0, 1], [1, 3], [2, 1]])
    bridge = np.minimum.outer(probs, probs) - np.outer(probs, probs)
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(3), bridge, (2, 400_000))
    z = (draws * errors.T[:, None]).sum(axis=0) / np.sqrt(probs * (1 - probs) * (errors**2).sum(axis=1))
    missed = ((np.abs(z) if sides == 2 else z) > stats.norm.isf(0.02 / sides)).any(axis=1).mean()
    assert missed - 0.001 <= effects_size(probs, errors, sides, 0.02) <= missed + 0.002


@pytest.mark.parametrize("prob", [0.1, 0.5])
def test_spacing_rule_balances_its_two_biases(prob):
    n, z = 1_000_000, stats.norm.ppf(prob)
    reach = n ** (2 / 3) * (3 * stats.norm.pdf(z) ** 2 / (2 + 4 * z**2)) ** (1 / 3)  # equation 1.34
    noiseless = stats.norm.ppf(np.arange(1, n + 1) / (n + 1))
    assert np.log(spacing_sparsity(noiseless, prob) * stats.norm.pdf(z)) == pytest.approx(1 / (4 * reach), rel=0.01)


@pytest.mark.parametrize(
    ("alpha", "reaches", "simulated"),  # the simulated critical values in Kaplan's quantile_inf.R
    [(0.05, (1,), 5.226), (0.1, (1,), 3.3534), (0.05, (2,), 3.1766), (0.05, (1, 1), 2.9354), (0.05, (2, 2), 2.3795)],
)
def test_fixed_smoothing_critical_values(alpha, reaches, simulated):
    shares = (1 / len(reaches),) * len(reaches)
    assert critical_value(alpha / 2, reaches, shares) == pytest.approx(simulated, rel=0.005)


def test_corrected_critical_value_approximates_the_fixed_smoothing_law():
    rng = np.random.default_rng(0)
    noise = np.sqrt(0.3 * (rng.chisquare(40, 200_000) / 40) ** 2 + 0.7 * (rng.chisquare(80, 200_000) / 80) ** 2)
    assert special.ndtr(-critical_value(0.025, (10, 20), (0.3, 0.7)) * noise).mean() == pytest.approx(0.025, abs=2e-4)


def test_smoothing_rules_match_the_dissertation():
    assert choose_smoothing("fixed-smoothing", 45, 0.5, 0.025) == 9
    assert choose_smoothing("hall-sheather", 21, 0.5, 0.025) == choose_smoothing("bofinger", 21, 0.5, 0.025) == 7
    assert choose_smoothing("hall-sheather", 21, 0.2, 0.025) == choose_smoothing("bofinger", 21, 0.2, 0.025) == 4
    assert choose_smoothing("bofinger", 1000, 0.5, 0.025) > choose_smoothing("hall-sheather", 1000, 0.5, 0.025)
