"""Agreement with independent programs on real data. Each file in reference/ names its source."""

import json
from pathlib import Path

import numpy as np
import pytest

import quantbook as qb

OREGON, WAGES = (
    json.loads((Path(__file__).parent / "reference" / f"{n}.json").read_text()) for n in ("oregon", "wages")
)
WAGE_FORMULA = "log(wage) ~ C(union) + C(education) + C(experience) + C(married) + C(nonwhite)"


def oregon(model, formula="visits ~ C(wave) * C(household_size)", **options):
    return qb.quantile_effects(
        formula,
        qb.datasets.load_oregon(),
        group="lottery",
        baseline="lost",
        weights="weight",
        cluster="household",
        thresholds=range(16),
        model=model,
        rng=1,
        **options,
    )


@pytest.mark.parametrize(("model", "tolerance"), [("logit", 0.10), ("poisson", 0.25)])
def test_oregon_matches_discreteq(model, tolerance):
    result, expected, ratios = oregon(model, inference="published"), OREGON[model], []
    for ours, theirs in ("lost", "control"), ("won", "treated"):
        table = result.cdf(range(16)).set_index("name").loc[ours]
        np.testing.assert_allclose(table.estimate, expected[f"cdf_{theirs}"], atol=1e-6, rtol=0)
        width = np.subtract(expected[f"cdf_{theirs}_upper"], expected[f"cdf_{theirs}_lower"])
        ratios += list(((table.upper - table.lower) / width)[:9])
    assert abs(np.mean(ratios) - 1) < tolerance
    assert result.effect(expected["probs"]).estimate.tolist() == expected["effect"]


def test_oregon_effect_band_matches_discreteq():
    effect, expected = oregon("logit", inference="published").effect(OREGON["logit"]["probs"]), OREGON["logit"]
    # The two runs have different draws, so a limit that lies on a jump may differ by one step.
    gaps = np.r_[effect.lower - expected["effect_lower"], effect.upper - expected["effect_upper"]]
    assert np.abs(gaps).max() <= 1 and np.count_nonzero(gaps) <= 3


def test_every_link_agrees_on_oregons_saturated_design():
    logit = oregon("logit", draws=50).cdf()
    for link in ("gamma", "probit", "linear"):
        np.testing.assert_allclose(oregon(link, draws=50).cdf().iloc[:, 1:], logit.iloc[:, 1:], atol=1e-9)


TOLERANCES = {"location": 1e-4, "cox": 1e-3, "quantile": 0.005}


@pytest.mark.parametrize("model", WAGES["counterfactual_cdf"])
def test_wage_counterfactual_matches_r(model):
    result = qb.decompose(
        WAGE_FORMULA,
        qb.datasets.load_wages(),
        group="period",
        weights="weight",
        thresholds=WAGES["thresholds"],
        model=model,
        refit="one-step",
        draws=20,
        rng=1,
    )
    cdf = result.cdf().pivot(index="y", columns="name", values="estimate")
    np.testing.assert_allclose(cdf["1983-1985"], WAGES["observed_first"], atol=1e-8, rtol=0)
    np.testing.assert_allclose(cdf["2003-2005"], WAGES["observed_second"], atol=1e-8, rtol=0)
    expected = WAGES["counterfactual_cdf"][model]
    np.testing.assert_allclose(cdf["counterfactual"], expected, atol=TOLERANCES.get(model, 1e-6), rtol=0)
