"""Charts on failures that the levels do not reach, above all those within the inputs' light modes.

Normal space has room for those modes only far out, as narrow spikes that no level reaches. So each is searched
by itself, and charts on its regions join the final sample's mixture.
"""

from dataclasses import dataclass, field
from itertools import compress

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_intrepid.approximation.mixture import flattened
from pymc_intrepid.base.arrays import Vector
from pymc_intrepid.base.charts import Chart, usual_degrees_of_freedom
from pymc_intrepid.reliability.design_points import LOG_RELEVANT
from pymc_intrepid.reliability.proposals import Mixture
from pymc_intrepid.reliability.regions import find_regions
from pymc_intrepid.reliability.samples import Failures
from pymc_intrepid.reliability.system import System

_LEAST_SHARE = 0.1
_MOST_WIDE_CHARTS = 8


@dataclass(eq=False)
class RemoteRegions:
    """These are charts that the final sample needs beside those that were fitted to the levels' failures."""

    charts: list[Chart] = field(default_factory=list)
    log_masses: list[float] = field(default_factory=list)  # First-order estimates of what each chart holds.
    weight: float = 0.0  # Of the modes that have any.
    unsearched: float = 0.0  # The weight of the modes for which there were no calls left.

    @property
    def log_probability(self) -> float:
        return float(logsumexp([-np.inf, *self.log_masses]))

    def add_wide_charts(self, failures: Failures) -> None:
        """For each of the heaviest of these, add the inputs' own shape, widened until such a point is typical."""
        for index in np.argsort(-failures.log_masses)[:_MOST_WIDE_CHARTS]:
            point = failures.points[index]
            scale = np.full(point.size, np.sqrt(np.mean(point**2)))
            self.charts.append(Chart(np.zeros(point.size), scale, usual_degrees_of_freedom(point.size)))
            self.log_masses.append(failures.log_masses[index])
        self.weight += float(np.exp(failures.log_probability))

    def joined_to(self, mixture: Mixture, log_probability: float) -> Mixture:
        """Join these charts to a mixture for the other failures, which have about this log probability."""
        share = softmax([self.log_probability, log_probability])[0].clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
        own: Vector = flattened(softmax(self.log_masses))
        return Mixture(mixture.charts + self.charts, np.append((1 - share) * mixture.weights, share * own))


def find_remote_regions(
    system: System, log_probability: float, calls: int, rng: np.random.Generator
) -> RemoteRegions:
    """Search the light modes. `log_probability` is that of the failures so far, which decides what matters."""
    found = find_regions(system, system.inputs.light_modes, log_probability, calls, rng)
    log_masses, modes = found.log_masses, {mode for mode, _ in found.regions}
    kept = log_masses > log_masses.max(initial=log_probability) + LOG_RELEVANT
    weight = float(sum(np.exp(mode.log_weight) for mode in modes))
    charts = list(compress(found.charts, kept))
    return RemoteRegions(charts, log_masses[kept].tolist(), weight, found.unsearched)
