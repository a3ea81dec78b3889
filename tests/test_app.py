"""The app in headless Chromium, against voila on the loopback address, at the widths of a desktop and a phone.

The browser is the system's: QUANTBOOK_CHROMIUM names it, or it is found on PATH.
"""

import http.client
import re
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

import quantbook as qb
from quantbook.reports.summary import number

PATIENCE = 120  # seconds; the first visit starts a Python process, and the first run may compile
pytestmark = pytest.mark.xdist_group("app")  # one worker starts the server and the browser for all


WIDTHS = {"desktop": 1200, "phone": 390}


@contextmanager
def serving(folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    log = folder / "voila.log"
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
def address(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("app")) as found:
        yield found


@pytest.fixture(scope="module")
def browser(chromium):
    expect.set_options(timeout=1000 * PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


# Notes whether Python is still answering the last message, which may rebuild the form and move its button.
WATCH_KERNEL = """
const send = WebSocket.prototype.send;
const heard = ({ data }) => {
  if ((typeof data === "string" ? data : new TextDecoder().decode(data)).includes('"idle"')) window.isBusy = false;
};
WebSocket.prototype.send = function (message) {
  window.isBusy = true;
  this.addEventListener("message", heard);
  send.call(this, message);
};
"""


def visit(browser, address, width):
    """A new visitor's page, which may ask nothing of any other server."""
    page, outside = browser.new_page(viewport={"width": width, "height": 1000}), []
    page.set_default_timeout(1000 * PATIENCE)
    page.route(
        lambda url: not url.startswith(address), lambda route: outside.append(route.request.url) or route.abort()
    )
    page.add_init_script(WATCH_KERNEL)
    page.goto(address)
    expect(page.get_by_role("button", name="Run")).to_be_visible()
    return page, outside


@pytest.fixture(scope="module", params=WIDTHS)
def page(browser, address, request):
    page, outside = visit(browser, address, WIDTHS[request.param])
    yield page
    page.close()
    assert not outside


def run(page):
    page.get_by_role("button", name="Run").click()


def give(page, data, path, study="A randomised experiment"):
    """Upload `data`, and answer the first question."""
    data.to_stata(path, write_index=False) if path.suffix == ".dta" else data.to_csv(path, index=False)
    choose(page, Data="Wages in 1978 and 1985 (CPS)")
    expect(page.get_by_label("Outcome", exact=True)).to_have_value(re.compile("log_wage"))
    upload(page, path)
    expect(page.get_by_text(f"{len(data):,} rows and {data.shape[1]} columns")).to_be_visible()
    expect(page.get_by_label("Outcome", exact=True)).to_have_value("(none)")
    choose(page, Study=study)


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
    run(page)
    expect(page.get_by_role("alert")).to_contain_text("Choose the outcome")

    page.get_by_label("Weights").select_option("notes")
    page.get_by_label("Weights").select_option("(none)")
    page.get_by_label("Outcome", exact=True).select_option("weekly pay")
    page.get_by_label("Group", exact=True).select_option("arm")
    page.get_by_label("Baseline").select_option("new")
    run(page)
    result = qb.quantile_effects("weekly pay", data, group="arm", baseline="new", rng=1)
    expect_table(page, result.effect())
    expect(page.locator(".quantbook-summary")).to_contain_text("<b>old</b> minus new")
    expect(page.get_by_label("Weights")).to_have_value("(none)")
    expect(page.locator(".qb-table th")).to_have_text(["", "Quantile", "Estimate", "Lower limit", "Upper limit"])
    expect(page.locator(".qb-conclusion")).to_contain_text(result.conclusion().paragraphs[0])

    expect(page.get_by_text("javascript error")).to_have_count(0)

    level = page.locator(".widget-slider", has_text="Level")
    level.scroll_into_view_if_needed()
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
        page.wait_for_function("!window.isBusy")


def test_a_rating_in_two_of_three_arms_with_the_exact_band(page, tmp_path):
    rng, order = np.random.default_rng(0), ["poor", "fair", "good"]
    data = pd.DataFrame({"mood": rng.choice(order, 300), "arm": ["a", "b", "c"] * 100})
    give(page, data, tmp_path / "moods.csv")
    choose(page, Method="Quantile effects", Outcome="mood", Group="arm", Versus="c")
    expect(page.get_by_text("100 rows of other groups are left out")).to_be_visible()
    for word in order:
        page.get_by_role("button", name=word).click()
    page.get_by_text("How the confidence limits are found").click()
    choose(page, Limits_from="the exact band, valid at any size")
    expect(page.get_by_label("Seed")).to_be_hidden()
    run(page)
    data["mood"] = pd.Categorical(data["mood"], order, ordered=True)
    expect_table(page, qb.quantile_effects("mood", data, group="arm", compare=("a", "c"), bootstrap="exact").effect())


def test_a_design_and_an_adjustment_bring_their_own_controls(page):
    choose(page, Data="Weeks off work after an injury")
    expect(page.get_by_label("Time", exact=True)).to_have_value("period")
    run(page)
    expect_table(
        page, qb.did_effects("weeks", qb.datasets.load_injury(), group="earner", time="period", rng=1).effect()
    )

    choose(page, Data="Insurance and doctor visits (NMES)")
    expect(page.get_by_label("Time", exact=True)).to_be_hidden()
    expect(page.get_by_label("Adjust by")).to_be_hidden()
    choose(page, Covariates=["age", "school"], Adjust_by="reweighting")
    expect(page.get_by_label("Model", exact=True)).to_be_hidden()
    run(page)
    choose(page, View="Balance of the covariates")
    nmes = qb.datasets.load_nmes()
    expect_table(
        page, qb.quantile_effects("visits ~ age + school", nmes, group="insurance", adjust="reweight").balance()
    )


def test_a_rating_coded_by_the_alphabet_shows_its_order_and_can_be_reordered(page, tmp_path):
    rng, order = np.random.default_rng(0), ["Poor", "Fair", "Good", "Excellent"]
    arm = np.arange(400) % 2
    health = np.array(order)[np.minimum(rng.integers(3, size=400) + arm, 3)]
    give(page, pd.DataFrame({"health": pd.Categorical(health), "arm": arm}), tmp_path / "health.dta")
    choose(page, Outcome="health", Group="arm")
    expect(page.get_by_text("Order: Excellent < Fair < Good < Poor")).to_be_visible()
    expect(page.get_by_text("the order of the alphabet")).to_be_visible()
    page.get_by_role("button", name="Start again").click()
    expect(page.get_by_text("press the words")).to_be_visible()
    for word in order:
        page.get_by_role("button", name=word).click()
    run(page)
    expect(page.locator(".qb-conclusion")).to_contain_text("the rating runs Poor < Fair < Good < Excellent")
    expect(page.locator(".qb-conclusion")).to_contain_text("is higher for arm = 1")
    expect(page.get_by_text("the order of the alphabet")).to_have_count(0)


def test_a_mistyped_label_is_pointed_out_and_an_identifier_refused(page, tmp_path):
    y = np.random.default_rng(0).normal(size=201)
    data = pd.DataFrame({"y": y, "arm": ["contrl", *["control", "drug"] * 100], "id": range(201)})
    give(page, data, tmp_path / "slip.csv")
    choose(page, Outcome="y", Group="id")
    expect(page.get_by_role("alert")).to_contain_text("It looks like an identifier")
    expect(page.get_by_role("button", name="Run")).to_be_disabled()
    choose(page, Group="arm")
    expect(page.get_by_text("Rows: control (100), drug (100), contrl (1).")).to_be_visible()
    expect(page.get_by_text("'contrl' has only 1 row. Did you mean 'control'?")).to_be_visible()
    run(page)
    expect(page.locator(".quantbook-summary")).to_contain_text("drug minus control")


def test_it_asks_who_was_treated_and_which_value_is_the_event(page, tmp_path):
    rng, row = np.random.default_rng(0), np.arange(800)
    data = pd.DataFrame({"state": np.where(row % 2, "NJ", "PA"), "year": row // 400, "lost": rng.integers(2, size=800)})
    data["y"] = rng.exponential(size=800).round(3) + (data.state == "NJ") * data.year
    give(page, data, tmp_path / "states.csv", "Before and after a change")
    choose(page, Outcome="y", Group="state", Time="year")
    run(page)
    expect(page.get_by_role("alert")).to_contain_text("Under “Treated”, choose a value of 'state'")
    choose(page, Treated="NJ")
    run(page)
    expect(page.locator(".qb-conclusion")).to_contain_text("The treated are those with state = NJ.")
    expect_table(page, qb.did_effects("y", data, group="state", time="year", baseline="PA", rng=1).effect())

    choose(page, Study="A randomised experiment", Group="state", Event="lost")
    run(page)
    expect(page.get_by_role("alert")).to_contain_text("Under “Event is”, choose a value of 'lost'")
    choose(page, Event_is="0")
    run(page)
    expect(page.locator(".qb-conclusion")).to_contain_text("A duration ended where lost = 0")
    expect(page.locator(".quantbook-summary")).to_contain_text(f"{data.lost.sum()} censored")


def test_the_band_the_conclusion_and_the_report_agree(page, tmp_path, serious_faults):
    choose(page, Data="Insurance and doctor visits (NMES)")
    run(page)
    result = qb.quantile_effects("visits", qb.datasets.load_nmes(), group="insurance", rng=1)
    conclusion = page.locator(".qb-conclusion")
    for entry, band in ("Joint, for all curves", "joint"), ("Pointwise", "pointwise"):
        choose(page, Band=entry)
        expect_table(page, table := result.effect(band=band))
        expect(conclusion).to_contain_text(f"{band} limits lie above zero in {(table.lower > 0).sum()} of")
        expect(conclusion).to_contain_text(result.conclusion().paragraphs[0])
        expect(page.locator(".quantbook-summary")).to_contain_text(result.summary(band=band).facts["Band"])
    assert not serious_faults(page)
    assert page.locator(".qb").first.evaluate("app => app.scrollWidth <= innerWidth")

    with page.expect_download() as download:
        page.get_by_role("link", name="Download the report").click()
    download.value.save_as(tmp_path / "report.html")
    report = page.context.browser.new_page(offline=True)
    report.goto((tmp_path / "report.html").as_uri())
    expect(report.locator(".qb-conclusion")).to_have_text(conclusion.text_content())
    expect_table(report, table)
    assert report.locator("img").evaluate("image => image.naturalWidth") > 500
    exec(report.locator("pre").inner_text(), copied := {})
    pd.testing.assert_frame_equal(copied["table"], table)
    report.close()


def test_a_changed_choice_marks_the_result_as_stale_until_it_is_changed_back(page):
    choose(page, Data="Survival in a cancer trial")
    run(page)
    report, notice = page.get_by_role("link", name="Download the report"), page.get_by_text("Out of date")
    expect(report).to_be_visible()
    choose(page, Event_is="0")
    expect(notice).to_be_visible()
    expect(page.locator(".qb-stale")).to_have_css("opacity", "0.45")
    expect(report).to_be_hidden()
    choose(page, Event_is="1")
    expect(notice).to_have_count(0)
    expect(report).to_be_visible()


def unfold(page, title, label):
    if not page.get_by_label(label, exact=True).first.is_visible():
        page.get_by_text(title).click()
    return page.get_by_label(label, exact=True).first


def test_reading_options_keep_the_choices_and_another_table_does_not(page, tmp_path):
    data = pd.DataFrame({"pay": [*range(199), -99], "arm": ["a", "b"] * 100})
    give(page, data, tmp_path / "pay.csv")
    choose(page, Outcome="pay", Group="arm", Baseline="b")
    unfold(page, "How the confidence limits are found", "Range").press("ArrowRight")
    extent = page.locator(".widget-slider", has_text="Range").locator(".widget-readout")
    expect(extent).to_have_text("0.06-0.95")
    box = unfold(page, "How to read the file", "Missing")
    box.fill("-99, -98")
    box.press("Enter")
    expect(page.get_by_text("is listed in “Missing”, but is not in")).to_be_visible()
    run(page)
    expect(page.locator(".quantbook-summary")).to_contain_text(re.compile("a minus b.*from 0.06 to.*1 dropped"))
    choose(page, Data="Insurance and doctor visits (NMES)")
    expect(extent).to_have_text("0.05-0.95")
    run(page)
    expect(page.locator(".quantbook-summary")).to_contain_text("from 0.05 to 0.95")


def test_an_uploads_warning_has_no_python(page, tmp_path):
    data = pd.DataFrame({"score": range(1, 10)})
    data.to_stata(tmp_path / "a.dta", write_index=False, value_labels={"score": {1: "least", 9: "most"}})
    upload(page, tmp_path / "a.dta")
    said = page.get_by_text("has labels for only some values")
    expect(said).to_contain_text("“Missing: score: 9”")
    assert not re.search(r"[][{}=]", said.inner_text())


def test_a_rif_table_has_every_row(page, tmp_path):
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=2100), "site": np.arange(2100) % 70})
    give(page, data, tmp_path / "sites.csv", "One group, to describe")
    choose(page, Method="RIF regression", Outcome="y", As_categories="site")
    run(page)
    expect(page.locator(".qb-table tbody tr")).to_have_count(70)


@pytest.mark.parametrize("width", WIDTHS.values())
def test_a_reload_ends_the_kernel_and_a_stopped_server_is_shown(browser, tmp_path, width):
    def kernel_of(page):
        return page.evaluate("JSON.parse(document.getElementById('jupyter-config-data').textContent).kernelId")

    with serving(tmp_path) as address:
        page, _ = visit(browser, address, width)
        first = kernel_of(page)
        assert page.request.get(f"{address}api/kernels/{first}").ok
        assert page.request.post(f"{address}voila/api/shutdown/{first}").status == 403  # without the token
        page.reload()
        expect(page.get_by_role("button", name="Run")).to_be_visible()
        assert page.request.get(f"{address}api/kernels/{first}").status == 404 and kernel_of(page) != first
        expect(page.get_by_text("The connection is lost")).to_have_count(0)
    expect(page.get_by_text("The connection is lost")).to_be_in_viewport()
    expect(page.locator(".qb").first).to_have_css("opacity", "0.45")
    page.close()
