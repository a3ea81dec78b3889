"""Things that belong together are matched, and labels and periods mean the same from every source."""

import datetime as dt
import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import quantbook as qb
from quantbook.samples.periods import find_periods
from quantbook.samples.sample import make_sample

pytestmark = pytest.mark.filterwarnings("error::quantbook.errors.QuantbookWarning")
QUICK = {"draws": 50, "rng": 1, "prob_range": (0.2, 0.8)}
ROWS = 400


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": np.repeat(["b", "a"], ROWS // 2), "x": rng.integers(5, size=ROWS)})
    return table.assign(
        y=rng.poisson(3, ROWS) + 2 * (table.g == "b"),
        w=rng.uniform(0.5, 1.5, ROWS),
        c=np.arange(ROWS) % 20,
        t=rng.integers(2, size=ROWS),
    )


def shuffled(table):
    return table.sample(frac=1, random_state=0)


# Rows


@pytest.mark.parametrize("estimator", [qb.quantile_effects, qb.quantile_interval, qb.effect_bounds])
def test_a_group_in_another_order_is_refused_without_data(estimator, data):
    with pytest.raises(qb.InputError, match="index of group is in another order than that of outcome"):
        estimator(data.y, group=shuffled(data).g)


@pytest.mark.parametrize("role", ["weights", "counts", "cluster", "strata", "event", "instrument", "time", "folds"])
def test_every_indexed_argument_is_compared_with_every_other(role, data):
    for outcome, table in (data.y.to_numpy(), None), ("y", pl.from_pandas(data)):
        with pytest.raises(qb.InputError, match=f"index of {role} is in another order than that of group"):
            make_sample(outcome, table, group=data.g, **{role: shuffled(data).t})


def test_tables_in_another_order_are_refused(data):
    replicates = shuffled(jackknife(data).mul(data.w, axis=0))
    with pytest.raises(qb.InputError, match="index of replicates"):
        qb.quantile_bands("y", data, weights="w", replicates=replicates, replicate_scale=0.95)
    with pytest.raises(qb.InputError, match="covariates function returns is in another order"):
        qb.counterfactual("y ~ x", data, group="g", covariates=lambda d: d.sort_values("x"))
    with pytest.raises(qb.InputError, match="another order"):
        qb.quantile_bands("y ~ x", {"y": shuffled(data).y, "x": data.x, "w": shuffled(data).w.to_numpy()}, weights="w")


def test_columns_that_lost_different_rows_are_pointed_out(data):
    with pytest.warns(qb.QuantbookWarning, match="may not be the same rows"):
        make_sample(data.y.drop(3), group=data.g.drop(300))


def test_indexes_that_agree_or_say_nothing_pass(data):
    part = shuffled(data).head(300)
    expected = make_sample("y", part, group="g").group
    for group in part.g, part.g.reset_index(drop=True), part.g.to_numpy():
        np.testing.assert_array_equal(make_sample(part.y, group=group).group, expected)
    assert make_sample("y", {"y": data.y, "g": shuffled(data).g}, group="g").group[:200].all()


# Replicates and durations


def jackknife(data):
    return pd.DataFrame({f"r{k}": (data.c != k) * 20 / 19 for k in range(20)})


def bootstrapped(data, count=100, seed=0):
    taken = np.random.default_rng(seed).multinomial(19, np.full(20, 1 / 20), count)
    return pd.DataFrame(taken.T[data.c] * 20 / 19)


def halves(data):
    signs = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])
    return pd.DataFrame(1 + signs[data.c % 4] * np.where(data.c % 8 < 4, 0.5, -0.5)[:, None])


@pytest.mark.parametrize("scheme", [jackknife, bootstrapped, halves])
def test_factors_are_told_from_replicate_weights(scheme, data):
    data["w"] **= 2
    data["w"] /= data.w.mean()
    make_sample("y", data, weights="w", replicates=scheme(data).mul(data.w, axis=0), replicate_scale=1)
    with pytest.warns(qb.QuantbookWarning, match="do not rise with the weights in 'w'. If they are factors"):
        make_sample("y", data, weights="w", replicates=scheme(data), replicate_scale=1)


def test_replicates_of_another_weight_or_scale_are_pointed_out(data):
    replicates = jackknife(data).mul(data.w, axis=0)
    for weights, message in (None, "do not scatter round equal weights"), (data.w / 1.2, "add up to 1.2 times"):
        with pytest.warns(qb.QuantbookWarning, match=message):
            make_sample("y", data, weights=weights, replicates=replicates, replicate_scale=1)


