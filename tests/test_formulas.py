"""A formula means what it says: on the left, on the right, in any type, and on rows that it was not fitted to."""

import pickle
import warnings

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import quantbook as qb
from quantbook.samples.sample import make_sample

QUICK = {"draws": 20, "rng": 1, "thresholds": 12, "prob_range": (0.2, 0.8)}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "x": rng.integers(8, 19, 600),
            "z": rng.uniform(1, 5, 600),
            "a": rng.integers(2, size=600),
            "b": rng.random(600) < 0.4,
            "k": rng.choice(list("uvw"), 600),
            "g": np.resize(["first", "second"], 600),
        }
    )
    return table.assign(y=20 + 3 * table.x + 5 * table.a + table.z * table.a + rng.normal(size=600))


def matrix(design):
    return design.x[design.cell]


def columns_of(right, data):
    return matrix(make_sample(f"outcome ~ {right}", data.assign(outcome=data.y)).design)[:, 1:]


ARITHMETIC = {
    "y - z": lambda d: d.y - d.z,
    "y + z": lambda d: d.y + d.z,
    "y * z": lambda d: d.y * d.z,
    "y / 1e-3": lambda d: d.y * 1000,
    "y**2": lambda d: d.y**2,
    "x^2": lambda d: d.x**2,
    "(x + 1)^2 / 2": lambda d: (d.x + 1) ** 2 / 2,
    "-x^2 + 1": lambda d: 1 - d.x**2,
    "2^-z": lambda d: 0.5**d.z,
    "-y": lambda d: -d.y,
    "y - 1": lambda d: d.y - 1,
    "100 * (y - z) / z": lambda d: 100 * (d.y - d.z) / d.z,
    "log(y) - log(z)": lambda d: np.log(d.y / d.z),
    "x %% 3 + x %/% 3": lambda d: d.x % 3 + d.x // 3,
    "y > 60": lambda d: d.y > 60,
    "k == 'u'": lambda d: d.k == "u",
    "k %in% c('u', 'w')": lambda d: d.k != "v",
    "a & b": lambda d: (d.a == 1) & d.b,
    "a | b": lambda d: (d.a == 1) | d.b,
    "a & x > 12": lambda d: (d.a == 1) & (d.x > 12),
    "!b && z != 2": lambda d: ~d.b,
    "(~b)": lambda d: ~d.b,
    "x & 4": lambda d: d.x & 4,
    "np.gcd(x, 6)": lambda d: np.gcd(d.x, 6),
    "y -\n z": lambda d: d.y - d.z,
    "(x > 12) ^ (z > 2)": lambda d: (d.x > 12) ^ (d.z > 2),
    "a ^ b": lambda d: (d.a == 1) ^ d.b,
    "b ^ (x > 12) ^ a": lambda d: d.b ^ (d.x > 12) ^ (d.a == 1),
    "b ^ True": lambda d: ~d.b,
    "(a ^ b) & x^2 > 150": lambda d: ((d.a == 1) ^ d.b) & (d.x**2 > 150),
    "a ** b": lambda d: d.a ** (1 * d.b),
    "a^2 + z^b": lambda d: d.a + d.z ** (1 * d.b),
    "b + b": lambda d: 2 * d.b,
    "a - b": lambda d: d.a - 1 * d.b,
    "(x > 12) + (z > 2)": lambda d: 1 * (d.x > 12) + 1 * (d.z > 2),
    "exp(x > 12)": lambda d: np.e ** (1.0 * (d.x > 12)),
    "x.astype('int8') * 100": lambda d: d.x * 100,
    "y - y[a].mean()": lambda d: d.y - d.y[d.a == 1].mean(),
    "sqrt(z) + abs(x - 12)": lambda d: d.z**0.5 + (d.x - 12).abs(),
    "log(z, 10) + log(z, base=2) + log1p(z)": lambda d: np.log10(d.z) + np.log2(d.z) + np.log(1 + d.z),
    "ifelse(a, z, 0) + pmax(x, 12, y / 5)": lambda d: d.a * d.z + np.maximum(d.x.clip(12), d.y / 5),
    "floor(z) + ceiling(z) + round(z, 1)": lambda d: np.floor(d.z) + np.ceil(d.z) + d.z.round(1),
    "(z - mean(z)) / sd(z)": lambda d: (d.z - d.z.mean()) / d.z.std(),
    "as.numeric(b) + as.integer(z)": lambda d: d.b + np.floor(d.z),
    "z.apply(lambda v: max(v, 2))": lambda d: d.z.clip(2),
}


