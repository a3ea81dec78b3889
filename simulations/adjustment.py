"""Bias and coverage of the three adjustments, when the outcome's model or the propensity's is wrong.

Every call has the formula `y ~ x + z`. A model is made wrong by a square of x in the truth.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import quantbook as qb
from quantbook.kernels.compile import Floats
from simulations.runner import Design, Table
from simulations.studies import PROBS, RANGE
from simulations.trace import trace_limits

ROWS, DRAWS = 1000, 399
FORMULA = "y ~ x + z"
EFFECT = 0.5  # on the latent outcome
RATINGS = np.arange(-4.0, 5.0)  # a discrete outcome is the latent one, rounded up to one of these
CUTS = np.arange(-2.0, 3.0)  # where the bias of each CDF is measured
SHARE = 0.4  # of the samples, on which the other methods run beside the doubly robust one
METHODS = ("model", "reweight", "doubly-robust")
_X, _Z = (axis.ravel() for axis in np.meshgrid(np.linspace(-2, 2, 801)[1::2], [0, 1]))  # the population, as a grid


@dataclass(frozen=True)
class Study:
    """People with x uniform from -2 to 2 and a binary z. The latent outcome is logistic around an index."""

    outcome_square: float = 0
    propensity_square: float = 0
    discrete: bool = True
    population: str = "all"
    cluster_size: int = 1  # above 1, whole clusters share x, z, the treatment and part of the noise, and have weights
    experiment: bool = False
    compliers: bool = False  # 60% comply, and the rest have outcomes of their own

    def propensity(self, x: Floats, z: Any) -> Floats:
        index = 0.8 * x + 0.5 * z - 0.4 + self.propensity_square * (x**2 - 4 / 3)
        return np.asarray(expit(0 * index if self.experiment else index))

    def index(self, x: Floats, z: Any, treated: Any) -> Floats:
        return np.asarray(x + 0.6 * z - 0.5 + self.outcome_square * (x**2 - 4 / 3) + EFFECT * treated)

    def cdf(self, y: Floats, treated: int, among_treated: bool) -> Floats:
        shares = self.propensity(_X, _Z) if among_treated else np.ones(len(_X))
        return np.asarray(np.average(expit(y[:, None] - self.index(_X, _Z, treated)), axis=1, weights=shares))

    def quantiles(self, cdf: Callable[[Floats], Floats]) -> Floats:
        if self.discrete:
            return RATINGS[np.searchsorted(cdf(RATINGS[:-1]), PROBS)]
        y = np.linspace(-7, 7, 1401)
        return np.asarray(np.interp(PROBS, cdf(y), y))

    @cached_property
    def truth(self) -> tuple[list[Floats], Floats]:
        """The two true quantile functions, and the two CDFs at the `CUTS`, one after the other."""
        cdfs = [partial(self.cdf, treated=k, among_treated=self.population == "treated") for k in (0, 1)]
        return [self.quantiles(cdf) for cdf in cdfs], np.concatenate([cdf(CUTS) for cdf in cdfs])

    def draw(self, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, Any]]:
        """A sample, and the arguments that describe it."""
        unit = np.arange(ROWS) // self.cluster_size
        x, z, chance, shared = (rng.random(unit.max() + 1)[unit] for _ in range(4))
        x, z = 4 * x - 2, 1 * (z < 0.5)
        offer = treated = 1 * (chance < self.propensity(x, z))
        rank, shift = rng.random(ROWS), np.zeros(ROWS)
        given: dict[str, Any] = {"population": self.population}
        if self.cluster_size > 1:
            rank = np.where(rng.random(ROWS) < 0.5, shared, rank)
            given |= {"cluster": unit, "weights": rng.lognormal(0, 0.5, ROWS)}
        if self.compliers:
            kind = rng.choice(3, ROWS, p=[0.6, 0.2, 0.2])
            treated, shift = np.choose(kind, [offer, 1, 0]), np.choose(kind, [0, 1, -0.5])
            given |= {"instrument": offer}
        y = self.index(x, z, treated) + shift + np.log(rank / (1 - rank))
        y = np.clip(np.ceil(y), RATINGS[0], RATINGS[-1]) if self.discrete else y
        return pd.DataFrame({"y": y, "x": x, "z": z, "group": treated}), given


def _covers(result: qb.Bands, quantiles: Sequence[Floats], effects: Sequence[Floats]) -> bool:
    """Whether every quantile function and every effect lies inside the joint band."""
    table, truth = pd.concat([result.quantile(PROBS), result.effect(PROBS)]), np.concatenate([*quantiles, *effects])
    trace_limits(table.lower, table.upper)
    return bool(((table["lower"] <= truth) & (truth <= table["upper"])).all())


def replicate(study: Study, methods: Sequence[str], rng: np.random.Generator) -> dict[str, float]:
    (data, given), ((untreated, treated), true_cdfs) = study.draw(rng), study.truth
    measures = {}
    for method in methods if rng.random() < SHARE else ["doubly-robust"]:
        formula, own = ("y", {}) if method == "none" else (FORMULA, {"adjust": method})
        known = {"propensity": 0.5} if study.experiment and own else {}
        with warnings.catch_warnings(action="ignore", category=qb.QuantbookWarning):
            options: dict[str, Any] = {"prob_range": RANGE, "draws": DRAWS, "n_jobs": 1, **given, **own, **known}
            result = qb.quantile_effects(formula, data, group="group", rng=rng, **options)
        measures[f"coverage, {method}"] = float(_covers(result, [untreated, treated], [treated - untreated]))
        if study.experiment:
            at_zero = result.cdf_effect([0]).iloc[0]
            measures[f"width, {method}"] = at_zero["upper"] - at_zero["lower"]
        if "model" in methods:
            cdfs = result.cdf(CUTS)
            for name, y, error in zip(cdfs["name"], np.tile(CUTS, 2), cdfs["estimate"] - true_cdfs, strict=True):
                measures[f"bias of F{name} at {y:g}, {method}"] = error
    return measures


# ---- A decomposition by reweighting: the groups of the first study, with z changed first and then x.


def _stages(study: Study) -> list[Floats]:
    """The true quantiles of both groups, and of the first with the second's z, and with all its covariates."""
    second = study.propensity(_X, _Z).reshape(2, -1)
    first = 1 - second
    after_z = first.sum(axis=0) * second / second.sum(axis=0)

    def cdf(shares: Floats, group: int, y: Floats) -> Floats:
        return np.asarray(np.average(expit(y[:, None] - study.index(_X, _Z, group)), axis=1, weights=shares.ravel()))

    return [study.quantiles(partial(cdf, *stage)) for stage in ((first, 0), (second, 1), (after_z, 0), (second, 0))]


