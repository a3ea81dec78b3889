"""Too little data, thin levels, rare events and heavy tails: each statement keeps its level, or warns."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

import quantbook as qb
from quantbook.bands.rare import Rare, score_errors
from quantbook.bands.tails import fit_tail

pytestmark = pytest.mark.filterwarnings("error::quantbook.QuantbookWarning", "ignore::quantbook.UnboundedWarning")
QUICK = {"draws": 200, "rng": 1}


def two_groups(*sizes, seed=0):
    rng, rows = np.random.default_rng(seed), sum(sizes)
    group = np.repeat(np.arange(len(sizes)), sizes)
    return pd.DataFrame({"y": rng.normal(size=rows), "x": rng.uniform(size=rows), "g": group})


def is_unbounded(table):
    return bool((table.lower == -np.inf).all() and (table.upper == np.inf).all())


# ---- Too little data


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("options", [{}, {"bootstrap": "exponential"}, {"model": "poisson"}])
def test_nothing_finite_rests_on_a_group_of_one_or_two(rows, options, tmp_path):
    data = two_groups(30, rows)
    data["y"] = np.round(np.exp(1 + data.y)) + 20 * data.g if "model" in options else data.y + 9 * data.g
    with pytest.warns(qb.SmallSampleWarning, match=f"'g = 1' has only {rows} row"):
        qb.quantile_effects("y", data, group="g", **options, **QUICK).save(tmp_path / "tiny.qb")
    result = qb.load(tmp_path / "tiny.qb")
    assert (result.test().p_value == 1).all() and (result.test("band").p_value == 1).all()
    assert result.differences().empty and np.isinf(result.standard_errors().std_error[1:]).all()
    for band in "joint", "single", "pointwise":
        assert result.effect(0.5, band).lower[0] < 0 and result.effect(0.5, band).upper[0] == np.inf
    assert result.cdf_effect([-99, 1, 5])[["lower", "upper"]].to_numpy().tolist() == [[-1, 1]] * 3
    with warnings.catch_warnings(action="ignore", category=qb.SmallSampleWarning):
        means = result.functional("mean")
    assert np.isfinite(means.upper[0]) and is_unbounded(means[2:])


def test_the_exact_band_still_answers_for_two_rows():
    data = two_groups(200, 2)
    result = qb.quantile_effects(data.y + 9 * data.g, group=data.g, bootstrap="exact")
    assert result.test().p_value[0] == pytest.approx(2 / (202 * 201 / 2))  # both are the highest, or the lowest


def test_a_tiny_arm_leaves_the_others_alone():
    data = two_groups(200, 200, 1)
    with pytest.warns(qb.SmallSampleWarning, match="only 1 row"):
        result = qb.quantile_effects(data.y + (data.g == 1), group=data.g, **QUICK)
    effects = result.effect(0.5)
    assert effects.lower[0] > 0 and is_unbounded(effects[1:])


def test_one_overwhelming_weight_is_one_row():
    data = two_groups(40, 40).assign(w=[1] * 79 + [1000])
    with pytest.warns(qb.SmallSampleWarning, match="40 rows, worth 1.1"):
        assert is_unbounded(qb.quantile_effects("y", data, group="g", weights="w", **QUICK).effect(0.5))


@pytest.mark.parametrize("cell", range(4))
def test_a_tiny_cell_of_a_difference_in_differences(cell):
    data = two_groups(*[1 if k == cell else 60 for k in range(4)])
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = qb.did_effects("y", data, group=data.g // 2, time=data.g % 2, **QUICK)
        assert is_unbounded(result.functional("mean")[2:]) and result.test().p_value[0] == 1
    assert any("only 1 row" in str(each.message) for each in caught)


def test_a_tiny_arm_of_an_instrument():
    data = two_groups(100, 2).assign(took=lambda d: (d.g == 1) | (d.x < 0.2))
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert is_unbounded(qb.quantile_effects("y", data, group="took", instrument="g", **QUICK).effect(0.5))
    assert any("The arm '1' of 'g' has only 2 rows" in str(each.message) for each in caught)


def test_a_coefficient_of_one_row_has_no_limits():
    data = two_groups(200).assign(odd=np.arange(200) == 7)
    rif = qb.rif_regression("y ~ x + odd", data, **QUICK).tidy()
    assert np.isfinite(rif.upper[:2]).all() and is_unbounded(rif[2:])
    fitted = qb.quantile_bands("y ~ x + odd", data, model="linear", thresholds=[0], **QUICK).coefficients()
    assert np.isfinite(fitted.upper[:2]).all() and is_unbounded(fitted[2:])


def test_a_constant_outcome_has_no_finite_mean():
    result = qb.quantile_bands(np.zeros(100), **QUICK)
    assert result.functional("mean").upper[0] == np.inf and "Every row has the value 0" in repr(result)


# ---- Thin levels


def blocks(count, controls=1, treated=1):
    rng, size = np.random.default_rng(0), controls + treated
    data = pd.DataFrame({"block": np.arange(count * size) // size, "g": ([0] * controls + [1] * treated) * count})
    return data.assign(y=2 * rng.normal(size=count)[data.block] + rng.normal(size=len(data)), x=rng.random(len(data)))


BLOCKED = {
    "model": lambda *given, **options: qb.quantile_effects(*given, group="g", **options),
    "treated": lambda *given, **options: qb.quantile_effects(*given, group="g", population="treated", **options),
    "reweight": lambda *given, **options: qb.quantile_effects(*given, group="g", adjust="reweight", **options),
    "doubly robust": lambda *given, **options: qb.quantile_effects(
        *given, group="g", adjust="doubly-robust", propensity=0.5, **options
    ),
    "decompose": lambda *given, **options: qb.decompose(*given, group="g", **options),
    "counterfactual": lambda *given, **options: qb.counterfactual(*given, group="g", structure=1, **options),
}


@pytest.mark.parametrize("name", BLOCKED)
def test_pairs_give_the_paired_t_test(name):
    data = blocks(60)
    result = BLOCKED[name]("y ~ C(block)", data, draws=2000, rng=1)
    assert "every level is resampled whole" in " ".join(repr(result).split())
    mean, paired = result.functional("mean").iloc[-1], stats.ttest_rel(data.y[1::2], data.y[::2]).confidence_interval()
    assert mean.estimate == pytest.approx(np.mean(paired), abs=1e-6)
    assert mean.upper - mean.lower == pytest.approx(paired.high - paired.low, rel=0.08)


def test_pairs_are_found_however_they_are_written():
    data = blocks(30)
    dummies = pd.get_dummies(data.block, prefix="p", dtype=float)
    named = qb.quantile_effects("y ~ C(block)", data, group="g", cluster="block", **QUICK).functional("mean")
    for formula, table in [
        ("y ~ C(block)", data),
        ("y ~ name", data.assign(name=data.block.map("pair {:02}".format))),
        ("y ~ C(row // 2)", data.assign(row=range(60))),
        ("y ~ " + " + ".join(dummies.columns[1:]), data.join(dummies)),
    ]:
        pd.testing.assert_frame_equal(qb.quantile_effects(formula, table, group="g", **QUICK).functional("mean"), named)


def test_paired_clusters_are_joined_and_their_strata_dropped():
    data = blocks(20, 5, 5).assign(village=np.arange(200) // 5)
    result = qb.quantile_effects("y ~ C(block)", data, group="g", cluster="village", strata="block", **QUICK)
    assert "20 by block" in repr(result) and "are not used" in " ".join(repr(result).split())


def test_one_lone_level_matters_only_if_it_weighs():
    def notes(controls_there):
        data = two_groups(100, 100).assign(site=lambda d: np.where(d.x < 0.5, "a", "b"))
        data.loc[[*range(controls_there), 199], "site"] = "c"
        return qb.quantile_effects("y ~ site", data, group="g", **QUICK)._about.notes

    assert not notes(1) and "each of those levels is resampled whole" in notes(20)[0]


def test_full_blocks_keep_their_rows():
    assert "Clusters" not in repr(qb.quantile_effects("y ~ C(block)", blocks(20, 3, 3), group="g", **QUICK))


def test_what_cannot_be_mended_gives_the_right_call():
    with pytest.raises(qb.OverlapError, match="take 'block' out of the formula and pass cluster=\"block\""):
        qb.quantile_effects("y ~ C(block) + x", blocks(30), group="g")
    with pytest.warns(qb.SmallSampleWarning, match='Pass cluster="block"'):
        options = {"inference": "published", "prob_range": (0.4, 0.6)}
        qb.quantile_effects("y ~ C(block)", blocks(50), group="g", **options, **QUICK)
    unequal = pd.concat([blocks(10, 7, 1), blocks(10, 1, 7).assign(block=lambda d: d.block + 10)], ignore_index=True)
    with pytest.warns(qb.OverlapWarning, match="cannot adjust for it"):
        qb.quantile_effects("y ~ C(block)", unequal, group="g", adjust="doubly-robust", overlap="extrapolate", **QUICK)


def test_many_covariates_keep_their_errors_or_warn():
    """At the 0.05-quantile the logits are separated. The errors there stay above a plain share's of all the rows."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 25))).add_prefix("x").assign(y=rng.normal(size=200), g=[0, 1] * 100)
    call = {"formula": "y ~ " + " + ".join(data.columns[:25]), "data": data, "group": "g", "overlap": "extrapolate"}
    errors = qb.quantile_effects(**call, thresholds=[-1.64, 0], **QUICK).standard_errors([-1.64]).std_error
    assert errors[2] > np.sqrt(2 * 0.05 * 0.95 / 100)
    with pytest.warns(qb.SmallSampleWarning, match="26 columns for 100 rows"):
        qb.quantile_effects(**call, thresholds=[-1.64, 0], refit="exact", draws=20, rng=1)


