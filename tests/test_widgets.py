"""The widgets, driven from Python as the browser drives them."""

import base64
import html
import inspect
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
from quantbook.catalogue import estimators
from quantbook.errors import Col, Message
from quantbook.pipeline.estimator import DESIGNS
from quantbook.widgets.advice import in_controls
from quantbook.widgets.sources import SHIPPED

METHODS = estimators()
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
    "reweighted": lambda: qb.quantile_effects("visits ~ age", NMES, group="insurance", adjust="reweight", **QUICK),
    "terms": lambda: qb.rif_decomposition("log_wage ~ school", CPS, group="year", statistic=[0.5, "90-10"], **QUICK),
    "partial": lambda: qb.partial_id_interval(1, 2, 0.1, 0.2, corr=0.3, n=500),
}


def run_code(panel, **given):
    exec(panel.code, given)
    assert_frame_equal(given["table"], panel.table, check_exact=True)


def answer(form, **choices):
    for name, value in choices.items():
        if name == "estimator":
            form.choices.design.value = METHODS[value].designs[0]
        control = form.choices.method if name == "estimator" else form.controls[name]
        setattr(control, *(("label", value) if value in ("(none)", "(all)") else ("value", value)))


def fill(form, **choices):
    answer(form, **choices)
    if "draws" in form.controls:
        answer(form, draws="60")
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
    for view in panel.view.options:
        panel.view.value = view
        for title, menu in panel.menus.items() if kind in ("decomposition", "continuous", "terms") else ():
            if menu.options and title != "Scale":
                menu.index = len(menu.options) - 1 if title == "Show" else 1
        if kind == "counts" and panel.menus["Scale"].options:
            panel.menus["Scale"].value = "log"
            assert "scale='log'" in panel.code
        assert "qb-error" not in panel.message.value and len(panel.table) and "Conclusion" in panel.conclusion.value
        assert not re.search(r"<th>[a-z]+_|<th>(prob|lower|estimate)", panel.numbers.value)
        run_code(panel, result=result)


def test_the_controls_mean_what_the_library_means():
    panel = qb.explore(RESULTS["counts"]())
    panel.level.value, panel.probs.value = 0.9, (0.3, 0.8)
    fresh = qb.quantile_effects("visits", NMES, group="insurance", level=0.9, prob_range=(0.3, 0.8), **QUICK)
    assert_frame_equal(panel.table, fresh.effect())
    panel.view.value = "Distribution functions"
    panel.menus["Show"].value = "yes"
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
    panel = fill(form := qb.explore(CPS.head(15)), estimator="quantile_bands", outcome="log_wage")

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
    design = {"weights": "age", "cluster": "income"} if "draws" in METHODS[method].options else {}
    design |= {"time": "married", "treated": "yes"} if method == "did_effects" else {}
    design |= {"running": "school", "cutoff": "10"} if method == "rd_effects" else {}
    design |= {"statistic": ("variance",)} if method.startswith("rif") else {}
    changed = {"covariates": "gender", "set": "female"} if method == "counterfactual" else {}
    if method == "plan":
        design, changed = {}, {"shift": "2", "rows": "200", "rehearsals": "20"}
    adjusted = {} if METHODS[method].covariates == "none" else {"regressors": ("gender",)}
    panel = fill(form, estimator=method, **adjusted, **design, **changed)
    design = {role: name for role, name in design.items() if role not in ("statistic", "treated", "cutoff")}
    assert panel is not None, form.message.value
    assert f"qb.{method}(" in panel.code and all(f"{role}={name!r}" in panel.code for role, name in design.items())
    if panel.level.layout.display != "none":
        panel.level.value = 0.9
    run_code(panel)


@pytest.mark.parametrize("label", SHIPPED)
def test_each_shipped_data_set_runs_as_it_opens(label):
    form = qb.explore()
    form.picker.dataset.value = label
    assert len(fill(form).table) == 19
    assert form.bar.value == form.bar.max == 60 and not form.button.disabled
    form.controls["rng"].value = "2"
    assert "earlier choices" in form.stale.value


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("labels", [["a", "b", "c"], [1.0, 2.5, 3.0], list(pd.date_range("2020", periods=3).date)])
def test_two_of_several_groups_are_compared(frame, labels):
    data = frame({"y": [10.0 * k + j % 7 for j in range(210) for k in range(3)], "arm": labels * 210})
    form = qb.explore(data)
    form.controls["group"].value = "arm"
    form.controls["baseline"].index = 2
    form.controls["compare"].index = 0
    panel = fill(form, outcome="y")
    assert set(panel.table.estimate) == {-20}
    run_code(panel, data=data)


