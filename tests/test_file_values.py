"""A file's values arrive as they were meant, whatever its format and whatever its other columns hold."""

import csv
import decimal
import io
import struct
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal, assert_series_equal
from test_read_table import FIXTURES, read, workbook

import quantbook as qb

pytestmark = pytest.mark.filterwarnings("error")
RATING = {1: "awful", 2: "poor", 3: "fair", 4: "good", 5: "best"}


def listed(column):
    return [None if value is pd.NA or value != value else value for value in column.tolist()]


def on_disk(write):
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "file"))
        return path.read_bytes()


def stata(table, **options):
    file = io.BytesIO()
    pd.DataFrame(table).to_stata(file, write_index=False, **options)
    return file.getvalue()


def spss(table, **options):
    return on_disk(lambda path: pyreadstat.write_sav(pd.DataFrame(table), path, **options))


def sas(table, **options):
    return on_disk(lambda path: pyreadstat.write_xport(pd.DataFrame(table), path, **options))


def parquet(**columns):
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file)
    return file.getvalue()


@pytest.fixture(params=["dta", "sav"])
def labelled(request):
    """Reads a table with value labels from a Stata or an SPSS file."""

    def read_labelled(table, labels, **options):
        if request.param == "dta":
            return read(stata(table, value_labels=labels), "data.dta", **options)
        return read(spss(table, variable_value_labels=labels), "data.sav", **options)

    return read_labelled


# Decimal marks


def test_ticked_boxes_decide_no_other_column():
    text = 'pay,rate,boxes\n"1,250",2.125,"1,2"\n980,3.250,"2,3"\n'
    with pytest.raises(qb.FormatError, match=r"'pay'.*1250 or 1.25"):
        read(text)
    assert read(text, decimal=".").to_dict("list") == {
        "pay": [1250, 980],
        "rate": [2.125, 3.25],
        "boxes": ["1,2", "2,3"],
    }
    table = read(text.replace("3.250", "3.25"))
    assert table["pay"].tolist() == [1250, 980] and table["rate"].tolist() == [2.125, 3.25]
    assert read('rate,boxes\n2.125,"1,2"\n')["rate"][0] == 2.125


@pytest.mark.parametrize("separator", ";\t|")
@pytest.mark.parametrize("other", [("1,2", "3"), ("3,1", "2,12"), ("0,5", "n/k")])
def test_lists_and_text_are_no_evidence(separator, other):
    rows = [["rate", "other"], ["2.125", other[0]], ["3.250", other[1]]]
    with pytest.raises(qb.FormatError, match=r"'rate'.*decimal="):
        read("\n".join(separator.join(row) for row in rows))
    with pytest.raises(qb.FormatError, match=r"'rate'.*decimal="):
        read(workbook(data=rows), "data.xlsx")


def test_an_unusual_mark_is_never_borrowed_silently():
    with pytest.warns(qb.QuantbookWarning, match=r"'2.125' was read as 2.125.*'37,5'"):
        assert read('rate,hours\n2.125,"37,5"\n')["rate"][0] == 2.125
    with pytest.warns(qb.QuantbookWarning, match="'1,250' was read as 1.25"):
        assert read('pay,hours\n"1,250","37,5"\n')["pay"][0] == 1.25


def test_a_column_that_may_be_ticked_boxes_is_pointed_out():
    with pytest.warns(qb.QuantbookWarning, match="'boxes'.*ticked boxes"):
        read('y,boxes\n1,"1,2"\n2,3\n')


def test_long_identifiers_far_down_the_file():
    table = read("id,y\n" + "1,0.5\n" * 300 + "12345678901234567,1\n,2\n12345678901234568,2\n")
    assert table["id"].nunique() == 3 and table["y"].dtype == "float64"


# Missing codes


@pytest.mark.parametrize("code", [999.9, "999.9", np.float32(999.9), -0.1, 99999999])
def test_a_code_in_32_bits(code):
    table = pd.DataFrame({"y": np.array([1.5, float(code), 3], dtype="float32")})
    files = {"a.dta": stata(table), "a.parquet": table.to_parquet()}
    if code != 99999999:  # which becomes a round 1e8, and in 64 bits that could be a real value
        files |= {"a.sav": spss(table.astype("float64")), "a.csv": table.astype("float64").to_csv(index=False)}
    for name, contents in files.items():
        assert listed(read(contents, name, missing=[code])["y"]) == [1.5, None, 3], name


