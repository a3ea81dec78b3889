"""Tables 1-4 of Chernozhukov, Fernández-Val, Melly and Wüthrich (2020): bands for count and ordered outcomes.

Each design draws two independent samples and checks the bands at three levels. The paper's rivals in Tables 3 and 4
are built here too: the bootstrap of the quantile effect itself with a band of constant width, and the sup-t band for
outcomes jittered by uniform noise.

The paper leaves several settings unstated. `Protocol` has those of the authors' replication script,
replication/Codes/simulations.R in github.com/bmelly/discreteQ at commit 16e505b. The table "discrete-settings" changes
them one at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from quantbook.bands.inversion import TOLERANCE, first_reaching
from quantbook.bands.minkowski import Curve, difference
from quantbook.bands.supt import critical_value, robust_errors
from quantbook.bootstrap.schemes import SCHEMES
from quantbook.inference.estimates import Distribution, Estimates
from quantbook.inference.interface import Published
from quantbook.inference.keys import Key
from quantbook.kernels.compile import Floats, Ints
from quantbook.pipeline.grid import Outcomes, make_grid
from quantbook.samples.support import Support
from simulations.runner import Design, Table
from simulations.trace import trace, trace_limits

LEVELS = (0.99, 0.95, 0.90)
CUTS = np.r_[np.linspace(special.ndtri(0.1), special.ndtri(0.9), 5), np.inf]
COUNTS: dict[str, Any] = {
    f"Poisson(3) and Poisson({mean:g})": stats.poisson.cdf(np.arange(30), [[3], [mean]]) for mean in (3, 2.75, 2.5)
}
ORDERED: dict[str, Any] = {
    f"latent means 0 and {mean:g}": special.ndtr(CUTS - np.array([[0], [mean]])) for mean in (0, 0.2, 0.4)
}


def weighted_quantiles(ordered: Floats, probs: Floats, draws: int, rng: np.random.Generator) -> Floats:
    """The quantiles of sorted rows under exponential weights, as (draws, probs).

    A row stands at the weight up to and including its own, over the total plus one. Between rows the quantile is
    interpolated. The draws are laid end to end, so that one running sum and one interpolation serve them all.
    """
    n = len(ordered)
    running = rng.standard_exponential(draws * n).cumsum()
    first, last = running[::n, None], running[n - 1 :: n, None]
    before = np.vstack([[0.0], last[:-1]])
    places = np.clip(before + probs * (last - before + 1), first, last)
    return np.asarray(np.interp(places, running, np.tile(ordered, draws)))


def sample_quantiles(ordered: Floats, probs: Floats) -> Floats:
    """The left inverse of the empirical CDF, for rows sorted along the last axis."""
    n = ordered.shape[-1]
    return ordered[..., first_reaching(np.arange(1, n + 1) / n, probs)]


def resampled_quantiles(ordered: Floats, probs: Floats, draws: int, rng: np.random.Generator) -> Floats:
    """The sample quantiles of rows drawn with replacement, as (draws, probs)."""
    return sample_quantiles(np.sort(rng.choice(ordered, (draws, len(ordered)))), probs)


@dataclass(frozen=True)
class Protocol:
    """How the bands are made and judged. The defaults are the authors', whose range depends on the outcome."""

    prob_range: tuple[float, float]
    draws: int = 399
    jittered_draws: Callable[[Floats, Floats, int, np.random.Generator], Floats] = weighted_quantiles
    grid_only: bool = False  # whether the paper's own band, like its rivals, need cover only at `probs`

    @property
    def probs(self) -> Floats:
        """The grid, in steps of 0.01, over which lengths are averaged and on which the rivals are built."""
        first, last = (round(100 * end) for end in self.prob_range)
        return np.arange(first, last + 1) / 100


FOR_COUNTS, FOR_ORDERED = Protocol((0.1, 0.9)), Protocol((0.01, 0.99))


def sample(truth: Floats, n: int, rng: np.random.Generator) -> Ints:
    """How many of each group's `n` rows take each value."""
    return rng.multinomial(n, np.diff(truth, prepend=0))


