"""Directions, their hyperspherical angles, and proposals of new ones.

A direction in d dimensions has d - 1 angles. The last lies on [0, 2π), and the others, the polar
angles, on [0, π]. An array of angles has length d, with its last slot unused.
"""

import math

from pymc_intrepid.base.arrays import Stream, Vector
from pymc_intrepid.kernels.jit import inlined, kernel
from pymc_intrepid.kernels.streams import accept, normal, uniform

UNIFORM_DIRECTION, UNIFORM_ANGLES, TRUNCATED_NORMAL, VON_MISES = range(4)


@inlined
def normalise(vector: Vector) -> float:
    """Scale a vector to unit length in place, and return the length that it had."""
    total = 0.0
    for index in range(vector.size):
        total += vector[index] * vector[index]
    length = math.sqrt(total)
    for index in range(vector.size):
        vector[index] /= length
    return length


@kernel
def to_angles(direction: Vector, angles: Vector) -> None:
    last = direction.size - 2
    angles[last] = math.atan2(direction[last + 1], direction[last]) % math.tau
    tail = direction[last + 1] * direction[last + 1]
    for index in range(last - 1, -1, -1):
        tail += direction[index + 1] * direction[index + 1]
        angles[index] = math.atan2(math.sqrt(tail), direction[index])


@kernel
def from_angles(angles: Vector, direction: Vector) -> None:
    """The two arrays may be the same one."""
    sines = 1.0
    for index in range(direction.size - 1):
        angle = angles[index]
        direction[index] = sines * math.cos(angle)
        sines *= math.sin(angle)
    direction[direction.size - 1] = sines


@kernel
def truncated_normal(stream: Stream, centre: float, sigma: float, span: float) -> float:
    """A normal variate within [0, span], which holds its centre. Over a third of the tries succeed."""
    while True:
        if sigma < span:
            value = centre + sigma * normal(stream)
            if 0.0 <= value <= span:
                return value
        else:
            value = span * uniform(stream)
            distance = (value - centre) / sigma
            if accept(stream, -0.5 * distance * distance):
                return value


@kernel
def truncated_mass(centre: float, sigma: float, span: float) -> float:
    width = sigma * math.sqrt(2.0)
    return 0.5 * (math.erf((span - centre) / width) + math.erf(centre / width))


@kernel
def von_mises(stream: Stream, kappa: float) -> float:
    """A turn on [-π, π], by rejection from the normal curve that 1 - cos t >= 2t²/π² puts above it."""
    sigma = 0.5 * math.pi / math.sqrt(kappa)
    while True:
        turn = truncated_normal(stream, math.pi, sigma, math.tau) - math.pi
        sine, chord = math.sin(0.5 * turn), turn / math.pi
        if accept(stream, 2.0 * (chord * chord - sine * sine) * kappa):
            return turn


@kernel
def propose_angles(current: Vector, proposed: Vector, kind: int, spread: float, stream: Stream) -> float:
    """Fill `proposed` with a direction made from new angles, and return log A."""
    angles = proposed
    to_angles(current, angles)
    log_correction = 0.0
    for index in range(current.size - 1):
        sine_power = current.size - 2 - index
        span = math.pi if sine_power > 0 else math.tau
        old = angles[index]
        if kind == UNIFORM_ANGLES:
            new = span * uniform(stream)
        elif kind == TRUNCATED_NORMAL:
            sigma = spread * span / math.pi
            new = truncated_normal(stream, old, sigma, span)
            log_correction += math.log(truncated_mass(old, sigma, span) / truncated_mass(new, sigma, span))
        else:
            new = (old + von_mises(stream, spread)) % math.tau
            # Reflection gives the density f(new - old) + f(new + old), which is still symmetric.
            if new > span:
                new = math.tau - new
        if sine_power > 0:
            log_correction += sine_power * math.log(math.sin(new) / math.sin(old))
        angles[index] = new
    from_angles(angles, proposed)
    return log_correction


@inlined
def propose_direction(current: Vector, proposed: Vector, kind: int, spread: float, stream: Stream) -> float:
    """Fill `proposed` and return log A. One dimension has no angles: its direction is a random sign."""
    if kind != UNIFORM_DIRECTION and current.size > 1:
        return propose_angles(current, proposed, kind, spread, stream)
    for index in range(proposed.size):
        proposed[index] = normal(stream)
    normalise(proposed)
    return 0.0
