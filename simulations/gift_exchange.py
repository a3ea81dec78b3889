"""The populations of Table 1.2 of Kaplan (2013): density estimates from the experiment of Gneezy and List (2006).

The estimator is that of Botev, Grotowski and Kroese (2010): heat spreads from each row inside an interval whose ends
reflect it. The data are not shipped.
"""

import math
import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special

from quantbook.errors import DataUnavailableError
from quantbook.kernels.compile import Floats

FREQUENCIES = np.pi * np.arange(1, 2**12)
LONGEST = 0.1  # the variance, on the unit interval, up to which the authors' program looks for a bandwidth


def first_period(task: str) -> list[Floats]:
    """The output of each worker without the gift, and with it."""
    path = Path(os.environ.get("QUANTBOOK_DATA", ".")) / "gneezy_list_2006.csv"
    if not path.exists():
        raise DataUnavailableError(
            f"This needs Tables I and V of Gneezy and List (2006) as {path.name} in the folder that QUANTBOOK_DATA "
            "names, with the columns task (library or fundraising), gift (0 or 1), period and output."
        )
    data = pd.read_csv(path)
    data = data[(data["task"] == task) & (data["period"] == 1)]
    return [data["output"][data["gift"] == gift].to_numpy(float) for gift in (0, 1)]


def cosines(unit: Floats) -> Floats:
    """The cosine coefficients of rows that lie in the unit interval."""
    return np.asarray(np.cos(np.outer(FREQUENCIES, unit)).mean(axis=1))


def diffusion_variance(unit: Floats) -> float:
    """The squared bandwidth that reproduces itself through a chain of plug-in estimates, or else a rule of thumb."""
    n, squares = len(np.unique(unit)), cosines(unit) ** 2

    def roughness(order: int, variance: float) -> float:
        return float(2 * (FREQUENCIES ** (2 * order) * np.exp(-variance * FREQUENCIES**2)) @ squares)

    def excess(variance: float) -> float:
        rough = roughness(7, variance)
        for order in range(6, 1, -1):
            constant = (1 + 0.5 ** (order + 0.5)) / 3 * special.factorial2(2 * order - 1) / math.sqrt(math.pi / 2)
            rough = max(roughness(order, (constant / (n * rough)) ** (2 / (3 + 2 * order))), 1e-200)
        return variance - math.pow(2 * n * math.sqrt(math.pi) * rough, -0.4)

    return float(optimize.brentq(excess, 0, LONGEST)) if excess(LONGEST) > 0 else 0.28 * math.pow(n, -0.4)


@dataclass(frozen=True)
class Population:
    """A density estimate from `low` to `low + width`. `unit` and `variance` are on the unit interval."""

    unit: Floats
    variance: float
    low: float
    width: float

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        spread = rng.choice(self.unit, n) + math.sqrt(self.variance) * rng.normal(size=n)
        return np.asarray(self.low + self.width * np.abs((spread + 1) % 2 - 1))

    def quantile(self, prob: float) -> float:
        terms = 2 * cosines(self.unit) * np.exp(-self.variance * FREQUENCIES**2 / 2) / FREQUENCIES
        root = optimize.brentq(lambda x: x + terms @ np.sin(FREQUENCIES * x) - prob, 0, 1)
        return self.low + self.width * float(root)


def fit(rows: Floats, margin: float) -> Population:
    """The estimate on an interval that passes each end of the rows by `margin` times their range."""
    low, width = rows.min() - margin * np.ptp(rows), (1 + 2 * margin) * np.ptp(rows)
    unit = (rows - low) / width
    return Population(unit, diffusion_variance(unit), float(low), float(width))


@cache
def populations(task: str, prob: float, margin: float) -> list[tuple[Population, float]]:
    """The control and the treated population, each with its quantile at `prob`."""
    fits = [fit(rows, margin) for rows in first_period(task)]
    return [(population, population.quantile(prob)) for population in fits]
