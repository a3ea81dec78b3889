"""A command that scans its file says so, and gives the estimates of one that reads it."""

import json
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import quantbook as qb
from quantbook.cli import scanning
from quantbook.cli.main import main
from quantbook.files import large

ROWS = 3000
HOSTILE = "y\"; DROP TABLE t; --'"


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(large, "_HEAD_BYTES", 10_000)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "y": rng.integers(40, size=ROWS) / 4,
            "g": rng.choice(["old", "new"], ROWS),
            "t": rng.integers(2, size=ROWS),
            "k": rng.choice(["north", "south"], ROWS),
            "x": rng.random(ROWS),
            "user": rng.integers(2500, size=ROWS),
            "health": rng.choice(["poor", "fair", "good"], ROWS),
        }
    )
    table.loc[::50, "y"] = np.nan
    table.to_csv("rows.csv", index=False)
    table.to_parquet("rows.parquet")
    yield table
    qb.set_memory_limit(None)


@pytest.fixture
def run(capsys):
    return lambda line: (main([*shlex.split(line), "--json", "out.json"]), *capsys.readouterr())


@pytest.fixture
def all_large(monkeypatch):
    monkeypatch.setattr(scanning, "_MOST_CELLS_READ", 1000)


@pytest.fixture
def agree(run):
    """Checks that a command gives the same estimates and row counts either way. Returns what the scan printed."""

    def estimates():
        table = pd.DataFrame(json.loads(Path("out.json").read_text())["table"])
        return table.drop(columns=["lower", "upper"])

    def check(line, scanned=None):
        status, whole, said = run(f"{line} --draws 40 --no-scan")
        assert status == 0 and "scanning" not in said and "Collapsed" not in whole
        expected = estimates()
        status, printed, said = run(f"{scanned or line + ' --scan'} --draws 40")
        assert status == 0 and "quantbook: scanning" in said and "by DuckDB" in printed, said
        pd.testing.assert_frame_equal(estimates(), expected)
        counts = [
            next(row for row in text.splitlines() if " used" in row).split("used")[0].split()
            for text in (whole, printed)
        ]
        assert counts[0] == counts[1]
        return printed

    return check


@pytest.mark.parametrize(
    "line",
    [
        "effects rows.csv --outcome y --group g --weights x --cluster user",
        "decompose rows.parquet --outcome y --group g --covariates k --factors t",
        "bands rows.csv --outcome y",
        "did rows.csv --outcome y --group g --time t",
        "bounds rows.parquet --outcome y --group g",
        "effects rows.csv --outcome health --order poor fair good --group g",
        "effects rows.parquet --outcome y --group health --compare poor good",
    ],
)
def test_each_command_scans(agree, line):
    agree(line)


def test_only_large_files_are_scanned_unasked(run, monkeypatch):
    lines = [f"effects rows.{ending} --outcome y --group g --draws 40" for ending in ("csv", "parquet")]
    published = run(f"{lines[0]} --inference published")
    assert not any("scanning" in run(line)[2] for line in lines)
    monkeypatch.setattr(scanning, "_MOST_CELLS_READ", 1000)
    assert all("scanning" in run(line)[2] for line in lines)
    assert run(f"{lines[0]} --inference published") == published
    assert "scanning" not in run("interval rows.csv --outcome y")[2]


def test_a_folder_with_partitions_unlike_types_and_leftovers(agree, data):
    data.loc[data.g == "new", "y"] = data.y.fillna(0).round()
    data.to_parquet("rows.parquet")
    for arm, part in data.groupby("g"):
        Path(f"a[1]*/g={arm}").mkdir(parents=True)
        part = part.astype({"y": int}) if arm == "new" else part[part.columns[::-1]]
        part.drop(columns="g").to_parquet(f"a[1]*/g={arm}/part.parquet", index=False)
    for stray in "a[1]*/_temporary", "a1x/g=new":  # an engine's leftovers, and what the name matches as a pattern
        Path(stray).mkdir(parents=True)
        data.to_parquet(f"{stray}/part.parquet")
    agree("effects rows.parquet --outcome y --group g", "effects 'a[1]*' --outcome y --group g")