def estimate(counts: Ints, draws: int, rng: np.random.Generator) -> Published:
    """What the papers' algorithm computes from these counts, without the cost of reading a table."""
    support = Support(0.0, counts=True) if counts.shape[1] > len(CUTS) else Support(0.0, 5.0, np.arange(6.0))
    values = np.flatnonzero(counts.sum(axis=0)).astype(float)
    counts = counts[:, values.astype(int)]
    pooled, n = counts.sum(axis=0), int(counts[0].sum())
    grid = make_grid(Outcomes(values, pooled, pooled / pooled.sum(), support), None)
    drawn = SCHEMES["exponential"](rng, counts.ravel(), 2 * n, draws).reshape(draws, 2, -1).cumsum(axis=2)
    cdfs, redrawn = counts.cumsum(axis=1) / n, drawn / drawn[..., -1:]
    return Published(Estimates((Key("0"), Key("1")), grid, cdfs, redrawn, np.tile(values, (2, 1)), np.full(2, n)))


def covers(band: Curve, truth: Floats | Ints) -> bool:
    trace_limits(band.lower, band.upper)
    return bool(np.all((band.lower <= truth) & (truth <= band.upper)))


def everywhere(truth: Floats, bands: list[Distribution]) -> Floats:
    """A probability inside each step of the true quantile functions and of the bands."""
    levels = np.concatenate([truth.ravel(), *(band.jumps() for band in bands)])
    jumps = np.unique(np.clip(levels, *bands[0].prob_range).round(9))
    return np.asarray((jumps[1:] + jumps[:-1]) / 2)


def performance(truth: Floats, n: int, protocol: Protocol, rng: np.random.Generator) -> dict[str, float]:
    published = estimate(sample(truth, n, rng), protocol.draws, rng)
    maxima = published.cdf_maxima(protocol.prob_range)
    results: dict[str, float] = {}
    for level in LEVELS:
        joint = critical_value(maxima.max(axis=1), level)
        trace(joint)  # the limits are whole numbers, and can stay put when it moves
        values = [
            (0, critical_value(maxima[:, 0], level)),
            (1, critical_value(maxima[:, 1], level)),
            (0, joint),
            (1, joint),
        ]
        bands = [published.distribution(k, c, protocol.prob_range, "rearrange") for k, c in values]
        probs = everywhere(truth, bands)
        true, curves = [first_reaching(cdf, probs) for cdf in truth], [band.quantile(probs) for band in bands]
        effect = difference(curves[3], curves[2])
        results |= {
            f"first, {level}": float(covers(curves[0], true[0])),
            f"second, {level}": covers(curves[1], true[1]),
            f"joint, {level}": covers(curves[2], true[0]) and covers(curves[3], true[1]),
            f"effect, {level}": covers(effect, true[1] - true[0]),
            f"rejects, {level}": not covers(effect, np.zeros(1)),
        }
    return results


def true_effect(truth: Floats, probs: Floats) -> Ints:
    return first_reaching(truth[1], probs) - first_reaching(truth[0], probs)


def plain_effects(estimates: Estimates, probs: Floats) -> Floats:
    """The quantile effect of the estimate and of each draw, as (1 + draws, probs)."""
    first, second = (
        estimates.grid.points[(estimates.stack(k).T[..., None] < probs - TOLERANCE).sum(axis=0, dtype=np.int8)]
        for k in (0, 1)
    )
    return np.asarray(second - first)


def jittered(counts: Ints, protocol: Protocol, rng: np.random.Generator) -> Floats:
    """The quantiles of one group after jittering, and those of its draws, as (1 + draws, probs)."""
    ordered, probs = np.sort(np.repeat(np.arange(len(counts)), counts) + rng.random(counts.sum())), protocol.probs
    return np.vstack([sample_quantiles(ordered, probs), protocol.jittered_draws(ordered, probs, protocol.draws, rng)])


