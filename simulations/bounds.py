"""The coverage tables of Park's Chapters II, III and IV. Published figures are from his dissertation."""

from functools import cache, partial

import numpy as np

from quantbook.bounds.arms import Arm
from quantbook.bounds.makarov import cdf_bounds
from quantbook.bounds.pointwise import pointwise_cdf, pointwise_quantile
from quantbook.bounds.quantiles import quantile_bounds
from quantbook.bounds.resampling import Resampling
from quantbook.kernels.compile import Floats
from quantbook.partial.partial_id import confidence_limits
from simulations.bounds_populations import experiment, log_wages, population
from simulations.runner import Design, Table
from simulations.trace import trace_limits

SIXTEEN = np.log10([1, 5e3, 7.5e3, 1e4, 12.5e3, 15e3, 2e4, 25e3, 3e4, 35e3, 4e4, 5e4, 6e4, 75e3, 1e5, 15e4, 1e8])
ENDS = ("lower", "upper")
DRAWS = 199

# Chapter II: a mean from interval data.


def _interval_data(kind: str, u: Floats, other: Floats) -> Floats:
    if kind in ("exact", "independent"):
        return np.array([log_wages(u), log_wages(u if kind == "exact" else other)])
    if kind == "two":  # Table 2's two-bracket moments all follow from 78.8% earning over 30,000
        return np.where(u > 1 - 0.7881, SIXTEEN[[8, 16], None], SIXTEEN[[0, 8], None])
    bracket = np.searchsorted(SIXTEEN, log_wages(u), side="right")
    return np.array([SIXTEEN[bracket - 1], SIXTEEN[bracket]])


@cache
def _true_means(kind: str) -> Floats:
    ranks = (np.arange(1_000_000) + 0.5) / 1_000_000
    return np.asarray(_interval_data(kind, ranks, ranks).mean(axis=1))


def interval_mean(
    kind: str, n: int, rules: tuple[tuple[str, float], ...], rng: np.random.Generator
) -> dict[str, float]:
    """`rules` are (method, c), where the width is shrunk below c / ln(n) standard deviations."""
    ends = _interval_data(kind, rng.random(n), rng.random(n))
    bounds, errors = tuple(ends.mean(axis=1)), tuple(ends.std(axis=1) / n**0.5)
    corr = min(float(np.asarray(np.corrcoef(ends))[0, 1]), 1.0)
    found: dict[str, float] = {}
    for method, c in rules:
        lower, upper, *_ = confidence_limits(bounds, errors, corr, c * n**0.5 / np.log(n), method, 0.95)
        trace_limits(lower, upper)
        covered = {f"covers {end}": lower <= truth <= upper for end, truth in zip(ENDS, _true_means(kind), strict=True)}
        measures = (
            {**covered, "width": upper - lower} if kind in ("two", "sixteen") else {"covers": covered["covers lower"]}
        )
        found |= {f"{method}, c={c:g}: {name}": value for name, value in measures.items()}
    return found


def _chapter_2(table: int, kind: str, n: int, paper: dict[tuple[str, float], tuple[float, ...]]) -> Design:
    names = ("covers lower", "covers upper", "width") if table > 4 else ("covers",)
    figures = {
        f"{method}, c={c:g}: {name}": value
        for (method, c), values in paper.items()
        for name, value in zip(names, values, strict=True)
    }
    return Design(f"Table {table}, n={n}", partial(interval_mean, kind, n, tuple(paper)), figures)


FP, STOYE, SET = "fan-park", "stoye", "identified-set"
CHAPTER_2 = [
    _chapter_2(3, "exact", 500, {(FP, 4): (0.9485,)}),
    _chapter_2(3, "exact", 2000, {(FP, 4): (0.950,)}),
    _chapter_2(4, "independent", 500, {(STOYE, 4): (0.9495,), (FP, 0): (0.9480,), (FP, 4): (0.9480,)}),
    _chapter_2(4, "independent", 2000, {(STOYE, 4): (0.9455,), (FP, 0): (0.9425,), (FP, 4): (0.9425,)}),
    _chapter_2(
        5,
        "sixteen",
        500,
        {(STOYE, 4): (0.9550, 0.9725, 0.6353), (FP, 0): (0.9235, 0.9360, 0.6082), (FP, 4): (0.9595, 0.9655, 0.6371)},
    ),
    _chapter_2(
        5,
        "sixteen",
        2000,
        {(FP, 0): (0.9335, 0.9370, 0.5367), (FP, 3.5): (0.9570, 0.9580, 0.5433), (FP, 4): (0.9640, 0.9630, 0.5512)},
    ),
    _chapter_2(5, "sixteen", 8000, {(FP, 4): (0.9450, 0.9435, 0.5013), (SET, 0): (0.9720, 0.9705, 0.5086)}),
    _chapter_2(
        6,
        "two",
        500,
        {(STOYE, 4): (0.9435, 0.9580, 3.9655), (FP, 4): (0.9435, 0.9580, 3.9655), (SET, 0): (0.9655, 0.9775, 4.0115)},
    ),
    _chapter_2(6, "two", 2000, {(FP, 4): (0.9480, 0.9495, 3.8453), (SET, 0): (0.9680, 0.9745, 3.8453)}),
]

