"""Which mode each draw belongs to.

A peak is a mode of its own if every path found from it to a higher one falls `depth` nats below it. The paths
run between landmarks. One is the summit of each piece of the draws, often their mean: in high dimensions
draws lie so far below the peak that a line between two of them can rise over a valley. In a few dimensions
many draws are landmarks too, which tells apart modes that no plane separates.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from pymc_intrepid.analysis.cuts import MOST_PIECES, Pieces, cut_into_pieces, groups_of
from pymc_intrepid.analysis.hidden_gaps import HiddenGaps
from pymc_intrepid.analysis.landmarks import Landmarks, place_landmarks
from pymc_intrepid.analysis.paths import Paths
from pymc_intrepid.analysis.target import ModeTarget
from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.periods import unrolled
from pymc_intrepid.core.evaluator import OutOfCallsError
from pymc_intrepid.model.graph.layout import Values

_PARTNERS = 4
_MOST_STATES = 16


@dataclass(frozen=True, eq=False)
class Grouping:
    """The mode of each draw, and how far the calls sufficed to check it."""

    labels: Integers  # Mode 0 has the most draws.
    checked: bool  # False if calls ran out before each valley had been tried.
    searched: bool = True  # False if they ran out while looking for paths round the valleys.
    strays: int = 0  # Draws in modes too light to list, which count with the nearest mode.


class _Basins:
    """Sets of landmarks, each named by its highest."""

    def __init__(self, heights: Vector) -> None:
        self.heights = heights
        self.peaks = np.arange(heights.size)

    def level(self, first: int, second: int, depth: float) -> float:
        """How high a path between two landmarks must stay to join their basins."""
        return float(self.heights[self.peaks[[first, second]]].min() - depth)

    def apart(self, first: int, second: int) -> bool:
        return bool(self.peaks[first] != self.peaks[second])

    def join(self, first: int, second: int) -> None:
        lower, higher = sorted(self.peaks[[first, second]], key=lambda peak: self.heights[peak])
        self.peaks[self.peaks == lower] = higher


def group_draws(
    target: ModeTarget,
    positions: Matrix,
    depth: float,
    rng: np.random.Generator,
    others: Values | None = None,
    *,
    hidden_gaps: bool = False,
) -> Grouping:
    """Label rows of positions, for any density, within the calls that its evaluator has left.

    `others` holds each draw's values of the variables that are not in a position. With `hidden_gaps`, spare calls go
    into a search for gaps that the draws alone do not show.
    """
    positions = unrolled(positions, target.periods)
    hints = HiddenGaps(
        target,
        target.points_left // 2,
        depth,
        rng,
        lambda part, points: group_draws(part, points, depth, rng).labels,
    )
    # Which values of the others to sum the density over is not known until there are pieces.
    pieces = cut_into_pieces(positions, depth, rng, hints if hidden_gaps and not others else None)
    summed = _choose_states(target, pieces, others) if others else True
    labels = np.empty(len(positions), np.int64)
    for index, members in enumerate(pieces.members):
        labels[members] = index
    probes = int(np.clip(target.points_left // (12 * len(pieces.members)), 3, 31))
    paths = Paths(target, pieces, _spread_within(positions, pieces), probes, rng)
    try:
        landmarks = place_landmarks(paths, positions, thorough=summed)
        if len(pieces.members) > MOST_PIECES and _mostly_apart(paths, landmarks, depth):
            return Grouping(heaviest_first(labels), checked=True)
    except OutOfCallsError:
        return without_strays(labels, positions / paths.scale, checked=False, searched=False)
    basins, checked, searched = _Basins(landmarks.heights), False, False
    with suppress(OutOfCallsError):
        _join_neighbours(paths, landmarks, basins, depth)
        _join_basins(paths, landmarks, basins, depth, None)
        checked = True
        _join_basins(paths, landmarks, basins, depth, positions)
        searched = True
    labels = landmarks.label_draws(paths, positions, basins.peaks)
    return without_strays(labels, positions / paths.scale, checked, searched)


def _choose_states(target: ModeTarget, pieces: Pieces, others: Values) -> bool:
    """Sum the density over each piece's commonest states, and say whether those are nearly all there are."""
    rows = np.hstack([values.reshape(len(values), -1) for values in others.values()])
    _, examples, kinds = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    kinds, each = kinds.ravel(), max(1, _MOST_STATES // len(pieces.members))
    chosen = np.arange(examples.size)
    if examples.size > _MOST_STATES:
        counts = [np.bincount(kinds[members]) for members in pieces.members[:MOST_PIECES]]
        chosen = np.unique([k for count in counts for k in np.argsort(-count)[:each] if count[k]])
    target.states = [{name: values[examples[kind]] for name, values in others.items()} for kind in chosen]
    return bool(np.isin(kinds, chosen).mean() > 0.99)


def _spread_within(positions: Matrix, pieces: Pieces) -> Vector:
    large = [members for members in pieces.members if members.size > 1]
    squares = sum((positions[members].var(axis=0) * members.size for members in large), np.zeros(1))
    within = np.sqrt(squares / max(1, sum(members.size for members in large)))
    overall = positions.std(axis=0)
    return np.where(within > 1e-9 * overall, within, np.where(overall > 0, overall, 1.0))


def _mostly_apart(paths: Paths, landmarks: Landmarks, depth: float) -> bool:
    """Whether valleys lie between a sample of the pieces and their nearest neighbours."""
    points, heights = landmarks.points, landmarks.heights
    sample = paths.rng.choice(len(points), 48, replace=False)
    nearest = KDTree(points / paths.scale).query(points[sample] / paths.scale, 2)[1][:, 1]
    joined = [
        paths.straight(points[first], points[second], min(heights[first], heights[second]) - depth)
        for first, second in zip(sample, nearest, strict=True)
    ]
    return bool(np.mean(joined) < 0.25)


def _join_neighbours(paths: Paths, landmarks: Landmarks, basins: _Basins, depth: float) -> None:
    """Flood the short lines between landmarks from the top down."""
    if not len(landmarks.edges):
        return
    starts, ends = landmarks.points[landmarks.edges.T]
    passes = np.minimum(paths.lowest(starts, ends, 3), landmarks.heights[landmarks.edges].min(axis=1))
    for edge in np.argsort(-passes, kind="stable"):
        first, second = landmarks.edges[edge]
        level = basins.level(first, second, depth)
        promising = basins.apart(first, second) and passes[edge] > level
        if promising and paths.straight(starts[edge], ends[edge], level):
            basins.join(first, second)


def _join_basins(
    paths: Paths, landmarks: Landmarks, basins: _Basins, depth: float, positions: Matrix | None
) -> None:
    """Try the shortest lines from each basin to a few others. Given the draws, bend them round obstacles."""
    tried: set[tuple[int, int]] = set()
    joined = True
    while joined:
        joined = False
        peaks = np.unique(basins.peaks)
        for peak in peaks[np.argsort(basins.heights[peaks])]:
            if basins.peaks[peak] != peak:
                continue
            for first, second in _shortest_lines(paths, landmarks, basins, peak, depth):
                if (line := (min(first, second), max(first, second))) in tried:
                    continue
                tried.add(line)
                start, end = landmarks.points[[first, second]]
                level = basins.level(first, second, depth)
                if (
                    paths.straight(start, end, level)
                    if positions is None
                    else paths.detour(start, end, level, positions[landmarks.draws_about(first, second)])
                ):
                    basins.join(first, second)
                    joined = True
                    break


def _shortest_lines(
    paths: Paths, landmarks: Landmarks, basins: _Basins, peak: int, depth: float
) -> list[tuple[int, int]]:
    heights, inside = basins.heights, basins.peaks == peak
    own, foreign = np.flatnonzero(inside), np.flatnonzero(~inside)
    if not foreign.size:
        return []
    levels = np.minimum(heights[peak], heights[basins.peaks[foreign]]) - depth
    steps = paths.step(landmarks.points[own, None], landmarks.points[foreign]) / paths.scale
    lengths = np.square(steps).sum(axis=-1)
    lengths[np.minimum.outer(heights[own], heights[foreign]) < levels] = np.inf
    shortest = lengths.min(axis=0)
    order = np.argsort(shortest, kind="stable")[: np.count_nonzero(shortest < np.inf)]
    firsts = np.sort(np.unique(basins.peaks[foreign[order]], return_index=True)[1])[:_PARTNERS]
    return [(int(own[np.argmin(lengths[:, index])]), int(foreign[index])) for index in order[firsts]]


def heaviest_first(labels: Integers) -> Integers:
    _, inverse, counts = np.unique(labels, return_inverse=True, return_counts=True)
    return np.argsort(np.argsort(-counts, kind="stable"))[inverse]


def without_strays(labels: Integers, standard: Matrix, checked: bool, searched: bool) -> Grouping:
    """The grouping in which a mode with very few draws counts with its nearest neighbour."""
    labels = heaviest_first(labels)
    # A few draws in a tail clump by chance, and only a path shows that they are no mode.
    fewest = min(5, 0.004 * labels.size) if searched else min(15, 0.01 * labels.size)
    stray = np.bincount(labels)[labels] < fewest
    if not 0 < stray.mean() < 0.02:
        return Grouping(labels, checked, searched)
    kept = np.concatenate([members[:200] for members in groups_of(labels) if not stray[members[0]]])
    labels[stray] = labels[kept[KDTree(standard[kept]).query(standard[stray])[1]]]
    return Grouping(heaviest_first(labels), checked, searched, int(stray.sum()))
