"""The reference page that explains each value of each option, and a link to it from whatever takes one.

An estimator's choices come from the catalogue. Those of the other functions and methods are in values.toml.
"""

import tomllib
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

from quantbook.catalogue import estimators

WRITTEN: list[dict[str, Any]] = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))["options"]


def _section(name: str, takers: list[str], about: str, values: Mapping[str, str]) -> str:
    links = ", ".join(f"{{py:obj}}`{taker} <quantbook.{taker}>`" for taker in takers)
    rows = [f'| `"{value}"` | {words[0].upper()}{words[1:]} |' for value, words in values.items()]
    table = "\n".join(["| Value | Meaning |", "| --- | --- |", *rows])
    where = f" in {takers[0]}" if len(takers) < 5 else ""  # which tells options of one name apart
    return "\n\n".join([f"### `{name}=`{where}", about, table, f"It is an argument of {links}."])


def page() -> str:
    takers = defaultdict(list)
    for estimator in estimators().values():
        for name, option in estimator.options.items():
            if option.kind == "choice":
                about = " ".join(option.help.replace("``", "`").split())
                takers[name, about, tuple(option.choices.items())].append(estimator.name)
    of_estimators = [_section(name, by, about, dict(values)) for (name, about, values), by in sorted(takers.items())]
    others = [_section(each["name"], each["in"], each["about"], each["values"]) for each in WRITTEN]
    opening = "# The values of each option\n\n> What each word that an argument accepts means."
    return "\n\n".join([opening, "## Results and tools", *others, "## Estimators", *of_estimators]) + "\n"


def _add_link(app: Sphinx, what: str, name: str, thing: Any, options: object, lines: list[str]) -> None:
    if named := [f"``{each['name']}``" for each in WRITTEN if name.removeprefix("quantbook.") in each["in"]]:
        after_summary = lines.index("") if "" in lines else len(lines)
        lines[after_summary:after_summary] = ["", f":doc:`/values` explains {' and '.join(named)}.", ""]


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _add_link)
