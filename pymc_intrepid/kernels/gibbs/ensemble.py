"""The density of the shared coordinates, with each block summed over a pool of candidates (Neal's ensembles, 2011)."""

import math
from typing import Any

import numpy as np

from pymc_intrepid.base.arrays import Integers, Stream, Vector
from pymc_intrepid.kernels.gibbs.blocks import Blocks, Mixtures, Pool, fill_pool
from pymc_intrepid.kernels.gibbs.conditional import call_at, numbers_at
from pymc_intrepid.kernels.jit import entry_point
from pymc_intrepid.kernels.target import Target, address_of, new_target

# The slots of the target's table of data. The free coordinates' numbers follow them, and then each term's block.
_FUNCTION, _DATA, _TERMS, _CANDIDATES, _PROPOSALS, _TABLE = range(6)
_SIZE, _DIMENSION, _BLOCKS, _TERM_COUNT, _FREE_COUNT, _FREE = range(6, 12)


@entry_point
def _flat(position: Any, data: Any, out: Any) -> float:
    return 0.0


@entry_point
def _summed(position: Any, data: Any, out: Any) -> float:
    """It leaves each candidate's log weight in the pool's table."""
    terms, table, proposals = numbers_at(data[_TERMS]), numbers_at(data[_TABLE]), numbers_at(data[_PROPOSALS])
    size, blocks, owners, total = data[_SIZE], data[_BLOCKS], _FREE + data[_FREE_COUNT], 0.0
    for row in range(size):
        address = data[_CANDIDATES] + 8 * row * data[_DIMENSION]
        for index in range(data[_FREE_COUNT]):
            numbers_at(address)[data[_FREE + index]] = position[index]
        call_at(data[_FUNCTION], address, data[_DATA], data[_TERMS])
        for place in range(row * blocks, (row + 1) * blocks):
            table[place] = -proposals[place]
        for term in range(data[_TERM_COUNT]):
            if data[owners + term] >= 0:
                table[row * blocks + data[owners + term]] += terms[term]
            elif row == 0:
                total += terms[term]
    for block in range(blocks):
        largest, weight = -math.inf, 0.0
        for place in range(block, size * blocks, blocks):
            if not table[place] < math.inf:
                table[place] = -math.inf
            largest = max(largest, table[place])
        for place in range(block, size * blocks, blocks):
            if table[place] > largest - 36.0:  # The others would be lost to rounding.
                weight += math.exp(table[place] - largest)
        total += largest + math.log(weight)
    return total if total < math.inf else -math.inf


@entry_point
def refill(
    target: Target, blocks: Blocks, mixtures: Mixtures, position: Vector, pool: Pool, stream: Stream
) -> None:
    fill_pool(target, blocks, mixtures, position, pool, stream)


def ensemble_target(whole: Target, blocks: Blocks, pool: Pool, free: Integers) -> Target:
    """It is valid while its arguments are. It has a count of its own, in which a call is one of the whole pool."""
    arrays = blocks.data, blocks.terms, pool.candidates, pool.log_proposals, pool.table
    sizes = *pool.candidates.shape, len(blocks.members), blocks.terms.size, free.size
    data = np.array(
        [blocks.address, *(x.ctypes.data for x in arrays), *sizes, *free, *blocks.owners], np.int64
    )
    periods = whole.periods[free] if whole.periods.size else None
    return new_target(free.size, address_of(_flat), address_of(_summed), 0, data, periods)
