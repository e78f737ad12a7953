"""The ways to fail that probes and frugal scouts find, each within one mode of the inputs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.base.charts import Chart
from pymc_intrepid.reliability.design_points import FURTHEST_SCORE, LOG_RELEVANT, Widened
from pymc_intrepid.reliability.frugal_scouts import Region
from pymc_intrepid.reliability.light_modes import LightMode
from pymc_intrepid.reliability.proposals import chart_at
from pymc_intrepid.reliability.region_search import RegionSearch
from pymc_intrepid.reliability.system import System

_MOST_WIDENED, _WIDEST = 200, 3.0


def _within(mode: LightMode, points: Matrix) -> Matrix:
    return np.linalg.solve(mode.axes.T, (points - mode.centre).T).T


def _from_within(mode: LightMode, function: Callable[[Matrix], Any], points: Matrix) -> Any:
    return function(mode.centre + points @ mode.axes)


@dataclass(eq=False)
class Regions:
    """These are the regions of failure that a search has found, each in the coordinates of its own mode."""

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
    def charts(self) -> list[Chart]:
        return [chart_at(x, mode.axes) for x, (mode, _) in zip(self.anchors, self.regions, strict=True)]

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


def find_regions(
    system: System,
    modes: list[LightMode],
    log_probability: float,
    calls: int,
    rng: np.random.Generator,
    expected: Matrix | None = None,
    expects: Callable[[Matrix], NDArray[np.bool_]] = lambda points: np.zeros(len(points), bool),
) -> Regions:
    """Search those of the modes that matter beside this probability, with at most so many `calls`.

    The search begins with the system's `tested` points. In a mode that has all the probability, an emulator may have
    `expected` design points. `expects` says at which points it predicts failure.
    """
    dimension, stop, found = system.inputs.dimension, system.calls + calls, Regions()
    modes = [mode for mode in modes if mode.log_weight > log_probability + LOG_RELEVANT]
    for mode in modes:
        bulk, call = mode.log_weight == 0, partial(_from_within, mode, system.test)
        count = int((1.0 if mode is modes[-1] else 0.6) * (stop - system.calls)) // system.point_price
        # Probes go far out, so they would miss a failure in the midst of a mode where no call has been.
        if widened := 0 if bulk else min(count // 10, _MOST_WIDENED):
            call(Widened(dimension, _WIDEST).points(widened, rng))
        points, margins = system.tested
        near = (abs(points := _within(mode, points)).max(axis=1) <= FURTHEST_SCORE) | bulk
        share, predicts = log_probability - mode.log_weight, partial(_from_within, mode, expects)
        search = RegionSearch(call, predicts, points[near], margins[near], share, rng)
        search.run(expected if bulk and expected is not None else points[:0], count - widened)
        found.regions += [(mode, region) for region in search.regions]
        found.complete &= not len(search.unexplained)
        if bulk and not search.finished:
            found.unexplained = search.unexplained
        elif not search.finished:
            found.unsearched += float(np.exp(mode.log_weight))
    return found


@dataclass(eq=False)
class EmulatedSystem(System):
    """This system's margin is that of the real regions, helped by the emulator only if they leave failures out."""

    real: Regions = field(default_factory=Regions)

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
