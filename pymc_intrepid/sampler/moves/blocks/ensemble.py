"""Shared coordinates and blocks that move together.

Given the blocks, the shared coordinates cannot leave a mode that all the blocks have settled in, nor go far within
it. With each block summed over its own value and some other candidates they can, and the blocks then follow.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from pymc_intrepid.base.arrays import Integers, Stream, Vector
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.gibbs.blocks import Blocks, Mixtures, new_pool
from pymc_intrepid.kernels.gibbs.ensemble import ensemble_target, refill
from pymc_intrepid.kernels.target import CALLS
from pymc_intrepid.sampler.kernel import Context, Kernel, Location, Move
from pymc_intrepid.sampler.moves.blocks.moves import BlockMoves


class Ensemble:
    """`problem` is that of the coordinates `free`, with the blocks summed out. They must not be linked."""

    def __init__(self, whole: Problem, free: Integers, blocks: Blocks, mixtures: Mixtures, size: int) -> None:
        self.whole, self.blocks, self.mixtures, self.size = whole, blocks, mixtures, size
        self.pool = new_pool(blocks, size, whole.dimension)
        self.problem = replace(
            whole.given(free), target=ensemble_target(whole.target, blocks, self.pool, free)
        )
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


@dataclass(frozen=True, eq=False)
class Summed(Kernel):
    """A kernel for the coordinates `free`, with each block summed over a fresh pool of candidates."""

    kind = "ensemble"
    free: Integers
    blocks: BlockMoves  # Whose mixtures give the candidates.
    pool: int
    inner: Kernel

    def bind(self, context: Context) -> "BoundSummed":
        return BoundSummed(self, context)


class BoundSummed(Move):
    def __init__(self, kernel: Summed, context: Context) -> None:
        super().__init__(context)
        blocks, mixtures = kernel.blocks.packed(self.problem)
        self.kernel, self.ensemble = (
            kernel,
            Ensemble(self.problem, kernel.free, blocks, mixtures, kernel.pool),
        )
        self.inner = kernel.inner.bind(context.given(self.ensemble.problem))
        self.overhead = 50.0 + kernel.pool * (0.2 * blocks.members.size + 5e-3 * blocks.terms.size)
        self.modes = self.inner.modes

    def advance(self, transitions: int) -> None:
        state, ensemble, shared = self.state, self.ensemble, self.state.position[self.kernel.free]
        ensemble.fill(state.position, state.stream)
        with ensemble.charged():
            self.inner.state.move_to(shared, float(ensemble.problem(shared[None])[0]))
            self.inner.advance(transitions * self.kernel.inner.pace)
            trial = ensemble.completed(self.inner.state.position, self.rng())
        if (logp := float(self.problem(trial[None])[0])) > -np.inf:  # Or else the calls ran out.
            state.move_to(trial, logp)

    def locate(self) -> Location:
        self.inner.state.move_to(self.state.position[self.kernel.free], self.state.logp)
        return Location(self.inner.locate().mode, self.state.logp)
