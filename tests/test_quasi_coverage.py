"""The stored audits of staggered adoption and regression discontinuity, and fresh samples of the same designs."""

import pandas as pd
import pytest
from rates import assert_rarely, pooled

from simulations import quasi
from simulations.runner import RESULTS, run_design

STATEMENTS = ["band", "cdf", "parts", "mean"]
each_table = pytest.mark.parametrize("name", quasi.TABLES)


@each_table
def test_every_stored_design_keeps_its_level(name):
    table = pd.read_csv(RESULTS / f"{name}.csv")
    assert list(table.design.unique()) == [design.name for design in quasi.TABLES[name].designs]
    stated = table[table.measure.isin([*STATEMENTS, "events", "cohorts"])]
    assert (stated.replications >= 1000).all() and (stated.ours >= 0.935).all()
    checks = table.query("measure == 'checks'")
    assert_rarely(1 - checks.ours, checks.replications)


@each_table
@pytest.mark.filterwarnings("ignore::quantbook.errors.QuantbookWarning")
def test_fresh_samples_keep_it_too(name):
    table = quasi.TABLES[name]
    each = -(-160 // len(table.designs))
    fresh = pooled(pd.concat(run_design(table, design, each) for design in table.designs)).loc[STATEMENTS]
    assert_rarely(1 - fresh.ours, fresh.replications)
