"""The audit of the level: does every statement keep its level, in designs that nobody chose?

`draw_study` deals out random designs. Each sample is analysed with the default inference, and five statements are set
beside the truth. `TRAPS` are designs that once gave confident wrong answers.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

import quantbook as qb
from quantbook.kernels.compile import Floats
from simulations.null_studies import OUTCOMES, Study, Truth
from simulations.runner import Design, Table
from simulations.trace import trace, trace_limits

_T = TypeVar("_T")
PROBS = np.linspace(0.05, 0.95, 181) + 1e-7 * np.linspace(1, -0.7, 181)  # just off the heights of any mass point
COMMON: dict[str, Any] = {"draws": 199, "n_jobs": 1, "progress": False}  # with 199 draws a p-value can equal 0.05
STATEMENTS = ["band", "cdf", "test", "mean", "group mean"]
_TRUTH_ERROR = 1e-3  # of a true mean or share, which is a sum over a grid


def holds(table: pd.DataFrame, truth: Floats | float, slack: float = 1e-9) -> bool:
    trace_limits(table.lower, table.upper)
    return bool(np.all((table.lower.to_numpy() - slack <= truth) & (truth <= table.upper.to_numpy() + slack)))


def heard(step: Callable[[], _T]) -> tuple[_T, bool]:
    """What a `step` returns, and whether it warned."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        value = step()
    kinds = {each.category for each in caught} - {qb.UnboundedWarning}  # which casts no doubt on any limit
    return value, any(issubclass(kind, qb.QuantbookWarning) for kind in kinds)


def _width(table: pd.DataFrame) -> float:
    width = float(np.mean(table.upper.to_numpy() - table.lower.to_numpy()))
    return width if np.isfinite(width) else np.nan


