"""Starts the processes of `cores`, whatever threads the simulator has used in the caller, and ends them."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import suppress
from multiprocessing.context import BaseContext
from typing import Any

import numba
import psutil

# These keep one pool of threads for the whole process, and in a fork of it they wait for those threads for ever.
_UNFORKABLE = ("jax", "onnxruntime", "polars", "tensorflow")
_POLL_SECONDS = 0.2


def as_context(mp_ctx: Any) -> Any:
    if mp_ctx is None or isinstance(mp_ctx, BaseContext):
        return mp_ctx
    if mp_ctx not in (methods := multiprocessing.get_all_start_methods()):
        raise ValueError(f"`mp_ctx` must be a `multiprocessing` context or one of {methods}, not {mp_ctx!r}.")
    return multiprocessing.get_context(mp_ctx)


def fork_is_unsafe() -> bool:
    """Whether a library is at work here that no fork survives. Numba ends one if its parallel loops use OpenMP."""
    try:
        layer = numba.threading_layer()
    except ValueError:  # No parallel loop has been compiled.
        layer = None
    return layer == "omp" or any(name in sys.modules for name in _UNFORKABLE)


def fresh_context() -> Any:
    """New interpreters that, unlike those of "spawn", do not run the user's script again."""
    from joblib.externals.loky.backend import get_context  # Seldom needed.

    return get_context("loky")


class Pool(ProcessPoolExecutor):
    """This pool's processes leave Ctrl-C to the caller, and do not outlive it if it is killed."""

    def __init__(self, cores: int, context: Any) -> None:
        super().__init__(cores, context, _begin_worker, (os.getpid(),))
        self._started = False

    def submit(self, function: Any, /, *arguments: Any, **keywords: Any) -> Future[Any]:
        """The first task starts the processes, from a new thread.

        GNU OpenMP keeps a team of threads for each thread that has used it. A fork of such a thread waits for a team
        that it has not inherited, whereas a fork of a new thread starts a team of its own.
        """
        if not self._started:
            self._started, outcome = True, Future[Any]()
            thread = threading.Thread(target=self._start, args=(outcome,))
            thread.start()
            thread.join()
            outcome.result()
        return super().submit(function, *arguments, **keywords)

    def _start(self, outcome: Future[Any]) -> None:
        try:
            outcome.set_result(super().submit(int))
        except Exception as error:
            outcome.set_exception(error)

    def kill(self) -> None:
        """End the processes now, with any programs that the simulator has started."""
        workers = []
        for process in list(self._processes.values()):
            with suppress(psutil.Error):
                if process.is_alive():
                    workers.append(worker := psutil.Process(process.pid))
                    worker.suspend()  # Or it would answer the end of one program by starting the next.
                    _end_programs_of(worker)
        _tell(workers, psutil.Process.kill)
        # The pool would wait for the rest of a half-sent result for as long as anyone could write it.
        self._result_queue._writer.close()  # type: ignore[attr-defined]


def _end_programs_of(worker: psutil.Process) -> None:
    """All are suspended first, so that none starts another unseen."""
    programs: set[psutil.Process] = set()
    while new := set(worker.children(recursive=True)) - programs:
        _tell(new, psutil.Process.suspend)
        programs |= new
    _tell(programs, psutil.Process.terminate)
    _tell(programs, psutil.Process.resume)


def _tell(processes: Iterable[psutil.Process], order: Callable[[psutil.Process], None]) -> None:
    for process in processes:
        with suppress(psutil.Error):  # It may have ended meanwhile.
            order(process)


def _begin_worker(caller: int) -> None:
    # Not SIG_IGN, which a program that the simulator starts would inherit, and so outlive Ctrl-C.
    signal.signal(signal.SIGINT, lambda *_: None)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with, args=(caller,), daemon=True).start()


def _end_with(caller: int) -> None:
    parent = multiprocessing.parent_process()
    if parent is not None and parent.sentinel is not None:
        parent.join()
    else:  # Loky gives its processes no way to wait for the caller.
        while os.getppid() == caller:
            time.sleep(_POLL_SECONDS)
    try:
        _end_programs_of(psutil.Process())
    finally:
        os._exit(1)