# Chapter III: the bounds on the effect's distribution.

Points = tuple[tuple[str, float], ...]  # (which bound, delta)


@cache
def _true_cdf(model: str, points: Points) -> list[float]:
    found = [cdf_bounds(*population(model), np.array([delta]))[ENDS.index(end)].item() for end, delta in points]
    return [round(truth, 4) for truth in found]


def cdf_coverage(
    model: str, n: int, points: Points, methods: tuple[str, ...], rng: np.random.Generator
) -> dict[str, float]:
    arms, seed, found = Arm.pair(*experiment(model, n, n, rng)), int(rng.integers(2**62)), {}
    for method in methods:
        result = pointwise_cdf(arms, np.array([delta for _, delta in points]), False, method, Resampling(DRAWS, seed))
        for k, ((end, delta), truth) in enumerate(zip(points, _true_cdf(model, points), strict=True)):
            lower, upper = result.interval(f"{end}_bound", 0.95)
            trace_limits(lower[k], upper[k])
            found[f"{method}: {end} at {delta:.3g}"] = lower[k] <= truth <= upper[k]
            if method == "asymptotic":
                found[f"bias: {end} at {delta:.3g}"] = result.bounds[ENDS.index(end), k] - truth
    return found


def _chapter_3(name: str, model: str, n: int, points: Points, paper: dict[str, list[float]]) -> Design:
    figures = {
        f"{row}: {end} at {delta:.3g}": value
        for row, values in paper.items()
        for (end, delta), value in zip(points, values, strict=True)
    }
    methods = tuple(row for row in paper if row != "bias")
    return Design(f"{name}, n={n}", partial(cdf_coverage, model, n, points, methods), figures)


NORMAL = (("lower", 1.3), ("lower", 2.6), ("lower", 4.5), ("upper", -2.4), ("upper", -0.6), ("upper", 0.7))
LOWER = (("lower", 1 / 8), ("lower", 1 - 6**0.5 / 2))
UPPER = (("upper", -1 / 8), ("upper", 6**0.5 / 2 - 1))
CHAPTER_3 = [
    _chapter_3(
        "Tables 8 and 10",
        "1",
        1000,
        NORMAL,
        {
            "asymptotic": [0.929, 0.944, 0.937, 0.931, 0.949, 0.926],
            "bias": [0.0094, 0.0070, 0.0046, -0.0054, -0.0082, -0.0107],
        },
    ),
    _chapter_3(
        "Tables 8 and 10",
        "1",
        4000,
        NORMAL,
        {
            "asymptotic": [0.935, 0.953, 0.936, 0.949, 0.949, 0.928],
            "bias": [0.0045, 0.0028, 0.0022, -0.0022, -0.0034, -0.0053],
        },
    ),
    _chapter_3("Tables 9 and 11, lower", "2", 1000, LOWER, {"asymptotic": [0.933, 0.935], "bias": [0.0080, 0.0147]}),
    _chapter_3(
        "Tables 9 and 11, upper", "2 reversed", 1000, UPPER, {"asymptotic": [0.947, 0.935], "bias": [-0.0087, -0.0155]}
    ),
    _chapter_3("Tables 9 and 11, lower", "2", 4000, LOWER, {"asymptotic": [0.948, 0.944], "bias": [0.0033, 0.0069]}),
    _chapter_3(
        "Tables 9 and 11, upper", "2 reversed", 4000, UPPER, {"asymptotic": [0.952, 0.946], "bias": [-0.0033, -0.0069]}
    ),
]
# Table 8 has m out of n only for q = 0.95. Table 9's rows are those for q = 0.75, which is the library's.
CHAPTER_3_BOOTSTRAP = [
    _chapter_3(
        "Table 8",
        "1",
        1000,
        NORMAL,
        {
            "bootstrap": [0.942, 0.954, 0.950, 0.950, 0.953, 0.939],
            "m-out-of-n": [0.948, 0.949, 0.948, 0.952, 0.951, 0.942],
        },
    ),
    _chapter_3("Table 9, lower", "2", 1000, LOWER, {"bootstrap": [0.941, 0.961], "m-out-of-n": [0.943, 0.963]}),
    _chapter_3(
        "Table 9, upper", "2 reversed", 1000, UPPER, {"bootstrap": [0.951, 0.958], "m-out-of-n": [0.951, 0.960]}
    ),
]