def decomposition(study: Study, truth: Sequence[Floats], rng: np.random.Generator) -> dict[str, float]:
    first, second, after_z, counterfactual = truth
    options: dict[str, Any] = {"prob_range": RANGE, "draws": DRAWS, "rng": rng, "n_jobs": 1}
    with warnings.catch_warnings(action="ignore", category=qb.QuantbookWarning):
        result = qb.decompose(FORMULA, study.draw(rng)[0], group="group", steps=["z"], adjust="reweight", **options)
    effects = [second - first, after_z - first, counterfactual - after_z, second - counterfactual]
    return {"coverage, reweight": float(_covers(result, truth, effects))}


_WITH_PROPENSITY = METHODS[1:]
STUDIES = {
    "both models right": (Study(), METHODS),
    "outcome model wrong": (Study(outcome_square=1), METHODS),
    "propensity wrong": (Study(propensity_square=0.8), METHODS),
    "continuous outcome": (Study(discrete=False), _WITH_PROPENSITY),
    "the treated": (Study(population="treated"), _WITH_PROPENSITY),
    "compliers": (Study(compliers=True), _WITH_PROPENSITY),
    "100 clusters, weights": (Study(cluster_size=10), _WITH_PROPENSITY),
    "experiment": (Study(experiment=True), ("none", "doubly-robust")),
}
_DESIGNS = [Design(name, partial(replicate, *study), {}) for name, study in STUDIES.items()]
_DESIGNS.append(Design("decomposition in steps", partial(decomposition, Study(), _stages(Study())), {}))
TABLES = {"adjustment": Table(_DESIGNS, replications=1000, paper_replications=1)}
