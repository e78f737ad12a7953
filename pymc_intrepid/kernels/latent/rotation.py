"""Moves of the standard coordinates u with h held: trajectories that rotate the normal part of the density exactly.

Only what the Laplace fit misses gives any force, so with no kicks at all a quarter turn is a fresh normal draw. The
order of rotations and kicks is that of Casas, Sanz-Serna and Shaw (2022). A wrong gradient is safe.
"""

import math

from pymc_intrepid.base.arrays import Stream, Vector
from pymc_intrepid.kernels.jit import entry_point, inlined
from pymc_intrepid.kernels.latent.laplace import (
    FORCE,
    MOMENTUM,
    OFFSET,
    STANDARD,
    TRIAL,
    Laplace,
    fit_in,
    height,
    root_of,
    row,
    slot_for,
    spare,
)
from pymc_intrepid.kernels.latent.precision import whiten
from pymc_intrepid.kernels.latent.targets import (
    find_standard,
    log_weight,
    place_standard,
    weight_over_density,
)
from pymc_intrepid.kernels.streams import accept, normal
from pymc_intrepid.kernels.target import log_density_and_gradient
from pymc_intrepid.kernels.vectors import copy, dot


@inlined
def _rotate(standard: Vector, momentum: Vector, angle: float) -> None:
    cosine, sine = math.cos(angle), math.sin(angle)
    for index in range(standard.size):
        first, second = standard[index], momentum[index]
        standard[index], momentum[index] = cosine * first + sine * second, cosine * second - sine * first


@inlined
def _fill_slopes(laplace: Laplace, gradient: Vector, slopes: Vector) -> bool:
    """The latents' gradient at `laplace.point`. A small model has none but the one that comes with its curvature."""
    if not laplace.target.gradient:
        value = height(laplace, True)
        copy(laplace.written, slopes)
        return value > -math.inf
    value = log_density_and_gradient(laplace.target, laplace.point, gradient)
    for index in range(slopes.size):
        slopes[index] = gradient[laplace.latent[index]]
    return value > -math.inf


@entry_point
def enter(laplace: Laplace, position: Vector, hyper: Vector) -> float:
    """Fill in h and u for a position. Returns what its `log_weight` has over its log density."""
    for index in range(hyper.size):
        hyper[index] = position[laplace.hyper[index]]
    fit, standard = fit_in(laplace, slot_for(laplace, hyper)), row(laplace, STANDARD)
    find_standard(laplace, fit, position, standard)
    return weight_over_density(laplace, fit, position, standard)


@entry_point
def leave(laplace: Laplace, position: Vector, hyper: Vector) -> float:
    """Fill in the position for h and u, and return the same as `enter`."""
    fit, standard = fit_in(laplace, slot_for(laplace, hyper)), row(laplace, STANDARD)
    place_standard(laplace, fit, standard)
    copy(laplace.point, position)
    return weight_over_density(laplace, fit, position, standard)


@entry_point
def turn(
    laplace: Laplace,
    hyper: Vector,
    weight: float,
    angle: float,
    kicks: int,
    stream: Stream,
    gradient: Vector,
    power: float,
) -> tuple[float, float, bool]:
    """One trajectory from a state of this `log_weight`. Returns the new one, a move's chance, and if it moved.

    Its target is the standard normal times a power of the weight, which is 1 for the exact density.
    """
    fit, standard = fit_in(laplace, slot_for(laplace, hyper)), row(laplace, STANDARD)
    trial, momentum, force = row(laplace, TRIAL), row(laplace, MOMENTUM), row(laplace, FORCE)
    for index in range(trial.size):
        trial[index], momentum[index] = standard[index], normal(stream)
    step, gained = angle / max(kicks, 1), dot(trial, trial) + dot(momentum, momentum)
    _rotate(trial, momentum, 0.5 * step if kicks else step)
    for kick in range(kicks):
        place_standard(laplace, fit, trial)
        if not _fill_slopes(laplace, gradient, row(laplace, OFFSET)):
            return weight, 0.0, False
        whiten(laplace.sparsity, root_of(laplace, fit), row(laplace, OFFSET), force, spare(laplace))
        for index in range(trial.size):
            momentum[index] += power * step * (force[index] + trial[index])
        _rotate(trial, momentum, step if kick + 1 < kicks else 0.5 * step)
    new_weight = log_weight(laplace, fit, trial)
    log_ratio = power * (new_weight - weight) + 0.5 * (gained - dot(trial, trial) - dot(momentum, momentum))
    accepted = accept(stream, log_ratio)
    if accepted:
        copy(trial, standard)
        weight = new_weight
    return weight, math.exp(min(log_ratio, 0.0)) if log_ratio > -math.inf else 0.0, accepted
