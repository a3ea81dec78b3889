"""Counterfactual estimators against hand computations and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import quantbook as qb

QUICK = {"draws": 40, "rng": 1}


@pytest.fixture(scope="module")
def workers():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"year": np.repeat([0, 1], 4000), "w": rng.uniform(1, 2, 8000)})
    table["skill"] = rng.binomial(2, 0.4 + 0.2 * table.year)
    table["union"] = (rng.random(8000) < 0.5 - 0.25 * table.year - 0.05 * table.skill) * 1
    table["wage"] = np.round(rng.normal(8 + table.skill * (1 + table.year) + table.union, 2))
    return table


def by_hand(workers, structure, shares, y):
    """The cells' weighted empirical CDFs in the year `structure`, averaged with `shares`."""
    rows = workers[workers.year == structure]
    cells = rows.groupby(["skill", "union"])
    return sum(
        share * np.average(cells.get_group(cell).wage.to_numpy()[:, None] <= y, axis=0, weights=cells.get_group(cell).w)
        for cell, share in shares.items()
    )


def shares(rows, by=("skill", "union")):
    return rows.groupby(list(by)).w.sum() / rows.w.sum()


def curve(result, name, y):
    return result.cdf(y).query("name == @name").estimate.to_numpy()


Y = np.arange(4.0, 15)
SATURATED = "wage ~ C(skill) * union"


def test_populations(workers):
    for population, rows in ("all", workers), ("treated", workers[workers.year == 1]):
        result = qb.quantile_effects(SATURATED, workers, group="year", weights="w", population=population, **QUICK)
        for year in 0, 1:
            np.testing.assert_allclose(curve(result, str(year), Y), by_hand(workers, year, shares(rows), Y), atol=1e-9)


@pytest.mark.parametrize("start", [0, 1])
def test_steps_equal_their_formulas_in_either_order(workers, start):
    result = qb.decompose(
        SATURATED,
        workers,
        group="year",
        weights="w",
        steps=["union", qb.MinimumWage(7)],
        start=["baseline", "other"][start],
        **QUICK,
    )
    own, other = (workers[workers.year == year] for year in (start, 1 - start))
    swapped = shares(other).div(shares(other, ["skill"]), level="skill").mul(shares(own, ["skill"]), level="skill")
    np.testing.assert_allclose(curve(result, "after union", Y), by_hand(workers, start, swapped, Y), atol=1e-9)

    def spliced(cell):
        above, below = (by_hand(workers, year, {cell: 1}, Y) for year in (start, 1 - start))
        return np.where(Y < 7, below * above[Y == 7] / below[Y == 7], above) if below[Y == 7] > 0 else above

    for name, weights in ("after minimum wage", swapped), ("counterfactual", shares(other)):
        np.testing.assert_allclose(
            curve(result, name, Y), sum(v * spliced(cell) for cell, v in weights.items()), atol=1e-9
        )
    effects = result.effect().pivot(index="prob", columns="name", values="estimate")
    assert effects.pop("total").equals(effects.sum(axis=1)) and len(effects.columns) == 4


@pytest.mark.parametrize("below", ["splice", "censor"])
def test_a_minimum_wage_with_a_known_answer(below):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"year": np.repeat([0, 1], 20_000), "x": rng.integers(5, size=40_000)})
    table["wage"] = np.maximum(rng.normal(2 + table.x / 4 + 0.3 * table.year), np.where(table.year, 1, 2))
    steps = [qb.MinimumWage(2, below)]
    result = qb.decompose(
        "wage ~ x", table, group="year", steps=steps, start="other", model="probit", thresholds=30, draws=300, rng=1
    )
    y = np.array([1.2, 1.9, 2, 2.5, 3.5])
    truth = stats.norm.cdf(y[:, None] - 2.3 - np.arange(5) / 4).mean(axis=1) * (y >= 2)
    np.testing.assert_allclose(curve(result, "after minimum wage", y), truth, atol=0.01)
    effect = result.effect([0.1, 0.5, 0.9]).query("name == 'minimum wage'")
    low = np.interp(
        0.1,
        stats.norm.cdf(np.linspace(0, 3, 301)[:, None] - 2.3 - np.arange(5) / 4).mean(axis=1),
        np.linspace(0, 3, 301),
    )
    np.testing.assert_allclose(effect.estimate, [low - 2, 0, 0], atol=0.04)


def test_between_and_within_variance(workers):
    result = qb.decompose(SATURATED, workers, group="year", weights="w", variance=True, **QUICK)
    first, second = workers[workers.year == 0], workers[workers.year == 1]
    means = first.groupby(["skill", "union"]).apply(lambda cell: np.average(cell.wage, weights=cell.w))
    between = result.functional("between").set_index("name").estimate
    for name, rows in ("0", first), ("counterfactual", second):
        assert between[name] == pytest.approx(np.cov(means, aweights=shares(rows), ddof=0))
    assert result.functional("within").estimate[0] == pytest.approx(
        np.cov(first.wage, aweights=first.w, ddof=0) - between["0"]
    )
    with pytest.raises(qb.InputError, match="variance=True"):
        qb.decompose(SATURATED, workers, group="year", **QUICK).functional("between")


def test_the_three_types_of_counterfactual(workers):
    def unionise(d):
        return d.assign(union=1)

    first = workers[workers.year == 0]
    for name, options, structure, rows in [
        ("structure", {"structure": 1}, 1, first),
        ("composition", {"covariates": unionise}, 0, unionise(first)),
        ("composition", {"covariates": unionise(workers)}, 0, unionise(first)),
        ("composition", {"covariates": workers.iloc[5000:6000]}, 0, workers.iloc[5000:6000]),
        ("total", {"covariates": unionise, "structure": 1}, 1, unionise(first)),
    ]:
        result = qb.counterfactual(SATURATED, workers, group="year", weights="w", **options, **QUICK)
        assert set(result.effect().name) == {name}
        np.testing.assert_allclose(
            curve(result, "counterfactual", Y), by_hand(workers, structure, shares(rows), Y), atol=1e-7
        )


