"""Searches every block for modes, and fits a mixture to each."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_intrepid.base.arrays import Integers, Vector
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.sampler.adapter import Adapter, Tuning
from pymc_intrepid.sampler.diagnostics import Diagnostics
from pymc_intrepid.sampler.moves.blocks.mixtures import fitted_mixtures
from pymc_intrepid.sampler.moves.blocks.moves import BlockMoves
from pymc_intrepid.sampler.moves.blocks.partition import bound_blocks
from pymc_intrepid.sampler.moves.blocks.scouting import BlockFindings, BlockScouts


@dataclass(eq=False)
class BlockAdapter(Adapter):
    base = True
    name: str
    members: Integers
    scales: Vector  # Of random steps, by coordinate. They adapt in place.
    findings: BlockFindings | None = None
    modes: int = 1  # That the blocks make between them.
    moves: BlockMoves | None = None

    @property
    def coordinates(self) -> Integers:
        return np.sort(self.members[self.members >= 0])

    def search(self, problem: Problem, tuning: Tuning, rng: np.random.Generator) -> None:
        """Half of a mixture's weight follows the scouts, so that a mode where no replica has been keeps a share."""
        members, scouts = self.members, BlockScouts(problem, bound_blocks(problem, self.members), rng)
        if tuning.rounds < problem.options.part_searches:
            count = math.ceil(tuning.effort.block_scouts * (1 + tuning.rounds) / 2)
            findings = scouts.search(
                tuning.states[0], min(count, problem.left // (8 * scouts.calls_per_scout))
            )
            # Once the shared coordinates have been searched, what was found at their first values misleads.
            self.findings = (
                self.findings + findings if self.findings and not tuning.settled.size else findings
            )
            self.modes = 2 ** int(scouts.split(findings).sum())
            if not tuning.rounds:
                self.scales[scouts.inside] = findings.scales[scouts.inside]
        assert self.findings is not None
        states, masses = self.findings.states, self.findings.worthy(scouts.blocks)
        masses = masses / masses.sum(axis=0)
        for visited in (tuning.history, tuning.weighed):
            if visited is not None:
                kept = visited[:: 1 + len(visited) // problem.options.block_states]
                masses = np.vstack([masses, np.full((len(kept), len(members)), 1 / len(kept))])
                states = np.vstack([states, kept])
        mixtures = fitted_mixtures(members, states, masses, self.scales, problem.centre, problem.unit)
        linked, discrete = scouts.blocks.linked, np.isin(members, problem.integers).any()
        mirrors = self.findings.mirrors(scouts.blocks) if linked and not discrete else None
        self.moves = BlockMoves(
            members, *mixtures[:3], problem.options.pool_sizes[linked], self.scales, mirrors
        )

    def kernel(self, problem: Problem, tuning: Tuning) -> BlockMoves | None:
        return self.moves

    def report(self, problem: Problem, tuning: Tuning, diagnostics: Diagnostics) -> None:
        diagnostics.modes *= self.modes
