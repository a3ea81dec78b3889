"""The site builds without a warning, and is whole: its links, its mathematics and its reference."""

import inspect
import json
import os
import re
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from bs4 import BeautifulSoup
from playwright.sync_api import expect, sync_playwright

import quantbook as qb
from docs import bibliography, checks, contents, frames, pages, reference, values
from quantbook.catalogue import estimators
from tools import readme

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOKS = contents.notebooks(ROOT / "nbs")
STRAY = re.compile(r"\$|\\[A-Za-z(\[]|[_^]\{|\*\*|\]\(|`")
pytestmark = pytest.mark.xdist_group("book")  # one worker builds the site for all of them


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    build = tmp_path_factory.mktemp("site")
    run = subprocess.run([sys.executable, "-m", "docs", build], cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return build / "book"


@pytest.fixture(scope="module")
def site(folder):
    paths = [path for path in folder.rglob("*.html") if "_static" not in path.parts]
    return {path: BeautifulSoup(path.read_text(encoding="utf-8"), "html.parser") for path in paths}


def markdown(name):
    cells = json.loads((ROOT / "nbs" / f"{name}.ipynb").read_text(encoding="utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown"]


def stray_markup(content):
    """The running text in which TeX or markdown still shows."""

    def is_literal(tag):
        return tag.name in ("code", "pre", "script") or {"math", "cell_output", "sig"} & set(tag.get("class", []))

    return [text.strip() for text in content.find_all(string=STRAY) if not text.find_parent(is_literal)]


def test_every_link_and_anchor_exists_and_nothing_is_loaded_from_another_host(site):
    anchors = {path: {tag["id"] for tag in page.find_all(id=True)} for path, page in site.items()}
    faults, checked = [], 0
    for path, page in site.items():
        for tag in page.find_all(["a", "img", "script", "link", "iframe"]):
            address = tag.get("href") or tag.get("src")
            if not address:
                continue
            url = urlsplit(address)
            if url.scheme or url.netloc:
                good = tag.name == "a" or url.scheme == "data"
            else:
                target = Path(os.path.normpath(path.parent / unquote(url.path))) if url.path else path
                good = target.is_file() and (not url.fragment or unquote(url.fragment) in anchors.get(target, ()))
            checked += 1
            if not good:
                faults.append(f"{path.name}: {address}")
    assert not faults
    assert checked > 20 * len(NOTEBOOKS)


def test_no_tex_or_markdown_is_left_in_the_text(site):
    assert stray_markup(BeautifulSoup(r"<p>$\alpha$ <code>$</code></p>", "html.parser")) == [r"$\alpha$"]
    faults = {path.name: stray for path, page in site.items() if (stray := stray_markup(page.main))}
    assert not faults


def test_directives_and_hidden_cells_are_gone(site, folder):
    assert not [path.name for path, page in site.items() if re.search(r"^#\|", page.main.text, re.MULTILINE)]
    assert "fastcore" in (ROOT / "nbs/datasets/files.ipynb").read_text(encoding="utf-8")
    assert "fastcore" not in site[folder / "datasets/files.html"].article.text


def test_every_result_is_a_numbered_block(site, folder):
    titles = []
    for name in NOTEBOOKS:
        stated = re.findall(r"\*\*(?:Theorem|Lemma|Corollary|Algorithm|Definition)\b", " ".join(markdown(name)))
        blocks = site[folder / f"{name}.html"].select("div.proof[id] .caption-number")
        assert len(blocks) == len(stated), name
        titles += [block.text.strip() for block in blocks]
    assert all(re.fullmatch(r"\w+ \d+", title) for title in titles)
    assert len(set(titles)) == len(titles) > 50


def test_the_reference_has_every_public_name_and_method(site, folder):
    entries = {
        tag["id"] for path, page in site.items() if path.parent.name == "reference" for tag in page("dt", id=True)
    }
    wanted = {f"quantbook.{name}" for name in qb.__all__ if name != "datasets"}
    wanted |= {f"quantbook.datasets.{name}" for name in qb.datasets.__all__}
    for result in (qb.Bands, qb.Intervals, qb.EffectBounds, qb.PartialIdInterval):
        methods = [name for name, _ in inspect.getmembers(result, inspect.isfunction) if not name.startswith("_")]
        wanted |= {f"quantbook.{result.__name__}.{name}" for name in methods}
    assert wanted <= entries


@pytest.fixture(scope="module")
def browser(chromium):
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def tab(browser):
    """A tab without a network, which fails its test if it asks for anything but a file."""
    context, requests = browser.new_context(offline=True), []
    context.on("request", lambda request: requests.append(request.url))
    yield context.new_page()
    context.close()
    assert not [url for url in requests if not url.startswith(("file:", "data:"))]


# An unknown command is not an error to MathJax, which prints it in red.
FAULTY = """formulas => formulas.filter(([tex, display]) =>
    /<merror|mathcolor="red"/.test(MathJax.tex2mml(tex, {display}))).map(([tex]) => tex)"""


def test_mathjax_renders_every_formula(site, folder, tab):
    """One page is typeset as a reader would see it, and its MathJax is then given the formulas of all the others."""
    tab.goto((folder / "bands/inversion.html").as_uri())
    tab.evaluate("MathJax.startup.promise")
    assert tab.locator(".math mjx-container").count() == tab.locator(".math").count() > 0
    bad = [r"\frac{1}", r"\nosuchcommand"]
    assert tab.evaluate(FAULTY, [[tex, False] for tex in [*bad, "x^2"]]) == bad
    for path, page in site.items():
        if tags := page.select(".math"):
            assert page.find("script", src=re.compile("mathjax/tex-chtml")), path.name
            texts = [tag.text.strip() for tag in tags]
            assert all(text[:2] + text[-2:] in (r"\(\)", r"\[\]") for text in texts), path.name
            assert not tab.evaluate(FAULTY, [[text[2:-2], text[1] == "["] for text in texts]), path.name


def test_every_lesson_is_on_its_page(site):
    with_sliders = [path for path, page in site.items() if page.select(".lesson") and path.parent.name != "widgets"]
    assert len(with_sliders) == len(frames.LESSONS)


def test_a_figure_moves_with_its_slider(folder, tab):
    tab.goto((folder / "bounds/makarov.html").as_uri())
    picture, caption, slider = (
        tab.locator(".lesson img"),
        tab.locator(".lesson-caption"),
        tab.get_by_label("Correlation"),
    )
    slider.wait_for()
    before = picture.screenshot()
    slider.press("Home")
    assert caption.inner_text() == frames.lesson_named("dependence").picture({"corr": -1, "effect": 1})[1]
    assert picture.evaluate("image => image.decode().then(() => image.naturalWidth)") > 0
    assert picture.screenshot() != before


MADE = {"reference/index", "bibliography", "values", "licence"}
BOOK = contents.tree(NOTEBOOKS | MADE)
GUIDES = [name for name in BOOK["chapters/guides"] if name in NOTEBOOKS]
each_width = pytest.mark.parametrize("width", [1300, 390], ids=["desktop", "phone"])


@pytest.fixture(scope="module")
def served(folder):
    """The site's address on this machine. A search fetches its snippets, which a file cannot do."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}"
    server.shutdown()


@each_width
def test_search_puts_the_right_page_first_and_quotes_its_text(served, browser, width):
    wanted = {
        "cluster": "guide/clustered",
        "clustered standard errors": "guide/clustered",
        "survey weights": "guide/weights",
        "missing values": "guide/missing",
        "p-value": "guide/reporting",
        "install": "guide/install",
        "LaTeX": "guide/reading_a_result",
        "Makarov": "bounds/makarov",
        "quantile_effects": "reference/bands",
    }
    page = browser.new_page(viewport={"width": width, "height": 900})
    for words, name in wanted.items():
        page.goto(f"{served}/search.html?q={words}")
        page.wait_for_selector("#search-results li:nth-child(3)")
        first = page.locator("#search-results li > a").evaluate_all("links => links.map(link => link.pathname)")[:3]
        assert f"/{name}.html" in first, (words, first)
    page.goto(f"{served}/search.html?q=cluster")
    snippet = page.locator("#search-results li .context").first.inner_text()
    assert "cluster" in snippet.lower() and not re.search("Contents|Light|Dark|\\.ipynb", snippet)
    page.close()


def test_there_are_three_doors_and_the_internals_are_marked_and_folded(site, folder):
    links = site[folder / "index.html"].select(".bd-docs-nav a")
    assert [link.text.strip() for link in links] == ["Guides", "The ideas", "Reference"]
    marked = {name for name in NOTEBOOKS if site[folder / f"{name}.html"].select(".internal-page")}
    assert marked == NOTEBOOKS & set(contents.within(BOOK, contents.INTERNALS)) and "pipeline/run" in marked
    assert all(page.select("a[href$='licence.html']") for path, page in site.items() if path.parent.name == "guide")


@each_width
def test_a_reader_sees_where_they_are(folder, tab, width):
    tab.set_viewport_size({"width": width, "height": 700})
    tab.goto((folder / "samples/panels.html").as_uri())
    crumbs = tab.locator(".bd-breadcrumbs")
    assert crumbs.is_visible() and re.search(r"Reference\s+Internals\s+Reading and checking", crumbs.text_content())
    if width < 1000:
        tab.locator(".bd-header-article .primary-toggle").click()
    expect(tab.locator(".bd-docs-nav a.current")).to_be_in_viewport()


def test_every_figure_has_a_description(site):
    images = [image for page in site.values() for image in page.select("article img")]
    assert len(images) > 150 and not [image for image in images if len(image.get("alt", "").split()) < 5]


@each_width
def test_a_figure_enlarges_and_the_device_chooses_dark_mode(folder, tab, width):
    tab.set_viewport_size({"width": width, "height": 900})
    tab.emulate_media(color_scheme="dark")
    tab.goto((folder / "guide/start.html").as_uri())
    expect(tab.locator("html")).to_have_attribute("data-theme", "dark")
    figure = tab.locator("article img").first
    figure.click()
    assert tab.locator("dialog[open] img").bounding_box()["width"] > 1.5 * figure.bounding_box()["width"]
    tab.keyboard.press("Escape")
    expect(tab.locator("dialog.enlarged")).to_have_count(0)


BROKEN_CODE = """() => [...document.querySelectorAll("td code .pre")]
    .filter(word => word.getClientRects().length > 1).map(word => word.textContent)"""


def test_on_a_phone_no_page_scrolls_sideways_and_no_code_in_a_table_breaks(folder, tab):
    tab.set_viewport_size({"width": 390, "height": 800})
    internal = set(contents.within(BOOK, contents.INTERNALS))
    names, faults = sorted((NOTEBOOKS - internal) | MADE | {"reference/bands"}), {}
    for name in names:
        tab.goto((folder / f"{name}.html").as_uri())
        tab.evaluate("window.MathJax?.startup?.promise")
        if broken := tab.evaluate(BROKEN_CODE) or tab.evaluate("document.documentElement.scrollWidth > innerWidth"):
            faults[name] = broken
    assert not faults


@pytest.mark.parametrize(("width", "scheme"), [(1300, "light"), (390, "dark")])
def test_the_guides_have_no_serious_fault_of_accessibility(folder, tab, serious_faults, width, scheme):
    tab.set_viewport_size({"width": width, "height": 900})
    tab.emulate_media(color_scheme=scheme)
    faults = {}
    for name in ["index", "chapters/guides", *GUIDES]:
        tab.goto((folder / f"{name}.html").as_uri())
        if found := serious_faults(tab):
            faults[name] = found
    assert not faults
    tab.evaluate("document.querySelector('article').append(new Image(50, 50))")
    assert "image-alt" in serious_faults(tab)


def test_the_reference_explains_every_value_that_a_docstring_lists(site, folder):
    explained = {(taker, each["name"]): each["values"] for each in values.WRITTEN for taker in each["in"]}
    things = {name.removeprefix("quantbook."): thing for name, thing in reference.public().items()}
    for name, thing in list(things.items()):
        members = inspect.getmembers(thing, inspect.isfunction) if inspect.isclass(thing) else []
        things |= {f"{name}.{method}": function for method, function in members if not method.startswith("_")}
    listed = [
        (name, option, value)
        for name, thing in things.items()
        for option, choices in re.findall(r"^(\w+) : \{(.+?)\}", inspect.getdoc(thing) or "", re.MULTILINE)
        for value in re.findall(r'"([^"]+)"', choices)
    ]
    assert len(listed) > 50 and not [each for each in listed if each[2] not in explained.get(each[:2], ())]
    shown = {code.text for code in site[folder / "values.html"].select("td code")}
    options = [option for each in estimators().values() for option in each.options.values() if option.kind == "choice"]
    assert {f'"{value}"' for option in options for value in option.choices} <= shown


def test_a_notebook_without_a_place_fails_the_build():
    with pytest.raises(SystemExit, match=r"these notebooks a place .* bands/new"):
        contents.tree(NOTEBOOKS | MADE | {"bands/new"})


@pytest.mark.parametrize("name", ["effects/treatment", "applications/oregon"])
def test_a_page_without_its_figure_fails_the_build(name, tmp_path):
    source, copy = ROOT / "nbs" / f"{name}.ipynb", tmp_path / f"{name}.ipynb"
    notebook = json.loads(source.read_text(encoding="utf-8"))
    next(filter(pages.has_figure, notebook["cells"]))["outputs"] = []
    copy.parent.mkdir()
    copy.write_text(json.dumps(notebook))
    assert not checks.faults(source) and "no stored figure" in checks.faults(copy)[0]


CHAPTERS = [
    {"name": name.removeprefix("chapters/"), "pages": BOOK[name]}
    for name in BOOK["chapters/ideas"]
    if name != "chapters/evidence"
]


@pytest.mark.parametrize("name", [name for chapter in CHAPTERS for name in chapter["pages"][:-1]])
def test_a_teaching_page_runs_picture_theorem_real_data_implementation(name):
    cells = json.loads((ROOT / "nbs" / f"{name}.ipynb").read_text(encoding="utf-8"))["cells"]
    texts = ["".join(cell["source"]) for cell in cells]

    def first(found):
        return next((k for k, is_it in enumerate(found) if is_it), len(cells))

    implementation = first("## The implementation" in text for text in texts)
    theorem = first(pages.RESULT.match(text) for text in texts)
    definitions = first(text.startswith("#| export") and re.search(r"^(def|class) ", text, re.M) for text in texts)
    assert first(map(pages.has_figure, cells)) < min(theorem, implementation)
    assert first("datasets.load_" in text for text in texts) < implementation <= definitions


@pytest.mark.parametrize("chapter", CHAPTERS, ids=lambda chapter: chapter["name"])
def test_a_chapter_ends_with_exercises_whose_solutions_are_folded(chapter, folder, tab):
    assert chapter["pages"][-1] == f"exercises/{chapter['name']}"
    tab.goto((folder / f"{chapter['pages'][-1]}.html").as_uri())
    solutions, results = tab.locator("article details.solution"), tab.locator("details.solution .cell_output")
    assert solutions.count() == tab.locator("article h2").count() >= 3
    assert not results.first.is_visible()
    solutions.first.locator("summary").first.click()
    assert results.first.is_visible() and not results.last.is_visible()


def test_no_table_leaves_out_rows_or_columns(site):
    cells = {path.name for path, page in site.items() for cell in page.select(".dataframe td") if cell.text == "..."}
    assert not cells


@pytest.mark.parametrize(
    "term", ["quantile treatment effect", "LATE", "unconfoundedness", "stochastic dominance", "copula"]
)
def test_the_fields_words_are_in_the_glossary_and_in_a_chapter(term):
    assert term.lower() in " ".join(markdown("guide/glossary")).lower()
    assert any(term in " ".join(markdown(name)) for chapter in CHAPTERS for name in chapter["pages"])


def test_every_cited_work_is_in_the_bibliography():
    texts = {name: " ".join(pages.prose(cell, ROOT) for cell in markdown(name)) for name in NOTEBOOKS}
    unlinked = {name: re.sub(r"\[[^\]\[]*\]\([^)]*\)", "", text) for name, text in texts.items()}
    citation = re.compile(r"(?:[A-Z][\w-]+|al\.) \((?:19|20)\d\d[,)]")
    assert not {name: found for name, text in unlinked.items() if (found := citation.findall(text))}
    assert not [work.key for work in bibliography.WORKS if not any(f"(#{work.key})" in text for text in texts.values())]


def test_citations_in_code_and_mathematics_are_left_alone():
    text = "`Cox (1972)`, $Cox (1972)$ and Cox (1972, Section 2)"
    assert pages.prose(text, ROOT) == "`Cox (1972)`, $Cox (1972)$ and [Cox (1972](#cite-cox-1972), Section 2)"


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md"])
def test_the_repository_pages_link_to_files_that_exist(name):
    text = readme.render()[name].decode() if name == "README.md" else (ROOT / name).read_text(encoding="utf-8")
    links = re.findall(r"\]\((?!\w+:)([^)#]+)", text)
    assert links
    assert not [link for link in links if not (ROOT / link).exists()]
