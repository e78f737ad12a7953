"""The Laplace fit of the latents x, given the other coordinates h: their peak m(h), and a root F(h) of the precision.

A fit is one array: h, m, a few numbers, and then F. Any array of that form with finite entries
gives a change of variables, x = m + F⁻ᵀu. So where Newton's method fails, the fit is poor but still serves.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_intrepid.base.arrays import Integers, Vector
from pymc_intrepid.kernels.jit import kernel, view
from pymc_intrepid.kernels.latent.precision import Sparsity, assemble, colour, take_root, whiten
from pymc_intrepid.kernels.target import CALLS, Target, call_address, check_signals, exhausted
from pymc_intrepid.kernels.vectors import add_multiple, copy, dot

_MOST_STEPS, _SHORTEST_STEP = 100, 1e-12
_SLIGHT = 1e-3  # In nats, a gain that rounding may hide.
# Added to the diagonal in turn, as a share of it, until the precision is positive definite.
_DAMPINGS = (0.0, 1e-9, 1e-6, 1e-3, 0.1, 1.0, 1e1, 1e3)
# In an anchor's widths. A straight line says little of the peak further away.
_LONGEST_REACH = 4.0
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)

# The rows of `Laplace.work`. The spare space follows them.
STANDARD, TRIAL, MOMENTUM, FORCE, OFFSET, SPARE = range(6)
# The numbers in a fit. Its blur is the squared length, in standard coordinates, of the latents' rounding.
LOG_MASS, LOG_DETERMINANT, BLUR, NUMBERS = range(4)


class Laplace(NamedTuple):
    """All that a fit needs. Its arrays are flat, so that it can be stored as a record."""

    target: Target
    # Functions of `MODEL_SIGNATURE`. The first writes the latents' gradient, and then the precision's numbers.
    curvature: int
    curvature_data: Integers
    hyperprior: int
    hyperprior_data: Integers
    sparsity: Sparsity
    hyper: Integers  # The coordinates of h,
    latent: Integers  # and of x.
    unit: Vector  # The latents' spread under the prior.
    # Newton's method starts from the nearest anchor. Each has h, widths of h, m, and m's slope along each width.
    anchors: Vector
    single: bool  # Whether the model rounds x to single precision.
    quadratic: bool  # Whether the log density seems to be, in x.
    tolerance: float  # It ends with a step whose squared length, in standard coordinates, is less.
    fits: Vector  # The latest few,
    ages: Integers  # and how long ago each was used.
    point: Vector  # A position of the whole.
    written: Vector
    work: Vector


@view
def row(laplace: Laplace, number: int) -> Vector:
    return laplace.work[number * laplace.latent.size : (number + 1) * laplace.latent.size]


@view
def spare(laplace: Laplace) -> Vector:
    return laplace.work[SPARE * laplace.latent.size :]


@view
def fit_in(laplace: Laplace, slot: int) -> Vector:
    length = laplace.fits.size // laplace.ages.size
    return laplace.fits[slot * length : (slot + 1) * length]


@view
def peak_of(laplace: Laplace, fit: Vector) -> Vector:
    return fit[laplace.hyper.size : laplace.point.size]


@view
def numbers_of(laplace: Laplace, fit: Vector) -> Vector:
    return fit[laplace.point.size : laplace.point.size + NUMBERS]


@view
def root_of(laplace: Laplace, fit: Vector) -> Vector:
    return fit[laplace.point.size + NUMBERS :]


@kernel
def place(laplace: Laplace, fit: Vector, length: float, offset: Vector) -> bool:
    """Put the fit's h in `laplace.point`, and its peak plus a multiple of the offset. Says if all is finite."""
    point, peak, finite = laplace.point, peak_of(laplace, fit), True
    for index in range(laplace.hyper.size):
        point[laplace.hyper[index]] = fit[index]
    for index in range(peak.size):
        value = peak[index] + length * offset[index] if length else peak[index]
        point[laplace.latent[index]] = np.float32(value) if laplace.single else value
        finite &= abs(value) < math.inf
    return finite


@kernel
def height(laplace: Laplace, with_curvature: bool) -> float:
    """The log density at `laplace.point`. These are no proposals, so NaN here is not counted as a failure."""
    target, point = laplace.target, laplace.point
    if exhausted(target):
        return -math.inf
    prior = 0.0
    if target.prior_first or not with_curvature:
        prior = call_address(target.prior, point, target.data, laplace.written)
        if not abs(prior) < math.inf:
            return prior
    target.counts[CALLS] += 1
    check_signals()
    if with_curvature:
        return call_address(laplace.curvature, point, laplace.curvature_data, laplace.written)
    return prior + call_address(target.likelihood, point, target.data, laplace.written)


@kernel
def _blur(laplace: Laplace, precision: Vector, peak: Vector) -> float:
    sparsity, total = laplace.sparsity, 0.0
    for column in range(peak.size):
        total += abs(precision[sparsity.diagonal[column]]) * peak[sparsity.order[column]] ** 2
    return total * (2.0**-48 if laplace.single else 2.0**-106)


