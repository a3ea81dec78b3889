"""Installed outside the checkout, on the core requirements alone, the package runs the README's example.

It also runs at the lowest versions that settings.ini allows.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import venv
from configparser import ConfigParser
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLE = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1]
NOT_CORE = {
    "nbdev",
    "fastcore",
    "execnb",
    "notebook",
    "jupyterlab",
    "jupyter-server",
    "voila",
    "distributed",
    "pyarrow",
}


def call(*command, cwd):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    for name in "PYTHONPATH", "PYTHONDONTWRITEBYTECODE", "VIRTUAL_ENV", "QUANTBOOK_DATA":
        inherited.pop(name, None)
    done = subprocess.run(command, cwd=cwd, env=inherited | {"MPLBACKEND": "Agg"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def make_repository(folder):
    """A repository of the working tree as it stands, committed or not."""
    for name in call("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    settings = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for step in ["init"], ["add", "--all"], [*settings, "commit", "--message", "The working tree"]:
        call("git", *step, cwd=folder)


def test_a_wheel_and_a_git_url(tmp_path):
    """One test, so that both installs share one environment however the tests are spread over processes."""
    repository, environment, elsewhere = (tmp_path / name for name in ("repository", "environment", "elsewhere"))
    make_repository(repository)
    call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, cwd=repository)
    venv.create(environment, symlinks=os.name == "posix")
    scripts = environment / ("bin" if os.name == "posix" else "Scripts")
    python, pip = scripts / "python", [sys.executable, "-m", "pip", "--python", environment]
    assert "quantbook" in EXAMPLE
    elsewhere.mkdir()

    for source in next(tmp_path.glob("*.whl")), f"git+{repository.as_uri()}":
        call(*pip, "install", "--quiet", "--no-compile", source, cwd=elsewhere)
        listed = json.loads(call(*pip, "list", "--format", "json", cwd=elsewhere))
        installed = {package["name"].lower().replace("_", "-") for package in listed}
        assert {"quantbook", "numba"} <= installed and not installed & NOT_CORE

        printed = call(python, "-c", f"{EXAMPLE}\nimport quantbook\nprint(quantbook.__file__)", cwd=elsewhere)
        assert Path(printed.splitlines()[-1]).is_relative_to(environment)
        assert "small minus regular" in call(scripts / "quantbook", "demo", "--csv", "demo.csv", cwd=elsewhere)
        assert (elsewhere / "quantbook-demo.png").read_bytes().startswith(b"\x89PNG")
        (elsewhere / "quantbook-demo.png").unlink()
        assert call(python, "-m", "quantbook", "--version", cwd=elsewhere).startswith("quantbook ")

        call(*pip, "uninstall", "--quiet", "--yes", "quantbook", cwd=elsewhere)
        assert not (scripts / "quantbook").exists()


def lowest(*keys):
    """The requirements under these keys of settings.ini, each pinned to its minimum."""
    settings = ConfigParser()
    settings.read(ROOT / "settings.ini", encoding="utf-8")
    requirements = [requirement for key in keys for requirement in settings["DEFAULT"][key].split()]
    assert all(re.fullmatch(r"[\w-]+>=[\d.]+", requirement) for requirement in requirements)
    return [requirement.replace(">=", "==") for requirement in requirements]


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="The oldest libraries have wheels for the oldest Python.")
def test_the_lowest_versions(tmp_path):
    repository, environment = tmp_path / "repository", tmp_path / "environment"
    make_repository(repository)
    venv.create(environment, symlinks=os.name == "posix")
    python = environment / ("bin" if os.name == "posix" else "Scripts") / "python"
    install = [sys.executable, "-m", "pip", "--python", environment, "install", "--quiet", "--no-compile"]

    call(*install, "--editable", repository, *lowest("requirements"), "pytest", "hypothesis", cwd=tmp_path)
    call(python, "-c", EXAMPLE, cwd=tmp_path)
    call(python, "-m", "quantbook", "demo", cwd=tmp_path)
    call(python, "-c", "import quantbook as qb; qb.explore().button.click()", cwd=tmp_path)
    # The first of these calls every estimator, with each model, and compares its numbers with the recorded ones.
    tests = ["tests/test_release.py", "tests/test_environments.py"]
    needs_downloads = "tests/test_release.py::test_the_data_keep_their_columns"
    call(python, "-m", "pytest", *tests, "--deselect", needs_downloads, cwd=repository)

    readers = lowest("extra_arrow", "extra_excel", "extra_r", "extra_spss")
    core = [pin for pin in lowest("requirements") if not pin.startswith("narwhals")]  # pyreadstat needs a later one
    call(*install, *readers, *core, cwd=tmp_path)
    call(python, "-m", "pytest", "tests/test_read_table.py", "tests/test_file_values.py", cwd=repository)


def test_the_demo_installs_only_the_library(tmp_path):
    """What make would run: first in a fresh clone, and then for the tests once the demo has been set up."""
    for name in "Makefile", "settings.ini", "setup.py":
        shutil.copy(ROOT / name, tmp_path)
    demo = call("make", "--dry-run", "demo", cwd=tmp_path)
    assert "--editable .\n" in demo and "[dev]" not in demo
    (tmp_path / ".venv/bin").mkdir(parents=True)
    call("make", "--touch", "demo", cwd=tmp_path)
    assert "pip install" not in call("make", "--dry-run", "demo", cwd=tmp_path)
    assert "[dev]" in call("make", "--dry-run", "test", cwd=tmp_path)
