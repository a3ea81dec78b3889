"""Coverage of the published bands, and size of their tests, where the truth is known. No paper tabulates these designs.

In place of a published figure, each cell is compared with its nominal rate.
"""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import quantbook as qb
from quantbook.kernels.compile import Floats
from simulations.runner import Design, Table
from simulations.trace import trace, trace_limits

RANGE = (0.1, 0.9)
PROBS, LEVELS = np.linspace(*RANGE, 81), np.linspace(-1, 1, 5)
SHARES = np.array([[5, 4, 3, 2, 1], [1, 2, 3, 4, 5]]) / 15  # of the covariate's levels in each group: confounded
FINE = np.linspace(-30, 30, 60_001)
# For each model, an error law and a scale under which it is the true conditional distribution.
LAWS: dict[str, Any] = {
    "logit": stats.logistic,
    "cloglog": stats.gumbel_l,
    "cox": stats.gumbel_l,
    "loglog": stats.gumbel_r,
}
RUN: dict[str, Any] = {"inference": "published", "n_jobs": 1, "progress": False}
COMMON: dict[str, Any] = {"group": "group", "prob_range": RANGE, "draws": 400, **RUN}


def conditional(model: str, group: int, x: Floats) -> Any:
    centre = 0.6 * x + 0.4 * group
    if model in ("poisson", "gamma"):
        return stats.poisson(np.exp(1 + centre / 2))
    if model == "cauchit":
        return stats.cauchy(centre)
    scale = {"location-scale": np.exp(0.3 * x), "quantile": 1 + 0.3 * x}.get(model, 1)
    return LAWS.get(model, stats.norm)(centre, scale)


def true_quantiles(model: str, structure: int, shares: Floats, at: Floats = FINE) -> Floats:
    cdf = shares @ conditional(model, structure, LEVELS[:, None]).cdf(at)
    return np.asarray(at[np.searchsorted(cdf, PROBS)])


def covered(table: pd.DataFrame, truth: Sequence[Floats]) -> bool:
    trace_limits(table.lower, table.upper)
    return bool(pd.Series(np.concatenate(truth)).between(table.lower, table.upper).all())


def two_groups(model: str, n: int, rng: np.random.Generator) -> pd.DataFrame:
    x = [rng.choice(LEVELS, n, p=shares) for shares in SHARES]
    y = [conditional(model, k, x[k]).rvs(random_state=rng) for k in (0, 1)]
    return pd.DataFrame({"group": np.repeat([0, 1], n), "x": np.concatenate(x), "y": np.concatenate(y)})


def decomposition(
    model: str, truth: Sequence[Floats], options: dict[str, Any], rng: np.random.Generator
) -> dict[str, float]:
    """All three distributions of a decomposition. The linear link is true only when it is saturated."""
    formula, grid = "y ~ C(x)" if model == "linear" else "y ~ x", None if model in ("poisson", "gamma") else 40
    result = qb.decompose(
        formula, two_groups(model, 600, rng), model=model, thresholds=grid, rng=rng, **options, **COMMON
    )
    # The CDF at the thresholds is the strict check: between them, the band has a step's width to spare.
    table = result.cdf()
    trace_limits(table.lower, table.upper)
    true = np.concatenate(
        [SHARES[k] @ conditional(model, j, LEVELS[:, None]).cdf(table.y.unique()) for j, k in ((0, 0), (1, 1), (0, 1))]
    )
    inside = pd.Series(true).between(table.lower, table.upper) | (np.abs(true - 0.5) > 0.4)
    return {"distributions": bool(inside.all()), "quantiles": covered(result.quantile(PROBS), truth)}


def by_model(model: str, **options: str) -> Design:
    at = np.arange(40.0) if model in ("poisson", "gamma") else FINE
    truth = [true_quantiles(model, j, SHARES[k], at) for j, k in ((0, 0), (1, 1), (0, 1))]
    name = ", ".join([model, *options.values()])
    return Design(name, partial(decomposition, model, truth, options), {"distributions": 0.95})


def confounded(rng: np.random.Generator) -> dict[str, float]:
    result = qb.quantile_effects("y ~ x", two_groups("poisson", 500, rng), model="gamma", rng=rng, **COMMON)
    truth = [true_quantiles("poisson", k, SHARES.mean(axis=0), np.arange(40.0)) for k in (0, 1)]
    return {
        "joint": covered(result.quantile(PROBS), truth),
        "effect": covered(result.effect(PROBS), [truth[1] - truth[0]]),
    }


def continuous(rng: np.random.Generator) -> dict[str, float]:
    """Log-normal outcomes with a constant effect of one half."""
    table = pd.DataFrame({"group": np.repeat([0, 1], 500)})
    result = qb.quantile_effects(rng.lognormal(0, 0.5, 1000) + table.group / 2, table, rng=rng, **COMMON)
    truth, half = np.exp(0.5 * special.ndtri(PROBS)), np.full(len(PROBS), 0.5)
    gini = 2 * special.ndtr(0.5 / 2**0.5) - 1
    return {
        "joint": covered(result.quantile(PROBS), [truth, truth + 0.5]),
        "effect": covered(result.effect(PROBS), [half]),
        "direct": covered(result.effect(PROBS, "direct"), [half]),
        "mean": covered(result.functional("mean").tail(1).reset_index(), [half[:1]]),
        "gini": covered(result.functional("gini").head(1), [np.array([gini])]),
        "lorenz": covered(result.lorenz(PROBS).head(len(PROBS)), [special.ndtr(special.ndtri(PROBS) - 0.5)]),
    }


