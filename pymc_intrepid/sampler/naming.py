"""Which of the user's variables a chain's warning concerns."""

from dataclasses import dataclass

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.base.charts import Chart
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.atlas import mixture_draws
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.sampler.plan import Plan

_MOST_NAMED, _PROBES = 5, 100


@dataclass(eq=False, slots=True)
class Culprits:
    """The variables to blame when a chain warns. Each method gives a phrase such as "mu and tau"."""

    problem: Problem
    plan: Plan | None
    position: Vector
    pace: int = 1  # Its transitions in a draw.

    def all_variables(self) -> str:
        return self.named(np.ones(self.position.size))

    def differing(self) -> str:
        """The variables in which the modes lie furthest apart."""
        if self.plan is None or not self.plan.modes.any():
            return self.all_variables()
        order = np.argsort(-self.plan.weights, kind="stable")
        heaviest = order[np.unique(self.plan.modes[order], return_index=True)[1]]
        centres, widths = _centres_and_widths([self.plan.charts[k] for k in heaviest])
        return self.named(np.ptp(centres, axis=0) / np.median(widths, axis=0))

    def straying(self, position: Vector | None) -> str:
        """The variables in which the chain is furthest from the nearest chart."""
        if self.plan is None:
            return self.all_variables()
        position = self.position if position is None else position
        centres, widths = _centres_and_widths(self.plan.charts)
        gaps = np.abs(position - centres) / widths
        return self.named(gaps[np.square(gaps).sum(axis=1).argmin()])

    def failing(self) -> str:
        """The variables that tell the points that give NaN from those that do not. This takes a few calls."""
        assert self.plan is not None
        problem = self.problem
        draws = mixture_draws(self.plan.atlas, min(_PROBES, problem.left // 10), new_stream(0))[0]
        failed = problem.with_failures(draws)[1]
        if failed.all() or not failed.any():
            return self.all_variables()
        return self.named(np.abs(draws[failed].mean(axis=0) - draws.mean(axis=0)) / draws.std(axis=0))

    def named(self, scores: Vector) -> str:
        """The variables with a coordinate that scores at least half as much as the highest."""
        names, scores = self.problem.names, np.nan_to_num(scores)
        if not names:
            return "the parameters"
        chosen = [names[k] for k in np.unique(self.problem.variables[scores >= scores.max() / 2])]
        if len(chosen) > _MOST_NAMED:
            chosen[_MOST_NAMED - 1 :] = [f"{len(chosen) - _MOST_NAMED + 1} others"]
        return " and ".join(filter(None, [", ".join(chosen[:-1]), chosen[-1]]))


def _centres_and_widths(charts: list[Chart]) -> tuple[Matrix, Matrix]:
    return np.array([chart.centre for chart in charts]), np.array([chart.widths for chart in charts])
