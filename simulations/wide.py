"""The audit of the level for thousands of thin levels, many censored rows, and bounds with a continuous covariate.

All data are simulated. Except in the bounds, the treatment does nothing.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import quantbook as qb
from simulations.audit import COMMON, PROBS, heard, holds
from simulations.null_studies import OUTCOMES
from simulations.runner import Design, Table


def _judge(call: Callable[[], qb.Bands]) -> dict[str, float]:
    """Whether each statement holds, and whether the call warned."""
    result, warned = heard(call)

    def statements() -> dict[str, float]:
        tables = {"band": result.effect(PROBS), "parts": result.parts(), "mean": result.functional("mean").tail(1)}
        found = {name: float(holds(table, 0.0)) for name, table in tables.items()}
        return found | {"conclusion": float(not result.conclusion().found)}

    return heard(statements)[0] | {"warns": warned}


def thin_levels(
    sizes: Sequence[tuple[int, int]], levels: int, formula: str, outcome: str, model: str, rng: np.random.Generator
) -> dict[str, float]:
    """So many `levels`, which take the arms' `sizes` in turn. A level's mean goes with its sizes."""
    rows = np.resize(sizes, (levels, 2))
    level, arm = np.divmod(np.repeat(np.arange(rows.size), rows.ravel()), 2)
    x, noise = rng.normal(size=(2, len(arm)))
    score = (0.5 * rng.normal(size=levels) + 0.3 * (np.arange(levels) % len(sizes)))[level] + 0.5 * x + 0.7 * noise
    data = pd.DataFrame({"y": OUTCOMES[outcome](score), "x": x, "level": level, "arm": arm})
    return _judge(lambda: qb.quantile_effects(formula, data, group="arm", model=model, rng=rng, **COMMON))


def censored(rows: int, rng: np.random.Generator) -> dict[str, float]:
    """Exponential durations. A fifth of the controls' are cut short, and a third of the others'."""
    arm = np.arange(rows) % 2
    duration, end = rng.exponential(size=rows), rng.exponential(np.where(arm, 2, 4))
    y, event = np.minimum(duration, end), duration <= end
    return _judge(lambda: qb.quantile_effects(y, group=arm, event=event, rng=rng, **COMMON))


def bounds(rows: int, rng: np.random.Generator) -> dict[str, float]:
    """Given the covariate, the groups are logistic and a shift of 1 apart, which gives the bounds a formula."""
    x, arm, effects = rng.normal(size=rows), np.arange(rows) % 2, np.linspace(-6, 8, 29)
    data = pd.DataFrame({"y": 2 * x + arm + rng.logistic(size=rows), "x": x, "arm": arm})
    limits, warned = heard(lambda: qb.effect_bounds("y ~ x", data, group="arm", rng=rng, **COMMON).cdf(effects))
    twice = 2 * special.expit((effects - 1) / 2)
    return {"band": holds(limits, np.maximum(twice - 1, 0)) and holds(limits, np.minimum(twice, 1)), "warns": warned}


LEVELS = {
    "2,000 levels of 1+1": ([(1, 1)], 2000, "y ~ C(level)"),
    "1,000 levels of 6+2, a covariate": ([(6, 2)], 1000, "y ~ x + C(level)"),
    "1,000 levels of 20+4, a covariate": ([(20, 4)], 1000, "y ~ x + C(level)"),
    "3,000 levels of 4+1 or 2+3, a covariate": ([(4, 1), (2, 3)], 3000, "y ~ x + C(level)"),
}
_THIN = [
    Design(f"{name}; {outcome}; {model}", partial(thin_levels, *LEVELS[name], outcome, model), {}, fragile=True)
    for name, outcome, model in [
        *((name, "count", "logit") for name in LEVELS),
        ("1,000 levels of 6+2, a covariate", "normal", "logit"),
        ("1,000 levels of 6+2, a covariate", "count", "linear"),
    ]
]
_OTHERS = [
    Design("24,000 censored rows", partial(censored, 24_000), {}),
    Design("bounds with a covariate, 1,000 rows", partial(bounds, 1000), {}, fragile=True),
]
TABLES = {"audit-wide": Table([*_THIN, *_OTHERS], 200, 1)}
