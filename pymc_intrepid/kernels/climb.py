"""How a scout climbs: by quasi-Newton steps, for as long as it gains mass.

Nothing here is a Markov chain. The positions that a scout visits are never draws.
"""

import math

from pymc_intrepid.base.arrays import Integers, Matrix, Stream, Vector
from pymc_intrepid.kernels.jit import entry_point, kernel
from pymc_intrepid.kernels.local import SWEEP_ACCEPTANCE
from pymc_intrepid.kernels.probes import (
    BEST,
    BEST_WIDTHS,
    DIRECTION,
    JITTER,
    NEW_SLOPE,
    SLOPE,
    STEPS,
    TRIAL,
    fill_slope,
    height,
    log_mass,
    probe,
)
from pymc_intrepid.kernels.streams import accept, normal, uniform
from pymc_intrepid.kernels.target import (
    CALL_LIMIT,
    CALLS,
    Target,
    exhausted,
    log_density,
    log_density_and_gradient,
)
from pymc_intrepid.kernels.vectors import add_multiple, copy, dot, wrap

_MEMORY = 12
_CHANGES = STEPS + _MEMORY
WORK_ROWS = _CHANGES + _MEMORY
NUMBER_SLOTS = 2 * _MEMORY

_CLIMBING, _ARRIVED, _STALLED = range(3)
# Of climbs along the slopes and strides along the integers.
_MOST_ALTERNATIONS = 20
# A stride doubles until it is this long, or loses so many nats.
_LONGEST_STRIDE, _HOPELESS = 2.0**20, 30.0


@kernel
def _newton_direction(work: Matrix, numbers: Vector, pairs: int, gain: float) -> None:
    """The two-loop recursion of L-BFGS."""
    direction = work[DIRECTION]
    copy(work[SLOPE], direction)
    oldest = max(0, pairs - _MEMORY)
    for pair in range(pairs - 1, oldest - 1, -1):
        slot = pair % _MEMORY
        numbers[_MEMORY + slot] = dot(work[STEPS + slot], direction) / numbers[slot]
        add_multiple(direction, -numbers[_MEMORY + slot], work[_CHANGES + slot])
    for index in range(direction.size):
        direction[index] *= gain
    for pair in range(oldest, pairs):
        slot = pair % _MEMORY
        amount = numbers[_MEMORY + slot] - dot(work[_CHANGES + slot], direction) / numbers[slot]
        add_multiple(direction, amount, work[STEPS + slot])