def test_another_samples_covariates_add_their_own_uncertainty(workers):
    widths = []
    for table in workers.iloc[:50], pd.concat([workers.iloc[:50]] * 100):
        means = qb.counterfactual("wage ~ skill", workers, covariates=table, draws=400, rng=1).functional("mean")
        widths.append(means.upper[1] - means.lower[1])
    assert widths[0] > 4 * widths[1]


def test_new_levels_and_missing_covariates_are_refused(workers):
    def promote(d):
        return d.assign(skill=d.skill + 1)

    with pytest.raises(qb.OverlapError, match="skill = '3'"):
        qb.counterfactual("wage ~ C(skill)", workers, covariates=promote, **QUICK)
    trimmed = qb.counterfactual("wage ~ C(skill)", workers, covariates=promote, overlap="trim", **QUICK)
    assert trimmed.functional("mean").estimate[0] == pytest.approx(workers.wage[workers.skill < 2].mean())
    with pytest.raises(qb.InputError, match="missing 'skill'"):
        qb.counterfactual("wage ~ skill", workers, covariates=lambda d: d.assign(skill=d.skill.shift()), **QUICK)


@pytest.mark.parametrize("thresholds", [None, [-1, 0, 1]])
@pytest.mark.parametrize("model", ["location", "location-scale", "quantile"])
def test_a_shift_beyond_the_data_is_not_truncated(model, thresholds):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.integers(-2, 3, 3000)})
    table["y"] = table.x + rng.normal(size=3000)
    shift = {"covariates": lambda d: d.assign(x=d.x + 3), "overlap": "extrapolate"}
    result = qb.counterfactual("y ~ x", table, model=model, thresholds=thresholds, refit="one-step", **shift, **QUICK)
    assert result.functional("mean").estimate[2] == pytest.approx(3 * np.polyfit(table.x, table.y, 1)[0], abs=0.03)


def test_location_scale_recovers_its_truth():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(0, 2, 20_000).round(1)})
    table["y"] = 1 + table.x + np.exp(table.x / 2) * (rng.exponential(size=20_000) - 1)
    result = qb.counterfactual("y ~ x", table, covariates=lambda d: d.assign(x=1.8), model="location-scale", **QUICK)
    y = np.array([1.0, 2, 4, 7])
    np.testing.assert_allclose(
        curve(result, "counterfactual", y), stats.expon.cdf((y - 2.8) / np.exp(0.9) + 1), atol=0.015
    )


def test_coefficients_match_statsmodels(workers):
    result = qb.quantile_bands("wage ~ skill + union", workers, thresholds=[7, 9, 11], draws=2000, rng=1)
    table = result.coefficients(band="pointwise").query("y == 9")
    fit = sm.Logit(workers.wage <= 9, sm.add_constant(workers[["skill", "union"]])).fit(disp=0, cov_type="HC0")
    np.testing.assert_allclose(table.estimate, fit.params, atol=1e-6)
    np.testing.assert_allclose(table.upper - table.estimate, 1.96 * fit.bse, rtol=0.08)
    rare = workers.assign(rare=(workers.wage > 9) & (workers.index % 100 == 0))
    for formula in "wage ~ skill + rare", "wage ~ rare":
        separated = qb.quantile_bands(formula, rare, thresholds=[7, 11], **QUICK).coefficients("rare")
        assert separated.estimate.isna().tolist() == [True, False] and separated.upper[0] == np.inf


@pytest.fixture(scope="module")
def lottery():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"wave": rng.integers(3, size=6000), "noise": rng.integers(2, size=6000), "need": rng.normal(size=6000)}
    )
    table["won"] = (rng.random(6000) < 0.3 + 0.2 * table.wave) * 1
    table["took"] = (table.need + 1.5 * table.won > 1) * 1
    return table.assign(y=rng.poisson(np.exp(0.3 * table.need + 0.2 * table.wave + 0.4 * table.took)))


@pytest.mark.parametrize("formula", ["y", "y ~ C(wave)"])
def test_the_mean_effect_on_compliers_is_the_wald_estimate(lottery, formula):
    cells = lottery.wave if "wave" in formula else 0 * lottery.wave
    gaps = lottery.groupby([lottery.won, cells])[["y", "took"]].mean()
    gaps = (gaps.loc[1] - gaps.loc[0]).mul(cells.value_counts(), axis=0).sum()
    for instrument in lottery.won, 1 - lottery.won:
        result = qb.quantile_effects(formula, lottery, group="took", instrument=instrument, **QUICK)
        assert result.functional("mean").estimate[2] == pytest.approx(gaps.y / gaps.took)


def test_full_and_one_sided_compliance_and_a_weak_instrument(lottery):
    obeyed = qb.quantile_effects("y ~ wave", lottery, group="won", instrument="won", **QUICK)
    np.testing.assert_allclose(
        obeyed.cdf().estimate, qb.quantile_effects("y ~ wave", lottery, group="won", **QUICK).cdf().estimate, atol=1e-7
    )
    one_sided = qb.quantile_effects("y ~ wave", lottery, group=lottery.took * lottery.won, instrument="won", **QUICK)
    assert np.isfinite(one_sided.cdf().iloc[:, 2:]).all(axis=None)
    with pytest.warns(qb.WeakInstrumentWarning, match="'noise'"):
        qb.quantile_effects("y", lottery, group="took", instrument="noise", **QUICK)
