"""How long the explorer takes to answer a change on the Oregon result: figure, conclusion, table and code."""

from collections.abc import Iterator
from functools import partial
from itertools import cycle
from typing import Any

import quantbook as qb
from benchmarks.bands import DRAWS, SATURATED
from benchmarks.harness import Row, seconds

TARGET = 200


def _move(control: Any, values: Iterator[object]) -> None:
    control.value = next(values)


def rows() -> Iterator[Row]:
    data = qb.datasets.load_oregon()
    result = qb.quantile_effects(
        SATURATED, data, group="lottery", weights="weight", cluster="household", draws=DRAWS, rng=1
    )
    # No level or range comes twice, since the panel remembers its conclusion for each.
    changes: dict[str, tuple[str, list[object]]] = {
        "the level": ("level", [0.6, 0.7, 0.8, 0.85, 0.9, 0.975, 0.99, 0.995]),
        "the range of quantiles": ("probs", [(k / 100, (100 - k) / 100) for k in range(2, 25, 2)]),
        "the view": ("view", [view.title for view in reversed(result.views())]),
    }
    for what, (control, values) in changes.items():
        panel = qb.explore(result)
        taken = seconds(partial(_move, getattr(panel, control), cycle(values)), repeats=7)
        assert panel.table is not None, panel.message.value
        detail = "median of 7 changes, in Python; the browser's painting is not counted"
        yield Row(
            f"Oregon: the explorer redraws after a change of {what}",
            "",
            1000 * taken,
            "ms",
            at_most=TARGET,
            detail=detail,
        )
