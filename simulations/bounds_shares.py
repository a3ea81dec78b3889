"""Coverage and width of the default limits of `effect_bounds`, and of `method="difference"`.

Each design asks about one effect, `delta`. It is taken off the treated outcomes, so that `shares()` asks the question.
"""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import quantbook as qb
from quantbook.bounds.makarov import cdf_bounds
from quantbook.bounds.quantiles import quantile_bounds
from quantbook.kernels.compile import Floats
from simulations import bounds_populations as populations
from simulations.bounds_stress import DELTAS, PROBS, covers
from simulations.runner import Design, Table

QUIET: dict[str, Any] = {"draws": 399, "n_jobs": 1, "progress": False}
COMPARED = 0.25  # the share of the replications that also run inference="published", of which only a width is wanted


@cache
def _truth(model: str, delta: float) -> tuple[Floats, Floats, Floats]:
    """The true bounds on the share not helped, on the distribution at `DELTAS`, and on the quantiles at `PROBS`."""
    pair = populations.population(model)
    share, cdf = (np.vstack(cdf_bounds(*pair, effects + delta)) for effects in (np.zeros(1), DELTAS))
    return share, cdf, np.vstack(quantile_bounds(*pair, PROBS)) - delta


def _not_helped(bounds: qb.EffectBounds, method: str = "uniform") -> pd.DataFrame:
    return bounds.shares(method=method).iloc[3:]


def _margin(table: pd.DataFrame) -> float:
    """What the limits add to the estimated identified set, on average over the rows."""
    return float(np.mean(table["upper"] - table["upper_bound"] + table["lower_bound"] - table["lower"]))


def independent(model: str, n1: int, n0: int, rng: np.random.Generator) -> populations.Data:
    y, treated = populations.experiment(model, n1, n0, rng)
    return y, {"group": treated}


def replicate(
    simulate: Callable[[np.random.Generator], populations.Data], model: str, delta: float, rng: np.random.Generator
) -> dict[str, float]:
    (y, design), (share, cdf, quantiles) = simulate(rng), _truth(model, delta)
    fit = partial(qb.effect_bounds, y - delta * design["group"], **design, rng=rng, **QUIET)
    with warnings.catch_warnings(action="ignore", category=qb.SmallSampleWarning):  # few clusters are what is tried
        bounds, published = fit(), fit(inference="published") if rng.random() < COMPARED else None

    curve = bounds.cdf(DELTAS)
    found: dict[str, float] = {"everywhere": all(covers(curve, cdf) + covers(bounds.quantile(PROBS), quantiles))}
    for name, method in {"default": "uniform", "difference": "difference"}.items():
        table = _not_helped(bounds, method)
        found[f"{name}: lower"], found[f"{name}: upper"] = covers(table, share)
        found[f"{name}: margin"] = _margin(table)
    found["default: curve margin"] = _margin(curve)
    if published is not None:
        table = _not_helped(published)
        found["published: margin"], found["published: curve margin"] = _margin(table), _margin(published.cdf(DELTAS))
        found["published: at 0 or 1"] = float(np.mean([table["lower"] == 0, table["upper"] == 1]))
    return found


def confounded(model: str, rng: np.random.Generator) -> dict[str, float]:
    data = populations.confounded_experiment(rng)
    options: dict[str, Any] = {**QUIET, "draws": 99, "thresholds": 40}
    bounds = qb.effect_bounds("y ~ x", data, group="treated", model=model, rng=rng, **options)
    return {"everywhere": all(covers(bounds.cdf(DELTAS), populations.confounded_truth(DELTAS)))}


def _independent(name: str, model: str, n1: int, n0: int, delta: float) -> Design:
    return Design(name, partial(replicate, partial(independent, model, n1, n0), model, delta), {})


DESIGNS = [
    _independent("normal, 500 and 500", "1", 500, 500, 1.0),
    _independent("normal, 4,000 and 500", "1", 4000, 500, 1.0),
    _independent("counts", "counts", 500, 500, 0.0),
    _independent("identical marginals", "identical", 500, 500, 0.0),
    Design("weights and clusters", partial(replicate, populations.survey, "1", 1.0), {}),
    _independent("shifted by 0.3", "identical", 500, 500, -0.3),
    _independent("zero-inflated", "zero-inflated", 500, 500, 0.0),
    _independent("normal, 60 and 60", "1", 60, 60, 0.0),
    Design("ten clusters a group", partial(replicate, populations.few_clusters, "1", 0.0), {}),
    Design("strata of two clusters", partial(replicate, populations.stratified, "1", 0.0), {}),
    Design("covariate, by cells", partial(confounded, "cells"), {}),
    Design("covariate, by probit", partial(confounded, "probit"), {}),
]
TABLES = {"bounds-shares": Table(DESIGNS, 1000, 1000)}
