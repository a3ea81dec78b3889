"""The stored simulations of calibrated inference meet their targets, and fresh slices agree with them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from simulations import calibration
from simulations.runner import RESULTS, run_design


def stored(name):
    table = pd.read_csv(RESULTS / f"calibration-{name}.csv")
    assert list(table.design.unique()) == [design.name for design in calibration.TABLES[f"calibration-{name}"].designs]
    return table.pivot(index="design", columns="measure", values="ours"), table.groupby("design").replications.max()


@pytest.mark.parametrize("name", ["designs", "models", "estimators"])
def test_the_stored_joint_coverage_is_near_its_level(name):
    rates, replications = stored(name)
    assert (replications >= 1000).all() and rates["joint, calibrated"].between(0.935, 0.985).all()
    assert (rates["warns, calibrated"] < 0.01).all()


@pytest.mark.parametrize("name", ["effects", "estimators"])
def test_the_stored_effect_bands_cover(name):
    rates, replications = stored(name)
    bands = rates[[f"{band}, calibrated" for band in ("effect", "single", "pointwise", "gap")]]
    assert (replications >= 1000).all() and bands.min(axis=None) >= 0.935


def test_the_stored_size_and_power():
    rates, _ = stored("tests")
    sizes = rates.drop("Poisson 3 against 2.5")
    at_the_boundary = sizes[[f"{name}, calibrated" for name in ("no effect", "effect >= 0", "effect <= 0")]]
    assert at_the_boundary.stack().between(0.03, 0.065).all()
    assert (sizes[["constant effect, calibrated", "differences, calibrated"]] <= 0.065).all(axis=None)
    assert rates.loc["Poisson 3 against 2.5", "no effect, calibrated"] >= 0.85


@pytest.mark.parametrize(
    ("name", "design", "replications"),
    [
        ("designs", "continuous: 25 unequal clusters", 100),
        ("designs", "count: two clusters a stratum", 100),
        ("designs", "count: 300 rows, unequal weights", 100),
        ("models", "logit: 300 rows", 50),
        ("models", "quantile: 300 rows", 25),
        ("estimators", "decomposition, count: 300 rows", 50),
        ("estimators", "compliers, count: 300 rows", 50),
        ("effects", "heaped: 400 rows", 100),
        ("tests", "count: 400 rows", 100),
        ("tests", "Poisson 3 against 2.5", 50),
    ],
)
def test_a_fresh_slice_agrees_with_the_stored_table(name, design, replications):
    table = calibration.TABLES[f"calibration-{name}"]
    fresh = run_design(table, next(each for each in table.designs if each.name == design), replications)
    expected = stored(name)[0].loc[design]
    for measure, value, error in fresh.query("measure.str.endswith('calibrated')")[
        ["measure", "ours", "error"]
    ].to_numpy():
        if measure.startswith("width"):
            assert abs(value - expected[measure]) < 4 * error
        else:
            rate = np.clip(expected[measure], 0.002, 0.998)  # a rate stored as 0 or 1 is not exactly that
            assert stats.binomtest(round(value * replications), replications, rate).pvalue > 0.001, measure
