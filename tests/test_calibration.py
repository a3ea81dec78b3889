"""The stored simulations of calibrated inference meet their targets, and fresh samples keep the level."""

import pandas as pd
import pytest
from rates import assert_rarely, pooled

from simulations import calibration
from simulations.runner import RESULTS, run_design

DESIGNS = calibration.TABLES["calibration-designs"]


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


def fresh(designs, replications):
    """A few samples of each design, pooled. Unlike a stored table, this cannot be declared stale."""
    return pooled(pd.concat([run_design(DESIGNS, design, replications) for design in designs]))


def test_fresh_bands_cover():
    joint = fresh(DESIGNS.designs, 20).loc["joint, calibrated"]
    assert_rarely(1 - joint.ours, joint.replications)


def test_fresh_tests_hold_their_size():
    under_the_null = [design for design in calibration.TABLES["calibration-tests"].designs if design.paper]
    sizes = fresh(under_the_null, 30).filter(like="calibrated", axis=0)
    assert_rarely(sizes.ours, sizes.replications)
