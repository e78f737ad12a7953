"""Runs tasks in this process, in processes of its own, or on the user's executor.

    with Workers(setup, executor) as workers:
        workers.submit(label, function, *arguments)  # Runs function(setup, *arguments). No two share a label.
        for label, result in workers.finished():  # More may be submitted meanwhile.
            ...

The function must be importable. It gets copies of its arguments, so it may change them, and a task that an
executor runs twice gives the same answer twice.
"""

import functools
import os
import pickle
import platform
import queue
import sys
import threading
import traceback
import uuid
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import cloudpickle
from threadpoolctl import ThreadpoolController

from pymc_intrepid.execution.interrupts import holding_interrupts
from pymc_intrepid.execution.processes import Pool, as_context, fork_is_unsafe, fresh_context

# The contexts of this process's own runs. Threads and forked workers find them here, with no pickling.
_OWN: dict[str, Any] = {}
# Those that were sent here. A worker is not told when a run ends, so it keeps the last few.
_RECEIVED: dict[str, Any] = {}
_MOST_RECEIVED = 4
_RECEIVING = threading.Lock()
_CURRENT = threading.local()  # The `token` of the task that a thread is working on.
_POLL_SECONDS = 0.5  # On Windows an endless wait is deaf to Ctrl-C.

_Done = queue.SimpleQueue[Future[Any] | None]  # None only wakes the thread that waits.


@dataclass(eq=False)
class _Inbox:
    """An inbox holds the results of the tasks of one of the caller's threads."""

    done: _Done = field(default_factory=queue.SimpleQueue)
    results: dict[Any, bytes] = field(default_factory=dict)
    awaited: int = 0


