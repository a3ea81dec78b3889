"""RIF regressions and decompositions: agreement with R, their influence, properties and refusals."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import quantbook as qb
from quantbook.pipeline import run
from quantbook.pipeline.statistics import Derivative
from simulations import rif
from simulations.runner import RESULTS

REFERENCE = json.loads((Path(__file__).parent / "reference" / "rif.json").read_text())
COVARIATES = "union + education + experience + married + nonwhite"
CPS, FORMULA = qb.datasets.load_cps(), "log_wage ~ school + union + gender"
QUICK = {"draws": 50, "rng": 1}


@pytest.fixture(scope="module")
def wages():
    """With R's base levels."""
    data = qb.datasets.load_wages()
    for column, base in {"education": "High School", "experience": "20-24"}.items():
        data[column] = (
            data[column].cat.as_unordered().cat.reorder_categories([base, *data[column].cat.categories.drop(base)])
        )
    return data


@pytest.mark.parametrize(
    ("key", "statistic"), [("q0.1", 0.1), ("q0.5", 0.5), ("q0.9", 0.9), ("variance", "variance"), ("gini", "gini")]
)
def test_the_regression_matches_r(key, statistic, wages):
    formula = f"{'wage' if key == 'gini' else 'log_wage'} ~ {COVARIATES}"
    result = qb.rif_regression(
        formula, wages.query("period == '1983-1985'"), statistic=statistic, weights="weight", **QUICK
    )
    table = result.tidy()
    names = table.term.str.replace(r"\[T\.(.*)\]", r"\1", regex=True).replace("Intercept", "(Intercept)")
    np.testing.assert_allclose(
        table.estimate.set_axis(names)[REFERENCE["terms"]], REFERENCE["regression"]["coef"][key], atol=1e-6
    )


@pytest.mark.parametrize("key", REFERENCE["decomposition"])
def test_the_decomposition_matches_ddecompose(key, wages):
    statistic = float(key[9:]) if key.startswith("quantile") else key
    formula, logit = f"{'wage' if key == 'gini' else 'log_wage'} ~ {COVARIATES}", COVARIATES.replace("+", "*", 1)
    result = qb.rif_decomposition(
        formula, wages, group="period", weights="weight", statistic=statistic, reweighting=logit, **QUICK
    )
    for name in result.tidy().name.unique():
        column = name.capitalize().replace(" ", "_") + ("" if "error" in name else "_effect")
        ours = pd.concat([result.tidy("total"), result.tidy()]).query("name == @name").estimate
        np.testing.assert_allclose(
            ours, REFERENCE["decomposition"][key][column], atol=0.005 if key.startswith("q") else 1e-5
        )


@pytest.fixture(scope="module")
def simulated():
    rng, rows = np.random.default_rng(0), 3000
    x, d = rng.normal(size=rows), rng.integers(2, size=rows)
    g = 1 * (rng.logistic(size=rows) < 0.6 * x)
    y = np.exp(1 + 0.2 * x + 0.2 * d * g + 0.3 * rng.normal(size=rows))
    return pd.DataFrame(
        {"y": y, "x": x, "d": d, "g": g, "w": rng.uniform(0.5, 2, rows), "village": np.arange(rows) % 30}
    )


