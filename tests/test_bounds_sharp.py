"""The point bounds against linear programs over all joint distributions, and against closed forms."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.special import ndtri

from quantbook.bounds.given import given_bounds
from quantbook.bounds.makarov import Envelope, cdf_bounds
from quantbook.bounds.normal import normal_cdf_bounds, normal_quantile_bounds
from quantbook.bounds.quantiles import quantile_bounds
from quantbook.bounds.spread import rank_pairing, spread_bounds, spread_measures

# Rows of (outcome in tenths, weight). Tenths make ties that floating point does not see by itself.
rows = st.lists(st.tuples(st.integers(-4, 4), st.integers(1, 4)), min_size=1, max_size=6).map(np.array)
tenths = st.integers(-5, 5)
COIN = np.array([[0, 1], [1, 1]])


def envelope(sample):
    return Envelope.from_sample(sample[:, 0] / 10, sample[:, 1] / 7)


def extremes(one, zero, payoff):
    """The least and greatest mean of a (rows of one, rows of zero) payoff over all joint distributions."""
    n1, n0 = payoff.shape
    margins = np.vstack([np.kron(np.eye(n1), np.ones(n0)), np.kron(np.ones(n1), np.eye(n0))])
    totals = np.r_[one[:, 1] / one[:, 1].sum(), zero[:, 1] / zero[:, 1].sum()]
    return np.array([sign * linprog(sign * payoff.ravel(), A_eq=margins, b_eq=totals).fun for sign in (1, -1)])


def effects(one, zero):
    return np.subtract.outer(one[:, 0], zero[:, 0])


@given(rows, rows, tenths, st.booleans())
@example(COIN, COIN, 0, False)
def test_cdf_bounds_equal_the_linear_program(one, zero, delta, strict):
    event = effects(one, zero) < delta if strict else effects(one, zero) <= delta
    found = cdf_bounds(envelope(one), envelope(zero), [delta / 10], strict)
    np.testing.assert_allclose(np.ravel(found), extremes(one, zero, event), atol=1e-9)


@given(rows, rows)
@example(COIN, COIN)
def test_quantile_bounds_equal_the_linear_program(one, zero):
    deltas = np.unique(effects(one, zero))
    least, most = np.transpose([extremes(one, zero, effects(one, zero) <= delta) for delta in deltas])
    probs = np.r_[0.1, 0.5, 0.77, least, most]  # the heights of the steps are the hard cases
    probs = probs[(probs > 1e-6) & (probs < 1 - 1e-6)]
    lower, upper = np.vstack(quantile_bounds(envelope(one), envelope(zero), probs))
    for found, heights in ((lower, most), (upper, least)):
        np.testing.assert_allclose(found, deltas[np.argmax(heights >= probs[:, None] - 1e-9, axis=1)] / 10, atol=1e-12)


@pytest.mark.parametrize("side", ["low", "high"])
@given(rows, rows, tenths, tenths, st.booleans())
def test_bounds_given_the_untreated_outcome_equal_the_linear_program(side, one, zero, delta, y, strict):
    member = zero[:, 0] <= y if side == "low" else zero[:, 0] >= y
    gains = effects(one, zero) > delta if strict else effects(one, zero) >= delta
    share = zero[member, 1].sum() / zero[:, 1].sum()
    expected = extremes(one, zero, gains & member) / share if share else [np.nan, np.nan]
    found = given_bounds(envelope(one), envelope(zero), [y / 10], delta / 10, side, strict)
    np.testing.assert_allclose(np.ravel(found), expected, atol=1e-8)


@given(rows, rows)
def test_spread_bounds_equal_the_linear_program(one, zero):
    table = spread_bounds(envelope(one), envelope(zero), np.ones(1)).set_index("name")
    effect = effects(one, zero) / 10
    centred = effect - extremes(one, zero, effect)[0]
    payoffs = {
        "variance": centred**2,
        "mean absolute deviation": np.abs(centred),
        "mean gain": np.maximum(effect, 0),
        "mean loss": np.maximum(-effect, 0),
    }
    for name, payoff in payoffs.items():
        np.testing.assert_allclose(table.loc[name], extremes(one, zero, payoff), atol=1e-9)


def test_gini_mean_difference_is_the_mean_gap_between_two_people():
    rng = np.random.default_rng(0)
    values, masses = rng.normal(size=9), rng.dirichlet(np.ones(9))
    expected = masses @ np.abs(np.subtract.outer(values, values)) @ masses
    assert spread_measures(values, masses)["Gini mean difference"] == pytest.approx(expected)


def test_reversed_ranks_give_the_quantiles_of_lemma_4():
    y1, y0 = np.sort(np.random.default_rng(1).normal(size=(2, 64)))
    paired, _ = rank_pairing(Envelope.from_sample(y1), Envelope.from_sample(y0), True, np.ones(1))
    np.testing.assert_allclose(paired, y1 - y0[::-1])


@pytest.mark.parametrize("sd", [0.3, 1.0, 1.0001, 2.5])
def test_normal_closed_forms_match_the_scans(sd):
    scores = ndtri((np.arange(50_000) + 0.5) / 50_000)
    pair = Envelope.from_sample(1 + sd * scores), Envelope.from_sample(scores)
    deltas, probs = np.linspace(-5, 7, 25), np.array([0.05, 0.3, 0.5, 0.95])
    np.testing.assert_allclose(np.vstack(cdf_bounds(*pair, deltas)), normal_cdf_bounds(deltas, 1, sd, 1), atol=1e-4)
    np.testing.assert_allclose(
        np.vstack(quantile_bounds(*pair, probs)), normal_quantile_bounds(probs, 1, sd, 1), atol=2e-3
    )
