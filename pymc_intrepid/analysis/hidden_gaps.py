"""Gaps that no projection of the draws happens on in many dimensions, and that the density points to.

They are only suggestions, as all cuts are. None is sought unless calls are plentiful.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.analysis.cuts import whitened
from pymc_intrepid.analysis.landmarks import LARGEST_COVERED_DIMENSION
from pymc_intrepid.analysis.target import ModeTarget
from pymc_intrepid.approximation.valleys import heights_along, in_valley
from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.evaluator import OutOfCallsError

_FEWEST_DRAWS, _DRAWS_PER_DIMENSION = 200, 8
_FEWEST_CALLS = 4000  # That any look must leave.
_FIRST_LINES, _LINES_PER_DIMENSION, _PROBES = 96, 16, 15
_FRACTIONS = np.linspace(0, 1, _PROBES + 2)
_GRADIENTS, _STEP = 24, 1e-3
# The mean square by which the whitened gradient departs from a Gaussian's. Any deep valley makes it far more.
_UNLIKE_A_GAUSSIAN = 4.0
_SEEDS, _FEWEST_OUTLIERS, _CLEAR_SPACING = 8, 5, 1.5


class _Slice(ModeTarget):
    """A target on a flat through `origin`."""

    def __init__(self, whole: ModeTarget, origin: Vector, axes: Matrix) -> None:
        self.whole, self.origin, self.axes, self.periods = whole, origin, axes, np.zeros(len(axes))
        self.reserve = whole.points_left // 2

    @property
    def points_left(self) -> int:
        return self.whole.points_left - self.reserve

    def __call__(self, points: Matrix) -> Vector:
        if points.size > self.points_left * len(self.axes):
            raise OutOfCallsError
        return self.whole(self.origin + points @ self.axes)


@dataclass(frozen=True, eq=False)
class HiddenGaps:
    """Three searches for a gap in a set of draws. None begins that would leave fewer calls than `reserve`."""

    target: ModeTarget
    reserve: int
    depth: float
    rng: np.random.Generator
    grouped: Callable[[ModeTarget, Matrix], Integers]  # Labels points in a few dimensions.

    def _affords(self, points: Matrix, calls: int) -> bool:
        count, dimension = points.shape
        enough = count >= max(_FEWEST_DRAWS, _DRAWS_PER_DIMENSION * dimension)
        spare = self.target.points_left - max(self.reserve, _FEWEST_CALLS)
        return enough and dimension > LARGEST_COVERED_DIMENSION and calls < spare

    def directions(self, points: Matrix) -> Matrix:
        """The normal of a thin valley, if there is one, from a plane fitted to where lines between draws dip."""
        dimension, lines = points.shape[1], _FIRST_LINES
        if not self._affords(points, (lines + _LINES_PER_DIMENSION * dimension) * (_PROBES + 2)):
            return points[:0]
        if len(self._dips(points, lines)) < 2:
            return points[:0]
        dips, whitening = self._dips(points, _LINES_PER_DIMENSION * dimension), whitened(points)[1]
        if len(dips) <= dimension:
            return points[:0]
        normal = np.linalg.svd((dips - dips.mean(axis=0)) @ whitening, full_matrices=False)[2][-1]
        return (whitening @ normal)[None]

    def _dips(self, points: Matrix, lines: int) -> Matrix:
        """The middle of the valley on each line between two draws that falls into one."""
        starts, ends = points[self.rng.integers(len(points), size=(2, lines))]
        low = self._in_valley(starts, ends)
        middles = _FRACTIONS @ low / np.maximum(low.sum(axis=0), 1)
        return (starts + middles[:, None] * (ends - starts))[low.any(axis=0)]

    def _in_valley(self, starts: Matrix, ends: Matrix) -> NDArray[np.bool_]:
        return in_valley(heights_along(self.target, starts, ends - starts, _FRACTIONS), self.depth)

    def outliers(self, points: Matrix) -> Integers | None:
        """Labels that set apart a few draws that lie far out together, and are too few to show their gap."""
        if not self._affords(points, 0) or (labels := _outliers(whitened(points)[0])) is None:
            return None
        # A heavy tail has such draws too, but their middle is no summit behind a valley.
        far = points[labels == 1]
        summit = self.target(far.mean(axis=0)) > np.median(self.target(far[:_PROBES]))
        return labels if summit and self._in_valley(far.mean(axis=0), points.mean(axis=0)).any() else None

    def interlocking(self, points: Matrix) -> Integers | None:
        """The labels of modes that no plane parts, if a slice through the points has several."""
        if not self._affords(points, _GRADIENTS * (points.shape[1] + 1)):
            return None
        white, _, colouring = whitened(points)
        if not 0 < len(axes := self._odd_axes(points, white, colouring)) <= LARGEST_COVERED_DIMENSION:
            return None
        labels = self.grouped(_Slice(self.target, points.mean(axis=0), axes @ colouring), white @ axes.T)
        return labels if labels.any() else None

    def _odd_axes(self, points: Matrix, white: Matrix, colouring: Matrix) -> Matrix:
        """The whitened directions along which the density is far from Gaussian. Modes interlock only in these."""
        rows = self.rng.choice(len(points), _GRADIENTS, replace=False)
        heights = self.target(points[rows, None] + _STEP * np.vstack([0 * colouring[0], colouring]))
        smooth = np.isfinite(heights).all(axis=1)
        if not smooth.any():
            return white[:0]
        departures = (heights[smooth, 1:] - heights[smooth, :1]) / _STEP + white[rows[smooth]]
        _, sizes, axes = np.linalg.svd(departures, full_matrices=False)
        return axes[np.square(sizes) / smooth.sum() > _UNLIKE_A_GAUSSIAN]


def _outliers(white: Matrix) -> Integers | None:
    best, labels = _CLEAR_SPACING, None
    for seed in np.argsort(-np.square(white).sum(axis=1))[:_SEEDS]:
        members = np.array([seed])
        for _ in range(4):
            total = white[members].sum(axis=0)
            along = white @ total / np.linalg.norm(total)
            if members.size > 1:
                # Any draw stands out along a direction that it helped to choose.
                others = total - white[members]
                lengths = np.linalg.norm(others, axis=1) + 1e-300
                along[members] = (white[members] * others).sum(axis=1) / lengths
            order = np.argsort(-along)
            spacings = -np.diff(along[order[_FEWEST_OUTLIERS - 1 : _FEWEST_OUTLIERS + len(white) // 20]])
            members = order[: _FEWEST_OUTLIERS + spacings.argmax()]
        if spacings.max() > best:
            best, labels = spacings.max(), np.isin(np.arange(len(white)), members).astype(np.int64)
    return labels
