"""The simulations of the published bands. A rate may differ from its target by three standard errors of simulation."""

import numpy as np
import pandas as pd
import pytest
from rates import assert_rarely, pooled
from scipy import stats

import quantbook as qb
from simulations import counterfactuals, discrete
from simulations.runner import RESULTS

TABLES = counterfactuals.TABLES | discrete.TABLES
OF_TESTS = ["tests", "specification"]  # the designs that measure a size, and not a coverage


def stored(name):
    cells = pd.read_csv(RESULTS / f"{name}.csv")
    assert list(cells.design.unique()) == [design.name for design in TABLES[name].designs]
    return cells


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


@pytest.mark.parametrize("number", discrete.PUBLISHED)
def test_the_discrete_tables_match_the_paper(number):
    """Every cell but those of the jittered rivals, whose small gaps the page discusses."""
    cells = stored(f"discrete-{number}").query("not measure.str.startswith('jitter')")
    assert (cells.replications >= 2000).all() and (cells.z.abs() < 3).all()


def test_designs_cover():
    cells = stored("coverage-designs").query("design not in @OF_TESTS").set_index("measure")
    assert cells.ours["ignoring clusters"] < 0.85
    bands = cells.drop("ignoring clusters")
    assert_rarely(1 - bands.ours, bands.replications)


def test_tests_hold_their_size():
    cells = stored("coverage-designs").query("design in @OF_TESTS")
    assert_rarely(cells.ours, cells.replications)


def test_models_and_schemes_cover():
    """A design has 100 samples, so a model's exact and one-step refits are pooled, and so are each refit's models."""
    cells = stored("coverage-models")
    cells[["model", "refit"]] = cells.design.str.rsplit(", ", n=1, expand=True)
    for shared in "model", "refit":
        rates = pooled(cells, [shared, "measure"])
        assert_rarely(1 - rates.ours, rates.replications)