# Chapter IV: the bounds on the effect's quantiles.


@cache
def _true_quantiles(model: str, prob: float) -> Floats:
    return np.ravel(quantile_bounds(*population(model), np.array([prob])))


def quantile_coverage(model: str, n: int, prob: float, each: bool, rng: np.random.Generator) -> dict[str, float]:
    """Intervals for each bound (Appendix C), or one for the true quantile, tried at both bounds (Appendix D)."""
    arms, found = Arm.pair(*experiment(model, n, n, rng)), {}
    for method in ("order-statistic", "asymptotic" if each else "fan-park"):
        result = pointwise_quantile(arms, np.array([prob]), method, Resampling(0, 0))
        limits = (
            [np.ravel(result.interval(f"{end}_bound", 0.95)) for end in ENDS]
            if each
            else [np.ravel(result.interval("value", 0.95))] * 2
        )
        for end, (lower, upper), truth in zip(ENDS, limits, _true_quantiles(model, prob), strict=True):
            trace_limits(lower, upper)
            found[f"{method}: covers {end}"] = lower <= truth <= upper
            found[f"{method}: width {end}" if each else f"{method}: width"] = upper - lower
    return found


def _chapter_4(model: str, n: int, prob: float, ranks: list[float], normal: list[float]) -> Design:
    each = len(ranks) == 4
    names = ["covers lower", "covers upper", *(["width lower", "width upper"] if each else ["width"])]
    rows = {"order-statistic": ranks, "asymptotic" if each else "fan-park": normal}
    figures = {
        f"{row}: {name}": value for row, values in rows.items() for name, value in zip(names, values, strict=True)
    }
    name = f"Appendix {'C' if each else 'D'}, model {model}, n={n}, p={prob}"
    return Design(name, partial(quantile_coverage, model, n, prob, each), figures)


# The normal intervals are Park's rows for the bandwidth h_M.
CHAPTER_4 = [
    _chapter_4("1", 1000, 0.1, [0.943, 0.965, 0.4586, 0.3211], [0.937, 0.939, 0.4620, 0.3219]),
    _chapter_4("1", 1000, 0.5, [0.956, 0.958, 0.2973, 0.2970], [0.948, 0.943, 0.3010, 0.3002]),
    _chapter_4("1", 1000, 0.9, [0.969, 0.959, 0.3205, 0.4678], [0.941, 0.943, 0.3214, 0.4644]),
    _chapter_4("1", 4000, 0.5, [0.961, 0.947, 0.1474, 0.1470], [0.946, 0.954, 0.1487, 0.1484]),
    _chapter_4("3", 1000, 0.3, [0.955, 0.956, 0.3736, 0.1927], [0.945, 0.941, 0.3697, 0.2041]),
    _chapter_4("4", 1000, 0.3, [0.957, 0.950, 0.1788, 0.1799], [0.963, 0.961, 0.1979, 0.1992]),
    _chapter_4("5", 1000, 0.3, [0.937, 0.961, 0.1141, 0.0368], [0.943, 0.962, 0.1071, 0.0395]),
    _chapter_4("6", 1000, 0.3, [0.959, 0.962, 0.1812, 0.3280], [0.965, 0.959, 0.2013, 0.3396]),
    _chapter_4("1", 1000, 0.1, [0.949, 0.941, 4.3596], [0.894, 0.882, 4.2693]),
    _chapter_4("1", 1000, 0.5, [0.957, 0.949, 3.3961], [0.913, 0.886, 3.3376]),
    _chapter_4("1", 4000, 0.5, [0.939, 0.957, 3.2710], [0.896, 0.919, 3.2500]),
    _chapter_4("2", 1000, 0.3, [0.952, 0.943, 0.6292], [0.907, 0.873, 0.6189]),
    _chapter_4("2", 1000, 0.7, [0.886, 0.945, 0.7593], [0.809, 0.871, 0.7457]),
]

TABLES = {
    "park-chapter-2": Table(CHAPTER_2, 2000, 2000, 0.0001),
    "park-chapter-3": Table(CHAPTER_3, 1000, 1000, 0.0001),
    "park-chapter-3-bootstrap": Table(CHAPTER_3_BOOTSTRAP, 400, 1000),
    "park-chapter-4": Table(CHAPTER_4, 1000, 1000, 0.0001),
}