# ---- Rare and massed outcomes


@pytest.mark.parametrize(("first", "second"), [((0, 100), (20, 1000)), ((3, 40), (0, 40)), ((0, 10), (10, 10))])
def test_score_errors_are_wilsons_and_newcombes(first, second):
    terms, z = [Rare.share(np.array([events / rows]), rows) for events, rows in (first, second)], stats.norm.ppf(0.975)
    variances, shares = [term.variance / term.rows for term in terms], (first[0] / first[1], second[0] / second[1])
    alone = shares[0] + z * score_errors(variances[0], terms[:1])[:, 0] * [-1, 1]
    np.testing.assert_allclose(alone, proportion_confint(*first, method="wilson"), atol=1e-9)
    difference = shares[0] - shares[1] + z * score_errors(sum(variances), terms)[:, 0] * [-1, 1]
    np.testing.assert_allclose(difference, confint_proportions_2indep(*first, *second, method="newcomb"), atol=1e-9)


@pytest.mark.parametrize("rare", [0, 1])
def test_a_small_arm_without_events_is_no_finding(rare):
    happened, group = np.r_[np.arange(1000) < 20, np.zeros(100, bool)], np.repeat([0, 1], [1000, 100])
    result = qb.quantile_effects(np.where(happened, rare, 1 - rare), group=group, **QUICK)
    for table in result.cdf_effect(0), result.functional("mean").tail(1):
        assert table.lower.item() < 0 < table.upper.item()
    assert result.test().p_value[0] > 0.1 and result.functional("mean")[:2].lower.between(0, 1).all()
    assert result.functional("mean")[:2].upper.between(0, 1).all()


