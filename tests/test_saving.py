"""A saved result comes back whole, and a bad file is refused."""

import contextlib
import dataclasses
import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import quantbook as qb
from quantbook.inference.interface import Inference

FIXTURES = Path(__file__).with_name("fixtures")
OLD = FIXTURES / "bands-version-1.qb"
QUICK = {"draws": 30, "rng": 1, "prob_range": (0.2, 0.8), "thresholds": 8}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, g, k = rng.integers(6, size=400), np.resize(["Zürich", "東京"], 400), rng.integers(2, size=400)
    rating = pd.Categorical.from_codes(rng.integers(3, size=400), ["poor", "fair", "good"], ordered=True)
    took = k * (rng.random(400) < 0.8)
    return pd.DataFrame(
        {"x": x, "g": g, "k": k, "took": took, "y": rng.gamma(2 + x), "count": rng.poisson(1 + x), "rating": rating}
    )


def from_draws(_):
    draws = np.random.default_rng(0).dirichlet([30, 50, 20], (3, 40)).cumsum(axis=2)
    return qb.bands_from_draws(
        [1, 2, 3], dict(zip("abc", draws[:, 0], strict=True)), dict(zip("abc", draws, strict=True))
    )


RESULTS = {
    "one": lambda d: qb.quantile_bands("y", d, shape="isotonic", level=0.9, support=(0, np.inf), **QUICK),
    "exact": lambda d: qb.quantile_effects("y", d, group="g", bootstrap="exact", thresholds=20),
    "ordered": lambda d: qb.quantile_effects("rating ~ x", d, group="g", **QUICK),
    "poisson": lambda d: qb.quantile_effects("count ~ x", d, group="g", model="poisson", **QUICK),
    "subsampled": lambda d: qb.quantile_effects("y ~ x", d, group="g", bootstrap="subsampling", **QUICK),
    "compliers": lambda d: qb.quantile_effects("count ~ x", d, group="took", instrument="k", **QUICK),
    "steps": lambda d: qb.decompose("y ~ x + k", d, group="g", steps=["k"], variance=True, **QUICK),
    "from draws": from_draws,
    "published": lambda d: qb.decompose("y ~ x", d, group="g", variance=True, inference="published", **QUICK),
    "refitted in strata": lambda d: qb.quantile_bands("y ~ x", d, strata="k", refit="exact", **QUICK),
} | {
    model: lambda d, model=model: qb.counterfactual("y ~ x", d, group="g", structure="東京", model=model, **QUICK)
    for model in ("quantile", "location", "location-scale", "cox")
}
TABLES = [
    *((table, {}) for table in ("cdf", "quantile", "effect", "ratio", "cdf_effect", "lorenz", "coefficients", "test")),
    *((table, {"band": band}) for table in ("quantile", "effect") for band in ("single", "direct", "pointwise")),
    ("differences", {}),
    *(("functional", {"name": name}) for name in ("mean", "gini", "75-25", "between")),
]


def answer(result, table, options):
    try:
        return getattr(result, table)(**options).to_json(double_precision=15)
    except qb.InputError as refusal:
        return str(refusal)


def assert_same_fields(first, second):
    """Field by field, so that a field which the file leaves out is noticed."""
    if dataclasses.is_dataclass(first):
        for field in dataclasses.fields(first):
            assert_same_fields(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, Inference):
        assert type(first) is type(second)
        assert_same_fields(first.estimates, second.estimates)
    elif isinstance(first, dict):
        assert_same_fields(tuple(first.items()), tuple(second.items()))
    elif isinstance(first, tuple):
        for pair in zip(first, second, strict=True):
            assert_same_fields(*pair)
    else:
        np.testing.assert_array_equal(first, second)


