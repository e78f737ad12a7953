"""The density that modes are regions of: an evaluator's, on circles and summed over discrete values."""

from collections.abc import Sequence

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.model.graph.layout import Point
from pymc_intrepid.model.setup import BoundEvaluator


class ModeTarget:
    """A log density whose circular coordinates may lie in any period, summed over `states` of other variables."""

    def __init__(self, evaluator: BoundEvaluator) -> None:
        self.evaluator, self.periods = evaluator, evaluator.binding.density.periods
        self.states: Sequence[Point] = ()

    @property
    def points_left(self) -> int:
        return self.evaluator.left // max(1, len(self.states))

    def __call__(self, points: Matrix) -> Vector:
        """The log density, with the leading axes of `points`. A batch past the cap raises `OutOfCallsError`."""
        rows = wrapped(points.reshape(-1, self.periods.size), self.periods)
        return self._log_densities(rows).reshape(points.shape[:-1])

    def _log_densities(self, rows: Matrix) -> Vector:
        self.evaluator.require(len(rows) * max(1, len(self.states)))
        values = []
        for state in self.states or [{}]:
            if state:
                self.evaluator.binding.set_others(state)
            values.append(self.evaluator(rows))
        return np.logaddexp.reduce(values)
