"""How much probability a few real calls could have missed, as a part of the stated error.

A way to fail is pictured as a half-space of normal space. It can hold no call that was safe, and that bounds its
probability. Only the part that the final sample does not reach counts as missed.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog
from scipy.special import log_ndtr

from pymc_intrepid.base.arrays import Matrix, Vector

_DIRECTIONS, _DRAWS = 1000, 50
_MOST_FAILURES, _ITERATIONS = 6, 3
_WORST_CASE = 2.5  # In stated errors.


def _worst_direction(failure: Vector, safe: Matrix) -> Vector:
    """The normal of a half-space that holds this failure and no safe point, and is locally the likeliest such."""
    w, limits = failure, np.append(np.ones(len(safe)), -1.0)
    for _ in range(_ITERATIONS):
        solution = linprog(-w, np.vstack([safe, -failure]), limits, bounds=(-1, 1))
        w = solution.x if solution.success else w
    return w / max(np.linalg.norm(w), 1e-300)


def unseen_error(
    safe: Matrix,
    unexplained: Matrix,
    reached: Callable[[Matrix], NDArray[np.bool_]],
    probability: float,
    rng: np.random.Generator,
) -> float:
    """The error in the log probability from a half-space in a random direction, and from the worst for any failure
    that the search left `unexplained`. `reached` says at which points the final sample would have counted failure."""

    def log_gains(normals: Matrix, draws: int) -> Vector:
        offsets = (normals @ safe.T).max(axis=1, initial=0.0)
        steps = rng.standard_normal((draws, *normals.shape))
        heights = np.sqrt(offsets**2 + 2 * rng.standard_exponential((draws, len(normals))))
        points = steps + (heights - (steps * normals).sum(axis=2))[..., None] * normals
        missed = 1 - reached(points.reshape(-1, safe.shape[1])).reshape(draws, -1).mean(axis=0)
        return np.log1p(missed * np.exp(log_ndtr(-offsets)) / probability)

    normals = rng.standard_normal((_DIRECTIONS, safe.shape[1]))
    variance = np.square(log_gains(normals / np.linalg.norm(normals, axis=1, keepdims=True), 1)).mean()
    if len(unexplained):
        chosen = rng.permutation(unexplained)[:_MOST_FAILURES]
        worst = np.array([_worst_direction(x, safe) for x in chosen])
        variance += (log_gains(worst, _DRAWS).max() / _WORST_CASE) ** 2
    return float(np.sqrt(variance))
