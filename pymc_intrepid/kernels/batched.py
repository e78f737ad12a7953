"""The density of many small charts at once, which is most of a transition's work on a ridge or a ring.

A batch is the straight charts of an atlas that have the batch's degrees of freedom. They are stored side by side,
so that vector instructions serve several at a time, and their tails fall by a whole power, which needs no logarithm.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.charts import Chart, batch_degrees_of_freedom
from pymc_intrepid.kernels.jit import kernel
from pymc_intrepid.kernels.vectors import nearest_turn

_FEWEST_CHARTS, _MOST_CHARTS, _LARGEST_DIMENSION = 6, 512, 16
# Rows are padded to a multiple of this, so that no loop ends in scalar steps.
_LANES = 16


def batched_charts(charts: Sequence[Chart]) -> list[int]:
    dimension = charts[0].centre.size
    members = [
        index
        for index, chart in enumerate(charts)
        if chart.degrees_of_freedom == batch_degrees_of_freedom(dimension)
        and not chart.bent
        and (chart.dense or not len(chart.axes))
    ]
    return (
        members[:_MOST_CHARTS] if len(members) >= _FEWEST_CHARTS and dimension <= _LARGEST_DIMENSION else []
    )


def batch_table(charts: Sequence[Chart], heights: Vector, dimension: int) -> Matrix:
    """A column for each chart: its centre, its triangular whitening matrix and its height."""
    if not charts:
        return np.empty((0, 0))
    whitening = np.array(
        [(chart.duals if chart.dense else np.eye(dimension)) / chart.scale for chart in charts]
    )
    triangles = np.linalg.qr(whitening / np.sqrt(batch_degrees_of_freedom(dimension)), "r")[
        :, *np.triu_indices(dimension)
    ]
    table = np.column_stack([[chart.centre for chart in charts], triangles, heights])
    table = np.concatenate([table, np.zeros((-len(charts) % _LANES, table.shape[1]))])
    return np.ascontiguousarray(table.T)


def _stack_space(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(types.float64), _MOST_CHARTS)

    return types.CPointer(types.float64)(), generate


_one_number_a_chart: Any = intrinsic(_stack_space)


@kernel
def batch_density(
    table: Matrix, members: Integers, periods: Vector, position: Vector, densities: Vector
) -> float:
    """Put each member's density in `densities`, on the scale of the table's heights, and return their sum."""
    part, base = _one_number_a_chart(), _one_number_a_chart()
    dimension, columns, row = position.size, table.shape[1], position.size
    for column in range(columns):
        part[column], base[column] = 0.0, 1.0
    for axis in range(dimension):
        for index in range(axis, dimension):
            value, weights, centres = position[index], table[row], table[index]
            if periods.size and periods[index] > 0.0:
                period = periods[index]
                for column in range(columns):
                    part[column] += weights[column] * nearest_turn(value - centres[column], period)
            else:
                for column in range(columns):
                    part[column] += weights[column] * (value - centres[column])
            row += 1
        for column in range(columns):
            part[column], base[column] = 0.0, base[column] + part[column] * part[column]
    for column in range(columns):
        part[column], base[column] = table[row, column], 1.0 / base[column]
    for _ in range(2 + dimension):  # This is (degrees of freedom + dimension) / 2.
        for column in range(columns):
            part[column] *= base[column]
    total = 0.0
    for column in range(members.size):
        densities[members[column]] = part[column]
        total += part[column]
    return total
