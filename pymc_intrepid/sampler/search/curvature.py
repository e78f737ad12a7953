"""A chart from the curvature at a peak."""

import numpy as np

from pymc_intrepid.approximation.fitting import chart_along
from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.base.charts import Chart, usual_degrees_of_freedom
from pymc_intrepid.core.problem import Problem


def curvature_calls(problem: Problem) -> float:
    dimension = problem.dimension
    if not 1 < dimension <= problem.options.largest_hessian:
        return np.inf
    return 2 * dimension if problem.target.gradient else dimension * (dimension + 1)


def curvature_chart(problem: Problem, peak: Vector, logp: float, widths: Vector) -> Chart | None:
    """Laplace's approximation, or None where the peak is not smooth."""
    with np.errstate(invalid="ignore", over="ignore"):
        precision = _precision(problem, peak, logp, widths)
    if not np.isfinite(precision).all():
        return None
    values, vectors = np.linalg.eigh(precision)
    if values[-1] <= 0:
        return None
    # Along a flat or rising direction the curvature says nothing, and the parent's spread is the bound.
    reach = np.maximum(1 / np.linalg.norm(vectors.T * widths / problem.unit, axis=1), 1.0)
    lengths = np.minimum(np.maximum(np.abs(values), 1e-300) ** -0.5, 3 * reach)
    chart = chart_along(peak, widths, vectors.T, lengths, usual_degrees_of_freedom(peak.size))
    return chart.with_periods(problem.target.periods)


def _precision(problem: Problem, peak: Vector, logp: float, widths: Vector) -> Matrix:
    """Minus the Hessian, with each coordinate measured in its width."""
    if problem.target.gradient:
        nudges = np.diag(0.01 * widths)
        change = problem.gradients(peak - nudges) - problem.gradients(peak + nudges)
        change *= widths / 0.02
        return 0.5 * (change + change.T)
    # Along an integer the density is flat within each value, so only whole steps show its curvature.
    steps, integers = 0.2 * widths, problem.integers
    steps[integers] = np.ceil(steps[integers])
    smooth = np.flatnonzero(steps <= widths)  # The other integers keep to about one value.
    nudges, lengths = np.diag(steps)[smooth], (steps / widths)[smooth]

    def curvatures(offsets: Matrix) -> Vector:
        sides = problem(np.concatenate([peak + offsets, peak - offsets]))
        return 2 * logp - sides.reshape(2, -1).sum(axis=0)

    diagonal = curvatures(nudges)
    precision = np.diag(diagonal)
    for row in range(1, smooth.size if np.isfinite(diagonal).all() else 0):
        mixed = 0.5 * (curvatures(nudges[row] + nudges[:row]) - diagonal[row] - diagonal[:row])
        precision[row, :row] = precision[:row, row] = mixed
    whole = np.eye(peak.size)
    whole[np.ix_(smooth, smooth)] = precision / np.outer(lengths, lengths)
    return whole
