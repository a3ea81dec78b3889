"""The models' influence functions against derivatives of the exact refit, and against the exact bootstrap."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.sparse import csr_array, diags_array, vstack

from quantbook.formulas.basis import Basis
from quantbook.models.base import Cells, Model, ModelOptions
from quantbook.models.distribution import DistributionRegression, Saturated
from quantbook.models.links import LINKS
from quantbook.models.registry import MODELS, describe, fit_model

pytestmark = pytest.mark.filterwarnings("ignore::quantbook.TiesWarning")


def make_cells(raw, y, thresholds, weight=None):
    """Cells with a pattern for each row, sorted by cell."""
    distinct, cell = np.unique(raw, axis=0, return_inverse=True)
    order, weight = np.argsort(cell, kind="stable"), np.ones(len(y)) if weight is None else weight
    x = Basis.of(distinct).apply(distinct)
    return Cells(x, cell[order], y[order], weight[order] / weight.sum(), len(y), np.asarray(thresholds, float))


def counts(rng, n=400, saturated=False):
    """Weighted counts, with a threshold below every outcome and one above."""
    level = rng.integers(2, size=n) if saturated else rng.normal(size=n).round(1)
    dummy = rng.integers(2, size=n) * (level == 0 if saturated else 1)
    y = rng.poisson(np.exp(1.1 + 0.2 * level - 0.2 * dummy)).astype(float)
    return make_cells(np.column_stack([np.ones(n), level, dummy]), y, [-1, 1, 2, 3, 4, 99], rng.uniform(0.5, 2, n))


def clusters(rng, cells, count=12):
    """Units that share patterns, do not add up to the sample, and include an empty one."""
    shares = rng.dirichlet(np.full(count + 1, 0.5), len(cells.y)).T[:count] * (rng.random((count, len(cells.y))) < 0.4)
    shares[3] = 0
    return csr_array(shares * cells.weight)


def rows(cells):
    return csr_array(diags_array(cells.weight))


def derivative(cells, name, units, read, step=1e-3):
    """Central differences of `read(model)` over fresh fits, as (U, ...)."""

    def at(weight):
        moved = Cells(cells.x, cells.cell, cells.y, weight / weight.sum(), cells.rows, cells.thresholds)
        return read(fit_model(moved, ModelOptions(name)))

    return np.array([at(cells.weight + step * u) - at(cells.weight - step * u) for u in units.toarray()]) / (2 * step)


def assert_close(found, expected, share=1e-4):
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


@pytest.mark.parametrize(
    ("name", "saturated"), [(name, False) for name in [*LINKS, "poisson", "cox"]] + [(name, True) for name in LINKS]
)
@pytest.mark.parametrize("own_cells", [True, False])
def test_smooth_models_equal_numerical_derivatives(name, saturated, own_cells):
    rng = np.random.default_rng(0)
    cells = counts(rng, saturated=saturated)
    model, units = fit_model(cells, ModelOptions(name)), clusters(rng, cells)
    assert isinstance(model, Saturated) == saturated
    x = cells.x if own_cells else cells.x + np.array([0, 0.5, -0.3])
    same, at, mixed = rng.random(len(x)), np.array([3, 0, 1, 3, 5]), rng.normal(size=(len(x), 5))
    linearised = model.linearise(units)

    expected = derivative(cells, name, units, lambda fit: fit.cdf(fit.estimate.values[0], x))
    assert_close(linearised.cdf(x, same), same @ expected)
    assert_close(linearised.cdf(x, mixed, at), (expected[:, :, at] * mixed).sum(axis=1))
    coefficients = linearised.coefficients()
    assert coefficients.dtype == np.float32 and not coefficients[3].any()
    assert_close(coefficients, derivative(cells, name, units, lambda fit: fit.coefficients(fit.estimate.values)[0]))


@pytest.mark.parametrize("leverage", [False, True])
def test_slices_and_single_precision_change_nothing(leverage):
    """One unit spans many slices, and with a unit for each row the influences are kept in single precision."""
    rng = np.random.default_rng(0)
    raw = np.column_stack([np.ones(6000), rng.normal(size=(6000, 2))])
    y = raw[:, 1] + rng.logistic(size=6000)
    many, few = (make_cells(raw, y, np.linspace(-2, 2, 201)[::step]) for step in (1, 100))
    units = vstack([csr_array(many.weight * (rng.random((2, 6000)) < 0.4)), rows(many)], format="csr")
    found, expected = (
        fit_model(cells, ModelOptions("logit")).linearise(units, leverage).cdf(cells.x, cells.weight)
        for cells in (many, few)
    )
    assert_close(found[:2, ::100], expected[:2], 1e-5)
    assert_close(found[2:, ::100], expected[2:], 1e-5)


@pytest.mark.parametrize("saturated", [False, True])
def test_a_row_is_corrected_by_its_hat_value(saturated):
    cells = counts(np.random.default_rng(0), saturated=saturated)
    model, x = fit_model(cells, ModelOptions("logit")), cells.x[cells.cell]
    plain, corrected = (
        model.linearise(rows(cells), flag).cdf(cells.x, np.ones(len(cells.x))) for flag in (False, True)
    )
    for t in range(1, 5):
        below = 1.0 * (cells.y <= cells.thresholds[t])
        hat = sm.GLM(below, x, sm.families.Binomial(), var_weights=400 * cells.weight).fit().get_hat_matrix_diag()
        np.testing.assert_allclose(corrected[:, t], plain[:, t] / np.sqrt(1 - hat), rtol=1e-5)


def test_the_correction_of_large_clusters_is_near_bell_and_mccaffreys():
    """Five clusters and eleven columns, so that a cluster's hat values sum to more than two."""
    rng = np.random.default_rng(0)
    raw = np.column_stack([np.ones(2000), rng.normal(size=(2000, 10))])
    cells = make_cells(raw, rng.normal(size=2000), [0])
    units = csr_array((np.arange(2000) % 5 == np.arange(5)[:, None]) * cells.weight)
    model = fit_model(cells, ModelOptions("logit"))
    plain, corrected = (model.linearise(units, flag).coefficients() for flag in (False, True))
    np.testing.assert_allclose(corrected / plain, np.sqrt(5 / 4), rtol=0.03)


