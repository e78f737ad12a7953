"""One chain: its whole state as plain arrays and numbers, and what it does for each draw."""

from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Stream, Vector
from pymc_intrepid.base.charts import Chart, usual_degrees_of_freedom
from pymc_intrepid.base.internals import without_dispatch
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.atlas import mixture_at
from pymc_intrepid.kernels.loop import (
    ACCEPTED,
    DIVERGED,
    EXPLORE,
    HAMILTONIAN,
    PROPOSED,
    SWEEP,
    new_record,
    new_tally,
    run,
)
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.kernels.target import CALLS, INFINITIES, NANS
from pymc_intrepid.kernels.walker import HERE, LOG_MIXTURE, LOGP, new_walker
from pymc_intrepid.sampler.diagnostics import Diagnostics
from pymc_intrepid.sampler.failures import require_bounded
from pymc_intrepid.sampler.gibbs.plan import GibbsCursor, GibbsPlan
from pymc_intrepid.sampler.gibbs.rounds import GibbsWarmup, modes_lie_in_blocks
from pymc_intrepid.sampler.gibbs.ties import tied_integers
from pymc_intrepid.sampler.moves.symmetries import FoldedCursor, Folding, Frame, State
from pymc_intrepid.sampler.naming import Scene
from pymc_intrepid.sampler.options import OPTIONS, Effort
from pymc_intrepid.sampler.plan import Plan, shares_of, walk
from pymc_intrepid.sampler.pooling import SEARCH_DRAWS, pooled
from pymc_intrepid.sampler.search.scouts import load_scouts
from pymc_intrepid.sampler.search.search import Search
from pymc_intrepid.sampler.search.starts import feasible_start
from pymc_intrepid.sampler.search.symmetries import copies_per_mode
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
_DRAWS, _START, _SEARCHES, _PHASES, _COPIES, _BLOCKS = range(6)
_UNTUNED_TRANSITIONS = 10
# Looking into an infinite density costs calls. Later ones count as NaN.
_MOST_INFINITY_CHECKS = 8


@dataclass(frozen=True, eq=False)
class Settings:
    """The user's choices. With a `scale` the chain is the published one, and nothing is tuned."""

    beta: float = 0.1
    transitions: int | None = None
    scale: Vector | None = None
    others: tuple[str, ...] = ()  # Variables that other steps move, which changes the target between draws.


def plain_plan(centre: Vector, scale: Vector, beta: float, transitions: int) -> Plan:
    """The published chain: exploration moves, and sweeps along the coordinates with a fixed scale."""
    chart = Chart(centre, scale, usual_degrees_of_freedom(centre.size))
    plan = Plan.within(chart, shares_of(explore=beta, sweep=1 - beta))
    return replace(plan, proposal_scales=np.ones_like(plan.proposal_scales), transitions=transitions)


def load_kernels(problem: Problem, *, tuning: bool) -> None:
    """Compile the kernels or read them from disk, by asking each for nothing."""
    plan, nowhere = plain_plan(problem.centre, problem.unit, 0.0, 1), np.empty((0, problem.dimension))
    problem(nowhere)
    walk(problem, plan, problem.centre, 0.0, new_stream(0), 0)
    if tuning:
        mixture_at(plan.atlas, nowhere)
        load_scouts(problem)
    if problem.piecemeal:
        problem.factors()


class _Cursor:
    """The kernel's arguments for one plan, made once because a draw takes only microseconds."""

    def __init__(self, problem: Problem, plan: Plan, chain: "Chain") -> None:
        self.problem, self.plan, self.modes = problem, plan, plan.modes.tolist()
        self.walker = new_walker(chain.position, chain.logp, chain.stream, len(plan.charts), chain.phases)
        self.shares, self.tally = self.walker.shares[HERE], new_tally()
        self.record = new_record(1, chain.position.size)
        self.arguments = (problem.target, problem.exploration, *plan.packed, self.walker)
        self.run: Any = run

    def advance(self, transitions: int) -> bool:
        self.tally.fill(0)
        done = self.run(*self.arguments, transitions, self.record, self.tally, 0.0)
        if self.run is run:
            # From now on skip Numba's dispatch, which inspects each of some forty arrays.
            self.run = without_dispatch(run)
        return done == 1


