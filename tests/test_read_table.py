"""Files as people save them give the clean table, or a message that names the cause and the remedy."""

import bz2
import gzip
import io
import lzma
import sys
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import quantbook as qb

pytestmark = pytest.mark.filterwarnings("error::quantbook.errors.QuantbookWarning")
FIXTURES = Path(__file__).parent / "fixtures"
TEXT = "city,wage,âge\nZürich,1234.5,31\nGenève,987.25,\nBern,-15.125,28\n"
CLEAN = pd.DataFrame({"city": ["Zürich", "Genève", "Bern"], "wage": [1234.5, 987.25, -15.125], "âge": [31, None, 28]})
GERMAN = TEXT.replace(",", ";").replace(".", ",")
HEALTH = pd.Categorical(["good", "poor", "fair"], ["poor", "fair", "good"], ordered=True)
LABELS = {1: "poor", 2: "fair", 3: "good"}


def read(contents, name="data.csv", **options):
    file = io.BytesIO(contents.encode() if isinstance(contents, str) else contents)
    file.name = name
    return qb.read_table(file, **options)


def workbook(**sheets):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        for name, rows in sheets.items():
            pd.DataFrame(rows).to_excel(writer, sheet_name=name, header=False, index=False)
    return file.getvalue()


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, text in members.items():
            archive.writestr(f"{name}.csv", text)
    return file.getvalue()


SAME = {
    "clean": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16 with tabs": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-le"),
    "decomposed accents": unicodedata.normalize("NFD", TEXT),
    "windows line ends": TEXT.replace("\n", "\r\n"),
    "mac line ends": TEXT.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234"),
    "thousands commas": TEXT.replace("1234.5", '"1,234.5"'),
    "separator line": "sep=;\n" + GERMAN,
    "title": "Wages, by city\n\n" + TEXT.replace(",", ";"),
    "padded title": "Wages,,\n,,\n" + TEXT,
    "empty rows": TEXT.replace("Bern", "\n  \n,,\nBern") + ",,\n\n",
    "stray spaces": TEXT.replace(",", " , ").replace("\n", " \n"),
    "trailing separator": TEXT.replace("\n", ",\n"),
    "trailing separator below the header": TEXT.replace("31", "31,").replace("28", "28,"),
    "NA": TEXT.replace("987.25,", "987.25,NA"),
    "dot": TEXT.replace("987.25,", "987.25, ."),
    "dot with decimal commas": GERMAN.replace("987,25;", "987,25;."),
    "typographic minus": TEXT.replace("-", "−"),
    "brackets": TEXT.replace("-15.125", "(15.125)"),
}


@pytest.mark.parametrize("variant", SAME)
def test_saved_another_way(variant):
    assert_frame_equal(read(SAME[variant]), CLEAN)


@pytest.mark.parametrize(("ending", "pack"), [("gz", gzip.compress), ("BZ2", bz2.compress), ("xz", lzma.compress)])
def test_compressed(ending, pack, tmp_path):
    path = tmp_path / f"données 2024.CSV.{ending}"
    path.write_bytes(pack(TEXT.encode()))
    assert_frame_equal(qb.read_table(path), CLEAN)
    assert_frame_equal(qb.read_table(str(path)), CLEAN)


def test_an_upload_can_be_read_again():
    file = io.BytesIO(TEXT.encode())
    file.name = "data.csv"
    assert_frame_equal(qb.read_table(file), qb.read_table(file))


def test_zip():
    assert_frame_equal(read(zipped(a=TEXT), "data.zip"), CLEAN)
    with pytest.raises(qb.FormatError, match="holds 2 files"):
        read(zipped(a=TEXT, b=TEXT), "data.zip")


@pytest.mark.parametrize(
    ("contents", "message", "options"),
    [
        (TEXT + "Total,2206.625,59\n", r"skip=\[5\]", {"skip": [5]}),
        (TEXT.replace("âge\n", "âge\n,francs,years\n"), r"skip=\[2\]", {"skip": [2]}),
        (TEXT + "Chur,1,250,40\n", r"Row 5 has 4 cells.*skip=\[5\]", {"skip": [5]}),
        ("who,pay,years\n" + TEXT, "header=2", {"header": 2}),
    ],
)
def test_a_refusal_names_the_option_that_settles_it(contents, message, options):
    with pytest.raises(qb.FormatError, match=rf"data\.csv: .*{message}"):
        read(contents)
    assert_frame_equal(read(contents, **options), CLEAN)


@pytest.mark.parametrize(
    ("contents", "message", "options"),
    [
        (TEXT.encode("cp1252"), 'encoding="cp1252"', {"encoding": "cp1252"}),
        ("Exported,today\n\n" + TEXT, "header=3", {"header": 3}),
        (TEXT.replace("987.25,", "987.25"), "too few cells", None),
    ],
)
def test_a_likely_reading_is_announced(contents, message, options):
    with pytest.warns(qb.QuantbookWarning, match=message):
        assert_frame_equal(read(contents), CLEAN)
    if options:
        assert_frame_equal(read(contents, **options), CLEAN)


