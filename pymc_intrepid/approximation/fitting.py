"""One chart from a walker's states: the simplest kind that predicts states it was not fitted on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from pymc_intrepid.approximation.bending import bent_charts, heavy_tailed_charts
from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.base.charts import Chart, usual_degrees_of_freedom
from pymc_intrepid.kernels.atlas import mixture_at, pack

ALWAYS_DENSE = 64
LARGEST_DENSE = 512
HIGHEST_RANK = 64


def chart_along(
    centre: Vector, scale: Vector, axes: Matrix, lengths: Vector, degrees_of_freedom: float
) -> Chart:
    """A chart with these orthonormal axes and lengths. In high dimensions it keeps only those far from 1."""
    oddness = np.abs(np.log(lengths))
    odd = np.argsort(-oddness)[: int((oddness > 0.1).sum())]
    dimension = centre.size
    if dimension == 1:
        return Chart(centre, scale * lengths.prod(), degrees_of_freedom)
    if not odd.size:
        return Chart(centre, scale, degrees_of_freedom)
    crowded = (oddness > 0.4).sum() > HIGHEST_RANK and dimension <= LARGEST_DENSE
    if len(axes) == dimension and (dimension <= ALWAYS_DENSE or crowded):
        return Chart(centre, scale, degrees_of_freedom, lengths[:, None] * axes)
    odd = odd[:HIGHEST_RANK]
    return Chart(centre, scale, degrees_of_freedom, axes[odd], lengths[odd])


def log_chart(chart: Chart, positions: Matrix) -> Vector:
    return mixture_at(pack([chart]), positions)[0]


def effective_count(states: Matrix) -> float:
    """How many independent states these are worth, judged by the typical lag-one correlation."""
    steps, spread = np.square(np.diff(states, axis=0)).mean(axis=0), states.var(axis=0)
    decay = float(np.median(steps / np.maximum(2 * spread, 1e-300)))
    return max(1.0, len(states) * min(1.0, decay / max(2 - decay, 1e-9)))


def fitted_rows(count: int) -> int:
    """How many of a walker's states shape a chart. The later ones judge it."""
    return count * 3 // 4


def refit_chart(
    chart: Chart, states: Matrix, *, bend: bool, others: Sequence[Chart] = ()
) -> tuple[Chart, float]:
    """The best chart, which may be the old one, and the nats per state that it gains on held-out states.

    `others` are candidates from the gradients, which in many dimensions leave no room for covariances.
    """
    cut = fitted_rows(len(states))
    fitted, held_out = states[:cut], states[cut:]
    if cut < 8 or not np.ptp(fitted, axis=0).all():  # Rounding gives equal numbers a standard deviation.
        return chart, 0.0

    def scores(candidate: Chart) -> Vector:
        return np.maximum(log_chart(candidate, held_out), -1e50)

    count, old_scores = effective_count(fitted), scores(chart)
    bent = [*bent_charts(fitted, count), *heavy_tailed_charts(fitted, count)] if bend else []
    # A skewed mode's mean is off its peak, which shows long before there are states enough to beat its curvature.
    recentred = [] if chart.bent else [replace(chart, centre=fitted.mean(axis=0))]
    affine = [] if others and states.shape[1] > ALWAYS_DENSE else _affine_charts(fitted, count)
    best_gain = 0.0
    for candidate in (*recentred, *others, *affine, *bent):
        gains = scores(candidate) - old_scores
        # A costlier kind has to earn its keep, and after a short walk a small gain may be luck.
        price = 0.01 + 0.04 * (candidate.bent and not chart.bent)
        if gains.mean() > max(best_gain + price, min(gains.std(), 3) / np.sqrt(max(count / 3, 4))):
            chart, best_gain = candidate, float(gains.mean())
    return chart, best_gain


def _affine_charts(states: Matrix, count: float) -> list[Chart]:
    weights = np.ones(len(states))
    for _ in range(3):
        charts, square_radii = _weighted_charts(states, weights / weights.sum(), count)
        if charts[-1].degrees_of_freedom > min(8, 0.5 * usual_degrees_of_freedom(states.shape[1])):
            break
        # Under heavy tails a few far states would decide the moments.
        weights = 1 / (charts[-1].degrees_of_freedom + np.clip(square_radii, 0, 1e12))
    return charts


