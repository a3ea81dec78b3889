"""Properties of the bands and of what is read from them."""

import dataclasses
import pickle
import threading
import time

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import quantbook as qb
from quantbook.bands.grid import make_steps
from quantbook.bands.inversion import StepBand
from quantbook.bands.shaping import SHAPES, shape_band
from quantbook.bootstrap.blocks import checkpoint, run_blocks
from quantbook.samples.support import Support

SEEDS = st.integers(0, 2**32)


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"arm": np.repeat(["a", "b"], 1500), "x": rng.integers(4, size=3000), "w": rng.uniform(1, 3, 3000)}
    )
    table["count"] = rng.poisson(2 + table.x / 2 + (table.arm == "b"))
    table["wage"] = np.exp(0.2 * table.x + 0.2 * (table.arm == "b") + rng.normal(0, 0.6, 3000))
    table["spending"] = table.wage * (rng.random(3000) < 0.6)
    return table


def effects(formula, data, **options):
    return qb.quantile_effects(formula, data, **{"group": "arm", "draws": 300, "rng": 1, **options})


@given(SEEDS, st.booleans(), st.sampled_from(SHAPES))
def test_a_band_that_holds_on_any_grid_holds_everywhere(seed, counts, shape):
    rng = np.random.default_rng(seed)
    law = stats.poisson(4) if counts else stats.norm(4, 2)
    thresholds = np.unique(rng.uniform(0, 9, rng.integers(1, 12)).round(rng.integers(2)))
    truth, size = law.cdf(thresholds), len(thresholds)
    limits = shape_band(truth - rng.uniform(0, 0.2, size), truth + rng.uniform(0, 0.2, size), shape)
    band = StepBand(make_steps(thresholds, Support(0.0, counts=True) if counts else Support()), *limits)
    y, probs = np.r_[thresholds, rng.uniform(-3, 15, 200)], rng.uniform(1e-6, 1 - 1e-6, 200)
    for (lower, upper), value in (band.cdf(y), law.cdf(y)), (band.quantile(probs), law.ppf(probs)):
        assert np.all(lower <= value + 1e-12) and np.all(value <= upper + 1e-12)


