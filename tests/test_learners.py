"""A learner is used as it must be: it is fitted, it gets the weights, and it is mended only if it is at fault.

All the data are simulated, and the treatment does nothing.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import BaggingClassifier, StackingClassifier, VotingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import quantbook as qb
from quantbook.effects import doubly_robust

pytestmark = pytest.mark.filterwarnings("error::quantbook.errors.QuantbookWarning")


def study(rows=1200, covariates=2, slope=0.6, intercept=0.0, bend=0.0, seed=0):
    """A binary outcome, so that a learner is fitted three times a fold."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, covariates))
    index = slope * x.sum(axis=1) + bend * (x[:, 0] ** 2 - 1)
    columns = {"y": 1 * (rng.random(rows) < expit(index)), "treated": rng.random(rows) < expit(intercept + index)}
    return pd.DataFrame(x).add_prefix("x").assign(**columns, w=rng.uniform(0.5, 2, rows))


def effects(data, learner, formula=None, **options):
    formula = formula or "y ~ " + " + ".join(data.filter(like="x"))
    options = {"folds": 2, "draws": 40, "rng": 1, "progress": False, "overlap": "extrapolate"} | options
    return qb.quantile_effects(formula, data, group="treated", adjust="doubly-robust", learner=learner, **options)


def estimates(result):
    return result.cdf([0]).estimate.to_numpy()


