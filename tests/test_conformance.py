"""What every estimator of the catalogue must do, whatever it estimates. A new one is tested with no edit here."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from trials import ESTIMATORS, ROWS, call, formulas, least, study

import quantbook as qb
from quantbook.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::quantbook.errors.QuantbookWarning")
CASES = [(name, formula) for name, each in ESTIMATORS.items() for formula in formulas(each)]
each_call = pytest.mark.parametrize("name, formula", CASES)
# A plan estimates nothing, so it has no limits. It also runs many analyses, whose rows a seed picks by position.
ESTIMATING = [case for case in CASES if ESTIMATORS[case[0]].result is not qb.StudyPlan]
each_estimate = pytest.mark.parametrize("name, formula", ESTIMATING)
each_estimator = pytest.mark.parametrize("name", ESTIMATORS)
ESTIMATES = ["estimate", "lower_bound", "upper_bound"]


def run(name, formula, data=None, **options):
    return call(ESTIMATORS[name], formula, data, **options)


usual = cache(run)


def assert_same(result, expected, columns=None):
    """The main tables agree to the tolerance of the solvers, in these `columns` or in all."""
    tables = [each.tidy() if columns is None else each.tidy().filter(columns) for each in (result, expected)]
    assert tables[0].size
    pd.testing.assert_frame_equal(*tables, rtol=1e-5, atol=1e-7)


def covariates(formula):
    return tuple(formula.partition(" ~ ")[2].split(" + "))


def takes(*options):
    return pytest.mark.parametrize(
        "name, formula", [case for case in ESTIMATING if {*options} <= {*ESTIMATORS[case[0]].options}]
    )


@each_call
def test_the_result_has_the_whole_interface(name, formula):
    result = usual(name, formula)
    assert type(result) is ESTIMATORS[name].result and isinstance(result, qb.Result)
    assert ({"lower", "upper"} <= set(result.tidy())) == ((name, formula) in ESTIMATING)
    assert repr(result) == repr(result.summary())
    assert f"{ROWS} used" in result.summary().facts["Rows"] and result.conclusion().paragraphs
    assert result.plot().has_data()
    for view in result.views():
        assert len(result.tidy(**view.table))


@each_estimate
def test_a_higher_level_widens_the_limits(name, formula):
    narrow, wide = (usual(name, formula).with_level(level).tidy() for level in (0.6, 0.99))
    assert (wide.lower <= narrow.lower).all() and (wide.upper >= narrow.upper).all()
    assert not wide[["lower", "upper"]].equals(narrow[["lower", "upper"]])


@each_estimate
def test_the_order_of_the_rows_does_not_matter(name, formula):
    # A seed deals its random numbers by position, so the limits of a bootstrap move by its own noise.
    columns = ESTIMATES if "rng" in ESTIMATORS[name].options else None
    assert_same(run(name, formula, study().sample(frac=1, random_state=0)), usual(name, formula), columns)


@takes("draws")
def test_shuffled_rows_move_the_limits_by_no_more_than_another_seed_does(name, formula):
    def limits(data, seed):
        return run(name, formula, data, draws=200, rng=seed).tidy()[["lower", "upper"]].to_numpy(float)

    first, reseeded, shuffled = limits(None, 1), limits(None, 2), limits(study().sample(frac=1, random_state=0), 1)
    finite = np.isfinite([first, reseeded, shuffled]).all(axis=(0, 2))
    noise, moved = (np.abs(other[finite] - first[finite]).mean() for other in (reseeded, shuffled))
    assert moved <= max(3 * noise, 0.05 * np.diff(first[finite]).mean())


@each_estimate
def test_the_units_of_the_outcome_do_not_matter(name, formula):
    scaled, expected = run(name, formula, study().assign(y=lambda d: 1024 * d.y)).tidy(), usual(name, formula).tidy()
    factor = 1 if ESTIMATORS[name].result is qb.EffectBounds else 1024  # a share has no units
    columns = expected.columns.intersection([*ESTIMATES, "lower", "upper"])
    np.testing.assert_allclose(scaled[columns] / factor, expected[columns], rtol=1e-4, atol=1e-6)


@each_estimate
def test_the_units_of_a_covariate_do_not_matter(name, formula):
    scaled, expected = run(name, formula, study().assign(x=lambda d: 1024 * d.x)).tidy(), usual(name, formula).tidy()
    columns = expected.columns.intersection([*ESTIMATES, "lower", "upper"])
    if ESTIMATORS[name].name == "rif_regression":  # whose rows are coefficients
        scaled.loc[scaled.term == "x", columns] *= 1024
    np.testing.assert_allclose(scaled[columns], expected[columns], rtol=1e-4, atol=1e-6)


@takes("weights")
def test_the_scale_of_the_weights_does_not_matter(name, formula):
    try:
        expected = run(name, formula, weights="w")
    except qb.InputError as refusal:
        assert "weights cannot be used here" in str(refusal)
    else:
        assert_same(run(name, formula, study().assign(w=lambda d: d.w / 1e6), weights="w"), expected)


@takes("counts")
def test_a_table_of_counts_is_its_rows(name, formula):
    rows = study().loc[lambda d: d.index.repeat(d.copies)]
    assert_same(run(name, formula, counts="copies"), run(name, formula, rows))


@each_call
@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.Table.from_pandas, lambda d: d.to_dict("list"), pd.DataFrame.convert_dtypes]
)
def test_any_kind_of_table_gives_the_same(name, formula, convert):
    # A function of the table is written for one kind, so it is given as a table of the same people here.
    changes = {key: study().assign(union=1) for key, each in ESTIMATORS[name].options.items() if each.kind == "change"}
    expected = run(name, formula, **changes) if changes else usual(name, formula)
    assert_same(run(name, formula, convert(study()), **changes), expected)


@each_estimator
def test_a_lazy_frame_is_collapsed_or_refused_as_declared(name):
    formula = formulas(ESTIMATORS[name], "site + union")[0].replace("y", "count", 1)
    if ESTIMATORS[name].lazy:
        assert_same(run(name, formula, pl.from_pandas(study()).lazy()), run(name, formula), ESTIMATES)
    else:
        with pytest.raises(qb.InputError, match=f"{name} needs the rows themselves"):
            run(name, formula, pl.from_pandas(study()).lazy())


@each_estimate
def test_a_row_with_a_missing_value_is_dropped_and_counted(name, formula):
    declared, data = ESTIMATORS[name], study()
    design = {"weights": "w", "cluster": "village"} if "draws" in declared.options else {}
    outcome = [] if name == "attrition_bounds" else ["y"]  # whose missing outcomes are what it is about
    columns = [*outcome, *design.values(), *["union"] * ("~" in formula), *["arm"] * ("group" in least(declared))]
    for row, column in enumerate([*columns, "chance"]):  # the last is not used
        data[column] = data[column].mask(data.index == row)
    result = run(name, formula, data, **design)
    said = result.summary().facts["Rows"]
    assert f"{len(columns)} dropped" in said and all(f"1 missing {column}" in said for column in columns)
    assert_same(result, run(name, formula, study()[len(columns) :], **design))


@each_call
def test_neither_the_table_nor_numpys_own_generator_is_touched(name, formula):
    data, state = study(), np.random.get_state()[1].copy()  # noqa: NPY002
    run(name, formula, data)
    assert data.equals(study()) and np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002


@each_call
def test_a_column_that_is_not_there_is_named(name, formula):
    with pytest.raises(qb.InputError, match="no column 'y'"):
        run(name, formula, study().drop(columns="y"))


@takes("rng", "n_jobs")
def test_a_seed_fixes_the_numbers_for_any_number_of_workers(name, formula):
    alone, shared = (run(name, formula, draws=260, n_jobs=workers).tidy() for workers in (1, 2))  # several blocks
    assert alone.equals(shared) and not run(name, formula, rng=2).tidy().equals(usual(name, formula).tidy())


@each_call
def test_a_saved_result_is_the_same_result(name, formula, tmp_path):
    result = usual(name, formula)
    result.save(tmp_path / "result.qb")
    again = qb.load(tmp_path / "result.qb")
    assert type(again) is type(result) and repr(again) == repr(result)
    assert repr(again.conclusion()) == repr(result.conclusion())
    for view in result.views():
        level = 0.8 if (name, formula) in ESTIMATING else result.level
        assert again.with_level(level).tidy(**view.table).equals(result.with_level(level).tidy(**view.table))


@each_estimator
def test_it_is_public_and_documented(name):
    declared = ESTIMATORS[name]
    assert name in qb.__all__ and getattr(qb, name) is declared.function
    for option in declared.options:
        assert f"\n{option} :" in declared.function.__doc__
    with pytest.raises(TypeError, match=f"{name}.*unexpected keyword argument 'clutser'"):
        run(name, formulas(declared)[0], clutser="village")


@each_call
def test_the_command_line_gives_the_same_table(name, formula, tmp_path, capsys):
    declared, source, table = ESTIMATORS[name], tmp_path / "study.parquet", tmp_path / "table.csv"
    study().to_parquet(source)
    words = [
        declared.command,
        source,
        "--outcome",
        "y",
        *(["--covariates", *covariates(formula)] if "~" in formula else []),
    ]
    for key, value in least(declared).items():
        option = declared.options[key]
        words += [f"--{option.flag or key}", *(["union", "--set", 1] if option.kind == "change" else [value])]
    assert main([*map(str, words), "--csv", str(table), "--figure", str(tmp_path / "figure.png")]) == 0
    expected = usual(name, formula).summary()
    assert expected.title in capsys.readouterr().out and (tmp_path / "figure.png").stat().st_size > 1000
    written = pd.read_csv(table)
    assert list(written) == list(expected.table)
    numbers = expected.table.columns.intersection(["lower", "upper", "power"])
    np.testing.assert_allclose(written[numbers], expected.table[numbers], rtol=1e-5, atol=1e-7)


@each_call
def test_the_app_gives_the_same_table(name, formula):
    declared, form = ESTIMATORS[name], qb.explore(study())
    form.choices.design.value = declared.designs[0]
    form.choices.method.value = name
    answers = {"outcome": "y", **({"regressors": covariates(formula)} if "~" in formula else {})}
    for key, value in least(declared).items():
        if declared.options[key].kind == "change":
            answers |= {key: "union", "add": 1}
        else:
            answers[key] = value
    for key, value in answers.items():
        form.controls[key].value = str(value) if isinstance(value, int | float) else value
    if "treated" in form.controls:
        form.controls["treated"].index = 2  # the second label, after the blank entry
    form.button.click()
    assert form.panel is not None, form.message.value
    assert f"qb.{name}(" in form.panel.code and len(form.panel.image.value) > 1000
    printed = {"data": study()}
    exec(form.panel.code, printed)
    assert printed["table"].equals(form.panel.table)
    if "add" not in answers:
        assert_same(printed["result"], usual(name, formula))
