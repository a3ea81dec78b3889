"""The audit of the level for experiments as they are run, and the check of planned power. All data are simulated.

Every outcome is an increasing function of a standard normal score, to which a treatment may add a shift.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import quantbook as qb
from quantbook.kernels.compile import Floats
from simulations.audit import COMMON, PROBS, heard, holds
from simulations.null_studies import OUTCOMES
from simulations.runner import Design, Table
from simulations.trace import trace

_RANKS = (np.arange(100_000) + 0.5) / 100_000  # so fine a grid puts a true mean within 0.0001
_SLACK = 2e-4
Rows = Callable[[np.random.Generator], pd.DataFrame]


@cache
def _fifths(outcome: str, shift: float, low: float = 0, high: float = 1) -> Floats:
    """The mean of each fifth of the outcome, among the scores with ranks from `low` to `high`."""
    return np.asarray(_quantiles(outcome, _RANKS, shift, low, high).reshape(5, -1).mean(axis=1))


def _quantiles(outcome: str, probs: Floats, shift: float, low: float = 0, high: float = 1) -> Floats:
    return OUTCOMES[outcome](special.ndtri(low + (high - low) * probs) + shift)


def _on_effects(result: Any, outcome: str, shifts: Sequence[float]) -> dict[str, float]:
    """Whether the band and the parts hold for all of a result's effects, and the mean's limits for the last."""
    band = np.concatenate([_quantiles(outcome, PROBS, shift) - _quantiles(outcome, PROBS, 0) for shift in shifts])
    parts = np.concatenate([_fifths(outcome, shift) - _fifths(outcome, 0) for shift in shifts])
    mean = (result[list(result)[-1]] if isinstance(result, qb.Family) else result).functional("mean").tail(1)
    return {
        "band": holds(result.effect(PROBS), band),
        "parts": holds(result.parts(), parts, _SLACK),
        "mean": holds(mean, parts[-5:].mean(), _SLACK),
        "mean width": float((mean.upper - mean.lower).item()),
    }


def _quietly(replicate: Callable[..., dict[str, float]], *arguments: Any) -> dict[str, float]:
    """The measures of one replication, and whether anything in it warned."""
    found, warned = heard(partial(replicate, *arguments))
    return found | {"warns": warned}


# ---- Blocks


def _blocks(
    sizes: Sequence[tuple[int, ...]], count: int, rng: np.random.Generator, rows: int = 1, alike: float = 0.5
) -> pd.DataFrame:
    """So many blocks, which take the arms' `sizes` in turn. A unit has about so many `rows`.

    The blocks hold the share `alike` of the variance, and their means rise with their share treated.
    """
    units = np.resize(sizes, (count, len(sizes[0])))
    block, arm = np.divmod(np.repeat(np.arange(units.size), units.ravel()), units.shape[1])
    unit = np.repeat(np.arange(len(arm)), rng.integers((rows + 1) // 2, rows * 3 // 2 + 1, len(arm)))
    levels = np.sort(rng.normal(size=count))[np.argsort(np.argsort(units[:, 1] / units.sum(axis=1), kind="stable"))]
    x, noise = rng.normal(size=(2, len(unit)))
    within = 0.4 * rng.normal(size=len(arm))[unit] + 0.6 * x + 0.48**0.5 * noise
    score = alike**0.5 * levels[block[unit]] + (1 - alike) ** 0.5 * within
    return pd.DataFrame({"score": score, "arm": arm[unit], "block": block[unit], "unit": unit, "x": x})


def blocked(
    rows: Rows, formula: str, options: dict[str, str], outcome: str, rng: np.random.Generator
) -> dict[str, float]:
    data = rows(rng).assign(
        y=lambda d: OUTCOMES[outcome](d.score.to_numpy()), w=lambda d: rng.lognormal(0, 0.5, len(d))
    )
    result = qb.quantile_effects(formula, data, group="arm", blocks="block", rng=rng, **options, **COMMON)
    found = _on_effects(result, outcome, [0] * data.arm.max())
    found |= {"conclusion": not result.conclusion().found, "lottery": result.test("randomisation").p_value[0] > 0.05}
    if len(data) == 2 * data.block.nunique():
        paired = stats.ttest_rel(data.y[data.arm == 1], data.y[data.arm == 0]).confidence_interval()
        found["over paired t"] = found["mean width"] / (paired.high - paired.low)
    return found


BLOCKED: dict[str, tuple[Rows, str, dict[str, str]]] = {
    "50 strongly matched pairs": (partial(_blocks, [(1, 1)], 50, alike=0.9), "y", {}),
    "30 blocks of 2+2": (partial(_blocks, [(2, 2)], 30), "y", {}),
    "20 blocks of 3+3": (partial(_blocks, [(3, 3)], 20), "y", {}),
    "30 blocks of 1+1 to 12+3": (partial(_blocks, [(1, 1), (3, 1), (2, 2), (12, 3), (2, 8)], 30), "y", {}),
    "6 blocks of 4+2 or 2+3 clusters": (partial(_blocks, [(4, 2), (2, 3)], 6, rows=8), "y", {"cluster": "unit"}),
    "8 blocks, 3 arms, covariate, weights": (partial(_blocks, [(12, 6, 6), (6, 10, 8)], 8), "y ~ x", {"weights": "w"}),
}


# ---- Two-way clusters


def two_way(firms: int, years: int, shocks: float, by: str, outcome: str, rng: np.random.Generator) -> dict[str, float]:
    """Firms and years each hold the share `shocks` of the variance. Treatment goes `by` year, or by both."""
    firm, year = np.divmod(np.arange(firms * years), years)
    score = shocks**0.5 * (rng.normal(size=firms)[firm] + rng.normal(size=years)[year])
    score += (1 - 2 * shocks) ** 0.5 * rng.normal(size=len(firm))
    treated = {"year": year % 2, "both": 1 * (firm / firms + year / years > 1)}[by]
    y = OUTCOMES[outcome](score)
    result = qb.quantile_effects(y, group=treated, cluster=[firm, year], rng=rng, **COMMON)
    influence = (
        np.where(treated, y - y[treated == 1].mean(), y[treated == 0].mean() - y) / np.bincount(treated)[treated]
    )
    variance = sum(np.square(np.bincount(way, influence)).sum() for way in (firm, year)) - influence @ influence
    found = _on_effects(result, outcome, [0]) | {"conclusion": not result.conclusion().found}
    return found | {"over two-way z": found["mean width"] / (2 * 1.96 * variance**0.5)}


TWO_WAY = {
    "40 firms by 20 years, staggered": (40, 20, 0.2, "both"),
    "50 firms by 10 years, by year": (50, 10, 0.2, "year"),
}


# ---- Families

_COMMON_EFFECT = 0.5  # in every subgroup, so that some are significant and some not, and none truly differs


def subgroups(clusters: int, outcome: str, rng: np.random.Generator) -> dict[str, float]:
    """Three subgroups of unequal size, in so many `clusters` that are assigned whole; or none."""
    row = np.arange(480)
    unit = row % (clusters or len(row))
    score = 0.2**0.5 * rng.normal(size=len(row))[unit] + 0.8**0.5 * rng.normal(size=len(row))
    y, subgroup = OUTCOMES[outcome](score + _COMMON_EFFECT * (unit % 2)), np.digitize(row, [240, 400])
    family = qb.quantile_effects(y, group=unit % 2, by=subgroup, cluster=unit if clusters else None, rng=rng, **COMMON)
    contrast = family.contrast(2, 0)
    return _on_effects(family, outcome, [_COMMON_EFFECT] * 3) | {
        "conclusion": "differs from" not in " ".join(family.conclusion().paragraphs),
        "contrast parts": holds(contrast.parts(), 0.0, _SLACK),
        "contrast mean": holds(contrast.functional("mean"), 0.0, _SLACK),
    }


def outcomes(outcome: str, rng: np.random.Generator) -> dict[str, float]:
    """Four outcomes with a correlation of 0.7, each missing for a tenth. The treatment moves only the first."""
    arm, shifts = np.arange(200) % 2, [_COMMON_EFFECT, 0, 0, 0]
    scores = 0.7**0.5 * rng.normal(size=(200, 1)) + 0.3**0.5 * rng.normal(size=(200, 4)) + np.outer(arm, shifts)
    data = pd.DataFrame(OUTCOMES[outcome](scores), columns=list("abcd")).mask(rng.random((200, 4)) < 0.1)
    family = qb.quantile_effects(list("abcd"), data, group=arm, rng=rng, **COMMON)
    tests = family.test().query("hypothesis == 'no effect'")
    trace(tests.p_adjusted)
    is_found, plain = tests.p_adjusted.to_numpy() <= 0.05, tests.p_value.to_numpy()
    found = {"conclusion": not is_found[1:].any(), "power": is_found[0], "power by Bonferroni": 4 * plain[0] <= 0.05}
    return _on_effects(family, outcome, shifts) | found


# ---- Attrition

_SEEN = 0.7  # of the controls


def attrition(extra: float, rows: int, formula: str, outcome: str, rng: np.random.Generator) -> dict[str, float]:
    """The treatment changes no outcome, and reveals the share `extra` who rank just below those seen either way.

    So the true effect of zero is the upper bound itself, which is the hardest case for the limits.
    """
    rank, arm = rng.random(2 * rows), np.arange(2 * rows) % 2
    y = np.where(rank > 1 - _SEEN - extra * arm, OUTCOMES[outcome](special.ndtri(rank)), np.nan)
    data = pd.DataFrame({"y": y, "arm": arm, "x": rng.integers(3, size=2 * rows)})
    bounds = qb.attrition_bounds(formula, data, group="arm", rng=rng, **COMMON)
    mean = bounds.functional("mean")
    return {
        "band": holds(bounds.effect(PROBS), 0.0),
        "parts": holds(bounds.parts(), 0.0, _SLACK),
        "mean": holds(mean, 0.0, _SLACK),
        "mean width": float((mean.upper - mean.lower).item()),
        "conclusion": not bounds.conclusion().found,
    }


ATTRITION = {
    "shares 2 points apart": (0.02, 200, "y"),
    "shares 20 points apart": (0.2, 200, "y"),
    "shares 10 points apart, a covariate": (0.1, 200, "y ~ x"),
}


def _designs(outcome: str) -> list[Design]:
    replicates: dict[str, Callable[..., dict[str, float]]] = {
        **{f"blocks; {name}": partial(blocked, *design) for name, design in BLOCKED.items()},
        **{f"two-way; {name}": partial(two_way, *design) for name, design in TWO_WAY.items()},
        "subgroups; independent rows": partial(subgroups, 0),
        "subgroups; within 40 clusters": partial(subgroups, 40),
        "outcomes; four, with gaps": outcomes,
        **{f"attrition; {name}": partial(attrition, *design) for name, design in ATTRITION.items()},
    }
    return [
        Design(f"{name}; {outcome}", partial(_quietly, replicate, outcome), {}, fragile=True)
        for name, replicate in replicates.items()
    ]


# ---- Planned power

_PILOT_ROWS = 20_000  # so many that the pilot's own error, which no plan can remove, is small
#: The outcome, the supposed effect, the rows in a cluster, and the formula.
PLANS: dict[str, tuple[str, dict[str, float], int, str]] = {
    "normal, shift": ("normal", {"shift": 0.4}, 1, "y"),
    "lognormal, factor": ("lognormal", {"factor": 1.5}, 1, "y"),
    "count, shift": ("count", {"shift": 0.7}, 1, "y"),
    "binary, shift": ("binary", {"shift": 0.15}, 1, "y"),
    "normal, clusters of 10": ("normal", {"shift": 0.6}, 10, "y"),
    "normal, a covariate": ("normal", {"shift": 0.4}, 1, "y ~ x"),
}


def _untreated(outcome: str, cluster_rows: int, rows: int, rng: np.random.Generator) -> pd.DataFrame:
    unit, (x, noise) = np.arange(rows) // cluster_rows, rng.normal(size=(2, rows))
    score = 0.2**0.5 * rng.normal(size=rows)[unit] + 0.4**0.5 * (x + noise)
    return pd.DataFrame({"y": OUTCOMES[outcome](score), "x": x, "unit": unit})


@cache
def _planned(name: str) -> pd.DataFrame:
    outcome, effect, cluster_rows, formula = PLANS[name]
    pilot = _untreated(outcome, cluster_rows, _PILOT_ROWS, np.random.default_rng(0))
    options: dict[str, Any] = {**effect, "cluster": "unit" if cluster_rows > 1 else None}
    return qb.plan(formula, pilot, rng=0, **options).tidy().set_index("question")


def as_planned(name: str, question: str, rng: np.random.Generator) -> dict[str, float]:
    """Whether the real analysis answers the `question`, in a fresh study of the size that was planned for it."""
    (outcome, effect, cluster_rows, formula), planned = PLANS[name], _planned(name).to_dict("index")[question]
    rows = int(planned["rows"])
    data = _untreated(outcome, cluster_rows, 2 * rows, rng).assign(arm=np.arange(2 * rows) // rows)
    treated = data.y * effect.get("factor", 1) + effect.get("shift", 0)
    if outcome in ("count", "binary"):  # some gain one, and 70% of a binary outcome are zeros that can
        gains = rng.random(2 * rows) < effect["shift"] / (0.7 if outcome == "binary" else 1)
        treated = (data.y + gains).clip(upper=1 if outcome == "binary" else None)
    data["y"] = treated.where(data.arm == 1, data.y)
    cluster = "unit" if cluster_rows > 1 else None
    with warnings.catch_warnings(action="ignore", category=qb.QuantbookWarning):
        result = qb.quantile_effects(formula, data, group="arm", cluster=cluster, rng=rng, **COMMON)
        limits = result.effect(0.5, "pointwise") if "quantile" in question else result.functional("mean").tail(1)
    excludes_zero = not holds(limits, 0.0)
    found = result.conclusion().found if question == "conclusion" else excludes_zero
    return {"found": found, "planned": float(planned["power"]), "rows": rows}


TABLES = {
    "audit-experiments": Table([*_designs("normal"), *_designs("count")], 1000, 1),
    "planning": Table(
        [
            Design(f"{name}; {question}", partial(as_planned, name, question), {}, fragile=True)
            for name in PLANS
            for question in ("mean", "conclusion", "quantile 0.5")
            if name != "binary, shift" or question == "mean"  # its conclusion is its mean, and its median stays at 0
        ],
        1000,
        1,
    ),
}
