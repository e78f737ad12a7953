"""Targets built from separate peaks, most of them in any dimension."""

from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.spatial import KDTree
from scipy.special import logsumexp, softmax

from pymc_intrepid.base.numeric_settings import whole_number
from pymc_intrepid.gallery.answers import Answer, Draw, Draws, one_of, plane_rule, sum_over_nodes
from pymc_intrepid.gallery.problem import Problem


def mixture_answer(log_masses: np.ndarray, means: np.ndarray, variances: np.ndarray | float) -> Answer:
    """The answer for a variable x whose regions each hold one component, given by (component, coordinate)."""
    weights = softmax(log_masses)
    mean = weights @ means
    variance = weights @ (variances + (means - mean) ** 2)
    return Answer(weights, float(logsumexp(log_masses)), {"x": mean}, {"x": variance})


def separate_peaks(
    name: str, model: pm.Model, log_masses: np.ndarray, means: np.ndarray, variances: Any, draw: Draw
) -> Problem:
    """The problem in which each region is a peak, and holds the points that are nearest its mean."""
    solve = partial(mixture_answer, log_masses, means, variances)
    return Problem(name, model, partial(nearest, means), solve, draw, mode_count=len(means))


def two_gaussians(dimension: int = 40) -> Problem:
    """Two narrow Gaussians in a box, weighing .9 and .1. Regions: the negative side, the positive side."""
    whole_number("dimension", dimension)
    weights, centres, sd = np.array([0.9, 0.1]), np.array([-0.5, 0.5]), 0.1
    with pm.Model() as model:
        x = pm.Uniform("x", -2, 2, shape=dimension)
        heights = [
            np.log(w) - ((x - c) ** 2).sum() / (2 * sd**2) for w, c in zip(weights, centres, strict=True)
        ]
        pm.Potential("peaks", pt.logaddexp(*heights))

    # The box's walls are 15 standard deviations away, and the regions' border at least 5.
    log_masses = np.log(weights) + dimension * np.log(np.sqrt(2 * np.pi) * sd / 4)
    means = np.outer(centres, np.ones(dimension))

    def draw(n: int, rng: np.random.Generator) -> Draws:
        return {"x": rng.normal(rng.choice(centres, (n, 1), p=weights), sd, (n, dimension))}

    return separate_peaks(f"two_gaussians_{dimension}", model, log_masses, means, sd**2, draw)


def rotated(dimension: int = 60) -> Problem:
    """Three Gaussians, each with its own rotation, under a wide prior. Regions: the three modes.

    Ten dimensions or more keep the modes far enough apart for the closed form.
    """
    whole_number("dimension", dimension, least=10)
    rng = np.random.default_rng(0)
    weights, prior_sd = np.array([0.5, 0.3, 0.2]), 3.0
    centres, axes = rng.normal(0, 1.5, (3, dimension)), np.geomspace(0.05, 0.3, dimension)
    rotations = np.linalg.qr(rng.normal(size=(3, dimension, dimension))).Q
    log_heights = np.log(weights) - np.log(np.sqrt(2 * np.pi) * axes).sum()
    with pm.Model() as model:
        x = pm.Normal("x", 0, prior_sd, shape=dimension)
        # One product whitens x for all three components.
        whitening = rotations / axes[:, None]
        whitened = pt.dot(whitening.reshape(-1, dimension), x).reshape((3, dimension))
        offsets = whitened - np.einsum("kij,kj->ki", whitening, centres)
        pm.Potential("peaks", pm.math.logsumexp(log_heights - (offsets**2).sum(axis=1) / 2, keepdims=False))

    # The prior is isotropic, so along a component's own axes all is one-dimensional.
    own_centres, total = np.einsum("kij,kj->ki", rotations, centres), axes**2 + prior_sd**2
    log_masses = np.log(weights) + stats.norm.logpdf(own_centres, 0, np.sqrt(total)).sum(axis=1)
    means = np.einsum("kij,ki->kj", rotations, own_centres * prior_sd**2 / total)
    factors = rotations * (axes * prior_sd / np.sqrt(total))[:, None]

    def draw(n: int, rng: np.random.Generator) -> Draws:
        labels, x = rng.choice(3, n, p=softmax(log_masses)), rng.normal(size=(n, dimension))
        for k in range(3):
            x[labels == k] = means[k] + x[labels == k] @ factors[k]
        return {"x": x}

    return separate_peaks(f"rotated_{dimension}", model, log_masses, means, (factors**2).sum(axis=1), draw)


