"""How far Laplace's approximation errs at some hyperparameters, against its error at others.

The search sees only the approximation. Where each latent has little data, as with one binary outcome, it can hide a
whole tail or mode, and a trial that never gets there mixes well.

With u held, the change of the log weight between two places bounds the change of the error: from below for draws of u
at the first, and from above for draws at the second. Places in between narrow those bounds.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.options import MINOR
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.latent.rotation import turn
from pymc_intrepid.sampler.moves.latent.fitter import Fitter
from pymc_intrepid.sampler.plan import stream_from

_DISCARDED, _KEPT, _MOST_TRAJECTORIES, _MOST_KICKS = 3, 5, 30, 32
_MOST_STATIONS = 10
_CLOSE = 1.0  # In nats, bounds that are narrow enough.
_FAR = 1e9


class _Station(NamedTuple):
    hyper: Vector
    standards: Matrix  # Draws of u there,
    errors: Vector  # and each one's log weight, less the approximation.


class Gauge:
    """It measures from the hyperparameters of one position, whose latents must be typical."""

    def __init__(
        self, approximate: Problem, fitter: Fitter, position: Vector, kicks: float, rng: np.random.Generator
    ) -> None:
        self.approximate, self.fitter, self.exact = approximate, fitter, fitter.given_standard()
        self.kicks, self.stream = math.ceil(kicks), stream_from(rng)
        fitter.conditional_log_densities(position[None])
        self.origin = self._station(position[fitter.hyper], fitter.standard.copy())

    def gain(self, hyper: Vector, needed: float | None = None) -> float:
        """The exact log density there less the approximate, over the origin's. It may stop once clear of `needed`."""
        stations = [self.origin, self._station(hyper, self.origin.standards[-1])]
        bounds = [self._bounds(*stations)]
        while len(stations) < _MOST_STATIONS:
            lower, upper = np.sum(bounds, axis=0)
            if upper - lower < _CLOSE or not (needed is None or lower < needed < upper):
                break
            index = int(np.diff(bounds).argmax())
            first, last = stations[index : index + 2]
            middle = self._station((first.hyper + last.hyper) / 2, first.standards[-1])
            stations.insert(index + 1, middle)
            bounds[index : index + 1] = self._bounds(first, middle), self._bounds(middle, last)
        return float(np.sum(bounds)) / 2

    def is_beyond_a_valley(self, hyper: Vector) -> bool:
        """Whether the exact density, measured afresh, is high there and has a valley halfway from the origin."""
        ends = self.origin.hyper, (self.origin.hyper + hyper) / 2, hyper
        first, middle, last = (self.approximate(x[None])[0] + self.gain(x) for x in ends)
        return bool(last > first - MINOR and middle < min(first, last) - MINOR)

    def _errors(self, hyper: Vector, standards: Matrix) -> Vector:
        weights = np.empty(len(standards))
        for row, self.fitter.standard[:] in enumerate(standards):
            weights[row] = self.exact(hyper[None])[0]
        level = self.approximate(hyper[None])[0]
        return np.maximum(weights - level, -_FAR) if level > -np.inf else np.zeros(len(standards))

    def _bounds(self, first: _Station, last: _Station) -> tuple[float, float]:
        lower = np.median(self._errors(last.hyper, first.standards) - first.errors)
        return float(lower), float(np.median(last.errors - self._errors(first.hyper, last.standards)))

    def _station(self, hyper: Vector, standard: Vector) -> _Station:
        hyper, fitter = wrapped(hyper.copy(), self.exact.target.periods), self.fitter
        fitter.standard[:], gradient = standard, np.empty(fitter.problem.dimension)
        weight, kicks, angle, states = self.exact(hyper[None])[0], self.kicks, 0.5 * math.pi, [standard]
        for _ in range(_MOST_TRAJECTORIES):
            weight, chance, moved = turn(
                fitter.laplace, hyper, weight, angle, kicks, self.stream, gradient, 1.0
            )
            states += [fitter.standard.copy()] * moved
            if len(states) > _DISCARDED + _KEPT:
                break
            if chance < 0.2:
                kicks, angle = (2 * kicks, angle) if kicks < _MOST_KICKS else (kicks, angle / 2)
        standards = np.array(states[-_KEPT:])
        return _Station(hyper, standards, self._errors(hyper, standards))
