"""The search for modes in which the shared coordinates and all the blocks differ together."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.gibbs.blocks import Blocks
from pymc_intrepid.sampler import mixing
from pymc_intrepid.sampler.gibbs.ensemble import Ensemble
from pymc_intrepid.sampler.gibbs.mixtures import fitted_mixtures
from pymc_intrepid.sampler.gibbs.partition import bound_blocks
from pymc_intrepid.sampler.gibbs.plan import EnsemblePlan, GibbsPlan, conditional, shared_coordinates
from pymc_intrepid.sampler.gibbs.scouting import BlockScouts
from pymc_intrepid.sampler.options import OPTIONS, Effort, choose_effort
from pymc_intrepid.sampler.plan import stream_from
from pymc_intrepid.sampler.search.modes import Mode, ModeMixture
from pymc_intrepid.sampler.search.scouts import climb, independent_points
from pymc_intrepid.sampler.search.search import Search
from pymc_intrepid.sampler.warmup import Warmup

_FEWEST_EVALUATIONS, _CANDIDATES_PER_MODE = 3000, 6
# The share of the search's pool that is as wide as the prior.
_WIDE_SHARE = 0.25
# Replicas start in the modes that seem to hold this share, so that they disagree if the moves cannot weigh them.
_REPLICATED_MASS = 0.02
# In its own widths. A lone mode that is further from the chain is another one.
_FAR = 5.0


@dataclass(frozen=True, eq=False)
class Collective:
    plan: EnsemblePlan
    states: Matrix  # From its modes, and first those for the replicas.
    warmup: Warmup


def search_collectively(
    problem: Problem,
    plan: GibbsPlan,
    known: list[Matrix],
    beta: float,
    effort: Effort,
    rng: np.random.Generator,
) -> Collective | None:
    """The usual warm-up of the shared coordinates, with one large pool that stands for the blocks' integrals.

    `known` holds some states from each mode that has been seen. Returns None unless an ensemble would help.
    """
    free, factors, size = shared_coordinates(problem, plan), problem.factors(), OPTIONS.ensemble_sizes[1]
    if not (plan.blocks and factors and 0 < free.size <= OPTIONS.ensemble_dimension):
        return None
    own = choose_effort(free.size, size * effort.call_time, scouts=effort.scouts * effort.chosen_scouts)
    calls = own.tuning_calls if effort.chosen_scouts else effort.tuning_calls // 4 // size
    calls, blocks = min(calls, problem.left // 4 // size), bound_blocks(factors, plan.blocks.members)
    if blocks.linked or calls < _FEWEST_EVALUATIONS:
        return None
    # Such a density is often rugged, so an eighth of the calls go to the first population.
    call_time = min(own.call_time, 8 * OPTIONS.population_time / calls)
    effort = replace(own, call_time=call_time, tuning_calls=calls, search_calls=calls * 2 // 3)
    ensemble = _wide_ensemble(problem, blocks, free, known, plan.scales, rng)
    hints = np.array([states[-1, free] for states in known])
    warmup = Warmup(int(rng.integers(2**63)), beta, effort, hints, Search.empty(free.size))
    with ensemble.charged():
        if ensemble.problem(hints[:1])[0] == -np.inf:
            return None
        while warmup.pilot is None:
            warmup.run_round(ensemble.problem)
        modes, moves = warmup.search.modes, warmup.pilot.plan
        states = _states_in(modes, ensemble, rng)
    near = (np.abs(modes[0].peak.positions - hints[0]) < _FAR * modes[0].plan.charts[0].widths).all()
    if (
        len(modes) == 1
        and near
        and _widening(problem, free, modes[0], states[0], effort, rng) < OPTIONS.ensemble_gain
    ):
        return None
    moves = replace(
        moves, shares=mixing.jumps_and_local_moves(moves, False, 0.5), transitions=2, delayed_acceptance=False
    )
    heavy = int((ModeMixture(modes).masses > np.exp(-OPTIONS.minor)).sum())
    pool = np.clip(max(len(blocks.members), _CANDIDATES_PER_MODE * heavy), *OPTIONS.ensemble_sizes)
    return Collective(EnsemblePlan(free, moves, int(pool)), states, warmup)


def _wide_ensemble(
    problem: Problem,
    blocks: Blocks,
    free: Integers,
    known: list[Matrix],
    scales: Vector,
    rng: np.random.Generator,
) -> Ensemble:
    """Its pool covers where the blocks would settle under any likely values of the shared coordinates."""
    members, position, size = blocks.members, known[0][-1], OPTIONS.ensemble_sizes[1]
    findings = BlockScouts(problem, blocks, rng).search(position, OPTIONS.block_scouts, free)
    own = [np.full((len(x), len(members)), 0.5 * len(findings.states) / len(x)) for x in known]
    states, masses = np.vstack([findings.states, *known]), np.vstack([findings.heights > -np.inf, *own])
    mixtures = fitted_mixtures(members, states, masses, scales, problem.centre, problem.unit, _WIDE_SHARE)
    ensemble = Ensemble(problem, conditional(problem, free), free, blocks, mixtures, size)
    # The second time, no candidate is the chain's own, which would favour its mode.
    ensemble.fill(position, stream_from(rng))
    ensemble.fill(ensemble.pool.candidates[1].copy(), stream_from(rng))
    if problem.integers.size and members.shape[1] == 1:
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
    replicated = np.arange(OPTIONS.replicas) % max(1, int((masses > _REPLICATED_MASS).sum()))
    # One pool gives only rough masses, so the lighter modes get more than their due.
    others = rng.choice(len(modes), OPTIONS.block_states // 2, p=masses**0.25 / np.sum(masses**0.25))
    return np.array([ensemble.completed(rng.choice(modes[k].states), rng) for k in (*replicated, *others)])


def _widening(
    problem: Problem, free: Integers, mode: Mode, state: Vector, effort: Effort, rng: np.random.Generator
) -> float:
    """How many times wider the mode is than it would be with the blocks held still."""
    problem.target.point[:], part = state, conditional(problem, free)
    held = climb(
        part, independent_points(state[None, free], part(state[None, free]), rng), effort, rng, stay=True
    )
    return float(np.max(mode.plan.charts[0].widths / held.widths, initial=0.0))