@pytest.mark.parametrize("dtype", ["float16", "Float32", "float32[pyarrow]"])
def test_a_code_in_other_narrow_types(dtype):
    contents = on_disk(pd.DataFrame({"y": pd.Series([1.5, 99.9], dtype=dtype)}).to_feather)
    assert listed(read(contents, "a.feather", missing=99.9)["y"]) == [1.5, None]


def test_a_code_that_is_nowhere():
    text = "a,b\n1,-99\n2,NA\n"
    with pytest.warns(qb.QuantbookWarning, match="-9 is listed in missing=, but is not in any column"):
        read(text, missing=[-99, -9, "NA"])
    with pytest.warns(qb.QuantbookWarning, match="not in column 'a'"):
        assert read(text, missing={"a": -99})["b"][0] == -99
    with pytest.raises(qb.InputError, match=r"'wgae'.*Did you mean 'wage'"):
        read("wage\n1\n", missing={"wgae": [1]})


def test_codes_by_column():
    rows = [["a", "b", "c", "land"], [9, 9, "?", "NA"], [-1, 2, 3, "?"]]
    missing = {"a": 9, "c": ["?"], None: -1, "land": []}
    for name, contents in ("a.csv", "a,b,c,land\n9,9,?,NA\n-1,2,3,?\n"), ("a.xlsx", workbook(data=rows)):
        table = read(contents, name, missing=missing)
        assert [listed(table[name]) for name in table] == [[None, None], [9, 2], [None, 3], ["NA", "?"]]


def test_codes_of_other_types():
    assert listed(read("a;b\n9,999;9999\n", decimal=",", missing=[9.999]).iloc[0]) == [None, 9999]
    days = pd.to_datetime(["1900-01-01", "2024-02-01"])
    contents = parquet(id=[-9, 2**60 + 1], day=days, kind=pd.Categorical([9.0, 1.0]))
    table = read(contents, "a.parquet", missing=[-9, "1900-01-01", 9])
    assert table.iloc[0].isna().all() and table["id"][1] == 2**60 + 1 and table.iloc[1].notna().all()


# Value labels


@pytest.mark.parametrize("label", ["{}", "{}.0", "{} hours", "${}"])
def test_labels_that_spell_their_codes(labelled, label):
    table = labelled({"hours": [40, 10, 20]}, {"hours": {code: label.format(code) for code in (10, 20, 40)}})
    assert table["hours"].tolist() == [40, 10, 20]


def test_labels_that_are_other_numbers(labelled):
    table, labels = {"hours": [3, 1, 2]}, {"hours": {1: "10", 2: "20", 3: "40"}}
    with pytest.warns(qb.QuantbookWarning, match=r"codes=\['hours'\]"):
        assert labelled(table, labels)["hours"].tolist() == [40, 10, 20]
    assert labelled(table, labels, codes=["hours"])["hours"].tolist() == [3, 1, 2]


@pytest.mark.parametrize("names", [("11. Kent", "23. Fife"), ("01234", "04109"), ("10-19", "20-29")])
def test_labels_with_digits_that_are_still_categories(labelled, names):
    assert labelled({"a": [11, 23]}, {"a": dict(zip((11, 23), names, strict=True))})["a"].tolist() == list(names)


def test_amounts_with_a_refusal(labelled):
    table, labels = {"hours": [40, 10, 99, 20]}, {"hours": {10: "10", 20: "20", 40: "40", 99: "Refused"}}
    with pytest.warns(qb.QuantbookWarning, match=r"99 \('Refused'\)"):
        assert labelled(table, labels)["hours"].tolist() == [40, 10, 99, 20]
    assert listed(labelled(table, labels, missing="Refused")["hours"]) == [40, 10, None, 20]


def test_any_column_can_keep_its_codes(labelled):
    table, labels = {"a": [5, 1], "b": [2, 4]}, {"a": RATING, "b": RATING}
    assert labelled(table, labels, codes="a").to_dict("list") == {"a": [5, 1], "b": ["poor", "good"]}
    assert labelled(table, labels, codes=True).to_dict("list") == table
    assert qb.read_table(FIXTURES / "people.rds", codes=["health"])["health"].tolist() == [3, 1, 2]
    with pytest.raises(qb.InputError, match="codes= names the column 'c'"):
        labelled(table, labels, codes=["c"])


