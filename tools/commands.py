"""Describe the command line as plain data, from the catalogue. tools/export.py stores that, and the parser reads it.

Each command and flag has the "settings" that argparse takes, with any class among them given by its name.
"""

import json
from argparse import SUPPRESS
from collections.abc import Sequence
from typing import Any, cast

from quantbook.catalogue import estimators
from quantbook.cli.arguments import OUTPUTS, SEED
from quantbook.frontend.requests import READING, brief, questions
from quantbook.options import REQUIRED, Option
from quantbook.pipeline.estimator import Estimator


def _several(metavar: str, kind: str = "str", count: str = "+") -> dict[str, Any]:
    """The settings of a flag that takes a list, and adds to it when it is repeated."""
    return {"nargs": count, "action": "extend", "metavar": metavar, "type": kind}


#: How many words a flag of each kind takes, and of what type.
KINDS: dict[str, dict[str, Any]] = {
    "column": {"metavar": "COLUMN"},
    "columns": _several("COLUMN"),
    "number or column": {"metavar": "NUMBER|COLUMN"},
    "label": {"metavar": "LABEL"},
    "pair of labels": {"nargs": 2, "metavar": "LABEL"},
    "choice": {"metavar": "CHOICE"},
    "flag": {"action": "store_true"},
    "count": {"type": "int", "metavar": "N"},
    "number": {"type": "float", "metavar": "NUMBER"},
    "numbers": _several("NUMBER", "float"),
    "range": {"nargs": 2, "type": "float", "metavar": ("LOW", "HIGH")},
    "statistics": _several("STATISTIC"),
    "text": {"metavar": "TEXT"},
    "change": {"metavar": "COLUMN"},
    # The rest are for the front ends' own options. A list that may be empty says that there are none, or means all.
    "labels": _several("LABEL"),
    "rows": _several("ROW", "int", "*"),
    "values": _several("VALUE", "str", "*"),
    "any columns": _several("COLUMN", "str", "*"),
    "column and values": {"nargs": "+", "action": "append", "metavar": ("COLUMN", "VALUE")},
    "yes or no": {"action": "BooleanOptionalAction"},
    "file": {"metavar": "FILE"},
}
#: The headings of the help, in order.
SECTIONS = {
    "columns": "columns (names are never evaluated)",
    "method": "method",
    "design": "tables of counts, and surveys",
    "limits": "confidence limits",
    "result": "what to show",
    "output": "output (the table is always printed; files are written all or none)",
    "input": "reading the file (a message says when an option is needed)",
}

_FORMULA = Option("formula", "text", "Such as 'log(wage) ~ age * C(sex)'. It is run as Python, so write it yourself.")
_INPUT = [
    *READING,
    Option("missing_in", "column and values", "Values that mean missing in this column alone. It may be repeated."),
    Option("scan", "yes or no", "Leave the rows of a CSV or Parquet file on disk. By default, if there are many."),
    Option("memory_limit", "number", "Refuse work that needs more gigabytes than this.", 4),
]
_OUTPUT = [
    *(Option(name, "file", about) for name, about in OUTPUTS.items()),
    Option("traceback", "flag", "On an error, show where it happened, for a bug report."),
]
_FILE = {
    "flag": "file",
    "name": "file",
    "kind": "file",
    "section": SECTIONS["input"],
    "settings": {"metavar": "FILE", "help": "A CSV, Excel, Stata, SPSS, SAS, R, Parquet or Feather file, or a folder."},
}


def _help(option: Option, estimator: Estimator | None) -> str:
    """A flag's help, with its choices and its default."""

    def is_possible(value: object) -> bool:
        if estimator is None:
            return True
        # A rule that needs another option can still be met. Any other that this least call breaks, every call does.
        call = {"formula": estimator.covariates == "needed", option.name: value}
        return all(rule.needs for rule in estimator.broken(call))

    if not is_possible(object()):  # the flag is still taken, since the refusal says what to use instead
        return SUPPRESS
    sentences = [brief(option)]
    if option.kind == "choice":
        sentences.append(f"One of: {', '.join(filter(is_possible, option.choices))}.")
    if option.kind == "columns" and option.section == "design":
        sentences.append("'w*' means all that start with w.")
    if option.kind == "any columns":
        sentences.append("With no names, all of them.")
    default = SEED if option.name == "rng" else option.default
    values = default if isinstance(default, tuple) else (default,)
    if values and not any(value is nothing for value in values for nothing in (None, False, REQUIRED)):
        sentences.append(f"Default: {' '.join(map(str, values))}.")
    return " ".join(sentences).replace("%", "%%")