@pytest.fixture
def unchecked(monkeypatch):
    """`effects`, with the learner's predictions taken as they come."""

    def run(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(doubly_robust, "recalibrate", lambda sample, fold, questions, answers, _: (answers, []))
            return effects(*arguments, **options)

    return run


# ---- Meta-estimators


def test_a_stack_has_probabilities_only_once_it_is_fitted():
    stack, data = StackingClassifier([("logit", LogisticRegression()), ("bayes", GaussianNB())], cv=2), study()
    assert not hasattr(stack, "predict_proba")
    for learner in stack, make_pipeline(StandardScaler(), stack):
        np.testing.assert_allclose(estimates(effects(data, learner)), estimates(effects(data, None)), atol=0.01)


def test_a_classifier_that_never_has_probabilities_is_refused():
    with pytest.raises(qb.InputError, match="with predict_proba"):
        effects(study(), LinearSVC())


RECEIVED = []


class Recorder(LogisticRegression):
    """Notes whether each fit was given weights."""

    def fit(self, x, y, sample_weight=None):
        RECEIVED.append(sample_weight is not None and np.ptp(sample_weight) > 0)
        return super().fit(x, y, sample_weight)


def scaled(last):
    return Pipeline([("scale", StandardScaler()), ("last", last)])


def search(estimator, grid=None):
    return GridSearchCV(estimator, grid or {}, cv=2, error_score="raise")


ARRIVING = {
    "pipeline": scaled(Recorder()),
    "search": search(Recorder()),
    "random search of a pipeline": RandomizedSearchCV(scaled(Recorder()), {"last__C": [1]}, n_iter=1, cv=2),
    "pipeline of a search of a pipeline": scaled(search(scaled(Recorder()))),
    "calibrated": CalibratedClassifierCV(Recorder(), cv=2),
    "stack with a search": StackingClassifier([("one", search(Recorder()))], Recorder(), cv=2),
}
STOPPED = {
    "neighbours in a search": search(scaled(KNeighborsClassifier(25))),
    "neighbours among the candidates": search(scaled(Recorder()), {"last": [Recorder(), KNeighborsClassifier(25)]}),
    "calibrated pipeline": CalibratedClassifierCV(scaled(Recorder()), cv=2),
    "calibrated search": CalibratedClassifierCV(search(Recorder()), cv=2),
    "vote with a pipeline": VotingClassifier([("one", scaled(Recorder()))], voting="soft"),
    "bagged neighbours": BaggingClassifier(KNeighborsClassifier(25), 2),
    "one against the rest": OneVsRestClassifier(Recorder()),
}


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", ARRIVING)
def test_the_weights_arrive(name, routing):
    RECEIVED.clear()
    with sklearn.config_context(enable_metadata_routing=routing):
        effects(study(400), ARRIVING[name], weights="w", propensity=0.5, n_jobs=1)
    assert RECEIVED and all(RECEIVED)


@pytest.mark.filterwarnings("ignore:Since .* does not appear to accept sample_weight")
@pytest.mark.parametrize("name", STOPPED)
def test_weights_that_do_not_arrive_are_warned_of(name):
    with pytest.warns(qb.QuantbookWarning, match="fitted without 'w'"):
        assert "fitted without" in " ".join(
            repr(effects(study(400), STOPPED[name], weights="w", propensity=0.5)).split()
        )


def test_published_inference_still_gives_a_search_no_weights():
    RECEIVED.clear()
    with pytest.warns(qb.QuantbookWarning, match="fitted without 'w'"):
        effects(study(400), search(Recorder()), weights="w", inference="published")
    assert RECEIVED and not any(RECEIVED)


# ---- Learners at fault


class Distorted(ClassifierMixin, BaseEstimator):
    """A logit whose log odds are multiplied by `scale`."""

    def __init__(self, scale=1.0):
        self.scale = scale

    def fit(self, x, y):
        self.logit_ = LogisticRegression().fit(x, y)
        return self

    def predict_proba(self, x):
        chance = expit(self.scale * self.logit_.decision_function(x))
        return np.c_[1 - chance, chance]


AT_FAULT = {
    "balanced": LogisticRegression(class_weight="balanced"),
    "over-penalised": LogisticRegression(C=0.002),
    "too sure": Distorted(3),
    "too timid": Distorted(0.3),
    "backwards": Distorted(-1),
    "zeros and ones": KNeighborsClassifier(1),
}


@pytest.mark.parametrize("name", AT_FAULT)
def test_a_learner_at_fault_is_mended_to_near_the_right_model(name, unchecked):
    data = study(4000, intercept=-1.8)
    right, mended = effects(data, None), effects(data, AT_FAULT[name])
    assert "recalibrated" in repr(mended)
    error = right.standard_errors([0]).std_error.iloc[-1]
    assert np.abs(estimates(mended) - estimates(right)).max() < error / 2
    assert np.abs(estimates(unchecked(data, AT_FAULT[name])) - estimates(right)).max() > error / 2


def test_a_bend_that_was_smoothed_away_is_restored(unchecked):
    data, neighbours = study(3000, covariates=5, slope=0, bend=0.6), KNeighborsClassifier(100)
    mended, smoothed = (run(data, neighbours).standard_errors([0]).iloc[-1] for run in (effects, unchecked))
    right = effects(data, None, "y ~ I(x0**2)").standard_errors([0]).iloc[-1]
    assert abs(mended.estimate - right.estimate) < right.std_error < abs(smoothed.estimate - right.estimate)


def test_published_inference_keeps_its_numbers_and_warns(unchecked):
    arguments = study(intercept=-1.8), AT_FAULT["balanced"]
    with pytest.warns(qb.QuantbookWarning, match="probabilities were poor"):
        result = effects(*arguments, inference="published")
    assert result.cdf().equals(unchecked(*arguments, inference="published").cdf())


@pytest.mark.parametrize(
    "design",
    [{}, {"intercept": -1.8}, {"bend": 0.8}, {"rows": 400, "covariates": 15, "slope": 0}, {"rows": 150}],
    ids=str,
)
def test_a_plain_logit_is_left_alone(design, unchecked):
    for seed in range(3):
        arguments = study(**design, seed=seed), LogisticRegression()
        result = effects(*arguments, folds=5)
        assert "recalibrated" not in repr(result)
    assert result.cdf().equals(unchecked(*arguments, folds=5).cdf())


def test_rows_repeated_within_clusters_are_no_evidence_against_a_learner():
    people = study(200, covariates=8, slope=0).rename_axis("person").reset_index()
    repeated = people.loc[people.index.repeat(20)]
    assert "recalibrated" not in repr(effects(repeated, LogisticRegression(), cluster="person", folds=5))


def test_a_known_propensity_needs_no_mending():
    assert "recalibrated" not in repr(effects(study(), Distorted(3), propensity=0.5))


# ---- Levels that a fit has not seen


def pairs():
    rng, pair = np.random.default_rng(0), np.arange(100) // 2
    x = rng.normal(size=100)
    y = np.round(rng.normal(size=50)[pair] + x + rng.normal(size=100))
    return pd.DataFrame({"y": y, "x": x, "treated": np.arange(100) % 2, "level": pair, "side": pair % 2})


def rare_levels():
    data = study(600).rename(columns={"x0": "x"})
    is_rare = data.index < 12  # three levels of four rows, one in each arm and half
    level = np.where(is_rare, 2 + data.index // 4, data.index % 2)
    return data.assign(level=level, half=data.index // 2 % 2, treated=np.where(is_rare, data.index % 2, data.treated))


@pytest.mark.parametrize(
    ("data", "formula", "options"),
    [
        (pairs, "y ~ C(level)", {"propensity": 0.5}),
        (rare_levels, "y ~ x + C(level)", {}),
        (pairs, "y ~ C(side) * C(level)", {"propensity": 0.5}),
        (rare_levels, "y ~ x1 + C(level) + C(level):C(half)", {}),
    ],
)
def test_the_estimate_does_not_follow_the_reference_level(data, formula, options):
    table = data()
    with warnings.catch_warnings(action="ignore", category=qb.QuantbookWarning):
        one, other = (effects(table.assign(level=sign * table.level), None, formula, **options) for sign in (1, -1))
    np.testing.assert_allclose(one.cdf().estimate, other.cdf().estimate, atol=1e-6)


def test_published_inference_warns_that_it_does():
    with pytest.warns(qb.QuantbookWarning) as caught:
        effects(pairs(), None, "y ~ C(level)", propensity=0.5, inference="published")
    assert any("which level is the reference" in str(warning.message) for warning in caught)
