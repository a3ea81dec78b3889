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
from quantbook.reports.summary import number

PATIENCE = 120  # seconds; the first visit starts a Python process, and the first run may compile
pytestmark = pytest.mark.xdist_group("app")  # one worker starts the server and the browser for all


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
    expect(page.locator(".qb-preview td").nth(1)).to_have_text("<b>old</b>")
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
    expect(page.locator(".qb-table th")).to_have_text(["", "Quantile", "Estimate", "Lower limit", "Upper limit"])
    expect(page.locator(".qb-conclusion")).to_contain_text(result.conclusion().paragraphs[0])

    expect(page.get_by_text("javascript error")).to_have_count(0)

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


def choose(page, **choices):
    for label, entry in choices.items():
        page.get_by_label(label.replace("_", " "), exact=True).select_option(entry)


def test_a_rating_in_two_of_three_arms_with_the_exact_band(page, tmp_path):
    rng, order = np.random.default_rng(0), ["poor", "fair", "good"]
    data = pd.DataFrame({"mood": rng.choice(order, 300), "arm": ["a", "b", "c"] * 100})
    data.to_csv(tmp_path / "moods.csv", index=False)
    upload(page, tmp_path / "moods.csv")
    expect(page.get_by_text("300 rows and 2 columns")).to_be_visible()
    choose(page, Method="Quantile effects", Outcome="mood", Group="arm", Versus="c")
    expect(page.get_by_text("100 rows of other groups are left out")).to_be_visible()
    for word in order:
        page.get_by_role("button", name=word).click()
    page.get_by_text("How the confidence limits are found").click()
    choose(page, Limits_from="the exact band, valid at any size")
    expect(page.get_by_label("Seed")).to_be_hidden()
    page.get_by_role("button", name="Run").click()
    data["mood"] = pd.Categorical(data["mood"], order, ordered=True)
    expect_table(page, qb.quantile_effects("mood", data, group="arm", compare=("a", "c"), bootstrap="exact").effect())


def test_a_design_and_an_adjustment_bring_their_own_controls(page):
    choose(page, Data="Weeks off work after an injury")
    expect(page.get_by_label("Time", exact=True)).to_have_value("period")
    page.get_by_role("button", name="Run").click()
    expect_table(
        page, qb.did_effects("weeks", qb.datasets.load_injury(), group="earner", time="period", rng=1).effect()
    )

    choose(page, Data="Insurance and doctor visits (NMES)")
    expect(page.get_by_label("Time", exact=True)).to_be_hidden()
    expect(page.get_by_label("Adjust by")).to_be_hidden()
    choose(page, Covariates=["age", "school"], Adjust_by="reweighting")
    expect(page.get_by_label("Model", exact=True)).to_be_hidden()
    page.get_by_role("button", name="Run").click()
    choose(page, View="Balance of the covariates")
    nmes = qb.datasets.load_nmes()
    expect_table(
        page, qb.quantile_effects("visits ~ age + school", nmes, group="insurance", adjust="reweight").balance()
    )