@pytest.mark.parametrize("count", [5, 20, 100])
def test_sound_replicates_of_a_small_subpopulation_pass(count, data):
    for seed in range(20):
        part = data[data.c < 8]
        replicates = bootstrapped(part, count, seed).mul(part.w.to_numpy(), axis=0).to_numpy()
        assert not make_sample("y", part, weights="w", replicates=replicates, replicate_scale=1).doubts


def test_negative_durations_are_refused(data):
    data["days"] = data.y.mask(data.index == 7, -9)
    for call in (
        lambda: qb.quantile_bands("days", data, event="t"),
        lambda: qb.quantile_effects("days", pl.from_pandas(data).lazy(), group="g", event="t"),
        lambda: qb.decompose("days ~ x", data, group="g", event="t"),
    ):
        with pytest.raises(qb.InputError, match="'days' holds a negative duration, -9"):
            call()
    with pytest.raises(qb.InputError, match="negative duration"):
        qb.quantile_bands("I(y - x)", data, event="t")
    assert make_sample("log(w)", data, event="t").y.min() < 0


# The order of categories


def read(contents, name, **options):
    file = io.BytesIO(contents)
    file.name = name
    return qb.read_table(file, **options)


def written(write, name):
    file = io.BytesIO()
    write(file)
    return read(file.getvalue(), name)


def as_met(data):
    return pa.table({"y": data.y, "g": pa.array(data.g.tolist()).dictionary_encode()})


def in_polars(data):
    return pl.from_pandas(data).with_columns(pl.col("g").cast(pl.Categorical))


@pytest.mark.parametrize(
    "source",
    [
        lambda d: dd.from_pandas(d, npartitions=4).astype({"g": "category"}),
        lambda d: written(in_polars(d).write_parquet, "a.parquet"),
        lambda d: written(in_polars(d).write_ipc, "a.feather"),
        lambda d: written(lambda file: pq.write_table(as_met(d), file), "a.parquet"),
        lambda d: written(lambda file: pyarrow.feather.write_feather(as_met(d), file), "a.feather"),
    ],
)
def test_first_appearance_is_no_order(source, data):
    assert make_sample("y", source(data), group="g").labels == ("a", "b")


def test_an_order_that_was_chosen_is_kept(data, tmp_path):
    chosen = data.astype({"g": pd.CategoricalDtype(["b", "a"])})
    chosen.to_parquet(path := tmp_path / "a.parquet")
    for source in dd.from_pandas(chosen, npartitions=4), dd.read_parquet(path), qb.read_table(path):
        assert make_sample("y", source, group="g").labels == ("b", "a")


# Periods


@pytest.mark.parametrize(
    "labels",
    [
        ("2019/01", "2019-02"),
        ("2019m8", "2019m9", "2019m10"),
        ("2019 Q1", "2019-q2", "Q3 2019"),
        ("Dec 2018", "Apr 2019", "2019-5"),
        ("31dec2019", "1 Jan 2020", "February 2nd, 2020"),
        ("31/12/2019", "01/02/2020"),
        ("2019w9", "2019-W10"),
        ("2011-12", "2012/13"),
        ("wave 9", "Wave 10"),
        ("-1", "9", "10"),
        ("2020-01-01 09:00", "2020-01-01T10:00:00"),
    ],
)
def test_periods_in_words_are_put_in_time_order(labels):
    column = pd.Series(labels[::-1], name="t")
    alphabetical = column.astype(pd.CategoricalDtype(sorted(labels), ordered=True))
    for kind in column, column.astype("category"), alphabetical:
        periods = find_periods(kind, labels[-2] if len(labels) > 2 else None, None)
        assert periods.labels == labels and (periods.before, periods.after) == (len(labels) - 2, len(labels) - 1)


@pytest.mark.parametrize(
    "labels",
    [("01/02/2020", "02/01/2020"), ("2019", "2019-03"), ("lag 1", "lag 2"), ("2019.9", "2019.10"), ("1218", "0119")],
)
def test_periods_whose_order_is_in_doubt_are_refused(labels):
    with pytest.raises(qb.InputError, match="no evident order"):
        find_periods(pd.Series(labels, name="t"), None, None)


def test_two_spellings_of_a_date_are_one_period():
    periods = find_periods(pd.Series(["2019-01", "2019/02", "2019/01", "Feb 2019"], name="t"), "2019m1", None)
    assert periods.period.tolist() == [0, 1, 0, 1] and periods.before == 0


DAYS = pd.Series(pd.to_datetime(["2019-07-01", "2020-01-31", "2020-07-01"]), name="t")


