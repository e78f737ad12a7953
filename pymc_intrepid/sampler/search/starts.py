"""Points to start from: for a chain whose own start has zero density, and for scouts."""

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.problem import Problem

_FEW_HITS = 12
_TRIES_FOR_A_BETTER_START = 96


class UnboundedDensityError(ValueError):
    """The log density is +inf at `position`, which a chain could reach."""

    def __init__(self, position: Vector) -> None:
        super().__init__(position)
        self.position = position


class NoFeasibleStartError(ValueError):
    """The density is zero or NaN at the start, and wherever the search looked."""

    def __init__(self, tries: int, calls: int) -> None:
        super().__init__(tries, calls)
        self.tries, self.calls = tries, calls


def parent_points(problem: Problem, count: int, rng: np.random.Generator, widened: float) -> Matrix:
    """Points like the parent's draws. The share `widened` is spread further, to reach its tails."""
    centre, unit, pool = problem.centre, problem.unit, problem.parent_draws
    offsets = pool[rng.integers(len(pool), size=count)] - centre
    blur = problem.options.blur * unit * rng.standard_normal(offsets.shape)
    # An integer's neighbours may be far less probable than itself, or impossible.
    blur[:, problem.integers] = 0.0
    offsets += blur
    factors = np.where(rng.random(count) < widened, 1 + rng.exponential(1.5, count), 1.0)
    return wrapped(centre + factors[:, None] * offsets, problem.target.periods)


def off_walls(problem: Problem, points: Matrix) -> tuple[Matrix, Vector]:
    """The points and their log densities, each pulled inwards while that gains orders of magnitude.

    A vague prior under a log link puts most of its draws on an exponential wall, which takes a scout very long.
    """
    points, logps = points.copy(), problem(points)
    rows = np.flatnonzero((logps < -problem.options.wall_depth) & (logps > -np.inf))
    while rows.size:
        nearer = problem.centre + 0.6 * (points[rows] - problem.centre)
        values = problem(nearer)
        steep = values > logps[rows] / problem.options.wall_steepness
        rows = rows[steep]
        points[rows], logps[rows] = nearer[steep], values[steep]
        rows = rows[logps[rows] < -problem.options.wall_depth]
    return points, logps


def _far_and_near_points(problem: Problem, start: Vector, count: int, rng: np.random.Generator) -> Matrix:
    """Points at every scale about the start, on all coordinates or on a few, and sorted ones.

    Between them they meet most constraints that people write: tails, small boxes, signs and orders.
    """
    shape = (count, start.size)
    steps = problem.unit * rng.standard_normal(shape) * 10 ** rng.uniform(-2, 3, (count, 1))
    kind = rng.integers(6, size=count)
    steps[kind == 0] *= rng.random(shape)[kind == 0] < 2 / start.size
    steps[kind == 1] = np.abs(steps[kind == 1]) * rng.choice([-1, 1], ((kind == 1).sum(), 1))
    steps[kind == 2] = np.sort(steps[kind == 2], axis=1) * rng.choice([-1, 1], ((kind == 2).sum(), 1))
    return wrapped(start + steps, problem.target.periods)


def feasible_points(
    problem: Problem, start: Vector, wanted: int, rng: np.random.Generator, tries: int, patience: int = 0
) -> tuple[Matrix, Vector]:
    """Up to `wanted` points of nonzero density, from at most `tries` candidates of growing boldness.

    Points near a feasible start say nothing of other rare regions. So while the parent's own points have
    hardly ever been feasible, more of them are tried, up to `patience` in all.
    """
    start = np.where(np.isfinite(start), start, problem.centre)
    found, found_logps = [np.empty((0, start.size))], [np.empty(0)]
    tried = hits = parent_hits = 0
    while (searching := hits < wanted and tried < tries) or (
        parent_hits < min(wanted, _FEW_HITS) and tried < patience
    ):
        expected = (wanted - hits) * max(tried, 1) / max(hits, 1)
        room = min(expected, tries - tried) if searching else patience - tried
        # Batches stay small beside what has been spent, so that few calls come after the last hit.
        count = max(1, int(min(room, wanted + tried // 4, 1 + 2**20 // start.size)))
        points = parent_points(problem, count, rng, widened=0.25 if tried < 2 * wanted else 0.5)
        bold = np.zeros(count, bool)
        if searching and tried >= 8 * wanted:
            bold = rng.random(count) < 0.25
            points[bold] = _far_and_near_points(problem, start, int(bold.sum()), rng)
        logps = problem(points)
        feasible = logps > -np.inf
        place = len(found) if searching else 0
        found.insert(place, points[feasible])
        found_logps.insert(place, logps[feasible])
        tried, hits = tried + count, hits + int(feasible.sum())
        parent_hits += int((feasible & ~bold).sum())
    return np.concatenate(found)[:wanted], np.concatenate(found_logps)[:wanted]


def feasible_start(
    problem: Problem, start: Vector, rng: np.random.Generator, calls: int, spent: int = 0
) -> tuple[Vector, float]:
    """The start itself if it will do, or else the best of the first few points found that do."""
    before, infinities = problem.calls, problem.infinities
    start = wrapped(start.copy(), problem.target.periods)
    logp = float(problem(start[None])[0])
    if logp > -np.inf:
        return start, logp
    if problem.infinities > infinities:
        raise UnboundedDensityError(start)
    points, logps = feasible_points(problem, start, 1, rng, calls)
    if not len(points):
        raise NoFeasibleStartError(calls, spent + problem.calls - before)
    # The first may be so far out that local moves would never bring a chain back.
    tries = min(_TRIES_FOR_A_BETTER_START, calls - (problem.calls - before))
    others, other_logps = feasible_points(problem, start, _FEW_HITS, rng, tries)
    points, logps = np.concatenate([points, others]), np.append(logps, other_logps)
    return points[logps.argmax()], float(logps.max())
