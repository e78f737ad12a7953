"""The test of whether a valley of the log density parts two points."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.base.arrays import Matrix, Vector

# In nats, how far below both its sides the log density must fall for them to be two modes.
DEPTH = 3.0
# The middle is tried by itself first, since it usually settles the matter.
_FRACTIONS = (np.array([0.5]), np.array([0.2, 0.8, 0.35, 0.65, 0.07, 0.93]))


def heights_along(
    density: Callable[[Matrix], Vector],
    starts: Matrix,
    steps: Matrix,
    fractions: Vector,
    widening: Vector | None = None,
) -> Matrix:
    """The log density at these fractions of one step, or of each of several, by fraction and then by step.

    A step is straight, unless `widening` gives the log of the factor by which each coordinate's width grows along
    it. Each then moves in proportion to its width, which keeps the path inside a funnel.
    """
    rates = 1e-100 if widening is None else widening + 1e-100
    points = starts + np.expm1(fractions.reshape(-1, *[1] * steps.ndim) * rates) / np.expm1(rates) * steps
    return density(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])


def in_valley(heights: Matrix, depth: float = DEPTH) -> NDArray[np.bool_]:
    """Which heights lie `depth` below both an earlier one and a later one, along the first axis."""
    rims = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    return heights < rims - depth


def stays_above(
    density: Callable[[Matrix], Vector],
    start: Vector,
    step: Vector,
    level: float,
    fractions: Iterable[Vector] = _FRACTIONS,
    widening: Vector | None = None,
) -> bool:
    """Whether the log density is at least `level` along a step. It stops at the first batch that falls short."""
    return all((heights_along(density, start, step, batch, widening) >= level).all() for batch in fractions)
