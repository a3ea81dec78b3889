"""Staggered adoption and regression discontinuity: the whole band, beside each Python peer's mean effect alone.

The peers are not installed with the project. To time them: pip install csdid differences pyfixest rdrobust
"""

import contextlib
import importlib
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import quantbook as qb
from benchmarks.harness import Row, in_fresh_process, seconds

DRAWS, TIMES = 1000, 100


def counties(times: int) -> pd.DataFrame:
    """The 500 counties; or so many `times` as many, as copies with a little simulated noise."""
    real = qb.datasets.load_counties()
    data = pd.concat([real.assign(county=real.county + 10**6 * k) for k in range(times)], ignore_index=True)
    return data.assign(
        log_employment=data.log_employment + (times > 1) * np.random.default_rng(0).normal(0, 0.05, len(data))
    )


def races(times: int) -> pd.DataFrame:
    """The same for the 1,297 Senate races."""
    data = pd.concat([qb.datasets.load_senate().dropna(subset="vote")[["vote", "margin"]]] * times, ignore_index=True)
    return data + (times > 1) * np.random.default_rng(0).normal(0, 2, data.shape)


def staggered(data: pd.DataFrame, **method: Any) -> None:
    design = {"time": "year", "adoption": "first_year", "cluster": "county"} | method
    result = qb.did_effects("log_employment", data, draws=DRAWS, rng=1, progress=False, **design)  # type: ignore[arg-type]
    result.effect(0.5), result.events()


def discontinuity(data: pd.DataFrame) -> None:
    qb.rd_effects("vote", data, running="margin", draws=DRAWS, rng=1, progress=False).effect(0.5)


def _csdid(module: Any, data: pd.DataFrame) -> None:
    columns = {"yname": "log_employment", "gname": "first_year", "idname": "county", "tname": "year"}
    module.ATTgt(data=data, biters=DRAWS, **columns).fit(est_method="reg").aggte(typec="simple")


def _differences(module: Any, data: pd.DataFrame) -> None:
    panel = data.assign(first_year=data.first_year.where(data.first_year > 0)).set_index(["county", "year"])
    fitted = module.ATTgt(panel, cohort_column="first_year")
    fitted.fit("log_employment", est_method="reg", progress_bar=False)
    fitted.aggregate("simple")


def _pyfixest(module: Any, data: pd.DataFrame) -> None:
    """One dummy for each treated cohort and year, whose coefficients are then averaged (Wooldridge's regression)."""
    is_treated = (data.first_year > 0) & (data.year >= data.first_year)
    cells = data.assign(cell=is_treated * (10 * data.first_year + data.year % 10))
    fitted = module.feols("log_employment ~ i(cell, ref=0) | county + year", cells, vcov={"CRV1": "county"})
    shares = cells.cell[is_treated].value_counts(normalize=True).sort_index().to_numpy()
    shares @ fitted.coef(), shares @ fitted._vcov @ shares


def _rdrobust(module: Any, data: pd.DataFrame) -> None:
    module.rdrobust(data.vote, data.margin)


Peers = dict[str, Callable[[Any, pd.DataFrame], None]]  # by the module to import


def _timings(peers: Peers, data: pd.DataFrame) -> dict[str, float]:
    """The seconds of each peer that is installed."""
    found = {}
    for name, run in peers.items():
        with (
            contextlib.suppress(ImportError),
            contextlib.redirect_stdout(io.StringIO()),
            warnings.catch_warnings(action="ignore"),
        ):
            found[name.partition(".")[0]] = seconds(partial(run, importlib.import_module(name), data))
    return found


def _beside(work: str, ours: float, peers: dict[str, float]) -> Row:
    detail = f"{ours:.3g} s against " + (
        ", ".join(f"{time:.3g} s ({name})" for name, time in peers.items()) or "no installed peer"
    )
    return Row(
        work,
        "the fastest peer's mean",
        ours / min(peers.values(), default=np.nan),
        "of the time",
        at_most=1,
        detail=detail,
    )


def _memory(work: str, call: str) -> Row:
    return Row(work, "", in_fresh_process(f"from benchmarks.quasi import *; {call}")[1], "MB", at_most=1500)


def rows() -> Iterator[Row]:
    for times in 1, TIMES:
        data = counties(times)
        peers = _timings({"csdid.att_gt": _csdid, "differences": _differences, "pyfixest": _pyfixest}, data)
        linear = seconds(partial(staggered, data, method="distribution", model="linear"))
        yield _beside(f"Staggered, parallel trends in the CDF: {len(data):,} rows", linear, peers)
        yield _beside(f"Staggered, changes in changes: {len(data):,} rows", seconds(partial(staggered, data)), peers)
    yield _memory("Staggered, changes in changes: 250,000 rows", f"staggered(counties({TIMES}))")
    for times in 1, TIMES:
        data = races(times)
        ours = seconds(partial(discontinuity, data))
        yield _beside(
            f"Discontinuity, with its bandwidth: {len(data):,} rows", ours, _timings({"rdrobust": _rdrobust}, data)
        )
    yield _memory("Discontinuity: 129,700 rows", f"discontinuity(races({TIMES}))")
