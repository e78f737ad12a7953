"""A proposal under which the coordinates of normal space are independent, each with a histogram of its own.

Where any one of many inputs can cause failure, or any few of them together, there are too many regions to give each a
chart. A product of marginals covers every combination, including those that no search has met.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d
from scipy.special import ndtr, ndtri

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.reliability.design_points import FURTHEST_SCORE
from pymc_intrepid.reliability.normal_space import log_normal

_HALF = np.append([0.0, 1.0, 1.5], np.arange(2, FURTHEST_SCORE + 0.1, 0.25))
_EDGES = np.append(-_HALF[:0:-1], _HALF)
_SIGNS = np.sign(_EDGES[1:] + _EDGES[:-1])
# The normal's probability beyond each bin's outer edge, and within the bin.
_BEYOND = ndtr(-np.maximum(abs(_EDGES[1:]), abs(_EDGES[:-1])))
_WITHIN = abs(np.diff(ndtr(-abs(_EDGES))))
_WIDE = np.diff(ndtr(_EDGES / 4)) / np.ptp(ndtr(_EDGES / 4))
_WIDE_COORDINATES = 0.7  # In each draw, on average, whatever the failures have shown.
_BLUR = np.array([0.1, 0.8, 0.1])


def _bins(points: Matrix) -> Integers:
    return np.searchsorted(_EDGES[1:-1], points)


@dataclass(frozen=True, eq=False)
class Histograms:
    """This proposal has a row of `chances` for each coordinate's bins. Within a bin the shape is the normal's."""

    chances: Matrix

    def draws(self, counts: list[int], rng: np.random.Generator) -> Iterator[Matrix]:
        for count in counts:
            bins = np.column_stack([rng.choice(row.size, count, p=row) for row in self.chances])
            yield -_SIGNS[bins] * ndtri(_BEYOND[bins] + rng.random(bins.shape) * _WITHIN[bins])

    def log_density(self, points: Matrix) -> Vector:
        tilts = np.log(self.chances / _WITHIN)[np.arange(points.shape[1]), _bins(points)].sum(axis=1)
        return np.where(abs(points).max(axis=1) > FURTHEST_SCORE, -np.inf, log_normal(points) + tilts)


def fit_histograms(points: Matrix, masses: Vector, count: float) -> Histograms:
    """Fit them to failures whose `masses` sum to 1, and which are worth `count` independent ones.

    Each is shrunk towards the mean of all by James and Stein's rule, so that inputs which seem alike learn together.
    """
    dimension = points.shape[1]
    own = np.array([np.bincount(column, masses, _WITHIN.size) for column in _bins(points).T], float)
    own += _WITHIN / (1 + count)
    # In the tails a bin's neighbours are the best guide to it. In the bulk a blur would widen every input.
    tails = own * (ndtr(-2.1) > _BEYOND)
    own += convolve1d(tails, _BLUR) - tails
    common = own.mean(axis=0)
    misfits = count * (np.square(own - common) / (common + 1 / (1 + count))).sum(axis=1, keepdims=True)
    noise = (common / (common + 1 / (1 + count))).sum()
    fitted = common + np.maximum(1 - 2 * noise / (misfits + 1e-300), 0) * (own - common)
    wide = _WIDE_COORDINATES / (1 + dimension)
    return Histograms((1 - wide) * fitted / fitted.sum(axis=1, keepdims=True) + wide * _WIDE)


def few_widened(dimension: int) -> Histograms:
    """The histograms that no failure has shaped: the inputs, with about one of them spread far out in each draw."""
    return fit_histograms(np.empty((0, dimension)), np.empty(0), 0)
