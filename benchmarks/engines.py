"""Time and memory of the default call on simulated Parquet files, beside one `GROUP BY` pass of DuckDB over them.

The files take about 2.5 GB, in a temporary folder that is deleted at the end. Each analysis has a process of its own,
warmed on a few rows. The peak is that whole process's, with the interpreter, the libraries and DuckDB.
"""

import json
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

import quantbook as qb
from benchmarks.harness import Row, in_fresh_process, seconds

ROWS, USERS, FILES = 200_000_000, 5_000_000, 40
# The cheapest histogram of the outcome by arm: a cast and a count, with no search for good bins.
ONE_PASS = "SELECT arm, floor(latency)::INTEGER, count(*) FROM requests GROUP BY ALL"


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


def measure(paths: Sequence[str], cluster: str | None) -> None:
    """Print the seconds of the analysis of these files, and of one pass over them."""
    connection = duckdb.connect()
    connection.execute("SET enable_progress_bar = false")
    requests = connection.read_parquet(list(paths))
    requests.create_view("requests")

    def analyse(data: duckdb.DuckDBPyRelation) -> object:
        return qb.quantile_effects("latency", data, group="arm", cluster=cluster, rng=1, progress=False).effect()

    analyse(requests.limit(20_000))
    one_pass = seconds(lambda: connection.sql(ONE_PASS).fetchall())
    print(json.dumps([seconds(lambda: analyse(requests), warm=False), one_pass]))


def _measured(paths: Sequence[str], cluster: str | None) -> tuple[float, float, float]:
    """The seconds of the analysis and of one pass, and the peak in MB."""
    code = f"from benchmarks.engines import measure; measure({list(paths)!r}, {cluster!r})"
    printed, peak = in_fresh_process(code)
    ours, one_pass = json.loads(printed)
    return ours, one_pass, peak


def rows(count: int = ROWS) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        paths = write_requests(Path(folder), count)
        for cluster, most_passes, most_memory in (None, 2.5, 1000), ("user", None, 2000):
            work = f"{count:,} rows in Parquet, two arms" + (f", {USERS:,} users as clusters" if cluster else "")
            ours, one_pass, peak = _measured(paths, cluster)
            detail = f"{ours:.3g} s against {one_pass:.3g} s"
            yield Row(f"{work}: time", "one GROUP BY pass", ours / one_pass, "x as long", None, most_passes, detail)
            yield Row(f"{work}: peak memory", "", peak, "MB", at_most=most_memory)
            tenth = _measured(paths[: FILES // 10], cluster)[0]
            detail = f"{ours:.3g} s against {tenth:.3g} s"
            yield Row(f"{work}: growth", "a tenth of the rows", ours / tenth, "x as long", at_most=12, detail=detail)
