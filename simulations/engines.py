"""Coverage and width when a lazy frame's outcome is binned and its clusters are hashed into buckets.

On a share of the samples the same call is made on the rows in memory, to compare the two bands' widths.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from scipy import special

import quantbook as qb
from quantbook.kernels.compile import Floats, Ints
from simulations.calibration import COMMON, NOMINAL, covers
from simulations.runner import Design, Table
from simulations.studies import OUTCOMES, PROBS

ROWS = 40_000  # several to a bin, and small enough to repeat
USERS = 2_000  # four to a bucket; a little over the fewest that are hashed
_WITHIN_USER = 0.3  # the correlation of two of a user's scores
_IN_MEMORY_TOO = 0.1

# A study gives the rows' standard normal scores, and the columns of the design by role.
Study = Callable[[np.random.Generator], tuple[Floats, dict[str, Any]]]


def independent(weighted: bool, rng: np.random.Generator) -> tuple[Floats, dict[str, Any]]:
    """Independent rows, perhaps with log-normal weights."""
    weights = {"weights": rng.lognormal(0, 1, ROWS)} if weighted else {}
    return rng.normal(size=ROWS), {"group": np.arange(ROWS) % 2, **weights}


def users(size_spread: float, by_user: bool, rng: np.random.Generator) -> tuple[Floats, dict[str, Any]]:
    """Users with five requests each on average. The treatment is assigned `by_user`, or else by request."""
    sizes = np.ceil(5 * rng.lognormal(-(size_spread**2) / 2, size_spread, USERS)).astype(int)
    user: Ints = np.repeat(np.arange(USERS), sizes)
    score = _WITHIN_USER**0.5 * rng.normal(size=USERS)[user] + (1 - _WITHIN_USER) ** 0.5 * rng.normal(size=len(user))
    labels = rng.choice(10**9, USERS, replace=False)  # new ones each time, and so new buckets
    return score, {"group": user % 2 if by_user else rng.integers(2, size=len(user)), "cluster": labels[user]}


def _width(result: qb.Bands) -> float:
    band = result.effect(PROBS)
    return float((band.upper - band.lower).mean())


def replicate(study: Study, outcome: str, rng: np.random.Generator) -> dict[str, float]:
    """Whether the band holds both quantile functions and the effect, and how it was collapsed."""
    score, columns = study(rng)
    rows = {"y": OUTCOMES[outcome](score, columns["group"]), **columns}
    analyse = partial(qb.quantile_effects, "y", rng=rng, **{role: role for role in columns}, **COMMON)
    truth = [OUTCOMES[outcome](special.ndtri(PROBS), group) for group in (0, 1)]

    result = analyse(pl.LazyFrame(rows))
    summary = repr(result)
    found = {
        "joint": covers(result.quantile(PROBS), np.concatenate(truth))
        and covers(result.effect(PROBS), truth[1] - truth[0]),
        "binned": "bins" in summary,
        "bucketed": "buckets" in summary,
    }
    if rng.random() >= _IN_MEMORY_TOO:
        return {**found}
    return {**found, "width": _width(result), "width in memory": _width(analyse(pd.DataFrame(rows)))}


_STUDIES: dict[str, tuple[Study, str]] = {
    "independent rows: continuous": (partial(independent, False), "continuous"),
    "weighted rows: zero-inflated": (partial(independent, True), "zero-inflated"),
    "equal users: continuous": (partial(users, 0, True), "continuous"),
    "unequal users: heaped": (partial(users, 1, True), "heaped"),
    "unequal users in both arms: continuous": (partial(users, 1, False), "continuous"),
}
TABLES = {
    "engines": Table(
        [Design(name, partial(replicate, *study), {"joint": 0.95}) for name, study in _STUDIES.items()], 1000, NOMINAL
    )
}
