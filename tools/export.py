"""Export the notebooks to quantbook/, or with --check say where the two are out of step.

nbdev-export runs on a scratch copy. That shows orphans (modules whose notebook is gone), and leaves unchanged
modules untouched, so that numba's cache of them stays valid.

The command line's parser is built from a description of the catalogue, so that --help need not import it. That file
is written here too, from the modules just exported.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    from quantbook.options import Option
    from quantbook.pipeline.estimator import Estimator

ROOT = Path(__file__).resolve().parents[1]
DESCRIPTION = Path("quantbook/cli/commands.json")


def modules(root: Path) -> dict[Path, bytes]:
    paths = (root / "quantbook").rglob("*.py")
    return {path.relative_to(root): path.read_bytes() for path in paths if path.name != "_modidx.py"}


def fresh_export() -> dict[Path, bytes]:
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        shutil.copytree(ROOT / "nbs", scratch / "nbs", ignore=shutil.ignore_patterns(".*"))
        shutil.copy(ROOT / "pyproject.toml", scratch)
        subprocess.run([Path(sys.executable).with_name("nbdev-export")], cwd=scratch, check=True)
        return modules(scratch)


def _help(option: "Option", estimator: "Estimator") -> str:
    """A flag's help, with its choices and its default. It is empty if the flag is always refused."""
    from quantbook.frontend.requests import brief
    from quantbook.options import REQUIRED

    def is_possible(value: object) -> bool:
        # A rule that needs another option can still be met. Any other that this least call breaks, every call does.
        call = {"formula": estimator.covariates == "needed", option.name: value}
        return all(rule.needs for rule in estimator.broken(call))

    if not is_possible(object()):
        return ""
    sentences = [brief(option)]
    if option.kind == "choice":
        sentences.append(f"One of: {', '.join(filter(is_possible, option.choices))}.")
    if option.kind == "columns" and option.section == "design":
        sentences.append("'w*' means all that start with w.")
    default = option.default if isinstance(option.default, tuple) else (option.default,)
    if default and all(value is not None and value is not REQUIRED and value is not False for value in default):
        sentences.append(f"Default: {' '.join(map(str, default))}.")
    return " ".join(sentences)


def _flags(estimator: "Estimator") -> Iterator[dict[str, Any]]:
    """What the parser needs to know of each of an estimator's flags, and of those that read its result."""
    from quantbook.cli.arguments import SEED
    from quantbook.frontend.requests import questions
    from quantbook.options import REQUIRED

    readings = [option.but(section="result") for option in cast(Any, estimator.result).readings]
    for option in *questions(estimator).values(), *readings:
        yield {
            "flag": "--" + (option.flag or option.name).replace("_", "-"),
            "name": option.name,
            "kind": option.kind,
            "section": option.section,
            "required": option.default is REQUIRED,
            "help": _help(option.but(default=SEED) if option.name == "rng" else option, estimator),
        }


def describe_commands() -> dict[str, Any]:
    """The command line, as the catalogue implies it. A flag that several commands share is described once."""
    from quantbook.catalogue import estimators

    by_command: dict[str, list[Estimator]] = {}
    for estimator in estimators().values():
        by_command.setdefault(estimator.command, []).append(estimator)
    commands = {}
    variants: dict[str, dict[str, dict[str, Any]]] = {}  # by flag, so that each command lists them in one order
    for name, sharing in by_command.items():
        sharing.sort(key=lambda each: each.covariates == "needed")
        commands[name] = {
            "about": " With covariates: ".join(each.question for each in sharing),
            "estimators": [each.name for each in sharing],
            "examples": [f"{name} {example}" for each in sharing for example in each.examples],
        }
        flags = [{flag["flag"]: flag for flag in _flags(each)} for each in sharing]
        for word, flag in {word: flag for each in flags for word, flag in each.items()}.items():
            flag["required"] = all(word in each and each[word]["required"] for each in flags)
            variants.setdefault(word, {}).setdefault(repr(flag), {**flag, "commands": []})["commands"].append(name)
    return {"commands": commands, "flags": [flag for same in variants.values() for flag in same.values()]}


def description_file() -> bytes:
    """The description as JSON with a line for each command and flag, so that a change is easy to review."""
    sys.path.insert(0, str(ROOT))  # this checkout's package, whichever is installed
    described = describe_commands()
    commands = ",\n".join(f"{json.dumps(name)}: {json.dumps(each)}" for name, each in described["commands"].items())
    flags = ",\n".join(map(json.dumps, described["flags"]))
    return f'{{"commands": {{\n{commands}\n}}, "flags": [\n{flags}\n]}}\n'.encode()


def main() -> int:
    wanted, present = fresh_export(), modules(ROOT)
    stale = [path for path in wanted if wanted[path] != present.get(path)]
    orphans = [path for path in present if path not in wanted]
    if "--check" in sys.argv:
        for path in stale:
            print(f"{path} is out of step with its notebook: run `make export`")
        for path in orphans:
            print(f"{path} has no notebook: run `make export`")
        if stale or orphans:
            return 1
        if not (ROOT / DESCRIPTION).exists() or (ROOT / DESCRIPTION).read_bytes() != description_file():
            print(f"{DESCRIPTION} is out of step with the catalogue: run `make export`")
            return 1
        return 0
    for path in stale:
        (ROOT / path).parent.mkdir(parents=True, exist_ok=True)
        (ROOT / path).write_bytes(wanted[path])
    for path in orphans:
        (ROOT / path).unlink()
    (ROOT / DESCRIPTION).write_bytes(description_file())
    return 0


if __name__ == "__main__":
    sys.exit(main())
