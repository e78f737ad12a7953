"""Small models with exact draws, as the problems that a chain sees."""

import functools
import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import softmax

from pymc_intrepid.model.density import Density
from pymc_intrepid.model.setup import Setup
from pymc_intrepid.sampler.chain import Settings
from pymc_intrepid.sampler.moves.blocks.mixtures import fitted_mixtures
from pymc_intrepid.sampler.moves.blocks.moves import BlockMoves
from pymc_intrepid.sampler.moves.blocks.partition import blocks_among


def problem_of(model):
    return Setup(Density(model, model.value_vars), Settings(), symmetries=True).problem(None, 0)


def enumerated(problem, values):
    """Exact draws of a model of integers, each anywhere in its interval."""
    states = np.array(list(itertools.product(values, repeat=problem.dimension)), float)
    shares = softmax(problem(states))
    return lambda count, rng: (
        rng.choice(states, count, p=shares) + rng.uniform(-0.5, 0.5, (count, states.shape[1]))
    )


@functools.cache
def selection(spike=0.0):
    """Four predictors, of which two are alike. With a `spike`, an indicator narrows its coefficient's prior."""
    rng, shares = np.random.default_rng(0), np.array([0.2, 0.5, 0.3, 0.6])
    design = rng.normal(size=(6, 4))
    design[:, 1] = 0.8 * design[:, 0] + rng.normal(0, 0.3, 6)
    y = rng.normal(design[:, 0])
    with pm.Model() as model:
        g = pm.Bernoulli("g", shares)
        b = pm.Normal("b", 0.3, pt.switch(g, 2.0, spike or 2.0))
        pm.Normal("y", design @ (b if spike else g * b), observed=y)
    subsets, laws, masses = np.array(list(itertools.product([0, 1], repeat=4))), [], []
    for subset in subsets:
        used, prior = design * (1 if spike else subset), np.diag(np.where(subset, 2.0, spike or 2.0) ** 2)
        spread, centre = used @ prior @ used.T + np.eye(6), used.sum(axis=1) * 0.3
        gain = prior @ used.T @ np.linalg.inv(spread)
        laws.append((0.3 + gain @ (y - centre), np.linalg.cholesky(prior - gain @ used @ prior)))
        masses.append(
            stats.multivariate_normal.logpdf(y, centre, spread) + stats.bernoulli.logpmf(subset, shares).sum()
        )
    means, roots = map(np.array, zip(*laws, strict=True))

    def draw(count, rng):
        kinds = rng.choice(16, count, p=softmax(masses))
        coefficients = means[kinds] + np.einsum("nij,nj->ni", roots[kinds], rng.normal(size=(count, 4)))
        return np.hstack([subsets[kinds] + rng.uniform(-0.5, 0.5, (count, 4)), coefficients])

    return problem_of(model), draw


@functools.cache
def offset_peaks():
    """Two indicators, and three coordinates that each have two unequal peaks, which move with the indicators' sum."""
    with pm.Model() as model:
        count = pm.Bernoulli("g", 0.4, shape=2).sum()
        x = pm.Normal("x", shape=3)
        pm.Normal("y", (x + 0.5 * count) ** 2, 0.6, observed=np.ones(3))
    grid = np.linspace(-5, 5, 100_001)
    laws = stats.norm.pdf(grid) * stats.norm.pdf(1, (grid + 0.5 * np.arange(3)[:, None]) ** 2, 0.6)
    levels, subsets = laws.cumsum(axis=1), np.array(list(itertools.product([0, 1], repeat=2)))
    masses = stats.bernoulli.pmf(subsets, 0.4).prod(axis=1) * levels[subsets.sum(axis=1), -1] ** 3

    def draw(count, rng):
        chosen = rng.choice(subsets, count, p=masses / masses.sum())
        quantiles = np.array([np.interp(rng.random((count, 3)), x / x[-1], grid) for x in levels])
        coordinates = quantiles[chosen.sum(axis=1), np.arange(count)]
        return np.hstack([chosen + rng.uniform(-0.5, 0.5, (count, 2)), coordinates])

    return problem_of(model), draw


@functools.cache
def labels(states=3):
    """Integers that attract each other, under a prior that no renaming or exchange preserves."""
    rng = np.random.default_rng(1)
    with pm.Model() as model:
        z = pm.Categorical("z", rng.dirichlet(np.full(states, 3), 3))
        pm.Potential("ties", -0.3 * pt.abs(z[:, None] - z).sum() / np.sqrt(states))
    problem = problem_of(model)
    return problem, enumerated(problem, range(states))


@functools.cache
def series():
    """A chain of five integers."""
    rng = np.random.default_rng(2)
    with pm.Model() as model:
        z = pm.Categorical("z", rng.dirichlet(np.full(4, 3), 5))
        pm.Potential("steps", -1.2 * pt.abs(z[1:] - z[:-1]))
    problem = problem_of(model)
    return problem, enumerated(problem, range(4))


@functools.cache
def specimens():
    """Five pairs, each with two modes, about a shared mean."""
    centres, weights = np.array([[-1.5, 1.0], [1.5, 0.0]]), [0.3, 0.7]
    with pm.Model() as model:
        mean, x = pm.Normal("mean"), pm.Flat("x", shape=(5, 2))
        heights = -2 * pt.square(x[:, None] - mean - centres).sum(axis=-1) + np.log(weights)
        pm.Potential("wells", pt.logaddexp(heights[:, 0], heights[:, 1]))

    def draw(count, rng):
        mean = rng.normal(size=(count, 1))
        return np.hstack(
            [mean, mean + rng.normal(rng.choice(centres, (count, 5), p=weights), 0.5).reshape(count, -1)]
        )

    return problem_of(model), draw


@functools.cache
def autoregression():
    """Four steps of a Gaussian series, with a correlation of .8 between neighbours."""
    with pm.Model() as model:
        x = pm.Flat("x", shape=4)
        pm.Potential("steps", -0.5 * pt.concatenate([x[:1], (x[1:] - 0.8 * x[:-1]) / 0.6]) ** 2)
    covariance = 0.8 ** np.abs(np.arange(4)[:, None] - np.arange(4))
    return problem_of(model), lambda count, rng: rng.multivariate_normal(np.zeros(4), covariance, count)


@functools.cache
def non_centred():
    """Three groups whose mean a summed-out label shifts, with a log scale. Draws are by rejection from the prior."""
    with pm.Model() as model:
        k, log_scale = pm.Bernoulli("k", 0.85), pm.Normal("log_scale", 0, 0.5)
        pm.Normal("y", 4 * k - 2 + pt.exp(log_scale) * pm.Normal("z", shape=3), 1.5, observed=np.zeros(3))

    def draw(count, rng):
        points = rng.normal(0, [0.5, 1, 1, 1], (40 * count, 4))
        means = rng.choice([-2, 2], (len(points), 1), p=[0.15, 0.85]) + np.exp(points[:, :1]) * points[:, 1:]
        return points[rng.exponential(size=len(points)) > np.square(means).sum(axis=1) / 4.5][:count]

    return Setup(Density(model, model.value_vars, summing=True), Settings(), symmetries=True), draw


def block_moves(problem, draw, rng, members=None, mirrors=None):
    """With mixtures that are fitted to a few draws."""
    scales = np.ones(problem.dimension)
    members = blocks_among(problem, np.arange(problem.dimension)) if members is None else members
    mixtures = fitted_mixtures(
        members, draw(60, rng), np.ones((60, len(members))), scales, 0 * scales, 3 * scales
    )
    return BlockMoves(members, *mixtures[:3], 2, scales, mirrors)
