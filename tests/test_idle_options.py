"""An option of the intervals or the bounds warns when it changes nothing, and only then."""

import warnings

import numpy as np
import pandas as pd
import pytest

import quantbook as qb
from quantbook.errors import Arg

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": rng.integers(4, size=600), "g": rng.integers(2, size=600), "y": rng.gamma(3, size=600)})
DATA["count"] = rng.poisson(6 + DATA.x + DATA.g)
DATA["rating"] = pd.qcut(DATA.y, 3, ["poor", "fair", "good"])


def warned_of(option, call):
    """The result of a call, and how many of its warnings say that the `option` has no effect."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
    idle = [each.message.args[0] for each in caught if "has no effect" in str(each.message)]
    return result, sum(message.parts[0] == Arg(option) for message in idle)


TWO = {"prob": [0.25, 0.75]}


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("y", {}),
        ("y", {**TWO, "joint": True}),
        ("y", {"contrast": [2]}),
        ("y", {**TWO, "contrast": [-1, 1]}),
        ("y", {**TWO, "contrast": [-1, 1], "method": "exact"}),
        ("y", {"group": "g"}),
        ("y", {"group": "g", "method": "bofinger"}),
        ("y", {**TWO, "group": "g", "method": "bofinger", "joint": True}),
        ("y", {**TWO, "group": "g", "method": "exact-region", "joint": True}),
        ("rating", {}),
        ("rating", {"group": "g"}),
    ],
)
def test_density(outcome, options):
    result, count = warned_of("density", lambda: qb.quantile_interval(outcome, DATA, density="kernel", **options))
    assert count == result.tidy().equals(qb.quantile_interval(outcome, DATA, **options).tidy())


@pytest.mark.parametrize("outcome", ["y", "rating"])
def test_calibrate(outcome):
    result, count = warned_of("calibrate", lambda: qb.quantile_interval(outcome, DATA, calibrate=True))
    assert count == result.tidy().equals(qb.quantile_interval(outcome, DATA).tidy())


@pytest.mark.parametrize("options", [{"group": "g"}, {"method": "exact"}, {**TWO, "contrast": [-1, 1]}])
def test_calibrate_is_refused_where_it_cannot_apply(options):
    with pytest.raises(qb.InputError) as refusal:
        qb.quantile_interval("y", DATA, calibrate=True, **options)
    assert refusal.value.args[0].parts[0] == Arg("calibrate")


def limits(bounds):
    return np.r_[bounds.cdf(np.arange(-20, 20)).to_numpy().ravel(), bounds.quantile().to_numpy().ravel()]


@pytest.mark.filterwarnings("ignore::quantbook.QuantbookWarning")
@pytest.mark.parametrize(
    ("formula", "options", "name", "value"),
    [
        ("count", {}, "model", "poisson"),
        ("count", {"model": "poisson"}, "refit", "one-step"),
        ("count", {"model": "censored-quantile"}, "censor", 0),
        ("count", {}, "overlap", "trim"),
        ("count", {}, "support", (0, 30)),
        ("count", {"bootstrap": "exact"}, "prob_range", (0.3, 0.7)),
        ("count", {"bootstrap": "exact"}, "inference", "published"),
        ("count ~ x", {"inference": "published"}, "prob_range", (0.3, 0.7)),
        ("count ~ x", {}, "support", (0, 30)),
        ("count ~ x", {"model": "location"}, "support", (0, 30)),
        ("count ~ x", {}, "thresholds", 5),
        ("count ~ x", {}, "refit", "exact"),
        ("count ~ x", {"model": "cells"}, "refit", "one-step"),
    ],
)
def test_bounds(formula, options, name, value):
    def fit(**more):
        return qb.effect_bounds(formula, DATA, group="g", draws=20, rng=1, **options, **more)

    result, count = warned_of(name, lambda: fit(**{name: value}))
    assert count == np.array_equal(limits(result), limits(fit()))


@pytest.mark.parametrize("method", ["fan-park", "stoye", "imbens-manski", "identified-set"])
@pytest.mark.parametrize(("name", "value"), [("n", 10), ("corr", 0.9)])
def test_a_bounded_parameter(method, name, value):
    given = 0, 2.5, 1, 1
    result, count = warned_of(name, lambda: qb.partial_id_interval(*given, method=method, **{name: value}))
    assert count == (result.lower == qb.partial_id_interval(*given, method=method).lower)
