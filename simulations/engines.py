"""Coverage and width when a lazy frame's outcome is binned and its clusters are hashed into buckets.

A frame of billions of rows cannot be simulated a thousand times. So small ones are collapsed by polars as a large one
would be, into a given number of bins and buckets. On a share of the samples the same call is made on the rows in
memory, to compare the widths of the two bands.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import polars as pl
from scipy import special

import quantbook as qb
from quantbook.kernels.compile import Floats
from quantbook.lazy import aggregates, passes
from quantbook.samples import sample
from simulations.calibration import COMMON, NOMINAL, covers
from simulations.runner import Design, Table
from simulations.studies import OUTCOMES, PROBS

ROWS = 10_000
USERS = 2_000  # somewhat more than the fewest that are hashed
_WITHIN_USER = 0.3  # the correlation of two of a user's scores
_IN_MEMORY_TOO = 0.1  # the share of the samples; a width varies little

# A study gives the rows' standard normal scores, and the columns of the design by role.
Study = Callable[[np.random.Generator], tuple[Floats, dict[str, Any]]]


def independent(weighted: bool, rng: np.random.Generator) -> tuple[Floats, dict[str, Any]]:
    """Independent rows, perhaps with log-normal weights."""
    weights = {"weights": rng.lognormal(0, 1, ROWS)} if weighted else {}
    return rng.normal(size=ROWS), {"group": np.arange(ROWS) % 2, **weights}


def users(size_spread: float, by_user: bool, rng: np.random.Generator) -> tuple[Floats, dict[str, Any]]:
    """Users with about five requests each. The treatment is assigned `by_user`, or else by request."""
    sizes = np.ceil(ROWS / USERS * rng.lognormal(-(size_spread**2) / 2, size_spread, USERS)).astype(int)
    user = np.repeat(np.arange(USERS), sizes)
    score = _WITHIN_USER**0.5 * rng.normal(size=USERS)[user] + (1 - _WITHIN_USER) ** 0.5 * rng.normal(size=len(user))
    labels = rng.choice(10**9, USERS, replace=False)  # new ones each time, and so a new deal into buckets
    return score, {"group": user % 2 if by_user else rng.integers(2, size=len(user)), "cluster": labels[user]}


@contextmanager
def as_if_large(bins: int, bucket_count: int) -> Iterator[None]:
    """Turn off the short cuts for small frames, and leave room for only so many bins and buckets."""
    with (
        patch.multiple(passes, _MOST_BINS=bins, _MOST_VALUES=0),
        patch.multiple(aggregates, _BUCKETS=(bucket_count,)),
        patch.multiple(sample, _MOST_WRITTEN_OUT=0),
    ):
        yield


def _width(result: qb.Bands) -> float:
    band = result.effect(PROBS)
    return float((band.upper - band.lower).mean())


def _reported(result: qb.Bands, noun: str) -> int:
    """How many bins or buckets the summary reports; 0 if none."""
    found = re.search(rf"([\d,]+) {noun}", repr(result))
    return int(found[1].replace(",", "")) if found else 0


def replicate(study: Study, outcome: str, bins: int, bucket_count: int, rng: np.random.Generator) -> dict[str, float]:
    """Whether the band holds both quantile functions and the effect; and on some samples, how wide it is."""
    score, columns = study(rng)
    rows = {"y": OUTCOMES[outcome](score, columns["group"]), **columns}
    options: dict[str, Any] = {role: role for role in columns} | COMMON | {"rng": rng}
    control, treated = (OUTCOMES[outcome](special.ndtri(PROBS), group) for group in (0, 1))

    with as_if_large(bins, bucket_count):
        result = qb.quantile_effects("y", pl.LazyFrame(rows), **options)
    joint = covers(result.quantile(PROBS), np.r_[control, treated]) and covers(result.effect(PROBS), treated - control)
    found = {"joint": float(joint)}
    if rng.random() < _IN_MEMORY_TOO:
        found |= {noun: _reported(result, noun) for noun in ("bins", "buckets")}
        in_memory = qb.quantile_effects("y", pd.DataFrame(rows), **options)
        found |= {"width": _width(result), "width in memory": _width(in_memory)}
    return found


# The study, the outcome, and the bins and the buckets that there is room for.
_DESIGNS: dict[str, tuple[Study, str, int, int]] = {
    "independent rows: continuous": (partial(independent, False), "continuous", 1000, 0),
    "weighted rows: zero-inflated": (partial(independent, True), "zero-inflated", 1000, 0),
    "equal users: continuous": (partial(users, 0, True), "continuous", 1000, 307),
    "unequal users: heaped": (partial(users, 1, True), "heaped", 1000, 499),
    "unequal users in both arms, least room: continuous": (partial(users, 1, False), "continuous", 100, 199),
}
TABLES = {
    "engines": Table(
        [Design(name, partial(replicate, *design), {"joint": 0.95}) for name, design in _DESIGNS.items()], 1000, NOMINAL
    )
}
