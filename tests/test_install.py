"""Installed outside the checkout, on the core requirements alone, the package runs the README's example."""

import json
import os
import re
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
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
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    assert "quantbook" in example
    elsewhere.mkdir()

    for source in next(tmp_path.glob("*.whl")), f"git+{repository.as_uri()}":
        call(*pip, "install", "--quiet", "--no-compile", source, cwd=elsewhere)
        listed = json.loads(call(*pip, "list", "--format", "json", cwd=elsewhere))
        installed = {package["name"].lower().replace("_", "-") for package in listed}
        assert {"quantbook", "numba"} <= installed and not installed & NOT_CORE

        printed = call(python, "-c", f"{example}\nimport quantbook\nprint(quantbook.__file__)", cwd=elsewhere)
        assert Path(printed.splitlines()[-1]).is_relative_to(environment)
        assert "small minus regular" in call(scripts / "quantbook", "demo", "--csv", "demo.csv", cwd=elsewhere)
        assert (elsewhere / "quantbook-demo.png").read_bytes().startswith(b"\x89PNG")
        (elsewhere / "quantbook-demo.png").unlink()
        assert call(python, "-m", "quantbook", "--version", cwd=elsewhere).startswith("quantbook ")

        call(*pip, "uninstall", "--quiet", "--yes", "quantbook", cwd=elsewhere)
        assert not (scripts / "quantbook").exists()
