"""Affine charts from states and their gradients together, by minimising the Fisher divergence.

The gradients of a Gaussian have its precision as their covariance, so the two samples give its shape exactly in
the space that they span. Tens of states then do what a covariance needs thousands for (Seyboldt, Carlson and
Carpenter, arXiv 2603.18845). Time and memory are linear in the dimension.
"""

from collections.abc import Iterator

import numpy as np

from pymc_intrepid.approximation.fitting import LARGEST_DENSE, chart_along, principal_axes, tails
from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.base.charts import Chart

# A direction that is less than this many times too long or short costs a trajectory less than an axis would.
_ODD_LENGTH = 1.4
_HIGHEST_RANK = 32
_LEAST_STEIN = 0.35


def fisher_charts(states: Matrix, gradients: Matrix) -> Iterator[Chart]:
    """A diagonal chart, then one of low rank, and a dense one if the states are enough."""
    count, dimension = states.shape
    with np.errstate(over="ignore", invalid="ignore"):
        middle, spread = states.mean(axis=0), states.std(axis=0)
    # Far out in a funnel, numbers can be so large that their squares overflow.
    if not ((spread > 0).all() and (np.abs([states, gradients]) < 1e100).all()):
        return
    # By Stein's identity each coordinate's covariance with its gradient is -1, unless an edge cuts the density off.
    # There only the states know its extent. If many fail, it is the walker that has not got far yet.
    cut_off = ((states - middle) * gradients).mean(axis=0) > -_LEAST_STEIN
    cut_off = cut_off & (cut_off.mean() < 0.25) | (gradients.std(axis=0) * spread < 1e-6)
    gradients = np.where(cut_off, (middle - states) / spread**2, gradients)
    pull, scale = gradients.mean(axis=0), np.sqrt(spread / gradients.std(axis=0))
    offsets, slopes = (states - middle) / scale, (gradients - pull) * scale
    options = [(np.zeros((0, dimension)), np.zeros(0))]
    if count > 1.5 * dimension and dimension <= LARGEST_DENSE:
        options.append(_shape_within(offsets, slopes, np.eye(dimension)))
    if dimension > _HIGHEST_RANK or len(options) == 1:
        # Under a perfect chart the two would cancel, so their sum shows where it is wrong.
        basis = principal_axes(offsets + slopes, min(_HIGHEST_RANK, count // 3, dimension - 1))[0]
        axes, lengths = _shape_within(offsets, slopes, basis)
        odd = np.abs(np.log(lengths)) > np.log(_ODD_LENGTH)
        options += [(axes[odd], lengths[odd])] * bool(odd.any())
    for axes, lengths in options:
        # The mean gradient is zero over the whole mode, so a Newton step removes most of the mean's error.
        step = pull * scale + (axes @ (pull * scale) * (lengths**2 - 1)) @ axes
        square_radii = np.square(offsets).sum(axis=1) + np.square(offsets @ axes.T) @ (lengths**-2 - 1)
        degrees_of_freedom, factor = tails(square_radii, dimension)
        yield chart_along(
            middle + scale * np.clip(step, -1, 1), scale * factor, axes, lengths, degrees_of_freedom
        )


def _shape_within(offsets: Matrix, slopes: Matrix, basis: Matrix) -> tuple[Matrix, Vector]:
    """The axes and lengths of the geometric mean of the states' covariance and the gradients' precision."""
    covariance, precision = (
        part.T @ part / len(part) + 1e-6 * np.eye(len(basis))
        for part in (offsets @ basis.T, slopes @ basis.T)
    )
    values, vectors = np.linalg.eigh(precision)
    root = vectors * np.sqrt(np.maximum(values, 1e-6))
    inner, turn = np.linalg.eigh(root.T @ covariance @ root)
    half = vectors / np.sqrt(np.maximum(values, 1e-6)) @ turn * np.maximum(inner, 1e-12) ** 0.25
    variances, axes = np.linalg.eigh(half @ half.T)
    return axes.T @ basis, np.sqrt(np.maximum(variances, 1e-12))
