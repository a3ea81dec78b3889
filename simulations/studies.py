"""Simulated studies whose true distributions are known, for measuring the bands.

A study draws one sample. It returns the call that analyses it, and the true quantiles of each distribution.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import quantbook as qb
from quantbook.kernels.compile import Floats, Ints

RANGE = (0.1, 0.9)
PROBS = np.linspace(*RANGE, 401) + 1e-7 * np.linspace(1, -0.7, 401)  # so dense that a band has nowhere to hide
Study = Callable[[np.random.Generator], tuple[Callable[..., qb.Bands], list[Floats]]]

# ---- Without covariates: an outcome is an increasing function of a latent normal score, for each group.

Outcome = Callable[[Floats, Any], Floats]


def _counts(score: Floats, mean: Any) -> Floats:
    steps = special.ndtri(special.pdtr(np.arange(40), np.asarray(mean, float)[..., None]))
    return np.asarray((score[..., None] > steps).sum(axis=-1), dtype=float)


OUTCOMES: dict[str, Outcome] = {
    "continuous": lambda score, group: score + 0.3 * group,
    "continuous, unequal spreads": lambda score, group: score * (1 + group),
    "count": lambda score, group: _counts(score, 3 + 0.5 * group),
    "count, unequal spreads": lambda score, group: _counts(score, 3 + 5 * group),
    "count, equal levels": lambda score, group: _counts(score, 3 + 0 * group) + group,
    "zero-inflated": lambda score, group: np.maximum(np.exp(score + 0.3 * group) - 0.7, 0),
    "zero-inflated, equal levels": lambda score, group: np.maximum(np.exp(score) - 0.7, 0) * (1 + group),
    "heaped": lambda score, group: np.round(10 * np.exp(0.5 * score + 0.1 * group) * 2) / 2,
    "heaped, unequal spreads": lambda score, group: np.round(20 + 4 * score * (1 + group)),
    "ordinal": lambda score, group: np.digitize(score + 0.3 * group, [-1, -0.3, 0.4, 1.1]).astype(float),
    "ordinal, equal levels": lambda score, group: np.digitize(score, [-1, -0.3, 0.4, 1.1]) + 0.0 * group,
}
_WITHIN_CLUSTER = 0.2  # the correlation of two scores in one cluster
_STRATUM_MEANS = np.linspace(-0.8, 0.8, 15)


def _scores(cluster: Ints, rng: np.random.Generator) -> Floats:
    shared = rng.normal(size=cluster.max() + 1)[cluster]
    return np.asarray(_WITHIN_CLUSTER**0.5 * shared + (1 - _WITHIN_CLUSTER) ** 0.5 * rng.normal(size=len(cluster)))


@dataclass(frozen=True)
class Sampled:
    """Two groups' latent scores, and how they were sampled."""

    score: Floats
    group: Ints
    design: dict[str, Any]
    score_quantiles: Floats  # the true ones, at PROBS


def rows(count: int, weight_spread: float, rng: np.random.Generator) -> Sampled:
    """`count` independent rows a group, with log-normal weights if `weight_spread` is not 0."""
    design = {"weights": rng.lognormal(0, weight_spread, 2 * count)} if weight_spread else {}
    return Sampled(rng.normal(size=2 * count), np.repeat([0, 1], count), design, special.ndtri(PROBS))


