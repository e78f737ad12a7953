"""However a run is stopped, it ends, and takes its workers and their solvers with it."""

import contextlib
import multiprocessing
import operator
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

import psutil
import pytest

import pymc_intrepid as intrepid
from pymc_intrepid.execution.processes import fresh_context
from pymc_intrepid.execution.workers import Workers
from tests.runner.simulated import FORKING, assert_same_draws, model, raising, run

pytestmark = FORKING
PATIENCE = 120  # Seconds, after which a process is taken to hang.
LONG = 10 * PATIENCE


@pytest.fixture
def fork():
    return multiprocessing.get_context("fork")


@pytest.fixture
def in_a_terminal(fork):
    """Starts a function in a group of processes of its own, and kills what is left of that afterwards."""
    victims = []

    def begin(function):
        os.setpgrp()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        function()

    def start(function):
        victims.append(fork.Process(target=begin, args=(function,)))
        victims[-1].start()
        return victims[-1]

    yield start
    for victim in victims:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(victim.pid, signal.SIGKILL)
        victim.join()


def exit_code(victim, patience=PATIENCE):
    victim.join(patience)
    return victim.exitcode


def is_running(process):
    try:
        return psutil.Process(process).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def all_end(processes):
    deadline = time.monotonic() + PATIENCE
    while any(map(is_running, processes)) and time.monotonic() < deadline:
        time.sleep(0.05)
    return not any(map(is_running, processes))


def solve(reports):
    """It does not mind how its program ends."""
    with subprocess.Popen(["sleep", str(LONG)]) as solver:
        reports.put((os.getpid(), solver.pid))


def test_a_killed_run_leaves_no_worker_no_solver_and_no_lock(
    uninterrupted, simulator, tmp_path, fork, in_a_terminal
):
    reports = fork.Queue()
    simulator.events[300] = partial(solve, reports)
    victim = in_a_terminal(partial(run, checkpoint=tmp_path, cores=2))
    processes = reports.get(timeout=PATIENCE)
    victim.kill()
    victim.join()
    simulator.reset()
    assert_same_draws(run(checkpoint=tmp_path), uninterrupted)
    assert all_end(processes)


@pytest.mark.parametrize("send", [os.killpg, os.kill], ids=["to all processes", "to the caller"])
def test_ctrl_c_leaves_no_worker_and_no_solver_running(send, simulator, tmp_path, fork, in_a_terminal):
    reports = fork.SimpleQueue()

    def interrupted():
        with pytest.raises(KeyboardInterrupt):
            run(cores=2, checkpoint=tmp_path)

    # A worker whose solver is interrupted starts the next, while the caller saves.
    simulator.events = dict.fromkeys(range(30, 40), partial(solve, reports))
    victim = in_a_terminal(interrupted)
    started = [reports.get(), reports.get()]
    send(victim.pid, signal.SIGINT)
    assert exit_code(victim) == 0
    while not reports.empty():
        started.append(reports.get())
    workers, solvers = zip(*started, strict=True)
    assert not any(map(is_running, workers))
    assert all_end(solvers)  # Nobody waits for them, so they may take a moment to act on SIGTERM.


@pytest.mark.parametrize("pool", ["processes", "threads"])
def test_ctrl_c_ends_the_work_wherever_it_lands(pool, in_a_terminal):
    command = [sys.executable, "-m", "tests.runner.interrupt_everywhere", pool, str(PATIENCE)]

    def sweep():
        os.chdir(Path(__file__).parents[2])
        os.execv(sys.executable, command)

    assert exit_code(in_a_terminal(sweep), LONG) == 0


def test_results_that_come_after_ctrl_c_are_not_used_and_a_second_does_no_harm(in_a_terminal):
    def interrupted():
        used, threads = [], threading.active_count()

        def work():
            try:
                used.append(workers.map(os.kill, [(signal.SIGINT,)]))
            finally:
                os.kill(os.getpid(), signal.SIGINT)
                time.sleep(0.05)

        with (
            pytest.raises(KeyboardInterrupt),
            ThreadPoolExecutor(4) as pool,
            Workers(os.getpid(), pool) as workers,
        ):
            workers.together([work] * 4)
        assert not used and threading.active_count() == threads
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler

    assert exit_code(in_a_terminal(interrupted)) == 0


def test_a_handler_that_does_not_raise_lets_the_work_go_on(in_a_terminal):
    def signalled():
        heard = []
        signal.signal(signal.SIGINT, lambda *_: heard.append(True))
        with ThreadPoolExecutor(2) as pool, Workers(os.getpid(), pool) as workers:
            found = workers.together([partial(workers.map, os.kill, [(signal.SIGINT,)])] * 2)
        assert heard and found == [[None]] * 2

    assert exit_code(in_a_terminal(signalled)) == 0


def test_a_users_pool_that_forks_in_a_run_still_hears_ctrl_c(fork, in_a_terminal):
    def forked():
        with ProcessPoolExecutor(1, fork) as pool:
            with Workers(2, pool) as workers:
                assert workers.map(operator.neg, [()]) == [-2]
            assert isinstance(pool.submit(signal.raise_signal, signal.SIGINT).exception(), KeyboardInterrupt)

    assert exit_code(in_a_terminal(forked)) == 0


def solve_and_interrupt(caller, report):
    script = f'sleep {LONG} & echo $PPID $$ $! > "$0"; kill -INT {caller}; wait'
    subprocess.run(["sh", "-c", script, report])


def test_ctrl_c_ends_workers_that_are_new_interpreters_and_their_solvers(tmp_path, in_a_terminal):
    def interrupted():
        with (
            pytest.raises(KeyboardInterrupt),
            Workers(os.getpid(), cores=2, mp_ctx=fresh_context()) as workers,
        ):
            workers.map(solve_and_interrupt, [(tmp_path / "processes",)])

    assert exit_code(in_a_terminal(interrupted)) == 0
    processes = list(map(int, (tmp_path / "processes").read_text().split()))
    assert len(processes) == 3 and all_end(processes)


def stall_halfway_through_the_reply(halfway):
    def send(connection, data):
        os.write(connection.fileno(), data[: len(data) // 2])
        halfway.set()
        time.sleep(LONG)

    Connection._send = send


def test_a_worker_is_stopped_halfway_through_its_reply(fork, in_a_terminal):
    def stopped():
        halfway = fork.Event()
        with Workers(halfway, cores=2) as workers:
            workers.submit("unwanted", stall_halfway_through_the_reply)
            assert halfway.wait(PATIENCE)

    assert exit_code(in_a_terminal(stopped)) == 0


def wait_long(context, ballast):
    time.sleep(LONG)


def test_an_error_ends_a_pool_with_large_tasks_queued(in_a_terminal):
    def failed():
        troubles = []
        threading.excepthook = troubles.append
        with pytest.raises(ZeroDivisionError), Workers(None, cores=2) as workers:
            endless = partial(workers.map, wait_long, [(bytes(2**20),)] * 12)
            workers.together([endless, raising(ZeroDivisionError())])
        assert not troubles and not multiprocessing.active_children()

    assert exit_code(in_a_terminal(failed)) == 0


def test_a_thread_stops_simulating_when_its_run_has_ended(simulator):
    step, ended = intrepid.IntrepidMetropolis.published(model=model()), threading.Event()
    simulator.events = {1: lambda: ended.wait(30), 2: raising(KeyboardInterrupt())}
    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(KeyboardInterrupt):
            run(executor=pool, step=step)
        ended.set()
    assert simulator.calls <= 4
