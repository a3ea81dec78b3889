"""Seeded calls that span the ten estimators and the command line, written against commit 8872ff7's public interface.

They dwell on what is new since commit ef1f929. Each takes further options as keywords, and returns a result.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import quantbook as qb
from quantbook.cli.main import main

from ..survey import longer_survey

REPLICATES = {"weights": "w", "replicates": [f"replicate{k}" for k in range(20)], "replicate_scale": 4 / 20}


def call(estimator, formula, data=longer_survey, **own):
    """Few draws and thresholds keep the calls quick, and their saved files small."""
    return lambda **options: estimator(formula, data(), **{"draws": 40, "rng": 1} | own | options)


def effects(formula, **own):
    return call(qb.quantile_effects, formula, **{"group": "took"} | own)


def did(formula, **own):
    return call(qb.did_effects, formula, group="took", time="year", **own)


def few_people():
    return longer_survey()[:200]


def counted():
    """The survey as a table of counts."""
    return longer_survey().groupby(["count", "took", "site"]).size().rename("people").reset_index()


def with_a_learner(**options):
    learner = pytest.importorskip("sklearn.linear_model").LogisticRegression(tol=1e-10)
    return effects("rating ~ x + site", adjust="doubly-robust", learner=learner, folds=3)(**options)


def supplied(**options):
    counts, rng = {"a": [30, 50, 20, 40], "b": [20, 30, 50, 40]}, np.random.default_rng(7)
    estimates = {name: np.cumsum(count) / 140 for name, count in counts.items()}
    draws = {name: rng.dirichlet(count, 40).cumsum(axis=1) for name, count in counts.items()}
    return qb.bands_from_draws([0, 1, 2, 3], estimates, draws, support="counts", **options)


def command(line):
    """A command line on the simulated survey. Its result is the table that `--csv` writes."""

    def run(**options):
        name, *flags = line.split()
        flags += [word for option, value in options.items() for word in (f"--{option}", value)]
        with tempfile.TemporaryDirectory() as folder:
            source, table = Path(folder, "survey.csv"), Path(folder, "table.csv")
            longer_survey().to_csv(source, index=False)
            assert main([name, str(source), *flags, "--csv", str(table)]) == 0
            return pd.read_csv(table)

    return run


#: Calls with an `inference` option. Every number is kept when it is "published", and the estimates by default.
BOOTSTRAPPED = {
    "one duration": call(qb.quantile_bands, "weeks", event="ended", thresholds=10),
    "continuous": effects("pay"),
    "logit": effects("pay ~ x + site", weights="w", cluster="village", strata="district", thresholds=10),
    "exact band": effects("count", bootstrap="exact"),
    "arms": effects("rating", group="site", baseline="b"),
    "arms with covariates": effects("count ~ x", group="site"),
    "two of three arms": effects("count", group="site", compare=("c", "a")),
    "durations": effects("weeks", data=few_people, event="ended"),
    "durations with covariates": effects("weeks ~ x", event="ended", thresholds=10),
    "replicates": effects("count ~ x", **REPLICATES),
    "counts": effects("count ~ site", data=counted, counts="people"),
    "reweighted": effects("count ~ x + site", adjust="reweight", cluster="village"),
    "reweighted treated": effects("pay ~ x", adjust="reweight", population="treated", weights="w", thresholds=10),
    "reweighted compliers": effects("count ~ x", adjust="reweight", instrument="offer"),
    "doubly robust": effects("pay ~ x + site", adjust="doubly-robust", weights="w", thresholds=10),
    "doubly robust by design": effects("rating ~ x", data=few_people, adjust="doubly-robust", propensity="chance"),
    "doubly robust compliers": effects("count ~ x", adjust="doubly-robust", instrument="offer", folds="fold"),
    "doubly robust with a learner": with_a_learner,
    "changes in changes": did("later_pay", before=2019, after=2020, thresholds=20),
    "changes with ties": did("count", data=few_people, before=2019, after=2020),
    "distribution regression in differences": did("later_pay ~ x", before=2019, after=2020, thresholds=10),
    "differences without covariates": did("count", method="distribution", cluster="village", before=2018, after=2020),
    "decomposition": call(qb.decompose, "count ~ x", group="took", cluster="village", variance=True, thresholds=5),
    "reweighted decomposition": call(qb.decompose, "count ~ x + site", group="took", adjust="reweight"),
    "counterfactual": call(qb.counterfactual, "count ~ x", covariates=lambda people: people.assign(x=0.5 * people.x)),
    "supplied": supplied,
    "bounds": call(qb.effect_bounds, "count", data=counted, group="took", counts="people"),
    "bounds with replicates": call(qb.effect_bounds, "pay", group="took", **REPLICATES),
    "specification": call(qb.specification_test, "count ~ x", model="poisson"),
    "effects command": command("effects --outcome count --group took --covariates x --adjust doubly-robust --draws 40"),
    "durations command": command("effects --outcome weeks --event ended --group site --probs 0.25 0.5 --draws 40"),
    "did command": command("did --outcome later_pay --group took --time year --before 2019 --after 2020 --draws 40"),
    "decompose command": command("decompose --formula count~x --group took --weights w --probs 0.5 --draws 40"),
    "bounds command": command("bounds --outcome count --group took --draws 40"),
}
#: Calls whose limits are always calibrated. Their estimates are kept.
CALIBRATED = {
    "rif regression": call(qb.rif_regression, "pay ~ x + site", statistic=[0.5, "90-10", "variance"], weights="w"),
    "rif decomposition": call(qb.rif_decomposition, "weeks ~ x + site", group="took", statistic=[0.25, "gini"]),
}
#: Calls that need no bootstrap of the rows. Every number is kept.
OTHERS = {
    "interval": lambda: qb.quantile_interval("count", counted(), group="took", counts="people", prob=[0.25, 0.5]),
    "conditional": lambda: qb.conditional_interval("pay ~ x", longer_survey(), at=[-0.5, 0.5], group="took"),
    "interval command": command("interval --outcome pay --probs 0.1 0.5 --joint"),
}
#: The calls whose results were saved, and under which inference. Between them they fill every part of the format.
SAVED = {
    "arms": "published",
    "exact band": "calibrated",
    "durations": "calibrated",
    "replicates": "calibrated",
    "reweighted": "published",
    "doubly robust by design": "calibrated",
    "changes with ties": "calibrated",
    "decomposition": "calibrated",
}
