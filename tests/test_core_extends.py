"""Subgroups, several outcomes, blocks and two-way clusters can be built on today's core, with keys and a design."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import sparse

import quantbook as qb
from quantbook.bootstrap.contrasts import SignedUnits
from quantbook.bootstrap.designs import SamplingDesign
from quantbook.inference.keys import Key
from quantbook.pipeline.collapse import collapse
from quantbook.pipeline.curves import Observed
from quantbook.pipeline.run import bootstrap, make_bands
from quantbook.pipeline.settings import Options
from quantbook.samples.sample import make_sample

NOISE = 0.05  # of a standard error from 4,000 draws: over four times its own standard error


@pytest.fixture(scope="module")
def people():
    """Simulated: an arm assigned within 20 blocks, and shocks that 40 firms and 30 years share within an arm."""
    rng, rows = np.random.default_rng(5), np.arange(1200)
    table = pd.DataFrame({"arm": rows % 2, "sex": rows // 2 % 2, "block": rows // 60, "person": rows})
    table = table.assign(firm=rng.integers(40, size=1200), year=rng.integers(30, size=1200))
    shocks = rng.normal(size=(2, 40))[table.arm, table.firm] + rng.normal(size=(2, 30))[table.arm, table.year]
    reading = table.arm * (1 + table.sex) + table.block / 2 + shocks + rng.normal(size=1200)
    return table.assign(reading=reading, maths=reading + rng.normal(size=1200) / 4)


def result_of(sample, keys, effects, **settings):
    collapsed = collapse(sample, Options.of({"rng": 1, "draws": 4000, "thresholds": 50}), **settings)
    run = bootstrap(collapsed, [Observed(collapsed.part(k)) for k in range(len(keys))])
    return make_bands(run, "Simulated", keys, effects)


def mean_effect(result, name):
    row = result.standard_errors().set_index("name").loc[name]
    return row.estimate, row.std_error


def test_a_difference_between_subgroups_is_the_interaction_of_a_regression(people, tmp_path):
    keys = [Key(arm, subgroup=sex) for sex in ("women", "men") for arm in ("old", "new")]
    effects = {"women": keys[1] - keys[0], "men": keys[3] - keys[2]}
    sample = make_sample("reading", people, group="arm")
    effects["men less women"] = effects["men"] - effects["women"]
    result = result_of(sample, keys, effects, kind=sample.group + 2 * people.sex.to_numpy())

    fit = smf.ols("reading ~ arm * sex", people).fit(cov_type="HC0")
    estimate, error = mean_effect(result, "men less women")
    assert estimate == pytest.approx(fit.params["arm:sex"]) and error == pytest.approx(fit.bse["arm:sex"], rel=NOISE)
    limits = result.functional("mean").iloc[-1]
    assert limits.upper - limits.lower == pytest.approx(2 * 1.96 * error, rel=NOISE)
    assert list(result.quantile(0.5).name) == ["old, women", "new, women", "old, men", "new, men"]
    assert list(result.effect(0.5).name) == ["women", "men"] and "men less women" in repr(result).lower()
    result.save(tmp_path / "family.qb")
    assert qb.load(tmp_path / "family.qb").functional("mean").equals(result.functional("mean"))


def test_two_outcomes_share_their_draws(people):
    both = people.melt(["arm", "person"], ["reading", "maths"], "outcome", "score")
    keys = [Key(arm, outcome) for outcome in ("reading", "maths") for arm in ("old", "new")]
    effects = {"reading": keys[1] - keys[0], "maths": keys[3] - keys[2]}
    sample = make_sample("score", both, group="arm", cluster="person")
    effects["gap"] = effects["maths"] - effects["reading"]
    result = result_of(sample, keys, effects, kind=sample.group + 2 * (both.outcome == "maths").to_numpy())

    fit = smf.ols("I(maths - reading) ~ arm", people).fit(cov_type="HC0")
    estimate, error = mean_effect(result, "gap")
    assert estimate == pytest.approx(fit.params["arm"]) and error == pytest.approx(fit.bse["arm"], rel=NOISE)
    assert error < mean_effect(result, "reading")[1] / 5


ARMS = [Key("old"), Key("new")]


def test_blocks_are_a_sampling_design(people):
    sample = make_sample("reading", people, group="arm")
    within_blocks = SamplingDesign(replace(sample, strata=2 * people.block.to_numpy() + sample.group))
    result = result_of(sample, ARMS, {"total": ARMS[1] - ARMS[0]}, sampling=within_blocks)

    cells = people.groupby(["block", "arm"]).reading
    neyman = np.sqrt((cells.var() / cells.size()).sum()) / 20
    assert mean_effect(result, "total")[1] == pytest.approx(neyman, rel=NOISE)


@dataclass(frozen=True, eq=False)
class TwoWay(SamplingDesign):
    """The variance from clustering on each of the `columns`, added up."""

    columns: pd.DataFrame = None

    def units(self, pattern, rng, most_patterns):
        changes, weights = [], np.bincount(pattern).astype(float)
        for _, cluster in self.columns.items():
            # A cluster gains weight and the rest lose it, so that the total stays as it is.
            own = pd.crosstab(cluster, pattern).to_numpy()
            changes.append(own - own.sum(axis=1, keepdims=True) * weights / weights.sum())
        return SignedUnits.of(sparse.csr_array(np.vstack(changes)), weights)


def test_two_way_clusters_are_a_sampling_design(people):
    sample = make_sample("reading", people, group="arm")
    result = result_of(
        sample, ARMS, {"total": ARMS[1] - ARMS[0]}, sampling=TwoWay(sample, None, people[["firm", "year"]])
    )

    model = smf.ols("reading ~ arm", people)
    fits = [
        model.fit(cov_type="cluster", cov_kwds={"groups": people[way], "use_correction": False})
        for way in ("firm", "year")
    ]
    assert mean_effect(result, "total")[1] == pytest.approx(np.hypot(*(fit.bse["arm"] for fit in fits)), rel=NOISE)
