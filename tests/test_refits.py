"""The batched refits against independent fits on the same weights."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

from quantbook.formulas.basis import Basis
from quantbook.models.base import Cells, ModelOptions
from quantbook.models.links import LINKS
from quantbook.models.newton import newton
from quantbook.models.refit import SampleFit
from quantbook.models.registry import fit_model


def problem(n=600, counts=False):
    """Skewed covariates, a rare dummy whose outcomes are all high, and thresholds far into both tails."""
    rng = np.random.default_rng(0)
    x = np.column_stack(
        [np.ones(n), rng.normal(size=n), rng.exponential(size=n), rng.random((n, 3)) < [0.5, 0.05, 0.01]]
    )
    y = x @ [0, 0.6, -0.4, 0.5, 1, 0] + rng.logistic(size=n)
    y = np.where(x[:, 5] == 1, np.abs(y) + 1, y)
    y = np.maximum(np.round(y + 4), 0) if counts else y
    thresholds = np.unique(
        np.quantile(y, [0.01, 0.02, 0.05, 0.2, 0.4, 0.5, 0.6, 0.8, 0.95, 0.98, 0.99], method="lower")
    )
    return Cells(Basis.of(x).apply(x), np.arange(n), y, np.full(n, 1 / n), n, thresholds)


def drawn(cells, scheme, draws=12):
    rng, n = np.random.default_rng(1), len(cells.y)
    return rng.dirichlet(np.ones(n), draws) if scheme == "exponential" else rng.multinomial(n, cells.weight, draws) / n


def plain_newton_logit(x, below, w):
    """Textbook Newton with step halving, sharing no code with the library."""
    beta = np.zeros(x.shape[1])

    def loss(b):
        return w @ np.logaddexp(0, np.where(below, -1, 1) * (x @ b))

    for _ in range(60):
        p = special.expit(x @ beta)
        step = np.linalg.pinv((x.T * w * p * (1 - p)) @ x, rcond=1e-14, hermitian=True) @ (x.T @ (w * (below - p)))
        while loss(beta + step) > loss(beta) + 1e-16:
            step /= 2
        beta += step
    return special.expit(x @ beta)


@pytest.mark.parametrize("scheme", ["exponential", "multinomial"])
def test_batched_logits_equal_plain_newton(scheme):
    cells = problem()
    model, weights = fit_model(cells, ModelOptions("logit")), drawn(cells, scheme)
    fits = model.refit(weights)
    assert not fits.failed.any()
    for w, values in zip(weights, fits.values, strict=True):
        plain = np.column_stack([plain_newton_logit(cells.x, cells.y <= t, w) for t in cells.thresholds])
        # Averaged over the drawn rows with equal weights, so that no first-order condition hides an error.
        np.testing.assert_allclose(
            model.cdf(values, cells.x)[w > 0].mean(axis=0), plain[w > 0].mean(axis=0), atol=1e-6, rtol=0
        )


@pytest.mark.parametrize("link", ["probit", "cloglog", "loglog", "linear", "gamma"])
def test_batched_refits_equal_cold_newton_for_the_other_concave_links(link):
    cells = problem(counts=link == "gamma")
    model, weights = fit_model(cells, ModelOptions(link)), drawn(cells, "exponential")
    fits, target = model.refit(weights), np.tile(cells.weight, (len(weights), 1))
    assert not fits.failed.any() and not model.estimate.failed.any()
    ours = model.average(fits.values, cells.x, target)
    for t, threshold in enumerate(cells.thresholds):
        function = LINKS[link](threshold)
        beta, failed = newton(function, cells.x, weights * (cells.y <= threshold), weights, np.zeros(6))
        assert not failed.any()
        np.testing.assert_allclose(ours[:, t], function.mean(beta @ cells.x.T) @ cells.weight, atol=1e-6, rtol=0)


def test_loglog_and_poisson_match_statsmodels():
    cells = problem(counts=True)
    w = drawn(cells, "exponential", 1)
    model = fit_model(cells, ModelOptions("poisson"))
    expected = sm.GLM(cells.y, cells.x, sm.families.Poisson(), var_weights=w[0]).fit(tol=1e-12).params
    np.testing.assert_allclose(model.refit(w).values[0], expected, atol=1e-6)
    model, t = fit_model(cells, ModelOptions("loglog")), -3
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        family = sm.families.Binomial(sm.families.links.LogLog())
        expected = (
            sm.GLM(1.0 * (cells.y <= cells.thresholds[t]), cells.x, family, var_weights=w[0] * 600).fit(tol=1e-13).mu
        )
    np.testing.assert_allclose(model.cdf(model.refit(w).values[0], cells.x)[:, t], expected, atol=1e-5)


def test_gamma_link_has_poisson_coefficients_at_every_threshold():
    rng = np.random.default_rng(0)
    level = np.repeat(np.linspace(-1, 1, 9), 4000)
    y = rng.poisson(np.exp(1 + 0.4 * level)).astype(float)
    cells = Cells(
        np.vander(np.unique(level), 2, True),
        np.arange(36000) // 4000,
        y,
        np.full(36000, 1 / 36000),
        36000,
        np.arange(6.0),
    )
    np.testing.assert_allclose(fit_model(cells, ModelOptions("gamma")).estimate.values[0], [[1, 0.4]] * 6, atol=0.03)


@pytest.mark.parametrize("name", ["cox", "location", "location-scale", "poisson"])
def test_a_refit_equals_a_fresh_fit_at_those_weights(name):
    cells = problem(counts=name == "poisson")
    model, weights = fit_model(cells, ModelOptions(name)), drawn(cells, "exponential", 4)
    for w, values in zip(weights, model.refit(weights).values, strict=True):
        fresh = fit_model(Cells(cells.x, cells.cell, cells.y, w, cells.rows, cells.thresholds), ModelOptions(name))
        expected = fresh.cdf(fresh.estimate.values[0], cells.x).mean(axis=0)
        # In the location models, one of the 600 x 600 shifted residuals may fall on the other side of a threshold.
        np.testing.assert_allclose(
            model.cdf(values, cells.x).mean(axis=0), expected, atol=1e-6 + 2e-5 * ("location" in name)
        )


def test_cox_matches_statsmodels_with_ties():
    cells = problem(counts=True)
    expected = sm.PHReg(cells.y + 1, cells.x[:, 1:], ties="breslow").fit().params
    np.testing.assert_allclose(fit_model(cells, ModelOptions("cox")).beta, expected, atol=1e-6)


def test_many_small_categories_equal_plain_newton():
    rng = np.random.default_rng(0)
    raw = np.column_stack([np.ones(900), rng.normal(size=900), rng.integers(60, size=900)[:, None] == np.arange(1, 60)])
    y, x = raw[:, 1] + rng.logistic(size=900), Basis.of(raw).apply(raw)
    cells = Cells(x, np.arange(900), y, np.full(900, 1 / 900), 900, np.quantile(y, [0.03, 0.1, 0.5]), raw)
    model, weights = fit_model(cells, ModelOptions("logit")), drawn(cells, "exponential", 4)
    fits = model.refit(weights)
    assert model.sample_fits[0].sparse is not None and not fits.failed.any()
    for w, values in zip(weights, fits.values, strict=True):
        plain = [plain_newton_logit(x, y <= t, w).mean() for t in cells.thresholds]
        np.testing.assert_allclose(model.cdf(values, x).mean(axis=0), plain, atol=1e-6, rtol=0)


@pytest.mark.parametrize("scheme", ["exponential", "multinomial"])
def test_tiny_logits_equal_plain_newton(scheme):
    """Sixteen cells, of which those with the rare dummy are separated at the lower thresholds."""
    rng = np.random.default_rng(0)
    raw = np.column_stack([np.ones(500), rng.random((500, 4)) < [0.5, 0.3, 0.2, 0.02]])
    y = raw @ [0, 1, -1, 0.5, 3] + rng.logistic(size=500)
    distinct, cell = np.unique(raw, axis=0, return_inverse=True)
    x, order = Basis.of(distinct).apply(distinct), np.argsort(cell)
    cells = Cells(x, cell[order], y[order], np.full(500, 1 / 500), 500, np.quantile(y, [0.01, 0.1, 0.5, 0.9, 0.99]))
    model, weights = fit_model(cells, ModelOptions("logit")), drawn(cells, scheme)
    fits, rows = model.refit(weights), x[cells.cell]
    assert not fits.failed.any()
    for w, values in zip(weights, fits.values, strict=True):
        plain = [plain_newton_logit(rows, cells.y <= t, w)[w > 0].mean() for t in cells.thresholds]
        np.testing.assert_allclose(model.cdf(values, rows)[w > 0].mean(axis=0), plain, atol=1e-6, rtol=0)


def cubic_counts(seed, n=2000):
    """Counts of mean 3 on a cubic, which can single out the one or two rows past the highest thresholds."""
    rng = np.random.default_rng(seed)
    raw = np.vander(rng.uniform(-2, 2, n), 4, increasing=True)
    y = rng.poisson(3, n).astype(float)
    y[:4] = [14, 15, 16, 17]
    return Cells(Basis.of(raw).apply(raw), np.arange(n), y, np.full(n, 1 / n), n, np.arange(13.0, 17))


@pytest.mark.parametrize("scheme", ["exponential", "multinomial"])
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("seed", range(3))
def test_steep_fits_converge_to_the_best_likelihood(seed, link, scheme):
    cells = cubic_counts(seed)
    model, weights = fit_model(cells, ModelOptions(link)), drawn(cells, scheme, 4)
    fits = model.refit(weights)
    assert not fits.failed.any() and not model.estimate.failed.any()
    np.testing.assert_allclose(model.cdf(model.estimate.values[0], cells.x)[:, -1], cells.y < 17, atol=1e-6)
    for t, threshold in enumerate(cells.thresholds):
        function, below = LINKS[link](threshold), weights * (cells.y <= threshold)
        # More steps of the ordinary method, on every cell, find nothing better.
        further = newton(function, cells.x, below, weights, fits.values[:, t], steps=10)[0]
        ours, theirs = (
            function.objective(b @ cells.x.T, below, weights).sum(axis=1) for b in (fits.values[:, t], further)
        )
        assert (theirs - ours < 1e-9).all()


@pytest.mark.parametrize("columns", [4, 30])
@pytest.mark.parametrize("link", ["logit", "probit", "cauchit"])
def test_thresholds_fitted_together_equal_those_fitted_alone(link, columns):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(1500), rng.normal(size=(1500, columns - 2)), rng.random(1500) < 0.01])
    y = x[:, 1] + rng.logistic(size=1500)
    thresholds = np.r_[-99, np.quantile(y, np.linspace(0.05, 0.95, 40)), 99]
    cells = Cells(Basis.of(x).apply(x), np.arange(1500), y, rng.dirichlet(np.full(1500, 5)), 1500, thresholds)
    model, weight = fit_model(cells, ModelOptions(link)), cells.weight[None]
    fitted = model.cdf(model.estimate.values[0], cells.x)
    assert not model.estimate.failed.any() and (fitted[:, 0] == 0).all() and (fitted[:, -1] == 1).all()
    for t in range(1, 41, 3):
        alone = SampleFit.fit(LINKS[link](thresholds[t]), cells.x, weight * (y <= thresholds[t]), weight)
        np.testing.assert_allclose(fitted[:, t], alone.link.mean(cells.x @ alone.beta), atol=1e-6, rtol=0)
        np.testing.assert_allclose(model.sample_fits[t].hessian, alone.hessian, atol=1e-6, rtol=0)


def test_far_tails_take_one_step_and_the_rest_are_refitted_exactly():
    rng = np.random.default_rng(0)
    x, y = np.column_stack([np.ones(2000), rng.normal(size=2000)]), rng.normal(size=2000)
    cells = Cells(x, np.arange(2000), y, np.full(2000, 1 / 2000), 2000, np.array([-2.8, 0, 1, 2.8]))
    weights = rng.dirichlet(np.ones(2000), 3)
    mixed, exact, one_step = (
        model.average(model.refit(weights).values, x, weights)
        for options in (ModelOptions(exact_shares=(0.005, 0.995)), ModelOptions(), ModelOptions(refit="one-step"))
        for model in [fit_model(cells, options)]
    )
    np.testing.assert_allclose(mixed[:, 1:3], exact[:, 1:3], atol=1e-8)
    np.testing.assert_allclose(mixed[:, [0, 3]], one_step[:, [0, 3]], atol=1e-12)
    assert not np.allclose(exact[:, [0, 3]], one_step[:, [0, 3]], atol=1e-12, rtol=0)
