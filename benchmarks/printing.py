"""What printing a result adds to the call that made it, for simulated studies."""

import time
from collections.abc import Iterator

import numpy as np

import quantbook as qb
from benchmarks.harness import Row
from benchmarks.ordinary import STUDY, study

REPEATS = 5


def printing(work: str, formula: str, rows: int) -> Row:
    """Each repeat makes a new result, since a result keeps what it has worked out. The first only warms up."""
    data, times = study(rows), []
    for _ in range(1 + REPEATS):
        start = time.perf_counter()
        result = qb.quantile_effects(formula, data, group="group", rng=1, progress=False)
        result.effect(0.5)  # as in the other benchmarks, a call runs to its table
        middle = time.perf_counter()
        repr(result)
        times.append([middle - start, time.perf_counter() - middle])
    call, printed = np.median(times[1:], axis=0)
    return Row(
        work, "the call", printed / call, "of the time", at_most=0.25, detail=f"{printed:.3g} s against {call:.3g} s"
    )


def rows() -> Iterator[Row]:
    yield printing("Printing: 200 rows", "y", 200)
    yield printing("Printing: 10,000 rows", "y", 10_000)
    yield printing("Printing: 10,000 rows, ten covariates", STUDY, 10_000)
