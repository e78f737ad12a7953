"""The part of a chart that follows a curved mode: see `charts.py` for its terms."""

import math

from pymc_intrepid.base.arrays import Integers, Vector
from pymc_intrepid.base.charts import ABSENT, HINGE, SCALE, SHIFT, TAIL
from pymc_intrepid.kernels.jit import inlined, kernel


@inlined
def _feature(bent: Vector, first: int, second: int) -> float:
    if first == ABSENT:
        return 1.0
    if second == HINGE:
        return math.sqrt(1.0 + bent[first] * bent[first])
    return bent[first] if second == ABSENT else bent[first] * bent[second]


@inlined
def _unskew(value: float, skew: float) -> float:
    shifted, rest = value + skew, 1.0 - skew * skew
    return (shifted - skew * math.sqrt(shifted * shifted + rest)) / rest


@kernel
def bend(terms: Integers, coefficients: Vector, point: Vector) -> float:
    log_determinant = 0.0
    for row in range(coefficients.size):
        action, index, coefficient = terms[row, 0], terms[row, 1], coefficients[row]
        amount = coefficient * _feature(point, terms[row, 2], terms[row, 3])
        if action == SHIFT:
            point[index] += amount
        elif action == SCALE:
            point[index] *= math.exp(amount)
            log_determinant += amount
        elif action == TAIL:
            growth = math.exp(coefficient * point[index])
            point[index] = 0.5 * (growth - 1.0 / growth) / coefficient
            log_determinant += math.log(0.5 * (growth + 1.0 / growth))
        else:
            hinge = math.sqrt(1.0 + point[index] * point[index])
            log_determinant += math.log(1.0 + coefficient * point[index] / hinge)
            point[index] += coefficient * (hinge - 1.0)
    return log_determinant


@kernel
def unbend(terms: Integers, coefficients: Vector, point: Vector, gradient: Vector) -> float:
    """Undo `bend` and return its log determinant. A gradient that is not empty is carried back too."""
    log_determinant = 0.0
    for row in range(coefficients.size - 1, -1, -1):
        action, index, first, second = terms[row, 0], terms[row, 1], terms[row, 2], terms[row, 3]
        coefficient = coefficients[row]
        feature = _feature(point, first, second)
        pull = 0.0
        if action == SHIFT:
            point[index] -= coefficient * feature
            if gradient.size:
                pull = coefficient * gradient[index]
        elif action == SCALE:
            factor = math.exp(coefficient * feature)
            if gradient.size:
                pull = coefficient * (gradient[index] * point[index] + 1.0)
                gradient[index] *= factor
            point[index] /= factor
            log_determinant += coefficient * feature
        elif action == TAIL:
            sinh = coefficient * point[index]
            slope = math.sqrt(1.0 + sinh * sinh)
            point[index] = math.copysign(math.log(abs(sinh) + slope), sinh) / coefficient
            log_determinant += math.log(slope)
            if gradient.size:
                gradient[index] = gradient[index] * slope + coefficient * sinh / slope
        else:
            point[index] = _unskew(point[index], coefficient)
            hinge = math.sqrt(1.0 + point[index] * point[index])
            slope = 1.0 + coefficient * point[index] / hinge
            log_determinant += math.log(slope)
            if gradient.size:
                gradient[index] = gradient[index] * slope + coefficient / (hinge * hinge * hinge * slope)
        if gradient.size and first != ABSENT:
            if second == HINGE:
                gradient[first] += pull * point[first] / feature
            elif second == ABSENT:
                gradient[first] += pull
            else:
                gradient[first] += pull * point[second]
                gradient[second] += pull * point[first]
    return log_determinant
