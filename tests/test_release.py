"""Programs written against a release keep working, and the files that it saved keep opening.

Under `inference="published"` every seeded number is kept. By default the columns and the estimates are, and the limits
and p-values may be corrected.
"""

import json
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from release import commit_8872ff7, commit_ef1f929, interface
from release.reading import as_lists, readings

import quantbook as qb

RELEASES = {"ef1f929": commit_ef1f929, "8872ff7": commit_8872ff7}
pytestmark = pytest.mark.filterwarnings("ignore::quantbook.errors.QuantbookWarning")


def folder(release):
    return Path(RELEASES[release].__file__).parent


@cache
def record(release, part):
    """One part of a release's record. It is empty if the release had no such thing."""
    path = folder(release) / f"{part}.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def for_each(names):
    """Run a test for every release, and each of its `names(release)`."""
    return pytest.mark.parametrize(
        "release, name", [(release, name) for release in RELEASES for name in names(release)]
    )


def assert_accepts_every_old_call(now, then):
    for name, (kind, default) in then.items():
        # Three now default to None, which under inference="published" means what the old default did. And every old
        # call names what was required, so giving that a default changes none.
        may_be_none = name in ("refit", "bootstrap", "n_jobs") or default == "required"
        assert now.get(name) in ([kind, default], [kind, "None"] if may_be_none else [])
    positional = [name for name, (kind, _) in then.items() if kind == "POSITIONAL_OR_KEYWORD"]
    assert list(now)[: len(positional)] == positional
    assert [name for name, (_, default) in now.items() if name not in then and default == "required"] == []


def assert_same_tables(result, recorded, rtol=1e-5, atol=1e-6):
    """Columns may be added after the old ones. One recorded as None need only exist. The tolerance is the solvers'."""
    read = readings(result)
    for name, then in recorded.items():
        now = as_lists(read[name]())
        assert list(now)[: len(then)] == list(then), name
        for column, values in then.items():
            if values is None:
                continue
            if all(isinstance(value, float) for value in values):
                np.testing.assert_allclose(now[column], values, rtol=rtol, atol=atol, err_msg=f"{name}: {column}")
            else:
                assert now[column] == values, f"{name}: {column}"


def assert_says_what_was_saved(result, path):
    """The summary shows every fact and note in the file, however it breaks their lines."""
    with zipfile.ZipFile(path) as archive:
        manifest = json.loads(archive.read("manifest.json"))
    shown = "".join(repr(result).split())
    for text in [manifest["title"], *(label + fact for label, fact in manifest["facts"].items()), *manifest["notes"]]:
        assert "".join(text.split()) in shown


@for_each(lambda release: record(release, "names"))
def test_every_public_name_keeps_its_arguments_and_members(release, name):
    now, then = interface.names()[name], record(release, "names")[name]
    assert_accepts_every_old_call(now.get("arguments", {}), then.get("arguments", {}))
    for method, arguments in then.get("methods", {}).items():
        assert_accepts_every_old_call(now["methods"][method], arguments)
    for kind in "bases", "attributes":
        assert set(now.get(kind, [])) >= set(then.get(kind, []))


@pytest.mark.parametrize("release", RELEASES)
def test_every_flag_is_still_taken(release):
    now, flags = interface.flags(), record(release, "flags")
    for flag, then in flags.items():
        assert now[flag]["values"] == then["values"] and now[flag]["required"] <= then["required"], flag
        assert now[flag]["choices"] is None or set(now[flag]["choices"]) >= set(then["choices"]), flag
    old_commands = {flag.split()[0] for flag in flags}
    assert [flag for flag in now.keys() - flags if now[flag]["required"] and flag.split()[0] in old_commands] == []


@for_each(lambda release: record(release, "columns"))
def test_the_data_keep_their_columns(release, name):
    then = record(release, "columns")[name]
    assert interface.columns(name)[: len(then)] == then


@for_each(lambda release: RELEASES[release].BOOTSTRAPPED)
def test_seeded_calls_keep_their_numbers(release, name):
    assert_same_tables(RELEASES[release].BOOTSTRAPPED[name](inference="published"), record(release, "tables")[name])


@for_each(lambda release: record(release, "estimates"))
def test_default_calls_keep_their_columns_and_estimates(release, name):
    calls = RELEASES[release].BOOTSTRAPPED | RELEASES[release].CALIBRATED
    assert_same_tables(calls[name](), record(release, "estimates")[name])


@for_each(lambda release: RELEASES[release].OTHERS)
def test_intervals_keep_their_numbers(release, name):
    assert_same_tables(RELEASES[release].OTHERS[name](), record(release, "tables")[name])


@for_each(lambda release: RELEASES[release].SAVED)
def test_a_saved_file_opens_whole_and_can_be_saved_again(release, name, tmp_path):
    (path,) = folder(release).glob(f"version-?-{name.replace(' ', '-')}.qb")
    recorded = (record(release, "saved") or record(release, "tables"))[name]
    qb.load(path).save(tmp_path / "again.qb")
    for result in qb.load(path), qb.load(tmp_path / "again.qb"):
        assert_same_tables(result, recorded)
        assert_says_what_was_saved(result, path)
