"""Staggered adoption: against R's did, against separate two-period analyses, and on awkward calendars."""

import numpy as np
import pandas as pd
import pytest
from rates import assert_rarely
from trials import reference

import quantbook as qb

LINEAR = {"method": "distribution", "model": "linear"}
METHODS = pytest.mark.parametrize(
    "method", [{}, LINEAR, {"method": "distribution"}], ids=["changes", "linear", "logit"]
)
pytestmark = pytest.mark.filterwarnings("ignore::quantbook.errors.OverlapWarning")


def panel(units=(40, 60, 80), seed=0, growth=0.5):
    """Simulated: so many `units` first treated in 2003, in 2005 and never. The effect grows by `growth` a year."""
    rng, first = np.random.default_rng(seed), np.repeat(np.repeat([2003, 2005, np.nan], units), 5)
    unit, year = np.divmod(np.arange(len(first)), 5)
    effect = growth * np.nan_to_num(np.maximum(2002 + year - first, 0))
    y = rng.normal(size=sum(units))[unit] + 0.1 * year + effect + 0.5 * rng.normal(size=len(unit))
    return pd.DataFrame({"y": y, "unit": unit, "year": 2001 + year, "first": first, "x": rng.normal(size=len(unit))})


def analyse(data, formula="y", **options):
    design = {"time": "year", "adoption": "first", "cluster": "unit", "draws": 99, "rng": 1}
    return qb.did_effects(formula, data, **design | options)


def mean_effect(result):
    return result.functional("mean").estimate.iloc[-1]


def raw_cdfs(result, y):
    """Both CDFs before they are made monotone, and their draws."""
    estimates = result._inference.estimates
    at = np.searchsorted(estimates.grid.points, y, "right") - 1
    return estimates.estimate[:, at], estimates.draws[:, :, at]


@pytest.mark.parametrize("controls", ["never", "not-yet"])
def test_it_matches_rs_did(controls):
    thresholds, expected = reference("staggered")["thresholds"], reference("staggered")[controls.replace("-", "_")]
    data = qb.datasets.load_counties().rename(columns={"log_employment": "y", "first_year": "first", "county": "unit"})
    result = analyse(data, controls=controls, thresholds=np.r_[thresholds, data.y], draws=2000, **LINEAR)
    cdfs, draws = raw_cdfs(result, thresholds)
    np.testing.assert_allclose(cdfs[0] - cdfs[1], expected["cdf_effect"]["estimate"], atol=1e-8)
    np.testing.assert_allclose((draws[:, 0] - draws[:, 1]).std(axis=0), expected["cdf_effect"]["se"], rtol=0.1)
    assert mean_effect(result) == pytest.approx(expected["mean"]["estimate"], abs=1e-8)
    assert result.events().time.tolist() == expected["event"]["time"]
    np.testing.assert_allclose(result.events().estimate, expected["event"]["mean"], atol=1e-8)
    errors = [each for each in expected["event"]["se"] if each is not None]
    np.testing.assert_allclose(result._supplement.by_time.errors, errors, rtol=0.1)


@METHODS
def test_the_counterfactual_is_the_mixture_of_separate_two_period_analyses(method):
    data = panel(growth=0.2).assign(y=lambda d: d.y.round().clip(-1, 1))
    y, cdfs, rows = [-1, 0], [], []
    for cohort, year in (2003, 2003), (2003, 2004), (2003, 2005), (2005, 2005):
        own = data[data["first"].isna() | (data["first"] == cohort)].assign(group=lambda d: d["first"].notna())
        pair = qb.did_effects("y", own[own.year.isin([cohort - 1, year])], group="group", time="year", **method)
        cdfs.append(raw_cdfs(pair, y)[0])
        rows.append(own.group.sum())
    np.testing.assert_allclose(raw_cdfs(analyse(data, **method), y)[0], np.average(cdfs, 0, rows), atol=1e-6)


