"""Quantile regression and its censored form, as conditional distribution models."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import quantbook as qb
from quantbook.formulas.basis import Basis
from quantbook.kernels.rearrangement import add_mixture
from quantbook.models.base import Cells, ModelOptions
from quantbook.models.registry import fit_model
from quantbook.samples.sample import make_sample

REFITS = ["exact", "one-step"]
FLOORS = {"quantile": None, "censored-quantile": 1.0}


def fit(x, y, thresholds, name="quantile", refit="exact", censor=None):
    n = len(y)
    cells = Cells(
        np.column_stack([np.ones(n), x]), np.arange(n), y, np.full(n, 1 / n), n, np.asarray(thresholds, float)
    )
    return fit_model(cells, ModelOptions(name, refit, FLOORS[name] if censor is None else censor))


def own_cdf(model, values=None):
    values = model.estimate.values if values is None else values
    return model.average(values, model.cells.x, np.tile(model.cells.weight, (len(values), 1)))


def simulate(rng, n, name):
    """y = x + (1 + x / 4) e, about a third of which the floor hides."""
    x = rng.uniform(0, 4, n)
    y = x + (1 + x / 4) * rng.normal(size=n)
    return x, y if FLOORS[name] is None else np.maximum(y, FLOORS[name])


@given(st.lists(st.integers(-3, 3), min_size=1, max_size=12))
def test_rearrangement_equals_counting(heights):
    curve, thresholds = np.array(heights, float), np.arange(-4, 4.5, 0.5)
    probs, cdf = np.linspace(0.1, 0.9, len(curve)), np.zeros(len(thresholds))
    add_mixture(curve[None], np.ones(1), probs, thresholds, cdf)
    dense = np.interp((np.arange(20_000) + 0.5) / 20_000, probs, curve)
    np.testing.assert_allclose(cdf, (dense[:, None] <= thresholds).mean(axis=0), atol=12 / 20_000)


def test_wage_counterfactual_matches_quantreg():
    """Expected values: R 4.2 with quantreg, counting 199 regression quantiles."""
    formula = "log_wage ~ union + education + experience + married + nonwhite"
    sample = make_sample(formula, qb.datasets.load_wages(), group="period", weights="weight")
    x, cell = Basis.of(sample.design.x).apply(sample.design.x), sample.design.cell
    first = np.flatnonzero(sample.group == 0)
    first = first[np.argsort(cell[first])]
    weight = sample.weights[first] / sample.weights[first].sum()
    cells = Cells(x, cell[first], sample.y[first], weight, len(first), np.linspace(0.8, 2.8, 11))
    model = fit_model(cells, ModelOptions("quantile"))
    second = np.bincount(cell, sample.weights * sample.group)
    expected = [0.030901933, 0.08019133, 0.152504947, 0.249723633, 0.36349537, 0.490691629, 0.623335532, 0.745159573,
                0.845474934, 0.92018815, 0.968060739]  # fmt: skip
    np.testing.assert_allclose(
        model.average(model.estimate.values, x, second[None] / second.sum())[0], expected, atol=0.005
    )


@pytest.mark.parametrize("refit", REFITS)
@pytest.mark.parametrize("name", FLOORS)
def test_sixty_heteroskedastic_rows_give_distribution_functions(name, refit):
    rng = np.random.default_rng(0)
    model = fit(*simulate(rng, 60, name), np.linspace(-40, 40, 400), name, refit)
    assert len(model.index) == 99 and (np.diff(model.cells.x @ model.estimate.values[0].T) < -1e-6).any()
    draws = model.refit(rng.multinomial(60, model.cells.weight, 20) / 60)
    assert not draws.failed.any()
    for values in draws.values:
        cdf = model.cdf(values, model.cells.x)
        assert np.diff(cdf).min() > -1e-12 and cdf.min() >= 0 and cdf.max() <= 1
        np.testing.assert_allclose(cdf.mean(axis=0), own_cdf(model, values[None])[0], atol=1e-12)


@pytest.mark.parametrize("refit", REFITS)
@pytest.mark.parametrize("name", FLOORS)
def test_units_change_nothing(name, refit):
    rng = np.random.default_rng(1)
    (x, y), thresholds, weights = simulate(rng, 300, name), np.linspace(0, 5, 11), rng.dirichlet(np.ones(300), 3)
    model = fit(x, y, thresholds, name, refit)
    other = fit(10 * x - 20, 1e-4 * y + 3, 1e-4 * thresholds + 3, name, refit, censor=1e-4 + 3)
    np.testing.assert_allclose(*(own_cdf(m, m.refit(weights).values) for m in (model, other)), atol=1e-6)


@pytest.mark.parametrize("refit", REFITS)
@pytest.mark.parametrize("name", FLOORS)
def test_a_draw_that_loses_a_category_is_finite(name, refit):
    rng = np.random.default_rng(2)
    (x, y), rare = simulate(rng, 200, name), np.arange(200) < 2
    model = fit(np.column_stack([x, rare]), y, np.linspace(0, 5, 11), name, refit)
    draw = model.refit(~rare[None] / 198)
    assert not draw.failed.any()
    np.testing.assert_allclose(own_cdf(model, draw.values), own_cdf(model), atol=0.03)


def test_counts_with_a_dummy_give_the_empirical_distribution_and_a_warning():
    rng = np.random.default_rng(3)
    x, y = rng.integers(2, size=1000), (1.0 + rng.poisson(2, 1000)) * (rng.random(1000) < 0.4)
    thresholds = np.array([-1e-6, 0, 1, 2, 3])
    with pytest.warns(qb.TiesWarning, match="equal 0"):
        model = fit(x, y, thresholds)
    assert own_cdf(model)[0, 0] == 0
    np.testing.assert_allclose(own_cdf(model)[0], (y[:, None] <= thresholds).mean(axis=0), atol=0.01)


@pytest.mark.filterwarnings("ignore::quantbook.errors.TiesWarning")
@pytest.mark.parametrize("refit", REFITS)
@pytest.mark.parametrize("name", FLOORS)
def test_a_constant_outcome(name, refit):
    rng = np.random.default_rng(4)
    model = fit(rng.normal(size=50), np.ones(50), [0.999, 1], name, refit)
    np.testing.assert_allclose(own_cdf(model, model.refit(rng.dirichlet(np.ones(50), 1)).values), [[0, 1]])


def test_a_floor_far_below_the_data_changes_nothing():
    x, y = simulate(np.random.default_rng(5), 300, "quantile")
    censored = fit(x, y, [0], "censored-quantile", censor=-100)
    np.testing.assert_allclose(censored.estimate.values, fit(x, y, [0]).estimate.values, atol=1e-9)


def test_censored_regression_recovers_the_truth():
    rng, n = np.random.default_rng(6), 20_000
    model = fit(*simulate(rng, n, "censored-quantile"), [1], "censored-quantile", "one-step")
    middle = (model.index >= 0.3) & (model.index <= 0.9)
    z = norm.ppf(model.index[middle])
    errors = model.one_step(rng.dirichlet(np.ones(n), 100))[:, middle].std(axis=0)
    assert errors.max() < 0.2
    assert (np.abs(model.estimate.values[0, middle] - np.column_stack([z, 1 + z / 4])) < 3.5 * errors).all()


def test_a_wholly_censored_category_stays_at_the_floor_and_leaves_the_rest_alone():
    rng, name = np.random.default_rng(6), "censored-quantile"
    (x, y), hidden = simulate(rng, 2000, name), rng.random(2000) < 0.1
    model = fit(np.column_stack([x, hidden]), np.where(hidden, 1.0, y), [1, 2, 3], name)
    without = fit(x[~hidden], y[~hidden], [1, 2, 3], name)
    middle = (model.index >= 0.3) & (model.index <= 0.9)
    np.testing.assert_allclose(model.estimate.values[0, middle, :2], without.estimate.values[0, middle], atol=1e-8)
    np.testing.assert_allclose(model.cdf(model.estimate.values[0], np.array([[1, 2, 1.0]])), 1)
    assert model.unidentified(np.eye(3))[middle].tolist() == [[False, False, True]] * middle.sum()


@pytest.mark.parametrize("name", FLOORS)
def test_bands_cover_a_known_counterfactual(name):
    """One draw for each of many samples estimates coverage (Giacomini, Politis and White 2013)."""
    rng, n, samples = np.random.default_rng(7), 400, 450
    thresholds, others = np.linspace(1, 4.5, 8), np.array([[1, 1.0], [1, 2], [1, 3.5]])
    truth = norm.cdf(thresholds, others[:, 1:], 1 + others[:, 1:] / 4).mean(axis=0)
    errors, deviations = [], []
    for _ in range(samples):
        model, weights = fit(*simulate(rng, n, name), thresholds, name, "one-step"), rng.dirichlet(np.ones(n), 1)
        stepped = model.refit(weights)
        model.options = replace(model.options, refit="exact")
        values = np.concatenate([model.estimate.values, model.refit(weights).values, stepped.values])
        cdfs = model.average(values, others, np.full((3, 3), 1 / 3))
        errors.append(cdfs[0] - truth)
        deviations.append(cdfs[1:] - cdfs[0])
    for refit, deviation in zip(REFITS, np.swapaxes(deviations, 0, 1), strict=True):
        scale = deviation.std(axis=0)
        critical = np.quantile(np.abs(deviation / scale).max(axis=1), 0.9)
        coverage = np.mean(np.abs(errors / scale).max(axis=1) <= critical)
        # Both the critical value and the share are simulated, which doubles the variance.
        assert abs(coverage - 0.9) < 3 * np.sqrt(2 * 0.9 * 0.1 / samples), (refit, coverage)


@pytest.mark.parametrize("refit", REFITS)
@pytest.mark.parametrize("name", FLOORS)
def test_through_quantile_effects_on_any_number_of_workers(name, refit):
    rng = np.random.default_rng(8)
    x, y = simulate(rng, 120, name)
    table = pd.DataFrame({"y": y, "x": x, "arm": np.arange(120) % 2})
    options = {"model": name, "censor": FLOORS[name], "refit": refit, "bootstrap": "multinomial", "rng": 0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qb.SmallSampleWarning)
        warnings.simplefilter("ignore", qb.OverlapWarning)
        one, two = (qb.quantile_effects("y ~ x", table, group="arm", draws=70, n_jobs=k, **options) for k in (1, 2))
    quantiles = one.quantile(np.linspace(0.05, 0.95, 91))
    pd.testing.assert_frame_equal(quantiles, two.quantile(np.linspace(0.05, 0.95, 91)), check_exact=True)
    assert ((quantiles["lower"] <= quantiles["estimate"]) & (quantiles["estimate"] <= quantiles["upper"])).all()
    assert quantiles.groupby("name")["estimate"].is_monotonic_increasing.all()
    assert 0.5 in one.coefficients("x")["prob"].to_numpy()


def test_censored_regression_asks_for_its_floor():
    with pytest.raises(qb.InputError, match="censor="):
        qb.quantile_effects("log_wage ~ school", qb.datasets.load_cps(), group="year", model="censored-quantile")
