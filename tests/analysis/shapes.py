"""Densities in NumPy with exact draws and true modes, for shapes that need no compiled model."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from pymc_intrepid.core.evaluator import OutOfCallsError


@dataclass
class Shape:
    log_density: object
    draws: np.ndarray
    labels: np.ndarray
    period: float = 0.0


class NumpyTarget:
    def __init__(self, shape, max_calls):
        self.log_density, self.points_left = shape.log_density, max_calls
        self.periods = np.full(shape.draws.shape[1], shape.period)

    def __call__(self, points):
        rows = points.reshape(-1, points.shape[-1])
        if len(rows) > self.points_left:
            raise OutOfCallsError
        self.points_left -= len(rows)
        with np.errstate(all="ignore"):
            return self.log_density(rows).reshape(points.shape[:-1])


def squared(x):
    return np.square(x).sum(axis=-1)


def embedded(shape, dimension, rng):
    """With further Gaussian coordinates, rotated so that no axis shows anything."""
    count, own = shape.draws.shape
    rotation = np.linalg.qr(rng.normal(size=(dimension, dimension))).Q

    def log_density(x):
        y = x @ rotation.T
        return shape.log_density(y[:, :own]) - squared(y[:, own:]) / 2

    draws = np.hstack([shape.draws, rng.normal(size=(count, dimension - own))]) @ rotation
    return Shape(log_density, draws, shape.labels)


def pair(rng, count, distance, weight=0.5):
    """With equal weights the valley is distance²/8 - ln 2 nats deep."""
    labels = rng.random(count) < weight

    def log_density(x):
        return np.logaddexp(np.log1p(-weight) - squared(x) / 2, np.log(weight) - squared(x - distance) / 2)

    return Shape(log_density, (rng.normal(size=count) + distance * labels)[:, None], labels)


def shells(rng, count, dimension, radii, width):
    radii, directions = np.array(radii), rng.normal(size=(count, dimension))
    labels = rng.integers(radii.size, size=count)

    def log_density(x):
        misses = (np.sqrt(squared(x))[:, None] - radii) / width
        return special.logsumexp(-(misses**2) / 2 - (dimension - 1) * np.log(radii), axis=1)

    lengths = rng.normal(radii[labels], width) / np.sqrt(squared(directions))
    return Shape(log_density, directions * lengths[:, None], labels)


def banana(rng, count):
    along = rng.normal(size=count)
    draws = np.column_stack([along, rng.normal(3 * along**2, 0.1)])
    return Shape(
        lambda x: -(x[:, 0] ** 2) / 2 - (x[:, 1] - 3 * x[:, 0] ** 2) ** 2 / 0.02, draws, np.zeros(count)
    )


def funnel(rng, count, dimension):
    draws = rng.normal(size=(count, dimension))
    draws[:, 0] *= 3
    draws[:, 1:] *= np.exp(draws[:, :1] / 2)

    def log_density(x):
        return -(x[:, 0] ** 2) / 18 - (squared(x[:, 1:]) * np.exp(-x[:, 0]) + (dimension - 1) * x[:, 0]) / 2

    return Shape(log_density, draws, np.zeros(count))


def cauchy(rng, count, dimension):
    return Shape(
        lambda x: -np.log1p(x**2).sum(axis=1), rng.standard_cauchy((count, dimension)), np.zeros(count)
    )


def without_band(rng, count, lower, upper):
    """A Gaussian with a gap in its support."""
    labels = rng.random(count) < stats.norm.sf(upper) / (stats.norm.sf(upper) + stats.norm.cdf(lower))
    draws = stats.truncnorm.rvs(
        np.where(labels, upper, -np.inf), np.where(labels, np.inf, lower), random_state=rng
    )
    return Shape(
        lambda x: np.where((x[:, 0] < lower) | (x[:, 0] > upper), -squared(x) / 2, -np.inf),
        draws[:, None],
        labels,
    )


def moons(rng, count):
    """Two half rings that interlock, so that no line separates them."""
    labels, angles = rng.integers(2, size=count), rng.uniform(0, np.pi, count)
    draws = rng.normal(1, 0.04, (count, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    draws[labels == 1] = [1, 0.5] - draws[labels == 1]

    def upper(x):
        return np.where(x[:, 1] > 0, -(((np.sqrt(squared(x)) - 1) / 0.04) ** 2) / 2, -np.inf)

    return Shape(lambda x: np.logaddexp(upper(x), upper([1, 0.5] - x)), draws, labels)


def angles(rng, count, centres, concentration):
    centres = np.array(centres)
    labels = rng.integers(centres.size, size=count)
    draws = rng.vonmises(centres[labels], concentration)[:, None]
    return Shape(
        lambda x: special.logsumexp(concentration * np.cos(x - centres), axis=1), draws, labels, 2 * np.pi
    )


def slow_walk(rng, count, dimension):
    """Four chains in one Gaussian that have hardly moved, so that their draws form clumps."""
    draws = rng.normal(size=(4, count // 4, dimension))
    for step in range(1, count // 4):
        draws[:, step] = 0.999 * draws[:, step - 1] + np.sqrt(1 - 0.999**2) * draws[:, step]
    return Shape(lambda x: -squared(x) / 2, draws.reshape(count, dimension), np.zeros(count))
