"""The command line gives the library's numbers, and fails in one line."""

import errno
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import quantbook as qb
from quantbook.catalogue import estimators
from quantbook.cli import commands
from quantbook.cli.arguments import description
from quantbook.cli.main import main

EFFECTS = "effects pay.csv --outcome y --group g --draws 40"
EXAMPLES = [f"{each.command} {example}" for each in estimators().values() for example in each.examples]
COMMAND = [sys.executable, "-m", "quantbook"]


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"g": np.resize(["a", "b"], 600), "x": rng.integers(30, size=600), "k": rng.integers(3, size=600)}
    )
    table = table.assign(
        y=rng.integers(-4000, 4000, 600) / 8 + table.x, w=rng.integers(1, 4, 600), c=np.arange(600) // 4
    )
    table.to_csv("pay.csv", index=False)
    yield table
    qb.set_memory_limit(None)


@pytest.fixture
def run(capsys):
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def test_missing_values_by_column_and_codes(run, data):
    survey = data.assign(y=np.resize([1, 2, 3, 9, 2], 600), x=data.x % 10)
    survey.to_stata("pay.dta", write_index=False, value_labels={"y": {1: "poor", 2: "fair", 3: "good", 9: "Refused"}})
    line = "effects pay.dta --outcome y --group g --weights x --draws 40 --csv out.csv"
    assert "--missing-in y 9" in run(line)[2]
    for codes in "--codes", "--codes y":
        status, _, said = run(f"{line} --missing-in y 9 {codes}")
        expected = qb.quantile_effects("y", survey[survey.y != 9], group="g", weights="x", draws=40, rng=0)
        assert status == 0 and "Refused" not in said
        assert written()["estimate"].tolist() == expected.effect(written()["prob"])["estimate"].tolist()


def written(name="out.csv"):
    return pd.read_csv(name)


@pytest.mark.parametrize(
    ("line", "call"),
    [
        (
            "effects --baseline b --covariates x --factors k --weights w --cluster c --level 0.9 --thresholds 12 "
            "--model probit --population treated --prob-range 0.2 0.8 --draws 40 --seed 3 --probs 0.3 0.5",
            lambda d: qb.quantile_effects(
                "y ~ x + C(k)",
                d,
                group="g",
                baseline="b",
                weights="w",
                cluster="c",
                level=0.9,
                thresholds=12,
                model="probit",
                population="treated",
                prob_range=(0.2, 0.8),
                draws=40,
                rng=3,
            ).effect([0.3, 0.5]),
        ),
        (
            "effects --band direct --probs 0.5 --draws 40",
            lambda d: qb.quantile_effects("y", d, group="g", draws=40, rng=0).effect(0.5, "direct"),
        ),
        (
            "decompose --factors k --start other --draws 40",
            lambda d: qb.decompose("y ~ C(k)", d, group="g", start="other", draws=40, rng=0).effect([0.1, 0.5, 0.9]),
        ),
        (
            "interval --probs 0.2 0.5 --joint --alternative less --null -5",
            lambda d: qb.quantile_interval(
                "y", d, group="g", prob=[0.2, 0.5], joint=True, alternative="less", null=-5
            ).tidy(),
        ),
        (
            "interval --covariates x --at 10 20 --bandwidth 5",
            lambda d: qb.conditional_interval("y ~ x", d, group="g", at=[10, 20], bandwidth=5).tidy(),
        ),
        ("bounds --draws 40", lambda d: qb.effect_bounds("y", d, group="g", draws=40, rng=0).shares()),
        (
            "bounds --draws 40 --inference published",
            lambda d: qb.effect_bounds("y", d, group="g", inference="published", draws=40, rng=0).shares(),
        ),
        (
            "bounds --draws 40 --strata g",
            lambda d: qb.effect_bounds("y", d, group="g", strata="g", draws=40, rng=0).shares(),
        ),
        (
            "bounds --draws 40 --deltas -90 0",
            lambda d: qb.effect_bounds("y", d, group="g", draws=40, rng=0).cdf([-90, 0]),
        ),
        (
            "bounds --draws 40 --probs 0.01",
            lambda d: qb.effect_bounds("y", d, group="g", draws=40, rng=0).quantile(0.01),
        ),
    ],
)
def test_the_numbers_are_the_librarys(run, data, line, call):
    command, _, options = line.partition(" ")
    status, out, _ = run(f"{command} pay.csv --outcome y --group g {options} --csv out.csv --json out.json")
    expected = call(data)
    assert status == 0 and " minus " in out and all(column in out for column in expected)
    pd.testing.assert_frame_equal(written(), expected, check_dtype=False, rtol=1e-12, atol=0)
    records = json.loads(Path("out.json").read_text(), parse_constant=pytest.fail)["table"]
    assert [float(record["lower"]) for record in records] == expected.lower.tolist()


