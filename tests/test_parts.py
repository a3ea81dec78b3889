"""The effects on parts of a distribution, and the conclusion and the summary that lead with them."""

import numpy as np
import pandas as pd
import pytest
from rates import assert_rarely

import quantbook as qb
from simulations.parts import TABLES, Trial
from simulations.runner import RESULTS

NMES = qb.datasets.load_nmes()
RATES = pd.concat(pd.read_csv(RESULTS / f"{name}.csv") for name in TABLES)
RATES = RATES.pivot(index="design", columns="measure", values="ours")


def effects(y, **options):
    return qb.quantile_effects(pd.Series(y, name="spend"), group=np.arange(len(y)) * 2 // len(y), rng=1, **options)


def said(result):
    return " ".join(result.conclusion().paragraphs)


@pytest.mark.parametrize("parts, edges", [(5, [0, 20, 40, 60, 80, 100]), ([0.1, 0.9], [0, 10, 90, 100]), (1, [0, 100])])
def test_a_part_is_the_mean_of_its_sorted_rows_even_with_ties(parts, edges):
    y = np.random.default_rng(0).poisson(np.repeat([2, 3], 100))
    gaps = np.sort(y[100:]) - np.sort(y[:100])
    table = effects(y, draws=99).parts(parts)
    assert table.estimate.tolist() == pytest.approx([each.mean() for each in np.split(gaps, edges[1:-1])])
    assert list(table) == ["name", "start", "stop", "estimate", "lower", "upper"]


@pytest.mark.parametrize("parts", [0, 21, [0.9, 0.1], [1.5], "fifths"])
def test_bad_parts_are_refused_by_name(parts):
    with pytest.raises(qb.InputError, match="parts"):
        effects(np.arange(200.0) % 50, draws=20).parts(parts)


def test_the_exact_band_gives_parts_without_any_draws():
    fifths = qb.quantile_effects("visits", NMES, group="insurance", support="counts", bootstrap="exact").parts()
    assert fifths.lower[2] > 0 and np.isinf(fifths.upper[4])


def test_the_stored_simulations_meet_their_targets():
    assert RATES["fifths cover"][RATES.index.str.contains("shift")].between(0.935, 0.985).all()
    assert RATES["conclusion finds"][RATES.index.str.contains("none")].max() <= 0.06
    ratio = RATES["conclusion finds"] / RATES["t-test finds"]
    assert ratio["normal, shift"] >= 0.85 and ratio["normal, spread"] > 1 and ratio["normal, top fifth"] > 1


@pytest.mark.parametrize("trial", [Trial("60% zeros", "none"), Trial("lognormal", "none", treated=0.1)], ids=repr)
def test_fresh_samples_with_no_effect_are_covered_and_show_none(trial):
    rates = pd.DataFrame(trial(np.random.default_rng([1, k])) for k in range(200)).mean()
    assert_rarely(np.r_[1 - rates["fifths cover"], rates.filter(regex="conclusion|rejected")], 200)


def test_no_evidence_is_told_from_evidence_of_little():
    rng = np.random.default_rng(3)
    few, many = (effects(rng.normal(100, 10, rows)) for rows in (60, 40_000))
    assert "no clear evidence" in said(few) and "may be anything from" in said(few)
    assert "evidence of little or no difference in spend" in said(many)
    assert not few.conclusion().found and not many.conclusion().found


def test_it_says_where_and_that_the_effect_varies():
    y = np.random.default_rng(4).normal(size=4000) * np.repeat([1, 1.5], 2000)
    assert "higher in the top two fifths, and lower in the bottom two fifths" in said(effects(y))
    assert "does change from one end to the other" in said(effects(y))


def test_a_description_claims_no_cause_and_no_gain():
    text = said(qb.decompose("visits ~ chronic", NMES, group="insurance", draws=199, rng=1))
    assert "does not say what caused it" in text and "nothing of any one person" in text and "gained" not in text
    assert "Composition: there is" in text and "contribution to the gap" in text


def test_a_logarithm_gets_no_percentage_of_itself():
    wages = qb.datasets.load_cps().assign(log_wage=lambda d: d.log_wage + 1, pay=lambda d: np.exp(d.log_wage))
    logged, plain = (said(qb.quantile_effects(y, wages, group="gender", draws=99, rng=1)) for y in ("log_wage", "pay"))
    assert "of the latter" in plain and "of the latter" not in logged


@pytest.mark.filterwarnings("ignore::quantbook.errors.QuantbookWarning")
@pytest.mark.parametrize("rows", [1, 3, 5])
def test_a_handful_of_rows_against_many_concludes_nothing(rows):
    result = qb.quantile_effects(np.r_[np.arange(30.0), 500 + np.arange(rows)], group=[0] * 30 + [1] * rows, rng=1)
    with pytest.warns(qb.UnboundedWarning, match="at least six rows"):
        assert np.isinf(result.parts().upper).all()
    assert not result.conclusion().found and "too few" in said(result)


def test_censored_durations_claim_no_trend_and_draw_no_part_beyond_follow_up():
    rng, group = np.random.default_rng(6), np.arange(4000) % 2
    times = rng.exponential(1 + group)
    result = qb.quantile_effects(times.clip(max=0.7), group=group, event=times < 0.7, prob_range=(0.05, 0.25), rng=1)
    assert "count only up to 0.7" in said(result) and "one end to the other" not in said(result)
    assert len(result.plot().collections[-1].get_segments()) == 3


def test_the_summary_leads_with_the_answer():
    result = qb.quantile_effects("visits", NMES, group="insurance", rng=1)
    for text in repr(result), result._repr_html_():
        places = [text.index(words) for words in ("There is a clear", "with 95% limits", "each fifth", "Bootstrap")]
        assert places == sorted(places) and places[2] < text.rindex("Quantile effects") < places[3]
    assert list(result.summary().table) == ["name", "prob", "estimate", "lower", "upper"]


def test_a_binary_outcome_prints_shares_and_a_rating_its_categories():
    people = NMES.assign(went=(NMES.visits > 0).astype(int))
    binary, rating = (repr(qb.quantile_effects(y, people, group="insurance", rng=1)) for y in ("went", "health"))
    assert f"{100 * people.went[people.insurance == 'yes'].mean():.1f}% for insurance = yes" in binary
    assert "fifth" not in binary and all(label in rating for label in NMES.health.cat.categories)


def test_a_long_factors_dummies_are_printed_only_on_request():
    result = qb.rif_regression("visits ~ insurance + C(school // 4)", NMES, statistic="mean", draws=99, rng=1)
    assert "insurance[T.yes]" in repr(result) and "4)[T." not in repr(result) and "not shown" in repr(result)
    assert "4)[T." in repr(result.summary("column")) and len(result.summary().table) == len(result.tidy())


@pytest.mark.filterwarnings("ignore::quantbook.errors.QuantbookWarning")
def test_intervals_bounds_and_rif_results_find_an_effect_only_if_there_is_one():
    def found(seed, shift):
        rng = np.random.default_rng([9, seed])
        data = pd.DataFrame(rng.normal(size=(300, 4)), columns=list("yabc")).assign(g=np.arange(300) % 2)
        data["y"] += shift * data.g
        results = [
            qb.quantile_interval("y", data, group="g", prob=[0.25, 0.5, 0.75]),
            qb.rif_regression("y ~ g + a + b + c", data, statistic=[0.5, "mean"], draws=199, rng=rng, n_jobs=1),
            qb.effect_bounds("y", data, group="g", draws=99, rng=rng, n_jobs=1),
        ]
        return [result.conclusion().found for result in results]

    assert all(found(0, shift=1))
    assert_rarely(np.mean([found(seed, shift=0) for seed in range(200)], axis=0), 200)
