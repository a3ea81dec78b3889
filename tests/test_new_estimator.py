"""The page on adding an estimator is true: its one notebook reaches every front end, with no other edit."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
pytestmark = pytest.mark.xdist_group("new estimator")


def notebook():
    """The page's three cells, made into a notebook as the page says."""
    page = json.loads((ROOT / "nbs/pipeline/new_estimator.ipynb").read_text(encoding="utf-8"))
    cells = [cell for cell in page["cells"] if cell["cell_type"] == "code"][:3]
    first = cells[0] | {"id": "00000000", "source": ["#| default_exp effects.take_up"]}
    return page | {"cells": [first, *(cell | {"source": ["#| export\n", *cell["source"]]} for cell in cells)]}


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Runs Python in a copy of the project to which the notebook was added, and returns what it printed."""
    copy = tmp_path_factory.mktemp("project")
    for folder in ("nbs", "quantbook", "data", "docs", "tests", "tools"):
        shutil.copytree(ROOT / folder, copy / folder)  # with the times of the files, so numba's cache stays valid
    shutil.copy(ROOT / "pyproject.toml", copy)
    (copy / "nbs/effects/take_up.ipynb").write_text(json.dumps(notebook()), encoding="utf-8")

    def run(*words):
        environment = os.environ | {"PYTHONPATH": str(copy)}
        done = subprocess.run([sys.executable, *words], cwd=copy, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    run("tools/export.py")
    return run


def test_it_is_on_the_command_line(python):
    assert "take-up" in python("-m", "quantbook", "--help")
    assert "The share of the untreated" in " ".join(python("-m", "quantbook", "take-up", "--help").split())


def test_it_is_in_the_app_and_the_reference(python):
    script = """
import quantbook as qb
from docs import reference

form = qb.explore()
form.choices.method.label = "Wider take-up"
print(form.controls["share"].description, reference.pages()["reference/bands.rst"])
"""
    printed = python("-c", script)
    assert printed.startswith("Share") and "autofunction:: quantbook.take_up_effects" in printed


def test_the_conformance_test_takes_it_up_and_it_passes(python):
    printed = python("-m", "pytest", "-v", "tests/test_conformance.py", "-k", "take_up_effects")
    passed = [line for line in printed.splitlines() if "PASSED" in line]
    assert len(passed) >= 20
    assert all(any(f"test_the_{end}_gives" in line for line in passed) for end in ("command_line", "app"))
