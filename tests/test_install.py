"""In a fresh clone and a fresh environment, the README can be followed to the letter, and every kind of install works.

It also runs at the lowest versions that settings.ini allows.
"""

import os
import re
import shutil
import subprocess
import sys
import venv
from configparser import ConfigParser
from functools import partial
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCKS = re.findall(r"```(\w*)\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
EXAMPLE, PRINTED = (next(block for language, block in BLOCKS if language == kind) for kind in ("python", "text"))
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
PARSER = ConfigParser()
PARSER.read(ROOT / "settings.ini", encoding="utf-8")
SETTINGS = PARSER["DEFAULT"]
TOOLS = ("extra_book", "extra_dev", "extra_lab")
INSTALL = ("-m", "pip", "install", "--quiet", "--no-compile")
#: The quick tests that reach each extra's libraries. Those named in test_engines.py run on all four engines.
TESTS_OF_THE_EXTRAS = [
    "tests/test_app.py::test_a_rating_in_two_of_three_arms_with_the_exact_band",
    "tests/test_cli_scanning.py",
    "tests/test_cluster.py::test_every_estimator_gives_the_same_numbers",
    "tests/test_engines.py::test_a_discrete_outcome_with_weights_counts_covariates_and_gaps",
    "tests/test_engines.py::test_a_continuous_outcome_is_exact_at_its_bins",
    "tests/test_engines.py::test_many_clusters_are_hashed_whole",
    "tests/test_engines.py::test_names_and_labels_are_never_query_text",
    "tests/test_file_values.py",
    "tests/test_formulas.py",
    "tests/test_learners.py",
    "tests/test_read_table.py",
    "tests/test_tables.py",
]


def call(*command, cwd, **variables):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("GIT_", "MAKE"))}
    for name in "PYTHONPATH", "PYTHONDONTWRITEBYTECODE", "VIRTUAL_ENV", "QUANTBOOK_DATA":
        inherited.pop(name, None)
    variables = inherited | {"MPLBACKEND": "Agg"} | variables
    done = subprocess.run(command, cwd=cwd, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def is_png(path):
    return path.read_bytes().startswith(b"\x89PNG")


def tracked_files():
    """The files of the working tree as it stands, committed or not."""
    names = call("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).split("\0")
    return [name for name in names if (ROOT / name).is_file()]


def make_repository(folder):
    for name in tracked_files():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    settings = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for step in ["init"], ["add", "--all"], [*settings, "commit", "--message", "The working tree"]:
        call("git", *step, cwd=folder)


def follow_the_readme(clone, scripts):
    """Run its commands and its Python in order, in the `clone`'s folder, and compare what it says they print."""
    activated = {"PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}", "PIP_COMPILE": "false"}
    for language, block in BLOCKS:
        if language == "python":
            printed = call(scripts / "python", "-c", block, cwd=clone)
        elif language == "text":
            assert printed == block
        else:
            assert language == "sh"
            for line in block.splitlines():
                if line.partition("#")[0].split() != ["make", "test"]:  # which is what runs this test
                    printed = call("sh", "-c", line, cwd=clone, **activated)
        assert_only_the_core_is_installed(scripts.parent)


def assert_only_the_core_is_installed(environment):
    folders = environment.glob("lib/*/site-packages/*.dist-info")
    installed = {folder.name.partition("-")[0].lower().replace("_", "-") for folder in folders}
    assert {"quantbook", "numba"} <= installed and not installed & NOT_CORE


def test_the_readme_and_every_way_to_install(tmp_path):
    """One test, so that all the installs share one environment however the tests are spread over processes."""
    repository, clone, elsewhere = (tmp_path / name for name in ("repository", "clone", "elsewhere"))
    make_repository(repository)
    call("git", "clone", repository, clone, cwd=tmp_path)
    elsewhere.mkdir()
    # The empty environment is the one that `make demo` would create, so that the libraries are installed once.
    call("make", ".venv/bin/python", f"PYTHON={sys.executable}", cwd=clone)
    environment = clone / ".venv"
    scripts = environment / "bin"
    python, pip = scripts / "python", scripts / "pip"

    follow_the_readme(clone, scripts)
    assert is_png(clone / "quantbook-demo.png") and is_png(clone / "effects.png")
    assert call(python, "-c", EXAMPLE, cwd=elsewhere) == PRINTED  # `make demo` has left an editable install

    call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, cwd=repository)
    for source in next(tmp_path.glob("*.whl")), f"git+{repository.as_uri()}":
        call(pip, "uninstall", "--quiet", "--yes", "quantbook", cwd=elsewhere)
        assert not (scripts / "quantbook").exists()
        call(pip, "install", "--quiet", "--no-compile", source, cwd=elsewhere)
        assert_only_the_core_is_installed(environment)

        # In the clone's folder, Python finds the clone's package before the installed one.
        for folder, home in (elsewhere, environment), (clone, clone / "quantbook"):
            *table, location = call(python, "-c", f"{EXAMPLE}print(qb.__file__)", cwd=folder).splitlines()
            assert table == PRINTED.splitlines() and Path(location).is_relative_to(home)
        assert "small minus regular" in call(scripts / "quantbook", "demo", "--csv", "demo.csv", cwd=elsewhere)
        assert is_png(elsewhere / "quantbook-demo.png")
        (elsewhere / "quantbook-demo.png").unlink()
        assert call(python, "-m", "quantbook", "--version", cwd=elsewhere).startswith("quantbook ")
    assert "small minus regular" in call(python, "-m", "quantbook", "demo", cwd=clone)


def test_nothing_asks_pip_for_quantbook_by_name():
    """It is not on PyPI, so that would install whatever a stranger has put there."""
    by_name = re.compile(r"""pip install (-\S+ )*[\\"']*quantbook""")
    texts = [name for name in tracked_files() if name.endswith((".py", ".ipynb", ".md"))]
    assert "README.md" in texts
    assert [name for name in texts if by_name.search((ROOT / name).read_text(encoding="utf-8"))] == []


def lowest(*keys):
    """The requirements under these keys of settings.ini, each pinned to its minimum."""
    requirements = [requirement for key in keys for requirement in SETTINGS[key].split()]
    assert all(re.fullmatch(r"[\w\[\]-]+>=[\d.]+", requirement) for requirement in requirements)
    return [requirement.replace(">=", "==") for requirement in requirements]


# One worker builds the environment for both tests. A group also starts before single tests, as the longest should.
@pytest.mark.xdist_group("lowest")
@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="The oldest libraries have wheels for the oldest Python.")
class TestTheLowestVersions:
    @pytest.fixture(scope="class")
    @classmethod
    def python(cls, tmp_path_factory):
        """A function that runs Python in a copy of the repository, with the core requirements at their minimums."""
        repository, environment = tmp_path_factory.mktemp("repository"), tmp_path_factory.mktemp("environment")
        make_repository(repository)
        venv.create(environment, symlinks=True, with_pip=True)
        python = partial(call, environment / "bin" / "python", cwd=repository)
        python(*INSTALL, "--editable", ".", *lowest("requirements"), "pytest", "hypothesis")
        return python

    def test_the_core(self, python):
        assert python("-c", EXAMPLE) == PRINTED
        python("-m", "quantbook", "demo")
        python("-c", "import quantbook as qb; qb.explore().button.click()")
        # The first of these calls every estimator, with each model, and compares its numbers with the recorded ones.
        tests = [f"tests/test_{name}.py" for name in ("release", "environments", "every_figure", "plots", "partial_id")]
        needs_downloads = "tests/test_release.py::test_the_data_keep_their_columns"
        python("-m", "pytest", *tests, "--deselect", needs_downloads)

    def test_the_extras(self, python):
        extras = [key for key in SETTINGS if key.startswith("extra_") and key not in TOOLS]
        python(*INSTALL, *lowest("requirements", *extras), "playwright")
        python("-m", "pytest", "quantbook", *TESTS_OF_THE_EXTRAS)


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