@pytest.mark.parametrize("leverage", [False, True])
@pytest.mark.parametrize("kind", [Saturated, DistributionRegression])
@pytest.mark.parametrize("name", [name for name in LINKS if name != "linear"])
def test_separated_cells_contribute_nothing_wild(name, kind, leverage):
    """Three cells predict a fourth, at thresholds past the largest outcome of one, two or all of them."""
    rng = np.random.default_rng(0)
    raw = np.repeat([[1.0, 0, 0], [1, 0, 1], [1, 1, 0]], 100, axis=0)
    cells = make_cells(raw, rng.integers(np.repeat([5, 8, 11], 100)).astype(float), np.arange(12))
    model = kind(cells, ModelOptions(name))
    linearised = model.linearise(rows(cells), leverage)
    assert np.abs(linearised.cdf(cells.x[:1], np.ones(1))[:, 4:]).max() < 1e-7
    fourth = linearised.cdf((cells.x[1] + cells.x[2] - cells.x[0])[None], np.ones(1))
    assert np.sqrt((fourth**2).sum(axis=0)).max() < 0.2 and np.isfinite(linearised.coefficients()).all()


@pytest.mark.parametrize("name", ["logit", "gamma", "poisson", "cox", "location", "quantile"])
def test_the_estimate_does_not_depend_on_the_kind_of_refit(name):
    cells = counts(np.random.default_rng(0))
    exact, stepped = (fit_model(cells, ModelOptions(name, refit)) for refit in ("exact", "one-step"))
    shares = np.bincount(cells.cell, cells.weight)[None]
    for read in (
        lambda m: m.cdf(m.estimate.values[0], cells.x),
        lambda m: m.average(m.estimate.values, cells.x, shares),
    ):
        assert np.array_equal(read(exact), read(stepped))


def skewed(rng, n, censor=None):
    """Skewed errors whose spread grows with a covariate, so that the location model is wrong."""
    raw = np.column_stack([np.ones(n), rng.uniform(0, 2, n), rng.integers(2, size=n)])
    y = raw @ [0, 1, 0.5] + (1 + raw[:, 1] / 2) * (rng.gamma(4, size=n) / 2 - 2)
    y = y if censor is None else np.maximum(y, censor)
    return make_cells(raw, y, np.quantile(y, [0.15, 0.3, 0.5, 0.7, 0.85]), rng.uniform(0.5, 2, n))