@pytest.mark.parametrize(("sign", "side"), [(1, "above"), (-1, "below")])
@pytest.mark.parametrize("options", [QUICK, {"bootstrap": "exact"}])
def test_a_massed_outcome_shows_what_moved(sign, side, options):
    rng, group = np.random.default_rng(0), np.repeat([0, 1], 5000)
    revenue = sign * (rng.random(10_000) < 0.02 * (1 + group)) * rng.lognormal(3, 0.5, 10_000)
    result = qb.quantile_effects(revenue, group=group, **options)
    printed = " ".join(repr(result).split())
    assert (result.effect()[["lower", "upper"]] == 0).all(axis=None) or "bootstrap" in options
    assert "every quantile in the table is 0" in printed and f"the share {side} 0 is" in printed
    assert result.test().p_value[0] < 0.01 and not result.differences().empty
    named = qb.quantile_effects(revenue, group=group, prob_range=(0.05, 0.95), **options)
    assert named.test().p_value[0] == 1 and "test of no effect" not in " ".join(repr(named).split())


def test_probabilities_in_place_of_outcomes_get_a_hint():
    result = qb.quantile_effects("reading", qb.datasets.load_star(), group="class", **QUICK)
    for read in result.standard_errors, result.cdf, result.cdf_effect:
        with pytest.warns(qb.QuantbookWarning, match=r"read as values of the outcome.*use quantile\(\)"):
            read([0.1, 0.5])
    result.standard_errors([0, 450])


