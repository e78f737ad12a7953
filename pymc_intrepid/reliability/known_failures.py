"""Failures that were found without the mixture, which show what its draws do not reach.

An importance sample cannot show the weights that it never met. Other samples can: those of the levels, which
follow the failures' own distribution, and those from widened inputs, whose weights are known.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.kernels.atlas import Atlas, mixture_at


@dataclass(frozen=True, eq=False)
class KnownFailures:
    """Each stands for a probability of exp(`log_masses`)."""

    points: Matrix
    log_densities: Vector
    log_masses: Vector

    @property
    def log_probability(self) -> float:
        return float(logsumexp(np.append(self.log_masses, -np.inf)))

    def beyond(self, atlas: Atlas, log_weight: float) -> "KnownFailures":
        """Those that would have a larger weight than this, if the mixture drew them."""
        kept = self.log_densities - mixture_at(atlas, self.points)[0] > log_weight
        return KnownFailures(self.points[kept], self.log_densities[kept], self.log_masses[kept])
