"""The loaders: their contents, and how they find a file. Downloads go to a server on loopback."""

import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pooch
import pytest

import quantbook as qb
from quantbook.datasets import downloaded, files
from quantbook.datasets.papers import CPP_BACKGROUND

CONTENTS = b"what is up, doc?"
SOURCE = files.PublishedFile("table.csv", "study", f"sha256:{hashlib.sha256(CONTENTS).hexdigest()}")


@pytest.fixture
def published(tmp_path, monkeypatch):
    """The path of a file on a loopback server that stands in for the host."""
    path = tmp_path / "host" / "study" / "table.csv"
    path.parent.mkdir(parents=True)
    path.write_bytes(CONTENTS)
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "host"))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(files, "HOST", f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("QUANTBOOK_DATA", str(tmp_path))
    monkeypatch.delenv("QUANTBOOK_OFFLINE")
    yield path
    server.shutdown()
    server.server_close()


def unavailable(source):
    with pytest.raises(qb.DataUnavailableError) as error:
        files.fetch(source)
    return str(error.value)


def test_a_file_is_downloaded_once(published):
    path = files.fetch(SOURCE)
    published.unlink()
    assert files.fetch(SOURCE) == path and path.read_bytes() == CONTENTS


def test_a_git_hash_serves_as_the_checksum(published):
    source = files.PublishedFile("table.csv", "study", "git:bd9dbf5aae1a3862dd1526723246b20206e5fc37")
    assert files.fetch(source).read_bytes() == CONTENTS


def test_a_damaged_cache_is_replaced(published):
    files.fetch(SOURCE).write_bytes(b"cut sh")
    assert files.fetch(SOURCE).read_bytes() == CONTENTS


def test_a_changed_file_is_refused_and_not_kept(published, tmp_path):
    published.write_bytes(b"revised")
    assert "checksum" in unavailable(SOURCE)
    assert not list((tmp_path / "cache").iterdir())


def test_the_error_gives_the_address_and_the_folder(published, tmp_path):
    published.unlink()
    assert f"Get it from {SOURCE.address} and put table.csv in {tmp_path}," in unavailable(SOURCE)


def test_offline_nothing_is_downloaded(published, monkeypatch):
    monkeypatch.setenv("QUANTBOOK_OFFLINE", "1")
    assert "QUANTBOOK_OFFLINE" in unavailable(SOURCE)


def test_your_own_copy_comes_first(published, tmp_path):
    (tmp_path / "table.csv").write_bytes(b"mine")
    assert files.fetch(SOURCE).read_bytes() == b"mine"


@pytest.mark.parametrize(
    "name", ["star", "nmes", "cps", "oregon", "wages", "eclsb", "indonesia", "nhanes", "pensions", "lalonde"]
)
def test_columns_are_documented_and_none_is_lost_in_recoding(name):
    load = getattr(qb.datasets, f"load_{name}")
    table = load()
    assert [column for column in table if f"`{column}`" not in load.__doc__ and not column.endswith("_2")] == []
    assert table.index.equals(pd.RangeIndex(len(table)))
    may_be_missing = ("class_1", "class_2", "class_3", "head_education")
    assert table.select_dtypes("category").drop(columns=list(may_be_missing), errors="ignore").notna().all().all()


def test_star_is_parks_sample():
    counts = qb.datasets.load_star().groupby("class", observed=True)[["reading", "math"]].count()
    assert counts.to_numpy().tolist() == [[1978, 2004], [1732, 1755]]
    with pytest.raises(qb.InputError, match="aide"):
        qb.datasets.load_star(["large"])


def test_oregons_wave_by_household_size_spans_the_papers_dummies():
    oregon = qb.datasets.load_oregon()
    dummies = pd.read_stata(files.fetch(downloaded._OREGON)).filter(regex="^(ddd|constant)").to_numpy(float)
    cells = pd.get_dummies(oregon.groupby(["wave", "household_size"]).ngroup()).to_numpy(float)
    assert cells.shape[1] == 17
    assert np.linalg.matrix_rank(dummies) == np.linalg.matrix_rank(np.hstack([dummies, cells])) == 17
    enrolled = (oregon["enrolled"] == "yes").groupby(oregon["lottery"], observed=True).mean()
    assert enrolled["won"] > enrolled["lost"] + 0.2


def test_stunting_is_height_for_age_below_85():
    children = qb.datasets.load_indonesia()
    assert ((children["height_for_age"] < 85) == (children["stunted"] == "yes")).all()
    assert set(children.loc[children.duplicated(["child", "visit"]), "child"]) == {118}  # as in the source


def test_nhanes_zeros_are_zeros():
    people = qb.datasets.load_nhanes()
    assert people["income_ratio"].min() == 0
    assert 250e6 < people["weight"].sum() < 310e6


def test_cpp_on_a_made_up_file(tmp_path, monkeypatch):
    monkeypatch.setenv("QUANTBOOK_DATA", str(tmp_path))
    made_up = pd.DataFrame(
        {
            "stand_mental_score_8months": [0.5, -1.0],
            "stand_fullscale_iq_7years": [0.25, 2.0],
            "black": [1, 0],
            **{name: [1, 0] for name in ("age_8months", "interviewer_8months", "interviewer_7years", *CPP_BACKGROUND)},
        }
    )
    made_up.to_stata(tmp_path / "cpp_selected.dta", write_index=False)
    children = qb.datasets.load_cpp()
    assert children["race"].tolist() == ["Black", "White"] and children["score_7years"].tolist() == [0.25, 2.0]
    made_up.drop(columns="twin").to_stata(tmp_path / "cpp_selected.dta", write_index=False)
    with pytest.raises(qb.InputError, match="twin"):
        qb.datasets.load_cpp()


def test_ifls_on_a_made_up_file(tmp_path, monkeypatch):
    monkeypatch.setenv("QUANTBOOK_DATA", str(tmp_path))
    with pytest.raises(qb.DataUnavailableError, match="register"):
        qb.datasets.load_ifls()
    pd.DataFrame(
        {
            "hhid07": ["a", "a", "a", "b", "c", "d"],
            "age": [5, 15, 40, 1, 2, 9],
            "hb_adj": [11.0, 12.0, 13.0, 14.0, 15.0, 16.0],
            "exp_hh_pc_yr": [100.0, 100.0, 100.0, 5.0, 0.0, 1.0],
            "dl06_hh": [74, 74, 74, 2, 61, 95],
        }
    ).to_stata(tmp_path / "exp_hb_edu.dta", write_index=False)
    children = qb.datasets.load_ifls()
    assert children["hemoglobin"].tolist() == [12, 15, 16]
    assert children["head_education"].cat.codes.tolist() == [1, 2, -1]
    np.testing.assert_allclose(children["log_expenditure"], [np.log(100), np.nan, 0])
