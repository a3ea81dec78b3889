"""The command line and the app know the catalogue and the interface of a result, and nothing more."""

import ast
import inspect
import json
from functools import cache
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest

import quantbook as qb
from quantbook.catalogue import estimators
from quantbook.cli import arguments
from quantbook.cli.main import main
from quantbook.cli.messages import in_flags
from quantbook.errors import Arg, Func, Message, Remedy
from quantbook.frontend.requests import READING
from quantbook.options import KINDS, Option, Rule, When
from quantbook.pipeline.estimator import DECLARED, estimator
from quantbook.widgets.advice import in_controls
from tools import commands

PACKAGE = Path(qb.__file__).parent
SOURCES = [path for folder in ("cli", "widgets", "frontend") for path in sorted((PACKAGE / folder).glob("*.py"))]
RESULTS = [getattr(qb, name) for name in qb.__all__ if getattr(qb, name) in qb.Result.__subclasses__()]
each_source = pytest.mark.parametrize("path", SOURCES, ids=lambda path: f"{path.parent.name}/{path.stem}")


def nodes(path, kind):
    return [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, kind)]


def imported(path):
    """The modules of the package that a file imports."""
    here = ["quantbook", *path.relative_to(PACKAGE).parts]
    names = {alias.name for node in nodes(path, ast.Import) for alias in node.names}
    for node in nodes(path, ast.ImportFrom):
        names.add(".".join([*(here[: -node.level] if node.level else []), *filter(None, [node.module])]))
    return {name for name in names if name.split(".")[0] == "quantbook"}


@each_source
def test_no_private_attribute_of_another_object_is_read(path):
    private = [node for node in nodes(path, ast.Attribute) if node.attr[0] == "_" and not node.attr.endswith("__")]
    methods = {node.name for node in nodes(path, ast.FunctionDef)}
    others = [node for node in private if ast.unparse(node.value) != "self" and node.attr not in methods]
    assert [ast.unparse(node) for node in others] == []


@each_source
def test_no_estimator_or_kind_of_result_is_imported_or_named(path):
    homes = {thing.__module__ for thing in [*RESULTS, *(each.function for each in estimators().values())]}
    folders = ("quantbook.results.", "quantbook.effects.")
    wrong = {name for name in imported(path) if name in {*homes, "quantbook"} or name.startswith(folders)}
    assert len(RESULTS) >= 5 and wrong <= {"quantbook.results.result"}
    assert not {node.value for node in nodes(path, ast.Constant)} & set(estimators())


def test_the_parsers_description_is_that_of_the_catalogue():
    assert arguments.description() == json.loads(commands.as_json(commands.describe()))


#: For each kind of option: the words after its flag, what is put in its control, and what the estimator then gets.
ANSWERS = {
    "column": ("x", "x", "x"),
    "columns": ("x g", ("x", "g"), ["x", "g"]),
    "number or column": ("0.5", "0.5", 0.5),
    "label": ("b", "b", "b"),
    "pair of labels": ("b a", "b, a", ("b", "a")),
    "choice": ("up", "up", "up"),
    "flag": ("", True, True),
    "count": ("3", "3", 3),
    "number": ("2.5", "2.5", 2.5),
    "numbers": ("1 2.5", "1, 2.5", [1, 2.5]),
    "range": ("0.1 0.4", "0.1 0.4", (0.1, 0.4)),
    "statistics": ("up", ("up",), ["up"]),
    "text": ("hello", "hello", "hello"),
}


