"""An infinite limit looks unbounded in every figure, and a finite one does not."""

import numpy as np
import pandas as pd
import pytest

import quantbook as qb
from quantbook.plots.intervals import plot_identified_interval

FIGURES = {
    "band": lambda d: qb.quantile_bands("y", d, bootstrap="exact").plot(),
    "effect": lambda d: qb.quantile_effects("y", d, group="treat", bootstrap="exact").plot(),
    "bounds": lambda d: qb.effect_bounds("y", d, group="treat", draws=40, rng=1).plot(view="quantile"),
    "intervals": lambda d: qb.quantile_interval("y", d, group="treat", prob=[0.05, 0.5, 0.95]).plot(),
    "conditional": lambda d: qb.conditional_interval("y ~ x", d, at=[0.3, 0.7], bandwidth=0.03).plot(),
}


def simulate(rows):
    return pd.DataFrame(
        {"y": np.random.default_rng(0).normal(size=rows), "treat": np.arange(rows) % 2, "x": np.linspace(0, 1, rows)}
    )


def arrowheads(ax, marker):
    """The heights of the arrowheads, as shares of the axes."""
    lines = [line for line in ax.lines if line.get_marker() == marker]
    to_axes = [line.get_transform() - ax.transAxes for line in lines]
    return {round(y, 9) for line, to in zip(lines, to_axes, strict=True) for _, y in to.transform(line.get_xydata())}


@pytest.mark.filterwarnings("ignore::quantbook.SmallSampleWarning")
@pytest.mark.parametrize("name", FIGURES)
def test_infinite_limits_run_off_the_axes_with_arrowheads_and_words(name):
    ax = FIGURES[name](simulate(30))
    assert sorted(text.get_text() for text in ax.texts) == ["no lower limit", "no upper limit"]
    bottom, top = 3 * np.array(ax.get_ylim())
    ax.set_ylim(bottom, top)
    assert arrowheads(ax, "v") == {0} and arrowheads(ax, "^") == {1}
    drawn = np.concatenate([path.vertices[:, 1] for shape in ax.collections for path in shape.get_paths()])
    assert drawn.min() < bottom and drawn.max() > top


@pytest.mark.parametrize("name", FIGURES)
def test_finite_limits_have_neither(name):
    ax = FIGURES[name](simulate(40_000))
    assert not ax.texts and not arrowheads(ax, "v") and not arrowheads(ax, "^")


def test_a_whisker_without_an_end():
    row = pd.DataFrame([{"lower_bound": 1, "upper_bound": 2, "lower": -np.inf, "upper": 2.3}])
    ax = plot_identified_interval(row, 0.95)
    assert [text.get_text() for text in ax.texts] == ["no lower limit"]
    assert ax.lines[0].get_xdata()[0] < ax.get_xlim()[0] < 1


def test_intervals_name_the_column_of_coded_groups():
    result = qb.quantile_interval("y", simulate(30), group="treat")
    assert "treat = 1 minus treat = 0" in repr(result) and "treat = 0: 15" in repr(result)
    assert result.plot().get_ylabel() == "y: treat = 1 minus treat = 0"
