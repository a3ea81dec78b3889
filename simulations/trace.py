"""The numbers behind a replication's verdicts.

Whether a band covers is 0 or 1, and seldom changes when the method does. So a simulation also traces the limits and
the p-values that it judges, and they go into its table's fingerprint. Outside `tracing`, a trace does nothing.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from numpy.typing import ArrayLike

_traced: ContextVar[list[float] | None] = ContextVar("traced", default=None)


@contextmanager
def tracing() -> Iterator[list[float]]:
    """The list that the traces of this block are added to."""
    numbers: list[float] = []
    token = _traced.set(numbers)
    try:
        yield numbers
    finally:
        _traced.reset(token)


def trace(values: ArrayLike) -> None:
    """Add the mean of the finite `values`, or NaN if there are none."""
    if (numbers := _traced.get()) is not None:
        every = np.asarray(values, dtype=float)
        finite = every[np.isfinite(every)]
        numbers.append(float(finite.mean()) if finite.size else np.nan)


def trace_limits(lower: ArrayLike, upper: ArrayLike) -> None:
    """Add where the limits lie and how far apart they are. Far from zero, the first alone would hide a new width."""
    if _traced.get() is not None:
        trace(lower)
        with np.errstate(invalid="ignore"):  # both limits may be the same infinity
            trace(np.subtract(upper, lower, dtype=float))
