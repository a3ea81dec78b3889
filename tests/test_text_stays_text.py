"""Labels and column names are shown as they are in every kind of output, and are never run."""

import csv
import io
import json
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import quantbook as qb
from quantbook.cli.main import main
from quantbook.formulas.formula import quote
from quantbook.reports.summary import Summary, to_csv, to_json, to_latex

Y, X, K, G = (rf"<{tag}>$\oops{{ & {tag}_$" for tag in "yxkg")  # markup to HTML, and an error as mathematics
ARMS, LEVELS, RATINGS = ([rf"{start}<{tag}>$\oops{{$" for start in "_="] for tag in ("arm", "level", "rating"))
QUICK = {"draws": 40, "rng": 1, "prob_range": (0.2, 0.8), "thresholds": 8}
MODEL = f"{quote(Y)} ~ {quote(K)} + {quote(X)}"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    columns = {Y: rng.lognormal(size=600), X: rng.random(600), K: rng.choice(LEVELS, 600), G: np.resize(ARMS, 600)}
    return pd.DataFrame({**columns, "rating": pd.Categorical(rng.choice(RATINGS, 600), RATINGS, ordered=True)})


def from_draws(_):
    draws = np.random.default_rng(0).dirichlet([30, 50, 20], 40).cumsum(axis=1)
    return qb.bands_from_draws([1, 2, 3], dict.fromkeys(ARMS, draws[0]), dict.fromkeys(ARMS, draws), outcome=Y)


VIEWS = [{"view": view} for view in ("effect", "quantile", "cdf", "cdf_effect", "ratio", "lorenz", "coefficients")]
RESULTS = {  # how to make it, its figures, and the text that its summary and its figures must show
    "effects": (lambda d: qb.quantile_effects(MODEL, d, group=G, **QUICK), VIEWS, [Y, *ARMS]),
    "decompose": (lambda d: qb.decompose(MODEL, d, group=G, steps=[K], **QUICK), VIEWS[:2], [Y, K, *ARMS]),
    "counterfactual": (
        lambda d: qb.counterfactual(MODEL, d, group=G, structure=ARMS[0], **QUICK), VIEWS[1:2], [Y, ARMS[1]],
    ),
    "ratings": (lambda d: qb.quantile_bands("rating", d, **QUICK), VIEWS[1:3], RATINGS),
    "from draws": (from_draws, VIEWS[1:2], [Y, *ARMS]),
    "interval": (lambda d: qb.quantile_interval(Y, d, group=G), [{}], [Y, *ARMS]),
    "rated interval": (lambda d: qb.quantile_interval("rating", d, prob=[0.2, 0.8]), [{}], RATINGS),
    "conditional": (lambda d: qb.conditional_interval(MODEL, d, at=[0.5], bandwidth=0.3), [{}], [Y, X, K, *LEVELS]),
    "bounds": (lambda d: qb.effect_bounds(Y, d, group=G, **QUICK), VIEWS[1:3], [Y, *ARMS]),
}  # fmt: skip


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def drawn_text(ax):
    file = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file, format="svg")
    return " ".join(ElementTree.fromstring(file.getvalue()).itertext())


@pytest.mark.parametrize("name", RESULTS)
def test_summaries_and_figures(name, data):
    make, views, labels = RESULTS[name]
    result = make(data)
    page = Page(result._repr_html_())
    assert page.tags <= {"div", "p", "strong", "b", "br", "em", "small", "table", "thead", "tbody", "tr", "th", "td"}
    drawn = " ".join(drawn_text(result.plot(**view)) for view in views)
    for label in labels:
        assert label in page.text and label in repr(result) and label in drawn


CODE = [
    "open('ran', 'w')",
    "{open('ran', 'w')}",
    "a` + open('ran', 'w') + `b",
    "`",
    "np",
    "C",
    "log(y)",
    "y ~ z",
    "z + z2",
    "0",
    "class",
    "_column0_",
    "Q('z')",
    'it\'s "so" | \\',
    "年齢 ($)",
]


@pytest.mark.filterwarnings("ignore::quantbook.QuantbookWarning")
@pytest.mark.parametrize("name", CODE)
@pytest.mark.parametrize("command", ["effects", "decompose", "interval", "bounds"])
def test_names_that_look_like_code_are_only_names(command, name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(2, size=(200, 3)), columns=["z", "k", "g"]).assign(y=rng.poisson(1, 200))

    def numbers(y, k):
        table.rename(columns={"y": y, "k": k}).to_csv("in.csv", index=False, quoting=csv.QUOTE_NONNUMERIC)
        columns = [
            "--outcome",
            y,
            "--group",
            "g",
            "--covariates",
            "z",
            "--factors" if len(name) % 2 else "--covariates",
        ]
        options = ["--header", "1", "--csv", "out.csv", *["--draws", "20"] * (command != "interval")]
        assert main([command, "in.csv", *columns, k, *options]) == 0, capsys.readouterr().err
        return pd.read_csv("out.csv")[["lower", "upper"]]

    plain = numbers("y", "k")
    assert numbers(name, "k").equals(plain) and numbers("y", name).equals(plain) and not Path("ran").exists()


def test_labels_reach_the_commands_files_as_text(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    labels = ["=SUM(A1)", "@x;=1", "-1", "-a\x1b[2J", r"[5%] \input{x}"]
    pd.DataFrame({"y": -np.arange(200.0), "+k_1": np.resize(labels, 200)}).to_parquet("in.parquet")
    files = ["--csv", "out.csv", "--json", "out.json", "--latex", "out.tex"]
    assert main(["interval", "in.parquet", "--outcome", "y", "--factors", "+k_1", *files]) == 0
    assert "\x1b" not in capsys.readouterr().out
    table = pd.read_csv("out.csv")
    assert set(table["'+k_1"]) == {"'=SUM(A1)", "'@x;=1", "-1", "'-a\x1b[2J", labels[-1]} and (table.estimate < 0).all()
    assert {record["+k_1"] for record in json.loads(Path("out.json").read_text())["table"]} == set(labels)
    latex = Path("out.tex").read_text()
    assert r"{[}5\%{]} \textbackslash{}input\{x\}" in latex and r"+k\_1" in latex


def holding(label):
    return Summary(label, {label: label}, pd.DataFrame({"name": [label], "lower": -np.inf, "prob": np.nan}), [label])


@given(st.text("=+-@ \t\r\n\\{}$&#%_^~[]*\"',;1aé", min_size=1))
def test_any_label_is_inert_in_every_format(label):
    cell = list(csv.reader(io.StringIO(to_csv(holding(label)).decode("utf-8-sig"), newline="")))[1][0]
    assert cell in (label, f"'{label}") and (cell[0] not in "=+-@\t\r" or re.fullmatch(r"[+-]1+", cell))
    record = json.loads(to_json(holding(label)), parse_constant=pytest.fail)["table"][0]
    assert record == {"name": label, "lower": "-Infinity", "prob": None}
    lines = [line for line in to_latex(holding(label)).decode().splitlines() if not line.startswith("%")]
    assert len(lines) == 7 and lines[4].endswith(r" & $-\infty$ &  \\")
    harmless = r"\\[&%$#_{}]|\\text[a-z]+\{\}|\\texttt\{\\char34\}|\{[][*]?\}"
    assert not set(re.sub(harmless, "", lines[4].rsplit(" & ", 2)[0])) & set("\\{}$&#%_^~[]*")
