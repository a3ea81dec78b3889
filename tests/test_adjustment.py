"""Reweighting and the doubly robust estimator: against other programs, against brute force, and on hard inputs."""

import json
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import quantbook as qb

pytestmark = pytest.mark.filterwarnings("ignore::quantbook.SmallSampleWarning")
REWEIGHTING, ROBUST = (
    json.loads((Path(__file__).with_name("reference") / f"{name}.json").read_text())
    for name in ("reweighting", "doubly_robust")
)
PENSIONS = "assets ~ age + income + school + family_size + married + two_earners + defined_benefit + ira + home_owner"
QUICK = {"draws": 40, "rng": 1}
both_methods = pytest.mark.parametrize("adjust", ["reweight", "doubly-robust"])


def unshaped(result, at):
    """The CDFs (K, len(at)) before they are made monotone."""
    estimates = result._estimates
    return estimates.estimate[:, np.searchsorted(estimates.grid.points, at, "right") - 1]


# ---- Other programs


@pytest.mark.parametrize(("population", "key", "effect"), [("all", "ate", "qte"), ("treated", "att", "qtt")])
def test_firpos_estimator_on_the_psid_controls(population, key, effect):
    known, formula = (
        REWEIGHTING["firpo_psid"],
        "earnings ~ age + I(age**2) + school + black + hispanic + married + no_degree",
    )
    plain, data = known["plain"], qb.datasets.load_lalonde("psid")
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = qb.quantile_effects(formula, data, group="group", adjust="reweight", population=population, **QUICK)
    doubts = [str(each.message) for each in caught if each.category is qb.OverlapWarning]
    assert ["185 rows of 'treated' are worth 14" in doubt for doubt in doubts] == [True] * (population == "all")

    names, overlap = [f"{key}_control", f"{key}_treated"], result.overlap()
    np.testing.assert_allclose(result.cdf(plain["at"]).estimate, np.ravel([plain["cdf"][n] for n in names]), atol=1e-8)
    np.testing.assert_allclose(result.effect(known["probs"]).estimate, plain[effect], atol=1e-6)
    np.testing.assert_allclose(overlap.effective, [plain["ess"][name] for name in names], rtol=1e-6)
    ranges = [plain["pscore_range_control"], plain["pscore_range_treated"]]
    np.testing.assert_allclose(overlap[["lowest", "highest"]], ranges, rtol=1e-6)
    assert result.functional("mean").estimate.iloc[-1] == pytest.approx(plain[key])
    if population == "all":  # the R package qte finds its quantiles by a numerical search
        np.testing.assert_allclose(result.effect(known["probs"]).estimate, known["qte_1_3_1_QTE"]["effect"], atol=0.01)


@pytest.mark.parametrize(
    ("key", "more", "steps"), [("dfl", " + married + nonwhite", []), ("dfl_sequential", "", ["union"])]
)
def test_the_reweighted_wage_decomposition(key, more, steps):
    plain, formula = REWEIGHTING[key]["plain"], "log_wage ~ union + education + experience" + more
    options = {"group": "period", "weights": "weight", "adjust": "reweight", "steps": steps, **QUICK}
    exact = np.r_[plain["at"], np.ravel(list(plain["quantiles"].values())) + 1e-12]
    result = qb.decompose(formula, qb.datasets.load_wages(), thresholds=exact, **options)
    cdfs, quantiles, means = (
        table[table.name != "after union"].estimate
        for table in (result.cdf(plain["at"]), result.quantile(plain["probs"]), result.functional("mean"))
    )
    np.testing.assert_allclose(cdfs, np.ravel(list(plain["cdf"].values())), atol=1e-8)
    np.testing.assert_allclose(quantiles, np.ravel(list(plain["quantiles"].values())), atol=1e-8)
    np.testing.assert_allclose(means[:3], list(plain["mean"].values()), atol=1e-5)  # outcomes are pooled on a fine grid
    structure = result.effect(plain["probs"]).query("name == 'structure'").estimate
    # ddecompose interpolates between neighbouring wages.
    np.testing.assert_allclose(structure, REWEIGHTING[key]["ddecompose"]["quantiles"]["Structure effect"], atol=0.002)


