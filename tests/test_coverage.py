"""Seeded slices of the simulations. A rate may differ from its target by three standard errors of simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import quantbook as qb
from simulations import counterfactuals, discrete
from simulations.runner import RESULTS, run_design

DESIGNS, MODELS = (counterfactuals.TABLES[name] for name in ("coverage-designs", "coverage-models"))


def named(table, name):
    return next(design for design in table.designs if design.name == name)


def too_many(events, replications, rate=0.05):
    """Whether so many events would have a chance below one in 740 (three standard errors) at `rate`."""
    return stats.binom.sf(np.round(events) - 1, replications, rate) < stats.norm.sf(3)


def test_table_1_through_the_public_call():
    """Poisson(3) against Poisson(2.5), 400 a group, 95%: joint coverage 0.96, effect coverage 0.97, power 0.47."""
    rng, group, probs, rows = np.random.default_rng(0), np.repeat([0, 1], 400), np.linspace(0.1, 0.9, 801), []
    truth = stats.poisson.ppf(probs, [[3], [2.5]])
    for _ in range(600):
        y = rng.poisson(3 - group / 2)
        result = qb.quantile_effects(y, group=group, prob_range=(0.1, 0.9), inference="published", rng=rng, n_jobs=1)
        quantiles, effect = result.quantile(probs), result.effect(probs)
        covers = [
            discrete.covers(*pair) for pair in ((quantiles, truth.ravel()), (effect, truth[1] - truth[0]), (effect, 0))
        ]
        rows.append([covers[0], covers[1], not covers[2]])
    paper = np.array([0.96, 0.97, 0.47])
    assert np.all(np.abs(np.mean(rows, axis=0) - paper) < 3 * np.sqrt(paper * (1 - paper) * (1 / 600 + 1 / 5000)))


def test_the_simulations_compute_what_the_public_call_does():
    counts = discrete.sample(discrete.COUNTS["Poisson(3) and Poisson(2.5)"], 400, np.random.default_rng(0))
    y = np.concatenate([np.repeat(np.arange(30), row) for row in counts])
    options = {"support": "counts", "inference": "published", "draws": 20_000, "rng": 1}
    public = qb.quantile_effects(y, group=np.repeat([0, 1], 400), **options)._inference
    direct = discrete.estimate(counts, 1000, np.random.default_rng(1))
    np.testing.assert_allclose(direct.estimates.estimate, public.estimates.estimate)
    np.testing.assert_array_equal(direct.estimates.grid.steps.starts, public.estimates.grid.steps.starts)
    np.testing.assert_allclose(direct.errors[:, :6], public.errors[:, :6], rtol=0.12)


@pytest.mark.parametrize(("number", "replications"), [(1, 300), (2, 300), (3, 50), (4, 50), ("settings", 50)])
def test_a_slice_of_each_discrete_table(number, replications):
    """The stored results are what the code gives."""
    table = discrete.TABLES[f"discrete-{number}"]
    design = table.designs[-2]
    stored = pd.read_csv(RESULTS / f"discrete-{number}.csv").query("design == @design.name").set_index("measure")
    fresh = run_design(table, design, replications).set_index("measure")
    assert (stored.replications == table.replications).all() and fresh.index.equals(stored.index)
    error = stored.error * np.sqrt(table.replications / replications)
    # Four standard errors, as there are up to 24 cells; and a rare event may happen once more than its rate says.
    assert ((fresh.ours - stored.ours).abs() <= 4 * error + 1 / replications).all()


@pytest.mark.parametrize(
    ("name", "replications"),
    [("continuous", 80), ("confounded", 60), ("clustered", 150), ("stratified", 150), ("compliers", 150)],
)
def test_designs_cover(name, replications):
    rates = run_design(DESIGNS, named(DESIGNS, name), replications).set_index("measure").ours
    missed = too_many(replications * (1 - rates), replications)
    assert rates.index[missed].tolist() == (["ignoring clusters"] if name == "clustered" else [])


@pytest.mark.parametrize(("name", "replications"), [("tests", 60), ("specification", 40)])
def test_tests_hold_their_size(name, replications):
    rates = run_design(DESIGNS, named(DESIGNS, name), replications).ours
    assert not too_many(replications * rates, replications).any()


@pytest.mark.parametrize("design", MODELS.designs, ids=lambda design: design.name)
def test_models_and_schemes_cover(design):
    """Twelve samples show only a gross failure. The stored run has the power, and is held to the same rule."""
    assert not too_many(12 * (1 - run_design(MODELS, design, 12).ours), 12).any()
    stored = pd.read_csv(RESULTS / "coverage-models.csv").query("design == @design.name")
    assert len(stored) == 2 and not too_many(stored.replications * (1 - stored.ours), stored.replications).any()
