"""Products, factors and solutions: in loops where they are small, and otherwise through BLAS and LAPACK.

As in PyTensor, a matrix that cannot be factored or solved with gives NaN throughout.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba.core import cgutils

from pymc_intrepid.model.compile.native import lapack
from pymc_intrepid.model.compile.native.scalars import UnsupportedError, working_type
from pymc_intrepid.model.compile.native.tensors import (
    Index,
    Lazy,
    Pending,
    Stored,
    Tensors,
    integer,
    strides_of,
)

# Up to these sizes a call would cost more than it saves.
_MOST_PRODUCTS, _LARGEST_FACTOR, _LARGEST_SYSTEM = 2**11, 16, 16
# Reading a matrix column by column pays only if fewer than this share of the columns are needed.
SPARSE_SHARE = 0.1


def _transposed(matrices: Stored) -> Stored:
    return matrices.view(matrices.places.swapaxes(-1, -2))


def _start(code: Tensors, matrices: Stored, index: Index | None = None) -> Any:
    """The address of the first element, of the matrix at `index` if there are several."""
    index = index or [integer(0)] * len(matrices.shape)
    return code.locator(matrices)(index)


def _by_rows(code: Tensors, matrices: Stored) -> Stored:
    """The same matrices in double precision, each stored row by row. They are copied only if need be."""
    strides, (rows, columns) = strides_of(matrices.places), matrices.shape[-2:]
    dense = strides is not None and strides[-2:] == [columns * (rows > 1), int(columns > 1)]
    return matrices if dense and matrices.dtype == "float64" else code.copied(matrices, "float64")


def _operand(code: Tensors, matrix: Stored) -> tuple[Stored, str]:
    """Rows for BLAS, and whether they are those of the matrix (N) or of its transpose (T)."""
    strides = strides_of(matrix.places)
    if strides is not None and 0 < strides[0] < strides[1]:
        return _by_rows(code, _transposed(matrix)), "T"
    return _by_rows(code, matrix), "N"


def _product_through_blas(code: Tensors, left: Stored, right: Stored) -> Stored:
    """A matrix product by BLAS, which sees each matrix transposed and so is asked for the transpose."""
    (rows, inner), columns = left.shape, right.shape[1]
    if columns == 1 and rows > 1:
        return _transposed(_product_through_blas(code, _transposed(right), _transposed(left)))
    result = code.allocate((rows, columns), "float64")
    (left, left_form), (right, right_form) = _operand(code, left), _operand(code, right)
    first, second = (_start(code, right), right.shape[1]), _start(code, left)
    if rows == 1:
        factors = 1.0, *first, second, 1
        lapack.call(code, "dgemv", right_form, *right.shape[::-1], *factors, 0.0, result.pointer, 1)
    else:
        sizes, factors = (columns, rows, inner), (1.0, *first, second, left.shape[1])
        lapack.call(code, "dgemm", right_form, left_form, *sizes, *factors, 0.0, result.pointer, columns)
    return result


def _product_in_loops(code: Tensors, left: Stored, right: Stored, working: str) -> Stored:
    factors = left.view(left.places[:, :, None]), right.view(right.places[None])
    first, second = (code.reader(factor, working) for factor in factors)
    multiply: Any = code.combiner("Mul", working)
    shape = (*left.shape, right.shape[1])
    products = Lazy(shape, working, lambda index: multiply(first(index), second(index)))
    # Walk through the larger factor in the order of its memory.
    strides = strides_of(max(factors, key=lambda factor: factor.places.size).places) or [3, 2, 1]
    order = sorted(range(3), key=lambda axis: -abs(strides[axis]) or -math.inf)
    fold = code.fold(products, [1], "Add", np.array(0, working))
    code.run([fold], order)
    return fold.result


def _switched_product(code: Tensors, matrix: Stored, vector: Stored) -> Stored:
    """A matrix times a column, which skips the zeros whenever nearly all its elements are zero."""
    builder, (rows, inner) = code.builder, matrix.shape
    result = code.allocate((rows, 1), "float64")
    entry, factor = (code.reader(x, "float64") for x in (matrix, vector))

    def is_on(index: Index) -> Any:
        return builder.fcmp_unordered("!=", factor(index), code.constant(0, "float64"))

    count = code.fold(Lazy(vector.shape, "bool", is_on), [0], "Add", np.array(0, "int64"))
    code.run([count])
    sparse = builder.icmp_signed("<", builder.load(count.result.pointer), integer(SPARSE_SHARE * inner))
    with builder.if_else(sparse) as (skipping, whole):
        with skipping:
            code.write(result, np.zeros((1, 1)))
            with (
                code.loop(vector.shape, innermost=False) as index,
                builder.if_then(is_on(index), likely=False),
            ):
                weight = factor(index)
                column = Lazy(
                    (rows, 1), "float64", lambda row: builder.fmul(entry([row[0], index[0]]), weight)
                )
                code.run([Pending(column, result, code.combiner("Add", "float64"))])
        with whole:
            code.write(result, _product_through_blas(code, matrix, vector))
    return result


def dot(code: Tensors, node: Any, left: Any, right: Any) -> Stored:
    left, right, dtype = code.stored(left), code.stored(right), node.outputs[0].dtype
    shape = left.shape[:-1] + right.shape[1:]
    left = left.view(np.atleast_2d(left.places))
    right = right.view(right.places.reshape(len(right.places), -1))
    lengths = (*left.shape, right.shape[1])
    if left.shape[1] != right.shape[0]:
        raise UnsupportedError(node.op)
    if "float" in dtype and math.prod(lengths) > _MOST_PRODUCTS and sorted(lengths)[1] > 8:
        if code.switches and lengths[2] == 1:
            result = _switched_product(code, left, right)
        elif code.switches and lengths[0] == 1:
            result = _switched_product(code, _transposed(right), _transposed(left))
        else:
            result = _product_through_blas(code, left, right)
    else:
        result = _product_in_loops(code, left, right, working_type(dtype))
    return code.converted(result.view(result.places.reshape(shape)), dtype)


@contextmanager
def _each_matrix(code: Tensors, matrices: Stored) -> Iterator[Index]:
    with code.loop(matrices.shape, range(len(matrices.shape) - 2), innermost=False) as index:
        yield index


def _spoil(code: Tensors, failed: Any, matrices: Stored, index: Index) -> None:
    address = code.locator(matrices)
    with cgutils.if_unlikely(code.builder, failed), code.loop(matrices.shape, [-2, -1], index) as element:
        code.builder.store(code.constant(np.nan, "float64"), address(element))


def _has_zero_diagonal(code: Tensors, matrices: Stored, index: Index) -> Any:
    builder, entry = code.builder, code.reader(matrices, "float64")
    found = cgutils.alloca_once_value(builder, cgutils.false_bit)
    with cgutils.for_range(builder, integer(matrices.shape[-1])) as loop:
        zero = code.compare("==", entry([*index[:-2], loop.index, loop.index]), code.constant(0, "float64"))
        builder.store(builder.or_(builder.load(found), zero), found)
    return builder.load(found)


class _System:
    """Matrices, and a copy of the right-hand sides to be solved in place. Those that share a matrix are its columns."""

    def __init__(self, code: Tensors, node: Any, matrices: Any, vectors: Any, *, by_columns: bool) -> None:
        self._code, self._dtype = code, node.outputs[0].dtype
        self._single = getattr(node.op, "core_op", node.op).b_ndim == 1
        matrices, vectors, size = code.stored(matrices), code.stored(vectors), matrices.shape[-1]
        places = vectors.places if self._single else vectors.places.swapaxes(-1, -2)
        places = places[..., None, :] if self._single else places
        if (matrices.shape[-2], places.shape[-1]) != (size, size) or not places.size:
            raise UnsupportedError(node.op)
        self._shape = (*np.broadcast_shapes(matrices.shape[:-2], places.shape[:-2]), *places.shape[-2:])
        places = np.broadcast_to(places, self._shape)
        if matrices.places.size == size * size:
            matrices, places = matrices.view(matrices.places.reshape(size, size)), places.reshape(-1, size)
        self.matrices, columns = matrices, vectors.view(places)
        if by_columns:
            self.solutions = _transposed(code.copied(columns, "float64"))
        else:
            self.solutions = code.copied(_transposed(columns), "float64")

    def result(self) -> Stored:
        places = self.solutions.places.swapaxes(-1, -2).reshape(self._shape)
        places = places[..., 0, :] if self._single else places.swapaxes(-1, -2)
        return self._code.converted(self.solutions.view(places), self._dtype)


def _substitute(code: Tensors, lower: Stored, solutions: Stored, batch: Index, unit_diagonal: bool) -> None:
    """Solves by forward substitution, row by row, so that the innermost loop runs along the right-hand sides."""
    builder, (size, count) = code.builder, solutions.shape[-2:]
    entry, address = code.reader(lower, "float64"), code.locator(solutions)
    with cgutils.for_range(builder, integer(size)) as outer:
        row = outer.index
        with cgutils.for_range(builder, row) as earlier:
            factor = entry([*batch, row, earlier.index])
            with code.loop((count,)) as (column,):
                known = builder.load(address([*batch, earlier.index, column]))
                place = address([*batch, row, column])
                product = builder.fmul(factor, known, flags=("contract",))
                builder.store(builder.fsub(builder.load(place), product, flags=("contract",)), place)
        if not unit_diagonal:
            pivot = entry([*batch, row, row])
            with code.loop((count,)) as (column,):
                place = address([*batch, row, column])
                builder.store(builder.fdiv(builder.load(place), pivot, flags=code.flags("arcp")), place)


def solve_triangular(code: Tensors, node: Any, matrices: Any, vectors: Any) -> Stored:
    op, size = getattr(node.op, "core_op", node.op), matrices.shape[-1]
    system = _System(code, node, matrices, vectors, by_columns=size > _LARGEST_SYSTEM)
    matrices, solutions, count = system.matrices, system.solutions, system.solutions.shape[-1]
    if size > _LARGEST_SYSTEM:
        rows, form = _operand(code, matrices) if len(matrices.shape) == 2 else (_by_rows(code, matrices), "N")
        settings = "LU"[op.lower == (form == "N")], "NT"[form == "N"], "NU"[op.unit_diagonal]
    with _each_matrix(code, solutions) as index:
        if size <= _LARGEST_SYSTEM:
            step = 1 if op.lower else -1  # An upper system is a lower one read backwards.
            lower = matrices.view(matrices.places[..., ::step, ::step])
            _substitute(
                code, lower, solutions.view(solutions.places[..., ::step, :]), index[:-2], op.unit_diagonal
            )
        else:
            operands = _start(code, rows, index), size, _start(code, solutions, index)
            if count == 1:
                lapack.call(code, "dtrsv", *settings, size, *operands, 1)
            else:
                lapack.call(code, "dtrsm", "L", *settings, size, count, 1.0, *operands, size)
        if not op.unit_diagonal:
            _spoil(code, _has_zero_diagonal(code, matrices, index), solutions, index)
    return system.result()


def _factor_in_loops(code: Tensors, factors: Stored, batch: Index) -> Any:
    """Cholesky's algorithm, in place. It says whether it failed."""
    builder, address, size = code.builder, code.locator(factors), factors.shape[-1]
    zero, nan = code.constant(0, "float64"), code.constant(np.nan, "float64")

    def at(row: Any, column: Any) -> Any:
        return address([*batch, row, column])

    with cgutils.for_range(builder, integer(size)) as outer:
        column = outer.index
        with cgutils.for_range(builder, integer(size), start=column) as row:
            remainder = cgutils.alloca_once_value(builder, builder.load(at(row.index, column)))
            with cgutils.for_range(builder, column) as earlier:
                pair = (builder.load(at(each, earlier.index)) for each in (row.index, column))
                product = builder.fmul(*pair, flags=("contract",))
                builder.store(builder.fsub(builder.load(remainder), product, flags=("contract",)), remainder)
            builder.store(builder.load(remainder), at(row.index, column))
        square = builder.load(at(column, column))
        pivot = builder.select(code.compare(">", square, zero), code.call("Sqrt", square), nan)
        builder.store(pivot, at(column, column))
        with cgutils.for_range(builder, integer(size), start=builder.add(column, integer(1))) as row:
            builder.store(builder.fdiv(builder.load(at(row.index, column)), pivot), at(row.index, column))
    last = builder.load(at(integer(size - 1), integer(size - 1)))  # Any failure reaches the last pivot.
    return code.compare("!=", last, last)


