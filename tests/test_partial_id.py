"""Intervals for an interval-identified parameter, and confidence sets from moment inequalities."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import optimize, stats

import quantbook as qb
from quantbook.partial.critical_values import both_within, distance_cdf, fan_park_critical, stoye_critical
from quantbook.partial.partial_id import METHODS


@pytest.mark.parametrize(
    ("width", "corr", "expected"), [(0, 0, 2.0569), (0, 1, 1.9600), (8, 0, 1.6449), (1e9, -1, 1.6449)]
)
def test_fan_park_critical_values_match_the_dissertation(width, corr, expected):
    interval = qb.partial_id_interval(0, width, 1, 1, corr=corr, n=500)
    assert interval.critical_lower == interval.critical_upper == pytest.approx(expected, abs=1e-4)


def test_independent_errors_give_a_mixture_of_chi_squared_laws():
    root = optimize.brentq(lambda x: stats.chi2.sf(x, 1) / 2 + stats.chi2.sf(x, 2) / 4 - 0.05, 1, 9)
    assert fan_park_critical(0, 0, 0.95) == pytest.approx(root**0.5, abs=1e-7)


def test_critical_values_of_table_5():
    assert stoye_critical(0, 1.10, 0.861, 0.495, 0.95) == pytest.approx((1.9015, 2.0263), abs=5e-4)
    assert fan_park_critical(0, 0.495, 0.95) == pytest.approx(1.9761, abs=5e-4)


@given(st.floats(0.1, 3), st.floats(0, 3))
@example(1.0, 0.002)
def test_the_integral_matches_the_closed_forms_at_perfect_correlation(radius, slack):
    normal = stats.norm.cdf
    assert distance_cdf(radius, 0, slack, 1) == pytest.approx(normal(radius) - normal(-slack - radius), abs=1e-6)
    reach = radius if radius <= slack else (slack + (2 * radius**2 - slack**2) ** 0.5) / 2
    assert distance_cdf(radius, 0, slack, -1) == pytest.approx(normal(reach), abs=1e-5)


@pytest.mark.parametrize("corr", [-0.95, -0.3, 0.6, 0.999])
def test_corner_probability_matches_scipy(corr):
    expected = stats.multivariate_normal(cov=[[1, -corr], [-corr, 1]]).cdf([0.7, 1.4])
    assert both_within(0.7, 1.4, corr) == pytest.approx(expected, abs=3e-5)


@given(st.floats(-4, 4), st.floats(0.2, 3), st.floats(-1, 1))
def test_fan_park_interval_inverts_the_test_when_bounds_cross_too(upper, se, corr):
    interval = qb.partial_id_interval(0, upper, 1, se, corr)
    theta = np.linspace(-15, 15, 30_001)
    kept = theta[np.maximum(-theta, 0) ** 2 + np.maximum((theta - upper) / se, 0) ** 2 <= interval.critical_lower**2]
    assert interval.empty == (kept.size == 0)
    if kept.size:
        assert (interval.lower, interval.upper) == pytest.approx((kept[0], kept[-1]), abs=1.1e-3)


def test_fan_park_is_imbens_manski_when_the_width_is_known():
    ours, theirs = (qb.partial_id_interval(0, 0.5, 1, 1, 1.0, method=m) for m in ("fan-park", "imbens-manski"))
    assert (ours.lower, ours.upper) == pytest.approx((theirs.lower, theirs.upper), abs=1e-6)


@pytest.mark.parametrize("corr", [-0.7, 0.0, 0.9])
def test_the_interval_for_the_set_covers_both_ends(corr):
    z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, corr], [corr, 1]], 100_000)
    radius = qb.partial_id_interval(0, 9, 1, 1, corr, method="identified-set").critical_lower
    assert np.mean((z[:, 0] <= radius) & (z[:, 1] >= -radius)) > 0.948


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("upper", [0.95, 1.1, 3.0])
def test_units_do_not_matter(method, upper):
    base = qb.partial_id_interval(1, upper, 0.1, 0.2, 0.3, 500, method)
    cents = qb.partial_id_interval(1e6, 1e6 * upper, 1e5, 2e5, 0.3, 500, method)
    assert (cents.lower, cents.upper) == pytest.approx((1e6 * base.lower, 1e6 * base.upper), rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_known_bounds_and_far_crossed_bounds(method):
    exact = qb.partial_id_interval(1, 2, 0, 0, method=method)
    assert (exact.lower, exact.upper) == (1, 2)
    half = qb.partial_id_interval(0, 2, 0, 0.1, method=method)
    assert half.lower == pytest.approx(0, abs=1e-9) and half.upper > 2.16
    crossed = qb.partial_id_interval(2, 1, 0.1, 0.1, method=method)
    assert crossed.empty and "empty" in repr(crossed) and "cross" in crossed._repr_html_()
    assert crossed.plot().get_legend() is not None


def test_the_result_is_frozen_and_picklable():
    interval = qb.partial_id_interval(1, 2, 0.1, 0.1)
    assert pickle.loads(pickle.dumps(interval)) == interval
    with pytest.raises(AttributeError):
        interval.lower = 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"level": 95}, "0.95"),
        ({"level": 0.4}, "above 0.5"),
        ({"lower": np.inf}, "lower holds a missing or infinite"),
        ({"upper": "two"}, "upper must be a number"),
        ({"upper": [1, 2]}, "upper must be one number"),
        ({"se_lower": -1}, "se_lower"),
        ({"corr": 1.2}, "corr"),
        ({"n": 0}, "n=0"),
        ({"method": "fanpark"}, "Did you mean 'fan-park'"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(qb.InputError, match=message):
        qb.partial_id_interval(**{"lower": 1, "upper": 2, "se_lower": 0.1, "se_upper": 0.1} | change)


def test_moment_set_covers_a_corner_of_a_bracketed_regression():
    rng, covered = np.random.default_rng(0), []
    for _ in range(500):
        x = rng.integers(0, 2, 400)
        low = 1 + x + rng.normal(size=400)
        z = np.column_stack([1 - x, x])

        def moments(theta, x=x, low=low, z=z):
            line = theta[0] + theta[1] * x
            return np.hstack([z * (line - low)[:, None], z * (low + 1 - line)[:, None]])

        covered.append(qb.moment_confidence_set(moments, [[1, 1], [0.3, 1]], draws=1000, rng=rng)["inside"])
    at_corner, outside = np.mean(covered, axis=0)
    assert abs(at_corner - 0.95) < 3 * (0.95 * 0.05 / 500) ** 0.5 and outside == 0


def test_one_equality_gives_the_t_interval_in_any_units():
    y = np.random.default_rng(2).normal(size=300)
    grid = pd.DataFrame({"mean": np.linspace(-0.4, 0.4, 161)})
    sets = [
        qb.moment_confidence_set(lambda m, k=k: k * (y - m)[:, None], grid, equalities=1, draws=20_000, rng=0)
        for k in (1, 1e-6)
    ]
    pd.testing.assert_frame_equal(*sets)
    kept = sets[0].query("inside")["mean"]
    expected = y.mean() + np.array([-1.96, 1.96]) * y.std() / 300**0.5
    assert [kept.min(), kept.max()] == pytest.approx(expected, abs=0.007)


def test_a_moment_without_noise_is_taken_at_its_word():
    assert qb.moment_confidence_set(lambda t: np.full((9, 1), t), [-0.1, 0, 0.1])["inside"].tolist() == [
        False,
        True,
        True,
    ]


@pytest.mark.parametrize(
    ("moments", "options", "message"),
    [
        (lambda t: np.ones(5), {}, "shape"),
        (lambda t: np.ones((2, 50)), {}, "more rows than columns"),
        (lambda t: np.ones((5 + int(t[0]), 1)), {}, "for another"),
        (lambda t: np.full((5, 1), np.nan), {}, "Moment 0"),
        (lambda t: np.ones((5, 1)), {"equalities": 2}, "only 1 moments"),
        (lambda t: np.ones((5, 1)), {"level": 95}, "0.95"),
    ],
)
def test_bad_moments_are_named(moments, options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.moment_confidence_set(moments, [0, 1], **options)
