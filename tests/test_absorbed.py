"""A factor with many levels gets no dummies. That must change nothing but the time."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from rates import assert_rarely

import quantbook as qb
from quantbook.formulas import encoding
from quantbook.samples.sample import make_sample
from simulations import wide
from simulations.runner import RESULTS

FORMULA = "y ~ x + sex + C(school)"
pytestmark = pytest.mark.filterwarnings("ignore::quantbook.errors.OverlapWarning")


def pupils(levels=40, each=30, seed=0):
    rng, row = np.random.default_rng(seed), np.arange(levels * each)
    school, x, sex = row // each, rng.normal(50, 10, len(row)), rng.choice(["f", "m"], len(row))
    y = 0.5 * rng.normal(size=levels)[school] + 0.05 * x + 0.3 * (sex == "f") + rng.normal(size=len(row))
    design = {"w": rng.uniform(0.5, 2, len(row)), "room": row // 10, "region": school % 3, "roll": 7.3 * school}
    return pd.DataFrame({"y": y, "x": x, "sex": sex, "school": school + 1, "arm": row % 2, **design})


def both_ways(monkeypatch, call):
    absorbed = call()
    assert callable(absorbed._coefficients[0].influence)
    monkeypatch.setattr(encoding, "_FEWEST_ABSORBED", 10**9)
    return absorbed, call()


def effects(formula=FORMULA, data=None, **options):
    options = {"group": "arm", "draws": 60, "thresholds": 15, "rng": 1} | options
    return qb.quantile_effects(formula, pupils() if data is None else data, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"model": "probit"},
        {"model": "linear"},
        {"weights": "w", "cluster": "room", "strata": "region"},
        {"population": "treated"},
        {"blocks": "region"},
        {"formula": "y ~ x + C(school) + roll"},
        {"formula": "y ~ C(school) + x * sex"},
    ],
    ids=str,
)
def test_estimates_and_limits_are_those_with_dummies(options, monkeypatch):
    absorbed, plain = both_ways(monkeypatch, lambda: effects(**options))
    for table in (lambda each: each.cdf(np.arange(0.0, 6))), qb.Bands.parts:
        found, expected = table(absorbed), table(plain)
        np.testing.assert_allclose(found.estimate, expected.estimate, atol=1e-6)
        np.testing.assert_allclose(found[["lower", "upper"]], expected[["lower", "upper"]], atol=1e-3)
    assert absorbed.summary().notes == plain.summary().notes and " 0 of" in absorbed.summary().facts["Model"]


@pytest.mark.parametrize("term", ["Intercept", "x", "sex[T.m]", "C(school)[T.7]"])
def test_every_term_keeps_its_coefficient_and_its_band(term, monkeypatch, tmp_path):
    absorbed, plain = both_ways(monkeypatch, lambda: effects(data=pupils(each=200), thresholds=[2, 2.5, 3]))
    pd.testing.assert_frame_equal(absorbed.coefficients(term), plain.coefficients(term), rtol=2e-3, atol=1e-4)
    absorbed.save(tmp_path / "wide.qb")
    for again in qb.load(tmp_path / "wide.qb"), pickle.loads(pickle.dumps(absorbed)):
        pd.testing.assert_frame_equal(again.coefficients(term), absorbed.coefficients(term))


def test_a_decomposition_absorbs_too(monkeypatch):
    absorbed, plain = both_ways(monkeypatch, lambda: qb.decompose(FORMULA, pupils(), group="arm", variance=True, rng=1))
    np.testing.assert_allclose(*(each.functional("between").estimate for each in (absorbed, plain)), atol=1e-5)


def test_the_fit_is_statsmodels_logit():
    data = pupils(each=100)
    dummies = pd.get_dummies(data[["x", "school"]], columns=["school"], dtype=float)
    expected = sm.Logit(1.0 * (data.y <= 2.5), dummies).fit(disp=False).params["x"]
    found = qb.quantile_bands("y ~ x + C(school)", data, thresholds=[2.5], draws=20).coefficients("x")
    assert found.estimate.item() == pytest.approx(expected, rel=1e-8)


def test_no_dummy_is_formed_unless_the_factor_is_in_another_term():
    def width(formula):
        return make_sample(formula, pupils(), absorb=True).design.x.shape[1]

    assert [width(each) for each in (FORMULA, "y ~ x * C(school)", "y ~ x + school")] == [4, 80, 3]


def test_a_level_that_one_group_lacks_is_named_or_trimmed():
    data = pupils().query("school != 1 or arm == 0")
    with pytest.raises(qb.OverlapError, match=r"15 rows .* school = '?1"):
        effects(data=data)
    assert "15 outside the overlap" in effects(data=data, overlap="trim").summary().facts["Rows"]


def test_thin_levels_keep_the_level_in_the_stored_audit():
    table = pd.read_csv(RESULTS / "audit-wide.csv")
    assert list(table.design.unique()) == [design.name for design in wide.TABLES["audit-wide"].designs]
    for _, rates in table.query("measure != 'warns'").groupby("design"):
        worst = rates.nsmallest(1, "ours")
        assert_rarely(1 - worst.ours, worst.replications)


def test_a_logit_with_unequal_thin_levels_warns_and_finds_nothing():
    """With the logit's own errors, over a fifth of these samples show an effect."""
    rng = np.random.default_rng(0)
    runs = pd.DataFrame(wide.thin_levels([(20, 4)], 1000, "y ~ x + C(level)", "count", "logit", rng) for _ in range(20))
    assert runs.warns.all() and runs.conclusion.sum() >= 18
