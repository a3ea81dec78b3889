"""The stored audit of the level meets its targets, fresh slices agree with it, and ordinary limits stay as narrow."""

import json

import numpy as np
import pandas as pd
import pytest
from release import widths
from scipy import stats

import quantbook as qb
from quantbook.catalogue import estimators
from simulations import audit
from simulations.null_studies import ESTIMATORS, OUTCOMES, Study
from simulations.runner import RESULTS, run_design


def stored(name):
    table = pd.read_csv(RESULTS / f"{name}.csv")
    assert list(table.design.unique()) == [design.name for design in audit.TABLES[name].designs]
    return audit.verdicts(table)


def test_no_design_is_silently_wrong():
    verdicts = stored("audit")
    assert len(verdicts) >= 150 and not (verdicts.silent < audit.LEAST_COVERAGE).any()
    assert verdicts.needlessly.mean() < 0.1 and (verdicts.refuses > 0.5).mean() < 0.05


def test_every_trap_is_mended_or_warned_of():
    verdicts = stored("audit-traps")
    assert (verdicts.replications >= 1000).all() and not (verdicts.silent < audit.FINE_COVERAGE).any()
    assert (verdicts.gini.dropna() >= audit.FINE_COVERAGE).all()


def test_every_estimator_of_bands_is_in_the_audit():
    studies = audit.random_studies(audit.DESIGNS)
    assert {study.estimator for study in studies} == set(ESTIMATORS)
    assert {study.outcome for study in studies} == set(OUTCOMES)
    audited = {
        study.sample(np.random.default_rng(0)).func.__name__ for study in {s.estimator: s for s in studies}.values()
    }
    with_own_table = {"rd_effects"}  # which test_discontinuity.py reads
    assert audited | with_own_table == {name for name, each in estimators().items() if each.result is qb.Bands}


@pytest.mark.parametrize("estimator", ["effects", "decompose", "did", "compliers", "durations"])
def test_the_truth_is_what_a_huge_sample_gives(estimator):
    confounded = estimator in ("effects", "decompose", "did")
    outcome = "lognormal" if estimator == "durations" else "count"  # censoring at a tied value would bias a count
    study = Study(estimator, outcome, (30_000, 15_000), covariates=1 * confounded, confounded=confounded)
    result = study.sample(np.random.default_rng(0))(draws=20, rng=0)
    truth = np.concatenate([each.cdf(np.array([1.0, 3])) for each in study.truths])
    np.testing.assert_allclose(result.cdf([1, 3]).estimate, truth, atol=0.015)  # three standard errors


def test_the_audit_catches_a_band_that_is_wrong(monkeypatch):
    """With the repair for thin levels switched off, pairs fail without a warning."""
    monkeypatch.setattr("quantbook.pipeline.levels._MATERIAL", 1)
    pairs = audit.design(Study("effects", "rating", (50,), blocks=((1, 1),)))
    assert audit.verdicts(run_design(audit.TABLES["audit-traps"], pairs, 60)).silent.item() < audit.LEAST_COVERAGE


def assert_agrees(fresh, expected, measures):
    """Rates from `fresh` runs, added up over designs, against the `expected` ones."""
    for measure in measures:
        rows = fresh.query("measure == @measure")
        count, trials = round(rows.ours @ rows.replications), rows.replications.sum()
        rate = np.average(expected.loc[rows.design, measure], weights=rows.replications)
        assert stats.binomtest(count, trials, np.clip(rate, 0.003, 0.997)).pvalue > 0.001, measure


def test_a_fresh_sample_of_every_design_agrees():
    """A statement is made in some 300 samples, so a fault that cost five points of coverage would mostly show."""
    table = audit.TABLES["audit"]
    fresh = pd.concat([run_design(table, design, 2) for design in table.designs]).query("replications > 0")
    assert_agrees(fresh, stored("audit"), [*audit.STATEMENTS, "warns", "mean warns"])


@pytest.mark.parametrize(
    ("traps", "replications"), [((2, 4, 5), 50), ((7,), 150), ((8, 9), 75)], ids=["blocks", "rare events", "tails"]
)
def test_a_fresh_slice_of_each_kind_of_trap_agrees(traps, replications):
    """Each kind has 150 samples in all, in which a coverage of 0.85 fails at least four times in five."""
    table, expected = audit.TABLES["audit-traps"], stored("audit-traps")
    fresh = pd.concat([run_design(table, table.designs[trap], replications) for trap in traps])
    assert_agrees(fresh, expected, sorted(set(fresh.measure) & {*audit.STATEMENTS, "gini", "mean warns"}))


@pytest.mark.filterwarnings("ignore::quantbook.QuantbookWarning")
@pytest.mark.parametrize("study", widths.STUDIES, ids=str)
def test_ordinary_limits_are_at_most_5_percent_wider_than_the_releases(study):
    released = json.loads(widths.RECORD.read_text(encoding="utf-8"))[str(study)]
    for name, now in widths.widths(study).items():
        assert np.median(np.subtract(now, 1.05 * np.array(released[name]))) <= 0, name
