"""Scouts that climb from a real failure to its design point in tens of calls.

Each is a generator that yields points of normal space and is sent their margins, so that several can share a batch.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize, nnls
from scipy.special import expit

from pymc_intrepid.base.arrays import Matrix, Vector

_NUDGE = 0.05
# A scout aims this far into failure, since on the safe side another mechanism may set the margin.
_DEPTH = 0.15
_ARRIVED, _ALIGNED = 0.5, 0.9  # A step's length, and the cosine between a design point and the slope there.
_PARALLEL = 0.999  # As a cosine.
_ITERATIONS, _QUARTERINGS = 4, 2
_FLAT_ROUNDS, _FLAT_SPREAD, _SHARPNESS = 12, 1.5, 20.0
_SMOOTH_BLUR, _FLAT_BLUR = 0.1, 0.25

Scout = Generator[Matrix, Vector, None]


@dataclass(eq=False)
class Region:
    """A region is what a scout has learnt of a way to fail: its likeliest point, and planes that it lies beyond."""

    anchor: Vector
    normals: Matrix
    offsets: Vector
    blur: float = _FLAT_BLUR  # How far off the planes may be.
    settled: bool = False

    @classmethod
    def beyond(cls, point: Vector) -> "Region":
        radius = np.linalg.norm(point)
        return cls(point, point[None] / max(radius, 1e-9), np.array([radius]))

    def move_to(self, point: Vector) -> None:
        """Become the half-space beyond this point."""
        plane = Region.beyond(point)
        self.anchor, self.normals, self.offsets = point, plane.normals, plane.offsets

    def shortfall(self, points: Matrix) -> Vector:
        """How far each point is from the region; negative within it."""
        return (self.offsets - points @ self.normals.T).max(axis=1)


def _nearest_beyond(normals: Matrix, offsets: Vector) -> Vector:
    """The point nearest the origin that lies beyond all these planes, by Lawson and Hanson's least distance method."""
    matrix, goal = np.vstack([normals.T, offsets]), np.append(np.zeros(normals.shape[1]), 1.0)
    residual = matrix @ nnls(matrix, goal)[0] - goal
    return residual[:-1] / max(-residual[-1], 1e-12)


def _plane_at(point: Vector, margin: float) -> Generator[Matrix, Vector, Vector | None]:
    """The normal, offset and steepness of the plane on which the margin's tangent is zero, if it has a slope."""
    nudges = np.where(point < 0, -_NUDGE, _NUDGE)
    if not abs(margin) < 1e100:
        return None
    slope = (np.clip((yield point + np.diag(nudges)), -1e150, 1e150) - margin) / nudges
    if not 0 < (steepness := float(np.linalg.norm(slope))) < 1e100:
        return None
    height = float(-slope @ point / steepness)
    # A margin that levels off in failure would send the scout past the origin.
    offset = max(height + margin / steepness, min(height / 3, height - 1))
    return np.array([*-slope / steepness, offset, steepness])


def by_slopes(region: Region, margin: float) -> Scout:
    """Hasofer and Lind's iteration, kept among failures. It takes one gradient if the margin is linear.

    A plane whose foot proves safe is kept for the next step, so that the scout finds a corner where several meet.
    """
    point = safe = region.anchor
    kept, safe_margin = np.empty((0, point.size + 2)), np.inf
    for turn in range(_ITERATIONS):
        plane = yield from _plane_at(point, margin)
        if plane is not None and (kept[:, :-2] @ plane[:-2] > _PARALLEL).any():
            # What stopped the last step is steep, and sets the margin only on the safe side.
            plane = yield from _plane_at(safe, safe_margin)
        if plane is None:
            return
        planes = np.vstack([kept, plane])
        normals, offsets = planes[:, :-2], planes[:, -2]
        aim, value = _nearest_beyond(normals, offsets + _DEPTH), margin
        if not (arrived := bool(np.linalg.norm(aim - point) < _ARRIVED)):
            (value,) = yield aim[None]
            arrived = bool((abs(value / planes[:, -1] - offsets + normals @ aim) < _SMOOTH_BLUR).any())
        if arrived:
            region.anchor = _nearest_beyond(normals, offsets)
            region.normals, region.offsets = normals, offsets
            region.settled, region.blur = True, _SMOOTH_BLUR
            return
        if value > 0:
            safe, safe_margin, aim, value, kept = aim, value, point, margin, planes
            for _ in range(_QUARTERINGS):  # Bisection would take twice as many batches, each of one point.
                line = np.linspace(safe, aim, 5)
                values = np.array([safe_margin, *(yield line[1:-1]), value])
                first = 1 + int(np.argmax(values[1:] <= 0))
                safe, safe_margin, aim, value = line[first - 1], values[first - 1], line[first], values[first]
        gain, point, margin = np.linalg.norm(point) - np.linalg.norm(aim), aim, value
        kept = kept[kept[:, :-2] @ point > kept[:, -2] - _DEPTH]
        region.move_to(point)
        if turn and gain < _DEPTH:
            break
    region.settled = bool(normals[-1] @ point > _ALIGNED * np.linalg.norm(point))


def _separating(failures: Matrix, safe: Matrix, start: Vector) -> Vector:
    """The w for which w · x > 1 best tells failures from safe points, by logistic regression."""
    points = np.vstack([failures, safe])
    signs = np.repeat([_SHARPNESS, -_SHARPNESS], [len(failures), len(safe)])

    def loss(w: Vector) -> tuple[float, Vector]:
        scores = signs * (1 - points @ w)
        slope = 2 * _SHARPNESS * w - signs * expit(scores) @ points
        return np.logaddexp(0, scores).sum() + _SHARPNESS * w @ w, slope

    return minimize(loss, start, jac=True, method="L-BFGS-B").x


def by_signs(
    region: Region, safe: Matrix, apart: Callable[[Matrix], Matrix], rng: np.random.Generator
) -> Scout:
    """Fit a plane between failures and safe points, and call the margin on it. This needs no slope.

    `apart` moves points out of the regions that are already known.
    """
    failures, dimension = region.anchor[None], region.anchor.size
    w = region.anchor / max(float(region.anchor @ region.anchor), 1e-9)
    for _ in range(_FLAT_ROUNDS):
        w = _separating(failures, safe, w)
        region.move_to(w / max(float(w @ w), 1e-2))
        steps = _FLAT_SPREAD * rng.standard_normal((2 + 2 * dimension // 3, dimension))
        points = apart(region.anchor + steps - steps @ region.normals.T @ region.normals)
        failed = (yield points) <= 0
        failures, safe = np.vstack([failures, points[failed]]), np.vstack([safe, points[~failed]])
    region.settled = True