@pytest.mark.parametrize("text", ARITHMETIC)
def test_arithmetic_on_the_left_and_in_a_term(text, data):
    expected = np.asarray(ARITHMETIC[text](data), dtype=float)
    for formula in text, f"{text} ~ g", f"I({text}) ~ g", f"{{{text}}} ~ g":
        sample = make_sample(formula, data)
        np.testing.assert_allclose(sample.y, expected, rtol=1e-13)
        assert sample.outcome == formula.removesuffix(" ~ g")
    for right in f"I({text})", f"{{{text}}}":
        np.testing.assert_allclose(columns_of(right, data)[:, 0], expected, rtol=1e-13)


@pytest.mark.parametrize(
    "table",
    [
        lambda y, d: qb.quantile_effects(f"{y} ~ a", d, group="g", **QUICK).effect(0.5),
        lambda y, d: qb.quantile_interval(y, d).tidy(),
        lambda y, d: qb.conditional_interval(f"{y} ~ z", d, at=3).tidy(),
        lambda y, d: qb.effect_bounds(y, d, group="g", draws=20, rng=1).quantile(0.5),
    ],
)
def test_every_family_analyses_the_change(table, data):
    pd.testing.assert_frame_equal(table("y - x", data), table("change", data.assign(change=data.y - data.x)))


@pytest.mark.parametrize(("text", "advice"), [("a & b ^ a", "brackets"), ("2 * a ^ b", "brackets"), ("a ^ 1", "!a")])
def test_a_caret_that_python_and_r_read_differently_is_refused(text, advice, data):
    with pytest.raises(qb.InputError, match=advice):
        make_sample(f"I({text})", data)


def test_a_difference_of_dates_or_of_decimals():
    days = pd.DataFrame(
        {"start": pd.to_datetime(["2020-01-01"] * 2), "end": pd.to_datetime(["2020-01-03", "2020-03-01"])}
    )
    assert make_sample("(end - start).dt.days", days).y.tolist() == [2, 60]
    with pytest.raises(qb.InputError, match=r"'end - start' holds timedelta"):
        make_sample("end - start", days)
    money = pl.DataFrame({"pay": ["1.25", "2.50"], "n": ["3", "4"]}).cast(pl.Decimal(10, 2))
    assert make_sample("log2(pay / 1.25) * n", money).y.tolist() == [0, 4]


@pytest.mark.parametrize(
    ("right", "same_as"),
    [
        ("factor(x)", "C(x)"),
        ("as.factor(x)", "C(x)"),
        ("relevel(factor(x), ref='12')", "C(x, Treatment(12))"),
        ("relevel(k, 'v')", "C(k, Treatment('v'))"),
        ("poly(z, 2, raw=TRUE)", "z + I(z**2)"),
        ("cut(z, c(0, 2, 9))", "I(z > 2)"),
        ("pd.qcut(z, 2)", "I(z > median(z))"),
        ("ifelse(z > 2, 'yes', 'no')", "I(z > 2)"),
        ("(z + a)^2", "z * a"),
        ("z %in% k", "k + k:z"),
    ],
)
def test_spellings_from_r(right, same_as, data):
    np.testing.assert_allclose(columns_of(right, data), columns_of(same_as, data))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ ns(z, 3)", r"no function 'ns'.*cr\(x"),
        ("y ~ tanh(z)", r"np\.tanh"),
        ("y ~ is.na(z)", r"'is\.na'.*dropped"),
        ("y ~ i.k", r"C\(k\)"),
        ("y ~ poly(z, 2, raw=T)", "TRUE"),
        ("y ~ z > 2", r"I\("),
        ("y ~ z**0.5", r"I\("),
        ("y ~ z + 5", r"I\("),
        ("y ~ z / 100", r"I\("),
        ("y ~ a & b", r"I\("),
        ("y ~ I(x & z)", r"\(a > 0\)"),
        ("y ~ I(mean(z))", "one value for each row"),
        ("y ~ I(rank * 2)", "no column 'rank'"),
        ("y ~ cut(z, c(2, 3, 9))", "undefined in some rows"),
        ("y ~ as.numeric(k)", "cat.codes"),
        ("y - zz ~ x", "no column 'zz'.*'z'"),
        ("k + k ~ x", "text"),
        ("C(x) ~ z", "categories"),
        ("cbind(y, z) ~ x", "one outcome"),
        ("y ~ 2019", "no column '2019'"),
        ("y ~ x ~ z", "should read"),
        ("y ~ x | k", "should read"),
        ("y ~ log(z", "never closed"),
    ],
)
def test_an_error_gives_the_spelling_that_works(formula, message, data):
    with pytest.raises(qb.InputError, match=message):
        make_sample(formula, data)


