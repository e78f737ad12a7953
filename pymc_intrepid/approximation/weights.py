"""Importance weights: whether a few of them dominate, and resampling by them."""

import numpy as np
from scipy.special import softmax

from pymc_intrepid.base.arrays import Integers, Vector

# At an index of 1 the weights would have no mean. Near it, most samples understate both mean and error.
_HEAVY_INDEX, _HEAVY_MASS = 0.8, 0.1


def are_heavy_tailed(log_weights: Vector) -> bool:
    """By the largest weight, and by Hill's estimate of the tail's Pareto index."""
    count = int(min(log_weights.size / 5, 3 * np.sqrt(log_weights.size)))
    tail = np.sort(log_weights)[-count - 1 :]
    allowed = _HEAVY_INDEX * (count + np.sqrt(count))  # With one standard error to spare.
    return bool(softmax(log_weights).max() > _HEAVY_MASS or (tail[1:] - tail[0]).sum() > allowed)


def truncated(log_weights: Vector) -> Vector:
    """With the heaviest √n brought down to the lightest of them."""
    return np.minimum(log_weights, np.sort(log_weights)[-int(np.sqrt(log_weights.size))])


def resampled(weights: Vector, count: int, rng: np.random.Generator) -> Integers:
    """Systematic resampling, in random order."""
    totals = np.cumsum(weights)
    return rng.permutation(np.searchsorted(totals, totals[-1] * (rng.random() + np.arange(count)) / count))
