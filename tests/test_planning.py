"""Plans beside the textbook's formulas, and the stored simulations of experiments beside fresh ones."""

import numpy as np
import pandas as pd
import pytest
from rates import assert_rarely, pooled
from scipy import stats
from statsmodels.stats.power import NormalIndPower, TTestIndPower
from statsmodels.stats.proportion import proportion_effectsize

import quantbook as qb
from simulations import experiments
from simulations.runner import RESULTS, run_design

NORMAL = stats.norm.ppf((np.arange(3000) + 0.5) / 3000)
ROWS_NOISE = 0.1  # of a size: it goes with 0.04 of power


@pytest.mark.parametrize("shift", [0.8, -0.25, 0.002])
def test_a_normal_mean_needs_what_a_t_test_does(shift):
    found = qb.plan(NORMAL, shift=shift, rng=1).tidy().set_index("question")
    assert found.rows["mean"] == pytest.approx(2 * (2.8016 / shift) ** 2 + 1, rel=ROWS_NOISE)
    assert found.rows["quantile 0.5"] == pytest.approx(np.pi * (2.8016 / shift) ** 2 + 2, rel=2 * ROWS_NOISE)
    assert found.power.between(0.8, 0.84).all()


def test_the_power_at_a_size_and_its_curve():
    result = qb.plan(NORMAL, shift=0.3, rows=120, level=0.9, rng=1)
    curve = result.curve().query("question == 'mean'")
    assert (result.tidy().rows == 120).all() and curve.rows.min() < 120 < curve.rows.max()
    expected = [TTestIndPower().power(0.3, rows, 0.1) for rows in [120, *curve.rows]]
    np.testing.assert_allclose([result.tidy().power[0], *curve.power], expected, atol=0.05)


def test_a_shift_in_a_share_is_in_points_and_leaves_the_median_alone():
    result = qb.plan(np.arange(1000) < 100, shift=0.03, rng=1)
    expected = NormalIndPower().solve_power(proportion_effectsize(0.13, 0.1), power=0.8, alpha=0.05)
    assert result.tidy().rows[0] == pytest.approx(expected, rel=ROWS_NOISE) and np.isinf(result.tidy().rows[2])
    assert "No study is large enough to show the effect on the median" in " ".join(result.conclusion().paragraphs)


def test_clusters_cost_their_design_effect_and_a_covariate_saves_its_share():
    rng, village = np.random.default_rng(0), np.arange(6000) // 10
    x = rng.normal(size=6000)
    pilot = pd.DataFrame(
        {"y": rng.normal(size=600)[village] / 2 + x + rng.normal(size=6000), "x": x, "village": village}
    )
    rows, clustered, adjusted = (
        qb.plan(formula, pilot, shift=0.35, cluster=cluster, rng=1).tidy().iloc[0]
        for formula, cluster in [("y", None), ("y", "village"), ("y ~ x", None)]
    )
    design_effect = 10 * pilot.groupby("village").y.mean().var() / pilot.y.var()
    assert clustered.rows == 10 * clustered.clusters == pytest.approx(design_effect * rows.rows, rel=1.5 * ROWS_NOISE)
    assert adjusted.rows == pytest.approx((1 - pilot.y.corr(pilot.x) ** 2) * rows.rows, rel=1.5 * ROWS_NOISE)


@pytest.mark.parametrize(
    ("pilot", "options", "message"),
    [
        (NORMAL, {}, "shift= or factor="),
        (NORMAL, {"shift": 1, "factor": 2}, "factor cannot be used with shift"),
        (NORMAL, {"shift": 0}, "is no effect"),
        (NORMAL, {"factor": 1.1}, "never negative"),
        (NORMAL, {"shift": 1, "power": 80}, "write 0.8"),
        (NORMAL, {"shift": 1, "power": 0.9, "rows": 50}, "power cannot be used with rows"),
        (NORMAL[:10], {"shift": 1}, "in 10 rows, and needs 20"),
        (np.ones(50), {"shift": 1}, "has one value"),
        (NORMAL > 0, {"shift": 2}, "cannot move by 2"),
    ],
)
def test_bad_input_is_refused_by_name(pilot, options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.plan(pilot, **options)


# ---- The stored simulations

STATEMENTS = ["band", "parts", "mean", "conclusion", "lottery", "contrast parts", "contrast mean"]


def stored(name):
    table = pd.read_csv(RESULTS / f"{name}.csv")
    assert list(table.design.unique()) == [design.name for design in experiments.TABLES[name].designs]
    assert (table.replications >= 1000).all()
    return table.pivot(index="design", columns="measure", values="ours")


def test_the_real_analysis_has_the_planned_power():
    rates = stored("planning")
    assert ((rates.found - rates.planned).abs() <= 0.05).all()


def test_every_design_keeps_its_level():
    rates = stored("audit-experiments")
    assert (rates[STATEMENTS].min(axis=1) >= 0.935).all() and rates.warns.max() < 0.1
    assert (rates["over paired t"].dropna() - 1).abs().max() < 0.1


@pytest.mark.filterwarnings("ignore::quantbook.errors.QuantbookWarning")
def test_fresh_samples_keep_it_too():
    table = experiments.TABLES["audit-experiments"]
    fresh = pooled(pd.concat(run_design(table, design, 6) for design in table.designs)).loc[STATEMENTS[:4]]
    assert_rarely(1 - fresh.ours, fresh.replications)
