"""The arithmetic of charts, on an atlas: a weighted set of charts packed into arrays."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Stream, Vector
from pymc_intrepid.base.charts import Chart
from pymc_intrepid.kernels.batched import batch_density, batch_table, batched_charts
from pymc_intrepid.kernels.bends import bend, unbend
from pymc_intrepid.kernels.hierarchy import nest, pull_back_nesting, unnest
from pymc_intrepid.kernels.jit import entry_point, inlined, kernel
from pymc_intrepid.kernels.streams import choose, gamma, normal
from pymc_intrepid.kernels.vectors import add_multiple, copy, dot, nearest_turn

# The columns of `Atlas.numbers` and of `Atlas.starts`.
LOG_VOLUME, DEGREES, LOG_CONSTANT = range(3)
AXES, TERMS, HUBS = range(3)


class Atlas(NamedTuple):
    centres: Matrix
    scales: Matrix
    axes: Matrix
    duals: Matrix
    stretch: Vector
    terms: Integers
    coefficients: Vector
    hubs: Integers
    dependence: Matrix
    periods: Vector  # All the charts have the same.
    starts: Integers  # Chart k owns the axes, terms and hubs from row k's numbers up to row k + 1's.
    numbers: Matrix
    weights: Vector
    modes: Integers  # Transport jumps go between charts that differ in this label.
    arcs: Vector  # Where each chart's weight starts, when they are laid round a circle mode by mode.
    order: Integers  # The batch's charts, and then the others.
    batch: Matrix
    batch_size: int
    batch_level: float  # The log of the unit of its heights.


def pack(charts: Sequence[Chart], weights: Vector | None = None, modes: Integers | None = None) -> Atlas:
    dimension = charts[0].centre.size
    weights = np.ones(len(charts)) if weights is None else np.asarray(weights, float)
    weights = weights / weights.sum()
    modes = np.arange(len(charts)) if modes is None else np.array(modes, np.int64)
    arcs, by_mode = np.zeros(len(charts)), np.argsort(modes, kind="stable")
    arcs[by_mode[1:]] = np.cumsum(weights[by_mode[:-1]])
    numbers = [
        (
            chart.log_volume,
            chart.degrees_of_freedom,
            math.log(weight) + _log_normaliser(chart.degrees_of_freedom, dimension),
        )
        for chart, weight in zip(charts, weights, strict=True)
    ]
    members = batched_charts(charts)
    log_heights = np.array([numbers[index][LOG_CONSTANT] - numbers[index][LOG_VOLUME] for index in members])
    level = max(log_heights, default=0.0)

    def rows(arrays: list[Matrix]) -> Matrix:
        return np.ascontiguousarray(np.concatenate([array.reshape(-1, dimension) for array in arrays]))

    return Atlas(
        np.array([chart.centre for chart in charts], float),
        np.array([chart.scale for chart in charts], float),
        rows([chart.axes for chart in charts]),
        rows([chart.duals for chart in charts]),
        np.concatenate([np.ones(dimension) if chart.dense else chart.stretch for chart in charts]),
        np.concatenate([chart.terms for chart in charts]),
        np.concatenate([chart.coefficients for chart in charts]),
        np.concatenate([chart.hubs for chart in charts]),
        rows([chart.dependence for chart in charts]).reshape(-1, 3, dimension),
        np.array(charts[0].periods, float),
        np.cumsum([(0, 0, 0)] + [(len(x.axes), len(x.terms), len(x.hubs)) for x in charts], axis=0),
        np.array(numbers, float),
        weights,
        modes,
        arcs,
        np.array(members + sorted(set(range(len(charts))) - set(members)), np.int64),
        batch_table([charts[index] for index in members], np.exp(log_heights - level), dimension),
        len(members),
        float(level),
    )


def _log_normaliser(degrees_of_freedom: float, dimension: int) -> float:
    gammas = math.lgamma(0.5 * (degrees_of_freedom + dimension)) - math.lgamma(0.5 * degrees_of_freedom)
    return gammas - 0.5 * dimension * math.log(math.pi * degrees_of_freedom)


@inlined
def log_shape(square_radius: float, degrees_of_freedom: float, dimension: int) -> float:
    """The standard shape's log density, without its constant."""
    return -0.5 * (degrees_of_freedom + dimension) * math.log(1.0 + square_radius / degrees_of_freedom)


