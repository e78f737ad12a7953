"""Radial transformations: carry a radius from one direction to another along a contour of the parent."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_intrepid.base.arrays import Integers, Vector
from pymc_intrepid.kernels.jit import entry_point, kernel
from pymc_intrepid.kernels.target import call_address

# SPHERES serves a radially symmetric parent and one without usable contours: both keep the radius.
SPHERES, BOX, NUMERICAL = range(3)

# Relative to the radius. A root is far more precise than the test that the reverse move leads back.
_ROOT_TOLERANCE = 1e-13
_RETURN_TOLERANCE = 1e-8
_SLOPE_STEP = 1e-5
_MOST_DOUBLINGS = 40
_MOST_REFINEMENTS = 100


class Rays(NamedTuple):
    """A compiled parent, seen from the anchor. `point` is work space."""

    address: int
    data: Integers
    anchor: Vector
    unit: Vector
    point: Vector


@kernel
def distance_to_edge(direction: Vector, lower: Vector, upper: Vector) -> float:
    """From the origin, which lies strictly inside the box."""
    nearness = 0.0
    for index in range(direction.size):
        towards = direction[index] / (upper[index] if direction[index] > 0.0 else lower[index])
        if towards > nearness:
            nearness = towards
    return 1.0 / nearness


@kernel
def level_at(rays: Rays, direction: Vector, radius: float) -> float:
    """The parent's log density. It may be +inf, which is no fault in a mere guide, but never NaN."""
    for index in range(direction.size):
        rays.point[index] = rays.anchor[index] + rays.unit[index] * radius * direction[index]
        if not abs(rays.point[index]) < math.inf:
            return -math.inf
    level = call_address(rays.address, rays.point, rays.data, rays.point)
    return level if level > -math.inf else -math.inf


@kernel
def carry(rays: Rays, source: Vector, radius: float, destination: Vector) -> float:
    """A radius along `destination` where the parent falls through its level at `radius` along `source`.

    NaN if there is none. The root is bracketed by doubling, and refined by Chandrupatla's method (1997).
    """
    level = level_at(rays, source, radius)
    if not abs(level) < math.inf:
        return math.nan
    newest, newest_gap = radius, level_at(rays, destination, radius) - level
    across, across_gap = newest, newest_gap
    for _ in range(_MOST_DOUBLINGS):
        across, across_gap = newest, newest_gap
        newest *= 2.0 if newest_gap > 0.0 else 0.5
        newest_gap = level_at(rays, destination, newest) - level
        if (newest_gap > 0.0) != (across_gap > 0.0):
            break
    else:
        return math.nan

    step = 0.5
    for _ in range(_MOST_REFINEMENTS):
        trial = newest + step * (across - newest)
        trial_gap = level_at(rays, destination, trial) - level
        if (trial_gap > 0.0) == (newest_gap > 0.0):
            dropped, dropped_gap = newest, newest_gap
        else:
            dropped, dropped_gap = across, across_gap
            across, across_gap = newest, newest_gap
        newest, newest_gap = trial, trial_gap
        least_step = _ROOT_TOLERANCE * newest / abs(across - newest)
        if least_step > 0.5 or newest_gap == 0.0:
            return newest
        step = _next_step(newest, across, dropped, newest_gap, across_gap, dropped_gap)
        if step < least_step:
            step = least_step
        elif step > 1.0 - least_step:
            step = 1.0 - least_step
    return math.nan


@kernel
def _next_step(
    newest: float, across: float, dropped: float, newest_gap: float, across_gap: float, dropped_gap: float
) -> float:
    """How far across the bracket to try: by inverse quadratic interpolation if that is safe, else half."""
    place = (newest - across) / (dropped - across)
    rise = (newest_gap - across_gap) / (dropped_gap - across_gap)
    if not (rise * rise < place and (1.0 - rise) * (1.0 - rise) < 1.0 - place):
        return 0.5
    across_weight = newest_gap / (across_gap - newest_gap) * dropped_gap / (across_gap - dropped_gap)
    dropped_weight = newest_gap / (dropped_gap - newest_gap) * across_gap / (dropped_gap - across_gap)
    return across_weight + dropped_weight * (dropped - newest) / (across - newest)


@kernel
def log_steepness(rays: Rays, direction: Vector, radius: float) -> float:
    """log |d level / d log radius|, up to a constant."""
    inner = level_at(rays, direction, radius * (1.0 - _SLOPE_STEP))
    outer = level_at(rays, direction, radius * (1.0 + _SLOPE_STEP))
    return math.log(abs(inner - outer))


@kernel
def follow_contours(
    rays: Rays, reference: Vector, current: Vector, proposed: Vector, radius: float, gamma: float
) -> tuple[float, float]:
    """The new radius and log (d log new radius / d log radius); NaN unless the reverse move leads back.

    That test keeps the chain exact where the parent rises, jumps or is flat along a ray.
    """
    start = carry(rays, current, radius, reference)
    end = gamma * start
    new_radius = carry(rays, reference, end, proposed)
    if not abs(carry(rays, proposed, new_radius, reference) - end) < _RETURN_TOLERANCE * end:
        return math.nan, math.nan
    if not abs(carry(rays, reference, start, current) - radius) < _RETURN_TOLERANCE * radius:
        return math.nan, math.nan
    outward = log_steepness(rays, current, radius) - log_steepness(rays, reference, start)
    inward = log_steepness(rays, reference, end) - log_steepness(rays, proposed, new_radius)
    return new_radius, outward + inward


def normal_parent_data(mu: Vector, sigma: Vector) -> Integers:
    """The dimension, then the bits of each mean and standard deviation."""
    return np.concatenate([[mu.size], np.column_stack([mu, sigma]).ravel().view(np.int64)])


@entry_point
def normal_parent(position: Any, data: Any, out: Any) -> float:
    """A function of `MODEL_SIGNATURE` that reads `normal_parent_data`."""
    level = 0.0
    for index in range(data[0]):
        mu = np.int64(data[2 * index + 1]).view(np.float64)
        sigma = np.int64(data[2 * index + 2]).view(np.float64)
        score = (position[index] - mu) / sigma
        level -= 0.5 * score * score
    return level
