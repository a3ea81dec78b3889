"""Run a table of a paper's simulations, and set each cell beside the paper's figure."""

import importlib
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from quantbook.bootstrap.shipping import shipped

RESULTS = Path(__file__).with_name("results")
BLOCK = 50
_BLOCKS_TO_A_LOOK = 2  # between two looks at whether a design is settled


@dataclass(frozen=True)
class Design:
    """One data-generating process. `replicate` simulates a sample and returns a number for each measure.

    A measure is averaged over replications: 0 or 1 for a rate, or a length. `paper` holds the published averages.
    A design is `fragile` if a sample's limits can depend on the processor beyond their last digits.
    """

    name: str
    replicate: Callable[[np.random.Generator], Mapping[str, float]]
    paper: Mapping[str, float]
    replications: int | None = None  # if not the table's
    fragile: bool = False


@dataclass(frozen=True)
class Table:
    """`rounding` is the last printed digit of the paper's figures, which adds to their error.

    With `settled`, a design stops short of its `replications` once that says so of the results so far.
    """

    designs: Sequence[Design]
    replications: int
    paper_replications: int
    rounding: float = 0.001
    settled: Callable[[pd.DataFrame], bool] | None = None


def every_table() -> dict[str, Table]:
    """The `TABLES` of every module in this folder."""
    tables: dict[str, Table] = {}
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if module.name != "__main__":
            tables |= getattr(importlib.import_module(f"simulations.{module.name}"), "TABLES", {})
    return tables


def block_seeds(design: Design, count: int) -> list[np.random.SeedSequence]:
    return np.random.SeedSequence(list(design.name.encode())).spawn(count)


def _block(design: Design, seed: np.random.SeedSequence, size: int) -> list[Mapping[str, float]]:
    rng = np.random.default_rng(seed)
    return [design.replicate(rng) for _ in range(size)]


def run_design(table: Table, design: Design, replications: int | None = None, n_jobs: int = 1) -> pd.DataFrame:
    """Columns: design, measure, paper, ours, error (of ours), z (the gap over both runs' errors), replications.

    Replications run in blocks seeded by the design's name, so every joblib backend gives the same numbers.
    """
    count = replications or design.replications or table.replications
    sizes = [min(BLOCK, count - start) for start in range(0, count, BLOCK)]
    seeds = block_seeds(design, len(sizes))
    jobs, rows = list(zip(seeds, sizes, strict=True)), []
    at_once = _BLOCKS_TO_A_LOOK if table.settled else len(jobs)
    with shipped(partial(_block, design)) as task:
        for first in range(0, len(jobs), at_once):
            blocks = Parallel(n_jobs=n_jobs)(delayed(task)(*job) for job in jobs[first : first + at_once])
            rows += [row for block in blocks for row in block]
            values = pd.DataFrame(rows).astype(float)
            if table.settled and table.settled(values):
                break
    ours, used = values.mean(), values.count()
    paper = pd.Series(design.paper, dtype=float).reindex(ours.index)
    # A rate's variance comes from both runs, so that a short run with no miss does not claim to have no error.
    pooled = (ours * used + paper * table.paper_replications) / (used + table.paper_replications)
    is_rate = (values.isin([0, 1]) | values.isna()).all() & paper.between(0, 1)
    variance = values.var().where(~is_rate, pooled * (1 - pooled))
    gap_error = (variance * (1 / used + 1 / table.paper_replications) + table.rounding**2 / 12) ** 0.5
    columns = {"paper": paper, "ours": ours, "error": values.sem(), "z": (ours - paper) / gap_error}
    result = pd.DataFrame({**columns, "replications": used}).rename_axis("measure").reset_index()
    result.insert(0, "design", design.name)
    return result


def run_table(table: Table, replications: int | None = None, n_jobs: int = 1) -> pd.DataFrame:
    return pd.concat([run_design(table, design, replications, n_jobs) for design in table.designs], ignore_index=True)
