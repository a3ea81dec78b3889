"""The teaching figures: their sliders, their numbers, and the frames that the site stores of them."""

import gzip
import json

import numpy as np
import pytest

from docs import frames
from quantbook.intervals.fractional import order_statistic
from quantbook.kernels.ranks import fractional_rank

rounded_coverage = frames.definitions("naive_bootstrap")["rounded_coverage"]
window_tradeoff = frames.definitions("window_width")["window_tradeoff"]


@pytest.mark.parametrize("name", frames.LESSONS)
def test_a_lesson_redraws_at_both_ends_of_every_slider(name):
    lesson = frames.lesson_named(name)
    for end in (-1, 0):
        for control in lesson.controls.values():
            value = control.options[end]
            before, moved = lesson.image.value, value != control.value
            control.value = value
            assert (lesson.image.value != before) == moved
            assert "qb-" not in lesson.caption.value and "nan" not in lesson.caption.value


def test_the_naive_coverage_matches_real_resampling():
    probs, naive, inverted = rounded_coverage(1.0, 100)
    worst, rng = naive.argmin(), np.random.default_rng(1)
    truth = np.quantile(rng.normal(size=10**6).round(), probs[worst])
    samples = rng.normal(size=(400, 100)).round()
    estimates = np.quantile(samples, probs[worst], axis=1, method="inverted_cdf")
    errors = [
        np.quantile(rng.choice(y, (200, 100)), probs[worst], axis=1, method="inverted_cdf").std() for y in samples
    ]
    assert abs(np.mean(np.abs(estimates - truth) <= 1.96 * np.array(errors)) - naive[worst]) < 0.09  # 3 standard errors
    assert naive[worst] < 0.7 < 0.85 < rounded_coverage(0.05, 100)[1].min() and inverted.min() > 0.93


def test_the_window_tradeoff_matches_simulation():
    rng, found = np.random.default_rng(0), []
    for _ in range(1000):
        x = rng.uniform(0.15, 0.35, 200)
        y = np.sort(np.sin(2 * np.pi * x) + 0.3 * rng.normal(size=200))
        rank = fractional_rank(200, 0.5, 0.025)
        lower, upper = (order_statistic(y, r) for r in (rank, 201 - rank))
        found.append([lower <= 1 <= upper, upper - lower])
    (coverage, length), (covered, mean_length) = window_tradeoff(0.25, 0.1, 1000), np.mean(found, axis=0)
    assert abs(coverage - covered) < 0.048 and length == pytest.approx(mean_length, rel=0.03)


@pytest.mark.parametrize("name", frames.LESSONS)
def test_the_stored_frames_are_those_of_the_lesson(name):
    lesson, stored = frames.lesson_named(name), json.loads(gzip.decompress(frames.path_of(name).read_bytes()))
    positions, advice = frames.positions(lesson), f"Run: python -m docs.frames {name}"
    assert stored["sliders"] == frames.sliders(lesson) and len(stored["frames"]) == len(positions), advice
    for place in (0, len(positions) // 2, -1):
        assert stored["frames"][place]["caption"] == lesson.picture(positions[place])[1], advice
