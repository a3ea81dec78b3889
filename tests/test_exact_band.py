"""The finite-sample band with equal local levels."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import quantbook as qb
from quantbook.bands.exact import EXACT_ROWS, band_coverage, exact_critical_value, exact_limits
from quantbook.kernels.lattices import chance_between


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


pytestmark = pytest.mark.filterwarnings("error::quantbook.SmallSampleWarning")
PROBS = np.linspace(0.05, 0.95, 181)


def inside(table, truth):
    return bool(((table.lower <= truth) & (truth <= table.upper)).all())


@pytest.mark.parametrize("law", [stats.norm(), stats.poisson(2)], ids=["continuous", "tied"])
def test_the_band_covers_at_ten_rows(law):
    hits = []
    for y in law.rvs((500, 10), random_state=np.random.default_rng(0)):
        result, at = qb.quantile_bands(y, bootstrap="exact", level=0.8), np.r_[y, y - 1e-6, -9, 99]
        hits.append([inside(result.cdf(at), law.cdf(at)), inside(result.quantile(PROBS), law.ppf(PROBS))])
    (cdf, quantiles), error = np.mean(hits, axis=0), 3 * np.sqrt(0.8 * 0.2 / 500)
    assert quantiles >= cdf >= 0.8 - error
    assert law.dist.name == "poisson" or cdf <= 0.8 + error


def test_two_groups_are_covered_together():
    rng, group, hits = np.random.default_rng(0), np.repeat([0, 1], [10, 25]), []
    for y in rng.normal(size=(400, 35)):
        result, at = qb.quantile_effects(y, group=group, bootstrap="exact", level=0.7), np.r_[y, y - 1e-6]
        hits.append(inside(result.cdf(at), np.tile(stats.norm.cdf(at), 2)))
        assert inside(result.effect(PROBS), 0) or not hits[-1]
    assert np.mean(hits) == pytest.approx(0.7, abs=3 * np.sqrt(0.7 * 0.3 / 400))


@pytest.fixture
def trial():
    rng, arm = np.random.default_rng(0), np.arange(120) % 2
    return pd.DataFrame({"y": rng.normal(size=120) + 1.3 * arm, "arm": arm, "x": rng.uniform(1, 2, 120)})


def test_another_level_equals_a_fresh_run(trial):
    fresh, other = (qb.quantile_effects("y", trial, group="arm", bootstrap="exact", level=at) for at in (0.8, 0.95))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(other)).with_level(0.8).effect(), fresh.effect())
    assert other.effect(0.5).lower[0] < fresh.effect(0.5).lower[0] and "exact" in repr(other)


def test_narrower_kinds_of_band(trial):
    both = qb.quantile_effects("y", trial, group="arm", bootstrap="exact")
    alone = qb.quantile_bands("y", trial[trial.arm == 0], bootstrap="exact")
    assert both.cdf(0.2, band="single").lower[0] == alone.cdf(0.2).lower[0]
    pointwise = alone.cdf(0.2, band="pointwise").iloc[0]
    binomial = stats.binomtest(int((trial.y[trial.arm == 0] <= 0.2).sum()), 60).proportion_ci()
    assert (pointwise.lower, pointwise.upper) == pytest.approx((binomial.low, binomial.high))
    quantile, interval = (
        alone.quantile(0.3, band="pointwise"),
        qb.quantile_interval(trial.y[::2], prob=0.3, method="exact"),
    )
    assert (quantile.lower[0], quantile.upper[0]) == (interval.tidy().lower[0], interval.tidy().upper[0])


def test_the_p_value_is_the_level_at_which_the_band_touches_zero(trial):
    result = qb.quantile_effects("y", trial, group="arm", bootstrap="exact")
    p_value, probs = result.test("band").p_value[0], np.linspace(0.05, 0.95, 20_001)
    assert 0 < result.test().p_value[0] < p_value < 0.05 and result.test("band").p_value[2] > 0.99
    assert inside(result.with_level(1 - 0.9 * p_value).effect(probs), 0)
    assert not inside(result.with_level(1 - 1.1 * p_value).effect(probs), 0)


def test_what_needs_no_draws_works_and_the_rest_says_so(trial):
    result = qb.quantile_effects("y", trial, group="arm", bootstrap="exact")
    assert inside(result.functional("75-25").tail(1), 0) and (result.cdf_effect(0.6).upper < 0).all()
    for view in ("effect", "quantile", "cdf", "cdf_effect"):
        assert result.plot(view=view).has_data()
    for call in (lambda: result.functional("mean"), lambda: result.effect(band="direct"), lambda: result.test("ks")):
        with pytest.raises(qb.InputError, match="needs bootstrap draws"):
            call()


@pytest.mark.parametrize(
    ("formula", "options", "named"),
    [("y", {"weights": "x"}, "weights"), ("y", {"cluster": "x"}, "cluster"), ("y ~ x", {}, "covariates")],
)
def test_data_without_the_guarantee_are_refused(trial, formula, options, named):
    with pytest.raises(qb.InputError, match=f"cannot be used with {named}"):
        qb.quantile_bands(formula, trial, bootstrap="exact", **options)
    with pytest.raises(qb.InputError, match=f"cannot be used with {named}"):
        qb.quantile_effects(formula, trial, group="arm", bootstrap="exact", **options)


def test_the_small_sample_warning_points_here(trial):
    with pytest.warns(qb.SmallSampleWarning, match='bootstrap="exact"'):
        qb.quantile_bands("y", trial.head(10), inference="published", rng=0)


def test_a_large_sample_on_a_coarse_grid():
    y = np.random.default_rng(0).normal(size=200_000)
    table = qb.quantile_bands(y, bootstrap="exact").quantile(PROBS)
    assert inside(table, stats.norm.ppf(PROBS)) and (table.upper - table.lower).max() < 0.05
