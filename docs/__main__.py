"""Build the site: `python -m docs [folder]` writes `book/` in that folder, by default `build/`."""

import json
import sys
from pathlib import Path

from sphinx.cmd.build import build_main

from docs import bibliography, checks, contents, pages, reference, values

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
#: A page's score in a search is multiplied by that of the last of these that holds it. A match in a heading scores
#: three times one in the text, so a chapter on the very subject still comes before a guide that only mentions it.
SEARCH_WEIGHTS = {
    "chapters/guides": 5,
    "chapters/applications": 2,
    "chapters/ideas": 2,
    "chapters/evidence": 1,
    "chapters/reference": 4,
    "chapters/data": 1,
    contents.INTERNALS: 0.1,
}


def licence() -> str:
    terms = (ROOT / "LICENSE").read_text(encoding="utf-8")
    data = "The shipped data are under [their sources' terms](datasets/shipped.ipynb)."
    return f"# Licence\n\nThe code and the text are under these terms. {data}\n\n```text\n{terms}```\n"


def search_table(book: contents.Tree, others: set[str]) -> str:
    """The script that tells static/search.js each page's weight, and the part of the book to show beside it."""
    table = dict.fromkeys(others, (SEARCH_WEIGHTS["chapters/reference"], "Reference"))
    for chapter, weight in SEARCH_WEIGHTS.items():
        table |= dict.fromkeys(contents.within(book, chapter), (weight, contents.CHAPTERS[chapter]["title"]))
    return f"const BOOK_PAGES = {json.dumps(table, sort_keys=True)};\n"


def sources() -> dict[str, str]:
    """The text of each file that Sphinx reads, by its path."""
    names = contents.notebooks(ROOT / "nbs")
    if faults := [fault for name in sorted(names) for fault in checks.faults(ROOT / "nbs" / f"{name}.ipynb")]:
        raise SystemExit("\n".join(["Run these pages and save them, or give them what they lack:", *faults]))
    files = {"bibliography.md": bibliography.page(), "licence.md": licence(), "values.md": values.page()}
    files |= reference.pages()
    made = {name.rpartition(".")[0] for name in files}
    book, paths = contents.tree(names | made), {name: ROOT / "nbs" / f"{name}.ipynb" for name in names}
    internal = set(contents.within(book, contents.INTERNALS))
    for name, path in paths.items():
        ending = contents.toctree(contents.DOORS) if name == "index" else ""
        files[f"{name}.ipynb"] = pages.prepare(path, ending, is_internal=name in internal)
    subtitles = {name: pages.subtitle(path) for name, path in paths.items()}
    return files | contents.openings(book, subtitles) | {"_static/pages.js": search_table(book, made)}


def stage(files: dict[str, str], folder: Path) -> None:
    """Make `folder` hold just `files`. Unchanged ones are left alone, so that Sphinx does not read them again."""
    for path in list(folder.rglob("*.*")):
        if path.relative_to(folder).as_posix() not in files:
            path.unlink()
    for name, text in files.items():
        path = folder / name
        if not path.exists() or path.read_text(encoding="utf-8") != text:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")


def main() -> int:
    build = Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT / "build"
    source, cache, site = build / "sphinx" / "source", build / "sphinx" / "cache", build / "book"
    stage(sources(), source)
    options = ["--quiet", "--fail-on-warning", "-c", str(DOCS), "-d", str(cache)]
    static = f"html_static_path={DOCS / 'static'},{source / '_static'}"
    status = build_main([*options, "-D", static, str(source), str(site)])
    if status:
        # Sphinx warns only about pages that it reads, so with this cache a second run would pass.
        (cache / "environment.pickle").unlink(missing_ok=True)
    else:
        print(f"The book is in {site / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(main())
