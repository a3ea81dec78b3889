"""Run every notebook (or those named, or those changed), each in a process of its own, and fail if a cell does.

This is nbdev-test with one addition: a page whose data cannot be had is skipped with the reason, except in CI.
"""

import argparse
import multiprocessing
import os
import subprocess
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


def changed_pages(root: Path, branch: str = "main") -> list[Path]:
    """The pages that differ from where this work left `branch`, whether they are committed, staged or neither."""

    def git(*arguments: str) -> str:
        return subprocess.run(["git", *arguments], cwd=root, check=True, stdout=subprocess.PIPE, text=True).stdout

    # A clone that was made at another branch knows this one only as its origin's.
    known = git("for-each-ref", "--format=%(refname)", f"refs/heads/{branch}", f"refs/remotes/origin/{branch}").split()
    if not known:
        raise SystemExit(f"There is no branch {branch} to compare with. Name the pages to run instead.")
    base = git("merge-base", known[0], "HEAD").strip()
    edited = git("diff", "-z", "--name-only", "--diff-filter=d", base, "--", "nbs")
    untracked = git("ls-files", "-z", "--others", "--exclude-standard", "--", "nbs")
    return sorted(root / name for name in (edited + untracked).split("\0") if name.endswith(".ipynb"))


def chosen_pages() -> list[Path]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path)
    parser.add_argument("--changed", action="store_true", help="those that differ from the merge base with main")
    arguments = parser.parse_args()
    pages = [page.resolve() for page in arguments.pages]
    if arguments.changed:
        pages += [page for page in changed_pages(ROOT) if page not in pages]
    elif not pages:
        pages = sorted((ROOT / "nbs").rglob("*.ipynb"))
    return [page for page in pages if ".ipynb_checkpoints" not in page.parts]


def main() -> int:
    os.environ.setdefault("QUANTBOOK_OFFLINE", "1")
    pages = chosen_pages()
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
