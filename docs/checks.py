"""What a page must have before the site is built from it. The site shows stored outputs, and runs nothing."""

import json
import re
from itertools import pairwise
from pathlib import Path

from docs.pages import CAPTION, Cell, code, description, directives, has_figure, lesson_of

DRAWS = re.compile(r"\.plot\(|new_axes\(")
DEFINITION = re.compile(r"^def .*\n(?:(?:[ )].*)?(?:\n|$))*", re.MULTILINE)  # which draws nothing until it is called


def _text(cell: Cell) -> str:
    return "".join(cell["source"])


def _draws(cell: Cell) -> bool:
    return bool(DRAWS.search(DEFINITION.sub("", code(cell))) or lesson_of(cell))


def _missing_figures(cells: list[Cell]) -> list[str]:
    examples = [
        cell for cell in cells if cell["cell_type"] == "code" and code(cell) and "export" not in directives(cell)
    ]
    unfinished = [cell for cell in examples if _draws(cell) and not has_figure(cell)]
    return [f"the cell that begins {code(cell)[:40]!r} draws, but has no stored figure" for cell in unfinished]


def _missing_descriptions(cells: list[Cell]) -> list[str]:
    figures = [(k, cell) for k, cell in enumerate(cells) if has_figure(cell) and code(cell) and not lesson_of(cell)]
    mute = [cell for k, cell in figures if not description(cells, k)]
    return [f"the figure of the cell that begins {code(cell)[:40]!r} has no caption or fig-alt" for cell in mute]


def _missing_lead(cells: list[Cell]) -> list[str]:
    """An application opens with its finding, in a captioned figure, before its first section."""
    for cell, following in pairwise(cells):
        if cell["cell_type"] == "markdown" and "\n## " in f"\n{_text(cell)}":
            break
        if has_figure(cell):
            caption = following if "hide" not in directives(following) else cells[cells.index(following) + 1]
            return [] if CAPTION.match(_text(caption)) else ["its first figure has no caption"]
    return ["it has no figure before its first section"]


def faults(path: Path) -> list[str]:
    """What is wrong with the stored notebook at `path`, in words."""
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    found = _missing_figures(cells) + _missing_descriptions(cells)
    found += _missing_lead(cells) if path.parent.name == "applications" else []
    return [f"{path.parent.name}/{path.name}: {fault}" for fault in found]
