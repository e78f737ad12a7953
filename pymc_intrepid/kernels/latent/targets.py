"""Two targets of the hyperparameters alone: their density by Laplace's approximation, and their exact one given u.

Their functions of `MODEL_SIGNATURE` find a `Laplace` at their table of data.
"""

import math
from typing import Any

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.kernels.jit import entry_point, inlined, kernel
from pymc_intrepid.kernels.latent.laplace import (
    BLUR,
    FORCE,
    LOG_DETERMINANT,
    LOG_MASS,
    OFFSET,
    STANDARD,
    Laplace,
    fit_in,
    height,
    newton,
    numbers_of,
    peak_of,
    place,
    root_of,
    row,
    slot_for,
    spare,
    start_from_anchor,
)
from pymc_intrepid.kernels.latent.precision import colour, standardise
from pymc_intrepid.kernels.latent.records import reader_and_writer, vector_at
from pymc_intrepid.kernels.target import call_address, log_density
from pymc_intrepid.kernels.vectors import copy, dot

_read, _write = reader_and_writer(Laplace)

# In an anchor's widths. After so short a move the last peak is surely the better start.
_SHORT_MOVE = 0.02
_SLIGHT_BLUR = 1e-8


@entry_point
def store(laplace: Laplace, table: Integers) -> None:
    _write(laplace, table)


@inlined
def _log_hyperprior(laplace: Laplace, hyper: Vector) -> float:
    for index in range(hyper.size):
        laplace.point[laplace.hyper[index]] = hyper[index]
    return float(call_address(laplace.hyperprior, laplace.point, laplace.hyperprior_data, laplace.written))


@kernel
def place_standard(laplace: Laplace, fit: Vector, standard: Vector) -> None:
    colour(laplace.sparsity, root_of(laplace, fit), standard, row(laplace, OFFSET), spare(laplace))
    place(laplace, fit, 1.0, row(laplace, OFFSET))


@kernel
def find_standard(laplace: Laplace, fit: Vector, position: Vector, standard: Vector) -> None:
    peak, offset = peak_of(laplace, fit), row(laplace, OFFSET)
    for index in range(peak.size):
        offset[index] = position[laplace.latent[index]] - peak[index]
    standardise(laplace.sparsity, root_of(laplace, fit), offset, standard, spare(laplace))


@kernel
def weight_over_density(laplace: Laplace, fit: Vector, position: Vector, standard: Vector) -> float:
    """Minus the fit's own log density at the position that belongs to u.

    Far down a funnel's neck, rounding takes the latents' offsets away, and with them what those cost in density.
    Unless u loses as much, the neck would pass for a mode.
    """
    square, numbers = dot(standard, standard), numbers_of(laplace, fit)
    if numbers[BLUR] > _SLIGHT_BLUR:
        find_standard(laplace, fit, position, row(laplace, FORCE))
        rounded = dot(row(laplace, FORCE), row(laplace, FORCE))
        square = rounded if rounded < 2.0 * square + standard.size else -math.inf
    return 0.5 * (square + standard.size * math.log(2 * math.pi)) - numbers[LOG_DETERMINANT]


@kernel
def log_weight(laplace: Laplace, fit: Vector, standard: Vector) -> float:
    """The log density of h and u, less that of a standard normal u. It leaves their position in `laplace.point`."""
    place_standard(laplace, fit, standard)
    return log_density(laplace.target, laplace.point) + weight_over_density(
        laplace, fit, laplace.point, standard
    )


@entry_point
def hyperprior(position: Any, data: Any, out: Any) -> float:
    laplace = _read(data)
    return _log_hyperprior(laplace, vector_at(position, laplace.hyper.size))


@entry_point
def given_standard(position: Any, data: Any, out: Any) -> float:
    laplace = _read(data)
    hyper = vector_at(position, laplace.hyper.size)
    weight = log_weight(laplace, fit_in(laplace, slot_for(laplace, hyper)), row(laplace, STANDARD))
    return weight - _log_hyperprior(laplace, hyper)


@entry_point
def approximate(position: Any, data: Any, out: Any) -> float:
    """Only searches use it, so Newton's method may start from the last peak."""
    laplace = _read(data)
    hyper, fit, other = vector_at(position, laplace.hyper.size), fit_in(laplace, 0), fit_in(laplace, 1)
    near = sound = abs(numbers_of(laplace, fit)[LOG_MASS]) < math.inf
    for index in range(hyper.size):
        near &= abs(hyper[index] - fit[index]) < _SHORT_MOVE * laplace.anchors[hyper.size + index]
        fit[index] = other[index] = hyper[index]
    if laplace.quadratic:
        # One step does, from any start that is not so far off that rounding matters.
        if not sound:
            start_from_anchor(laplace, hyper, peak_of(laplace, fit))
    elif not near:
        peak = peak_of(laplace, other)
        start_from_anchor(laplace, hyper, peak)
        last = height(laplace, False) if sound and place(laplace, fit, 0.0, peak) else math.nan
        if not last > -math.inf or (place(laplace, other, 0.0, peak) and height(laplace, False) > last):
            copy(peak, peak_of(laplace, fit))
    newton(laplace, fit, near and not laplace.quadratic)
    return numbers_of(laplace, fit)[LOG_MASS] - _log_hyperprior(laplace, hyper)


@entry_point
def climb_latents(laplace: Laplace, positions: Matrix, log_masses: Vector) -> None:
    """Move each position's latents to the peak that Newton's method reaches from there."""
    fit = fit_in(laplace, 0)
    for number in range(log_masses.size):
        position, peak = positions[number], peak_of(laplace, fit)
        for index in range(laplace.hyper.size):
            fit[index] = position[laplace.hyper[index]]
        for index in range(peak.size):
            peak[index] = position[laplace.latent[index]]
        newton(laplace, fit, False)
        place(laplace, fit, 0.0, peak)
        copy(laplace.point, position)
        log_masses[number] = numbers_of(laplace, fit)[LOG_MASS]