@kernel
def to_position(atlas: Atlas, chart: int, standard: Vector, position: Vector, spare: Matrix) -> float:
    """Map a standard point through a chart, and return the log determinant. It takes two spare rows."""
    bent = spare[0]
    copy(standard, bent)
    log_determinant = atlas.numbers[chart, LOG_VOLUME]
    first, last = atlas.starts[chart, TERMS], atlas.starts[chart + 1, TERMS]
    if last > first:
        log_determinant += bend(atlas.terms[first:last], atlas.coefficients[first:last], bent)
    first, last = atlas.starts[chart, AXES], atlas.starts[chart + 1, AXES]
    dense = last - first == position.size
    for index in range(position.size):
        position[index] = 0.0 if dense else bent[index]
    for row in range(first, last):
        axis = atlas.axes[row]
        along = bent[row - first] if dense else (atlas.stretch[row] - 1.0) * dot(axis, bent)
        add_multiple(position, along, axis)
    first, last = atlas.starts[chart, HUBS], atlas.starts[chart + 1, HUBS]
    if last > first:
        log_determinant += nest(atlas.hubs[first:last], atlas.dependence[first:last], position, spare[1])
    for index in range(position.size):
        position[index] = atlas.centres[chart, index] + atlas.scales[chart, index] * position[index]
    for index in range(atlas.periods.size):
        offset, period = position[index] - atlas.centres[chart, index], atlas.periods[index]
        if period > 0.0:
            # A point beyond the chart's period is left beyond the target's too, where the density is zero.
            position[index] = offset if abs(offset) > 0.5 * period else nearest_turn(position[index], period)
    return log_determinant


@inlined
def _scaled_offsets(atlas: Atlas, chart: int, position: Vector, offsets: Vector) -> None:
    for index in range(position.size):
        offsets[index] = (position[index] - atlas.centres[chart, index]) / atlas.scales[chart, index]
    for index in range(atlas.periods.size):
        if atlas.periods[index] > 0.0:
            offsets[index] = nearest_turn(offsets[index], atlas.periods[index] / atlas.scales[chart, index])


@inlined
def _to_standard(atlas: Atlas, chart: int, position: Vector, standard: Vector, turned: Vector) -> float:
    _scaled_offsets(atlas, chart, position, turned)
    log_determinant = atlas.numbers[chart, LOG_VOLUME]
    first, last = atlas.starts[chart, HUBS], atlas.starts[chart + 1, HUBS]
    if last > first:
        log_determinant += unnest(atlas.hubs[first:last], atlas.dependence[first:last], turned, standard)
    copy(turned, standard)
    first, last = atlas.starts[chart, AXES], atlas.starts[chart + 1, AXES]
    for row in range(first, last):
        along = dot(atlas.duals[row], turned)
        if last - first == position.size:
            standard[row - first] = along
        else:
            add_multiple(standard, (1.0 / atlas.stretch[row] - 1.0) * along, atlas.axes[row])
    first, last = atlas.starts[chart, TERMS], atlas.starts[chart + 1, TERMS]
    if last > first:
        log_determinant += unbend(
            atlas.terms[first:last], atlas.coefficients[first:last], standard, turned[:0]
        )
    return log_determinant


@kernel
def to_standard(atlas: Atlas, chart: int, position: Vector, standard: Vector, spare: Vector) -> float:
    """The inverse of `to_position`, with the same log determinant."""
    return _to_standard(atlas, chart, position, standard, spare)


@kernel
def pull_back(
    atlas: Atlas, chart: int, position: Vector, spare: Matrix, gradient: Vector, pulled: Vector
) -> None:
    """The gradient of log density + log determinant in standard coordinates.

    `spare` is as `to_position` left it. That and `gradient` are spoilt.
    """
    for index in range(gradient.size):
        gradient[index] *= atlas.scales[chart, index]
    first, last = atlas.starts[chart, HUBS], atlas.starts[chart + 1, HUBS]
    if last > first:
        _scaled_offsets(atlas, chart, position, pulled)
        pull_back_nesting(atlas.hubs[first:last], atlas.dependence[first:last], pulled, spare[1], gradient)
    copy(gradient, pulled)
    first, last = atlas.starts[chart, AXES], atlas.starts[chart + 1, AXES]
    for row in range(first, last):
        along = dot(atlas.axes[row], gradient)
        if last - first == gradient.size:
            pulled[row - first] = along
        else:
            add_multiple(pulled, (atlas.stretch[row] - 1.0) * along, atlas.axes[row])
    first, last = atlas.starts[chart, TERMS], atlas.starts[chart + 1, TERMS]
    unbend(atlas.terms[first:last], atlas.coefficients[first:last], spare[0], pulled)