@pytest.mark.parametrize("compliers", [False, True])
def test_the_doubly_robust_cdfs_of_the_401k_data(compliers):
    known, data = ROBUST["pension"], qb.datasets.load_pensions()
    plain, roles = (
        known["plain"],
        {"group": "participates", "instrument": "eligible"} if compliers else {"group": "eligible"},
    )
    options = {"adjust": "doubly-robust", "folds": np.arange(len(data)) % 5, "rng": 1, **roles}
    truth = np.array([plain[f"F{k}" + "_compliers" * compliers] for k in (0, 1)])
    errors = np.array(plain["ldte_se" if compliers else "dte_se"])

    listed = qb.quantile_effects(PENSIONS, data, thresholds=plain["at"], **options)
    np.testing.assert_allclose(unshaped(listed, plain["at"]), truth, atol=1e-7)
    draws = listed._estimates.draws[..., listed._estimates.grid.banded]
    np.testing.assert_allclose((draws[:, 1] - draws[:, 0]).std(axis=0), errors, rtol=0.1)  # their noise is 2.7%
    assert not compliers or f"{plain['complier_share']:.1%} of the population" in repr(listed)

    whole = qb.quantile_effects(PENSIONS, data, draws=40, **options)
    assert (np.abs(unshaped(whole, plain["at"]) - truth) < 0.15 * errors).all()  # the price of interpolating
    peer = known["doubleml"]["LQTE_logit" if compliers else "QTE_logit"]
    gaps = np.abs(whole.effect(known["probs"]).estimate - peer["estimate"]) / peer["se"]
    assert gaps.max() < 1.5  # DoubleML's own seeds differ by up to 1.2 standard errors
    # It fits its outcome model at one preliminary quantile. For compliers a quarter of those miss by over 0.05,
    # which pulls its estimate towards plain reweighting, and away from the exact CDFs above.
    assert compliers or gaps.median() < 0.5


def test_an_adjusted_experiment_agrees_with_dte_adj():
    known, formula = ROBUST["dte_adj"], "earnings ~ age + school + black + hispanic + married + no_degree"
    options = {"group": "group", "adjust": "doubly-robust", "propensity": 185 / 445, "folds": 3, "draws": 20}
    options |= {"learner": make_pipeline(StandardScaler(), LogisticRegression()), "thresholds": known["locations"]}
    data, peer = qb.datasets.load_lalonde(), known["adjusted_logit"]
    with warnings.catch_warnings(action="error", category=qb.OverlapWarning):
        results = [
            qb.quantile_effects(f"{formula} + earnings_1974 + earnings_1975", data, rng=seed, **options)
            for seed in range(3)
        ]
    ours = np.mean([np.diff(unshaped(result, known["locations"]), axis=0)[0] for result in results], axis=0)
    error_of_gap = np.mean(peer["dte_sd_5_seeds"]) * np.sqrt(1 / 3 + 1 / 5)  # both deal their folds at random
    np.testing.assert_allclose(ours, peer["dte_mean_5_seeds"], atol=3 * error_of_gap)


# ---- Brute force, on a simulated survey


