"""The quantile regression solver against a linear program, and against R's check loss."""

import numpy as np
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import quantbook as qb
from quantbook.kernels.quantile_process import QuantileProblem

PROBS = np.array([0.01, 0.1, 0.25, 0.5, 0.6, 0.75, 0.99])


def check_loss(residual, weights, prob):
    return weights @ (residual * (prob - (residual < 0)))


def optimal_loss(x, y, weights, prob):
    """The value of the dual program, by HiGHS."""
    bounds = np.column_stack([(prob - 1) * weights, prob * weights])
    program = linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=bounds)
    assert program.success
    return -program.fun


def fitted(x, y, weights=None, probs=PROBS, **options):
    cells, cell = np.unique(x, axis=0, return_inverse=True)
    problem = QuantileProblem(cells, cell, y)
    fit = problem.solve(np.ones(len(y)) if weights is None else weights, probs, **options)
    assert fit.converged.all()
    return (fit.coefs @ problem.z.T)[:, cell]


def assert_optimal(x, y, weights, probs=PROBS):
    for prob, plane in zip(probs, fitted(x, y, weights, probs), strict=True):
        best = optimal_loss(x, y, weights, prob)
        assert check_loss(y - plane, weights, prob) == pytest.approx(best, rel=1e-8, abs=1e-8)


