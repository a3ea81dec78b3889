"""Lee's bounds, beside a direct computation on Job Corps and beside a linear program."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from trials import extract, reference

import quantbook as qb
from quantbook.effects import attrition
from quantbook.pipeline.statistics import Block, Derivative

BOUNDS = ["lower_bound", "upper_bound"]


def test_job_corps_matches_the_formulas():
    expected, data = reference("lee_bounds"), extract("jobcorps")
    every_value = np.unique(data.earnings.dropna())
    result = qb.attrition_bounds("earnings", data, group="assignment", thresholds=every_value, draws=200, rng=1)
    for table, wanted in (result.functional("mean"), "mean"), (result.effect(expected["probs"]), "quantile"):
        for bound in BOUNDS:
            np.testing.assert_allclose(table[bound], expected[wanted][bound], atol=1e-6)
        assert (table.lower < table.lower_bound).all() and (table.upper_bound < table.upper).all()
    assert f"{expected['trimmed_share']:.1%}" in result.summary().facts["Trimmed"]


def trial(seed, rows=600):
    """Simulated: a count with heavy ties. In one site the treated are seen more often, and in the other less."""
    rng = np.random.default_rng(seed)
    arm, site = rng.integers(2, size=(2, rows))
    y = np.where(rng.random(rows) < 0.7 + 0.2 * (arm == site), rng.poisson(1 + 4 * site + arm), np.nan)
    return pd.DataFrame({"y": y, "arm": arm, "site": site, "w": rng.uniform(0.5, 2, rows)})


def by_linear_program(data, cell):
    """The least and the most effect on the mean, over every way to pick those who are seen either way."""
    ends, either_way = np.zeros(2), 0
    for _, rows in data.groupby(cell):
        size, arms = rows.w.sum(), [rows[rows.arm == k] for k in (0, 1)]
        kept = min(arm.w[arm.y.notna()].sum() / arm.w.sum() for arm in arms)
        either_way += size * kept
        for sign, arm in zip((-1, 1), arms, strict=True):
            y, most = arm.y.dropna(), (arm.w / arm.w.sum())[arm.y.notna()]
            program = {"A_eq": np.ones((1, len(y))), "b_eq": [kept], "bounds": [(0, each) for each in most]}
            ends += size * np.array(
                [optimize.linprog(sign * y, **program).fun, -optimize.linprog(-sign * y, **program).fun]
            )
    return ends / either_way


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("formula", ["y", "y ~ site"])
def test_ties_weights_and_a_covariate_match_a_linear_program(formula, seed):
    data = trial(seed)
    result = qb.attrition_bounds(formula, data, group="arm", weights="w", draws=50, rng=1)
    expected = by_linear_program(data, data.site * ("~" in formula))
    np.testing.assert_allclose(result.functional("mean")[BOUNDS].iloc[0], expected, atol=1e-7)
    np.testing.assert_allclose(result.parts()[BOUNDS].mean(), expected, atol=1e-7)


def test_the_influence_is_the_derivative(monkeypatch):
    runs, bootstrap = [], attrition.bootstrap
    monkeypatch.setattr(attrition, "bootstrap", lambda *given: runs.append(bootstrap(*given)) or runs[0])
    qb.attrition_bounds("y ~ site", trial(0), group="arm", weights="w", draws=20, rng=1)
    collapsed = runs[0].collapsed
    units = collapsed.sampling.units(collapsed.pattern, np.random.default_rng(0), 2000)
    derivative = Derivative(Block.of_sample(collapsed), units.loadings, np.arange(len(collapsed.grid.points)))
    for curve in runs[0].curves:
        np.testing.assert_allclose(curve.influence(derivative), derivative.differences(curve), atol=1e-7)


def test_with_nobody_lost_it_is_the_plain_effect():
    data = trial(0).dropna()
    bounds, plain = (
        each("y", data, group="arm", draws=4000, rng=1).functional("mean").iloc[-1]
        for each in (qb.attrition_bounds, qb.quantile_effects)
    )
    assert bounds.lower_bound == pytest.approx(plain.estimate) == bounds.upper_bound
    assert bounds.upper - bounds.lower == pytest.approx(plain.upper - plain.lower, rel=0.05)


def test_bounds_that_are_far_apart_need_only_a_one_sided_margin():
    result = qb.attrition_bounds("y", trial(0, 6000).query("site == 1"), group="arm", rng=1)
    mean, two_sided = result.functional("mean").iloc[0], result._bands.functional("mean").iloc[-1]
    assert (mean.upper - mean.upper_bound) / (two_sided.upper - two_sided.estimate) == pytest.approx(
        1.645 / 1.96, abs=0.01
    )


def test_a_computed_outcome_keeps_its_unseen_rows():
    data = trial(0)
    direct, computed = (
        qb.attrition_bounds(each, data.assign(z=np.log1p(data.y)), group="arm", rng=1) for each in ("z", "log(1 + y)")
    )
    np.testing.assert_allclose(direct.parts()[BOUNDS], computed.parts()[BOUNDS])


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ w", {}, "within each value of 'w', and there are 600"),
        ("y ~ site", {"site": lambda d: d.site + d.arm}, "occur in one group only"),
        ("y", {"y": np.nan}, "'y' is missing in every row"),
        ("y", {"y": lambda d: d.y.where(d.arm == 1)}, "has a value of 'y' in the other"),
        ("y", {"arm": lambda d: d.arm + d.site}, "exactly two groups"),
    ],
)
def test_bad_input_is_refused_by_name(formula, change, message):
    with pytest.raises(qb.InputError, match=message):
        qb.attrition_bounds(formula, trial(0).assign(**change), group="arm")


def test_a_summary_that_the_bounds_say_nothing_of_is_refused():
    with pytest.raises(qb.InputError, match="'gini' need not rise"):
        qb.attrition_bounds("y", trial(0), group="arm", draws=20).functional("gini")
