"""The pictures behind the site's moving figures. `python -m docs.frames [lesson ...]` draws and stores them.

A lesson has a frame for every combination of its sliders' stops. The frames are SVG, and share most of their lines: the
axes, the letters, and whatever a slider leaves alone. So each distinct line is stored once, and a frame lists the runs
of those lines that make it up. `static/lessons.js` puts them together again in the browser.
"""

import base64
import gzip
import io
import json
import re
import sys
from collections.abc import Iterable
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from quantbook.widgets.sliders import Lesson

FOLDER = Path(__file__).resolve().parent / "lessons"
#: The page of each lesson. One cell there defines it, with all that it needs, and ends by calling it.
LESSONS = {
    "flip": "bands/inversion",
    "naive_bootstrap": "bands/direct",
    "fractional_ranks": "intervals/fractional",
    "window_width": "intervals/bandwidth",
    "dependence": "bounds/makarov",
}
# Matplotlib writes coordinates to a millionth of a point, and a tenth is finer than a screen shows.
LONG_NUMBER = re.compile(r"\d+\.\d{3,}")


@cache
def definitions(name: str) -> dict[str, Any]:
    """All that the cell of the lesson `name` defines."""
    page = json.loads((FOLDER.parents[1] / "nbs" / f"{LESSONS[name]}.ipynb").read_text(encoding="utf-8"))
    (source,) = (text for cell in page["cells"] if (text := "".join(cell["source"])).endswith(f"\n{name}()"))
    found: dict[str, Any] = {}
    exec(source.removesuffix(f"{name}()"), found)
    return found


def lesson_named(name: str) -> Lesson:
    lesson: Lesson = definitions(name)[name]()
    return lesson


def svg_lines(figure: Figure) -> list[str]:
    """`figure` as the lines of an SVG file, which are the same whenever the picture is."""
    file = io.StringIO()
    with matplotlib.rc_context({"svg.hashsalt": "quantbook"}):  # or the names of its parts would be random
        figure.savefig(file, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    lines = [line.strip() for line in file.getvalue().splitlines()]
    # A scale factor is small, and needs all its digits.
    return [line if "scale(" in line else LONG_NUMBER.sub(lambda n: f"{float(n[0]):.1f}", line) for line in lines]


def runs(places: Iterable[int]) -> list[list[int]]:
    """`places` as runs of consecutive numbers, each a start and a length."""
    found: list[list[int]] = []
    for place in places:
        if found and place == sum(found[-1]):
            found[-1][1] += 1
        else:
            found.append([place, 1])
    return found


def positions(lesson: Lesson) -> list[dict[str, float]]:
    """The sliders' values in each frame. The last slider changes fastest."""
    stops = [slider.site_stops for slider in lesson.sliders.values()]
    return [dict(zip(lesson.sliders, values, strict=True)) for values in product(*stops)]


def sliders(lesson: Lesson) -> list[dict[str, Any]]:
    """Each slider's label, its stops as text, and the place among them at which it starts."""
    return [
        {"label": label, "stops": [f"{stop:g}" for stop in stops], "start": stops.index(start)}
        for label, start, _, stops in lesson.sliders.values()
    ]


def record(lesson: Lesson) -> dict[str, Any]:
    """Draw every frame of `lesson`."""
    places: dict[str, int] = {}  # of each distinct line
    frames = []
    for values in positions(lesson):
        figure, caption = lesson.picture(values)
        own = [places.setdefault(line, len(places)) for line in svg_lines(figure)]
        frames.append({"caption": caption, "runs": runs(own)})
    return {"sliders": sliders(lesson), "lines": list(places), "frames": frames}


def path_of(name: str) -> Path:
    return FOLDER / f"{name}.json.gz"


def moving_figure(name: str, still: str) -> str:
    """The HTML of the lesson `name`. It shows the `still`, a PNG file in base 64, until its script has run.

    The frames are in the page itself, since a page that is opened from a disk may not read other files.
    """
    frames = base64.b64encode(path_of(name).read_bytes()).decode()
    return (
        f'<div class="lesson" data-frames="{frames}"><div class="lesson-sliders"></div>'
        f'<img alt="Simulated data, as the text below says" src="data:image/png;base64,{"".join(still.split())}">'
        '<p class="lesson-caption" aria-live="polite"></p></div>'
    )


def main() -> None:
    names = sys.argv[1:] or list(LESSONS)
    if unknown := [name for name in names if name not in LESSONS]:
        raise SystemExit(f"There is no lesson {unknown[0]!r}. Choose from: {', '.join(LESSONS)}.")
    for name in names:
        recording = record(lesson_named(name))
        packed = gzip.compress(json.dumps(recording, separators=(",", ":")).encode(), mtime=0)
        path_of(name).write_bytes(packed)
        print(f"{name}: {len(recording['frames'])} frames, {len(packed) / 1000:.0f} kB", flush=True)


if __name__ == "__main__":
    main()
