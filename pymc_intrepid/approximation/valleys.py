"""The test of whether a valley parts two points."""

from collections.abc import Callable, Iterable

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector

# The middle is tried by itself first, since it usually settles the matter.
_FRACTIONS = (np.array([0.5]), np.array([0.2, 0.8, 0.35, 0.65, 0.07, 0.93]))


def stays_above(
    density: Callable[[Matrix], Vector],
    start: Vector,
    step: Vector,
    level: float,
    fractions: Iterable[Vector] = _FRACTIONS,
    widening: Vector | None = None,
) -> bool:
    """Whether the log density is at least `level` at each batch of `fractions` along a step.

    The step is straight, unless `widening` gives the log of the factor by which each coordinate's width grows along
    it. Each then moves in proportion to its width, which keeps the path inside a funnel.
    """
    rates = np.full(step.size, 1e-100) if widening is None else widening + 1e-100
    return all(
        (density(start + np.expm1(batch[:, None] * rates) / np.expm1(rates) * step) >= level).all()
        for batch in fractions
    )
