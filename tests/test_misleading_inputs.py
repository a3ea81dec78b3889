"""A call that would mislead says so, in the library, on the command line and in the app; and sound data stay quiet."""

import json
import re
import shlex
import warnings
import zipfile

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import quantbook as qb
from quantbook.cli.main import main
from quantbook.samples.sample import make_sample
from quantbook.widgets.advice import in_controls

pytestmark = pytest.mark.filterwarnings("error::quantbook.errors.QuantbookWarning")
QUICK = {"draws": 50, "rng": 1, "prob_range": (0.2, 0.8)}
ROWS = 400
GROUPED = {
    "quantile_effects": qb.quantile_effects,
    "decompose": qb.decompose,
    "effect_bounds": qb.effect_bounds,
    "conditional_interval": qb.conditional_interval,
    "rif_decomposition": qb.rif_decomposition,
    "did_effects": lambda *given, **options: qb.did_effects(*given, time="t", **options),
}


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": np.resize(["a", "b"], ROWS), "x": rng.integers(5, size=ROWS)})
    return table.assign(y=1 + rng.poisson(3, ROWS), z=rng.integers(9, size=ROWS), t=np.arange(ROWS) // 2 % 2)


# Missing values


def with_gaps(data, name="y"):
    return data.assign(**{name: data[name].mask((data.g == "b") & (data.index < 168))})


@pytest.mark.parametrize("name", ["y", "x"])
def test_unequal_missingness_is_counted_and_warned_of(name, data):
    table = with_gaps(data, name)
    counted = table.groupby(["y", "x", "g"], dropna=False).size().reset_index(name="n")
    for source, options in (table, {}), (pl.from_pandas(table).lazy(), {}), (counted, {"counts": "n"}):
        with pytest.warns(qb.QuantbookWarning, match=f"missing {name}: 42% of 200 in 'b', against 0% of 200 in 'a'"):
            result = qb.quantile_effects("y ~ x", source, group="g", **options, **QUICK)
        assert "0 of 200 in a (0.0%), 84 of 200 in b (42.0%)" in repr(result)


def test_an_interval_repeats_the_warning(data):
    with pytest.warns(qb.QuantbookWarning, match="unequal shares"):
        assert "unequal shares" in repr(qb.quantile_interval("y", with_gaps(data), group="g"))


def test_missingness_is_compared_by_instrument_and_within_periods(data):
    by_offer = data.assign(y=data.y.mask((data.t == 1) & (data.index < 168)))
    with pytest.warns(qb.QuantbookWarning, match="groups of column 't'"):
        make_sample("y", by_offer, group="g", instrument="t")
    crossed = data.assign(y=data.y.mask(((data.g == "b") == data.t) & (data.index < 168)))
    with pytest.warns(qb.QuantbookWarning, match="rows with t = "):
        make_sample("y", crossed, group="g", time="t")


def test_a_group_that_is_all_missing_is_named(data):
    with pytest.raises(qb.InputError, match=r"No row of 'b' in column 'g' is complete \(missing y\)"):
        qb.quantile_effects("y", data.assign(y=data.y.mask(data.g == "b")), group="g")
    third = np.resize(["a", "b", "c"], ROWS)
    with pytest.warns(qb.QuantbookWarning, match="100% of 133 in 'c'"):
        make_sample(data.y.mask(third == "c"), group=third, most_groups=3)


def test_a_gap_that_is_small_or_may_be_chance_is_no_warning():
    for rows, lost in (100_000, [8_000, 11_000]), (20, [1, 5]):
        place = np.arange(2 * rows)
        y = np.where(place // 2 < np.resize(lost, 2 * rows), np.nan, place)
        assert not make_sample(y, group=place % 2).doubts


@pytest.mark.parametrize("size", [1, 20])
def test_missingness_at_random_seldom_warns_even_if_whole_clusters_go(size):
    rng, cluster = np.random.default_rng(0), np.arange(800) // size
    with warnings.catch_warnings(action="ignore"):
        alarms = sum(
            len(make_sample(np.where(gone[cluster], np.nan, 1.0), group=cluster % 2, cluster=cluster).doubts)
            for gone in rng.random((200, 800)) < 0.2
        )
    assert alarms <= 6  # 2 are expected at 1%; ignoring the clusters would give about 110


def test_the_shipped_data_are_quiet():
    star = qb.datasets.load_star(["regular", "small", "aide"])
    for formula in "reading ~ C(school)", "math ~ C(school) + gender + free_lunch + birth":
        assert "Missing" in make_sample(formula, star, group="class", most_groups=3).facts()
    make_sample("weeks ~ age + industry", qb.datasets.load_injury(), group="earner", time="period")


# One column in two parts


@pytest.mark.parametrize("name", GROUPED)
def test_the_outcome_and_the_group_are_no_covariates(name, data):
    with pytest.raises(qb.InputError, match=r"'y' is the outcome.*as in 'y ~ x'\.$"):
        GROUPED[name]("y ~ x + y", data, group="g")
    with pytest.raises(qb.OverlapError, match=r"'g' is the group.*as in 'y ~ x' with group='g'\.$"):
        GROUPED[name]("y ~ g * x", data, group="g")


@pytest.mark.parametrize(
    "formula", ["log(y) ~ y", "y ~ x + log(y)", "y ~ x:y", "y ~ C(y)", "I(y - z) ~ y + z", "I(y - z) ~ I(y - z)"]
)
def test_the_outcome_is_found_in_any_form(formula, data):
    for call in qb.rif_regression, lambda formula, table: qb.quantile_bands(formula, pl.from_pandas(table).lazy()):
        with pytest.raises(qb.InputError, match="is the outcome"):
            call(formula, data)


def test_fair_uses_of_the_outcomes_and_the_groups_columns_run(data):
    for formula in "I(y - z) ~ z", "I(y - z) ~ I(y + z)":
        assert not make_sample(formula, data, group="g").doubts
    make_sample("y ~ z", data, group=data.z > 4)
    with pytest.warns(qb.QuantbookWarning, match="computed from the outcome"):
        make_sample("y ~ I(y * x)", data)


def test_other_roles_are_no_covariates_either(data):
    for role in "instrument", "time", "event":
        with pytest.raises(qb.InputError, match=f"'t' is the {role}"):
            make_sample("y ~ x + C(t)", data, group="g", **{role: data.t})
    with pytest.raises(qb.InputError, match="both the outcome and the group"):
        qb.quantile_effects("t", data, group="t")


def test_the_formula_that_is_offered_runs(data):
    table = data.rename(columns={"x": "my x"})
    with pytest.raises(qb.OverlapError) as refusal:
        make_sample("log(y) ~ C(g) * (`my x` + {z**2} + C(t))", table, group="g")
    offered = re.search("as in '(.*)' with", str(refusal.value))[1]
    assert len(make_sample(offered, table, group="g").design.formula_terms) == 3
    assert in_controls(refusal.value).endswith("Leave it out of the covariates.")


@pytest.mark.parametrize("overlap", ["check", "trim"])
def test_a_copy_of_the_group_is_not_to_be_trimmed(overlap, data):
    with pytest.raises(qb.OverlapError, match="only repeats the group") as refusal:
        qb.quantile_effects("y ~ x + copy", data.assign(copy=data.g == "b"), group="g", overlap=overlap)
    assert "trim" not in str(refusal.value)


# Panels


@pytest.fixture
def panel():
    unit, year = np.divmod(np.arange(240), 6)
    table = pd.DataFrame({"unit": unit, "year": 2010 + year, "month": [f"2019m{7 + k}" for k in year]})
    return table.assign(on=(year >= 3 + unit % 4).astype(int), y=np.random.default_rng(0).normal(size=240))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ C(unit) + C(year)", {"group": "on"}),
        ("y ~ month + C(unit)", {"group": "on", "baseline": 1}),
        ("y ~ C(unit) + year", {"group": "on"}),
        ("y ~ C(year)", {"group": "on", "cluster": "unit"}),
        ("y ~ on + C(unit) + C(year)", {}),
    ],
)
def test_a_staggered_panel_is_sent_to_did_effects(formula, options, panel):
    with pytest.warns(qb.QuantbookWarning, match="'on' switches once within units of 'unit'.*did_effects"):
        make_sample(formula, panel.sample(frac=1, random_state=0), **options)


