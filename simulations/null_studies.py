"""Simulated studies of any size and shape in which the treatment does nothing, and the truth about each.

Every row has a latent score: an index of its covariates, block and period, plus a logistic error. The outcome is an
increasing function of that score, so the default logit is the true model whatever the type of outcome.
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

_POISSON_STEPS = special.ndtri(special.pdtr(np.arange(20), 3))

#: Each type of outcome, as a function of a standard normal variable.
OUTCOMES: dict[str, Callable[[Floats], Floats]] = {
    "normal": lambda z: z,
    "lognormal": np.exp,
    "count": lambda z: 1.0 * np.searchsorted(_POISSON_STEPS, z),
    "rating": lambda z: 1.0 * np.digitize(z, [-1.5, -0.7, 0.1, 0.9]),
    "60% zeros": lambda z: np.maximum(np.exp(z / 2) - np.exp(special.ndtri(0.6) / 2), 0),
    "binary": lambda z: 1.0 * (z > special.ndtri(0.7)),
    "2% event": lambda z: 1.0 * (z > special.ndtri(0.98)),
    "4% buyers": lambda z: np.where(z > special.ndtri(0.96), np.exp(z), 0),
    **{f"Pareto {index}": partial(lambda a, z: special.ndtr(-z) ** (-1 / a), index) for index in (1.5, 2, 3)},
}

SCORES = np.linspace(-30, 30, 12_001)  # a step of 0.005 puts a true CDF within 0.0001
_NODES, _NODE_WEIGHTS = special.roots_hermitenorm(21)  # for averaging over a normal index
_COVARIATE_SPREAD = 1.3  # of their index: they explain a third of the score's variance
_BLOCK_SPREAD = 1.3
_IMBALANCE = 0.4  # between confounded groups' covariates, in standard deviations
_TREND = 0.4  # from the earlier period to the later
_WITHIN_CLUSTER = 0.2  # the correlation of two errors in one cluster
_COMPLIERS, _ALWAYS_TAKERS = 0.7, 0.1
_CENSORED = 0.3  # the share of rows whose follow-up may stop early


@dataclass(frozen=True)
class Truth:
    """A true distribution: the outcome at each of the `SCORES`, and the share of scores at or below it."""

    outcome: Callable[[Floats], Floats]
    shares: Floats

    def quantile(self, probs: Floats) -> Floats:
        return self.outcome(np.interp(probs, self.shares, SCORES))

    @cached_property
    def _values(self) -> Floats:
        """The outcome between each two scores."""
        return self.outcome((SCORES[1:] + SCORES[:-1]) / 2)

    def cdf(self, y: Floats) -> Floats:
        return np.asarray(self.shares[np.searchsorted(self._values, y, "right")])

    def mean(self, up_to: float = np.inf) -> float:
        return float(np.diff(self.shares) @ np.minimum(self._values, up_to))

    def gini(self) -> float:
        between = (self.shares[1:] + self.shares[:-1]) / 2
        return float(np.diff(self.shares) @ (self._values * (2 * between - 1)) / self.mean())


@dataclass(frozen=True)
class Study:
    """One design, and the call that analyses it.

    `units` are the rows or clusters in each group; with `blocks`, the first is the number of blocks. Each of the
    `blocks` is a number of controls and of treated, and they are used in turn.
    """

    estimator: str
    outcome: str
    units: tuple[int, ...]
    cluster_rows: int = 1  # on average
    weighted: bool = False
    covariates: int = 0
    confounded: bool = False
    blocks: tuple[tuple[int, int], ...] = ()
    options: tuple[tuple[str, Any], ...] = ()

    def __str__(self) -> str:
        size = " and ".join(map(str, self.units))
        if self.blocks:
            size += " blocks of " + ", ".join(f"{controls}+{treated}" for controls, treated in self.blocks)
        words = [
            self.estimator,
            self.outcome,
            size + (" clusters" if self.cluster_rows > 1 else " rows" * (not self.blocks)),
        ]
        words += ["weights"] * self.weighted
        words += [f"{self.covariates} {'confounders' if self.confounded else 'covariates'}"] * (self.covariates > 0)
        return "; ".join([*words, *(f"{name}={value}" for name, value in self.options)])

    # ---- The truth

    @property
    def _blocks_are_sampled(self) -> bool:
        """Blocks with a lone unit are drawn afresh, as pairs are. Larger ones are fixed, as a study's sites are."""
        return any(1 in block for block in self.blocks)

    @property
    def _block_effects(self) -> Floats:
        if not self.blocks or self._blocks_are_sampled:
            return np.zeros(1)
        return np.asarray(_BLOCK_SPREAD * special.ndtri((np.arange(self.units[0]) + 0.5) / self.units[0]))

    def _shares(self, shift: float) -> Floats:
        """The CDF of the scores of a population whose index is higher by `shift`."""
        spread = np.hypot(_COVARIATE_SPREAD * (self.covariates > 0), _BLOCK_SPREAD * self._blocks_are_sampled)
        indices = (shift + spread * _NODES[:, None] + self._block_effects).ravel()
        weights = np.repeat(_NODE_WEIGHTS, len(self._block_effects))
        return np.asarray(
            sum(w * special.expit(SCORES - index) for index, w in zip(indices, weights / weights.sum(), strict=True))
        )

    @cached_property
    def _normal_scores(self) -> Floats:
        """The normal variable that each of the `SCORES` is in the first group. Its law is symmetric about zero."""
        lower_half = special.ndtri(self._shares(0)[: len(SCORES) // 2 + 1])
        return np.concatenate([lower_half, -lower_half[-2::-1]])

    def _observe(self, score: Floats) -> Floats:
        return OUTCOMES[self.outcome](np.interp(score, SCORES, self._normal_scores))

    @cached_property
    def truths(self) -> list[Truth]:
        """The true distribution for each curve of the result."""
        gap = _COVARIATE_SPREAD * _IMBALANCE * self.confounded
        first, second = self._shares(0), self._shares(gap)
        curves = {
            "decompose": [first, second, second],
            "counterfactual": [first, first],
            "did": [self._shares(gap + _TREND)] * 2,
        }
        everyone = first + (second - first) * (1 - self.units[0] / sum(self.units))
        count = 2 if self.blocks else len(self.units)
        return [Truth(self._observe, shares) for shares in curves.get(self.estimator, [everyone] * count)]

    # ---- One sample

    def _assign(self) -> tuple[Ints, Ints]:
        """Each unit's group and block."""
        if not self.blocks:
            return np.repeat(np.arange(len(self.units)), self.units), np.zeros(sum(self.units), dtype=int)
        sizes = np.resize(self.blocks, (self.units[0], 2))
        block, group = np.divmod(np.repeat(np.arange(sizes.size), sizes.ravel()), 2)
        return group, block

    def _rows(self, rng: np.random.Generator) -> pd.DataFrame:
        """The rows of one period, with their latent scores."""
        group, block = self._assign()
        sizes = np.ones(len(group), dtype=int)
        if self.cluster_rows > 1:
            sizes = rng.integers(self.cluster_rows // 2, self.cluster_rows * 3 // 2 + 1, len(group))
        unit = np.repeat(np.arange(len(group)), sizes)
        error = _WITHIN_CLUSTER**0.5 * rng.normal(size=len(group))[unit]
        error += (1 - _WITHIN_CLUSTER) ** 0.5 * rng.normal(size=len(unit))
        score = special.logit(special.ndtr(error))
        effects = rng.normal(0, _BLOCK_SPREAD, block.max() + 1) if self._blocks_are_sampled else self._block_effects
        score += effects[block[unit]]

        direction = np.ones(self.covariates) / np.sqrt(max(self.covariates, 1))
        x = rng.normal(size=(len(unit), self.covariates))
        x += _IMBALANCE * self.confounded * np.outer(group[unit] > 0, direction)
        score += _COVARIATE_SPREAD * x @ direction
        columns = {"score": score, "group": group[unit], "block": block[unit], "unit": unit}
        columns["weight"] = rng.lognormal(0, 0.6, len(unit))
        return pd.DataFrame(columns | {f"x{j}": column for j, column in enumerate(x.T)})

    def sample(self, rng: np.random.Generator) -> Callable[..., qb.Bands]:
        """A fresh sample, as the call that analyses it."""
        data = self._rows(rng)
        call, roles = ESTIMATORS[self.estimator](self, data, rng)
        data = roles.pop("data", data)
        data["y"] = self._observe(data.score.to_numpy())
        terms = ["C(block)"] * bool(self.blocks) + [f"x{j}" for j in range(self.covariates)]
        roles |= {"cluster": "unit"} if self.cluster_rows > 1 else {}
        roles |= {"weights": "weight"} if self.weighted else {}
        return partial(call, "y ~ " + " + ".join(terms) if terms else "y", data, **roles, **dict(self.options))


# An estimator may change the data. It returns its function and that function's own arguments.
Arguments = tuple[Callable[..., qb.Bands], dict[str, Any]]


def _lottery(study: Study, data: pd.DataFrame, rng: np.random.Generator) -> Arguments:
    """The groups become offers. Those who ignore them have other outcomes than the compliers."""
    kind = rng.choice(3, len(data), p=[_COMPLIERS, _ALWAYS_TAKERS, 1 - _COMPLIERS - _ALWAYS_TAKERS])
    data["took"] = np.choose(kind, [data.group, 1, 0])
    data["score"] += np.choose(kind, [0, 1, -0.7])
    return qb.quantile_effects, {"group": "took", "instrument": "group"}


def _durations(study: Study, data: pd.DataFrame, rng: np.random.Generator) -> Arguments:
    stop = np.where(rng.random(len(data)) < _CENSORED, rng.logistic(size=len(data)), np.inf)
    data["ended"], data["score"] = 1 * (data.score <= stop), np.minimum(data.score, stop)
    return qb.quantile_effects, {"group": "group", "event": "ended"}


def _two_periods(study: Study, data: pd.DataFrame, rng: np.random.Generator) -> Arguments:
    """Repeated cross-sections, with one trend for both groups."""
    later = study._rows(rng)
    later = later.assign(score=later.score + _TREND, unit=later.unit + data.unit.max() + 1, period=1)
    both = pd.concat([data.assign(period=0), later], ignore_index=True)
    return qb.did_effects, {"data": both, "group": "group", "time": "period"}


#: Every estimator that returns `Bands`. A new one joins the audit with a line here, and its curves in `Study.truths`.
ESTIMATORS: dict[str, Callable[[Study, pd.DataFrame, np.random.Generator], Arguments]] = {
    "one sample": lambda *_: (qb.quantile_bands, {}),
    "effects": lambda *_: (qb.quantile_effects, {"group": "group"}),
    "decompose": lambda *_: (qb.decompose, {"group": "group"}),
    "counterfactual": lambda *_: (qb.counterfactual, {"group": "group", "structure": 1}),
    "compliers": _lottery,
    "durations": _durations,
    "did": _two_periods,
}
