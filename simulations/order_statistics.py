"""The size, power and coverage tables of Kaplan (2013). Every published figure is from the table named."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import quantbook as qb
from quantbook.intervals.choice import Plan, answer_plan
from quantbook.intervals.combinations import normal_size
from quantbook.intervals.inversion import Interval, Question, Target, invert
from quantbook.intervals.sparsity import spacing_sparsity
from quantbook.kernels.compile import Bools, Floats
from quantbook.kernels.ranks import fractional_rank
from simulations.gift_exchange import populations
from simulations.runner import Design, Table
from simulations.trace import trace_limits

Draw = Callable[[np.random.Generator, int], Floats]


def _reached(rng: np.random.Generator, ranks: Floats, first: float, last: float, steepness: float) -> Bools:
    """Whom a local treatment reaches: some of the ranks from `first` to `last`, and seldom those near either end."""
    inside = np.clip(ranks, first, last)
    return rng.random(len(ranks)) < np.expm1(steepness * (first - inside)) * np.expm1(steepness * (inside - last))


def _treated_uniform(rng: np.random.Generator, n: int) -> Floats:
    ranks = rng.random(n)
    return ranks + 0.2 * ((ranks >= 0.3) & (ranks <= 0.6))


def _treated_beta(rng: np.random.Generator, n: int) -> Floats:
    rows = rng.beta(2, 3, n)
    return rows + 0.3 * rng.beta(4, 1, n) * _reached(rng, special.betainc(2, 3, rows), 0.3, 0.6, 20)


def _treated_cauchy(rng: np.random.Generator, n: int) -> Floats:
    ranks = rng.random(n)
    return np.tan(np.pi * (ranks - 0.5)) + rng.random(n) * _reached(rng, ranks, 0.25, 0.75, 50)


LAWS: dict[str, Draw] = {
    "normal": lambda rng, n: rng.normal(size=n),
    "logistic": lambda rng, n: rng.logistic(size=n),
    "uniform": lambda rng, n: rng.uniform(size=n),
    "exponential": lambda rng, n: rng.exponential(size=n),
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "lognormal(1.5)": lambda rng, n: rng.lognormal(sigma=1.5, size=n),
    "slash": lambda rng, n: rng.normal(size=n) / rng.uniform(size=n),
    "Gumbel": lambda rng, n: rng.gumbel(size=n),
    "chi-squared(1)": lambda rng, n: rng.chisquare(1, size=n),
    "t(3)": lambda rng, n: rng.standard_t(3, size=n),
    "Cauchy": lambda rng, n: rng.standard_cauchy(size=n),
    "chi-squared(3)": lambda rng, n: rng.chisquare(3, size=n) - stats.chi2.median(3),
    "beta(4,1)": lambda rng, n: rng.beta(4, 1, size=n),
    "beta(1,4)": lambda rng, n: rng.beta(1, 4, size=n),
    "beta(2,3)": lambda rng, n: rng.beta(2, 3, size=n),
    "treated uniform": _treated_uniform,
    "treated beta(2,3)": _treated_beta,
    "treated Cauchy": _treated_cauchy,
}


def _interval(method: str, samples: tuple[Floats, ...], prob: float, alpha: float) -> Interval:
    question = Question(alpha=alpha)
    if method != "normal shortcut":
        return answer_plan(samples, Plan((prob,), question, method=method))[0].interval
    target = Target(samples, (prob,))
    size = normal_size(target, [spacing_sparsity(rows, prob) for rows in samples], question.sides)
    return invert(target, question, fractional_rank, size)


def _rejects(method: str, samples: tuple[Floats, ...], prob: float, null: float = 0.0, alpha: float = 0.05) -> bool:
    """The rank-sum test is not the library's. It is run as a check that a population is the one Kaplan used."""
    if method == "rank-sum":
        return bool(stats.mannwhitneyu(samples[0], samples[1], method="asymptotic").pvalue < alpha)
    found = _interval(method, samples, prob, alpha)
    trace_limits(found.lower, found.upper)
    return not found.lower <= null <= found.upper


