"""Refitting all charts together from weighted points, and splitting those that cover their part badly.

This is how a ring, a ridge or two hard-edged neighbours come to have several charts.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.charts import Chart, batch_degrees_of_freedom
from pymc_intrepid.kernels.atlas import mixture_at, mixture_draws, pack
from pymc_intrepid.kernels.streams import new_stream

# Beyond this, a chain has too few independent states for many dense charts.
LARGEST_MIXTURE_DIMENSION = 16
_MOST_SPLIT_CHARTS = 96


def flattened(weights: Vector) -> Vector:
    """Normalise the weights, and give light charts a little more than their due in case theirs are wrong."""
    weights = weights / weights.sum()
    lifted = np.maximum(weights, 1e-12) ** 0.2
    return 0.88 * weights + 0.12 * lifted / lifted.sum()


def _moments(points: Matrix, weights: Vector) -> tuple[Vector, Matrix]:
    centre = weights @ points / weights.sum()
    offsets = points - centre
    return centre, (offsets.T * weights) @ offsets / weights.sum()


def axes_of(chart: Chart) -> Matrix:
    """The chart's axes in the target's own coordinates, leaving out any bend."""
    return chart.axes * chart.scale if chart.dense else np.diag(chart.scale)


def dense_chart(centre: Vector, covariance: Matrix, periods: Vector) -> Chart:
    """The chart for points with these moments."""
    dimension, scale = centre.size, np.sqrt(np.diag(covariance))
    degrees_of_freedom = batch_degrees_of_freedom(dimension)
    if dimension == 1:
        return Chart(centre, scale, degrees_of_freedom).with_periods(periods)
    variances, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    axes = np.sqrt(np.maximum(variances, 1e-14))[:, None] * vectors.T
    return Chart(centre, scale * 0.92, degrees_of_freedom, axes).with_periods(periods)


def _enough(dimension: int) -> float:
    """How many independent points a dense chart needs."""
    return 6 + 2 * dimension + 0.2 * dimension**2


def refit_mixture(
    charts: list[Chart], weights: Vector, points: Matrix, masses: Vector, count: float, iterations: int
) -> tuple[list[Chart], Vector]:
    """Expectation-maximisation on points whose `masses` sum to 1 and are worth `count` independent ones.

    A chart that few points visited stays as it is, so no mode is forgotten. So does a bent one, which
    follows a ridge beyond the points.
    """
    dimension, charts = points.shape[1], list(charts)
    for _ in range(iterations):
        parts = mixture_at(pack(charts, weights), points)[1].T * masses
        totals = parts.sum(axis=1)
        for index in np.flatnonzero(totals * count > 0.5 * _enough(dimension)):
            old, own = charts[index], parts[index] > 1e-3 * masses
            if old.bent:
                continue
            centre, covariance = _moments(old.unrolled(points[own]), parts[index, own])
            shrinkage = (dimension + 2) / (dimension + 2 + totals[index] * count)
            covariance = (1 - shrinkage) * covariance + shrinkage * axes_of(old).T @ axes_of(old)
            if (np.diag(covariance) > 0).all():
                centre = (1 - shrinkage) * centre + shrinkage * old.centre
                charts[index] = dense_chart(centre, covariance, old.periods)
        weights = (totals * count + 5 * len(charts) * weights) / (count + 5 * len(charts)) + 1e-9
    return charts, weights


def fitted_weights(charts: list[Chart], points: Matrix, masses: Vector) -> Vector:
    """Expectation-maximisation of the weights alone, for charts that must stay as they are."""
    weights = np.ones(len(charts)) / len(charts)
    shares = mixture_at(pack(charts, weights), points)[1]
    for _ in range(10):
        parts = shares * weights
        weights = masses @ (parts / parts.sum(axis=1, keepdims=True)) + 1e-9
    return weights


def split_charts(
    charts: list[Chart],
    weights: Vector,
    points: Matrix,
    masses: Vector,
    logps: Vector,
    count: float,
    unit: Vector,
) -> tuple[list[Chart], Vector]:
    """Halve the worst-fitting charts across their length."""
    log_mixture, shares = mixture_at(pack(charts, weights), points)
    parts = shares.T * masses
    totals = parts.sum(axis=1)
    ratios = np.minimum(logps - log_mixture, 1e6)
    misfits = parts @ np.abs(ratios - masses @ ratios)
    misfits[totals * count < 1.3 * _enough(points.shape[1])] = 0
    room = max(0, min(_MOST_SPLIT_CHARTS - len(charts), max(4, len(charts) * 3 // 4)))
    worst = [index for index in np.argsort(-misfits)[:room] if misfits[index] > 0.08 * misfits.max()]
    charts, weights = list(charts), np.array(weights)
    for index in worst:
        near, periods = charts[index].unrolled(points), charts[index].periods
        centre, covariance = _moments(near, parts[index])
        length = np.linalg.eigh(covariance / np.outer(unit, unit))[1][:, -1] / unit
        upper = (near - centre) @ length > 0
        sides = [parts[index] * upper, parts[index] * ~upper]
        if min(side.sum() for side in sides) <= 0:
            continue
        halves = [_moments(near, side) for side in sides]
        if all((np.diag(spread) > 0).all() for _, spread in halves):
            charts += [dense_chart(x, 0.98 * spread + 0.02 * covariance, periods) for x, spread in halves]
            weights = np.append(weights, [weights[index] * side.sum() / totals[index] for side in sides])
            weights[index] *= 0.5 * charts[index].bent
    return [chart for chart, weight in zip(charts, weights, strict=True) if weight], weights[weights > 0]


def overlapping(
    charts: list[Chart], weights: Vector, points: Matrix | None = None, masses: Vector | None = None
) -> Integers:
    """Labels that join charts which share much of a weighted sample: by default, of their own draws."""
    if len(charts) == 1:
        return np.zeros(1, np.int64)
    atlas = pack(charts, np.maximum(weights, 1e-12) ** 0.25)
    if points is None:
        # A fixed stream is a quadrature rule here, not a source of chance.
        points = mixture_draws(atlas, min(100 * len(charts), 4000), new_stream(0))[0]
    shares = mixture_at(atlas, points)[1]
    parts = shares.T * (1 / len(points) if masses is None else masses)
    own = parts.sum(axis=1)
    linked = parts @ shares > 0.05 * np.maximum(np.minimum.outer(own, own), 5 / len(points))
    return connected_components(linked, directed=False)[1].astype(np.int64)
