"""The order of the book, from contents.toml: its three doors, and the opening page of each chapter."""

import fnmatch
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path

from docs import bibliography

_CONTENTS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
DOORS: list[str] = _CONTENTS["doors"]
CHAPTERS = {f"chapters/{name}": chapter for name, chapter in _CONTENTS["chapters"].items()}
INTERNALS = "chapters/internals"

Tree = dict[str, list[str]]  # the pages of each chapter, among which may be other chapters


def notebooks(folder: Path) -> set[str]:
    paths = (path.relative_to(folder) for path in folder.rglob("*.ipynb"))
    return {path.with_suffix("").as_posix() for path in paths if ".ipynb_checkpoints" not in path.parts}


def tree(names: set[str]) -> Tree:
    """The chapters with their patterns filled in. Each of the pages' `names` must have a place."""
    named = {page for chapter in CHAPTERS.values() for page in chapter["pages"] if "*" not in page}
    if absent := named - names - CHAPTERS.keys():
        raise SystemExit(f"docs/contents.toml lists pages that do not exist: {', '.join(sorted(absent))}")
    # The public interface has a table of contents of its own.
    left = {name for name in names - named - {"index"} if not name.startswith("reference/")}
    found: Tree = {name: [] for name in CHAPTERS}
    for name, chapter in CHAPTERS.items():
        for pattern in chapter["pages"]:
            found[name] += [pattern] if pattern in named else sorted(fnmatch.filter(left, pattern))
            left.difference_update(found[name])
    if left:
        raise SystemExit(f"Give these notebooks a place in docs/contents.toml: {', '.join(sorted(left))}")
    return found


def within(book: Tree, chapter: str) -> Iterator[str]:
    """A `chapter`, and everything in it at any depth."""
    yield chapter
    for page in book.get(chapter, []):
        yield from within(book, page)


def toctree(names: list[str]) -> str:
    return "\n".join(["```{toctree}", ":hidden:", "", *(f"/{name}" for name in names), "```", ""])


def openings(book: Tree, subtitles: Mapping[str, str]) -> dict[str, str]:
    """Each chapter's opening page, by its path. It lists the chapter's pages with their `subtitles`."""
    about = {name: bibliography.link(" ".join(chapter["about"].split())) for name, chapter in CHAPTERS.items()}
    lines = {name: text.partition(". ")[0].removesuffix(".") + "." for name, text in about.items()} | dict(subtitles)
    files = {}
    for name, pages in book.items():
        listed = "\n".join(f"- {{doc}}`/{page}`<br>{lines.get(page, '')}" for page in pages)
        blocks = [f"# {CHAPTERS[name]['title']}", about[name], f"````{{container}} listed\n{listed}\n````"]
        files[f"{name}.md"] = "\n\n".join([*blocks, toctree(pages)])
    return files
