"""Shared coordinates and blocks that move together.

Given the blocks, the shared coordinates cannot leave a mode that all the blocks have settled in, nor go far within
it. With each block summed over its own value and some other candidates they can, and the blocks then follow.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pymc_intrepid.base.arrays import Integers, Stream, Vector
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.gibbs.blocks import Blocks, Mixtures, new_pool
from pymc_intrepid.kernels.gibbs.ensemble import ensemble_target, refill
from pymc_intrepid.kernels.target import CALLS


class Ensemble:
    """`part` is the problem of the shared coordinates `free`. The blocks must not be linked."""

    def __init__(
        self, whole: Problem, part: Problem, free: Integers, blocks: Blocks, mixtures: Mixtures, size: int
    ) -> None:
        self.whole, self.blocks, self.mixtures, self.size = whole, blocks, mixtures, size
        self.pool = new_pool(blocks, size, whole.dimension)
        self.problem = replace(part, target=ensemble_target(whole.target, blocks, self.pool, free))
        self._owners, slots = np.nonzero(blocks.members >= 0)
        self._inside = blocks.members[self._owners, slots]

    def fill(self, position: Vector, stream: Stream) -> None:
        refill(self.whole.target, self.blocks, self.mixtures, position, self.pool, stream)

    @contextmanager
    def charged(self) -> Iterator[None]:
        """Within this, each call of `problem` counts against the whole target once for each candidate."""
        before, left = self.problem.calls, self.whole.left
        with self.problem.limited_to(left // self.size):
            yield
            cut_short = self.problem.exhausted
        self.whole.target.counts[CALLS] += left if cut_short else self.size * (self.problem.calls - before)

    def completed(self, shared: Vector, rng: np.random.Generator) -> Vector:
        """A whole position, with each block drawn from the pool by its exact weight."""
        self.problem(shared[None])
        rows = (self.pool.table[0] + rng.gumbel(size=self.pool.log_proposals.shape)).argmax(axis=0)
        position = self.pool.candidates[0].copy()
        position[self._inside] = self.pool.candidates[rows[self._owners], self._inside]
        return position
