"""The audit of the level for staggered adoption and regression discontinuity. All data are simulated.

A row's outcome is an increasing function of a latent score, which is an index plus a logistic error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import quantbook as qb
from quantbook.kernels.compile import Floats, Ints
from simulations.audit import COMMON, PROBS, heard, holds
from simulations.null_studies import OUTCOMES, SCORES, Truth
from simulations.runner import Design, Table

_SPREAD = 2.0  # of the scores, roughly: it makes them the standard variable that the outcomes are functions of
_SLACK = 1e-3  # of a true mean or share, which is a sum over a grid
_RANKS = (np.arange(20_000) + 0.5) / 20_000


def _observe(outcome: str, score: Floats) -> Floats:
    return OUTCOMES[outcome](score / _SPREAD)


def _truth(outcome: str, indices: Floats, weights: Floats | None = None) -> Truth:
    """The distribution of a population whose rows have these `indices`."""
    return Truth(
        partial(_observe, outcome),
        np.average(special.expit(SCORES - np.reshape(indices, (-1, 1))), axis=0, weights=weights),
    )


def _logistic(normal: Floats) -> Floats:
    return np.asarray(special.logit(special.ndtr(normal)))


def _judge(
    call: Callable[[], qb.Bands], treated: Truth, untreated: Truth, more: Callable[[qb.Bands], dict[str, Any]]
) -> dict[str, float]:
    """Whether the joint band, the CDF's own band, the parts and the mean hold; whether the call warned; and `more`."""
    result, warned = heard(call)
    truths = [treated, untreated] if result._effects["total"] == (0, 1) else [untreated, treated]

    def statements() -> dict[str, Any]:
        effect, y = result.effect(PROBS), np.unique(untreated.quantile(np.linspace(0.1, 0.9, 9)))
        parts = (treated.quantile(_RANKS) - untreated.quantile(_RANKS)).reshape(5, -1).mean(axis=1)
        mean, middle = result.functional("mean").tail(1), effect.iloc[len(PROBS) // 2]
        has_quantiles = holds(result.quantile(PROBS), np.concatenate([each.quantile(PROBS) for each in truths]))
        return more(result) | {
            "band": holds(effect, treated.quantile(PROBS) - untreated.quantile(PROBS)) and has_quantiles,
            "cdf": holds(result.cdf_effect(y), treated.cdf(y) - untreated.cdf(y), _SLACK),
            "parts": holds(result.parts(), parts, _SLACK),
            "mean": holds(mean, parts.mean(), _SLACK),
            "mean width": float((mean.upper - mean.lower).item()),
            "median width": middle.upper - middle.lower if np.isfinite(middle.upper - middle.lower) else np.nan,
        }

    return heard(statements)[0] | {"warns": warned}


# ---- Staggered adoption

_PERIODS, _TREND, _GROWTH = 5, 0.15, 0.25  # the effect on the index grows by so much in each treated period
_LEVELS = np.array([0, 0, 0.5, -0.3, 0.3, 0])  # of the index, by cohort; the last is never treated
_NODES, _NODE_WEIGHTS = special.roots_hermitenorm(15)


@dataclass(frozen=True)
class Adoption:
    """A study with so many `units` in each cohort, from 0 to `_PERIODS`, whose trends are parallel for the `method`."""

    method: str  # "changes", or a link
    units: tuple[int, ...]
    outcome: str
    controls: str = "never"
    is_panel: bool = True
    missing: float = 0  # the share of the rows that are lost at random
    covariate: float = 0  # its coefficient

    def _indices(self, cohort: Ints, period: Ints, treated: bool) -> Floats:
        """The two indices (2, n) that a row has with equal chance. Under the linear link, one has no trend."""
        # With ties, changes in changes has one answer only if the cohorts are alike within each tied value.
        levels, trend = _LEVELS[cohort] * (self.method != "changes" or self.outcome == "normal"), _TREND * period
        effect = treated * _GROWTH * np.maximum(period - cohort + 1, 0)
        return np.asarray(effect + ([2 * levels, 2 * trend] if self.method == "linear" else [levels + trend] * 2))

    def _truth_of(self, chosen: Callable[[Ints, Ints], Any], treated: bool) -> Truth:
        """The distribution in the cells of adopters that are `chosen` by their cohort and period."""
        cohort, period = np.divmod(np.arange(_PERIODS**2), _PERIODS)
        weights = np.array(self.units)[cohort] * chosen(cohort, period)
        indices = self._indices(cohort, period, treated)[:, weights > 0, None] + self.covariate * _NODES
        return _truth(
            self.outcome, indices, np.broadcast_to(weights[weights > 0, None] * _NODE_WEIGHTS, indices.shape).ravel()
        )

    def _mean_effect(self, chosen: Callable[[Ints, Ints], Any]) -> float:
        return self._truth_of(chosen, True).mean() - self._truth_of(chosen, False).mean()

    @cached_property
    def truths(self) -> tuple[Truth, Truth, dict[int, float], dict[str, float]]:
        """The two distributions of the treated rows, and the mean effects by time and by cohort."""
        cohorts = np.flatnonzero(self.units[:-1]).tolist()
        times = {
            time: self._mean_effect(partial(lambda e, g, t: t - g == e, time)) for time in range(_PERIODS - cohorts[0])
        }
        by_cohort = {str(k + 1): self._mean_effect(partial(lambda k, g, t: (g == k) & (t >= g), k)) for k in cohorts}
        return self._truth_of(np.less_equal, True), self._truth_of(np.less_equal, False), times, by_cohort

    def _on_events(self, result: qb.Bands) -> dict[str, Any]:
        events, cohorts, (*_, times, by_cohort) = result.events(), result.cohorts(), self.truths
        return {
            "events": holds(events, events.time.map(times).fillna(0).to_numpy(), _SLACK),
            "cohorts": holds(cohorts, cohorts.cohort.map(by_cohort).to_numpy(), _SLACK),
            "checks": not any("doubt" in note or "evidence against" in note for note in result._about.notes),
        }

    def replicate(self, rng: np.random.Generator) -> dict[str, float]:
        of_units = np.repeat(np.arange(_PERIODS + 1), self.units)
        unit, period = np.divmod(np.arange(len(of_units) * _PERIODS), _PERIODS)
        own, cohort = unit if self.is_panel else np.arange(len(unit)), of_units[unit]
        lasting, x, kind = rng.normal(size=(3, len(unit)))[:, own]
        score = np.where(kind > 0, *self._indices(cohort, period, True)) + self.covariate * x
        score += _logistic(0.6**0.5 * lasting + 0.4**0.5 * rng.normal(size=len(unit)))
        columns = {"y": _observe(self.outcome, score), "x": x, "unit": unit, "year": period + 1}
        data = pd.DataFrame(columns | {"first": np.where(cohort < _PERIODS, cohort + 1, 0)})[
            rng.random(len(unit)) >= self.missing
        ]
        options: dict[str, Any] = {} if self.method == "changes" else {"method": "distribution", "model": self.method}
        options |= {
            "time": "year",
            "adoption": "first",
            "controls": self.controls,
            "cluster": "unit" if self.is_panel else None,
        }
        call = partial(qb.did_effects, "y ~ x" if self.covariate else "y", data, rng=rng, **options, **COMMON)
        return _judge(call, *self.truths[:2], self._on_events)


_COUNTIES, _STATES = (0, 0, 30, 40, 50, 100), (0, 1, 2, 8, 4, 35)
ADOPTIONS: dict[str, Callable[[str], Adoption]] = {
    "changes in changes, a panel of 220": partial(Adoption, "changes", _COUNTIES),
    "logit, not yet treated, unbalanced": lambda outcome: Adoption(
        "logit", _COUNTIES, outcome, "not-yet", missing=0.15
    ),
    "linear, repeated cross-sections": lambda outcome: Adoption("linear", _COUNTIES, outcome, is_panel=False),
    "changes in changes, 50 states": partial(Adoption, "changes", _STATES),
    "linear, 50 states": partial(Adoption, "linear", _STATES),
}


# ---- Regression discontinuity

_JUMP = 1.0  # in the index


def _gently_curved(x: Floats) -> Floats:
    return np.where(x < 0, 3 * x + 4 * x**2 + 2 * x**3, 2 * x - 3 * x**2 + 2 * x**3)


def _as_in_house_races(x: Floats) -> Floats:
    """The quintics that Imbens and Kalyanaraman fitted to races for the US House, in units of their noise."""
    below, above = [7.33, 21.54, 20.21, 7.18, 1.27, 0], [3.56, -9.01, 7.99, -3.00, 0.84, 0]
    return np.asarray(np.where(x < 0, np.polyval(below, x), np.polyval(above, x)) * np.pi / 3**0.5 / 0.1295)


@dataclass(frozen=True)
class Cutoff:
    """A study of so many `rows`, whose index follows a `curve` along the running variable."""

    curve: Callable[[Floats], Floats]
    rows: int
    outcome: str
    is_fuzzy: bool = False
    is_complex: bool = False  # with a covariate, weights, and 60 clusters that lie on both sides

    @cached_property
    def truths(self) -> list[Truth]:
        return [_truth(self.outcome, jump + self.is_complex * _NODES, _NODE_WEIGHTS) for jump in (_JUMP, 0)]

    def replicate(self, rng: np.random.Generator) -> dict[str, float]:
        running, (x, noise), cluster = (
            2 * rng.beta(2, 4, self.rows) - 1,
            rng.normal(size=(2, self.rows)),
            np.arange(self.rows) % 60,
        )
        noise = 0.2**0.5 * rng.normal(size=60)[cluster] + 0.8**0.5 * noise if self.is_complex else noise
        # Compliers, those who always take it and are better off, and those who never do and are worse off.
        kind = rng.choice(3, self.rows, p=[0.7, 0.1, 0.2]) * self.is_fuzzy
        took = np.choose(kind, [running >= 0, 1, 0])
        score = (
            self.curve(running) + _JUMP * took + np.choose(kind, [0, 1, -0.7]) + self.is_complex * x + _logistic(noise)
        )
        data = pd.DataFrame({"y": _observe(self.outcome, score), "x": x})
        options: dict[str, Any] = {"running": running, "treatment": took if self.is_fuzzy else None}
        options |= {"cluster": cluster, "weights": rng.lognormal(0, 0.4, self.rows)} if self.is_complex else {}
        call = partial(qb.rd_effects, "y ~ x" if self.is_complex else "y", data, rng=rng, **options, **COMMON)
        return _judge(
            call,
            self.truths[0],
            self.truths[1],
            lambda result: {"checks": "cutoff" not in result._about.facts.get("Caution", "")},
        )


CUTOFFS: dict[str, Callable[[str], Cutoff]] = {
    "sharp, gently curved, 1,000 rows": partial(Cutoff, _gently_curved, 1000),
    "sharp, as in House races, 2,000 rows": partial(Cutoff, _as_in_house_races, 2000),
    "fuzzy, 3,000 rows": lambda outcome: Cutoff(_gently_curved, 3000, outcome, is_fuzzy=True),
    "covariate, weights and clusters": lambda outcome: Cutoff(_gently_curved, 1500, outcome, is_complex=True),
}


def _designs(studies: dict[str, Callable[[str], Any]]) -> list[Design]:
    return [
        Design(f"{name}; {outcome}", study(outcome).replicate, {}, fragile=True)
        for outcome in ("normal", "count")
        for name, study in studies.items()
    ]


_WITH_COVARIATE = Design(
    "logit, a covariate; count", Adoption("logit", _COUNTIES, "count", covariate=1).replicate, {}, fragile=True
)
TABLES = {
    "audit-staggered": Table([*_designs(ADOPTIONS), _WITH_COVARIATE], 1000, 1),
    "audit-discontinuity": Table(_designs(CUTOFFS), 1000, 1),
}