def clustered(rng: np.random.Generator) -> dict[str, float]:
    """300 households of four share a gamma-distributed rate, which makes the counts negative binomial."""
    table = pd.DataFrame({"home": np.arange(1200) // 4, "group": np.arange(1200) // 600, "w": rng.uniform(1, 2, 1200)})
    table["y"] = rng.poisson(rng.gamma(2, size=300)[table.home] * (2 + table.group))
    truth = [stats.nbinom.ppf(PROBS, 2, 1 / (3 + k)) for k in (0, 1)]
    results = [
        qb.quantile_effects("y", table, weights="w", cluster=cluster, rng=rng, **COMMON) for cluster in ("home", None)
    ]
    return {
        name: covered(result.quantile(PROBS), truth)
        for name, result in zip(["joint", "ignoring clusters"], results, strict=True)
    }


def stratified(rng: np.random.Generator) -> dict[str, float]:
    """A survey takes 300 people from each of two strata, one of which is three quarters of the population."""
    stratum = np.repeat([0, 1], 300)
    result = qb.quantile_bands(
        rng.poisson(2 + 4 * stratum),
        weights=3 - 2 * stratum,
        strata=stratum,
        prob_range=RANGE,
        draws=400,
        rng=rng,
        **RUN,
    )
    cdf = np.array([0.75, 0.25]) @ stats.poisson.cdf(np.arange(40), [[2], [6]])
    return {"joint": covered(result.quantile(PROBS), [np.searchsorted(cdf, PROBS).astype(float)])}


def compliers(rng: np.random.Generator) -> dict[str, float]:
    kind, offer = rng.choice(3, 2000, p=[0.6, 0.15, 0.25]), rng.integers(2, size=2000)
    table = pd.DataFrame({"group": 1 * ((kind == 1) | (kind == 0) & (offer == 1))})
    y = rng.poisson(np.choose(kind, [2 + table.group, 5, 1]))
    result = qb.quantile_effects(y, table, instrument=offer, rng=rng, **COMMON)
    return {"joint": covered(result.quantile(PROBS), [stats.poisson.ppf(PROBS, mean) for mean in (2, 3)])}


def sizes(rng: np.random.Generator) -> dict[str, float]:
    """How often each test rejects at 5% when the two groups are the same, so that every hypothesis is true."""
    table = pd.DataFrame({"group": np.repeat([0, 1], 500)})
    smooth, counts = (
        qb.quantile_effects(y, table, rng=rng, **COMMON) for y in (rng.normal(size=1000), rng.poisson(3, 1000))
    )
    tests = {"ks": smooth.test("ks"), "cvm": smooth.test("cvm"), "band": counts.test("band")}
    for rows in tests.values():
        trace(rows.p_value)
    return {
        f"{method}: {h}": p <= 0.05
        for method, rows in tests.items()
        for h, p in zip(rows.hypothesis, rows.p_value, strict=True)
    }


def specification(rng: np.random.Generator) -> dict[str, float]:
    results = {}
    for model in "logit", "location", "poisson":
        table = two_groups(model, 800, rng).head(800)
        with warnings.catch_warnings():
            warnings.simplefilter("error", qb.ConvergenceWarning)
            test = qb.specification_test("y ~ x", table, model=model, thresholds=15, draws=200, rng=rng, **RUN)
        trace(test.p_value)
        results[model] = test.p_value[1] <= 0.05
    return results


MODELS = [
    "logit",
    "probit",
    "cloglog",
    "loglog",
    "cauchit",
    "linear",
    "gamma",
    "poisson",
    "location",
    "location-scale",
    "cox",
]
SCHEMES = ["multinomial", "multiplier", "m-out-of-n", "subsampling"]
NOMINAL = 10**9  # a nominal rate has no simulation error
TESTED = [
    f"{method}: {h}" for method in ("ks", "cvm") for h in ("no effect", "constant effect", "effect >= 0", "effect <= 0")
]
TABLES = {
    "coverage-designs": Table(
        [
            Design("continuous", continuous, dict.fromkeys(["joint", "direct", "mean", "gini", "lorenz"], 0.95)),
            *(
                Design(design.__name__, design, {"joint": 0.95})
                for design in (confounded, clustered, stratified, compliers)
            ),
            Design("tests", sizes, dict.fromkeys(TESTED, 0.05)),
            Design("specification", specification, dict.fromkeys(["logit", "location", "poisson"], 0.05)),
        ],
        400,
        NOMINAL,
    ),
    "coverage-models": Table(
        [
            *(by_model(model, refit=refit) for model in MODELS for refit in ("exact", "one-step")),
            *(
                by_model("logit", bootstrap=scheme, refit=refit)
                for scheme in SCHEMES
                for refit in ("exact", "one-step")
            ),
        ],
        100,
        NOMINAL,
    ),
}