def _on_curves(result: qb.Bands, truths: list[Truth]) -> dict[str, float]:
    """Whether the band, the last effect's CDF difference and its test of no effect hold; and the first two's widths."""
    quantiles, band = np.array([truth.quantile(PROBS) for truth in truths]), result.quantile(PROBS)
    y, found = np.unique(quantiles[-1]), {"band": float(holds(band, quantiles.ravel()))}
    if pairs := list(result._effects.values()):
        band, cdf = result.effect(PROBS), result.cdf_effect(y).tail(len(y))
        found["band"] *= holds(band, np.concatenate([quantiles[j] - quantiles[k] for j, k in pairs]))
        found["cdf"] = holds(cdf, 0.0)
        p_value = result.test().query("hypothesis == 'no effect'").p_value.iloc[-1]
        trace(p_value)
        found["test"] = p_value > 0.05
    else:
        cdf = result.cdf(y)
        found["cdf"] = holds(cdf, truths[0].cdf(y), _TRUTH_ERROR)
    middle = band.tail(len(PROBS)).iloc[len(PROBS) // 4 : 3 * len(PROBS) // 4]
    return found | {"band width": _width(middle), "cdf width": _width(cdf)}


def _on_means(result: qb.Bands, truths: list[Truth]) -> dict[str, float]:
    """Whether the limits hold for the last distribution's mean, and for the last effect on it or else the Gini."""
    table, warned = heard(partial(result.functional, "mean"))
    own = table.iloc[[len(truths) - 1]]
    truth = truths[-1].mean(table.restricted_to[0] if "restricted_to" in table else np.inf)
    found = {"group mean": holds(own, truth, _TRUTH_ERROR), "group mean width": _width(own), "mean warns": warned}
    if result._effects:
        found |= {"mean": holds(table.tail(1), 0.0), "mean width": _width(table.tail(1))}
    elif truths[0].quantile(PROBS)[0] > 0:
        gini, _ = heard(partial(result.functional, "gini"))
        found |= {"gini": holds(gini, truths[0].gini()), "gini in range": gini.lower[0] >= 0 and gini.upper[0] <= 1}
    return found


def replicate(study: Study, rng: np.random.Generator) -> dict[str, float]:
    """Whether each statement holds in one sample, and whether the call warned. A refusal makes no statement."""
    try:
        result, warned = heard(partial(study.sample(rng), rng=rng.integers(2**31), **COMMON))
    except qb.InputError:
        trace([])  # there are no limits
        return {"refuses": 1, "warns": 1, "mean warns": 1}
    found = _on_curves(result, study.truths) | _on_means(result, study.truths)
    return found | {"refuses": 0, "warns": warned, "mean warns": warned or found["mean warns"]}


# ---- Random designs

_BLOCKS = [((1, 1),), ((3, 1),), ((2, 2),), ((7, 1), (4, 4), (1, 7)), ((4, 2), (3, 3)), ((10, 10),)]
_ESTIMATORS = {
    "effects": 0.5,
    "one sample": 0.12,
    "did": 0.12,
    "decompose": 0.08,
    "compliers": 0.08,
    "counterfactual": 0.05,
    "durations": 0.05,
}


def draw_study(number: int) -> Study:
    """The design with this `number`, which is always the same."""
    rng = np.random.default_rng([2026, number])

    def pick(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    estimator = str(rng.choice(list(_ESTIMATORS), p=list(_ESTIMATORS.values())))
    outcome = pick("lognormal", "Pareto 3") if estimator == "durations" else pick("normal", *OUTCOMES)
    cluster_rows = pick(1, 1, 1, 8)
    size = pick(6, 10, 20, 40) if cluster_rows > 1 else pick(8, 15, 30, 60, 100, 150, 300)
    units: tuple[int, ...] = (size * pick(1, 1, 2, 5), size)
    covariates = pick(1, 2, 5, 10) if estimator in ("decompose", "counterfactual") else pick(0, 0, 0, 0, 1, 3, 10)
    covariates *= estimator != "durations"  # the Cox model is not the true one here
    covariates = min(covariates, size * cluster_rows // 4)
    blocks, options = (), {}
    if estimator == "one sample":
        units = units[:1]
    elif estimator == "effects" and rng.random() < 0.25:
        blocks = pick(*_BLOCKS)
        units, covariates = (max(size * 2 // sum(blocks[0]), 6),), min(covariates, 1)
    if estimator == "effects" and (covariates or blocks):
        options = pick({}, {}, {}, {"adjust": "reweight"}, {"adjust": "doubly-robust"})
    elif estimator == "effects" and rng.random() < 0.2:
        units = (*units, size)
    confounded = covariates > 0 and not blocks and estimator not in ("one sample", "compliers") and pick(False, True)
    weighted = pick(False, False, False, True)
    return Study(estimator, outcome, units, cluster_rows, weighted, covariates, confounded, blocks, (*options.items(),))


_KNOWN_HALF = (("adjust", "doubly-robust"), ("propensity", 0.5))
TRAPS = [
    Study("effects", "normal", (30, 1)),
    Study("effects", "normal", (30, 2)),
    Study("effects", "normal", (50,), blocks=((1, 1),)),
    Study("effects", "normal", (30,), blocks=((3, 1),)),
    Study("effects", "normal", (24,), blocks=((7, 1), (4, 4), (1, 7))),
    Study("effects", "normal", (50,), blocks=((1, 1),), options=_KNOWN_HALF),
    Study("effects", "normal", (100, 100), covariates=25),
    Study("effects", "2% event", (1000, 100)),
    Study("one sample", "Pareto 1.5", (200,)),
    Study("one sample", "Pareto 2", (200,)),
]


def design(study: Study) -> Design:
    # These samples are small for their columns, and rounding in the fit can move a limit by a whole step.
    return Design(str(study), partial(replicate, study), {}, fragile=bool(study.covariates or study.blocks))


# ---- The verdict

LEAST_COVERAGE, FINE_COVERAGE = 0.91, 0.93  # below the first a design must warn, and from the second on it need not
WARNS = 0.9  # the share of samples in which a design that "warns" does so
DESIGNS = 150
_FEWEST_REPLICATIONS = 200


def _excused(warned: "pd.Series[float]", statement: str) -> bool:
    """Whether the `statement` comes with a warning. One from the call applies to all, one on a mean to the means."""
    return bool(warned["mean warns" if "mean" in statement else "warns"] >= WARNS)


def _settled(values: pd.DataFrame) -> bool:
    """Whether every statement comes with a warning, or has held two standard errors more often than it must."""
    rates, counts = values.mean(), values.count()
    return len(values) >= _FEWEST_REPLICATIONS and all(
        _excused(rates, name)
        or rates[name] - 2 * (rates[name] * (1 - rates[name]) / counts[name]) ** 0.5 > LEAST_COVERAGE
        for name in values.columns.intersection(STATEMENTS)
    )


def verdicts(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each design of a run's `table`, with its rates and three verdicts.

    `silent` is the lowest coverage of a statement that comes without a warning, and `lowest` that of any. A design
    warns `needlessly` if it does so in most of the samples that it answers, though every statement holds well enough.
    """
    rates: pd.DataFrame = table.pivot(index="design", columns="measure", values="ours").loc[table.design.unique()]
    statements = rates[rates.columns.intersection(STATEMENTS)]
    silent = [
        min(
            (row[name] for name in row.dropna().index.intersection(STATEMENTS) if not _excused(row, name)),
            default=np.nan,
        )
        for _, row in rates.iterrows()
    ]
    lowest, answers = statements.min(axis=1), 1 - rates["refuses"]
    needlessly = (rates["mean warns"] - rates["refuses"] > answers / 2) & (lowest >= FINE_COVERAGE)
    return rates.assign(
        silent=silent, lowest=lowest, needlessly=needlessly, replications=table.groupby("design").replications.max()
    )


def random_studies(count: int) -> list[Study]:
    """The first `count` distinct designs."""
    return list(dict.fromkeys(map(draw_study, range(2 * count))))[:count]


TABLES = {
    "audit": Table([design(study) for study in random_studies(DESIGNS)], 1000, 1, settled=_settled),
    "audit-traps": Table([design(study) for study in TRAPS], 1000, 1),
}
