"""A mixture for each block, all fitted at once."""

from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.kernels.gibbs.blocks import Mixtures

_COMPONENTS, _ITERATIONS = 6, 6
# The weight of a last component as wide as the prior, through which a mode that was missed can still be reached.
_DEFENSIVE = 0.03


def by_block(values: Any, members: Integers, padding: float) -> Any:
    """The last axis, of coordinates, becomes axes of blocks and slots."""
    return np.where(members >= 0, values[..., members], padding)


def _seeds(points: Any, masses: Matrix) -> Any:
    """Points that lie far apart, so that each mode gets a component before any gets a second."""
    rows = np.arange(len(points))
    distances, seeds = np.where(masses > 0, np.inf, 0.0), []
    for _ in range(_COMPONENTS):
        seeds.append(points[rows, distances.argmax(axis=1)])
        distances = np.minimum(distances, np.square(points - seeds[-1][:, None]).sum(axis=-1))
    return np.stack(seeds, axis=1)


def fitted_mixtures(
    members: Integers,
    states: Matrix,
    masses: Matrix,
    scales: Vector,
    centre: Vector,
    unit: Vector,
    defensive: float = _DEFENSIVE,
) -> Mixtures:
    """`masses` weigh each state in each block. `scales` are the sizes of steps within a mode."""
    scale, identity = by_block(scales, members, 1.0), np.eye(members.shape[1])
    points = (by_block(states, members, 0.0) / scale).transpose(1, 0, 2)
    masses = (masses / masses.sum(axis=0)).T
    centres = _seeds(points, masses)
    roots, weights = np.broadcast_to(identity, (*centres.shape, members.shape[1])), np.ones(centres.shape[:2])
    for _ in range(_ITERATIONS):
        standard = (points[:, None] - centres[:, :, None]) @ np.linalg.inv(roots).mT
        heights = np.log(weights) - np.log(np.diagonal(roots, axis1=-2, axis2=-1)).sum(axis=-1)
        parts = softmax(heights[..., None] - 0.5 * np.square(standard).sum(axis=-1), axis=1) * masses[:, None]
        weights = parts.sum(axis=-1) + 1e-12
        centres = (parts @ points + 1e-12 * centres) / weights[..., None]
        offsets = points[:, None] - centres[:, :, None]
        covariances = (offsets * parts[..., None]).mT @ offsets / weights[..., None, None]
        # A component that rests on few points is given about the width of a step.
        prior_weight = np.maximum(1 / (1 + weights * len(states) / 2), 1e-3)[..., None, None]
        floor = 1e-9 * np.trace(covariances, axis1=-2, axis2=-1)[..., None, None]
        roots = np.linalg.cholesky(
            (1 - prior_weight) * covariances + (0.25 * prior_weight + floor) * identity
        )
    weights = np.where(weights > 1e-6, weights + 0.02, 0.0)
    weights = np.column_stack(
        [(1 - defensive) * weights / weights.sum(1, keepdims=True), np.full(len(members), defensive)]
    )
    centres = np.concatenate([centres * scale[:, None], by_block(centre, members, 0.0)[:, None]], axis=1)
    wide = by_block(unit, members, 1.0)[:, None, :, None] * identity
    roots = np.concatenate([0.9 * roots * scale[:, None, :, None], wide], axis=1)
    return mixtures_of(members, weights, centres, roots)


def mixtures_of(members: Integers, weights: Matrix, centres: Any, roots: Any) -> Mixtures:
    log_widths = np.log(np.diagonal(roots, axis1=-2, axis2=-1)) * (members >= 0)[:, None]
    log_heights = np.log(np.maximum(weights, 1e-300)) - log_widths.sum(axis=-1)
    heights = np.exp(log_heights - log_heights.max(axis=1, keepdims=True))
    return Mixtures(*map(np.ascontiguousarray, (weights, centres, roots, heights)))


def wide_mixtures(members: Integers, centre: Vector, unit: Vector) -> Mixtures:
    roots = by_block(unit, members, 1.0)[:, None, :, None] * np.eye(members.shape[1])
    return mixtures_of(members, np.ones((len(members), 1)), by_block(centre, members, 0.0)[:, None], roots)