@dataclass(eq=False)
class Chain:
    """Everything but `_cursor` can be saved between any two calls of its methods, and resumed anywhere."""

    seed: int
    settings: Settings
    effort: Effort
    position: Vector
    stream: Stream
    logp: float = np.nan  # NaN until the first call, and after the position or the target has changed.
    hints: Matrix | None = None  # Places where modes are thought to be, which get scouts of their own.
    warmup: Warmup | GibbsWarmup | None = None  # Nothing needs it once the chain is `tuned`.
    tuned: bool = False
    plan: Plan | None = None
    phases: Integers | None = None  # Of the strata, if draws are thinned within them.
    disturbed: bool = False  # Whether anything else has moved the chain or changed its target.
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    tuning_draws: int = 0
    tuning_calls: int = 0
    draws: int = 0
    planned_draws: int | None = None
    calls: int = 0
    nans: int = 0  # Since the end of tuning.
    infinity_checks: int = 0
    folding: Folding | None = None  # If the plan charts one copy of each mode.
    frame: Frame | None = None
    gibbs: GibbsPlan | None = None  # If the chain moves part by part. `plan` then gives only the transitions.
    _cursor: _Cursor | FoldedCursor | GibbsCursor | None = field(default=None, init=False, repr=False)

    @classmethod
    def starting_at(cls, start: Vector, seed: int, settings: Settings, effort: Effort) -> Self:
        return cls(seed, settings, effort, np.array(start, float), new_stream(seed, _DRAWS))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cursor": None}

    @property
    def searching(self) -> bool:
        """Whether `tune` has work left."""
        return self.settings.scale is None and not self.tuned

    def move_to(self, position: Vector | None = None) -> None:
        """Note that something else has moved the chain, or changed the target."""
        if position is not None:
            self.position[:] = position
        self.logp, self.disturbed, self.frame = np.nan, True, None
        if self.phases is not None:
            # When a stratified draw ends depends on the path, which is exact only if nothing comes between draws.
            self.phases = self._cursor = None

    def tune(self, problem: Problem) -> None:
        """One round of warm-up."""
        calls, infinities = problem.calls, problem.infinities
        self._find_footing(problem)
        warmup = self.warmup = self.warmup or self._new_warmup(problem)
        warmup.run_round(problem)
        if isinstance(warmup, GibbsWarmup):
            if warmup.done:
                self._take_gibbs_plan(warmup, problem)
        else:
            if problem.infinities > infinities:
                mode = warmup.search.modes[0]
                self._check_infinity(problem, mode.states[-1], float(mode.logps[-1]))
            if self._has_blocks(warmup, problem):
                spent = warmup.calls + problem.calls - calls
                self.warmup = self._gibbs_warmup(
                    *warmup.search.typical_state(self._rng(_START)), warmup.seed, spent
                )
                self.warmup.known = [mode.states for mode in warmup.search.modes[: OPTIONS.replicas]]
            elif warmup.done:
                self._take_plan(warmup, problem)
                self._fold(warmup.search, problem)
        if self.tuned:
            problem.require_repeatable_at(self.position)
        self.calls += problem.calls - calls
        self.tuning_calls += problem.calls - calls

    def _new_warmup(self, problem: Problem) -> Warmup | GibbsWarmup:
        seed, settings = int(new_stream(self.seed, _SEARCHES, self.tuning_draws)[0]), self.settings
        # A chart's draws seldom meet a constraint between integers.
        if problem.piecemeal or tied_integers(problem, self.position, problem.integers).size:
            return self._gibbs_warmup(self.position, self.logp, seed, 0)
        hints = np.vstack([self.position, *([] if self.hints is None else self.hints)])
        return Warmup(
            seed, settings.beta, self.effort, hints, Search.empty(problem.dimension), settings.transitions
        )

    def _gibbs_warmup(self, position: Vector, logp: float, seed: int, spent: int) -> GibbsWarmup:
        start, settings = (position[None].copy(), np.array([logp])), self.settings
        return GibbsWarmup(seed, settings.beta, self.effort, *start, settings.transitions, spent)

    def _has_blocks(self, warmup: Warmup, problem: Problem) -> bool:
        if self.settings.others or warmup.rounds > 2:
            return False
        with problem.limited_to(self.effort.tuning_calls - warmup.calls):
            return modes_lie_in_blocks(problem, warmup.search, self._rng(_BLOCKS))

    def adopt(self, other: "Chain") -> None:
        """Take another chain's finished warm-up in place of one's own, and a start from among its walkers' states."""
        assert other.warmup is not None and other.tuned
        self.plan, self.diagnostics, self.tuned = other.plan, deepcopy(other.diagnostics), True
        self.diagnostics.smallest_basin = 1.0  # Or the search would count once for each chain.
        self.folding, self.frame, self.gibbs = other.folding, None, other.gibbs
        source = other.warmup.search if isinstance(other.warmup, Warmup) else other.warmup
        self.position[:], self.logp = source.typical_state(self._rng(_START))

    def tuning_draw(self, problem: Problem) -> dict[str, Any]:
        """A round of warm-up, or a transition once that is over."""
        calls, conditional, tally = self.calls, bool(self.settings.others), new_tally()
        if conditional and self.tuning_draws in SEARCH_DRAWS[: 3 if self.gibbs else None]:
            self.warmup, self.tuned = None, False
        if self.searching:
            self.tune(problem)
            while conditional and self.searching:  # The other steps would move between its rounds.
                self.tune(problem)
        else:
            tally = self._idle(problem)
            self.tuning_calls += self.calls - calls
        self.tuning_draws += 1
        return self.stats(self.calls - calls, tally)

    def draw(self, problem: Problem) -> dict[str, Any] | None:
        """One draw after tuning, or None if the target's call limit cut it short. The chain then stays put."""
        if not self.draws:
            self._end_tuning(problem)
        calls = self.calls
        before = problem.limited and (
            self.position.copy(),
            self.stream.copy(),
            copy(self.phases),
            self.logp,
        )
        cursor = self._advance(problem, None)
        if cursor is None:
            # What the limit rejected was not rejected by the target, so a longer run makes this draw afresh.
            assert before
            self.position[:], self.stream[:], self.phases, self.logp = before
            return None
        scene = Scene(problem, self.plan, self.position)
        if not isinstance(cursor, GibbsCursor):
            # The charts are of the copy in which the walker stands.
            values, scene.position = cursor.walker.values, cursor.walker.position
            self.diagnostics.see(
                cursor.modes[cursor.shares.argmax()], values[LOGP] - values[LOG_MIXTURE], scene
            )
        self.draws += 1
        if self.draws % 50 == 1 or self.draws == self.planned_draws:
            self.diagnostics.review(self.calls - self.tuning_calls, self.nans, self.planned_draws, scene)
        return self.stats(self.calls - calls, cursor.tally)

    def _end_tuning(self, problem: Problem) -> None:
        while self.searching and (self.tuning_draws or self.warmup):
            self.tune(problem)
        if self.searching:
            self.diagnostics.warn("untuned", variables=Scene(problem, None, self.position).all_variables())
        settings, plan, self.nans = self.settings, self.plan, 0
        alone = not (settings.others or self.disturbed or self.folding or self.gibbs)
        if plan is not None and self.tuned and alone and settings.transitions is None:
            self.phases = plan.first_phases(self.position, self._rng(_PHASES))
            self._cursor = None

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
        if self.plan is None:
            self.position[:], self.logp = feasible_start(
                problem, self.position, self._rng(_START), self.effort.start_calls, self.calls
            )
        else:
            self.position[:] = wrapped(self.position, problem.target.periods)
            self.logp = float(problem(self.position[None])[0])

    def _take_plan(self, warmup: Warmup, problem: Problem) -> None:
        pilot = warmup.pilot
        assert pilot is not None
        self.position[:], self.logp, self.tuned = pilot.position, pilot.logp, True
        self.diagnostics, self.phases, self._cursor = Diagnostics.after(warmup, problem), None, None
        if not self.settings.others:
            self.plan = pilot.plan
            return
        plan = pooled(self.plan, pilot.plan, warmup.gradient, self.settings.beta)
        self.plan = replace(plan, transitions=self.settings.transitions or plan.transitions)
        self.diagnostics.carry_over(pilot.plan, self.plan)
        self.diagnostics.warn("others", others=", ".join(self.settings.others))

    def _take_gibbs_plan(self, warmup: GibbsWarmup, problem: Problem) -> None:
        self.position[:], self.logp, self.tuned = warmup.states[0], float(warmup.logps[0]), True
        self.plan = plain_plan(self.position.copy(), problem.unit, self.settings.beta, warmup.transitions)
        self.gibbs, self.phases, self._cursor = warmup.plan, None, None
        self.diagnostics = Diagnostics.after_parts(warmup, Scene(problem, self.plan, self.position))
        if self.settings.others:
            self.diagnostics.warn("others", others=", ".join(self.settings.others))

    def _fold(self, search: Search, problem: Problem) -> None:
        if search.symmetries:
            assert self.plan is not None
            rng = self._rng(_COPIES)
            folding, self.frame = Folding.after(search, self.plan, problem, rng), None
            copies = copies_per_mode(problem, search.symmetries, search.modes, rng)
            self.folding, transitions = folding.paced(search, self.plan, problem, rng)
            self.plan = replace(self.plan, transitions=self.settings.transitions or transitions)
            self.diagnostics.modes = min(round(copies * self.diagnostics.modes), 2**62)
            if not all(symmetry.exact for symmetry in search.symmetries):
                # The pilot saw one copy of each mode, so its crossings say nothing of the chain's.
                self.diagnostics.draws, self.diagnostics.entries[:] = 0, 0

    def _idle(self, problem: Problem) -> Integers:
        if self.gibbs or not (self.tuned and self.settings.others):
            cursor = self._advance(problem, 1 if self.tuned else None)
            return new_tally() if cursor is None else cursor.tally
        # The other steps keep changing the target, so the steps' sizes go on adapting.
        assert self.plan is not None
        calls, plan = problem.calls, self.plan
        self._find_footing(problem)
        start = self.position, self.logp
        path = walk(problem, plan, *start, self.stream, 1, transitions=plan.transitions, adaptation=0.03)
        plan.proposal_scales[:], plan.step_sizes[:] = path.plan.proposal_scales, path.plan.step_sizes
        self.position[:], self.logp = path.position, path.logp
        self.calls += problem.calls - calls
        return path.tally

    def _advance(
        self, problem: Problem, transitions: int | None
    ) -> _Cursor | FoldedCursor | GibbsCursor | None:
        before = problem.target.counts.tolist()
        moved = self.logp != self.logp
        self._find_footing(problem)
        if self.plan is None:
            scale, settings = self.settings.scale, self.settings
            count = settings.transitions or _UNTUNED_TRANSITIONS
            self.plan = plain_plan(
                problem.centre, problem.unit if scale is None else scale, settings.beta, count
            )
        cursor = self._cursor = self._current_cursor(problem, self.plan)
        if isinstance(cursor, GibbsCursor):
            cursor.tally.fill(0)
            self.logp = cursor.advance(self.position, self.logp, transitions or self.plan.transitions)
            finished = not problem.exhausted
        elif isinstance(cursor, FoldedCursor):
            finished = self._folded_draw(cursor, transitions or self.plan.transitions)
        else:
            values = cursor.walker.values
            if moved or values[LOGP] != self.logp:
                values[LOGP], values[LOG_MIXTURE] = self.logp, np.nan
            finished = cursor.advance(transitions or self.plan.transitions)
            self.logp = float(values[LOGP])
        after = problem.target.counts.tolist()
        if after[INFINITIES] > before[INFINITIES]:
            self._check_infinity(problem, self.position, self.logp)
        self.calls += problem.calls - before[CALLS]
        self.nans += after[NANS] - before[NANS]
        if not finished:
            self._cursor = None  # Its phase is part of the way through a draw.
        return cursor if finished else None

    def _current_cursor(self, problem: Problem, plan: Plan) -> _Cursor | FoldedCursor | GibbsCursor:
        cursor = self._cursor
        if cursor is not None and cursor.plan is (self.gibbs or plan) and cursor.problem is problem:
            return cursor
        if self.gibbs:
            return GibbsCursor(problem, self.gibbs, self.stream)
        return (
            FoldedCursor(problem, plan, self.folding, self.stream)
            if self.folding
            else _Cursor(problem, plan, self)
        )

    def _folded_draw(self, cursor: FoldedCursor, transitions: int) -> bool:
        here = self.position, self.logp
        state = cursor.draw(State(*here, self.frame) if self.frame else cursor.state_at(*here), transitions)
        if state:
            self.position[:], self.logp, self.frame = state.position, state.logp, state.frame
        return state is not None

    def stats(self, calls: int, tally: Integers) -> dict[str, Any]:
        proposed, accepted = tally[:, PROPOSED].tolist(), tally[:, ACCEPTED].tolist()
        diagnostics = self.diagnostics
        search = self.warmup.search if self.plan is None and isinstance(self.warmup, Warmup) else None
        modes = len(search.modes) if search else diagnostics.modes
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
