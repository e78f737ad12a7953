"""Mixtures whose components are far apart, and small beside the prior."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import softmax

from pymc_intrepid.gallery.answers import Answer, Draws, one_of
from pymc_intrepid.gallery.peaks import mixture_answer, separate_peaks
from pymc_intrepid.gallery.problem import Problem


def needle_12() -> Problem:
    """A narrow Gaussian and a wider one under a wide prior, in 12 dimensions. Regions: narrow, wide."""
    dimension, prior_sd, sds = 12, 3.0, np.array([[0.15], [0.4]])
    centres = np.random.default_rng(0).normal(0, 1.5, (2, dimension))
    with pm.Model() as model:
        _add_gaussians(pm.Normal("x", 0, prior_sd, shape=dimension), centres, sds)

    total = sds**2 + prior_sd**2
    log_masses = stats.norm.logpdf(centres, 0, np.sqrt(total)).sum(axis=1) - np.log(2)
    means, variances = centres * prior_sd**2 / total, sds**2 * prior_sd**2 / total

    def draw(n: int, rng: np.random.Generator) -> Draws:
        labels = rng.choice(2, n, p=softmax(log_masses))
        return {"x": rng.normal(means[labels], np.sqrt(variances[labels]))}

    return separate_peaks("needle_12", model, log_masses, means, variances, draw)


def gaussians_40() -> Problem:
    """Forty unit Gaussians in a box of 50 dimensions, after Blessing et al. (2024). Regions: the modes."""
    count, dimension, wall = 40, 50, 120.0  # PyMC 5 would overflow an int8 with the whole number.
    centres = np.random.default_rng(0).uniform(-40, 40, (count, dimension))
    with pm.Model() as model:
        _add_gaussians(pm.Uniform("x", -wall, wall, shape=dimension), centres, np.ones((count, 1)))

    # The box's walls are 80 standard deviations away.
    log_masses = np.full(count, -np.log(count) - dimension * np.log(2 * wall))

    def draw(n: int, rng: np.random.Generator) -> Draws:
        return {"x": rng.normal(rng.choice(centres, n))}

    problem = separate_peaks("gaussians_40", model, log_masses, centres, 1.0, draw)
    return replace(problem, _root_mean_square=True)


def students_10() -> Problem:
    """Ten products of t₂ densities in a box of 50 dimensions, after Blessing et al. (2024).

    Regions: where each component is the densest. The box cuts off a little more of some than of others.
    """
    count, dimension, wall = 10, 50, 30.0
    centres = np.random.default_rng(0).uniform(-10, 10, (count, dimension))

    def log_components(x: Any, xp: Any) -> Any:
        return -1.5 * xp.log(2 + (x[..., None, :] - centres) ** 2).sum(axis=-1)

    with pm.Model() as model:
        x = pm.Uniform("x", -wall, wall, shape=dimension)
        pm.Potential("peaks", pm.math.logsumexp(log_components(x, pt), keepdims=False) - np.log(count))

    ends = np.stack([-wall - centres, wall - centres])
    below, above = stats.t.cdf(ends, 2)
    log_masses = np.log((above - below) / (2 * wall)).sum(axis=1) - np.log(count)

    def solve() -> Answer:
        # The antiderivatives of t and t² times the density (2 + t²)^(-3/2).
        root = np.sqrt(2 + ends**2)
        first, second = (
            (integral[1] - integral[0]) / (above - below)
            for integral in (-1 / root, np.arcsinh(ends / np.sqrt(2)) - ends / root)
        )
        return mixture_answer(log_masses, centres + first, second - first**2)

    def draw(n: int, rng: np.random.Generator) -> Draws:
        labels = rng.choice(count, n, p=softmax(log_masses))
        return {"x": centres[labels] + stats.t.ppf(rng.uniform(below[labels], above[labels]), 2)}

    def locate(draws: Draws) -> np.ndarray:
        return one_of(log_components(draws["x"], np).argmax(axis=-1), count)

    return Problem("students_10", model, locate, solve, draw, mode_count=count)


def _add_gaussians(x: pt.TensorVariable, centres: np.ndarray, sds: np.ndarray) -> None:
    """Make the likelihood an even mixture of round Gaussians. `sds` has the shape (component, 1)."""
    count, dimension = centres.shape
    log_heights = -np.log(count) - dimension * np.log(np.sqrt(2 * np.pi) * sds[:, 0])
    squared_radii = (((x - centres) / sds) ** 2).sum(axis=1)
    pm.Potential("peaks", pm.math.logsumexp(log_heights - squared_radii / 2, keepdims=False))
