"""The joint coverage of the fifths, and how often the conclusion finds an effect beside a t-test. All simulated."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import quantbook as qb
from quantbook.kernels.compile import Floats
from simulations.runner import Design, Table
from simulations.trace import trace_limits

DRAWS = 499
SHIFT = 0.39  # standard deviations: a t-test of 100 rows against 100 then has a power of 0.79
_WITHIN_CLUSTER = 0.2  # the share of the noise's variance that a cluster has in common
_EXPLAINED = 0.3  # the share of the score's variance that two covariates explain
_SCORES = special.ndtri((np.arange(500_000) + 0.5) / 500_000)  # a population, whose fifths' means are the truth
_POISSON_STEPS = special.ndtri(special.pdtr(np.arange(20), 3))

#: Each outcome is an increasing function of a standard normal score.
OUTCOMES: dict[str, Callable[[Floats], Floats]] = {
    "normal": lambda z: z,
    "lognormal": np.exp,
    "count": lambda z: 1.0 * np.searchsorted(_POISSON_STEPS, z),
    "60% zeros": lambda z: np.where(z > special.ndtri(0.6), np.exp(z), 0),
    "five points": lambda z: 1.0 + np.searchsorted(special.ndtri([0.1, 0.3, 0.65, 0.9]), z),
    "five equal points": lambda z: 1.0 + np.searchsorted(special.ndtri([0.2, 0.4, 0.6, 0.8]), z),  # every edge a kink
    "a 5% event": lambda z: 1.0 * (z > special.ndtri(0.95)),
    "Pareto 1.5": lambda z: special.ndtr(-z) ** (-1 / 1.5),
}
#: What the treatment does to the score.
EFFECTS: dict[str, Callable[[Floats], Floats]] = {
    "none": lambda z: z,
    "shift": lambda z: z + SHIFT,
    "spread": lambda z: 1.4 * z,
    "top fifth": lambda z: z + (z > special.ndtri(0.8)),
}


@dataclass(frozen=True)
class Trial:
    """An experiment with so many `rows`, of which the share `treated` are. Whole clusters are assigned."""

    outcome: str
    effect: str
    clusters: int = 0
    covariates: bool = False
    rows: int = 200
    treated: float = 0.5

    @property
    def name(self) -> str:
        extras = [f"{self.clusters} clusters" * bool(self.clusters), "covariates" * self.covariates]
        extras += [f"{self.rows} rows" * (self.rows != 200), f"{self.treated:.0%} treated" * (self.treated != 0.5)]
        return ", ".join(filter(None, [self.outcome, self.effect, *extras]))

    @cached_property
    def truth(self) -> Floats:
        outcome = OUTCOMES[self.outcome]
        return np.asarray((outcome(EFFECTS[self.effect](_SCORES)) - outcome(_SCORES)).reshape(5, -1).mean(axis=1))

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        place, x, score = np.arange(self.rows), rng.normal(size=(2, self.rows)), rng.normal(size=self.rows)
        cluster, arm = place * self.clusters // self.rows, place >= self.rows * (1 - self.treated)
        if self.clusters:
            score = (
                np.sqrt(1 - _WITHIN_CLUSTER) * score
                + np.sqrt(_WITHIN_CLUSTER) * rng.normal(size=self.clusters)[cluster]
            )
        if self.covariates:
            score = np.sqrt(1 - _EXPLAINED) * score + np.sqrt(_EXPLAINED / 2) * x.sum(axis=0)
        y = OUTCOMES[self.outcome](np.where(arm, EFFECTS[self.effect](score), score))
        return pd.DataFrame({"y": y, "arm": arm.astype(int), "cluster": cluster, "x1": x[0], "x2": x[1]})

    def __call__(self, rng: np.random.Generator) -> dict[str, float]:
        data, formula = self.sample(rng), "y ~ x1 + x2" if self.covariates else "y"
        cluster = "cluster" if self.clusters else None
        with warnings.catch_warnings(action="ignore"):
            result = qb.quantile_effects(formula, data, group="arm", cluster=cluster, draws=DRAWS, rng=rng, n_jobs=1)
            fifths = result.parts()
            trace_limits(fifths["lower"], fifths["upper"])
            measures: dict[str, Any] = {
                "fifths cover": ((fifths["lower"] <= self.truth + 1e-9) & (self.truth - 1e-9 <= fifths["upper"])).all(),
                "conclusion finds": result.conclusion().found,
            }
            if self.effect != "shift":  # which moves the fifths of most of these outcomes unequally
                p_values = result.test("parts").set_index("hypothesis")["p_value"]
                measures |= {f"{each} rejected": p_values[each] <= 0.05 for each in ("equal parts", "no trend")}
            if not (self.clusters or self.covariates):  # with which a plain t-test is not the right rival
                arms = (data["y"][data["arm"] == arm] for arm in (0, 1))
                measures["t-test finds"] = stats.ttest_ind(*arms, equal_var=False).pvalue <= 0.05
        return {name: float(value) for name, value in measures.items()}


def _table(trials: list[Trial]) -> Table:
    return Table([Design(trial.name, trial, {}) for trial in trials], replications=1000, paper_replications=1000)


_USUAL = list(OUTCOMES)[:5]
TABLES = {
    "parts": _table(
        [
            Trial(outcome, "shift", clusters, covariates)
            for covariates in (False, True)
            for clusters in (0, 40)
            for outcome in _USUAL
        ]
    ),
    "conclusions": _table(
        [
            *(Trial(outcome, "none") for outcome in OUTCOMES),
            *(Trial("lognormal", "none", **awkward) for awkward in ({"rows": 20}, {"clusters": 10})),  # type: ignore[arg-type]
            Trial("lognormal", "none", treated=0.1),
            Trial("count", "none", clusters=40, covariates=True),
            *(Trial("normal", effect) for effect in ("spread", "top fifth")),
        ]
    ),
}
