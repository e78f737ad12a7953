"""NaN and +inf: when they are harmless, and when the user must hear of them."""

from dataclasses import replace

import numba
import numpy as np
import pytest
from scipy import stats

from pymc_intrepid.sampler.failures import UnboundedDensityError
from tests.invariance import make_target
from tests.problems import draws_of, gaussians, new_chain, tuned

NAN, INFINITY, RISING = range(3)


@numba.njit
def troubled(position, data, out):
    """N(0, .3²) in each coordinate, until the first passes `data[2]` thousandths."""
    logp = 0.0
    for index in range(data[0]):
        logp -= 0.5 * (position[index] / 0.3) ** 2
    if data[1] == RISING:
        return logp + np.exp(4 * position[0] ** 2)
    return logp if position[0] < data[2] / 1000 else np.nan if data[1] == NAN else np.inf


def problem_with(trouble, border, dimension=3):
    target = make_target(dimension, likelihood=troubled, data=[trouble, round(1000 * border)])
    return replace(gaussians([[0.0] * dimension]), target=target)


@pytest.mark.parametrize("budget", [None, 20_000])
@pytest.mark.parametrize("dimension", [2, 20])
@pytest.mark.parametrize(("lost", "raised"), [(0.05, ["lost"]), (1e-4, [])])
def test_nan_is_judged_by_the_mass_that_it_removes(lost, raised, dimension, budget):
    """Either way the model fails on over a third of the prior."""
    problem = problem_with(NAN, 0.3 * stats.norm.isf(lost), dimension)
    chain = tuned(problem, budget=budget and budget * dimension)
    draws_of(chain, problem, 300)
    assert problem.failures and chain.diagnostics.raised == raised


def test_an_overflow_beyond_a_deep_valley_is_rejected():
    problem = problem_with(INFINITY, 5.0)
    chain = tuned(problem)
    draws = draws_of(chain, problem, 1000)
    assert problem.infinities and not chain.diagnostics.raised
    assert stats.kstest(draws[:, 0], stats.norm(0, 0.3).cdf).pvalue > 1e-3


@pytest.mark.parametrize(("trouble", "border"), [(INFINITY, 0.0), (INFINITY, 1.0), (RISING, 0.0)])
def test_an_infinite_density_at_the_start_or_within_reach_is_an_error(trouble, border):
    with pytest.raises(UnboundedDensityError):
        tuned(problem_with(trouble, border))


def test_a_chain_with_no_warm_up_looks_into_an_infinite_density_too():
    problem = problem_with(INFINITY, 0.5)
    with pytest.raises(UnboundedDensityError):
        draws_of(new_chain(problem), problem, 200)
