"""Learn the shape of a parent's contours by probing its density.

Every case of contours gives an exact chain, so a wrong verdict here costs only efficiency.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector

_RAYS = 32
# In spreads from the centre. A climb that goes further is heading into a funnel or an improper tail.
_FURTHEST_MODE = 8.0
# In spreads. A support that reaches this far counts as unbounded.
_FURTHEST_EDGE = 1e6


@dataclass
class ParentShape:
    """What probing shows of a parent's contours. `levels` gives the log density of each row, and never NaN."""

    levels: Callable[[Matrix], Vector]
    draws: Matrix
    centre: Vector
    spread: Vector

    @cached_property
    def _draw_levels(self) -> Vector:
        levels = self.levels(self.draws)
        return levels[np.isfinite(levels)]

    @cached_property
    def _directions(self) -> Matrix:
        directions = np.random.default_rng(0).normal(size=(_RAYS, self.centre.size))
        return directions / np.linalg.norm(directions, axis=1, keepdims=True)

    @cached_property
    def flat(self) -> bool:
        return _all_equal(self._draw_levels)

    @cached_property
    def box(self) -> tuple[Vector, Vector] | None:
        """The support's edges along the axes through the centre, if they are all finite."""
        axes = np.diag(self.spread)
        below, above = self._reach(self.centre, -axes), self._reach(self.centre, axes)
        if not ((below + above > 0) & (below + above < np.inf)).all():
            return None
        lower, upper = self.centre - below * self.spread, self.centre + above * self.spread
        return self._rounded(lower, 10), self._rounded(upper, 10)

    def uniform_on_box(self) -> bool:
        if not self.flat or self.box is None:
            return False
        inside = np.random.default_rng(0).uniform(*self.box, (8 * _RAYS, self.centre.size))
        return _all_equal(self.levels(inside))

    @cached_property
    def peak(self) -> Vector | None:
        """The mode, if the parent falls along every ray from it."""
        if self.flat:
            return None
        mode = self._climb()
        return mode if mode is not None and self.falls_from(mode) else None

    def symmetric_about(self, anchor: Vector) -> bool:
        radii = np.quantile(np.linalg.norm(self.draws - anchor, axis=1), [0.05, 0.3, 0.7, 0.95])
        directions = np.vstack([self._directions, -self._directions])
        rings = [self.levels(anchor + radius * directions) for radius in radii]
        return all(_all_equal(ring) or (ring == -np.inf).all() for ring in rings)

    def falls_from(self, anchor: Vector) -> bool:
        """Whether each ray falls through all the levels at which the parent has its mass."""
        offsets = np.vstack([self.draws[:_RAYS] - anchor, self._directions * self.spread])
        reach = self._reach(anchor, offsets)
        if self._draw_levels.size == 0 or not (reach > 0).all():
            return False
        multiples = np.minimum(reach / 4, 1.0)[:, None] * np.r_[0.0, np.geomspace(0.01, 3.9, 40)]
        for offset, along in zip(offsets, multiples, strict=True):
            levels = self.levels(anchor + along[:, None] * offset)
            if not ((levels[1:] < levels[:-1]) | (levels[1:] == -np.inf)).all():
                return False
        # A cliff at the edge of the support cuts contours short.
        bounded = reach < np.inf
        edges = anchor + reach[bounded, None] * offsets[bounded]
        return bool((self.levels(edges) < self._draw_levels.min()).all())

    def _reach(self, origin: Vector, offsets: Matrix) -> Vector:
        """The multiple of each offset that is last inside the support: inf if none, 0 if all are outside."""
        reach = np.full(len(offsets), np.inf)
        bounded = self.levels(origin + _FURTHEST_EDGE * offsets) == -np.inf
        offsets = offsets[bounded]
        inside, outside = np.zeros(len(offsets)), np.full(len(offsets), _FURTHEST_EDGE)
        for _ in range(72):
            middle = 0.5 * (inside + outside)
            supported = self.levels(origin + middle[:, None] * offsets) > -np.inf
            inside, outside = np.where(supported, middle, inside), np.where(supported, outside, middle)
        reach[bounded] = inside
        return reach

    def _climb(self) -> Vector | None:
        from scipy.optimize import minimize  # Slow to import, and the default sampler does not need it.

        size, step = self.centre.size, 1e-4
        stencil = step * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        start = self.levels(self.centre[None])[0]
        if not np.isfinite(start):
            return None

        def depth_and_slope(whitened: Vector) -> tuple[float, Vector]:
            depths = start - self.levels(self.centre + self.spread * (whitened + stencil))
            if not np.isfinite(depths).all():
                return 1.0, np.zeros(size)  # Worse than the start, so the line search backs away.
            return depths[0], (depths[1 : size + 1] - depths[size + 1 :]) / (2 * step)

        bounds = [(-_FURTHEST_MODE, _FURTHEST_MODE)] * size
        options = {"ftol": 0.0, "gtol": 1e-9, "maxfun": 200}
        found = minimize(depth_and_slope, np.zeros(size), jac=True, bounds=bounds, options=options).x
        return (
            self._rounded(self.centre + self.spread * found, 6) if abs(found).max() < _FURTHEST_MODE else None
        )

    def _rounded(self, position: Vector, digits: int) -> Vector:
        """Drop the search's noise, so that a mode at zero is found at zero."""
        decimals = digits - np.floor(np.log10(self.spread))
        return np.array([round(float(x), int(n)) + 0.0 for x, n in zip(position, decimals, strict=True)])


def _all_equal(levels: Vector) -> bool:
    if levels.size == 0 or not np.isfinite(levels).all():
        return False
    return bool(np.ptp(levels) < 1e-4 + 1e-6 * abs(levels[0]))
