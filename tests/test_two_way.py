"""Two-way clusters, beside the variance of Cameron, Gelbach and Miller as statsmodels computes it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import quantbook as qb


def panel(shocks):
    """Simulated: 80 firms in 60 years, with shocks of this size that each firm and each year has within an arm."""
    rng, (firm, year) = np.random.default_rng(3), np.divmod(np.arange(4800), 60)
    arm, x = rng.integers(2, size=4800), rng.normal(size=4800)
    y = shocks * (rng.normal(size=(2, 80))[arm, firm] + rng.normal(size=(2, 60))[arm, year]) + x + rng.normal(size=4800)
    return pd.DataFrame({"y": y.round(1), "x": x, "arm": arm, "firm": firm, "year": year, "industry": firm // 4})


def error(data, formula="y", cluster=("firm", "year"), **options):
    result = qb.quantile_effects(formula, data, group="arm", cluster=cluster, draws=2000, rng=1, **options)
    return result.standard_errors().std_error.iloc[-1]


@pytest.mark.parametrize("shocks", [0.15, 1])
@pytest.mark.parametrize("covariates", ["", " ~ x"])
def test_the_error_is_the_two_way_one_and_counts_nothing_twice(shocks, covariates):
    data, model = panel(shocks), smf.ols("y ~ arm" + covariates.replace("~", "+"), panel(shocks))
    ways = {"firm": data.firm, "year": data.year, "both": data[["firm", "year"]].to_numpy()}
    errors = {name: model.fit(cov_type="cluster", cov_kwds={"groups": way}).bse["arm"] for name, way in ways.items()}
    found = error(data, "y" + covariates)
    assert found == pytest.approx(errors["both"], rel=0.08)
    assert shocks == 1 or found < 0.92 * np.hypot(errors["firm"], errors["year"])


def test_published_inference_keeps_the_cautious_sum():
    data = panel(0)
    one_way = np.hypot(error(data, cluster="firm"), error(data, cluster="year"))
    assert error(data, inference="published") == pytest.approx(one_way, rel=0.08)


def test_nested_columns_are_one_way():
    data = panel(1)
    assert (
        error(data, cluster=["firm", "industry"])
        == error(data, cluster=["industry"])
        == error(data, cluster="industry")
    )


@pytest.mark.parametrize(
    ("estimator", "formula", "options"),
    [
        (qb.quantile_bands, "y", {}),
        (qb.decompose, "y ~ x", {"group": "arm"}),
        (qb.did_effects, "y", {"group": "arm", "time": np.arange(4800) % 2}),
        (qb.rif_regression, "y ~ arm", {"statistic": "mean"}),
        (qb.attrition_bounds, "y", {"group": "arm"}),
    ],
)
def test_other_estimators_take_it(estimator, formula, options):
    data = panel(1)
    tables = [
        estimator(formula, data, cluster=way, draws=200, rng=1, **options).tidy() for way in ("firm", ["firm", "year"])
    ]
    one, two = (np.median(table.upper - table.lower) for table in tables)
    assert 1.1 * one < two < np.inf


@pytest.mark.parametrize(
    ("estimator", "formula", "options", "message"),
    [
        (qb.quantile_effects, "y", {"cluster": ["firm", "firm"]}, "names column 'firm' twice"),
        (qb.quantile_effects, "y", {"cluster": ["firm", "year", "industry"]}, "list two"),
        (qb.quantile_effects, "y", {"cluster": ["firm", "arm"]}, "one cluster of column 'arm'"),
        (qb.quantile_effects, "y", {"strata": "industry"}, "strata cannot be used with two columns in cluster"),
        (qb.quantile_effects, "y ~ x", {"adjust": "doubly-robust"}, "doubly-robust. cannot be used with two columns"),
        (qb.effect_bounds, "y", {}, "effect_bounds cannot be used with two columns"),
        (qb.counterfactual, "y ~ x", {"group": None, "covariates": panel(1)[:300]}, "cannot be used with two columns"),
    ],
)
def test_what_cannot_use_it_says_so(estimator, formula, options, message):
    with pytest.raises(qb.InputError, match=message):
        estimator(formula, panel(1), **{"group": "arm", "cluster": ["firm", "year"]} | options)
