"""The one way by which a run's costly calls are made, logged, and answered again when it resumes.

Given its seed, a piece of work depends on nothing but the values that its calls return. So it resumes by starting
again, and the log answers for as far as it had come:

    ledger.recall(first_call)
    if ledger.unasked_by([work]):
        ...  # The work now takes another course, so start it anew from what the logged calls have shown.
    work()  # Its evaluators come from `ledger.evaluator`.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.core.evaluator import Evaluator
from pymc_intrepid.execution.batching import takes_batches
from pymc_intrepid.execution.calls import Answers, Interceptor
from pymc_intrepid.execution.outage import LONG_STREAK, passing_failures
from pymc_intrepid.execution.pace import Turn
from pymc_intrepid.execution.tasks import (
    Abandoned,
    Outcome,
    Source,
    Task,
    make_together,
    take_turn,
    with_own_counts,
)
from pymc_intrepid.execution.workers import Workers
from pymc_intrepid.kernels.target import INFINITIES, Target
from pymc_intrepid.storage.call_log import CallLog
from pymc_intrepid.storage.checkpoint import Checkpoint
from pymc_intrepid.storage.records import GRADIENT, Call, Question, Simulation

# A batch is cut into at most so many tasks, each of which should outlast its own sending.
_MOST_PIECES = 256
_PIECE_SECONDS = 0.05
# The least that a vectorized box is given, if there are so many. Its results may depend on a point's company in
# their last digits, so this does not follow the workers.
_VECTOR = 32


class _UnpaidCallError(Exception):
    """Work that is only being rehearsed has come to a call that is not known."""


class Ledger:
    """A ledger holds a run's log of calls, those that are `known` and not yet asked for, and its workers.

    `record` is told of new calls, and must add them to the log. `turn` says how long a task may go without reporting.
    A run that is `emulating` needs its calls' simulations as well as their values.
    """

    def __init__(
        self,
        source: Source,
        checkpoint: Checkpoint,
        workers: Workers,
        *,
        record: Callable[[list[Call]], None],
        turn: Callable[[], Turn],
        emulating: bool,
    ) -> None:
        self.source, self.workers, self.record, self.turn = source, workers, record, turn
        self.log, self.known = CallLog(checkpoint), Answers()
        self.emulating, self.saved = emulating, checkpoint.folder is not None
        self.rehearsing = False

    def evaluator(
        self,
        plain: Any,
        *,
        seed: int = 0,
        function: str | None = None,
        record: Callable[[list[Call]], None] | None = None,
    ) -> Any:
        """A copy of an evaluator, on the same count and cap, whose calls go through this ledger.

        Workers have only the source, so calls of any other `function` are made here.
        """
        workers = self.workers if function is None else Workers(None)
        function, record = function or self.source.function, record or self.record
        return _Dispatcher(self, plain, function, workers, seed, record).evaluator

    def recall(self, first: int = 0, least_streak: int = LONG_STREAK) -> list[Call]:
        """Let the logged calls from this number on serve as answers, and return them.

        Failures that may have been an outage's are retracted, in streaks of `least_streak` or more.
        """
        history = self.log.history(first, simulations=self.emulating)
        own = {k: call for k, call in history.items() if call.function in (self.source.function, GRADIENT)}
        # Another function's failures cannot be tried again on the workers, so none of them is trusted.
        retracted = {k for k, call in history.items() if call.failed and k not in own}
        retracted.update(passing_failures(own, self.workers, least_streak))
        self.log.retract(sorted(retracted))
        calls = [call for number, call in history.items() if number not in retracted]
        self.known = Answers(calls)
        return calls

    def unasked_by(self, works: Iterable[Callable[[], Any]]) -> int:
        """Rehearse each work until it needs a new call, and count the known calls that none of them asked for."""
        known = self.known
        self.known, self.rehearsing = copy(known), True
        try:
            for work in works if known.count else ():
                with suppress(_UnpaidCallError):
                    work()
            return self.known.count
        finally:
            self.known, self.rehearsing = known, False


def simulate(evaluator: Any, points: Matrix) -> tuple[Vector, list[Sequence[Simulation]]]:
    """The values at these points and each one's runs of black boxes, by an evaluator of an emulating ledger."""
    heard = evaluator.dispatcher.heard = dict[bytes, Sequence[Simulation]]()
    try:
        return evaluator(points), [heard.get(point.tobytes(), ()) for point in points]
    finally:
        evaluator.dispatcher.heard = None