def test_a_parquet_files_categories_keep_their_order(agree, data):
    data["g"] = pd.Categorical(data.g, ["old", "new"])
    data["health"] = pd.Categorical(data.health, ["poor", "fair", "good"], ordered=True)
    data.assign(G=0).to_parquet("rows.parquet")
    assert "new minus old" in agree("effects rows.parquet --outcome health --group g")


@pytest.mark.parametrize("name", ["messy.csv", "messy.csv.gz", "messy.parquet"])
def test_values_mean_what_they_do_in_a_small_file(agree, run, data, name):
    data.loc[:1000, "y"] = data.y.round()  # the fractions come after the first rows
    data.loc[2000:2009, "y"] = -99
    data.loc[2100:2149, "g"] = np.repeat([" new ", "New", "", "NA", "it's'; --"], 10)
    data = data.rename(columns={"y": HOSTILE}).assign(unused="1.250,5")
    if name.endswith("parquet"):
        data.to_parquet(name)
    else:
        data.to_csv(name, index=False, sep=";", decimal=",", encoding="utf-8-sig", lineterminator="\r\n")
    line = shlex.join(["effects", name, "--outcome", HOSTILE, "--missing", "-99", "NA", "it's'; --", "--group", "g"])
    assert "10 rows" in agree(f"{line} --merge-labels")
    said = run(f"{line} --merge-labels --scan --draws 40 --missing 77777")[2]
    assert said.count("is listed in") == 1 and "77777" in said


def test_what_a_scan_refuses_is_read_whole_if_it_fits(run, all_large, monkeypatch):
    line = "effects rows.csv --outcome y --group g --covariates x --draws 40 --thresholds 5"
    status, printed, said = run(line)
    assert status == 0 and "reading rows.csv whole" in said and printed == run(f"{line} --no-scan")[1]
    status, _, said = run(f"{line} --scan")
    assert status == 2 and "'x' is continuous" in said
    status, _, said = run(f"{line} --memory-limit 0.0001")
    assert status == 2 and "'x' is continuous" in said and "--no-scan" in said


def test_without_duckdb(run, all_large, monkeypatch):
    monkeypatch.setitem(sys.modules, "duckdb", None)
    status, _, said = run("effects rows.csv --outcome y --group g --draws 40")
    assert status == 0 and "quantbook[duckdb]" in said
    status, _, said = run("effects . --outcome y --group g")
    assert status == 1 and "quantbook[duckdb]" in said


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y,g\n" + "1,a\n2,b\n" * 3000 + "many,a\n", "Column 1 begins with numbers, but also holds many"),
        ("y;g\n" + "1,5;a\n2;b\n" * 3000 + "1.250;a\n", "also holds 1.250"),
        ("y,g\n" + '"1,250.5",a\n2,b\n' * 3000, "not written plainly"),
        ("y,g\n" + "1,a\n2,b\n" * 3000 + "1,a,3\n", "6002"),
        ("Pay in 2024,\ny,g\n" + "1,a\n2,b\n" * 3000, "names in the first row"),
    ],
    ids=["a late word", "a late point", "thousands", "a long row", "a title"],
)
def test_a_csv_that_is_not_plain_is_never_misread(run, text, message):
    Path("odd.csv").write_text(text)
    status, printed, said = run("effects odd.csv --outcome y --group g --scan")
    assert status == 2 and not printed and "odd.csv could not be scanned" in said and message in said


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("effects empty --outcome y --group g", "no file whose name ends in .parquet"),
        ("effects broken --outcome y --group g", "broken could not be scanned"),
        ("effects absent.csv --scan --outcome y --group g", "Cannot open"),
        ("effects rows.parquet --scan --outcome yy --group g", "no column 'yy'"),
        ("effects rows.csv --scan --skip 3 --outcome y --group g", "no rows to skip"),
        ("counterfactual rows.csv --scan --outcome y --covariates t --change t --add 1", "needs the rows themselves"),
        ("interval rows.csv --scan --outcome y", "needs the rows themselves"),
    ],
)
def test_refusals(run, line, message):
    for folder in "empty", "broken":
        Path(folder).mkdir()
    Path("broken/part.parquet").write_text("This is not a Parquet file.")
    status, _, said = run(line)
    assert status == 2 and message in said
