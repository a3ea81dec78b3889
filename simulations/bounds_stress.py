"""Coverage of `effect_bounds` where the dissertation's assumptions fail. There are no published figures to match."""

import warnings
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

import quantbook as qb
from quantbook.bounds.makarov import cdf_bounds
from quantbook.bounds.normal import normal_cdf_bounds
from quantbook.bounds.quantiles import quantile_bounds
from quantbook.bounds.result import CDF_METHODS, QUANTILE_METHODS
from quantbook.kernels.compile import Floats
from simulations.bounds_populations import MODELS, experiment, population
from simulations.runner import Design, Table

DELTAS, PROBS = np.linspace(-6, 6, 49), np.arange(1, 20) / 20
QUIET: dict[str, Any] = {"draws": 199, "n_jobs": 1, "progress": False}


@cache
def _truth(model: str) -> tuple[Floats, Floats]:
    treated, control = population(model)
    return np.vstack(cdf_bounds(treated, control, DELTAS)), np.vstack(quantile_bounds(treated, control, PROBS))


def _covers(table: pd.DataFrame, truth: Floats) -> tuple[bool, bool]:
    """Whether the limits hold for a true value at the lower end of the set, and at the upper end."""
    return bool(np.all(table["lower"] <= truth[0] + 1e-9)), bool(np.all(truth[1] - 1e-9 <= table["upper"]))


def _measure(bounds: qb.EffectBounds, model: str, delta: float, pointwise: bool) -> dict[str, float]:
    cdf, quantiles = _truth(model)
    everywhere = all(_covers(bounds.cdf(DELTAS), cdf) + _covers(bounds.quantile(PROBS), quantiles))
    found: dict[str, float] = {"everywhere: uniform": everywhere}
    questions = {
        "share": (partial(bounds.cdf, delta), CDF_METHODS, cdf[:, np.isclose(DELTAS, delta)]),
        "median": (partial(bounds.quantile, 0.5), QUANTILE_METHODS, quantiles[:, np.isclose(PROBS, 0.5)]),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qb.TiesWarning)  # what the warning warns of is the thing measured
        for name, (ask, methods, truth) in questions.items():
            for method in methods if pointwise else methods[:1]:
                table = ask(method=method)
                found[f"{name}: {method}: lower"], found[f"{name}: {method}: upper"] = _covers(table, truth)
                added = table["upper"] - table["upper_bound"] + table["lower_bound"] - table["lower"]
                found[f"{name}: {method}: margin"] = added.item()
    return found


def independent(
    model: str, n1: int, n0: int, delta: float, rng: np.random.Generator, pointwise: bool = True
) -> dict[str, float]:
    y, treated = experiment(model, n1, n0, rng)
    return _measure(qb.effect_bounds(y, group=treated, rng=rng, **QUIET), model, delta, pointwise)


def surveyed(rng: np.random.Generator, pointwise: bool = True) -> dict[str, float]:
    """Model 1 in 200 clusters of 10, assigned whole. Low outcomes are sampled at half the rate, and weighted up."""
    cluster = np.repeat(np.arange(200), 10)
    ranks, treated = ndtr(0.5 * rng.normal(size=200)[cluster] + 0.75**0.5 * rng.normal(size=2000)), cluster < 100
    y = np.where(treated, MODELS["1"][0](ranks), MODELS["1"][1](ranks))
    weights = np.where(ranks < 0.4, 2.0, 1.0)
    kept = rng.random(2000) < 1 / weights
    bounds = qb.effect_bounds(
        y[kept], group=treated[kept], weights=weights[kept], cluster=cluster[kept], rng=rng, **QUIET
    )
    return _measure(bounds, "1", 1.0, pointwise)


def confounded(model: str, rng: np.random.Generator) -> dict[str, float]:
    """A covariate with four values moves the outcome, the effect and the chance of treatment."""
    x = rng.integers(0, 4, 2000)
    treated = rng.random(2000) < 0.35 + 0.1 * x
    data = pd.DataFrame({"x": x, "treated": treated, "y": x + treated * x / 2 + rng.normal(size=2000)})
    bounds = qb.effect_bounds("y ~ x", data, group="treated", model=model, thresholds=40, rng=rng, **QUIET)
    truth = np.mean([normal_cdf_bounds(DELTAS, k / 2, 1, 1) for k in range(4)], axis=0)
    return {"everywhere: uniform": all(_covers(bounds.cdf(DELTAS), truth))}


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