@pytest.mark.parametrize(("code", "label"), [(9, "Refused"), (6, "Don't know"), (-1, "en blanco"), (98, "vet ikke")])
def test_a_non_answer_on_a_scale(labelled, code, label):
    table, labels = {"rating": [1, code, 5], "age": [code, 30, 40]}, {"rating": RATING | {code: label}}
    with pytest.warns(qb.QuantbookWarning, match=rf"missing=\{{'rating': \[{code}\]\}}"):
        labelled(table, labels)
    assert labelled(table, labels, missing={"rating": []})["rating"][1] == label
    for listing in code, label:
        mended = labelled(table, labels, missing={"rating": [listing]})
        assert listed(mended["rating"]) == ["awful", None, "best"] and mended["age"].tolist() == table["age"]
        assert list(mended["rating"].cat.categories) == list(RATING.values())
    with pytest.warns(qb.QuantbookWarning, match="also made missing in 'age'"):
        labelled(table, labels, missing=[code])


def test_a_non_answer_in_an_ordered_factor():
    contents = pd.DataFrame({"a": pd.Categorical(["low", "refused"], ["low", "refused"], ordered=True)}).to_parquet()
    with pytest.warns(qb.QuantbookWarning, match="ranks 'refused'"):
        read(contents, "a.parquet")
    assert listed(read(contents, "a.parquet", missing={"a": "refused"})["a"]) == ["low", None]


def test_spss_drops_the_labels_of_its_missing_codes():
    options = {"variable_value_labels": {"a": RATING | {9: "Refused"}}, "missing_ranges": {"a": [{"lo": 8, "hi": 9}]}}
    column = read(spss({"a": [1, 9]}, **options), "a.sav")["a"]
    assert listed(column) == ["awful", None] and list(column.cat.categories) == list(RATING.values())


def test_variable_labels():
    table, labels = {"wage": [1.5], "age": [30.0]}, {"wage": "Hourly wage"}
    files = {"a.dta": stata(table, variable_labels=labels), "a.sav": spss(table, column_labels=labels)}
    files |= {"a.xpt": sas(table, column_labels=labels), "a.parquet": read(files["a.dta"], "a.dta").to_parquet()}
    for name, contents in files.items():
        assert read(contents, name).attrs == {"labels": labels}, name
    assert qb.read_table(FIXTURES / "odd_columns.rds").attrs == {"labels": {"y": "Hourly wage", "ranged": "Voted"}}


# Code pages

WORDS = [("cp1252", "5 € – œuf"), ("cp1250", "Příjem"), ("cp1251", "Доход"), ("gbk", "收入"), ("cp932", "収入表")]


def with_word(write, word, encoding):
    """The file that `write` makes of a stand-in word, with the bytes of `word` in its place."""
    raw = word.encode(encoding)
    return write("Q" * len(raw)).replace(b"Q" * len(raw), raw)


@pytest.mark.parametrize(("encoding", "word"), [*WORDS, ("utf-8", "Доход")])
@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_in_a_code_page(version, encoding, word):
    def write(word):
        labels = {"variable_labels": {"a": word}, "value_labels": {"a": {1: word}}}
        long = {"convert_strl": ["c"]} if version > 114 else {}
        return stata({"a": [1], "b": [word], "c": [word]}, version=version, **labels, **long)

    contents = with_word(write, word, encoding)
    table = read(contents, "a.dta", encoding=encoding)
    assert [*table.iloc[0], table.attrs["labels"]["a"]] == [word] * 4
    if encoding == "utf-8":
        assert_frame_equal(read(contents, "a.dta"), table)
    else:
        with pytest.warns(qb.QuantbookWarning, match="encoding="):
            assert (read(contents, "a.dta")["a"][0] == word) == (encoding == "cp1252")


@pytest.mark.parametrize(("encoding", "word"), WORDS)
@pytest.mark.parametrize(("name", "writer"), [("a.xpt", sas), ("a.sav", spss)])
def test_sas_and_spss_in_a_code_page(name, writer, encoding, word):
    contents = with_word(lambda word: writer({"b": [word], "y": [1.5]}, column_labels={"b": word}), word, encoding)
    table = read(contents, name, encoding=encoding)
    assert table["b"][0] == table.attrs["labels"]["b"] == word


def test_sas_that_does_not_name_its_code_page():
    with pytest.warns(qb.QuantbookWarning, match="Western European"):
        assert read(with_word(lambda word: sas({"b": [word]}), "Zürich", "cp1252"), "a.xpt")["b"][0] == "Zürich"