@kernel
def _damped_root(laplace: Laplace, fit: Vector) -> float:
    sparsity, root = laplace.sparsity, root_of(laplace, fit)
    for damping in _DAMPINGS:
        assemble(sparsity, laplace.written, root)
        numbers_of(laplace, fit)[BLUR] = _blur(laplace, root, peak_of(laplace, fit))
        for column in range(laplace.unit.size if damping else 0):
            entry = sparsity.diagonal[column]
            root[entry] += damping * (abs(root[entry]) + laplace.unit[sparsity.order[column]] ** -2)
        log_determinant = take_root(sparsity, root, spare(laplace))
        if abs(log_determinant) < math.inf:
            break
    return log_determinant


@kernel
def _give_up(laplace: Laplace, fit: Vector, log_mass: float) -> None:
    """The prior's spread takes the root's place."""
    sparsity, root, numbers = laplace.sparsity, root_of(laplace, fit), numbers_of(laplace, fit)
    for index in range(root.size):
        root[index] = 0.0
    for column in range(laplace.unit.size):
        root[sparsity.diagonal[column]] = laplace.unit[sparsity.order[column]] ** -2
    numbers[BLUR] = 0.0
    numbers[LOG_MASS], numbers[LOG_DETERMINANT] = log_mass, take_root(sparsity, root, spare(laplace))


@kernel
def _aim(laplace: Laplace, root: Vector) -> float:
    """Fill in Newton's step from the written gradient, and return its squared length in standard coordinates."""
    force, step = row(laplace, FORCE), row(laplace, OFFSET)
    copy(laplace.written, step)
    whiten(laplace.sparsity, root, step, force, spare(laplace))
    colour(laplace.sparsity, root, force, step, spare(laplace))
    return dot(force, force) + 0.0 * dot(step, step)


@kernel
def _take_peak(laplace: Laplace, peak: Vector) -> None:
    """From `laplace.point`, so that it is rounded as the model would round it."""
    for index in range(peak.size):
        peak[index] = laplace.point[laplace.latent[index]]


@kernel
def newton(laplace: Laplace, fit: Vector, nearly_done: bool) -> None:
    """Complete a fit that has its h, and a start in place of its peak. If it fails, its log mass is NaN.

    With `nearly_done` it is the whole fit of a very near h, whose root serves for the first step.
    """
    peak, root, numbers = peak_of(laplace, fit), root_of(laplace, fit), numbers_of(laplace, fit)
    step, last, promise, length = row(laplace, OFFSET), -math.inf, math.inf, 0.0
    for attempt in range(_MOST_STEPS):
        value = height(laplace, True) if place(laplace, fit, length, step) else math.nan
        if (
            attempt
            and not last + (1e-3 * length * promise if promise > _SLIGHT else -_SLIGHT) < value < math.inf
        ):
            length *= 0.3
            if length < _SHORTEST_STEP:
                return
            continue
        if not abs(value) < math.inf:
            _give_up(laplace, fit, -math.inf if value < 0.0 else math.nan)
            return
        _take_peak(laplace, peak)
        fresh = attempt > 0 or not nearly_done
        if fresh:
            numbers[LOG_DETERMINANT] = _damped_root(laplace, fit)
        before, promise, last, length = promise, _aim(laplace, root), value, 1.0
        if not abs(numbers[LOG_DETERMINANT] + promise) < math.inf:
            _give_up(laplace, fit, math.nan)
            return
        numbers[LOG_MASS] = value - numbers[LOG_DETERMINANT] + _LOG_ROOT_TWO_PI * peak.size
        # Rounding may keep the steps from getting any shorter.
        if fresh and (promise < laplace.tolerance or 0.9 * before < promise < _SLIGHT):
            place(laplace, fit, 1.0, step)
            _take_peak(laplace, peak)
            numbers[LOG_MASS] += 0.5 * promise
            return


@kernel
def start_from_anchor(laplace: Laplace, hyper: Vector, peak: Vector) -> None:
    size, count = hyper.size, peak.size
    length, nearest, least = 2 * size + (1 + size) * count, laplace.anchors, math.inf
    for start in range(0, laplace.anchors.size, length):
        anchor, distance = laplace.anchors[start:], 0.0
        for index in range(size):
            distance += ((hyper[index] - anchor[index]) / anchor[size + index]) ** 2
        if distance < least:
            nearest, least = anchor, distance
    copy(nearest[2 * size :], peak)
    shrink = min(1.0, _LONGEST_REACH * math.sqrt(size / least))
    for index in range(size if least < math.inf else 0):
        offset = shrink * (hyper[index] - nearest[index]) / nearest[size + index]
        add_multiple(peak, offset, nearest[2 * size + (1 + index) * count :])


@kernel
def slot_for(laplace: Laplace, hyper: Vector) -> int:
    """Where to find the fit that a chain uses. It depends on h alone, whether or not it is remembered."""
    ages, slot, known = laplace.ages, 0, False
    for other in range(ages.size):
        fit, same = fit_in(laplace, other), True
        for index in range(hyper.size):
            same &= fit[index] == hyper[index]
        if same or (not known and ages[other] >= ages[slot]):
            slot, known = other, same
    for other in range(ages.size):
        ages[other] += 1
    fit, ages[slot] = fit_in(laplace, slot), 0
    if not known:
        copy(hyper, fit[: hyper.size])
        start_from_anchor(laplace, hyper, peak_of(laplace, fit))
        newton(laplace, fit, False)
    return slot
