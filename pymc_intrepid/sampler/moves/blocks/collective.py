"""The search for modes in which the shared coordinates and all the blocks differ together."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.options import MINOR
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.gibbs.blocks import Blocks
from pymc_intrepid.sampler import mixing
from pymc_intrepid.sampler.adapter import Adapter, Tuning
from pymc_intrepid.sampler.diagnostics import Diagnostics
from pymc_intrepid.sampler.effort import Effort, choose_effort
from pymc_intrepid.sampler.kernel import Kernel
from pymc_intrepid.sampler.moves.blocks.adapter import BlockAdapter
from pymc_intrepid.sampler.moves.blocks.ensemble import Ensemble, Summed
from pymc_intrepid.sampler.moves.blocks.mixtures import fitted_mixtures
from pymc_intrepid.sampler.moves.blocks.partition import bound_blocks
from pymc_intrepid.sampler.moves.blocks.scouting import BlockScouts
from pymc_intrepid.sampler.moves.charting import ChartAdapter
from pymc_intrepid.sampler.plan import stream_from
from pymc_intrepid.sampler.search.modes import Mode, ModeMixture
from pymc_intrepid.sampler.search.scouts import climb, independent_points
from pymc_intrepid.sampler.search.search import Search

_FEWEST_EVALUATIONS, _CANDIDATES_PER_MODE = 3000, 6
# The share of the search's pool that is as wide as the prior.
_WIDE_SHARE = 0.25
# Replicas start in the modes that seem to hold this share, so that they disagree if the moves cannot weigh them.
_REPLICATED_MASS = 0.02
# In its own widths. A lone mode that is further from the chain is another one.
_FAR = 5.0
_TRANSITIONS = 2  # With one pool.


@dataclass(eq=False)
class EnsembleAdapter(Adapter):
    """The charts' own warm-up for the coordinates `free`, with one large pool that stands for the blocks' integrals.

    It has no kernel unless that finds several modes, another one, or a much wider one.
    """

    name = "ensemble"
    blocks: BlockAdapter
    free: Integers
    effort: Effort | None  # Of its search, in evaluations of the pool. None if an ensemble cannot serve.
    extra_calls: int = 0
    charts: ChartAdapter | None = None

    @classmethod
    def of(cls, problem: Problem, tuning: Tuning, blocks: BlockAdapter, free: Integers) -> Self:
        effort, size = tuning.effort, problem.options.ensemble_sizes[1]
        if (
            not 0 < free.size <= problem.options.ensemble_dimension
            or bound_blocks(problem, blocks.members).linked
        ):
            return cls(blocks, free, None)
        own = choose_effort(
            problem.options, free.size, size * effort.call_time, scouts=effort.scouts * effort.chosen_scouts
        )
        calls = own.tuning_calls if effort.chosen_scouts else effort.tuning_calls // 4 // size
        if (calls := min(calls, problem.left // 4 // size)) < _FEWEST_EVALUATIONS:
            return cls(blocks, free, None)
        # Such a density is often rugged, so an eighth of the calls go to the first population.
        call_time = min(own.call_time, 8 * problem.options.population_time / calls)
        own = replace(own, call_time=call_time, tuning_calls=calls, search_calls=calls * 2 // 3)
        return cls(blocks, free, own, calls * size)

    def search(self, problem: Problem, tuning: Tuning, rng: np.random.Generator) -> None:
        if tuning.rounds != 1 or self.effort is None:
            return
        assert tuning.history is not None
        free, known = self.free, [tuning.history, *tuning.known]
        blocks = bound_blocks(problem, self.blocks.members)
        ensemble = _wide_ensemble(problem, blocks, free, known, self.blocks.scales, rng)
        hints = np.array([states[-1, free] for states in known])
        seed, search = int(rng.integers(2**63)), Search.empty(ensemble.problem)
        charts = ChartAdapter(seed, tuning.beta, self.effort, hints, search, _TRANSITIONS)
        with ensemble.charged():
            if ensemble.problem(hints[:1])[0] == -np.inf:
                return
            charts.complete(ensemble.problem)
            states, mode = _states_in(search.modes, ensemble, rng), search.modes[0]
        near = (np.abs(mode.peak.positions - hints[0]) < _FAR * mode.plan.charts[0].widths).all()
        familiar = near and len(search.modes) == 1 and not search.symmetries
        if (
            not familiar
            or _widening(problem, free, mode, states[0], self.effort, rng) >= problem.options.ensemble_gain
        ):
            self.charts, tuning.weighed = charts, states
            tuning.states[0], tuning.logps[0] = states[0], problem(states[:1])[0]
            charts.kernel = _for_fresh_pools(charts.kernel)

    def kernel(self, problem: Problem, tuning: Tuning) -> Kernel | None:
        if not (self.charts and self.charts.kernel and self.blocks.moves):
            return None
        heavy = int((ModeMixture(self.charts.search.modes).masses > np.exp(-MINOR)).sum())
        pool = np.clip(
            max(len(self.blocks.members), _CANDIDATES_PER_MODE * heavy), *problem.options.ensemble_sizes
        )
        return Summed(self.free, self.blocks.moves, int(pool), self.charts.kernel)

    def report(self, problem: Problem, tuning: Tuning, diagnostics: Diagnostics) -> None:
        if self.charts:
            problem.hold(tuning.states[0])
            own = self.charts.diagnostics(problem.given(self.free))
            diagnostics.take_warnings(own, ("search", "overflow"))
            diagnostics.modes = max(diagnostics.modes, own.modes)


def _for_fresh_pools(kernel: Any) -> Kernel:
    """Each pool gives a slightly different density, on which jumps fit less well than they did on the search's."""
    shares = mixing.jumps_and_local_moves(kernel.plan, False, 0.5)
    return replace(kernel, plan=replace(kernel.plan, shares=shares, delayed_acceptance=False))


