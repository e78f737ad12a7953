"""What a scout measures where it stands: widths, a rough mass, the height and the slope."""

import math

from pymc_intrepid.base.arrays import Matrix, Stream, Vector
from pymc_intrepid.kernels.jit import kernel
from pymc_intrepid.kernels.streams import uniform
from pymc_intrepid.kernels.target import (
    Target,
    exhausted,
    log_density,
    log_density_and_gradient,
)
from pymc_intrepid.kernels.vectors import dot, nearest_turn, wrap

# The rows of a scout's work array.
TRIAL, SLOPE, NEW_SLOPE, DIRECTION, BEST, BEST_WIDTHS, JITTER, JITTERED, PART, STEPS = range(10)
# From this dimension on, a few gradients give the widths more cheaply than a probe of each coordinate.
_GRADIENT_WIDTHS_FROM = 32
# The narrowest width that rounding leaves measurable, relative to the coordinate.
_RESOLUTION = 1e-14


@kernel
def probe(target: Target, position: Vector, index: int, step: float) -> float:
    old = position[index]
    value = old + step
    if target.periods.size and target.periods[index] > 0.0:
        value = nearest_turn(value, target.periods[index])
    position[index] = value
    logp = log_density(target, position)
    position[index] = old
    return logp


@kernel
def _probe_widths(target: Target, position: Vector, logp: float, widths: Vector) -> None:
    """For each coordinate, the step that loses half a nat, whether to curvature or to an edge."""
    # Far from a mode, half a nat would be lost in rounding.
    wanted = max(0.5, 1e-9 * abs(logp))
    for index in range(position.size):
        width, grown, shrunk = widths[index], False, False
        for _ in range(24):
            above, below = probe(target, position, index, width), probe(target, position, index, -width)
            edge = min(above, below) == -math.inf
            loss = abs(logp - (max(above, below) if edge else 0.5 * (above + below)))
            factor = math.sqrt(wanted / loss) if loss < math.inf else 0.25
            if loss < math.inf and 0.4 < factor < 4.0:
                width *= 1.0 if edge else factor
                break
            if (factor > 1.0 and shrunk) or exhausted(target):
                break
            width *= min(max(factor, 0.05), 3.0 if edge else 8.0)
            if factor < 1.0 and grown and edge:
                break
            grown, shrunk = grown or factor > 1.0, shrunk or factor < 1.0
        if target.periods.size and target.periods[index] > 0.0:
            width = min(width, 0.25 * target.periods[index])
        widths[index] = width


@kernel
def _gradient_widths(
    target: Target, position: Vector, widths: Vector, unit: Vector, stream: Stream, work: Matrix
) -> bool:
    """Widths from how the gradient answers to random nudges: exact if the curvature is diagonal."""
    trial, here, there, total = work[TRIAL], work[SLOPE], work[NEW_SLOPE], work[DIRECTION]
    nudge, nudges = 1e-3, 4
    log_density_and_gradient(target, position, here)
    for _ in range(3):
        for turn in range(nudges):
            for index in range(trial.size):
                trial[index] = position[index] + math.copysign(nudge * widths[index], uniform(stream) - 0.5)
            if log_density_and_gradient(target, trial, there) == -math.inf:
                return False
            for index in range(trial.size):
                curvature = (there[index] - here[index]) * widths[index] / nudge
                total[index] = (total[index] if turn else 0.0) + curvature * curvature / nudges
        if not dot(total, total) < math.inf:
            return False
        for index in range(trial.size):
            # On a steep slope with no curvature, the width must still keep a Newton step within a unit.
            steepness = abs(here[index]) * widths[index] ** 2 / unit[index]
            widths[index] *= min((total[index] + steepness**2) ** -0.25, 4.0)
    return True


@kernel
def log_mass(
    target: Target, position: Vector, logp: float, widths: Vector, unit: Vector, stream: Stream, work: Matrix
) -> float:
    """Measure the widths, and from them a rough log mass."""
    cheap = target.gradient != 0 and position.size >= _GRADIENT_WIDTHS_FROM
    if not (cheap and _gradient_widths(target, position, widths, unit, stream, work)):
        _probe_widths(target, position, logp, widths)
    for index in range(widths.size):
        # Deep in a funnel's neck the true width is below rounding, and the measured one would inflate the mass.
        logp += math.log(widths[index]) if widths[index] > _RESOLUTION * abs(position[index]) else -math.inf
    return logp


@kernel
def height(target: Target, position: Vector, work: Matrix, gradient: Vector) -> float:
    """The log density, averaged over the position plus and minus any jitter. So is the model's gradient, if any."""
    jitter, point, part = work[JITTER], work[JITTERED], work[PART]
    sides, total = 1 if jitter[0] == 0.0 else 2, 0.0
    for side in range(sides):
        for index in range(point.size):
            point[index] = position[index] + (1 - 2 * side) * jitter[index]
        wrap(point, target.periods)
        if target.gradient == 0:
            total += log_density(target, point) / sides
            continue
        total += log_density_and_gradient(target, point, part) / sides
        for index in range(point.size):
            gradient[index] = (gradient[index] if side else 0.0) + part[index] / sides
    return total


@kernel
def fill_slope(
    target: Target, position: Vector, level: float, widths: Vector, nudge: float, work: Matrix, slope: Vector
) -> None:
    """The slope of the height, with each coordinate measured in its width. `slope` brings the model's gradient."""
    if target.gradient != 0:
        for index in range(slope.size):
            slope[index] = slope[index] * widths[index] if abs(slope[index]) < math.inf else 0.0
        return
    for index in range(slope.size):
        old = position[index]
        step = max(nudge, 1e-12 * abs(position[index]) / widths[index])
        value = -math.inf
        for _ in range(2):
            position[index] = old + step * widths[index]
            value = height(target, position, work, slope)
            if value > -math.inf:
                break
            step = -step
        position[index] = old
        # The curvature is about -1 in these units, which takes most of the bias out of a one-sided difference.
        slope[index] = (value - level) / step + 0.5 * step if value > -math.inf else 0.0
