"""Order-statistic intervals, beside SciPy's bootstrap and the stated times of Kaplan's R code."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import quantbook as qb
from benchmarks.harness import Row, in_fresh_process, seconds, speedup
from quantbook.kernels.compile import Floats
from simulations.order_statistics import curve

POINTS = np.linspace(0.04, 0.96, 47)
BOOTSTRAP = "scipy.stats.bootstrap, 9,999 percentile resamples"
STATED = "Kaplan's R code (a stated time, not measured in this run)"


def curve_data(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.uniform(size=n)
    return pd.DataFrame({"x": x, "y": curve(x) + 0.2 * rng.normal(size=n)})


def both_kinds(data: pd.DataFrame) -> None:
    for joint in (False, True):
        qb.conditional_interval("y ~ x", data, at=POINTS, joint=joint).tidy()


def _median_gap(first: Floats, second: Floats, axis: int = -1) -> Floats:
    return np.asarray(np.median(second, axis=axis) - np.median(first, axis=axis))


def _small_samples() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.lognormal(size=1000), "arm": np.arange(1000) % 2})
    y = data["y"].to_numpy()
    bootstrap = partial(stats.bootstrap, n_resamples=9999, method="percentile", rng=0)
    ours = seconds(lambda: qb.quantile_interval("y", data).tidy(), 51)
    yield speedup("A median, 1,000 rows", BOOTSTRAP, ours, seconds(lambda: bootstrap((y,), np.median)), 100)
    ours = seconds(lambda: qb.quantile_interval("y", data, group="arm").tidy(), 51)
    peer = seconds(lambda: bootstrap((y[::2], y[1::2]), _median_gap))
    yield speedup("A difference of medians, 1,000 rows", BOOTSTRAP, ours, peer, 30)

    few = data.head(200)
    ours = seconds(lambda: qb.quantile_interval("y", few, prob=[0.25, 0.5, 0.75], joint=True).tidy(), 21)
    yield speedup("Three joint quantiles, 200 rows", STATED, ours, 0.31, 10)
    ours = seconds(lambda: qb.quantile_interval("y", few, prob=[0.25, 0.75], contrast=[-1, 1]).tidy(), 21)
    yield speedup("An interquartile range, 200 rows", STATED, ours, 0.46, 10)


def _peak_megabytes(n: int) -> float:
    return in_fresh_process(f"from benchmarks.intervals import *; both_kinds(curve_data({n}))")[1]


def rows() -> Iterator[Row]:
    yield from _small_samples()
    usual, large = 204_800, 2_048_000
    times = {n: seconds(partial(both_kinds, curve_data(n))) for n in (usual, large)}
    yield speedup("Conditional medians, 204,800 rows, 47 points, pointwise and joint", STATED, times[usual], 6.5, 15)

    # Sorting 10 times the rows takes 11.9 times as long; the margin is for the processor's cache.
    growth, detail = times[large] / times[usual], f"{times[large]:.3g} s"
    yield Row("Conditional medians, 2,048,000 rows", "a tenth of the rows", growth, "x the time", None, 15, detail)
    floor, small, big = map(_peak_megabytes, (2048, usual, large))
    for n, peak in ((usual, small), (large, big)):
        work, per_row = f"Conditional medians, {n:,} rows: memory", (peak - floor) * 2**20 / n
        yield Row(work, "", per_row, "bytes a row", None, 300, f"peak {peak:.0f} MB, {floor:.0f} MB of it fixed")
    outcome = curve_data(large)["y"]
    quartiles = seconds(lambda: qb.quantile_interval(outcome, prob=[0.25, 0.5, 0.75], joint=True))
    ratio = quartiles / seconds(lambda: np.sort(outcome))
    yield Row("Three joint quantiles, 2,048,000 rows", "numpy.sort", ratio, "x the time", detail=f"{quartiles:.3g} s")
