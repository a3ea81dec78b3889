"""Coverage with several arms, differences in differences, censoring, replicate weights and tables of counts.

The studies have the form of those in `simulations.studies`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

import quantbook as qb
from quantbook.kernels.compile import Floats
from simulations import studies
from simulations.calibration import COMMON, KINDS, NOMINAL, Published, design
from simulations.runner import Design, Table
from simulations.studies import OUTCOMES, PROBS, RANGE
from simulations.trace import trace_limits

_SCORES = special.ndtri(PROBS)


def arms(outcome: str, rng: np.random.Generator) -> Any:
    """Four arms of 150 rows."""
    arm, of = np.repeat(np.arange(4), 150), OUTCOMES[outcome]
    call = partial(qb.quantile_effects, of(rng.normal(size=len(arm)), arm), group=arm)
    return call, [of(_SCORES, k) for k in range(4)]


# ---- Differences in differences, with 300 rows in each cell.

_GROUP, _TIME = np.repeat([0, 0, 1, 1], 300), np.tile(np.repeat([0, 1], 300), 2)
_PERSON = 300 * _GROUP + np.tile(np.arange(300), 4)
_COUNTS = np.arange(-1, 25)


def changes(outcome: str, trend: float, panel: bool, rng: np.random.Generator) -> Any:
    """Changes in changes holds, with independence within ties. Without a `trend`, the controls' CDFs coincide."""
    lasting = rng.normal(size=600)[_PERSON] if panel else rng.normal(size=1200)
    own_rank = special.ndtr(0.8 * lasting + 0.6 * rng.normal(size=1200))

    def among_controls(rank: Floats) -> Floats:
        """The rank among the controls of a treated person with this `rank` in her own group."""
        if outcome == "continuous":
            return np.asarray(special.ndtr(special.ndtri(rank) + 0.3))
        return np.asarray(np.interp(rank, stats.poisson.cdf(_COUNTS, 3.5), stats.poisson.cdf(_COUNTS, 3)))

    def untreated(rank: Floats, time: Any) -> Floats:
        if outcome == "continuous":
            return np.asarray((1 + trend * time) * special.ndtri(rank) + trend * time)
        return np.asarray(stats.poisson.ppf(rank, 3 + trend * time))

    y = untreated(np.where(_GROUP, among_controls(own_rank), own_rank), _TIME) + _GROUP * _TIME
    truth = untreated(among_controls(PROBS), 1)
    return partial(qb.did_effects, y, group=_GROUP, time=_TIME, cluster=_PERSON if panel else None), [truth + 1, truth]


def _observe(outcome: str, latent: Floats) -> Floats:
    return latent if outcome == "continuous" else np.floor(np.exp(1 + latent / 3))


@cache
def _later_treated_quantiles(slope: float) -> Floats:
    """Without treatment, by quadrature over a covariate that is uniform from -0.8 to 1."""
    x, weights = np.polynomial.legendre.leggauss(24)
    y = np.linspace(-8, 10, 9001)
    return np.asarray(np.interp(PROBS, weights @ special.expit(y - 0.9 - slope * (0.1 + 0.9 * x[:, None])) / 2, y))


def parallel(outcome: str, covariate: bool, rng: np.random.Generator) -> Any:
    """Parallel trends in the log odds. The covariate's slope grows with time, and the treated have more of it."""
    x = rng.uniform(-1 + 0.2 * _GROUP, 1)
    latent = 0.5 * _GROUP + 0.4 * _TIME + covariate * (0.5 + 0.5 * _TIME) * x + rng.logistic(size=1200)
    data = pd.DataFrame({"y": _observe(outcome, latent + 0.5 * _GROUP * _TIME), "x": x})
    truth = _later_treated_quantiles(1.0 * covariate)
    call = partial(qb.did_effects, "y ~ x" if covariate else "y", data, group=_GROUP, time=_TIME, method="distribution")
    return call, [_observe(outcome, truth + 0.5), _observe(outcome, truth)]


# ---- Censored durations, with 300 rows a group.


def _hazard(group: Any, x: Any) -> Floats:
    return np.asarray(np.exp(0.7 * x - 0.3 * group) / 6)


@cache
def _duration_quantiles(group: int, covariate: bool) -> Floats:
    """Over a covariate that is uniform from -1 to 1."""
    x, weights = np.polynomial.legendre.leggauss(24)
    time = np.linspace(0, 60, 60_001)
    return np.asarray(np.interp(PROBS, -weights @ np.expm1(-_hazard(group, covariate * x[:, None]) * time) / 2, time))


def durations(outcome: str, covariate: bool, follow_up: tuple[float, float], rng: np.random.Generator) -> Any:
    """Exponential durations, rounded up if discrete. Each row's follow-up is uniform over the range `follow_up`."""
    x = rng.uniform(-1, 1, 600)
    group = 1 * (rng.random(600) < 0.5 + 0.25 * x * covariate)
    record: Callable[[Floats], Floats] = np.asarray if outcome == "continuous" else np.ceil
    duration, stop = record(rng.exponential(1 / _hazard(group, covariate * x))), record(rng.uniform(*follow_up, 600))
    data = pd.DataFrame({"y": np.minimum(duration, stop), "x": x})
    call = partial(qb.quantile_effects, "y ~ x" if covariate else "y", data, group=group, event=duration <= stop)
    return call, [record(_duration_quantiles(k, covariate)) for k in (0, 1)]


