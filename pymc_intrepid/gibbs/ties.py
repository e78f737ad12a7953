"""Integers that a hard constraint ties together, so that none of them can change by itself."""

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.arrays import Integers, Vector
from pymc_intrepid.gibbs.partition import own_terms
from pymc_intrepid.gibbs.scouting import BlockScouts
from pymc_intrepid.landscape import Landscape
from pymc_intrepid.warmup.frozen import FrozenChainError, is_pinned


def _fixed_alone(landscape: Landscape, position: Vector, pinned: Integers) -> NDArray[np.bool_]:
    """Which are held on both sides by terms that hold none of the others, as an observation may hold its label."""
    if (factors := landscape.factors()) is None:
        return np.zeros(pinned.size, bool)
    terms = BlockScouts(landscape, own_terms(factors, pinned), np.random.default_rng(0))
    steps = np.isin(np.arange(position.size), pinned)
    return np.all([terms.heights(position + x * steps, landscape.unit) == -np.inf for x in (1, -1)], axis=0)


def tied_integers(landscape: Landscape, position: Vector, candidates: Integers) -> Integers:
    """Those of the candidates that cannot take a step from this position, because of another that cannot."""
    pinned = candidates[np.array([is_pinned(landscape, position, k, 1.0) for k in candidates], bool)]
    while pinned.size > 1 and (fixed := _fixed_alone(landscape, position, pinned)).any():
        pinned = pinned[~fixed]
    return pinned if pinned.size > 1 else pinned[:0]


def require_movable(
    landscape: Landscape, position: Vector, moved: NDArray[np.bool_], varied: NDArray[np.bool_] | None
) -> None:
    """Raise unless each tied integer has `moved` in tuning, or is seen to have no choice.

    `varied` marks the coordinates in which independent starts differed. It is None if no such start was found, and
    then the doubt falls on the variables that have not moved at all.
    """
    if varied is None:
        varied = ~np.isin(landscape.variables, landscape.variables[moved])
    still = landscape.integers[~moved[landscape.integers]]
    if varied[still].any() and varied[tied := tied_integers(landscape, position, still)].any():
        raise FrozenChainError.of(landscape, tied[varied[tied]])