@METHODS
def test_the_draws_spread_as_a_bootstrap_of_whole_analyses_does(method):
    data, rng = panel((80, 120, 160), growth=0.3).assign(y=lambda d: (2 * d.y).round()), np.random.default_rng(2)
    weights = rng.exponential(size=(150, 360))[:, data.unit]
    refits = [raw_cdfs(analyse(data, weights=w, draws=20, **method), [-1, 1, 2])[0] for w in weights]
    draws = raw_cdfs(analyse(data, draws=1000, **method), [-1, 1, 2])[1]
    np.testing.assert_allclose(draws.std(axis=0), np.std(refits, axis=0), rtol=0.2)  # three errors of the 150


@METHODS
def test_it_finds_an_effect_that_grows(method):
    result = analyse(panel((150, 150, 300), growth=0.25), draws=500, **method)
    events, cohorts = result.events(), result.cohorts()
    truth = 0.25 * np.maximum(events.time + 1, 0)
    assert events.time.tolist() == list(range(-4, 3)) and truth.between(events.lower, events.upper).all()
    assert cohorts.cohort.tolist() == ["2003", "2005"]
    np.testing.assert_allclose(cohorts.estimate, [0.5, 0.25], atol=0.15)
    assert result.conclusion().found and result.plot(view="events").has_data()


def test_one_cohort_has_a_whole_result():
    alone, cohorts = analyse(panel(), cohort=2005, **LINEAR), analyse(panel(), **LINEAR).cohorts()
    assert mean_effect(alone) == pytest.approx(cohorts.estimate[1])
    with pytest.raises(qb.InputError, match=r"2004.*'first'"):
        analyse(panel(), cohort=2004)


@pytest.mark.parametrize("controls", ["never", "not-yet"])
def test_a_treated_row_is_never_a_control(controls):
    data = panel()
    spoilt = data.assign(y=data.y + 100 * ((data["first"] == 2003) & (data.year >= 2003)))
    plain, moved = (analyse(each, controls=controls, **LINEAR).cohorts().estimate for each in (data, spoilt))
    np.testing.assert_allclose(moved - plain, [100, 0], atol=1e-9)


@pytest.mark.parametrize("never", [0, np.inf, 2030])
def test_never_may_be_coded_in_several_ways(never):
    assert analyse(panel().fillna(never)).tidy().equals(analyse(panel()).tidy())


@pytest.mark.parametrize("as_dates", [lambda years: pd.to_datetime(years.map(str)), lambda years: years.map(str)])
def test_the_calendar_may_be_dates_or_text(as_dates):
    data = panel()
    dated = data.assign(year=as_dates(data.year), first=as_dates(data["first"].dropna().astype(int)))
    assert analyse(dated).events().equals(analyse(data).events())


def test_units_treated_from_the_start_are_dropped_and_counted():
    data = panel()
    result = analyse(data.assign(first=data["first"].mask(data.unit >= 170, 1999)))
    assert "50 rows of 10 units were treated from the start" in " ".join(result.summary().notes)
    assert "50 treated from the start" in result.summary().facts["Rows"]
    assert result.tidy().estimate.equals(analyse(data[data.unit < 170]).tidy().estimate)


def test_without_never_treated_units_the_later_ones_serve():
    data = panel((60, 60, 0))
    with pytest.raises(qb.InputError, match=r"Every unit is treated.*not-yet"):
        analyse(data)
    result = analyse(data, controls="not-yet", **LINEAR)
    means = data.groupby(["first", "year"]).y.mean().unstack()
    changes = means[[2003, 2004]].mean(axis=1) - means[2002]
    assert mean_effect(result) == pytest.approx(changes[2003] - changes[2005])
    assert "120 treated rows have no controls" in " ".join(result.summary().notes)


@pytest.mark.parametrize("cluster", ["unit", None])
def test_unbalanced_and_weighted_cells_are_compared_whole(cluster):
    data = (
        panel()
        .sample(frac=0.7, random_state=1)
        .assign(w=lambda d: np.exp(d.x / 2), first=lambda d: d["first"].fillna(0))
    )
    sums = data.assign(y=data.y * data.w).groupby(["first", "year"])[["y", "w"]].sum()
    means, cells = sums.y / sums.w, [(2003, 2003), (2003, 2004), (2003, 2005), (2005, 2005)]
    effects = [means[g, t] - means[g, g - 1] - means[0, t] + means[0, g - 1] for g, t in cells]
    found = mean_effect(analyse(data, weights="w", cluster=cluster, **LINEAR))
    assert found == pytest.approx(np.average(effects, weights=sums.w[cells]))


