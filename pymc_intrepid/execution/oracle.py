"""Real calls by the batch, with their simulations: from the log if it has them, and otherwise from the workers."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.storage.records import Call, Simulation

# By how much another processor may round a position differently.
ROUNDING = 1e-11


class Oracle:
    """`connect` makes an evaluator that reports its new calls to the function that it is given."""

    def __init__(
        self, connect: Callable[[Callable[[list[Call]], None]], Any], replayed: Iterable[Call]
    ) -> None:
        self._simulations = {
            call.position.tobytes(): call.simulations for call in replayed if call.simulations
        }
        self._latest: dict[bytes, Sequence[Simulation]] = {}
        self._listening = False
        self.evaluator = connect(self._hear)

    def _hear(self, calls: list[Call]) -> None:
        if self._listening:
            self._latest |= {call.position.tobytes(): call.simulations for call in calls}

    def __call__(self, points: Matrix) -> tuple[Vector, list[Sequence[Simulation]]]:
        self._latest, self._listening = {}, True
        try:
            values = self.evaluator(points)
        finally:
            self._listening = False
        return values, [self._latest.get(x.tobytes()) or self._replayed(x) for x in points]

    def _replayed(self, position: Vector) -> Sequence[Simulation]:
        """A failure run's log also answers for a position that another processor has rounded differently."""
        if position.tobytes() in self._simulations:
            return self._simulations[position.tobytes()]
        near = (
            x
            for key, x in self._simulations.items()
            if np.allclose(np.frombuffer(key), position, ROUNDING, ROUNDING)
        )
        return next(near, ())