@pytest.mark.filterwarnings("ignore::quantbook.QuantbookWarning")
@pytest.mark.parametrize("name", RESULTS)
def test_round_trip(name, data, tmp_path):
    result = RESULTS[name](data)
    result.save(tmp_path / "first")
    again = qb.load(str(tmp_path / "first"))
    assert isinstance(again, qb.Bands) and repr(again) == repr(result)
    assert_same_fields(result, again)
    for table in TABLES:
        assert answer(again, *table) == answer(result, *table)
    assert again.with_level(0.8).quantile().equals(result.with_level(0.8).quantile())
    again.save(tmp_path / "second")
    assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()


def test_a_file_of_version_1_still_loads():
    """The expected tables were written by the result itself before it was saved. Never remake either file."""
    result, expected = qb.load(OLD), json.loads(OLD.with_suffix(".json").read_text())
    found = {
        "effect": result.effect([0.25, 0.5, 0.75]),
        "cdf": result.cdf([0, 2]),
        "between": result.functional("between"),
        "coefficients": result.coefficients("chronic"),
    }
    for name, table in found.items():
        pd.testing.assert_frame_equal(table, pd.DataFrame(expected[name]), check_dtype=False, rtol=1e-6)
    assert (result.level, result.prob_range) == (0.9, (0.1, 0.9)) and "yes minus no" in repr(result)


def assert_as_saved(name, table, expected):
    """Every number is as it was, but for the limits of a summary, which have since been corrected for skew."""
    expected = pd.DataFrame(expected[name])
    if name in ("mean", "between"):
        before, now = ((each.upper - each.lower).to_numpy() for each in (expected, table))
        assert (table.lower <= table.estimate).all() and (table.estimate <= table.upper).all()
        np.testing.assert_allclose(now, before, rtol=0.2)
        table, expected = (each.drop(columns=["lower", "upper"]) for each in (table, expected))
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=1e-4)


def test_a_file_of_version_2_still_loads():
    """As for version 1, the expected tables were written before the result was saved. Never remake either file."""
    path = FIXTURES / "bands-version-2.qb"
    result, expected = qb.load(path), json.loads(path.with_suffix(".json").read_text())
    assert result.inference == "calibrated" and qb.load(OLD).inference == "published"
    for name, table in version_2_tables(result).items():
        assert_as_saved(name, table, expected)


def version_2_tables(result):
    return {
        "effect": result.effect([0.25, 0.5, 0.75]),
        "cdf": result.cdf([0, 2]),
        "between": result.functional("between"),
        "coefficients": result.coefficients("x"),
    }


def test_a_file_of_version_4_still_loads():
    """Version 4 added the range that the tests look at. Here they reject only if they look past the band's."""
    path = FIXTURES / "bands-version-4.qb"
    result, expected = qb.load(path), json.loads(path.with_suffix(".json").read_text())
    for name, table in {"test": result.test(), "cdf": result.cdf([0])}.items():
        assert_as_saved(name, table, expected)
    assert result.test().p_value[0] < 0.05 < result.with_prob_range(result.prob_range).test().p_value[0]


VERSION_3_TABLES = {
    "changes": lambda result: {"effect": result.effect([0.25, 0.5, 0.75]), "mean": result.functional("mean")},
    "censored": lambda result: {"quantile": result.quantile([0.25, 0.9]), "mean": result.functional("mean")},
    "reweighted": lambda result: {"cdf": result.cdf([2]), "overlap": result.overlap(), "balance": result.balance()},
}


@pytest.mark.parametrize("design", VERSION_3_TABLES)
def test_a_file_of_version_3_still_loads(design):
    """One file for each thing that version 3 added: bounds, follow-up and diagnostics. Never remake them."""
    path = FIXTURES / f"bands-version-3-{design}.qb"
    expected = json.loads(path.with_suffix(".json").read_text())
    for name, table in VERSION_3_TABLES[design](qb.load(path)).items():
        assert_as_saved(name, table, expected)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    result, path = qb.load(OLD), tmp_path / "run.qb"
    path.write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match=r"No space.*run\.qb"):
        result.save(path)
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["run.qb"]
    with pytest.raises(qb.InputError, match="no folder"):
        result.save(tmp_path / "absent" / "run.qb")
    with pytest.raises(qb.InputError, match="Cannot open"):
        qb.load(tmp_path / "absent.qb")


