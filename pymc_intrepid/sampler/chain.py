"""One chain: its kernel, its state, and what it does for each draw."""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.atlas import mixture_at
from pymc_intrepid.kernels.loop import ACCEPTED, DIVERGED, EXPLORE, HAMILTONIAN, PROPOSED, SWEEP, new_tally
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.kernels.target import CALL_LIMIT, CALLS, INFINITIES, NANS
from pymc_intrepid.sampler.diagnostics import Diagnostics
from pymc_intrepid.sampler.effort import Effort
from pymc_intrepid.sampler.failures import require_bounded
from pymc_intrepid.sampler.kernel import Context, Kernel, Move, State
from pymc_intrepid.sampler.moves.charting import ChartAdapter
from pymc_intrepid.sampler.moves.charts import ChartMoves
from pymc_intrepid.sampler.moves.combinators import Mix
from pymc_intrepid.sampler.moves.latent.adapter import LatentAdapter
from pymc_intrepid.sampler.naming import Culprits
from pymc_intrepid.sampler.plan import Plan, walk
from pymc_intrepid.sampler.search.scouts import load_scouts
from pymc_intrepid.sampler.search.search import Search
from pymc_intrepid.sampler.search.starts import feasible_start
from pymc_intrepid.sampler.warmup import Warmup

STATS: dict[str, type] = {
    "intrepid_calls": np.int64,
    "intrepid_logp": np.float64,
    "intrepid_explore_proposed": np.int64,
    "intrepid_explore_accepted": np.int64,
    "intrepid_local_proposed": np.int64,
    "intrepid_local_accepted": np.int64,
    "intrepid_jump_proposed": np.int64,
    "intrepid_jump_accepted": np.int64,
    "intrepid_tuning_calls": np.int64,
    "intrepid_search_modes": np.int64,
    "intrepid_search_singletons": np.int64,
    "intrepid_search_cut_short": np.int64,
    "intrepid_search_basin": np.float64,
    "intrepid_mode_scouts": np.int64,
    "diverging": bool,
}

# The keys of a chain's streams.
_DRAWS, _START, _SEARCHES, _PHASES = range(4)
_UNTUNED_TRANSITIONS = 10
# Beside other steps, the tuning draws at which the search is made again at their current values. A mix has fewer.
_SEARCH_DRAWS, _SEARCHES_OF_A_MIX = (0, 10, 30, 80, 200, 450, 900), 3
_ADAPTATION = 0.03
# Looking into an infinite density costs calls. Later ones count as NaN.
_MOST_INFINITY_CHECKS = 8


@dataclass(frozen=True, eq=False)
class Settings:
    """The user's choices. With a `scale` the chain is the published one, and nothing is tuned."""

    beta: float = 0.1
    transitions: int | None = None
    scale: Vector | None = None
    others: tuple[str, ...] = ()  # Variables that other steps move, which changes the target between draws.


def load_kernels(problem: Problem, *, tuning: bool) -> None:
    """Compile the kernels or read them from disk, by asking each for nothing."""
    plan, nowhere = (
        ChartMoves.published(problem.centre, problem.unit, 0.0, 1).plan,
        np.empty((0, problem.dimension)),
    )
    problem(nowhere)
    walk(problem, plan, problem.centre, 0.0, new_stream(0), 0)
    if tuning:
        mixture_at(plan.atlas, nowhere)
        load_scouts(problem)
    if not problem.chartable:
        problem.factors()


