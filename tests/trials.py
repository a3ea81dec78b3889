"""A small simulated study, and a value to try for each option, from which any estimator of the catalogue is called."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from quantbook.catalogue import estimators
from quantbook.datasets.files import own_copy, where_to_put
from quantbook.errors import DataUnavailableError
from quantbook.options import REQUIRED

ESTIMATORS = estimators()
ROWS = 240
REPLICATES = [f"replicate{k}" for k in range(8)]


@cache
def _study():
    rng = np.random.default_rng(22)
    x, offer, village = rng.normal(size=ROWS), rng.integers(2, size=ROWS), rng.integers(60, size=ROWS)
    took = (rng.random(ROWS) < 0.2 + 0.5 * offer + 0.1 * (x > 0)).astype(int)
    union, w = rng.integers(2, size=ROWS), rng.uniform(0.5, 2, ROWS)
    columns = {
        "y": np.exp(1 + 0.3 * x + 0.2 * union + 0.3 * took + 0.5 * rng.normal(size=ROWS)),
        "count": 1 + rng.poisson(np.exp(1 + 0.3 * x + 0.3 * took)),
        "x": x,
        "union": union,
        "site": rng.choice(["north", "south", "west"], ROWS),
        "arm": np.where(took, "new", "current"),
        "offer": offer,
        "year": 2019 + rng.integers(2, size=ROWS),
        "ended": (rng.random(ROWS) < 0.85).astype(int),
        "w": w,
        "copies": rng.integers(1, 3, ROWS),
        "village": village + 60 * took,
        "district": village % 3,
        "chance": 0.45 + 0.1 * (x > 0),
    }
    columns |= {name: w * rng.uniform(0.4, 1.6, ROWS) for name in REPLICATES}
    margin = (2 * offer - 1) * rng.uniform(0, 1, ROWS)  # the offer is made above 0, so the treatment jumps there
    return pd.DataFrame(columns | {"margin": margin, "since": 2020 * took})


def study():
    return _study().copy()


def reference(name):
    """Another program's results, from tests/reference."""
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text(encoding="utf-8"))


def extract(name):
    """One of the extracts of public data that those results were computed on."""
    if (path := own_copy(f"{name}.csv.gz")) is None:
        raise DataUnavailableError(f"To run this test, {where_to_put(f'{name}.csv.gz')}.")
    return pd.read_csv(path)


def with_more_union(people):
    return people.assign(union=1)


def learner():
    from sklearn.linear_model import LogisticRegression

    return LogisticRegression(C=0.1)


#: Values for the options whose kind does not suggest one. An option with several is tried with each.
VALUES = {
    "group": ["arm"],
    "time": ["year"],
    "baseline": ["new"],
    "compare": [("new", "current")],
    "structure": ["new"],
    "before": [2019],
    "after": [2020],
    "adoption": ["since"],
    "cohort": [2020],
    "running": ["margin"],
    "treatment": ["arm"],
    "cutoff": [0.1],
    "bias_bandwidth": [1.2],
    "event": ["ended"],
    "instrument": ["offer"],
    "weights": ["w"],
    "counts": ["copies"],
    "cluster": ["village"],
    "strata": ["district"],
    "blocks": ["site"],
    "by": ["year"],
    "shift": [1.0],
    "factor": [1.3],
    "power": [0.6],
    "rows": [40],
    "replicates": [REPLICATES],
    "replicate_scale": [0.5],
    "propensity": ["chance"],
    "folds": [3],
    "steps": [["union"]],
    "variance": [True],
    "covariates": [lambda people: people.assign(union=0)],
    "reweighting": ["x * union"],
    "statistic": [["gini", 0.25]],
    "support": [(0, np.inf)],
    "thresholds": [7],
    "censor": [1],
    "draws": [30],
    "rng": [2],
    "n_jobs": [2],
    "progress": [lambda done, total: None],
    "level": [0.8],
    "prob": [[0.25, 0.75]],
    "contrast": [[-1, 1]],
    "at": [[0.1, 0.4]],
    "bandwidth": [0.9],
    "null": [3.0],
    "line": [3.0],
    # One model and one scheme of each kind that a rule or the pipeline tells apart.
    "model": ["probit", "poisson", "location"],
    "bootstrap": ["exponential", "subsampling", "exact"],
}
_BY_KIND = {"flag": [True], "number": [0.5], "numbers": [0.5], "count": [3], "range": [(0.2, 0.8)]}
#: What else must be named for an option to be of any use.
COMPANIONS = {
    "replicates": {"weights": "w", "replicate_scale": 0.5},
    "replicate_scale": {"weights": "w", "replicates": REPLICATES},
    "adoption": {"group": None},
    **{name: {"adoption": "since", "group": None} for name in ("controls", "cohort")},
    "censor": {"model": "censored-quantile"},
    "line": {"statistic": "headcount"},
    "subsample": {"bootstrap": "m-out-of-n"},
    "propensity": {"adjust": "reweight"},
    "learner": {"adjust": "doubly-robust"},
    "folds": {"adjust": "doubly-robust"},
    **{name: {"prob": [0.25, 0.75]} for name in ("contrast", "joint")},
    **{name: {"group": "arm"} for name in ("baseline", "compare", "structure")},
}


def trials(estimator):
    """Each (option, value) to try. An option that this file has never heard of gets a value from its kind."""
    found = []
    for name, option in estimator.options.items():
        if name not in ("formula", "data") and option.default is not REQUIRED:
            others = [value for value in option.choices if value != option.default]
            values = [learner()] if name == "learner" else VALUES.get(name) or _BY_KIND.get(option.kind) or others
            assert values, f"Give the option {name!r} a value to try in VALUES."
            found += [(name, value) for value in values]
    return found


def formulas(estimator, covariates="x + union"):
    """The formulas that it takes: with covariates, without, or both."""
    adjusted = "y ~ union" if estimator.name == "attrition_bounds" else f"y ~ {covariates}"  # it takes discrete ones
    return {"needed": [adjusted], "none": ["y"], "optional": [adjusted, "y"]}[estimator.covariates]


def least(estimator):
    """The least that a quick, seeded call must name."""
    options = {
        name: VALUES[name][0]
        for name, each in estimator.options.items()
        if each.default is REQUIRED and name != "formula"
    }
    options |= {name: with_more_union for name, each in estimator.options.items() if each.kind == "change"}
    options |= {"group": "arm"} if "adoption" in estimator.options else {}  # it needs one of the two
    options |= {"bandwidth": 5.0} if "running" in estimator.options else {}  # fewer rows than all give no finite limit
    quick = {"draws": 20, "rng": 1, "thresholds": 10, "shift": 2.0, "rehearsals": 1}
    return options | {name: value for name, value in quick.items() if name in estimator.options}


def call(estimator, formula, data=None, **options):
    """Its result. An exact band is given no draws."""
    options = least(estimator) | options
    if options.get("bootstrap") == "exact" and options.get("draws") == 20:
        del options["draws"]
    return estimator.function(formula, study() if data is None else data, **options)