@kernel
def _ascend(
    target: Target,
    position: Vector,
    widths: Vector,
    unit: Vector,
    iterations: int,
    tolerance: float,
    work: Matrix,
    numbers: Vector,
) -> tuple[float, int]:
    """One leg of L-BFGS. Returns the height gained, and how it ended."""
    trial, slope, new_slope, direction = work[TRIAL], work[SLOPE], work[NEW_SLOPE], work[DIRECTION]
    # A short reach at first keeps a scout in the basin where it landed.
    reach, gain, nudge, pairs, small_rises = 0.3, 1.0, 1e-3, 0, 0
    start = logp = height(target, position, work, slope)
    if logp == -math.inf:  # The jitter reaches over an edge.
        for index in range(position.size):
            work[JITTER, index] = 0.0
        start = logp = height(target, position, work, slope)
    fill_slope(target, position, logp, widths, nudge, work, slope)
    for _ in range(iterations):
        _newton_direction(work, numbers, pairs, gain)
        promise = dot(direction, slope)
        if promise < 0.01 * tolerance or (promise < tolerance and small_rises > 0):
            return logp - start, _ARRIVED
        longest = 0.0
        for index in range(position.size):
            longest = max(longest, abs(direction[index]) * widths[index] / max(unit[index], widths[index]))
        length = min(1.0, reach / longest)
        new_logp, edge = -math.inf, False
        for attempt in range(8):
            for index in range(position.size):
                trial[index] = position[index] + length * direction[index] * widths[index]
            wrap(trial, target.periods)
            new_logp = height(target, trial, work, new_slope)
            if new_logp > logp + 1e-3 * length * promise:
                reach *= 2.0 if attempt == 0 and length < 1.0 else 1.0
                break
            edge = edge or new_logp == -math.inf
            parabola = 0.5 * length * promise / (logp + length * promise - new_logp)
            length *= 0.3 if new_logp == -math.inf else min(max(parabola, 0.1), 0.5)
        if not new_logp > logp:
            if edge or nudge > 0.01 or target.gradient != 0:
                return (
                    logp - start,
                    _ARRIVED if promise < 0.1 else _STALLED if edge or pairs == 0 else _CLIMBING,
                )
            # A solver's or single precision's noise spoils fine differences.
            nudge, pairs, gain = 0.1, 0, 1.0
            fill_slope(target, position, logp, widths, nudge, work, slope)
            continue
        rise, logp = new_logp - logp, new_logp
        copy(trial, position)
        small_rises = small_rises + 1 if rise < tolerance else 0
        if edge and rise < 0.1:
            return logp - start, _STALLED
        if small_rises > 3:
            return logp - start, _ARRIVED
        fill_slope(target, position, logp, widths, nudge, work, new_slope)
        curvature = length * (dot(direction, slope) - dot(direction, new_slope))
        if curvature > 1e-6 * length * promise:
            slot = pairs % _MEMORY
            for index in range(position.size):
                work[STEPS + slot, index] = length * direction[index]
                work[_CHANGES + slot, index] = slope[index] - new_slope[index]
            numbers[slot] = curvature
            gain = curvature / dot(work[_CHANGES + slot], work[_CHANGES + slot])
            pairs += 1
        else:
            gain *= 3.0
        copy(new_slope, slope)
    return logp - start, _CLIMBING


@kernel
def _slide(target: Target, position: Vector, logp: float, scales: Vector, stream: Stream) -> float:
    """A few sweeps of adaptive Metropolis, whose random steps get along an edge that the slope points into."""
    for _ in range(6):
        for index in range(position.size):
            step = scales[index] * normal(stream)
            new_logp = probe(target, position, index, step)
            moved = accept(stream, new_logp - logp)
            if moved:
                position[index] += step
                wrap(position, target.periods)
                logp = new_logp
            scales[index] *= math.exp(moved - SWEEP_ACCEPTANCE)
    return logp


@kernel
def _highest_side(target: Target, position: Vector, work: Matrix) -> float:
    """Move by the jitter, if that is higher. Under heavy tails, one of the pair ends on the peak by itself."""
    logp, best = log_density(target, position), 0
    for side in range(-1, 2 if work[JITTER, 0] != 0.0 else -1, 2):
        copy(position, work[TRIAL])
        add_multiple(work[TRIAL], float(side), work[JITTER])
        value = log_density(target, work[TRIAL])
        if value > logp:
            logp, best = value, side
    add_multiple(position, float(best), work[JITTER])
    return logp