def _rejections(
    laws: Sequence[str], n: int, methods: Sequence[str], rng: np.random.Generator, *,
    prob: float = 0.5, null: float = 0.0, scale: float = 1.0, shift: float = 0.0,
) -> dict[str, float]:  # fmt: skip
    """Whether each method's 5% test rejects `null`. The last sample is multiplied by `scale` and moved by `shift`."""
    *first, last = (np.sort(LAWS[law](rng, n)) for law in laws)
    return {method: _rejects(method, (*first, scale * last + shift), prob, null) for method in methods}


def _gift_exchange(
    task: str, prob: float, margin: float, methods: Sequence[str], rng: np.random.Generator
) -> dict[str, float]:
    """Whether each 10% test rejects, in samples as large as the experiment's, moved so that the null is true."""
    samples = tuple(np.sort(law.draw(rng, len(law.unit))) - centre for law, centre in populations(task, prob, margin))
    return {method: _rejects(method, samples, prob, alpha=0.1) for method in methods}


def _design(name: str, laws: Sequence[str], n: int, paper: Mapping[str, float], **options: Any) -> Design:
    return Design(name, partial(_rejections, laws, n, list(paper), **options), paper)


def _chapter_1(*figures: float) -> dict[str, float]:
    """A column of a table in Chapter 1: its rows theta-star, Chapter 3, and beta where it has one."""
    return dict(zip(("normal shortcut", "fixed-smoothing", "fractional"), figures, strict=False))


def _with_rank_sum(*figures: float) -> dict[str, float]:
    """A column of Table 1.2 or 1.7: its rows theta-star, Chapter 3, and MWW where it has one."""
    return dict(zip(("normal shortcut", "fixed-smoothing", "rank-sum"), figures, strict=False))


def _gift_design(task: str, prob: float, margin: float, paper: Mapping[str, float]) -> Design:
    return Design(
        f"{task}, tau={prob}, margin={margin}", partial(_gift_exchange, task, prob, margin, list(paper)), paper
    )


def _chapter_3(new: float, old: float) -> dict[str, float]:
    return {"fixed-smoothing": new / 100, "hall-sheather": old / 100}


