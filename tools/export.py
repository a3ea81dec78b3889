"""Export the notebooks to quantbook/, or with --check say where the two are out of step.

nbdev-export runs on a scratch copy. That shows orphans (modules whose notebook is gone), and leaves unchanged
modules untouched, so that numba's cache of them stays valid.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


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


def main() -> int:
    wanted, present = fresh_export(), modules(ROOT)
    stale = [path for path in wanted if wanted[path] != present.get(path)]
    orphans = [path for path in present if path not in wanted]
    if "--check" in sys.argv:
        for path in stale:
            print(f"{path} is out of step with its notebook: run `make export`")
        for path in orphans:
            print(f"{path} has no notebook: run `make export`")
        return int(bool(stale or orphans))
    for path in stale:
        (ROOT / path).parent.mkdir(parents=True, exist_ok=True)
        (ROOT / path).write_bytes(wanted[path])
    for path in orphans:
        (ROOT / path).unlink()
    return 0


if __name__ == "__main__":
    sys.exit(main())
