"""Each engine collapses simulated Parquet files for real, and the result is the one from the rows in memory."""

import os
import shutil
import sys

import duckdb
import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal
from rates import assert_rarely

import quantbook as qb
from quantbook.lazy import aggregates, passes
from quantbook.lazy.scanning import Scan
from quantbook.samples import sample
from quantbook.samples.sample import make_sample
from simulations.engines import TABLES
from simulations.runner import RESULTS

pytestmark = [
    pytest.mark.xdist_group("engines"),
    pytest.mark.filterwarnings("error::quantbook.errors.QuantbookWarning", "ignore::quantbook.UnboundedWarning"),
]

ROWS, FILES, USERS = 120_000, 4, 15_000  # more rows than a pilot reads, and more values than are counted singly
SIMULATION = TABLES["engines"]
QUICK = {"draws": 100, "rng": 1}
PROBS = np.arange(5, 96) / 100
HOSTILE = {
    "visits": 'y"; DROP TABLE t; --',
    "arm": "a.b`c",
    "weight": "^w.*$",
    "user": "c0",
    "region": "it's {bin}",
}


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    user = rng.integers(USERS, size=ROWS)
    treated, after, region = user % 2, rng.integers(2, size=ROWS), rng.integers(3, size=ROWS)
    index = rng.normal(size=USERS)[user] / 2 + treated * (1 + after) / 20 + region / 5
    latency = rng.lognormal(3 + index, 0.5)
    data = pd.DataFrame(
        {
            "latency": latency,
            "spend": np.where(rng.random(ROWS) < 0.3, 0, latency).clip(max=61.7),
            "visits": rng.poisson(np.exp(1 + index)),
            "arm": np.array(["old", "new'; --"])[treated],
            "after": after,
            "region": np.array(["north", "south", "west"])[region],
            "user": user,
            "school": user % 30,
            "weight": rng.lognormal(0, 0.8, ROWS) * (1 + latency / 50),
            "times": rng.integers(4, size=ROWS),
        }
    )
    for name in "latency", "visits", "arm", "region", "user", "weight", "times":
        data[f"{name}_gaps"] = data[name].convert_dtypes().mask(rng.random(ROWS) < 0.01)
    data.loc[:99, "weight_gaps"] = 0
    return data.assign(**{hostile: data[name] for name, hostile in HOSTILE.items()})


