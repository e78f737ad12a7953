"""Models with discrete variables, whose answers come from enumeration."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import gammaln, logsumexp

from pymc_intrepid.gallery.answers import Answer, Draws, both_sides, from_masses, one_of, sum_over_nodes
from pymc_intrepid.gallery.problem import Problem
from pymc_intrepid.gallery.signals import regress
from pymc_intrepid.gallery.symmetries import orderings

COEFFICIENT_SD = 5.0


def _linear_evidence(design: np.ndarray, y: np.ndarray, noise: float) -> float:
    """The log evidence of a regression with independent normal coefficients."""
    return regress(design[None], y, COEFFICIENT_SD, np.array([noise]))[0].item()


def spike_and_slab() -> Problem:
    """Selection among 14 predictors, three pairs of which are nearly equal. Regions: each one is included."""
    rng, noise, share = np.random.default_rng(0), 0.5, 0.1
    design = rng.normal(size=(80, 14))
    design[:, 1:6:2] = design[:, 0:6:2] + rng.normal(0, 0.02, (80, 3))
    y = rng.normal(2 * design[:, 0:6:2].sum(axis=1), noise)
    with pm.Model() as model:
        g, b = pm.Bernoulli("g", share, shape=14), pm.Normal("b", 0, COEFFICIENT_SD, shape=14)
        pm.Normal("y", pt.dot(design, g * b), noise, observed=y)

    def locate(draws: Draws) -> np.ndarray:
        return draws["g"] == 1

    def solve() -> Answer:
        subsets = np.array(list(itertools.product([0, 1], repeat=14)))
        masses = np.array([_linear_evidence(design[:, subset == 1], y, noise) for subset in subsets])
        masses += stats.bernoulli.logpmf(subsets, share).sum(axis=1)
        return sum_over_nodes(masses, {"g": subsets}, locate)

    return Problem("spike_and_slab", model, locate, solve)


def change_point() -> Problem:
    """One change of rate is fitted to counts that have two. Regions: it lies before the middle, or not."""
    rng, shape, rate = np.random.default_rng(0), 2.0, 0.3
    quiet = rng.poisson(3, 40)
    counts = np.concatenate([quiet, rng.poisson(12, 40), quiet[::-1]])
    with pm.Model() as model:
        k, rates = pm.DiscreteUniform("k", 1, 119), pm.Gamma("rates", shape, rate, shape=2)
        pm.Poisson("counts", pt.switch(np.arange(120) < k, rates[0], rates[1]), observed=counts)

    def locate(draws: Draws) -> np.ndarray:
        return both_sides(draws["k"] < 60)

    def solve() -> Answer:
        places = np.arange(1, 120)
        before = np.cumsum(counts)[:-1]
        totals, lengths = np.array([before, counts.sum() - before]), np.array([places, 120 - places])
        stretches = gammaln(shape + totals) - (shape + totals) * np.log(rate + lengths)
        constant = 2 * (shape * np.log(rate) - gammaln(shape)) - gammaln(counts + 1).sum() - np.log(119)
        return sum_over_nodes(stretches.sum(axis=0) + constant, {"k": places}, locate)

    return Problem("change_point", model, locate, solve, mode_count=2)


def latent_labels() -> Problem:
    """Three clusters, with a label for each of 200 points. Regions: each order of the means."""
    data = np.random.default_rng(0).normal(np.repeat([-4.0, 0.0, 4.0], [50, 70, 80]), 0.8)
    with pm.Model() as model:
        w, mu = pm.Dirichlet("w", np.full(3, 2.0)), pm.Normal("mu", 0, 5, shape=3)
        sd, z = pm.HalfNormal("sd", 2), pm.Categorical("z", w, shape=data.size)
        pm.Normal("y", mu[z], sd, observed=data)
    answer = Answer(np.full(6, 1 / 6))
    return Problem("latent_labels", model, lambda draws: orderings(draws["mu"]), lambda: answer, mode_count=6)


def which_curve() -> Problem:
    """A choice among three bases for the same coefficients. Regions: each basis."""
    x, noise = np.linspace(0.5, 2, 40), 0.05
    y = np.random.default_rng(0).normal(1 + x - 0.3 * x**2, noise)
    one = np.ones_like(x)
    bases = np.array([[one, x, x**2], [one, np.log(x), x], [one, np.exp(-x), np.sqrt(x)]]).transpose(0, 2, 1)
    with pm.Model() as model:
        k, c = pm.Categorical("k", np.full(3, 1 / 3)), pm.Normal("c", 0, COEFFICIENT_SD, shape=3)
        pm.Normal("y", pt.as_tensor(bases)[k] @ c, noise, observed=y)

    def solve() -> Answer:
        return from_masses(np.array([_linear_evidence(basis, y, noise) for basis in bases]) - np.log(3))

    return Problem("which_curve", model, lambda draws: one_of(draws["k"], 3), solve, mode_count=3)


def magnet() -> Problem:
    """A hundred spins that like to agree, in a weak field, with nothing continuous. Regions: most are up, or not."""
    spins = 100

    def energy(total: np.ndarray) -> np.ndarray:
        return 1.5 * total**2 / (2 * spins) + 0.005 * total

    with pm.Model() as model:
        pm.Potential("energy", energy((2 * pm.Bernoulli("up", 0.5, shape=spins) - 1).sum()))

    def solve() -> Answer:
        up = np.arange(spins + 1)
        masses = stats.binom.logpmf(up, spins, 0.5) + energy(2 * up - spins)
        return from_masses(np.array([logsumexp(masses[side]) for side in both_sides(2 * up > spins).T]))

    return Problem("magnet", model, lambda x: both_sides(2 * x["up"].sum(-1) > spins), solve, mode_count=2)
