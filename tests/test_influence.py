"""Each estimator's influence function is the derivative of that estimator, and its draws are the bootstrap's."""

import numpy as np
import pandas as pd
import pytest

import quantbook as qb
from quantbook.pipeline import run
from quantbook.pipeline.statistics import Derivative

pytestmark = pytest.mark.filterwarnings("ignore::quantbook.QuantbookWarning")


@pytest.fixture(scope="module")
def data():
    """A simulated survey of 24 villages in 6 districts."""
    rng, rows = np.random.default_rng(0), 720
    x, offer, village = rng.uniform(-1, 1, rows), rng.integers(2, size=rows), np.arange(rows) // 30
    took, union = np.where(rng.random(rows) < 0.6, offer, rng.integers(2, size=rows)), rng.random(rows) < 0.4 + x / 5
    y = 2 + 0.4 * x + 0.3 * union + 0.2 * took + 0.2 * rng.normal(size=24)[village] + rng.normal(size=rows)
    columns = {"y": y, "count": rng.poisson(np.exp(0.7 + x / 4)), "x": x, "union": union, "took": took, "offer": offer}
    return pd.DataFrame(columns | {"w": rng.uniform(0.5, 2, rows), "village": village, "district": village // 4})


def effects(formula, **own):
    return lambda data, **options: qb.quantile_effects(formula, data, group="took", **own, **options)


def decomposition(*steps):
    return lambda data, **options: qb.decompose(
        "y ~ x + union", data, group="took", steps=steps, variance=True, **options
    )


def reweighted(*steps):
    return lambda data, **options: qb.decompose(
        "y ~ x + union", data, group="took", steps=steps, adjust="reweight", **options
    )


def doubly_robust(**own):
    return lambda data, refit, **options: effects("y ~ x", adjust="doubly-robust", **own)(data, **options)


def shifted(people):
    return people.assign(x=0.8 * people.x)


ESTIMATORS = {
    "one distribution": lambda data, **options: qb.quantile_bands("y", data, **options),
    "two groups": effects("y"),
    "the treated": effects("y ~ x", population="treated"),
    "saturated": effects("y ~ union"),
    "compliers": effects("y", instrument="offer"),
    "compliers with covariates": effects("y ~ x", instrument="offer"),
    "decomposition": decomposition(),
    "splice, then swap": decomposition(qb.MinimumWage(1.8), "union"),
    "swap, then censor": decomposition("union", qb.MinimumWage(1.8, "censor")),
    "reweighted": effects("y ~ x", adjust="reweight"),
    "reweighted, saturated": effects("y ~ union", adjust="reweight", population="treated"),
    "reweighted compliers": effects("y ~ x", adjust="reweight", instrument="offer"),
    "reweighted splice, then swap": reweighted(qb.MinimumWage(1.8), "union"),
    "reweighted swap, then censor": reweighted("union", qb.MinimumWage(1.8, "censor")),
    "doubly robust": doubly_robust(),
    "doubly robust, the treated": doubly_robust(population="treated"),
    "doubly robust compliers": doubly_robust(instrument="offer"),
    "the same people": lambda data, **options: qb.counterfactual("y ~ x", data, covariates=shifted, **options),
    "other people": lambda data, **options: qb.counterfactual("y ~ x", data, covariates=shifted(data[:300]), **options),
    "kaplan-meier": effects("count", event="union"),
    "censored cox": effects("np.abs(y) ~ x", event="union"),
    "censored cox with ties": effects("count ~ x", event="union"),
    "parallel trends": lambda data, **o: qb.did_effects("y ~ x", data, group="took", time="union", **o),
    "specification": lambda data, **options: qb.specification_test("y ~ x", data, **options),
    **{model: effects("y ~ x", model=model) for model in ("probit", "cloglog", "cauchit", "linear", "cox")},
    **{model: effects("count ~ x", model=model) for model in ("poisson", "gamma")},
}
THRESHOLDS = [1.0, 1.4, 1.8, 2.0, 2.5, 3.0]


@pytest.mark.parametrize("name", ESTIMATORS)
def test_influence_is_the_derivative_in_each_clusters_weight(name, data, monkeypatch):
    derivatives, recipes = [], []
    recipe = run.Recipe
    monkeypatch.setattr(
        run, "Derivative", lambda *given, **_: derivatives.append(Derivative(*given)) or derivatives[-1]
    )
    monkeypatch.setattr(run, "Recipe", lambda *given: recipes.append(recipe(*given)) or recipes[-1])
    thresholds = [1, 2, 3] if name in ("poisson", "gamma") else THRESHOLDS
    ESTIMATORS[name](data, weights="w", cluster="village", thresholds=thresholds, refit="exact", draws=20, rng=0)

    (derivative,), (used,) = derivatives, recipes
    points = derivative.sample.grid.points[derivative.places]
    for statistic in used.statistics:
        analytic, numerical = statistic.influence(derivative), derivative.differences(statistic)
        if statistic.on_grid and used.fits:  # further out some fits are separated, and have no derivative
            inside = (points >= thresholds[0]) & (points <= thresholds[-1])
            analytic, numerical = analytic[:, inside], numerical[:, inside]
        # The differences err by the square of their step and by the solvers' tolerance over it.
        assert np.abs(analytic - numerical).max() < 0.005 * np.abs(numerical).max(), type(statistic).__name__


@pytest.mark.parametrize(
    "name", ["the treated", "compliers with covariates", "splice, then swap", "other people", "reweighted"]
)
@pytest.mark.parametrize("design", [{}, {"cluster": "village", "strata": "district"}], ids=["rows", "survey"])
def test_one_step_draws_follow_the_exact_ones(name, design, data):
    """With one seed both take the same units in their first block, so they can be compared draw by draw."""
    one_step, exact = (
        ESTIMATORS[name](data, thresholds=THRESHOLDS, refit=refit, draws=60, rng=1, **design)._estimates
        for refit in ("one-step", "exact")
    )
    middle = np.searchsorted(exact.grid.points, [1.8, 2.0, 2.5])
    fast, slow = ((each.draws - each.estimate)[..., middle] for each in (one_step, exact))
    assert np.array_equal(one_step.estimate, exact.estimate)
    assert np.linalg.norm(fast - slow) < 0.25 * np.linalg.norm(slow)


def test_the_standard_error_of_a_survey_is_the_textbook_one(data):
    estimates = qb.quantile_bands("y", data, weights="w", cluster="village", strata="district", draws=20_000, rng=1)
    table = data.assign(below=data.y <= data.y.median())
    share = np.average(table.below, weights=table.w)
    totals = (table.w * (table.below - share) / table.w.sum()).groupby([table.district, table.village]).sum()
    textbook = np.sqrt((4 * totals.groupby("district").var()).sum())
    drawn = estimates._estimates.draws[:, 0, np.searchsorted(estimates._estimates.grid.points, data.y.median()) - 1]
    assert drawn.std() == pytest.approx(textbook, rel=0.02)