def clusters(count: int, size_spread: float, rng: np.random.Generator) -> Sampled:
    """`count` clusters a group, of 30 rows on average, with log-normal sizes if `size_spread` is not 0."""
    sizes = np.ceil(30 * rng.lognormal(-(size_spread**2) / 2, size_spread, 2 * count)).astype(int)
    cluster = np.repeat(np.arange(2 * count), sizes)
    return Sampled(_scores(cluster, rng), cluster // count, {"cluster": cluster}, special.ndtri(PROBS))


@cache
def _survey_quantiles() -> Floats:
    scores = np.linspace(-4, 4, 20_001)
    return np.asarray(np.interp(PROBS, special.ndtr(scores - _STRATUM_MEANS[:, None]).mean(axis=0), scores))


def survey(rng: np.random.Generator) -> Sampled:
    """15 strata of two clusters of 30 rows. Both groups occur in every cluster."""
    cluster = np.repeat(np.arange(30), 30)
    score, design = _scores(cluster, rng) + _STRATUM_MEANS[cluster // 2], {"cluster": cluster, "strata": cluster // 2}
    return Sampled(score, rng.integers(2, size=len(cluster)), design, _survey_quantiles())


def two_groups(outcome: str, sampling: Callable[[np.random.Generator], Sampled], rng: np.random.Generator) -> Any:
    sampled, of = sampling(rng), OUTCOMES[outcome]
    call = partial(qb.quantile_effects, of(sampled.score, sampled.group), group=sampled.group, **sampled.design)
    return call, [of(sampled.score_quantiles, group) for group in (0, 1)]


# ---- With covariates: a continuous x and a binary z, both higher in the second group.

_TILTS, _SHARES_OF_Z = (-0.6, 0.6), (0.4, 0.6)  # x has the density (1 + tilt x) / 2 between -1 and 1
_LAWS: dict[str, Any] = {
    "logit": stats.logistic,
    "cloglog": stats.gumbel_l,
    "cox": stats.gumbel_l,
    "loglog": stats.gumbel_r,
    "cauchit": stats.cauchy,
}
FOR_COUNTS = ("poisson", "gamma")
CENSOR = -0.7  # about a quarter of the first group lies below it


def _index(x: Floats, z: Any) -> Floats:
    return np.asarray(0.6 * x + 0.4 * z - 0.2)


def _law(model: str, group: int, index: Floats) -> tuple[Any, tuple[Any, ...]]:
    """A law and its parameters, under which `model` is the true conditional distribution."""
    if model in FOR_COUNTS:
        return stats.poisson, (np.exp(1 + (index + 0.4 * group) / 2),)
    scale = {"location-scale": np.exp(index / 2), "quantile": 1 + index / 2}.get(model, 1)
    return _LAWS.get(model, stats.norm), (index + 0.4 * group, scale)


def _conditional_cdf(model: str, group: int, index: Floats, y: Floats) -> Floats:
    if model == "linear":  # a mixture of two normals, whose share is linear in the covariates
        return np.asarray((1 - index) / 2 * special.ndtr(y - 0.4 * group) + (1 + index) / 2 * special.ndtr(y - 1.5))
    law, parameters = _law(model, group, index)
    return np.asarray(law.cdf(y, *parameters))


def _draw(model: str, group: int, count: int, rng: np.random.Generator) -> pd.DataFrame:
    tilt = _TILTS[group]
    x = (np.sqrt((1 - tilt) ** 2 + 4 * tilt * rng.random(count)) - 1) / tilt
    z = 1 * (rng.random(count) < _SHARES_OF_Z[group])
    if model == "linear":
        y = rng.normal(np.where(rng.random(count) < (1 + _index(x, z)) / 2, 1.5, 0.4 * group))
    else:
        law, parameters = _law(model, group, _index(x, z))
        y = law.rvs(*parameters, random_state=rng)
    return pd.DataFrame({"y": y, "x": x, "z": z, "group": group})


@cache
def _true_quantiles(model: str, structure: int, populations: tuple[int, ...]) -> Floats:
    """The quantiles of one group's conditional distribution over the covariates of these groups, by quadrature."""
    y = np.arange(60.0) if model in FOR_COUNTS else np.linspace(-8, 8, 8001)
    x, weights = np.polynomial.legendre.leggauss(24)
    cdf = np.zeros_like(y)
    for k in populations:
        for z, share in enumerate([1 - _SHARES_OF_Z[k], _SHARES_OF_Z[k]]):
            density = share * weights * (1 + _TILTS[k] * x) / 2 / len(populations)
            cdf += density @ _conditional_cdf(model, structure, _index(x, z)[:, None], y)
    return np.asarray(y[np.searchsorted(cdf, PROBS)] if model in FOR_COUNTS else np.interp(PROBS, cdf, y))


def adjusted(model: str, count: int, rng: np.random.Generator) -> Any:
    """The effect of a treatment that is random given the covariates, with `count` rows a group."""
    data = pd.concat([_draw(model, group, count, rng) for group in (0, 1)], ignore_index=True)
    truth = [_true_quantiles(model, group, (0, 1)) for group in (0, 1)]
    options: dict[str, Any] = {}
    if model == "censored-quantile":
        data["y"], options = np.maximum(data.y, CENSOR), {"censor": CENSOR}
        truth = [np.maximum(quantiles, CENSOR) for quantiles in truth]
    return partial(qb.quantile_effects, "y ~ x + z", data, group="group", model=model, **options), truth


def decomposition(outcome: str, count: int, rng: np.random.Generator) -> Any:
    """Both groups and the counterfactual, by the default logit, which stays true when outcomes are grouped."""
    data = pd.concat([_draw("logit", group, count, rng) for group in (0, 1)], ignore_index=True)
    truth = [_true_quantiles("logit", structure, (people,)) for structure, people in ((0, 0), (1, 1), (0, 1))]
    observe: dict[str, Callable[[Any], Any]] = {
        "continuous": lambda y: y,
        "count": lambda y: np.floor(np.exp(1 + y / 3)),
        "zero-inflated": lambda y: np.maximum(y + 0.5, 0),
        "heaped": lambda y: np.round(4 * y) / 4,
    }
    data["y"] = observe[outcome](data.y)
    return partial(qb.decompose, "y ~ x + z", data, group="group"), list(map(observe[outcome], truth))


def compliers(outcome: str, formula: str, count: int, rng: np.random.Generator) -> Any:
    """A lottery with `count` rows an arm: 60% compliers, 15% always-takers who score higher, 25% never-takers."""
    kind, offer = rng.choice(3, 2 * count, p=[0.6, 0.15, 0.25]), np.repeat([0, 1], count)
    group, z = 1 * ((kind == 1) | ((kind == 0) & (offer == 1))), rng.integers(3, size=2 * count)
    of = OUTCOMES[outcome]
    data = pd.DataFrame({"y": of(rng.normal(np.choose(kind, [0, 0.7, -0.4])), group), "group": group, "z": z})
    call = partial(qb.quantile_effects, formula, data, group="group", instrument=offer)
    return call, [of(special.ndtri(PROBS), treated) for treated in (0, 1)]
