"""The populations of Park's simulations, each as a quantile function, and their true bounds."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from quantbook.bounds.makarov import Envelope
from quantbook.bounds.normal import normal_cdf_bounds
from quantbook.kernels.compile import Floats

Law = Callable[[Floats], Floats]


def normal(mean: float, variance: float) -> Law:
    return lambda u: mean + variance**0.5 * ndtri(u)


def triangular(peak: float) -> Law:
    """Park's C(a): the triangular density on [0, 1] with its peak at a."""
    return lambda u: np.where(u < peak, np.sqrt(peak * u), 1 - np.sqrt((1 - peak) * (1 - u)))


def mixture(shares: list[float], means: list[float], sds: list[float]) -> Law:
    y = np.linspace(-8, 12, 40_001)
    heights = ndtr((y[:, None] - means) / sds) @ np.array(shares)
    return lambda u: np.interp(u, heights, y)


def counts(mean: float) -> Law:
    """Poisson counts."""
    heights = np.exp(-mean) * np.cumsum(np.cumprod(np.r_[1, mean / np.arange(1, 60)]))
    return lambda u: np.searchsorted(heights, u).astype(float)


def zero_inflated(zeros: float, log_mean: float) -> Law:
    """This share of zeros, and otherwise a lognormal amount."""
    return lambda u: np.where(u < zeros, 0, np.exp(log_mean + ndtri(np.maximum(u - zeros, 0) / (1 - zeros))))


def _skewed(terms: int, sign: int, shift: float) -> Law:
    sds = [(2 / 3) ** i for i in range(terms)]
    return mixture([1 / terms] * terms, [sign * 3 * (1 - sd) + shift for sd in sds], sds)


_BIMODAL = mixture([3 / 4, 1 / 4], [5 / 4, 17 / 4], [3 / 4, 1 / 4])

# (treated, untreated). Models 1 to 6 are Chapter IV's; Chapter III's examples are models 1, 2 and "2 reversed".
MODELS: dict[str, tuple[Law, Law]] = {
    "1": (normal(2, 2), normal(1, 1)),
    "2": (triangular(1 / 4), triangular(3 / 4)),
    "2 reversed": (triangular(3 / 4), triangular(1 / 4)),
    "3": (_skewed(4, 1, 29 / 36), _skewed(2, -1, 3 / 2)),
    "4": (_BIMODAL, mixture([1 / 2, 1 / 2], [1 / 2, 3 / 2], [1 / 3, 1 / 3])),
    "5": (mixture([0.1, 0.9], [2, 2], [1, 0.1]), mixture([0.5, 0.5], [1, 1], [1, 0.1])),
    "6": (_BIMODAL, _skewed(4, 1, -7 / 36)),
    "counts": (counts(3), counts(2)),
    "identical": (normal(0, 1), normal(0, 1)),
    "zero-inflated": (zero_inflated(0.3, 0.3), zero_inflated(0.45, 0)),
}


@cache
def population(model: str) -> tuple[Envelope, Envelope]:
    """The two distributions, each as 200,000 equally likely values."""
    ranks = (np.arange(200_000) + 0.5) / 200_000
    treated, control = MODELS[model]
    return Envelope.from_sample(treated(ranks)), Envelope.from_sample(control(ranks))


def experiment(model: str, n1: int, n0: int, rng: np.random.Generator) -> tuple[Floats, np.ndarray]:
    """Outcomes, and which of them are treated."""
    treated, control = MODELS[model]
    return np.r_[treated(rng.random(n1)), control(rng.random(n0))], np.arange(n1 + n0) < n1


Data = tuple[Floats, dict[str, Any]]  # outcomes, and the arrays for `group`, `weights`, `cluster` and `strata`


def _model_1(ranks: Floats, treated: np.ndarray) -> Floats:
    return np.where(treated, MODELS["1"][0](ranks), MODELS["1"][1](ranks))


def survey(rng: np.random.Generator) -> Data:
    """Model 1 in 200 clusters of 10, assigned whole. Low outcomes are sampled at half the rate, and weighted up."""
    cluster = np.repeat(np.arange(200), 10)
    ranks, treated = ndtr(0.5 * rng.normal(size=200)[cluster] + 0.75**0.5 * rng.normal(size=2000)), cluster < 100
    weights = np.where(ranks < 0.4, 2.0, 1.0)
    kept = rng.random(2000) < 1 / weights
    return _model_1(ranks, treated)[kept], {"group": treated[kept], "weights": weights[kept], "cluster": cluster[kept]}


def few_clusters(rng: np.random.Generator) -> Data:
    """Model 1 in ten clusters of 30 for each group, with an intraclass correlation of 0.2."""
    cluster = np.repeat(np.arange(20), 30)
    ranks, treated = ndtr(0.2**0.5 * rng.normal(size=20)[cluster] + 0.8**0.5 * rng.normal(size=600)), cluster < 10
    return _model_1(ranks, treated), {"group": treated, "cluster": cluster}


def stratified(rng: np.random.Generator) -> Data:
    """Model 1 in 15 strata of two clusters of 30. Half of each cluster is treated, and has its own shock."""
    cluster, treated = np.repeat(np.arange(30), 30), np.arange(900) % 2 == 0
    means, shocks = np.linspace(-1, 1, 15), rng.normal(size=30)[cluster] + rng.normal(size=60)[2 * cluster + treated]
    scores = means[cluster // 2] + 0.1**0.5 * shocks + 0.8**0.5 * rng.normal(size=900)
    ranks = ndtr(scores[:, None] - means).mean(axis=1)
    return _model_1(ranks, treated), {"group": treated, "cluster": cluster, "strata": cluster // 2}


def confounded_experiment(rng: np.random.Generator) -> pd.DataFrame:
    """A covariate with four values moves the outcome, the effect and the chance of treatment."""
    x = rng.integers(0, 4, 2000)
    treated = rng.random(2000) < 0.35 + 0.1 * x
    return pd.DataFrame({"x": x, "treated": treated, "y": x + treated * x / 2 + rng.normal(size=2000)})


def confounded_truth(deltas: Floats) -> Floats:
    """The true bounds (2, deltas) in that experiment, given the covariate."""
    return np.asarray(np.mean([normal_cdf_bounds(deltas, x / 2, 1, 1) for x in range(4)], axis=0))


def log_wages(u: Floats) -> Floats:
    """A simulated stand-in for Chapter II's CPS extract: log10 wages, with 5.5% of men at one dollar.

    The three constants are fitted so that the sixteen brackets give the five moments of Park's Table 2.
    """
    working = np.clip((u - 0.0549) / (1 - 0.0549), 1e-12, 1)
    return np.where(u < 0.0549, 0.0, 4.7532 + 0.2785 * ndtri(working))