@pytest.mark.parametrize("example", [*EXAMPLES, "demo --figure star.pdf --csv star-effects.csv"])
def test_the_examples_in_the_help_run(run, example):
    for name in "star.csv", "nmes.csv", "colon.csv", "injury.csv", "cps.csv", "castle.csv", "senate.csv":
        shutil.copy(files("quantbook.data") / name, name)
    helped = run(f"{example.split()[0]} --help")[1]
    assert f"quantbook {example}" in helped and "`" not in helped
    quick = " --draws 40" * ("--draws" in helped)
    status, out, err = run(example + quick)
    assert status == 0 and ("power" if example.startswith("plan") else "lower") in out and "warning" not in err


@pytest.mark.parametrize(
    ("line", "call"),
    [
        ("bands --probs 0.4", lambda d, **more: qb.quantile_bands("y", d, **more).quantile(0.4)),
        (
            "counterfactual --covariates k --change k --add -1 --overlap extrapolate --probs 0.4",
            lambda d, **more: qb.counterfactual(
                "y ~ k", d, covariates=d.assign(k=d.k - 1), overlap="extrapolate", **more
            ).effect(0.4),
        ),
        (
            "counterfactual --covariates g --factors k --change K --set 2 --probs 0.4",
            lambda d, **more: qb.counterfactual("y ~ g + C(k)", d, covariates=lambda d: d.assign(k=2), **more).effect(
                0.4
            ),
        ),
        (
            "counterfactual --covariates g --change g --set b --probs 0.4",
            lambda d, **more: qb.counterfactual("y ~ g", d, covariates=lambda d: d.assign(g="b"), **more).effect(0.4),
        ),
        (
            "rif --covariates x --statistic 0.5 variance --bandwidth 40",
            lambda d, **more: qb.rif_regression("y ~ x", d, statistic=[0.5, "variance"], bandwidth=40, **more).tidy(),
        ),
        (
            "rif-decompose --covariates x --factors k --group g --statistic 90-10 --by column",
            lambda d, **more: qb.rif_decomposition("y ~ x + C(k)", d, group="g", statistic="90-10", **more).tidy(
                "column"
            ),
        ),
    ],
)
def test_the_other_estimators_give_the_librarys_numbers(run, data, line, call):
    command, _, options = line.partition(" ")
    status, _, said = run(f"{command} pay.csv --outcome y {options} --draws 40 --csv out.csv --figure f.png")
    assert status == 0, said
    limits = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(written()[limits], call(data, draws=40, rng=0)[limits], rtol=1e-12)


def test_every_estimator_has_a_command_with_an_example():
    described = description()["commands"]
    for name, estimator in estimators().items():
        assert name in described[estimator.command]["estimators"] and estimator.examples


@pytest.mark.parametrize(
    ("line", "alike", "unlike"),
    [
        (EFFECTS + " --view cdf", "--band direct", "--band pointwise"),
        ("bounds pay.csv --outcome y --group g --draws 40 --probs 0.5", "--view quantile", "--view cdf"),
    ],
)
def test_the_figure_follows_the_table_where_it_can(run, line, alike, unlike):
    def figure(more):
        assert run(f"{line} {more} --figure f.png")[0] == 0
        return Path("f.png").read_bytes()

    assert figure("") == figure(alike) != figure(unlike)


def test_the_view_changes_only_the_figure(run):
    assert run(f"{EFFECTS} --view cdf --figure f.png")[1] == run(EFFECTS)[1]


