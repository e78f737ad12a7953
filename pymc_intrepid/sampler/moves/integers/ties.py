"""Integers that a hard constraint ties together, so that none of them can change by itself."""

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.base.arrays import Integers, Vector
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.sampler.frozen import FrozenChainError, is_pinned
from pymc_intrepid.sampler.moves.blocks.partition import own_terms
from pymc_intrepid.sampler.moves.blocks.scouting import BlockScouts


def _fixed_alone(problem: Problem, position: Vector, pinned: Integers) -> NDArray[np.bool_]:
    """Which are held on both sides by terms that hold none of the others, as an observation may hold its label."""
    if (factors := problem.factors()) is None:
        return np.zeros(pinned.size, bool)
    terms = BlockScouts(problem, own_terms(factors, pinned), np.random.default_rng(0))
    steps = np.isin(np.arange(position.size), pinned)
    return np.all([terms.heights(position + x * steps, problem.unit) == -np.inf for x in (1, -1)], axis=0)


def tied_integers(problem: Problem, position: Vector, candidates: Integers) -> Integers:
    """Those of the candidates that cannot take a step from this position, because of another that cannot."""
    pinned = candidates[np.array([is_pinned(problem, position, k, 1.0) for k in candidates], bool)]
    while pinned.size > 1 and (fixed := _fixed_alone(problem, position, pinned)).any():
        pinned = pinned[~fixed]
    return pinned if pinned.size > 1 else pinned[:0]


def require_movable(
    problem: Problem, position: Vector, moved: NDArray[np.bool_], varied: NDArray[np.bool_] | None
) -> None:
    """Raise unless each tied integer has `moved` in tuning, or is seen to have no choice.

    `varied` marks the coordinates in which independent starts differed. It is None if no such start was found, and
    then the doubt falls on the variables that have not moved at all.
    """
    if varied is None:
        varied = ~np.isin(problem.variables, problem.variables[moved])
    still = problem.integers[~moved[problem.integers]]
    if varied[still].any() and varied[tied := tied_integers(problem, position, still)].any():
        raise FrozenChainError.of(problem, tied[varied[tied]])