@pytest.mark.parametrize(
    ("right", "advice"),
    [
        ("x + x**2", "I(x**2)"),
        ("x + x^3", "I(x**3)"),
        ("x + (x)^2", "I(x**2)"),
        ("x + x * x", "I(x**2)"),
        ("x + x:x", "I(x**2)"),
        ("log(x)^2", "I(log(x)**2)"),
        ("x - z", "I(x - z)"),
        ("x / z", "I(x / z)"),
    ],
)
def test_an_operator_mistaken_for_arithmetic_gets_a_warning(right, advice, data):
    with pytest.warns(qb.QuantbookWarning) as caught:
        make_sample(f"y ~ {right}", data)
    assert [advice in str(warning.message) for warning in caught] == [True]


@pytest.mark.parametrize("right", ["(x + z)**2", "x * z - x:z", "x * z - z", "k / z", "a / z", "x - 1", "I(x**2)"])
def test_the_proper_use_of_those_operators_gets_none(right, data):
    with warnings.catch_warnings(action="error"):
        make_sample(f"y ~ {right}", data)


def test_the_summary_lists_the_terms(data):
    assert "x + C(k) + I(x^2) + x:C(k)" in repr(qb.quantile_bands("y ~ x * C(k) + I(x^2)", data, **QUICK))


def test_a_column_may_be_a_factor_in_one_term_and_a_number_in_another(data):
    design = make_sample("y ~ C(x) + k:x", data).design
    expected = formulaic.model_matrix("C(x) + k:x", data)
    assert design.terms == tuple(expected.columns)
    np.testing.assert_array_equal(matrix(design), expected)
    np.testing.assert_array_equal(matrix(design.encode(design.covariates[:7])), expected[:7])


def test_a_column_of_truth_values_selects_rows_of_the_outcome(data):
    np.testing.assert_array_equal(make_sample("z.where(b, 0)", data).y, data.z * data.b)


def test_levels_that_first_appear_late_in_a_long_table():
    rows = np.arange(70_000)
    table = pd.DataFrame({"y": 0, "x": rows / 7, "k": np.where(rows < 69_000, "b", "a")})
    right = "0 + C(x // 3000) + k:x + k.str.upper():scale(x)"
    design = make_sample(f"y ~ {right}", table).design
    np.testing.assert_allclose(matrix(design)[:, 1:], formulaic.model_matrix(right, table), rtol=1e-13)
    np.testing.assert_array_equal(matrix(design.encode(design.covariates[::-1])), matrix(design)[::-1])
    with pytest.raises(qb.OverlapError, match="level that the data lack"):
        design.encode(design.covariates.assign(x=table.x + 3000))


# Generated formulas and types

RANGES = {"int8": (1, 127), "uint8": (1, 255), "int16": (1, 2**15 - 1), "int32": (1, 2**31 - 1), "uint64": (1, 2**40)}
TYPES = [*RANGES, "bool", "float16", "float32", "float64", "Int8", "UInt16", "Float32", "boolean", "int16[pyarrow]"]


