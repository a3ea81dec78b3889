"""Coverage of the doubly robust band with real learners, in simulated studies where the treatment does nothing.

Five normal covariates raise both the chance of treatment and the outcome, so what a learner misses shows as an effect.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier

import quantbook as qb
from quantbook.kernels.compile import Floats
from simulations.runner import Design, Table
from simulations.studies import PROBS, RANGE
from simulations.trace import trace, trace_limits

ROWS, DRAWS = 1000, 399
FOLDS = 3  # fewer than the default, and few ratings, keep a replication cheap
RATINGS = np.arange(-1.0, 3.0)  # the outcome is a latent one, rounded up to one of these
COVARIATES = ["a", "b", "c", "d", "e"]
FORMULA = "y ~ " + " + ".join(COVARIATES)
ALPHA = 0.05
_NORMAL = norm.ppf((np.arange(200) + 0.5) / 200)  # a standard normal population, as a grid


@dataclass(frozen=True)
class Study:
    """The treatment follows a logit in an index of the covariates, and the latent outcome is logistic around it."""

    intercept: float = 0  # of the logit: 0 treats half of the people, and -1.8 a sixth
    bend: float = 0  # how much of the index is the size of the first covariate, which the formula leaves out

    def index(self, first: Floats, others: Floats) -> Floats:
        """From the first covariate and the sum of the other four."""
        return np.asarray(0.4 * (first + others) + self.bend * (np.abs(first) - np.sqrt(2 / np.pi)))

    @cached_property
    def cdf(self) -> Floats:
        """The true CDF at every rating but the last. It is the same with the treatment and without."""
        index = self.index(_NORMAL[:, None], 2 * _NORMAL).ravel()
        return np.asarray(expit(RATINGS[:-1, None] - index).mean(axis=1))

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        x = rng.normal(size=(ROWS, len(COVARIATES)))
        index = self.index(x[:, 0], x[:, 1:].sum(axis=1))
        treated = rng.random(ROWS) < expit(self.intercept + index)
        y = np.clip(np.ceil(index + rng.logistic(size=ROWS)), RATINGS[0], RATINGS[-1])
        return pd.DataFrame(x, columns=COVARIATES).assign(y=y, treated=treated)


def _holds(table: pd.DataFrame, truth: Floats | float) -> bool:
    trace_limits(table.lower, table.upper)
    return bool(((table["lower"] <= truth) & (truth <= table["upper"])).all())


def _covers(result: qb.Bands, cdf: Floats) -> bool:
    """Whether the joint band holds both CDFs, both quantile functions, and no effect."""
    quantiles = RATINGS[np.searchsorted(cdf, PROBS)]
    return (
        _holds(result.cdf(RATINGS[:-1]), np.tile(cdf, 2))
        and _holds(result.quantile(PROBS), np.tile(quantiles, 2))
        and _holds(result.effect(PROBS), 0)
    )


def replicate(study: Study, learner: Any, rng: np.random.Generator) -> dict[str, float]:
    options: dict[str, Any] = {"adjust": "doubly-robust", "learner": learner, "folds": FOLDS, "prob_range": RANGE}
    options |= {"draws": DRAWS, "rng": rng, "n_jobs": 1, "progress": False}
    with warnings.catch_warnings(record=True, action="always", category=qb.QuantbookWarning) as caught:
        result = qb.quantile_effects(FORMULA, study.draw(rng), group="treated", **options)
    mean_effect = result.functional("mean").tail(1)
    p_value = result.test().set_index("hypothesis")["p_value"]["no effect"]
    trace(p_value)
    return {
        "band covers": _covers(result, study.cdf),
        "mean effect covered": _holds(mean_effect, 0),
        "test rejects": p_value <= ALPHA,
        "warned": any(issubclass(warning.category, qb.QuantbookWarning) for warning in caught),
        "recalibrated": any("recalibrated" in note for note in result._about.notes),
        "bias of the mean effect": mean_effect["estimate"].item(),
    }


STUDIES = {
    "25 neighbours": (Study(), KNeighborsClassifier(25)),
    "25 neighbours, a bend": (Study(bend=0.8), KNeighborsClassifier(25)),
    "balanced logit, a sixth treated": (Study(intercept=-1.8), LogisticRegression(class_weight="balanced")),
    "small forest": (Study(), RandomForestClassifier(10, min_samples_leaf=10)),
    "small boosting": (
        Study(),
        HistGradientBoostingClassifier(max_iter=15, max_depth=3, learning_rate=0.2, max_bins=16),
    ),
}
_LONGER = {"25 neighbours": 1000, "small boosting": 300}  # a replication takes most of a second
_DESIGNS = [Design(name, partial(replicate, *study), {}, _LONGER.get(name)) for name, study in STUDIES.items()]
TABLES = {"learners": Table(_DESIGNS, replications=100, paper_replications=1)}
