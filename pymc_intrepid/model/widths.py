"""Where a prior that cannot be drawn from has its mass, judged by probing its density."""

import numpy as np

from pymc_intrepid.base.arrays import Vector
from pymc_intrepid.kernels.target import Target, log_densities

_STEPS = np.logspace(-9, 13, 23)
_MOST_PROBED = 64
_PASSES = 4


def _along(target: Target, position: Vector, index: int, values: Vector) -> Vector:
    rows = np.tile(position, (len(values), 1))
    rows[:, index] = values
    return log_densities(target, rows, prior_only=True)


def _reach(target: Target, position: Vector, index: int, sign: float, level: float) -> float:
    """How far the prior stays above `level` on one side. Infinite if it never falls below."""
    steps = _STEPS
    for _ in range(3):
        above = np.flatnonzero(_along(target, position, index, position[index] + sign * steps) >= level)
        last = above[-1] if above.size else 0
        if last == len(steps) - 1:
            return np.inf if steps is _STEPS else float(steps[-1])
        steps = np.linspace(steps[last], steps[last + 1], 16)
    return float(steps[0])


def _centre_and_width(target: Target, start: Vector, index: int) -> tuple[float, float]:
    position, width = start.copy(), np.inf
    if _along(target, position, index, position[index : index + 1])[0] == -np.inf:
        candidates = position[index] + np.outer(_STEPS, [1.0, -1.0]).ravel()
        position[index] = candidates[_along(target, position, index, candidates).argmax()]
    for _ in range(_PASSES):
        # A normal density falls by a half at one standard deviation.
        level = _along(target, position, index, position[index : index + 1])[0] - 0.5
        below, above = (_reach(target, position, index, sign, level) for sign in (-1.0, 1.0))
        width = (below + above) / 2
        if width == np.inf:
            break
        position[index] += (above - below) / 2
        if abs(above - below) < width:
            break
    return position[index], width


def probed_widths(target: Target, position: Vector, part: slice) -> tuple[Vector, Vector]:
    """A centre and a width for each coordinate of one variable. The width is infinite where it is flat."""
    indices = np.arange(part.start, part.stop)
    probed = indices[:: -(-len(indices) // _MOST_PROBED)]
    centres, widths = np.transpose([_centre_and_width(target, position, index) for index in probed])
    nearest = np.searchsorted(probed, indices, side="right") - 1
    return position[part] + (centres - position[probed])[nearest], widths[nearest]