CALLS = {
    "regression": lambda data, **o: qb.rif_regression("y ~ x + d", data, **o),
    "decomposition": lambda data, **o: qb.rif_decomposition("y ~ x + d", data, group="g", **o),
    "from the other": lambda data, **o: qb.rif_decomposition(
        "y ~ x", data, group="g", start="other", reweighting="x * d", **o
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_influence_on_a_smooth_statistic_is_its_derivative(name, simulated, monkeypatch):
    derivatives, recipes, recipe = [], [], run.Recipe
    monkeypatch.setattr(
        run, "Derivative", lambda *given, **_: derivatives.append(Derivative(*given)) or derivatives[-1]
    )
    monkeypatch.setattr(run, "Recipe", lambda *given: recipes.append(recipe(*given)) or recipes[-1])
    CALLS[name](simulated, statistic=["variance", "gini"], weights="w", cluster="village", **QUICK)
    (statistic,) = recipes[0].statistics
    analytic, numerical = statistic.influence(derivatives[0]), derivatives[0].differences(statistic)
    assert (np.abs(analytic - numerical).max(axis=0) <= 0.005 * np.abs(numerical).max(axis=0) + 1e-12).all()


@pytest.mark.parametrize("name", ["regression", "decomposition"])
def test_a_quantiles_errors_are_those_of_redoing_every_step(name, simulated):
    rng, options = np.random.default_rng(1), {"statistic": [0.1, 0.9], "bandwidth": 0.15, "rng": 1}
    (ours, *_) = CALLS[name](simulated, **options)._tables.values()
    again = [
        CALLS[name](simulated, weights=rng.exponential(size=3000), draws=20, **options).tidy().estimate
        for _ in range(120)
    ]
    spread = np.std(again, axis=0)
    main = (spread > 1e-9) & ~ours.labels.get("name", ours.labels.term).str.contains("error")
    if name == "decomposition":
        # The groups have the same d, and it does nothing in the baseline, so its composition is a product of two
        # zeros. There the spread of resamples overstates the estimate's own, and is no reference.
        main &= ~((ours.labels["name"] == "composition") & (ours.labels.term == "d"))
    np.testing.assert_allclose(ours.errors[main], spread[main], rtol=0.25)  # 120 draws have a noise of 6.5%


@pytest.mark.parametrize("start", ["baseline", "other"])
def test_the_parts_add_up_to_the_gap(start, simulated):
    result = CALLS["decomposition"](simulated, statistic="variance", start=start, **QUICK)
    gap = simulated.groupby("g").y.var(ddof=0).diff().iloc[1]
    assert [result.tidy(by).estimate.sum() for by in ("covariate", "column", "total")] == pytest.approx([gap] * 3)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_results_follow_the_outcomes_units(name, unit, simulated):
    plain, scaled = (
        CALLS[name](d, statistic=[0.3, "90-10"], **QUICK).tidy()
        for d in (simulated, simulated.assign(y=simulated.y * unit))
    )
    np.testing.assert_allclose(
        scaled[["estimate", "lower", "upper"]] / unit, plain[["estimate", "lower", "upper"]], atol=1e-5
    )


def test_a_redundant_column_is_named_and_missing_rows_are_counted():
    data = CPS.assign(twice=2 * CPS.school, age=CPS.age.mask(CPS.index < 7))
    result = qb.rif_decomposition("log_wage ~ school + twice", data, group="year", reweighting="school + age", **QUICK)
    assert (
        "'twice'" in repr(result)
        and "7 missing age" in repr(result)
        and set(result.tidy().term) == {"Intercept", "school"}
    )


def test_figures_have_a_panel_for_each_statistic():
    result = qb.rif_decomposition(FORMULA, CPS, group="year", statistic=[0.5, "variance"], **QUICK)
    assert [ax.get_title("left")[:8] for ax in result.plot().figure.axes] == ["Quantile", "Variance"]
    assert len(result.plot(statistic="variance", name="structure").figure.axes) == 1


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("log_wage", {}, "covariates"),
        (FORMULA, {"statistic": 90}, "statistic"),
        (FORMULA, {"statistic": "varience"}, "variance"),
        (FORMULA, {"statistic": "10-90"}, "higher percentile first"),
        (FORMULA, {"statistic": []}, "at least one"),
        (FORMULA, {"statistic": "gini"}, "never negative"),
        (FORMULA, {"bandwidth": 0}, "bandwidth must be positive"),
        (FORMULA, {"level": 95}, "0.95"),
        ("I(0 * log_wage) ~ school", {}, "only one value"),
    ],
)
def test_bad_input_names_the_cause(formula, options, message):
    for call in qb.rif_regression, lambda *a, **o: qb.rif_decomposition(*a, group="year", **o):
        with pytest.raises(qb.InputError, match=message):
            call(formula, CPS, **options)


def test_warnings_of_a_mass_point_a_thin_tail_and_a_level_in_one_group():
    with pytest.warns(qb.TiesWarning, match="mass point"):
        qb.rif_regression("visits ~ age", qb.datasets.load_nmes(), statistic=0.1, **QUICK)
    with pytest.warns(qb.SmallSampleWarning, match="beyond the quantile 0.995"):
        qb.rif_regression(FORMULA, CPS, statistic=0.995, **QUICK)
    with pytest.raises(qb.OverlapError, match="union = 'yes'"):
        qb.rif_decomposition(FORMULA, CPS[(CPS.year == 1978) | (CPS.union == "no")], group="year", **QUICK)


def test_the_stored_coverage():
    stored = pd.read_csv(RESULTS / "rif.csv")
    assert list(stored.design.unique()) == [design.name for design in rif.TABLES["rif"].designs]
    assert (stored.replications >= 1000).all() and (stored.ours >= 0.92).all()


def test_a_largest_outcome_of_almost_no_weight_is_kept():
    y = np.arange(6000.0)
    result = qb.quantile_bands(y, weights=np.where(y < 5990, 1, 1e-14), **QUICK)
    assert result.quantile([0.5]).estimate[0] == 2994
