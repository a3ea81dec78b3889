import os
import shutil
import sys
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from quantbook.errors import DataUnavailableError

os.environ["QUANTBOOK_OFFLINE"] = "1"  # no test reaches the network
matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=50, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Skip a test whose data cannot be had, with the reason. In CI it fails instead."""
    try:
        return (yield)
    except DataUnavailableError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))


pytest_runtest_setup = pytest_runtest_call


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


def _needed(found, reason):
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return found


@pytest.fixture(scope="module")
def serious_faults():
    """A function that lists what axe-core finds serious or critical in a browser's page."""
    script = Path(sys.prefix) / "node_modules" / "axe-core" / "axe.min.js"
    _needed(script.exists(), "axe-core is missing. `make test` installs it with npm.")

    def check(page):
        page.evaluate(script.read_text(encoding="utf-8"))
        found = page.evaluate("axe.run({resultTypes: ['violations'], preload: false})")["violations"]
        serious = [each for each in found if each["impact"] in ("serious", "critical")]
        return {each["id"]: [node["html"][:160] for node in each["nodes"][:4]] for each in serious}

    return check


@pytest.fixture(scope="module")
def chromium():
    """The path of the system's browser."""
    names = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
    named = os.environ.get("QUANTBOOK_CHROMIUM")
    found = next(filter(None, map(shutil.which, [named] if named else names)), None)
    return _needed(found, "No Chromium was found. Install it, or set QUANTBOOK_CHROMIUM to its path.")
