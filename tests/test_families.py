"""Subgroups and several outcomes: their members, their differences and their adjusted p-values."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

import quantbook as qb
from quantbook.bands.hypotheses import Evidence, holm_p_values, stepdown_p_values
from quantbook.cli.main import main

NOISE = 0.05  # of a standard error from 4,000 draws: over four times its own standard error


@pytest.fixture(scope="module")
def people():
    """Simulated: 60 classes, assigned whole, with both sexes. The effect is 0.5 for women and 1.5 for men."""
    rng, row = np.random.default_rng(5), np.arange(1200)
    table = pd.DataFrame({"class": row // 20, "arm": row // 20 % 2, "sex": np.where(row % 2, "male", "female")})
    reading = table.arm * (0.5 + row % 2) + rng.normal(size=60)[table["class"]] + rng.normal(size=1200)
    maths = (reading + rng.normal(size=1200) / 4).round(1)
    return table.assign(reading=reading.round(1), maths=maths, age=rng.normal(size=1200), town=row // 200)


def analyse(people, formula="reading", **options):
    return qb.quantile_effects(formula, people, group="arm", **{"rng": 1, "draws": 300} | options)


@pytest.fixture(scope="module")
def family(people):
    return analyse(people, ["reading", "maths"], by="sex", cluster="class")


def half_width(table):
    return float((table.upper - table.lower).iloc[-1]) / 2


@pytest.mark.parametrize("cluster", [None, "class"])
def test_a_contrast_is_the_interaction_of_a_regression(people, cluster):
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": people[cluster]}} if cluster else {"cov_type": "HC1"}
    fit = smf.ols("reading ~ arm * sex", people).fit(**errors)
    contrast = analyse(people, by="sex", cluster=cluster, draws=4000).contrast("male", "female")
    mean, expected = contrast.functional("mean"), fit.bse["arm:sex[T.male]"]
    assert mean.estimate.item() == pytest.approx(fit.params["arm:sex[T.male]"])
    assert half_width(mean) == pytest.approx(1.98 * expected, rel=2 * NOISE)
    assert contrast.parts(3).estimate.mean() == pytest.approx(mean.estimate.item()) and contrast.conclusion().found
    assert half_width(contrast.parts(1)) == pytest.approx(half_width(mean), rel=2 * NOISE)


def test_two_outcomes_share_their_draws(people):
    fit = smf.ols("I(maths - reading) ~ arm", people).fit(cov_type="HC1")
    both = analyse(people, ["reading", "maths"], draws=4000)
    gap = both.contrast("maths", "reading").functional("mean")
    assert half_width(gap) == pytest.approx(1.96 * fit.bse["arm"], rel=2 * NOISE)
    assert half_width(gap) < half_width(both["reading"].functional("mean")) / 4


@pytest.mark.parametrize("options", [{}, {"blocks": "town"}, {"cluster": ["class", "town"]}, {"strata": "town"}])
@pytest.mark.parametrize("covariates", ["", " ~ age"])
def test_a_member_is_the_separate_analysis_with_its_own_rows(people, options, covariates):
    people = pd.concat([people, people], ignore_index=True).assign(town=lambda d: d.index % 7)  # so that rows are dealt
    people["maths"] = people.maths.mask(people.index % 5 == 0)
    members = analyse(people, ["reading" + covariates, "maths" + covariates], by="sex", draws=1000, **options)
    alone = analyse(people[people.sex == "male"], "maths" + covariates, draws=1000, **options).standard_errors()
    within = members["maths", "male"].standard_errors()
    np.testing.assert_allclose(within.estimate, alone.estimate, rtol=1e-6)
    np.testing.assert_allclose(within.std_error, alone.std_error, rtol=0.15)  # four standard errors of both runs
    assert members["reading", "male"].summary().facts["Rows"].startswith("1,200 used")


def test_the_tables_are_the_members_and_the_band_is_the_familys(family):
    assert list(family) == [(outcome, sex) for outcome in ("reading", "maths") for sex in ("female", "male")]
    member = family["maths", "male"]
    for method, argument in ("effect", [0.3]), ("parts", 3), ("functional", "sd"), ("quantile", [0.5]), ("cdf", [1]):
        table = getattr(family, method)(argument).query("outcome == 'maths' and subgroup == 'male'")
        assert table.iloc[:, 2:].reset_index(drop=True).equals(getattr(member, method)(argument))
    values = {family[key]._joint.value for key in family}
    assert len(values) == 1 and values.pop() > max(each.value for each in member._joint.family.members)
    assert half_width(family.with_level(0.8).parts()) < half_width(family.parts())


def test_a_copy_of_an_outcome_costs_nothing_and_an_unrelated_one_does(people):
    rng = np.random.default_rng(0)
    people = people.assign(y=(0.2 * people.arm + people.age).round(1), noise=rng.normal(size=1200).round(1))
    copied, unrelated = (
        analyse(people.assign(copy=people.y), ["y", other], draws=2000).test().iloc[1] for other in ("copy", "noise")
    )
    assert copied.hypothesis == "no effect on the mean" and 0.002 < copied.p_value < 0.2
    assert copied.p_adjusted == copied.p_value
    assert unrelated.p_adjusted == pytest.approx(2 * unrelated.p_value, rel=0.35)


def test_the_stepdown_is_its_definition():
    rng = np.random.default_rng(0)
    draws, statistics = np.abs(rng.normal(size=(500, 1)) + rng.normal(size=(500, 6))), 4 * rng.random(6)
    expected, standing, worst = np.empty(6), list(np.argsort(-statistics)), 0
    while standing:
        worst = max(worst, (1 + np.sum(draws[:, standing].max(axis=1) >= statistics[standing[0]])) / 501)
        expected[standing.pop(0)] = worst
    np.testing.assert_allclose(stepdown_p_values(list(map(Evidence, statistics, draws.T))), expected)
    np.testing.assert_allclose(holm_p_values(np.array([0.04, 0.01, 0.03])), [0.06, 0.03, 0.06])


def test_one_significant_subgroup_beside_another_is_no_difference(people):
    men = people.sex == "male"
    noise = people.age - people.groupby(["arm", "sex"]).age.transform("mean")
    result = analyse(people.assign(y=noise + people.arm * np.where(men, 0.3, 0.12)), "y", by="sex")
    assert result["male"].conclusion().found and not result["female"].conclusion().found
    said = " ".join(result.conclusion().paragraphs)
    assert "no clear evidence that an effect differs with sex" in said and "differs from" not in said
    assert not result.contrast("male", "female").conclusion().found


def test_censored_subgroups_are_compared_up_to_one_time():
    patients = qb.datasets.load_colon()
    family = qb.quantile_effects("days", patients, group="arm", event="died", by="many_nodes", draws=200, rng=1)
    mean = family.contrast("yes", "no").functional("mean")
    each = [
        family[key].functional("mean", up_to=mean.restricted_to[0]).estimate.tail(2).to_numpy() for key in ("yes", "no")
    ]
    np.testing.assert_allclose(mean.estimate, each[0] - each[1])
    np.testing.assert_allclose(family.contrast("yes", "no").parts(1).estimate, mean.estimate)


def test_subgroups_of_a_lazy_frame(people):
    lazy = analyse(pl.from_pandas(people).lazy(), by="sex", cluster="class").functional("mean")
    np.testing.assert_allclose(lazy.estimate, analyse(people, by="sex").functional("mean").estimate)
    with pytest.raises(qb.InputError, match="Several outcomes need the rows"):
        analyse(pl.from_pandas(people).lazy(), ["reading", "maths"])


@pytest.mark.parametrize("piece", ["family", "member", "contrast"])
def test_each_piece_is_saved_whole_and_has_its_figures_and_table(family, piece, tmp_path):
    result = {"family": family, "member": family["maths", "male"], "contrast": family.contrast("male", "female")}[piece]
    result.save(tmp_path / "result.qb")
    again = qb.load(tmp_path / "result.qb")
    assert type(again) is type(result) and repr(again) == repr(result)
    assert again.with_level(0.8).parts(3).equals(result.with_level(0.8).parts(3))
    for view in result.views():
        assert again.tidy(**view.table).equals(result.tidy(**view.table)) and result.plot(**view.figure).has_data()
    assert len(qb.table(result).heading) == (5 if piece == "family" else 2)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (["reading", "reading ~ age"], {}, "outcome 'reading' is named twice"),
        ("reading", {"by": "age"}, "'age' must hold from two to 20 subgroups, but has 1,200"),
        ("reading", {"by": "arm"}, "subgroup '0' of column 'arm' has no row of 'arm = 1'"),
        (["reading", "maths"], {"bootstrap": "exact"}, "cannot be used with several outcomes"),
        (["reading", "maths"], {"counts": "town"}, "counts cannot be used with several outcomes"),
        ("reading ~ C(town) * sex", {"by": "town", "cluster": "arm"}, r"^For \d: All the rows"),
    ],
)
def test_bad_input_is_refused_by_name(people, formula, options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.quantile_effects(formula, people, group="arm", **options)


def test_a_wrong_key_and_a_members_warning_say_which(people, family):
    with pytest.raises(qb.InputError, match="Did you mean 'female'"):
        family["femal"]
    with pytest.raises(qb.InputError, match="Name an outcome and a subgroup"):
        family["male"]
    with warnings.catch_warnings(record=True, action="always") as caught:
        tiny = analyse(people, by=np.where(people.index.isin([0, 1, 20, 21]), "few", "many"))
    assert str(caught[0].message).startswith("For few: ") and np.isfinite(half_width(tiny["many"].parts()))


def test_the_command_line_and_the_app(people, tmp_path, capsys):
    people.to_csv(source := tmp_path / "people.csv", index=False)
    words = ["effects", source, "--outcome", "reading", "maths", "--group", "arm", "--by", "sex", "--draws", 300]
    words += [
        "--cluster",
        "class",
        "town",
        "--seed",
        1,
        "--csv",
        tmp_path / "out.csv",
        "--figure",
        tmp_path / "out.png",
    ]
    assert main(list(map(str, words))) == 0 and "p_adjusted" in capsys.readouterr().out
    expected = analyse(people, ["reading", "maths"], by="sex", cluster=["class", "town"])
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").upper, expected.summary().table.upper)

    form = qb.explore(people)
    answers = {"outcome": "reading", "more_outcomes": ("maths",), "group": "arm", "by": "sex", "draws": "300"}
    for name, value in (answers | {"cluster": "class", "second_cluster": "town"}).items():
        form.controls[name].value = value
    form.button.click()
    assert form.panel.table.equals(expected.effect())
    for view in form.panel.view.options:
        form.panel.view.value = view
        assert len(form.panel.image.value) > 1000 and "qb-error" not in form.panel.message.value
