"""Executors, journals and Ctrl-C. One black box serves most tests, so that it compiles once."""

import contextlib
import multiprocessing
import os
import shutil
import signal
import sqlite3
import threading
import time
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from distributed import Client, LocalCluster

import jaxrel as rel

KEY, N = jax.random.key(0), 24
INPUTS = rel.Inputs({"X": rel.Normal(mean=0.0, std=1.0)})
SHARED = rel.BlackBox(lambda x, seed: 0.0)


def simulated(fn, *, inputs=INPUTS, on_nan="raise", **settings):
    vars(SHARED).update(vars(rel.BlackBox(fn, **settings)))
    problem = rel.StochasticProblem(SHARED, inputs, on_nan=on_nan)
    try:
        return np.asarray(rel.simulate(problem, N, key=KEY)[1])
    finally:
        SHARED.executor = SHARED.journal = None


def plain(x, seed):
    return x["X"] + seed % 1000


class Counting:
    """Crashes above `limit`, and takes a time that shuffles the order of completion."""

    def __init__(self, limit=np.inf):
        self.limit, self.seeds = limit, []

    def __call__(self, x, seed):
        time.sleep(np.max(seed) % 5 / 2000)
        self.seeds += np.ravel(seed).tolist()
        if np.any(x["X"] > self.limit):
            raise ZeroDivisionError("singular")
        return plain(x, seed)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("workers", [1, 5])
def test_results_and_crashes_do_not_depend_on_the_workers(workers, vectorized):
    with ThreadPoolExecutor(workers) as pool:
        settings = {"executor": pool, "vectorized": vectorized}
        found = simulated(Counting(0.5), on_nan="fail", **settings)
        with pytest.raises(rel.ReliabilityError) as parallel:
            simulated(Counting(0.5), **settings)
    with pytest.raises(rel.ReliabilityError, match="singular") as serial:
        simulated(Counting(0.5))
    np.testing.assert_array_equal(found, simulated(Counting(0.5), on_nan="fail"))
    assert str(parallel.value) == str(serial.value) and 0 < np.isinf(found).sum() < N


def test_a_batch_runs_at_once():
    barrier = threading.Barrier(N, timeout=30)
    with ThreadPoolExecutor(N) as pool:
        assert sorted(simulated(lambda x, seed: barrier.wait(), executor=pool)) == list(range(N))


@pytest.mark.slow
def test_a_dask_study_survives_the_loss_of_a_worker(tmp_path):
    fuse = tmp_path / "fuse"
    fuse.touch()

    def fn(x, seed):
        with contextlib.suppress(FileNotFoundError):
            fuse.unlink()
            os._exit(1)
        return x["X"] + seed % 1000

    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **settings) as cluster, Client(cluster) as dask:
        np.testing.assert_array_equal(simulated(fn, executor=dask), simulated(plain))
    assert not fuse.exists()


def test_a_broken_executor_is_no_failure_of_the_design():
    class Broken(ThreadPoolExecutor):
        def submit(self, fn, *arguments):
            future = Future()
            future.set_exception(BrokenExecutor("a worker died"))
            return future

    with pytest.raises(rel.ReliabilityError, match="executor lost a run"):
        simulated(plain, executor=Broken(), on_nan="fail")
    with pytest.raises(TypeError, match="top level of a module"):
        rel.BlackBox(lambda x: 0, executor=ProcessPoolExecutor(1, multiprocessing.get_context()))
    with pytest.raises(TypeError, match="executor must be"):
        rel.BlackBox(plain, executor=4)


@pytest.mark.parametrize("workers", [0, 3])
def test_ctrl_c_stops_a_batch_and_loses_no_run(workers, tmp_path, request):
    # A job in the background starts with the signal ignored.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    first, second, once = Counting(), Counting(), threading.Lock()

    def interrupted(x, seed):
        if len(first.seeds) >= 5 and once.acquire(blocking=False):
            os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.05)
        return first(x, seed)

    with ThreadPoolExecutor(max(workers, 1)) as pool, pytest.raises(KeyboardInterrupt):
        simulated(interrupted, journal=tmp_path / "j", executor=pool if workers else None)
    np.testing.assert_array_equal(simulated(second, journal=tmp_path / "j"), simulated(plain))
    assert 5 < len(first.seeds) < N and len({*first.seeds, *second.seeds}) == N
    assert len(first.seeds + second.seeds) == N


