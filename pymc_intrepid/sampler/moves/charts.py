"""The moves that follow a plan: exploration, sweeps, trajectories and jumps, in one compiled loop."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_intrepid.base.arrays import Vector
from pymc_intrepid.base.charts import Chart, usual_degrees_of_freedom
from pymc_intrepid.kernels.loop import new_record, run
from pymc_intrepid.kernels.walker import HERE, LOG_MIXTURE, LOGP, new_walker
from pymc_intrepid.sampler.kernel import Context, Kernel, Location, Move, called_directly
from pymc_intrepid.sampler.mixing import mixture_time
from pymc_intrepid.sampler.plan import Plan, both_directions, shares_of


@dataclass(frozen=True, eq=False)
class ChartMoves(Kernel):
    kind = "charts"
    plan: Plan

    @classmethod
    def published(cls, centre: Vector, scale: Vector, beta: float, transitions: int) -> Self:
        """The paper's chain: exploration moves, and sweeps along the coordinates with a fixed scale."""
        chart = Chart(centre, scale, usual_degrees_of_freedom(centre.size))
        plan = Plan.within(chart, shares_of(explore=beta, sweep=1 - beta))
        return cls(replace(plan, proposal_scales=np.ones_like(plan.proposal_scales), transitions=transitions))

    def bind(self, context: Context) -> "BoundCharts":
        plan = both_directions(self.plan)[context.direction < 0] if context.direction else self.plan
        return BoundCharts(plan, context)

    @property
    def pace(self) -> int:
        return self.plan.transitions

    @property
    def charts(self) -> Plan:
        return self.plan


class BoundCharts(Move):
    """The loop's arguments are made once, because a draw takes only microseconds."""

    def __init__(self, plan: Plan, context: Context) -> None:
        super().__init__(context)
        problem, state = self.problem, self.state
        walker = new_walker(state.position, state.logp, state.stream, len(plan.charts), state.phases)
        self._values, self._shares, self._modes = walker.values, walker.shares[HERE], plan.modes.tolist()
        self._settings = problem.target, problem.exploration, *plan.packed, walker
        record = new_record(1, problem.dimension)
        self._outputs, self._last = (record, context.tally, context.adaptation), record.positions[0]
        self._last[:] = math.nan
        self._run = called_directly(run)
        self.overhead, self.modes = mixture_time(plan), max(self._modes) + 1

    def advance(self, transitions: int) -> None:
        state, values = self.state, self._values
        values[LOGP], values[LOG_MIXTURE] = state.logp, math.nan
        self._run(*self._settings, transitions, *self._outputs)
        if transitions:
            state.logp, state.frame = float(values[LOGP]), None

    def locate(self) -> Location:
        if self._last.tobytes() != self.state.position.tobytes():
            self.advance(0)
        ratio = self.state.logp - self._values[LOG_MIXTURE]
        return Location(self._modes[self._shares.argmax()], ratio, self.state.position)