class _Dispatcher:
    """A dispatcher answers one evaluator's calls from the ledger if it can, and else has them made and recorded."""

    def __init__(
        self,
        ledger: Ledger,
        plain: Any,
        function: str,
        workers: Workers,
        seed: int,
        record: Callable[[list[Call]], None],
    ) -> None:
        self._ledger, self._workers, self._seed, self._record = ledger, workers, seed, record
        simulations = ledger.saved or ledger.emulating
        self._interceptor = Interceptor(plain, function, self._answer, simulations=simulations)
        self.evaluator = replace(self._interceptor.evaluator, dispatcher=self)
        self._call_seconds, self._vectorized = np.inf, takes_batches(plain.binding)
        self.heard: dict[bytes, Sequence[Simulation]] | None = None

    @property
    def idle(self) -> bool:
        """Whether batches and tasks may as well be worked through here, call by call."""
        return self._workers.local and not (self._ledger.rehearsing or self._vectorized)

    def _answer(self, question: Question) -> Call:
        call = self._ledger.known.take(question)
        if call is None and (self._ledger.rehearsing or not self._workers.local):
            (call,) = self._fetched([question])
        elif call is None:
            self._record([call := self._interceptor.make(question)])
        if self.heard is not None:
            self.heard[question[1]] = call.simulations
        return call

    def _answered_by(self, answer: Callable[[Question], Call], work: Callable[[], Any]) -> Any:
        self._interceptor.answer = answer
        try:
            return work()
        finally:
            self._interceptor.answer = self._answer

    def prepare(self, target: Target, batch: Callable[[Target], Any]) -> None:
        """Have ready the answers to all that `batch` will ask."""
        known, found, missing = self._ledger.known, list[Call](), list[Question]()

        def note(question: Question) -> Call:
            call = known.take(question)
            found.append(call) if call else missing.append(question)
            return call or Call(question[0], target.point, 0.0, False, target.point)

        self._answered_by(note, lambda: batch(with_own_counts(target)))
        known.add(found + self._fetched(missing))

    def _as_answers(self, calls: list[Call]) -> list[Call]:
        """Simulations may be large, so they are held only if someone is listening for them."""
        return [call._replace(simulations=()) for call in calls] if self.heard is None else calls

    def _fetched(self, questions: list[Question]) -> list[Call]:
        if self._vectorized and questions and not self._ledger.rehearsing:
            return self._fetched_together(questions)
        size = int(max(1 + (len(questions) - 1) // _MOST_PIECES, _PIECE_SECONDS / self._call_seconds, 1))
        pieces: list[list[Question]] = []
        for question in questions:
            # A repeat goes to the same worker. Forks draw the same random numbers, and so could agree.
            if not pieces or (len(pieces[-1]) >= size and question != pieces[-1][-1]):
                pieces.append([])
            pieces[-1].append(question)
        tasks = list(map(Task.asking, pieces))
        self._finished(tasks)
        return [call for task in tasks for call in task.paid]

    def _fetched_together(self, questions: list[Question]) -> list[Call]:
        count, calls = int(np.clip(len(questions) // _VECTOR, 1, _MOST_PIECES)), list[Call]()
        for index, rows in enumerate(np.array_split(np.arange(len(questions)), count)):
            self._workers.submit(index, make_together, self._seed, [questions[row] for row in rows])
        for _, paid in self._workers.finished():
            self._record(paid)
            calls += self._as_answers(paid)
        return calls

    def each(self, evaluator: Evaluator, function: Any, items: Sequence[Any], allowance: int) -> list[Any]:
        target = evaluator.target
        tasks = [Task(function, item, allowance, bool(target.gradient)) for item in items]
        outcomes = [self._replayed(task, evaluator) if self._ledger.known.count else None for task in tasks]
        rest = iter(self._finished([x for x, done in zip(tasks, outcomes, strict=True) if done is None]))
        results = []
        for outcome in outcomes:
            outcome = outcome or next(rest)
            results.append(outcome.result)
            target.counts[:] += outcome.counts
            if outcome.counts[INFINITIES]:
                target.infinite_at[:] = outcome.infinite_at
        return results

    def _replayed(self, task: Task, evaluator: Evaluator) -> Outcome | None:
        def recall(question: Question) -> Call:
            if (call := self._ledger.known.take(question)) is None:
                raise Abandoned
            task.paid.append(call)
            return call

        return self._answered_by(recall, lambda: task.attempt(evaluator))

    def _finished(self, tasks: list[Task]) -> list[Outcome]:
        if tasks and self._ledger.rehearsing:
            raise _UnpaidCallError
        outcomes = {}
        for index, task in enumerate(tasks):
            self._workers.submit(index, take_turn, self._seed, task, self._ledger.turn())
        for index, (calls, outcome, seconds) in self._workers.finished():
            tasks[index].paid += self._as_answers(calls)
            if outcome is None:
                self._workers.submit(index, take_turn, self._seed, tasks[index], self._ledger.turn())
            else:
                outcomes[index] = outcome
            if calls:
                self._call_seconds = max(seconds / len(calls), 1e-6)
                self._record(calls)
        return [outcomes[index] for index in range(len(tasks))]
