"""Recompute the tables named, or all of them, into simulations/results/, each with its fingerprint."""

import argparse

from joblib import parallel_config

from simulations.fingerprints import declared_stale, store_fingerprint, take_fingerprint, why_stale
from simulations.runner import RESULTS, Table, every_table, run_table


def recompute(name: str, table: Table, n_jobs: int) -> None:
    fingerprint = take_fingerprint(table)  # first, so that a design that traces nothing fails before the long run
    result = run_table(table, n_jobs=n_jobs)
    result.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.5g")
    store_fingerprint(name, fingerprint)
    far = (result["z"].abs() > 3).sum()
    print(f"{name}: {len(result)} cells, {far} more than three standard errors from the paper", flush=True)


def list_stale(tables: dict[str, Table]) -> None:
    declared, count = declared_stale(), 0
    for name, table in tables.items():
        if reason := why_stale(name, table):
            count += 1
            print(f"{name}: {reason}; {'its page says so' if name in declared else 'NO PAGE SAYS SO'}", flush=True)
    print(f"{count} of {len(tables)} tables are stale")


def main() -> None:
    tables = every_table()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}")
    parser.add_argument("--stale", action="store_true", help="only list those that today's code would not give")
    parser.add_argument("--jobs", type=int, default=1, help="worker processes; -1 for one a core")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the dask cluster with this scheduler")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.tables if name not in tables]:
        parser.error(f"there is no table {unknown[0]}; --help lists them")
    chosen = {name: tables[name] for name in arguments.tables or tables}
    if arguments.stale:
        list_stale(chosen)
        return
    if arguments.scheduler:
        parallel_config(backend="dask", scheduler_host=arguments.scheduler)
    RESULTS.mkdir(exist_ok=True)
    for name, table in chosen.items():
        recompute(name, table, arguments.jobs)


if __name__ == "__main__":
    main()
