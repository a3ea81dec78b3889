"""Programs written against commit ef1f929 keep working, and the files that it saved keep opening."""

import json
from pathlib import Path

import numpy as np
import pytest
from release import calls, interface

import quantbook as qb

RECORD = Path(__file__).with_name("release")
NAMES, FLAGS, COLUMNS, TABLES = (
    json.loads((RECORD / f"{name}.json").read_text(encoding="utf-8"))
    for name in ("names", "flags", "columns", "tables")
)
pytestmark = pytest.mark.filterwarnings("ignore::quantbook.errors.QuantbookWarning")


def assert_accepts_every_old_call(now, then):
    for name, (kind, default) in then.items():
        # These now default to None, which under inference="published" means what the old default did.
        assert now.get(name) in ([kind, default], [kind, "None"] if name in ("refit", "bootstrap", "n_jobs") else [])
    positional = [name for name, (kind, _) in then.items() if kind == "POSITIONAL_OR_KEYWORD"]
    assert list(now)[: len(positional)] == positional
    assert [name for name, (_, default) in now.items() if name not in then and default == "required"] == []


def assert_same_tables(result, recorded):
    """Columns may be added after the old ones. The tolerance is that of the solvers."""
    readings = calls.readings(result)
    for name, then in recorded.items():
        now = calls.as_lists(readings[name]())
        assert list(now)[: len(then)] == list(then), name
        for column, values in then.items():
            if all(isinstance(value, float) for value in values):
                np.testing.assert_allclose(now[column], values, rtol=1e-5, atol=1e-6, err_msg=f"{name}: {column}")
            else:
                assert now[column] == values, f"{name}: {column}"


@pytest.mark.parametrize("name", NAMES)
def test_every_public_name_keeps_its_arguments_and_members(name):
    now, then = interface.names()[name], NAMES[name]
    assert_accepts_every_old_call(now.get("arguments", {}), then.get("arguments", {}))
    for method, arguments in then.get("methods", {}).items():
        assert_accepts_every_old_call(now["methods"][method], arguments)
    for kind in "bases", "attributes":
        assert set(now.get(kind, [])) >= set(then.get(kind, []))


def test_every_flag_is_still_taken():
    now = interface.flags()
    for flag, then in FLAGS.items():
        assert now[flag]["values"] == then["values"] and now[flag]["required"] <= then["required"], flag
        assert now[flag]["choices"] is None or set(now[flag]["choices"]) >= set(then["choices"]), flag
    old_commands = {flag.split()[0] for flag in FLAGS}
    assert [flag for flag in now.keys() - FLAGS if now[flag]["required"] and flag.split()[0] in old_commands] == []


def test_the_shipped_data_keep_their_columns():
    now = interface.shipped_columns()
    assert {name: now[name][: len(columns)] for name, columns in COLUMNS.items()} == COLUMNS


@pytest.mark.parametrize("name", calls.BOOTSTRAPPED)
def test_seeded_calls_keep_their_numbers(name):
    assert_same_tables(calls.BOOTSTRAPPED[name](inference="published"), TABLES[name])


@pytest.mark.parametrize("name", calls.OTHERS)
def test_intervals_keep_their_numbers(name):
    assert_same_tables(calls.OTHERS[name](), TABLES[name])


@pytest.mark.parametrize("name", calls.SAVED)
def test_a_file_of_version_1_opens_with_its_tables(name, tmp_path):
    result = qb.load(RECORD / f"version-1-{name.replace(' ', '-')}.qb")
    assert_same_tables(result, TABLES[name])
    result.save(tmp_path / "again.qb")
    assert_same_tables(qb.load(tmp_path / "again.qb"), TABLES[name])