@kernel
def log_mixture(atlas: Atlas, position: Vector, shares: Vector, standard: Vector, spare: Vector) -> float:
    """The log density of the charts' mixture. `shares` gets each chart's part of it."""
    count = atlas.batch_size
    density = (
        batch_density(atlas.batch, atlas.order[:count], atlas.periods, position, shares) if count else 0.0
    )
    if not density > 1e-250:  # So far away, only logarithms will do.
        count, density = 0, 0.0
    batch = highest = atlas.batch_level + math.log(density) if count else -math.inf
    for chart in atlas.order[count:]:
        log_determinant = _to_standard(atlas, chart, position, standard, spare)
        shape = log_shape(dot(standard, standard), atlas.numbers[chart, DEGREES], position.size)
        value = atlas.numbers[chart, LOG_CONSTANT] + shape - log_determinant
        # Far from its centre a bent chart can overflow.
        shares[chart] = value if abs(value) < math.inf else -math.inf
        highest = max(highest, shares[chart])
    total = batch_part = math.exp(batch - highest) if count else 0.0
    for chart in atlas.order[count:]:
        gap = shares[chart] - highest
        shares[chart] = 1.0 if shares[chart] == highest else math.exp(gap) if gap > -700.0 else 0.0
        total += shares[chart]
    for chart in atlas.order[count:]:
        shares[chart] /= total
    if count:
        factor = batch_part / (total * density)
        for chart in atlas.order[:count]:
            shares[chart] *= factor
    return highest + math.log(total)


@kernel
def draw_from_chart(atlas: Atlas, chart: int, stream: Stream, position: Vector, spare: Matrix) -> None:
    half_degrees = 0.5 * atlas.numbers[chart, DEGREES]
    factor = math.sqrt(half_degrees / gamma(stream, half_degrees))
    for index in range(position.size):
        spare[0, index] = factor * normal(stream)
    to_position(atlas, chart, spare[0], position, spare[1:])


@entry_point
def _fill_mixture(
    atlas: Atlas, positions: Matrix, stream: Stream, values: Vector, shares: Matrix, spare: Matrix
) -> None:
    for row in range(values.size):
        if stream.size:
            draw_from_chart(atlas, choose(stream, atlas.weights), stream, positions[row], spare)
        values[row] = log_mixture(atlas, positions[row], shares[row], spare[0], spare[1])


def _mixture(atlas: Atlas, positions: Matrix, stream: Stream) -> tuple[Vector, Matrix]:
    values, shares = np.empty(len(positions)), np.empty((len(positions), atlas.weights.size))
    _fill_mixture(atlas, positions, stream, values, shares, np.empty((3, atlas.centres.shape[1])))
    return values, shares


def mixture_at(atlas: Atlas, positions: Matrix) -> tuple[Vector, Matrix]:
    """The mixture's log density at each row, and each chart's share of it."""
    return _mixture(atlas, np.require(positions, np.float64, ["C", "W"]), np.zeros(0, np.uint64))


def mixture_draws(atlas: Atlas, count: int, stream: Stream) -> tuple[Matrix, Vector]:
    """Independent draws from the mixture, and its log density at each."""
    positions = np.empty((count, atlas.centres.shape[1]))
    return positions, _mixture(atlas, positions, stream)[0]


@entry_point
def _transport(atlas: Atlas, source: int, destination: int, position: Vector, spare: Matrix) -> float:
    before = to_standard(atlas, source, position, spare[0], spare[1])
    return to_position(atlas, destination, spare[0], position, spare[1:]) - before


def transported(atlas: Atlas, source: int, destination: int, position: Vector) -> tuple[Vector, float]:
    """The place in one chart that matches a position in another, and the log of the change of volume."""
    moved = position.copy()
    return moved, _transport(atlas, source, destination, moved, np.empty((3, position.size)))