@pytest.mark.parametrize("name", ["location", "location-scale", "quantile", "censored-quantile"])
def test_other_models_match_the_exact_bootstrap(name):
    """The variances are pooled over four samples, since a density and the bootstrap are both noisy in each."""
    rng, censor, variances = np.random.default_rng(0), 0 if name == "censored-quantile" else None, []
    for _ in range(4):
        cells = skewed(rng, 800, censor)
        model, x = fit_model(cells, ModelOptions(name, censor=censor)), cells.x[::8] * [1, 0.6, 1] + [0, 0.4, 0]
        shares, weights = np.full((100, 100), 0.01), cells.weight * rng.exponential(size=(100, 800))
        values = model.refit(weights / weights.sum(axis=1, keepdims=True)).values
        linearised, middle = model.linearise(rows(cells)), len(model.index) * 2 // 3
        found = np.hstack([linearised.cdf(x, shares[0]), linearised.coefficients()[:, middle]])
        drawn = np.hstack([model.average(values, x, shares), model.coefficients(values)[:, middle]])
        variances.append([(found**2).sum(axis=0), drawn.var(axis=0)])
    # 400 draws give a standard error to 3.5%; the rest allows for the density.
    np.testing.assert_allclose(*np.sqrt(np.mean(variances, axis=0)), rtol=0.2)


@pytest.mark.parametrize("name", ["location", "location-scale"])
def test_location_models_follow_the_refit_unit_by_unit(name):
    """The refit moves in small jumps, so it is near its linear part only in a large sample."""
    rng = np.random.default_rng(0)
    cells = skewed(rng, 16_000)
    model, x = fit_model(cells, ModelOptions(name)), cells.x[::160] * [1, 0.3, 1] + [0, 1, 0]
    units = csr_array((rng.integers(20, size=16_000) == np.arange(20)[:, None]) * cells.weight)
    shares = np.full(100, 0.01)
    expected = derivative(cells, name, units, lambda fit: shares @ fit.cdf(fit.estimate.values[0], x), step=0.9)
    found = model.linearise(units).cdf(x, shares)
    assert (np.linalg.norm(found - expected, axis=0) < 0.1 * np.linalg.norm(expected, axis=0)).all()


@pytest.mark.parametrize("name", MODELS)
def test_influences_add_up_over_units_and_sums(name):
    rng = np.random.default_rng(0)
    cells = counts(rng) if describe(name).for_counts else skewed(rng, 300, censor=0)
    model, units = fit_model(cells, ModelOptions(name, censor=0)), clusters(rng, cells)
    x, at, weights = cells.x[::3], np.array([4, 1, 2, 1]), rng.normal(size=(len(cells.x[::3]), 4))
    by_row = model.linearise(rows(cells))
    found = by_row.cdf(x, weights, at)
    assert_close(found, np.column_stack([by_row.cdf(x, weights[:, j])[:, t] for j, t in enumerate(at)]), 1e-9)
    assert_close(model.linearise(units).cdf(x, weights, at), (units.toarray() / cells.weight) @ found, 1e-9)
    assert np.abs(found.sum(axis=0)).max() < 1e-5 * np.abs(found).max()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("case", ["constant", "no covariates", "a category of one", "two rows"])
def test_awkward_samples_give_finite_influences(name, case):
    rng, n = np.random.default_rng(0), 2 if case == "two rows" else 60
    raw = np.column_stack([np.ones(n), rng.normal(size=n), np.arange(n) == 0])[:, : 1 if case == "no covariates" else 3]
    cells = make_cells(raw, np.full(n, 2.0) if case == "constant" else rng.poisson(3, n).astype(float), np.arange(8))
    linearised = fit_model(cells, ModelOptions(name, censor=0)).linearise(rows(cells), leverage=True)
    shares = np.bincount(cells.cell, cells.weight)
    assert np.abs(linearised.cdf(cells.x, shares)).max() < 4 / n and np.isfinite(linearised.coefficients()).all()
    assert linearised.cdf(cells.x, shares, np.zeros(0, int)).shape == (n, 0)


def test_a_new_model_gets_its_influence_by_differences():
    rng = np.random.default_rng(0)
    cells = counts(rng)
    model, units, weights = fit_model(cells, ModelOptions("poisson")), clusters(rng, cells), rng.random(len(cells.x))
    default, formula = Model.linearise(model, units), model.linearise(units)
    assert_close(default.cdf(cells.x, weights), formula.cdf(cells.x, weights))
    assert_close(default.coefficients(), formula.coefficients())
