"""What every benchmark shares: the row it reports, a timer, a memory probe and a way to run R."""

import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache


@dataclass(frozen=True)
class Row:
    """One measurement. `value` is NaN when it could not be taken, and `detail` then says why."""

    work: str
    beside: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def target(self) -> str:
        if self.at_least is not None:
            return f"at least {self.at_least:,g}"
        return "" if self.at_most is None else f"at most {self.at_most:,g}"

    @property
    def verdict(self) -> str:
        if self.value != self.value:
            return "not run"
        if self.at_least is not None:
            return "met" if self.value >= self.at_least else "MISSED"
        if self.at_most is not None:
            return "met" if self.value <= self.at_most else "MISSED"
        return ""


def speedup(work: str, beside: str, ours: float, peer: float | None, target: float) -> Row:
    """The row for two timings in seconds of the same work. `peer` is None when the peer is not installed."""
    if peer is None:
        return Row(work, beside, float("nan"), "x faster", target, detail=f"{ours:.3g} s; the peer is not installed")
    return Row(work, beside, peer / ours, "x faster", target, detail=f"{ours:.3g} s against {peer:.3g} s")


def ratio(work: str, beside: str, ours: float, peer: float, most: float | None) -> Row:
    """The row for two timings in seconds, of which ours should be at `most` so many times the peer's."""
    detail = f"{ours:.3g} s against {peer:.3g} s" if peer == peer else f"{ours:.3g} s; the peer is not installed"
    return Row(work, beside, ours / peer, "x as long", at_most=most, detail=detail)


def seconds(call: Callable[[], object], repeats: int = 3, warm: bool = True) -> float:
    """The median wall time of `call`, after one untimed call unless `warm` is false."""
    if warm:
        call()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return sorted(times)[len(times) // 2]


def in_fresh_process(code: str, env: dict[str, str] | None = None) -> tuple[str, float]:
    """What Python `code` prints in a new interpreter, and that process's peak resident memory in MB (Linux)."""
    probe = "\nprint(next(line for line in open('/proc/self/status') if line.startswith('VmHWM')).split()[1])"
    done = subprocess.run([sys.executable, "-c", code + probe], check=True, stdout=subprocess.PIPE, text=True, env=env)
    printed, _, kilobytes = done.stdout.rstrip().rpartition("\n")
    return printed, int(kilobytes) / 1024


@cache
def has_r(package: str = "stats") -> bool:
    if shutil.which("Rscript") is None:
        return False
    return subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode == 0


def run_r(code: str, *args: str, package: str = "stats") -> list[float] | None:
    """The numbers that R `code` prints with `cat`, or None without R or `package`. `args` arrive as `args`."""
    if not has_r(package):
        return None
    script = f"suppressMessages(library({package})); args <- commandArgs(TRUE)\n{code}"
    done = subprocess.run(["Rscript", "-", *args], input=script, check=True, stdout=subprocess.PIPE, text=True)
    return [float(word) for word in done.stdout.split()]