@pytest.fixture
def declare(monkeypatch):
    """Declares an estimator with an option `novel` of some kind. Returns the list of the values that it gets."""
    described = cache(lambda: json.loads(commands.as_json(commands.describe())))  # as an export would leave it
    for module in "quantbook.cli.arguments", "quantbook.cli.messages", "quantbook.cli.scanning":
        monkeypatch.setattr(import_module(module), "description", described)

    def declare(kind):
        received = []
        choices = {"up": "upward", "down": "downward"} if kind in ("choice", "statistics") else {}
        option = Option("novel", kind, "Something new.", choices=choices)
        rule = Rule(When("novel"), needs=(When("group"),))

        def median(formula, data=None, *, group=None, baseline=None, novel=None) -> qb.Intervals:
            received.append(novel)
            return qb.quantile_interval(formula, data)

        if kind == "flag":
            median.__kwdefaults__["novel"] = False
        about = {"title": "Medians", "question": "Where is the middle?", "assumption": "None.", "covariates": "none"}
        estimator(**about, command="median", options=[option], rules=[rule])(median)
        return received

    yield declare
    del DECLARED["median"]


def test_every_kind_of_option_is_tried():
    assert set(KINDS) - set(ANSWERS) == {"python", "change"}  # which no front end has, and the counterfactual's


@pytest.mark.parametrize("kind", ANSWERS)
def test_a_new_estimator_is_in_both_front_ends(kind, declare, tmp_path, capsys):
    received, (words, entered, wanted) = declare(kind), ANSWERS[kind]
    data = pd.DataFrame({"y": range(40), "x": 1.5, "g": ["a", "b"] * 20})
    data.to_csv(tmp_path / "a.csv", index=False)
    line = ["median", str(tmp_path / "a.csv"), "--outcome", "y", "--novel", *words.split()]
    assert main(line) == 2 and "--novel needs --group." in capsys.readouterr().err
    assert main([*line, "--group", "g"]) == 0

    form = qb.explore(data)
    form.choices.method.label = "Medians"
    assert form.controls["novel"].layout.display == "none"
    for name, value in {"outcome": "y", "group": "g", "novel": entered}.items():
        form.controls[name].value = value
    form.button.click()
    assert received == [wanted, wanted] and f"novel={wanted!r}" in form.panel.code


@pytest.mark.parametrize(
    ("mention", "flags", "controls"),
    [
        (Arg("prob_range", (0.1, 0.9)), "--prob-range 0.1 0.9", "“Range: 0.1, 0.9”"),
        (Arg("rng", ...), "--seed", "“Seed”"),
        (Arg("model", "cox"), "--model cox", "“Model: cox”"),
        (Arg("joint", True), "--joint", "“Joint”"),
        (Arg("covariates", ...), "--change", "“Change”"),
        (Arg("baseline", "-a b"), "--baseline='-a b'", "“Baseline: -a b”"),
        (Arg("compare", ("a", "b c")), "--compare a 'b c'", "“Baseline” and “Versus”"),
        (Arg("decimal", ","), "--decimal ','", "“Decimal: ,”"),
        (Arg("missing", {"k": [8, 9]}), "--missing-in k 8 9", "“Missing: k: 8, 9”"),
        (Arg("missing", {"k": []}), "--missing-in k", "“Missing: k:”"),
        (Arg("learner", ...), "learner=", "learner="),
        (Func("did_effects"), "quantbook did", "“Difference in differences”"),
        (Remedy("as-categories", "wrap it in C()"), "list it under --factors", "list it under “As categories”"),
        (
            Remedy("view", "See overlap()", "overlap"),
            "Draw it with --view overlap",
            "See “View: Overlap of the propensity”",
        ),
        (Remedy("heading", "lower_bound"), "lower_bound", "“Lowest possible”"),
        (Remedy("python-only", ", as in f()"), "", ""),
        (Remedy("unknown", "as it is"), "as it is", "as it is"),
        ("overlap='trim' in plain text", "overlap='trim' in plain text", "overlap='trim' in plain text"),
    ],
)
def test_each_part_of_a_message_is_written_in_the_front_ends_words(mention, flags, controls):
    error = qb.InputError(Message(mention))
    assert (in_flags(error), in_controls(error)) == (flags, controls)


def test_the_reading_flags_are_the_readers_arguments():
    assert {option.name for option in READING} == set(inspect.signature(qb.read_table).parameters) - {"source"}
