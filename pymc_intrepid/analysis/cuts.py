"""Cutting the draws into pieces wherever a projection of them shows a gap. It calls no density.

A projection keeps a gap in sight however many other dimensions there are. Cuts are only suggestions: pieces
are joined again wherever the density shows no valley.
"""

import warnings
from collections import deque
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.approximation.fitting import principal_axes
from pymc_intrepid.base.arrays import Integers, Matrix, Vector

MOST_PIECES = 256
_FEWEST_ON_A_SIDE = 3
_MOST_VALUES = 8000
_COMPONENTS = 4


@dataclass(frozen=True, eq=False)
class Pieces:
    """The draws' numbers in each piece, and the planes that cut them apart."""

    members: list[Integers]
    normals: Matrix  # The cuts are the planes normals @ position = offsets.
    offsets: Vector
    hollow: NDArray[np.bool_]  # For each draw, whether its piece may surround another.


class Hints(Protocol):
    """A source of cuts that knows the density."""

    def directions(self, points: Matrix) -> Matrix: ...

    def outliers(self, points: Matrix) -> Integers | None: ...

    def interlocking(self, points: Matrix) -> Integers | None: ...


def cut_into_pieces(
    positions: Matrix, depth: float, rng: np.random.Generator, hints: Hints | None = None
) -> Pieces:
    """Cut the draws at their widest gap, and then each part likewise, until none shows a gap."""
    # Half the depth, since a projection blurs a valley.
    contrast = np.exp(min(depth, 6.0) / 2)
    waiting = deque([np.arange(len(positions))])
    finished: list[Integers] = []
    normals, offsets = [np.zeros((0, positions.shape[1]))], [np.zeros(0)]
    hollow = np.zeros(len(positions), bool)
    while waiting and len(waiting) + len(finished) <= MOST_PIECES:
        members = waiting.popleft()
        points = positions[members]
        planes, places = _cuts(points, contrast, rng, hints)
        parts = [members]
        if places.size:
            sides = np.unique(points @ planes.T > places, axis=0, return_inverse=True)[1]
            parts = [members[part] for part in groups_of(sides.ravel())]
            normals.append(planes)
            offsets.append(places)
        elif (outside := _outside_a_gap(points, contrast)) is not None:
            parts = [members[~outside], members[outside]]
            hollow[parts[1]] = True
        elif hints and (labels := hints.outliers(points)) is not None:
            parts = [members[part] for part in groups_of(labels)]
        elif hints and (labels := hints.interlocking(points)) is not None:
            finished += [members[part] for part in groups_of(labels)]
            hollow[members] = True
            continue
        (waiting if len(parts) > 1 else finished).extend(parts)
    return Pieces([*finished, *waiting], np.vstack(normals), np.concatenate(offsets), hollow)


