"""The reference pages: every public name, from its docstring."""

import inspect

import quantbook

# A public name goes on the page that lists the folder it is defined in, or else on the page that lists none.
PAGES = {
    "bands": ("Bands and effects", ("effects", "results")),
    "intervals": ("Intervals", ("intervals",)),
    "bounds": ("Bounds", ("bounds", "partial")),
    "tools": ("Files, widgets and settings", ()),
    "datasets": ("Data sets", ("datasets",)),
    "errors": ("Errors and warnings", ("errors",)),
}
ABOUT = """\
After ``import quantbook as qb``, these are the public names. They, their arguments, the methods listed here and the
columns of the tables that those return keep working from one release to the next.

**Everything else is private**, and may change or vanish in any release. That includes the modules that the chapters
define and import from, such as ``quantbook.bands.supt``, even where a name has no underscore.
"""


def public() -> dict[str, object]:
    """Each public object, by its full name."""
    modules = (quantbook, quantbook.datasets)
    found = {f"{module.__name__}.{name}": getattr(module, name) for module in modules for name in module.__all__}
    return {name: thing for name, thing in found.items() if not inspect.ismodule(thing)}


def page_of(thing: object) -> str:
    folder = thing.__module__.split(".")[1]
    return next((page for page, (_, folders) in PAGES.items() if folder in folders), "tools")


def entry(name: str, thing: object) -> str:
    if not inspect.isclass(thing):
        return f".. autofunction:: {name}\n"
    if issubclass(thing, BaseException):
        base = thing.__bases__[0].__name__
        return f".. autoexception:: {name}\n\n   A kind of `{base}`.\n"
    # The estimators make the results, so a result's constructor is private.
    signature = "()" if hasattr(thing, "plot") else ""
    return f".. autoclass:: {name}{signature}\n   :members:\n   :inherited-members:\n"


def heading(title: str) -> str:
    return f"{title}\n{'=' * len(title)}\n\n.. currentmodule:: quantbook\n\n"


def pages() -> dict[str, str]:
    """The text of each page, by its path."""
    names = sorted(public().items(), key=lambda item: (inspect.isclass(item[1]), item[0]))
    files, index = {}, heading("The public interface") + ABOUT
    for page, (title, _) in PAGES.items():
        mine = [(name, thing) for name, thing in names if page_of(thing) == page]
        short = [name.removeprefix("quantbook.") for name, _ in mine]
        files[f"reference/{page}.rst"] = heading(title) + "\n".join(entry(name, thing) for name, thing in mine)
        index += f"\n:doc:`{page}`\n   {', '.join(f'`{name}`' for name in short)}\n"
    toctree = "\n.. toctree::\n   :hidden:\n\n" + "".join(f"   {page}\n" for page in PAGES)
    return files | {"reference/index.rst": index + toctree}
