"""Coverage of Park's limits and of the plain uniform band, where Park's assumptions fail."""

import warnings
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import quantbook as qb
from quantbook.bounds.makarov import cdf_bounds
from quantbook.bounds.quantiles import quantile_bounds
from quantbook.bounds.result import QUANTILE_METHODS
from quantbook.kernels.compile import Floats
from simulations.bounds_populations import confounded_experiment, confounded_truth, experiment, population, survey
from simulations.runner import Design, Table
from simulations.trace import trace_limits

DELTAS, PROBS = np.linspace(-6, 6, 49), np.arange(1, 20) / 20
QUIET: dict[str, Any] = {"inference": "published", "draws": 199, "n_jobs": 1, "progress": False}
SHARE_METHODS = tuple(method for method in QUANTILE_METHODS if method != "order-statistic")


@cache
def _truth(model: str) -> tuple[Floats, Floats]:
    treated, control = population(model)
    return np.vstack(cdf_bounds(treated, control, DELTAS)), np.vstack(quantile_bounds(treated, control, PROBS))


def covers(table: pd.DataFrame, truth: Floats) -> tuple[bool, bool]:
    """Whether the limits hold for a true value at the lower end of the set, and at the upper end."""
    trace_limits(table.lower, table.upper)
    return bool(np.all(table["lower"] <= truth[0] + 1e-9)), bool(np.all(truth[1] - 1e-9 <= table["upper"]))


def _measure(bounds: qb.EffectBounds, model: str, delta: float, pointwise: bool) -> dict[str, float]:
    cdf, quantiles = _truth(model)
    everywhere = all(covers(bounds.cdf(DELTAS), cdf) + covers(bounds.quantile(PROBS), quantiles))
    found: dict[str, float] = {"everywhere: uniform": everywhere}
    questions = {
        "share": (partial(bounds.cdf, delta), SHARE_METHODS, cdf[:, np.isclose(DELTAS, delta)]),
        "median": (partial(bounds.quantile, 0.5), QUANTILE_METHODS, quantiles[:, np.isclose(PROBS, 0.5)]),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qb.TiesWarning)  # what the warning warns of is the thing measured
        for name, (ask, methods, truth) in questions.items():
            for method in methods if pointwise else methods[:1]:
                table = ask(method=method)
                found[f"{name}: {method}: lower"], found[f"{name}: {method}: upper"] = covers(table, truth)
                added = table["upper"] - table["upper_bound"] + table["lower_bound"] - table["lower"]
                found[f"{name}: {method}: margin"] = added.item()
    return found


def independent(
    model: str, n1: int, n0: int, delta: float, rng: np.random.Generator, pointwise: bool = True
) -> dict[str, float]:
    y, treated = experiment(model, n1, n0, rng)
    return _measure(qb.effect_bounds(y, group=treated, rng=rng, **QUIET), model, delta, pointwise)


def surveyed(rng: np.random.Generator, pointwise: bool = True) -> dict[str, float]:
    y, design = survey(rng)
    return _measure(qb.effect_bounds(y, **design, rng=rng, **QUIET), "1", 1.0, pointwise)


def confounded(model: str, rng: np.random.Generator) -> dict[str, float]:
    data = confounded_experiment(rng)
    bounds = qb.effect_bounds("y ~ x", data, group="treated", model=model, thresholds=40, rng=rng, **QUIET)
    return {"everywhere: uniform": all(covers(bounds.cdf(DELTAS), confounded_truth(DELTAS)))}


DESIGNS = [
    Design("normal, 500 and 500", partial(independent, "1", 500, 500, 1.0), {}),
    Design("normal, 4,000 and 500", partial(independent, "1", 4000, 500, 1.0), {}),
    Design("counts", partial(independent, "counts", 500, 500, 0.0), {}),
    Design("identical marginals", partial(independent, "identical", 500, 500, 0.0), {}),
    Design("weights and clusters", surveyed, {}),
    Design("covariate, by cells", partial(confounded, "cells"), {}),
    Design("covariate, by probit", partial(confounded, "probit"), {}),
]
TABLES = {"park-stress": Table(DESIGNS, 200, 200)}
