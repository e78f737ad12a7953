"""The latents' precision as a sparse matrix plus a few outer products, S + U C Uᵀ, and its square root F.

With S = L Lᵀ and L⁻¹U = Q R, let K Kᵀ = I + R C Rᵀ. Then F = L (I + Q (K - I) Qᵀ). One array holds S, Uᵀ and C,
and then L, Qᵀ and K in their places.

All of these are in another basis than the latents: in the order that keeps L sparse, and as running sums
wherever the model reads those, since only in them is the precision sparse.
"""

import math
from typing import NamedTuple

from pymc_intrepid.base.arrays import Vector
from pymc_intrepid.kernels.jit import kernel, view
from pymc_intrepid.kernels.latent.cholesky import (
    Panels,
    factor,
    factor_in_loops,
    solve_lower,
    solve_upper,
    times_upper,
)
from pymc_intrepid.kernels.latent.records import Indices
from pymc_intrepid.kernels.vectors import add_multiple, copy, dot


class Sparsity(NamedTuple):
    """How the numbers that a model writes become a precision, and how that is stored."""

    panels: Panels
    rank: int  # The columns of U.
    order: Indices  # The latent in each column.
    diagonal: Indices  # The place of each column's diagonal value.
    summed: Indices  # In ascending order, the latents that add to an earlier one's running sum,
    earlier: Indices  # and those.
    # Each term adds its weight times a written number to a value.
    places: Indices
    sources: Indices
    weights: Vector


@kernel
def assemble(sparsity: Sparsity, written: Vector, values: Vector) -> None:
    for index in range(values.size):
        values[index] = 0.0
    for term in range(sparsity.places.size):
        values[sparsity.places[term]] += sparsity.weights[term] * written[sparsity.sources[term]]


@view
def _direction(sparsity: Sparsity, values: Vector, number: int) -> Vector:
    """A column of U or Q. After the last comes C or K."""
    start = sparsity.panels.starts[-1] + number * sparsity.order.size
    return values[start : start + (sparsity.order.size if number < sparsity.rank else number * number)]


@kernel
def take_root(sparsity: Sparsity, values: Vector, spare: Vector) -> float:
    """Returns log det F, which is not finite unless S and the whole are positive definite."""
    total, rank = factor(sparsity.panels, values, spare), sparsity.rank
    upper, middle, core = spare[: rank * rank], spare[rank * rank :], _direction(sparsity, values, rank)
    for index in range(upper.size):
        upper[index] = 0.0
    for number in range(rank):
        own = _direction(sparsity, values, number)
        solve_lower(sparsity.panels, values, own)
        before = dot(own, own)
        for turn in range(2 * number):  # Twice, or rounding would leave nearly parallel columns unlike.
            other = _direction(sparsity, values, turn % number)
            shared = dot(own, other)
            upper[turn % number * rank + number] += shared
            add_multiple(own, -shared, other)
        after = dot(own, own)
        upper[number * rank + number] = length = 0.0 if after <= 1e-24 * before else math.sqrt(after)
        for index in range(own.size):
            own[index] *= 1.0 / length if length else 0.0
    for index in range(rank * rank):
        middle[index] = dot(upper[index // rank * rank :][:rank], core[index % rank * rank :])
    for index in range(rank * rank):
        row, column = index // rank, index % rank
        core[index] = (row == column) + dot(middle[row * rank :][:rank], upper[column * rank :])
    return total + factor_in_loops(core, rank, rank)


@view
def _components(sparsity: Sparsity, values: Vector, vector: Vector, spare: Vector) -> Vector:
    """Take the vector's components along Q out of it."""
    for number in range(sparsity.rank):
        spare[number] = dot(vector, _direction(sparsity, values, number))
        add_multiple(vector, -spare[number], _direction(sparsity, values, number))
    return spare[: sparsity.rank]


@kernel
def whiten(sparsity: Sparsity, values: Vector, gradient: Vector, out: Vector, spare: Vector) -> None:
    """F⁻¹ times a gradient, which is the gradient in standard coordinates. It spoils the gradient."""
    for index in range(sparsity.summed.size):
        gradient[sparsity.earlier[index]] -= gradient[sparsity.summed[index]]
    for index in range(out.size):
        out[index] = gradient[sparsity.order[index]]
    solve_lower(sparsity.panels, values, out)
    parts, core = _components(sparsity, values, out, spare), _direction(sparsity, values, sparsity.rank)
    for number in range(parts.size):
        column = core[number * (parts.size + 1) :]
        parts[number] *= column[0]
        add_multiple(parts[number + 1 :], -parts[number], column[1:])
        add_multiple(out, parts[number], _direction(sparsity, values, number))


@kernel
def colour(sparsity: Sparsity, values: Vector, standard: Vector, out: Vector, spare: Vector) -> None:
    """F⁻ᵀ times standard coordinates, which is the latents' offset from their peak."""
    vector = spare[: out.size]
    copy(standard, vector)
    parts, core = (
        _components(sparsity, values, vector, spare[out.size :]),
        _direction(sparsity, values, sparsity.rank),
    )
    for number in range(parts.size - 1, -1, -1):
        column = core[number * (parts.size + 1) :]
        parts[number] = (parts[number] - dot(parts[number + 1 :], column[1:])) * column[0]
        add_multiple(vector, parts[number], _direction(sparsity, values, number))
    solve_upper(sparsity.panels, values, vector)
    for index in range(out.size):
        out[sparsity.order[index]] = vector[index]
    for index in range(sparsity.summed.size - 1, -1, -1):
        out[sparsity.summed[index]] -= out[sparsity.earlier[index]]


@kernel
def standardise(sparsity: Sparsity, values: Vector, offset: Vector, out: Vector, spare: Vector) -> None:
    """Undo `colour`. It spoils the offset."""
    for index in range(sparsity.summed.size):
        offset[sparsity.summed[index]] += offset[sparsity.earlier[index]]
    for index in range(out.size):
        out[index] = offset[sparsity.order[index]]
    times_upper(sparsity.panels, values, out)
    parts, core = _components(sparsity, values, out, spare), _direction(sparsity, values, sparsity.rank)
    for number in range(parts.size):
        column = core[number * (parts.size + 1) :]
        part = parts[number] / column[0] + dot(parts[number + 1 :], column[1:])
        add_multiple(out, part, _direction(sparsity, values, number))