@pytest.mark.parametrize(
    "column", [DAYS, DAYS.dt.date, DAYS.dt.tz_localize("Asia/Tokyo"), DAYS.dt.to_period("M"), DAYS.astype(str)]
)
def test_any_usual_spelling_names_a_date(column):
    spellings = ["2020-01-31", "2020/1/31", "31 Jan 2020", "31jan2020", "1/31/2020", "20200131", "2020-01", "2020Q1"]
    for before in *spellings, dt.date(2020, 1, 31), pd.Timestamp("2020-01-31"), np.datetime64("2020-01-31"):
        assert find_periods(column, before, None).before == 1
    with pytest.raises(qb.InputError, match="could be any of"):
        find_periods(column, "2020", None)
    with pytest.raises(qb.InputError, match="is not in column 't'"):
        find_periods(column, "2020-02-01", None)


def test_dates_name_groups_too(data):
    dated = data.assign(g=DAYS[data.t].to_numpy())
    for named in {"baseline": "31 Jan 2020"}, {"compare": ("2020-01-31", "2019-07-01")}:
        np.testing.assert_array_equal(make_sample("y", dated, group="g", **named).group, 1 - data.t)


def test_two_named_periods_need_no_order(data):
    season = np.resize(["spring", "summer", "autumn"], ROWS)
    named = qb.did_effects("y", data.assign(t=season), group="g", time="t", before="summer", after="autumn", **QUICK)
    two = data.assign(t=season == "autumn")[season != "spring"]
    assert named.cdf().estimate.equals(qb.did_effects("y", two, group="g", time="t", **QUICK).cdf().estimate)
    with pytest.warns(qb.QuantbookWarning, match=r"'Post' \(1 row\)"):
        find_periods(pd.Series(["pre", "mid", "post", "post", "Post"], name="t"), "pre", "post")


# Spellings


def with_slip(data, slip):
    return data.assign(g=data.g.map({"a": "control", "b": "drug"}).mask(data.index == 399, slip))


@pytest.mark.parametrize("slip", ["control.", "ｃｏｎｔｒｏｌ", "'control'", "con-trol", "control\u200b", "Control_"])
def test_twins_are_pointed_out_with_their_sizes(slip, data):
    typed, sizes = with_slip(data, slip), r"differ only in .*'control' \(199 rows\), .* \(1 row\)"
    for options in {"most_groups": 20}, {"compare": ("control", "drug")}:
        with pytest.warns(qb.QuantbookWarning, match=sizes):
            make_sample("y", typed, group="g", **options)
    with pytest.raises(qb.InputError, match=sizes):
        qb.quantile_interval("y", typed, group="g")


def test_the_real_reason_comes_first(data):
    typed = with_slip(data, "CONTROL")
    for table in typed, pl.from_pandas(typed).lazy():
        with pytest.raises(qb.InputError, match=r"^Column 'g' has labels that differ only in case.*\(199 rows\)"):
            qb.quantile_effects("y", table, group="g")


@pytest.mark.parametrize(
    "labels",
    [["A", "A+", "A-"], ["<5", ">5", "5"], ["1.5", "15", "-15", ".15"], ["C", "C#", "?", "."], ["5%", "5", "*"]],
)
def test_marks_with_a_meaning_make_no_twins(labels, data):
    assert len(make_sample(data.y, group=np.resize(labels, ROWS), most_groups=20).labels) == len(labels)


# Words for missing


def regions(labels):
    return pd.DataFrame({"y": range(12), "region": np.resize(labels, 12)})


@pytest.mark.parametrize(
    "labels",
    [["EU", "AS", "NA"], ["EMEA", "APAC", "LATAM", "NA"], ["EU", "NA"], ["cmn", "yue", "wuu", "nan"]],
)
@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.xlsx"])
def test_a_word_for_missing_that_looks_like_a_code_is_pointed_out(labels, name):
    table, file, word = regions(labels), io.BytesIO(), labels[-1]
    if name == "a.xlsx":
        table.to_excel(file, index=False)
    else:
        table.to_csv(file, index=False, sep="," if name == "a.csv" else "\t")
    rows = 12 // len(labels)
    with pytest.warns(qb.QuantbookWarning, match=rf"'{word}' was read as missing in {rows} rows.*'region': \[\]"):
        assert read(file.getvalue(), name).region.isna().sum() == rows
    assert read(file.getvalue(), name, missing={"region": []}).region.tolist() == table.region.tolist()
    assert read(file.getvalue(), name, missing={"region": [word]}).region.isna().sum() == rows


@pytest.mark.parametrize(
    "cells",
    [["YES", "NO", "NA"], ["M", "F", "NA"], ["north", "south", "NA"], ["EU", "AS", ""], ['"EU"', '"AS"', "NA"]],
)
def test_a_plainly_missing_value_gets_no_warning(cells):
    text = "y,region\n" + "".join(f"{k},{cell}\n" for k, cell in enumerate(cells * 2))
    assert read(text.encode(), "a.csv").region.isna().sum() == 2
