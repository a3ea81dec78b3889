"""Coverage and length of 95% intervals for an effect on a quantile, when the outcome has ties."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats

from quantbook.intervals.choice import Plan, answer_plan
from quantbook.intervals.inversion import Question
from quantbook.kernels.compile import Floats
from simulations.runner import Design, Table
from simulations.trace import trace_limits

METHODS = ("exact", "exact-region", "fractional")


@dataclass(frozen=True)
class Population:
    """A discrete distribution: its values in order, and its CDF at each, which ends at one."""

    values: Floats
    cdf: Floats

    def quantile(self, probs: Floats) -> Floats:
        return self.values[self.cdf.searchsorted(probs)]


def _population(values: Floats, cdf: Floats) -> Population:
    """The last value takes whatever chance is left."""
    return Population(np.asarray(values, dtype=float), np.r_[cdf[:-1], 1.0])


def counts(mean: float) -> Population:
    values = np.arange(200.0)
    return _population(values, stats.poisson.cdf(values, mean))


def heaped(centre: float, spread: float) -> Population:
    """A normal that half of the people round to the nearest five, and the rest to the nearest one."""
    values, law = np.arange(-50.0, 150.0), stats.norm(centre, spread)
    return _population(values, (law.cdf(values + 0.5) + law.cdf(values // 5 * 5 + 2.5)) / 2)


def ordinal(shift: float) -> Population:
    """A seven-point scale, cut from a normal."""
    values = np.arange(7.0)
    return _population(values, stats.norm.cdf((values - 2.5) * 0.6 - shift))


def zero_inflated(zeros: float, scale: float) -> Population:
    """Spending in whole units: nothing, or a lognormal amount."""
    values = np.arange(5000.0)
    return _population(values, zeros + (1 - zeros) * stats.lognorm.cdf(values, 1, scale=scale))


def gap(side: int) -> Population:
    """Almost continuous on one side of the median, and far away on the other. Opposite gaps are the worst case."""
    values, cdf = np.arange(-500.0, 501.0), np.linspace(0.001, 1.001, 1001) - 0.0005 * (1 + side) + 1e-9 * side
    median = values[cdf.searchsorted(0.5)]
    return _population(values + 5000 * side * (side * (values - median) > 0), cdf)


def _replicate(
    populations: tuple[Population, Population], sizes: tuple[int, int], prob: float, rng: np.random.Generator
) -> dict[str, float]:
    """One pair of samples, the baseline first. A length is missing where any method's is infinite."""
    samples = tuple(law.quantile(np.sort(rng.random(n))) for law, n in zip(populations, sizes, strict=True))
    baseline, treated = (float(law.quantile(np.array(prob))) for law in populations)
    found = {method: answer_plan(samples, Plan((prob,), Question(), method=method))[0].interval for method in METHODS}
    for interval in found.values():
        trace_limits(interval.lower, interval.upper)
    lengths = {method: interval.upper - interval.lower for method, interval in found.items()}
    finite = np.isfinite(list(lengths.values())).all()
    return {
        **{f"{method} covers": one.lower <= treated - baseline <= one.upper for method, one in found.items()},
        **{f"{method} length": length if finite else np.nan for method, length in lengths.items()},
        "region is longer": lengths["exact-region"] > lengths["exact"],
    }


def _design(name: str, baseline: Population, treated: Population, sizes: tuple[int, int], prob: float) -> Design:
    label = f"{name}; {sizes[0]} and {sizes[1]} rows; p = {prob}"
    return Design(label, partial(_replicate, (baseline, treated), sizes, prob), {})


_COIN = np.array([0.0, 1.0])
DESIGNS = [
    _design("counts, means 3 and 3", counts(3), counts(3), (30, 30), 0.5),
    _design("counts, means 3 and 2.5", counts(3), counts(2.5), (400, 400), 0.5),
    _design("counts, means 20 and 24", counts(20), counts(24), (100, 100), 0.5),
    _design("counts, means 20 and 24", counts(20), counts(24), (400, 100), 0.9),
    _design("heaped", heaped(40, 10), heaped(43, 10), (50, 50), 0.5),
    _design("heaped", heaped(40, 10), heaped(43, 10), (500, 500), 0.25),
    _design("heaped, spreads 4 and 16", heaped(40, 4), heaped(43, 16), (200, 200), 0.5),
    _design("ordinal", ordinal(0), ordinal(0.3), (40, 40), 0.5),
    _design("ordinal", ordinal(0), ordinal(0.3), (300, 300), 0.75),
    _design("45% and 35% zeros", zero_inflated(0.45, 50), zero_inflated(0.35, 60), (100, 100), 0.5),
    _design("45% and 35% zeros", zero_inflated(0.45, 50), zero_inflated(0.35, 60), (200, 200), 0.75),
    _design("80% and 35% zeros", zero_inflated(0.8, 50), zero_inflated(0.35, 60), (200, 200), 0.5),
    _design(
        "two values", Population(_COIN, np.array([0.501, 1])), Population(_COIN, np.array([0.499, 1])), (30, 30), 0.5
    ),
    _design("gaps at the medians", gap(-1), gap(1), (200, 200), 0.5),
]
TABLES = {"tied-effects": Table(DESIGNS, replications=2000, paper_replications=1)}
