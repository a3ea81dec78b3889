"""Export the notebooks to quantbook/, or with --check say where the two are out of step.

nbdev-export runs on a scratch copy. That shows orphans (modules whose notebook is gone), and leaves unchanged
modules untouched, so that numba's cache of them stays valid.

The description of the command line, which tools/commands.py derives from the exported catalogue, is written here too.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DESCRIPTION = Path("quantbook/cli/commands.json")


def modules(root: Path) -> dict[Path, bytes]:
    paths = (root / "quantbook").rglob("*.py")
    return {path.relative_to(root): path.read_bytes() for path in paths if path.name != "_modidx.py"}


def fresh_export() -> dict[Path, bytes]:
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        shutil.copytree(ROOT / "nbs", scratch / "nbs", ignore=shutil.ignore_patterns(".*"))
        shutil.copy(ROOT / "pyproject.toml", scratch)
        subprocess.run([Path(sys.executable).with_name("nbdev-export")], cwd=scratch, check=True)
        return modules(scratch)


def fresh_description() -> bytes:
    sys.path.insert(0, str(ROOT))  # this checkout's package, whichever is installed
    from tools.commands import as_json, describe  # only now, when the modules that it imports are in step

    return as_json(describe()).encode()


def main() -> int:
    wanted, present = fresh_export(), modules(ROOT)
    stale = [path for path in wanted if wanted[path] != present.get(path)]
    orphans = [path for path in present if path not in wanted]
    if "--check" in sys.argv:
        for path in stale:
            print(f"{path} is out of step with its notebook: run `make export`")
        for path in orphans:
            print(f"{path} has no notebook: run `make export`")
        if stale or orphans:
            return 1
        if not (ROOT / DESCRIPTION).exists() or (ROOT / DESCRIPTION).read_bytes() != fresh_description():
            print(f"{DESCRIPTION} is out of step with the catalogue: run `make export`")
            return 1
        return 0
    for path in stale:
        (ROOT / path).parent.mkdir(parents=True, exist_ok=True)
        (ROOT / path).write_bytes(wanted[path])
    for path in orphans:
        (ROOT / path).unlink()
    (ROOT / DESCRIPTION).write_bytes(fresh_description())
    return 0


if __name__ == "__main__":
    sys.exit(main())