# ---- Heavy tails


def pareto(index, rows, seed=0):
    return 1 + np.random.default_rng(seed).pareto(index, rows)


@pytest.mark.parametrize("index", [1.5, 2, 4])
def test_the_tail_fit_is_scipys(index):
    y = np.sort(pareto(index, 400))
    tail = fit_tail(y, np.full(400, 1 / 400), 400)
    count = round(tail.rows)
    assert tail.shape == pytest.approx(stats.genpareto.fit(y[-count:] - y[-count - 1], floc=0)[0], abs=0.04)


def test_the_limits_of_a_mean_follow_the_outcomes_units_and_sign():
    def limits(y):
        return qb.quantile_bands(y, draws=4000, rng=1).functional("mean")[["lower", "upper"]].to_numpy()[0]

    y = pareto(2, 300)
    plain = limits(y)
    assert plain[1] - y.mean() > 2 * (y.mean() - plain[0])
    np.testing.assert_allclose(limits(1e6 * y + 5e6), 1e6 * plain + 5e6, rtol=1e-4)
    np.testing.assert_allclose(-limits(-y)[::-1], plain, rtol=0.02)


@pytest.mark.parametrize("seed", range(5))
def test_summaries_stay_in_their_natural_range(seed):
    result = qb.quantile_effects(pareto(1.1, 80, seed), group=[0, 1] * 40, **QUICK)
    with warnings.catch_warnings(action="ignore", category=qb.SmallSampleWarning):
        gini, lorenz = result.functional("gini"), result.lorenz().query("name != 'total'")
        assert (result.functional("sd").lower[:2] >= 0).all() and (result.functional("mean").lower[:2] >= 0).all()
    for table in gini[:2], lorenz:
        assert (table.lower >= 0).all() and (table.upper <= 1).all()
    assert -1 <= gini.lower[2] <= gini.upper[2] <= 1


def test_each_summary_warns_at_its_own_weight_of_tail():
    moderate, extreme = (qb.quantile_bands(pareto(index, 2000), **QUICK) for index in (2.5, 1))
    moderate.functional("mean"), moderate.functional("gini"), extreme.functional("90-10")
    for result, name in (moderate, "variance"), (extreme, "mean"), (extreme, "gini"):
        with pytest.warns(qb.SmallSampleWarning, match=f"heavy tail.*limits for its {name}"):
            result.functional(name)
    with pytest.warns(qb.SmallSampleWarning, match="heavy tail.*Gini"):
        qb.rif_regression("y ~ x", two_groups(2000).assign(y=pareto(1.3, 2000)), statistic="gini", **QUICK)


def test_the_mean_effect_is_as_sensitive_as_a_t_test():
    """The guards cost nothing where the t-test is right."""
    ratios = []
    for seed in range(20):
        data = two_groups(100, 100, seed=seed)
        ours = qb.quantile_effects("y", data, group="g", rng=seed).functional("mean").iloc[-1]
        theirs = stats.ttest_ind(data.y[100:], data.y[:100], equal_var=False).confidence_interval()
        ratios.append((ours.upper - ours.lower) / (theirs.high - theirs.low))
    assert 0.98 < np.mean(ratios) < 1.03


def test_a_counterfactual_takes_its_group_as_a_redundant_covariate():
    def effect(formula):
        options = {"group": "g", "covariates": lambda people: people.assign(x=people.x / 2 + 0.2), "thresholds": 10}
        return qb.counterfactual(formula, two_groups(100, 100), **options, **QUICK).effect(0.5).estimate[0]

    assert effect("y ~ x + g") == effect("y ~ x")


def test_a_top_coded_outcome_has_no_tail():
    """Weeks of benefit look like a Pareto law up to their cap of 182."""
    claims = qb.datasets.load_injury().query("state == 'Kentucky' and period == 'after'")
    means = qb.quantile_effects("weeks", claims, group="earner", **QUICK).functional("mean")
    assert ((means.upper - means.estimate) / (means.estimate - means.lower) < 1.5).all()
