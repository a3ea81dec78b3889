"""What models say about themselves, and what follows from it."""

import warnings

import numpy as np
import pandas as pd
import pytest

import quantbook as qb
from quantbook.models.base import Cells, ModelOptions
from quantbook.models.registry import MODELS, describe, fit_model

CONTINUOUS = ["location", "location-scale", "cox", "quantile", "censored-quantile"]


def earnings(zeros):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    y = np.where(rng.random(300) < zeros, 0, np.exp(x / 2 + rng.normal(size=300)))
    return pd.DataFrame({"y": y, "x": x, "g": np.arange(300) % 2})


def run(model, data, censor=-1):
    censor = censor if describe(model).censored else None
    return qb.quantile_effects("y ~ x", data, group="g", model=model, censor=censor, draws=100, rng=0)


@pytest.mark.parametrize("model", CONTINUOUS)
def test_a_continuous_model_warns_of_a_mass_point(model):
    with pytest.warns(qb.TiesWarning, match=f"equal 0, but {describe(model).summary} assumes"):
        run(model, earnings(0.35))


@pytest.mark.parametrize(
    ("model", "zeros"), [("cox", 0), ("location", 0), ("logit", 0.35), ("censored-quantile", 0.35)]
)
def test_no_warning_without_a_mass_point_or_where_the_model_allows_it(model, zeros):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run(model, earnings(zeros), censor=0)
    assert not [warning for warning in caught if warning.category is qb.TiesWarning]


@pytest.mark.filterwarnings("ignore::quantbook.TiesWarning")
@pytest.mark.parametrize("name", MODELS)
def test_the_traits_foretell_the_number_of_coefficient_sets(name):
    rng = np.random.default_rng(0)
    x, y = np.column_stack([np.ones(500), rng.normal(size=500)]), rng.poisson(9, 500).astype(float)
    cells = Cells(x, np.arange(500), y, np.full(500, 1 / 500), 500, np.arange(5.0, 12))
    model = fit_model(cells, ModelOptions(name, censor=3))
    assert model.coefficients(model.estimate.values).shape[1] == describe(name).coefficient_sets(7, 500)
    assert model.traits.needs_outcomes == describe(name).needs_outcomes
