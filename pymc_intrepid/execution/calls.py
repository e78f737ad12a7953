"""Calls as records: making one, and keeping some to answer with later."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from pymc_intrepid.base.arrays import Vector
from pymc_intrepid.execution.batching import Batcher, takes_batches
from pymc_intrepid.execution.interception import Results, call_compiled, listen, relayed
from pymc_intrepid.model.compile.program import LIKELIHOOD as T
from pymc_intrepid.model.graph.black_box import BlackBox, BoxNames
from pymc_intrepid.storage.records import GRADIENT, NO_GRADIENT, Call, Question, Simulation

_LARGE = 64
# By how much another processor may round a position differently, and the last bits of a float that hold this.
_ROUNDING, _FINE_BITS = 1e-11, 29
# Microseconds, by the model's estimate, from which a call costs far more than recording it.
_COSTLY = 300.0


def is_costly(density: Any) -> bool:
    return bool(density.black_box or density.call_cost >= _COSTLY)


def has_failed(value: float, simulations: Sequence[Simulation]) -> bool:
    """A model may turn its solver's NaN into -inf or a penalty, and a sound result may hold a few NaNs."""
    spoilt = np.any if value == -math.inf else np.all
    outputs = (output for simulation in simulations for output in simulation.outputs if output.size)
    return math.isnan(value) or any(spoilt(output != output) for output in outputs)


class Simulations:
    """This collects the runs of black boxes that one call makes."""

    def __init__(self, names: BoxNames) -> None:
        self._names, self._runs = names, list[Simulation]()
        self._last_inputs: dict[BlackBox, list[Any]] = {}

    def add(self, box: BlackBox, inputs: tuple[Any, ...], results: Results) -> None:
        # Data that a simulator is given every time are held once.
        kept = self._last_inputs[box] = [
            last
            if last is not None and last.size > _LARGE and np.array_equal(last, value)
            else np.array(value)
            for last, value in zip(self._last_inputs.get(box, [None] * len(inputs)), inputs, strict=True)
        ]
        self._runs.append(Simulation(self._names(box.op), kept, [np.array(result) for result in results]))

    def taken(self) -> list[Simulation]:
        runs, self._runs = self._runs, []
        return runs


class Interceptor:
    """An interceptor stands between an evaluator and its compiled code, and can `make` real calls of that code.

    Its `evaluator` is a copy whose calls are put to `answer`, or else simply made. That is valid while this lives.
    """

    def __init__(
        self,
        evaluator: Any,
        function: str,
        answer: Callable[[Question], Call] | None = None,
        *,
        simulations: bool = True,
    ) -> None:
        binding, self._target, self._function = evaluator.binding, evaluator.target, function
        graphs = [x.log_density for x in binding.code if x.role == T and simulations and binding.boxes]
        self._simulations = Simulations(BoxNames(graphs))
        self._batcher = Batcher(binding) if takes_batches(binding) else None
        if simulations:
            listen(binding, self._simulations.add)
        self.answer = answer or self.make
        self.evaluator = replace(evaluator, target=relayed(evaluator.target, self))

    def __call__(self, gradient: Vector | None) -> float:
        call = self.answer((self._function if gradient is None else GRADIENT, self._target.point.tobytes()))
        if gradient is not None:
            gradient[:] = call.gradient
        return call.value

    def make(self, question: Question) -> Call:
        target, function, position = self._target, question[0], np.frombuffer(question[1])
        target.point[:] = position
        self._simulations.taken()  # Of an evaluation that was set aside.
        gradient = np.zeros(position.size) if function == GRADIENT else NO_GRADIENT
        address = target.gradient if function == GRADIENT else target.likelihood
        value = call_compiled(address, target.point, target.data, gradient)
        simulations = self._simulations.taken()
        return Call(function, position, value, has_failed(value, simulations), gradient, simulations)

    def make_together(self, questions: Sequence[Question]) -> list[Call]:
        """Make these calls with one run of each box, in a model that `takes_batches`."""
        assert self._batcher is not None
        return self._batcher.run([partial(self.make, question) for question in questions])


class Answers:
    """These calls have been paid for. Each answers once, so counts are the same with and without them.

    Another processor rounds differently, so a call also answers for a position that differs in its last digits.
    """

    def __init__(self, calls: Iterable[Call] = ()) -> None:
        self._calls: dict[Question, list[Call]] = {}
        self.count = 0
        self.add(calls)

    def __copy__(self) -> "Answers":
        return Answers(call for calls in self._calls.values() for call in calls)

    def add(self, calls: Iterable[Call]) -> None:
        for call in calls:
            self._calls.setdefault(_coarse(call.question), []).append(call)
            self.count += 1

    def take(self, question: Question) -> Call | None:
        if not self.count or not (calls := self._calls.get(key := _coarse(question))):
            return None
        exact = (k for k, call in enumerate(calls) if call.question == question)
        position = np.frombuffer(question[1])
        close = (
            k for k, call in enumerate(calls) if np.allclose(call.position, position, _ROUNDING, _ROUNDING)
        )
        if (index := next(chain(exact, close), None)) is None:
            return None
        if len(calls) == 1:
            del self._calls[key]
        self.count -= 1
        return calls.pop(index)


def _coarse(question: Question) -> Question:
    # The shift keeps zero and its neighbours together.
    return question[0], ((np.frombuffer(question[1]) + np.pi).view(np.int64) >> _FINE_BITS).tobytes()
