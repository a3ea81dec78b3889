"""Two worker processes on this machine give the numbers of one, and get the data once each."""

import os
import time
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from joblib import parallel_config
from sklearn.tree import DecisionTreeClassifier

import quantbook as qb
from quantbook.bootstrap import shipping
from quantbook.bootstrap.blocks import run_blocks
from simulations.runner import Design, Table, run_table

QUICK = {"draws": 600, "rng": 1, "thresholds": 8, "prob_range": (0.2, 0.8)}


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def on_cluster(client):
    def run(call):
        client.wait_for_workers(2, timeout=120)
        with parallel_config(backend="dask", client=client):
            return call()

    return run


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, g = rng.integers(8, size=600), np.arange(600) % 2
    columns = {"x": x, "g": g, "y": rng.gamma(2 + x + g), "c": np.arange(600) // 3, "took": g * (rng.random(600) < 0.8)}
    return pd.DataFrame(columns)


CALLS = {
    "bands": lambda d: qb.quantile_bands("y", d, draws=600, rng=1).cdf(),
    "effects": lambda d: qb.quantile_effects("y ~ x", d, group="g", cluster="c", **QUICK).coefficients(),
    "compliers": lambda d: qb.quantile_effects("y ~ x", d, group="took", instrument="g", **QUICK).cdf(),
    "cross-fitted": lambda d: qb.quantile_effects(
        "y ~ x", d, group="g", adjust="doubly-robust", learner=DecisionTreeClassifier(max_depth=2), folds=2, **QUICK
    ).cdf(),
    "reweighted": lambda d: qb.decompose("y ~ x", d, group="g", adjust="reweight", **QUICK).cdf(),
    "decompose": lambda d: qb.decompose("y ~ x", d, group="g", variance=True, **QUICK).functional("between"),
    "counterfactual": lambda d: qb.counterfactual("y ~ x", d, covariates=d[:99], model="location", **QUICK).cdf(),
    "specification": lambda d: qb.specification_test("y ~ x", d, **QUICK),
    "bounds": lambda d: qb.effect_bounds("y ~ x", d, group="g", **QUICK).cdf(),
    "pointwise bounds": lambda d: qb.effect_bounds("y", d, group="g", **QUICK).cdf(0, method="bootstrap"),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_estimator_gives_the_same_numbers(client, on_cluster, data, name):
    def tasks_run():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = tasks_run()
    pd.testing.assert_frame_equal(on_cluster(lambda: CALLS[name](data)), CALLS[name](data), check_exact=True)
    assert tasks_run() >= before + 3
    assert not shipping._held and not any(client.run(lambda: len(shipping._held)).values())


def recording(log, doomed=()):
    """Work that holds 8 MB, and notes in `log` each time that it is packed or unpacked.

    A process whose number is `doomed` dies in its second block.
    """

    def note(event):
        with open(log, "a") as file:
            print(event, os.getpid(), file=file)

    class Work:
        values = np.random.default_rng(0).random(1_000_000)
        has_run = False

        def __getstate__(self):
            note("packed")
            return True

        def __setstate__(self, state):
            note("unpacked")

        def __call__(self, rng, size):
            if self.has_run and os.getpid() in doomed:
                os._exit(1)
            self.has_run = True
            time.sleep(0.05)
            return os.getpid(), rng.choice(self.values, size)

    return Work()


def test_the_data_go_to_each_worker_once(client, on_cluster, tmp_path):
    def received():
        """How many times the workers have fetched something from each other."""
        return sum(client.run(lambda dask_worker: dask_worker.state.transfer_incoming_count_total).values())

    work, before = recording(tmp_path / "log"), received()
    blocks = on_cluster(lambda: list(run_blocks(work, 400, 10, np.random.default_rng(1), progress=False)))
    workers = {pid for pid, _ in blocks}
    assert len(blocks) == 40 and len(workers) == 2 and os.getpid() not in workers and received() == before
    events = Counter((tmp_path / "log").read_text().splitlines())
    assert events == {f"packed {os.getpid()}": 1, **{f"unpacked {pid}": 1 for pid in workers}}


def test_an_error_on_a_worker_reaches_the_caller(client, on_cluster):
    def fail(rng, size):
        raise qb.InputError("from afar")

    with pytest.raises(qb.InputError, match="from afar"):
        on_cluster(lambda: list(run_blocks(fail, 40, 10, np.random.default_rng(1))))
    assert not any(client.run(lambda: len(shipping._held)).values())


def dying_once(marker):
    """A function that kills the first worker process to call it, without warning."""
    home = os.getpid()

    def die():
        if os.getpid() != home:
            try:
                os.mkdir(marker)
            except FileExistsError:
                return
            os._exit(1)

    return die


def test_simulations_give_the_same_numbers_though_a_worker_is_lost(on_cluster, tmp_path):
    die = dying_once(tmp_path / "died")

    def replicate(rng):
        y = rng.normal(size=100)
        if y[0] > 2:
            die()
        draws = next(run_blocks(lambda inner, size: inner.choice(y, size), 20, 20, rng, n_jobs=1, progress=False))
        return {"mean": draws.mean()}

    table = Table([Design("normal", replicate, {"mean": 0.0})], 300, 1000)
    assert on_cluster(lambda: run_table(table)).equals(run_table(table)) and (tmp_path / "died").exists()


def test_a_bootstrap_gives_the_same_numbers_though_a_worker_is_lost(client, on_cluster, data):
    lost = []

    def lose_a_worker(done, total):
        if not lost:
            address = min(client.nthreads())
            client.run(os._exit, 1, workers=[address], on_error="ignore")
            lost.append((address, done))

    def effects(progress):
        return qb.quantile_effects("y ~ x", data, group="g", **QUICK | {"draws": 3000}, progress=progress).cdf()

    assert on_cluster(lambda: effects(lose_a_worker)).equals(effects(False))
    assert lost[0][0] not in client.nthreads() and lost[0][1] < 500


def test_workers_that_replace_all_the_others_get_the_data(client, on_cluster, tmp_path):
    first = on_cluster(lambda: list(client.run(os.getpid).values()))
    work = recording(tmp_path / "log", doomed=first)
    blocks = on_cluster(lambda: list(run_blocks(work, 200, 10, np.random.default_rng(1))))
    alone = list(run_blocks(work, 200, 10, np.random.default_rng(1)))
    assert not set(first) & set(client.run(os.getpid).values())
    assert np.array_equal([b[1] for b in blocks], [b[1] for b in alone])
    assert set(Counter((tmp_path / "log").read_text().splitlines()).values()) == {1}
