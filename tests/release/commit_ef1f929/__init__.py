"""Seeded calls that span the estimators, models and schemes, written against commit ef1f929's public interface.

Each takes further options as keywords, and returns a result.
"""

import numpy as np

import quantbook as qb

from ..survey import survey


def effects(formula, **own):
    return lambda **options: qb.quantile_effects(formula, survey(), group="took", draws=100, rng=1, **own, **options)


def insurance(**options):
    return qb.quantile_effects("visits", qb.datasets.load_nmes(), group="insurance", rng=1, **options)


def schools(**options):
    star = qb.datasets.load_star()
    return qb.quantile_effects("reading", star, group="class", cluster="school", draws=100, rng=2, **options)


def one_distribution(**options):
    design = {"weights": "w", "cluster": "village", "strata": "district", "bootstrap": "multinomial"}
    return qb.quantile_bands("pay", survey(), thresholds=40, draws=100, rng=3, **design, **options)


def decomposition(**options):
    steps = [qb.MinimumWage(1.2), "union"]
    formula, own = "log_wage ~ school + union", {"thresholds": 15, "variance": True, "overlap": "extrapolate"}
    return qb.decompose(formula, qb.datasets.load_cps(), group="year", steps=steps, draws=40, rng=4, **own, **options)


def shifted(**options):
    own = {"covariates": lambda people: people.assign(x=0.8 * people.x + 0.2), "model": "probit", "thresholds": 20}
    return qb.counterfactual("pay ~ x + site", survey(), draws=100, rng=5, **own, **options)


def other_people(**options):
    people = survey()
    return qb.counterfactual("count ~ x", people[:600], covariates=people[600:], draws=100, rng=6, **options)


def supplied(**options):
    counts, rng = {"a": [30, 50, 20, 40], "b": [20, 30, 50, 40]}, np.random.default_rng(7)
    estimates = {name: np.cumsum(count) / 140 for name, count in counts.items()}
    draws = {name: rng.dirichlet(count, 200).cumsum(axis=1) for name, count in counts.items()}
    return qb.bands_from_draws([0, 1, 2, 3], estimates, draws, support="counts", **options)


def bounds(formula, **own):
    return lambda **options: qb.effect_bounds(formula, survey(), group="took", draws=100, rng=8, **own, **options)


#: Calls with an `inference` option, which gives the release's numbers when it is "published".
BOOTSTRAPPED = {
    "insurance": insurance,
    "schools": schools,
    "one distribution": one_distribution,
    "continuous": effects("pay"),
    "rating": effects("rating ~ site", bootstrap="multiplier"),
    "exact band": effects("count", bootstrap="exact"),
    "subsampling": effects("pay", bootstrap="subsampling", shape="isotonic", thresholds=50),
    "logit": effects("pay ~ x + site", weights="w", cluster="village", thresholds=20),
    "treated": effects("count ~ x", model="cloglog", population="treated", bootstrap="m-out-of-n"),
    "compliers": effects("count ~ site", instrument="offer"),
    "poisson": effects("count ~ x", model="poisson"),
    "location-scale": effects("pay ~ x", model="location-scale", thresholds=20),
    "cox": effects("pay ~ x", model="cox", thresholds=20),
    "quantile": effects("pay ~ x", model="quantile", thresholds=20),
    "censored": effects("floored ~ x", model="censored-quantile", censor=2, thresholds=20),
    "decomposition": decomposition,
    "shifted": shifted,
    "other people": other_people,
    "supplied": supplied,
    "bounds": bounds("pay", cluster="village"),
    "bounds with covariates": bounds("count ~ site"),
    "specification": lambda **options: qb.specification_test("count ~ x", survey(), draws=100, rng=9, **options),
}
#: Calls without one.
OTHERS = {
    "interval": lambda: qb.quantile_interval("pay", survey()[:60], group="took", prob=[0.25, 0.5]),
    "conditional": lambda: qb.conditional_interval("pay ~ x", survey(), at=[-0.5, 0.5]),
    "partial": lambda: qb.partial_id_interval(0.2, 0.5, 0.05, 0.08, 0.3, n=400),
    "moments": lambda: qb.moment_confidence_set(lambda at: survey()[["pay"]] - at, [3.0, 3.3, 3.6], rng=10),
}
#: The calls whose results were saved in format version 1.
SAVED = ("rating", "exact band", "one distribution", "decomposition", "supplied")
