"""Keeps Ctrl-C out of executors.

Python raises KeyboardInterrupt on the main thread, wherever that happens to be. Within an executor's or a future's
methods it can leave one of their locks held, and the executor then never shuts down. So those methods are called on
another thread, while the caller waits at a `SimpleQueue`, which an interrupt cannot harm.
"""

import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

POLL_SECONDS = 0.5  # On Windows an endless wait is deaf to Ctrl-C.

_Result = TypeVar("_Result")


def next_result(done: SimpleQueue[Future[_Result]]) -> _Result:
    """That of the next future to be put in `done`. Its exception is raised here."""
    while True:
        with suppress(Empty):
            future = done.get(timeout=POLL_SECONDS)
            break
    return future.result()


class Shelter:
    """A thread that makes calls for others, in order. It finishes a call even if whoever asked is interrupted.

    It is also where pools fork. GNU OpenMP keeps a team of threads for each thread that has used it. A fork of such
    a thread waits for a team that it has not inherited, whereas a fork of this one starts a team of its own.
    """

    def __init__(self) -> None:
        self._orders: SimpleQueue[tuple[Callable[[], Any], SimpleQueue[Future[Any]]] | None] = SimpleQueue()
        # The copy carries such settings as `dask.annotate` makes.
        threading.Thread(target=contextvars.copy_context().run, args=(self._serve,), daemon=True).start()

    def call(self, function: Callable[[], _Result]) -> _Result:
        done: SimpleQueue[Future[_Result]] = SimpleQueue()
        self._orders.put((function, done))
        return next_result(done)

    def close(self) -> None:
        self._orders.put(None)

    def _serve(self) -> None:
        for function, done in iter(self._orders.get, None):
            outcome = Future[Any]()
            try:
                outcome.set_result(function())
            except BaseException as error:
                outcome.set_exception(error)
            done.put(outcome)