# Odd columns


@pytest.mark.parametrize(
    ("name", "column", "expected"),
    [
        ("user_missing", "h", ["no", None, "yes", "no"]),
        ("integer64", "big", [100, 200, 300, 400]),
        ("scaled_column", "m", pytest.approx((np.arange(1, 5) - 2.5) / np.std([1, 2, 3, 4], ddof=1))),
        ("far_dates", "t", [pd.Timestamp("2020-01-01"), None, pd.Timestamp("1600-01-01"), pd.Timestamp("9999-12-31")]),
    ],
)
def test_r_columns(name, column, expected):
    table = qb.read_table(FIXTURES / f"{name}.rds")
    assert listed(table.pop(column)) == expected
    assert {name: listed(values) for name, values in table.items()} == {
        "y": [1.5, None, 3, 4],
        "i": [1, None, 3, 4],
        "l": [True, None, False, True],
        "s": ["a", None, "é", "b"],
        "f": ["u", None, "v", "u"],
        "o": ["lo", "hi", None, "lo"],
    }


def test_more_r_columns():
    assert {name: listed(values) for name, values in qb.read_table(FIXTURES / "odd_columns.rds").items()} == {
        "y": [1.5, 2, 3],
        "big": [2**53 + 1, -5, None],
        "ranged": ["no", None, "yes"],
        "income": [310, None, 450],
        "sex": ["female", None, "male"],
        "hours": [40, 10, 20],
        "pair.low": [1, 2, 3],
        "pair.high": [4, 5, 6],
        "inner.u": ["p", "q", "r"],
        "sets": [[1, 2], [3], []],
        "single": [1, None, 3],
        "moment": [pd.Timestamp("1500-01-01 12:00:00"), None, pd.Timestamp("9999-12-31")],
        "wait": [1, 2, 4],
        "with_na": ["u", None, "v"],
        "counted": [1, 2, 1],
        "latin": ["Zürich", "a", "b"],
    }


def test_r_columns_that_have_no_place_in_a_table():
    with pytest.warns(qb.QuantbookWarning) as caught:
        table = qb.read_table(FIXTURES / "unreadable_columns.rds")
    assert table.to_dict("list") == {"y": [1.5, 2, 3], "y (2)": [4, 5, 6], "never": [0, np.inf, 1]}
    assert [str(warning.message).split("'")[1] for warning in caught] == ["never", "functions", "cube", "bytes", "y"]


def test_dates_beyond_the_calendar():
    table = {"y": [1.5], "day": [1.0], "never": [12345.0]}
    stored = stata(
        {**table, "day": pd.to_datetime(["1960-01-02"]), "never": pd.to_datetime(["1960-01-01 00:00:12.345"])}
    )
    files = {
        "a.dta": stored.replace(struct.pack("<d", 12345), struct.pack("<d", 1e30)),
        "a.xpt": sas({**table, "never": [1e30]}, variable_format={"day": "DATE9", "never": "DATE9"}),
    }
    for name, contents in files.items():
        with pytest.warns(qb.QuantbookWarning, match="'never' has dates beyond"):
            y, day, never = read(contents, name).iloc[0]
        assert (y, str(day)[:10], never) == (1.5, "1960-01-02", 1e30), name


def test_arrow_columns():
    far = pa.array([2**31 - 1, None], pa.date32())
    contents = parquet(id=[2**60 + 1, None], pay=[decimal.Decimal("1.25"), None], sets=[[1, 2], []], never=far)
    with pytest.warns(qb.QuantbookWarning, match="'never' could not be read"):
        table = read(contents, "a.parquet")
    assert listed(table["id"]) == [2**60 + 1, None] and table["pay"].dtype == "float64" and len(table["sets"][0]) == 2


@pytest.mark.parametrize("separator", ",;\t")
def test_a_very_long_cell(separator):
    limit, table = csv.field_size_limit(), pd.DataFrame({"note": ["a, b\n" * 40_000 + "c", "d"], "y": [1.5, 2]})
    assert_frame_equal(read(table.to_csv(sep=separator, index=False)), table)
    assert csv.field_size_limit() == limit


# Layout


