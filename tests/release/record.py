"""Record a release: run `python -m release.record 8872ff7` in tests/, with that commit's quantbook on the path.

A record is never remade from later code. That would make the tests compare the code with itself. The record of commit
ef1f929, which had one kind of inference and file format 1, was made by this script as it stood at commit 8872ff7.
"""

import json
import sys
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import quantbook as qb
from quantbook.results.saving import VERSION

from . import interface
from .reading import as_lists, readings

#: The columns that depend on how the band is calibrated, which a later release may correct.
CALIBRATED_COLUMNS = {"lower", "upper", "statistic", "p_value", "method", "rejected", "start", "stop", "sign"}


def tables(result):
    """Every table that the result gives. Those that it refuses are left out."""
    found = {}
    for name, read in readings(result).items():
        with suppress(qb.InputError):
            found[name] = as_lists(read())
    return found


def estimates(result, errors=False):
    """The same tables, with None in place of each column whose values are not promised.

    Those are the limits and tests, and the standard errors unless `errors` is true. An estimate is clipped into its
    band, so its column is promised only if a far narrower band and a far wider one leave it as it is.
    """
    found = tables(result)
    others = [tables(result.with_level(level)) for level in (0.7, 0.99)] if hasattr(result, "with_level") else []
    for name, table in found.items():
        free = CALIBRATED_COLUMNS | (set() if errors else {"std_error"})
        if name == "differences":  # which has a row for each finding
            free = set(table)
        elif isinstance(result, qb.RifResult):  # whose statistic is a label
            free = free - {"statistic"}
        for column, values in table.items():
            if column in free or any(repr(other[name][column]) != repr(values) for other in others):
                table[column] = None
    return found


def data_columns():
    """The columns of each data set that is at hand."""
    found = {}
    for loader in qb.datasets.__all__:
        with suppress(qb.DataUnavailableError):
            found[loader] = interface.columns(loader)
    return found


def write(path, record):
    """JSON with a line for each entry. Nine digits are far more than the tests compare."""
    rounded = json.loads(json.dumps(record), parse_float=lambda text: float(f"{float(text):.9g}"))
    lines = [f"{json.dumps(key)}: {json.dumps(value, separators=(',', ':'))}" for key, value in rounded.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def main(commit):
    warnings.simplefilter("ignore", qb.QuantbookWarning)
    calls = import_module(f"release.commit_{commit}")
    folder = Path(calls.__file__).parent
    write(folder / "names.json", interface.names())
    write(folder / "flags.json", interface.flags())
    write(folder / "columns.json", data_columns())

    published = {name: tables(call(inference="published")) for name, call in calls.BOOTSTRAPPED.items()}
    write(folder / "tables.json", published | {name: tables(call()) for name, call in calls.OTHERS.items()})
    by_default = {name: estimates(call()) for name, call in (calls.BOOTSTRAPPED | calls.CALIBRATED).items()}
    write(folder / "estimates.json", by_default)

    saved = {}
    for name, inference in calls.SAVED.items():
        path = folder / f"version-{VERSION}-{name.replace(' ', '-')}.qb"
        calls.BOOTSTRAPPED[name](inference=inference).save(path)
        saved[name] = tables(qb.load(path)) if inference == "published" else estimates(qb.load(path), errors=True)
    write(folder / "saved.json", saved)


if __name__ == "__main__":
    main(sys.argv[1])