TABLE_1_2 = {
    "library": {0.25: (0.083, 0.091), 0.5: (0.090, 0.092, 0.115), 0.75: (0.071, 0.081)},
    "fundraising": {0.25: (0.072, 0.054), 0.5: (0.080, 0.071, 0.091), 0.75: (0.076, 0.051)},
}
MARGINS = (0.1, 0.5)  # each is the default of some version of the density estimator's program
TABLE_1_3 = {
    5: {
        "normal": (0.021, 0.013, 0.019),
        "logistic": (0.021, 0.010, 0.013),
        "uniform": (0.022, 0.021, 0.021),
        "exponential": (0.017, 0.010, 0.013),
        "lognormal": (0.016, 0.006, 0.011),
    },
    25: {
        "normal": (0.042, 0.035, 0.047),
        "logistic": (0.042, 0.033, 0.041),
        "uniform": (0.042, 0.044, 0.040),
        "exponential": (0.038, 0.030, 0.031),
        "lognormal": (0.037, 0.024, 0.029),
    },
}
TABLE_1_4 = {
    1: (0.044, 0.035, 0.047),
    2: (0.051, 0.033, 0.052),
    4: (0.056, 0.031, 0.055),
    8: (0.053, 0.030, 0.048),
    16: (0.051, 0.029, 0.046),
}
TABLE_1_5 = {  # the two laws, and the shift that gives them the same median
    ("exponential", "uniform", np.log(2) - 0.5): {5: (0.031, 0.021), 25: (0.046, 0.035), 55: (0.049, 0.042)},
    ("beta(4,1)", "beta(1,4)", 2 * 0.5**0.25 - 1): {5: (0.032, 0.019), 25: (0.043, 0.037), 55: (0.049, 0.040)},
}
TABLE_1_6 = {
    "normal": (0.79, 0.70, 0.80),
    "logistic": (0.39, 0.31, 0.40),
    "uniform": (1.00, 1.00, 1.00),
    "exponential": (0.91, 0.86, 0.90),
    "lognormal": (0.75, 0.64, 0.71),
}
TABLE_1_7 = {  # the name, the two laws, and the second's shift
    ("skew", "beta(1,4)", "beta(4,1)", -0.582): (0.30, 0.30, 0.17),
    ("uniform, local", "uniform", "treated uniform", 0.0): (0.21, 0.17, 0.11),
    ("beta, local", "beta(2,3)", "treated beta(2,3)", 0.0): (0.21, 0.19, 0.14),
    ("Cauchy, local", "Cauchy", "treated Cauchy", 0.0): (0.16, 0.09, 0.10),
}
TABLE_3_1 = {  # the median; percentages for (samples, rows) = (1, 3), (1, 4) and (2, 3)
    ("normal", 0.0): ((1.6, 11.9), (2.4, 15.4), (0.8, 6.3)),
    ("lognormal(1.5)", 1.0): ((3.3, 12.8), (1.8, 10.0), (0.4, 4.5)),
    ("exponential", np.log(2)): ((3.0, 13.5), (2.3, 12.9), (1.1, 6.4)),
    ("uniform", 0.5): ((3.2, 16.0), (5.0, 21.3), (1.4, 8.6)),
}
TABLE_3_2 = {  # the 0.95-quantile; percentages for 45 and 21 rows
    ("normal", stats.norm.ppf(0.95)): ((3.2, 10.4), (6.7, 25.3)),
    ("slash", 20 * stats.norm.pdf(0)): ((5.3, 10.7), (12.9, 30.3)),  # its tail beyond q is phi(0) / q
    ("lognormal(1.5)", stats.lognorm.ppf(0.95, 1.5)): ((5.0, 10.7), (11.3, 28.7)),
    ("exponential", -np.log(0.05)): ((4.0, 10.7), (8.0, 26.9)),
    ("uniform", 0.95): ((3.3, 11.2), (4.7, 22.3)),
    ("Gumbel", stats.gumbel_r.ppf(0.95)): ((4.1, 11.0), (7.3, 25.9)),
    ("chi-squared(1)", stats.chi2.ppf(0.95, 1)): ((3.6, 10.2), (8.7, 27.5)),
}
POINTS = (0.04, 0.224, 0.408, 0.592, 0.776, 0.96)
TABLE_2_1 = {  # coverage at each point and jointly; median length at each point
    0.75: ((0.938, 0.924, 0.938, 0.940, 0.948, 0.960, 0.952), (0.366, 0.364, 0.325, 0.281, 0.268, 0.322)),
    0.50: ((0.926, 0.962, 0.964, 0.952, 0.944, 0.952, 0.946), (0.348, 0.340, 0.323, 0.282, 0.250, 0.297)),
    0.25: ((0.948, 0.960, 0.948, 0.930, 0.922, 0.924, 0.932), (0.373, 0.373, 0.337, 0.316, 0.258, 0.341)),
}
COVERAGE = [*(f"coverage at {x}" for x in POINTS), "joint coverage"]
LENGTH = [f"length at {x}" for x in POINTS]


def curve(x: Floats) -> Floats:
    """The conditional median of Chapter 2's simulations."""
    return np.sqrt(x * (1 - x)) * np.sin(2 * np.pi * (1 + 2**-1.4) / (x + 2**-1.4))


