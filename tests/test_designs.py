"""Several arms, censored durations, surveys and tables of counts. `reference/designs.R` made R's numbers."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import quantbook as qb
from quantbook.models.registry import MODELS
from quantbook.samples import sample
from simulations import designs
from simulations.runner import RESULTS

SURVIVAL, SURVEY = (
    json.loads((Path(__file__).parent / "reference" / f"{n}.json").read_text()) for n in ("survival", "survey")
)
STAR, COLON, NMES = (
    qb.datasets.load_star(["regular", "small", "aide"]),
    qb.datasets.load_colon(),
    qb.datasets.load_nmes(),
)
QUICK = {"draws": 100, "rng": 1}
pytestmark = pytest.mark.filterwarnings("ignore::quantbook.OverlapWarning")


def influence_errors(result, y):
    """The standard errors (K, N) that the units' influence implies, free of the draws' noise."""
    units, points = result._estimates.influence, result._estimates.grid.points
    columns = np.searchsorted(points[units.knots], y, "right") - 1
    return np.sqrt(units.resamples.copies @ np.square(units.values[:, :, columns]))


@pytest.fixture
def every_knot(monkeypatch):
    monkeypatch.setattr("quantbook.pipeline.run._knots", lambda cdfs: np.arange(cdfs.shape[1]))


# ---- Several arms


@pytest.mark.parametrize(("formula", "population"), [("reading", "all"), ("reading ~ free_lunch", "treated")])
def test_each_arm_has_the_estimate_of_its_own_comparison_in_a_wider_band(formula, population):
    call = {"group": "class", "population": population, "rng": 1}
    together = qb.quantile_effects(formula, STAR, **call)
    assert together.effect(0.5).name.tolist() == ["small - regular", "aide - regular"]
    for arm in "small", "aide":
        alone = qb.quantile_effects(formula, STAR, compare=("regular", arm), **call)
        assert (
            together.effect().query(f"name == '{arm} - regular'").estimate.tolist() == alone.effect().estimate.tolist()
        )
        assert together._joint.value > alone._joint.value
    assert [ax.get_title("left").split("\n")[-1] for ax in together.plot().figure.axes] == list(together._effects)


PAIRED = {
    "effects": lambda d, **o: qb.quantile_effects("reading ~ gender", d, **QUICK, **o).effect(),
    "decompose": lambda d, **o: qb.decompose("reading ~ gender", d, **QUICK, **o).effect(),
    "counterfactual": lambda d, **o: qb.counterfactual("reading ~ gender", d, structure="small", **QUICK, **o).effect(),
    "did": lambda d, **o: qb.did_effects("reading", d, time="free_lunch", **QUICK, **o).effect(),
    "bounds": lambda d, **o: qb.effect_bounds("reading", d, **QUICK, **o).shares(),
    "interval": lambda d, **o: qb.quantile_interval("reading", d, method="exact", **o).tidy(),
    "conditional": lambda d, **o: qb.conditional_interval("reading ~ gender", d, method="exact", **o).tidy(),
}


@pytest.mark.parametrize("name", PAIRED)
def test_compare_is_the_same_as_keeping_those_rows(name):
    kept = PAIRED[name](STAR[STAR["class"] != "regular"], group="class", baseline="aide")
    pd.testing.assert_frame_equal(PAIRED[name](STAR, group="class", compare=("aide", "small")), kept)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group": "school"}, "'school' must hold from two to 20"),
        ({"group": np.resize(["a", "b", "B "], len(STAR))}, "case or spacing"),
        ({"group": np.resize(["a", "b", "B "], len(STAR)), "compare": ("a", "b")}, "case or spacing"),
        ({"group": "class", "compare": ("small", "smal")}, "compare=\"smal\" is not in column 'class'"),
        ({"group": "class", "compare": "small"}, "two different labels"),
        ({"group": "class", "compare": ("small", "aide"), "baseline": "regular"}, "not one of the groups"),
        ({"group": "class", "instrument": "gender"}, "compare="),
        ({"group": "class", "event": "school"}, "'school' holds a value that is not 0 or 1"),
        ({"group": "class", "event": "gender"}, "'gender' holds values that are not 0 or 1"),
        ({"group": "class", "event": np.zeros(len(STAR))}, "0 in every row"),
        ({"group": "class", "event": np.ones(len(STAR)), "model": "logit"}, 'Only model="cox"'),
        ({"group": "class", "event": np.ones(len(STAR)), "support": "observed"}, "no upper end"),
        ({"group": "class", "counts": "birth"}, "'birth' holds a fractional count"),
        ({"group": "class", "counts": -STAR.school}, "negative count"),
        ({"group": "class", "replicates": ["birth", "school"], "cluster": "school"}, "cannot be used with cluster"),
        ({"group": "class", "replicates": ["birth", "school"]}, "needs replicate_scale"),
        ({"group": "class", "replicates": ["birth", "school"], "replicate_scale": 1}, "times the weights"),
        ({"group": "class", "replicates": "birth", "replicate_scale": 1}, "list of the columns"),
        ({"group": "class", "replicate_scale": 1}, "needs replicates"),
    ],
)
def test_bad_input_names_the_cause(options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.quantile_effects("reading", STAR, **options)


# ---- Censored durations


def of_arms(*keys):
    values = [SURVIVAL["arms"][arm] for arm in COLON.arm.cat.categories]
    for key in keys:
        values = [each[key] for each in values]
    return np.array(values, dtype=float)


def test_kaplan_meier_matches_r(every_knot):
    result = qb.quantile_effects("days", COLON, group="arm", event="died", draws=4000, rng=1)
    np.testing.assert_allclose(result.cdf(SURVIVAL["days"]).estimate, of_arms("cdf").ravel(), atol=1e-9)
    np.testing.assert_allclose(influence_errors(result, SURVIVAL["days"]), of_arms("errors"), rtol=1e-5)
    # Where the curve is level at exactly the probability, R takes the middle of that step and we take its start.
    quantiles, expected = result.quantile(SURVIVAL["probs"]).estimate.to_numpy(), of_arms("quantiles").ravel()
    on_a_level = np.isclose(result._estimates.estimate[..., None], SURVIVAL["probs"], atol=1e-9).any(axis=1).ravel()
    assert (quantiles == np.nan_to_num(expected, nan=np.inf))[~on_a_level].all() and (~on_a_level).sum() >= 9
    means = result.functional("restricted mean", up_to=1825)
    np.testing.assert_allclose(means.estimate[:3], of_arms("restricted_mean"), rtol=1e-9)
    np.testing.assert_allclose((means.upper - means.estimate)[:3], 1.96 * of_arms("restricted_mean_error"), rtol=0.05)
    assert (means.restricted_to == 1825).all()


@pytest.mark.parametrize(
    ("outcome", "key", "at"), [("days", "cox", SURVIVAL["days"]), ("years", "cox_in_years", range(1, 8))]
)
def test_the_cox_model_matches_r(outcome, key, at):
    data = COLON.assign(years=np.ceil(COLON.days / 365))
    result = qb.quantile_effects(
        f"{outcome} ~ age + many_nodes", data, group="arm", event="died", thresholds=at, **QUICK
    )
    np.testing.assert_allclose(result.cdf(at).estimate, of_arms(key, "cdf").ravel(), atol=1e-6)
    np.testing.assert_allclose(
        [fit.estimate[0, 1:] for fit in result._coefficients], of_arms(key, "coefficients"), atol=1e-6
    )
    copies = result._estimates.influence.resamples.copies
    errors = [np.sqrt(copies @ np.square(fit.influence[:, 0, 1:])) for fit in result._coefficients]
    np.testing.assert_allclose(errors, of_arms(key, "errors"), rtol=1e-4)


@pytest.mark.parametrize("inference", ["calibrated", "published"])
def test_nothing_is_claimed_after_follow_up(inference):
    result = qb.quantile_effects("days", COLON, group="arm", event="died", inference=inference, **QUICK)
    median, effect = result.quantile(0.5).iloc[2], result.effect(0.5).iloc[1]
    assert median.estimate == median.upper == np.inf and 1000 < median.lower < 3309
    assert np.isnan(effect.estimate) and effect.upper == np.inf and "not reached" in repr(result)
    late = result.cdf(4000)
    assert late.estimate.isna().all() and (late.upper == 1).all() and (late.lower > 0.25).all()
    assert result.cdf_effect(4000)[["lower", "upper"]].to_numpy().tolist() == [[-1, 1]] * 2
    assert (result.functional("mean").restricted_to == 3214).all()
    with pytest.raises(qb.InputError, match="after the end"):
        result.functional("mean", up_to=4000)
    with pytest.raises(qb.InputError, match="reached"):
        result.effect(band="direct")


def test_without_censoring_kaplan_meier_is_the_empirical_cdf():
    plain, curve = (
        qb.quantile_effects("visits", NMES, group="insurance", event=event, rng=1)
        for event in (None, np.ones(len(NMES)))
    )
    ours, expected = curve.standard_errors([0, 3, 9]), plain.standard_errors([0, 3, 9])
    np.testing.assert_allclose(ours.estimate, expected.estimate, atol=1e-12)
    np.testing.assert_allclose(ours.std_error, expected.std_error, rtol=0.13)  # four times the noise of two runs
    assert np.isfinite(curve.effect()[["lower", "upper"]]).all(axis=None) and "not reached" not in repr(curve)


# ---- Surveys


@pytest.fixture(scope="module")
def adults():
    return qb.datasets.load_nhanes().query("age >= 20 and hemoglobin.notna() and weight > 0")


@pytest.mark.parametrize("kind", ["linearised", "jackknife", "balanced", "fay", "bootstrap"])
def test_standard_errors_match_rs_survey(kind, adults, every_knot):
    expected, design = SURVEY[kind], {"cluster": "cluster", "strata": "stratum"}
    if kind != "linearised":
        factors = np.array(expected["factors"])[np.searchsorted(SURVEY["clusters"], adults.cluster)]
        design = {"replicates": factors * adults[["weight"]].to_numpy(), "replicate_scale": expected["scale"]}
    result = qb.quantile_effects("hemoglobin", adults, group="gender", weights="weight", draws=4000, rng=1, **design)
    estimates, errors = (
        np.array([expected[gender][key] for gender in ("male", "female")]) for key in ("estimates", "errors")
    )
    np.testing.assert_allclose(result.cdf(SURVEY["at"]).estimate, estimates[:, 1:].ravel(), atol=1e-8)
    # R recomputes a ratio in each replicate, where we use its tangent. They differ by the change in the denominator.
    np.testing.assert_allclose(
        influence_errors(result, SURVEY["at"]), errors[:, 1:], rtol=1e-5 if kind == "linearised" else 0.03
    )
    # 4,000 draws add a noise of 1.1%.
    np.testing.assert_allclose(result.standard_errors().std_error, [*errors[:, 0], expected["gap_error"]], rtol=0.05)
    np.testing.assert_allclose(result.standard_errors(SURVEY["at"]).std_error[:10], errors[:, 1:].ravel(), rtol=0.05)


@pytest.mark.filterwarnings("ignore::quantbook.QuantbookWarning")
@pytest.mark.parametrize(
    "options", [{"model": m} for m in MODELS if m != "censored-quantile"] + [{"refit": "exact"}], ids=str
)
def test_every_model_gets_from_replicates_what_it_gets_from_their_clusters(options):
    rng, cluster = np.random.default_rng(0), np.arange(1500) // 50
    data = pd.DataFrame({"x": rng.uniform(size=1500), "g": rng.integers(2, size=1500)})
    data["y"] = rng.poisson(8 + data.x + rng.normal(size=30)[cluster])
    data["y"] += 0 if options.get("model") in ("poisson", "gamma") else rng.random(1500)
    factors, scale = designs.replicate_factors("balanced", rng)
    by_replicates, by_clusters = (
        qb.quantile_effects(
            "y ~ x", data, group="g", thresholds=[7, 9], draws=600, rng=1, **options, **design
        ).standard_errors([7, 9])
        for design in (
            {"replicates": factors[cluster], "replicate_scale": scale},
            {"cluster": cluster, "strata": cluster // 2},
        )
    )
    # Two sets of 600 draws differ by 4%, and only clusters are corrected for their leverage, by about 3%.
    np.testing.assert_allclose(by_replicates.std_error[:4], by_clusters.std_error[:4], rtol=0.16)


# ---- Tables of counts

TABLE = NMES.groupby(["visits", "insurance", "gender", "chronic"], observed=True).size().reset_index(name="n")
TABLE = TABLE.assign(w=1 + TABLE.index % 3, village=TABLE.index % 40, ended=TABLE.index % 4 > 0)
ROWS = TABLE.loc[TABLE.index.repeat(TABLE.n)]
BY = {"group": "insurance", "rng": 1}
COUNTED = {
    "bands": lambda d, **o: qb.quantile_bands("visits", d, rng=1, **o),
    "weighted": lambda d, **o: qb.quantile_effects("visits ~ chronic", d, weights="w", **BY, **o),
    "clustered": lambda d, **o: qb.quantile_effects("visits", d, cluster="village", weights="w", **BY, **o),
    "stratified": lambda d, **o: qb.quantile_effects("visits", d, strata="gender", **BY, **o),
    "published": lambda d, **o: qb.quantile_effects("visits", d, weights="w", inference="published", **BY, **o),
    "censored": lambda d, **o: qb.quantile_effects("visits ~ chronic", d, event="ended", **BY, **o),
    "decompose": lambda d, **o: qb.decompose("visits ~ chronic + gender", d, **BY, **o),
    "did": lambda d, **o: qb.did_effects("visits", d, time="gender", **BY, **o),
}


@pytest.mark.parametrize("name", COUNTED)
def test_counts_are_the_expanded_rows(name, monkeypatch):
    rows = COUNTED[name](ROWS)
    assert COUNTED[name](TABLE, counts="n").cdf().equals(rows.cdf())
    monkeypatch.setattr(sample, "_MOST_WRITTEN_OUT", 0)  # as for millions of rows
    table = COUNTED[name](TABLE, counts="n")
    assert table._about.facts["Rows"] == rows._about.facts["Rows"]
    ours, expected = (result.standard_errors([1, 4, 9]) for result in (table, rows))
    np.testing.assert_allclose(ours.estimate, expected.estimate, atol=1e-7)
    np.testing.assert_allclose(ours.std_error, expected.std_error, rtol=0.14)  # four times the noise of two runs


def test_bounds_and_intervals_take_counts(monkeypatch):
    monkeypatch.setattr(sample, "_MOST_WRITTEN_OUT", 0)
    table, rows = qb.effect_bounds("visits", TABLE, counts="n", **BY), qb.effect_bounds("visits", ROWS, **BY)
    for method, error in ("uniform", 0.01), ("asymptotic", 1e-9), ("bootstrap", 0.01):
        pd.testing.assert_frame_equal(
            table.cdf([-2, 0, 3], method=method), rows.cdf([-2, 0, 3], method=method), atol=error
        )
    ours, expected = (
        qb.quantile_interval("visits", d, counts=n, method="exact").tidy() for d, n in ((TABLE, "n"), (ROWS, None))
    )
    assert ours.equals(expected)
    with pytest.raises(qb.InputError, match="depends on other rows"):
        qb.quantile_bands("visits ~ I(chronic > chronic.mean()) + I(chronic - chronic.mean())", TABLE, counts="n")


def test_the_summary_tells_counts_from_weights():
    gaps = TABLE.assign(visits=TABLE.visits.mask(TABLE.index == 0))
    counted, weighted = (
        repr(qb.quantile_bands("visits", gaps, **QUICK, **{role: "n"})) for role in ("counts", "weights")
    )
    assert f"{4406 - TABLE.n[0]:,} used, {TABLE.n[0]} dropped" in counted and "use counts=" not in counted
    assert f"{len(TABLE) - 1} used" in weighted and "use counts=" in weighted


# ---- What every design gets

RESULTS_OF = {
    "arms": lambda: qb.quantile_effects("reading", STAR, group="class", **QUICK),
    "changes": lambda: qb.did_effects("visits", NMES, group="insurance", time="gender", **QUICK),
    "distribution": lambda: qb.did_effects("visits ~ chronic", NMES, group="insurance", time="gender", **QUICK),
    "kaplan-meier": lambda: qb.quantile_effects("days", COLON, group="arm", event="died", **QUICK),
    "cox": lambda: qb.decompose("days ~ age", COLON, group="gender", event="died", **QUICK),
    "replicates": lambda: designs.replicated("count", "jackknife", True, np.random.default_rng(0))[0](**QUICK),
}


@pytest.mark.parametrize("name", RESULTS_OF)
def test_every_design_is_saved_summarised_and_explored(name, tmp_path):
    result = RESULTS_OF[name]()
    result.save(tmp_path / "result.qb")
    again = qb.load(tmp_path / "result.qb")
    assert repr(again) == repr(result)
    for read in ("cdf", "quantile", "effect", "cdf_effect", "test", "differences", "lorenz", "ratio"):
        assert getattr(again, read)().equals(getattr(result, read)()), read
    for functional in "mean", "gini", "90-10":
        table = again.functional(functional)
        assert table.equals(result.functional(functional)) and (table.lower <= table.upper).all()
    panel = qb.explore(again)
    for view in panel.view.options:
        panel.view.value = view
        assert panel.table is not None and panel.image.value, panel.message.value


def stored():
    table = pd.read_csv(RESULTS / "designs.csv").query("measure == 'joint, calibrated'").set_index("design")
    assert list(table.index) == [design.name for design in designs.TABLES["designs"].designs]
    return table


def test_the_stored_coverage():
    assert (stored().replications >= 1000).all() and (stored().ours >= 0.935).all()
