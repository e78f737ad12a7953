"""The record of a costly call, as the log holds it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_intrepid.base.arrays import Vector

# What a call can be of. The gradient's value is the whole log density.
LIKELIHOOD, GRADIENT, MARGIN, DETERMINISTICS = "likelihood", "gradient", "margin", "deterministics"
Question = tuple[str, bytes]  # One of those, and a position.

NO_GRADIENT = np.empty(0)


class Simulation(NamedTuple):
    """One run of a black box."""

    name: str
    inputs: list[Any]
    outputs: list[Any]


class Call(NamedTuple):
    """One evaluation of a `function` at a position, with the runs of black boxes that it took."""

    function: str
    position: Vector
    value: float
    failed: bool
    gradient: Vector = NO_GRADIENT
    simulations: Sequence[Simulation] = ()

    @property
    def question(self) -> Question:
        return self.function, self.position.tobytes()
