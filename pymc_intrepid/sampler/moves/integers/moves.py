"""The kernels of the integers that are in no block, and of the coefficients that they have switched off."""

from dataclasses import dataclass

import numpy as np

from pymc_intrepid.base.arrays import Integers, Vector
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.gibbs.blocks import move_blocks, new_pool
from pymc_intrepid.kernels.gibbs.sites import MOVED, SITE_MOVES, STEP, TRIED, Sites, move_sites, new_workspace
from pymc_intrepid.kernels.loop import INDEPENDENT, SWEEP
from pymc_intrepid.sampler.kernel import Context, Kernel, Move, called_directly
from pymc_intrepid.sampler.moves.blocks.mixtures import wide_mixtures
from pymc_intrepid.sampler.moves.blocks.partition import own_terms

_FOLLOWING = 0.5  # See `Sites`.
_IDLE_SWEEPS, _IDLE_TIME = 12, 60.0


@dataclass(frozen=True, eq=False)
class IntegerMoves(Kernel):
    """The first arrays have a row for each integer. `Sites` says more of each field."""

    kind = "integers"
    coordinates: Integers
    partners: Integers
    idle: Vector  # The value at which its partners do nothing, or NaN.
    weights: Vector  # How often it is picked.
    shares: dict[str, float]  # Of the moves.
    iterations: int
    moves: int  # In a transition.
    joint_flips: Integers
    # Continuous coordinates that may follow any integer, so that a mode which differs in both can be reached.
    followers: Integers
    centre: Vector  # Of the followers, about which their fits begin.
    widths: Vector
    scales: Vector  # Of the integers' steps, by coordinate.

    def bind(self, context: Context) -> "BoundIntegers":
        return BoundIntegers(self, context)

    def packed(self, problem: Problem) -> Sites:
        variables = problem.variables[self.coordinates]
        firsts, ends = np.searchsorted(variables, variables), np.searchsorted(variables, variables, "right")
        shares = np.array([self.shares.get(move, 0.0) for move in SITE_MOVES])
        # Beyond the bound, floats cannot tell neighbouring integers apart.
        draws = np.floor(problem.parent_draws[:, self.coordinates] + 0.5).clip(-(2.0**50), 2.0**50)
        centre, unit = problem.centre.copy(), problem.unit.copy()
        centre[self.followers], unit[self.followers] = self.centre, self.widths
        return Sites(
            self.coordinates,
            problem.ranges[np.searchsorted(problem.integers, self.coordinates)],
            np.ascontiguousarray(np.sort(draws.T)),
            np.column_stack([firsts, ends]),
            self.partners,
            self.idle,
            np.cumsum(self.weights),
            shares / shares.sum(),
            centre,
            unit,
            self.scales,
            self.iterations,
            self.joint_flips,
            np.setdiff1d(self.followers, np.flatnonzero(problem.target.periods)),
            problem.unit.copy(),
            _FOLLOWING,
        )


class BoundIntegers(Move):
    def __init__(self, kernel: IntegerMoves, context: Context) -> None:
        super().__init__(context)
        self.kernel, self.sites = kernel, kernel.packed(self.problem)
        self.work, dimension = new_workspace(self.sites), self.problem.dimension
        self._move = called_directly(move_sites)
        carrying = bool((kernel.partners >= 0).any())
        self.overhead = kernel.moves * (0.1 + 1e-3 * dimension + carrying * (0.3 + 3e-3 * dimension))

    def advance(self, transitions: int) -> None:
        state, tally = self.state, np.zeros((len(SITE_MOVES), 2), np.int64)
        arguments = (
            state.position,
            state.logp,
            transitions * self.kernel.moves,
            self.work,
            tally,
            state.stream,
        )
        state.logp, state.frame = self._move(self.problem.target, self.sites, *arguments), None
        self.context.details[self.kernel.kind] += tally
        self.context.count(INDEPENDENT, tally[:STEP, TRIED].sum(), tally[:STEP, MOVED].sum())
        self.context.count(SWEEP, tally[STEP, TRIED], tally[STEP, MOVED])


@dataclass(frozen=True, eq=False)
class IdleMoves(Kernel):
    """Coefficients that are switched off each follow their own prior, and one test then answers for the rest."""

    kind = "idle coefficients"
    coefficients: Integers
    indicators: Integers  # Of each coefficient,
    idle: Vector  # and the value at which that switches it off.
    scales: Vector  # Of random steps, by coordinate.

    def bind(self, context: Context) -> "BoundIdle":
        return BoundIdle(self, context)


class BoundIdle(Move):
    """Without the density's terms it does nothing, and the coefficients move only with their indicators."""

    def __init__(self, kernel: IdleMoves, context: Context) -> None:
        super().__init__(context)
        problem, factors = self.problem, self.problem.factors()
        self.kernel, self.blocks = kernel, factors and own_terms(factors, kernel.coefficients)
        if self.blocks:
            self.mixtures = wide_mixtures(self.blocks.members, problem.centre, problem.unit)
            self.pool = new_pool(self.blocks, 1, problem.dimension)
            self.overhead = _IDLE_TIME + 0.1 * _IDLE_SWEEPS * kernel.coefficients.size

    def advance(self, transitions: int) -> None:
        for _ in range(transitions if self.blocks else 0):
            self._refresh(self.rng())

    def _refresh(self, rng: np.random.Generator) -> None:
        kernel, state = self.kernel, self.state
        idle = np.floor(state.position[kernel.indicators] + 0.5) == kernel.idle
        # A narrow spike leaves the likelihood a little say, and then only some can move together.
        moving = kernel.coefficients[
            idle & (rng.random(idle.size) < idle.size ** -max(0.0, rng.uniform(-1, 1)))
        ]
        scales, trial, surrogates = np.zeros_like(state.position), state.position.copy(), []
        scales[moving] = kernel.scales[moving]
        for sweeps in (0, _IDLE_SWEEPS):
            settings = scales, 0, sweeps, self.context.adaptation, self.pool, state.stream
            assert self.blocks
            logp = move_blocks(self.problem.target, self.blocks, self.mixtures, trial, *settings)[0]
            surrogates.append(float(self.pool.sums[0].sum()))
        kernel.scales[moving] = scales[moving]
        if self.accepts(logp - state.logp - surrogates[1] + surrogates[0], rng):
            state.move_to(trial, logp)
