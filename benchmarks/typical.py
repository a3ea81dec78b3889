"""The README's headline: the typical study of `benchmarks.ordinary`, beside the quickest loops over other solvers.

A peer fits each group's logit at each threshold once, starting from the last threshold's fit. That is the estimate
alone, and a bootstrap would repeat it for every draw.
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from statsmodels.discrete.discrete_model import Logit

from benchmarks.harness import Row, run_r, seconds
from benchmarks.ordinary import PEER_THRESHOLDS, STUDY, default_call, study
from quantbook.kernels.compile import Floats

R_LOOP = """
data <- read.csv(args[1]); x <- cbind(1, as.matrix(data[, 1:10])); count <- as.numeric(args[2])
thresholds <- quantile(data$y, seq_len(count) / (count + 1))
cat(system.time(for (group in 0:1) {
  rows <- data$group == group; own <- x[rows, ]; fit <- NULL
  for (threshold in thresholds) {
    fit <- suppressWarnings(glm.fit(own, data$y[rows] <= threshold, start = fit, family = binomial()))$coefficients
    mean(plogis(x %*% fit))
  }
})[["elapsed"]])
"""


def _groups(data: pd.DataFrame) -> Iterator[tuple[Floats, Floats, Floats]]:
    """For each group: everyone's covariates (N, P), its own (n, P), and who is below each threshold (T, n)."""
    x, y = np.column_stack([np.ones(len(data)), data.filter(like="x")]), data["y"].to_numpy()
    thresholds = np.quantile(y, np.arange(1, PEER_THRESHOLDS + 1) / (PEER_THRESHOLDS + 1))
    for rows in data["group"] == 0, data["group"] == 1:
        yield x, x[rows], 1.0 * (y[rows] <= thresholds[:, None])


def by_scikit_learn(data: pd.DataFrame) -> None:
    for everyone, x, indicators in _groups(data):
        logit = LogisticRegression(C=1e12, solver="newton-cholesky", fit_intercept=False, warm_start=True)
        for below in indicators:
            expit(everyone @ logit.fit(x, below).coef_[0]).mean()


def by_statsmodels(data: pd.DataFrame) -> None:
    for everyone, x, indicators in _groups(data):
        fit = None
        for below in indicators:
            fit = Logit(below, x, check_rank=False).fit(fit, disp=False, warn_convergence=False).params
            expit(everyone @ fit).mean()


def r_seconds(data: pd.DataFrame) -> float:
    """NaN without R."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "study.csv", index=False)
        return (run_r(R_LOOP, str(path), str(PEER_THRESHOLDS)) or [np.nan])[0]


def rows() -> Iterator[Row]:
    data = study(10_000)
    ours = seconds(partial(default_call, STUDY, data, "group"))
    peers = {
        "scikit-learn": seconds(partial(by_scikit_learn, data)),
        "statsmodels Logit": seconds(partial(by_statsmodels, data)),
        "R glm.fit": r_seconds(data),
    }
    for name, peer in peers.items():
        work, beside = "10,000 simulated rows, 10 covariates, 1,000 draws", f"{name}, warm starts, no draw"
        detail = f"{ours:.3g} s against {peer:.3g} s" if peer == peer else "the peer is not installed"
        yield Row(work, beside, ours / peer, "x its time", detail=detail)
