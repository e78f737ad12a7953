"""Gives a vectorized black box many points at once, although compiled code evaluates one position at a time.

Each evaluation runs until it comes to such a box, and is set aside with the box's inputs. The box then runs on all
that are waiting for it, and each evaluation begins again, with the results so far standing in for its boxes.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pymc_intrepid.execution.interception import Results
from pymc_intrepid.model.compile.binding import Binding
from pymc_intrepid.model.graph.simulator import is_vectorized

Result = TypeVar("Result")


def takes_batches(binding: Binding) -> bool:
    """A box that cannot be intercepted would run again at each new beginning."""
    return any(is_vectorized(box.op) for box in binding.boxes) and not binding.hides_a_box


class _SetAside(BaseException):
    """This sets an evaluation aside. It is not an Exception, which something on the way might handle."""


class Batcher:
    """A batcher runs evaluations side by side."""

    def __init__(self, binding: Binding) -> None:
        self._results: list[Results] | None = None  # Of the evaluation under way, in the order of asking.
        self._asked = 0
        for box in binding.boxes:
            box.intercept(partial(self._stand_in, box.op))

    def _stand_in(self, op: Any, run: Callable[..., Results], *inputs: Any) -> Results:
        if self._results is None:
            return run(*inputs)
        if self._asked == len(self._results):
            if is_vectorized(op):
                raise _SetAside(op, [np.array(x) for x in inputs])
            self._results.append(run(*inputs))
        self._asked += 1
        return tuple(map(np.array, self._results[self._asked - 1]))

    def run(self, evaluations: Sequence[Callable[[], Result]]) -> list[Result]:
        results: list[list[Results]] = [[] for _ in evaluations]
        finished: dict[int, Result] = {}
        while len(finished) < len(evaluations):
            waiting: dict[Any, dict[int, list[Any]]] = {}
            for index in sorted(set(range(len(evaluations))) - set(finished)):
                self._results, self._asked = results[index], 0
                try:
                    finished[index] = evaluations[index]()
                except _SetAside as aside:
                    op, inputs = aside.args
                    waiting.setdefault((op, *(x.shape for x in inputs)), {})[index] = inputs
                finally:
                    self._results = None
            for (op, *_), group in waiting.items():
                outputs = op.run_batch([np.stack(column) for column in zip(*group.values(), strict=True)])
                for row, index in enumerate(group):
                    results[index].append(tuple(output[row, ...] for output in outputs))
        return [finished[index] for index in range(len(evaluations))]