@dataclass(frozen=True)
class _Task:
    """This is a pickled function with its arguments, and where its result goes."""

    inbox: _Inbox
    label: Any
    work: bytes  # Bytes, so that Dask neither looks inside nor hands over read-only arrays.
    carries_for: str | None = None  # The worker that asked for the context which goes with this task.


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _sharing_threads(workers: int) -> AbstractContextManager[Any]:
    """Divide the threads that BLAS and OpenMP would use, by the machine's size or the user's setting."""
    pools = _thread_pools()
    return pools.limit(
        limits={pool["prefix"]: max(1, pool["num_threads"] // workers) for pool in pools.info()}
    )


def _perform_elsewhere(workers: int, *arguments: Any) -> bytes | str:
    with _sharing_threads(workers):
        return _perform(*arguments)


def _perform(token: str, work: bytes, pickled_context: bytes | None, caller: int) -> bytes | str:
    """A worker's name asks for the context, which may be large and so is sent only to a worker that lacks it."""
    with _RECEIVING:
        if token not in _OWN and token not in _RECEIVED:
            if pickled_context is None:
                return f"{platform.node()} {os.getpid()}"
            if len(_RECEIVED) == _MOST_RECEIVED:
                del _RECEIVED[next(iter(_RECEIVED))]
            _RECEIVED[token] = pickle.loads(pickled_context)
        context = (_RECEIVED | _OWN)[token]
    function, arguments = pickle.loads(work)
    _CURRENT.token = token
    try:
        return pickle.dumps(function(context, *arguments))
    except Exception as error:
        if os.getpid() == caller or _survives_pickling(error):
            raise
        report = "".join(traceback.format_exception(error))
    # Outside the handler, since tblib would pickle the first error too, as this one's context.
    raise RuntimeError(f"A worker failed with:\n{report}")


def _next_of(done: _Done) -> Future[Any] | None:
    try:
        return done.get(timeout=_POLL_SECONDS)
    except queue.Empty:
        return None


def run_has_ended() -> bool:
    """Tell a task whether its result is no longer wanted. Only one on a thread of the caller's can know."""
    return _CURRENT.token not in _OWN and _CURRENT.token not in _RECEIVED


def _survives_pickling(error: Exception) -> bool:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return False
    return True


def require_one_way(cores: int | None, executor: Any, mp_ctx: Any = None) -> None:
    if executor is not None and (cores is not None or mp_ctx is not None):
        name = "mp_ctx" if cores is None else "cores"
        raise ValueError(f"Pass `{name}` or `executor`, not both: an executor has workers of its own.")


def _as_executor(executor: Any) -> Executor | None:
    if executor is None or isinstance(executor, Executor):
        return executor
    # Whoever has a Client has imported this.
    distributed = sys.modules.get("distributed")
    if distributed is not None and isinstance(executor, distributed.Client):
        return executor.get_executor(pure=False)
    raise TypeError(
        f"`executor` must be a Dask `Client` or a `concurrent.futures.Executor`, not {executor!r}. "
        "For a Dask cluster, pass `Client(cluster)`."
    )


class Workers:
    """Workers run tasks on the `executor`, or else in a pool of `cores` processes, or with one core in this one."""

    def __init__(self, context: Any, executor: Any = None, cores: int = 1, mp_ctx: Any = None) -> None:
        self._context, self._executor, self._cores = context, _as_executor(executor), cores
        self._mp_ctx = as_context(mp_ctx)
        self._token = uuid.uuid4().hex
        self._pool: Pool | None = None
        self._pickled: bytes | None = None
        self._limits = ExitStack()
        self._waiting: deque[_Task] = deque()  # For this process.
        self._held: list[_Task] = []  # Until the context has arrived.
        self._running: dict[Future[bytes | str], _Task] = {}
        self._inboxes: dict[threading.Thread, _Inbox] = defaultdict(_Inbox)
        self._relay: _Done | None = None  # See `together`.
        # Of the caller's threads only the one that holds this runs, and it lets go only to wait for a result.
        self._caller_lock, self._stopping = threading.Lock(), False
        self._caller_lock.acquire()

    def __enter__(self) -> Self:
        _OWN[self._token] = self._context
        if self._executor is None and self._cores > 1:
            self._executor = self._pool = Pool(self._cores, self._mp_ctx or self._usual_context())
        self._perform: Callable[..., bytes | str] = _perform
        # Other executors, such as Dask's, set their own workers' threads.
        if isinstance(self._executor, ProcessPoolExecutor):
            self._perform = functools.partial(_perform_elsewhere, self._executor._max_workers)  # type: ignore[attr-defined]
        elif isinstance(self._executor, ThreadPoolExecutor):
            self._limits.enter_context(_sharing_threads(self._executor._max_workers))
        return self

    def _usual_context(self) -> Any:
        """A fork keeps all that the script has set up, so only one that would not survive is avoided."""
        if sys.platform != "linux":
            return as_context("spawn")
        if fork_is_unsafe():
            with suppress(TypeError):  # Only a fork can serve a model that cannot be sent.
                self._pickled_context()
                return fresh_context()
        return as_context("fork")

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        with holding_interrupts():
            del _OWN[self._token]
            self._limits.close()
            if error or self._running:  # A simulation may take hours, and nobody is left to take its result.
                self._stop()
            if self._pool is not None:
                self._pool.shutdown()

    def _stop(self) -> None:
        self._stopping = True
        for inbox in self._inboxes.values():
            inbox.done.put(None)
        if self._pool is not None:
            return self._pool.kill()
        for future in list(self._running):
            future.cancel()

    @property
    def local(self) -> bool:
        return self._executor is None

    def submit(self, label: Any, function: Callable[..., Any], *arguments: Any) -> None:
        self._start(_Task(self._inbox, label, pickle.dumps((function, arguments))))
        self._inbox.awaited += 1

    @property
    def _inbox(self) -> _Inbox:
        return self._inboxes[threading.current_thread()]

    def _start(self, task: _Task) -> None:
        if self._stopping:
            raise CancelledError
        if self._executor is None:
            return self._waiting.append(task)
        context = self._pickled_context() if task.carries_for else None
        with holding_interrupts():
            future = self._executor.submit(self._perform, self._token, task.work, context, os.getpid())
            self._running[future] = task
            future.add_done_callback((self._relay or task.inbox.done).put)

    def _pickled_context(self) -> bytes:
        if self._pickled is None:
            try:
                self._pickled = cloudpickle.dumps(self._context)
            except Exception as error:
                raise TypeError(
                    f"The model cannot be pickled for the workers ({error}). Let the simulator open files, "
                    "locks and connections when it is called, or use a `ThreadPoolExecutor` or `cores=1`."
                ) from error
        return self._pickled

    def finished(self) -> Iterator[tuple[Any, Any]]:
        """Labels and results as they come, until no task is left. A task's exception is raised here."""
        inbox = self._inbox
        while inbox.results or inbox.awaited:
            if inbox.results:
                label = next(iter(inbox.results))
                yield label, pickle.loads(inbox.results.pop(label))
            else:
                self._collect()

    @contextmanager
    def _letting_others_run(self) -> Iterator[None]:
        self._caller_lock.release()
        try:
            yield
        finally:
            self._caller_lock.acquire()

    def _collect(self) -> None:
        if self._stopping:
            raise CancelledError
        if self._waiting:
            task = self._waiting.popleft()
            result = _perform(self._token, task.work, None, os.getpid())
        else:
            inbox = self._inbox
            with self._letting_others_run():
                future = _next_of(inbox.done)
            if future is None:
                return
            task = self._running.pop(future)  # First, since an interrupt may leave the future locked.
            result = future.result()
        if isinstance(result, bytes):
            task.inbox.results[task.label] = result
            task.inbox.awaited -= 1
            while task.carries_for and self._held:
                self._start(self._held.pop(0))
        elif any(other.carries_for == result for other in self._running.values()):
            # A worker without the context turns back the whole queue in a moment, and one copy serves it.
            self._held.append(task)
        else:
            self._start(replace(task, carries_for=result))

    def map(self, function: Callable[..., Any], argument_lists: Iterable[tuple[Any, ...]]) -> list[Any]:
        """The results in order. Those of any other tasks that are under way are kept for `finished`."""
        labels, results, others, self._waiting = [], self._inbox.results, self._waiting, deque()
        for arguments in argument_lists:
            labels.append(uuid.uuid4())
            self.submit(labels[-1], function, *arguments)
        self._waiting += others
        while not all(label in results for label in labels):
            self._collect()
        return [pickle.loads(results.pop(label)) for label in labels]

    def together(self, works: Sequence[Callable[[], Any]]) -> list[Any]:
        """Run functions that submit tasks, here and one at a time: each goes on while the others wait for results.

        This thread relays those results, since it alone hears Ctrl-C. That ends a simulator's programs too, so what
        comes back afterwards may hold failures that are not the model's.
        """
        if self.local or len(works) == 1:
            return [work() for work in works]
        self.map(id, [()])  # A pool forks at its first task, and should do so before there are threads.

        def in_turn(work: Callable[[], Any]) -> Any:
            with self._caller_lock:
                return work()

        relay: _Done = queue.SimpleQueue()
        with (
            holding_interrupts(lambda: relay.put(None)) as interrupts,
            self._letting_others_run(),
            ThreadPoolExecutor(len(works)) as threads,
        ):
            self._relay = relay
            try:
                futures = [threads.submit(in_turn, work) for work in works]
                for future in futures:
                    future.add_done_callback(relay.put)
                unfinished = set(futures)
                while unfinished:
                    arrived = _next_of(relay)
                    if interrupts:
                        raise interrupts[0]
                    if arrived in unfinished:
                        unfinished.remove(arrived)
                        arrived.result()
                    elif arrived is not None:
                        self._running[arrived].inbox.done.put(arrived)
                return [future.result() for future in futures]
            except BaseException:
                with self._caller_lock:  # No task is being submitted, and none will be.
                    self._stop()
                raise
            finally:
                self._relay = None
