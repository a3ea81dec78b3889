"""Time and memory of the default call on simulated Parquet files, beside one `GROUP BY` pass of DuckDB over them.

The files take about 1.3 GB, in a temporary folder that is deleted at the end. Each analysis has a process of its own,
warmed on a few rows. The peak is that whole process's, with the interpreter, the libraries and DuckDB.
"""

import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl

import quantbook as qb
from benchmarks.harness import Row, in_fresh_process, ratio, seconds

ROWS, USERS, FILES = 100_000_000, 5_000_000, 40
# Histograms of the outcome by arm, by the cheapest arithmetic: about as many lines as our own pass makes, and a tenth.
ONE_PASS = "SELECT arm, floor(latency * {})::INTEGER, count(*) FROM requests GROUP BY ALL"
FINE, COARSE = 10, 1


def write_requests(folder: Path, rows: int) -> list[str]:
    """Write so many simulated requests to `FILES` files. Users differ in speed, and half of them are treated."""
    rng = np.random.default_rng(0)
    speeds, paths = rng.normal(0, 0.3, USERS), [str(folder / f"{k:02}.parquet") for k in range(FILES)]
    for path in paths:
        user = rng.integers(USERS, size=rows // FILES, dtype=np.int32)
        arm = (user % 2).astype(np.int8)
        latency = np.exp(4.5 + speeds[user] - 0.02 * arm + 0.6 * rng.standard_normal(len(user)))
        pl.DataFrame({"user": user, "arm": arm, "latency": latency}).write_parquet(path, compression="snappy")
    return paths


def _analyse(data: object, cluster: str | None = None, draws: int = 1000) -> pd.DataFrame:
    result = qb.quantile_effects("latency", data, group="arm", cluster=cluster, draws=draws, rng=1, progress=False)
    return result.effect(np.arange(5, 96) / 100)


def _open(paths: Sequence[str]) -> tuple[duckdb.DuckDBPyConnection, duckdb.DuckDBPyRelation]:
    connection = duckdb.connect()
    connection.execute("SET enable_progress_bar = false")
    return connection, connection.read_parquet(list(paths))


def measure(paths: Sequence[str], cluster: str | None) -> None:
    """Print the seconds that the analysis of these files takes. With clusters it is long enough to time once."""
    _connection, requests = _open(paths)
    _analyse(requests.limit(20_000), cluster)
    print(seconds(lambda: _analyse(requests, cluster), repeats=1 if cluster else 3, warm=False))


def _measured(paths: Sequence[str], cluster: str | None) -> tuple[float, float]:
    """The seconds of the analysis, and the peak in MB."""
    printed, peak = in_fresh_process(f"from benchmarks.engines import measure; measure({list(paths)!r}, {cluster!r})")
    return float(printed), peak


def _one_pass(paths: Sequence[str], bins_in_a_millisecond: int) -> float:
    connection, requests = _open(paths)
    requests.create_view("requests")
    return seconds(lambda: connection.sql(ONE_PASS.format(bins_in_a_millisecond)).fetchall(), warm=False)


def _width(paths: Sequence[str]) -> Row:
    """The mean width of the effect's band, over that from the same rows in memory."""
    _connection, requests = _open(paths)
    rows_in_memory = requests.select("arm", "latency").df()
    ours, theirs = ((band.upper - band.lower).mean() for band in map(_analyse, (requests, rows_in_memory)))
    work = f"{len(rows_in_memory):,} rows in Parquet, two arms: the band's width"
    return Row(work, "the rows in memory", ours / theirs, "x as wide", at_most=1.05)


def rows(count: int = ROWS) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        paths = write_requests(Path(folder), count)
        _connection, requests = _open(paths)
        tenth = paths[: FILES // 10]
        fine, coarse = _one_pass(paths, FINE), _one_pass(paths, COARSE)
        for cluster, most_passes, most_memory in (None, 2, 1000), ("user", None, 2000):
            work = f"{count:,} rows in Parquet, two arms" + (f", {USERS:,} users as clusters" if cluster else "")
            ours, peak = _measured(paths, cluster)
            yield ratio(f"{work}: time", "one GROUP BY pass into bins of 0.1 ms", ours, fine, most_passes)
            if cluster is None:
                yield ratio(f"{work}: time", "one GROUP BY pass into bins of 1 ms", ours, coarse, most_passes)
                few = seconds(partial(_analyse, requests, draws=20))
                yield ratio(f"{work}: time with only 20 draws", "the pass into bins of 1 ms", few, coarse, None)
            yield Row(f"{work}: peak memory", "", peak, "MB", at_most=most_memory)
            yield ratio(f"{work}: growth", "a tenth of the rows", ours, _measured(tenth, cluster)[0], 12)
        yield _width(tenth)