def _flag(option: Option, section: str, estimator: Estimator | None = None) -> dict[str, Any]:
    """The description of one option's flag. Its `estimator` is asked which values are always refused."""
    return {
        "flag": "--" + (option.flag or option.name).replace("_", "-"),
        "name": option.name,
        "kind": option.kind,
        "section": SECTIONS[section],
        "settings": {"dest": option.name, "help": _help(option, estimator), **KINDS[option.kind]},
    }


def _asking(sharing: Sequence[Estimator]) -> list[dict[str, Any]]:
    """The flags for the questions of the estimators that share a command. One is required if they all require it."""
    asked = [questions(each) for each in sharing]
    flags = {}
    for estimator, options in zip(sharing, asked, strict=True):
        for name, option in options.items():
            flags[name] = _flag(option, option.section, estimator)
            if name == "outcome":  # the parser requires this or a formula
                flags["formula"] = _flag(_FORMULA, "columns")
            elif all(name in each and each[name].default is REQUIRED for each in asked):
                flags[name]["settings"]["required"] = True
    return list(flags.values())


def _answering(estimator: Estimator) -> list[dict[str, Any]]:
    """The flags on what to show of an estimator's result, and on the files to write."""
    readings = [_flag(option, "result") for option in cast(Any, estimator.result).readings]
    return readings + [_flag(option, "output") for option in _OUTPUT]


def _epilog(examples: Sequence[str]) -> str:
    lines = [f"  quantbook {example}".replace("%", "%%") for example in examples]
    return "\n".join(["examples:", *lines]) if lines else ""


def _command(about: str, examples: Sequence[str], flags: Sequence[dict[str, Any]]) -> dict[str, str]:
    """The settings of a command's parser."""
    needed = [f"{flag['flag']} {flag['settings']['metavar']}" for flag in flags if "required" in flag["settings"]]
    usage = ["%(prog)s", *(["FILE --outcome COLUMN", *needed] if _FILE in flags else []), "[options]"]
    about = about.replace("%", "%%")
    return {"help": about, "description": about, "usage": " ".join(usage), "epilog": _epilog(examples)}


def describe() -> dict[str, Any]:
    """The command line. A flag that several commands share is described once, with the list of those."""
    by_command: dict[str, list[Estimator]] = {}
    for estimator in estimators().values():
        by_command.setdefault(estimator.command, []).append(estimator)
    commands, flags, examples = {}, {}, {}
    for name, sharing in by_command.items():
        sharing.sort(key=lambda each: each.covariates == "needed")
        flags[name] = [*_asking(sharing), *_answering(sharing[0]), _FILE, *(_flag(each, "input") for each in _INPUT)]
        examples[name] = [f"{name} {example}" for each in sharing for example in each.examples]
        about = " ".join(f"{each.title}: {each.question[:1].lower()}{each.question[1:]}" for each in sharing)
        settings = _command(about, examples[name], flags[name])
        commands[name] = {"estimators": [each.name for each in sharing], "settings": settings}

    # The demo is `effects` with the data and the columns filled in.
    flags["demo"] = _answering(by_command["effects"][0])
    examples["demo"] = ["demo", "demo --figure star.pdf --csv star-effects.csv"]
    about = "Small classes and reading scores in Project STAR. It saves quantbook-demo.png."
    commands["demo"] = {"estimators": [], "settings": _command(about, examples["demo"], flags["demo"])}

    variants: dict[str, dict[str, dict[str, Any]]] = {}  # by flag, so that every command lists them in one order
    for name in commands:
        for flag in flags[name]:
            same = variants.setdefault(flag["flag"], {})
            same.setdefault(repr(flag), {**flag, "commands": []})["commands"].append(name)
    distinct = [flag for same in variants.values() for flag in same.values()]
    distinct.sort(key=lambda flag: list(SECTIONS.values()).index(flag["section"]))
    epilog = _epilog([example for each in examples.values() for example in each[:1]])
    return {"epilog": epilog, "commands": commands, "flags": distinct}


def as_json(description: dict[str, Any]) -> str:
    """The `description` with a line for each command and flag, so that a change to it is easy to review."""
    commands = ",\n".join(f"{json.dumps(name)}: {json.dumps(each)}" for name, each in description["commands"].items())
    flags = ",\n".join(map(json.dumps, description["flags"]))
    epilog = json.dumps(description["epilog"])
    return f'{{"epilog": {epilog},\n"commands": {{\n{commands}\n}},\n"flags": [\n{flags}\n]}}\n'