@pytest.mark.parametrize(("text", "encoding"), [("Москва", "cp1251"), ("北京", "gbk"), ("東京です", "cp932")])
def test_other_scripts_are_not_guessed(text, encoding):
    contents = f"city,wage\n{text},1\n".encode(encoding)
    with pytest.raises(qb.FormatError, match="encoding="):
        read(contents)
    assert read(contents, encoding=encoding)["city"][0] == text


@pytest.mark.parametrize(("text", "point", "comma"), [("a;b\nx;1.250\n", 1.25, 1250), ('a,b\nx,"1,250"\n', 1250, 1.25)])
def test_an_ambiguous_number(text, point, comma):
    with pytest.raises(qb.FormatError, match=r"'b'.*decimal="):
        read(text)
    assert read(text, decimal=".")["b"][0] == point
    assert read(text, decimal=",")["b"][0] == comma


def test_another_column_hints_at_the_decimal_mark():
    assert read("a;b\n1.250;0,5\n")["a"][0] == 1250
    with pytest.warns(qb.QuantbookWarning, match="decimal="):
        assert read("a;b\n1.250;0.5\n")["a"][0] == 1.25


def test_evidence_far_down_the_file():
    assert read("a;b\n" + "1;1.000\n" * 500 + "1;2,5\n")["b"][0] == 1000
    with pytest.raises(qb.FormatError, match="different decimal marks"):
        read("a;b\n" + "1;1.5\n" * 500 + "1;2,5\n")


def test_a_word_among_numbers():
    text = TEXT.replace("987.25,", "987.25,unknown")
    with pytest.warns(qb.QuantbookWarning, match=r"row 3 has 'unknown'.*missing=\['unknown'\]"):
        assert read(text)["âge"].tolist() == ["31", "unknown", "28"]
    assert_frame_equal(read(text, missing=["unknown"]), CLEAN)
    assert_frame_equal(read(TEXT.replace("987.25,", "987.25,-99.0"), missing=[-99]), CLEAN)


def test_whole_numbers_stay_whole_across_an_empty_row():
    assert read("a,b\n1,x\n\n2,y\n")["a"].dtype == "int64"


def test_namibia():
    text = "country,y\nNA,1\nZA,NA\nNone,3\n"
    assert read(text)["country"].isna().tolist() == [True, False, False]
    table = read(text, missing=[])
    assert table["country"].tolist() == ["NA", "ZA", "None"] and table["y"].sum() == 4


def test_long_identifiers_stay_distinct():
    assert read("id,y\n12345678901234567,1\n12345678901234568,2\n,3\n")["id"].nunique() == 2


def test_names():
    assert list(read(",a,b\n0,1,2\n1,3,4\n")) == ["column 1", "a", "b"]
    assert list(read(",a\n0,1\n1,3\n")) == ["column 1", "a"]
    assert read("y\n1.5\n2\n")["y"].tolist() == [1.5, 2]
    with pytest.warns(qb.QuantbookWarning, match="Two columns"):
        assert list(read("a,a\n1,2\n")) == ["a", "a (2)"]
    with pytest.raises(qb.FormatError, match="header=0"):
        read("1,2\n3,4\n")
    assert read("1,2\n3,4\n", header=0)["column 2"].tolist() == [2, 4]


def test_rows_are_counted_as_a_spreadsheet_shows_them():
    table = read('note,y\n"two\nlines",1\n\nwrong,2\nlast,3\n', skip=[4])
    assert table.to_dict("list") == {"note": ["two\nlines", "last"], "y": [1, 3]}


@pytest.mark.filterwarnings("ignore:.*does not prove its decimal mark")
@given(
    values=st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=20),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
)
def test_what_pandas_writes_comes_back_exactly(values, separator, decimal):
    table = pd.DataFrame({"half": 0.5, "value": values, "note": 'a, "b"; c'})
    assert_frame_equal(
        read(table.to_csv(sep=separator, decimal=decimal, index=False)), table, check_exact=True, check_dtype=False
    )


ROWS = [list(CLEAN), *CLEAN.to_numpy().tolist()]


def test_excel():
    assert_frame_equal(read(workbook(data=ROWS), "data.xlsx"), CLEAN)
    dressed = [[None, "Wages", None, None], [None] * 4, *([None, *row] for row in ROWS)]
    dressed[3][2], dressed[4][3] = "1.234,5", "."
    assert_frame_equal(read(workbook(notes=[["Read me"], ["first"]], data=dressed), "renamed.csv"), CLEAN)


def test_excel_with_two_tables():
    book = workbook(old=ROWS[:3], new=ROWS)
    with pytest.raises(qb.FormatError, match='sheet="old"'):
        read(book, "data.xlsx")
    assert_frame_equal(read(book, "data.xlsx", sheet="new"), CLEAN)


