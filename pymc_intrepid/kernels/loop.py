"""The chain's loop: many transitions in one compiled call."""

import math
from typing import NamedTuple

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Stream, Vector
from pymc_intrepid.kernels.atlas import Atlas
from pymc_intrepid.kernels.explore import Exploration, propose_exploration
from pymc_intrepid.kernels.jit import entry_point, kernel
from pymc_intrepid.kernels.jump import PackedMarginals, coordinate_jumps, independent_jump, transport_jump
from pymc_intrepid.kernels.local import sweep_move
from pymc_intrepid.kernels.strata import is_due
from pymc_intrepid.kernels.streams import accept, choose
from pymc_intrepid.kernels.target import CALLS, Target, exhausted, log_prior, with_likelihood
from pymc_intrepid.kernels.trajectory import hamiltonian_move
from pymc_intrepid.kernels.vectors import copy
from pymc_intrepid.kernels.walker import (
    CANDIDATE,
    CANDIDATE_LOGP,
    LOGP,
    SPARE,
    Walker,
    mixture_here,
    settle,
)

MOVES = ("explore", "sweep", "hamiltonian", "independent", "transport", "coordinate")
EXPLORE, SWEEP, HAMILTONIAN, INDEPENDENT, TRANSPORT, COORDINATE = range(len(MOVES))
# The columns of a tally, which has a row for each move.
TRANSITIONS, SPENT, PROPOSED, ACCEPTED, DIVERGED = range(5)

# The prior vetoes an exploration move only by what it loses beyond this, since T may well make up a little.
_PRIOR_ALLOWANCE = 4.0


class Mix(NamedTuple):
    shares: Vector  # The probability of each move.
    proposal_scales: Matrix  # Of a sweep, for each chart and component.
    step_sizes: Vector  # Of a trajectory, for each chart.
    most_doublings: int  # Of a trajectory.
    delayed_acceptance: bool  # Whether candidates pass a free first test before they cost a call.


class Record(NamedTuple):
    """Where the loop writes one row after each block of transitions."""

    positions: Matrix
    logps: Vector
    moves: Integers  # The block's last move,
    candidates: Matrix  # and its candidate, if it was an independent jump. This may have no rows.
    candidate_logps: Vector


def new_record(rows: int, dimension: int, *, candidates: bool = False) -> Record:
    return Record(
        np.empty((rows, dimension)),
        np.empty(rows),
        np.empty(rows, np.int64),
        np.empty((rows if candidates else 0, dimension)),
        np.empty(rows),
    )


def new_tally() -> Integers:
    return np.zeros((len(MOVES), DIVERGED + 1), np.int64)


@kernel
def exploration_move(
    target: Target, exploration: Exploration, walker: Walker, delayed_acceptance: bool
) -> bool:
    candidate = walker.work[CANDIDATE]
    log_ratio = propose_exploration(
        walker.position, candidate, exploration, target, walker.stream, walker.work[SPARE:]
    )
    if not log_ratio > -math.inf:
        return False
    old_prior = log_prior(target, walker.position) if delayed_acceptance else 0.0
    prior = log_prior(target, candidate)
    if prior == -math.inf:
        return False
    if delayed_acceptance:
        # Delayed acceptance is exact for any first test that changes sign when the move is reversed.
        first_test = log_ratio + prior - old_prior
        first_test = math.copysign(max(abs(first_test) - _PRIOR_ALLOWANCE, 0.0), first_test)
        if not accept(walker.stream, first_test):
            return False
        log_ratio -= first_test
    logp = with_likelihood(target, prior)
    return settle(walker, logp, log_ratio + logp - walker.values[LOGP])


@entry_point
def run(
    target: Target,
    exploration: Exploration,
    atlas: Atlas,
    marginals: PackedMarginals,
    mix: Mix,
    walker: Walker,
    transitions: int,
    record: Record,
    tally: Integers,
    adaptation: float,
) -> int:
    """Make `transitions` transitions for each row of the record, and add them to the tally.

    If the walker has several strata, that is the average number: see `strata.py`.

    Only tuning passes an `adaptation` above zero, which lets the proposal scales and step sizes follow their acceptance
    rates. Returns the number of rows finished before the target's call limit was reached.
    """
    size = walker.position.size
    # Recorded candidates serve as an importance sample, so they must not depend on the position.
    antithetic = record.candidates.size == 0
    for row in range(record.logps.size):
        move, due = 0, transitions == 0
        while not due:
            move = choose(walker.stream, mix.shares)
            calls = target.counts[CALLS]
            proposed = 1
            if move == EXPLORE:
                accepted = int(exploration_move(target, exploration, walker, mix.delayed_acceptance))
            elif move == SWEEP:
                proposed = size
                accepted = sweep_move(
                    target, atlas, walker, mix.proposal_scales, mix.delayed_acceptance, adaptation
                )
            elif move == HAMILTONIAN:
                proposed = size
                moved, diverged = hamiltonian_move(
                    target, atlas, walker, mix.step_sizes, mix.most_doublings, adaptation
                )
                accepted = size * moved
                tally[move, DIVERGED] += diverged
            elif move == INDEPENDENT:
                accepted = int(independent_jump(target, atlas, walker, antithetic))
            elif move == COORDINATE:
                proposed = marginals.coordinates.size
                accepted = coordinate_jumps(target, marginals, walker)
            else:
                accepted = int(transport_jump(target, atlas, walker))
            tally[move, TRANSITIONS] += 1
            tally[move, SPENT] += target.counts[CALLS] - calls
            tally[move, PROPOSED] += proposed
            tally[move, ACCEPTED] += accepted
            if exhausted(target):
                return row
            due = is_due(atlas, walker, transitions)
        copy(walker.position, record.positions[row])
        record.logps[row] = walker.values[LOGP]
        record.moves[row] = move
        if record.candidates.size:
            copy(walker.work[CANDIDATE], record.candidates[row])
            record.candidate_logps[row] = walker.values[CANDIDATE_LOGP]
    mixture_here(atlas, walker)
    return record.logps.size


@entry_point
def fill_explorations(
    target: Target,
    exploration: Exploration,
    origins: Matrix,
    landings: Matrix,
    corrections: Vector,
    stream: Stream,
    work: Matrix,
) -> None:
    """Where an exploration move from each origin would land, and its log correction."""
    for row in range(len(origins)):
        corrections[row] = propose_exploration(origins[row], landings[row], exploration, target, stream, work)
