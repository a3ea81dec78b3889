"""Uniform bands on the Oregon data beside statsmodels, and on ten million counts beside pandas."""

import os
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm

import quantbook as qb
from benchmarks.harness import Row, in_fresh_process, seconds, speedup
from quantbook.formulas.basis import Basis
from quantbook.samples.sample import make_sample

SATURATED, MAIN_EFFECTS = "visits ~ C(wave) * C(household_size)", "visits ~ C(wave) + C(household_size)"
DRAWS, PEER_DRAWS = 1000, 3


def oregon(formula: str, data: pd.DataFrame) -> pd.DataFrame:
    result = qb.quantile_effects(
        formula, data, group="lottery", weights="weight", cluster="household", thresholds=range(16), draws=DRAWS, rng=1
    )
    return result.effect()


def statsmodels_seconds(formula: str, data: pd.DataFrame) -> float:
    """A logit for each group, threshold and draw, averaged over everyone; a few draws are timed and scaled up."""
    sample = make_sample(formula, data, group="lottery", weights="weight", cluster="household")
    assert sample.design is not None and sample.cluster is not None
    x, households = sample.design.x[sample.design.cell][:, Basis.of(sample.design.x).kept], sample.cluster
    rng = np.random.default_rng(0)

    def draw() -> None:
        w = sample.weights * rng.exponential(size=households.max() + 1)[households]
        for rows in sample.group == 0, sample.group == 1:
            for threshold in range(16):
                model = sm.GLM(
                    1.0 * (sample.y[rows] <= threshold), x[rows], sm.families.Binomial(), var_weights=w[rows]
                )
                np.average(model.fit().predict(x), weights=w)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return DRAWS * seconds(draw, PEER_DRAWS, warm=False)


def first_calls() -> Iterator[Row]:
    code = (
        "import time, quantbook as qb; data = qb.datasets.load_oregon(); start = time.perf_counter()\n"
        f"qb.quantile_effects({MAIN_EFFECTS!r}, data, group='lottery', weights='weight', cluster='household', "
        "thresholds=range(16), rng=1).effect(); print(time.perf_counter() - start)"
    )
    with tempfile.TemporaryDirectory() as cache:
        (cold, peak), (cached, _) = (in_fresh_process(code, {**os.environ, "NUMBA_CACHE_DIR": cache}) for _ in range(2))
    yield Row(
        "Oregon: first call after install",
        "",
        float(cold),
        "s",
        at_most=20,
        detail=f"{float(cached):.2g} s in a later process",
    )
    yield Row("Oregon: peak memory of the process, compiling included", "", peak, "MB", at_most=500)


def rows() -> Iterator[Row]:
    data = qb.datasets.load_oregon()
    for work, formula, target in ("saturated", SATURATED, 5000), ("eight main-effect dummies", MAIN_EFFECTS, 2000):
        ours, peer = seconds(partial(oregon, formula, data), 5), statsmodels_seconds(formula, data)
        yield speedup(
            f"Oregon, logit, 16 thresholds, 1,000 clustered draws: {work}", "statsmodels GLM", ours, peer, target
        )
    rng = np.random.default_rng(0)
    counts = pd.DataFrame({"group": rng.integers(2, size=10**7), "y": rng.poisson(3, 10**7)})
    ours = seconds(lambda: qb.quantile_effects("y", counts, group="group", rng=1).effect())
    peer = seconds(lambda: counts.groupby("group")["y"].value_counts())
    work, detail = "10 million simulated counts, two groups, 1,000 draws", f"{ours:.3g} s against {peer:.3g} s"
    yield Row(work, "pandas value_counts", ours / peer, "x its time", at_most=3, detail=detail)
    yield from first_calls()