def test_the_demo(run):
    status, out, err = run("demo --save star.qb")
    assert status == 0 and "small minus regular" in out and "quantbook-demo.png" in err
    assert Path("quantbook-demo.png").read_bytes().startswith(b"\x89PNG")
    assert "C(school)" in out and "78 by school" in out
    assert qb.load("star.qb").effect([0.25, 0.5, 0.75]).estimate.tolist() == [5, 6, 8]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: COMMAND"),
        ("effects pay.csv --group g", "--outcome --formula"),
        ("effects absent.csv --outcome y --group g", "Cannot open absent.csv"),
        ("effects . --outcome y --group g", "Cannot open ."),
        ("effects pay.csv --outcome y --group gg", "Did you mean 'g'"),
        ("effects pay.csv --outcome 'y + 1' --group g", "no column 'y + 1'"),
        ("effects pay.csv --outcome g --group k", "--order"),
        ("bounds pay.csv --outcome y --group k", "'0', '1', '2'. Name the two to compare with --compare"),
        ("effects pay.csv --outcome y --group g --event k", "'k' holds a value that is not 0 or 1"),
        ("effects pay.csv --outcome y --group g --replicates x k", "--replicates needs --replicate-scale"),
        ("did pay.csv --outcome y --group g --time k", "with --before."),
        ("effects pay.csv --formula 'y ~ (' --group g", "formula"),
        ("effects pay.csv --formula y --covariates x --group g", "not with --formula"),
        ("decompose pay.csv --outcome y --group g", "needs --covariates"),
        ("interval pay.csv --outcome y --weights w", "--weights cannot be used here"),
        ("counterfactual pay.csv --outcome y --covariates x --change x", "either --add or --set"),
        ("counterfactual pay.csv --outcome y --covariates x --add 1", "Name it with --change"),
        ("counterfactual pay.csv --outcome y --covariates g --change g --add 1", "Use --set for labels"),
        ("counterfactual pay.csv --outcome y --covariates g --change g --set c", "not in column 'g'"),
        ("counterfactual pay.csv --outcome y --covariates x --change k --add 1", "not one of the covariates"),
        ("bands pay.csv --outcome y --draws 40 --view effect", "no effect"),
        (f"{EFFECTS} --view lorenz", "negative"),
        (f"{EFFECTS} --view cfd", "Did you mean 'cdf'"),
        (f"{EFFECTS} --baseline a --compare b a", "compare"),
        ("interval pay.csv --outcome y --at 3", "--at needs --covariates"),
        ("interval pay.csv --outcome y --compare a b", "--compare needs --group"),
        ("bounds pay.csv --outcome y --group g --probs 0.5 --deltas 0", "different tables"),
        (f"{EFFECTS} --covariates np", "no column 'np'"),
        (f"{EFFECTS} --covariates g", "is the group"),
        (f"{EFFECTS} --level 95", "write 0.95"),
        (f"{EFFECTS} --level high", "--level"),
        (f"{EFFECTS} --lev 0.9", "unrecognized"),
        (f"{EFFECTS} --probs 50", "write 0.5"),
        (f"{EFFECTS} --seed -1", "--seed -1 must"),
        (f"{EFFECTS} --model logt", "--model logt is not one of"),
        (f"{EFFECTS} --baseline c", "--baseline c is not in column 'g'"),
        (f"{EFFECTS} --compare a c", "'a', 'b'"),
        (f"{EFFECTS} --sheet one", "--sheet does not apply"),
        (f"{EFFECTS} --memory-limit 0.0001", "raise the limit with --memory-limit"),
        (f"{EFFECTS} --figure plot.docx", ".png"),
        (f"{EFFECTS} --json absent/out.json", "no folder absent"),
        (f"{EFFECTS} --json .", "is a folder"),
        (f"{EFFECTS} --json ./pay.csv", "same file as the input"),
        (f"{EFFECTS} --json out.csv", "same file as --csv"),
    ],
)
def test_bad_input_gets_one_line_and_no_file(run, line, message):
    status, out, err = run(line + " --csv out.csv" * bool(line))
    assert (status, out) == (2, "") and message in err and err.count("\n") == 1
    assert os.listdir() == ["pay.csv"]


