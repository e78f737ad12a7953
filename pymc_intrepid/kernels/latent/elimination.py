"""Which entries of a sparse matrix's Cholesky factor are not zero, by its elimination tree (Liu, 1990)."""

from pymc_intrepid.base.arrays import Integers
from pymc_intrepid.kernels.jit import entry_point


@entry_point
def trace_fill(
    starts: Integers, columns: Integers, ends: Integers, rows: Integers, work: Integers, most: int
) -> bool:
    """Move each column's end on by one for each of its entries below the diagonal, and write their `rows` there.

    `starts` and `columns` list the matrix's entries left of the diagonal, row by row. `rows` may be empty.
    It gives up at more than `most` entries.
    """
    parents, marks = work[: ends.size], work[ends.size :]
    for row in range(ends.size):
        parents[row], marks[row] = -1, row
        for entry in range(starts[row], starts[row + 1]):
            column = columns[entry]
            while marks[column] != row:
                if parents[column] < 0:
                    parents[column] = row
                if rows.size:
                    rows[ends[column]] = row
                ends[column] += 1
                marks[column], column, most = row, parents[column], most - 1
        if most < 0:
            return False
    return True
