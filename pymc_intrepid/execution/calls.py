"""Calls as records: making one, and keeping some to answer with later."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_intrepid.base.arrays import Vector
from pymc_intrepid.core.evaluator import Evaluator
from pymc_intrepid.execution.batching import Batcher, takes_batches
from pymc_intrepid.execution.interception import Results, call_compiled, listen, relayed
from pymc_intrepid.model.binding import Binding
from pymc_intrepid.model.black_box import BlackBox, BoxNames
from pymc_intrepid.model.program import LIKELIHOOD as T
from pymc_intrepid.storage.records import GRADIENT, NO_GRADIENT, Call, Question, Simulation

_LARGE = 64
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
    """Collects the runs of black boxes."""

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


class Payer:
    """Makes real calls of an evaluator's compiled code, and gives a record of each."""

    def __init__(self, evaluator: Evaluator, binding: Binding, *, with_simulations: bool) -> None:
        graphs = [x.log_density for x in binding.code if x.role == T and with_simulations]
        self._target, self._simulations = evaluator.target, Simulations(BoxNames(graphs))
        self._batcher = Batcher(binding) if takes_batches(binding) else None
        self._alive = binding, listen(binding, self._simulations.add) if with_simulations else []

    def __call__(self, question: Question) -> Call:
        target, function, position = self._target, question[0], np.frombuffer(question[1])
        target.point[:] = position
        self._simulations.taken()  # Of an evaluation that was set aside.
        gradient = np.zeros(position.size) if function == GRADIENT else NO_GRADIENT
        address = target.gradient if function == GRADIENT else target.likelihood
        value = call_compiled(address, target.point, target.data, gradient)
        simulations = self._simulations.taken()
        return Call(function, position, value, has_failed(value, simulations), gradient, simulations)

    def batch(self, questions: Sequence[Question]) -> list[Call]:
        """For a model that `takes_batches`."""
        assert self._batcher is not None
        return self._batcher.run([partial(self, question) for question in questions])


class Relay:
    """`evaluator` is a copy whose calls are put to `answer`, and is valid while this lives."""

    def __init__(self, evaluator: Any, function: str, answer: Callable[[Question], Call]) -> None:
        self._function, self._point, self.answer = function, evaluator.target.point, answer
        self.evaluator = replace(evaluator, target=relayed(evaluator.target, self))

    def __call__(self, gradient: Vector | None) -> float:
        call = self.answer((self._function if gradient is None else GRADIENT, self._point.tobytes()))
        if gradient is not None:
            gradient[:] = call.gradient
        return call.value


class Answers:
    """Calls that have been paid for. Each answers its question once, so counts are the same with and without them."""

    def __init__(self, calls: Iterable[Call] = ()) -> None:
        self._calls: dict[Question, list[Call]] = {}
        self.count = 0
        self.add(calls)

    def add(self, calls: Iterable[Call]) -> None:
        for call in calls:
            self._calls.setdefault(call.question, []).append(call)
            self.count += 1

    def clear(self) -> None:
        self._calls, self.count = {}, 0

    def take(self, question: Question) -> Call | None:
        if (calls := self._calls.get(question)) is None:
            return None
        if len(calls) == 1:
            del self._calls[question]
        self.count -= 1
        return calls.pop(0)
