"""Coverage, width, size and power of calibrated inference, with the published algorithm on the same samples.

No paper tabulates these designs, so a rate is compared with its nominal value. Each measure's name ends in the
inference that it is of.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import quantbook as qb
from quantbook.kernels.compile import Floats
from simulations import studies
from simulations.runner import Design, Table
from simulations.studies import PROBS, RANGE, Study, clusters, rows, two_groups
from simulations.trace import trace, trace_limits

NOMINAL = 10**9  # the replications behind a nominal rate, which has no simulation error
# With 399 draws a p-value can equal 0.05.
COMMON: dict[str, Any] = {"prob_range": RANGE, "draws": 399, "n_jobs": 1, "progress": False}
_ROUNDING = 1e-9


class Published(NamedTuple):
    """On what share of the samples the slower published algorithm runs too, and with which options."""

    share: float
    savings: dict[str, Any]


_ALL, _SOME, _NONE = Published(1, {}), Published(0.2, {}), Published(0, {})
_SLOW = Published(0.05, {"draws": 99})  # where it refits a logit in every draw
_ONE_STEP = Published(0.1, {"draws": 199, "refit": "one-step"})  # where exact refits would take hours


def covers(table: pd.DataFrame, truth: Floats) -> bool:
    trace_limits(table.lower, table.upper)
    return bool(
        np.all(table.lower.to_numpy() <= truth + _ROUNDING) and np.all(truth - _ROUNDING <= table.upper.to_numpy())
    )


def _analysed(call: Callable[..., qb.Bands], **options: Any) -> tuple[qb.Bands, bool]:
    """A call's result, and whether it warned that its band may be too narrow."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call(**COMMON | options)
    return result, any(each.category in (qb.SmallSampleWarning, qb.WeakInstrumentWarning) for each in caught)