def _failed(code: Tensors, status: Stored) -> Any:
    return code.compare("!=", code.reader(status, "int64")([]), integer(0))


def cholesky(code: Tensors, node: Any, matrices: Any) -> Stored:
    op, matrices, size = getattr(node.op, "core_op", node.op), code.stored(matrices), matrices.shape[-1]
    if size != matrices.shape[-2] or not size or getattr(op, "on_error", "nan") != "nan":
        raise UnsupportedError(op)
    entry = code.reader(matrices if op.lower else _transposed(matrices), "float64")
    zero = code.constant(0, "float64")

    def lower_triangle(index: Index) -> Any:
        return code.builder.select(code.compare("<", *index[-2:]), zero, entry(index))

    factors, status = code.copied(Lazy(matrices.shape, "float64", lower_triangle)), code.allocate((), "int32")
    with _each_matrix(code, factors) as index:
        if size <= _LARGEST_FACTOR:
            failed = _factor_in_loops(code, factors, index[:-2])
        else:
            lapack.call(code, "dpotrf", "U", size, _start(code, factors, index), size, status.pointer)
            failed = _failed(code, status)
        _spoil(code, failed, factors, index)
    return code.converted(factors if op.lower else _transposed(factors), node.outputs[0].dtype)


def solve(code: Tensors, node: Any, matrices: Any, vectors: Any) -> Stored:
    """The solutions of general linear systems, by LU factors."""
    system = _System(code, node, matrices, vectors, by_columns=True)
    solutions, (size, count) = system.solutions, system.solutions.shape[-2:]
    repeated = np.broadcast_to(system.matrices.places, (*solutions.shape[:-2], size, size))
    factors = code.copied(_transposed(system.matrices.view(repeated)), "float64")
    pivots, status = code.allocate((size,), "int32").pointer, code.allocate((), "int32")
    with _each_matrix(code, solutions) as index:
        factor = _start(code, factors, index), size, pivots
        lapack.call(code, "dgetrf", size, size, *factor, status.pointer)
        singular = _failed(code, status)
        lapack.call(
            code, "dgetrs", "N", size, count, *factor, _start(code, solutions, index), size, status.pointer
        )
        _spoil(code, singular, solutions, index)
    return system.result()
