"""Awkward inputs, against every estimator that returns bands."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import quantbook as qb
from benchmarks.harness import in_fresh_process
from quantbook.models import newton, refit
from quantbook.models.links import LINKS

ESTIMATORS = {
    "quantile_bands": lambda formula, data, group=None, baseline=None, **options: qb.quantile_bands(
        formula, data, **options
    ),
    "quantile_effects": qb.quantile_effects,
    "decompose": qb.decompose,
    "counterfactual": lambda formula, data, **options: qb.counterfactual(
        formula, data, structure=other_label(data, options), **options
    ),
    "compliers": lambda formula, data, **options: qb.quantile_effects(formula, data, instrument="z", **options),
    "same people": lambda formula, data, group=None, **options: qb.counterfactual(
        formula, data, covariates=mirrored, **options
    ),
    "other people": lambda formula, data, group=None, **options: qb.counterfactual(
        formula, data, covariates=nearer(data), **options
    ),
}
GROUPED = ["quantile_effects", "decompose", "counterfactual", "compliers"]
every = pytest.mark.parametrize("name", ESTIMATORS)
grouped = pytest.mark.parametrize("name", GROUPED)


def with_models(*models):
    """Every estimator with each of `models` that it accepts."""
    pairs = [(name, model) for name in ESTIMATORS for model in models if name != "compliers" or model in LINKS]
    return pytest.mark.parametrize(("name", "model"), pairs)


def other_label(data, options):
    column = data[options["group"]] if options["group"] in data.columns and len(data) else ["b"]
    return [label for label in column if not pd.isna(label)][-1]


def mirrored(data):
    """The same people, with the levels u and v of `k`, or their dummies, exchanged."""
    names = {"k", "a`b région"} & set(data.columns)
    changed = pd.DataFrame({name: data[name].to_list() for name in data.columns})
    return changed.replace({name: {"u": "v", "v": "u"} for name in names}).rename(columns={"u": "v", "v": "u"})


def nearer(data):
    """Another sample: the people numbered 103, 108, ..., 293, without weights or clusters."""
    changed = pd.DataFrame({name: data[name].to_list() for name in data.columns if name not in ("w", "c")})
    return changed[changed.person.between(103, 297) & (changed.person % 5 == 3)]


def run(name, data, formula="y ~ x + k", **options):
    return ESTIMATORS[name](formula, data, **{"group": "g", "draws": 40, "rng": 1, "prob_range": (0.2, 0.8), **options})


def numbers(result):
    return result.quantile([0.25, 0.5, 0.75]).iloc[:, 2:].to_numpy(float), result.cdf().iloc[:, 2:].to_numpy()


def assert_same(first, second):
    for a, b in zip(numbers(first), numbers(second), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-6)


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"g": np.repeat(["a", "b"], 200), "x": rng.integers(10, size=400), "k": rng.choice(list("uvw"), 400)}
    )
    offered = ((table.g == "b") ^ (table.index % 10 == 9)).astype(int)  # one in ten does not do as offered
    return table.assign(
        y=rng.poisson(2 + table.x / 5), w=rng.uniform(1, 2, 400), c=np.arange(400) // 4, z=offered, person=table.index
    )


@grouped
@pytest.mark.parametrize("labels", [(1, 2), (False, True), (1.0, 2.0), "categorical"])
def test_group_codings(name, data, labels):
    coded = pd.Categorical(data.g, ["unused", "a", "b"]) if labels == "categorical" else np.repeat(labels, 200)
    result = run(name, data.assign(g=coded))
    assert_same(result, run(name, data))
    baseline = "a" if labels == "categorical" else "g = False" if labels[0] is False else "g = 1"
    assert f"minus {baseline}" in repr(result)


@grouped
def test_one_group_or_too_many(name, data):
    count = 21 if name == "quantile_effects" else 3
    too_many = np.resize(list("abcdefghijklmnopqrstu")[:count], 400), f"{count}: 'a', 'b', 'c'"
    for groups, message in ("a", "1: 'a'"), too_many:
        with pytest.raises(qb.InputError, match=f"'g'.*{message}"):
            run(name, data.assign(g=groups))
    with pytest.raises(qb.InputError, match="only in case or spacing"):
        run(name, data.assign(g=np.resize(["a", "b", "B "], 400)))


@every
def test_containers(name, data):
    expected = run(name, data, weights="w", cluster="c")
    shuffled = data.set_axis(np.random.default_rng(0).permutation(400))
    for table in shuffled, data.set_axis([7] * 400), data.convert_dtypes(), pl.DataFrame(data.to_dict("list")):
        assert_same(run(name, table, weights="w", cluster="c"), expected)
    assert_same(run(name, shuffled, weights=data.w.to_numpy(), cluster=list(data.c)), expected)


def test_arrays_alone(data):
    assert_same(
        run("quantile_effects", None, data.y.to_numpy(), group=data.g.to_numpy()), run("quantile_effects", data, "y")
    )


@every
@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(y=d.y.where(d.index != 3, np.inf)), {}, "'y'.*infinite"),
        (lambda d: d.assign(x=d.x.where(d.index != 3, np.inf)), {}, "'x'.*infinite"),
        (lambda d: d.assign(w=d.w - 1.5), {"weights": "w"}, "'w'.*negative"),
        (lambda d: d.assign(y=d.y.astype(object).where(d.index != 3, "many")), {}, "'y'.*'many'"),
        (lambda d: d.assign(x=d.x.astype(str).where(d.index != 3, "n/a")), {}, "'x'.*'n/a'"),
        (lambda d: d.iloc[:0], {}, "no rows"),
        (lambda d: d.rename(columns={"w": "weight"}), {"weights": "wieght"}, "'wieght'.*Did you mean 'weight'"),
        (lambda d: d.assign(age=1), {"formula": "y ~ x + agee"}, "'agee'.*Did you mean 'age'"),
        (lambda d: d, {"formula": "log(y) ~ x"}, r"'log\(y\)'.*infinite"),
        (lambda d: d, {"level": 95}, "0.95"),
        (lambda d: d, {"prob_range": (0, 1)}, "strictly between"),
        (lambda d: d.assign(y=d.y + 0.5), {"model": "gamma"}, "counts.*'y'"),
        (lambda d: d, {"cluster": "c", "strata": "k"}, "'c'.*several strata"),
    ],
)
def test_errors_name_the_column_and_the_cause(name, data, change, options, message):
    with pytest.raises(qb.InputError, match=message):
        run(name, change(data), **options)


@every
def test_ordered_outcome(name, data):
    labels = ["poor", "fair", "good"]
    ranks = np.digitize(data.y, [2, 4])
    result = run(name, data.assign(y=pd.Categorical.from_codes(ranks, labels, ordered=True)))
    plain = run(name, data.assign(y=ranks), support=range(3))
    assert result.quantile().estimate.tolist() == [labels[int(rank)] for rank in plain.quantile().estimate]
    assert result.cdf("fair").estimate.equals(plain.cdf(1).estimate)
    assert [label.get_text() for label in result.plot(view="quantile").get_yticklabels()] == labels
    if name in GROUPED:
        assert result.effect().equals(plain.effect()) and "category steps" in repr(result)


@every
def test_weights_are_frequencies_and_their_scale_is_nothing(name, data):
    times = np.resize([0, 1, 2, 1, 0], 400)
    weighted, repeated = run(name, data, weights=times), run(name, data.loc[data.index.repeat(times)])
    np.testing.assert_allclose(weighted.cdf().estimate, repeated.cdf().estimate, atol=1e-7)
    assert_same(run(name, data, weights=data.w * 1e9), run(name, data, weights="w"))


def test_zero_weights_at_the_ends():
    result = qb.quantile_bands([1, 2, 3, 4, 5], weights=[0, 1, 2, 1, 0], rng=1)
    assert result.quantile([0, 0.25, 0.26, 0.75, 0.76, 1]).estimate.tolist() == [2, 2, 3, 3, 4, 4]


@every
def test_redundant_columns_are_named_and_change_nothing(name, data):
    wide = data.assign(
        copy=data.x, zero=0, **{level: (data.k == level) * 1 for level in "uv"}, last=(data.k == "w") * 1
    )
    result = run(name, wide, "y ~ x + u + v + last + copy + zero")
    assert_same(result, run(name, data))
    assert "'last', 'copy', 'zero'" in repr(result)


@every
def test_draws_that_lose_a_category_are_counted(name, data):
    data.loc[[0, 1, 200, 201] if name in GROUPED else [0, 1], "k"] = "rare"
    for formula in "y ~ x + k", "y ~ k":
        result = run(name, data, formula, bootstrap="multinomial", refit="exact", draws=100)
        assert np.isfinite(numbers(result)[1]).all() and "draws lost every row" in repr(result)
        assert "did not converge" not in repr(result)


@grouped
def test_a_category_in_one_group_only(name, data):
    data.loc[[0, 1, 2] if name == "counterfactual" else [300, 301, 302], "k"] = "lonely"
    with pytest.raises(qb.OverlapError, match=r"3 rows.*k = 'lonely'"):
        run(name, data)
    trimmed = run(name, data, overlap="trim")
    assert "3 rows" in repr(trimmed)
    if name != "counterfactual":
        assert_same(trimmed, run(name, data[data.k != "lonely"]))
    with pytest.raises(qb.OverlapError, match="'dummy'"):
        run(name, data.assign(dummy=data.k == "lonely"), "y ~ x + dummy")


def test_numeric_ranges_are_checked(data):
    def shifted(by):
        return data.assign(x=data.x + by * (data.g == "b"))

    with pytest.warns(qb.OverlapWarning, match="'x' outside 0 to 9"):
        run("decompose", shifted(2))
    with pytest.raises(qb.OverlapError, match="'x' outside"):
        run("decompose", shifted(8))
    assert "extrapolated" in repr(run("decompose", shifted(8), overlap="extrapolate"))
    assert_same(run("decompose", shifted(2), overlap="trim"), run("decompose", shifted(2).query("x <= 9")))


@with_models("logit", "probit", "cloglog", "cauchit", "gamma", "cox")
def test_a_separated_dummy_is_quiet(name, data, model):
    data["rare"] = (data.y > 3) & (data.index % 10 == 0)
    if model == "cox":  # it rightly warns of a count's ties. Breaking them leaves the dummy separated
        data["y"] = data.y + np.random.default_rng(1).random(len(data))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = run(name, data, "y ~ x + rare", model=model).cdf()
    for _, curve in table.groupby("name"):
        assert curve.estimate.is_monotonic_increasing and curve.lower.min() >= 0 and curve.upper.max() <= 1


@with_models("logit", "location", "location-scale", "cox")
def test_units(name, data, model):
    data["y"] = data.y + np.random.default_rng(1).random(400)
    base = run(name, data, model=model, thresholds=8)
    scaled = run(name, data.assign(y=data.y * 1e-4 + 3, x=data.x * 1e6 + 1e9), model=model, thresholds=8)
    np.testing.assert_allclose((numbers(scaled)[0] - 3) * 1e4, numbers(base)[0], atol=1e-6)
    np.testing.assert_allclose(numbers(scaled)[1], numbers(base)[1], atol=1e-6)


@pytest.mark.parametrize("y", [np.arange(4.0), np.arange(30.0), np.ones(30)])
def test_extreme_quantiles_of_few_rows(y):
    result = qb.quantile_bands(y, prob_range=(0.02, 0.98), rng=1)
    table = result.quantile([0, 0.02, 0.98, 1])
    assert table.lower[:2].tolist() == [-np.inf] * 2 and table.upper[2:].tolist() == [np.inf] * 2
    if np.ptp(y):
        assert "rows of a group lie beyond" in repr(result)
        with pytest.warns(qb.SmallSampleWarning, match="exact"):
            qb.quantile_bands(y, prob_range=(0.02, 0.98), inference="published", rng=1)


@every
def test_a_constant_outcome(name, data):
    assert (run(name, data.assign(y=7)).quantile(0.5).iloc[:, 2:] == 7).all(axis=None)


@every
def test_a_fit_that_does_not_converge_is_named(name, data, monkeypatch):
    monkeypatch.setattr(newton, "_MOST_STEPS", 1)
    monkeypatch.setattr(refit, "_MOST_STEPS", 1)
    with pytest.warns(qb.ConvergenceWarning, match=r"model for '.*' did not converge at y = 0, 1"):
        assert "did not converge" in repr(run(name, data))


@every
def test_names_with_spaces_and_other_scripts(name, data):
    renamed = data.rename(columns={"y": "doctor visits ($)", "x": "年齢", "k": "a`b région", "g": "the arm"})
    assert_same(run(name, renamed, "`doctor visits ($)` ~ 年齢 + C(`a``b région`)", group="the arm"), run(name, data))


def test_many_distinct_outcomes_fit_in_a_gigabyte_with_a_model():
    """Two workers, as the peak grows with their number; and enough draws for each to run a full block."""
    code = """import numpy as np, quantbook as qb
