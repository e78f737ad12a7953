import contextlib
import multiprocessing
import operator
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pymc_intrepid.execution.workers import Workers
from tests.runner.simulated import FORKING, SIMULATOR, USUAL, assert_same_draws, raising, run, saved_sections

pytestmark = FORKING


def forking_pool():
    """Started at once, so that its workers inherit no run and must be sent the model."""
    pool = ProcessPoolExecutor(2, multiprocessing.get_context("fork"))
    pool.submit(int).result()
    return pool


def test_cores_are_processes_and_give_the_same_draws(uninterrupted, simulator):
    assert_same_draws(run(cores=2), uninterrupted)
    assert simulator.calls == 0
    assert not multiprocessing.active_children()


def test_processes_start_as_mp_ctx_says(uninterrupted, simulator):
    simulator.events[1] = raising(AssertionError("Only a fork would know of this."))
    assert_same_draws(run(cores=2, mp_ctx="spawn"), uninterrupted)
    with pytest.raises(ValueError, match="`mp_ctx` must be"):
        run(cores=2, mp_ctx="spoon")
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="`mp_ctx` or `executor`"):
        run(executor=pool, mp_ctx="spawn")


THREADED = {
    "a booster, which a lock keeps from being pickled": """
import threading
from sklearn.ensemble import HistGradientBoostingRegressor
grid, lock = np.linspace(-3, 3, 2000), threading.Lock()
booster = HistGradientBoostingRegressor(max_iter=5).fit(grid[:, None], grid)
def solve(x):
    with lock:
        return booster.predict(x[:, None]).sum()
""",
    "a parallel loop of Numba's": """
import numba
@numba.njit(parallel=True)
def solve(x):
    total = 0.0
    for index in numba.prange(x.size):
        total += x[index]
    return total
""",
}
UNGUARDED_SCRIPT = """
import operator
import numpy as np
from pymc_intrepid.execution.workers import Workers
{}
x = np.linspace(0, 1, 500)
expected = solve(x)
with Workers(lambda x: solve(x), cores=2) as workers:
    assert np.allclose(workers.map(operator.call, [(x,)] * 4), expected)
print("Done once.")
"""


@pytest.mark.parametrize("solver", THREADED)
def test_workers_serve_an_unguarded_script_whose_simulator_has_used_openmp(solver, tmp_path):
    (script := tmp_path / "script.py").write_text(UNGUARDED_SCRIPT.format(THREADED[solver]))
    threads = {"OMP_NUM_THREADS": "4", "NUMBA_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive"}
    ended = subprocess.run(
        [sys.executable, script], env=os.environ | threads, capture_output=True, text=True, timeout=600
    )
    assert (ended.returncode, ended.stdout) == (0, "Done once.\n"), ended.stderr


def test_a_pool_of_processes_gives_the_same_draws_and_is_left_running(uninterrupted, tmp_path):
    with forking_pool() as pool:
        assert_same_draws(run(executor=pool, checkpoint=tmp_path), uninterrupted)
        assert pool.submit(abs, -1).result() == 1


def test_threads_give_the_same_draws_within_the_budget(uninterrupted, simulator, tmp_path):
    with ThreadPoolExecutor(5) as pool:
        assert_same_draws(run(executor=pool, checkpoint=tmp_path), uninterrupted)
    assert 0 < simulator.calls <= USUAL["max_calls"]


class CountingPool(ThreadPoolExecutor):
    """It notes the most tasks that were ever under way at once."""

    def __init__(self, workers):
        super().__init__(workers)
        self.futures, self.most = [], 0

    def submit(self, *arguments):
        self.futures.append(super().submit(*arguments))
        self.most = max(self.most, sum(not future.done() for future in self.futures))
        return self.futures[-1]


def test_one_chains_scouts_spread_over_workers(simulator):
    simulator.events = dict.fromkeys(range(80), lambda: time.sleep(0.005))
    with CountingPool(3) as pool:
        run(executor=pool, chains=1, draws=5)
    assert pool.most >= 3