def groups_of(labels: Integers) -> list[Integers]:
    """The indices that bear each label, in the labels' order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _cuts(
    points: Matrix, contrast: float, rng: np.random.Generator, hints: Hints | None
) -> tuple[Matrix, Vector]:
    """Planes along the axes if there are any, or else the best oblique one."""
    count, dimension = points.shape
    nothing = np.zeros((0, dimension)), np.zeros(0)
    if count < 2 * _FEWEST_ON_A_SIDE:
        return nothing
    scores, places = np.transpose([widest_gap(column, dimension) for column in points.T])
    found = np.argsort(-scores)[: np.count_nonzero(scores > contrast)]
    if found.size:
        sides = points[:, found] > places[found]
        alike = np.abs(np.atleast_2d(np.corrcoef(sides.T))) > 0.5
        # Independent splits multiply, and would soon leave too few draws in a piece to show the next one.
        chosen: list[int] = []
        for index in range(found.size):
            if not alike[index, chosen].any():
                chosen.append(index)
        if len(chosen) > 1 or dimension == 1:
            return _axes(found[chosen], dimension), places[found[chosen]]
    if dimension == 1:
        return nothing
    best = int(np.argmax(scores))
    options = [(scores[best], places[best], _axes(np.array([best]), dimension)[0])]
    for direction in (*_directions(points, rng), *(hints.directions(points) if hints else ())):
        options.append((*widest_gap(points @ direction, dimension), direction))
    score, place, direction = max(options, key=lambda option: option[0])
    return (direction[None], np.array([place])) if score > contrast else nothing


def _axes(indices: Integers, dimension: int) -> Matrix:
    return (indices[:, None] == np.arange(dimension)).astype(float)


def widest_gap(values: Vector, tries: int) -> tuple[float, float]:
    """How many times denser the values surely are on both sides of some place than at it, and that place.

    The more projections are tried, the emptier a place has to be.
    """
    values = np.unique(values[:: 1 + values.size // _MOST_VALUES])
    count = values.size
    if count < 2:
        return 0.0, 0.0
    # A chain that is stuck far from the others leaves too few distinct values to have a density.
    spacings = np.diff(values)
    widest = int(np.argmax(spacings))
    if count > 20 and spacings[widest] > 0.75 * (values[-1] - values[0]):
        return 1e6 * spacings[widest] / (values[-1] - values[0]), values[widest] + spacings[widest] / 2
    below, above = _side_densities(values), _side_densities(-values[::-1])[::-1]
    best = 0.0, 0.0
    for span in (1, 4, 16, 64, 256):
        first = np.arange(_FEWEST_ON_A_SIDE - 1, count - span - _FEWEST_ON_A_SIDE + 1, 1 + span // 4)
        if not first.size:
            break
        last = first + span
        luck = np.log(np.minimum(first + 1, count - last)) + 0.5 * np.log(tries)
        most_expected = span + np.sqrt(2 * span * luck) + 0.7 * luck
        ratios = np.minimum(below[first], above[last]) * (values[last] - values[first]) / most_expected
        index = int(np.argmax(ratios))
        if ratios[index] > best[0]:
            best = float(ratios[index]), float(values[first[index]] + values[last[index]]) / 2
    return best


def _side_densities(values: Vector) -> Vector:
    """For each sorted value, a cautious density of the densest half of those up to it.

    A smaller share would take the rim of a ring, seen from the side, for a peak.
    """
    last = np.arange(values.size)
    half = np.minimum(np.maximum(2, (last + 1) // 2), last)
    starts = (0, (last - half) // 2, last - half)
    widths = np.min([values[start + half] - values[start] for start in starts], axis=0)
    return (half - 0.5 * np.sqrt(half)) / np.maximum(widths, 1e-300)


def _directions(points: Matrix, rng: np.random.Generator) -> Matrix:
    """Oblique directions that may show a gap."""
    points = points[:: 1 + len(points) // _MOST_VALUES]
    scale = points.std(axis=0)
    scale[scale == 0] = 1.0
    standard = (points - points.mean(axis=0)) / scale
    axes = principal_axes(standard, min(_COMPONENTS, standard.shape[1]))[0]
    # A direction that is fitted to make a gap makes one in any points, so half of them are left out.
    fitted = np.arange(len(points)) * 16 // len(points) % 2 == 0
    if np.count_nonzero(fitted) > 4 * points.shape[1] + 20:
        axes = np.vstack([axes, _pursue(standard[fitted], axes, rng)])
    return axes / scale


def whitened(points: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """The points with unit covariance, the map to them from centred points, and its inverse."""
    scale = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1.0)
    standard = (points - points.mean(axis=0)) / scale
    variances, vectors = np.linalg.eigh(standard.T @ standard / len(points))
    roots = np.sqrt(np.maximum(variances, 1e-12))
    return standard @ vectors / roots, vectors / roots / scale[:, None], (vectors * roots).T * scale


def _pursue(points: Matrix, axes: Matrix, rng: np.random.Generator) -> Matrix:
    """Directions along which the points fall into two groups, whatever their spread along the others."""
    white, whitening, colouring = whitened(points)
    square_radii, rounds = np.square(white).sum(axis=1), 4 + min(points.shape[1], 12)
    # Groups of unequal weight show as skewness, and groups of equal weight as a flat independent component.
    skewed = np.column_stack([white.T @ square_radii, white[np.argsort(-square_radii)[:3]].T])
    for _ in range(rounds):
        skewed = _unit(white.T @ np.square(white @ skewed))
    directions = _unit(np.hstack([colouring @ axes.T, skewed, _flattest_components(white, rounds, rng)]))
    for _ in range(rounds):
        # In whitened points the difference of two groups' means is Fisher's discriminant.
        directions = _unit(white.T @ _upper_groups(white @ _distinct(directions)))
    return (whitening @ _distinct(directions)).T


def _flattest_components(white: Matrix, rounds: int, rng: np.random.Generator) -> Matrix:
    from sklearn.decomposition import fastica  # Slow to import.

    # Most components are Gaussian, and those never converge.
    with warnings.catch_warnings(action="ignore"):
        _, axes, sources = fastica(white, whiten=False, max_iter=rounds, random_state=rng.integers(2**32))
    return axes[np.argsort(-np.abs(sources).mean(axis=0))[:_COMPONENTS]].T


def _upper_groups(projections: Matrix) -> NDArray[np.bool_]:
    """Split each standardised column where two Gaussians of one width fit it best."""
    count, ordered = len(projections), np.sort(projections, axis=0)
    shares = np.arange(1, count)[:, None] / count
    between = np.square(np.cumsum(ordered, axis=0)[:-1] / count) / (shares * (1 - shares))
    negentropies = shares * np.log(shares) + (1 - shares) * np.log1p(-shares)
    fits = negentropies - 0.5 * np.log(np.maximum(1 - between, 1e-9))
    # One Gaussian fits better than two poor ones, so without a bar the best split would be at an end.
    fits[: count // 200], fits[count - 1 - count // 200 :] = -np.inf, -np.inf
    best = np.where(fits.max(axis=0) > 0.01, np.argmax(fits, axis=0), np.argmax(between, axis=0))
    return projections > ordered[best, np.arange(ordered.shape[1])]


def _unit(columns: Matrix) -> Matrix:
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)


def _distinct(directions: Matrix) -> Matrix:
    return directions[:, ~np.triu(np.abs(directions.T @ directions) > 0.999, 1).any(axis=0)]


def _outside_a_gap(points: Matrix, contrast: float) -> NDArray[np.bool_] | None:
    """The points beyond an empty shell, in all coordinates or in those that are far from Gaussian."""
    squares = np.square(points - points.mean(axis=0)) / np.maximum(points.var(axis=0), 1e-300)
    odd = np.abs(np.square(squares).mean(axis=0) - 3) > 0.3 + 15 / np.sqrt(len(points))
    for chosen in (squares, squares[:, odd]):
        radii = np.sqrt(chosen.sum(axis=1))
        score, place = widest_gap(radii, 2)
        # A few far points are a heavy tail.
        if score > contrast and np.mean(radii > place) > 0.05:
            return radii > place
    return None