@pytest.mark.parametrize(
    "text",
    [
        '"city" "wage"\n"1" "New York" 12.5\n"2" "Bern" NA\n',
        '"city" "wage"\n"a" "New York" 12,5\n"b" "Bern" NA\n',
        '"city" "wage"\n"New York" 12.5\n"Bern" NA\n',
        '"city","wage"\n"1","New York",12.5\n"2","Bern",NA\n',
        '"city";"wage"\n"x";"New York";12,5\n"y";"Bern";NA\n',
        "city\twage\n3\tNew York\t12.5\n7\tBern\tNA\n",
        'city wage\n1 "New York" 12,5\n2 Bern NA\n',
        '  city        wage \n  "New York"  12.5 \n  Bern          NA\n',
    ],
)
def test_what_write_table_writes(text):
    table = read(text, "a.txt")
    assert list(table)[-2:] == ["city", "wage"] and list(table)[:-2] in ([], ["column 1"])
    assert table["city"].tolist() == ["New York", "Bern"] and listed(table["wage"]) == [12.5, None]


def test_more_of_write_table():
    assert read('"y"\n"1" 2.5\n"2" 3\n')["y"].tolist() == [2.5, 3]
    assert read('"a" "y"\n"1" "say \\"no\\" twice" 2\n')["a"][0] == 'say "no" twice'
    assert read('a,y\n"C:\\data\\",2\n')["a"][0] == "C:\\data\\"
    with pytest.warns(qb.QuantbookWarning, match="row's name"):
        assert read("mpg cyl\nMazda 21.5 6\nFiat 32 4\n")["cyl"].tolist() == [6, 4]


def test_two_cells_or_one_number():
    text = "height weight\n58 115\n59 117\n"
    with pytest.warns(qb.QuantbookWarning, match="separator="):
        assert read(text)["weight"].tolist() == [115, 117]
    assert read(text, separator=";")["height weight"].tolist() == [58115, 59117]
    assert read("height weight\n1 58 115\n2 59 117\n")["weight"].tolist() == [115, 117]


def test_a_gap_between_spaces():
    with pytest.raises(qb.FormatError, match=r"Row 3 has 2 cells.*NA"):
        read("a b c\n1.5 2 3\n4  6\n7 8 9\n")


def test_what_only_looks_like_write_table():
    assert read("full name\nAnn Lee\nBo Chan\n")["full name"].tolist() == ["Ann Lee", "Bo Chan"]
    assert read("pay\n1 250\n2 300\n")["pay"].tolist() == [1250, 2300]
    assert read("net pay\n1 250\n2 300\n980\n")["net pay"].tolist() == [1250, 2300, 980]
    assert read("day\n1 May 2024\n2 May 2024\n").shape == (2, 1)
    assert read("y\n1 kg\n2 kg\n").shape == (2, 1)
    with pytest.warns(qb.QuantbookWarning, match="header=2"):
        assert list(read('"Wages","2024"\n"city","wage","n"\n"Bern",1,2\n"Chur",2,3\n')) == ["city", "wage", "n"]
    assert list(read("Wages\ncity,wage\nBern,1\nChur,2\n")) == ["city", "wage"]
    for text in "city,wage\nBern,1,250\nChur,2,100\n", "y\n1,5\n2,5\n":
        with pytest.raises(qb.FormatError):
            read(text)


@pytest.mark.parametrize("title", [[], [["Wages", *[None] * 4], [None] * 5]])
@pytest.mark.parametrize("blanks", [[0], [1], [2], [4], [1, 3]])
def test_blank_headings(blanks, title):
    names = ["" if k in blanks else name for k, name in enumerate("abcde")]
    rows = [*title, names, ["x", None, 2, 3, "u"], *[["y", 4, 5, 6, "v"]] * 4]
    text = pd.DataFrame(rows, dtype=object).to_csv(header=False, index=False)
    for table in read(text), read(workbook(data=rows), "a.xlsx"):
        assert list(table) == [name or f"column {k + 1}" for k, name in enumerate(names)] and len(table) == 5


def test_a_blank_heading_beside_a_single_name():
    with pytest.warns(qb.QuantbookWarning, match="header=1"):
        assert list(read("wage,\n1,2\n3,4\n")) == ["wage", "column 2"]


def test_a_blank_heading_that_could_be_a_gap_in_the_data():
    for text in "a,,c\nx,y,z\nu,v,w\nq,r,s\n", "a,,c\nx,1,z\nu,2,w\nq,3,s\n":
        with pytest.warns(qb.QuantbookWarning, match="header=1.*header=0"):
            assert list(read(text)) == ["a", "column 2", "c"]