def test_costly_warm_ups_overlap_and_resume_to_the_same_draws(simulator, tmp_path, monkeypatch):
    monkeypatch.setattr("pymc_intrepid.model.setup._QUICK_BOX", 0.0)
    options = {"max_calls": None, "draws": 5}
    expected, calls = run(**options), simulator.calls
    simulator.events[calls + calls // 2] = raising(ZeroDivisionError())
    with ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr(pool, "submit", mock.Mock(wraps=pool.submit))
        with pytest.raises(ZeroDivisionError):
            run(executor=pool, checkpoint=tmp_path, **options)
        tasks = [pickle.loads(call.args[2])[1] for call in pool.submit.call_args_list]
        assert len({task[0] for task in tasks[5:]}) == 2  # The seeds of both chains.
        pool.submit(simulator.reset).result()  # Once any task that was under way has ended.
        saved = saved_sections(tmp_path)["calls"]["count"]
        assert_same_draws(run(executor=pool, checkpoint=tmp_path, **options), expected)
    assert saved > calls / 4 and simulator.calls <= calls - saved + 8


class SolverError(Exception):
    """It cannot be pickled, like many that keep hold of their solver."""

    def __init__(self, code, time):
        super().__init__(f"code {code} at {time}")
        self.lock = threading.Lock()


@pytest.mark.parametrize(
    ("error", "arriving"),
    [(ZeroDivisionError("code 7"), ZeroDivisionError), (SolverError(7, 0.5), RuntimeError)],
)
def test_an_exception_in_a_worker_arrives_and_the_run_resumes(
    error, arriving, uninterrupted, simulator, tmp_path
):
    simulator.events[500] = raising(error)
    with pytest.raises(arriving, match=r"(?s)code 7.*evaluated at x ="):
        run(cores=2, checkpoint=tmp_path)
    assert not multiprocessing.active_children()
    simulator.reset()
    assert_same_draws(run(checkpoint=tmp_path), uninterrupted)


def test_a_context_that_cannot_be_pickled_is_explained():
    with (
        forking_pool() as pool,
        Workers(threading.Lock(), pool) as workers,
        pytest.raises(TypeError, match="cannot be pickled for the workers"),
    ):
        workers.map(operator.truth, [()])


class Model:
    """It takes a moment to load, as a real one does."""

    def __reduce__(self):
        return time.sleep, (0.2,)


def test_each_worker_is_sent_the_model_once_however_many_tasks_are_queued(monkeypatch):
    with forking_pool() as pool, Workers(Model(), pool) as workers:
        monkeypatch.setattr(pool, "submit", mock.Mock(wraps=pool.submit))
        assert workers.map(operator.is_, [(None,), (1,)] * 30) == [True, False] * 30
        assert sum(call.args[3] is not None for call in pool.submit.call_args_list) <= 2


def blas_threads(context=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("executor", [contextlib.nullcontext, forking_pool, lambda: ThreadPoolExecutor(2)])
@pytest.mark.parametrize(("allowed", "each"), [(4, 2), (1, 1)])
def test_workers_share_the_threads_that_blas_was_allowed(executor, allowed, each):
    with threadpool_limits(allowed, "blas"), executor() as pool:
        with Workers(None, pool, cores=2) as workers:
            assert workers.map(blas_threads, [()]) == [{each}]
        assert blas_threads() == {allowed}


def doom_one_worker(marker):
    """The first worker to reach its 200th call is killed within it."""

    def die():
        try:
            Path(marker).touch(exist_ok=False)
        except FileExistsError:
            return
        os.kill(os.getpid(), signal.SIGKILL)

    SIMULATOR.events[200] = die


def test_dask_gives_the_same_draws_though_a_worker_is_killed(uninterrupted, simulator, tmp_path):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            local_directory=str(tmp_path / "dask"),
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(doom_one_worker, str(tmp_path / "killed"))
        idata = run(executor=client, checkpoint=tmp_path / "run")
    assert (tmp_path / "killed").exists() and simulator.calls == 0
    assert_same_draws(idata, uninterrupted)
