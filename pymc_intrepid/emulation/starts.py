"""Where to climb from when an emulator cannot search. The outputs of the runs so far are ranked at no call."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.core.options import NEGLIGIBLE
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.emulation.climbing import Summit
from pymc_intrepid.emulation.linearisation import Linearisation, Tangent
from pymc_intrepid.emulation.peaks import Peaks
from pymc_intrepid.emulation.training import Training, by_key
from pymc_intrepid.sampler.search.starts import parent_points

# In the prior's spreads. A run so near an earlier start in every coordinate would only repeat its climb.
_APART = 0.2
# Of a run's difference from the best outputs: enough to measure the likelihood's slope and curvature along it.
_NUDGE = 0.05


def _with_outputs(planes: Tangent, outputs: Vector) -> Tangent:
    parts = np.split(outputs, np.cumsum([plane.outputs.size for plane in planes.values()]))
    return {key: plane._replace(outputs=x) for (key, plane), x in zip(planes.items(), parts, strict=False)}


def _outputs(runs: Sequence[Any], planes: Tangent) -> Vector:
    found = by_key(runs)
    return np.concatenate([found[key][1] for key in planes])


class Starts:
    """It yields without end: leads, the runs that fit best, and draws of the prior, in turn.

    A lead is a run whose outputs explain part of the best peak's residuals, more than noise would. So a higher peak
    may lie near it, however poorly it fits by itself, as with a signal of the right frequency and the wrong size.
    """

    def __init__(
        self,
        real: Problem,
        linearised: Linearisation,
        training: Training,
        peaks: Peaks,
        rng: np.random.Generator,
    ) -> None:
        self._real, self._linearised, self._training = real, linearised, training
        self._peaks, self._rng, self._tried = peaks, rng, list[Vector]()
        self._scored: tuple[tuple[Summit, int], Matrix] | None = None

    def __iter__(self) -> Iterator[Vector]:
        for choose in cycle([self.lead, self._best_fit, self.lead, self._prior_draw]):
            if (start := choose()) is not None:
                self._tried.append(start)
                yield start

    def leads(self) -> Iterator[Vector]:
        while (start := self.lead()) is not None:
            self._tried.append(start)
            yield start

    def lead(self) -> Vector | None:
        """The strongest that has not been followed."""
        return self._untried(column=0, least=NEGLIGIBLE)

    def _best_fit(self) -> Vector | None:
        return self._untried(column=1, least=-np.inf)

    def _prior_draw(self) -> Vector:
        return parent_points(self._real, 1, self._rng, self._real.options.widened_share)[0]

    def _untried(self, column: int, least: float) -> Vector | None:
        if not (heavy := self._peaks.heavy):
            return None
        scores = self._scores(heavy[0])[:, column]
        known = np.array([*self._tried, *(summit.position for summit in self._peaks.summits)])
        for row in np.argsort(-scores, kind="stable")[: np.count_nonzero(scores > least)]:
            gaps = np.abs((known - self._training.positions[row]) / self._real.unit)[:, heavy[0].costly]
            if (gaps > _APART).any(axis=1).all():
                return self._training.positions[row]
        return None

    def _scores(self, summit: Summit) -> Matrix:
        """For each run, in nats: what a share of its outputs would add to the summit's, and their own fit."""
        runs, state = self._training.runs, (summit, len(self._training.runs))
        if self._scored is None or self._scored[0] != state:
            planes, scores = summit.planes, np.full((len(runs), 2), -np.inf)
            best = _outputs(summit.runs, planes)
            # What a step from the summit could change is no news, and would drown the rest.
            near = np.nan_to_num([_outputs(x, planes) - best for x in summit.neighbours]).reshape(
                -1, best.size
            )
            inverse = np.linalg.pinv(near)
            for row in np.flatnonzero(self._training.values > -np.inf):
                change = np.nan_to_num((outputs := _outputs(runs[row], planes)) - best)
                change = _NUDGE * (change - change @ inverse @ near)
                above, below, scores[row, 1] = (
                    self._linearised(_with_outputs(planes, x), summit.position[None])[0]
                    for x in (best + change, best - change, outputs)
                )
                curvature = 2 * summit.logp - above - below
                if above > below and 1e-6 < curvature < np.inf:
                    scores[row, 0] = (above - below) ** 2 / 8 / curvature
            self._scored = state, scores
        return self._scored[1]