def test_a_crash_that_is_an_error_is_tried_again(tmp_path):
    first, second = Counting(1.0), Counting()
    with pytest.raises(rel.ReliabilityError, match="singular"):
        simulated(first, journal=tmp_path / "j")
    np.testing.assert_array_equal(simulated(second, journal=tmp_path / "j"), simulated(plain))
    assert len(first.seeds + second.seeds) == N + 1


def test_a_crash_that_counts_is_replayed_unless_retried(tmp_path):
    settings, mended = {"journal": tmp_path / "j", "on_nan": "fail"}, Counting()
    with pytest.raises(rel.ReliabilityError, match="crashed in all"):
        simulated(Counting(-9.0), **settings)
    found = simulated(Counting(1.0), **settings)
    np.testing.assert_array_equal(simulated(mended, **settings), found)
    assert not mended.seeds
    np.testing.assert_array_equal(simulated(mended, retry=True, **settings), simulated(plain))
    assert 0 < len(mended.seeds) == np.isinf(found).sum() < N


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"label": "fine mesh"}, "label 'coarse mesh', not 'fine mesh'"),
        ({"label": None}, "label 'coarse mesh', not None"),
        ({"inputs": rel.Inputs({"X": rel.Normal(mean=0.1, std=1.0)})}, "other distributions"),
        ({"inputs": rel.Inputs({"W": INPUTS["X"]})}, r"inputs \['X'"),
    ],
)
def test_another_studys_journal_is_refused_and_left_alone(settings, message, tmp_path):
    first = {"journal": tmp_path / "j", "label": "coarse mesh"}
    simulated(plain, **first)
    before = (tmp_path / "j").read_bytes()
    with pytest.raises(ValueError, match=message):
        simulated(plain, on_nan="fail", **first | settings)
    assert (tmp_path / "j").read_bytes() == before


def test_two_models_cannot_share_a_new_journal(tmp_path):
    coarse, fine = (rel.BlackBox(plain, journal=tmp_path / "j", label=name) for name in "cf")
    assert coarse({"X": 1.0}, KEY) >= 1
    with pytest.raises(Exception, match="label 'c', not 'f'"):
        fine({"X": 1.0}, KEY).block_until_ready()


def test_a_masked_value_is_no_value():
    found = simulated(lambda x, seed: np.ma.sqrt(x["X"]) + 1, on_nan="safe")
    assert found.min() >= 1 and np.isinf(found).sum() == N / 2


def test_an_outage_warns_and_scattered_crashes_do_not():
    calls = []

    def fn(x):
        calls.append(x)
        return 1 / int(x["X"] > 0 and len(calls) < 300)

    problem = rel.Problem(rel.BlackBox(fn), INPUTS, on_nan="safe")
    rel.simulate(problem, 200, key=KEY)
    with pytest.warns(rel.ReliabilityWarning, match=r"crashed in 10\d runs in a row"):
        rel.simulate(problem, 200, key=KEY)
    calls.clear()
    with pytest.warns(rel.ReliabilityWarning, match="runs in a row") as caught:
        result = rel.estimate(problem, rel.MonteCarlo(n=400), key=KEY)
    assert result.status == "outage" and len(caught) == 1


def test_a_file_that_is_no_journal_is_refused(tmp_path):
    (tmp_path / "text").write_text("U,load\n" * 100)
    rel.BlackBox(plain, journal=tmp_path / "newer")
    for name, script in (("other", "CREATE TABLE t (a)"), ("newer", "PRAGMA user_version = 3")):
        with contextlib.closing(sqlite3.connect(tmp_path / name)) as file:
            file.execute(script)
    cases = {
        "text": "not a journal",
        "other": "another program",
        "newer": "Upgrade",
        "a/b": "folder",
    }
    for name, message in cases.items():
        with pytest.raises(ValueError, match=message):
            rel.BlackBox(plain, journal=tmp_path / name)


def test_a_version_1_journal_replays(tmp_path):
    stored = Path(__file__).parents[1] / "io" / "version_1" / "journal.sqlite"
    box = rel.BlackBox(lambda x: 1 / 0, journal=shutil.copy(stored, tmp_path), label="fixture")
    assert box({"X": 0.25, "q": np.array([1.0, 2.0])}) == 3.25


def test_a_version_2_journal_replays(tmp_path):
    stored = Path(__file__).parents[1] / "io" / "version_3" / "journal.sqlite"
    box = rel.BlackBox(lambda x: 1 / 0, journal=shutil.copy(stored, tmp_path), label="fixture")
    assert rel.Problem(box, INPUTS, system="parallel").g({"X": 0.25}) == 2.25
