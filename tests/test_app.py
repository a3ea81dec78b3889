"""The app in headless Chromium, against voila on the loopback address.

The browser is the system's: QUANTBOOK_CHROMIUM names it, or it is found on PATH.
"""

import http.client
import re
import socket
import subprocess
import sys
import time
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

import quantbook as qb
from quantbook.plots.summary import number

PATIENCE = 120  # seconds; the first visit starts a Python process, and the first run may compile


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    log = tmp_path_factory.mktemp("app") / "voila.log"
    with log.open("w") as file:
        command = [sys.executable, "-m", "quantbook.widgets.app", "--no-browser", "--port", str(port)]
        server = subprocess.Popen(command, stdout=file, stderr=subprocess.STDOUT)
    try:
        deadline = time.monotonic() + PATIENCE
        while not (said := re.search(r"running at:\s+(http://127\.0\.0\.1:\d+/)", log.read_text())):
            assert server.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.2)
        yield said[1]
    finally:
        server.terminate()
        server.wait(30)


@pytest.fixture(scope="module")
def page(chromium, address):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 1200, "height": 1300})
        page.set_default_timeout(1000 * PATIENCE)
        expect.set_options(timeout=1000 * PATIENCE)
        outside = []
        page.route(
            lambda url: not url.startswith(address), lambda route: outside.append(route.request.url) or route.abort()
        )
        page.goto(address)
        expect(page.get_by_role("button", name="Run")).to_be_visible()
        yield page
        browser.close()
        assert not outside


def upload(page, path):
    with page.expect_file_chooser() as chooser:
        page.get_by_role("button", name="Upload a file").click()
    chooser.value.set_files(path)


def expect_table(page, table):
    cells = [number(value) if isinstance(value, float) else value for row in table.to_numpy() for value in row]
    expect(page.locator(".qb-table td")).to_have_text(cells)


def test_a_request_under_another_name_is_refused(address):
    def status(path, host):
        connection = http.client.HTTPConnection(urlsplit(address).netloc, timeout=PATIENCE)
        try:
            connection.request("GET", path, headers={"Host": f"{host}:{urlsplit(address).port}"})
            return connection.getresponse().status
        finally:
            connection.close()

    assert status("/", "elsewhere.invalid") == 403
    assert status("/", "localhost") == 200


def test_a_visit(page, tmp_path, monkeypatch):
    """One test, so that parallel runs start one browser."""
    (tmp_path / "broken.xlsx").write_bytes(b"<html>not a table</html>")
    upload(page, tmp_path / "broken.xlsx")
    expect(page.get_by_role("alert")).to_contain_text("broken.xlsx: The file is a web page or XML, not a table.")
    expect(page.get_by_role("button", name="Run")).to_be_hidden()

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"weekly pay": rng.lognormal(6, 0.5, 800).round(2), "arm": ["<b>old</b>", "new"] * 400})
    data["notes"] = "x" * 14_000  # which takes the file past the server's usual limit of 10 MB
    data.to_csv(tmp_path / "trial.csv", index=False)
    upload(page, tmp_path / "trial.csv")
    expect(page.get_by_text("800 rows and 3 columns")).to_be_visible()
    page.get_by_role("button", name="Run").click()
    expect(page.get_by_role("alert")).to_contain_text("Choose the outcome")

    page.get_by_label("Weights").select_option("notes")
    page.get_by_label("Weights").select_option("(none)")
    page.get_by_label("Outcome", exact=True).select_option("weekly pay")
    page.get_by_label("Group", exact=True).select_option("arm")
    page.get_by_label("Baseline").select_option("new")
    page.get_by_role("button", name="Run").click()
    result = qb.quantile_effects("weekly pay", data, group="arm", baseline="new", rng=1)
    expect_table(page, result.effect())
    expect(page.locator(".quantbook-summary")).to_contain_text("<b>old</b> minus new")
    expect(page.get_by_label("Weights")).to_have_value("(none)")

    level = page.locator(".widget-slider", has_text="Level")
    track = level.locator(".noUi-base").bounding_box()
    level.locator(".noUi-handle").hover()
    page.mouse.down()
    page.mouse.move(track["x"] - 20, track["y"], steps=5)
    page.mouse.up()
    wanted = result.with_level(0.6).effect()
    assert (wanted.upper < result.effect().upper).all()
    expect_table(page, wanted)

    for label in ("table", "figure"):
        with page.expect_download() as download:
            page.get_by_role("link", name=f"Download the {label}").click()
        download.value.save_as(tmp_path / label)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table"), wanted)
    assert (tmp_path / "figure").read_bytes().startswith(b"\x89PNG")

    monkeypatch.chdir(tmp_path)
    exec(page.locator(".qb pre").inner_text(), copied := {})
    pd.testing.assert_frame_equal(copied["table"], wanted)