def _conditional(prob: float, law: str, groups: int, spread: float, rng: np.random.Generator) -> dict[str, float]:
    """Coverage and length with 400 rows a group. With two groups the target is the effect, which is zero."""
    x = rng.uniform(size=400 * groups)
    data = pd.DataFrame({"x": x, "y": curve(x) + 0.2 * (1 + spread * x) * LAWS[law](rng, len(x))})
    group = np.arange(len(x)) % 2 if groups == 2 else None
    truth = 0.0 if groups == 2 else curve(np.array(POINTS))
    single, joint = (
        qb.conditional_interval("y ~ x", data, at=POINTS, prob=prob, group=group, joint=together).tidy()
        for together in (False, True)
    )
    for table in single, joint:
        trace_limits(table.lower, table.upper)
    covered, together = ((table["lower"] <= truth) & (truth <= table["upper"]) for table in (single, joint))
    lengths = (single["upper"] - single["lower"]).replace(np.inf, np.nan)
    return dict(zip(COVERAGE + LENGTH, [*covered, float(together.all()), *lengths], strict=True))


# Chapter 1 does not say how many replications it ran. We assume Chapter 3's 10,000.
TABLES = {
    "kaplan-1.2": Table(
        [
            _gift_design(task, prob, margin, _with_rank_sum(*figures))
            for margin in MARGINS
            for task, columns in TABLE_1_2.items()
            for prob, figures in columns.items()
        ],
        5000,
        10_000,
    ),
    "kaplan-1.3": Table(
        [
            _design(f"{law}, n={n}", [law, law], n, _chapter_1(*figures))
            for n, columns in TABLE_1_3.items()
            for law, figures in columns.items()
        ],
        5000,
        10_000,
    ),
    "kaplan-1.4": Table(
        [_design(f"sd={sd}", ["normal"] * 2, 25, _chapter_1(*f), scale=sd) for sd, f in TABLE_1_4.items()], 5000, 10_000
    ),
    "kaplan-1.5": Table(
        [
            _design(f"{first} and {second}, n={n}", [first, second], n, _chapter_1(*figures), shift=shift)
            for (first, second, shift), columns in TABLE_1_5.items()
            for n, figures in columns.items()
        ],
        5000,
        10_000,
    ),
    "kaplan-1.6": Table(
        [_design(f"{law}, shifted", [law, law], 25, _chapter_1(*f), shift=1) for law, f in TABLE_1_6.items()],
        5000,
        10_000,
        rounding=0.01,
    ),
    "kaplan-1.7": Table(
        [_design(name, laws, 25, _with_rank_sum(*f), shift=shift) for (name, *laws, shift), f in TABLE_1_7.items()],
        5000,
        10_000,
        rounding=0.01,
    ),
    "kaplan-2.1": Table(
        [
            Design(f"p={p}", partial(_conditional, p, "normal", 2, 0), dict(zip(COVERAGE + LENGTH, a + b, strict=True)))
            for p, (a, b) in TABLE_2_1.items()
        ],
        500,
        500,
    ),
    # Kaplan shows these designs only in a figure, so there are no numbers to set beside ours.
    "kaplan-figure-2.3": Table(
        [
            Design(f"{law} noise", partial(_conditional, 0.5, law, 1, 1), {})
            for law in ("normal", "t(3)", "Cauchy", "chi-squared(3)")
        ],
        400,
        400,
    ),
    "kaplan-3.1": Table(
        [
            _design(f"{law}, {k} x {n} rows", [law] * k, n, _chapter_3(*figures), null=median if k == 1 else 0)
            for (law, median), columns in TABLE_3_1.items()
            for (k, n), figures in zip(((1, 3), (1, 4), (2, 3)), columns, strict=True)
        ],
        10_000,
        10_000,
    ),
    "kaplan-3.2": Table(
        [
            _design(f"{law}, {n} rows", [law], n, _chapter_3(*figures), prob=0.95, null=float(quantile))
            for (law, quantile), columns in TABLE_3_2.items()
            for n, figures in zip((45, 21), columns, strict=True)
        ],
        10_000,
        10_000,
    ),
}
