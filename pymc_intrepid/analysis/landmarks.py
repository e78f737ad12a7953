"""The points between which paths are tried, and the draws that each stands for."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from pymc_intrepid.analysis.cuts import MOST_PIECES, whitened
from pymc_intrepid.analysis.paths import Paths
from pymc_intrepid.base.arrays import Integers, Matrix, Vector

# Beyond this, near neighbours are too far apart for lines between them to follow a curved mode.
LARGEST_COVERED_DIMENSION = 6
_MOST_LANDMARKS, _FEWEST_LANDMARKS = 400, 40
_NEIGHBOURS = 6


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Each piece's summit, and in a few dimensions some of its draws, with their log densities."""

    points: Matrix
    heights: Vector
    edges: Integers  # Pairs of neighbours within a piece.
    nearest: Integers  # For each draw, a few landmarks of its piece, the nearest first.

    def draws_about(self, first: int, second: int) -> Integers:
        about = np.flatnonzero(((self.nearest == first) | (self.nearest == second)).any(axis=1))
        return about[:: 1 + about.size // 4096] if about.size > 1 else np.arange(len(self.nearest))[:4096]

    def label_draws(self, paths: Paths, positions: Matrix, modes: Integers) -> Integers:
        """Give each draw the mode of the nearest landmark that no valley hides from it."""
        choices = modes[self.nearest]
        labels = choices[:, 0].copy()
        doubtful = np.flatnonzero((choices != choices[:, :1]).any(axis=1))
        probes, width = 5, choices.shape[1]
        doubtful = doubtful[: paths.target.points_left // (probes * width + 1)]
        if doubtful.size:
            starts, ends = positions[doubtful], self.nearest[doubtful]
            lowest = paths.lowest(np.repeat(starts, width, 0), self.points[ends.ravel()], probes)
            passes = np.minimum(lowest.reshape(-1, width), self.heights[ends])
            passes = np.minimum(passes, paths.target(starts)[:, None])
            labels[doubtful] = choices[doubtful, np.argmax(passes, axis=1)]
        return labels


def place_landmarks(paths: Paths, positions: Matrix, *, thorough: bool) -> Landmarks:
    target, pieces = paths.target, paths.pieces.members
    total = min(_MOST_LANDMARKS, target.points_left // (2 * (3 * _NEIGHBOURS + paths.probes)))
    covered = thorough and positions.shape[1] <= LARGEST_COVERED_DIMENSION
    covered &= total >= _FEWEST_LANDMARKS and len(pieces) <= MOST_PIECES
    if not covered and len(pieces) == 1:
        return Landmarks(
            positions[:1], np.zeros(1), np.zeros((0, 2), int), np.zeros((len(positions), 1), int)
        )
    candidates = int(np.clip(target.points_left // (18 * len(pieces)), 1, 16 if covered else 400))
    points, heights, edges = [], [], [np.zeros((0, 2), np.int64)]
    nearest, placed = np.empty((len(positions), 3 if covered else 1), np.int64), 0
    for members in pieces:
        draws = positions[members]
        own, height = _summit(paths, draws, candidates, hollow=paths.pieces.hollow[members[0]])
        nearest[members] = placed
        count = min(total * members.size // len(positions), members.size // 3) if covered else 0
        if count > 1:
            whitening = whitened(draws)[1]
            white = (draws - own) @ whitening
            chosen = _spread_out(white, count, paths.rng)
            own, height = np.vstack([own, draws[chosen]]), np.append(height, target(draws[chosen]))
            tree = KDTree((own - own[0]) @ whitening)
            neighbours = tree.query(tree.data, min(_NEIGHBOURS + 1, tree.n))[1]
            pairs = np.column_stack([np.repeat(np.arange(tree.n), neighbours.shape[1]), neighbours.ravel()])
            edges.append(placed + np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]]), axis=0))
            nearest[members] += np.minimum(tree.query(white, 3)[1], tree.n - 1)
        points.append(own)
        heights.append(height)
        placed += len(own)
    return Landmarks(np.vstack(points), np.concatenate(heights), np.vstack(edges), nearest)


def _summit(paths: Paths, draws: Matrix, count: int, *, hollow: bool) -> tuple[Matrix, Vector]:
    """The highest of some draws and their mean. The mean of a hollow piece may lie in another mode."""
    candidates = draws[:: -(-len(draws) // count)]
    if len(draws) > 1 and not hollow:
        candidates = np.vstack([draws.mean(axis=0), candidates])
    heights = paths.target(candidates)
    highest = heights.argmax(keepdims=True)
    return candidates[highest], heights[highest]


def _spread_out(white: Matrix, count: int, rng: np.random.Generator) -> Integers:
    """Distinct points, each drawn in proportion to its squared distance from the others."""
    from sklearn.cluster import kmeans_plusplus  # Slow to import.

    pool = rng.permutation(np.unique(white, axis=0, return_index=True)[1])[:4000]
    seeding = {"n_local_trials": 1, "random_state": rng.integers(2**32)}
    return pool[kmeans_plusplus(white[pool], min(count, pool.size), **seeding)[1]]