def _weighted_charts(states: Matrix, weights: Vector, count: float) -> tuple[list[Chart], Vector]:
    """A diagonal chart and then richer ones, and the states' square radii in the richest."""
    dimension, centre = states.shape[1], weights @ states
    offsets = states - centre
    scale = np.sqrt(weights @ np.square(offsets))
    square_radii = np.square(offsets / scale).sum(axis=1)
    degrees_of_freedom, factor = tails(square_radii, dimension)
    charts = [Chart(centre, scale * factor, degrees_of_freedom)]
    if dimension == 1:
        return charts, square_radii / factor**2
    # Marchenko and Pastur: noise alone spreads the eigenvalues of a correlation matrix over a band.
    noise = np.sqrt(dimension / count)
    for turn in range(3):
        axes, variances = principal_axes(offsets / scale * np.sqrt(weights)[:, None])
        long = variances > 3 * (1 + noise) ** 2
        if dimension <= ALWAYS_DENSE or not long.any() or turn == 2:
            break
        # Long axes inflate some coordinates more than others, which a low rank could not undo.
        total = weights @ np.square(offsets / scale)
        scale = scale * np.sqrt(np.maximum(total - (variances[long] - 1) @ axes[long] ** 2, 1e-4 * total))
    bulk = (variances < (1 + noise) ** 2) & ((variances > (1 - noise) ** 2) | (noise > 0.7))
    level = variances[bulk].mean() if bulk.any() and len(axes) == dimension else 1.0
    choices = [] if bulk.all() else [(np.sqrt(level), np.where(bulk, 1.0, variances / level))]
    if bulk.sum() > 1 and noise < 0.7 and dimension <= ALWAYS_DENSE:
        choices.append((1.0, variances))
    plain, projections = np.square(offsets / scale).sum(axis=1), np.square(offsets / scale @ axes.T)
    for size, kept in choices:
        kept = np.maximum(kept, 1e-14)
        square_radii = (plain + projections @ (1 / kept - 1)) / size**2
        degrees_of_freedom, factor = tails(square_radii, dimension)
        charts.append(chart_along(centre, scale * size * factor, axes, np.sqrt(kept), degrees_of_freedom))
    return charts, square_radii / factor**2


def principal_axes(rows: Matrix, rank: int | None = None) -> tuple[Matrix, Vector]:
    """The largest eigenvectors and eigenvalues of rowsᵀ rows: by default all, unless the dimension is high."""
    if rank is None and rows.shape[1] <= LARGEST_DENSE:
        variances, vectors = np.linalg.eigh(rows.T @ rows)
        return vectors.T, variances
    basis = rows[np.linspace(0, len(rows) - 1, min(rank or HIGHEST_RANK, len(rows))).astype(int)].T
    for _ in range(3):
        basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    _, lengths, turn = np.linalg.svd(rows @ basis, full_matrices=False)
    return turn @ basis.T, lengths**2


def tails(square_radii: Vector, dimension: int) -> tuple[float, float]:
    """The Student-t's degrees of freedom, and the factor on its scale, under which these radii are likeliest."""
    choices = np.geomspace(usual_degrees_of_freedom(dimension), 2.5, 7)[:, None]
    square_radii = np.maximum(square_radii[:: 1 + len(square_radii) // 500], 1e-300)
    squares = np.full_like(choices, np.median(square_radii) / dimension)
    for _ in range(4):
        weights = 1 / (choices + square_radii / squares)
        squares = (weights @ square_radii / weights.sum(axis=1))[:, None] / dimension
    power = (choices + dimension) / 2
    scores = gammaln(power) - gammaln(choices / 2) - dimension / 2 * np.log(choices * squares)
    scores -= power * np.log1p(square_radii / (choices * squares)).mean(axis=1, keepdims=True)
    best = int(np.argmax(scores))
    return float(choices[best, 0]), float(np.sqrt(squares[best, 0]))