def test_odd_names_are_only_ever_names():
    y, x, z, label = "pay ($) ~ `net`", "1 / 0", 'it\'s "np.log(x)"', "<b>bold</b>"
    rng = np.random.default_rng(0)
    columns = {y: rng.poisson(3, 600), x: rng.integers(2, size=600), z: rng.integers(3, size=600)}
    data = pd.DataFrame({**columns, "class": [label, "=1+1"] * 300})
    panel = fill(qb.explore(data), outcome=y, group="class", regressors=(x,), factors=(z,))
    plain = data.set_axis(["y", "x", "z", "g"], axis=1)
    assert_frame_equal(panel.table, qb.quantile_effects("y ~ x + C(z)", plain, group="g", **QUICK).effect())
    panel.view.value = "Quantiles"
    run_code(panel, data=data)
    for part in panel.summary, panel.numbers, panel.script:
        assert label not in part.value and "&lt;b&gt;bold" in part.value
    assert "'=1+1" in set(pd.read_csv(io.BytesIO(downloaded(panel, "table.csv")))["name"])


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"outcome": "(none)"}, "Choose the outcome"),
        ({"group": "(none)"}, "Choose the group"),
        ({"outcome": "insurance"}, "both the outcome and the group"),
        ({"outcome": "region"}, "words that “Order” lacks"),
        ({"estimator": "counterfactual", "regressors": ("age",)}, "“Change”"),
        ({"regressors": ("visits",)}, "cannot also be a covariate"),
        ({"estimator": "decompose"}, "“Decomposition” needs “Covariates”"),
        ({"weights": "age", "estimator": "quantile_interval"}, "“Weights” cannot be used here"),
        ({"event": "limited", "estimator": "effect_bounds"}, "“Helped and harmed” cannot take “Event”"),
        ({"level": "high"}, "must be a number"),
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
    assert "qb-error" in form.picker.message.value and "first" in form.picker.message.value
    form.picker.boxes["header"].value, form.picker.boxes["missing"].value = "1", "-99"
    panel = fill(form, estimator="quantile_bands", outcome="y")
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


def test_the_form_compares_all_the_arms_of_a_trial_with_censoring():
    form = qb.explore()
    form.picker.dataset.value = "Survival in a cancer trial"
    form.controls["compare"].label = "(all)"
    panel = fill(form)
    assert panel.table["name"].nunique() == 2 and "event='died'" in panel.code and "compare" not in panel.code
    form.controls["compare"].value = "combined"
    assert "310 in other groups" in fill(form).summary.value


def shown(form):
    return {role for role, control in form.controls.items() if control.layout.display != "none"}


def test_the_menu_has_every_estimator():
    others = {"specification_test", "explore"}  # which take data, and estimate nothing
    functions = [name for name in qb.__all__ if inspect.isfunction(getattr(qb, name)) and name not in others]
    assert {name for name in functions if "formula" in inspect.signature(getattr(qb, name)).parameters} == set(METHODS)
    choices, offered = qb.explore(CPS).choices, set()
    for design in DESIGNS:
        choices.design.value = design
        offered |= set(dict(choices.method.options).values())
    assert offered == set(METHODS)


def test_only_the_controls_that_apply_are_shown():
    form = qb.explore(NMES)
    form.controls["outcome"].value, form.controls["group"].value = "visits", "insurance"
    steps = [
        ({"regressors": ("age",)}, {"adjust", "population", "model", "overlap", "refit"}, set()),
        ({"adjust": "doubly-robust"}, {"folds"}, {"model", "refit"}),
        ({"instrument": "married"}, set(), {"population"}),
        (
            {"estimator": "decompose"},
            {"steps", "start", "model", "refit"},
            {"instrument", "propensity", "folds", "blocks", "by", "more_outcomes"},
        ),
        ({"outcome": "region"}, {"order"}, set()),
        ({"model": "censored-quantile"}, {"censor"}, set()),
    ]
    for choices, appear, vanish in steps:
        before = shown(form)
        answer(form, **choices)
        assert (shown(form) - before, before - shown(form)) == (appear, vanish), choices


