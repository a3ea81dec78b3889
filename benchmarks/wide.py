"""Designs that are wide, or long in some other way than the rows. All data are simulated.

Work whose memory is measured has a process of its own, warmed on a few rows. The peak is that whole process's.
pyfixest is not installed with the project. To time it: pip install pyfixest
"""

import importlib
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import quantbook as qb
from benchmarks.harness import Row, in_fresh_process, ratio, seconds

PEER_THRESHOLDS = 20


def study(rows: int, levels: int = 2, arms: int = 2) -> pd.DataFrame:
    """A continuous outcome, with a covariate and a factor."""
    rng = np.random.default_rng(0)
    school, arm, x = rng.integers(levels, size=rows), rng.integers(arms, size=rows), rng.normal(size=rows)
    y = 0.5 * rng.normal(size=levels)[school] + 0.5 * x + 0.2 * (arm > 0) + rng.normal(size=rows)
    columns = {"y": y, "x": x, "school": school.astype(np.int16), "arm": arm.astype(np.int8)}
    return pd.DataFrame(columns, copy=False)


def censored(data: pd.DataFrame) -> pd.DataFrame:
    """The outcomes as durations, with a follow-up that cuts about a third short."""
    end = np.random.default_rng(1).normal(0.8, 1, len(data))
    return data.assign(y=np.exp(np.minimum(data.y, end)), ended=data.y <= end)


def effects(formula: str, data: pd.DataFrame, **options: str) -> str:
    return repr(qb.quantile_effects(formula, data, group="arm", rng=1, progress=False, **options))


def bounds(formula: str, data: pd.DataFrame) -> str:
    return repr(qb.effect_bounds(formula, data, group="arm", rng=1, progress=False))


#: Each runs to its printed summary.
CALLS: dict[str, Callable[[pd.DataFrame], str]] = {
    "plain": partial(effects, "y"),
    "covariate": partial(effects, "y ~ x"),
    "factor": partial(effects, "y ~ x + C(school)"),
    "censored": lambda data: effects("y", censored(data), event="ended"),
    "bounds": partial(bounds, "y"),
    "bounds with a covariate": partial(bounds, "y ~ x"),
}


def time_call(call: str, rows: int, levels: int, arms: int) -> None:
    with warnings.catch_warnings(action="ignore"):
        CALLS[call](study(2000, min(levels, 40)))
        print(seconds(partial(CALLS[call], study(rows, levels, arms)), 3 if rows < 10**5 else 1, warm=False))


def measured(call: str, rows: int, levels: int = 2, arms: int = 2) -> tuple[float, float]:
    """Its seconds, and its peak in MB."""
    printed, peak = in_fresh_process(f"from benchmarks.wide import *; time_call({call!r}, {rows}, {levels}, {arms})")
    return float(printed), peak


def pyfixest_seconds(data: pd.DataFrame) -> float:
    """A logit with absorbed effects for each arm and threshold, and nothing else. NaN if it is not installed."""
    try:
        pyfixest = importlib.import_module("pyfixest")
    except ImportError:
        return np.nan

    def fit_all(count: int) -> None:
        for _, own in data.groupby("arm"):
            for threshold in data.y.quantile(np.arange(1, count + 1) / (count + 1)):
                pyfixest.feglm("below ~ x | school", own.assign(below=1.0 * (own.y <= threshold)), family="logit")

    with warnings.catch_warnings(action="ignore"):
        fit_all(1)
        return seconds(partial(fit_all, PEER_THRESHOLDS), 1, warm=False)


def _memory(work: str, peak: float, most: float | None) -> Row:
    return Row(f"{work}: peak memory", "", peak, "MB", at_most=most)


def factors() -> Iterator[Row]:
    for rows, levels, most_times, most_memory in (10_000, 50, 2, None), (100_000, 500, 5, 1500):
        work, (ours, peak) = f"A covariate and {levels} levels, {rows:,} rows", measured("factor", rows, levels)
        yield ratio(work, "the call without the factor", ours, measured("covariate", rows, levels)[0], most_times)
        yield _memory(work, peak, most_memory)
    yield ratio(
        work, f"pyfixest's logits at {PEER_THRESHOLDS} thresholds", ours, pyfixest_seconds(study(rows, levels)), 1
    )


def rows() -> Iterator[Row]:
    yield from factors()
    work, (ours, peak) = "20 arms, 100,000 rows", measured("plain", 100_000, arms=20)
    yield ratio(work, "two arms", ours, measured("plain", 100_000)[0], 10)
    yield _memory(work, peak, 1000)
    work, (ours, peak) = "Censored durations, a million rows", measured("censored", 10**6)
    yield ratio(work, "the uncensored call", ours, measured("plain", 10**6)[0], 3)
    yield _memory(work, peak, 1000)
    ours, peer = (measured(call, 1000)[0] for call in ("bounds with a covariate", "covariate"))
    yield ratio("Bounds with a covariate, 1,000 rows", "quantile_effects", ours, peer, 3)
    yield _memory("Bounds, a million rows a group", measured("bounds", 2 * 10**6)[1], 700)