@kernel
def _climb(
    target: Target,
    position: Vector,
    logp: float,
    widths: Vector,
    unit: Vector,
    tolerance: float,
    jittered: bool,
    stream: Stream,
    work: Matrix,
    numbers: Vector,
) -> tuple[float, float, bool]:
    """Climb in legs, and measure the widths between them.

    Height alone would lead down the neck of a funnel. Jitter as large as the widths stops that: the scout then
    does mean-field variational inference, with one antithetic pair of draws.
    """
    best_mass, best_logp = log_mass(target, position, logp, widths, unit, stream, work), logp
    copy(position, work[BEST])
    copy(widths, work[BEST_WIDTHS])
    mass, iterations, outcome, jitter = best_mass, 12, _CLIMBING, work[JITTER]
    for index in range(position.size):
        jitter[index] = uniform(stream) - 0.5
    for _ in range(40 if tolerance < math.inf else 0):
        start_logp = logp
        for index in range(position.size):
            jitter[index] = math.copysign(jittered * widths[index], jitter[index])
        rise, outcome = _ascend(target, position, widths, unit, iterations, tolerance, work, numbers)
        logp = _highest_side(target, position, work)
        if outcome == _STALLED:
            copy(widths, work[TRIAL])
            slid = _slide(target, position, logp, work[TRIAL], stream)
            rise, logp = rise + slid - logp, slid
        new_mass = log_mass(target, position, logp, widths, unit, stream, work) if logp > -math.inf else logp
        if exhausted(target) or new_mass < best_mass - 5.0 - 0.5 * jittered * position.size:
            copy(work[BEST], position)
            copy(work[BEST_WIDTHS], widths)
            return best_logp, best_mass, False
        # Widths that have changed much mean that the leg's slopes or its jitter were poor.
        change = abs(new_mass - mass - (logp - start_logp)) / position.size
        mass = new_mass
        if mass > best_mass:
            best_mass, best_logp = mass, logp
            copy(position, work[BEST])
            copy(widths, work[BEST_WIDTHS])
        settled = change < (0.1 if jittered else 1.5)
        for index in range(position.size):
            settled = settled and abs(jitter[index]) < 3.0 * widths[index]
        if (outcome == _ARRIVED and settled) or rise < (1.0 if outcome == _STALLED else max(0.02, tolerance)):
            break
        iterations = min(2 * iterations, 200)
    return logp, mass, outcome == _ARRIVED


@kernel
def _stride(target: Target, position: Vector, logp: float, integers: Integers) -> float:
    """Climb by whole steps along the integers, where the density is a staircase and has no slope."""
    for index in integers:
        position[index] = math.floor(position[index] + 0.5)
        stride = 1.0
        while stride <= _LONGEST_STRIDE and not exhausted(target):
            above, below = probe(target, position, index, stride), probe(target, position, index, -stride)
            if max(above, below) > logp:
                position[index] += stride if above > below else -stride
                logp, stride = max(above, below), max(0.25 * stride, 0.5)
            elif max(above, below) < logp - _HOPELESS and stride > 1.0:
                break
            stride *= 2.0
    return logp


@entry_point
def send_scouts(
    target: Target,
    positions: Matrix,
    streams: Stream,
    tolerances: Vector,
    jittered: bool,
    unit: Vector,
    integers: Integers,
    allowance: int,
    widths: Matrix,
    findings: Matrix,
    work: Matrix,
    numbers: Vector,
) -> None:
    """Move each row of `positions` to the top of its mode, with at most `allowance` calls for each.

    A scout with an infinite tolerance stays where it is. Each row of `findings` gets the log density, the rough
    log mass, and whether a peak was reached. Its first column brings the start's log density.
    """
    limit = target.counts[CALL_LIMIT]
    for scout in range(tolerances.size):
        target.counts[CALL_LIMIT] = min(limit, target.counts[CALLS] + allowance)
        position, width, logp = positions[scout], widths[scout], findings[scout, 0]
        for index in range(unit.size):
            width[index] = 0.2 * unit[index]
        for _ in range(_MOST_ALTERNATIONS):
            logp, findings[scout, 1], findings[scout, 2] = _climb(
                target,
                position,
                logp,
                width,
                unit,
                tolerances[scout],
                jittered,
                streams[scout],
                work,
                numbers,
            )
            findings[scout, 0] = logp
            if tolerances[scout] < math.inf:
                findings[scout, 0] = _stride(target, position, logp, integers)
            if not findings[scout, 0] > logp:
                break
            findings[scout, 1] += findings[scout, 0] - logp
            logp = findings[scout, 0]
    target.counts[CALL_LIMIT] = limit


@entry_point
def fill_gradients(target: Target, positions: Matrix, gradients: Matrix, logps: Vector) -> None:
    for row in range(logps.size):
        logps[row] = log_density_and_gradient(target, positions[row], gradients[row])