def rivals(truth: Floats, n: int, protocol: Protocol, rng: np.random.Generator) -> dict[str, float]:
    counts, probs = sample(truth, n, rng), protocol.probs
    published = estimate(counts, protocol.draws, rng)
    first, second = (jittered(group, protocol, rng) for group in counts)
    smooth, plain = second - first, plain_effects(published.estimates, probs)
    errors = robust_errors(smooth[1:] - smooth[0])
    maxima = published.cdf_maxima(protocol.prob_range).max(axis=1)
    naive, jitter = np.abs(plain[1:] - plain[0]).max(axis=1), (np.abs(smooth[1:] - smooth[0]) / errors).max(axis=1)
    results: dict[str, float] = {}
    for level, c, half, factor in zip(LEVELS, *np.quantile([maxima, naive, jitter], LEVELS, axis=1).T, strict=True):
        trace(c)
        pair = [published.distribution(k, c, protocol.prob_range, "rearrange") for k in (1, 0)]
        checked = probs if protocol.grid_only else everywhere(truth, pair)
        ours, judged = (difference(*(band.quantile(at) for band in pair)) for at in (probs, checked))
        others = {
            "bootstrap": (plain[0], half),
            "jitter 1": (smooth[0], factor * errors),
            "jitter 2": (plain[0], factor * errors),
        }
        bands = {name: Curve(mid, mid - wide, mid + wide) for name, (mid, wide) in others.items()}
        results[f"ours covers, {level}"] = covers(judged, true_effect(truth, checked))
        results |= {f"{name} covers, {level}": covers(band, true_effect(truth, probs)) for name, band in bands.items()}
        for name, band in {"ours": ours, **bands}.items():
            results[f"{name} length, {level}"] = float(np.mean(band.upper - band.lower))
    return results


def table(number: int) -> Table:
    truths, protocol = (COUNTS, FOR_COUNTS) if number % 2 else (ORDERED, FOR_ORDERED)
    measures = ["first", "second", "joint", "effect", "rejects"]
    if number > 2:
        measures = [
            f"{name} {what}" for what in ("covers", "length") for name in ("ours", "bootstrap", "jitter 1", "jitter 2")
        ]
    keys = [f"{measure}, {level}" for level in LEVELS for measure in measures]
    cases = [
        (name, truth, n) for name, truth in truths.items() for n in ((400, 1600) if number > 2 else (400, 1600, 6400))
    ]
    replicate = rivals if number > 2 else performance
    published = [
        dict(zip(keys, map(float, line.replace("|", "").split()), strict=True))
        for line in PUBLISHED[number].strip().splitlines()
    ]
    designs = [
        Design(f"{name}, n = {n}", partial(replicate, truth, n, protocol), paper)
        for (name, truth, n), paper in zip(cases, published, strict=True)
    ]
    return Table(designs, replications=2000 if number > 2 else 5000, paper_replications=5000, rounding=0.01)


def settings() -> Table:
    """The largest effect of Tables 3 and 4 at 400 rows, with one of the authors' settings changed at a time."""
    changes: dict[str, dict[str, Any]] = {
        "range 0.1 to 0.9": {"prob_range": (0.1, 0.9)},
        "coverage on the grid": {"grid_only": True},
        "1,000 draws": {"draws": 1000},
        "rows resampled": {"jittered_draws": resampled_quantiles},
    }
    designs = []
    for number, truths, protocol in [(3, COUNTS, FOR_COUNTS), (4, ORDERED, FOR_ORDERED)]:
        original, truth = table(number).designs[-2], list(truths.values())[-1]
        for name, change in changes.items():
            if (changed := replace(protocol, **change)) != protocol:
                designs.append(Design(f"{original.name}: {name}", partial(rivals, truth, 400, changed), original.paper))
    return Table(designs, replications=1000, paper_replications=5000, rounding=0.01)