@pytest.mark.parametrize(
    ("choices", "arguments"),
    [
        ({"adjust": "reweight", "population": "treated"}, {"adjust": "reweight", "population": "treated"}),
        (
            {"adjust": "doubly-robust", "propensity": "0.75", "folds": "2"},
            {"adjust": "doubly-robust", "propensity": 0.75, "folds": 2},
        ),
        ({"instrument": "medicaid"}, {"instrument": "medicaid"}),
        ({"strata": "region", "thresholds": "10"}, {"strata": "region", "thresholds": 10}),
        ({"prob_range": (0.2, 0.8), "model": "poisson"}, {"prob_range": (0.2, 0.8), "model": "poisson"}),
        ({"estimator": "decompose", "steps": ("gender",), "start": "other"}, {"steps": ["gender"], "start": "other"}),
    ],
)
def test_a_control_is_the_argument_that_it_stands_for(choices, arguments):
    form = qb.explore(NMES)
    panel = fill(form, outcome="visits", group="insurance", regressors=("gender", "limited"), **choices)
    estimator = getattr(qb, choices.get("estimator", "quantile_effects"))
    wanted = estimator("visits ~ gender + limited", NMES, group="insurance", **arguments, **QUICK)
    assert_frame_equal(panel.table, wanted.effect())


def test_the_exact_band_is_offered_where_it_is_possible():
    form = qb.explore(NMES)
    panel = fill(form, outcome="visits", group="insurance", bootstrap="exact")
    assert_frame_equal(panel.table, RESULTS["exact"]().effect())
    assert not {"draws", "rng"} & shown(form)
    form.controls["cluster"].value = "income"
    assert "exact" not in dict(form.controls["bootstrap"].options).values() and "exact" not in fill(form).code
    assert "draws=60" in form.panel.code


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_rating_in_words_is_ordered_and_spellings_are_merged(frame):
    columns = {"mood": ["poor", "fair", "fair", "good"] * 100, "arm": ["old", "new", "Old ", "new"] * 100}
    form = qb.explore(data := frame(columns))
    assert (
        fill(form, outcome="mood", group="arm", baseline="old", compare="new", order=("poor", "fair", "good")) is None
    )
    assert "tick “Merge spellings”" in form.message.value and "merge_labels" in shown(form)
    panel = fill(form, merge_labels=True)
    assert "poor &lt; fair &lt; good" in panel.summary.value and "400 used" in panel.summary.value
    run_code(panel, data=data)
    assert list(data["mood"]) == columns["mood"] and list(data["arm"]) == columns["arm"]


def test_a_counterfactual_adds_to_a_covariate():
    form = qb.explore(CPS)
    choices = {"regressors": ("age",), "covariates": "age", "add": "-1", "overlap": "extrapolate"}
    panel = fill(form, estimator="counterfactual", outcome="log_wage", **choices)
    younger = {"covariates": lambda d: d.assign(age=d.age - 1), "overlap": "extrapolate"}
    assert_frame_equal(panel.table, qb.counterfactual("log_wage ~ age", CPS, **younger, **QUICK).effect())
    run_code(panel, data=CPS)


def test_choosing_two_groups_says_how_many_rows_are_left_out():
    form = qb.explore(NMES)
    for role, value in {"group": "region", "baseline": "west", "compare": "other"}.items():
        form.controls[role].value = value
    assert f"{(~NMES.region.isin(['west', 'other'])).sum():,} rows of other groups" in form.choices.left_out.value
    form.controls["compare"].label = "(all)"
    assert not form.choices.left_out.value


SAID_IN_PYTHON = re.compile(r"\b[a-z_]+=|\w\(|[a-z]_[a-z]|quantbook\.|categorical")


