"""Reweighting and the doubly robust estimator, beside DoubleML and the time recorded for R's ddecompose."""

import warnings
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

import quantbook as qb
from benchmarks.harness import Row, seconds, speedup
from benchmarks.ordinary import PENSIONS

DECILES = np.arange(1, 10) / 10
DRAWS = 1000
WAGES = "log_wage ~ union + education + experience + married + nonwhite"
DDECOMPOSE_DRAW = 1.1  # CPU seconds, recorded for dfl_decompose 1.0.0 with the same data and formula


def peer_logit() -> Any:
    """scikit-learn's logit, made to accept a single class, which DoubleML sometimes asks it to fit."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    class Tolerant(LogisticRegression):  # type: ignore[misc]
        def fit(self, x: Any, y: Any) -> Any:
            if y.min() != y.max():
                return super().fit(x, y)
            self.classes_, self.coef_ = np.arange(2), np.zeros((1, x.shape[1]))
            self.intercept_ = np.array([np.inf if y[0] else -np.inf])
            return self

    return make_pipeline(StandardScaler(), Tolerant())


def boosting() -> Any:
    """LightGBM, or without it scikit-learn's booster of the same size."""
    if find_spec("lightgbm") is None:
        from sklearn.ensemble import HistGradientBoostingClassifier

        return HistGradientBoostingClassifier(max_iter=100, learning_rate=0.05, max_leaf_nodes=10, early_stopping=False)
    from lightgbm import LGBMClassifier

    return LGBMClassifier(n_estimators=100, learning_rate=0.05, num_leaves=10, n_jobs=1, verbose=-1)


def doubleml_seconds(data: pd.DataFrame, learner: Any) -> float | None:
    """One run of DoubleML at the deciles, with five folds and its joint band. None if it is not installed."""
    if find_spec("doubleml") is None:
        return None
    from doubleml import DoubleMLData, DoubleMLQTE

    flags = {str(name): data[name] == "yes" for name in data.select_dtypes("category")}
    numbers = data.assign(**flags).drop(columns="participates").astype(float)

    def run() -> None:
        np.random.seed(0)  # noqa: NPY002  DoubleML deals its folds from NumPy's global state
        peer = DoubleMLQTE(DoubleMLData(numbers, "assets", "eligible"), learner, learner, quantiles=DECILES, n_folds=5)
        peer.fit().bootstrap(n_rep_boot=DRAWS).confint(joint=True)

    with warnings.catch_warnings(action="ignore"):
        return seconds(run, 1, warm=False)


def doubly_robust(data: pd.DataFrame, learner: Any) -> pd.DataFrame:
    """On one worker, as DoubleML runs."""
    options: dict[str, Any] = {"learner": learner, "draws": DRAWS, "rng": 1, "n_jobs": 1, "progress": False}
    result: qb.Bands = qb.quantile_effects(PENSIONS, data, group="eligible", adjust="doubly-robust", **options)
    return result.effect()


def reweighted(wages: pd.DataFrame) -> pd.DataFrame:
    options: dict[str, Any] = {"weights": "weight", "draws": DRAWS, "rng": 1, "progress": False}
    return qb.decompose(WAGES, wages, group="period", adjust="reweight", **options).effect()


def rows() -> Iterator[Row]:
    pensions, booster = qb.datasets.load_pensions(), boosting()
    for name, ours, theirs, target in ("logit", None, peer_logit(), 15), (type(booster).__name__, booster, booster, 3):
        work, beside = f"401(k), doubly robust, {name}, the whole curve", "DoubleMLQTE at nine quantiles"
        own = seconds(partial(doubly_robust, pensions, ours))
        yield speedup(work, beside, own, doubleml_seconds(pensions, theirs), target)

    work, beside = "Reweighted wage decomposition, 1,000 draws", f"ddecompose's recorded {DDECOMPOSE_DRAW} s a draw"
    yield speedup(work, beside, seconds(partial(reweighted, qb.datasets.load_wages())), DRAWS * DDECOMPOSE_DRAW, 1500)