# One line for each design and sample size, in the order of the tables; the three levels are separated by bars.
PUBLISHED = {
    1: """
    .99 .99 .99 1 .00 | .96 .96 .97 1 .00 | .92 .92 .92 1 .00
    .99 .99 .99 1 .00 | .96 .96 .96 1 .00 | .92 .91 .92 1 .00
    .99 .99 .99 1 .00 | .96 .95 .95 1 .00 | .91 .91 .90 1 .00
    .99 .99 1 1 .00 | .96 .96 .96 .98 .03 | .92 .92 .92 .94 .07
    .99 .99 .99 .99 .20 | .96 .95 .95 .96 .48 | .92 .91 .91 .91 .65
    .99 .99 .99 .99 1 | .96 .96 .95 .95 1 | .91 .91 .91 .91 1
    .99 .99 .99 .99 .16 | .96 .96 .96 .97 .47 | .92 .92 .92 .93 .65
    .99 .99 .99 .99 1 | .96 .96 .96 .96 1 | .92 .91 .92 .92 1
    .99 .99 .99 .99 1 | .96 .95 .95 .95 1 | .91 .92 .91 .91 1
    """,
    2: """
    .98 .98 .98 1 .00 | .94 .94 .93 1 .00 | .89 .88 .88 1 .00
    .98 .99 .99 1 .00 | .94 .95 .94 1 .00 | .89 .90 .89 1 .00
    .99 .99 .99 1 .00 | .95 .95 .95 1 .00 | .89 .90 .90 1 .00
    .98 .98 .98 .99 .02 | .94 .94 .93 .95 .11 | .89 .88 .87 .90 .21
    .98 .98 .98 .98 .62 | .94 .95 .94 .94 .88 | .89 .89 .89 .89 .95
    .99 .99 .99 .99 1 | .95 .95 .95 .95 1 | .89 .90 .90 .90 1
    .98 .98 .98 .98 .60 | .94 .93 .93 .94 .88 | .89 .88 .87 .88 .95
    .98 .99 .98 .98 1 | .94 .94 .94 .94 1 | .89 .89 .89 .89 1
    .99 .99 .99 .99 1 | .95 .95 .95 .95 1 | .89 .90 .90 .90 1
    """,
    3: """
    1 1 .99 .00 1.61 4.00 1.47 1.47 | 1 1 .97 .00 1.32 3.99 1.21 1.21 | 1 1 .93 .00 1.18 3.96 1.08 1.08
    1 1 .99 .01 .75 3.98 .67 .67 | 1 1 .96 .01 .63 3.93 .56 .56 | 1 1 .91 .01 .57 3.74 .51 .51
    1 1 .01 .00 1.56 3.99 1.44 1.44 | .98 1 .00 .00 1.28 3.81 1.19 1.19 | .94 1 .00 .00 1.15 3.47 1.06 1.06
    .99 1 .00 .00 .73 2.76 .66 .66 | .96 1 .00 .00 .61 2.26 .55 .55 | .91 1 .00 .00 .55 2.08 .50 .50
    .99 1 .02 .00 1.52 3.92 1.42 1.42 | .97 1 .00 .00 1.26 3.32 1.17 1.17 | .93 1 .00 .00 1.13 2.75 1.05 1.05
    .99 1 .00 .00 .72 2.34 .65 .65 | .96 1 .00 .00 .61 2.07 .54 .54 | .92 1 .00 .00 .55 2.02 .49 .49
    """,
    4: """
    1 1 .99 .01 1.34 4.00 1.48 1.48 | 1 1 .96 .00 1.12 4.00 1.21 1.21 | 1 1 .92 .00 1.01 3.98 1.08 1.08
    1 1 .99 .00 .66 3.99 .64 .64 | 1 1 .95 .00 .56 3.95 .54 .54 | 1 1 .91 .00 .51 3.82 .49 .49
    .99 1 .07 .01 1.33 3.94 1.50 1.50 | .95 1 .01 .00 1.11 3.57 1.22 1.22 | .90 1 .00 .00 1.01 3.17 1.09 1.09
    .98 1 .00 .00 .66 2.34 .65 .65 | .94 1 .00 .00 .56 2.06 .55 .55 | .89 1 .00 .00 .50 2.01 .50 .50
    .98 1 .14 .02 1.32 3.86 1.59 1.59 | .94 1 .02 .00 1.10 3.08 1.28 1.28 | .88 1 .00 .00 1 2.62 1.13 1.13
    .98 1 .00 .00 .65 2.03 .67 .67 | .94 1 .00 .00 .55 2.00 .56 .56 | .89 1 .00 .00 .50 2.00 .51 .51
    """,
}
TABLES = {f"discrete-{number}": table(number) for number in PUBLISHED} | {"discrete-settings": settings()}
