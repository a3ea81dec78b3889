"""The default call on ordinary studies, beside statsmodels fitting each threshold once with no bootstrap at all."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import quantbook as qb
from benchmarks.harness import Row, in_fresh_process, seconds
from quantbook.samples.sample import make_sample

STUDY = "y ~ " + " + ".join(f"x{j}" for j in range(10))
PENSIONS = "assets ~ age + income + school + family_size + married + two_earners + defined_benefit + ira + home_owner"
PEER_THRESHOLDS = 250


def study(rows: int) -> pd.DataFrame:
    """A simulated continuous outcome in two groups, with four continuous covariates and six binary ones."""
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=(rows, 4)), rng.random((rows, 6)) < np.linspace(0.2, 0.5, 6)])
    group = 1 * (rng.logistic(size=rows) < 0.4 * x[:, 0])
    y = x @ np.linspace(0.4, -0.3, 10) + 0.3 * group + rng.normal(size=rows)
    return pd.DataFrame(x).add_prefix("x").assign(group=group, y=y)


def default_call(formula: str, data: pd.DataFrame, group: str, **options: str) -> pd.DataFrame:
    return qb.quantile_effects(formula, data, group=group, rng=1, progress=False, **options).effect()


def printed_call(formula: str, data: pd.DataFrame, group: str) -> str:
    return repr(qb.quantile_effects(formula, data, group=group, rng=1, progress=False))


def statsmodels_seconds(formula: str, data: pd.DataFrame, group: str) -> float:
    """One logit for each group and threshold, averaged over everyone."""
    import statsmodels.api as sm

    sample = make_sample(formula, data, group=group)
    assert sample.design is not None
    x = sample.design.x[sample.design.cell]
    thresholds = np.quantile(sample.y, np.arange(1, PEER_THRESHOLDS + 1) / (PEER_THRESHOLDS + 1))

    def fit_all() -> None:
        for rows in sample.group == 0, sample.group == 1:
            for threshold in thresholds:
                sm.GLM(1.0 * (sample.y[rows] <= threshold), x[rows], sm.families.Binomial()).fit().predict(x).mean()

    with warnings.catch_warnings(action="ignore"):
        return seconds(fit_all, 1, warm=False)


def beside_statsmodels(work: str, formula: str, data: pd.DataFrame, group: str, most: float) -> Row:
    ours, peer = seconds(partial(printed_call, formula, data, group), 5), statsmodels_seconds(formula, data, group)
    beside, detail = "statsmodels GLM at 250 thresholds, no draw", f"{ours:.3g} s against {peer:.3g} s"
    return Row(f"{work}, 1,000 draws, printed", beside, ours / peer, "x its time", at_most=most, detail=detail)


def study_seconds(rows: int) -> float:
    default_call(STUDY, study(3000), "group")  # loads the kernels
    return seconds(partial(default_call, STUDY, study(rows), "group"), 1, warm=False)


def million_rows() -> Iterator[Row]:
    (small, _), (large, peak) = (
        in_fresh_process(f"from benchmarks.ordinary import *; print(study_seconds({rows}))") for rows in (10**5, 10**6)
    )
    work, detail = "1 million simulated rows, 10 covariates", f"{float(large):.3g} s against {float(small):.3g} s"
    yield Row(work, "100,000 rows", float(large) / float(small), "x the time", at_most=12, detail=detail)
    yield Row(f"{work}: peak memory", "", peak, "MB", at_most=2000)


def cubic() -> Row:
    """Exact refits of a flexible model, whose fits are hardest at counts with a few rows beyond them."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=12_000), "group": rng.integers(2, size=12_000)})
    data["y"] = rng.poisson(2.9 * np.exp(data.x / 4))
    line, curve = (
        seconds(partial(default_call, formula, data, "group", refit="exact"), 1)
        for formula in ("y ~ x", "y ~ x + I(x**2) + I(x**3)")
    )
    work, detail = (
        "12,000 simulated counts, a cubic in one covariate, exact refits",
        f"{curve:.3g} s against {line:.3g} s",
    )
    return Row(work, "a straight line", curve / line, "x the time", at_most=3, detail=detail)


def rows() -> Iterator[Row]:
    yield beside_statsmodels("10,000 simulated rows, 10 covariates", STUDY, study(10_000), "group", 0.15)
    yield beside_statsmodels("The 401(k) data, 9 covariates", PENSIONS, qb.datasets.load_pensions(), "eligible", 0.333)
    yield cubic()
    yield from million_rows()
