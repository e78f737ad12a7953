"""The part of a chart in which a few hubs set the location and scale of all the other coordinates."""

import math

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.charts import ABSENT, HINGE, HUB_HINGE, LOCATION, LOG_SCALE, OFFSET
from pymc_intrepid.kernels.jit import inlined, kernel, summation
from pymc_intrepid.kernels.vectors import add_multiple, copy


@inlined
def _value(hub: int, point: Vector) -> float:
    if hub == ABSENT:
        return 1.0
    return (
        point[hub] if hub >= 0 else math.sqrt(HUB_HINGE * HUB_HINGE + point[HINGE - hub] * point[HINGE - hub])
    )


@kernel
def _add_rows(
    hubs: Integers, dependence: Matrix, row: int, sign: float, point: Vector, total: Vector
) -> None:
    """Add each hub's value in `point` times its row. The hubs' own entries do not change."""
    for slot in range(hubs.size):
        add_multiple(total, sign * _value(hubs[slot], point), dependence[slot, row])


@kernel
def _fill_factors(hubs: Integers, dependence: Matrix, point: Vector, factors: Vector) -> float:
    """Each coordinate's scale. Returns the sum of their logs."""
    for index in range(factors.size):
        factors[index] = 0.0
    _add_rows(hubs, dependence, LOG_SCALE, 1.0, point, factors)
    log_determinant = 0.0
    for index in range(factors.size):
        log_determinant += factors[index]
        factors[index] = math.exp(factors[index])
    return log_determinant


@kernel
def nest(hubs: Integers, dependence: Matrix, point: Vector, factors: Vector) -> float:
    """Map the point in place, and return the log determinant. `factors` is left holding the scales."""
    log_determinant = _fill_factors(hubs, dependence, point, factors)
    _add_rows(hubs, dependence, OFFSET, 1.0, point, point)
    for index in range(point.size):
        point[index] *= factors[index]
    _add_rows(hubs, dependence, LOCATION, 1.0, point, point)
    return log_determinant


@kernel
def unnest(hubs: Integers, dependence: Matrix, point: Vector, factors: Vector) -> float:
    """Undo `nest`, and return the same log determinant."""
    log_determinant = _fill_factors(hubs, dependence, point, factors)
    _add_rows(hubs, dependence, LOCATION, -1.0, point, point)
    for index in range(point.size):
        point[index] /= factors[index]
    _add_rows(hubs, dependence, OFFSET, -1.0, point, point)
    return log_determinant


@summation
def _pull(rows: Matrix, gradient: Vector, scaled: Vector, inner_gradient: Vector) -> float:
    """How fast the log density and the log determinant change with one hub's value."""
    location, log_scale, offset, total = rows[LOCATION], rows[LOG_SCALE], rows[OFFSET], 0.0
    for index in range(gradient.size):
        total += gradient[index] * (location[index] + log_scale[index] * scaled[index])
        total += log_scale[index] + offset[index] * inner_gradient[index]
    return total


@kernel
def pull_back_nesting(
    hubs: Integers, dependence: Matrix, point: Vector, factors: Vector, gradient: Vector
) -> None:
    """Carry a gradient at the nested `point` back, with the log determinant's. It spoils the point and the factors."""
    _add_rows(hubs, dependence, LOCATION, -1.0, point, point)
    for index in range(point.size):
        factors[index] *= gradient[index]
    for slot in range(hubs.size):
        hub = hubs[slot]
        if hub >= 0:
            factors[hub] += _pull(dependence[slot], gradient, point, factors)
        elif hub != ABSENT:
            slope = point[HINGE - hub] / _value(hub, point)
            factors[HINGE - hub] += slope * _pull(dependence[slot], gradient, point, factors)
    copy(factors, gradient)
