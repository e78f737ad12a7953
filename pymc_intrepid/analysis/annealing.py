"""Paths between the latents' normal fit and their exact density, for a bridge that cannot span the gap at once.

The fit errs a little in every latent, so with thousands the two hardly overlap. Along a path the mean log ratio takes
the place of its value at the start (Neal, 2001), and a bridge of paths in both directions is as exact as one of points.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intrepid.analysis.integrating import CALLS_IN_A_FIT
from pymc_intrepid.base.arrays import Matrix, Stream, Vector
from pymc_intrepid.kernels.latent.rotation import enter, turn
from pymc_intrepid.sampler.moves.latent.fitter import Fitter

_SPANNED = 4.0  # The variance of the log ratios that a bridge spans well.
_FEWEST_PATHS, _MOST_PATHS = 100, 1000  # In each direction.
_KICKS, _TRIAL_STEPS, _ACCEPTANCE = (1, 2, 4, 8), 12, 0.7


@dataclass(frozen=True, eq=False)
class Annealing:
    fitter: Fitter
    stream: Stream
    kicks: int
    steps: int

    @classmethod
    def across(cls, fitter: Fitter, variance: float, position: Vector, stream: Stream) -> Self | None:
        """For log ratios of this variance, if they need it and the calls allow. The position is a typical one."""
        if not variance > _SPANNED or fitter.problem.left < 2 * _FEWEST_PATHS * 4 * CALLS_IN_A_FIT:
            return None
        for kicks in _KICKS:
            if cls(fitter, stream, kicks, 1)._path(position, np.ones(_TRIAL_STEPS))[1] > _ACCEPTANCE:
                break
        affordable = (fitter.problem.left // (2 * _FEWEST_PATHS) - CALLS_IN_A_FIT) // (kicks + 1)
        return cls(fitter, stream, kicks, math.ceil(min(variance, affordable)))

    @property
    def paths(self) -> int:
        """That the calls allow in each direction. Each also has a call or two at its start."""
        return min(
            _MOST_PATHS, self.fitter.problem.left // (2 * (self.steps * (self.kicks + 1) + CALLS_IN_A_FIT))
        )

    def gains(self, positions: Matrix, *, from_fit: bool) -> Vector:
        """What the path from each position adds to its log ratio."""
        powers = np.arange(1, self.steps)[:: 1 if from_fit else -1] / self.steps
        return np.array([self._path(x, powers)[0] for x in np.array(positions, order="C")])

    def _path(self, position: Vector, powers: Vector) -> tuple[float, float]:
        """Its gain, and its trajectories' mean chance."""
        laplace = self.fitter.laplace
        hyper, gradient = np.empty(laplace.hyper.size), np.empty(position.size)
        weight = first = self.fitter.problem(position[None])[0] + enter(laplace, position, hyper)
        total = chances = 0.0
        for power in powers.tolist() if abs(first) < math.inf else ():
            weight, chance, _ = turn(
                laplace, hyper, weight, math.pi / 2, self.kicks, self.stream, gradient, power
            )
            total, chances = total + weight - first, chances + chance
        return total / (1 + powers.size), chances / max(1, powers.size)
