"""The mixture fitter for many dimensions, where the target differs from a standard normal in only a few directions.

Each number that is fitted to noise adds to the variance of the log weights, and a hundred of them ruin an
estimate. So these charts have a shape of their own only in a few directions, which must earn their place,
and are otherwise the standard shape, a little wider or narrower.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.approximation.mixture import axes_of, refit_mixture, split_charts
from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.base.charts import Chart, usual_degrees_of_freedom
from pymc_intrepid.kernels.atlas import mixture_at, pack

_ALL_DIRECTIONS_UP_TO = 6
_MOST_DIRECTIONS = 10
_MOST_CHARTS = 16
_ITERATIONS = 5
_SAME_DIRECTION = 0.75  # As a cosine.


@dataclass(frozen=True, eq=False)
class WeightedPoints:
    """These are points whose `masses` sum to 1, and which are worth `count` independent ones."""

    points: Matrix
    log_densities: Vector
    masses: Vector
    count: float

    def outside(self, basis: Matrix) -> Matrix:
        return self.points - self.points @ basis.T @ basis


def distinct_directions(points: Matrix, cosine: float) -> NDArray[np.bool_]:
    """Which points lie in a direction unlike that of any earlier one."""
    units = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-9)
    return ~np.tril(units @ units.T > cosine, -1).any(axis=1)


def _span(rows: Matrix, least: float) -> Matrix:
    _, lengths, basis = np.linalg.svd(rows, full_matrices=False)
    return basis[lengths > least][: _MOST_DIRECTIONS - 2]


def _shifted_directions(sample: WeightedPoints, anchors: Matrix, hints: Matrix) -> Matrix:
    """Find orthonormal rows: those of the anchors, and others along which the points' mean is clearly not 0."""
    basis, masses = _span(anchors, 1.0), sample.masses
    for hint in hints:
        new = hint - basis @ hint @ basis
        if np.linalg.norm(new) > 0.25 * np.linalg.norm(hint) and len(basis) < _MOST_DIRECTIONS - 2:
            new /= np.linalg.norm(new)
            if abs(masses @ sample.points @ new) > 0.5 + 3 / np.sqrt(sample.count):
                basis = np.vstack([basis, new])
    rest = sample.outside(basis)
    mean, noise = masses @ rest, masses @ np.square(rest).sum(axis=1) / sample.count
    if mean @ mean > max(2 * noise * (1 + 3 / np.sqrt(len(mean))), 1e-6):
        basis = np.vstack([basis, mean / np.linalg.norm(mean)])
    return basis


def _scales(sample: WeightedPoints, basis: Matrix) -> Vector:
    """Each coordinate's spread outside the basis, shrunk towards the common one by James and Stein's rule."""
    room = 1 - np.square(basis).sum(axis=0)
    free, scales = room > 0.5, np.ones(len(room))
    if free.sum() > 2:
        variances = (sample.masses @ np.square(sample.outside(basis)))[free] / room[free]
        offsets = variances / variances.mean() - 1
        kept = max(0.0, 1 - 3 / (sample.count * max(offsets.var(), 1e-12)))
        scales[free] = np.sqrt(variances.mean() * (1 + kept * offsets))
    return scales


def _with_odd_spreads(sample: WeightedPoints, basis: Matrix) -> Matrix:
    """The basis, and the directions in which the spread lies beyond what noise gives (Marchenko and Pastur)."""
    if sample.count < 2 * basis.shape[1]:
        return basis
    rest = sample.outside(basis)
    variances, vectors = np.linalg.eigh((rest.T * sample.masses) @ rest + basis.T @ basis)
    noise = np.sqrt(rest.shape[1] / sample.count)
    wide, narrow = variances > 1.2 * (1 + noise) ** 2, variances < 0.7 * max(1 - 1.3 * noise, 0) ** 2 - 1e-9
    return np.vstack([basis, vectors.T[wide][::-1], vectors.T[narrow]])[:_MOST_DIRECTIONS]


def _mixture_within(sample: WeightedPoints, centres: Matrix) -> tuple[list[Chart], Vector]:
    points, masses, count = sample.points, sample.masses, sample.count
    rank = points.shape[1]
    centres = centres[:_MOST_CHARTS] if len(centres) else (masses @ points)[None]
    charts = [Chart(centre, np.ones(rank), 7.0 + rank) for centre in centres]
    charts, weights = refit_mixture(charts, np.ones(len(charts)), points, masses, count, _ITERATIONS)
    for _ in range(2):
        if len(charts) < _MOST_CHARTS and count > 50 * (rank + 1) * len(charts):
            logs, unit = sample.log_densities, np.ones(rank)
            charts, weights = split_charts(charts, weights, points, masses, logs, count, unit)
            charts, weights = refit_mixture(charts, weights, points, masses, count, _ITERATIONS)
    return charts, weights


def _lifted(chart: Chart, basis: Matrix, scales: Vector, width: float) -> Chart:
    """A chart within the basis, with this `width` in all other directions."""
    rank, dimension = basis.shape
    _, lengths, axes = np.linalg.svd(axes_of(chart))
    # Heavy tails cannot be had in a few directions alone, so some extra length stands in for them.
    lengths = np.maximum(1.08 * lengths, np.minimum(1.4 * lengths, 1.0))
    axes = axes @ basis
    centre = scales * (chart.centre @ basis)
    degrees_of_freedom = usual_degrees_of_freedom(dimension)
    if rank == dimension:
        return Chart(centre, scales, degrees_of_freedom, lengths[:, None] * axes)
    return Chart(centre, scales * width, degrees_of_freedom, axes, lengths / width)


def fitted_charts(sample: WeightedPoints, anchors: Matrix, hints: Matrix) -> list[Chart]:
    """Fit the charts. `anchors` are points about which the mass is known to gather; `hints` are directions to test."""
    dimension = sample.points.shape[1]
    if dimension <= _ALL_DIRECTIONS_UP_TO:
        return _mixture_within(sample, anchors)[0]
    # Anchors that lie close together differ only by noise.
    distinct = distinct_directions(anchors, _SAME_DIRECTION)
    anchors, hints = anchors[distinct], np.vstack([hints, anchors[~distinct]])
    basis = _shifted_directions(sample, anchors, hints)
    scales = _scales(sample, basis)
    sample = replace(sample, points=sample.points / scales)
    # Scaling carries a shift one way and a boundary's normal the other.
    turned = np.vstack([basis / scales, basis * scales])
    basis = _with_odd_spreads(sample, _span(turned / np.linalg.norm(turned, axis=1, keepdims=True), 0.2))
    if not len(basis):
        return [Chart(np.zeros(dimension), scales, usual_degrees_of_freedom(dimension))]
    squares, inside = np.square(sample.outside(basis)).sum(axis=1), sample.points @ basis.T
    within = replace(sample, points=inside, log_densities=sample.log_densities + 0.5 * squares)
    charts, weights = _mixture_within(within, anchors / scales @ basis.T)
    parts = mixture_at(pack(charts, weights), inside)[1].T * sample.masses * sample.count
    widths = np.sqrt((parts @ squares / max(dimension - len(basis), 1) + 5) / (parts.sum(axis=1) + 5))
    return [_lifted(chart, basis, scales, width) for chart, width in zip(charts, widths, strict=True)]
