"""The simulated data of the recorded calls. A change here would change their numbers."""

import numpy as np
import pandas as pd


def survey():
    """A simulated survey with a continuous outcome, a count, a rating and every part of a sampling design."""
    rng, rows = np.random.default_rng(2026), 900
    village = np.repeat(np.arange(90), 10)
    x, offer = rng.uniform(-1.5, 1.5, rows), rng.integers(2, size=rows)
    took = np.where(rng.random(rows) < 0.7, offer, rng.integers(2, size=rows))
    pay = 3 + 0.5 * x + 0.4 * took + 0.3 * rng.normal(size=90)[village] + (1 + 0.2 * x) * rng.normal(size=rows)
    rating = pd.Categorical.from_codes(np.digitize(pay, [2.2, 3.2, 4.2]), ["poor", "fair", "good", "best"], True)
    columns = {"pay": pay, "floored": np.maximum(pay, 2), "count": rng.poisson(np.exp(0.8 + 0.3 * x + 0.2 * took))}
    columns |= {"rating": rating, "x": x, "site": rng.choice(list("abc"), rows), "took": took, "offer": offer}
    return pd.DataFrame(columns | {"w": rng.uniform(0.5, 2, rows), "village": village, "district": village // 15})


def longer_survey():
    """The same simulated people, with periods, censored durations, folds, known chances and replicate weights."""
    people, rng = survey(), np.random.default_rng(2027)
    rows = len(people)
    year = rng.choice([2018, 2019, 2020], rows)
    lasts, followed = np.ceil(np.exp(people.pay - 1)), rng.integers(5, 60, rows)
    columns = {"year": year, "later_pay": people.pay + 0.1 * (year - 2018) + 0.5 * people.took * (year == 2020)}
    columns |= {"weeks": np.minimum(lasts, followed), "ended": (lasts <= followed).astype(int)}
    columns |= {"fold": rng.integers(3, size=rows), "chance": 0.15 + 0.7 * people.offer}
    for k in range(20):
        columns[f"replicate{k}"] = people.w * rng.choice([0.5, 1.5], 90)[people.village]
    return people.assign(**columns)
