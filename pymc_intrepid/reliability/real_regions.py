"""The ways to fail that real calls have found, in the inputs' bulk and in each of their light modes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, softmax

from pymc_intrepid.approximation.mixture import flattened
from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.base.charts import Chart, usual_degrees_of_freedom
from pymc_intrepid.reliability.design_points import FURTHEST_SCORE, LOG_RELEVANT
from pymc_intrepid.reliability.frugal_scouts import Region
from pymc_intrepid.reliability.importance import Mixture
from pymc_intrepid.reliability.light_modes import LightMode
from pymc_intrepid.reliability.real_search import RealSearch
from pymc_intrepid.reliability.system import System


def _within(mode: LightMode, points: Matrix) -> Matrix:
    return np.linalg.solve(mode.axes.T, (points - mode.centre).T).T


def _from_within(mode: LightMode, function: Callable[[Matrix], Any], points: Matrix) -> Any:
    return function(mode.centre + points @ mode.axes)


@dataclass(eq=False)
class RealRegions:
    """Each region is in the coordinates of its own mode of the inputs. Without a search there are none."""

    regions: list[tuple[LightMode, Region]] = field(default_factory=list)
    unexplained: Matrix | None = None  # The failures that are left, if the search of the bulk was cut short.
    complete: bool = True  # Whether the regions explain every real failure.
    unsearched: float = 0.0  # The weight of the light modes whose search was cut short.

    @property
    def anchors(self) -> list[Vector]:
        return [mode.centre + region.anchor @ mode.axes for mode, region in self.regions]

    @property
    def log_masses(self) -> Vector:
        return np.array([mode.log_weight + log_ndtr(-np.linalg.norm(x.anchor)) for mode, x in self.regions])

    @property
    def mixture(self) -> Mixture:
        charts = [
            Chart(anchor, np.ones(anchor.size), usual_degrees_of_freedom(anchor.size), mode.axes)
            for anchor, (mode, _) in zip(self.anchors, self.regions, strict=True)
        ]
        return Mixture(charts, flattened(softmax(self.log_masses)))

    def _safeties(self, points: Matrix) -> Matrix:
        rows = []
        for mode, region in self.regions:
            local = _within(mode, points)
            outside = np.linalg.norm(local, axis=1) - np.sqrt(points.shape[1]) - FURTHEST_SCORE
            rows.append(np.maximum(region.shortfall(local), outside) / region.blur)
        return np.reshape(rows, (len(rows), len(points)))

    def safety(self, points: Matrix) -> Vector:
        """How far each point is from the nearest region, in that region's blurs."""
        return self._safeties(points).min(axis=0, initial=np.inf)

    def log_emphasis(self, points: Matrix) -> Vector:
        """A factor that gives light regions more than their share of the calls, so that each gets some."""
        return -0.5 * self.log_masses[self._safeties(points).argmin(axis=0)]


def find_real_regions(
    call: Callable[[Matrix], Vector],
    known: tuple[Matrix, Vector],
    expected: Matrix,
    expects: Callable[[Matrix], NDArray[np.bool_]],
    log_probability: float,
    system: System,
    calls: int,
    rng: np.random.Generator,
) -> RealRegions:
    """Search with at most so many `calls`, given the `known` points and margins.

    The emulator has `expected` design points, and `expects` says at which points it predicts failure.
    """
    dimension, stop, found = system.inputs.dimension, system.calls + calls, RealRegions()
    light = [x for x in system.inputs.light_modes if x.log_weight > log_probability + LOG_RELEVANT]
    bulk = LightMode(0.0, np.zeros(dimension), np.eye(dimension))
    for place, mode in enumerate([bulk, *light]):
        points = _within(mode, known[0])
        near = (abs(points).max(axis=1) <= FURTHEST_SCORE) | (mode is bulk)
        search = RealSearch(
            partial(_from_within, mode, call),
            partial(_from_within, mode, expects),
            points[near],
            known[1][near],
            log_probability - mode.log_weight,
            rng,
        )
        share = 0.6 if place < len(light) else 1.0
        search.run(expected if mode is bulk else expected[:0], int(share * (stop - system.calls)))
        found.regions += [(mode, region) for region in search.regions]
        found.complete &= not len(search.unexplained)
        if not search.finished:
            if mode is bulk:
                found.unexplained = search.unexplained
            else:
                found.unsearched += float(np.exp(mode.log_weight))
    return found


@dataclass(eq=False)
class EmulatedSystem(System):
    """A system whose margin is that of the real regions, helped by the emulator only if they leave failures out."""

    real: RealRegions = field(default_factory=RealRegions)

    @property
    def anchored(self) -> bool:
        """Real regions that explain every failure tell the modes apart, unless the inputs have several."""
        return super().anchored or (
            not self.inputs.independent and self.real.complete and not self.inputs.atlas.modes.any()
        )

    def margins(self, positions: Matrix) -> Vector:
        if not self.real.regions:
            return super().margins(positions)
        safety = self.real.safety(self.inputs.space.points(positions))
        margins = safety if self.real.complete else super().margins(positions)
        return np.where((margins > 0) & (safety <= 0), safety, margins)
