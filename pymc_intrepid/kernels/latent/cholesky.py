"""Cholesky's factor L of a sparse matrix, in place, and products and solutions with it.

Neighbouring columns with the same rows make a panel, which is stored densely, column by column. So a diagonal or
banded matrix is many narrow panels, and a dense one is a single panel, which goes to LAPACK. The factor holds the
reciprocals of its diagonal.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_intrepid.base.arrays import Vector
from pymc_intrepid.kernels.jit import inlined, kernel
from pymc_intrepid.kernels.latent.lapack import LOWER, PLAIN, RIGHT, TRANSPOSED, dpotrf, dsyrk, dtrsm
from pymc_intrepid.kernels.latent.records import Indices
from pymc_intrepid.kernels.vectors import add_multiple, dot

# In products, the work on a panel beyond which LAPACK is quicker than loops.
_LARGE_PANEL = 6000


class Panels(NamedTuple):
    """The first three have an entry for each panel, and one for the end."""

    columns: Indices  # Its first.
    starts: Indices  # Of its values.
    row_starts: Indices
    rows: Indices  # Those below each panel's own columns.
    targets: Indices  # For each pair of a panel's rows in turn, the place of the value that they update.


@inlined
def _extent(panels: Panels, panel: int) -> tuple[int, int, int, Indices]:
    """Its first column, its width, the start of its values and the rows below it."""
    first = int(panels.columns[panel])
    rows = panels.rows[panels.row_starts[panel] : panels.row_starts[panel + 1]]
    return first, panels.columns[panel + 1] - first, int(panels.starts[panel]), rows


@kernel
def factor_in_loops(values: Vector, width: int, height: int) -> float:
    """Factor one panel, and return the log of its diagonal's product. That is not finite if it fails."""
    total = 0.0
    for column in range(width):
        own = values[column * height + column : (column + 1) * height]
        for earlier in range(column):
            other = values[earlier * height + column : (earlier + 1) * height]
            add_multiple(own, -other[0], other)
        inverse = 1.0 / math.sqrt(own[0])
        for row in range(1, own.size):
            own[row] *= inverse
        own[0] = inverse
        total -= math.log(inverse)
    return total


@kernel
def _factor_panel(values: Vector, width: int, below: int, update: Vector) -> float:
    """The same, and the products of the rows below the diagonal, as the lower half of a square."""
    height = width + below
    if width * height * height <= _LARGE_PANEL or width < 4:
        total = factor_in_loops(values, width, height)
        for row in range(below):
            products = update[row * below + row : (row + 1) * below]
            for index in range(products.size):
                products[index] = 0.0
            for column in range(width):
                other = values[column * height + width + row : (column + 1) * height]
                add_multiple(products, other[0], other)
        return total
    total = math.nan if dpotrf((LOWER, width, values, height, 0)) else 0.0
    if below:
        dtrsm((RIGHT, LOWER, TRANSPOSED, PLAIN, below, width, 1.0, values, height, values[width:], height))
        dsyrk((LOWER, PLAIN, below, width, 1.0, values[width:], height, 0.0, update, below))
    for column in range(width):
        total += math.log(values[column * height + column])
        values[column * height + column] = 1.0 / values[column * height + column]
    return total


@kernel
def _eliminate_panel(panels: Panels, panel: int, values: Vector, update: Vector, pair: int) -> float:
    _, width, start, rows = _extent(panels, panel)
    total = _factor_panel(values[start:], width, rows.size, update)
    for row in range(rows.size):
        targets, products = panels.targets[pair:], update[row * rows.size + row :]
        for index in range(rows.size - row):
            values[targets[index]] -= products[index]
        pair += rows.size - row
    return total


# Most panels are single short columns, for which slices, signed indices or a logarithm would take as long as the work.
_ONE = np.uint64(1)


@kernel
def factor(panels: Panels, values: Vector, update: Vector) -> float:
    """Returns log det L, which is not finite unless the matrix is positive definite."""
    total, product, pair = 0.0, 1.0, np.uint64(0)
    for panel in range(panels.columns.size - 1):
        if panels.columns[panel + 1] - panels.columns[panel] > _ONE:
            below = panels.row_starts[panel + 1] - panels.row_starts[panel]
            total += _eliminate_panel(panels, panel, values, update, int(pair))
            pair += below * (below + _ONE) >> _ONE
            continue
        start, end = panels.starts[panel], np.uint64(panels.starts[panel + 1])
        pivot = values[start]
        reciprocal = 1.0 / pivot  # The next column need not wait for the square root.
        values[start] = inverse = math.sqrt(reciprocal)
        for row in range(start + _ONE, end):
            entry = values[row] * reciprocal
            for other in range(row, end):
                values[panels.targets[pair]] -= entry * values[other]
                pair += _ONE
            values[row] *= inverse
        product *= inverse
        if not 1e-100 < product < 1e100:
            total, product = total - math.log(product), 1.0
    return total - math.log(product)


@inlined
def _beneath(panels: Panels, panel: int, values: Vector, entry: np.uint64, vector: Vector) -> float:
    """The product of the vector and a column's part beneath its panel, whose values begin at `entry`."""
    total = 0.0
    for index in range(panels.row_starts[panel], panels.row_starts[panel + 1]):
        total += values[entry] * vector[panels.rows[index]]
        entry += _ONE
    return total


@inlined
def _column(panels: Panels, panel: int, column: Any) -> tuple[np.uint64, np.uint64]:
    """The place of its diagonal value, and the number of later columns in its panel."""
    first, end = panels.columns[panel], panels.columns[panel + 1]
    height = end - first + panels.row_starts[panel + 1] - panels.row_starts[panel]
    return panels.starts[panel] + (column - first) * (height + _ONE), end - column - _ONE


@kernel
def solve_lower(panels: Panels, values: Vector, vector: Vector) -> None:
    panel = 0
    for column in range(np.uint64(vector.size)):
        panel += column == panels.columns[panel + 1]
        entry, later = _column(panels, panel, column)
        vector[column] = solved = vector[column] * values[entry]
        if later:
            add_multiple(vector[column + _ONE :][:later], -solved, values[entry + _ONE :])
        entry += later
        for index in range(panels.row_starts[panel], panels.row_starts[panel + 1]):
            entry += _ONE
            vector[panels.rows[index]] -= solved * values[entry]


@inlined
def _beyond_diagonal(
    panels: Panels, panel: int, column: Any, values: Vector, vector: Vector
) -> tuple[float, float]:
    """The reciprocal of a column's diagonal value, and the product of its other values with the vector."""
    entry, later = _column(panels, panel, column)
    total = _beneath(panels, panel, values, entry + later + _ONE, vector)
    if later:
        total += dot(vector[column + _ONE :][:later], values[entry + _ONE :])
    return values[entry], total


@kernel
def solve_upper(panels: Panels, values: Vector, vector: Vector) -> None:
    panel = panels.columns.size - 2
    for signed in range(vector.size - 1, -1, -1):
        panel -= signed < panels.columns[panel]
        column = np.uint64(signed)
        inverse, rest = _beyond_diagonal(panels, panel, column, values, vector)
        vector[column] = (vector[column] - rest) * inverse


@kernel
def times_upper(panels: Panels, values: Vector, vector: Vector) -> None:
    panel = 0
    for column in range(np.uint64(vector.size)):
        panel += column == panels.columns[panel + 1]
        inverse, rest = _beyond_diagonal(panels, panel, column, values, vector)
        vector[column] = vector[column] / inverse + rest