def _measures(result: qb.Bands, truth: list[Floats], each_effect: bool) -> dict[str, float]:
    effects = np.array([truth[other] - truth[baseline] for other, baseline in result._effects.values()])
    band = result.effect(PROBS)
    measures = {
        "joint": float(covers(result.quantile(PROBS), np.concatenate(truth)) and covers(band, effects.ravel())),
        "effect": covers(band, effects.ravel()),
        "width": (band.upper - band.lower).iloc[len(PROBS) // 4 : 3 * len(PROBS) // 4].mean(),
    }
    if each_effect:  # of the last effect, alone
        measures["single"] = covers(result.effect(PROBS, "single").tail(len(PROBS)), effects[-1])
        measures["pointwise"] = covers(result.effect(PROBS[200], "pointwise").tail(1), effects[-1, 200])
        measures["gap"] = covers(result.functional("90-10").tail(1), effects[-1, -1] - effects[-1, 0])
    return {name: value if np.isfinite(value) else np.nan for name, value in measures.items()}


def _inferences(published: Published, rng: np.random.Generator) -> list[str]:
    return ["calibrated", "published"] if rng.random() < published.share else ["calibrated"]


def replicate(
    study: Study, published: Published, each_effect: bool, options: dict[str, Any], rng: np.random.Generator
) -> dict[str, float]:
    """One sample under calibrated inference, and perhaps under the published one."""
    call, truth = study(rng)
    found: dict[str, float] = {}
    for inference in _inferences(published, rng):
        savings = published.savings if inference == "published" else {}
        result, warned = _analysed(call, inference=inference, rng=rng, **options, **savings)
        measures = _measures(result, truth, each_effect and inference == "calibrated") | {"warns": warned}
        found |= {f"{name}, {inference}": value for name, value in measures.items()}
    return found


def design(name: str, study: Study, published: Published = _ALL, each_effect: bool = False, **options: Any) -> Design:
    nominal = dict.fromkeys(["joint, calibrated", "joint, published"], 0.95)
    return Design(name, partial(replicate, study, published, each_effect, options), nominal)


def rejections(study: Study, hypotheses: list[str], rng: np.random.Generator) -> dict[str, float]:
    """Whether each default test rejects at 5%, and whether `differences` finds any range."""
    call, _ = study(rng)
    found: dict[str, float] = {}
    for inference in _inferences(_SOME, rng):
        result, _ = _analysed(call, inference=inference, rng=rng)
        p_values = result.test().set_index("hypothesis").p_value
        for hypothesis in hypotheses:
            trace(p_values[hypothesis])
        found |= {f"{hypothesis}, {inference}": float(p_values[hypothesis] <= 0.05) for hypothesis in hypotheses}
        found[f"differences, {inference}"] = not result.differences().empty
    return found


def same_groups(outcome: str, sampling: Any, rng: np.random.Generator) -> Any:
    """Two groups with one distribution, which is the boundary of every hypothesis."""
    sampled = sampling(rng)
    y = studies.OUTCOMES[outcome](sampled.score, 0 * sampled.group)
    return partial(qb.quantile_effects, y, group=sampled.group, **sampled.design), []


def fewer_counts(rng: np.random.Generator) -> Any:
    group = np.repeat([0, 1], 400)
    return partial(qb.quantile_effects, rng.poisson(3 - group / 2), group=group), []


SAMPLINGS: dict[str, Any] = {
    "100 rows": partial(rows, 100, 0),
    "300 rows, unequal weights": partial(rows, 300, 1),
    "25 unequal clusters": partial(clusters, 25, 0.8),
    "10 clusters": partial(clusters, 10, 0),
    "two clusters a stratum": studies.survey,
}
MODELS = [
    *("logit", "probit", "cloglog", "loglog", "cauchit", "linear", "gamma", "poisson"),
    *("location", "location-scale", "cox", "quantile", "censored-quantile"),
]
HYPOTHESES = ["no effect", "constant effect", "effect >= 0", "effect <= 0"]
KINDS, SIZES = ("continuous", "count"), (300, 600)

_EDGES: dict[str, Any] = {
    **{f"{count} rows": partial(rows, count, 0) for count in (10, 20, 50, 200, 400)},
    **{f"{count} clusters": partial(clusters, count, 0) for count in (2, 3, 5, 25, 50)},
    **{f"{count} unequal clusters": partial(clusters, count, 0.8) for count in (5, 100)},
}


def model_design(model: str, size: int) -> Design:
    published = _SLOW if model == "logit" else _ONE_STEP
    return design(f"{model}: {size} rows", partial(studies.adjusted, model, size), published)


def decomposition_design(kind: str, size: int) -> Design:
    """It is fragile, since rounding in the logits can move a limit at one probability to the next outcome."""
    study = partial(studies.decomposition, kind, size)
    return replace(design(f"decomposition, {kind}: {size} rows", study, _SLOW, True), fragile=True)


TABLES = {
    "calibration-designs": Table(
        [
            design(f"{kind}: {name}", partial(two_groups, kind, sampling))
            for kind in KINDS
            for name, sampling in SAMPLINGS.items()
        ],
        1000,
        NOMINAL,
    ),
    "calibration-models": Table(
        [model_design(model, size) for model in MODELS for size in SIZES],
        1000,
        NOMINAL,
    ),
    "calibration-estimators": Table(
        [
            *(
                decomposition_design(kind, size)
                for kind, size in [*((kind, size) for kind in KINDS for size in SIZES), ("heaped", 300)]
            ),
            *(
                design(f"compliers, {kind}: {size} rows", partial(studies.compliers, kind, "y ~ C(z)", size), _SLOW)
                for kind in KINDS
                for size in SIZES
            ),
        ],
        1000,
        NOMINAL,
    ),
    "calibration-effects": Table(
        [
            *(
                design(f"{outcome}: 400 rows", partial(two_groups, outcome, partial(rows, 400, 0)), _SOME, True)
                for outcome in studies.OUTCOMES
            ),
            *(
                design(f"{outcome}: a survey", partial(two_groups, outcome, studies.survey), _SOME, True)
                for outcome in ("continuous", "zero-inflated", "heaped", "ordinal")
            ),
        ],
        1000,
        NOMINAL,
    ),
    "calibration-tests": Table(
        [
            *(
                Design(
                    f"{outcome}: {name}",
                    partial(rejections, partial(same_groups, outcome, sampling), HYPOTHESES),
                    {f"{hypothesis}, calibrated": 0.05 for hypothesis in HYPOTHESES},
                )
                for outcome, name, sampling in [
                    *((kind, "400 rows", partial(rows, 400, 0)) for kind in (*KINDS, "zero-inflated", "heaped")),
                    ("ordinal", "400 rows", partial(rows, 400, 0)),
                    ("count", "25 unequal clusters", SAMPLINGS["25 unequal clusters"]),
                ]
            ),
            Design("Poisson 3 against 2.5", partial(rejections, fewer_counts, ["no effect", "effect >= 0"]), {}),
        ],
        1000,
        NOMINAL,
    ),
    "calibration-edges": Table(
        [
            *(design(name, partial(two_groups, "continuous", sampling)) for name, sampling in _EDGES.items()),
            *(
                design(
                    f"{count} clusters, {scheme}", partial(two_groups, "continuous", sampling), _NONE, bootstrap=scheme
                )
                for count, sampling in [(10, SAMPLINGS["10 clusters"]), (25, _EDGES["25 clusters"])]
                for scheme in ("exponential", "multiplier")
            ),
        ],
        200,
        NOMINAL,
    ),
}
