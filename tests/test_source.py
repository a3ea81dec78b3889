"""What the contracts promise of the source itself."""

import ast
import collections
import inspect
import json
import re
from pathlib import Path

import pytest

import quantbook as qb
from quantbook.catalogue import estimators

PACKAGE = Path(qb.__file__).parent
MODULES = {
    str(path.relative_to(PACKAGE)): ast.parse(text)
    for path in sorted(PACKAGE.rglob("*.py"))
    if (text := path.read_text(encoding="utf-8")) and path.name != "_modidx.py" and "data" not in path.parent.parts[-1:]
}


def nodes(kind, skipped=()):
    for name, tree in MODULES.items():
        if not name.startswith(skipped):
            yield from ((name, node) for node in ast.walk(tree) if isinstance(node, kind))


def test_every_module_has_a_docstring():
    assert [name for name, tree in MODULES.items() if not ast.get_docstring(tree)] == []


def test_no_class_name_is_used_twice():
    names = collections.Counter(node.name for _, node in nodes(ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_a_page_that_exports_code_explains_it():
    words = {}
    for page in (PACKAGE.parent / "nbs").rglob("*.ipynb"):
        cells = json.loads(page.read_text(encoding="utf-8"))["cells"]
        if any("#| default_exp" in "".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"):
            prose = ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")
            words[str(page.relative_to(PACKAGE.parent))] = len(" ".join(prose).split())
    assert len(words) > 100 and {page: count for page, count in words.items() if count < 200} == {}


@pytest.mark.parametrize("name", [name for name in qb.__all__ if inspect.isfunction(getattr(qb, name))])
def test_a_public_call_has_an_example_and_an_estimator_its_references(name):
    docstring = getattr(qb, name).__doc__
    assert "Examples\n" in docstring and ("References\n" in docstring or name not in estimators())


def test_a_message_names_an_argument_only_as_a_part():
    """In prose, such as 'pass cluster=', a front end could not put it in its own terms."""
    arguments = {option for each in estimators().values() for option in each.options}
    arguments |= set(inspect.signature(qb.read_table).parameters) | {"band", "view"}
    written = re.compile(rf"\b({'|'.join(arguments - {'data'})})=(?!=)")
    # Docstrings are not messages, a remedy is meant to be Python, and the app prints code.
    exempt = {node.value for _, node in nodes(ast.Expr)}
    for _, call in nodes(ast.Call):
        if getattr(call.func, "id", "") in ("Remedy", "Option"):
            exempt.update(ast.walk(call))
    texts = [(name, node) for name, node in nodes(ast.Constant, ("widgets",)) if isinstance(node.value, str)]
    assert [(name, node.value) for name, node in texts if node not in exempt and written.search(node.value)] == []


def test_only_the_inference_knows_which_kind_it_is():
    kinds = {"calibrated", "published", "Calibrated", "Published", "Exact", "CalibratedExact"}
    # The command line asks for another reason: a scan would change the seeded numbers that "published" promises.
    tests = [(name, node) for name, node in nodes(ast.Compare, ("inference", "cli/scanning"))]
    tests += [
        (name, node) for name, node in nodes(ast.Call, ("inference",)) if getattr(node.func, "id", "") == "isinstance"
    ]
    found = [
        (name, ast.unparse(test))
        for name, test in tests
        for node in ast.walk(test)
        if getattr(node, "id", getattr(node, "value", None)) in kinds
    ]
    assert found == []