def test_escapes_in_a_workbook():
    rows = [["net_x000D_\npay", "note"], ["12_x000D_", "a_x000D_\nb"], [3, "c_x0009_d_x000D_e"], [4, "max_x1234_"]]
    table = read(workbook(data=rows), "a.xlsx")
    assert table.to_dict("list") == {"net pay": [12, 3, 4], "note": ["a\nb", "c\td\ne", "max_x1234_"]}


# Properties


def in_excel(table):
    return workbook(data=[list(table), *table.astype(object).to_numpy().tolist()])


def in_r(table):
    texts = {name: pd.StringDtype("python") for name in table if not pd.api.types.is_numeric_dtype(table[name])}
    return on_disk(lambda path: rdata.write_rds(path, table.astype(texts)))


def in_feather(table):
    return on_disk(table.to_feather)


WRITERS = {
    "comma.csv": lambda table: table.to_csv(index=False),
    "semicolon.csv": lambda table: table.to_csv(index=False, sep=";", decimal=","),
    "tab.tsv": lambda table: table.to_csv(index=False, sep="\t").encode("utf-16"),
    "spaces.txt": lambda table: table.to_csv(index=False, sep=" ", na_rep="NA", quoting=csv.QUOTE_NONNUMERIC),
    "a.xlsx": in_excel,
    "a.dta": lambda table: stata(table, version=118),
    "a.sav": spss,
    "a.zsav": lambda table: spss(table, compress=True),
    "a.xpt": sas,
    "a.rds": in_r,
    "a.parquet": lambda table: table.to_parquet(),
    "a.feather": in_feather,
}
WHOLE = st.integers(-(10**9), 10**9)
FRACTIONS = st.builds(lambda whole, places: whole / 10**places, WHOLE, st.integers(1, 6))
TEXTS = st.text("abé北 ,;|\"'1.", max_size=6).map(lambda inner: f"x{inner}z")
NUMERALS = st.sampled_from(["1,250", "2.125", "980", "12.500"])
ODD = [["1,2", "3", "2,4"], ["0,5", "37,5"], ["1.2", "3.10"], ["1.234.567"], ["12345678901234567"], ["a;b", "c d"]]


@st.composite
def tables(draw, kinds=(WHOLE, FRACTIONS, TEXTS)):
    """A table with gaps. The first row and the column `half` have none, so no row or column is empty."""
    rows = draw(st.integers(2, 6))
    columns = {"half": [0.5] * rows}
    for name in "abc":
        kind = draw(st.sampled_from(kinds))
        columns[name] = [draw(kind), *draw(st.lists(kind | st.none(), min_size=rows - 1, max_size=rows - 1))]
    return pd.DataFrame(columns)


@pytest.mark.parametrize("name", WRITERS)
@given(table=tables())
def test_a_table_reads_back_equal(name, table):
    back = read(WRITERS[name](table), name)
    assert {key: listed(column) for key, column in back.items()} == {
        key: listed(column) for key, column in table.items()
    }


@pytest.mark.parametrize("name", WRITERS)
@given(table=tables(), odd=st.sampled_from(ODD), place=st.integers(0, 4))
def test_another_column_changes_nothing(name, table, odd, place):
    wider = table.copy()
    wider.insert(place, "odd", np.resize(odd, len(table)).tolist())
    try:
        with warnings.catch_warnings(action="ignore", category=qb.QuantbookWarning):
            after = read(WRITERS[name](wider), name)
    except qb.FormatError as error:  # a column such as 1,250 has lost its only hint, and is asked about
        assert "Pass decimal=" in str(error)
    else:
        assert_frame_equal(after.drop(columns="odd"), read(WRITERS[name](table), name), check_exact=True)


@given(
    cells=st.lists(NUMERALS, min_size=2, max_size=2),
    others=st.lists(st.sampled_from(ODD), min_size=2, max_size=2),
    separator=st.sampled_from(",;\t"),
)
def test_a_silent_reading_of_doubtful_numbers_is_the_same_beside_any_column(cells, others, separator):
    readings = []
    for odd in [["x"], *others]:
        text = pd.DataFrame({"y": cells, "odd": np.resize(odd, 2)}).to_csv(sep=separator, index=False)
        with suppress(qb.FormatError, qb.QuantbookWarning):
            readings.append(read(text)["y"])
    for reading in readings[1:]:
        assert_series_equal(reading, readings[0])
