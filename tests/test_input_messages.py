"""The checks of arguments, tables and files say what they mention, for a front end to write in its own terms."""

import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

import quantbook as qb
from quantbook.checks import check_choice, check_count, check_memory, check_probs
from quantbook.errors import Arg, Col, InputError, Message, QuantbookWarning, Remedy
from quantbook.files.large import large_table
from quantbook.samples.overlap import common_support
from quantbook.samples.sample import make_sample

PEOPLE = pd.DataFrame({"y": [1.0, 2, 3, 4], "arm": list("aabb"), "job": list("ppqp"), "n": [1, 2, 0.5, 1]})


def mentions(message):
    """The parts that are not prose, with a remedy as its kind. No argument may be left in the prose."""
    parts = Message(message).parts
    assert not [part for part in parts if isinstance(part, str) and re.search(r"\w=", part)]
    return [part.kind if isinstance(part, Remedy) else part for part in parts if not isinstance(part, str)]


def read(text, **options):
    file = io.BytesIO(text.encode())
    file.name = "data.csv"
    return qb.read_table(file, **options)


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda: check_choice("logti", "model", ["logit"]), [Arg("model", "logti")]),
        (lambda: check_count(0, "draws"), [Arg("draws", 0)]),
        (lambda: check_probs(95, "level"), [Arg("level")]),
        (lambda: check_probs(95, "Each percentile"), []),
        (lambda: check_memory(1e15, "It", Message("Use fewer ", Arg("draws"))), [Arg("draws"), "memory-limit"]),
        (lambda: make_sample("y", PEOPLE, group="arm", baseline="c"), [Arg("baseline", "c"), Col("arm")]),
        (lambda: make_sample("y", PEOPLE, counts="n"), [Col("n"), "row", Arg("weights", ...)]),
        (lambda: make_sample("job", PEOPLE), [Col("job"), "row", "order-outcome"]),
        (lambda: make_sample("y", PEOPLE.assign(arm=list("aAbb")), group="arm"), [Col("arm"), "merge-labels"]),
        (lambda: make_sample("y ~ x", PEOPLE.assign(x=["1", "2", "3", "?"])), [Col("x"), "as-categories"]),
        (lambda: make_sample("y ~ arm", PEOPLE, group="arm"), [Col("arm"), "python-only"]),
        (
            lambda: common_support(make_sample("y ~ job", PEOPLE, group="arm"), [(0, 1)], "check"),
            [Arg("overlap", "trim")],
        ),
        (lambda: read("name,y\nAna,1\nBo,2\nTotal,3\n"), [Arg("skip", [4]), Arg("skip", [])]),
        (lambda: read("x;y\n1.250;1\n980;2\n"), [Col("x"), Arg("decimal", "."), Arg("decimal", ",")]),
    ],
)
def test_an_error_carries_its_parts(call, expected):
    with pytest.raises(InputError) as refusal:
        call()
    assert mentions(refusal.value) == expected


def test_a_warning_and_a_fact_carry_their_parts():
    with pytest.warns(QuantbookWarning) as caught:
        read("region,y\nEU,1\nAS,2\nNA,3\n")
    keep, drop = Arg("missing", {"region": []}), Arg("missing", {"region": ["NA"]})
    assert mentions(caught[0].message) == [Col("region"), keep, drop]
    assert mentions(make_sample("y", PEOPLE, weights=np.arange(1, 5)).facts()["Read as"]) == [Arg("counts", ...)]


def test_a_lazy_frame_loses_the_row_number_and_nothing_else():
    """The row would be one of the table of counts. The column's name looks like a row number, and must survive."""
    name = "x at row 1 (counting from 0)"
    with pytest.raises(InputError) as refusal:
        make_sample("y", pl.LazyFrame({"y": [1, 2], name: [1, 2]}), event=name)
    assert mentions(refusal.value) == [Col(name)]
    assert "not 0 or 1, 2. An event" in str(refusal.value)


def test_a_scan_keeps_the_parts_of_what_it_reports(tmp_path):
    path = tmp_path / "pay.csv"
    path.write_text("x;y\n1.250;1\n980;2\n")
    with pytest.raises(InputError, match="could not be scanned") as refusal, large_table(path):
        pass
    assert mentions(refusal.value) == [Col("x"), Arg("decimal", "."), Arg("decimal", ",")]
