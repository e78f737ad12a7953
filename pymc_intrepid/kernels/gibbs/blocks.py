"""Moves of all the blocks at once. One call gives each block's own part of the density, and each is judged by that.

Blocks lie in a row, and no term of the density holds more than two neighbours. A term belongs to the later one.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Stream, Vector
from pymc_intrepid.kernels.gibbs.paths import draw_path
from pymc_intrepid.kernels.jit import entry_point, inlined, kernel
from pymc_intrepid.kernels.streams import accept, choose, gamma, normal
from pymc_intrepid.kernels.target import CALLS, Target, call_address, check_signals, exhausted, log_density
from pymc_intrepid.kernels.vectors import copy, wrap

DEGREES_OF_FREEDOM = 6  # A whole number, so that a density takes no logarithm or exponential.
_ACCEPTANCE = 0.4
# The standard deviation of the logarithm of a step's length. Modes differ in width, and one scale serves all.
_STEP_SPREAD = 0.7


class Blocks(NamedTuple):
    address: int  # Of the function that writes out the terms.
    data: Integers
    terms: Vector  # Work space.
    owners: Integers  # The block of each term, or -1.
    members: Integers  # By block and slot, a coordinate or -1.
    linked: bool  # Whether any term holds two blocks.
    backwards: bool = False  # Whether moves come in the reverse order, as in their reversal in time.


class Mixtures(NamedTuple):
    """For each block, a mixture of Student-t distributions."""

    weights: Matrix  # By block and component.
    centres: Any  # By block, component and slot.
    roots: Any  # Lower Cholesky factors.
    heights: Matrix  # Of each component at its centre, with its weight, as a share of the block's highest.


class Pool(NamedTuple):
    """Work space."""

    candidates: Matrix  # Whole positions. The first is the chain's own.
    log_proposals: Matrix
    table: Any
    forward: Matrix
    path: Integers
    work: Vector
    trial: Vector
    sums: Matrix
    standard: Vector


def new_pool(blocks: Blocks, size: int, dimension: int) -> Pool:
    count, width = blocks.members.shape
    return Pool(
        np.empty((size, dimension)),
        np.empty((size, count)),
        np.empty((size if blocks.linked else 1, size, count)),
        np.empty((count, size)),
        np.empty(count, np.int64),
        np.empty(size),
        np.empty(dimension),
        np.zeros((2, count + 1)),
        np.empty(width),
    )


@kernel
def block_sums(target: Target, blocks: Blocks, position: Vector, sums: Vector) -> None:
    """One call. A sum that is not finite becomes -inf."""
    spent = exhausted(target)
    for block in range(len(blocks.members)):
        sums[block] = -math.inf if spent else 0.0
    if spent:
        return
    target.counts[CALLS] += 1
    check_signals()
    copy(position, target.point)
    call_address(blocks.address, target.point, blocks.data, blocks.terms)
    for term in range(blocks.terms.size):
        if blocks.owners[term] >= 0:
            sums[blocks.owners[term]] += blocks.terms[term]
    for block in range(len(blocks.members)):
        if not sums[block] < math.inf:
            sums[block] = -math.inf


@kernel
def sweep_blocks(
    target: Target,
    blocks: Blocks,
    position: Vector,
    scales: Vector,
    adaptation: float,
    pool: Pool,
    stream: Stream,
) -> int:
    """A random step in each coordinate whose scale is not zero. `pool.sums[0]` holds the sums, before and after."""
    sums, new_sums, trial, accepted = pool.sums[0], pool.sums[1], pool.trial, 0
    (count, width), stride = blocks.members.shape, 1 + blocks.linked
    for turn in range(width * stride):
        slot, first = divmod(width * stride - 1 - turn if blocks.backwards else turn, stride)
        copy(position, trial)
        for block in range(first, count, stride):
            index = blocks.members[block, slot]
            if index >= 0:
                trial[index] += scales[index] * math.exp(_STEP_SPREAD * normal(stream)) * normal(stream)
        wrap(trial, target.periods)
        block_sums(target, blocks, trial, new_sums)
        for block in range(first, count, stride):
            index = blocks.members[block, slot]
            if index < 0 or scales[index] == 0.0:
                continue
            old = sums[block] + (sums[block + 1] if blocks.linked else 0.0)
            new = new_sums[block] + (new_sums[block + 1] if blocks.linked else 0.0)
            moved = accept(stream, new - old)
            if moved:
                position[index], accepted = trial[index], accepted + 1
                for changed in range(block, block + stride):
                    sums[changed] = new_sums[changed]
            if old > -math.inf:
                scales[index] *= math.exp(adaptation * (moved - _ACCEPTANCE))
    return accepted


@inlined
def _width(members: Integers) -> int:
    width = 0
    for index in members:
        width += index >= 0
    return width


@kernel
def _log_mixture(
    mixtures: Mixtures, block: int, members: Integers, position: Vector, standard: Vector
) -> float:
    width, total = _width(members), 1e-300
    for component in range(mixtures.weights.shape[1]):
        if mixtures.weights[block, component] == 0.0:
            continue
        root, centre, square = mixtures.roots[block, component], mixtures.centres[block, component], 0.0
        for slot in range(width):
            value = position[members[slot]] - centre[slot]
            for earlier in range(slot):
                value -= root[slot, earlier] * standard[earlier]
            standard[slot] = value / root[slot, slot]
            square += standard[slot] ** 2
        fall = math.sqrt(DEGREES_OF_FREEDOM / (DEGREES_OF_FREEDOM + square))
        total += mixtures.heights[block, component] * fall**DEGREES_OF_FREEDOM * fall**width
    return math.log(total)


@kernel
def _draw_block(
    mixtures: Mixtures, block: int, members: Integers, position: Vector, standard: Vector, stream: Stream
) -> None:
    component = choose(stream, mixtures.weights[block])
    root, radius = mixtures.roots[block, component], math.sqrt(0.5 * DEGREES_OF_FREEDOM)
    radius /= math.sqrt(gamma(stream, 0.5 * DEGREES_OF_FREEDOM))
    for slot in range(_width(members)):
        standard[slot] = radius * normal(stream)
        position[members[slot]] = mixtures.centres[block, component, slot]
        for earlier in range(slot + 1):
            position[members[slot]] += root[slot, earlier] * standard[earlier]


@inlined
def _copy_block(members: Integers, source: Vector, destination: Vector) -> None:
    for index in members:
        if index >= 0:
            destination[index] = source[index]


@kernel
def fill_pool(
    target: Target, blocks: Blocks, mixtures: Mixtures, position: Vector, pool: Pool, stream: Stream
) -> None:
    for row in range(len(pool.candidates)):
        candidate = pool.candidates[row]
        copy(position, candidate)
        for block in range(len(blocks.members)):
            members = blocks.members[block]
            if row:
                _draw_block(mixtures, block, members, candidate, pool.standard, stream)
            pool.log_proposals[row, block] = _log_mixture(mixtures, block, members, candidate, pool.standard)
            for slot in range(_width(members) if target.periods.size else 0):
                if abs(candidate[members[slot]]) > 0.5 * target.periods[members[slot]] > 0.0:
                    pool.log_proposals[row, block] = math.inf  # Beyond the seam there is no density.


@kernel
def choose_from_pool(target: Target, blocks: Blocks, position: Vector, pool: Pool, stream: Stream) -> int:
    """Draw one candidate for each block, by their exact joint weights.

    In a time series whole stretches thus change together (Neal's embedded hidden Markov model, 2003).
    Returns the number of blocks that moved.
    """
    size, count, sums = len(pool.candidates), len(blocks.members), pool.sums[1]
    for even in range(size):
        for odd in range(size if blocks.linked else 1):
            copy(pool.candidates[even], pool.trial)
            for block in range(1, count if blocks.linked else 0, 2):
                _copy_block(blocks.members[block], pool.candidates[odd], pool.trial)
            block_sums(target, blocks, pool.trial, sums)
            for block in range(count):
                before, own = (even, odd) if blocks.linked and block % 2 else (odd, even)
                pool.table[before, own, block] = sums[block] - pool.log_proposals[own, block]
    if exhausted(target):
        return 0
    draw_path(pool.table, pool.path, pool.forward, pool.work, stream)
    moved = 0
    for block in range(count):
        _copy_block(blocks.members[block], pool.candidates[pool.path[block]], position)
        moved += pool.path[block] > 0
    return moved


@entry_point
def move_blocks(
    target: Target,
    blocks: Blocks,
    mixtures: Mixtures,
    position: Vector,
    scales: Vector,
    pools: int,
    sweeps: int,
    adaptation: float,
    pool: Pool,
    stream: Stream,
) -> tuple[float, int, int]:
    """Returns the new log density, and how many jumps and steps were accepted. `pool.sums[0]` gets the sums."""
    jumped = stepped = 0
    for sweeping in (blocks.backwards, not blocks.backwards):
        if sweeping:
            block_sums(target, blocks, position, pool.sums[0])
            for _ in range(sweeps):
                stepped += sweep_blocks(target, blocks, position, scales, adaptation, pool, stream)
        else:
            for _ in range(pools):
                fill_pool(target, blocks, mixtures, position, pool, stream)
                jumped += choose_from_pool(target, blocks, position, pool, stream)
    return log_density(target, position), jumped, stepped


@entry_point
def reflect_blocks(
    target: Target, blocks: Blocks, mirrors: Vector, position: Vector, pool: Pool, stream: Stream
) -> int:
    """Give each block the choice of its mirror image, in a pool of two. `mirrors` is NaN where a coordinate stays.

    Random candidates fit each block by luck, which a long stretch never has in every one.
    """
    for index in range(position.size):
        pool.candidates[0, index] = position[index]
        pool.candidates[1, index] = (
            position[index] if math.isnan(mirrors[index]) else 2.0 * mirrors[index] - position[index]
        )
    wrap(pool.candidates[1], target.periods)
    for block in range(len(blocks.members)):
        pool.log_proposals[0, block] = pool.log_proposals[1, block] = 0.0
    return choose_from_pool(target, blocks, position, pool, stream)