def _wide_ensemble(
    problem: Problem,
    blocks: Blocks,
    free: Integers,
    known: list[Matrix],
    scales: Vector,
    rng: np.random.Generator,
) -> Ensemble:
    """Its pool covers where the blocks would settle under any likely values of the shared coordinates."""
    members, position, size = blocks.members, known[0][-1], problem.options.ensemble_sizes[1]
    findings = BlockScouts(problem, blocks, rng).search(position, problem.options.block_scouts, free)
    own = [np.full((len(x), len(members)), 0.5 * len(findings.states) / len(x)) for x in known]
    states, masses = np.vstack([findings.states, *known]), np.vstack([findings.heights > -np.inf, *own])
    mixtures = fitted_mixtures(members, states, masses, scales, problem.centre, problem.unit, _WIDE_SHARE)
    ensemble = Ensemble(problem, free, blocks, mixtures, size)
    # The second time, no candidate is the chain's own, which would favour its mode.
    ensemble.fill(position, stream_from(rng))
    ensemble.fill(ensemble.pool.candidates[1].copy(), stream_from(rng))
    if members.shape[1] == 1 and np.isin(members, problem.integers).all():
        # Where the pool has room for every likely value of a count, the sum can be exact.
        lowest, highest = np.quantile(states[:, members[:, 0]], [0.05, 0.95], axis=0)
        floors = problem.ranges[np.searchsorted(problem.integers, members[:, 0]), 0]
        values = np.maximum(np.round((lowest + highest - size) / 2), floors) + np.arange(size)[:, None]
        narrow = highest - lowest < size / 2
        ensemble.pool.candidates[:, members[narrow, 0]] = (values + rng.uniform(-0.5, 0.5, values.shape))[
            :, narrow
        ]
        ensemble.pool.log_proposals[:, narrow] = 0.0
    return ensemble


def _states_in(modes: list[Mode], ensemble: Ensemble, rng: np.random.Generator) -> Matrix:
    masses = ModeMixture(modes).masses
    replicated = np.arange(ensemble.whole.options.replicas) % max(1, int((masses > _REPLICATED_MASS).sum()))
    # One pool gives only rough masses, so the lighter modes get more than their due.
    others = rng.choice(
        len(modes), ensemble.whole.options.block_states // 2, p=masses**0.25 / np.sum(masses**0.25)
    )
    return np.array([ensemble.completed(rng.choice(modes[k].states), rng) for k in (*replicated, *others)])


def _widening(
    problem: Problem, free: Integers, mode: Mode, state: Vector, effort: Effort, rng: np.random.Generator
) -> float:
    """How many times wider the mode is than it would be with the blocks held still."""
    part = problem.given(free)
    problem.hold(state)
    held = climb(
        part, independent_points(state[None, free], part(state[None, free]), rng), effort, rng, stay=True
    )
    return float(np.max(mode.plan.charts[0].widths / held.widths, initial=0.0))
