"""The widgets, driven from Python as the browser drives them."""

import base64
import io
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal

import quantbook as qb
from quantbook.widgets import lessons
from quantbook.widgets.analysis import METHODS
from quantbook.widgets.sources import SHIPPED

CPS, NMES = qb.datasets.load_cps(), qb.datasets.load_nmes()
QUICK = {"draws": 60, "rng": 1}
RESULTS = {
    "decomposition": lambda: qb.decompose("log_wage ~ school", CPS, group="year", thresholds=15, **QUICK),
    "counts": lambda: qb.quantile_effects("visits", NMES, group="insurance", **QUICK),
    "rating": lambda: qb.quantile_effects("health", NMES, group="insurance", **QUICK),
    "continuous": lambda: qb.quantile_bands(np.random.default_rng(0).normal(size=400), **QUICK),
    "exact": lambda: qb.quantile_effects("visits", NMES, group="insurance", bootstrap="exact"),
    "median": lambda: qb.quantile_interval("log_wage", CPS, level=0.9973),
    "contrast": lambda: qb.quantile_interval("log_wage", CPS, prob=[0.25, 0.75], contrast=[-1, 1], group="year"),
    "conditional": lambda: qb.conditional_interval("log_wage ~ age", CPS, at=[30, 40], prob=[0.25, 0.5]),
    "bounds": lambda: qb.effect_bounds("log_wage", CPS, group="year", **QUICK),
    "partial": lambda: qb.partial_id_interval(1, 2, 0.1, 0.2, corr=0.3, n=500),
}


def run_code(panel, **given):
    exec(panel.code, given)
    assert_frame_equal(given["table"], panel.table, check_exact=True)


def fill(form, **choices):
    for role, value in {"draws": 60, **choices}.items():
        setattr(form.controls[role], *(("label", "(none)") if value is None else ("value", value)))
    form.button.click()
    return form.panel


def upload(form, name, contents):
    file = {"name": name, "type": "", "size": len(contents), "content": memoryview(contents), "last_modified": 0}
    form.picker.upload.set_state({"value": [file]})


def downloaded(panel, name):
    return base64.b64decode(re.search(rf'download="{name}" href="[^,]*,([^"]*)"', panel.links.value)[1])


@pytest.mark.parametrize("kind", RESULTS)
def test_every_view_draws_and_its_code_gives_its_table(kind):
    result = RESULTS[kind]()
    panel = qb.explore(result)
    assert panel.level.value == result.level and "with_" not in panel.code
    before = panel.image.value
    panel.level.value = 0.8
    assert panel.image.value != before and "with_level(0.8)" in panel.code
    panel.probs.value = (0.2, 0.7) if isinstance(panel.probs.value, tuple) else 0.3
    for view in range(len(panel.view.options) or 1):
        if panel.view.options:
            panel.view.index = view
        for menu in (panel.name, panel.band) if kind in ("decomposition", "continuous") else ():
            if menu.options:
                menu.index = len(menu.options) - 1 if menu is panel.name else 1
        assert "qb-error" not in panel.message.value and len(panel.table)
        run_code(panel, result=result)


def test_the_controls_mean_what_the_library_means():
    panel = qb.explore(RESULTS["counts"]())
    panel.level.value, panel.probs.value = 0.9, (0.3, 0.8)
    fresh = qb.quantile_effects("visits", NMES, group="insurance", level=0.9, prob_range=(0.3, 0.8), **QUICK)
    assert_frame_equal(panel.table, fresh.effect())
    panel.view.value = "cdf"
    panel.name.value = "yes"
    assert_frame_equal(panel.table, fresh.cdf().query("name == 'yes'"))
    assert np.allclose(pd.read_csv(io.BytesIO(downloaded(panel, "table.csv"))).upper, panel.table.upper, rtol=1e-12)
    assert downloaded(panel, "figure.png") == panel.image.value


@pytest.mark.parametrize(
    "make",
    [
        lambda **options: qb.quantile_interval("log_wage", CPS, group="year", joint=True, **options),
        lambda **options: qb.quantile_interval("log_wage", CPS, contrast=[-1, 1], alternative="less", **options),
        lambda **options: qb.conditional_interval("log_wage ~ age + gender", CPS, at=[30, 40], **options),
    ],
)
def test_intervals_read_again_equal_a_fresh_call(make):
    stored = pickle.loads(pickle.dumps(make(prob=[0.25, 0.75])))
    assert_frame_equal(stored.with_level(0.8).with_prob([0.4, 0.6]).tidy(), make(prob=[0.4, 0.6], level=0.8).tidy())


