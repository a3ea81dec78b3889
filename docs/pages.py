"""A notebook as the reader sees it: no directives, plumbing folded away, results numbered, names linked."""

import json
import re
from pathlib import Path
from typing import Any

import quantbook
from docs import bibliography, frames

Cell = dict[str, Any]

DIRECTIVE = re.compile(r"^#\|(.*)\n?", re.MULTILINE)
RESULT = re.compile(r"\*\*(Theorem|Lemma|Corollary|Algorithm|Definition) \((.+?)\)\.\*\*\s*")
# A paragraph wholly in italics, at the head of the cell that follows a figure.
CAPTION = re.compile(r"\*(?!\*)([^\n]+?)\*(?:\n\n|$)")
SOLUTION = "**Solution.**"
ALTERNATIVE = "fig-alt:"  # the directive that describes a figure for those who cannot see it
INTERNAL = """````{container} internal-page
**Internals.** You do not need this page to use the library. {doc}`The guides </chapters/guides>` show how.
````"""
# The parts of a markdown cell that are not running text: a fence, a heading, a link, code or mathematics.
MARKUP = re.compile(
    r"(^```[\s\S]*?^```|^#+ .*|\[[^\]\[]*\]\([^)\s]*\)|`[^`]+`|(?<!\\)\$\$[\s\S]+?\$\$|(?<!\\)\$[^$]+\$)", re.MULTILINE
)
WIDGET = "application/vnd.jupyter.widget-view+json"
# The most lines of a cell that are shown without a click.
LONGEST_DEFINITION, LONGEST_EXAMPLE, LONGEST_FIGURE = 12, 16, 8


def directives(cell: Cell) -> set[str]:
    return {line.strip() for line in DIRECTIVE.findall("".join(cell["source"]))}


def code(cell: Cell) -> str:
    """A cell's source without its directives. It is empty for a hidden cell."""
    return "" if "hide" in directives(cell) else DIRECTIVE.sub("", "".join(cell["source"])).strip("\n")


def has_figure(cell: Cell) -> bool:
    return any("image/png" in output.get("data", {}) for output in cell.get("outputs", []))


def description(cells: list[Cell], place: int) -> str:
    """The alternative text of the figure in the cell at `place`: its directive's, or else its caption as plain text."""
    for directive in directives(cells[place]):
        if directive.startswith(ALTERNATIVE):
            return directive.removeprefix(ALTERNATIVE).strip()
    following = next((cell for cell in cells[place + 1 :] if code(cell)), None)
    caption = following and CAPTION.match("".join(following["source"]))
    return re.sub(r"\]\([^)]*\)|[][`$\\]", "", caption[1]) if caption else ""


def subtitle(path: Path) -> str:
    """The line under a notebook's title, without any link, as that would start from the notebook's folder."""
    opening = "".join(json.loads(path.read_text(encoding="utf-8"))["cells"][0]["source"])
    found = re.search(r"^> (.+)", opening, re.MULTILINE)
    return re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", found[1]) if found else ""


def lesson_of(cell: Cell) -> str | None:
    """The name of the lesson that a code cell shows, by ending with a call such as `flip()`."""
    last_line = code(cell).rpartition("\n")[2]
    return next((name for name in frames.LESSONS if last_line == f"{name}()"), None)


def folded_as(cell: Cell) -> str | None:
    """What to call a code cell that is folded away, or None if it is shown."""
    source, exported = code(cell), "export" in directives(cell)
    statements = [line for line in source.splitlines() if re.match(r"[^\s)#]", line)]
    names = re.findall(r"^(?:def|class) (\w+)", source, re.MULTILINE)
    if statements and all(line.startswith(("import ", "from ", "if TYPE_CHECKING")) for line in statements):
        return "the imports"
    lines = source.count("\n") + 1
    if not exported:
        if has_figure(cell) and "qb." not in source:  # a public call is worth reading
            return "the code for the figure" if lines > LONGEST_FIGURE else None
        return "the code" if lines > LONGEST_EXAMPLE else None
    if source.startswith(("import ", "from ")) and not names:
        return "the imports and constants"
    if lines <= LONGEST_DEFINITION:
        return None
    return "the library's code" + (f" for {', '.join(names[:3])}" if names else "")


