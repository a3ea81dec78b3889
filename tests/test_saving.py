"""A saved result comes back whole, and a bad file is refused."""

import contextlib
import dataclasses
import io
import json
import os
import warnings
import zipfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import quantbook as qb
from quantbook.bounds.resampling import Resampling
from quantbook.bounds.result import CDF_METHODS, QUANTILE_METHODS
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
    if isinstance(first, Resampling):  # the workers and the progress bar belong to a machine
        assert (first.draws, first.seed) == (second.draws, second.seed)
    elif dataclasses.is_dataclass(first):
        for field in dataclasses.fields(first):
            assert_same_fields(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, Inference):
        assert type(first) is type(second)
        assert_same_fields(first.estimates, second.estimates)
    elif isinstance(first, dict):
        assert_same_fields(tuple(first.items()), tuple(second.items()))
    elif isinstance(first, pd.DataFrame):
        pd.testing.assert_frame_equal(first.reset_index(drop=True), second.reset_index(drop=True), check_exact=True)
    elif isinstance(first, tuple | list):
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


def rewritten(folder, manifest=None, members=None, compression=zipfile.ZIP_STORED, fixture=OLD):
    """The fixture with some parts changed, and valid checksums."""
    with zipfile.ZipFile(fixture) as archive:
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
    with pytest.raises(qb.FormatError, match=r"newer quantbook.*version 7.*Upgrade"):
        qb.load(rewritten(tmp_path, {"version": 7, "format": "quantbook.New", "names": None}, {"draws.npy": None}))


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


def bounds(formula, **options):
    return lambda d: qb.effect_bounds(formula, d, group="g", draws=30, rng=1, **options)


def binned_bounds(_):
    y = np.random.default_rng(0).normal(size=60_000)
    result = qb.effect_bounds("y", pl.LazyFrame({"y": y, "g": np.arange(len(y)) % 2}), group="g", draws=20, rng=1)
    assert result._region.arms[0].lows is not None
    return result


OTHER_RESULTS = {
    "quantiles": lambda d: qb.quantile_interval("y", d, prob=[0.001, 0.5], calibrate=True, level=0.9),
    "joint effects": lambda d: qb.quantile_interval("y", d, prob=[0.3, 0.6], group="k", joint=True, density="kernel"),
    "contrast": lambda d: qb.quantile_interval(
        "y", d, prob=[0.2, 0.8], contrast=[-1, 1], group="g", alternative="less"
    ),
    "ties": lambda d: qb.quantile_interval("count", d, prob=[0.3, 0.6], method="fractional", alternative="less"),
    "rating": lambda d: qb.quantile_interval("rating", d, prob=[0.3, 0.6], null="fair"),
    "plug-in": lambda d: qb.conditional_interval("y ~ x + k", d, group="g", at=[1, 3], prob=[0.3, 0.6]),
    "windows": lambda d: qb.conditional_interval(
        "y ~ x + count + g", d, at={"x": [0, 2], "count": [2, 2.5]}, bandwidth=[1, 0.1], prob=[0.3, 0.6], joint=True
    ),
    "cells": lambda d: qb.conditional_interval(
        "y ~ rating + C(k) + big", d.assign(k=d.k.astype("int8"), big=d.x > 2), prob=[0.3, 0.6]
    ),
    "bounds": bounds("y"),
    "published bounds": bounds("count", inference="published", prob_range=(0.1, 0.9), level=0.9),
    "exact bounds": bounds("y", bootstrap="exact", scale="ratio"),
    "bounds on a rating": bounds("rating"),
    "clustered bounds": bounds("count", cluster="x", weights="y"),
    "stratified bounds": bounds("y", strata="x"),
    "subsampled bounds": bounds("y", bootstrap="subsampling"),
    "bounds from counts": lambda d: bounds("count", counts="n")(d.assign(n=d.x + 1)),
    "binned bounds": binned_bounds,
    "bounds by cells": bounds("count ~ k", model="cells"),
    "modelled bounds": bounds("y ~ x", thresholds=12, scale="ratio"),
    "published modelled bounds": bounds("y ~ x", model="location", inference="published", thresholds=12),
    "regression": lambda d: qb.rif_regression("y ~ x + g", d, statistic=[0.5, "gini"], draws=30, rng=1),
    "decomposition": lambda d: qb.rif_decomposition("y ~ x + rating", d, group="g", statistic=0.5, draws=30, rng=1),
    "bounded": lambda _: qb.partial_id_interval(1, 2, 0.1, 0.2, corr=0.3, n=500, method="stoye"),
    "empty": lambda _: qb.partial_id_interval(2, 1, 0.1, 0),
}
QUESTIONS = {
    qb.Intervals: [],
    qb.PartialIdInterval: [],
    qb.RifResult: [("tidy", {"by": by}) for by in ("column", "total")],
    qb.EffectBounds: [
        *((table, {}) for table in ("cdf", "quantile", "spread", "given", "constant_effect")),
        *(("shares", {"method": method}) for method in CDF_METHODS),
        *(("quantile", {"probs": 0.5, "method": method, "target": "set"}) for method in QUANTILE_METHODS),
    ],
}