@st.composite
def typed_tables(draw):
    """Forty rows, with the numbers p, q and r in any types and near their limits, and the same table in float64."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    table = pd.DataFrame({"k": np.resize(list("uvw"), 40), "n": np.resize(np.int8([100, 110, 120, 127]), 40)})
    for name in "pqr":
        dtype = draw(st.sampled_from(TYPES))
        if "bool" in dtype:
            values = rng.permutation(40) < 20
        elif "loat" in dtype:
            values = rng.uniform(1, 500, 40)
        else:
            values = rng.integers(*RANGES.get(dtype.lower(), (1, 127)), 40)
        table[name] = pd.Series(values).astype(dtype)
    return table, table.astype(dict.fromkeys("pqrn", float))


def _combined(parts):
    return st.one_of(
        st.builds("({} {} {})".format, parts, st.sampled_from("+-*"), parts),
        st.builds("({} / (1 + np.abs({})))".format, parts, parts),
        st.builds("({} * {})".format, parts, st.sampled_from([52, 1000, 0.1])),
        st.builds("({} ** 2)".format, parts),
        st.builds("(-{})".format, parts),
        st.builds("np.{}(np.abs({}))".format, st.sampled_from(["sqrt", "log1p"]), parts),
    )


expressions = st.recursive(st.sampled_from("pqr"), _combined, max_leaves=4)
STATEFUL = ["scale(p)", "center(q)", "poly(n, 2)", "bs(n, df=4, extrapolation='extend')"]
factors = st.one_of(st.sampled_from([*"pqrnk", "C(n)", "C(k, Sum)", *STATEFUL]), expressions.map("I({})".format))


def right_sides(factors):
    term = st.builds(str.join, st.sampled_from(":*"), st.lists(factors, min_size=1, max_size=2, unique=True))
    return st.lists(term, min_size=1, max_size=3).map(" + ".join)


@given(typed_tables(), expressions, st.booleans())
def test_the_outcome_is_what_numpy_computes_in_float64(tables, text, as_in_r):
    typed, plain = tables
    expected = eval(text, {"np": np}, {name: plain[name].to_numpy() for name in "pqr"})
    written = text.replace("**", "^") if as_in_r else text
    np.testing.assert_allclose(make_sample(f"{written} ~ k", typed).y, expected, rtol=1e-13)


@given(typed_tables(), right_sides(factors))
def test_the_design_is_what_formulaic_computes_in_float64(tables, right):
    typed, plain = tables
    expected = formulaic.model_matrix(right, plain)
    design = make_sample(f"y ~ {right}", typed.assign(y=0)).design
    assert design.terms == tuple(name.replace(".0]", "]") for name in expected.columns)
    np.testing.assert_allclose(matrix(design), expected, rtol=1e-12, atol=1e-12)


SUMMARISED = ["I(p - p.mean())", "I(q / q.std())", "I(r > r.quantile(0.3))", "I(p / max(p))", "I(scale(q) * scale(q))"]
ROW_DEPENDENT = ["rank(p)", "q.rank(pct=True)", "pd.cut(r, 3)", "I(p - p.groupby(k).transform('mean'))", "np.cumsum(q)"]


@given(typed_tables(), right_sides(st.one_of(factors, st.sampled_from(SUMMARISED + ROW_DEPENDENT))), st.data())
def test_encoding_new_rows_never_changes_the_old_ones(tables, right, choices):
    design = make_sample(f"y ~ {right}", tables[0].assign(y=0)).design
    before = matrix(design).copy()
    rows = choices.draw(st.lists(st.integers(0, 39), min_size=1, max_size=50))
    old = design.covariates.iloc[rows]
    shift = choices.draw(st.sampled_from([0, 1, 1000]))
    new = old.assign(**{name: old[name] + shift for name in old.select_dtypes(float)})
    try:
        encoded = design.encode(pd.concat([old, new]))
    except qb.InputError as error:
        assert "depends on other rows" in str(error) and any(term in right for term in ROW_DEPENDENT)
        assume(False)
    np.testing.assert_allclose(matrix(encoded)[: len(rows)], before[rows], rtol=1e-12, atol=1e-12)
    np.testing.assert_array_equal(matrix(design.encode(design.covariates)), before)


# Terms that depend on other rows

LINEAR_IN_X = [
    "I(x - x.mean())",
    "I(x - mean(x))",
    "I((x - np.mean(x)) / x.std())",
    "I(x / max(x))",
    "I(x - x.quantile([0.1, 0.9]).iloc[0])",
    "I(x - x[x > 10].median())",
    "scale(x)",
    "center(x)",
    "poly(x, 1)",
    "I(center(x) + center(x))",
    "bs(x, df=1, degree=1, extrapolation='extend')",
]


def mean_effect(right, data, covariates):
    options = QUICK | {"overlap": "extrapolate", "model": "location"}
    return qb.counterfactual(f"y ~ {right}", data, covariates=covariates, **options).effect(0.5).estimate[0]


@pytest.mark.parametrize("term", LINEAR_IN_X)
@pytest.mark.parametrize("people", ["same", "other"])
def test_a_summary_of_the_data_keeps_its_fitted_value(term, people, data):
    def added(table):
        return table.assign(x=table.x + 1)

    covariates = added if people == "same" else added(data[data.x > 11])
    expected = mean_effect("x", data, covariates)
    assert expected > 2 and mean_effect(term, data, covariates) == pytest.approx(expected)


@pytest.mark.parametrize(
    "term", ["rank(x)", "x.rank(pct=True)", "pd.qcut(x, 3)", "cut(x, 3)", "I(x - x.groupby(k).transform('mean'))"]
)
def test_any_other_term_keeps_its_fitted_values_or_is_refused(term, data):
    fitted = make_sample(f"y ~ {term}", data).design
    names = [f"column{j}" for j in range(1, len(fitted.terms))]
    computed = data.join(pd.DataFrame(matrix(fitted)[:, 1:], columns=names))
    others = computed[computed.x > 11]
    assert mean_effect(term, data, others) == pytest.approx(mean_effect(" + ".join(names), computed, others))
    with pytest.raises(qb.InputError, match="depends on other rows"):
        mean_effect(term, data, lambda table: table.assign(x=table.x + 1))


def test_such_a_term_does_not_stop_a_change_in_another_covariate(data):
    def joined(table):
        return table.assign(a=1)

    totalled = data.assign(total=data.x.cumsum())
    assert mean_effect("a + np.cumsum(x)", data, joined) == pytest.approx(mean_effect("a + total", totalled, joined))


@pytest.mark.filterwarnings("ignore::quantbook.QuantbookWarning")
@pytest.mark.parametrize(
    ("right", "same_as"),
    [
        ("I(a - a.mean()) + I(x / x.std())", "a + x"),
        ("scale(a) + rank(x)", "a + ranked"),
        ("a + I(a * z)", "a + a:z"),
        ("rank(a) + pd.qcut(x, 2)", "a + high"),
    ],
)
def test_a_step_of_a_decomposition_keeps_the_fitted_meaning(right, same_as, data):
    table = data.assign(a=data.a * ((data.g == "first") | data.b), ranked=data.x.rank(), high=data.x > data.x.median())
    ours, plain = (qb.decompose(f"y ~ {side}", table, group="g", steps=["a"], **QUICK) for side in (right, same_as))
    np.testing.assert_allclose(ours.cdf().estimate, plain.cdf().estimate, atol=1e-6)


@pytest.mark.parametrize("right", ["a + I(a * x)", "I(x > 12):a + k", "ifelse(a, x, 0) + I(z > 2)", "a * x + I(z > 2)"])
def test_one_row_stands_for_its_cell_after_a_change(right, data):
    design = make_sample(f"y ~ {right}", data).design
    cell = design.cells_for_changing("a")
    example = np.unique(cell, return_index=True)[1]
    changed = matrix(design.encode(design.covariates.assign(a=1.0)))
    np.testing.assert_array_equal(changed[example][cell], changed)
    assert len(example) <= 2 * 11 * 3  # z and k split no further than the formula has them


def test_a_conditional_interval_takes_points_in_the_units_of_the_term(data):
    centred = qb.conditional_interval("y ~ I(z - z.mean())", data, at=[0, 1], bandwidth=0.5).tidy()
    plain = qb.conditional_interval("y ~ z", data, at=data.z.mean() + np.arange(2), bandwidth=0.5).tidy()
    pd.testing.assert_frame_equal(centred.drop(columns="x"), plain.drop(columns="x"))
    by_level = (qb.conditional_interval(f"y ~ {term}", data).tidy() for term in ("factor(x)", "C(x)"))
    pd.testing.assert_frame_equal(*by_level)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame])
def test_a_function_of_narrow_covariates_does_not_wrap_round(container, data):
    def fewer(table):
        return {"x": np.maximum(table["x"].to_numpy() - 10, 8)}

    narrow = container({"y": data.y.to_numpy(), "x": data.x.to_numpy(np.uint8)})
    assert mean_effect("x", narrow, fewer) == mean_effect("x", data, fewer) < 0


def test_a_design_can_be_sent_to_another_process(data):
    design = make_sample("y ~ scale(x) + I(z - mean(z)) + C(k) + bs(z, df=4)", data).design
    copy = pickle.loads(pickle.dumps(design))
    np.testing.assert_allclose(matrix(copy.encode(design.covariates[:9])), matrix(design)[:9])
