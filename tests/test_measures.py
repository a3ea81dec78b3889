"""The summaries that people report: against R, against their definitions, and in simulation."""

import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rates import assert_rarely
from scipy import stats

import quantbook as qb

pytestmark = pytest.mark.filterwarnings("ignore::quantbook.errors.SmallSampleWarning")
CONVEY = json.loads((Path(__file__).parent / "reference" / "poverty.json").read_text())
AT_A_LINE = {"headcount": "headcount", "gap": "poverty-gap", "squared_gap": "squared-gap"}
MEASURES = {
    **{key: (name, CONVEY["line"]) for key, name in AT_A_LINE.items()},
    **{f"relative_{key}": (name, "60% of median") for key, name in AT_A_LINE.items()},
    "theil": ("theil", None),
    "mean_log_deviation": ("mld", None),
    "atkinson_1": ("atkinson", None),
    "top_10_share": ("top-10", None),
    "p90_p10": ("90/10", None),
}
CPS = qb.datasets.load_cps().assign(wage=lambda d: np.exp(d.log_wage))


@cache
def ilocos():
    path = Path(os.environ.get("QUANTBOOK_DATA", ".")) / "ilocos.csv.gz"
    if not path.exists():
        pytest.skip("ilocos.csv.gz is not in QUANTBOOK_DATA")
    households = pd.read_csv(path).query("`AP.income` > 0")
    return qb.quantile_bands(households["AP.income"], weights=households["AP.weight"], rng=1)


@pytest.mark.parametrize("key", MEASURES)
def test_the_estimates_are_those_of_convey(key):
    name, line = MEASURES[key]
    found = ilocos().functional(name, line=line).iloc[0]
    assert (
        found.estimate == pytest.approx(CONVEY[key]["estimate"], rel=1e-8)
        and found.lower < found.estimate < found.upper
    )


# Its error for the ratio of two quantiles is a kernel's, which a bootstrap need not match.
@pytest.mark.parametrize("key", [key for key in MEASURES if key != "p90_p10"])
def test_the_standard_errors_are_those_of_convey(key):
    name, line = MEASURES[key]
    assert ilocos().standard_errors(name, line=line).std_error[0] == pytest.approx(CONVEY[key]["se"], rel=0.1)


def test_each_effect_is_its_definition():
    visits = qb.datasets.load_nmes()
    result = qb.quantile_effects("visits", visits, group="insurance", draws=99, rng=1)
    no, yes = (visits.visits[visits.insurance == label] for label in ("no", "yes"))
    wins = stats.mannwhitneyu(yes, no).statistic / len(yes) / len(no)
    expected = [yes.mean() / no.mean() - 1, (yes > 2).mean() - (no > 2).mean(), (yes < 2).mean() - (no < 2).mean()]
    tables = [
        result.functional("mean", relative=True),
        result.functional("above", line=2),
        result.functional("headcount", line=2),
        result.functional("median"),
        result.win_probability(),
    ]
    assert [table.estimate.iloc[-1] for table in tables] == pytest.approx([*expected, yes.median() - no.median(), wins])


@pytest.mark.parametrize("name, line", [*list(MEASURES.values())[3:], ("above", 5), ("median", None)])
def test_a_decompositions_parts_add_up(name, line):
    result = qb.decompose("wage ~ school", CPS, group="gender", draws=49, thresholds=20, rng=1)
    found = result.functional(name, line=line).set_index("name")
    assert found.estimate["total"] == pytest.approx(found.estimate["composition"] + found.estimate["structure"])
    assert (found.lower <= found.upper).all()


@pytest.mark.parametrize("name", ["mean", "theil", "mld", "atkinson", "top-10", "headcount", "poverty-gap"])
def test_a_rif_coefficient_is_the_effect_of_moving_a_few_people(name):
    """Turn one in a thousand of the weight from men to women, and see how far the index moves."""
    line = {"line": 5} if name in AT_A_LINE.values() else {}
    is_woman = (CPS.gender == "female").to_numpy()
    share, step = is_woman.mean(), 1e-3

    def index(moved):
        weights = np.where(is_woman, (share + moved) / share, (1 - share - moved) / (1 - share))
        return qb.quantile_bands(CPS.wage, weights=weights, draws=20, rng=1).functional(name, **line).estimate[0]

    slope = qb.rif_regression("wage ~ gender", CPS, statistic=name, draws=20, rng=1, **line).tidy().estimate[1]
    assert slope == pytest.approx((index(step) - index(-step)) / (2 * step), rel=0.02)


def test_the_limits_cover_in_simulation():
    """Lognormal groups, of which one is 20% larger: so the indices of inequality do not differ."""
    sigma, missed = 0.6, []
    poor = stats.norm.cdf(np.log(0.7 / np.array([1, 1.2])) / sigma)
    for seed in range(300):
        rng = np.random.default_rng([23, seed])
        group = np.arange(400) % 2
        result = qb.quantile_effects(
            rng.lognormal(0, sigma, 400) * 1.2**group, group=group, draws=199, rng=rng, n_jobs=1
        )
        truths = [
            (result.functional("mean", relative=True), 0.2),
            (result.functional("median"), 0.2),
            (result.functional("headcount", line=0.7), poor[1] - poor[0]),
            (result.functional("headcount", line="60% of median"), 0),
            (result.win_probability(), stats.norm.cdf(np.log(1.2) / sigma / np.sqrt(2))),
            *((result.functional(name), 0) for name in ("theil", "mld", "atkinson", "90/10", "top-10")),
        ]
        missed.append([not table.lower.iloc[-1] <= truth <= table.upper.iloc[-1] for table, truth in truths])
    assert_rarely(np.mean(missed, axis=0), len(missed))


def test_one_named_quantile_is_as_short_as_by_order_statistics_and_covers():
    widths, missed = [], []
    for seed in range(200):
        rng = np.random.default_rng([5, seed])
        group = np.arange(500) % 2
        y = rng.normal(size=500) + group
        ours = qb.quantile_effects(y, group=group, draws=199, rng=rng, n_jobs=1).effect(0.5, "pointwise").iloc[0]
        theirs = qb.quantile_interval(y, group=group).tidy().iloc[0]
        widths.append([ours.upper - ours.lower, theirs.upper - theirs.lower])
        missed.append(not ours.lower <= 1 <= ours.upper)
    assert np.divide(*np.mean(widths, axis=0)) < 1.05
    assert_rarely(np.mean(missed), len(missed))


def test_an_infinite_limit_says_why():
    rng = np.random.default_rng(0)
    result = qb.quantile_effects(rng.normal(size=120), group=np.arange(120) % 2, weights=rng.random(120), rng=1)
    with pytest.warns(qb.UnboundedWarning, match="effective size.*It would take about"):
        assert np.isinf(result.effect([0.05]).lower[0])
    with pytest.warns(qb.UnboundedWarning, match=r"Ask for prob_range=\(0.01, 0.95\)"):
        result.quantile(0.01)
    assert "is infinite" in " ".join(result.summary(probs=0.05).notes)


@pytest.mark.parametrize(
    "name, line, message",
    [
        ("headcount", None, "needs a line"),
        ("mean", 3, "line is for"),
        ("theil", None, "never negative"),
        ("poverty-gap", "half", "needs a line"),
    ],
)
def test_bad_input_names_the_cause(name, line, message):
    with pytest.raises(qb.InputError, match=message):
        qb.quantile_bands("log_wage", CPS, draws=20, rng=1).functional(name, line=line)