@pytest.fixture(scope="module")
def data():
    rng, rows = np.random.default_rng(0), 600
    x, offer = rng.uniform(-1, 1, rows), rng.random(rows)
    offer, union = 1 * (offer < 0.5 + x / 5), 1 * (rng.random(rows) < 0.4 + x / 5)
    took = np.where(rng.random(rows) < 0.7, offer, rng.integers(2, size=rows))
    y = np.round(2 + x + 0.3 * union + 0.2 * took + rng.normal(size=rows), 1)
    columns = {"y": y, "x": x, "union": union, "took": took, "offer": offer, "w": rng.uniform(0.5, 2, rows)}
    return pd.DataFrame(
        columns | {"village": np.arange(rows) // 10, "fold": np.arange(rows) // 10 % 3, "p": 0.5 + x / 5}
    )


AT = np.array([0.5, 1.0, 1.5, 2.0, 3.0])


def chance(event, columns, rows, data):
    """A weighted logit's prediction for all the data, fitted to some `rows`."""
    x = sm.add_constant(data[columns])
    return (
        sm.GLM(1.0 * event[rows], x[rows], sm.families.Binomial(), var_weights=data.w[rows]).fit(tol=1e-12).predict(x)
    )


def weighted_cdf(data, weights, at=AT):
    return np.array([np.average(data.y <= t, weights=data.w * weights) for t in at])


def effects(data, adjust, formula="y ~ x + union", **options):
    return qb.quantile_effects(formula, data, **{"group": "took", "adjust": adjust} | QUICK | options)


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("below", ["splice", "censor"])
def test_the_steps_of_a_decomposition(data, start, below):
    own, low, everyone = data.took == start, data.y <= 1.5, data.y < np.inf
    member = [chance(data.union, ["x"], rows, data) for rows in (own, ~own)]
    swapped = np.where(data.union, member[1] / member[0], (1 - member[1]) / (1 - member[0]))
    in_own, low_in_own = (chance(own, ["x", "union"], rows, data) for rows in (everyone, low))

    def under_minimum(weights):
        cdf, shape = (
            weighted_cdf(data, own * weights),
            weighted_cdf(data, (~own & low) * weights / (1 / low_in_own - 1)),
        )
        return np.where(AT < 1.5, cdf[2] * shape * (below == "splice"), cdf)

    options = {"start": ["baseline", "other"][start], "steps": [qb.MinimumWage(1.5, below), "union"], "weights": "w"}
    result = qb.decompose("y ~ x + union", data, group="took", adjust="reweight", **options, **QUICK)
    expected = [under_minimum(weights) for weights in (1, swapped, 1 / in_own - 1)]
    np.testing.assert_allclose(unshaped(result, AT)[2:], expected, atol=1e-7)
    parts = result.effect(0.3).estimate
    assert parts[0] == pytest.approx(parts[1:].sum())


def test_reweighted_compliers_and_a_given_propensity(data):
    for given, p in ({}, chance(data.offer, ["x", "union"], data.y < np.inf, data)), ({"propensity": "p"}, data.p):
        first, second = (
            data.w * weights / (data.w @ weights) for weights in ((1 - data.offer) / (1 - p), data.offer / p)
        )
        signed = [(second - first) * (data.took == d) for d in (0, 1)]
        expected = [[weights @ (data.y <= t) / weights.sum() for t in AT] for weights in signed]
        result = effects(data, "reweight", instrument="offer", weights="w", **given)
        np.testing.assert_allclose(unshaped(result, AT), expected, atol=1e-7)


@pytest.mark.parametrize("learner", [None, make_pipeline(StandardScaler(), LogisticRegression(C=np.inf, tol=1e-10))])
def test_the_doubly_robust_effect_on_the_treated_with_weights(data, learner):
    def cross_fitted(event, rows):
        return sum((data.fold == k) * chance(event, ["x", "union"], rows & (data.fold != k), data) for k in range(3))

    p, expected = cross_fitted(data.took, data.y < np.inf), []
    for t in AT:
        m = cross_fitted(data.y <= t, data.took == 0)
        scores = data.took * m + (1 - data.took) * p / (1 - p) * ((data.y <= t) - m)
        expected.append(data.w @ scores / (data.w @ data.took))
    options = {"population": "treated", "weights": "w", "cluster": "village", "folds": "fold", "thresholds": AT}
    result = effects(data, "doubly-robust", learner=learner, **options)
    np.testing.assert_allclose(unshaped(result, AT), [expected, weighted_cdf(data, data.took)], atol=1e-6)


def test_balance_is_the_standardised_difference(data):
    p, arms = chance(data.took, ["x", "union"], data.y < np.inf, data), [data.took == k for k in (0, 1)]
    spread = np.sqrt(np.mean([np.cov(data.x[arm], aweights=data.w[arm], ddof=0) for arm in arms]))
    gaps = [
        np.diff([np.average(data.x, weights=data.w * arm * factor) for arm in arms])[0] / spread
        for factor in (1, 1 / np.where(data.took, p, 1 - p))
    ]
    table = effects(data, "reweight", weights="w").balance().set_index("term")
    np.testing.assert_allclose(table.loc["x"], gaps, atol=1e-7)


def test_the_band_allows_for_the_estimated_propensity(data):
    """The same weights, passed off as known, give a wider band: they no longer balance each draw."""
    strong = data.assign(y=data.y + 3 * data.x, w=1.0)
    fitted = chance(strong.took, ["x", "union"], strong.y < np.inf, strong).to_numpy()
    estimated, known = (
        effects(strong, "reweight", draws=400, **given).functional("mean").iloc[-1]
        for given in ({}, {"propensity": fitted})
    )
    assert estimated.estimate == pytest.approx(known.estimate)
    assert estimated.upper - estimated.lower < 0.6 * (known.upper - known.lower)


# ---- Learners and folds


class Spy(ClassifierMixin, BaseEstimator):
    """Refuses to predict for a value of the first column that it was fitted to."""

    def fit(self, x, y):
        self.seen_, self.share_ = x[:, 0], y.mean()
        return self

    def predict_proba(self, x):
        assert not np.isin(x[:, 0], self.seen_).any()
        return np.tile([1 - self.share_, self.share_], (len(x), 1))


def test_no_cluster_is_predicted_from_itself(data):
    effects(data, "doubly-robust", "y ~ village", cluster="village", learner=Spy())
    with pytest.raises(AssertionError):
        effects(data, "doubly-robust", "y ~ village", learner=Spy())


def test_a_random_learner_follows_rng_on_any_workers_and_is_not_changed(data):
    forest, state = RandomForestClassifier(2, min_samples_leaf=50), np.random.get_state()[1].copy()  # noqa: NPY002
    one, two, other = (
        effects(data, "doubly-robust", learner=forest, folds="fold", n_jobs=jobs, rng=seed).cdf()
        for jobs, seed in ((1, 1), (2, 1), (1, 2))
    )
    assert one.equals(two) and not one.estimate.equals(other.estimate)
    assert forest.random_state is None and not hasattr(forest, "classes_")
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002


def test_progress_counts_the_fits_and_then_the_draws(data):
    calls = []
    effects(data, "doubly-robust", progress=lambda done, total: calls.append((done, total)))
    (fits, _), draws = [call for call in calls if call[0] == call[1]]
    assert fits > 100 and draws == (40, 40) and len(calls) > 10


def test_a_learner_that_cross_validates_survives_a_rare_rating(data):
    ratings = data.assign(y=np.where(data.index < 8, 0, 1 + (data.y > 2)))
    result = effects(ratings, "doubly-robust", learner=CalibratedClassifierCV(GaussianNB()), folds=2)
    np.testing.assert_allclose(result.cdf([0]).estimate, (ratings.y == 0).groupby(data.took).mean(), atol=0.01)


def test_a_learner_without_weights_says_so(data):
    result = effects(data, "doubly-robust", learner=KNeighborsClassifier(60), weights="w", folds=2)
    assert "KNeighborsClassifier takes no sample_weight" in repr(result)


def test_clipped_propensities_are_counted_and_warned_of(data):
    apart = data.assign(took=np.where(data.x < -0.6, 0, data.took), edge=np.minimum(data.x + 0.6, 0) + data.w / 100)
    with pytest.warns(qb.OverlapWarning, match="of the population have a chance below 0.01"):
        result = effects(apart, "doubly-robust", "y ~ edge", folds="fold", weights="w")
    p = sum((apart.fold == k) * chance(apart.took, ["edge"], apart.fold != k, apart) for k in range(3))
    assert result.overlap().clipped.sum() == (p < 0.01).sum() > 50
    with warnings.catch_warnings(action="error", category=qb.OverlapWarning):
        assert "overlap is poor" in repr(effects(apart, "doubly-robust", "y ~ edge", overlap="extrapolate"))
        assert not effects(apart, "doubly-robust", "y ~ edge", population="treated").overlap().clipped.any()


def test_the_other_arms_propensity_is_noticed(data):
    with pytest.warns(qb.QuantbookWarning, match="other arm's chance"):
        effects(data.assign(took=data.index % 4 == 0), "doubly-robust", propensity=0.75)


# ---- Hard inputs


@both_methods
def test_the_form_of_the_data_does_not_matter(data, adjust):
    expected = effects(data, adjust, weights="w").effect().drop(columns="name")
    for changed, formula in [
        (data.assign(took=data.took.map({0: "a", 1: "b"})).set_index(data.village), "y ~ x + union"),
        (pl.DataFrame(data.to_dict("list")), "y ~ x + union"),
        (data.assign(x=1e6 * data.x, w=1000 * data.w), "y ~ x + union"),
        (data.assign(twice=2 * data.x, zero=0), "y ~ x + union + twice + zero"),
        (pd.concat([data, data[:5].assign(x=np.nan), data[:5].assign(w=0, y=99)]), "y ~ x + union"),
    ]:
        pd.testing.assert_frame_equal(
            effects(changed, adjust, formula, weights="w").effect().drop(columns="name"), expected
        )
    rescaled = effects(data.assign(y=100 * data.y), adjust, weights="w").effect()
    np.testing.assert_allclose(rescaled.upper, 100 * expected.upper, atol=1e-6)


@both_methods
@pytest.mark.filterwarnings("ignore::quantbook.OverlapWarning")
def test_awkward_data_give_a_proper_band(data, adjust):
    rating = pd.cut(data.y, [-9, 1.5, 2.5, 9], labels=["poor", "fair", "good"])
    assert set(effects(data.assign(y=rating), adjust).quantile().estimate) == {"poor", "fair", "good"}
    rare = data.index.isin([data.took.idxmin(), data.took.idxmax()])
    replicates = {f"r{k}": data.w * (data.village % 10 != k) / 0.9 for k in range(10)}
    for changed, options in [
        (data.assign(union=rare), {}),
        (data.assign(y=3.0), {}),
        (data.assign(y=1 * (data.y > 2)), {}),
        (data[:30], {"population": "treated"}),
        (data.assign(took=data.took * data.offer), {"instrument": "offer"}),
        (data.assign(district=data.village // 2), {"cluster": "village", "strata": "district"}),
        (data.assign(**replicates), {"weights": "w", "replicates": list(replicates), "replicate_scale": 0.9}),
        (data.assign(n=1 + data.index % 3), {"counts": "n"}),
        (data, {"inference": "published"}),
        (data, {"bootstrap": "subsampling"}),
    ]:
        cdf = effects(changed, adjust, **options).cdf()
        assert ((cdf.lower >= 0) & (cdf.lower <= cdf.estimate) & (cdf.estimate <= cdf.upper) & (cdf.upper <= 1)).all()
        assert (cdf.groupby("name").estimate.diff().dropna() >= 0).all()


def test_a_large_table_of_counts_is_reweighted_as_it_stands(data):
    table = data.assign(n=2000 * (1 + data.index % 3))
    counted, weighted = (effects(table, "reweight", **{role: "n"}) for role in ("counts", "weights"))
    np.testing.assert_allclose(unshaped(counted, AT), unshaped(weighted, AT), atol=1e-7)
    assert counted.overlap().rows.sum() == table.n.sum() and (counted.overlap().effective > 10**6).all()


@both_methods
def test_a_level_in_one_group_only(data, adjust):
    lonely = data.assign(town=np.where((data.took == 1) & (data.index < 40), "Ys", "Ur"))
    with pytest.raises(qb.OverlapError, match="Ys"):
        effects(lonely, adjust, "y ~ x + town")
    assert "Trimmed" in repr(effects(lonely, adjust, "y ~ x + town", overlap="trim"))


@pytest.mark.parametrize(
    ("adjust", "options", "message"),
    [
        ("doubly robust", {}, "doubly-robust"),
        ("model", {"learner": LogisticRegression()}, "learner needs"),
        ("reweight", {"folds": "fold"}, "folds needs"),
        ("reweight", {"propensity": 0.5}, "reweights nothing"),
        ("reweight", {"model": "probit"}, 'model needs adjust="model"'),
        ("reweight", {"event": "union"}, "event"),
        ("reweight", {"bootstrap": "exact"}, "exact"),
        ("reweight", {"formula": "y"}, "needs covariates in the formula"),
        ("reweight", {"group": "fold"}, r"compare=\('0', '1'\)"),
        ("reweight", {"propensity": "w"}, "column 'w' must lie strictly between"),
        ("doubly-robust", {"propensity": 50}, "strictly between"),
        ("doubly-robust", {"refit": "exact"}, "refit cannot be used"),
        ("doubly-robust", {"learner": LogisticRegression}, "with the brackets"),
        ("doubly-robust", {"learner": LinearRegression()}, "predict_proba"),
        ("doubly-robust", {"folds": 1}, "at least 2"),
        ("doubly-robust", {"folds": 61, "cluster": "village"}, "more than the 60 clusters"),
        ("doubly-robust", {"folds": "union", "cluster": "village"}, "split a cluster"),
        ("doubly-robust", {"folds": "took"}, "lie in one fold"),
        ("doubly-robust", {"folds": np.zeros(600)}, "one label"),
    ],
)
def test_refusals(data, adjust, options, message):
    with pytest.raises(qb.InputError, match=message):
        effects(data, adjust, **options)


def test_what_needs_the_other_method_says_so(data):
    with pytest.raises(qb.InputError, match="variance needs adjust="):
        qb.decompose("y ~ x", data, group="took", adjust="reweight", variance=True)
    with pytest.raises(qb.InputError, match="need a propensity"):
        effects(data, "model").plot(view="overlap")


@pytest.mark.parametrize("formula", ["y ~ x + union", "y"])
def test_diagnostics_are_saved_and_checked_on_loading(data, formula, tmp_path):
    result = effects(data, "reweight", formula, propensity="p")
    result.save(tmp_path / "good.qb")
    loaded = qb.load(tmp_path / "good.qb")
    assert loaded.overlap().equals(result.overlap()) and loaded.balance().equals(result.balance())
    assert repr(loaded) == repr(result) and loaded.plot(view="overlap").patches and loaded.plot(view="balance").lines
    for change in {"histogram": [[1.0], [1.0]]}, {"effective": [float("nan"), 1.0]}, {"rows": ["1", "2"]}, {"arms": []}:
        with zipfile.ZipFile(tmp_path / "good.qb") as good, zipfile.ZipFile(tmp_path / "bad.qb", "w") as bad:
            manifest = json.loads(good.read("manifest.json"))
            manifest["diagnostics"] |= change
            for name in good.namelist():
                bad.writestr(name, json.dumps(manifest) if name == "manifest.json" else good.read(name))
        with pytest.raises(qb.FormatError, match=next(iter(change))):
            qb.load(tmp_path / "bad.qb")