def test_intervals_do_not_follow_later_changes_to_the_data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(size=300), "y": rng.normal(size=300)})
    results = qb.conditional_interval("y ~ x", data, at=[0.5]), qb.quantile_interval("y", data)
    data.iloc[:200] = 0.5
    for result in results:
        assert_frame_equal(result.with_level(0.95).tidy(), result.tidy())


@pytest.mark.parametrize("method", ["fan-park", "stoye", "imbens-manski", "identified-set"])
def test_a_partial_id_interval_read_again_equals_a_fresh_call(method):
    given = 1, 1.4, 0.1, 0.2, 0.3, 50, method
    assert qb.partial_id_interval(*given).with_level(0.8) == qb.partial_id_interval(*given, level=0.8)


def test_settings_that_cannot_be_answered_take_the_numbers_away():
    panel = qb.explore(RESULTS["contrast"]())
    panel.probs.value = (0.5, 0.5)
    assert "distinct values" in panel.message.value and panel.table is None and not panel.links.value
    panel.probs.value = (0.1, 0.9)
    assert not panel.message.value and "Q(0.9) - Q(0.1)" in panel.summary.value


def test_a_warning_is_in_the_page_once_and_leaves_with_its_cause():
    panel = fill(form := qb.explore(CPS.head(15)), method="quantile_bands", outcome="log_wage")

    def said():
        return (form.message.value + panel.message.value + panel.summary.value).count("rows of a group lie beyond")

    assert said() == 1
    panel.probs.value = (0.02, 0.9)
    assert said() == 1
    panel.probs.value = (0.2, 0.8)
    assert said() == 0


@pytest.mark.parametrize("method", METHODS)
def test_the_code_of_every_method_reproduces_its_numbers(method):
    form = qb.explore()
    form.picker.dataset.index = 1
    design = {"weights": "age", "cluster": "income"} if METHODS[method].draws else {}
    design |= {"time": "married"} if method == "did_effects" else {}
    panel = fill(form, method=method, covariates=("gender",), **design)
    assert panel is not None, form.message.value
    assert f"qb.{method}(" in panel.code and all(f"{role}={name!r}" in panel.code for role, name in design.items())
    panel.level.value = 0.9
    run_code(panel)


@pytest.mark.parametrize("label", SHIPPED)
def test_each_shipped_data_set_runs_as_it_opens(label):
    form = qb.explore()
    form.picker.dataset.value = label
    assert len(fill(form).table) == 19
    assert form.bar.value == form.bar.max == 60 and not form.button.disabled
    form.controls["seed"].value = 2
    assert "earlier choices" in form.status.value


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("labels", [["a", "b", "c"], [1.0, 2.5, 3.0], list(pd.date_range("2020", periods=3).date)])
def test_two_of_several_groups_are_compared(frame, labels):
    data = frame({"y": [10.0 * k + j % 7 for j in range(210) for k in range(3)], "arm": labels * 210})
    form = qb.explore(data)
    form.controls["group"].value = "arm"
    form.controls["baseline"].index, form.controls["other"].index = 2, 0
    panel = fill(form, outcome="y")
    assert set(panel.table.estimate) == {-20}
    run_code(panel, data=data)


def test_odd_names_are_only_ever_names():
    y, x, z, label = "pay ($) ~ `net`", "1 / 0", 'it\'s "np.log(x)"', "<b>bold</b>"
    rng = np.random.default_rng(0)
    columns = {y: rng.poisson(3, 600), x: rng.integers(2, size=600), z: rng.integers(3, size=600)}
    data = pd.DataFrame({**columns, "class": [label, "=1+1"] * 300})
    panel = fill(qb.explore(data), outcome=y, group="class", covariates=(x,), categories=(z,))
    plain = data.set_axis(["y", "x", "z", "g"], axis=1)
    assert_frame_equal(panel.table, qb.quantile_effects("y ~ x + C(z)", plain, group="g", **QUICK).effect())
    panel.view.value = "quantile"
    run_code(panel, data=data)
    for part in panel.summary, panel.numbers, panel.script:
        assert label not in part.value and "&lt;b&gt;bold" in part.value
    assert "'=1+1" in set(pd.read_csv(io.BytesIO(downloaded(panel, "table.csv")))["name"])


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"outcome": None}, "Choose the outcome"),
        ({"group": None}, "Choose the group"),
        ({"outcome": "insurance"}, "both the outcome and the group"),
        ({"outcome": "region"}, "should be numeric"),
        ({"covariates": ("visits",)}, "cannot also be a covariate"),
        ({"method": "decompose"}, "at least one covariate"),
        ({"method": "quantile_interval", "weights": "age"}, "cannot take weights"),
        ({"group": "region", "other": "northeast"}, "two different groups"),
    ],
)
def test_a_choice_that_cannot_work_is_explained(choices, message):
    form = qb.explore(NMES)
    assert fill(form, **{"outcome": "visits", "group": "insurance", **choices}) is None
    assert message in form.message.value and not form.button.disabled