def test_stata_labels(tmp_path):
    path = tmp_path / "survey.dta"
    codes = pd.DataFrame({"health": [3, 1, 2], "income": [310, 9999, 450], "town": [1, 2, 2], "note": ["a ", "", "NA"]})
    labels = {"health": LABELS, "income": {9999: "refused"}, "town": {1: "Newton", 2: "Newton"}}
    codes.to_stata(path, write_index=False, value_labels=labels)
    with pytest.warns(qb.QuantbookWarning, match="'income'.*refused"):
        assert qb.read_table(path)["income"].max() == 9999
    for missing in (["refused"], [9999]):
        table = qb.read_table(path, missing=missing)
        assert table["health"].array.equals(HEALTH) and table["income"].max() == 450
    assert table["town"].nunique() == 2 and table["note"].fillna("-").tolist() == ["a", "-", "NA"]


def test_spss_labels_and_declared_missing_values(tmp_path):
    path = tmp_path / "survey.sav"
    codes = pd.DataFrame({"health": [3.0, 1, 2], "income": [310.0, 9999, 450]})
    pyreadstat.write_sav(codes, path, variable_value_labels={"health": LABELS}, missing_ranges={"income": [9999]})
    table = qb.read_table(path)
    assert table["health"].array.equals(HEALTH) and table["income"].max() == 450


def test_sas_transport_keeps_zeros(tmp_path):
    table = pd.DataFrame({"y": [0.0, 1.5, np.nan], "city": ["Bern", "Chur", "Zug"]})
    pyreadstat.write_xport(table, tmp_path / "survey.xpt")
    assert_frame_equal(qb.read_table(tmp_path / "survey.xpt"), table, check_exact=True)


def test_r():
    people = qb.read_table(FIXTURES / "people.rds")
    assert people["health"].array.equals(HEALTH)
    assert people["city"][0] == "Zürich" and people["day"][0] == pd.Timestamp("2024-02-01")
    assert people.isna().sum().tolist() == [0, 1, 1, 1, 1]
    with pytest.raises(qb.FormatError, match=r"'people', 'imported'.*sheet="):
        qb.read_table(FIXTURES / "workspace.RData")
    assert qb.read_table(FIXTURES / "workspace.RData", sheet="imported")["health"].array.equals(HEALTH)


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_arrow(kind, tmp_path):
    table = CLEAN.assign(health=HEALTH)
    getattr(table, f"to_{kind}")(tmp_path / f"data.{kind}")
    assert_frame_equal(qb.read_table(tmp_path / f"data.{kind}"), table)


@pytest.mark.parametrize(
    ("module", "name", "extra"),
    [("pyreadstat", "a.sav", "spss"), ("pyreadstat", "a.xpt", "sas"), ("rdata", "a.rds", "r"),
     ("openpyxl", "a.xlsx", "excel"), ("pyarrow", "a.parquet", "arrow")],
)  # fmt: skip
def test_an_absent_reader_names_its_extra(module, name, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"quantbook\[{extra}\]"):
        read(b"PK\x03\x04", name)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("ending", ["xlsx", "dta", "sav", "sas7bdat", "xpt", "rds", "parquet", "csv.gz", "zip", "doc"])
def test_a_damaged_file(ending):
    with pytest.raises(qb.FormatError, match=rf"data\.{ending}"):
        read(b"PK\x03\x04" + bytes(range(256)), f"data.{ending}")


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        ("", {}, "empty"),
        ("\n \n", {}, "empty"),
        ("a,b\n", {}, "no rows"),
        ("<!DOCTYPE html><html>", {}, "web page"),
        ('a,b\n"open,1\nx,2\n', {}, "damaged"),
        (TEXT, {"decimal": ";"}, "decimal must"),
        (TEXT, {"encoding": "klingon"}, "not known"),
        (TEXT, {"header": 40}, "header=40"),
        (TEXT, {"skip": 2}, r"\[2\]"),
        (TEXT, {"sheet": "a"}, "does not apply"),
    ],
)
def test_bad_input(contents, options, message):
    with pytest.raises(qb.InputError, match=message):
        read(contents, **options)


def test_bad_sources(tmp_path):
    with pytest.raises(qb.InputError, match=r"absent\.csv"):
        qb.read_table(tmp_path / "absent.csv")
    with pytest.raises(qb.InputError, match="binary"):
        qb.read_table(io.StringIO(TEXT))


def test_a_row_marked_missing_is_kept_to_be_counted():
    for table in read(b"y\n1\nNA\n\n3\n-99\n", missing=["-99"]), read(b"y,x\n1,2\nNA,.\n,\n3,4\nNA,NA\n"):
        assert table["y"].isna().tolist() == [False, True, False, True]
    sheet = read(workbook(data=[["y"], [1], ["NA"], [None], [3]]), "data.xlsx")
    assert sheet["y"].isna().tolist() == [False, True, False]