def test_a_covariate_with_its_own_trend_is_allowed_for():
    data = panel((400, 400, 800), growth=0)
    urban = np.random.default_rng(3).random(1600)[data.unit] < np.where(data["first"].isna(), 0.2, 0.8)
    data = data.assign(urban=urban, y=(data.y + 0.4 * urban * (data.year - 2003)).round())
    plain, adjusted = (
        analyse(data, formula, method="distribution").functional("mean") for formula in ("y", "y ~ urban")
    )
    assert plain.lower.iloc[-1] > 0.2 and adjusted.lower.iloc[-1] < 0 < adjusted.upper.iloc[-1]


@pytest.mark.parametrize(
    "change, options, message",
    [
        (lambda d: d.assign(first=d["first"].mask((d.unit == 7) & (d.year == 2001))), {}, r"'first' varies within '?7"),
        (lambda d: d.assign(first=1 * d["first"].notna()), {}, r"No date in column 'first' is after 2001"),
        (lambda d: d.assign(first=d["first"].map({2003: "early", 2005: "late"})), {}, "no evident order"),
        (lambda d: d, {"group": "unit"}, "adoption.*group|group.*adoption"),
        (lambda d: d, {"adoption": None}, "needs a group"),
        (lambda d: d, {"controls": "all"}, "not-yet"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(qb.InputError, match=message):
        analyse(change(panel()), **options)


def test_trends_that_differed_beforehand_cast_doubt():
    data = panel((100, 200, 200), growth=0).assign(y=lambda d: d.y + 0.2 * d["first"].notna() * (d.year - 2003))
    assert "before adoption" in analyse(data, draws=500).conclusion().paragraphs[-1]
    assert "before adoption" not in repr(analyse(panel((100, 200, 200)), draws=500))


def test_a_counterfactual_that_is_no_cdf_is_reported():
    data = panel((200, 200, 400)).assign(y=lambda d: 0.2 * d.y + 3 * d["first"].isna() * (d.year - 2003))
    assert "evidence against parallel trends" in repr(analyse(data, **LINEAR))


def test_a_cohort_of_two_has_no_limits_of_its_own_and_few_treated_units_warn():
    with pytest.warns(qb.UnboundedWarning, match="four treated units"):
        cohorts = analyse(panel((2, 30, 40)), **LINEAR).cohorts()
    assert np.isinf(cohorts.upper).tolist() == [True, False]
    with pytest.warns(qb.SmallSampleWarning, match="treated are worth only"):
        analyse(panel((1, 2, 40)), **LINEAR)
    with pytest.warns(qb.SmallSampleWarning, match="controls are worth only 1.9 clusters of 'unit'"):
        analyse(panel((30, 30, 1)), controls="not-yet", **LINEAR)  # 1 / (0.5 / 31 + 0.5 / 1)


@pytest.mark.filterwarnings("ignore::quantbook.errors.QuantbookWarning")
@pytest.mark.parametrize("outcome", [lambda y: np.exp(2 * y), lambda y: 1 * (y > 2)], ids=["heavy tails", "rare"])
def test_it_finds_no_effect_where_there_is_none(outcome):
    samples = (panel((3, 9, 30), seed, growth=0).assign(y=lambda d: outcome(d.y)) for seed in range(160))
    assert_rarely(np.mean([analyse(data).conclusion().found for data in samples if data.y.any()]), 160)


def test_the_event_study_is_saved(tmp_path):
    result = analyse(panel())
    result.save(tmp_path / "staggered.qb")
    again = qb.load(tmp_path / "staggered.qb")
    assert repr(again) == repr(result) and again.with_level(0.8).cohorts().equals(result.with_level(0.8).cohorts())
