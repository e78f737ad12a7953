"""The kernel that moves all the blocks at once."""

from dataclasses import dataclass

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.gibbs.blocks import Blocks, Mixtures, move_blocks, new_pool, reflect_blocks
from pymc_intrepid.kernels.loop import INDEPENDENT, SWEEP
from pymc_intrepid.sampler.kernel import Context, Kernel, Move, called_directly
from pymc_intrepid.sampler.moves.blocks.mixtures import mixtures_of
from pymc_intrepid.sampler.moves.blocks.partition import bound_blocks


@dataclass(frozen=True, eq=False)
class BlockMoves(Kernel):
    """In a transition each block picks from a pool of its mixture's draws, and then takes random steps."""

    kind = "blocks"
    members: Integers  # Coordinates by block and slot, padded with -1.
    weights: Matrix  # With the next two, each block's mixture.
    centres: Matrix
    roots: Matrix
    pool: int  # Candidates for each block, its own value included.
    scales: Vector  # Of random steps, by coordinate.
    mirrors: Vector | None = None  # By coordinate: midway between a series' two solutions, or NaN.

    def bind(self, context: Context) -> "BoundBlocks":
        return BoundBlocks(self, context)

    def packed(self, problem: Problem) -> tuple[Blocks, Mixtures]:
        return bound_blocks(problem, self.members), mixtures_of(
            self.members, self.weights, self.centres, self.roots
        )


class BoundBlocks(Move):
    def __init__(self, kernel: BlockMoves, context: Context) -> None:
        super().__init__(context)
        self.kernel, (blocks, self.mixtures) = kernel, kernel.packed(self.problem)
        self.blocks = blocks._replace(backwards=context.direction < 0)
        self.pool, self.pair = (new_pool(self.blocks, x, self.problem.dimension) for x in (kernel.pool, 2))
        self.size = np.count_nonzero(kernel.members >= 0)
        self._move = called_directly(move_blocks)
        calls = kernel.pool ** (1 + self.blocks.linked)
        self.overhead = kernel.members.size * (0.1 + 0.2 * kernel.pool + 0.01 * calls)
        self.overhead += 1e-3 * calls * self.blocks.terms.size

    def advance(self, transitions: int) -> None:
        context, kernel, stream = self.context, self.kernel, self.state.stream
        trial, count = self.state.position.copy(), len(kernel.members)
        if reflecting := kernel.mirrors is not None and not self.blocks.backwards:
            self._reflect(trial)
        settings = kernel.scales, transitions, transitions, context.adaptation, self.pool, stream
        logp, jumped, stepped = self._move(self.problem.target, self.blocks, self.mixtures, trial, *settings)
        if kernel.mirrors is not None and not reflecting:
            self._reflect(trial)
            logp = float(self.problem(trial[None])[0])
        context.count(INDEPENDENT, transitions * count, jumped)
        context.count(SWEEP, transitions * self.size, stepped)
        if logp > -np.inf:  # Or else the calls ran out.
            self.state.move_to(trial, logp)

    def _reflect(self, position: Vector) -> None:
        assert self.kernel.mirrors is not None
        arguments = self.blocks, self.kernel.mirrors, position, self.pair, self.state.stream
        self.context.count(
            INDEPENDENT, len(self.kernel.members), reflect_blocks(self.problem.target, *arguments)
        )
