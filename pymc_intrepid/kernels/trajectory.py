"""Hamiltonian trajectories in a chart's coordinates, which choose their own length and refine their own steps.

This is the No-U-Turn sampler with multinomial sampling (Hoffman and Gelman 2014; Betancourt 2017). As in WALNUTS
(Bou-Rabee, Carpenter, Kleppe and Liu 2025), a step that loses too much energy is taken again in smaller parts.
Leapfrog is reversible and keeps volume under any force, so a wrong gradient is safe.
"""

import math

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.kernels.atlas import Atlas, pull_back, to_position, to_standard
from pymc_intrepid.kernels.jit import inlined, kernel, summation
from pymc_intrepid.kernels.streams import accept, normal, uniform
from pymc_intrepid.kernels.target import Target, log_density_and_gradient
from pymc_intrepid.kernels.vectors import add_multiple, copy, dot
from pymc_intrepid.kernels.walker import (
    CANDIDATE,
    MOST_DOUBLINGS,
    SPARE,
    STANDARD,
    Walker,
    log_share_ratio,
    pick_chart,
    settle,
)

TRAJECTORY_ACCEPTANCE = 0.8
# In nats: the change of energy at which a step is refined, and at which even the finest has diverged.
_TOLERANCE, _DIVERGENCE = 3.0, 1000.0
_MOST_HALVINGS = 5

# A state is three rows. A tree's ends need only the first two.
_POINT, _MOMENTUM, _FORCE = range(3)
# The rows of a walker's work space. The chart takes the two from SPARE on.
_POSITION, _GRADIENT, _PROPOSED = range(SPARE + 2, SPARE + 5)
_BACKWARD, _FORWARD, _TRIAL, _RETURN, _JOINT = range(_PROPOSED + 1, _PROPOSED + 16, 3)
# The first and the last state of the latest subtree of each depth.
_FIRSTS = _JOINT + 2
_LASTS = _FIRSTS + 2 * (MOST_DOUBLINGS + 1)


@kernel
def _copy_state(work: Matrix, source: int, destination: int, rows: int) -> None:
    for row in range(rows):
        copy(work[source + row], work[destination + row])


@kernel
def _leapfrog(
    target: Target, atlas: Atlas, chart: int, work: Matrix, start: int, end: int, step: float, count: int
) -> tuple[float, float]:
    """Cover `step` in `count` parts. Returns the log density and the energy, which is NaN if the density ends."""
    _copy_state(work, start, end, 3)
    point, momentum, force = work[end + _POINT], work[end + _MOMENTUM], work[end + _FORCE]
    part, logp, log_determinant = step / count, 0.0, 0.0
    for _ in range(count):
        add_multiple(momentum, 0.5 * part, force)
        add_multiple(point, part, momentum)
        log_determinant = to_position(atlas, chart, point, work[_POSITION], work[SPARE:])
        logp = log_density_and_gradient(target, work[_POSITION], work[_GRADIENT])
        if logp == -math.inf:
            return logp, math.nan
        pull_back(atlas, chart, work[_POSITION], work[SPARE:], work[_GRADIENT], force)
        add_multiple(momentum, 0.5 * part, force)
    return logp, 0.5 * dot(momentum, momentum) - logp - log_determinant


@inlined
def _advance(
    target: Target, atlas: Atlas, chart: int, work: Matrix, end: int, energy: float, step: float
) -> tuple[float, float, int]:
    """Move an end of the trajectory on, by the coarsest parts that keep the energy.

    Returns the log density, the energy and the halvings. The energy is NaN if the way back would be made in
    coarser parts, and so would lead elsewhere.
    """
    halvings = 0
    while True:
        logp, new_energy = _leapfrog(target, atlas, chart, work, end, _TRIAL, step, 1 << halvings)
        if abs(new_energy - energy) < _TOLERANCE or halvings == _MOST_HALVINGS:
            break
        halvings += 1
    for fewer in range(halvings if abs(new_energy) < math.inf else 0):
        back = _leapfrog(target, atlas, chart, work, _TRIAL, _RETURN, -step, 1 << fewer)[1]
        if abs(back - new_energy) < _TOLERANCE:
            return logp, math.nan, halvings
    _copy_state(work, _TRIAL, end, 3)
    return logp, new_energy, halvings


@summation
def _turns(work: Matrix, earlier: int, later: int, direction: float) -> bool:
    start, end, at_start, at_end = work[earlier], work[later], 0.0, 0.0
    start_momentum, end_momentum = work[earlier + _MOMENTUM], work[later + _MOMENTUM]
    for index in range(start.size):
        span = end[index] - start[index]
        at_start += span * start_momentum[index]
        at_end += span * end_momentum[index]
    return direction * at_start < 0.0 or direction * at_end < 0.0