# ---- Replicate weights for the survey of 15 strata with two clusters each.


def replicate_factors(kind: str, rng: np.random.Generator) -> tuple[Floats, float]:
    """The factor (30, R) on each cluster's weight, and the scale in the variance formula."""
    if kind == "jackknife":
        changes, scale = np.hstack([np.eye(15), -np.eye(15)]), 1 / 2
    elif kind == "balanced":
        changes, scale = linalg.hadamard(16)[1:].astype(float), 1 / 16
    else:  # the bootstrap keeps one of a stratum's two clusters
        changes, scale = rng.choice([-1.0, 1.0], (15, 200)), 1 / 200
    return 1 + np.kron(changes, [[1], [-1]]), scale


def replicated(outcome: str, kind: str, covariate: bool, rng: np.random.Generator) -> Any:
    """The covariate, if there is one, is unrelated to the outcome."""
    sampled, of = studies.survey(rng), OUTCOMES[outcome]
    factors, scale = replicate_factors(kind, rng)
    data = pd.DataFrame({"y": of(sampled.score, sampled.group), "x": rng.integers(3, size=len(sampled.group))})
    options = {"group": sampled.group, "replicates": factors[sampled.design["cluster"]], "replicate_scale": scale}
    call = partial(qb.quantile_effects, "y ~ x" if covariate else "y", data, **options)
    return call, [of(sampled.score_quantiles, group) for group in (0, 1)]


# ---- Tables of counts, too large to be written out.


def table_covers(outcome: str, regions: int, rng: np.random.Generator) -> dict[str, float]:
    """Ten million rows a group, at 400 values or at 20, in regions that do not matter.

    The band must hold both CDFs at every value in the range: at this size, few of `PROBS` would put it to a test.
    """
    values = np.linspace(-4, 4, 400 if outcome == "continuous" else 20)
    lines = pd.MultiIndex.from_product([[0, 1], range(regions), values], names=["group", "region", "y"]).to_frame()
    cdfs = np.array([np.r_[special.ndtr(values[:-1] - 0.3 * group), 1] for group in (0, 1)])
    shares = np.tile(np.diff(cdfs, prepend=0), regions) / regions
    lines["n"] = rng.multinomial(10**7, shares).ravel()
    formula = "y ~ C(region)" if regions > 1 else "y"
    options: dict[str, Any] = {**COMMON, "thresholds": values[::4] if regions > 1 else None}
    band = qb.quantile_effects(formula, lines, group="group", counts="n", rng=rng, **options).cdf(values)
    trace_limits(band.lower, band.upper)
    truth = pd.Series(cdfs.ravel())
    return {"joint, calibrated": float(truth.between(band.lower, band.upper)[truth.between(*RANGE)].all())}


_STUDIES: dict[str, Callable[..., Any]] = {
    "four arms": arms,
    "changes in changes": lambda kind, rng: changes(kind, 0.5, False, rng),
    "changes in changes, no trend": lambda kind, rng: changes(kind, 0, False, rng),
    "changes in changes, a panel": lambda kind, rng: changes(kind, 0.5, True, rng),
    "parallel trends": lambda kind, rng: parallel(kind, False, rng),
    "parallel trends, a covariate": lambda kind, rng: parallel(kind, True, rng),
    "Kaplan-Meier": lambda kind, rng: durations(kind, False, (0, 12), rng),
    "Kaplan-Meier, long follow-up": lambda kind, rng: durations(kind, False, (5, 40), rng),
    "Cox": lambda kind, rng: durations(kind, True, (0, 12), rng),
    "jackknife replicates": lambda kind, rng: replicated(kind, "jackknife", False, rng),
    "balanced replicates, a covariate": lambda kind, rng: replicated(kind, "balanced", True, rng),
    "bootstrap replicates": lambda kind, rng: replicated(kind, "bootstrap", False, rng),
}
_NOMINAL_RATE = {"joint, calibrated": 0.95}


def _design(name: str, kind: str) -> Design:
    """Replicate weights are fragile: their draws follow eigenvectors, whose signs depend on the processor."""
    plain = design(f"{name}: {kind}", partial(_STUDIES[name], kind), Published(0, {}))
    return replace(plain, fragile="replicates" in name)


TABLES = {
    "designs": Table(
        [
            *(_design(name, kind) for name in _STUDIES for kind in KINDS),
            Design("a table of counts: continuous", partial(table_covers, "continuous", 4), _NOMINAL_RATE),
            Design("a table of counts: count", partial(table_covers, "count", 1), _NOMINAL_RATE),
        ],
        1000,
        NOMINAL,
    )
}
