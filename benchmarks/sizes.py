"""How long the default call takes on common jobs, from a thousand simulated rows to a million."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import pandas as pd

import quantbook as qb
from benchmarks import ordinary, scale
from benchmarks.harness import Row, seconds

SIZES = (1_000, 10_000, 100_000, 1_000_000)
LARGEST_REPEATED = 10_000  # rows; a longer call is steady enough to time once

# Each job's data for a number of rows, and its call.
JOBS: dict[str, tuple[Callable[[int], pd.DataFrame], Callable[[pd.DataFrame], object]]] = {
    "Continuous, no covariates": (scale.simulate, lambda data: ordinary.default_call("wage", data, "arm")),
    "Counts, 160 kinds of people": (scale.simulate, lambda data: ordinary.default_call(scale.COUNTS, data, "arm")),
    "Continuous, ten covariates": (ordinary.study, lambda data: ordinary.default_call(ordinary.STUDY, data, "group")),
    "The same, doubly robust": (
        ordinary.study,
        lambda data: ordinary.default_call(ordinary.STUDY, data, "group", adjust="doubly-robust"),
    ),
    "Bounds on who gained": (scale.simulate, lambda data: qb.effect_bounds("wage", data, group="arm", rng=1).cdf()),
}


def rows() -> Iterator[Row]:
    for job, (simulate, call) in JOBS.items():
        for size in SIZES:
            is_short = size <= LARGEST_REPEATED
            with warnings.catch_warnings(action="ignore", category=qb.QuantbookWarning):
                time = seconds(partial(call, simulate(size)), repeats=3 if is_short else 1, warm=is_short)
            yield Row(f"{job}: {size:,} rows", "", time, "s")
