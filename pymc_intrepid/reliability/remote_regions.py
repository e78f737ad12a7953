"""Charts on failures that the levels do not reach, above all those within the inputs' light modes.

Normal space has room for those modes only far out, as narrow spikes that no level reaches. So each is searched
in a normal space of its own, and its design points join the final sample's mixture.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from pymc_intrepid.approximation.mixture import flattened
from pymc_intrepid.base.arrays import Vector
from pymc_intrepid.base.charts import Chart, usual_degrees_of_freedom
from pymc_intrepid.reliability.design_points import (
    LOG_RELEVANT,
    DesignPoints,
    failing,
    scouting_calls,
    widened_points,
)
from pymc_intrepid.reliability.importance import Mixture
from pymc_intrepid.reliability.known_failures import KnownFailures
from pymc_intrepid.reliability.system import System

_FEWEST_WIDENED, _MOST_WIDENED = 50, 200
_LEAST_WIDENING, _MOST_WIDENING = 1.5, 4.5
_LEAST_SHARE = 0.1
_MOST_WIDE_CHARTS = 8


@dataclass(eq=False)
class RemoteRegions:
    charts: list[Chart] = field(default_factory=list)
    log_masses: list[float] = field(default_factory=list)  # First-order estimates of what each chart holds.
    weight: float = 0.0  # Of the modes that have any.
    unsearched: float = 0.0  # The weight of the modes for which there were no calls left.

    @property
    def log_probability(self) -> float:
        return float(logsumexp([-np.inf, *self.log_masses]))

    def add_wide_charts(self, known_failures: KnownFailures) -> None:
        """For the heaviest of these, the inputs' own shape, widened until such a point is typical."""
        for index in np.argsort(-known_failures.log_masses)[:_MOST_WIDE_CHARTS]:
            point = known_failures.points[index]
            scale = np.full(point.size, np.sqrt(np.mean(point**2)))
            self.charts.append(Chart(np.zeros(point.size), scale, usual_degrees_of_freedom(point.size)))
            self.log_masses.append(known_failures.log_masses[index])
        self.weight += float(np.exp(known_failures.log_probability))

    def joined_to(self, mixture: Mixture, log_probability: float) -> Mixture:
        """With a mixture for the other failures, which have about this log probability."""
        share = softmax([self.log_probability, log_probability])[0].clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
        own: Vector = flattened(softmax(self.log_masses))
        return Mixture(mixture.charts + self.charts, np.append((1 - share) * mixture.weights, share * own))


def find_remote_regions(
    system: System, log_probability: float, calls: int, rng: np.random.Generator
) -> RemoteRegions:
    """`log_probability` is that of the failures found so far, which decides what is too light to matter."""
    found, dimension, stop = RemoteRegions(), system.inputs.dimension, system.calls + calls
    for mode in system.inputs.light_modes:
        floor = max(log_probability, found.log_probability) + LOG_RELEVANT - mode.log_weight
        if floor > 0:
            break
        count = min(_MOST_WIDENED, (stop - system.calls) // (2 * system.point_price))
        if count < _FEWEST_WIDENED:
            found.unsearched += float(np.exp(mode.log_weight))
            continue
        local = replace(system, inputs=system.inputs.within(mode))
        widening = float(np.clip(-ndtri(np.exp(floor)) / 1.2, _LEAST_WIDENING, _MOST_WIDENING))
        design = DesignPoints(np.empty((0, dimension)), log_probability=floor - LOG_RELEVANT)
        with system.margin.limited_to(stop - system.calls):
            failures = failing(local, widened_points(count, dimension, widening, rng))
            design.scout_from(local, failures, scouting_calls(dimension), misses=2)
        for point, log_mass in zip(
            design.points[design.relevant], design.log_masses[design.relevant], strict=True
        ):
            centre = mode.centre + point @ mode.axes
            found.charts.append(
                Chart(centre, np.ones(dimension), usual_degrees_of_freedom(dimension), mode.axes)
            )
            found.log_masses.append(mode.log_weight + log_mass)
        found.weight += float(np.exp(mode.log_weight) * design.relevant.any())
        found.unsearched += float(np.exp(mode.log_weight) * design.unfinished)
    return found
