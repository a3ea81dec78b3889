"""The finite-sample band with equal local levels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from quantbook.bands.exact import EXACT_ROWS, band_coverage, exact_critical_value, exact_limits
from quantbook.kernels.crossing import chance_between


@given(st.integers(1, 140), st.floats(0.02, 0.9))
def test_the_recursion_gives_the_kolmogorov_law(n, distance):
    ranks = np.arange(1, n + 1)
    lower, upper = (ranks / n - distance).clip(0, 1), ((ranks - 1) / n + distance).clip(0, 1)
    assert chance_between(lower, upper) == pytest.approx(stats.kstwo.cdf(distance, n), abs=1e-9)


@pytest.mark.parametrize(("n", "level"), [(1, 0.95), (10, 0.95), (10, 0.5), (60, 0.99)])
def test_sorted_uniforms_stay_inside_as_often_as_stated(n, level):
    lower, upper = exact_limits(np.arange(n + 1) / n, n, exact_critical_value((n,), level))
    draws = np.sort(np.random.default_rng(0).uniform(size=(100_000, n)), axis=1)
    inside = ((lower[1:] <= draws) & (draws <= upper[:-1])).all(axis=1).mean()
    assert inside == pytest.approx(level, abs=3 * np.sqrt(level * (1 - level) / 100_000))


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_the_large_sample_bound_is_safe_and_close(level):
    n = 8 * EXACT_ROWS
    assert 0.95 * (1 - level) < 1 - band_coverage(n, stats.norm.sf(exact_critical_value((n,), level))) <= 1 - level
