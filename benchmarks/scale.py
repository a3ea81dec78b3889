"""Time and peak memory of each estimator, at its usual size and at ten times the rows, on simulated data.

Each estimator has a process of its own, warmed on a few rows. The peak is that whole process's, with the interpreter,
the libraries and the data. Every option is at its default, so a bootstrap has 1,000 draws.
"""

import json
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import quantbook as qb
from benchmarks.harness import Row, in_fresh_process

COUNTS = "visits ~ age + C(region)"
WORK: dict[str, tuple[int, str, Callable[[pd.DataFrame], object]]] = {
    "quantile_bands": (20_000, "a continuous outcome", lambda d: qb.quantile_bands("wage", d).quantile()),
    "quantile_effects": (
        20_000,
        "counts, 160 covariate cells, clusters",
        lambda d: qb.quantile_effects(COUNTS, d, group="arm", cluster="household").effect(),
    ),
    "quantile_effects with an instrument": (
        20_000,
        "counts, 160 covariate cells",
        lambda d: qb.quantile_effects(COUNTS, d, group="took", instrument="arm").effect(),
    ),
    "decompose": (
        1_000,
        "counts, a continuous covariate",
        lambda d: qb.decompose(f"{COUNTS} + x", d, group="arm").effect(),
    ),
    "counterfactual": (
        5_000,
        "a continuous outcome, 160 covariate cells",
        lambda d: qb.counterfactual(
            "wage ~ age + C(region)", d, covariates=lambda e: e.assign(age=(e.age + 1).clip(upper=59))
        ).effect(),
    ),
    "specification_test": (20_000, "counts, 160 covariate cells", lambda d: qb.specification_test(COUNTS, d)),
    "quantile_interval": (
        20_000,
        "two groups, three quantiles",
        lambda d: qb.quantile_interval("wage", d, group="arm", prob=[0.1, 0.5, 0.9]),
    ),
    "conditional_interval": (20_000, "nine points", lambda d: qb.conditional_interval("wage ~ x", d)),
    "effect_bounds": (4_000, "a continuous outcome", lambda d: qb.effect_bounds("wage", d, group="arm").cdf()),
}


def simulate(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    age, region, x = rng.integers(20, 60, rows), rng.integers(4, size=rows), rng.random(rows)
    household = np.arange(rows) // 2
    arm = household % 2
    index = age / 60 + region / 10 + x / 2 + arm / 5
    outcomes: dict[str, object] = {"wage": rng.lognormal(index, 0.5), "visits": rng.poisson(np.exp(index))}
    took = arm * (rng.random(rows) < 0.7)
    return pd.DataFrame(
        {"age": age, "region": region, "x": x, "household": household, "arm": arm, "took": took, **outcomes}
    )


def measure(name: str) -> None:
    """Print the seconds and the peak megabytes so far, at each size. The larger comes last, so it has its own peak."""
    usual, _, work = WORK[name]
    with warnings.catch_warnings(action="ignore"):
        work(simulate(400))
    for size in usual, 10 * usual:
        data, start = simulate(size), time.perf_counter()
        work(data)
        taken = time.perf_counter() - start
        peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
        print(json.dumps([size, taken, int(peak) / 1024]))


def rows() -> Iterator[Row]:
    quiet = {**os.environ, "TQDM_DISABLE": "1"}
    for name, (_, about, _) in WORK.items():
        printed, _peak = in_fresh_process(f"from benchmarks.scale import measure; measure({name!r})", quiet)
        for size, taken, peak in map(json.loads, printed.splitlines()):
            yield Row(f"{name}, {size:,} rows: time", "", taken, "s", detail=about)
            yield Row(f"{name}, {size:,} rows: peak memory", "", peak, "MB", detail=about)