rows = np.arange(200_000)
data = {"y": np.random.default_rng(0).normal(size=200_000), "g": rows % 2, "x": rows // 2 % 2, "cell": rows % 79}
options = {"draws": 450, "refit": "one-step", "n_jobs": 2, "progress": False}
qb.quantile_bands("y ~ x", data, **options)
qb.decompose("y ~ x", data, group="g", **options)
qb.quantile_effects("y ~ x", data, group="g", instrument="g", **options)
qb.specification_test("y ~ x", data, **options)
print(qb.counterfactual("y ~ cell", data, covariates=lambda d: d, **options).effect(0.5).upper[0])"""
    printed, peak = in_fresh_process(code)
    assert 0 < float(printed) < 0.1 and peak < 1000


def test_many_distinct_outcomes_fit_in_a_gigabyte():
    code = "import numpy as np, quantbook as qb; y = np.random.default_rng(0).normal(size=200_000)\n"
    printed, peak = in_fresh_process(
        code + "print(qb.quantile_effects(y, group=np.arange(200_000) % 2).effect(0.5).upper[0])"
    )
    assert 0 < float(printed) < 0.06 and peak < 1000


@pytest.mark.parametrize("name", ["quantile_effects", "compliers"])
@pytest.mark.parametrize("dtype", [object, "str", "category"])
def test_the_remedy_for_labels_that_differ_in_case_or_spacing_works(name, data, dtype):
    role, column = ("group", "g") if name == "quantile_effects" else ("instrument", "z")
    data["z"] = np.where(data.z, "won", "lost")
    typed = data[column].mask(data.index % 50 == 0, data[column].str.upper() + " ").astype(dtype)

    def effects(table, **roles):
        given = {"group": "g", role: column, **roles}
        return qb.quantile_effects("y", table, draws=40, rng=1, **given)

    messy = data.assign(**{column: typed})
    with pytest.raises(qb.InputError, match="only in case or spacing") as refusal:
        effects(messy)
    remedy = str(refusal.value).rpartition(f" pass {role}=")[2].removesuffix(".")
    assert_same(effects(messy, **{role: eval(remedy, {"data": messy})}), effects(data))


def test_two_groups_may_differ_only_in_case_if_the_baseline_says_so(data):
    twins = data.replace({"g": {"b": "A"}})
    with pytest.raises(qb.InputError, match="name one with baseline="):
        run("quantile_effects", twins)
    assert_same(run("quantile_effects", twins, baseline="a"), run("quantile_effects", data))


def test_the_instrument_is_checked_like_the_group(data):
    expected = run("compliers", data)
    for coded in data.z + 1, data.z == 1, data.z.map({0: "lost", 1: "won"}), pd.Categorical(data.z, [7, 0, 1]):
        assert_same(run("compliers", data.assign(z=coded)), expected)
    for labels, message in (1, "1: '1'"), (data.index % 3, "3: '0', '1', '2'"):
        with pytest.raises(qb.InputError, match=f"'z'.*{message}"):
            run("compliers", data.assign(z=labels))
    holed = run("compliers", data.assign(z=data.z.mask(data.index < 3)))
    assert_same(holed, run("compliers", data[3:]))
    assert "3 missing z" in repr(holed)


@pytest.mark.parametrize("people", ["same", "other"])
@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda d: d.assign(x=d.x.where(d.index != 3, np.inf)), qb.InputError, "'x'.*infinite"),
        (lambda d: d.assign(x=d.x.astype(object).where(d.index != 3, "many")), qb.InputError, "'x'.*'many'"),
        (lambda d: d.rename(columns={"x": "X"}), qb.InputError, "'x'.*new covariates.*Did you mean 'X'"),
        (lambda d: d.assign(k=d.k.where(d.index != 3, "lonely")), qb.OverlapError, "k = 'lonely'"),
        (lambda d: d.iloc[:0], qb.InputError, "rows"),
    ],
)
def test_errors_in_the_new_covariates(data, people, change, error, message):
    with pytest.raises(error, match=message):
        qb.counterfactual("y ~ x + k", data, covariates=change if people == "same" else change(data[:50]))


def test_other_peoples_containers_gaps_and_weights(data):
    def changed(others, **options):
        return qb.counterfactual("y ~ x + k", data, covariates=others, draws=40, rng=1, **options)

    others = data[:100]
    for table in others.set_axis([7] * 100), others.convert_dtypes(), pl.DataFrame(others.to_dict("list")):
        assert_same(changed(table), changed(others))
    holed = changed(others.assign(x=others.x.mask(others.index < 2)))
    assert_same(holed, changed(others[2:]))
    assert "2 missing" in repr(holed)
    assert_same(changed(others.assign(w=others.w * 1e9), weights="w"), changed(others, weights="w"))
    with pytest.raises(qb.InputError, match=r"'w'.*negative"):
        changed(others.assign(w=-1), weights="w")


@every
@pytest.mark.filterwarnings("ignore::quantbook.SmallSampleWarning", "ignore::quantbook.TiesWarning")
@pytest.mark.parametrize("kind", ["zeros", "heteroskedastic"])
def test_quantile_regression_gives_ordered_curves(name, data, kind):
    rng = np.random.default_rng(2)
    if kind == "zeros":
        table, formula = data.assign(y=data.y * (rng.random(400) > 0.6)), "y ~ k"
    else:
        table, formula = data.assign(y=data.x + (1 + data.x) * rng.normal(size=400))[170:230], "y ~ x"
    if name == "compliers":
        with pytest.raises(qb.InputError, match="must then be distribution regression"):
            run(name, table, formula, model="quantile")
        return
    options = {} if name == "quantile_bands" else {"overlap": "extrapolate"}
    with warnings.catch_warnings():
        warnings.simplefilter("error", qb.ConvergenceWarning)
        result = run(name, table, formula, model="quantile", draws=20, **options)
    for _, curve in result.quantile(np.arange(1, 100) / 100).groupby("name"):
        assert curve.estimate.is_monotonic_increasing and curve.estimate.between(curve.lower, curve.upper).all()


@every
@pytest.mark.filterwarnings("ignore::quantbook.WeakInstrumentWarning")
def test_extreme_quantiles_of_thirty_rows_with_a_model(name, data):
    options = {} if name == "quantile_bands" else {"overlap": "extrapolate"}
    with pytest.warns(qb.SmallSampleWarning, match="beyond an end"):
        run(name, data[185:215], "y ~ x", prob_range=(0.02, 0.98), inference="published", **options)
    result = run(name, data[185:215], "y ~ x", prob_range=(0.02, 0.98), **options)
    table = result.quantile([0, 0.02, 0.98, 1])
    assert table.estimate.between(table.lower, table.upper).all()
    assert (table.lower[table.prob < 0.5] == -np.inf).all() and (table.upper[table.prob > 0.5] == np.inf).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda drawn: {"level": 95}, "0.95"),
        (lambda drawn: {"prob_range": (0, 1)}, "strictly between"),
        (lambda drawn: {"thresholds": [0, 1, np.inf]}, "thresholds.*infinite"),
        (lambda drawn: {"estimates": {}}, "must be dicts"),
        (lambda drawn: {"baseline": "All"}, "Did you mean 'all'"),
        (lambda drawn: {"draws": {"all": np.vstack([drawn, [np.nan] * 3])}}, "'all'.*missing.* 1 draws"),
        (lambda drawn: {"draws": {"all": [*drawn.tolist(), [0, "half", 1]]}}, "'all'.*numbers"),
        (lambda drawn: {"draws": {"all": [*drawn.tolist(), [0, 1]]}}, "'all'.*numbers"),
    ],
)
def test_errors_in_supplied_draws(change, message):
    drawn = np.random.default_rng(0).dirichlet([30, 50, 20], 40).cumsum(axis=1)
    given = {"thresholds": [0, 1, 2], "estimates": {"all": [0.3, 0.8, 1]}, "draws": {"all": drawn}}
    with pytest.raises(qb.InputError, match=message):
        qb.bands_from_draws(**given | change(drawn))


def test_separation_by_a_thin_margin_is_quiet():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=300), "b": rng.random(300) < 0.5})
    table["y"] = table.x + rng.normal(size=300)
    table["copy"] = table.y
    for formula in "y ~ copy", "y ~ bs(x, df=4) * b":
        with warnings.catch_warnings(action="error"):
            result = qb.quantile_bands(formula, table, thresholds=np.sort(table.y)[[2, 5, 10, 150]], draws=30, rng=1)
        np.testing.assert_allclose(result.cdf().estimate, np.array([3, 6, 11, 151]) / 300, atol=1e-6)


def test_mistakes_that_would_pass_silently(data):
    with pytest.raises(qb.InputError, match="Relabel the group 'total'"):
        run("quantile_effects", data.replace({"g": {"a": "total"}}))
    with pytest.raises(qb.InputError, match="whole number"):
        run("quantile_effects", data, thresholds=10.0)
    with pytest.raises(qb.InputError, match="list its covariates"):
        run("quantile_effects", data, "y ~ .")


@pytest.mark.parametrize(
    ("clusters", "options", "warns"),
    [
        (2, {}, True),
        (4, {}, False),
        (10, {"bootstrap": "exponential"}, True),
        (25, {"bootstrap": "exponential"}, False),
        (25, {"inference": "published"}, True),
        (100, {"inference": "published"}, False),
    ],
)
def test_few_clusters_warn_where_the_band_falls_short(data, clusters, options, warns):
    few = data.assign(c=np.where(data.g == "a", data.index, data.index % clusters + 500))
    with warnings.catch_warnings(record=True, action="always") as caught:
        run("quantile_effects", few, cluster="c", **options)
    assert [f"'b' has only {clusters} clusters" in str(each.message) for each in caught] == [True] * warns