def code_cell(cell: Cell, alternative: str) -> Cell:
    metadata: dict[str, Any] = {}
    if "echo: false" in directives(cell):
        metadata = {"tags": ["remove-input"]}
    elif name := folded_as(cell):
        prompts = {"code_prompt_show": f"Show {name}", "code_prompt_hide": f"Hide {name}"}
        metadata = {"tags": ["hide-input"], "mystnb": prompts}
    if has_figure(cell):
        metadata["mystnb"] = metadata.get("mystnb", {}) | {"image": {"alt": alternative}}
    outputs = []
    for output in cell["outputs"]:
        if (lesson := lesson_of(cell)) and (picture := output.get("data", {}).get("image/png")):
            output = output | {"data": {"text/html": frames.moving_figure(lesson, "".join(picture))}, "metadata": {}}
        elif WIDGET in output.get("data", {}):  # it needs a kernel, so the site has its still picture, if any
            still = {kind: data for kind, data in output["data"].items() if kind in ("image/png", "text/html")}
            output = output | {"data": still or {"text/html": "<p><em>Run this page to use the widget.</em></p>"}}
        outputs.append(output)
    return cell | {"source": code(cell), "metadata": metadata, "outputs": outputs}


def markup(text: str, folder: Path) -> str:
    """A public name in code becomes a link to the reference. A link to a file of the repository becomes its text."""
    if (name := re.fullmatch(r"`((?:qb\.)?(\w+))`", text)) and name[2] in quantbook.__all__ and name[2] != "datasets":
        return f"{{py:obj}}`{name[1]} <quantbook.{name[2]}>`"
    if link := re.fullmatch(r"\[([^\]]*)\]\(([^:#)]+)(#.*)?\)", text):
        if link[2].endswith(".ipynb"):  # Jupyter's anchors keep their capitals, and MyST's do not
            return f"[{link[1]}]({link[2]}{(link[3] or '').lower()})"
        if link[2].endswith("/LICENSE"):
            return f"{{doc}}`{link[1]} </licence>`"
        if (folder / link[2]).exists():
            return link[1]
    return text


def prose(text: str, folder: Path) -> str:
    """A markdown cell in MyST. One that begins `**Theorem (Band inversion).**` gets `#theorem-band-inversion`."""
    result = RESULT.match(text)
    parts = MARKUP.split(text[result.end() :] if result else text)
    body = "".join(markup(part, folder) if i % 2 else bibliography.link(part) for i, part in enumerate(parts))
    if not result:
        return body
    label = re.sub(r"[^a-z0-9]+", "-", f"{result[1]} {result[2]}".lower()).strip("-")
    title = f'<a href="#{label}">{result[2]}</a>'
    return f"````{{prf:{result[1].lower()}}} {title}\n:label: {label}\n\n{body}\n````"


def markdown_cell(name: str, text: str) -> Cell:
    return {"cell_type": "markdown", "id": name, "metadata": {}, "source": text}


def with_caption(text: str) -> str:
    """The markdown that follows a figure, with its caption, if it opens with one, set apart."""
    caption = CAPTION.match(text)
    return f"````{{container}} figure-caption\n{caption[1]}\n````\n\n{text[caption.end() :]}" if caption else text


def fold_solutions(cells: list[Cell]) -> list[Cell]:
    """Put each solution behind a click. It runs from a cell that begins with `SOLUTION` to the next heading."""
    folded, is_open = [], False
    for cell in cells:
        text = cell["source"] if cell["cell_type"] == "markdown" else ""
        if is_open and text.startswith("#"):
            folded.append(markdown_cell(f"before-{cell['id']}", "</details>"))
            is_open = False
        if text.startswith(SOLUTION):
            opening = '<details class="solution"><summary>Solution</summary>'
            cell, is_open = cell | {"source": f"{opening}\n\n{text.removeprefix(SOLUTION).strip()}"}, True
        folded.append(cell)
    return folded + [markdown_cell("last-solution", "</details>")] * is_open


def prepare(path: Path, ending: str = "", is_internal: bool = False) -> str:
    """The notebook at `path`, with the markdown `ending` added, as the JSON that Sphinx reads."""
    notebook = json.loads(path.read_text(encoding="utf-8"))
    cells: list[Cell] = []
    for place, cell in enumerate(notebook["cells"]):
        if cell["cell_type"] == "markdown":
            text = prose("".join(cell["source"]), path.parent)
            if is_internal and not cells:  # under the title and the subtitle
                text = re.sub(r"\A.*\n\n> .*|\A.*", lambda top: f"{top[0]}\n\n{INTERNAL}", text)
            cells.append(cell | {"source": with_caption(text) if cells and has_figure(cells[-1]) else text})
        elif cell["cell_type"] == "code" and code(cell):
            cells.append(code_cell(cell, description(notebook["cells"], place)))
    cells = fold_solutions(cells)
    if ending:
        cells.append(markdown_cell("ending", ending))
    metadata = {"language_info": {"name": "python", "pygments_lexer": "python"}}
    return json.dumps(notebook | {"cells": cells, "metadata": metadata})
