"""The models' influence functions against derivatives of the exact refit, and against the exact bootstrap."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.sparse import csr_array, diags_array, vstack

from quantbook.inputs.basis import Basis
from quantbook.models.base import Cells, ModelOptions
from quantbook.models.distribution import DistributionRegression, Saturated
from quantbook.models.links import LINKS
from quantbook.models.registry import fit_model

pytestmark = pytest.mark.filterwarnings("ignore::quantbook.TiesWarning")


def make_cells(raw, y, thresholds, weight=None):
    """Cells with an atom for each row, sorted by cell."""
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
    """Units that share atoms, do not add up to the sample, and include an empty one."""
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