def pixels(result):
    figure, file = result.plot().figure, io.BytesIO()
    figure.savefig(file, format="rgba", dpi=40)
    plt.close(figure)
    return file.getvalue()


@pytest.mark.filterwarnings("ignore::quantbook.QuantbookWarning", "ignore:Glyph")
@pytest.mark.parametrize("name", OTHER_RESULTS)
def test_every_other_result_comes_back_able_to_do_all_that_it_could(name, data, tmp_path):
    result = OTHER_RESULTS[name](data)
    result.save(tmp_path / "first")
    with warnings.catch_warnings(action="error"):  # the doubts were voiced once, and are in the notes
        again = qb.load(tmp_path / "first")
    assert type(again) is type(result) and repr(again) == repr(result)
    assert_same_fields(result, again)
    assert str(again.conclusion()) == str(result.conclusion()) and again.views() == result.views()
    assert pixels(again) == pixels(result)
    for question in QUESTIONS[type(result)]:
        assert answer(again, *question) == answer(result, *question)
    assert again.with_level(0.8).tidy().equals(result.with_level(0.8).tidy())
    if isinstance(result, qb.Intervals):
        assert again.with_prob([0.4, 0.7]).tidy().equals(result.with_prob([0.4, 0.7]).tidy())
    again.save(tmp_path / "second")
    assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()


def test_a_covariate_of_dates_comes_back_as_dates(data, tmp_path):
    days = pd.Categorical(pd.to_datetime("2020-01-01") + pd.to_timedelta(data.k, "D"))
    result = qb.conditional_interval("y ~ day", data.assign(day=days))
    result.save(tmp_path / "days.qb")
    again = qb.load(tmp_path / "days.qb")
    assert repr(again) == repr(result) and again.tidy().equals(result.tidy())


VERSION_5 = {
    "bands": qb.Bands,
    "intervals": qb.Intervals,
    "bounds": qb.EffectBounds,
    "conditional-bounds": qb.EffectBounds,
    "rif": qb.RifResult,
    "partial": qb.PartialIdInterval,
}


def version_5(name):
    return FIXTURES / f"{name}-version-5.qb"


def version_5_tables(result):
    tables = {"tidy": result.tidy(), "at 80%": result.with_level(0.8).tidy()}
    if isinstance(result, qb.Intervals):
        tables["other quantile"] = result.with_prob(0.4).tidy()
    return tables


@pytest.mark.parametrize("name", VERSION_5)
def test_a_file_of_version_5_still_loads(name):
    """The expected tables were written before each result was saved. Never remake these files."""
    result, expected = qb.load(version_5(name)), json.loads(version_5(name).with_suffix(".json").read_text())
    assert type(result) is VERSION_5[name]
    for title, table in version_5_tables(result).items():
        assert_as_saved(title, table, expected)


