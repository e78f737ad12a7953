"""The ways to fail: the final sample sorted into modes, each with its share and its most likely point."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial.distance import cdist

from pymc_intrepid.analysis.grouping import group_draws
from pymc_intrepid.analysis.target import ModeTarget
from pymc_intrepid.approximation.importance import resampled
from pymc_intrepid.approximation.mixture import flattened
from pymc_intrepid.approximation.valleys import DEPTH
from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.evaluator import OutOfCallsError
from pymc_intrepid.reliability.design_points import (
    DesignPoints,
    design_point,
    distances_to_planes,
    edge_towards_origin,
)
from pymc_intrepid.reliability.normal_space import log_normal
from pymc_intrepid.reliability.samples import Failures
from pymc_intrepid.reliability.system import System

_FEWEST_DRAWS, _MOST_DRAWS = 1000, 4000
_FRACTIONS = np.array([3, 2, 4, 1, 5]) / 6
_NEIGHBOURS = 4
# Failures further short of every tangent plane than this belong to no design point.
_FAR_SHORT = 1.0
_SAME_PEAK = 0.5


class _FailureTarget(ModeTarget):
    """This target is the inputs' log density where the margin fails, and -inf elsewhere."""

    def __init__(self, system: System) -> None:
        super().__init__(system.inputs.evaluator)
        self._system = system

    @property
    def points_left(self) -> int:
        return self._system.left // self._system.point_price

    def _log_densities(self, rows: Matrix) -> Vector:
        self._system.margin.require(len(rows) * self._system.point_price)
        logs = self.evaluator(rows)
        possible = np.flatnonzero(logs > -np.inf)
        logs[possible[self._system.margins(rows[possible]) > 0]] = -np.inf
        return logs


@dataclass(frozen=True, eq=False)
class Mechanisms:
    """These are equally weighted draws given failure, and a row for each of their modes, the heaviest first."""

    positions: Matrix
    margins: Vector
    labels: Integers
    shares: Vector
    share_errors: Vector
    most_likely: Matrix  # In sampled space.
    distances: Vector  # Of those points from the origin of normal space.
    checked: bool  # False if calls ran out before each valley had been tried.


