"""Tasks that make costly calls on a worker, in turns.

A task must report its calls long before it ends, or a kill would lose them. So when its turn is over it is abandoned,
and the next turn begins it again: it asks the same questions, and the calls so far answer them.
"""

import copy
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_intrepid.base.arrays import Matrix
from pymc_intrepid.core.evaluator import Evaluator
from pymc_intrepid.execution.calls import Answers, Interceptor
from pymc_intrepid.execution.pace import Turn
from pymc_intrepid.execution.workers import Workers, run_has_ended
from pymc_intrepid.kernels.target import CALL_LIMIT, CALLS, Target
from pymc_intrepid.storage.records import GRADIENT, Call, Question


class Source(Protocol):
    """A source of evaluators is what each worker is sent. `function` names their calls in the log."""

    @property
    def function(self) -> str: ...

    def evaluator(self, seed: int) -> Any:
        """A new one, with its `binding` and `explaining_errors`."""


class Abandoned(BaseException):
    """This ends a task's turn. It is not an Exception, which something on the way might handle."""


class Outcome(NamedTuple):
    """An outcome is a finished task's result, and what it adds to its evaluator's counts."""

    result: Any
    counts: Any
    infinite_at: Any


@dataclass(eq=False)
class Task:
    """A task is `function(evaluator, item)`, with at most `allowance` calls, of which some are already `paid`."""

    function: Callable[[Any, Any], Any]
    item: Any
    allowance: int
    gradient: bool = True  # Whether the task may use the model's.
    paid: list[Call] = field(default_factory=list)

    @classmethod
    def asking(cls, questions: list[Question]) -> "Task":
        return cls(_evaluate, questions, len(questions))

    def attempt(self, evaluator: Evaluator) -> Outcome | None:
        """Run the task on counts of its own. None means that it was abandoned."""
        target = with_own_counts(evaluator.target)
        target = target._replace(gradient=target.gradient * self.gradient)
        target.counts[:], target.counts[CALL_LIMIT] = 0, self.allowance
        own = replace(evaluator, target=target, dispatcher=None)
        try:
            result = self.function(own, copy.deepcopy(self.item))
        except Abandoned:
            return None
        target.counts[CALL_LIMIT] = 0
        return Outcome(result, target.counts, target.infinite_at)


def with_own_counts(target: Target) -> Target:
    return target._replace(counts=target.counts.copy(), infinite_at=target.infinite_at.copy())


def _evaluate(evaluator: Evaluator, questions: list[Question]) -> None:
    points: Matrix = np.array([np.frombuffer(position) for _, position in questions])
    evaluator.gradients(points) if questions[0][0] == GRADIENT else evaluator(points)


def take_turn(source: Source, seed: int, task: Task, turn: Turn) -> tuple[list[Call], Outcome | None, float]:
    """One turn of a task gives its new calls, its outcome if it has ended, and the seconds that the calls took."""
    evaluator, known, calls, times = source.evaluator(seed), Answers(task.paid), list[Call](), list[float]()

    def answer(question: Question) -> Call:
        if call := known.take(question):
            return call
        times.append(time.monotonic())
        if calls and (len(calls) >= turn.calls or times[-1] > times[0] + turn.seconds or run_has_ended()):
            raise Abandoned
        calls.append(interceptor.make(question))
        return calls[-1]

    interceptor = Interceptor(evaluator, source.function, answer)
    with evaluator.explaining_errors():
        outcome = task.attempt(interceptor.evaluator)
    if outcome is not None:
        outcome.counts[CALLS] += known.count  # Paid for in vain, on a worker that rounds differently.
    return calls, outcome, time.monotonic() - times[0] if times else 0.0


def make_together(source: Source, seed: int, questions: list[Question]) -> list[Call]:
    """Make these calls of a vectorized black box as one batch."""
    return Interceptor(source.evaluator(seed), source.function).make_together(questions)


def ask_afresh(workers: Workers, questions: Sequence[Question]) -> list[Call]:
    """Make these calls outside any count or log."""
    tasks = [(0, Task.asking([question]), Turn(np.inf, 1)) for question in questions]
    return [call for calls, _, _ in workers.map(take_turn, tasks) for call in calls]