@given(SEEDS, st.sampled_from([None, 3, 10]))
def test_observed_quantiles_equal_numpys_on_any_grid(seed, thresholds):
    rng = np.random.default_rng(seed)
    y, w = rng.normal(size=400).round(rng.integers(3)), rng.integers(1, 4, 400)
    probs = np.linspace(0.05, 0.95, 19)
    table = qb.quantile_bands(y, weights=w, thresholds=thresholds, draws=20, rng=seed, n_jobs=1).quantile(probs)
    ordered = np.sort(np.repeat(y, w))
    assert table.estimate.tolist() == ordered[-(-len(ordered) * np.arange(1, 20) // 20) - 1].tolist()
    assert (table.lower <= table.estimate).all() and (table.estimate <= table.upper).all()
    assert table.lower.is_monotonic_increasing and table.upper.is_monotonic_increasing


def test_limits_are_infinite_past_the_last_threshold_or_end_with_the_support(trial):
    assert effects("count", trial, thresholds=[0, 1, 2, 3]).quantile(0.9).upper.tolist() == [np.inf] * 2
    assert effects("count", trial, thresholds=[0, 1, 2, 3], support=range(30)).quantile(0.9).upper.tolist() == [29] * 2
    outside = effects("count", trial, prob_range=(0.2, 0.8), support="counts").quantile([0.1, 0.9])
    assert outside.lower[0] == 0 and outside.upper[1] == np.inf
    with pytest.raises(qb.InputError, match=r"'count'.*outside"):
        effects("count", trial, support=(0, 5))


def test_a_mass_point_has_an_exact_quantile(trial):
    for formula in "spending", "spending ~ x":
        assert effects(formula, trial).quantile(0.2).iloc[:, 2:].to_numpy().tolist() == [[0, 0, 0]] * 2


def test_bands_are_nested(trial):
    result = effects("wage", trial)

    def width(table):
        return (table.upper - table.lower).to_numpy()

    joint, single, pointwise = (width(result.cdf([1, 1.5, 2], band)) for band in ("joint", "single", "pointwise"))
    assert np.all(joint > single) and np.all(single > pointwise)
    assert np.all(width(result.with_level(0.8).cdf([1, 1.5, 2])) < joint)
    assert np.all(width(result.with_prob_range((0.3, 0.7)).cdf([1, 1.5, 2])) < joint)
    assert result.with_level(0.8).effect().equals(effects("wage", trial, level=0.8).effect())
    assert np.all(width(result.effect(band="direct")) > width(result.effect(band="pointwise")))


def test_pointwise_limits_are_the_textbook_ones(trial):
    result = effects("count", trial, draws=4000)
    shares = (trial["count"] <= 3).groupby(trial.arm).mean()
    row = result.cdf_effect(3, band="pointwise").iloc[0]
    assert row.estimate == pytest.approx(shares["b"] - shares["a"])
    assert row.upper - row.estimate == pytest.approx(1.96 * np.sqrt((shares * (1 - shares)).sum() / 1500), rel=0.06)
    mean = result.functional("mean").iloc[-1]
    assert mean.upper - mean.estimate == pytest.approx(
        1.96 * np.sqrt(trial.groupby("arm")["count"].var().sum() / 1500), rel=0.06
    )


def test_ratios_and_restricted_pairs(trial):
    published, result = effects("wage", trial, inference="published"), effects("wage", trial)
    quantiles, box = published.quantile(0.5), result.quantile(0.5)
    assert published.ratio(0.5).lower[0] == quantiles.lower[1] / quantiles.upper[0]
    assert box.lower[1] / box.upper[0] < result.ratio(0.5).lower[0] < result.ratio(0.5).estimate[0]
    with pytest.raises(qb.InputError, match="negative"):
        effects("log(wage)", trial).ratio()
    same = effects("count", trial.assign(arm=np.arange(3000) % 2))
    probs = np.linspace(0.05, 0.95, 91)
    assert same.effect(probs).lower.min() < 0 == same.effect(probs, allowed=lambda new, old: new >= old).lower.min()


@pytest.mark.parametrize(("formula", "thresholds"), [("wage", None), ("wage", [1, 2]), ("wage ~ C(x)", [1, 2])])
def test_functionals_equal_their_definitions_whatever_the_grid(trial, formula, thresholds):
    result = qb.quantile_bands(formula, trial, weights="w", thresholds=thresholds, draws=50, rng=1)
    y, w = trial.wage.to_numpy(), (trial.w / trial.w.sum()).to_numpy()
    order = np.argsort(y)
    expected = {"mean": w @ y, "variance": w @ (y - w @ y) ** 2, "gini": w @ np.abs(y[:, None] - y) @ w / (2 * w @ y)}
    for name, value in {**expected, "sd": expected["variance"] ** 0.5}.items():
        assert result.functional(name).estimate[0] == pytest.approx(value, rel=1e-4)
    assert result.functional(lambda v, p: p @ np.log(v)).estimate[0] == pytest.approx(w @ np.log(y), abs=1e-4)
    lorenz = np.interp(0.4, np.cumsum(w[order]), np.cumsum((w * y)[order]) / (w @ y))
    assert result.lorenz(0.4).estimate[0] == pytest.approx(lorenz, rel=1e-4)
    gap = -np.diff(np.quantile(y, [0.9, 0.1], weights=w, method="inverted_cdf"))[0]
    assert result.functional("90-10").estimate[0] == pytest.approx(gap, rel=0.01)


def test_quantile_gaps_with_ties_come_from_the_band(trial):
    result = effects("count", trial, inference="published")
    quantiles, gap = result.quantile([0.1, 0.9]), result.functional("90-10")
    assert (gap.lower[0], gap.upper[0]) == (
        quantiles.lower[1] - quantiles.upper[0],
        quantiles.upper[1] - quantiles.lower[0],
    )
    for call in (lambda: result.effect(band="direct"), lambda: result.test("ks")):
        with pytest.raises(qb.InputError, match="tied"):
            call()


def test_the_band_test_agrees_with_the_band(trial):
    result = effects("count", trial.iloc[1250:1750], draws=2000)
    for hypothesis, p_value in result.test("band").set_index("hypothesis").p_value.items():
        for level in (0.01, 0.5, 0.9, 0.99):
            band = result.with_level(level).effect(np.linspace(0.05, 0.95, 9001))
            above, below = band.lower.max(), band.upper.min()
            rejects = {"no effect": above > 0 or below < 0, "effect >= 0": below < 0, "effect <= 0": above > 0}
            assert (p_value < 1 - level) == rejects.get(hypothesis, above > below)


def test_a_decimal_shift_is_a_constant_effect(trial):
    tenths = trial["count"].to_numpy()[:1500] * 0.1
    tests = qb.quantile_effects(np.r_[tenths, tenths + 0.3], group=trial.arm, draws=200, rng=1).test()
    assert tests.p_value[0] < 0.01 and tests.p_value[1] > 0.9


def test_bands_from_draws_reproduce_the_pipeline(trial):
    result = effects("count", trial, support="counts", prob_range=(0.15, 0.9))
    stored = result._estimates
    estimates, draws = (
        dict(zip("ab", stored.estimate, strict=True)),
        dict(zip("ab", stored.draws.swapaxes(0, 1), strict=True)),
    )
    supplied = qb.bands_from_draws(stored.grid.points, estimates, draws, support="counts", prob_range=(0.15, 0.9))
    assert supplied.effect().equals(result.effect())
    assert qb.bands_from_draws(stored.grid.points, estimates, draws, baseline="b").effect().estimate.max() <= 0
    short = qb.bands_from_draws(stored.grid.points[:4], {"a": estimates["a"][:4]}, {"a": draws["a"][:, :4]})
    assert short.quantile(0.9).upper[0] == np.inf
    with pytest.raises(qb.InputError, match="leave out the top"):
        short.functional("mean")
    with pytest.raises(qb.InputError, match=r"draws\['a'\]"):
        qb.bands_from_draws(stored.grid.points, estimates, {**draws, "a": draws["a"].T})


def test_results_are_frozen_and_pickle(trial):
    result = effects("wage ~ x", trial, thresholds=10)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.level = 0.5
    table = result.cdf()
    table["y"] = table["estimate"] = 0.0
    copy = pickle.loads(pickle.dumps(result))
    assert (
        copy.cdf().equals(result.cdf()) and copy.coefficients().equals(result.coefficients()) and result.cdf().y.all()
    )
    assert "b minus a" in repr(copy) and "b minus a" in copy._repr_html_()


@pytest.mark.parametrize("view", ["effect", "quantile", "cdf", "cdf_effect", "ratio", "lorenz", "coefficients"])
def test_every_view_draws(trial, view):
    ax = effects("count ~ x", trial, draws=50).plot(view=view, parts=None)
    ax.figure.canvas.draw()
    curves = [line for line in ax.lines if not line.get_label().startswith("_")]
    assert curves and len(ax.collections) == len(curves)
    assert all(line.get_drawstyle().startswith("steps") for line in curves) == (view not in ("lorenz", "coefficients"))


def test_the_drawn_steps_are_the_tables(trial):
    result, probs = effects("count", trial), np.random.default_rng(0).uniform(0.05, 0.95, 500)
    x, y = result.plot().lines[-1].get_data()
    assert np.array_equal(y[np.searchsorted(x, probs)], result.effect(probs).estimate)


def test_progress_is_reported(trial, capsys):
    calls = []
    effects("count", trial, draws=600, progress=lambda done, total: calls.append((done, total)))
    assert calls == [(250, 600), (500, 600), (600, 600)]
    effects("count", trial, progress=True)
    assert "Bootstrap" in capsys.readouterr().err


def test_an_interrupt_stops_the_running_blocks():
    running, stopped = threading.Event(), threading.Event()

    def work(rng, size):
        if size == 2:
            running.wait(20)
            return
        running.set()
        try:
            for _ in range(2000):
                checkpoint()
                time.sleep(0.01)
        except Exception:
            stopped.set()
            raise

    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(run_blocks(work, 3, 2, np.random.default_rng(0), 2, interrupt))
    assert stopped.wait(20)
