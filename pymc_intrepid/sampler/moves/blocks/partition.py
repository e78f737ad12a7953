"""Finds the blocks: groups of coordinates that are independent, or form a chain, given a few shared ones."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from pymc_intrepid.base.arrays import Integers
from pymc_intrepid.core.problem import Factors, Problem
from pymc_intrepid.kernels.gibbs.blocks import Blocks

# A block's own mixture must fit it well enough to jump with.
WIDEST, FEWEST_BLOCKS = 8, 3
_MOST_THRESHOLDS = 12


def no_blocks() -> Integers:
    return np.zeros((0, 1), np.int64)


def _layers(incidence: Any) -> Integers:
    """For each coordinate its block, or -1. A long component is cut into layers by their distance from one end."""
    count = incidence.shape[1]
    graph = sparse.block_array([[None, incidence.T], [incidence, None]], format="csr", dtype=np.float64)
    components = np.unique(connected_components(graph, directed=False)[1][:count], return_inverse=True)[1]
    distances = np.zeros(count)
    for _ in range(2):  # The coordinate that is furthest from any other is an end.
        order = np.lexsort((-distances, components))
        ends = order[np.unique(components[order], return_index=True)[1]]
        distances = dijkstra(graph, indices=ends, unweighted=True, min_only=True)[:count]
    distances[np.bincount(components)[components] <= WIDEST] = 0
    _, blocks, sizes = np.unique([components, distances], axis=1, return_inverse=True, return_counts=True)
    return np.where(np.isin(components, components[sizes[blocks] > WIDEST]), -1, blocks)


def _members(coordinates: Integers, blocks: Integers) -> Integers:
    order = np.argsort(blocks, kind="stable")
    _, starts, rows, sizes = np.unique(
        blocks[order], return_index=True, return_inverse=True, return_counts=True
    )
    members = np.full((sizes.size, sizes.max()), -1)
    members[rows, np.arange(rows.size) - starts[rows]] = coordinates[order]
    return members


def find_blocks(incidence: Any, eligible: NDArray[np.bool_]) -> Integers:
    """Coordinates by block and slot, padded with -1. Those in the most terms are left out until the rest fall apart."""
    columns = sparse.csc_array(incidence)
    degrees = np.diff(columns.indptr)
    levels = np.unique(degrees[eligible])[::-1]
    # A shared coordinate is in many more terms than any block's, so the cut lies at one of the widest gaps.
    gaps = np.append(np.inf, levels[:-1] / np.maximum(levels[1:], 1))[: levels.size]
    best, best_score = no_blocks(), 0
    for level in levels[np.sort(np.argsort(-gaps, kind="stable")[:_MOST_THRESHOLDS])]:
        kept = np.flatnonzero(eligible & (degrees <= level))
        if (blocks := _layers(columns[:, kept])).max() >= 0:
            members = _members(kept[blocks >= 0], blocks[blocks >= 0])
            score = np.count_nonzero(blocks >= 0) - members.shape[1]
            if len(members) >= FEWEST_BLOCKS and score > best_score:
                best, best_score = members, score
    return best


def _ends(incidence: Any, members: Integers) -> tuple[Integers, Integers]:
    """The first and the last block in each term, or -1."""
    blocks, slots = np.nonzero(members >= 0)
    held = incidence[:, members[blocks, slots]].tocoo()
    first, last = np.full(incidence.shape[0], len(members)), np.full(incidence.shape[0], -1)
    np.minimum.at(first, held.row, blocks[held.col])
    np.maximum.at(last, held.row, blocks[held.col])
    return np.minimum(first, last), last


def blocks_among(problem: Problem, coordinates: Integers) -> Integers:
    """The blocks that these coordinates fall into, if the problem has its terms."""
    factors = problem.factors() if coordinates.size >= FEWEST_BLOCKS else None
    eligible = np.isin(np.arange(problem.dimension), coordinates)
    return find_blocks(factors.incidence, eligible) if factors else no_blocks()


def bound_blocks(problem: Problem, members: Integers) -> Blocks:
    factors = problem.factors()
    assert factors is not None
    first, last = _ends(factors.incidence, members)
    if (last - first).max() > 1:
        raise ValueError(
            "The model's data changed after tuning, and with them which variables depend on which. "
            "Call `pm.sample` again."
        )
    return Blocks(
        factors.address, factors.data, np.empty(last.size), last, members, bool((last > first).any())
    )


def own_terms(factors: Factors, coordinates: Integers) -> Blocks:
    """Each coordinate as a block, with just the terms that hold none of the others. They need not be all its terms."""
    members = np.ascontiguousarray(coordinates[:, None])
    first, last = _ends(factors.incidence, members)
    return Blocks(
        factors.address, factors.data, np.empty(last.size), np.where(first == last, last, -1), members, False
    )
