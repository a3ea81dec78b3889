"""Every kind of table that a result gives, as plain data."""

import numpy as np
import pandas as pd

import quantbook as qb


def readings(result):
    """Each way to read a table from `result`, by name."""
    if isinstance(result, pd.DataFrame):
        return {"table": lambda: result}
    if isinstance(result, qb.EffectBounds):
        return {
            "cdf": lambda: result.cdf([-1, 0, 1]),
            "quantile": lambda: result.quantile([0.25, 0.5, 0.75]),
            "shares": result.shares,
            "spread": result.spread,
            "given": lambda: result.given([2, 3]),
            "constant effect": result.constant_effect,
        }
    if isinstance(result, qb.RifResult):
        return {"tidy": result.tidy, "by column": lambda: result.tidy("column"), "total": lambda: result.tidy("total")}
    if not isinstance(result, qb.Bands):
        return {"tidy": result.tidy}
    probs = [0.2, 0.5, 0.8]
    return {
        "cdf": lambda: thinned(result.cdf()),
        "quantile": lambda: result.quantile(probs),
        "single quantile": lambda: result.quantile(probs, band="single"),
        "effect": lambda: result.effect(probs),
        "effect at 0.8": lambda: result.with_level(0.8).with_prob_range((0.2, 0.8)).effect(probs),
        "direct effect": lambda: result.effect(probs, band="direct"),
        "pointwise effect": lambda: result.effect(probs, band="pointwise"),
        "ratio": lambda: result.ratio(probs),
        "cdf effect": lambda: thinned(result.cdf_effect()),
        "mean": lambda: result.functional("mean"),
        "gini": lambda: result.functional("gini", np.exp),
        "between": lambda: result.functional("between"),
        "gap": lambda: result.functional("80-20"),
        "lorenz": lambda: result.lorenz(probs, np.exp),
        "coefficients": lambda: thinned(result.coefficients(band="pointwise")),
        "test": result.test,
        "differences": lambda: thinned(result.differences()),
        "errors of the mean": result.standard_errors,
        "errors of the cdf": lambda: result.standard_errors(thinned(result.cdf()).y.unique()[:3]),
        "overlap": result.overlap,
        "balance": result.balance,
    }


def thinned(table):
    """About a dozen evenly spaced rows."""
    return table.iloc[1 :: len(table) // 12 + 1]


def as_lists(table):
    return {name: column.astype(object).tolist() for name, column in table.items()}