@pytest.mark.parametrize(
    ("choices", "remedy"),
    [
        ({"factors": ("age",)}, "“Overlap: leave their rows out”"),
        ({"counts": "share"}, "“Weights”"),
        ({"group": "region", "compare": "(all)", "regressors": ("age",), "adjust": "reweight"}, "“Versus”"),
        ({"replicates": ("age", "school")}, "“Their scale”"),
        ({"estimator": "did_effects", "time": "region", "treated": "yes"}, "“Before”"),
        ({"estimator": "conditional_interval", "regressors": ("age", "income")}, "“As categories”"),
        ({"regressors": ("age",), "model": "location"}, "“Model: logit”"),
        ({"estimator": "effect_bounds"}, "“Lowest possible”"),
    ],
)
def test_advice_names_a_control_and_no_python(choices, remedy):
    form = qb.explore(NMES.assign(share=NMES.age / 100))
    panel = fill(form, **{"outcome": "visits", "group": "insurance", **choices})
    page = form.message.value + (panel.message.value + panel.summary.value if panel else "")
    text = html.unescape(re.sub("<[^>]*>", " ", page))
    assert remedy in text and not SAID_IN_PYTHON.search(text), text


@pytest.mark.parametrize("method", METHODS)
def test_nothing_on_offer_breaks_a_rule(method):
    """A walk through the menus, which chooses anything that is shown."""
    form, rng = qb.explore(NMES[["visits", "insurance", "age"]]), np.random.default_rng(0)
    answer(form, outcome="visits", group="insurance", estimator=method)
    for step in range(40):
        if step % 10 == 5 and "regressors" in form.controls:
            answer(form, regressors=() if form.controls["regressors"].value else ("age",))
        options = METHODS[method].options
        name = rng.choice(sorted(name for name in shown(form) & set(options) if options[name].kind == "choice") or [""])
        if name:
            form.controls[name].index = int(rng.integers(len(form.controls[name].options)))
        given = form.choices.given
        assert not METHODS[method].broken({**given, "formula": "regressors" in given}), given
    assert not form.message.value


def test_a_column_that_cannot_be_read_stops_the_form_until_it_is_cleared():
    form = qb.explore(NMES.rename(columns={"age": "twice", "school": "twice"}))
    answer(form, outcome="visits", group="twice")
    assert form.button.disabled and "twice" in form.message.value
    answer(form, group="insurance")
    assert not form.button.disabled and not form.message.value


def test_advice_leaves_labels_alone():
    assert in_controls(Message("Column ", Col('overlap="trim"'), ".")) == "Column 'overlap=\"trim\"'."


def test_the_panel_shows_the_librarys_conclusion_and_the_tables_behind_it():
    result = RESULTS["counts"]()
    panel = qb.explore(result)
    panel.level.value = 0.9
    assert all(text in html.unescape(panel.conclusion.value) for text in result.with_level(0.9).conclusion().paragraphs)
    assert "with 90% limits" in panel.leading.value and "each fifth" in panel.leading.value


def test_a_runs_message_outlasts_a_change_of_another_choice():
    form = qb.explore(NMES)
    fill(form, outcome="visits")
    form.controls["rng"].value = "2"
    assert "Choose the group" in form.message.value


def test_the_treated_may_be_one_of_several_groups():
    data = NMES.assign(period=np.arange(len(NMES)) % 2)
    form = qb.explore(data)
    panel = fill(form, estimator="did_effects", outcome="visits", group="region", time="period", treated="west")
    pair = "midwest", "west"
    assert_frame_equal(
        panel.table, qb.did_effects("visits", data, group="region", time="period", compare=pair, **QUICK).effect()
    )
    assert "compare" not in shown(form) and "west" not in dict(form.controls["baseline"].options)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_fuzzy_design_is_told_who_was_treated(frame):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 3000)
    takes = rng.random(3000) < 0.1 + 0.8 * (x > 0)
    data = frame({"y": 2 * takes + rng.normal(size=3000), "x": x, "took": np.where(takes, "aid", "none")})
    form = qb.explore(data)
    assert fill(form, estimator="rd_effects", outcome="y", running="x", treatment="took") is None
    assert "“Treated is”" in form.message.value
    panel = fill(form, treated_value="aid")
    assert panel.table.estimate.median() > 1 and "took = aid" in panel.conclusion.value
    run_code(panel, data=data)


def test_a_choice_that_a_new_reading_removes_is_named():
    form = qb.explore()
    upload(form, "a.csv", b"y,g\n" + b"1,a\n2,b\n3,c\n" * 20)
    answer(form, outcome="y", group="g", baseline="c")
    form.picker.boxes["missing"].value = "c"
    assert form.choices.given["group"] == "g" and "these choices changed: Baseline" in form.message.value
