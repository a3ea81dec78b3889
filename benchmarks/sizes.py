"""How long the default call takes on common jobs, from a thousand simulated rows to a million."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import quantbook as qb
from benchmarks import ordinary
from benchmarks.harness import Row, seconds

SIZES = (1_000, 10_000, 100_000, 1_000_000)
LARGEST_REPEATED = 10_000  # rows; a longer call is steady enough to time once
COUNTS = "visits ~ age + C(region)"


def simulate(rows: int) -> pd.DataFrame:
    """Wages and counts of visits in two arms, with forty ages in four regions."""
    rng, arm = np.random.default_rng(0), np.arange(rows) % 2
    age, region = rng.integers(20, 60, rows), rng.integers(4, size=rows)
    index = age / 60 + region / 10 + rng.random(rows) / 2 + arm / 5
    outcomes: dict[str, object] = {"wage": rng.lognormal(index, 0.5), "visits": rng.poisson(np.exp(index))}
    return pd.DataFrame({"age": age, "region": region, "arm": arm, **outcomes})


# Each job's data for a number of rows, and its call.
JOBS: dict[str, tuple[Callable[[int], pd.DataFrame], Callable[[pd.DataFrame], object]]] = {
    "Continuous, no covariates": (simulate, lambda data: ordinary.default_call("wage", data, "arm")),
    "Counts, 160 kinds of people": (simulate, lambda data: ordinary.default_call(COUNTS, data, "arm")),
    "Continuous, ten covariates": (ordinary.study, lambda data: ordinary.default_call(ordinary.STUDY, data, "group")),
    "The same, doubly robust": (
        ordinary.study,
        lambda data: ordinary.default_call(ordinary.STUDY, data, "group", adjust="doubly-robust"),
    ),
    "Bounds on who gained": (simulate, lambda data: qb.effect_bounds("wage", data, group="arm", rng=1).cdf()),
}


def rows() -> Iterator[Row]:
    for job, (simulate, call) in JOBS.items():
        for size in SIZES:
            is_short = size <= LARGEST_REPEATED
            with warnings.catch_warnings(action="ignore", category=qb.QuantbookWarning):
                time = seconds(partial(call, simulate(size)), repeats=3 if is_short else 1, warm=is_short)
            yield Row(f"{job}: {size:,} rows", "", time, "s")