DESIGNS = {
    "normal": lambda rng, n, p: np.c_[np.ones(n), rng.normal(size=(n, p))],
    "heavy": lambda rng, n, p: np.c_[np.ones(n), rng.standard_cauchy((n, p))],
    "dummies": lambda rng, n, p: np.c_[np.ones(n), rng.random((n, p)) < rng.random(p) ** 2],
    "lattice": lambda rng, n, p: np.c_[np.ones(n), rng.integers(3, size=(n, p))],
    "redundant": lambda rng, n, p: np.c_[np.ones(n), np.eye(p + 2)[rng.integers(p + 1, size=n)]],
    "no intercept": lambda rng, n, p: np.r_[np.ones((1, p + 1)), rng.integers(2, size=(n - 1, p + 1))],
}
OUTCOMES = {
    "normal": lambda rng, x: x.sum(axis=1) + rng.normal(size=len(x)),
    "heavy": lambda rng, x: rng.standard_cauchy(len(x)),
    "zeros": lambda rng, x: (1.0 + rng.poisson(2, len(x))) * (rng.random(len(x)) < 0.4),
    "binary": lambda rng, x: 1.0 * rng.integers(2, size=len(x)),
    "exact fit": lambda rng, x: x.sum(axis=1),
    "constant": lambda rng, x: np.full(len(x), 3.0),
}
WEIGHTS = {
    "equal": lambda rng, n: np.ones(n),
    "exponential": lambda rng, n: rng.exponential(size=n),
    "multinomial": lambda rng, n: 1.0 * rng.multinomial(n, np.full(n, 1 / n)),
    "sparse": lambda rng, n: 1.0 * rng.multinomial(1 + n // 10, np.full(n, 1 / n)),
    "uneven": lambda rng, n: rng.lognormal(sigma=2, size=n),
}


@settings(max_examples=200, deadline=None)
@given(
    design=st.sampled_from(list(DESIGNS)),
    outcome=st.sampled_from(list(OUTCOMES)),
    scheme=st.sampled_from(list(WEIGHTS)),
    n=st.sampled_from([1, 2, 5, 20, 100, 400]),
    p=st.integers(0, 8),
    seed=st.integers(0, 2**32),
)
def test_reaches_the_linear_programs_loss(design, outcome, scheme, n, p, seed):
    rng = np.random.default_rng(seed)
    x = DESIGNS[design](rng, n, p)
    assert_optimal(x, OUTCOMES[outcome](rng, x), WEIGHTS[scheme](rng, n))


@pytest.mark.parametrize("outcome", ["normal", "zeros"])
def test_preprocessing_is_exact_with_a_rare_category(outcome):
    rng = np.random.default_rng(0)
    n = 4000
    x = np.c_[DESIGNS["dummies"](rng, n, 6), np.arange(n) < 2]
    assert_optimal(x, OUTCOMES[outcome](rng, x), rng.exponential(size=n), np.array([0.02, 0.6, 0.9]))


def test_a_wild_start_changes_nothing():
    rng = np.random.default_rng(1)
    x = DESIGNS["normal"](rng, 3000, 4)
    y = OUTCOMES["normal"](rng, x)
    wild = rng.normal(scale=1e9, size=(len(PROBS), 5))
    np.testing.assert_allclose(fitted(x, y, start=wild), fitted(x, y), atol=1e-9)


def test_the_size_of_an_outlier_changes_nothing():
    rng = np.random.default_rng(2)
    x = DESIGNS["normal"](rng, 1000, 3)
    y = OUTCOMES["normal"](rng, x)
    large, huge = (np.r_[value, y[1:]] for value in (1e3, 1e15))
    np.testing.assert_allclose(fitted(x, huge), fitted(x, large), atol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_units_change_nothing_even_where_the_minimum_is_not_unique(seed):
    rng = np.random.default_rng(seed)
    x = np.tile(np.c_[np.ones(8), np.indices((2, 2, 2)).reshape(3, 8).T], (4, 1))
    y = rng.normal(size=len(x))
    rescaled = fitted(x * [1, 1e-7, 3, 1e9], 1e-6 * y + 0.01, np.full(len(y), 7.0))
    np.testing.assert_allclose((rescaled - 0.01) * 1e6, fitted(x, y), atol=1e-8)


def test_a_lost_category_keeps_its_start():
    rng = np.random.default_rng(3)
    cell = np.repeat([0, 1, 2], [50, 50, 2])
    problem = QuantileProblem(np.c_[np.ones(3), np.eye(3)[:, 1:]], cell, rng.normal(size=102))
    full = problem.solve(np.ones(102), PROBS)
    draw = problem.solve(rng.exponential(size=102) * (cell < 2), PROBS, full.coefs)
    assert not full.free.any() and draw.free.any() and draw.converged.all()
    np.testing.assert_allclose(draw.coefs @ problem.z[2], full.coefs @ problem.z[2])


@settings(max_examples=30)
@given(design=st.sampled_from(list(DESIGNS)), outcome=st.sampled_from(list(OUTCOMES)), seed=st.integers(0, 2**32))
def test_each_fit_may_use_its_own_cells(design, outcome, seed):
    rng = np.random.default_rng(seed)
    x = DESIGNS[design](rng, 300, 5)
    y, weights = OUTCOMES[outcome](rng, x), rng.exponential(size=300)
    cells, cell = np.unique(x, axis=0, return_inverse=True)
    active = rng.random((len(PROBS), len(cells))) < np.array([0, 0.01, 1, 0.05, 0.5, 0.1, 0.9])[:, None]
    for prob, used, plane in zip(PROBS, active, fitted(x, y, weights, active=active), strict=True):
        best = optimal_loss(x, y, weights * used[cell], prob)
        assert check_loss(y - plane, weights * used[cell], prob) == pytest.approx(best, rel=1e-8, abs=1e-8)


def test_an_unfinished_fit_is_reported():
    rng = np.random.default_rng(4)
    problem = QuantileProblem(DESIGNS["normal"](rng, 200, 5), np.arange(200), rng.normal(size=200))
    assert not problem.solve(np.ones(200), PROBS, max_steps=2).converged.any()


def test_check_loss_on_wages_matches_quantreg():
    """Expected values: R 4.2 with quantreg, on the same sample and specification."""
    wages = qb.datasets.load_wages().query("period == '1983-1985'")
    x = np.asarray(model_matrix("union + education + experience + married + nonwhite", wages))
    y, weights = wages["log_wage"].to_numpy(), wages["weight"].to_numpy()
    probs = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    planes = fitted(x.astype(float), y, weights, probs)
    losses = [check_loss(y - plane, weights / weights.sum(), prob) for prob, plane in zip(probs, planes, strict=True)]
    expected = [0.043133555, 0.129182409, 0.159427226, 0.125057419, 0.040390473]
    np.testing.assert_allclose(losses, expected, atol=1e-9, rtol=0)
