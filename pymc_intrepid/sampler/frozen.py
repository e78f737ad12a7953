"""The refusal of a chain that a hard constraint keeps from moving. It would otherwise pass for perfectly mixed."""

from typing import Self

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.problem import Problem

# As a share of a coordinate's size, a movement that rounding alone allows.
_ROUNDING = 1e-12


class FrozenChainError(ValueError):
    """No move has changed the variables that its arguments name."""

    @classmethod
    def of(cls, problem: Problem, coordinates: Integers) -> Self:
        return cls(*(problem.names[k] for k in np.unique(problem.variables[coordinates])))


def is_pinned(problem: Problem, position: Vector, index: int, step: float) -> bool:
    """Whether the density is zero a step to either side."""
    for signed in (step, -step):
        neighbour = position.copy()
        neighbour[index] += signed
        if problem(neighbour[None])[0] > -np.inf or problem.exhausted:
            return False
    return True


def require_volume(problem: Problem, position: Vector, peaks: Matrix) -> None:
    """Raise if a tuned chain is still at a peak in some coordinate, because an equality holds it there."""
    sizes = _ROUNDING * np.maximum(np.abs(position), problem.unit)
    still = np.flatnonzero((np.abs(position - peaks) < sizes).any(axis=0)).tolist()
    if problem.names and (pinned := [k for k in still if is_pinned(problem, position, k, 10 * sizes[k])]):
        raise FrozenChainError.of(problem, np.array(pinned))
