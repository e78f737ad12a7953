"""How low the density falls on the way from one point to another."""

from dataclasses import dataclass

import numpy as np

from pymc_intrepid.analysis.cuts import Pieces
from pymc_intrepid.analysis.target import ModeTarget
from pymc_intrepid.approximation.valleys import heights_along, stays_above
from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.base.periods import wrapped

_MOST_BENDS = 7
_TRIALS = 12


@dataclass(frozen=True, eq=False)
class Paths:
    """The straight and bent paths between points of one target."""

    target: ModeTarget
    pieces: Pieces
    scale: Vector  # The spread within a piece.
    probes: int  # On a line whose verdict is final.
    rng: np.random.Generator

    def step(self, starts: Matrix, ends: Matrix) -> Matrix:
        return wrapped(ends - starts, self.target.periods)

    def lowest(self, starts: Matrix, ends: Matrix, probes: int) -> Vector:
        """The least log density at even steps along each straight line, its ends left out."""
        fractions = np.arange(1, probes + 1) / (probes + 1)
        return heights_along(self.target, starts, self.step(starts, ends), fractions).min(axis=0)

    def detour(
        self, start: Vector, end: Vector, level: float, around: Matrix, bends: int = _MOST_BENDS
    ) -> bool:
        """Whether a path above `level` was found. The draws `around` suggest where it might go."""
        if self.straight(start, end, level):
            return True
        if bends == 0:
            return False
        corner, step = self._draw_between(start, end, level, around), self.step(start, end)
        if corner is None:
            corner = self._sidestep(start + step / 2, step, level, around)
        return corner is not None and all(
            self.detour(*ends, level, around, bends - 1) for ends in ((start, corner), (corner, end))
        )

    def _draw_between(self, start: Vector, end: Vector, level: float, around: Matrix) -> Vector | None:
        """A draw above `level` that is well nearer to both ends than they are to each other."""
        reach = np.maximum(*(np.square(self.step(x, around) / self.scale).sum(axis=1) for x in (start, end)))
        nearest = np.argsort(reach, kind="stable")[:4]
        nearest = nearest[reach[nearest] < 0.6 * np.square(self.step(start, end) / self.scale).sum()]
        high = nearest[self.target(around[nearest]) >= level]
        return around[high[0]] if high.size else None

    def straight(self, start: Vector, end: Vector, level: float) -> bool:
        """Whether the line between two points stays above `level`."""
        step = self.step(start, end)
        # A gap in the support can be narrower than any even steps, but the draws have shown where it is.
        with np.errstate(all="ignore"):
            crossings = (self.pieces.offsets - self.pieces.normals @ start) / (self.pieces.normals @ step)
        crossings = crossings[(crossings > 0) & (crossings < 1)][:8]
        even = np.arange(1, self.probes + 1) / (self.probes + 1)
        batches = np.append(crossings, 0.5), even[even != 0.5]
        return stays_above(self.target, start, step, level, batches)

    def _sidestep(self, middle: Vector, step: Vector, level: float, around: Matrix) -> Vector | None:
        """Climb from the middle of a line at right angles to it, for a point well above `level`."""
        if middle.size == 1:
            return None
        length = float(np.linalg.norm(step / self.scale))
        along = step / self.scale / length
        point, height, stride, stalls = middle, float(self.target(middle)), 0.3 * length, 0
        for _ in range(20 + 4 * min(middle.size, 50)):
            if height > level + 1.5 or stalls > 5:
                break
            first, second = self.rng.integers(len(around), size=(2, _TRIALS))
            directions = self.step(around[first], around[second]) / self.scale
            directions[-3:] = self.rng.standard_normal((3, middle.size))
            directions -= np.outer(directions @ along, along)
            directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
            moves = directions * self.scale * stride * np.exp(self.rng.normal(0, 0.7, (_TRIALS, 1)))
            trials = point + np.vstack([moves, -moves])
            # Going further aside than the line is long would make no progress towards its end.
            trials = trials[np.linalg.norm((trials - middle) / self.scale, axis=1) < 0.8 * length]
            heights = self.target(trials)
            gain = heights.max() - height if heights.size and heights.max() > -np.inf else 0.0
            if gain > 0:
                point, height = trials[np.argmax(heights)], float(heights.max())
            stalls = 0 if gain > 0.03 * max(level - height, 1.0) else stalls + 1
            if gain <= 0 and height > -np.inf:
                stride /= 3
        return point if height >= level else None
