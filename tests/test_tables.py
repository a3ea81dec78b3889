"""Every kind of table gives the same sample, and the sample describes itself plainly."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import quantbook as qb
from quantbook.samples.sample import check_clusters, make_sample

ROWS = 24


def nullable(column):
    """An Arrow column in pandas' own nullable types, with a NaN kept as a value."""
    if pa.types.is_floating(column.type):
        return pd.arrays.FloatingArray(column.fill_null(0).to_numpy().copy(), column.is_null().to_numpy())
    if pa.types.is_integer(column.type):
        return pd.array(column.to_pylist(), dtype=str(column.type).capitalize().replace("Uint", "UInt"))
    return pd.array(column.to_pylist(), dtype="boolean" if column.type == pa.bool_() else object)


def in_chunks(table):
    return pa.concat_tables([table.slice(0, 5), table.slice(5)])


CONTAINERS = {
    "pyarrow": in_chunks,
    "polars": pl.from_arrow,
    "pandas with Arrow types": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "pandas with nullable types": lambda table: pd.DataFrame(
        {name: nullable(table[name]) for name in table.column_names}
    ),
    "pandas with NumPy types": lambda table: table.to_pandas(integer_object_nulls=True),
    "lists": lambda table: table.to_pydict(),
    "dict of Arrow arrays": lambda table: {name: table[name] for name in table.column_names},
}
NUMBER_TYPES = [pa.int8(), pa.uint16(), pa.int64(), pa.float32(), pa.float64(), pa.decimal128(9, 2)]


def numbers_as(values, dtype):
    return pa.array([Decimal(int(value)) for value in values] if pa.types.is_decimal(dtype) else values, dtype)


@st.composite
def labels(draw, places):
    """An Arrow array with a label for each of `places`, in the same order, of any type and size."""
    kind = draw(st.sampled_from(["number", "identifier", "text", "dictionary", "truth"]))
    if kind == "truth" and places.max() == 1:
        return pa.array(places == 1)
    if kind == "identifier":
        sizes = [(2**53, pa.int64()), (-(2**63), pa.int64()), (2**64 - 99, pa.uint64()), (10**25, pa.decimal128(38))]
        first, dtype = draw(st.sampled_from(sizes))
        return numbers_as([first + int(place) for place in places], dtype)
    if kind == "number":
        return numbers_as(places, draw(st.sampled_from(NUMBER_TYPES)))
    text = pa.array([f"label {place}" for place in places], draw(st.sampled_from([pa.string(), pa.large_string()])))
    return text.dictionary_encode() if kind == "dictionary" else text


@st.composite
def holed_tables(draw):
    """An Arrow table with a column for each role, the numbers that it stands for, and each column's missing rows."""
    rows = np.arange(ROWS)
    truth = {"y": rows * 7 % 11, "x": rows % 5, "w": 1 + rows % 3}
    columns = {name: numbers_as(values, draw(st.sampled_from(NUMBER_TYPES))) for name, values in truth.items()}
    truth |= {"g": rows % 2, "z": rows // 2 % 2, "k": rows % 3, "c": rows % 6, "s": rows % 6 // 3}
    columns |= {name: draw(labels(truth[name])) for name in "gzkcs"}
    gaps = {name: sorted(draw(st.sets(st.integers(0, 11), max_size=2))) for name in columns}
    for name, missing in gaps.items():
        column, is_gap = columns[name], np.isin(rows, missing)
        columns[name] = column.take(pa.array(rows, mask=is_gap))
        if pa.types.is_floating(column.type) and draw(st.booleans()):
            columns[name] = pa.array(np.where(is_gap, np.nan, column.to_numpy()), column.type)
    return pa.table(columns), pd.DataFrame(truth), gaps


@pytest.mark.parametrize("container", CONTAINERS)
@given(holed_tables())
def test_every_table_gives_the_same_sample(container, case):
    table, truth, gaps = case
    roles = {"group": "g", "instrument": "z", "weights": "w", "cluster": "c", "strata": "s"}
    sample = make_sample("y ~ x + C(k)", CONTAINERS[container](table), **roles)
    kept = truth.drop([row for missing in gaps.values() for row in missing])
    assert sample.dropped == {f"missing {name}": len(missing) for name, missing in gaps.items() if missing}
    for role, name in {"y": "y", "group": "g", "instrument": "z", "cluster": "c", "strata": "s"}.items():
        np.testing.assert_array_equal(getattr(sample, role), kept[name], err_msg=role)
    np.testing.assert_allclose(sample.weights, kept.w / kept.w.mean())
    np.testing.assert_array_equal(sample.design.x[sample.design.cell][:, 1:], np.c_[kept.x, kept.k == 1, kept.k == 2])
    assert sample.labels == make_sample("y", table.slice(12), group="g").labels


GAPPED = {
    "null among a dictionary's labels": pa.DictionaryArray.from_arrays([0, 1, 2, 1], ["a", "b", None]),
    "NaN among a dictionary's labels": pa.DictionaryArray.from_arrays([0, 1, 2, 1], [1.0, 2.0, np.nan]),
    "chunks with their own dictionaries": pa.chunked_array(
        [pa.array(part).dictionary_encode() for part in (["a", "b"], [None, "b"])]
    ),
    "ordered dictionary": pa.DictionaryArray.from_arrays([0, 1, None, 1], ["low", "high"], ordered=True),
    "string view": pa.array(["a", "b", None, "b"], pa.string_view()),
    "half floats": pa.array(np.float16([1, 2, np.nan, 2])),
    "dates": pa.array([1, 2, None, 2], pa.date32()),
    "polars categorical": pl.Series(["a", "b", None, "b"], dtype=pl.Categorical),
    "polars enum": pl.Series(["low", "high", None, "high"], dtype=pl.Enum(["low", "high"])),
    "polars 128 bits": pl.Series([2**100, 2**100 + 1, None, 2**100 + 1], dtype=pl.Int128),
    "polars NaN": pl.Series([1, 2, np.nan, 2], dtype=pl.Float32, strict=False),
    "decimal NaN": [Decimal("0.5"), Decimal("1.5"), Decimal("NaN"), Decimal("1.5")],
    "list with NaN": [2**60, 2**60 + 1, np.nan, 2**60 + 1],
    "list with NA": [False, True, pd.NA, True],
    "masked array": np.ma.array([2**60, 2**60 + 1, 0, 2**60 + 1], mask=[0, 0, 1, 0]),
    "sparse": pd.arrays.SparseArray([1, 2, np.nan, 2]),
    "other byte order": np.array([1, 2, np.nan, 2], dtype=">f8"),
}


@pytest.mark.parametrize("name", GAPPED)
def test_every_kind_of_gap_is_dropped_and_counted(name):
    columns = [GAPPED[name]]
    if isinstance(GAPPED[name], pa.Array | pa.ChunkedArray):
        columns.append(pd.Series(pd.arrays.ArrowExtensionArray(GAPPED[name])))
    for column in columns:
        for sample in (
            make_sample([5, 6, 7, 8], group=column),
            make_sample("y", {"y": [5, 6, 7, 8], "group": column}, group="group"),
        ):
            assert sample.y.tolist() == [5, 6, 8] and sample.group.tolist() == [0, 1, 1]
            assert sample.dropped == {"missing group": 1}


def test_an_ordered_dictionary_is_an_ordered_outcome():
    frame = pd.DataFrame({"y": pd.Categorical(["good", None, "poor"], ["poor", "fair", "good"], ordered=True)})
    arrow = pa.Table.from_pandas(frame)
    for table in frame, arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype):
        sample = make_sample("y", table)
        assert sample.categories == ("poor", "fair", "good") and sample.y.tolist() == [2, 0]


