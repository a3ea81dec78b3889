"""The order of the book, from contents.toml: the tables of contents, and each chapter's opening page."""

import fnmatch
import tomllib
from pathlib import Path

from docs import bibliography

PARTS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))["parts"]


def notebooks(folder: Path) -> set[str]:
    paths = (path.relative_to(folder) for path in folder.rglob("*.ipynb"))
    return {path.with_suffix("").as_posix() for path in paths if ".ipynb_checkpoints" not in path.parts}


def toctree(names: list[str], *options: str) -> str:
    return "\n".join(["```{toctree}", *options, "", *(f"/{name}" for name in names), "```", ""])


def pages(names: set[str]) -> tuple[dict[str, str], str]:
    """The chapters' opening pages by path, and the front page's contents. Each of `names` must have a place."""
    groups = [group for part in PARTS for group in (part, *part.get("chapters", []))]
    named = {page for group in groups for page in group.get("pages", []) if "*" not in page}
    if absent := named - names:
        raise SystemExit(f"docs/contents.toml lists pages that do not exist: {', '.join(sorted(absent))}")
    # The reference has a table of contents of its own.
    left = {name for name in names - named - {"index"} if not name.startswith("reference/")}

    def expand(patterns: list[str]) -> list[str]:
        found = []
        for pattern in patterns:
            found += [pattern] if pattern in named else sorted(fnmatch.filter(left, pattern))
            left.difference_update(found)
        return found

    files, front = {}, []
    for part in PARTS:
        entries = expand(part.get("pages", []))
        for chapter in part.get("chapters", []):
            entries.append(f"chapters/{chapter['name']}")
            inside = toctree(expand(chapter["pages"]), ":maxdepth: 1")
            files[f"{entries[-1]}.md"] = (
                f"# {chapter['title']}\n\n{bibliography.link(chapter['about'].strip())}\n\n{inside}"
            )
        front.append(toctree(entries, ":hidden:", f":caption: {part['title']}"))
    if left:
        raise SystemExit(f"Give these notebooks a place in docs/contents.toml: {', '.join(sorted(left))}")
    return files, "\n".join(front)
