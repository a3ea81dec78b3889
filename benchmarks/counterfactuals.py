"""Distribution regression with many columns, and the wage decomposition, beside R's glm.fit."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import quantbook as qb
from benchmarks.harness import Row, in_fresh_process, run_r, seconds, speedup
from quantbook.kernels.compile import Floats
from quantbook.samples.sample import make_sample

PEER = "R glm.fit"
WAGES = "log_wage ~ union + education + experience + married + nonwhite"
LEVELS = [2] * 10 + [3, 4, 5, 6, 7, 8, 12, 42]  # 79 + 10 dummies, as in a survey with interviewer effects
WIDE = "y ~ " + " + ".join([f"x{j}" for j in range(10)] + [f"C(k{j})" for j in range(len(LEVELS))])
# One weighted logit and its average prediction, at each of a few thresholds spread over the range.
GLM = """
data <- as.matrix(read.csv(args[1], header = FALSE))
y <- data[, 1]; w <- data[, 2]; x <- data[, -(1:2)]
set.seed(1)
cat(mean(sapply(as.numeric(args[-1]), function(t) system.time({
  v <- w * rexp(length(w))
  fit <- suppressWarnings(glm.fit(x, 1 * (y <= t), weights = v, family = quasibinomial()))
  weighted.mean(plogis(x %*% fit$coefficients), v)
})[["elapsed"]])))
"""


def wide_table(rows: int) -> pd.DataFrame:
    """Simulated scores with 10 continuous covariates and factors whose levels differ tenfold in size."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(rows, 10))).add_prefix("x")
    index = table.to_numpy() @ rng.normal(0, 0.15, 10)
    for j, levels in enumerate(LEVELS):
        shares = np.linspace(10, 1, levels)
        table[f"k{j}"] = rng.choice(levels, rows, p=shares / shares.sum())
        index = index + rng.normal(0, 0.15, levels)[table[f"k{j}"]]
    return table.assign(y=index + rng.normal(size=rows))


def spaced(y: "pd.Series[float]", count: int) -> Floats:
    return np.unique(np.quantile(y, np.linspace(0.02, 0.98, count)))


def wide_seconds(rows: int, thresholds: int, draws: int, refit: str) -> float:
    table = wide_table(rows)
    at = spaced(table.y, thresholds)
    qb.quantile_bands("y ~ x0 + x1", table[:2000], thresholds=3, draws=20)  # loads the kernels
    return seconds(
        lambda: qb.quantile_bands(WIDE, table, thresholds=at, draws=draws, refit=refit, rng=1, progress=False).cdf(),
        1,
        warm=False,
    )


def glm_seconds(formula: str, data: pd.DataFrame, weights: str | None) -> float | None:
    """R's time for one threshold of one draw."""
    sample = make_sample(formula, data, weights=weights)
    assert sample.design is not None
    w = np.ones(len(sample.y)) if sample.weights is None else sample.weights
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        np.savetxt(
            path, np.column_stack([sample.y, w, sample.design.x[sample.design.cell]]), delimiter=",", fmt="%.10g"
        )
        timed = run_r(GLM, str(path), *map(str, np.quantile(sample.y, np.linspace(0.02, 0.98, 10) * 0.9 + 0.05)))
    return timed[0] if timed else None


def rows() -> Iterator[Row]:
    each = glm_seconds(WIDE, wide_table(26_000), None)
    peer, work = each and each * 49 * 1000, "26,000 simulated rows, 100 columns, logit, 49 thresholds, 1,000 draws"
    printed, peak = in_fresh_process(
        "from benchmarks.counterfactuals import *; print(wide_seconds(26_000, 49, 1000, 'exact'))"
    )
    yield speedup(f"{work}: exact", PEER, float(printed), peer, 200)
    yield Row(f"{work}: peak memory", "", peak, "MB", at_most=1500)
    yield speedup(f"{work}: the default, one-step", PEER, wide_seconds(26_000, 49, 1000, "one-step"), peer, 10_000)
    small, large = (wide_seconds(n, 9, 128, "exact") for n in (26_000, 260_000))
    detail = f"{large:.3g} s against {small:.3g} s, at 9 thresholds and 128 draws"
    yield Row("The same with 260,000 rows", "26,000 rows", large / small, "x the time", at_most=12, detail=detail)

    wages = qb.datasets.load_wages()
    at = spaced(wages.log_wage, 100)
    ours = seconds(
        lambda: qb.decompose(
            WAGES, wages, group="period", weights="weight", thresholds=at, rng=1, progress=False
        ).effect()
    )
    each = glm_seconds(WAGES, wages[wages.period == "1983-1985"], "weight")
    yield speedup(
        f"The wage decomposition, logit, {len(at)} thresholds, 1,000 draws",
        PEER,
        ours,
        each and each * len(at) * 1000,
        2000,
    )
