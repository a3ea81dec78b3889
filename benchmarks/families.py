"""A family of outcomes and subgroups, beside a separate call for each member, on simulated data."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import quantbook as qb
from benchmarks.harness import Row, seconds

OUTCOMES = ["score", "earnings", "visits", "rating", "employed"]


def trial(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    arm, x = rng.integers(2, size=rows), rng.normal(size=rows)
    z = (0.1 * arm + 0.5 * x + rng.normal(size=rows))[:, None] + rng.normal(size=(rows, 5))
    values = (
        z[:, 0],
        np.exp(z[:, 1] / 2),
        rng.poisson(np.exp(z[:, 2] / 3)),
        np.digitize(z[:, 3], [-1, 0, 1]),
        z[:, 4] > 0,
    )
    return pd.DataFrame(
        {**dict(zip(OUTCOMES, values, strict=True)), "arm": arm, "x": x, "region": rng.integers(4, size=rows)}
    )


def beside_separate_calls(rows: int, covariates: str) -> Row:
    """Each side runs to its table of quantile effects."""
    data, formulas = trial(rows), [outcome + covariates for outcome in OUTCOMES]

    def together() -> None:
        qb.quantile_effects(formulas, data, group="arm", by="region", rng=1, progress=False).effect(0.5)

    def apart() -> None:
        for formula in formulas:
            for _, own in data.groupby("region"):
                qb.quantile_effects(formula, own, group="arm", rng=1, progress=False).effect(0.5)

    ours, peer = seconds(together), seconds(apart)
    work = f"Five outcomes by four subgroups: {rows:,} rows" + ", a covariate" * bool(covariates)
    return Row(
        work,
        "the twenty separate calls",
        ours / peer,
        "of the time",
        at_most=1,
        detail=f"{ours:.3g} s against {peer:.3g} s",
    )


def rows() -> Iterator[Row]:
    yield beside_separate_calls(2000, "")
    yield beside_separate_calls(20_000, "")
    yield beside_separate_calls(4000, " ~ x")
