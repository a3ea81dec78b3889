"""The default call in a difference in differences and on censored durations, on the shipped data."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

import quantbook as qb
from benchmarks.harness import Row, seconds


def survival_effects(formula: str, patients: pd.DataFrame) -> pd.DataFrame:
    return qb.quantile_effects(formula, patients, group="arm", event="died", rng=1).effect()


def rows() -> Iterator[Row]:
    claims, patients = qb.datasets.load_injury().query("state == 'Kentucky'"), qb.datasets.load_colon()
    changes = seconds(lambda: qb.did_effects("weeks", claims, group="earner", time="period", rng=1).effect())
    work, detail = "Changes in changes on Kentucky's 5,626 claims, 1,000 draws", "qte's stated time is 40 s"
    yield Row(work, "", changes, "s", at_most=0.5, detail=detail)
    for name, formula in {"Kaplan-Meier": "days", "Cox": "days ~ age + many_nodes"}.items():
        time = seconds(partial(survival_effects, formula, patients))
        yield Row(f"{name} in three arms of 929 patients, 1,000 draws", "", time, "s")
