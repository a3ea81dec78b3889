"""Recompute the tables named, or all of them, into simulations/results/."""

import argparse
import importlib
import pkgutil
from pathlib import Path

from joblib import parallel_config

from simulations.runner import RESULTS, Table, run_table


def main() -> None:
    tables: dict[str, Table] = {}
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if module.name != "__main__":
            tables |= getattr(importlib.import_module(f"simulations.{module.name}"), "TABLES", {})
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}")
    parser.add_argument("--jobs", type=int, default=1, help="worker processes; -1 for one a core")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the dask cluster with this scheduler")
    arguments = parser.parse_args()
    if arguments.scheduler:
        parallel_config(backend="dask", scheduler_host=arguments.scheduler)
    RESULTS.mkdir(exist_ok=True)
    for name in arguments.tables or tables:
        result = run_table(tables[name], n_jobs=arguments.jobs)
        result.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.5g")
        far = (result["z"].abs() > 3).sum()
        print(f"{name}: {len(result)} cells, {far} more than three standard errors from the paper", flush=True)


if __name__ == "__main__":
    main()