@kernel
def _joined_trees_turn(
    work: Matrix, first: int, before: int, after: int, last: int, direction: float
) -> bool:
    """The checks across the joint catch a trajectory that has come full circle between two doublings."""
    return (
        _turns(work, first, last, direction)
        or _turns(work, first, after, direction)
        or _turns(work, before, last, direction)
    )


@kernel
def _trailing_zeros(number: int) -> int:
    count = 0
    while count < MOST_DOUBLINGS and not number >> count & 1:
        count += 1
    return count


@kernel
def _subtree_turns(work: Matrix, leaf: int, end: int, direction: float) -> bool:
    """Keep the newest state, and check each subtree that it completes."""
    if leaf & 1 == 0:
        _copy_state(work, end, _FIRSTS + 2 * _trailing_zeros(leaf), 2)
        return False
    completed = _trailing_zeros(leaf + 1)
    for depth in range(1, completed + 1):
        first = _FIRSTS + 2 * _trailing_zeros(leaf + 1 - (1 << depth))
        before = first if depth == 1 else _LASTS + 2 * (depth - 2)
        after = end if depth == 1 else _FIRSTS + 2 * (depth - 1)
        if _joined_trees_turn(work, first, before, after, end, direction):
            return True
    _copy_state(work, end, _LASTS + 2 * (completed - 1), 2)
    return False


@inlined
def _log_sum(first: float, second: float) -> float:
    return max(first, second) + math.log(1.0 + math.exp(-abs(first - second)))


@kernel
def hamiltonian_move(
    target: Target, atlas: Atlas, walker: Walker, step_sizes: Vector, most_doublings: int, adaptation: float
) -> tuple[bool, bool]:
    """One trajectory. Returns whether the chain moved, and whether the trajectory diverged."""
    if target.gradient == 0:
        return False, False
    chart, work, stream = pick_chart(atlas, walker), walker.work, walker.stream
    to_standard(atlas, chart, walker.position, work[_TRIAL + _POINT], work[SPARE])
    for index in range(walker.position.size):
        work[_TRIAL + _MOMENTUM, index], work[_TRIAL + _FORCE, index] = normal(stream), 0.0
    start_energy = _leapfrog(target, atlas, chart, work, _TRIAL, _FORWARD, 0.0, 1)[1]
    _copy_state(work, _FORWARD, _BACKWARD, 3)
    step = step_sizes[chart] * (0.85 + 0.3 * uniform(stream))
    forward_energy = backward_energy = start_energy
    log_weight, chosen_logp, chances, steps, diverged = 0.0, -math.inf, 0.0, 0, False
    for depth in range(most_doublings if abs(start_energy) < math.inf else 0):
        direction = 1.0 if uniform(stream) < 0.5 else -1.0
        end, other_end = (_FORWARD, _BACKWARD) if direction > 0.0 else (_BACKWARD, _FORWARD)
        energy = forward_energy if direction > 0.0 else backward_energy
        _copy_state(work, end, _JOINT, 2)
        new_log_weight, proposed_logp, whole = -math.inf, -math.inf, True
        for leaf in range(1 << depth):
            last_energy = energy
            logp, energy, halvings = _advance(target, atlas, chart, work, end, energy, direction * step)
            # A hard edge ends a trajectory whatever its steps, so it says nothing of their size.
            steps += logp > -math.inf or depth == 0
            chances += math.exp(min(start_energy - energy, 0.0)) if halvings == 0 else 0.0
            diverged = abs(energy - last_energy) > _DIVERGENCE
            if diverged or math.isnan(energy) or _subtree_turns(work, leaf, end, direction):
                whole = False
                break
            new_log_weight = _log_sum(new_log_weight, start_energy - energy)
            if accept(stream, start_energy - energy - new_log_weight):
                copy(work[end + _POINT], work[_PROPOSED])
                proposed_logp = logp
        if not whole:
            break
        if direction > 0.0:
            forward_energy = energy
        else:
            backward_energy = energy
        # Favouring the newer half is exact too, and travels further.
        if accept(stream, new_log_weight - log_weight):
            copy(work[_PROPOSED], work[STANDARD])
            chosen_logp = proposed_logp
        log_weight = _log_sum(log_weight, new_log_weight)
        if _joined_trees_turn(work, other_end, _JOINT, _FIRSTS + 2 * MOST_DOUBLINGS, end, direction):
            break
    if adaptation > 0.0 and steps:
        step_sizes[chart] *= math.exp(2.0 * adaptation * (chances / steps - TRAJECTORY_ACCEPTANCE))
    if chosen_logp == -math.inf:
        return False, diverged
    to_position(atlas, chart, work[STANDARD], work[CANDIDATE], work[SPARE:])
    return settle(walker, chosen_logp, log_share_ratio(atlas, walker, chart, chart)), diverged
