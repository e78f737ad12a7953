"""The search within blocks. Each scout descends in every block at once, so many blocks cost no more calls than one."""

from dataclasses import dataclass

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.options import MINOR, NEGLIGIBLE
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.gibbs.blocks import Blocks, move_blocks, new_pool
from pymc_intrepid.sampler.moves.blocks.mixtures import wide_mixtures
from pymc_intrepid.sampler.plan import stream_from
from pymc_intrepid.sampler.search.starts import parent_points

# Sweeps at each rate of adaptation. Steps begin as wide as the prior, and must shrink by orders of magnitude.
_SCHEDULE = ((40, 0.7), (40, 0.3), (10, 0.1), (10, 0.1))
_KEPT_STAGES = 2
# In steps, the distance between two solutions.
_APART = 3.0


@dataclass(frozen=True, eq=False)
class BlockFindings:
    states: Matrix
    heights: Matrix  # Of each state in each block: the sum of the terms that hold the block.
    scales: Vector  # Of random steps.

    def __add__(self, later: "BlockFindings") -> "BlockFindings":
        """Each search's heights count from its own best, since other coordinates may have moved in between."""
        heights = [x.heights - np.maximum(x.heights.max(axis=0), -1e300) for x in (self, later)]
        return BlockFindings(np.vstack([self.states, later.states]), np.vstack(heights), later.scales)

    def worthy(self, blocks: Blocks) -> Matrix:
        """By state and block, whether it lies in a mode that could matter.

        In a series a block is also low where its neighbours have settled in another stretch's mode.
        """
        depth = NEGLIGIBLE * (3 if blocks.linked else 1) + blocks.members.shape[1]
        return (self.heights >= self.heights.max(axis=0) - depth).astype(np.float64)

    def mirrors(self, blocks: Blocks) -> Vector | None:
        """For each slot in which most blocks have two solutions about the same middle, that middle."""
        mirrors = np.full(self.scales.size, np.nan)
        worthy = self.worthy(blocks) > 0
        for slot in blocks.members.T:
            own = slot >= 0
            lower, upper = np.nanquantile(
                np.where(worthy, self.states[:, slot], np.nan)[:, own], [0.15, 0.85], axis=0
            )
            steps, middles = self.scales[slot[own]], (lower + upper) / 2
            if (apart := upper - lower > _APART * steps).mean() > 0.25:
                middle = np.median(middles[apart])
                if np.median(np.abs(middles - middle)[apart] / steps[apart]) < 1:
                    mirrors[slot[own]] = middle
        return None if np.isnan(mirrors).all() else mirrors


class BlockScouts:
    def __init__(self, problem: Problem, blocks: Blocks, rng: np.random.Generator) -> None:
        self.problem, self.blocks, self.rng = problem, blocks, rng
        self.pool, self.stream = new_pool(blocks, 1, problem.dimension), stream_from(rng)
        self.mixtures = wide_mixtures(blocks.members, problem.centre, problem.unit)
        self.inside = np.isin(np.arange(problem.dimension), blocks.members)

    @property
    def calls_per_scout(self) -> int:
        return (
            sum(sweeps for sweeps, _ in _SCHEDULE) * self.blocks.members.shape[1] * (1 + self.blocks.linked)
        )

    def heights(self, position: Vector, scales: Vector, sweeps: int = 0, adaptation: float = 0.0) -> Vector:
        """Of each block, after these sweeps."""
        arguments = position, scales, 0, sweeps, adaptation, self.pool, self.stream
        move_blocks(self.problem.target, self.blocks, self.mixtures, *arguments)
        sums = self.pool.sums[0]
        return sums[:-1] + sums[1:] if self.blocks.linked else sums[:-1].copy()

    def search(self, position: Vector, count: int, redrawn: Integers | None = None) -> BlockFindings:
        """From draws of the prior. The shared coordinates are as in `position`, but for those `redrawn`."""
        problem, states, heights, scales = self.problem, [], [], []
        drawn = self.inside | np.isin(np.arange(position.size), () if redrawn is None else redrawn)
        starts = np.where(
            drawn, parent_points(problem, count, self.rng, self.problem.options.widened_share), position
        )
        for start in (position.copy(), *starts):
            scales.append(problem.unit.copy())
            for stage, (sweeps, adaptation) in enumerate(_SCHEDULE, start=-len(_SCHEDULE)):
                height = self.heights(start, scales[-1], sweeps, adaptation)
                if stage >= -_KEPT_STAGES:
                    states.append(start.copy())
                    heights.append(height)
        return BlockFindings(np.array(states), np.array(heights), np.median(scales, axis=0))

    def split(self, findings: BlockFindings) -> np.ndarray:
        """Which blocks have a valley between places that both matter."""
        worthy = findings.heights >= findings.heights.max(axis=0) - MINOR - self.blocks.members.shape[1]
        votes = np.zeros(len(self.blocks.members))
        for first, second in self.rng.integers(len(findings.states), size=(48, 2)):
            ends = findings.states[[first, second]]
            lowest = np.min(
                [self.heights(np.array([t, 1 - t]) @ ends, findings.scales) for t in (0.3, 0.5, 0.7)], 0
            )
            deep = lowest < findings.heights[[first, second]].min(axis=0) - 2 * self.problem.options.valley
            votes += deep & worthy[first] & worthy[second]
        return votes >= 2
