"""Whether failure lies in the neck of a funnel that normal space does not straighten, where no proposal fits."""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.model.graph import terms
from pymc_intrepid.reliability.inputs import Inputs

_POINTS = 20
_STEP, _FINE_STEP = 0.1, 1e-4
_SHRINKING, _LENGTHS = 0.6, 30
_LARGEST_DIMENSION = 300
# The steep tail of a Gumbel or a Weibull curves some ten times as much as its bulk.
_CURVATURE_RATIO = 50


def require_no_neck(inputs: Inputs, draws: Matrix, points: Matrix, masses: Vector) -> None:
    """Refuse if a variable is far more tightly held at typical `points` than at any of the inputs' usual `draws`."""
    if inputs.independent or inputs.costly or inputs.dimension > _LARGEST_DIMENSION or not len(draws):
        return
    typical = points[np.searchsorted(masses.cumsum() / masses.sum(), (np.arange(_POINTS) + 0.5) / _POINTS)]
    ordinary, density = inputs.space.points(draws[:: 1 + len(draws) // _POINTS]), inputs.density
    tight = _tighter(inputs, typical, ordinary, _STEP)
    if inputs.groups.size:  # A heavy-tailed group shows how narrow it is only at its peak.
        tight |= _tighter(inputs, _at_peaks(inputs, typical), _at_peaks(inputs, ordinary), _FINE_STEP)
    parts = zip(density.vars, density.layout.slices, strict=True)
    if held := [density.model.values_to_rvs[value] for value, part in parts if tight[part].any()]:
        raise ValueError(
            f"The margin falls towards the neck of a funnel, where {terms.listed(held)} can vary far less than usual, "
            "and no estimate from there could be trusted. Write the hierarchy in non-centred form: give each group a "
            "standard variable, and scale and shift that."
        )


def _at_peaks(inputs: Inputs, points: Matrix) -> Matrix:
    """The points with each group moved to its conditional peak, by ever shorter steps."""
    positions = inputs.space.positions(points)[0]
    logs = inputs.log_density(positions)
    for length in 2 * _SHRINKING ** np.arange(_LENGTHS):
        for column, sign in product(inputs.groups, (1, -1)):
            moved = positions.copy()
            moved[:, column] += sign * length * inputs.problem.unit[column]
            higher = (new_logs := inputs.log_density(moved)) > logs
            positions[higher], logs[higher] = moved[higher], new_logs[higher]
    return inputs.points_of(positions)


def _tighter(inputs: Inputs, points: Matrix, ordinary: Matrix, step: float) -> NDArray[np.bool_]:
    """The coordinates along which the density curves far more at most `points` than at any `ordinary` one."""
    found, usual = (np.array([_bends(inputs, x, step) for x in rows]) for rows in (points, ordinary))
    return np.median(found, axis=0) > _CURVATURE_RATIO * usual.max(axis=0) + 0.1 * step**2


def _bends(inputs: Inputs, point: Vector, step: float) -> Vector:
    """The size of the log density's second difference along each coordinate, or 0 at an edge."""
    steps = step * np.eye(point.size)
    logs = inputs.at(np.vstack([point, point + steps, point - steps]))[1]
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.abs(logs[1:].reshape(2, -1).sum(axis=0) - 2 * logs[0]), posinf=0.0)
