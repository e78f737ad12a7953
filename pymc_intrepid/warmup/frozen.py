"""The refusal of a chain that a hard constraint keeps from moving. It would otherwise pass for perfectly mixed."""

from typing import Self

import numpy as np

from pymc_intrepid.arrays import Integers, Matrix, Vector
from pymc_intrepid.landscape import Landscape

# As a share of a coordinate's size, a movement that rounding alone allows.
_ROUNDING = 1e-12


class FrozenChainError(ValueError):
    """No move has changed the variables that its arguments name."""

    @classmethod
    def of(cls, landscape: Landscape, coordinates: Integers) -> Self:
        return cls(*(landscape.names[k] for k in np.unique(landscape.variables[coordinates])))


def is_pinned(landscape: Landscape, position: Vector, index: int, step: float) -> bool:
    """Whether the density is zero a step to either side."""
    for signed in (step, -step):
        neighbour = position.copy()
        neighbour[index] += signed
        if landscape(neighbour[None])[0] > -np.inf or landscape.exhausted:
            return False
    return True


def require_volume(landscape: Landscape, position: Vector, peaks: Matrix) -> None:
    """Raise if a tuned chain is still at a peak in some coordinate, because an equality holds it there."""
    sizes = _ROUNDING * np.maximum(np.abs(position), landscape.unit)
    still = np.flatnonzero((np.abs(position - peaks) < sizes).any(axis=0)).tolist()
    if landscape.names and (pinned := [k for k in still if is_pinned(landscape, position, k, 10 * sizes[k])]):
        raise FrozenChainError.of(landscape, np.array(pinned))
