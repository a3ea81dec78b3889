"""A change of structure moves no number: every seeded table of the default calls is held, limits and tests included.

A correction of the method may move them. Record them again in that commit, with `python -m test_seeded` in tests/.
"""

import json
import warnings
from functools import cache
from pathlib import Path

import pytest
from release import commit_8872ff7 as calls
from release.record import tables, write
from test_release import assert_same_tables

CALLS = calls.BOOTSTRAPPED | calls.CALIBRATED
# Its limits differ by up to a tenth between processors. The record of the release holds its estimates.
del CALLS["distribution regression in differences"]
RECORD = Path(__file__).parent / "fixtures" / "seeded.json"


@cache
def recorded():
    return json.loads(RECORD.read_text(encoding="utf-8"))


@pytest.mark.filterwarnings("ignore::quantbook.errors.QuantbookWarning")
@pytest.mark.parametrize("name", CALLS)
def test_the_default_calls_keep_every_number(name):
    # The default draws are products in single precision, whose last digits depend on the processor.
    assert_same_tables(CALLS[name](), recorded()[name], rtol=1e-3, atol=1e-4)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(RECORD, {name: tables(call()) for name, call in CALLS.items()})
