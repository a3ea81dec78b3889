"""The stored simulation with real learners says what the book claims, and a fresh slice agrees with it."""

import numpy as np
import pandas as pd
import pytest

from simulations import learners
from simulations.runner import RESULTS, run_design

TABLE = learners.TABLES["learners"]
DESIGNS = {design.name: design for design in TABLE.designs}
BIAS = "bias of the mean effect"


@pytest.fixture(scope="module")
def stored():
    table = pd.read_csv(RESULTS / "learners.csv")
    assert list(table.design.unique()) == list(DESIGNS) and table.replications.min() >= TABLE.replications
    return table.set_index(["measure", "design"]).sort_index()


def test_every_learner_keeps_the_level_within_three_simulation_errors(stored):
    most = 0.05 + 3 * np.sqrt(0.05 * 0.95 / stored.replications["test rejects"])
    for misses in 1 - stored.ours["band covers"], 1 - stored.ours["mean effect covered"], stored.ours["test rejects"]:
        assert (misses <= most).all()


def test_the_bias_is_small_beside_the_sampling_error(stored):
    spread = stored.error[BIAS] * np.sqrt(stored.replications[BIAS])
    assert (stored.ours[BIAS].abs() < spread / 3).all()  # a third of a standard error costs about 0.013 of coverage


def test_a_fresh_slice_is_recalibrated_and_unbiased(stored):
    name, replications = "25 neighbours, a bend", 12
    fresh = run_design(TABLE, DESIGNS[name], replications).set_index("measure").ours
    error = stored.error[BIAS, name] * np.sqrt(TABLE.replications / replications)
    assert fresh["recalibrated"] > 0.8 and abs(fresh[BIAS]) < 3 * error
