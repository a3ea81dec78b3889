"""Tables and figures that are fit for a paper."""

import csv
import os
import shutil
import subprocess
from functools import cache
from itertools import pairwise

import docx
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup
from matplotlib.colors import to_hex
from trials import ESTIMATORS, call, formulas

import quantbook as qb

pytestmark = pytest.mark.filterwarnings("ignore::quantbook.errors.QuantbookWarning")
STAR = qb.datasets.load_star()
AWKWARD = r"=1+1 50% & $x_1^2$ \input{a} <b>|*#~"


@cache
def scores(outcome):
    return qb.quantile_effects(outcome, STAR, group="class", baseline="regular", cluster="school", draws=199, rng=1)


@cache
def usual(name):
    return call(ESTIMATORS[name], formulas(ESTIMATORS[name])[0])


def two_columns(**options):
    return qb.table({"Reading": scores("reading"), AWKWARD: scores("math")}, **options)


def test_the_cells_are_the_results_numbers():
    mean, error = scores("reading").functional("mean").iloc[-1], scores("reading").standard_errors().std_error.iloc[-1]
    table = two_columns()
    assert [row[1] for row in table.body[:2]] == [f"{mean.estimate:.1f}", f"[{mean.lower:.1f}, {mean.upper:.1f}]"]
    assert table.body[2][:2] == ["Bottom fifth", f"{scores('reading').parts().estimate[0]:.1f}"]
    assert [row[:2] for row in table.foot] == [["Observations", "3,710"], ["Clusters", "79"]]
    assert two_columns(errors="standard").body[1][1] == f"({error:.1f})" and "95% confidence limits" in table.note


def test_a_plan_estimates_nothing_and_is_refused_as_a_column():
    with pytest.raises(qb.InputError, match="holds no estimates"):
        qb.table([usual("plan")])


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "plan"])
def test_any_result_makes_a_column(name):
    table = qb.table([usual(name)])
    assert len(table.body) >= 2 and all(row[1] for row in table.body) and table.foot[0] == ["Observations", "240"]


def test_the_latex_compiles(tmp_path):
    if not shutil.which("pdflatex"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("pdflatex was not found.")
    two_columns().save(tmp_path / "table.tex")
    (tmp_path / "paper.tex").write_text(r"\documentclass{article}\begin{document}\input{table}\end{document}")
    command = ["pdflatex", "-no-shell-escape", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and (tmp_path / "paper.pdf").stat().st_size > 1000, done.stdout


def test_a_users_text_stays_text_in_each_format(tmp_path):
    for suffix in "docx", "html", "md", "csv":
        two_columns().save(tmp_path / f"table.{suffix}")
    assert docx.Document(tmp_path / "table.docx").tables[0].cell(0, 2).text == AWKWARD
    page = BeautifulSoup((tmp_path / "table.html").read_text(), "html.parser")
    assert page.select("th")[2].text == AWKWARD and not page.select("b")
    assert r"\<b\>\|\*" in (tmp_path / "table.md").read_text()
    assert next(csv.reader((tmp_path / "table.csv").read_text().splitlines()))[2] == f"'{AWKWARD}"
    with pytest.raises(qb.InputError, match=r"must end in \.tex"):
        two_columns().save(tmp_path / "table.pdf")


def column_wide():
    return plt.subplots(figsize=(3.4, 2.8), layout="constrained")


@pytest.mark.parametrize("name", ESTIMATORS)
def test_at_a_columns_width_no_title_is_clipped_and_two_results_share_axes(name):
    result, (figure, ax) = usual(name), column_wide()
    one_panel = {"statistic": 0.5} if name.startswith("rif") else {}
    result.plot(ax, color="#123456", label="first", **one_panel)
    second = call(ESTIMATORS[name], "y", level=0.8) if name == "plan" else result.with_level(0.8)
    second.plot(ax, color="#654321", label="second", **one_panel)
    figure.canvas.draw()
    legend = " ".join(text.get_text() for text in ax.get_legend().get_texts())
    assert "first" in legend and "second" in legend
    assert {"#123456", "#654321"} <= {to_hex(line.get_color()) for line in ax.lines}

    figure, ax = column_wide()
    result.plot(ax, **one_panel)
    figure.canvas.draw()
    for text in [child for child in ax.get_children() if isinstance(child, plt.Text)] + [ax.xaxis.label]:
        box = text.get_window_extent()
        assert not text.get_text() or -1 <= box.x0 < box.x1 <= figure.bbox.width + 1, text


def test_the_labels_of_categories_do_not_overlap():
    words = ["Strongly disagree", "Somewhat disagree", "Neither", "Somewhat agree", "Strongly agree"]
    rating = pd.Series(pd.Categorical.from_codes(np.arange(500) % 5, words, ordered=True), name="view")
    figure, ax = column_wide()
    qb.quantile_bands(rating, draws=50, rng=1).plot(ax, view="cdf")
    figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) == 5 and all(left.x1 < right.x0 for left, right in pairwise(boxes))


def whiskers(ax):
    return [each for each in ax.collections if each.get_gid() == "whiskers"]


def test_the_default_figure_has_the_fifths():
    (drawn,), fifths = whiskers(scores("reading").plot()), scores("reading").parts()
    assert np.allclose(np.array(drawn.get_segments())[..., 1], fifths[["lower", "upper"]])
    assert not whiskers(scores("reading").plot(parts=None))


def test_heaps_draw_no_sawtooth_and_the_outline_covers_the_band():
    rng, group = np.random.default_rng(1), np.arange(4000) % 2
    hours = 5 * np.round((rng.normal(40, 15, 4000) + 2 * group) / 5)
    result = qb.quantile_effects(hours, group=group, draws=199, rng=1)
    ax, band = result.plot(), result.effect(np.arange(5.5, 95) / 100)
    assert "outline" in ax.get_title("left") and np.isnan(ax.lines[-1].get_ydata()).all()
    shaded = ax.collections[0].get_paths()[0]
    for edge in band.lower + 1e-6, band.upper - 1e-6:
        assert shaded.contains_points(np.c_[band.prob, edge][band.upper > band.lower]).all()


def test_a_long_tail_leaves_the_middle_a_third_of_the_axis():
    rng, group = np.random.default_rng(1), np.arange(4000) % 2
    result = qb.quantile_effects(rng.lognormal(0.25 * group, 2), group=group, draws=199, rng=1)
    ax, middle = result.plot(), result.effect(np.linspace(0.2, 0.8, 601))
    assert middle.upper.max() - middle.lower.min() > 0.3 * np.ptp(ax.get_ylim())
    assert any(text.get_text().startswith("up to") for text in ax.texts)
