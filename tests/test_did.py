"""Differences in differences: agreement with R, properties, and refusals."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import quantbook as qb

REFERENCE = json.loads((Path(__file__).parent / "reference" / "changes.json").read_text())
KENTUCKY = qb.datasets.load_injury().query("state == 'Kentucky'")
CALL = {"group": "earner", "time": "period", "draws": 100, "rng": 1}
COLUMNS = {"estimate": "discrete_ci", "lower_bound": "lower_bound", "upper_bound": "upper_bound"}


def assert_matches(result, expected):
    effect, mean = result.effect(REFERENCE["probs"]), result.functional("mean").iloc[-1]
    for column, block in COLUMNS.items():
        np.testing.assert_allclose(effect[column], expected[block]["qtt"], rtol=1e-8, atol=1e-8)
        np.testing.assert_allclose(mean[column], expected[block]["att"], rtol=1e-8, atol=1e-8)
    if cdf := expected.get("counterfactual_cdf"):
        ours = result.cdf(cdf["at"]).query("name == 'counterfactual'")
        for column, key in {"estimate": "F_CI", "lower_bound": "F_LB", "upper_bound": "F_UB"}.items():
            np.testing.assert_allclose(ours[column], cdf[key], atol=1e-8)


@pytest.mark.parametrize("inference", ["calibrated", "published"])
@pytest.mark.parametrize(("formula", "block"), [("weeks", "weeks"), ("log(weeks)", "log_weeks")])
def test_changes_in_changes_matches_r(formula, block, inference):
    assert_matches(qb.did_effects(formula, KENTUCKY, inference=inference, **CALL), REFERENCE[block])


@pytest.mark.filterwarnings("ignore::quantbook.QuantbookWarning")
def test_changes_in_changes_matches_r_on_earnings_with_a_mass_at_zero():
    men = qb.datasets.load_lalonde("psid").reset_index(names="man")
    years = [men.assign(year=1975, earnings=men.earnings_1975), men.assign(year=1978)]
    result = qb.did_effects("earnings", pd.concat(years), group="group", time="year", cluster="man", draws=100, rng=1)
    assert_matches(result, REFERENCE["lalonde"])


@pytest.mark.parametrize(("model", "key"), [("logit", "logit"), ("probit", "probit"), ("linear", "identity")])
def test_distribution_regression_matches_r(model, key):
    expected = REFERENCE["distribution"]
    result = qb.did_effects("weeks", KENTUCKY, method="distribution", model=model, prob_range=(0.1, 0.9), **CALL)
    raw = result._estimates  # R's curve is not rearranged, and its far tail is not monotone
    curves = raw.estimate[:, np.searchsorted(raw.grid.points, expected["at"], "right") - 1]  # no claim has 52 weeks
    np.testing.assert_allclose(curves, [expected["F11"], expected[key]], atol=1e-8)


def test_covariates_match_statsmodels():
    data = KENTUCKY.dropna().assign(after=lambda d: 1 * (d.period == "after"), high=lambda d: 1 * (d.earner == "high"))
    result = qb.did_effects("weeks ~ age + hospital", data, thresholds=[2, 4, 8], **CALL)
    treated = data.after * data.high == 1
    for y, ours in result.cdf([2, 4, 8]).query("name == 'counterfactual'")[["y", "estimate"]].to_numpy():
        fit = smf.logit(f"I(1 * (weeks <= {y})) ~ (age + hospital) * after + high", data[~treated]).fit(disp=0)
        assert ours == pytest.approx(fit.predict(data[treated]).mean(), abs=1e-6)


@pytest.mark.filterwarnings("ignore::quantbook.OverlapWarning")
@given(st.lists(st.integers(0, 5), min_size=24, max_size=24))
def test_the_estimate_is_a_cdf_between_its_bounds_and_ignores_the_scale(values):
    y, call = np.array(values, float), {"group": np.repeat([0, 1], 12), "time": np.tile([0, 1], 12), "draws": 20}
    y[:12:2] = np.arange(6)  # every value occurs among the earlier controls
    plain = qb.did_effects(y, rng=0, **call).cdf(np.arange(6)).query("name == 'counterfactual'")
    assert plain.estimate.between(plain.lower_bound - 1e-9, plain.upper_bound + 1e-9).all()
    assert plain.estimate.is_monotonic_increasing and plain.estimate.iloc[-1] == 1
    stretched = qb.did_effects(np.exp(y), rng=0, **call).cdf(np.exp(np.arange(6))).query("name == 'counterfactual'")
    np.testing.assert_allclose(stretched.estimate, plain.estimate)


@pytest.fixture(scope="module")
def panel():
    rng, person, year = np.random.default_rng(0), np.repeat(np.arange(600), 3), np.tile([2019, 2020, 2021], 600)
    data = pd.DataFrame({"person": person, "year": year, "treated": person % 2})
    return data.assign(
        y=rng.normal(size=600)[person] + rng.normal(0.2 * (year - 2020), 0.3) + data.treated * (year > 2020)
    )


def on(data, **options):
    return qb.did_effects("y", data, **{"group": "treated", "time": "year", "draws": 200, "rng": 1} | options)


def test_a_panel_is_more_precise_than_the_same_rows_as_cross_sections(panel):
    paired, apart = (
        on(panel, before=2020, cluster=cluster).functional("mean").iloc[-1] for cluster in ("person", None)
    )
    assert paired.estimate == apart.estimate and paired.lower < 1 < paired.upper
    assert paired.upper - paired.lower < 0.6 * (apart.upper - apart.lower)


def test_the_placebo_check_passes_parallel_trends_and_fails_a_drift(panel):
    fine = repr(on(panel, before=2020, cluster="person"))
    assert "2019 to 2020: p =" in fine and "casts doubt" not in fine and "600 in other periods" in fine
    drift = panel.assign(y=panel.y + 0.4 * panel.treated * (panel.year - 2020))
    assert "casts doubt" in repr(on(drift, before=2020, cluster="person"))
    assert "not run" in repr(on(panel[(panel.year > 2019) | (panel.treated == 0)], before=2020))


@pytest.mark.parametrize(
    "labels",
    [("pre", "post"), ("Before", "After"), ("2020-03", "2021-01"), (False, True), pd.to_datetime(["2020", "2021"])],
)
def test_periods_are_put_in_time_order(labels, panel):
    two = panel[panel.year > 2019]
    relabelled = two.assign(year=two.year.map(dict(zip([2020, 2021], labels, strict=True))))
    assert on(relabelled).effect().equals(on(two).effect())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d, {}, "before=.*Staggered"),
        (lambda d: d, {"before": 2019}, "after=.*Staggered"),
        (lambda d: d, {"before": 2021}, "must be later"),
        (lambda d: d, {"before": 2022}, "before=2022 is not in column 'year'"),
        (lambda d: d[d.year == 2020], {}, "'year' has 1 period"),
        (lambda d: d[d.year > 2019].replace({"year": {2020: "spring", 2021: "autumn"}}), {}, "no evident order"),
        (
            lambda d: d[(d.year != 2020) | (d.treated == 0)],
            {"before": 2020},
            "'treated = 1' has no rows with year = 2020",
        ),
        (lambda d: d.assign(treated=d.person % 3), {"before": 2020}, "compare=.*Staggered"),
        (lambda d: d.assign(treated=d.year >= 2020 + d.person % 3), {"before": 2020, "cluster": "person"}, "Staggered"),
        (lambda d: d, {"before": 2020, "cluster": "treated"}, "one cluster"),
        (lambda d: d, {"before": 2020, "method": "distribution", "model": "cox"}, "distribution regression"),
        (lambda d: d, {"before": 2020, "bootstrap": "exact"}, "exact"),
    ],
)
def test_bad_designs_are_refused(change, options, message, panel):
    with pytest.raises(qb.InputError, match=message):
        on(change(panel), **options)


def test_outcomes_above_all_the_earlier_controls_do_not_drag_the_curve_down():
    rng, group, time = np.random.default_rng(0), np.repeat([0, 1], 600), np.tile([0, 1], 600)
    y = np.minimum(rng.poisson(3, 1200), 6)
    raised = np.where((y == 6) & (group + time > 0), rng.integers(6, 30, 1200), y)
    plain, long_tailed = (
        qb.did_effects(each, group=group, time=time, method="distribution", prob_range=(0.1, 0.8), rng=1).cdf(range(5))
        for each in (y, raised)
    )
    np.testing.assert_allclose(long_tailed.estimate, plain.estimate, atol=1e-8)
    with pytest.warns(qb.OverlapWarning, match="Few earlier controls"):
        qb.did_effects(raised, group=group, time=time, method="distribution", rng=1)


def test_changes_in_changes_refuses_covariates():
    with pytest.raises(qb.InputError, match='method="distribution"'):
        qb.did_effects("weeks ~ age", KENTUCKY, method="changes", **CALL)