def rewritten(folder, manifest=None, members=None, compression=zipfile.ZIP_STORED):
    """The fixture with some parts changed, and valid checksums."""
    with zipfile.ZipFile(OLD) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts["manifest.json"] = json.dumps(json.loads(parts["manifest.json"]) | (manifest or {}))
    for name, change in (members or {}).items():
        parts[name] = change(np.load(io.BytesIO(parts[name]))) if callable(change) else change
    with zipfile.ZipFile(folder / "bad.qb", "w", compression) as archive:
        for name, part in parts.items():
            if isinstance(part, np.ndarray):
                with archive.open(name, "w") as member:
                    np.save(member, part)
            elif part is not None:
                archive.writestr(name, part)
    return folder / "bad.qb"


def test_a_newer_file_is_called_newer(tmp_path):
    assert qb.load(rewritten(tmp_path)).level == 0.9
    with pytest.raises(qb.FormatError, match=r"newer quantbook.*version 5.*Upgrade"):
        qb.load(rewritten(tmp_path, {"version": 5, "names": None}, {"draws.npy": None}))


def header_alone(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return file.getvalue()


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"manifest": {"format": "other"}}, "another format"),
        ({"manifest": {"version": "1"}}, "version"),
        ({"manifest": {"level": 95}}, "level"),
        ({"manifest": {"stretch": float("nan")}}, "stretch"),
        ({"manifest": {"effects": {"total": [1, 7]}}}, "effect"),
        ({"manifest": {"names": ["a", "a", "b"]}}, "repeated"),
        ({"manifest": {"facts": {"Rows": 3}}}, "facts"),
        ({"manifest": {"extras": ["between", "more"]}}, "extras/1"),
        ({"members": {"manifest.json": "[" * 100_000}}, "recursion"),
        ({"members": {"draws.npy": None}}, "draws"),
        ({"members": {"draws.npy": lambda a: a[:, :2]}}, "wrong size"),
        ({"members": {"draws.npy": lambda a: a * np.nan}}, "not finite"),
        ({"members": {"points.npy": header_alone((10**13,))}}, "wrong size"),
        ({"members": {"points.npy": lambda a: a[::-1]}}, "order"),
        ({"members": {"banded.npy": lambda a: a + 1000}}, "outside the grid"),
        ({"members": {"rows.npy": lambda a: -a}}, "rows"),
        ({"compression": zipfile.ZIP_DEFLATED}, "compressed"),
    ],
)
def test_inconsistent_files_are_refused(tmp_path, change, reason):
    with pytest.raises(qb.FormatError, match=f"bad.qb is damaged.*{reason}"):
        qb.load(rewritten(tmp_path, **change))


def test_a_pickle_is_never_run(tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    path = rewritten(tmp_path, members={"points.npy": np.array([Marker()])})
    pd.to_pickle(Marker(), tmp_path / "pickle.qb")
    for bad in path, tmp_path / "pickle.qb":
        with pytest.raises(qb.FormatError):
            qb.load(bad)
    assert not (tmp_path / "ran").exists()


@settings(max_examples=200)
@given(place=st.integers(0, OLD.stat().st_size - 1), bit=st.integers(0, 7))
def test_a_changed_bit_is_refused_or_harmless_and_a_cut_file_is_refused(tmp_path, place, bit):
    contents, path = bytearray(OLD.read_bytes()), tmp_path / "bad.qb"
    path.write_bytes(contents[:place])
    with pytest.raises(qb.FormatError):
        qb.load(path)
    contents[place] ^= 1 << bit
    path.write_bytes(contents)
    with contextlib.suppress(qb.FormatError):
        assert_same_fields(qb.load(path), qb.load(OLD))
