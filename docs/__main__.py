"""Build the site: `python -m docs [folder]` writes `book/` in that folder, by default `build/`."""

import sys
from pathlib import Path

from sphinx.cmd.build import build_main

from docs import bibliography, checks, contents, pages, reference

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent


def sources() -> dict[str, str]:
    """The text of each file that Sphinx reads, by its path."""
    names = contents.notebooks(ROOT / "nbs")
    if faults := [fault for name in sorted(names) for fault in checks.faults(ROOT / "nbs" / f"{name}.ipynb")]:
        raise SystemExit("\n".join(["Run these pages and save them, or give them what they lack:", *faults]))
    files = {"bibliography.md": bibliography.page(), **reference.pages()}
    chapters, front = contents.pages(names | {name.rpartition(".")[0] for name in files})
    for name in names:
        files[f"{name}.ipynb"] = pages.prepare(ROOT / "nbs" / f"{name}.ipynb", front if name == "index" else "")
    return files | chapters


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
    status = build_main(["--quiet", "--fail-on-warning", "-c", str(DOCS), "-d", str(cache), str(source), str(site)])
    if status:
        # Sphinx warns only about pages that it reads, so with this cache a second run would pass.
        (cache / "environment.pickle").unlink(missing_ok=True)
    else:
        print(f"The book is in {site / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(main())
