"""99 regression quantiles on the 1983-85 wages, and their bootstrap, beside quantreg's fastest solver for a process."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import quantbook as qb
from benchmarks.harness import Row, run_r, seconds, speedup
from quantbook.bootstrap.blocks import one_blas_thread
from quantbook.bootstrap.schemes import make_resampler
from quantbook.formulas.basis import Basis
from quantbook.formulas.design import distinct_rows
from quantbook.kernels.compile import Floats
from quantbook.models.base import Cells, ModelOptions
from quantbook.models.quantile import QuantileRegression
from quantbook.samples.sample import make_sample

PROBS = np.arange(1, 100) / 100
PEER = "quantreg rq.fit.pfnb"
# Weights enter rq.fit.pfnb as they do in rq.wfit: by scaling the rows.
QUANTREG = """
data <- as.matrix(read.csv(args[1], header = FALSE))
y <- data[, 1]; w <- data[, 2]; x <- data[, -(1:2)]; tau <- 1:99 / 100
set.seed(1)
timed <- function(w) system.time(fit <<- rq.fit.pfnb(x * w, y * w, tau))[["elapsed"]]
draw <- median(replicate(3, timed(w * rexp(length(w)))))
whole <- median(replicate(3, timed(w)))
cat(whole, draw, format(fit$coefficients, digits = 17))
"""


def estimate(x: Floats, y: Floats, weights: Floats, draws: int = 0, refit: str = "exact") -> Floats:
    """From the plain arrays that R is given to the coefficients, and then `draws` bootstrap refits."""
    cell, example = distinct_rows(x.T, len(x))
    basis, order = Basis.of(x[example]), np.argsort(cell, kind="stable")
    cells = Cells(basis.apply(x[example]), cell[order], y[order], weights[order] / weights.sum(), len(y), np.empty(0))
    model = QuantileRegression(cells, ModelOptions("quantile", refit), PROBS)
    assert not model.estimate.failed.any()
    resampler, rng = make_resampler(np.arange(len(y)), cells.weight), np.random.default_rng(0)
    for start in range(0, draws, 50):
        drawn = resampler.draw(rng, min(50, draws - start))
        assert not model.refit(drawn / drawn.sum(axis=1, keepdims=True)).failed.any()
    return np.asarray(model.estimate.values[0] @ basis.to_terms.T)


def check_loss(x: Floats, y: Floats, weights: Floats, coefs: Floats) -> Floats:
    residual = y - coefs @ x.T
    return np.asarray(residual * (PROBS[:, None] - (residual < 0)) @ weights / weights.sum())


def rows() -> Iterator[Row]:
    wages = qb.datasets.load_wages().query("period == '1983-1985'")
    sample = make_sample("log_wage ~ union + education + experience + married + nonwhite", wages, weights="weight")
    assert sample.design is not None and sample.weights is not None
    x, y, weights = sample.design.x[sample.design.cell], sample.y, sample.weights
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "wages.csv")
        np.savetxt(path, np.column_stack([y, weights, x]), delimiter=",")
        peer = run_r(QUANTREG, str(path), package="quantreg")
    if peer:  # the same work: our loss is nowhere above the peer's
        theirs = check_loss(x, y, weights, np.reshape(peer[2:], (len(PROBS), -1)))
        assert (check_loss(x, y, weights, estimate(x, y, weights)) <= theirs + 1e-10).all()
    whole, draw = peer[:2] if peer else (None, None)
    run = partial(estimate, x, y, weights)
    with one_blas_thread():
        yield speedup("99 regression quantiles, 1983-85 wages, exact", PEER, seconds(run), whole, 2)
        # A draw's time includes its weights, and its share of the first fit and of all preparation.
        for refit, draws, target in (("exact", 40, 3), ("one-step", 1000, 100)):
            ours = seconds(partial(run, draws, refit), repeats=1, warm=False) / draws
            yield speedup(f"Their bootstrap, per draw, {refit}", f"{PEER} per draw", ours, draw, target)
