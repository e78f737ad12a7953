"""A target with exact draws, plans that fit it badly, and the check that following one preserves it."""

from dataclasses import dataclass, replace
from functools import cache

import numba
import numpy as np

from pymc_intrepid.base.charts import Marginals
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.explore import default_exploration
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.kernels.target import log_densities
from pymc_intrepid.sampler.plan import Plan, shares_of, walk
from tests.invariance import is_invariant, keeps_shares, make_target, moved_share
from tests.kernels.charting import KINDS, random_chart

# Two round normal modes. Their centres are these distances along the diagonal.
WEIGHTS, CENTRES, WIDTHS = (0.35, 0.65), (-1.0, 0.8), (0.5, 1.0)
# A hard edge bounds the first coordinate from below, and a period belongs to the last. Both cut a mode.
EDGE, PERIOD = -0.8, 2.6
CASES = [(1, "open"), (1, "period"), (3, "edge"), (3, "period"), (6, "open"), (6, "edge")]
CHAINS, STATES = 1000, 30


@numba.njit
def steep_prior(position, data, out):
    """Unlike the target, so that a first test on the prior matters. The likelihood divides it out."""
    total = 0.0
    for index in range(data[0]):
        total -= 3.0 * (position[index] - 0.5) ** 2
    return total


@numba.njit(inline="always")
def _log_target(position, data):
    """Also a and b of the gradient, a - b * position. `data[1]` says whether there is an edge."""
    dimension, squares, diagonal = data[0], 0.0, 0.0
    for index in range(dimension):
        squares, diagonal = squares + position[index] ** 2, diagonal + position[index]
    root, total, along, across = np.sqrt(dimension), 0.0, 0.0, 0.0
    for mode in range(2):
        centre, precision = CENTRES[mode], 1.0 / WIDTHS[mode] ** 2
        distance = squares - 2.0 * centre * diagonal / root + centre**2
        part = WEIGHTS[mode] * np.exp(-0.5 * precision * distance) / WIDTHS[mode] ** dimension
        total, along, across = total + part, along + part * precision * centre, across + part * precision
    if not total > 0.0 or (data[1] and position[0] < EDGE):
        return -np.inf, 0.0, 0.0
    return np.log(total), along / root / total, across / total


@numba.njit
def gradient(position, data, out):
    logp, along, across = _log_target(position, data)
    for index in range(data[0]):
        out[index] = along - across * position[index]
    return logp


@numba.njit
def likelihood(position, data, out):
    return _log_target(position, data)[0] - steep_prior(position, data, out)


@dataclass(frozen=True)
class Case:
    problem: Problem
    starts: np.ndarray
    fresh: np.ndarray

    def log_density(self, positions):
        return log_densities(self.problem.target, positions)


@cache
def two_modes(dimension, boundary, gradient=gradient):
    rng = np.random.default_rng(dimension)
    modes = rng.choice(2, (40_000, 1), p=WEIGHTS)
    draws = rng.normal(
        np.take(CENTRES, modes) / np.sqrt(dimension), np.take(WIDTHS, modes), (40_000, dimension)
    )
    periods = np.zeros(dimension)
    if boundary == "edge":
        draws = draws[draws[:, 0] >= EDGE]
    if boundary == "period":
        draws, periods[-1] = draws[abs(draws[:, -1]) <= PERIOD / 2], PERIOD
    target = make_target(
        dimension, steep_prior, likelihood, gradient, data=[boundary == "edge"], periods=periods
    )
    centre, unit = np.full(dimension, 0.2), np.ones(dimension)
    problem = Problem(target, default_exploration(centre, unit), draws[:100], centre, unit)
    return Case(problem, draws[:CHAINS], draws[CHAINS:])


def poor_plan(dimension, move, kinds=KINDS, **settings):
    """Overlapping charts with wrong centres, widths, weights, mode labels, proposal scales and step sizes."""
    rng, count = np.random.default_rng(dimension), len(kinds)
    centres = np.array([0.5, -1.2, 1.3, -0.4])[:, None] + rng.normal(0, 0.3, (4, dimension))
    widths = np.array([1.1, 0.45, 0.8, 0.6])
    charts = [
        random_chart(kind, centres[k] / np.sqrt(dimension), widths[k], rng) for k, kind in enumerate(kinds)
    ]
    weights, modes = np.array([0.1, 0.5, 0.25, 0.15])[:count], np.array([0, 1, 1, 2])[:count]
    plan = Plan.over(charts, weights, modes, shares_of(**dict.fromkeys(move.split(), 1.0)))
    paces = np.array([1.5, 0.4, 1.0, 0.7])[:count]
    proposal_scales = paces[:, None] * rng.uniform(1, 2, (count, dimension))
    return replace(
        plan,
        proposal_scales=proposal_scales,
        step_sizes=0.5 * paces,
        most_doublings=3,
        marginals=_places(dimension),
        **settings,
    )


def _places(dimension):
    """Two places in the last coordinate and three in the first, if that is another."""
    count = min(dimension, 2)
    return Marginals(
        np.array([dimension - 1, 0])[:count],
        np.array([0, 2, 5])[: count + 1],
        np.array([-0.9, 0.7, -0.3, 0.2, 1.5]),
        np.array([0.3, 0.9, 0.6, 0.2, 0.8]),
        np.array([0.7, 0.3, 0.2, 0.5, 0.3]),
    )


def slanted(plan):
    """Axes so nearly parallel that the order of a sweep matters."""
    dimension = plan.proposal_scales.shape[1]
    axes = 0.5 * np.eye(dimension) + 0.5
    return replace(plan, charts=[replace(chart, axes=axes) for chart in plan.charts])


def with_numbers(plan, column, errors):
    """A twin whose atlas has these errors in a column of its numbers."""
    twin = replace(plan)
    twin.atlas.numbers[:, column] += errors
    return twin


def paths_of(case, plan, transitions=4, **options):
    stream, logps = new_stream(1), case.log_density(case.starts)
    return np.array(
        [
            walk(
                case.problem, plan, start, logp, stream, STATES, transitions=transitions, **options
            ).positions
            for start, logp in zip(case.starts, logps, strict=True)
        ]
    )


def are_exact(case, paths):
    assert moved_share(paths[:, -2], paths[:, -1]) > 0.05, "The chains have come to a halt."
    ends_agree = is_invariant(case.starts, paths[:, -1], case.fresh[:3000], least_moved=0.5)
    return ends_agree and keeps_shares(paths, case.fresh)


def preserves(case, plan, transitions=4, **options):
    return are_exact(case, paths_of(case, plan, transitions, **options))


def step_preserves(case, step, repeats=1):
    """The same check for a twin written in NumPy: a function that moves all the chains once."""
    states = [case.starts]
    for _ in range(STATES * repeats):
        states.append(step(states[-1]))
    return are_exact(case, np.stack(states[repeats::repeats], axis=1))


def passes(log_ratios, rng):
    """Metropolis's test, as a column."""
    return (-rng.standard_exponential(len(log_ratios)) < log_ratios)[:, None]