@dataclass(eq=False)
class Chain:
    """It can be pickled between any two calls of its methods, and resumed anywhere."""

    seed: int
    settings: Settings
    effort: Effort
    state: State
    kernel: Kernel | None = None
    hints: Matrix | None = None  # Places where modes are thought to be, which get scouts of their own.
    warmup: Warmup | None = None  # Nothing needs it once the chain is `tuned`.
    tuned: bool = False
    disturbed: bool = False  # Whether anything else has moved the chain or changed its target.
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    tuning_draws: int = 0
    tuning_calls: int = 0
    draws: int = 0
    planned_draws: int | None = None
    calls: int = 0
    nans: int = 0  # Since the end of tuning.
    infinity_checks: int = 0
    _bound: tuple[Kernel, Move] | None = field(default=None, init=False, repr=False)

    @classmethod
    def starting_at(cls, start: Vector, seed: int, settings: Settings, effort: Effort) -> Self:
        return cls(seed, settings, effort, State(np.array(start, float), np.nan, new_stream(seed, _DRAWS)))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_bound": None}

    @property
    def position(self) -> Vector:
        return self.state.position

    @property
    def logp(self) -> float:
        return self.state.logp

    @property
    def plan(self) -> Plan | None:
        """The kernel's charts of the whole space."""
        return self.kernel.charts if self.kernel else None

    @property
    def searching(self) -> bool:
        """Whether `tune` has work left."""
        return self.settings.scale is None and not self.tuned

    def culprits(self, problem: Problem) -> Culprits:
        return Culprits(problem, self.plan, self.position, self.kernel.pace if self.kernel else 1)

    def move_to(self, position: Vector | None = None) -> None:
        """Note that something else has moved the chain, or changed the target."""
        self.state.move_to(self.position if position is None else position, np.nan)
        self.disturbed = True
        if self.state.phases is not None:
            # When a stratified draw ends depends on the path, which is exact only if nothing comes between draws.
            self.state.phases = self._bound = None

    def tune(self, problem: Problem) -> None:
        """One round of warm-up."""
        calls, infinities = problem.calls, problem.infinities
        self._find_footing(problem)
        warmup = self.warmup = self.warmup or self._new_warmup(problem)
        warmup.run_round(problem)
        if problem.infinities > infinities and warmup.whole.rounds and not warmup.trials:
            mode = warmup.whole.search.modes[0]
            self._check_infinity(problem, mode.states[-1], float(mode.logps[-1]))
        if warmup.kernel and warmup.diagnostics:
            self.kernel, self.diagnostics, self.tuned = warmup.kernel, warmup.diagnostics, True
            self.state.move_to(*warmup.states[0])
            self._find_footing(problem)
            if self.settings.others:
                self.diagnostics.warn("others", others=", ".join(self.settings.others))
            problem.require_repeatable_at(self.position)
        self.calls += problem.calls - calls
        self.tuning_calls += problem.calls - calls

    def _new_warmup(self, problem: Problem) -> Warmup:
        settings = self.settings
        whole = ChartAdapter(
            int(new_stream(self.seed, _SEARCHES, self.tuning_draws)[0]),
            settings.beta,
            self.effort,
            np.vstack([self.position, *([] if self.hints is None else self.hints)]),
            Search.empty(problem),
            settings.transitions,
            changing=bool(settings.others),
            earlier=None if isinstance(self.kernel, Mix) else self.plan,
        )
        return Warmup(whole, self.position.copy(), LatentAdapter.after(whole, self.kernel))

    def adopt(self, other: "Chain", start: tuple[Vector, float] | None = None) -> None:
        """Take another chain's finished warm-up in place of one's own, and this start or one of its states."""
        assert other.warmup is not None and other.tuned
        self.kernel, self.diagnostics, self.tuned = other.kernel, deepcopy(other.diagnostics), True
        self.diagnostics.smallest_basin = 1.0  # Or the search would count once for each chain.
        self.state.move_to(*start or other.warmup.typical_state(self._rng(_START)))

    def tuning_draw(self, problem: Problem) -> dict[str, Any]:
        """A round of warm-up, or a move once that is over."""
        calls, changing, tally = self.calls, bool(self.settings.others), new_tally()
        searches = _SEARCH_DRAWS[: _SEARCHES_OF_A_MIX if self.warmup and self.warmup.trials else None]
        if changing and self.tuning_draws in searches:
            self.warmup, self.tuned = None, False
        if self.searching:
            self.tune(problem)
            while changing and self.searching:  # The other steps would move between its rounds.
                self.tune(problem)
        else:
            # While other steps keep changing the target, the steps' sizes go on adapting.
            transitions = 1 if self.tuned and not changing else None
            move = self._advance(problem, transitions, _ADAPTATION * (self.tuned and changing))
            tally = move.context.tally if move else tally
            self.tuning_calls += self.calls - calls
        self.tuning_draws += 1
        return self.stats(self.calls - calls, tally)

    def draw(self, problem: Problem) -> dict[str, Any] | None:
        """One draw after tuning, or None if the target's call limit cut it short. The chain then stays put."""
        if not self.draws:
            self._end_tuning(problem)
        calls, before = self.calls, self.state.copy() if problem.limited else self.state
        if (move := self._advance(problem)) is None:
            # What the limit rejected was not rejected by the target, so a longer run makes this draw afresh.
            self.state = before
            return None
        self.diagnostics.see(move.locate(), culprits := self.culprits(problem))
        self.draws += 1
        if self.draws % 50 == 1 or self.draws == self.planned_draws:
            self.diagnostics.review(self.calls - self.tuning_calls, self.nans, self.planned_draws, culprits)
        return self.stats(self.calls - calls, move.context.tally)

    def sample(self, problem: Problem, count: int) -> tuple[Matrix, Vector]:
        """So many draws and their log densities, or fewer if the calls run out."""
        positions, logps = np.empty((count, problem.dimension)), np.empty(count)
        for row in range(count):
            if self.draw(problem) is None:
                return positions[:row], logps[:row]
            positions[row], logps[row] = self.position, self.logp
        return positions, logps

    def _end_tuning(self, problem: Problem) -> None:
        while self.searching and (self.tuning_draws or self.warmup):
            self.tune(problem)
        if self.searching:
            self.diagnostics.warn("untuned", variables=self.culprits(problem).all_variables())
        settings, self.nans = self.settings, 0
        alone = self.tuned and not (settings.others or self.disturbed)
        if isinstance(self.kernel, ChartMoves) and alone and settings.transitions is None:
            self.state.phases = self.kernel.plan.first_phases(self.position, self._rng(_PHASES))
            self._bound = None

    def _rng(self, key: int) -> np.random.Generator:
        return np.random.default_rng(new_stream(self.seed, key))

    def _check_infinity(self, problem: Problem, position: Vector, logp: float) -> None:
        self.infinity_checks += 1
        if self.infinity_checks <= _MOST_INFINITY_CHECKS:
            require_bounded(problem, position, logp)
        else:
            self.nans += 1

    def _find_footing(self, problem: Problem) -> None:
        if self.logp > -np.inf:
            return
        if self.kernel is None:
            rng, calls = self._rng(_START), self.effort.start_calls
            self.state.move_to(*feasible_start(problem, self.position, rng, calls, self.calls))
        else:
            position = wrapped(self.position, problem.target.periods)
            self.state.move_to(position, float(problem(position[None])[0]))

    def _move(self, problem: Problem, adaptation: float) -> Move:
        """The kernel, bound anew if anything that it was bound to has been replaced."""
        if self.kernel is None:
            scale, beta, count = self.settings.scale, self.settings.beta, self.settings.transitions
            scale = problem.unit if scale is None else scale
            self.kernel = ChartMoves.published(problem.centre, scale, beta, count or _UNTUNED_TRANSITIONS)
        if self._bound:
            kernel, move = self._bound
            same = kernel is self.kernel and move.problem is problem and move.state is self.state
            if same and move.context.adaptation == adaptation:
                return move
        self._bound = self.kernel, self.kernel.bind(Context(problem, self.state, adaptation))
        return self._bound[1]

    def _advance(
        self, problem: Problem, transitions: int | None = None, adaptation: float = 0.0
    ) -> Move | None:
        """The move that was made, or None if the calls ran out."""
        before = problem.target.counts.tolist()
        self._find_footing(problem)
        move = self._move(problem, adaptation)
        assert self.kernel is not None
        move.context.tally.fill(0)
        move.advance(transitions or self.kernel.pace)
        after = problem.target.counts.tolist()
        if after[INFINITIES] > before[INFINITIES]:
            self._check_infinity(problem, self.position, self.logp)
        self.calls += problem.calls - before[CALLS]
        self.nans += after[NANS] - before[NANS]
        return move if after[CALLS] < after[CALL_LIMIT] else None

    def stats(self, calls: int, tally: Integers) -> dict[str, Any]:
        proposed, accepted = tally[:, PROPOSED].tolist(), tally[:, ACCEPTED].tolist()
        diagnostics = self.diagnostics
        modes = len(self.warmup.whole.search.modes) if self.warmup and not self.kernel else diagnostics.modes
        return {
            "intrepid_calls": calls,
            "intrepid_logp": self.logp,
            "intrepid_explore_proposed": proposed[EXPLORE],
            "intrepid_explore_accepted": accepted[EXPLORE],
            "intrepid_local_proposed": proposed[SWEEP] + proposed[HAMILTONIAN],
            "intrepid_local_accepted": accepted[SWEEP] + accepted[HAMILTONIAN],
            "intrepid_jump_proposed": sum(proposed[HAMILTONIAN + 1 :]),
            "intrepid_jump_accepted": sum(accepted[HAMILTONIAN + 1 :]),
            "intrepid_tuning_calls": self.tuning_calls,
            "intrepid_search_modes": modes,
            "intrepid_search_singletons": diagnostics.singletons,
            "intrepid_search_cut_short": int(diagnostics.search_cut_short),
            "intrepid_search_basin": diagnostics.smallest_basin,
            "intrepid_mode_scouts": diagnostics.mode_scouts[diagnostics.mode],
            "diverging": tally[HAMILTONIAN, DIVERGED] > 0,
        }
