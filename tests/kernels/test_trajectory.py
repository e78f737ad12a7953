"""What is particular to trajectories. `test_local.py` has the invariance that they share with sweeps."""

from dataclasses import replace
from functools import cache

import numba
import numpy as np
import pytest

from pymc_intrepid.base.charts import Chart
from pymc_intrepid.kernels.loop import ACCEPTED, DIVERGED, HAMILTONIAN, PROPOSED, SPENT, TRANSITIONS
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.sampler.plan import Plan, shares_of, walk
from tests.invariance import is_reversible, make_target
from tests.kernels.charting import ALL_KINDS
from tests.kernels.walking import (
    CHAINS,
    Case,
    passes,
    paths_of,
    poor_plan,
    preserves,
    step_preserves,
    two_modes,
)
from tests.problems import gaussians


@numba.njit
def funnel(position, data, out):
    """The first coordinate is N(0, 1), and is the log of the others' standard deviation."""
    precision, squares = np.exp(-2 * position[0]), 0.0
    for index in range(1, data[0]):
        squares += position[index] ** 2
        out[index] = -precision * position[index]
    out[0] = -position[0] + precision * squares - (data[0] - 1)
    return -0.5 * (position[0] ** 2 + precision * squares) - (data[0] - 1) * position[0]


@numba.njit
def funnel_density(position, data, out):
    squares = 0.0
    for index in range(1, data[0]):
        squares += position[index] ** 2
    return -0.5 * (position[0] ** 2 + np.exp(-2 * position[0]) * squares) - (data[0] - 1) * position[0]


@cache
def funnel_case(dimension):
    draws = np.random.default_rng(dimension).standard_normal((40_000, dimension))
    draws[:, 1:] *= np.exp(draws[:, :1])
    target = make_target(dimension, likelihood=funnel_density, gradient=funnel)
    return Case(replace(gaussians([[0.0] * dimension]), target=target), draws[:CHAINS], draws[CHAINS:])


def plain_plan(dimension, step_size, most_doublings=4):
    plan = Plan.within(Chart(np.zeros(dimension), np.ones(dimension), 50.0), shares_of(hamiltonian=1))
    return replace(plan, step_sizes=np.array([step_size]), most_doublings=most_doublings)


def tally_of(case, plan, start=None, rows=2000):
    start = case.starts[:1] if start is None else start[None]
    return walk(case.problem, plan, start[0], case.log_density(start)[0], new_stream(1), rows).tally[
        HAMILTONIAN
    ]


@pytest.mark.parametrize("dimension", [3, 6])
def test_trajectories_that_refine_their_steps_preserve_a_funnel(dimension):
    case, plan = funnel_case(dimension), plain_plan(dimension, 1.0)
    assert preserves(case, plan, transitions=2)
    assert is_reversible(paths_of(case, plan, transitions=1), case.fresh)
    # Without refinement a trajectory of one step would take two calls.
    single = tally_of(case, plain_plan(dimension, 1.0, most_doublings=1))
    assert single[SPENT] > 3 * single[TRANSITIONS]


@pytest.mark.parametrize("checked", [True, False])
def test_a_refined_step_needs_the_check_of_its_way_back(checked):
    """The twin refines as the move does, but never asks whether the way back would be as fine."""
    case, rng = funnel_case(3), np.random.default_rng(1)

    def refined(points, momenta):
        energies = 0.5 * np.square(momenta).sum(axis=1) - case.log_density(points)
        ends, changes = np.full((2, *points.shape), np.nan), np.full(len(points), np.inf)
        levels = np.full(len(points), -1)
        for level in range(4):
            rows = np.flatnonzero(levels < 0)
            x, p, step = points[rows], momenta[rows], 1.5 / 2**level
            for _ in range(2**level):
                p = p + 0.5 * step * case.problem.gradients(x)
                x = x + step * p
                p = p + 0.5 * step * case.problem.gradients(x)
            change = 0.5 * np.square(p).sum(axis=1) - case.log_density(x) - energies[rows]
            good = (np.abs(change) < 1) | (level == 3)
            ends[:, rows[good]], changes[rows[good]], levels[rows[good]] = (
                (x[good], p[good]),
                change[good],
                level,
            )
        return ends, changes, levels

    def step(positions):
        with np.errstate(all="ignore"):
            (candidates, momenta), changes, levels = refined(positions, rng.standard_normal(positions.shape))
            returns = refined(candidates, -momenta)[2] == levels
        return np.where(
            passes(np.where(returns | (not checked), -changes, -np.inf), rng), candidates, positions
        )

    assert step_preserves(case, step, repeats=2) == checked


@pytest.mark.parametrize("kind", ALL_KINDS)
def test_short_steps_keep_the_energy(kind):
    """Invariance cannot show that the force is right, since any force is safe. Then the far end is always chosen."""
    plan = replace(poor_plan(3, "hamiltonian", [kind]), step_sizes=np.array([0.02]), most_doublings=1)
    tally = tally_of(two_modes(3, "open"), plan)
    assert tally[ACCEPTED] > 0.999 * tally[PROPOSED]


def test_a_trajectory_chooses_its_length_by_the_target():
    short, long = (tally_of(two_modes(6, "open"), plain_plan(6, size, 10), rows=300) for size in (0.2, 0.025))
    assert 6 < long[SPENT] / short[SPENT] < 10 and long[SPENT] / long[TRANSITIONS] < 256


def test_only_a_step_that_no_refinement_can_save_diverges():
    case, plan = funnel_case(3), plain_plan(3, 0.5)
    assert tally_of(case, plan, np.array([-9.0, 1e-4, 0]), rows=20)[DIVERGED] == 20
    assert tally_of(case, plan, np.array([-2.5, 0.05, 0]), rows=20)[DIVERGED] == 0
    assert tally_of(two_modes(3, "edge"), plan)[DIVERGED] == 0
