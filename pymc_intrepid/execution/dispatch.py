"""An evaluator's way to the log and to the workers.

A task on a worker must report its calls long before it ends, or a kill would lose them. So when its turn is over it
is abandoned, and the next turn begins it again: it asks the same questions, and the calls so far answer them.
"""

import copy
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_intrepid.base.arrays import Matrix
from pymc_intrepid.core.evaluator import Evaluator
from pymc_intrepid.execution.batching import takes_batches
from pymc_intrepid.execution.calls import Answers, Payer, Relay
from pymc_intrepid.execution.workers import Workers, run_has_ended
from pymc_intrepid.kernels.target import CALL_LIMIT, CALLS, INFINITIES, Target
from pymc_intrepid.storage.records import GRADIENT, Call, Question

# A batch is cut into at most so many tasks, each of which should outlast its own sending.
_MOST_PIECES = 256
_PIECE_SECONDS = 0.05
# The least that a vectorized box is given, if there are so many. Its results may depend on a point's company in
# their last digits, so this does not follow the workers.
_VECTOR = 32


class Source(Protocol):
    """What each worker is sent."""

    @property
    def function(self) -> str: ...

    @property
    def with_simulations(self) -> bool: ...

    def evaluator(self, seed: int) -> Any:
        """A new one, with its `binding` and `explaining_errors`."""


@dataclass(frozen=True)
class Turn:
    """How long a task may work before it reports back. No result depends on it."""

    seconds: float
    calls: int


class UnpaidCallError(Exception):
    """Work that may only be replayed has come to a call that is not known."""


class _Abandoned(BaseException):
    """Not an Exception, which something on the way might handle."""


class _Outcome(NamedTuple):
    result: Any
    counts: Any
    infinite_at: Any


@dataclass(eq=False)
class _Task:
    function: Callable[[Any, Any], Any]
    item: Any
    allowance: int
    gradient: bool = True  # Whether the task may use the model's.
    paid: list[Call] = field(default_factory=list)

    def attempt(self, evaluator: Evaluator) -> _Outcome | None:
        """On counts of its own. None if it was abandoned."""
        target = _with_own_counts(evaluator.target)._replace(
            gradient=evaluator.target.gradient * self.gradient
        )
        target.counts[:], target.counts[CALL_LIMIT] = 0, self.allowance
        try:
            result = self.function(
                replace(evaluator, target=target, dispatcher=None), copy.deepcopy(self.item)
            )
        except _Abandoned:
            return None
        target.counts[CALL_LIMIT] = 0
        return _Outcome(result, target.counts, target.infinite_at)


def _with_own_counts(target: Target) -> Target:
    return target._replace(counts=target.counts.copy(), infinite_at=target.infinite_at.copy())


def _work(source: Source, seed: int, task: _Task, turn: Turn) -> tuple[list[Call], _Outcome | None, float]:
    """One turn of a task: its new calls, its outcome if it has ended, and the seconds that they took."""
    evaluator, known, calls, times = source.evaluator(seed), Answers(task.paid), list[Call](), list[float]()
    pay = Payer(evaluator, evaluator.binding, with_simulations=source.with_simulations)

    def answer(question: Question) -> Call:
        if call := known.take(question):
            return call
        times.append(time.monotonic())
        if calls and (len(calls) >= turn.calls or times[-1] > times[0] + turn.seconds or run_has_ended()):
            raise _Abandoned
        calls.append(pay(question))
        return calls[-1]

    relay = Relay(evaluator, source.function, answer)
    with evaluator.explaining_errors():
        outcome = task.attempt(relay.evaluator)
    if outcome is not None:
        outcome.counts[CALLS] += known.count  # Paid for in vain, on a worker that rounds differently.
    return calls, outcome, time.monotonic() - times[0] if times else 0.0


def _evaluate(evaluator: Evaluator, questions: list[Question]) -> None:
    points: Matrix = np.array([np.frombuffer(position) for _, position in questions])
    evaluator.gradients(points) if questions[0][0] == GRADIENT else evaluator(points)


def _pay_together(source: Source, seed: int, questions: list[Question]) -> list[Call]:
    evaluator = source.evaluator(seed)
    return Payer(evaluator, evaluator.binding, with_simulations=source.with_simulations).batch(questions)


def ask_afresh(workers: Workers, questions: Sequence[Question]) -> list[Call]:
    """Outside any count or log."""
    tasks = [(0, _Task(_evaluate, [question], 1), Turn(np.inf, 1)) for question in questions]
    return [call for calls, _, _ in workers.map(_work, tasks) for call in calls]


