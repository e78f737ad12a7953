"""Warm-up for a chain that moves part by part: search each part, run a few replicas, refit, and see if they agree."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.charts import Chart
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.gibbs.sites import BALANCE, CHANGE, MOVED, REFRESH, SITE_MOVES, TRIED
from pymc_intrepid.kernels.loop import HAMILTONIAN, SPENT
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.sampler.gibbs.collective import Collective, search_collectively
from pymc_intrepid.sampler.gibbs.indicators import find_leaps, find_partners
from pymc_intrepid.sampler.gibbs.mixtures import fitted_mixtures
from pymc_intrepid.sampler.gibbs.partition import FEWEST_BLOCKS, bound_blocks, find_blocks, no_blocks
from pymc_intrepid.sampler.gibbs.plan import (
    BlockPlan,
    GibbsCursor,
    GibbsPlan,
    PartPlan,
    SitePlan,
    conditional,
    shared_coordinates,
)
from pymc_intrepid.sampler.gibbs.scouting import BlockFindings, BlockScouts
from pymc_intrepid.sampler.gibbs.ties import require_movable, tied_integers
from pymc_intrepid.sampler.options import OPTIONS, Effort
from pymc_intrepid.sampler.plan import Plan, shares_of, stream_from
from pymc_intrepid.sampler.pooling import pooled
from pymc_intrepid.sampler.search.modes import ModeMixture
from pymc_intrepid.sampler.search.search import Search
from pymc_intrepid.sampler.search.starts import feasible_points, parent_points
from pymc_intrepid.sampler.warmup import Warmup

_log = logging.getLogger("pymc_intrepid")
# With these degrees of freedom a chart has a Gaussian's tails.
_GAUSSIAN = 1e9
_LEAPFROG_TIME = 0.02  # Microseconds for each coordinate.
_LEAP_SHARE = 0.02
# What balanced changes get on top of their usual share, where single ones are never accepted.
_TIED_SHARE = 2.0
_PLAIN_SHARES = {"change": 0.6, "jump": 0.1, "carry": 0.15, "transfer": 0.13, "balance": 0.05, "rename": 0.02}
_INDICATOR_SHARES = {
    "change": 0.12,
    "toggle": 0.35,
    "split": 0.04,
    "jump": 0.02,
    "swap": 0.05,
    "carry": 0.5,
    "balance": 0.005,
    "rename": 0.005,
    "refresh": 0.02,
    "step": 0.03,
}


def modes_lie_in_blocks(problem: Problem, search: Search, rng: np.random.Generator) -> bool:
    """Whether the many modes that a search keeps meeting are combinations of the modes of blocks."""
    many = len(search.modes) + search.recombined > OPTIONS.modes_before_blocks
    rugged = many or search.astray > OPTIONS.astray_shares[1]
    if problem.dimension < 2 * FEWEST_BLOCKS or not rugged or problem.integers.size:
        return False
    factors = problem.factors()
    if factors is None or not len(
        members := find_blocks(factors.incidence, np.ones(problem.dimension, bool))
    ):
        return False
    scouts = BlockScouts(problem, bound_blocks(factors, members), rng)
    if OPTIONS.block_scouts * scouts.calls_per_scout > problem.left / 8:
        return False
    places = [search.typical_state(rng)[0]]
    # The shared coordinates may have settled where the blocks' other modes are light. A symmetry reaches those better.
    rivals = (ModeMixture(search.modes).masses > np.exp(-OPTIONS.negligible)).sum() + search.recombined
    if rivals > OPTIONS.modes_before_blocks and not (search.symmetries or scouts.inside.all()):
        places.append(np.where(scouts.inside, places[0], problem.centre))
    return any(
        scouts.split(scouts.search(x, OPTIONS.block_scouts // 2)).sum() >= FEWEST_BLOCKS for x in places
    )


def autocorrelation_times(records: np.ndarray) -> Vector:
    """In rows, for each column of records by replica and row. Replicas that disagree count as correlated."""
    offsets = records - records.mean(axis=(0, 1))
    variances, times = np.maximum(np.square(offsets).mean(axis=(0, 1)), 1e-300), np.ones(records.shape[-1])
    going, lag = np.ones(times.size, bool), 1
    while 2 * lag <= records.shape[1] and going.any():
        correlations = 1 - np.square(offsets[:, lag:] - offsets[:, :-lag]).mean(axis=(0, 1)) / (2 * variances)
        going &= correlations > 0.4
        times[going] = -2 * lag / np.log(np.minimum(correlations[going], 1 - 1e-9))
        lag *= 2
    return times


@dataclass(eq=False)
class GibbsWarmup:
    """Like `Warmup`, it depends on nothing but its seed and the values that the evaluator returns."""

    seed: int
    beta: float
    effort: Effort
    states: Matrix  # One for each replica. The first leads.
    logps: Vector
    chosen_transitions: int | None = None
    calls: int = 0
    chores: int = 0  # The time that the moves have taken beside their calls, in calls.
    rounds: int = 0
    plan: GibbsPlan | None = None
    transitions: int = 1
    times: Vector = field(default_factory=lambda: np.zeros(0))  # Of autocorrelation, in draws.
    modes: int = 1  # That the blocks make between them.
    findings: BlockFindings | None = None
    history: Matrix | None = None  # The last round's states.
    shared: Warmup | None = None  # The last search of the continuous coordinates that are in no block.
    known: list[Matrix] = field(default_factory=list)  # States of the modes found beforehand.
    collective: Collective | None = None
    moved: np.ndarray = field(
        init=False
    )  # The coordinates that a replica's moves have taken to another integer.
    varied: np.ndarray | None = None  # Those in which independent starts differed, if any were found.
    done: bool = False

    def __post_init__(self) -> None:
        self.moved = np.zeros(self.states.shape[1], bool)

    def typical_state(self, rng: np.random.Generator) -> tuple[Vector, float]:
        index = rng.integers(len(self.states))
        return self.states[index], float(self.logps[index])

    @property
    def step_sizes(self) -> Vector:
        """Of random steps in the blocks, whose sizes have been tuned. The other coordinates have moves of their own."""
        assert self.plan is not None
        members = self.plan.blocks.members if self.plan.blocks else ()
        return np.where(np.isin(np.arange(self.plan.scales.size), members), self.plan.scales, 0.0)

    def run_round(self, problem: Problem) -> None:
        before, rng = problem.calls, np.random.default_rng(new_stream(self.seed, self.rounds))
        if self.rounds == 1:
            self._search_collectively(problem, rng)
        spent = self.calls + self.chores + problem.calls - before
        with problem.limited_to(self.effort.tuning_calls - spent):
            plan = self.plan or self._first_plan(problem, rng)
            searching = self.rounds < OPTIONS.part_searches
            plan = replace(plan, blocks=self._block_plan(problem, plan, searching, rng))
            if searching and self.rounds:
                plan = replace(plan, parts=self._shared_parts(problem, plan, rng))
            plan = replace(plan, parts=self._with_trajectories(problem, plan))
            if self.rounds == 1:
                self._disperse(problem, plan, rng)
            self.plan = self._rehearse(problem, plan, rng)
        if self.done and problem.integers.size:
            require_movable(problem, self.states[0], self.moved, self.varied)
        self.rounds, self.calls = self.rounds + 1, self.calls + problem.calls - before
        _log.debug("%s", self)

    def _first_plan(self, problem: Problem, rng: np.random.Generator) -> GibbsPlan:
        """Where there are integers, only they form blocks. Whatever is continuous is then searched as usual."""
        integers, factors = problem.integers, problem.factors()
        eligible = np.isin(np.arange(problem.dimension), integers) | (not integers.size)
        position, allowance = self.states[0], problem.left // 20
        partners, idle = find_partners(problem, position, integers, problem.ranges, allowance)
        eligible[integers[partners[:, 0] >= 0]] = False
        with problem.limited_to(allowance):
            tied = tied_integers(problem, position, integers)
        eligible[tied] = False  # A block's steps are in one coordinate at a time.
        members = find_blocks(factors.incidence, eligible) if factors and eligible.any() else no_blocks()
        alone, sites = ~np.isin(integers, members), None
        if count := int(alone.sum()):
            shares = _INDICATOR_SHARES if (partners >= 0).any() else _PLAIN_SHARES
            shares = shares | {"balance": shares["balance"] + _TIED_SHARE * tied.size / count}
            moves = int(np.clip(count, *OPTIONS.site_moves))
            sites = SitePlan(integers[alone], partners[alone], idle[alone], np.ones(count), shares, 1, moves)
        nothing = np.zeros((0, 0))
        blocks = BlockPlan(members, nothing, nothing, nothing, 0) if len(members) else None
        return GibbsPlan(blocks, sites, [], problem.unit.copy())

    def _block_plan(
        self, problem: Problem, plan: GibbsPlan, searching: bool, rng: np.random.Generator
    ) -> BlockPlan | None:
        """Half of a mixture's weight follows the scouts, so that a mode where no replica has been keeps a share."""
        if plan.blocks is None:
            return None
        factors, members = problem.factors(), plan.blocks.members
        assert factors is not None
        scouts = BlockScouts(problem, bound_blocks(factors, members), rng)
        if searching:
            count = min(
                OPTIONS.block_scouts * (1 + self.rounds) // 2, problem.left // (8 * scouts.calls_per_scout)
            )
            findings = scouts.search(self.states[0], count)
            self.findings = self.findings + findings if self.findings and not plan.parts else findings
            self.modes = 2 ** min(int(scouts.split(findings).sum()), 62)
            if not self.rounds:
                plan.scales[scouts.inside] = self.findings.scales[scouts.inside]
        assert self.findings is not None
        states, masses = self.findings.states, self.findings.worthy(scouts.blocks)
        masses = masses / masses.sum(axis=0)
        for visited in (self.history, self.collective.states if self.collective else None):
            if visited is not None:
                kept = visited[:: 1 + len(visited) // OPTIONS.block_states]
                masses = np.vstack([masses, np.full((len(kept), len(members)), 1 / len(kept))])
                states = np.vstack([states, kept])
        mixtures = fitted_mixtures(members, states, masses, plan.scales, problem.centre, problem.unit)
        linked = scouts.blocks.linked
        mirrors = self.findings.mirrors(scouts.blocks) if linked and not problem.integers.size else None
        return BlockPlan(members, *mixtures[:3], OPTIONS.pool_sizes[linked], mirrors)

    def _search_collectively(self, problem: Problem, rng: np.random.Generator) -> None:
        assert self.plan is not None and self.history is not None
        before, effort = problem.calls, self.effort
        self.collective = found = search_collectively(
            problem, self.plan, [self.history, *self.known], self.beta, effort, rng
        )
        if not problem.limited:  # Otherwise a user's scouts would leave nothing for the rest.
            self.effort = replace(effort, tuning_calls=effort.tuning_calls + problem.calls - before)
        if found:
            self.states[0], self.logps[0] = found.states[0], problem(found.states[:1])[0]
            self.plan = replace(self.plan, ensemble=found.plan)

    def _shared_parts(self, problem: Problem, plan: GibbsPlan, rng: np.random.Generator) -> list[PartPlan]:
        """The usual warm-up, given the leader's other coordinates. At their first values it may be degenerate."""
        free = shared_coordinates(problem, plan)
        if not free.size:
            return []
        calls = min(self.effort.tuning_calls // 5, problem.left // 2)
        effort = replace(self.effort, tuning_calls=calls, search_calls=calls // 2)
        problem.target.point[:], part = self.states[0], conditional(problem, free)
        warmup = Warmup(
            int(rng.integers(2**63)), self.beta, effort, self.states[:1, free], Search.empty(free.size)
        )
        while warmup.pilot is None:
            warmup.run_round(part)
        old = plan.parts[0].plan if plan.parts else None
        self.shared, self.states[0, free], self.logps[0] = warmup, warmup.pilot.position, warmup.pilot.logp
        new = pooled(old, warmup.pilot.plan, warmup.gradient, self.beta)
        return [PartPlan(free, replace(new, transitions=OPTIONS.part_transitions))]

    def _with_trajectories(self, problem: Problem, plan: GibbsPlan) -> list[PartPlan]:
        """Shared coordinates can hardly move while the blocks stand still, unless all follow the gradient together."""
        if not (plan.parts and plan.blocks and problem.target.gradient and not problem.integers.size):
            return plan.parts
        shared, scale = plan.parts[0], 0.5 * plan.scales
        scale[shared.coordinates] = shared.plan.charts[0].widths
        chart = Chart(self.states[0].copy(), scale, _GAUSSIAN).with_periods(problem.target.periods)
        whole = Plan.within(chart, shares_of(hamiltonian=1))
        whole = replace(
            whole,
            most_doublings=6,
            step_sizes=plan.parts[1].plan.step_sizes if plan.parts[1:] else whole.step_sizes,
        )
        return [shared, PartPlan(np.arange(problem.dimension), whole)]

    def _disperse(self, problem: Problem, plan: GibbsPlan, rng: np.random.Generator) -> None:
        """Start further replicas from the prior, with the leader's shared coordinates, or in their other modes.

        With those from the prior too, a replica in a funnel's neck would pass for the highest.
        """
        starts = parent_points(problem, OPTIONS.replicas - 1, rng, 0)
        starts[:, problem.integers] = rng.choice(problem.parent_draws, len(starts))[:, problem.integers]
        for part in plan.parts[:1]:
            starts[:, part.coordinates] = self.states[0, part.coordinates]
        if self.collective:
            starts = self.collective.states[1 : OPTIONS.replicas].copy()
        logps = problem(starts)
        if (missing := np.flatnonzero(logps == -np.inf)).size and problem.integers.size:
            # Copies of the leader would agree with it even if nothing could move.
            tries = min(self.effort.calls(OPTIONS.population_time), problem.left // 10)
            found, heights = feasible_points(problem, problem.centre, missing.size, rng, tries)
            starts[missing[: len(found)]], logps[missing[: len(found)]] = found, heights
        if (logps > -np.inf).all():
            self.varied = (np.round(starts) != np.round(self.states[0])).any(axis=0)
        starts[logps == -np.inf], logps[logps == -np.inf] = self.states[0], self.logps[0]
        self.states, self.logps = np.vstack([self.states, starts]), np.append(self.logps, logps)

    def _run(self, cursor: GibbsCursor, rows: int) -> np.ndarray:
        """By replica and row, the position and then the log density."""
        records = np.empty((len(self.states), rows, self.states.shape[1] + 1))
        starts = np.round(self.states)
        for row, replica in np.ndindex(rows, len(self.states)):
            self.logps[replica] = cursor.advance(
                self.states[replica], float(self.logps[replica]), self.transitions
            )
            records[replica, row] = *self.states[replica], self.logps[replica]
        self.moved |= (np.round(records[..., :-1]) != starts[:, None]).any(axis=(0, 1))
        return records

    def _rehearse(self, problem: Problem, plan: GibbsPlan, rng: np.random.Generator) -> GibbsPlan:
        """Run the replicas, and from their records set the pace and decide whether warm-up is over."""
        before, effort = problem.calls, self.effort
        cursor = GibbsCursor(problem, plan, stream_from(rng), 0.05)
        self._run(cursor, 2)
        price = max(problem.calls - before, 1) / (2 * len(self.states) * self.transitions)
        gradients = cursor.tally[HAMILTONIAN, SPENT] / (2 * len(self.states) * self.transitions)
        chores = (cursor.overhead + gradients * _LEAPFROG_TIME * problem.dimension) / effort.call_time
        chores += gradients * (OPTIONS.gradient_cost - 1) * (effort.costliness < 1)
        price += chores
        last = self.rounds + 1 >= OPTIONS.most_part_rounds
        share = 0.95 if last else (0.1, 0.2, 0.35, 0.5)[min(self.rounds, 3)]
        affordable = int(share * problem.left / (price * self.transitions * len(self.states)))
        rows = min(
            OPTIONS.replica_rows * 2 ** min(self.rounds, 3), OPTIONS.most_state_numbers // self.states.size
        )
        rows = max(min(rows, affordable), 4)
        records = self._run(cursor, rows)[:, rows // (2 if self.rounds < 2 else 4) :]
        self.chores += (spent := int(chores * rows * self.transitions * len(self.states)))
        records = records[self._keep_up(records[..., -1])]
        self.history = records[..., :-1].reshape(-1, problem.dimension).copy()
        records[..., problem.integers] = np.floor(records[..., problem.integers] + 0.5)
        times = autocorrelation_times(records) * self.transitions
        # A value that an integer seldom takes comes in a few long stays, and has little weight.
        times[problem.integers[records[..., problem.integers].var(axis=(0, 1)) < OPTIONS.rare_variance]] = 1.0
        times[np.ptp(records, axis=(0, 1)) == 0] = 1.0
        old, self.transitions = self.transitions, self.chosen_transitions or self._pace(times.max(), price)
        self.times = times[:-1] / self.transitions
        settled = self.rounds >= OPTIONS.part_searches and times.max() < old * records.shape[1] / 8
        self.done = last or settled or (self.rounds > 0 and problem.left - spent < 0.1 * effort.tuning_calls)
        return replace(
            plan,
            sites=plan.sites and _refitted(problem, plan.sites, records, cursor.site_tally, plan.scales),
        )

    def _pace(self, time: float, price: float) -> int:
        """Transitions for nearly independent draws where that is cheap, and otherwise for a run that can be used."""
        least, usual, most = (
            self.effort.calls(x) / price
            for x in (OPTIONS.weighing_time, OPTIONS.draw_time / 2, OPTIONS.part_draw_time)
        )
        # Records cannot show a time that is shorter than their own spacing.
        fresh = time / 2 if time > 3 * self.transitions else self.transitions
        wanted = max(least, min(fresh, usual), min(time / OPTIONS.tolerable_time, max(most, 20 / price)))
        return int(np.clip(round(wanted), 1, 8 * self.transitions))

    def _keep_up(self, logps: Matrix) -> np.ndarray:
        """A replica that is stuck far below the others starts again from the highest. Says which were not.

        In modes that an ensemble has weighed, a low density is no sign of a low mass.
        """
        levels = logps[:, logps.shape[1] // 2 :].mean(axis=1)
        best = int(levels.argmax())
        behind = levels < levels[best] - OPTIONS.negligible - 3 * logps[best].std()
        behind &= self.collective is None
        self.states[behind], self.logps[behind] = self.states[best], self.logps[best]
        return ~behind

    def __str__(self) -> str:
        return (
            f"Round {self.rounds}: {self.calls:,} calls, {self.transitions} transitions, autocorrelation time "
            f"{self.times.max():.1f} in coordinate {self.times.argmax()}, log densities {self.logps.round()}"
        )


def _refitted(
    problem: Problem, sites: SitePlan, records: np.ndarray, tally: Integers, scales: Vector
) -> SitePlan:
    """Pick most often the indicators that are on or in doubt. `scales` is changed in place."""
    values = records[..., sites.coordinates].reshape(-1, sites.coordinates.size)
    scales[sites.coordinates] = np.maximum(values.std(axis=0), 0.5)
    weights = np.ones(sites.coordinates.size)
    if (switches := sites.partners[:, 0] >= 0).any():
        weights[switches] = np.sqrt((values != sites.idle).mean(axis=0))[switches]
        weights += max(weights.mean(), 1 / weights.size) / 2
    # A Gaussian that fits is always accepted. If not, the conditional density is not one, and needs further steps.
    misfit = tally[REFRESH, MOVED] < 0.8 * tally[REFRESH, TRIED]
    usual = _INDICATOR_SHARES if switches.any() else _PLAIN_SHARES
    shares = {
        move: share * (1.0 if tally[SITE_MOVES.index(move), MOVED] else 0.5) for move, share in usual.items()
    }
    single, balanced = (tally[move, MOVED] / max(tally[move, TRIED], 1) for move in (CHANGE, BALANCE))
    if balanced >= single and not switches.any():
        shares["balance"] += _TIED_SHARE * (1 - single / max(balanced, 1e-300))
    lowest, highest = problem.ranges[np.searchsorted(problem.integers, sites.coordinates)].T
    leaps = find_leaps((records[..., sites.coordinates] == highest) & (highest - lowest == 1), sites.leaps)
    shares["leap"] = _LEAP_SHARE * bool(len(leaps))
    return replace(
        sites, leaps=leaps, weights=weights, shares=shares, iterations=min(sites.iterations + int(misfit), 3)
    )
