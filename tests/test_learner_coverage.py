"""The stored simulation with real learners says what the book claims."""

import numpy as np
import pandas as pd
import pytest
from rates import assert_rarely

from simulations import learners
from simulations.runner import RESULTS

TABLE = learners.TABLES["learners"]
DESIGNS = {design.name: design for design in TABLE.designs}
BIAS = "bias of the mean effect"


@pytest.fixture(scope="module")
def stored():
    table = pd.read_csv(RESULTS / "learners.csv")
    assert list(table.design.unique()) == list(DESIGNS) and table.replications.min() >= TABLE.replications
    return table.set_index(["measure", "design"]).sort_index()


def test_every_learner_keeps_the_level_within_three_simulation_errors(stored):
    """Three studies have 100 samples, where a coverage of 0.85 passes one time in six. So they are pooled too."""
    samples = stored.replications["test rejects"]
    few = samples <= 100
    for misses in 1 - stored.ours["band covers"], 1 - stored.ours["mean effect covered"], stored.ours["test rejects"]:
        assert (misses <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / samples)).all()
        assert_rarely(np.average(misses[few], weights=samples[few]), samples[few].sum())


def test_the_bias_is_small_beside_the_sampling_error(stored):
    spread = stored.error[BIAS] * np.sqrt(stored.replications[BIAS])
    assert (stored.ours[BIAS].abs() < spread / 3).all()  # a third of a standard error costs about 0.013 of coverage


def test_the_learners_are_recalibrated(stored):
    assert (stored.ours["recalibrated"] > 0.95).all()