@pytest.mark.parametrize(
    ("contents", "flag"),
    [
        ("y;z\n" + "1.250;1\n2.500;2\n" * 6, "--decimal ','"),
        ("y,z\n" + "1250,Москва\n2500,Казань\n" * 6, "--encoding cp1251"),
        ("y,z\n" + "1250,1\n2500,2\n" * 6 + "refused,3\n", "--missing refused"),
        ("y,z\n" + "1250,1\n2500,2\n" * 6 + "Total,18\n", "--skip 14"),
    ],
)
def test_the_flag_in_the_message_settles_an_ambiguous_file(run, contents, flag):
    Path("odd.csv").write_bytes(contents.encode("cp1251"))
    line = "interval odd.csv --outcome y --probs 0.9 --csv out.csv"
    assert flag in run(line)[2]
    assert run(f"{line} {flag}")[::2] == (0, "quantbook: wrote out.csv\n") and written().estimate[0] == 2500


def test_labels_that_differ_in_case_or_spacing(run, data):
    run(f"{EFFECTS} --csv clean.csv")
    data.assign(g=data.g.mask((data.index < 9) & (data.g == "b"), "B")).to_csv("pay.csv", index=False)
    for more in "", "--compare a b":
        status, _, err = run(f"{EFFECTS} {more}")
        assert status == 2 and "pass --merge-labels." in err
        status, out, _ = run(f"{EFFECTS} {more} --merge-labels --csv out.csv")
        assert status == 0 and "b minus a" in out and "4 rows" in out and written().equals(written("clean.csv"))
    data.assign(g=data.g.replace("a", "B")).to_csv("pay.csv", index=False)
    assert "name one with --baseline." in run(EFFECTS)[2] and "b minus B" in run(f"{EFFECTS} --baseline B")[1]


def test_two_of_three_groups_and_ratings_in_words(run, data):
    words = ["poor", "fair", "good"]
    data.assign(y=np.array(words)[np.digitize(data.y, [-100, 200])]).to_csv("pay.csv", index=False)
    line = "interval pay.csv --outcome y --group k --compare 2 0 --order poor fair"
    assert "'good'" in run(line)[2]
    status, out, _ = run(f"{line} good")
    assert status == 0 and "k = 0 minus k = 2" in out and "poor < fair < good" in out
    assert f"{(data.k == 1).sum()} rows of other groups" in out


def test_accents_in_an_ascii_locale(run, data):
    data.rename(columns={"y": "café"}).to_csv("pay.csv", index=False)
    assert "of café" in run(f"interval pay.csv --outcome {'café'.encode().decode('ascii', 'surrogateescape')}")[1]


def test_warnings_are_plain_lines(run):
    status, out, err = run(f"{EFFECTS} --prob-range 0.01 0.99 --inference published")
    assert status == 0 and err.startswith("quantbook: warning: Only about 3 rows") and err.count("\n") == 1
    assert "--prob-range 0.01 0.99" in err and "--bootstrap exact" in err and "quantbook:" not in out


@pytest.mark.parametrize(
    ("error", "status"), [(OSError(errno.ENOSPC, "No space left"), 1), (KeyboardInterrupt(), 130), (KeyError("bug"), 1)]
)
@pytest.mark.parametrize("stage", ["writing", "renaming"])
def test_a_failure_leaves_every_file_as_it_was(run, monkeypatch, error, status, stage):
    def fail(*_):
        raise error

    rename = os.replace
    if stage == "writing":
        monkeypatch.setitem(commands._TABLES, "latex", fail)
    else:
        monkeypatch.setattr(os, "replace", lambda old, new: (fail if new.suffix == ".tex" else rename)(old, new))
    Path("out.csv").write_text("old")
    found, out, err = run(f"{EFFECTS} --csv out.csv --json out.json --latex out.tex")
    assert (found, out, err.count("\n")) == (status, "", 1)
    assert sorted(os.listdir()) == ["out.csv", "pay.csv"] and Path("out.csv").read_text() == "old"


