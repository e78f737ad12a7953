"""A smooth bijection under which the inputs are close to independent standard normals.

Importance weights multiply over coordinates, so a small misfit in each of a hundred skewed inputs would ruin
them. In this space a chart has to differ from the standard shape only in the directions that lead to failure.
The map affects efficiency alone: weights use the model's own density and the map's exact Jacobian.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, ndtri
from scipy.stats import norm

from pymc_intrepid.base.arrays import Matrix, Vector

LogDensity = Callable[[Matrix], Vector]

_REACH, _SPACING = 9.0, 0.05
SCORES = np.linspace(-_REACH, _REACH, round(2 * _REACH / _SPACING) + 1)
# In spreads from the centre: close together in the bulk, and out to where a Cauchy's tail is negligible.
_PROBES = np.sinh(np.sinh(np.linspace(-4.5, 4.5, 151)))
_KNOTS = np.arange(-2.5, 3.0)
_BACKGROUNDS = 24
# A bound is approached to this relative distance and no closer, since the density may be infinite on it.
_CLOSEST = 1e-10
_UNEVEN_CUTS = np.arange(1, 16) / (5 * np.pi)
_TOWARDS_A_BOUND = np.geomspace(1e-60, 1, 400)
_NEGLIGIBLE = 60.0


def log_normal(points: Matrix) -> Vector:
    return -0.5 * (np.square(points).sum(axis=1) + points.shape[1] * np.log(2 * np.pi))


class NormalSpace:
    """This map has a column of `quantiles` for each coordinate, with its value at each of the normal `SCORES`.

    A point times the matrix `mixing` gives its coordinates' scores.
    """

    def __init__(self, quantiles: Matrix, mixing: Matrix | None = None) -> None:
        self.quantiles, self.mixing = quantiles, mixing
        self._cubics = PchipInterpolator(SCORES, quantiles).c
        self._log_volume = 0.0 if mixing is None else float(np.linalg.slogdet(mixing)[1])

    def _values_and_slopes(self, scores: Matrix) -> tuple[Matrix, Matrix]:
        inside = np.clip(scores, -_REACH, _REACH)
        cells = np.minimum(((inside + _REACH) / _SPACING).astype(np.int64), len(SCORES) - 2)
        offsets, columns = inside - SCORES[cells], np.arange(scores.shape[1])
        a, b, c, d = self._cubics[:, cells, columns]
        values = ((a * offsets + b) * offsets + c) * offsets + d
        slopes = (3 * a * offsets + 2 * b) * offsets + c
        if (beyond := inside != scores).any():
            secants = (self.quantiles[cells + 1, columns] - self.quantiles[cells, columns]) / _SPACING
            values, slopes = values + secants * (scores - inside), np.where(beyond, secants, slopes)
        return values, np.maximum(slopes, 1e-300)

    def positions(self, points: Matrix) -> tuple[Matrix, Vector]:
        """The points in sampled space, and the log determinant of the map at each."""
        scores = points if self.mixing is None else points @ self.mixing
        values, slopes = self._values_and_slopes(scores)
        return values, np.log(slopes).sum(axis=1) + self._log_volume

    def scores(self, positions: Matrix) -> Matrix:
        pairs = zip(positions.T, self.quantiles.T, strict=True)
        scores = np.column_stack([np.interp(values, column, SCORES) for values, column in pairs])
        excess = positions - np.clip(positions, *self.quantiles[[0, -1]])
        first, last = self.quantiles[[1, -1]] - self.quantiles[[0, -2]]
        steps = np.where(excess < 0, first, last)
        return scores + _SPACING * np.divide(excess, steps, out=np.zeros_like(excess), where=steps > 0)

    def points(self, positions: Matrix) -> Matrix:
        """The inverse of `positions`, to within the accuracy that fitting needs."""
        scores = self.scores(positions)
        return scores if self.mixing is None else np.linalg.solve(self.mixing.T, scores.T).T

    def widths(self, positions: Matrix) -> Matrix:
        """How far each coordinate moves for one unit of its score."""
        return self._values_and_slopes(self.scores(positions))[1]


def independent_coordinates(log_density: LogDensity, draws: Matrix) -> NDArray[np.bool_]:
    """Find the coordinates whose effect on the log density is the same whatever values the others have."""
    rows = draws[np.linspace(0, len(draws) - 1, 2 * _BACKGROUNDS).astype(int)]
    before = log_density(rows)
    independent = np.zeros(draws.shape[1], bool)
    for index in range(draws.shape[1]):
        swapped = rows.copy()
        swapped[:, index] = np.roll(rows[:, index], _BACKGROUNDS)
        with np.errstate(invalid="ignore"):
            change = (log_density(swapped) - before).reshape(2, -1).sum(axis=0)
        independent[index] = (np.abs(change) < 1e-3).all()
    return independent


def _integrated(values: Vector, logs: Vector) -> Vector:
    """The value at each score, from a log density that is taken as linear between the given values."""
    logs = logs - logs.max()
    higher, lower = np.maximum(logs[1:], logs[:-1]), np.minimum(logs[1:], logs[:-1])
    with np.errstate(invalid="ignore"):
        drop = np.where(lower > -np.inf, np.maximum(higher - lower, 1e-9), 1.0)
    masses = np.diff(values) * np.exp(higher) * -np.expm1(-drop) / drop
    masses /= masses.sum()
    below, above = np.append(0.0, masses.cumsum()), np.append(masses[::-1].cumsum()[::-1], 0.0)
    scores = np.clip(np.where(below < above, ndtri(below), -ndtri(above)), -2 * _REACH, 2 * _REACH)
    first, last = np.flatnonzero(scores == scores[0])[-1], np.flatnonzero(scores == scores[-1])[0]
    scores, kept = np.unique(scores[first : last + 1], return_index=True)
    return PchipInterpolator(scores, values[first + kept])(SCORES)


def _bound(along: Callable[[Vector], Vector], inside: float, outside: float) -> tuple[float, float]:
    """Values closer together than these, between which the support ends."""
    resolution = _CLOSEST * max(abs(inside), abs(outside))
    while abs(inside - outside) > resolution:
        cuts = np.array([inside, *(inside + _UNEVEN_CUTS * (outside - inside)), outside])
        last = int(np.argmin(np.append(along(cuts[1:-1]) > -np.inf, False)))
        inside, outside = cuts[last : last + 2]
    return (0.0, _TOWARDS_A_BOUND[0] * outside) if inside * outside <= 0 else (inside, outside)


def _bounds(along: Callable[[Vector], Vector], values: Vector) -> list[tuple[float, float]]:
    """The ends of the support, which a prior with no transform may have."""
    logs = along(values)
    return [
        _bound(along, values[end], values[end + side])
        for end, side in zip(np.flatnonzero(logs > -np.inf)[[0, -1]], (-1, 1), strict=True)
        if 0 <= end + side < len(values) and logs[end] > logs.max() - _NEGLIGIBLE
    ]


def sliced_quantiles(log_density: LogDensity, draws: Matrix, index: int) -> Vector:
    """The quantiles of an independent coordinate, far into its tails, by integrating along it."""

    def along(values: Vector) -> Vector:
        rows = np.repeat(draws[:1], len(values), axis=0)
        rows[:, index] = values
        return log_density(rows)

    lower, centre, upper = np.quantile(draws[:, index], [0.16, 0.5, 0.84])
    # The draws reveal narrow parts of a mixture that the probes would step over.
    values = np.unique(np.append(centre + 0.5 * (upper - lower) * _PROBES, draws[:150, index]))
    bounds = _bounds(along, values)
    for bound, beyond in bounds:
        values = np.union1d(values, np.append(bound + (centre - bound) * _TOWARDS_A_BOUND, beyond))
    logs = along(values)
    lowest, highest = values[logs > -np.inf][[0, -1]]
    values = np.union1d(values, np.clip(_integrated(values, logs), lowest, highest))
    quantiles = _integrated(values, along(values))
    for _, beyond in bounds:  # So that no part of the support is left out.
        quantiles[0 if beyond < centre else -1] = beyond
    return quantiles


def sampled_quantiles(draws: Vector) -> Vector:
    """The quantiles of a dependent coordinate: a normal's, unless its draws clearly say otherwise."""
    centre, spread = draws.mean(), draws.std()
    found, chances = np.quantile(draws, ndtr(_KNOTS)), ndtr(_KNOTS)
    errors = spread * np.sqrt(chances * (1 - chances) / len(draws)) / norm.pdf(_KNOTS)
    if (np.abs(found - centre - spread * _KNOTS) < 4 * errors).all() or not (np.diff(found) > 0).all():
        return centre + spread * SCORES
    inside, slopes = np.clip(SCORES, _KNOTS[0], _KNOTS[-1]), np.where(SCORES < 0, *np.diff(found)[[0, -1]])
    return PchipInterpolator(_KNOTS, found)(inside) + (SCORES - inside) * slopes


def fit_normal_space(log_density: LogDensity, draws: Matrix, independent: NDArray[np.bool_]) -> NormalSpace:
    """Fit the map. Independent coordinates need only rough draws; the others need good ones, and are decorrelated."""
    columns = [
        sliced_quantiles(log_density, draws, index) if alone else sampled_quantiles(draws[:, index])
        for index, alone in enumerate(independent)
    ]
    space = NormalSpace(np.column_stack(columns))
    if (~independent).sum() < 2:
        return space
    variances, axes = np.linalg.eigh(np.corrcoef(space.scores(draws)[:, ~independent].T))
    mixing = np.eye(draws.shape[1])
    mixing[np.ix_(~independent, ~independent)] = (axes * np.sqrt(np.maximum(variances, 1e-14))) @ axes.T
    return NormalSpace(space.quantiles, mixing)
