"""Circular coordinates. `periods` has each coordinate's period, or 0 if it has none."""

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector


def wrapped(offsets: Matrix, periods: Vector) -> Matrix:
    """Circular coordinates, moved by whole periods to lie about zero."""
    if not periods.any():
        return offsets
    return offsets - periods * np.round(offsets / np.where(periods > 0, periods, 1.0))


def wrapped_about(positions: Matrix, middles: Vector, periods: Vector) -> Matrix:
    return middles + wrapped(positions - middles, periods)


def far_from_seams(positions: Matrix, periods: Vector) -> Vector:
    """The middle of a period for each circular coordinate, such that its ends lie where draws are fewest."""
    middles = np.zeros(periods.size)
    for index in np.flatnonzero(periods):
        angles = np.sort(positions[:, index] % periods[index])
        reach = 1 + angles.size // 500
        spans = np.append(angles[reach:], angles[:reach] + periods[index]) - angles
        widest = int(np.argmax(spans))
        middles[index] = angles[widest] + spans[widest] / 2 - periods[index] / 2
    return middles


def unrolled(positions: Matrix, periods: Vector) -> Matrix:
    """The positions, with each circle cut open where they are fewest."""
    return wrapped_about(positions, far_from_seams(positions, periods), periods)
