"""Starts for scouts, from very many points between the prior and the posterior.

A point costs one call and a scout dozens, so this meets basins that are thousands of times smaller. The points
only find modes. Their shares say nothing of the weights.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import add

import numpy as np
from scipy.stats import qmc

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.options import LEAST_SURPRISE
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.atlas import Atlas, mixture_at
from pymc_intrepid.sampler.search.modes import Mode, gaussian_atlas
from pymc_intrepid.sampler.search.scouts import Points, independent_points
from pymc_intrepid.sampler.search.starts import parent_points

# Points of a batch that show what ranks the charts predict, and the rank below which ranks are noise.
_YARDSTICK, _FEW_RANKS = 512, 0.002
# The share of the screened points that are spread further than the prior, and by how much at most.
_SCREENED_TAIL, _WIDEST = 0.15, 3.0


def _surprises(points: Points, known: Atlas | None) -> tuple[Integers, Vector]:
    """The rows of the higher points, and how many times better each one's rank is than the charts predict.

    Ranks need no model of the tails. With nothing known, the highest points are the most surprising.
    """
    count = len(points)
    upper = np.argsort(-points.logps)[: max(count // 4, min(count, _YARDSTICK))]
    predicted = np.ones(upper.size)
    if known is not None:
        yardstick = np.sort(-mixture_at(known, points.positions[:: 1 + count // _YARDSTICK])[0])
        predicted = (
            np.searchsorted(yardstick, -mixture_at(known, points.positions[upper])[0]) / yardstick.size
        )
    return upper, (predicted + _FEW_RANKS) / (np.arange(1, upper.size + 1) / count + _FEW_RANKS)


def _most_surprising(points: Points, known: Atlas | None, count: int) -> Points:
    """At most one of each lineage."""
    if not len(points):
        return points
    rows, surprises = _surprises(points, known)
    rows = rows[np.argsort(-surprises)[: np.count_nonzero(surprises > LEAST_SURPRISE)]]
    firsts = np.sort(np.unique(points.lineages[rows], return_index=True)[1])
    return points[rows[firsts[:count]]]


def screened_prior(
    problem: Problem, known: Atlas | None, calls: int, count: int, rng: np.random.Generator
) -> Points:
    """Up to `count` points that the `known` modes do not account for, from `calls` points of the prior."""
    batches, dimension = -(-calls // problem.options.batch), problem.dimension
    size, coordinates = calls // batches, np.arange(dimension)
    quantiles = np.sort(problem.parent_draws - problem.centre, axis=0)
    gaps = np.diff(quantiles, axis=0, append=quantiles[-1:] + problem.unit)
    # Evenly spread points leave no large hole by chance. Each batch shifts them round the unit cube.
    even = qmc.Sobol(dimension + 1, seed=rng).random_base2(math.ceil(math.log2(size)))[:size]
    found = []
    for _ in range(batches):
        levels = even + rng.random(dimension + 1)
        levels -= np.floor(levels)
        ranks = levels[:, :-1] * len(quantiles)
        rows = ranks.astype(np.int64)
        places = rows * dimension + coordinates
        points = quantiles.take(places) + (ranks - rows) * gaps.take(places)
        # The prior's draws lie in a shell, and a ball about one of them is more often met from inside it.
        points *= (1 - max(0.0, 0.7 - 1.5 / dimension) * levels[:, -1:]) ** 1.5
        # A mode may lie in the prior's tail.
        points *= 1 + np.maximum(0.0, _SCREENED_TAIL - levels[:, -1:]) * (_WIDEST / _SCREENED_TAIL)
        points += problem.centre
        points = wrapped(points, problem.target.periods)
        feasible = independent_points(points, problem(points), rng)
        found.append(_most_surprising(feasible, known, -(-count // batches)))
    return reduce(add, found)


def varied_peaks(
    problem: Problem, modes: Sequence[Mode], calls: int, count: int, rng: np.random.Generator
) -> tuple[Points, dict[int, int]]:
    """Up to `count` starts that keep most of a peak and take the rest from the prior, and each one's peak, by lineage.

    A solution with several components is rarely met whole, but often shares all but one with another. Each batch
    redraws one coordinate, and each point about two more. A coordinate in which the peak is narrow has room for
    many others, so it is chosen more often.
    """
    batches, dimension, found, parents = -(-count // 2), problem.dimension, [], dict[int, int]()
    # The cube root of the mass leaves lesser peaks a chance.
    odds = np.array([mode.log_mass / 3 for mode in modes]) + rng.gumbel(size=(batches, len(modes)))
    for own, repeats in zip(*np.unique(odds.argmax(axis=1), return_counts=True), strict=True):
        peak, known = modes[own].peak, gaussian_atlas([modes[k] for k in sorted({own, 0, 1, 2})])
        narrowness, size = np.log(problem.unit / peak.widths), calls // batches
        for lead in (narrowness + rng.gumbel(size=(repeats, dimension))).argmax(axis=1):
            redrawn = (rng.random((size, dimension)) < 2 / dimension) | (np.arange(dimension) == lead)
            points = np.where(redrawn, parent_points(problem, size, rng, 0), peak.positions)
            chosen = _most_surprising(independent_points(points, problem(points), rng), known, 2)
            found.append(chosen)
            parents |= dict.fromkeys(chosen.lineages.tolist(), int(peak.lineages[0]))
    return reduce(add, found), parents


def tempered_points(
    problem: Problem, known: Atlas | None, calls: int, count: int, rng: np.random.Generator
) -> tuple[Points, Points]:
    """Starts from every temperature of a population, and its last particles.

    It lives on islands that never mix, so that each is an independent trial and no early leader takes them all.
    """
    particles = max(calls // problem.options.calls_per_particle, problem.options.smallest_island)
    islands = int(np.clip(particles // problem.options.smallest_island, 1, max(1, count // 2)))
    with problem.limited_to(calls + calls // 2):
        levels = list(_anneal(problem, islands, particles // islands, rng))
    last, spaced = levels[-1], levels[1 :: -(-2 * len(levels) // count)]
    surprising = [_most_surprising(level, known, -(-count // (2 * len(spaced)))) for level in spaced]
    by_height = last[np.argsort(-last.logps)]
    best = by_height[np.unique(by_height.lineages, return_index=True)[1]]
    return reduce(add, surprising, best), last


def _anneal(problem: Problem, islands: int, size: int, rng: np.random.Generator) -> Iterator[Points]:
    """Sequential Monte Carlo from the prior to the posterior. It yields the particles at each temperature."""
    positions = parent_points(problem, islands * size, rng, widened=0.0)
    lineages = np.repeat(rng.integers(2**63, size=islands), size)
    priors, logps = problem.log_priors(positions), problem(positions)
    temperature = 0.0
    while True:
        yield Points(positions, logps, lineages)[logps > -np.inf]
        if temperature >= 1 or problem.exhausted or not (logps > -np.inf).any():
            return
        likelihoods = _likelihoods(logps, priors).reshape(islands, size)
        rise = _next_rise(likelihoods, 1 - temperature)
        temperature += rise
        rows = _resampled(rise * likelihoods, rng)
        positions, priors, logps = positions[rows], priors[rows], logps[rows]
        for _ in range(problem.options.moves_per_temperature):
            candidates, corrections = _proposals(problem, positions, size, rng)
            new_priors, new_logps = problem.log_priors(candidates), problem(candidates)
            with np.errstate(invalid="ignore"):
                ratios = temperature * (new_logps - logps) + (1 - temperature) * (new_priors - priors)
                moved = ratios + corrections > -rng.standard_exponential(len(logps))
            positions[moved] = candidates[moved]
            priors[moved] = new_priors[moved]
            logps[moved] = new_logps[moved]


def _likelihoods(logps: Vector, priors: Vector) -> Vector:
    """Kept finite, so that an island of impossible points can still be resampled."""
    return np.where(logps > -np.inf, logps, -1e300) - np.where(logps > -np.inf, priors, 0.0)


def _next_rise(likelihoods: Matrix, most: float) -> float:
    """The rise in temperature at which a typical island's best particle outweighs its lower third e²-fold."""
    ordered = np.sort(likelihoods, axis=1)
    possible = np.maximum((ordered > -1e299).sum(axis=1), 1)
    gaps = ordered[:, -1] - ordered[np.arange(len(ordered)), -(2 * possible // 3 + 1)]
    return min(most, 2.0 / max(float(np.median(gaps)), 1e-300))


def _resampled(log_weights: Matrix, rng: np.random.Generator) -> Integers:
    """Systematic resampling within each row."""
    islands, size = log_weights.shape
    totals = np.exp(log_weights - log_weights.max(axis=1, keepdims=True)).cumsum(axis=1)
    edges = totals / totals[:, -1:] + np.arange(islands)[:, None]
    return np.searchsorted(edges.ravel(), (np.arange(islands * size) + rng.uniform(0.01, 0.99)) / size)


def _proposals(
    problem: Problem, positions: Matrix, size: int, rng: np.random.Generator
) -> tuple[Matrix, Vector]:
    """Differences of neighbours, steps in one coordinate at every scale, and exploration moves."""
    count, dimension = positions.shape
    first, second = np.arange(count) // size * size + rng.integers(size, size=(2, count))
    steps = (positions[first] - positions[second]) * 10 ** rng.uniform(-1.5, 0, (count, 1))
    steps *= rng.random((count, dimension)) < rng.uniform(0.2, 1.5, (count, 1))
    kinds = rng.random(count)
    alone = np.flatnonzero((kinds < 0.45) | ~steps.any(axis=1))
    chosen = rng.integers(dimension, size=alone.size)
    steps[alone] = 0
    scales = problem.unit[chosen] * 10 ** (0.2 - 4.2 * rng.random(alone.size) ** 2)
    steps[alone, chosen] = scales * rng.standard_normal(alone.size)
    candidates, corrections, exploring = positions + steps, np.zeros(count), kinds > 0.9
    candidates[exploring], corrections[exploring] = problem.explorations(positions[exploring], rng)
    return wrapped(candidates, problem.target.periods), corrections