def two_bananas(dimension: int = 20) -> Problem:
    """Two modes that bend in every pair of coordinates. Regions: the positive side, the negative side."""
    whole_number("dimension", dimension, least=2)
    if dimension % 2:
        raise ValueError(f"`dimension` must be even, since coordinates come in pairs, not {dimension}.")
    weights, centres, bends = np.array([0.3, 0.7]), np.array([3.0, -3.0]), np.array([1.0, -1.0])
    length, width, pairs = 0.5, 0.15, dimension // 2

    def log_banana(x: Any, k: int) -> Any:
        along, across = x[0::2] - centres[k], x[1::2] - centres[k]
        off_ridge = across - bends[k] * (along**2 - length**2)
        return np.log(weights[k]) - ((along / length) ** 2 + (off_ridge / width) ** 2).sum() / 2

    with pm.Model() as model:
        x = pm.Uniform("x", -20, 20, shape=dimension)
        pm.Potential("peaks", pt.logaddexp(log_banana(x, 0), log_banana(x, 1)))

    # Bending is a shear, which keeps volume, and the box's walls are 8 standard deviations away.
    log_masses = np.log(weights) + pairs * np.log(2 * np.pi * length * width / 40**2)
    means = np.outer(centres, np.ones(dimension))
    variances = np.tile([length**2, width**2 + 2 * length**4], pairs)

    def draw(n: int, rng: np.random.Generator) -> Draws:
        labels, along = rng.choice(2, (n, 1), p=weights), rng.normal(0, length, (n, pairs))
        across = rng.normal(bends[labels] * (along**2 - length**2), width)
        return {"x": centres[labels] + np.stack([along, across], axis=-1).reshape(n, dimension)}

    return separate_peaks(f"two_bananas_{dimension}", model, log_masses, means, variances, draw)


EGGBOX_SIDE = 10 * np.pi
EGGBOX_PEAKS = 2 * np.pi * np.array([(i, j) for i in range(6) for j in range(6) if (i + j) % 2 == 0])


def eggbox() -> Problem:
    """The egg box of Feroz, Hobson and Bridges (2009). Regions: the surroundings of each of its 18 peaks."""
    with pm.Model() as model:
        x = pm.Uniform("x", 0, EGGBOX_SIDE, shape=2)
        pm.Potential("peaks", eggbox_log_likelihood(x[0], x[1], pt))
    return Problem(
        "eggbox", model, partial(nearest, EGGBOX_PEAKS), _solve_eggbox, mode_count=len(EGGBOX_PEAKS)
    )


def eggbox_log_likelihood(x1: Any, x2: Any, xp: Any) -> Any:
    return (2 + xp.cos(x1 / 2) * xp.cos(x2 / 2)) ** 5


def nearest(centres: np.ndarray, draws: Draws) -> np.ndarray:
    return one_of(KDTree(centres).query(draws["x"])[1], len(centres))


@cache
def _solve_eggbox() -> Answer:
    about_peaks = np.add.outer(2 * np.pi * np.arange(6), np.linspace(-0.8, 0.8, 9))
    edges = np.unique(about_peaks.clip(0, EGGBOX_SIDE))
    x, log_weights = plane_rule(edges, edges)
    log_density = eggbox_log_likelihood(x[:, 0], x[:, 1], np) - 2 * np.log(EGGBOX_SIDE)
    return sum_over_nodes(log_weights + log_density, {"x": x}, partial(nearest, EGGBOX_PEAKS))
