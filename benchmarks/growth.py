"""Time and peak memory of every estimator in the catalogue, at a usual size and at ten times each of its dimensions.

The data are simulated. Each estimator has a process of its own, and the peak is that whole process's during the call,
with the interpreter and the libraries. Every option is at its default, and each call runs to its printed summary.
"""

import json
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Row, in_fresh_process
from quantbook.catalogue import estimators
from quantbook.pipeline.estimator import Estimator

GROWTH = 10
#: The most by which the time may grow: in proportion and a half, for noise; but a Hessian has the covariates squared.
MOST_GROWTH = {"covariates": 1.5 * GROWTH**2}


@dataclass(frozen=True)
class Size:
    rows: int = 4000
    covariates: int = 2
    levels: int = 4
    arms: int = 2
    clusters: int = 200
    periods: int = 4


def simulate(size: Size) -> pd.DataFrame:
    """A continuous outcome in a panel of clusters. A third never adopt, and the rest do in one of two periods."""
    rng, row = np.random.default_rng(0), np.arange(size.rows)
    x, level = rng.normal(size=(size.rows, size.covariates)), rng.integers(size.levels, size=size.rows)
    period, cluster = row * size.periods // size.rows, row % size.clusters
    y = x.sum(axis=1) / size.covariates**0.5 + 0.3 * rng.normal(size=size.levels)[level] + rng.normal(size=size.rows)
    columns = {"y": y, "level": level, "arm": cluster % size.arms, "cluster": cluster, "period": 1 + period}
    columns |= {"first": cluster % 3 * size.periods // 2 + (cluster % 3 == 1), "margin": rng.normal(size=size.rows)}
    return pd.DataFrame(x).add_prefix("x").assign(**columns)


def _formula(estimator: Estimator, size: Size) -> str:
    """As many of the covariates as it can take. Two designs are for few or none."""
    special = {"attrition_bounds": "y ~ C(level)", "conditional_interval": "y ~ x0 + C(level)", "plan": "y"}
    full = "y ~ C(level) + " + " + ".join(f"x{j}" for j in range(size.covariates))
    return "y" if estimator.covariates == "none" else special.get(estimator.name, full)


def _options(estimator: Estimator) -> dict[str, Any]:
    known: dict[str, Any] = {
        "group": "arm",
        "cluster": "cluster",
        "rng": 1,
        "progress": False,
        "overlap": "extrapolate",
    }
    known |= {"time": "period", "adoption": "first", "running": "margin", "shift": 0.3}
    known |= {"covariates": lambda people: people.assign(x0=people.x0 + 0.1)}
    if "adoption" in estimator.options or estimator.name in ("counterfactual", "plan"):
        del known["group"]
    if estimator.name.endswith(("interval", "intervals")):  # order statistics are for independent rows
        del known["cluster"]
    return {name: value for name, value in known.items() if name in estimator.options}


def _dimensions(estimator: Estimator) -> list[str]:
    """Those that its call depends on. Only `quantile_effects` takes several arms."""
    formula, options = _formula(estimator, Size()), _options(estimator)
    depends = {
        "covariates": "x1" in formula,
        "levels": "level" in formula,
        "arms": estimator.name == "quantile_effects",
    }
    depends |= {"clusters": "cluster" in options, "periods": "time" in options}
    return [each.name for each in fields(Size) if depends.get(each.name, True)]


def _once(estimator: Estimator, size: Size) -> tuple[float, float]:
    """The seconds of one call, and the peak in MB."""
    data = simulate(size)
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        repr(estimator.function(_formula(estimator, size), data, **_options(estimator)))
    taken = time.perf_counter() - start
    return taken, int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def measure(name: str) -> None:
    """Print the seconds and megabytes of each size. More periods bring their own rows."""
    estimator, usual = estimators()[name], Size()
    _once(estimator, usual)  # loads the kernels
    found = {"usual": _once(estimator, usual)}
    for dimension in _dimensions(estimator):
        grown = [dimension, "rows"] if dimension == "periods" else [dimension]
        found[dimension] = _once(estimator, replace(usual, **{each: GROWTH * getattr(usual, each) for each in grown}))
    print(json.dumps(found))


def rows() -> Iterator[Row]:
    for name in estimators():
        found = json.loads(in_fresh_process(f"from benchmarks.growth import measure; measure({name!r})")[0])
        for dimension, (taken, peak) in found.items():
            most = None if dimension == "usual" else MOST_GROWTH.get(dimension, 1.5 * GROWTH)
            growth, detail = taken / found["usual"][0], f"{taken:.3g} s, {peak:,.0f} MB"
            yield Row(f"{name}: {dimension}", "the usual size", growth, "x as long", at_most=most, detail=detail)