class Dispatcher:
    """`evaluator` is a copy whose calls are answered by `known`, or else paid for by the workers and reported.

    With `replay_only` nothing is paid for: `UnpaidCallError` is raised once a batch has used all that it can.
    """

    def __init__(
        self,
        evaluator: Any,
        function: str,
        workers: Workers,
        *,
        known: Answers,
        report: Callable[[list[Call]], None],
        turn: Callable[[], Turn],
        with_simulations: bool,
        seed: int = 0,
        replay_only: bool = False,
    ) -> None:
        self._workers, self._known, self._report, self._turn = workers, known, report, turn
        self._seed, self._replay_only = seed, replay_only
        self._pay = Payer(evaluator, evaluator.binding, with_simulations=with_simulations)
        self._relay = Relay(evaluator, function, self._answer)
        self.evaluator = replace(self._relay.evaluator, dispatcher=self)
        self._call_seconds, self._vectorized = np.inf, takes_batches(evaluator.binding)

    @property
    def idle(self) -> bool:
        """Whether batches and tasks may as well be worked through here, call by call."""
        return self._workers.local and not (self._replay_only or self._vectorized)

    def _answer(self, question: Question) -> Call:
        if call := self._known.take(question):
            return call
        if self._replay_only or not self._workers.local:
            return self._fetched([question])[0]
        call = self._pay(question)
        self._report([call])
        return call

    def _rehearsed(self, work: Callable[[], Any], answer: Callable[[Question], Call]) -> Any:
        self._relay.answer = answer
        try:
            return work()
        finally:
            self._relay.answer = self._answer

    def prepare(self, target: Target, batch: Callable[[Target], Any]) -> None:
        """Have ready the answers to all that `batch` will ask."""
        found, missing = list[Call](), list[Question]()

        def note(question: Question) -> Call:
            call = self._known.take(question)
            found.append(call) if call else missing.append(question)
            return call or Call(question[0], target.point, 0.0, False, target.point)

        self._rehearsed(lambda: batch(_with_own_counts(target)), note)
        self._known.add(found + self._fetched(missing))

    def _fetched(self, questions: list[Question]) -> list[Call]:
        if self._vectorized and questions and not self._replay_only:
            return self._fetched_together(questions)
        size = int(max(1 + (len(questions) - 1) // _MOST_PIECES, _PIECE_SECONDS / self._call_seconds, 1))
        pieces: list[list[Question]] = []
        for question in questions:
            # A repeat goes to the same worker. Forks draw the same random numbers, and so could agree.
            if not pieces or (len(pieces[-1]) >= size and question != pieces[-1][-1]):
                pieces.append([])
            pieces[-1].append(question)
        tasks = [_Task(_evaluate, piece, len(piece)) for piece in pieces]
        self._finished(tasks)
        return [call for task in tasks for call in task.paid]

    def _fetched_together(self, questions: list[Question]) -> list[Call]:
        count, calls = int(np.clip(len(questions) // _VECTOR, 1, _MOST_PIECES)), list[Call]()
        for index, rows in enumerate(np.array_split(np.arange(len(questions)), count)):
            self._workers.submit(index, _pay_together, self._seed, [questions[row] for row in rows])
        for _, paid in self._workers.finished():
            self._report(paid)
            calls += [call._replace(simulations=()) for call in paid]
        return calls

    def each(self, evaluator: Evaluator, function: Any, items: Sequence[Any], allowance: int) -> list[Any]:
        target = evaluator.target
        tasks = [_Task(function, item, allowance, bool(target.gradient)) for item in items]
        outcomes = [self._replayed(task, evaluator) if self._known.count else None for task in tasks]
        rest = iter(self._finished([x for x, done in zip(tasks, outcomes, strict=True) if done is None]))
        results = []
        for outcome in outcomes:
            outcome = outcome or next(rest)
            results.append(outcome.result)
            target.counts[:] += outcome.counts
            if outcome.counts[INFINITIES]:
                target.infinite_at[:] = outcome.infinite_at
        return results

    def _replayed(self, task: _Task, evaluator: Evaluator) -> _Outcome | None:
        def recall(question: Question) -> Call:
            if (call := self._known.take(question)) is None:
                raise _Abandoned
            task.paid.append(call)
            return call

        return self._rehearsed(lambda: task.attempt(evaluator), recall)

    def _finished(self, tasks: list[_Task]) -> list[_Outcome]:
        if tasks and self._replay_only:
            raise UnpaidCallError
        outcomes = {}
        for index, task in enumerate(tasks):
            self._workers.submit(index, _work, self._seed, task, self._turn())
        for index, (calls, outcome, seconds) in self._workers.finished():
            tasks[index].paid += [call._replace(simulations=()) for call in calls]
            if outcome is None:
                self._workers.submit(index, _work, self._seed, tasks[index], self._turn())
            else:
                outcomes[index] = outcome
            if calls:
                self._call_seconds = max(seconds / len(calls), 1e-6)
                self._report(calls)
        return [outcomes[index] for index in range(len(tasks))]
