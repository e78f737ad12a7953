"""Problems with no PyMC in them: Gaussian mixtures under a flat prior, read from the data table."""

import math

import numba
import numpy as np

from pymc_intrepid.core.options import Options
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.explore import default_exploration
from pymc_intrepid.sampler.chain import Chain, Settings
from pymc_intrepid.sampler.effort import choose_effort
from tests.invariance import make_target

# The table holds integers, so lengths and weights are given in thousandths.
STEP = 1e-3


@numba.njit
def mixture(position, data, out):
    dimension, total = data[0], -math.inf
    for mode in range(data[1]):
        row = 2 + mode * (dimension + 2)
        width = data[row + 1] * STEP
        value = math.log(data[row] * STEP) - dimension * math.log(width)
        for index in range(dimension):
            value -= 0.5 * ((position[index] - data[row + 2 + index] * STEP) / width) ** 2
        total = np.logaddexp(total, value)
    return total


def gaussians(centres, widths=0.1, weights=1.0, spread=3.0, **options):
    centres = np.array(centres, float)
    count, dimension = centres.shape
    table = np.column_stack([np.broadcast_to(weights, count), np.broadcast_to(widths, count), centres])
    target = make_target(dimension, likelihood=mixture, data=[count, *np.round(table.ravel() / STEP)])
    centre, unit = np.zeros(dimension), np.full(dimension, spread)
    draws = np.random.default_rng(0).normal(0, spread, (2000, dimension))
    return Problem(target, default_exploration(centre, unit), draws, centre, unit, options=Options(**options))


def new_chain(problem, seed=1, transitions=None, **effort):
    effort = choose_effort(problem.options, problem.dimension, 0.2, **effort)
    return Chain.starting_at(problem.centre + 0.1, seed, Settings(transitions=transitions), effort)


def tuned(problem, seed=1, **options):
    chain = new_chain(problem, seed, **options)
    while chain.searching:
        chain.tune(problem)
    return chain


def draws_of(chain, problem, count):
    return np.array([chain.position.copy() for _ in range(count) if chain.draw(problem)])


def grid(side):
    return np.stack(np.meshgrid(*[np.linspace(-4, 4, side)] * 2), axis=-1).reshape(-1, 2)
