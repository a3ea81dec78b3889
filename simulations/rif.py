"""Coverage of the intervals of RIF regressions and decompositions, each term taken alone.

The true values are the estimates on the whole population, written as a fine table, with a very small bandwidth.
"""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import quantbook as qb
from quantbook.kernels.compile import Floats
from simulations.calibration import NOMINAL
from simulations.runner import Design, Table
from simulations.trace import trace_limits

# A cell is a level of schooling and a union card. The second group has more of the one and fewer of the other.
_SCHOOL, _UNION = np.repeat([0, 1, 2], 2), np.tile([0, 1], 3)
_SHARES = np.array([np.outer([0.4, 0.4, 0.2], [0.6, 0.4]).ravel(), np.outer([0.25, 0.4, 0.35], [0.8, 0.2]).ravel()])
_MEANS = np.array([0.25 * _SCHOOL + 0.3 * _UNION, 0.35 * _SCHOOL + 0.2 * _UNION]) + 3
_SPREADS = 0.45 + 0.05 * _SCHOOL - 0.1 * _UNION
_FORMULA, _STATISTICS = "y ~ school + union", (0.1, 0.5, 0.9, "90-10", "variance", "gini")
_ESTIMATORS: dict[str, Callable[..., qb.RifResult]] = {
    "regression": qb.rif_regression,
    "decomposition": partial(qb.rif_decomposition, group="group"),
}


def _table(y: Floats, group: Any, cell: Any) -> pd.DataFrame:
    return pd.DataFrame({"y": y, "group": group, "school": _SCHOOL[cell], "union": _UNION[cell]})


@cache
def _truth(estimator: str) -> Floats:
    group, cell, y = (axis.ravel() for axis in np.meshgrid([0, 1], range(6), np.linspace(0.5, 7, 6501)))
    weights = _SHARES[group, cell] * stats.norm.pdf(y, _MEANS[group, cell], _SPREADS[cell])
    options = {"weights": weights, "statistic": _STATISTICS, "bandwidth": 0.005, "draws": 20, "rng": 0}
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(_ESTIMATORS[estimator](_FORMULA, _table(y, group, cell), **options).tidy().estimate)


def replicate(estimator: str, sampling: str, rng: np.random.Generator) -> dict[str, float]:
    """The share of each statistic's intervals that cover, with 1,000 rows a group, perhaps in 20 clusters."""
    rows = 1000
    group, cluster = np.repeat([0, 1], rows), np.arange(2 * rows) // (rows // 20)
    cell = np.concatenate([rng.choice(6, rows, p=shares) for shares in _SHARES])
    shared = 0.2 if sampling == "clusters" else 0  # of the variance
    score = shared**0.5 * rng.normal(size=40)[cluster] + (1 - shared) ** 0.5 * rng.normal(size=2 * rows)
    designs: dict[str, Any] = {
        "clusters": {"cluster": cluster},
        "weights": {"weights": rng.lognormal(0, 0.7, 2 * rows)},
    }
    data = _table(_MEANS[group, cell] + _SPREADS[cell] * score, group, cell)
    options = {"statistic": _STATISTICS, "draws": 399, "rng": rng, "n_jobs": 1, **designs.get(sampling, {})}
    table = _ESTIMATORS[estimator](_FORMULA, data, **options).tidy()
    trace_limits(table.lower, table.upper)
    table["covers"] = pd.Series(_truth(estimator)).between(table.lower, table.upper)
    table = table[(table.upper > table.lower) & (table.term != "Intercept")]
    keys = [table.statistic.astype(str), *([table["name"]] if "name" in table else [])]
    return {", ".join(key): float(each.covers.mean()) for key, each in table.groupby(keys, sort=False)}  # type: ignore[arg-type]


TABLES = {
    "rif": Table(
        [
            Design(f"{estimator}: {sampling}", partial(replicate, estimator, sampling), {})
            for estimator in _ESTIMATORS
            for sampling in ("rows", "weights", "clusters")
        ],
        1000,
        NOMINAL,
    )
}
