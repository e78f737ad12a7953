"""Scouts: where they start, and what they report. Each has its own stream, so they can run anywhere."""

import math
from dataclasses import dataclass, fields
from functools import reduce
from operator import add
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.base.arrays import Integers, Matrix, Stream, Vector
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.climb import NUMBER_SLOTS, WORK_ROWS, send_scouts
from pymc_intrepid.sampler.effort import Effort

# The width of a Gaussian with the height and the mass of one integer's interval. No peak of an integer is narrower.
_CELL = 1 / math.sqrt(2 * math.pi)


@dataclass(frozen=True, eq=False)
class Points:
    """Arrays with one row for each point. Points of different lineages were reached independently."""

    positions: Matrix
    logps: Vector
    lineages: Integers

    def __len__(self) -> int:
        return len(self.logps)

    def __getitem__(self, rows: slice | Integers | NDArray[np.bool_]) -> Self:
        return type(self)(*(getattr(self, column.name)[rows] for column in fields(self)))

    def __add__(self, other: Self) -> Self:
        names = [column.name for column in fields(self)]
        return type(self)(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in names))


def independent_points(positions: Matrix, logps: Vector, rng: np.random.Generator) -> Points:
    """Those of nonzero density, each with a lineage of its own."""
    return Points(positions, logps, rng.integers(2**63, size=len(logps)))[logps > -np.inf]


@dataclass(frozen=True, eq=False)
class _Scouts(Points):
    streams: Stream
    tolerances: Vector


@dataclass(frozen=True, eq=False)
class Findings(Points):
    """Where scouts ended."""

    widths: Matrix
    log_masses: Vector  # Rough: they leave out correlations.
    arrived: NDArray[np.bool_]  # At a peak, and not at an edge or in a funnel.

    @classmethod
    def none(cls, dimension: int) -> Self:
        rows, numbers = np.empty((0, dimension)), np.empty(0)
        return cls(rows, numbers, np.empty(0, np.int64), rows, numbers, np.empty(0, bool))

    def at(self, peaks: Vector | Matrix) -> NDArray[np.bool_]:
        """Which lie within their widths of a peak, or each of its own."""
        return np.all(np.abs(self.positions - peaks) < self.widths, axis=1)


def reflections(problem: Problem, peaks: Matrix, count: int, rng: np.random.Generator) -> Points:
    """Exploration moves to the far side of the parent, where the known modes' tails are lowest.

    In many dimensions a draw from the parent is about equally far from every mode, so the widest takes them all.
    """
    offsets = (peaks - problem.centre) / problem.unit
    chosen = offsets[rng.integers(len(peaks), size=count)]
    chosen[::2] = offsets.mean(axis=0)
    distance = np.linalg.norm(offsets, axis=1).mean()
    # Modes that balance each other leave a mean near the centre, and the blur then sets the direction.
    chosen += problem.options.blur * distance * rng.standard_normal(chosen.shape) / np.sqrt(problem.dimension)
    chosen /= np.maximum(np.linalg.norm(chosen, axis=1, keepdims=True), 1e-300)
    chosen *= distance * rng.uniform(0.7, 1.3, (count, 1))
    points = wrapped(problem.centre - problem.unit * chosen, problem.target.periods)
    return independent_points(points, problem(points), rng)


def climb(
    problem: Problem, starts: Points, effort: Effort, rng: np.random.Generator, *, stay: bool = False
) -> Findings:
    """Send a scout from each start. With `stay` they only measure the place where they stand."""
    count = len(starts)
    tolerance = np.inf if stay else effort.by_cost(problem.options.climb_tolerance) + 1e-3 * problem.dimension
    streams = rng.integers(2**64, size=(count, 4), dtype=np.uint64)
    scouts = _Scouts(starts.positions, starts.logps, starts.lineages, streams, np.full(count, tolerance))
    allowance = (
        int(effort.by_cost(problem.options.scout_allowance) * effort.climb_calls) + 30 * problem.dimension
    )
    # Cheap scouts go in groups, which spares Python's overhead. Costly ones can each have a worker.
    size = math.ceil((1 + effort.calls(problem.options.scouts_time)) / effort.climb_calls)
    groups = [(scouts[row : row + size], allowance) for row in range(0, count, size)]
    return reduce(add, problem.each(_climb, groups, size * allowance), Findings.none(problem.dimension))


def rough_log_mass(problem: Problem, position: Vector, logp: float) -> float:
    """The density at a point times the widths there."""
    return float(lone_scout(problem, position, logp, np.inf).log_masses[0])


def lone_scout(problem: Problem, position: Vector, logp: float, tolerance: float) -> Findings:
    """It has a fixed stream, and so disturbs no chain's."""
    streams, allowance = np.ones((1, 4), np.uint64), 100 * problem.dimension
    scout = _Scouts(position[None], np.array([logp]), np.zeros(1, np.int64), streams, np.full(1, tolerance))
    return _climb(problem, (scout, allowance))


def _climb(problem: Problem, group: tuple[_Scouts, int]) -> Findings:
    scouts, allowance = group
    positions = scouts.positions.copy()
    widths, findings = np.empty_like(positions), np.zeros((len(scouts), 3))
    findings[:, 0] = scouts.logps
    send_scouts(
        problem.target,
        positions,
        scouts.streams.copy(),
        scouts.tolerances.copy(),
        problem.hierarchical or bool(problem.target.gradient),
        problem.unit.copy(),
        problem.integers,
        allowance,
        widths,
        findings,
        np.zeros((WORK_ROWS, problem.dimension)),
        np.zeros(NUMBER_SLOTS),
    )
    logps, log_masses, arrived = findings.T.copy()
    widths[:, problem.integers] *= (gains := np.maximum(_CELL / widths[:, problem.integers], 1.0))
    log_masses += np.log(gains).sum(axis=1)
    log_masses[~(log_masses < np.inf)] = -np.inf
    return Findings(positions, logps, scouts.lineages, widths, log_masses, arrived > 0)


def gradient_is_sound(problem: Problem, position: Vector, rng: np.random.Generator) -> bool:
    """Whether the model's gradient agrees with differences of its density. A hand-written one may not."""
    verdicts = []
    for _ in range(5):
        point = position + 0.03 * problem.unit * rng.standard_normal(position.size)
        step = 1e-6 * problem.unit * rng.standard_normal(position.size)
        above, below = problem(np.array([point + step, point - step]))
        if min(above, below) > -np.inf:
            terms = 2 * step * problem.gradients(point[None])[0]
            verdicts.append(
                abs(above - below - terms.sum()) <= 0.02 * np.linalg.norm(terms) + 1e-13 * abs(above)
            )
    return bool(verdicts) and np.mean(verdicts) > 0.7


def load_scouts(problem: Problem) -> None:
    """Compile the scouts' kernels or read them from disk."""
    none = Findings.none(problem.dimension)
    streams = np.empty((0, 4), np.uint64)
    _climb(problem, (_Scouts(none.positions, none.logps, none.lineages, streams, none.logps), 0))
    problem.explorations(none.positions, np.random.default_rng(0))
    problem.gradients(none.positions)
