"""Adapters for the continuous coordinates that belong to no other part."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_intrepid.base.arrays import Integers, Vector
from pymc_intrepid.base.charts import Chart
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.sampler.adapter import Adapter, Tuning
from pymc_intrepid.sampler.diagnostics import Diagnostics
from pymc_intrepid.sampler.kernel import Kernel
from pymc_intrepid.sampler.moves.blocks.adapter import BlockAdapter
from pymc_intrepid.sampler.moves.charting import ChartAdapter
from pymc_intrepid.sampler.moves.charts import ChartMoves
from pymc_intrepid.sampler.moves.combinators import Given
from pymc_intrepid.sampler.moves.latent.adapter import LatentAdapter
from pymc_intrepid.sampler.plan import Plan, shares_of
from pymc_intrepid.sampler.search.search import Search

# With these degrees of freedom a chart has a Gaussian's tails.
_GAUSSIAN = 1e9
_MOST_DOUBLINGS = 6


@dataclass(eq=False)
class SharedAdapter(Adapter):
    """The charts' own warm-up, given the leader's other coordinates."""

    name = "shared"
    base = True
    free: Integers
    charts: ChartAdapter | None = None  # Of the last search,
    latent: LatentAdapter | None = None  # and what stood beside them.

    @property
    def plan(self) -> Plan | None:
        return self.charts.kernel.charts if self.charts and self.charts.kernel else None

    def search(self, problem: Problem, tuning: Tuning, rng: np.random.Generator) -> None:
        # At the others' first values the conditional target may be degenerate.
        if not 0 < tuning.rounds < problem.options.part_searches:
            return
        calls, free = min(tuning.effort.tuning_calls // 5, problem.left // 2), self.free
        part = problem.given(free)
        self.charts = charts = ChartAdapter(
            int(rng.integers(2**63)),
            tuning.beta,
            replace(tuning.effort, tuning_calls=calls, search_calls=calls // 2),
            np.vstack([tuning.states[:1], *(states[-1] for states in tuning.known)])[:, free],
            Search.empty(part),
            problem.options.part_transitions,
            changing=True,
            earlier=self.plan,
        )
        problem.hold(tuning.states[0])
        self.latent = latent = LatentAdapter.after(charts, self.latent.kernel if self.latent else None)
        latent.complete(part)
        tuning.states[0, free], tuning.logps[0] = (latent.states or [charts.state])[0]
        tuning.settled = free

    def kernel(self, problem: Problem, tuning: Tuning) -> Kernel | None:
        inner = (self.latent.kernel or self.latent.whole.kernel) if self.latent else None
        return Given(self.free, inner) if inner else None

    def report(self, problem: Problem, tuning: Tuning, diagnostics: Diagnostics) -> None:
        """The masses and levels that its search found hold only for the values of the rest."""
        if self.latent:
            problem.hold(tuning.states[0])
            own = self.latent.diagnostics or self.latent.of_whole(problem.given(self.free))
            diagnostics.take_warnings(own)
            diagnostics.modes, diagnostics.scouts = diagnostics.modes * own.modes, own.scouts


@dataclass(eq=False)
class TrajectoryAdapter(Adapter):
    """Shared coordinates can hardly move while the blocks stand still, unless all follow the gradient together."""

    name = "trajectories"
    blocks: BlockAdapter
    shared: SharedAdapter
    step_sizes: Vector | None = None  # They adapt in place, and carry over from round to round.

    def kernel(self, problem: Problem, tuning: Tuning) -> Kernel | None:
        if self.shared.plan is None:
            return None
        scale, free = 0.5 * self.blocks.scales, np.union1d(self.shared.free, self.blocks.coordinates)
        scale[self.shared.free] = self.shared.plan.charts[0].widths
        chart = Chart(tuning.states[0, free], scale[free], _GAUSSIAN)
        plan = Plan.within(chart.with_periods(problem.given(free).target.periods), shares_of(hamiltonian=1))
        self.step_sizes = plan.step_sizes if self.step_sizes is None else self.step_sizes
        return Given(
            free, ChartMoves(replace(plan, most_doublings=_MOST_DOUBLINGS, step_sizes=self.step_sizes))
        )
