"""Run the benchmarks named, or all of them, and print a line for each measurement.

With --store, each topic's rows replace benchmarks/results/<topic>.csv, which the book's performance page shows.
"""

import argparse
import importlib
import pkgutil
from pathlib import Path

import pandas as pd

from quantbook.errors import DataUnavailableError

HERE = Path(__file__).parent
COLUMNS = ["work", "beside", "value", "unit", "target", "verdict", "detail"]


def main() -> None:
    known = [module.name for module in pkgutil.iter_modules([str(HERE)]) if module.name not in ("__main__", "harness")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"any of {', '.join(known)}")
    parser.add_argument("--store", action="store_true")
    arguments = parser.parse_args()
    for topic in arguments.topics or known:
        print(f"\n{topic}")
        rows = []
        try:
            for row in importlib.import_module(f"benchmarks.{topic}").rows():
                rows.append([getattr(row, column) for column in COLUMNS])
                goal = f" ({row.target}: {row.verdict})" if row.target else ""
                peer = f", beside {row.beside}" if row.beside else ""
                print(f"  {row.work}{peer}\n      {row.value:,.2f} {row.unit}{goal}  {row.detail}", flush=True)
        except DataUnavailableError as error:
            print(f"  not run: {error}")
            continue
        if arguments.store:
            (HERE / "results").mkdir(exist_ok=True)
            table = pd.DataFrame(rows, columns=COLUMNS)
            table.to_csv(HERE / "results" / f"{topic}.csv", index=False, float_format="%.4g")


main()
