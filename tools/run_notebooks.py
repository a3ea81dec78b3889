"""Run every notebook (or those named), each in a process of its own, and fail if a cell does.

This is nbdev-test with one addition: a page whose data cannot be had is skipped with the reason, except in CI.
"""

import multiprocessing
import os
import sys
import time
from pathlib import Path

from execnb.shell import CaptureShell
from fastcore.nbio import read_nb

from quantbook.errors import DataUnavailableError

ROOT = Path(__file__).resolve().parents[1]


def run(page: Path) -> tuple[str, str]:
    """The page's status, and a line or a traceback about it."""
    name, start = page.relative_to(ROOT), time.perf_counter()
    os.chdir(page.parent)
    shell = CaptureShell(page)
    try:
        shell.run_all(read_nb(page), exc_stop=True)
    except Exception as error:
        if isinstance(error, DataUnavailableError) and not os.environ.get("CI"):
            return "skipped", f"{name}: {error}"
        return "failed", f"{name}\n{shell.prettytb(fname=page) or error}"
    return "passed", f"{name} ({time.perf_counter() - start:.0f} s)"


def main() -> int:
    os.environ.setdefault("QUANTBOOK_OFFLINE", "1")
    pages = [Path(name).resolve() for name in sys.argv[1:]] or sorted((ROOT / "nbs").rglob("*.ipynb"))
    pages = [page for page in pages if ".ipynb_checkpoints" not in page.parts]
    counts = {"passed": 0, "failed": 0, "skipped": 0}
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["__main__", "quantbook.api", "scipy.stats", "matplotlib.pyplot", "formulaic"])
    with context.Pool(min(os.cpu_count() or 1, 4), maxtasksperchild=1) as pool:
        for status, report in pool.imap_unordered(run, pages):
            counts[status] += 1
            print(status, report, flush=True)
    print("notebooks:", ", ".join(f"{count} {status}" for status, count in counts.items()))
    return int(counts["failed"] > 0)


if __name__ == "__main__":
    sys.exit(main())
