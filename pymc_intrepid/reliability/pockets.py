"""Charts of the region about a single failure, for one that a draw has met where no proposal was aimed."""

import numpy as np

from pymc_intrepid.approximation.mixture import dense_chart
from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.reliability.proposals import Mixture
from pymc_intrepid.reliability.system import System

_SHORTEST, _LONGEST = 0.1, 3.0  # Steps, in the chains' spreads.
_SHRINKING = 0.7  # Of the least step, which has to serve until the chains have spread.
_STRETCH = 1.2


def _chains_and_steps(dimension: int) -> tuple[int, int]:
    return 40 + 2 * dimension, 40 + dimension


def pocket_points(dimension: int) -> int:
    """The most points that charting a pocket tries."""
    return int(np.prod(_chains_and_steps(dimension)))


def _moves(points: Matrix, least: float, rng: np.random.Generator) -> Matrix:
    """Steps of some coordinates, which suit a box, or along the gap between two chains, which suit a slanted slab."""
    count, dimension = points.shape
    lengths = _SHORTEST * (_LONGEST / _SHORTEST) ** rng.random((count, 1))
    moved = rng.random(points.shape) < dimension ** -rng.random((count, 1))
    steps = (points.std(axis=0) + least) * moved * rng.standard_normal(points.shape)
    gaps = (rng.permutation(points) - rng.permutation(points)) / 2
    return lengths * np.where(rng.random((count, 1)) < 0.3, gaps, steps)


def chart_pocket(system: System, failure: Vector, log_density: float, rng: np.random.Generator) -> Mixture:
    """Fit charts to chains that spread from the failure. They need no slope, and only efficiency rests on them."""
    dimension = failure.size
    chains, steps = _chains_and_steps(dimension)
    points, logs, states = np.tile(failure, (chains, 1)), np.full(chains, log_density), []
    for turn in range(steps):
        candidates = points + _moves(points, _SHRINKING**turn, rng)
        new_logs, margins = system.at(candidates, logs - rng.standard_exponential(chains))
        points = np.where(margins[:, None] <= 0, candidates, points)
        logs = np.where(margins <= 0, new_logs, logs)
        states.append(points)
    visited, least = np.concatenate(states[steps // 2 :]), _SHRINKING ** (2 * steps) * np.eye(dimension)
    covariance = _STRETCH**2 * (np.cov(visited, rowvar=False) + least)
    shapes = np.diag(np.diag(covariance)), covariance
    return Mixture([dense_chart(visited.mean(axis=0), x, np.zeros(0)) for x in shapes], np.ones(2))