def test_other_designs_with_two_factors_are_quiet(panel):
    rng = np.random.default_rng(0)
    for group in rng.permutation(panel.on), panel.unit % 2, (panel.unit + panel.year) % 2:
        assert not make_sample("y ~ C(unit) + C(year)", panel, group=group).doubts
    person, wave = np.divmod(np.arange(240), 2)
    twice = panel.assign(age=20 + person % 40 + wave)
    assert not make_sample("y ~ age", twice, group=wave, cluster=person).doubts


# The call that was meant


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: qb.quantile_interval(d.y, 0.5), r"quantile_interval\(values, prob=0.5\)"),
        (lambda d: qb.quantile_bands(d.y, np.array([0.1, 0.9])), r"\.quantile\(\[0.1, 0.9\]\)"),
        (lambda d: qb.quantile_interval(d.y, d.g), "pass them as group="),
        (lambda d: qb.quantile_interval(d, "y"), r"comes first.*\('y', data\)"),
        (lambda d: qb.quantile_bands(["y", "z"], d), r"\('y', data\).*one call for each"),
        (lambda d: qb.quantile_bands(["y", "z"], pl.from_pandas(d).lazy()), "one call for each"),
        (lambda d: qb.quantile_bands(d.columns[2:4], d), "one call for each"),
        (lambda d: qb.quantile_bands(d[["y"]]), "one column, not a table"),
        (lambda d: qb.effect_bounds("y", d, group=["g"]), 'as in group="g"'),
        (lambda d: qb.quantile_bands("y", d, strata=("x", "z")), 'strata="x".*combine them'),
    ],
)
def test_a_slip_is_answered_with_the_call(call, message, data):
    with pytest.raises(qb.InputError, match=message):
        call(data)