def test_a_nan_under_arrow_does_not_move_the_median():
    table = pa.table({"y": [*np.arange(1.0, 22), *[np.nan] * 10]}).to_pandas(types_mapper=pd.ArrowDtype)
    result = qb.quantile_interval("y", table)
    assert result.tidy().estimate[0] == 11 and "10 missing y" in repr(result)


@pytest.mark.parametrize(("dtype", "first"), [("float64", 2**53), ("float32", 2**24)])
def test_identifiers_that_floats_may_have_merged_get_a_warning(dtype, first):
    table = pd.DataFrame({"y": range(8), "household": first + np.arange(8)}).astype(dtype)
    with pytest.warns(qb.QuantbookWarning, match=f"'household'.*{dtype}"):
        make_sample("y", table, cluster="household")


@pytest.mark.parametrize(
    ("codes", "titles", "rows"),
    [
        ((0, 1), ("treat = 0", "treat = 1"), "(treat = 0: 3, treat = 1: 2)"),
        ((-1.5, 2.0), ("treat = -1.5", "treat = 2"), "(treat = -1.5: 3, treat = 2: 2)"),
        ((False, True), ("treat = False", "treat = True"), "(treat = False: 3, treat = True: 2)"),
        (("no", "yes"), ("no", "yes"), "(3 no, 2 yes)"),
    ],
)
def test_bare_codes_are_shown_with_their_column(codes, titles, rows):
    table = pd.DataFrame({"y": range(5), "treat": np.repeat(codes, [3, 2])})
    sample = make_sample("y", table, group="treat")
    assert sample.titles == titles and rows in sample.facts()["Rows"]
    table.attrs["labels"] = {"treat": "Offered training"}
    labelled = make_sample("y", table, group="treat", baseline=codes[1])
    assert labelled.titles == tuple(title.replace("treat", "Offered training") for title in titles[::-1])


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"group": "g", "cluster": "g"}, "one cluster of column 'g'"),
        ({"group": "g", "cluster": "c"}, "group 'g = 1'.*one cluster of column 'c'"),
        ({"group": "other", "instrument": "g", "cluster": "c"}, "second arm of 'g'.*one cluster"),
        ({"cluster": "one"}, "one cluster of column 'one'"),
        ({"strata": "y"}, "'y' has only one row"),
        ({"cluster": "c", "strata": "c"}, "'c' has only one cluster"),
    ],
)
def test_units_that_cannot_vary_are_refused(roles, message):
    table = {"y": range(8), "g": [0] * 4 + [1] * 4, "other": [0, 1] * 4, "c": list("aabbcccc"), "one": 1}
    check_clusters(make_sample("y", table, group="other", cluster="c", strata="g"))
    with pytest.raises(qb.InputError, match=message):
        check_clusters(make_sample("y", table, **roles))