def test_an_upload_is_read_with_the_options_given(tmp_path, monkeypatch):
    contents = ("y,site\n" + "".join(f"{y},a\n" for y in [*range(300), -99])).encode()
    form = qb.explore()
    upload(form, "my 'data'.csv", contents)
    form.picker.boxes["header"].value = "first"
    assert "whole numbers" in form.picker.message.value
    form.picker.boxes["header"].value, form.picker.boxes["missing"].value = "1", "-99"
    panel = fill(form, method="quantile_bands", outcome="y")
    assert "300 used, 1 dropped" in panel.summary.value
    monkeypatch.chdir(tmp_path)
    Path("my 'data'.csv").write_bytes(contents)
    run_code(panel)
    upload(form, "<i>.csv", b"")
    assert "&lt;i&gt;.csv: The file is empty" in form.picker.message.value and form.panel is None


@pytest.mark.parametrize("subject", ["file.csv", [1, 2], pd.DataFrame({"y": []})])
def test_explore_refuses_what_it_cannot_show(subject):
    with pytest.raises(qb.InputError, match="explore"):
        qb.explore(subject)


def test_the_library_loads_without_widgets():
    code = "import sys, quantbook as qb; qb.explore; sys.exit(bool({'ipywidgets', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_no_page_stores_a_dead_widget():
    pages = [
        page for page in (Path(__file__).parents[1] / "nbs").rglob("*.ipynb") if ".ipynb_checkpoints" not in page.parts
    ]
    dead = [page.name for page in pages if "vnd.jupyter.widget-view" in page.read_text("utf-8")]
    assert pages and not dead, "Store the stills: jupyter nbconvert --execute --inplace PAGE"


@pytest.mark.parametrize("name", ["flip", "naive_bootstrap", "fractional_ranks", "window_width", "dependence"])
def test_a_lesson_redraws_at_both_ends_of_every_slider(name):
    lesson = getattr(lessons, name)()
    for end in (-1, 0):
        for control in lesson.controls.values():
            value = control.options[end] if hasattr(control, "options") else (control.min, control.max)[end]
            before, moved = lesson.image.value, value != control.value
            control.value = value
            assert (lesson.image.value != before) == moved
            assert "qb-" not in lesson.caption.value and "nan" not in lesson.caption.value


def test_the_naive_coverage_matches_real_resampling():
    probs, naive, inverted = lessons.rounded_coverage(1.0, 100)
    worst, rng = naive.argmin(), np.random.default_rng(1)
    truth = np.quantile(rng.normal(size=10**6).round(), probs[worst])
    samples = rng.normal(size=(400, 100)).round()
    estimates = np.quantile(samples, probs[worst], axis=1, method="inverted_cdf")
    errors = [
        np.quantile(rng.choice(y, (200, 100)), probs[worst], axis=1, method="inverted_cdf").std() for y in samples
    ]
    assert abs(np.mean(np.abs(estimates - truth) <= 1.96 * np.array(errors)) - naive[worst]) < 0.09  # 3 standard errors
    assert naive[worst] < 0.7 < 0.85 < lessons.rounded_coverage(0.05, 100)[1].min() and inverted.min() > 0.93


def test_the_window_tradeoff_matches_simulation():
    rng, found = np.random.default_rng(0), []
    for _ in range(1000):
        x = rng.uniform(0.15, 0.35, 200)
        y = np.sort(np.sin(2 * np.pi * x) + 0.3 * rng.normal(size=200))
        rank = lessons.fractional_rank(200, 0.5, 0.025)
        lower, upper = (lessons.order_statistic(y, r) for r in (rank, 201 - rank))
        found.append([lower <= 1 <= upper, upper - lower])
    (coverage, length), (covered, mean_length) = lessons.window_tradeoff(0.25, 0.1, 1000), np.mean(found, axis=0)
    assert abs(coverage - covered) < 0.048 and length == pytest.approx(mean_length, rel=0.03)


def test_the_form_compares_all_the_arms_of_a_trial_with_censoring():
    form = qb.explore()
    form.picker.dataset.value = "Survival in a cancer trial"
    form.controls["other"].label = "(all)"
    panel = fill(form)
    assert panel.table["name"].nunique() == 2 and "event='died'" in panel.code and "compare" not in panel.code
    form.controls["other"].value = "combined"
    assert "310 in other groups" in fill(form).summary.value
