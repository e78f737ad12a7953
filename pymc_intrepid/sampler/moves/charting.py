"""The adapter of the charts' moves: it searches for modes, charts each, and sets the mix of moves by a pilot."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from pymc_intrepid.approximation.mixture import LARGEST_MIXTURE_DIMENSION, flattened
from pymc_intrepid.base.arrays import Matrix, Stream, Vector
from pymc_intrepid.core.options import GOOD_FIT, MANY_CHARTS, MINOR
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.sampler.diagnostics import MOST_MODES, Diagnostics
from pymc_intrepid.sampler.effort import Effort
from pymc_intrepid.sampler.frozen import require_volume
from pymc_intrepid.sampler.kernel import Kernel
from pymc_intrepid.sampler.moves.aligned import AlignedMoves
from pymc_intrepid.sampler.moves.charts import ChartMoves
from pymc_intrepid.sampler.moves.pooling import pooled
from pymc_intrepid.sampler.pilot import Pilot, run_pilot
from pymc_intrepid.sampler.plan import Plan, joined_plans, stream_from
from pymc_intrepid.sampler.search.modes import Mode, ModeMixture
from pymc_intrepid.sampler.search.scouts import climb, gradient_is_sound, independent_points
from pymc_intrepid.sampler.search.search import Search
from pymc_intrepid.sampler.search.symmetries import copies_per_mode, without_copies
from pymc_intrepid.sampler.search.tails import with_tails
from pymc_intrepid.sampler.search.walkers import Assignment, touch, walk_and_refit

_log = logging.getLogger("pymc_intrepid")


@dataclass(eq=False)
class ChartAdapter:
    """It depends on nothing but its seed and the values that the evaluator returns."""

    seed: int
    beta: float
    effort: Effort
    hints: Matrix  # The chain's start, and any other places where the first scouts should begin.
    search: Search
    transitions: int | None = None  # The user's choice, if any.
    changing: bool = (
        False  # Whether other moves change the target, by changing the coordinates that it holds.
    )
    earlier: Plan | None = None  # From the last search of such a target.
    tails: bool = False  # Whether long tails get charts, as they must where a draw has few moves.
    rounds: int = 0
    calls: int = 0
    gradient: bool = False  # Whether the model's gradient is there and sound.
    searching: bool = True
    pilot: Pilot | None = None
    kernel: Kernel | None = None  # The outcome.
    copies: float = 1.0  # Of each mode, under the search's symmetries.

    @property
    def done(self) -> bool:
        return self.kernel is not None

    @property
    def state(self) -> tuple[Vector, float]:
        """Where its pilot ended, and the log density there."""
        assert self.pilot is not None
        return self.pilot.position, self.pilot.logp

    @property
    def rugged(self) -> bool:
        """Whether the search keeps meeting new peaks, which may be combinations of those of separate parts."""
        search = self.search
        many = len(search.modes) + search.recombined > self.effort.options.modes_before_blocks
        return many or search.astray > self.effort.options.astray_shares[1]

    def complete(self, problem: Problem) -> Kernel:
        """Make all the rounds, as another adapter does within one of its own."""
        while self.kernel is None:
            self.run_round(problem)
        return self.kernel

    def run_round(self, problem: Problem) -> None:
        """Propose, evaluate, refit and result. Each round has twice the effort of the one before."""
        before, search, effort = problem.calls, self.search, self.effort
        rng = np.random.default_rng(new_stream(self.seed, self.rounds))
        with problem.limited_to(effort.tuning_calls - self.calls):
            if not self.rounds and problem.target.gradient and not problem.integers.size:
                self.gradient = gradient_is_sound(problem, self.hints[0], rng)
            problem = self.usable(problem)
            if self.searching:
                search.scout(problem, self.hints[: 0 if self.rounds else None], effort, rng)
            self._refit(problem, rng)
            self.searching = search.affordable(effort) and not search.saturated(effort)
            if not (self.searching or self._unsettled(problem)):
                self.pilot = self._finish(problem, stream_from(rng))
                peaks = np.concatenate([mode.peak.positions for mode in search.modes])
                require_volume(problem, self.pilot.position, peaks)
        if self.pilot:
            self.kernel = self._frozen(problem, self.pilot.plan, rng)
        self.rounds, self.calls = self.rounds + 1, self.calls + problem.calls - before
        _log.debug("%s", self)

    def usable(self, problem: Problem) -> Problem:
        """The problem, less a gradient that has proved wrong, or whose trajectories would run into integers' steps."""
        return problem if self.gradient else problem.without_gradient()

    def _frozen(self, problem: Problem, plan: Plan, rng: np.random.Generator) -> Kernel:
        search = self.search
        if self.changing:
            plan = pooled(self.earlier, plan, self.gradient, self.beta, problem.options.most_charts)
        plan = replace(plan, transitions=self.transitions or plan.transitions)
        if not search.symmetries:
            return ChartMoves(plan)
        self.copies = copies_per_mode(problem, search.symmetries, search.modes, rng)
        kernel = AlignedMoves.after(search, plan, problem, rng)
        return replace(kernel, plan=plan) if self.transitions else kernel

    def diagnostics(self, problem: Problem) -> Diagnostics:
        """What the search and the pilot have to result."""
        assert self.pilot and self.kernel and self.kernel.charts
        made = Diagnostics.after(self.search, self.pilot, self.effort, problem, self.seed)
        made.modes = min(round(self.copies * made.modes), MOST_MODES)
        if not all(symmetry.exact for symmetry in self.search.symmetries):
            # The pilot saw one copy of each mode, so its crossings say nothing of the chain's.
            made.draws, made.entries[:] = 0, 0
        if self.changing:
            made.carry_over(self.pilot.plan, self.kernel.charts)
        return made

    def _unsettled(self, problem: Problem) -> list[int]:
        """The modes that matter, and whose charts another walk should improve."""
        modes = self.search.modes
        if self.search.combinatorial or problem.left < 0.25 * self.effort.tuning_calls:
            return []
        known = ModeMixture(modes)
        matters = known.likely_masses > np.exp(-MINOR) * known.likely_masses.max()
        matters |= [
            self.search.is_rival(mode, problem.options.rival) and mode.walks < problem.options.most_walks[0]
            for mode in modes
        ]
        most = problem.options.most_walks[not (self.gradient and known.lone)]

        def unsettled(mode: Mode) -> bool:
            goal = problem.options.fit_goals[
                max(problem.dimension, len(modes)) > 4 or len(mode.plan.charts) > 1
            ]
            if len(mode.plan.charts) > MANY_CHARTS and len(modes) > 4 and mode.fit > GOOD_FIT / 2:
                return False
            improving = mode.idle_walks < (1 if mode.fit > GOOD_FIT and mode.covered else 2)
            return (mode.fit < goal or not mode.covered) and improving and mode.walks < most

        chosen = [index for index, mode in enumerate(modes) if matters[index] and unsettled(mode)]
        # Each walk costs twice as much as the last.
        worth = known.likely_masses / [2.0**mode.walks for mode in modes]
        return sorted(chosen, key=lambda index: -worth[index])[: problem.options.most_walkers]

    def _refit(self, problem: Problem, rng: np.random.Generator) -> None:
        """Walk in each unsettled mode, and join those that prove to be parts of one."""
        modes, chosen = list(self.search.modes), self._unsettled(problem)
        if not chosen:
            return
        known = ModeMixture(tuple(modes))
        assignments = [Assignment(known, index, self.effort, stream_from(rng)) for index in chosen]
        results = problem.each(walk_and_refit, assignments, problem.left // (2 * len(chosen)))
        for index, result in zip(chosen, results, strict=True):
            modes[index] = result.mode
        homes, several_charts = np.arange(len(modes)), problem.dimension <= LARGEST_MIXTURE_DIMENSION
        for index, result in zip(chosen, results, strict=True):
            for neighbour in result.neighbours:
                first, second = sorted(homes[[index, neighbour]], key=lambda k: (-modes[k].walks, k))
                # In many dimensions a line between states rises over a valley, and joining would lose a good chart.
                apart = not several_charts and modes[second].fit > GOOD_FIT
                if first != second and not apart and touch(problem, modes[first], modes[second]):
                    modes[first] = modes[first].joined_with(modes[second], charts=several_charts)
                    homes[homes == second] = first
        kept, walked = ([modes[index] for index in indices] for indices in (np.unique(homes), chosen))
        self.search.modes = without_copies(problem, self.search.symmetries, kept, walked)
        self.search.prune()
        if len(strays := np.concatenate([result.strays for result in results])):
            starts = independent_points(strays, problem(strays), rng)
            self.search.receive(problem, climb(problem, starts, self.effort, rng), self.effort, rng)

    def _finish(self, problem: Problem, stream: Stream) -> Pilot:
        known = ModeMixture(self.search.modes)
        plan = replace(
            joined_plans([mode.plan for mode in known.modes], flattened(known.likely_masses)),
            marginals=self.search.marginals(),
            delayed_acceptance=self.effort.costliness > 0.5,
        )
        if self.tails and not self.search.symmetries:  # With those, a tail's chart could reach another copy.
            plan = with_tails(problem, plan, known.likely_masses, stream)
        spent = self.calls - self.search.calls
        return run_pilot(problem, plan, self.search, self.effort, self.beta, self.transitions, spent, stream)

    def __str__(self) -> str:
        search = self.search
        modes = ", ".join(
            f"[log mass {mode.log_mass:.1f} ± {mode.mass_error:.0f}, fit {mode.fit:.2f}, {len(mode.lineages)} scouts, "
            f"{len(mode.plan.charts)} charts, {mode.walks} walks]"
            for mode in search.modes[:3]
        )
        return f"Round {self.rounds}: {self.calls:,} calls, {search.sent:,} scouts, {len(search.modes)} modes: {modes}"
