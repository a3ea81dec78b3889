"""The library runs in containers, under schedulers and inside other programs, and leaves them as it found them."""

import io
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from joblib import parallel_config
from threadpoolctl import threadpool_info, threadpool_limits

import quantbook as qb
from quantbook.bootstrap import blocks
from quantbook.cli.main import main

ROOT = Path(__file__).parents[1]


def run(work, n_jobs=None, progress=None, draws=8):
    return list(blocks.run_blocks(work, draws, 1, np.random.default_rng(0), n_jobs, progress))


def test_with_nowhere_to_write(tmp_path):
    """A file stands where each cache folder would go, which stops even the superuser."""
    package = shutil.copytree(ROOT / "quantbook", tmp_path / "quantbook", ignore=shutil.ignore_patterns("__pycache__"))
    for module in package.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "XDG", "PYTHONPATH"))}
    script = "import quantbook as qb; print(qb.__file__, qb.quantile_bands([*range(999)]).quantile(0.5).estimate[0])"
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=kept | {"HOME": str(tmp_path / "home")},
        capture_output=True,
        text=True,
    )
    assert (done.stderr, done.stdout.split()) == ("", [str(package / "__init__.py"), "499.0"])


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "has_bar"), [(io.StringIO, None, False), (io.StringIO, True, True), (Terminal, None, True)]
)
def test_a_log_gets_a_bar_only_on_request(stream, progress, has_bar, monkeypatch):
    monkeypatch.setattr(blocks, "_PATIENCE", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    run(lambda rng, size: size, progress=progress)
    assert ("Bootstrap" in sys.stderr.getvalue()) == has_bar


@pytest.mark.parametrize("progress", [None, True])
def test_without_an_error_stream(progress, monkeypatch):
    closed = io.StringIO()
    closed.close()
    monkeypatch.setattr(blocks, "_PATIENCE", 0)
    for stream in None, closed:
        monkeypatch.setattr(sys, "stderr", stream)
        assert run(lambda rng, size: size, progress=progress) == [1] * 8


def test_the_command_without_an_error_stream(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "stderr", None)
    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    assert "small minus regular" in printed and "wrote" not in printed


@pytest.mark.parametrize(
    ("config", "n_jobs", "expected"),
    [
        ({}, None, -1),
        ({"n_jobs": 1}, None, 1),
        ({"n_jobs": 3, "prefer": "threads"}, None, 3),
        ({"prefer": "threads"}, None, -1),
        ({"backend": "threading"}, None, -1),
        ({"n_jobs": 1}, 2, 2),
    ],
)
def test_the_number_of_workers(config, n_jobs, expected):
    with parallel_config(**config):
        assert blocks.workers_wanted(n_jobs) == expected


def test_one_configured_worker_is_the_calling_thread(monkeypatch):
    threads = set()
    monkeypatch.setattr(blocks, "checkpoint", lambda: threads.add(threading.get_ident()))
    with parallel_config(n_jobs=1):
        qb.quantile_bands(np.arange(200.0), bootstrap="multinomial", n_jobs=None, rng=1)
    assert threads == {threading.get_ident()}


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def set_blas_threads(count):
    """From a thread that then ends, since threadpoolctl reserves the setting for the thread that changed it."""
    thread = threading.Thread(target=threadpool_limits, args=(count, "blas"))
    thread.start()
    thread.join()


def test_overlapping_runs_restore_the_threads_of_linear_algebra(request):
    """The first run to start is the first to end, so simply nested limits would be undone in the wrong order."""
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))

    def first(rng, size):
        first_began.set()
        assert second_began.wait(60)

    def second(rng, size):
        second_began.set()
        assert first_ended.wait(60)
        return blas_threads()

    run(lambda rng, size: size)  # loads every BLAS that a run uses
    before = max(blas_threads())
    request.addfinalizer(lambda: set_blas_threads(before))
    set_blas_threads(2)
    with ThreadPoolExecutor(2) as pool:
        early = pool.submit(run, first, 1, draws=1)
        assert first_began.wait(60)
        late = pool.submit(run, second, 1, draws=1)
        early.result()
        first_ended.set()
        assert late.result() == [{1}]
        assert blas_threads() == {2}
