"""Record the release: run `python -m release.record` in tests/, with commit ef1f929's quantbook on the path.

The record is never remade from later code. That would make the tests compare the code with itself.
"""

import json
import warnings
from contextlib import suppress
from pathlib import Path

import quantbook as qb

from . import calls, interface

HERE = Path(__file__).parent


def tables(result):
    """Every table that the result gives. Those that it refuses are left out."""
    found = {}
    for name, read in calls.readings(result).items():
        with suppress(qb.InputError):
            found[name] = calls.as_lists(read())
    return found


def write(name, record):
    """JSON with a line for each entry."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items()]
    (HERE / name).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def main():
    warnings.simplefilter("ignore", qb.QuantbookWarning)
    results = {name: call() for name, call in (calls.BOOTSTRAPPED | calls.OTHERS).items()}
    write("tables.json", {name: tables(result) for name, result in results.items()})
    write("names.json", interface.names())
    write("flags.json", interface.flags())
    write("columns.json", interface.shipped_columns())
    for name in calls.SAVED:
        results[name].save(HERE / f"version-1-{name.replace(' ', '-')}.qb")


if __name__ == "__main__":
    main()
