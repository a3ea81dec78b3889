"""Goldman and Kaplan's two-sample test: against their R code, against enumeration, and in simulation."""

import itertools
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from quantbook.bands import two_sample
from quantbook.bands.two_sample import exact_differences, exact_test, parting_chance, parting_critical_value

CASES = json.loads((Path(__file__).parent / "reference" / "distcomp.json").read_text())["cases"]
WHOLE = (0.0, 1.0)


def ecdfs(first, second):
    values = np.union1d(first, second)
    cdfs = np.array([np.sort(rows).searchsorted(values, "right") / len(rows) for rows in (first, second)])
    return values, cdfs, (len(first), len(second))


def gift_exchange(case):
    path = Path(os.environ.get("QUANTBOOK_DATA", ".")) / "gneezy_list_2006.csv"
    if not path.exists():
        pytest.skip("needs Tables I and V of Gneezy and List (2006) as gneezy_list_2006.csv in QUANTBOOK_DATA")
    task, period = case.split("_period")
    table = pd.read_csv(path)
    table = table[(table.task == task) & (table.period == int(period))]
    return ecdfs(table.output[table.gift == 0], table.output[table.gift == 1])


@pytest.mark.parametrize("prob_range", [WHOLE, (0.1, 0.9)])
@pytest.mark.parametrize("case", CASES)
def test_p_values_match_r(case, prob_range):
    _, cdfs, sizes = gift_exchange(case)
    z, p_value = exact_test(cdfs, sizes, "no effect", prob_range)
    assert 2 * stats.norm.sf(z) == pytest.approx(CASES[case]["plain"]["alpha_tilde_at_first_rejection"], abs=1e-7)
    assert p_value == pytest.approx(CASES[case]["plain"]["p_exact"], abs=1e-10)
    assert p_value == pytest.approx(CASES[case]["p_value"]["p"], abs=0.01)


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.1])
@pytest.mark.parametrize("case", CASES)
def test_rejected_ranges_match_r(case, alpha):
    values, cdfs, sizes = gift_exchange(case)
    changes = np.diff(np.abs(exact_differences(cdfs, sizes, 1 - alpha)), prepend=0)
    ranges = {"from": values[changes > 0].tolist(), "to": values[changes < 0].tolist()}
    assert ranges == CASES[case][f"alpha_{alpha}"]["peer_rejected"]


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.1])
@pytest.mark.parametrize("case", ["library_period1", "fundraising_period1"])
def test_the_size_at_the_local_levels_of_r(case, alpha):
    expected, sizes = CASES[case][f"alpha_{alpha}"], (CASES[case]["nx"], CASES[case]["ny"])
    assert parting_chance(sizes, stats.norm.isf(expected["alpha_tilde"] / 2)) == pytest.approx(expected["fwer_exact"])


@pytest.mark.parametrize("sizes", [(1, 1), (1, 6), (3, 3), (4, 4), (6, 3), (2, 9)])
@pytest.mark.parametrize("prob_range", [WHOLE, (0.45, 0.55), (0.6, 0.9)])
def test_a_p_value_is_the_share_of_orderings_that_go_as_far(sizes, prob_range):
    ranks = range(sum(sizes))
    orderings = [ecdfs(rows, np.setdiff1d(ranks, rows))[1] for rows in itertools.combinations(ranks, sizes[0])]
    for hypothesis in ("no effect", "effect >= 0", "effect <= 0"):
        z, p_values = np.array([exact_test(cdfs, sizes, hypothesis, prob_range) for cdfs in orderings]).T
        np.testing.assert_allclose(p_values, (z >= z[:, None] - 1e-7).mean(axis=1), atol=1e-12)
        if hypothesis == "no effect" and prob_range == WHOLE:
            for alpha in (0.05, 0.1, 0.3):
                found = [exact_differences(cdfs, sizes, 1 - alpha).any() for cdfs in orderings]
                np.testing.assert_array_equal(found, p_values <= alpha + 1e-12)


def test_signs_follow_the_effect():
    _, cdfs, sizes = ecdfs(np.arange(20) + 15.5, np.arange(30))  # the first is larger, so its CDF is lower
    assert set(exact_differences(cdfs, sizes, 0.95)) == {-1, 0}
    assert exact_test(cdfs, sizes, "effect <= 0", WHOLE)[1] < 0.01
    assert exact_test(cdfs, sizes, "effect >= 0", WHOLE) == (0, 1)


@pytest.mark.parametrize("n", [10, 100, 3000])
def test_samples_that_do_not_overlap(n):
    _, cdfs, sizes = ecdfs(np.arange(n), np.arange(n) + n)
    p_value = exact_test(cdfs, sizes, "no effect", WHOLE)[1]
    two_paths = 2 * stats.hypergeom.pmf(n, 2 * n, n, n)
    assert p_value == pytest.approx(two_paths, rel=1e-6, abs=0) if n < 1000 else p_value < 1e-90


def test_a_constant_outcome():
    _, cdfs, sizes = ecdfs(np.ones(5), np.ones(50))
    assert exact_test(cdfs, sizes, "no effect", (0.1, 0.9)) == (0, 1)
    assert not exact_differences(cdfs, sizes, 0.5).any()


@pytest.mark.parametrize("sizes", [(40, 40), (25, 300), (2000, 1500)])
def test_size_in_simulation(sizes):
    rng, replications = np.random.default_rng(0), 2000 if sizes[0] < 1000 else 300
    size = parting_chance(sizes, parting_critical_value(sizes, 0.9))
    assert 0.09 < size <= 0.1
    rates = [
        np.mean([exact_differences(*ecdfs(*map(draw, sizes))[1:], 0.9).any() for _ in range(replications)])
        for draw in (rng.standard_normal, lambda n: rng.poisson(3, n))
    ]
    assert abs(rates[0] - size) < 3 * np.sqrt(size * (1 - size) / replications)
    assert rates[1] < size


@pytest.mark.parametrize("sizes", [(100, 100), (200, 50)])
def test_a_difference_outside_the_range_is_not_taken_for_one_inside(sizes):
    rng, prob_range, replications = np.random.default_rng(0), (0.25, 0.75), 600
    samples = ((rng.random(sizes[0]), rng.random(sizes[1]).clip(*prob_range)) for _ in range(replications))
    p_values = np.array([exact_test(*ecdfs(*pair)[1:], "no effect", prob_range)[1] for pair in samples])
    assert np.mean(p_values <= 0.05) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / replications)


@pytest.mark.parametrize("prob_range", [WHOLE, (0.1, 0.9)])
@pytest.mark.parametrize(("sizes", "z"), [((40_000, 40_000), 2.3), ((40, 60_000), 2.7), ((3000, 50_000), 2.6)])
def test_very_large_samples_are_close_to_the_full_count(sizes, z, prob_range, monkeypatch):
    approximate = parting_chance(sizes, z, 2, prob_range)
    monkeypatch.setattr(two_sample, "COUNTED_ROWS", max(sizes))
    assert approximate == pytest.approx(parting_chance(sizes, z, 2, prob_range), rel=0.05)