# Saved files


@pytest.mark.parametrize(
    ("adjust", "place", "numbers"),
    [
        ("model", ["unit_scale"], [1e308, 1e30, 1e-300, 10**400]),
        ("model", ["stretch"], [1e200, 5e-324]),
        ("model", ["coefficients", 0, "stretch"], [1e308]),
        ("reweight", ["diagnostics", "rows", 0], [2**63 - 1]),
        ("reweight", ["diagnostics", "effective", 1], [1e308]),
        ("reweight", ["diagnostics", "histogram", 0, 0], [7.0]),
    ],
)
def test_an_absurd_number_in_a_manifest_is_a_format_error(adjust, place, numbers, data, tmp_path):
    qb.quantile_effects("y ~ x", data, group="g", adjust=adjust, **QUICK).save(path := tmp_path / "a.qb")
    qb.load(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for number in numbers:
        record = manifest = json.loads(members["manifest.json"])
        for key in place[:-1]:
            record = record[key]
        record[place[-1]] = number
        with zipfile.ZipFile(path, "w") as archive:
            for name, contents in (members | {"manifest.json": json.dumps(manifest)}).items():
                archive.writestr(name, contents)
        with pytest.raises(qb.FormatError, match="damaged"):
            qb.load(path)


# The command line


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line, *more):
        with warnings.catch_warnings(action="default"):
            return main([*shlex.split(line), *more]), *capsys.readouterr()

    return command


@pytest.mark.parametrize("scan", ["--scan", "--no-scan"])
def test_names_are_found_in_another_case(scan, run, data):
    data.rename(columns=str.upper).to_csv("a.csv", index=False)
    line = "effects a.csv --draws 50 --prob-range 0.2 0.8 --probs 0.5 " + scan
    names = " --outcome {} --group {} --factors {} --weights {} --missing-in {} 1"
    status, out, said = run(line + names.format(*"ygtzy"))
    assert status == 0 and out == run(line + names.format(*"YGTZY"))[1]
    assert "using 'Y' for --outcome 'y'" in said and "using 'Y' for --missing-in 'y'" in said


def test_an_exact_name_wins_and_two_near_ones_are_refused(run, data):
    data.assign(Cost=data.y, COST=data.z).to_csv("a.csv", index=False)
    status, _, said = run("interval a.csv --outcome Cost")
    assert status == 0 and not said
    assert run("interval a.csv --outcome cost")[0] == 2


@pytest.mark.parametrize("mark", ["\n", "\r\n", "\t", "\x85", "\u2028", "\u202e", "\x1b"])
def test_a_control_character_in_a_name_breaks_no_line(mark, run, data):
    def printed(mark):
        names = {name: f"{name}{mark}{name}" for name in "ygx"}
        data.assign(g=data.g + mark + "c").rename(columns=names).to_parquet("a.parquet")
        status, out, _ = run(
            "interval a.parquet", "--outcome", names["y"], "--group", names["g"], "--factors", names["x"]
        )
        assert status == 0
        return out.partition("Note:")[0]

    escape = repr(mark)[1:-1]
    assert printed(mark) == printed(escape) and f"y{escape}y" in printed(mark)


@pytest.mark.parametrize("scan", ["--scan", "--no-scan"])
def test_a_code_that_reads_as_missing_can_be_kept(scan, run, data, monkeypatch):
    monkeypatch.setattr("quantbook.files.large._HEAD_BYTES", 500)
    data.assign(region=np.repeat(["AS", "EU", "EU", "NA"], 100)).to_csv("a.csv", index=False)
    line = f"effects a.csv --outcome y --group region --draws 50 {scan}"
    said = run(line)[2]
    assert "'NA' was read as missing in 100 rows" in said and "To keep it, pass --missing-in region." in said
    status, out, said = run(f"{line} --missing-in region")
    assert status == 0 and "100 NA" in out and "read as missing" not in said


def test_a_folder_of_categories_in_no_order_has_the_sorted_baseline(run, data):
    by_group = data.sort_values("g", ascending=False, ignore_index=True)
    dd.from_pandas(by_group, npartitions=2).astype({"g": "category"}).to_parquet("parts", write_index=False)
    pl.from_pandas(by_group).with_columns(pl.col("g").cast(pl.Categorical)).write_parquet("a.parquet")
    for source in "parts", "a.parquet --scan":
        assert "b minus a" in run(f"effects {source} --outcome y --group g --draws 50")[1]
