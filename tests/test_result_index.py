"""The page that lists every result names tests that exist."""

import json
import re
from pathlib import Path

TESTS = Path(__file__).parent


def test_every_test_named_on_the_page_exists():
    page = json.loads((TESTS.parent / "nbs" / "guide" / "coverage.ipynb").read_text(encoding="utf-8"))
    named = re.findall(r"`(test_\w+\.py)`: `(\w+)`", "".join(line for cell in page["cells"] for line in cell["source"]))
    assert len(named) > 80
    assert [test for file, test in named if f"def {test}(" not in (TESTS / file).read_text(encoding="utf-8")] == []
