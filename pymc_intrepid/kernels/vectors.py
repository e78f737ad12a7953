"""Arithmetic on vectors, in place."""

import numpy as np

from pymc_intrepid.base.arrays import Vector
from pymc_intrepid.kernels.jit import inlined, summation


@summation
def dot(left: Vector, right: Vector) -> float:
    total = 0.0
    for index in range(left.size):
        total += left[index] * right[index]
    return total


@inlined
def add_multiple(total: Vector, factor: float, addend: Vector) -> None:
    for index in range(total.size):
        total[index] += factor * addend[index]


@inlined
def copy(source: Vector, destination: Vector) -> None:
    for index in range(destination.size):
        destination[index] = source[index]


@inlined
def nearest_turn(value: float, period: float) -> float:
    """The value, moved by whole periods to lie about zero."""
    return value - period * np.rint(value * (1.0 / period))


@inlined
def wrap(position: Vector, periods: Vector) -> None:
    for index in range(periods.size):
        if periods[index] > 0.0 and abs(position[index]) > 0.5 * periods[index]:
            position[index] = nearest_turn(position[index], periods[index])
