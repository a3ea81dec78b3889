"""The stored simulation of the three adjustments says what the book claims."""

import pandas as pd
import pytest

from simulations import adjustment
from simulations.runner import RESULTS

TABLE = adjustment.TABLES["adjustment"]
DESIGNS = {design.name: design for design in TABLE.designs}


@pytest.fixture(scope="module")
def stored():
    table = pd.read_csv(RESULTS / "adjustment.csv")
    assert list(table.design.unique()) == list(DESIGNS)
    table[["what", "method"]] = table.measure.str.split(", ", expand=True)
    return table


def test_the_doubly_robust_band_covers_when_both_models_are_right(stored):
    right = stored.query("measure == 'coverage, doubly-robust' and not design.str.contains('wrong')")
    assert len(right) == 6 and (right.replications >= 1000).all() and (right.ours >= 0.935).all()


@pytest.mark.parametrize(("design", "failing"), [("outcome model wrong", "model"), ("propensity wrong", "reweight")])
def test_only_the_method_that_trusts_the_wrong_model_is_biased(stored, design, failing):
    bias = stored.query("design == @design and what.str.startswith('bias')")
    in_errors = (bias.ours / bias.error).abs().groupby(bias.method).max()
    assert in_errors[failing] > 10 and in_errors["doubly-robust"] < 3.5  # the largest of ten
