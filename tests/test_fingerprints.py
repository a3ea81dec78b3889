"""Every stored simulation is what today's code gives, or its page says that it is not.

The tests of coverage read the stored tables, which have the samples to show a fault. These tie the tables to the code.
"""

import json
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from rates import assert_rarely

import quantbook as qb
from simulations import __main__ as command
from simulations import fingerprints
from simulations.runner import RESULTS, Design, Table, every_table
from simulations.trace import trace_limits

TABLES, DECLARED = every_table(), fingerprints.declared_stale()


@pytest.mark.parametrize("name", TABLES)
def test_a_table_is_current_or_declared_stale(name):
    reason = fingerprints.why_stale(name, TABLES[name])
    if name in DECLARED:
        assert reason, f"{name} is current. Take it out of its page's paragraph {fingerprints.DECLARATION}"
    else:
        assert not reason, (
            f"{name} is stale: {reason}. Run `python -m simulations {name}`, or name `{name}` on its page "
            f"in a paragraph that begins {fingerprints.DECLARATION}"
        )


def test_no_file_is_left_from_a_table_that_is_gone():
    assert {path.stem for path in RESULTS.glob("*.csv")} == set(TABLES)
    assert {path.stem for path in fingerprints.FOLDER.glob("*.json")} <= set(TABLES)


def band_covers(level, stretch, rng):
    """A wide band, far from zero. It covers in nearly every sample, whatever the level."""
    band = qb.quantile_bands(1000 + rng.normal(size=300), level=level, draws=199, rng=rng).quantile()
    trace_limits(band.lower * stretch, band.upper * stretch)
    return {"covers": band.lower.min() < 1000 < band.upper.max()}


def toy(level=0.95, stretch=1.0, name="normal"):
    return Table([Design(name, partial(band_covers, level, stretch), {})], 3, 1)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command on one table named toy, which is stored in a scratch folder. Returns what it prints."""
    monkeypatch.setattr(command, "RESULTS", tmp_path)
    monkeypatch.setattr(fingerprints, "FOLDER", tmp_path / "fingerprints")

    def run(table, *arguments):
        monkeypatch.setattr(command, "every_table", lambda: {"toy": table})
        monkeypatch.setattr(sys, "argv", ["simulations", *arguments])
        command.main()
        return capsys.readouterr().out

    return run


def test_a_table_is_stale_from_a_change_of_method_until_it_is_recomputed(run, tmp_path):
    assert "toy: it has no fingerprint; NO PAGE SAYS SO" in run(toy(), "--stale")
    run(toy())
    rates = pd.read_csv(tmp_path / "toy.csv")
    assert run(toy(), "--stale") == "0 of 1 tables are stale\n"
    assert "its designs have changed" in run(toy(name="another"), "--stale")
    assert "1 of 1 designs give other numbers" in run(toy(level=0.93), "--stale")
    run(toy(level=0.93), "toy")
    assert run(toy(level=0.93), "--stale") == "0 of 1 tables are stale\n"
    assert pd.read_csv(tmp_path / "toy.csv").equals(rates)  # the rates alone would not have shown the change


def test_a_page_declares_a_table_stale_only_in_so_many_words(run, tmp_path, monkeypatch):
    text = f"`another` is stored.\n\n{fingerprints.DECLARATION} The table `toy` predates the limits of today."
    (tmp_path / "simulations").mkdir()
    (tmp_path / "simulations" / "page.ipynb").write_text(json.dumps({"cells": [{"source": text.splitlines(True)}]}))
    monkeypatch.setattr(fingerprints, "PAGES", tmp_path)
    assert fingerprints.declared_stale() == {"toy"} and "its page says so" in run(toy(), "--stale")


def test_the_last_digits_do_not_count(run):
    run(toy())
    assert run(toy(stretch=1 + 1e-5), "--stale") == "0 of 1 tables are stale\n"


def test_fragile_designs_count_only_when_many_move(run):
    def table(*levels):
        designs = [Design(str(k), partial(band_covers, level, 1), {}, fragile=k > 0) for k, level in enumerate(levels)]
        return Table(designs, 1, 1)

    run(table(0.95, 0.95, 0.95, 0.95))
    assert "0 of 1 tables" in run(table(0.95, 0.9, 0.95, 0.95), "--stale")
    assert "2 of 4 designs" in run(table(0.95, 0.9, 0.9, 0.95), "--stale")
    assert "1 of 4 designs" in run(table(0.9, 0.95, 0.95, 0.95), "--stale")


def test_a_design_that_traces_nothing_is_refused_before_it_is_stored(run, tmp_path):
    with pytest.raises(ValueError, match="'coin' traces nothing"):
        run(Table([Design("coin", lambda rng: {"heads": rng.random() < 0.5}, {})], 3, 1))
    assert not list(tmp_path.iterdir())


def test_a_rate_needs_enough_samples_and_then_a_fault_fails():
    assert_rarely(np.array([0.05, 0.1]), 200)
    with pytest.raises(AssertionError, match="more often"):
        assert_rarely(np.array([0.05, 0.15]), 200)
    with pytest.raises(AssertionError, match="too few samples"):
        assert_rarely(0.0, 60)
