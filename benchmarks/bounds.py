"""Bounds on individual effects: the bootstrap on Project STAR, and time and memory as the data grow."""

from collections.abc import Iterator

import numpy as np

import quantbook as qb
from benchmarks.harness import Row, in_fresh_process, seconds, speedup
from quantbook.kernels.compile import Floats

DELTAS = np.linspace(-100, 100, 200)
DRAWS = 1000
LARGE = """
import time, numpy as np, quantbook as qb
n = {rows}
y, group = np.random.default_rng(0).normal(size=2 * n), np.arange(2 * n) % 2
small = qb.effect_bounds(y[:2000], group=group[:2000], rng=0); small.cdf(); small.quantile()
start = time.perf_counter()
bounds = qb.effect_bounds(y + group, group=group, rng=0, progress=False)
bounds.cdf(np.linspace(-4, 6, 200)); bounds.quantile()
print(time.perf_counter() - start)
"""


def numpy_bounds(treated: Floats, control: Floats) -> Floats:
    """Both bounds at every delta, by sorting and `searchsorted`."""
    one, zero = np.sort(treated), np.sort(control)
    ahead = np.arange(1, one.size + 1) / one.size - np.searchsorted(zero, one - DELTAS[:, None]) / zero.size
    behind = np.arange(1, zero.size + 1) / zero.size - np.searchsorted(one, zero + DELTAS[:, None], "right") / one.size
    return np.array([np.maximum(ahead.max(axis=1), 0), 1 - np.maximum(behind.max(axis=1), 0)])


def rows() -> Iterator[Row]:
    star = qb.datasets.load_star().dropna(subset="reading")
    treated, control = (star.loc[star["class"] == name, "reading"].to_numpy() for name in ("small", "regular"))

    def ours(method: str) -> Floats:
        bounds = qb.effect_bounds("reading", star, group="class", draws=DRAWS, rng=0, n_jobs=1)
        return bounds.cdf(DELTAS, method=method)[["lower_bound", "upper_bound"]].to_numpy().T

    def loop() -> list[Floats]:
        rng = np.random.default_rng(0)
        return [
            numpy_bounds(rng.choice(treated, treated.size), rng.choice(control, control.size))
            for _ in range(DRAWS // 10)
        ]

    np.testing.assert_allclose(ours("bootstrap"), numpy_bounds(treated, control), atol=1e-12)
    peer = 10 * seconds(loop, repeats=1, warm=False)
    beside = "a NumPy loop that sorts and calls searchsorted for each draw (100 draws timed, times ten)"
    work = "STAR, bounds at 200 values, 1,000 draws"
    yield speedup(f"{work}: both bounds in every draw", beside, seconds(lambda: ours("bootstrap")), peer, 20)
    yield speedup(f"{work}: uniform band", beside, seconds(lambda: ours("uniform")), peer, 20)

    for size in (2_000, 20_000, 1_000_000):
        printed, megabytes = in_fresh_process(LARGE.format(rows=size))
        work = f"effect_bounds, {size:,} distinct outcomes in each group, 200 values and 91 quantiles"
        yield Row(work, "", megabytes, "MB at peak", at_most=1000, detail=f"{float(printed):.3g} s")
