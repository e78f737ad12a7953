"""A chain that is tuned on the emulated model. That has no black box, so its labels can be summed out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.core.options import MINOR, STRAY_MARGIN
from pymc_intrepid.core.problem import Expansion, Problem
from pymc_intrepid.emulation.regression import NotEmulableError
from pymc_intrepid.model.setup import Setup
from pymc_intrepid.sampler.chain import Chain
from pymc_intrepid.sampler.failures import UnboundedDensityError
from pymc_intrepid.sampler.kernel import Context, State
from pymc_intrepid.sampler.moves.combinators import Marginalised
from pymc_intrepid.sampler.moves.corrected import Corrected
from pymc_intrepid.sampler.plan import stream_from
from pymc_intrepid.sampler.search.modes import Mode, ModeMixture
from pymc_intrepid.sampler.search.starts import NoFeasibleStartError


class EmulatedChain:
    """It is tuned with this `share` of the usual effort. Positions that come in and go out have their labels."""

    def __init__(
        self, setup: Setup, problem: Problem, hints: Matrix, share: float, rng: np.random.Generator
    ) -> None:
        self.problem, self._rng, effort = problem, rng, setup.summed.effort()
        self._own = own = problem.marginal() or Expansion(problem, (), lambda x, _: x, lambda x: x)
        calls, hints = (int(share * effort.search_calls), int(share * effort.tuning_calls)), own.back(hints)
        effort = replace(effort, search_calls=calls[0], tuning_calls=calls[1])
        self.chain = chain = Chain.starting_at(hints[0], int(rng.integers(2**63)), setup.settings, effort)
        chain.hints = hints
        searched = own.problem.without_latents()  # Its modes must be places in the whole space.
        try:
            while chain.searching:
                chain.tune(searched)
        except (NoFeasibleStartError, UnboundedDensityError) as error:
            raise NotEmulableError("the emulated density is nowhere finite") from error
        assert chain.warmup and chain.kernel
        self._kernel, (self._modes, self._coordinates) = chain.kernel, chain.warmup.modes

    @property
    def searched(self) -> bool:
        """Whether it has searched for modes in all its coordinates together."""
        return self._coordinates.size == self.chain.position.size

    def in_each_mode(self, place: Callable[[Mode], Vector]) -> Matrix:
        """A position in each mode, the heaviest first. Coordinates that were not searched are the chain's own."""
        positions = np.tile(self.chain.position, (len(self._modes), 1))
        positions[:, self._coordinates] = list(map(place, self._modes))
        return self._own.forth(positions, self.chain.state.stream)

    def peaks(self) -> Matrix:
        """Those of the modes that matter."""
        masses = ModeMixture(self._modes).likely_masses if self._modes else np.zeros(0)
        matter = masses > np.exp(-MINOR) * masses.max(initial=0)
        return self.in_each_mode(lambda mode: mode.peak.positions[0])[matter]

    def has_charted(self, position: Vector) -> bool:
        there = self._own.back(position[None])
        return bool(ModeMixture(self._modes).excess(there, self._own.problem(there))[0] < STRAY_MARGIN)

    def draws(self, count: int, thinning: int) -> Matrix:
        state = State(self.chain.position.copy(), self.chain.logp, stream_from(self._rng))
        move = self._kernel.bind(Context(self._own.problem, state))
        positions = np.empty((count, state.position.size))
        for row in range(count):
            move.advance(thinning * self._kernel.pace)
            positions[row] = state.position
        return self._own.forth(positions, state.stream)

    def corrected(self, thinning: int) -> Corrected:
        """Its kernel for the real model."""
        kernel = self._kernel if self._own.problem is self.problem else Marginalised(self._kernel)
        return Corrected(kernel, thinning * kernel.pace)