@pytest.mark.parametrize(
    ("name", "change", "reason"),
    [
        ("intervals", {"probs": [1.5]}, "between 0 and 1"),
        ("intervals", {"alpha": -0.1}, "alpha"),
        ("intervals", {"method": "guess"}, "method"),
        ("intervals", {"contrast": [1, 2, 3]}, "one weight"),
        ("intervals", {"titles": ["a", "b", "c"]}, "titles"),
        ("intervals", {"cells": [{"points": [0, 0]}]}, "just one cell"),
        ("intervals", {"points": [{"name": "x", "type": "S9", "values": [1]}]}, "wrong type"),
        ("intervals", {"covariates/0/0.npy": lambda a: a[:, ::-1]}, "order"),
        ("intervals", {"outcomes/0/1.npy": lambda a: a * np.nan}, "not finite"),
        ("intervals", {"bandwidths.npy": lambda a: -a}, "range"),
        ("bounds", {"level": 0.3}, "level"),
        ("bounds", {"resamples": 0}, "resamples"),
        ("bounds", {"ratio": True, "smallest": 0.0}, "positive"),
        ("bounds", {"categories": ["only"]}, "category"),
        ("bounds", {"treated/values.npy": lambda a: a[::-1]}, "order"),
        ("bounds", {"treated/cdf.npy": lambda a: a[:, ::-1]}, "order"),
        ("bounds", {"treated/cdf.npy": lambda a: a / 2}, "add up"),
        ("bounds", {"control/bin.npy": lambda a: a + 1}, "no outcome"),
        ("bounds", {"control/unit.npy": lambda a: a + 10**9}, "units"),
        ("bounds", {"control/copies.npy": lambda a: -a}, "count"),
        ("conditional-bounds", {"control/high.npy": lambda a: a + 1}, "range"),
        ("conditional-bounds", {"errors.npy": lambda a: a[:0]}, "draws"),
        ("rif", {"tables": []}, "no table"),
        ("rif", {"errors/0.npy": lambda a: -a}, "negative"),
        ("partial", {"se_lower": -1.0}, "negative"),
        ("partial", {"upper": float("inf")}, "finite"),
        ("partial", {"threshold": 0.0}, "threshold"),
        ("partial", {"format": "quantbook.Bands"}, "missing"),
        ("partial", {"format": "quantbook.Result"}, "another format"),
    ],
)
def test_inconsistent_files_of_each_kind_are_refused(tmp_path, name, change, reason):
    members = {key: value for key, value in change.items() if key.endswith(".npy")}
    with pytest.raises(qb.FormatError, match=f"bad.qb is damaged.*{reason}"):
        qb.load(rewritten(tmp_path, None if members else change, members, fixture=version_5(name)))


@pytest.mark.parametrize("name", VERSION_5)
def test_every_key_and_every_shape_is_checked(tmp_path, name):
    with zipfile.ZipFile(version_5(name)) as archive:
        keys, members = json.loads(archive.read("manifest.json")), set(archive.namelist()) - {"manifest.json"}
    changes = [{"manifest": {key: [[None]]}} for key in keys]
    changes += [{"members": {member: change}} for member in members for change in (None, lambda a: a[None])]
    free = {"fitted.npy", "deciles.npy", "errors.npy"}  # whose lengths nothing else depends on
    changes += [{"members": {member: lambda a: a[..., 1:]}} for member in members - free]
    for change in changes:
        with pytest.raises(qb.FormatError):
            qb.load(rewritten(tmp_path, **change, fixture=version_5(name)))


VERSION_6 = {
    "family": qb.Family,
    "difference": qb.EffectDifference,
    "blocked": qb.Bands,
    "attrition": qb.AttritionBounds,
    "plan": qb.StudyPlan,
    "staggered": qb.Bands,
    "cutoff": qb.Bands,
}


def version_6_tables(name, result):
    further = {"staggered": ["events", "cohorts"], "cutoff": ["running", "bandwidth"]}.get(name, [])
    tables = {"tidy": result.tidy(), **{view: result.tidy(view) for view in further}}
    return tables | ({"lottery": result.test("randomisation")} if name == "blocked" else {})


@pytest.mark.parametrize("name", VERSION_6)
def test_a_file_of_version_6_still_loads(name):
    """One file for each thing that version 6 added, with tables from before it was saved. Never remake them."""
    result = qb.load(FIXTURES / f"{name}-version-6.qb")
    expected = json.loads((FIXTURES / "version-6.json").read_text())[name]
    assert type(result) is VERSION_6[name]
    for title, table in version_6_tables(name, result).items():
        assert_as_saved(title, table, expected)
