"""Slices of the simulations: rows of Park's coverage tables, and coverage where his assumptions fail."""

import numpy as np
import pandas as pd
import pytest
from rates import assert_rarely

from quantbook.bounds.arms import Arm
from quantbook.bounds.normal import normal_quantile_bounds
from quantbook.bounds.pointwise import pointwise_quantile
from quantbook.bounds.resampling import Resampling
from simulations import bounds, bounds_stress
from simulations.bounds_populations import experiment
from simulations.runner import RESULTS, run_design


def slice_of(table, name, replications):
    table = bounds.TABLES[table]
    return run_design(table, next(design for design in table.designs if design.name == name), replications)


@pytest.mark.parametrize(
    ("name", "replications"), [("Table 4, n=500", 300), ("Table 5, n=2000", 300), ("Table 6, n=500", 400)]
)
def test_chapter_2_coverage(name, replications):
    found = slice_of("park-chapter-2", name, replications)
    assert found[found["measure"].str.contains("covers")]["z"].abs().lt(3).all(), found


@pytest.mark.parametrize(
    ("name", "replications"), [("Tables 8 and 10, n=4000", 400), ("Tables 9 and 11, upper, n=4000", 400)]
)
def test_chapter_3_coverage_and_bias(name, replications):
    found = slice_of("park-chapter-3", name, replications)
    assert found["z"].abs().lt(3).all(), found


def test_chapter_3_bootstraps_cover():
    cells = pd.read_csv(RESULTS / "park-chapter-3-bootstrap.csv")
    assert_rarely(1 - cells["ours"], cells["replications"])


@pytest.mark.parametrize("name", ["Appendix C, model 1, n=1000, p=0.1", "Appendix D, model 1, n=1000, p=0.5"])
def test_chapter_4_coverage_and_width(name):
    found = slice_of("park-chapter-4", name, 300)
    assert found["z"].abs().lt(3).all(), found


@pytest.mark.parametrize(("n1", "n0"), [(4000, 500), (500, 4000)])
def test_order_statistic_limits_cover_with_unequal_groups(n1, n0):
    rng, probs, covered = np.random.default_rng(0), np.array([0.5]), []
    truth = normal_quantile_bounds(probs, 1, 2**0.5, 1)[1]
    for _ in range(400):
        found = pointwise_quantile(Arm.pair(*experiment("1", n1, n0, rng)), probs, "order-statistic", Resampling(0, 0))
        lower, upper = found.interval("upper_bound", 0.95)
        covered.append(lower <= truth <= upper)
    assert abs(np.mean(covered) - 0.95) < 3 * (0.95 * 0.05 / 400) ** 0.5


def test_uniform_bands_cover_everywhere():
    cells = pd.read_csv(RESULTS / "park-stress.csv").query("measure == 'everywhere: uniform'")
    assert len(cells) == len(bounds_stress.DESIGNS)
    assert_rarely(1 - cells["ours"], cells["replications"])


@pytest.mark.parametrize("name", [*bounds.TABLES, *bounds_stress.TABLES])
def test_stored_results_are_those_of_the_current_designs(name):
    table, stored = (bounds.TABLES | bounds_stress.TABLES)[name], pd.read_csv(RESULTS / f"{name}.csv")
    assert stored["design"].unique().tolist() == [design.name for design in table.designs]
    published = {(design.name, measure): value for design in table.designs for measure, value in design.paper.items()}
    assert stored.set_index(["design", "measure"])["paper"].dropna().to_dict() == published