@pytest.mark.skipif(os.name != "posix", reason="needs links, permission bits and named pipes")
def test_links_and_permissions_survive_and_special_files_are_refused(run):
    Path("private.csv").touch(0o600)
    Path("link.csv").symlink_to("private.csv")
    assert run(f"{EFFECTS} --csv link.csv")[0] == 0 and Path("link.csv").is_symlink() and len(written("private.csv"))
    assert Path("private.csv").stat().st_mode & 0o777 == 0o600
    os.mkfifo("pipe")
    assert "not an ordinary file" in run(f"{EFFECTS} --csv pipe")[2]


def test_help_imports_nothing_numerical():
    done = subprocess.run([sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True)
    assert done.returncode == 0 and "examples:" in done.stdout and "argparse" in done.stderr
    assert "numpy" not in done.stderr


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_a_closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    line = ["interval", "pay.csv", "--outcome", "y", "--csv", "out.csv"]
    done = subprocess.run([*COMMAND, *line], stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert done.returncode == 141 and done.stderr.count("\n") == 1 and len(written()) == 1


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c(data):
    data.assign(x=data.x + 5 * (data.g == "b")).to_csv("pay.csv", index=False)  # a warning then marks the start
    line = shlex.split(f"{EFFECTS} --covariates x --thresholds 20 --draws 50000 --csv out.csv")
    listening = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}  # background jobs ignore it
    with subprocess.Popen([*COMMAND, *line], stderr=subprocess.PIPE, text=True, **listening) as process:
        assert "extrapolated" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert process.stderr.read().splitlines()[-1] == "quantbook: interrupted"
    assert process.returncode == 130 and os.listdir() == ["pay.csv"]


def test_counts_and_replicates_reach_the_estimator(run):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.poisson(3, 200), "g": np.arange(200) % 2, "n": rng.integers(1, 4, 200), "w": 2.0})
    table = table.assign(**{f"w{r}": rng.choice([1.0, 3.0], 200) for r in range(12)})
    table.to_csv("survey.csv", index=False)
    flags = "--counts n --weights w --replicates w* --replicate-scale 0.25 --probs 0.3 0.5 --draws 50 --csv out.csv"
    status, out, _ = run(f"effects survey.csv --outcome y --group g {flags}")
    design = {"counts": "n", "weights": "w", "replicates": list(table.columns[4:]), "replicate_scale": 0.25}
    expected = qb.quantile_effects("y", table, group="g", draws=50, rng=0, **design).effect([0.3, 0.5])
    assert status == 0 and "12 sets of weights" in out and written().equals(expected)


def test_the_adjustments_reach_the_estimator(run):
    people = qb.datasets.load_nmes()[:900].assign(half=np.arange(900) % 2, chance=0.8)
    people.to_csv("people.csv", index=False)
    start = "people.csv --outcome visits --group insurance --covariates age school --draws 50 --probs 0.5 --csv t.csv"
    robust = {"adjust": "doubly-robust"}
    for command, flags, options in [
        ("decompose", "--adjust reweight --view balance --figure f.png", {"adjust": "reweight"}),
        ("effects", "--adjust doubly-robust --folds 3 --propensity chance", robust | {"folds": 3, "propensity": 0.8}),
        (
            "effects",
            "--adjust doubly-robust --folds half --propensity .8",
            robust | {"folds": "half", "propensity": 0.8},
        ),
    ]:
        assert run(f"{command} {start} {flags} --save r.qb")[0] == 0
        estimator = qb.decompose if command == "decompose" else qb.quantile_effects
        expected = estimator("visits ~ age + school", people, group="insurance", draws=50, rng=0, **options)
        pd.testing.assert_frame_equal(qb.load("r.qb").cdf(), expected.cdf())
    for flags, message in [
        ("--folds 3", "--folds needs --adjust doubly-robust"),
        ("--adjust doubly-robust --folds 2.5", "--folds 2.5 must be a whole number"),
        ("--adjust doubly-robust --propensity chanec", "chance"),
        ("--view overlap --figure f.png", "Use --adjust reweight"),
    ]:
        status, _, error = run(f"effects {start} {flags}")
        assert status == 2 and message in error
