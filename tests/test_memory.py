"""Work that would not fit is refused before any of it is done, with what to reduce."""

import time

import numpy as np
import pandas as pd
import pytest

import quantbook as qb
from quantbook.bootstrap import blocks
from quantbook.formulas.basis import Basis
from quantbook.pipeline import collapse, draws

ESTIMATORS = {
    "quantile_bands": qb.quantile_bands,
    "quantile_effects": lambda *given, **options: qb.quantile_effects(*given, group="g", **options),
    "compliers": lambda *given, **options: qb.quantile_effects(*given, group="g", instrument="g", **options),
    "decompose": lambda *given, **options: qb.decompose(*given, group="g", **options),
    "counterfactual": lambda *given, **options: qb.counterfactual(*given, covariates=lambda d: d, **options),
    "specification_test": qb.specification_test,
    "effect_bounds": lambda *given, **options: qb.effect_bounds(*given, group="g", **options),
}
ALL = ESTIMATORS | {"conditional_interval": qb.conditional_interval}


@pytest.fixture(scope="module")
def data():
    rng, rows = np.random.default_rng(0), np.arange(4000)
    columns = {"y": rng.normal(size=4000), "x": rng.random(4000), "g": rows % 2, "person": rows, "household": rows // 2}
    return pd.DataFrame(columns | {name: rng.integers(size, size=4000) for name, size in {"a": 70, "b": 90}.items()})


@pytest.fixture(autouse=True)
def default_limit(monkeypatch):
    monkeypatch.delenv("QUANTBOOK_MEMORY_LIMIT", raising=False)
    yield
    qb.set_memory_limit(None)


class Started(Exception):
    """Some slow work began."""


def start(*_, **__):
    raise Started


@pytest.fixture
def no_fits(monkeypatch):
    monkeypatch.setattr(collapse, "fit_model", start)
    monkeypatch.setattr(draws, "run_tasks", start)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ("C(person)", "4,001 columns.*'person' has 4,000 levels.*cluster"),
        ("x * C(household)", "4,002 columns.*'household' has 2,000 levels.*cluster"),
        ("x + C(a) * C(b)", "6,462 columns.*'b' has 90 levels.*fewer levels or covariates"),
    ],
)
def test_too_many_columns(name, data, covariates, message, no_fits, monkeypatch):
    monkeypatch.setattr(Basis, "of", start)
    with pytest.raises(qb.SizeError, match=message + ".*set_memory_limit"):
        ALL[name](f"y ~ {covariates}", data)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_too_many_thresholds_times_draws(name, data, no_fits):
    formula = "y" if name == "effect_bounds" else "y ~ x"  # with covariates, it keeps one number for each draw
    with pytest.raises(qb.SizeError, match=r"1,000,000 draws at .* thresholds.*limit is 4 GB.*fewer draws"):
        ESTIMATORS[name](formula, data, draws=1_000_000)


@pytest.mark.parametrize("name", ["quantile_bands", "quantile_effects", "decompose", "counterfactual"])
def test_the_draws_of_many_coefficients_count_too(name, data, no_fits):
    with pytest.raises(qb.SizeError, match="40,000 draws"):
        ESTIMATORS[name]("y ~ C(a) + C(b)", data, draws=40_000, refit="exact")


@pytest.mark.parametrize("name", ESTIMATORS)
def test_too_many_thresholds_times_columns(name, data, no_fits):
    qb.set_memory_limit(0.5)
    with pytest.raises(qb.SizeError, match=r"at [\d,]+ thresholds.*fewer"):
        ESTIMATORS[name]("y ~ C(a) + C(b)", data, draws=20, thresholds=4000)


def test_the_user_can_raise_the_limit(data, monkeypatch, tmp_path):
    def run():
        return qb.quantile_bands("y", data, draws=100, rng=1)

    run().save(tmp_path / "run.qb")
    monkeypatch.setenv("QUANTBOOK_MEMORY_LIMIT", "0.001")
    for call in run, lambda: qb.load(tmp_path / "run.qb"):
        with pytest.raises(qb.SizeError, match=r"limit is 0\.001 GB"):
            call()
    qb.set_memory_limit(1)
    assert run().cdf().equals(qb.load(tmp_path / "run.qb").cdf())


def test_a_slow_call_shows_its_time_and_a_quiet_one_does_not(monkeypatch, capsys):
    monkeypatch.setattr(blocks, "_PATIENCE", 0)
    monkeypatch.setattr(blocks, "_TICK", 0.01)
    for progress in False, True:
        with blocks.stopwatch(progress, "A fit"):
            time.sleep(0.3)
        assert ("A fit: working" in capsys.readouterr().err) == progress


def test_twenty_arms_share_their_points():
    y = np.random.default_rng(0).normal(size=8000)
    two, twenty = (qb.quantile_effects(y, group=np.arange(8000) % arms, draws=20, rng=1) for arms in (2, 20))
    assert twenty._estimates.draws.size < 3 * two._estimates.draws.size
    medians = [np.quantile(y[k::20], 0.5, method="inverted_cdf") for k in range(20)]
    np.testing.assert_allclose(twenty.quantile(0.5).estimate, medians, atol=0.01)  # a step of the grid is 0.003


def test_many_censored_rows_take_one_step_and_get_the_same_errors(monkeypatch):
    rng = np.random.default_rng(0)
    y, end = rng.exponential(size=(2, 24_000)) * [[1], [2]]
    errors = []
    for most in collapse.MOST_POINTS_IN_ALL, 10**6:
        monkeypatch.setattr(collapse, "MOST_POINTS_IN_ALL", most)
        result = qb.quantile_bands(np.minimum(y, end), event=y <= end, draws=2000, rng=1)
        errors.append(result.standard_errors([0.2, 0.7, 2.0]).std_error.to_numpy())
    assert not np.array_equal(*errors)
    np.testing.assert_allclose(*errors, rtol=0.1)  # three and a half times the noise of their ratio