@pytest.fixture(scope="module")
def folder(rows, tmp_path_factory):
    """The rows as Parquet files. In the first of them, a missing latency is NaN and not null."""
    folder = tmp_path_factory.mktemp("rows")
    for k, part in enumerate(pl.from_pandas(rows).iter_slices(ROWS // FILES)):
        part = part if k else part.with_columns(pl.col("latency_gaps").fill_null(np.nan))
        part.write_parquet(folder / f"{k}.parquet")
    return folder


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    if not (os.environ.get("JAVA_HOME") or shutil.which("java")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Spark needs Java, and none was found.")
    from pyspark.sql import SparkSession

    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
        # Queries this short never repay the JVM's optimising compiler.
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        with SparkSession.builder.master("local[2]").config(map=settings).getOrCreate() as session:
            yield session


@pytest.fixture(scope="module", params=["polars", "duckdb", "dask", "spark"])
def lazy(request, folder):
    if request.param == "polars":
        return pl.scan_parquet(folder)
    if request.param == "duckdb":
        return duckdb.connect().read_parquet(f"{folder}/*.parquet")
    if request.param == "spark":
        return request.getfixturevalue("spark").read.parquet(str(folder))
    import dask.dataframe as dd

    request.getfixturevalue("client")
    return dd.read_parquet(folder)


@pytest.fixture(scope="module")
def frame(folder):
    """One engine, for what does not depend on which."""
    return pl.scan_parquet(folder)


@pytest.fixture
def scans(monkeypatch):
    """The keys and the number of lines of each query that is run."""
    seen, run = [], Scan.run

    def recorded(scan, most):
        lines = run(scan, most)
        seen.append((list(scan.keys), len(lines)))
        return lines

    monkeypatch.setattr(Scan, "run", recorded)
    return seen


def same_estimates(ours, theirs):
    np.testing.assert_array_equal(ours.quantile(PROBS).estimate, theirs.quantile(PROBS).estimate)
    np.testing.assert_allclose(ours.cdf().estimate, theirs.cdf().estimate, atol=1e-7)


def width(table):
    return (table.upper - table.lower).mean()


def exact_at_every_bin(found, y, weights=None, within=1e-12):
    """The sample `found` has the CDF and the mean of the outcomes `y`."""
    order, masses = np.argsort(y), np.ones(len(found.y)) if found.masses is None else found.masses
    weights = np.ones(len(y)) if weights is None else weights
    ends, place = np.unique(found.y, return_inverse=True)
    cdf = np.cumsum(weights[order])[np.searchsorted(y[order], ends, "right") - 1] / weights.sum()
    np.testing.assert_allclose(np.cumsum(np.bincount(place, masses)) / masses.sum(), cdf, atol=within)
    assert np.isin(ends, y).all() and np.isin(found.y_low, y).all()
    assert np.average(found.y_mean, weights=masses) == pytest.approx(np.average(y, weights=weights), rel=1e-10)


# Every engine


def test_a_discrete_outcome_with_weights_counts_covariates_and_gaps(lazy, rows):
    given = {"group": "arm_gaps", "weights": "weight_gaps", "counts": "times_gaps", "baseline": "old", **QUICK}
    ours, theirs = (qb.quantile_effects("visits_gaps ~ region_gaps", data, **given) for data in (lazy, rows))
    same_estimates(ours, theirs)
    assert "every value of the outcome kept" in repr(ours)
    roles = {role: given[role] for role in ("group", "weights", "counts")}
    ours, theirs = (make_sample("visits_gaps ~ region_gaps", data, **roles) for data in (lazy, rows))
    assert ours.dropped == theirs.dropped and len(ours.dropped) == 6 and ours.facts()["Rows"] == theirs.facts()["Rows"]


@pytest.mark.parametrize("outcome", ["latency_gaps", "spend"])
def test_a_continuous_outcome_is_exact_at_its_bins(lazy, rows, outcome, scans):
    found, used = make_sample(outcome, lazy, weights="weight"), rows[rows[outcome].notna()]
    exact_at_every_bin(found, used[outcome].to_numpy(float), used.weight.to_numpy(), within=1e-10)
    assert found.left_out == len(rows) - len(used)
    assert len(scans) == 2 and scans[-1][1] < 20_000  # the pilot, and one pass
    squares = np.mean(used.weight**2) / used.weight.mean() ** 2
    assert np.mean(found.weights**2) == pytest.approx(squares, rel=1e-6)
    if outcome == "spend":  # its mass points have bins to themselves
        for value in 0, 61.7:
            assert found.rows((found.y == value) & (found.y_low == value)) == np.sum(rows.spend == value)


def test_many_clusters_are_hashed_whole(lazy, rows):
    found = make_sample("user_gaps", lazy, cluster="user_gaps")  # as the outcome, the user shows in each entry
    assert (
        found.bucketed
        and 1990 < found.units <= 1999
        and found.dropped == {"missing user_gaps": rows.user_gaps.isna().sum()}
    )
    assert found.y_low is None and pd.Series(found.cluster).groupby(found.y).nunique().max() == 1
    assert f"hashed into {found.units:,} buckets" in found.facts()["Clusters"]


def test_names_and_labels_are_never_query_text(lazy, rows):
    formula = f"`{HOSTILE['visits']}` ~ `{HOSTILE['region']}`"
    given = {"group": HOSTILE["arm"], "weights": HOSTILE["weight"], "cluster": HOSTILE["user"], **QUICK}
    ours, theirs = (qb.decompose(formula, data, baseline="new'; --", **given) for data in (lazy, rows))
    same_estimates(ours, theirs)


def test_a_continuous_covariate_is_refused_by_the_pilot(lazy, scans):
    with pytest.raises(qb.InputError, match=r"'latency' is continuous.*Round it"):
        qb.quantile_effects("visits ~ region + latency", lazy, group="arm")
    assert len(scans) == 1


def test_an_infinite_outcome_is_not_hidden_among_missing_ones(lazy):
    y = nw.col("latency_gaps").cast(nw.Float64)
    spoilt = nw.from_native(lazy).with_columns(y=nw.when(nw.col("user") == 7).then(-np.inf).otherwise(y)).to_native()
    with pytest.raises(qb.InputError, match="'y' holds an infinite value"):
        make_sample("y", spoilt)


def test_dask_survives_a_lost_worker(client, folder, rows, tmp_path, monkeypatch):
    import dask.dataframe as dd

    last_latency, run = rows.latency.iloc[-1], Scan.run

    def marks_the_main_pass(scan, most):
        if scan.outcome is not None:
            (tmp_path / "main pass").touch()
        return run(scan, most)

    def dies_once(part):
        """Ends the worker that is given the last file in the main pass."""
        if (
            last_latency in part.latency.array
            and (tmp_path / "main pass").exists()
            and not (tmp_path / "died").exists()
        ):
            (tmp_path / "died").write_text(str(os.getpid()))
            os._exit(1)
        return part

    monkeypatch.setattr(Scan, "run", marks_the_main_pass)
    client.wait_for_workers(2, timeout=120)
    before = set(client.run(os.getpid).values())
    whole = dd.read_parquet(folder, columns=["latency"])
    found = make_sample("latency", whole.map_partitions(dies_once, meta=whole._meta))
    assert len(before) == 2 and int((tmp_path / "died").read_text()) in before - {os.getpid()}
    assert found.rows() == ROWS
    exact_at_every_bin(found, rows.latency.to_numpy())


# Every estimator


@pytest.fixture(params=["written out", "kept as counts"])
def either_size(request, monkeypatch):
    if request.param == "kept as counts":
        monkeypatch.setattr(sample, "_MOST_WRITTEN_OUT", 0)


ESTIMATORS = {
    "bands": lambda y, data, **given: qb.quantile_bands(y, data, **given),
    "effects": lambda y, data, **given: qb.quantile_effects(y, data, group="arm", **given),
    "decompose": lambda y, data, **given: qb.decompose(f"{y} ~ region", data, group="arm", **given),
    "reweight": lambda y, data, **given: qb.decompose(f"{y} ~ region", data, group="arm", adjust="reweight", **given),
    "changes": lambda y, data, **given: qb.did_effects(y, data, group="arm", time="after", **given),
    "did": lambda y, data, **given: qb.did_effects(f"{y} ~ region", data, group="arm", time="after", **given),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_discrete_estimates_are_exact(frame, rows, name, monkeypatch):
    monkeypatch.setattr(sample, "_MOST_WRITTEN_OUT", 0)
    same_estimates(*(ESTIMATORS[name]("visits", data, cluster="user", **QUICK) for data in (frame, rows)))


CELLS = {"bands": [], "effects": ["arm"], "changes": ["arm", "after"], "did": ["region", "arm", "after"]}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_continuous_bands_are_as_wide_as_in_memory(frame, rows, name):
    """Rows in the order of the lines get the same random weights, so that only the bins make a difference."""
    in_order = rows.sort_values([*CELLS.get(name, ["region", "arm"]), "latency"])
    ours, theirs = (ESTIMATORS[name]("latency", data, **QUICK).quantile(PROBS) for data in (frame, in_order))
    assert width(ours) == pytest.approx(width(theirs), rel=0.03)
    assert np.abs(ours.estimate - theirs.estimate).mean() < 0.03 * width(theirs)


def test_a_doubly_robust_estimate_is_the_one_from_the_rows(frame, rows, either_size):
    given = {"group": "arm", "adjust": "doubly-robust", "folds": "times", **QUICK}
    same_estimates(*(qb.quantile_effects("visits ~ region", data, **given) for data in (frame, rows)))


def test_a_minimum_wage_needs_unbinned_wages(frame, scans):
    with pytest.raises(qb.InputError, match="A minimum wage needs each row's own outcome"):
        qb.decompose("latency ~ region", frame, group="arm", steps=qb.MinimumWage(10))
    assert [keys for keys, _ in scans] == [["c5", "c3"], ["c0"]]  # the two pilots


def test_means_are_exact_and_bins_are_no_ties(frame, rows, either_size):
    ours, theirs = (
        qb.quantile_effects("latency", data, group="arm", weights="weight", **QUICK) for data in (frame, rows)
    )
    np.testing.assert_allclose(ours.functional("mean").estimate, theirs.functional("mean").estimate, rtol=1e-8)
    assert np.isfinite(ours.effect(0.5, band="direct").lower).all()
    with pytest.raises(qb.InputError):
        qb.quantile_effects("spend", frame, group="arm", **QUICK).effect(0.5, band="direct")


@pytest.fixture
def coarse(monkeypatch):
    """Bins far wider than the band, so that taking one for a tie would show."""
    monkeypatch.setattr(passes, "_MOST_BINS", 20)
    monkeypatch.setattr(passes, "_FEWEST_BINS", 20)
    monkeypatch.setattr("quantbook.lazy.binning._TAIL_STEP", 1.0)


@pytest.mark.parametrize("given", [QUICK, {"bootstrap": "exact"}, {"thresholds": [20, 30], **QUICK}])
def test_the_band_holds_between_coarse_bins(frame, rows, coarse, given):
    result, y = qb.quantile_bands("latency", frame, **given), np.quantile(rows.latency, PROBS, method="inverted_cdf")
    assert np.diff(np.unique(result.cdf(y).estimate)).max() > 0.03
    cdf, quantiles = result.cdf(y), result.quantile(PROBS)
    assert (cdf.lower <= PROBS).all() and (cdf.upper >= PROBS).all()
    assert (quantiles.lower <= y).all() and (quantiles.upper >= y).all()


@pytest.mark.parametrize("formula", ["latency", "latency ~ region"])
def test_the_bounds_limits_hold_between_coarse_bins(frame, rows, coarse, formula):
    shifts = np.linspace(-40, 40, 161)
    ours, theirs = (qb.effect_bounds(formula, data, group="arm", **QUICK).cdf(shifts) for data in (frame, rows))
    assert (ours.lower <= theirs.lower_bound).all() and (ours.upper >= theirs.upper_bound).all()


def test_discrete_bounds_are_exact(frame, rows, either_size):
    ours, theirs = (qb.effect_bounds("visits", data, group="arm", **QUICK).cdf() for data in (frame, rows))
    assert_frame_equal(ours[["delta", "lower_bound", "upper_bound"]], theirs[["delta", "lower_bound", "upper_bound"]])


def test_continuous_bounds(frame, rows):
    given = {"group": "arm", "scale": "ratio", "rng": 1}  # with only 100 draws, a limit's own noise nears 0.001
    ours, theirs = (qb.effect_bounds("latency", data, **given) for data in (frame, rows))
    np.testing.assert_allclose(ours.cdf([0.5, 1, 2]), theirs.cdf([0.5, 1, 2]), atol=0.002)
    with pytest.raises(qb.InputError, match="binned"):
        ours.cdf(1, method="asymptotic")


# Hard outcomes


def two_modes(rng, n):
    return np.where(rng.random(n) < 0.5, rng.normal(1, 1e-4, n), rng.lognormal(8, 1, n))


OUTCOMES = {
    "far from zero": lambda rng, n: 1e9 + rng.normal(size=n),
    "tiny": lambda rng, n: 1e-30 * rng.normal(size=n),
    "Cauchy": lambda rng, n: rng.standard_cauchy(n),
    "twenty orders of size": lambda rng, n: rng.lognormal(0, 5, n),
    "two modes": two_modes,
    "mostly zero": lambda rng, n: rng.exponential(1e-6, n) * (rng.random(n) < 0.4),
    "a mass point inside": lambda rng, n: np.where(rng.random(n) < 0.2, 0.123456789, rng.normal(size=n)),
}


@pytest.mark.parametrize("order", ["shuffled", "sorted"])
@pytest.mark.parametrize("name", OUTCOMES)
def test_bins_are_fine_whatever_the_shape_or_order(name, order, scans, monkeypatch):
    monkeypatch.setattr(sample, "_MOST_WRITTEN_OUT", 0)
    y = OUTCOMES[name](np.random.default_rng(1), 600_000)
    found = make_sample("y", duckdb.connect().from_df(pd.DataFrame({"y": np.sort(y) if order == "sorted" else y})))
    exact_at_every_bin(found, y)
    mixed = found.counts[found.y_low < found.y] / len(y)
    assert mixed.max() < 0.001 and mixed @ mixed < 2e-4 and len(found.y) < 25_000
    assert order == "sorted" or len(scans) == 2


def test_a_discrete_outcome_is_exact_even_if_the_pilot_misses_that():
    y = np.sort(np.r_[np.zeros(150_000), np.random.default_rng(0).negative_binomial(1, 0.001, 100_000)])
    found = make_sample("y", pl.LazyFrame({"y": y}))
    assert found.y_low is None and np.array_equal(np.sort(found.y), y)


def test_an_outcome_that_only_begins_discrete_is_binned(monkeypatch):
    monkeypatch.setattr(passes, "MOST_ENTRIES", 100_000)
    rng = np.random.default_rng(0)
    y = np.r_[rng.integers(5, size=100_000), rng.normal(size=200_000)]
    exact_at_every_bin(make_sample("y", pl.LazyFrame({"y": y})), y)


def test_ordered_categories_dates_and_censoring():
    rng, levels = np.random.default_rng(0), ["poor", "fair", "good"]
    data = pl.DataFrame(
        {
            "health": pl.Series(rng.choice(levels, 2000), dtype=pl.Enum(levels)),
            "day": np.datetime64("2020-01-01") + rng.integers(2, size=2000),
            "treated": rng.random(2000) < 0.5,
            "weeks": rng.integers(1, 30, 2000),
            "ended": rng.random(2000) < 0.9,
        }
    )
    for call in (
        lambda d: qb.did_effects("health", d, group="treated", time="day", **QUICK),
        lambda d: qb.quantile_effects("weeks", d, group="treated", event="ended", **QUICK),
        lambda d: qb.quantile_bands("log(weeks) ~ health", d, **QUICK),
    ):
        ours, theirs = call(data.lazy()).cdf(), call(data).cdf()
        assert_frame_equal(ours.drop(columns=["lower", "upper"]), theirs.drop(columns=["lower", "upper"]), atol=1e-7)


# Clusters


def test_few_clusters_stay_themselves(frame, rows):
    found = make_sample("visits", frame, group="arm", cluster="school", strata="arm")
    assert not found.bucketed and found.facts()["Clusters"] == "30 by school"
    with pytest.raises(qb.InputError, match="one cluster of column 'arm'"):
        qb.quantile_effects("visits", frame, group="arm", cluster="arm")


def test_buckets_give_the_clusters_width(frame, rows):
    given = {"group": "arm", "draws": 2000, "rng": 1}
    frame, rows = frame.with_columns(pl.col("latency").round()), rows.assign(latency=rows.latency.round())
    ours, theirs, naive = (
        width(qb.quantile_effects("latency", data, cluster=cluster, **given).cdf(np.arange(10, 50)))
        for data, cluster in ((frame, "user"), (rows, "user"), (frame, None))
    )
    assert ours == pytest.approx(theirs, rel=0.05) and naive < 0.75 * ours


@pytest.mark.parametrize(("outcome", "count"), [("visits", 1999), ("latency", 199)])
def test_buckets_make_room_for_bins(frame, monkeypatch, outcome, count):
    """With room for fewer lines than there are rows, as in a large frame."""
    monkeypatch.setattr(aggregates, "AIMED_ENTRIES", ROWS - 1)
    few_values = frame.with_columns(pl.col("visits").clip(upper_bound=9))
    assert make_sample(outcome, few_values, group="arm", cluster="user").units == pytest.approx(count, abs=5)


def test_binned_and_bucketed_bands_cover():
    joint = pd.read_csv(RESULTS / "engines.csv").query("measure == 'joint'")
    assert list(joint.design) == [design.name for design in SIMULATION.designs]
    assert_rarely(1 - joint.ours, joint.replications)


# Refusals


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: qb.quantile_bands("visits", d, weights=np.ones(ROWS)), "weights must be the name of a column"),
        (lambda d: qb.quantile_bands(np.ones(ROWS), d), "outcome must be the name of a column"),
        (
            lambda d: qb.quantile_bands("visits", d, replicates=["weight", "times"], replicate_scale=1),
            "Replicate weights",
        ),
        (lambda d: qb.quantile_bands("visit", d), "no column 'visit'"),
        (lambda d: qb.quantile_bands("visits", d, weights="arm"), "'arm' should be numeric"),
        (lambda d: qb.quantile_interval("visits", d), "needs the rows themselves"),
        (lambda d: qb.conditional_interval("visits ~ latency", d), "needs the rows themselves"),
        (lambda d: qb.rif_regression("visits ~ region", d), "needs the rows themselves"),
        (lambda d: qb.rif_decomposition("visits ~ region", d, group="arm"), "needs the rows themselves"),
        (lambda d: qb.specification_test("visits ~ region", d), "needs the rows themselves"),
        (lambda d: qb.counterfactual("visits ~ region", d, covariates=lambda e: e), "needs the rows themselves"),
    ],
)
def test_refused_before_any_scan(frame, scans, call, message):
    with pytest.raises(qb.InputError, match=message):
        call(frame)
    assert not scans


@pytest.mark.parametrize(
    ("formula", "given", "message"),
    [
        ("latency", {"event": "after"}, "Censoring needs exact times"),
        ("latency ~ region", {"model": "location"}, "needs each row's own outcome"),
        ("latency", {"support": "observed"}, "needs each row's own outcome"),
        ("latency", {"support": (5, np.inf)}, "outside the stated support"),
        ("visits", {"cluster": "user", "strata": "arm"}, "Leave out strata"),
        ("visits", {"weights": "negative"}, "'negative' holds a negative weight"),
        ("visits", {"weights": "huge"}, "Rescale"),
        ("visits", {"counts": "weight"}, "fractional count"),
        ("region", {}, r"holds text: 'north'\. Correct"),
    ],
)
def test_refused_with_the_cause(frame, formula, given, message):
    data = frame.with_columns(negative=pl.col("weight") - 0.1, huge=pl.col("weight") * 1e200)
    with pytest.raises(qb.InputError, match=message):
        qb.quantile_bands(formula, data, **given)


def test_a_frame_without_usable_rows(frame):
    with pytest.raises(qb.InputError, match="no rows of 'latency'"):
        qb.quantile_bands("latency", frame.head(0))
    with pytest.raises(qb.InputError, match="No rows are left: 120,000 missing y"):
        qb.quantile_bands("y", frame.with_columns(y=pl.lit(None, pl.Float64)))