def _nearest(points: Matrix, others: Matrix) -> Integers:
    parts = np.array_split(points, 1 + len(points) // 2000)
    return np.concatenate([cdist(part, others, "sqeuclidean").argmin(axis=1) for part in parts])


def _ridge_between(system: System, ends: Matrix, level: float) -> bool:
    """Whether a path of failures, with a log density above `level`, runs between two design points.

    Failure usually lies outwards, so beside the straight line this tries arcs as far out as the level allows.
    """
    if ends[0] @ ends[1] < -0.5 * np.linalg.norm(ends, axis=1).prod():
        return False  # Between nearly opposite points, an arc would leap the valley.
    furthest, ridge = np.square(ends).sum(axis=1).max(), []
    for fraction in _FRACTIONS:
        point = ends[0] + fraction * (ends[1] - ends[0])
        radii = np.sqrt(furthest + 2 * DEPTH * np.array([0.95, 0.3]))
        trials = np.vstack([np.outer(radii / max(np.linalg.norm(point), 1e-9), point), point])
        failing = next((trial for trial in trials if system.at(trial[None], level)[1][0] <= 0), None)
        if failing is None:
            return False
        ridge.append(failing)
    return system.confirms(ridge[0])


def _joined_anchors(system: System, anchors: Matrix) -> tuple[Integers, bool]:
    """Give each design point's mode, and say whether the calls sufficed to try every likely ridge."""
    rows, distances = range(len(anchors)), cdist(anchors, anchors)
    neighbours = np.argsort(distances, axis=1)[:, 1 : 1 + _NEIGHBOURS]
    pairs = {(min(first, second), max(first, second)) for first in rows for second in neighbours[first]}
    modes, checked = DisjointSet(rows), False
    with suppress(OutOfCallsError):
        heights = system.at(anchors, np.inf)[0] if pairs else np.zeros(1)
        for pair in map(list, sorted(pairs, key=lambda pair: (distances[pair], pair))):
            level = heights[pair].min() - DEPTH
            if not modes.connected(*pair) and _ridge_between(system, anchors[pair], level):
                modes.merge(*pair)
        checked = True
    return np.array([modes[row] for row in rows]), checked


def _labelled(
    system: System, failures: Failures, design: DesignPoints, calls: int, rng: np.random.Generator
) -> tuple[Integers, bool]:
    """Sort the failures into modes: by the design points if these explain them, and else by the draws."""
    points, masses, anchors = failures.points, failures.masses, design.points[design.relevant]
    cells = np.zeros(len(points), np.int64)
    if len(anchors):
        distances = distances_to_planes(points, anchors)
        cells = distances.argmin(axis=1)
        explained = masses @ (distances.min(axis=1) < _FAR_SHORT) > 0.95
        explained &= not design.overstate(np.exp(failures.log_probability))
        if explained and system.anchored:
            modes, checked = _joined_anchors(system, anchors)
            return modes[cells], checked
    # A light mode needs enough draws for its gap from the others to show.
    totals = np.bincount(cells, masses) + 1e-300
    evened = masses * (flattened(np.sqrt(totals)) / totals)[cells]
    count = min(max(200, 80 * len(anchors), int(2 * failures.effective_count)), _MOST_DRAWS)
    chosen = np.unique(resampled(evened, count, rng))
    positions = np.unique(system.inputs.space.positions(points[chosen])[0], axis=0, return_index=True)
    with system.margin.limited_to(calls):
        grouping = group_draws(_FailureTarget(system), positions[0], DEPTH, rng)
    labels = grouping.labels[_nearest(points, points[chosen[positions[1]]])]
    return _joined_by_peak(system, failures, labels, calls), grouping.checked


def _joined_by_peak(system: System, failures: Failures, labels: Integers, calls: int) -> Integers:
    """Join groups from which scouts climb to one design point. In many dimensions a path is easily missed."""
    groups = np.unique(labels)
    homes, peaks = np.arange(groups.max() + 1), np.empty((0, system.inputs.dimension))
    if len(groups) == 1:
        return labels
    heights = _heights(system, failures.points)
    with suppress(OutOfCallsError), system.margin.limited_to(calls + 20 * system.inputs.dimension):
        for group in groups:
            best = np.where(labels == group, heights, -np.inf).argmax()
            peak = design_point(system, failures.points[best])
            if _heights(system, peak[None])[0] < heights[best] - DEPTH:
                peak = failures.points[best]  # On its way inwards, the scout has left the inputs' mode.
            near = np.flatnonzero(np.linalg.norm(peaks - peak, axis=1) < _SAME_PEAK)
            homes[group] = homes[groups[near[0]]] if near.size else group
            peaks = np.vstack([peaks, peak])
    return homes[labels]


def _heights(system: System, points: Matrix) -> Vector:
    inputs = system.inputs
    return log_normal(points) if inputs.independent or inputs.costly else inputs.at(points)[1]


def _most_likely(
    system: System, failures: Failures, inside: NDArray[np.bool_], design: DesignPoints, calls: int
) -> Matrix:
    """Find for each mode the likeliest of its failures, its design points, and the edge on the way to its mean."""
    points, weights = failures.points, inside * failures.masses
    best = points[np.where(inside, _heights(system, points), -np.inf).argmax(axis=1)]
    design.scout_from(system, best, calls, misses=len(best))
    found = list(design.points)
    # This needs no slope, so it serves a flat or rough margin, and a corner where several limits meet.
    with suppress(OutOfCallsError):
        for mean in weights @ points / weights.sum(axis=1, keepdims=True):
            if system.at(mean[None])[1][0] <= 0:
                found.append(edge_towards_origin(system, mean))
    candidates = np.vstack([best, *found])
    homes = inside[:, _nearest(candidates, points)]
    return candidates[np.where(homes, _heights(system, candidates), -np.inf).argmax(axis=1)]


def find_mechanisms(
    system: System, failures: Failures, design: DesignPoints, calls: int, rng: np.random.Generator
) -> Mechanisms:
    points, masses = failures.points, failures.masses
    draws = resampled(masses, int(np.clip(failures.effective_count, _FEWEST_DRAWS, _MOST_DRAWS)), rng)
    if design.relevant.any():
        design.scout_from(system, points[np.unique(draws)], min(calls, system.left) // 2, misses=1)
    labels, checked = _labelled(system, failures, design, calls, rng)
    # A mode too light to get a draw is not listed.
    modes = np.unique(labels[draws])
    modes = modes[np.argsort(-np.bincount(labels, masses)[modes], kind="stable")]
    inside = labels == modes[:, None]
    shares = inside @ masses
    parts = [np.bincount(failures.families, row) for row in (inside - shares[:, None]) * masses]

    best = _most_likely(system, failures, inside, design, calls)
    return Mechanisms(
        system.inputs.space.positions(points[draws])[0],
        failures.margins[draws],
        inside[:, draws].argmax(axis=0),
        shares,
        np.linalg.norm(parts, axis=1),
        system.inputs.space.positions(best)[0],
        np.linalg.norm(best, axis=1),
        checked,
    )
