"""Notice a stored table that today's code would not give.

A table's fingerprint is the first seeded replication of each design: what it traces, and its measures. It depends on
what the code computes and not on its text, so a refactor keeps it. A change that touches only rare samples can slip by.
"""

import json
import re
import warnings
from pathlib import Path

import numpy as np

from simulations.runner import RESULTS, Design, Table, block_seeds
from simulations.trace import tracing

Fingerprint = dict[str, list[float | None]]  # by design; None stands for a number that is not finite
FOLDER = RESULTS / "fingerprints"
PAGES = Path(__file__).parents[1] / "nbs"
#: A paragraph that begins so declares that the tables it names, as `code`, are stale.
DECLARATION = "**Computed by older code.**"
# Another processor's last digits can move a limit by one count at one of 401 probabilities, and so its mean by 0.0025.
_TOLERANCE = 0.003  # both absolute and relative
_FRAGILE_SHARE = (
    1 / 3
)  # of a table's designs may move if all are fragile. Other processors' kernels moved up to a ninth


def _first_replication(design: Design) -> list[float | None]:
    rng = np.random.default_rng(block_seeds(design, 1)[0])
    with tracing() as traced, warnings.catch_warnings(action="ignore"):
        measures = design.replicate(rng)
    if not traced:
        raise ValueError(f"The design {design.name!r} traces nothing. Pass the limits that it judges to trace_limits.")
    return [float(f"{number:.6g}") if np.isfinite(number) else None for number in [*traced, *measures.values()]]


def take_fingerprint(table: Table) -> Fingerprint:
    return {design.name: _first_replication(design) for design in table.designs}


def store_fingerprint(name: str, fingerprint: Fingerprint) -> None:
    """Write a design a line, so that a diff shows which ones moved."""
    lines = [f"{json.dumps(design)}: {json.dumps(numbers)}" for design, numbers in fingerprint.items()]
    FOLDER.mkdir(parents=True, exist_ok=True)
    (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def _agree(stored: list[float | None], fresh: list[float | None]) -> bool:
    before, now = np.array(stored, dtype=float), np.array(fresh, dtype=float)
    return len(before) == len(now) and np.allclose(now, before, _TOLERANCE, _TOLERANCE, equal_nan=True)


def why_stale(name: str, table: Table) -> str | None:
    """Why the stored table cannot be taken for today's, or None if it can."""
    path = FOLDER / f"{name}.json"
    if not path.exists():
        return "it has no fingerprint"
    stored, fresh = json.loads(path.read_text(encoding="utf-8")), take_fingerprint(table)
    if stored.keys() != fresh.keys():
        return "its designs have changed"
    moved = [design for design in fresh if not _agree(stored[design], fresh[design])]
    fragile = {design.name for design in table.designs if design.fragile}
    if fragile.issuperset(moved) and len(moved) <= _FRAGILE_SHARE * len(fresh):
        return None
    return f"{len(moved)} of {len(fresh)} designs give other numbers, such as {moved[0]!r}"


def declared_stale() -> set[str]:
    """The names in every page's declarations."""
    paragraphs = [
        paragraph
        for page in PAGES.glob("*/*.ipynb")
        for cell in json.loads(page.read_text(encoding="utf-8"))["cells"]
        for paragraph in "".join(cell["source"]).split("\n\n")
    ]
    return {name for text in paragraphs if text.startswith(DECLARATION) for name in re.findall(r"`([^`]+)`", text)}
