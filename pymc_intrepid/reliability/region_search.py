"""A search for the ways to fail that takes few calls: for an emulator's blind spots, and for the inputs' light modes.

Probes go far out in directions at right angles to each other, so that any half-space that matters holds some. A scout
then climbs the real margin from each failure that the regions found so far do not explain.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtri

from pymc_intrepid.approximation.subspace import distinct_directions
from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.core.evaluator import OutOfCallsError
from pymc_intrepid.reliability.design_points import FURTHEST_SCORE, LOG_RELEVANT, SLACK, distances_to_planes
from pymc_intrepid.reliability.frugal_scouts import Region, Scout, by_signs, by_slopes

_PROBE_SHARE, _MOST_PROBES = 0.1, 150  # Of the search's calls, in each round.
_ROUNDS, _MOST_MISSES, _MOST_AT_ONCE = 4, 3, 6
_LEAST_REACH, _MOST_REACH = 2.5, 5.5
_SAME_DIRECTION = 0.5  # As a cosine.
_CLEARANCE = 1.0  # A probe stays this far from known regions, whose failures would hide any other.


class RegionSearch:
    """This is the search within one mode. It knows the real `margins` at these `points`, and `call` gives more.

    `expects` says at which points the emulator predicts failure, and `log_probability` is the figure so far.
    """

    def __init__(
        self,
        call: Callable[[Matrix], Vector],
        expects: Callable[[Matrix], NDArray[np.bool_]],
        points: Matrix,
        margins: Vector,
        log_probability: float,
        rng: np.random.Generator,
    ) -> None:
        self._call, self.points, self.margins, self._rng = call, points, margins, rng
        self._expects, self._log_probability, self._most, self._missed = expects, log_probability, 0, 0
        self._starts = margins <= 0  # The failures that no scout has been to.
        self.regions: list[Region] = []
        self.finished = False

    def run(self, expected: Matrix, calls: int) -> None:
        """Search with at most so many calls, beginning near the design points that the emulator has `expected`."""
        dimension, self._most = self.points.shape[1], len(self.points) + calls
        pairs = max(dimension, min(int(_PROBE_SHARE * calls), _MOST_PROBES) // 2)
        with suppress(OutOfCallsError):
            for turn in range(_ROUNDS):
                known = self.regions if turn else [Region.beyond(point) for point in expected]
                probes = self._apart(self._probes(min(pairs, self._left // 2)), known)
                hidden = (self._ask(probes, starts=True) <= 0).any()
                self.finished = False
                self._scout([] if turn else self._nearest(expected))
                found = self._follow_unexplained()
                self.finished = True
                if not found and (turn or not hidden):
                    return

    @property
    def _left(self) -> int:
        return self._most - len(self.points)

    @property
    def unexplained(self) -> Matrix:
        """The real failures that lie in no region that a scout has settled."""
        return self.points[(self.margins <= 0) & (self._shortfalls(settled=True) > 0)]

    def _shortfalls(self, *, settled: bool = False) -> Vector:
        regions = [region for region in self.regions if region.settled or not settled]
        # A plane is less sure the further one goes along it.
        rows = [
            x.shortfall(self.points) - 0.6 * x.blur * np.linalg.norm(self.points - x.anchor, axis=1)
            for x in regions
        ]
        return np.min([np.full(len(self.points), 1e3), *rows], axis=0) - SLACK

    def _ask(self, points: Matrix, *, starts: bool = False) -> Vector:
        if not 0 < len(points) <= self._left:
            raise OutOfCallsError
        points = np.clip(points, -FURTHEST_SCORE - 0.5, FURTHEST_SCORE + 0.5)
        margins = self._call(points)
        self.points, self.margins = np.vstack([self.points, points]), np.append(self.margins, margins)
        self._starts = np.append(self._starts, starts & (margins <= 0))
        return margins

    def _probes(self, pairs: int) -> Matrix:
        """Probes are both ends of random frames' axes. At a radius of r√d, a frame meets every half-space within r."""
        dimension = self.points.shape[1]
        frames = np.linalg.qr(self._rng.standard_normal((1 + pairs // dimension, dimension, dimension)))[0]
        reach = np.clip(0.5 - ndtri(min(np.exp(self._log_probability), 0.5)), _LEAST_REACH, _MOST_REACH)
        axes = frames.reshape(-1, dimension)[:pairs] * reach * np.sqrt(dimension)
        axes[dimension:] *= self._rng.uniform(0.6, 1.2, (len(axes[dimension:]), 1))
        return np.vstack([axes, -axes])

    @staticmethod
    def _apart(points: Matrix, regions: list[Region]) -> Matrix:
        for region in regions:
            plane = Region.beyond(region.anchor)
            depths = np.maximum(_CLEARANCE - plane.shortfall(points), 0)
            depths *= region.shortfall(points) < _CLEARANCE
            points = points - depths[:, None] * plane.normals
        return np.clip(points, -FURTHEST_SCORE, FURTHEST_SCORE)

    def _nearest(self, anchors: Matrix) -> list[int]:
        """For a few of these in unlike directions, find the nearest real failure beyond the tangent plane."""
        anchors = anchors[distinct_directions(anchors, _SAME_DIRECTION)][:_MOST_AT_ONCE]
        beyond = self._starts[:, None] & (distances_to_planes(self.points, anchors) < SLACK)
        gaps = np.where(beyond, np.linalg.norm(self.points[:, None] - anchors, axis=2), np.inf)
        return np.unique(gaps.argmin(axis=0)[beyond.any(axis=0)]).tolist() if gaps.size else []

    def _follow_unexplained(self) -> bool:
        """Send scouts until all failures are explained, or several in a row find nothing new. Say if any did."""
        self._missed, found = min(self._missed, _MOST_MISSES - 1), False
        while (
            self._missed < _MOST_MISSES and (left := self._starts & ((gaps := self._shortfalls()) > 0)).any()
        ):
            radii = np.linalg.norm(self.points, axis=1)
            # By turns the failure that is least like any known, and the likeliest.
            scores = -radii if len(self.regions) % 2 else gaps / (1 + radii)
            self._scout([int(np.where(left, scores, -np.inf).argmax())])
            anchor = self.regions[-1].anchor
            log_mass = float(log_ndtr(-np.linalg.norm(anchor)))
            new = all(region.shortfall(anchor[None])[0] > SLACK for region in self.regions[:-1])
            new = new and log_mass > self._log_probability + LOG_RELEVANT
            new = new and not self._expects(anchor[None] * (1 + SLACK / max(np.linalg.norm(anchor), 1.0)))[0]
            self._missed, found = 0 if new else self._missed + 1, found or new
        return found

    def _climb(self, region: Region, margin: float, others: list[Region]) -> Scout:
        yield from by_slopes(region, margin)
        if not region.settled:
            safe = self.points[self.margins > 0]
            yield from by_signs(region, safe, lambda points: self._apart(points, others), self._rng)

    def _scout(self, rows: list[int]) -> None:
        """Climb from these failures side by side."""
        others, regions = list(self.regions), [Region.beyond(self.points[row]) for row in rows]
        self.regions += regions
        self._starts[rows] = False
        scouts = [self._climb(x, self.margins[row], others) for x, row in zip(regions, rows, strict=True)]
        asking = {scout: next(scout) for scout in scouts}
        while asking:
            edges = np.cumsum([len(points) for points in asking.values()])
            answers = np.split(self._ask(np.vstack(list(asking.values()))), edges[:-1])
            for scout, margins in zip(list(asking), answers, strict=True):
                try:
                    asking[scout] = scout.send(margins)
                except StopIteration:
                    del asking[scout]
