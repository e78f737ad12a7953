"""Trial runs of a mix on a few replicas. They set the parts' shares and the pace, and show whether it mixes."""

import logging
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.options import NEGLIGIBLE
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.loop import HAMILTONIAN, SPENT
from pymc_intrepid.sampler.adapter import Adapter, Tuning
from pymc_intrepid.sampler.diagnostics import LOST_MASS, Diagnostics, more_transitions
from pymc_intrepid.sampler.effort import Effort
from pymc_intrepid.sampler.failures import lost_nearby
from pymc_intrepid.sampler.kernel import Context, Kernel, Move, State
from pymc_intrepid.sampler.mixing import cheapest_spending
from pymc_intrepid.sampler.moves.blocks.adapter import BlockAdapter
from pymc_intrepid.sampler.moves.charts import ChartMoves
from pymc_intrepid.sampler.moves.combinators import BoundMix, Mix
from pymc_intrepid.sampler.moves.integers.ties import require_movable
from pymc_intrepid.sampler.naming import Culprits
from pymc_intrepid.sampler.pilot import level_above
from pymc_intrepid.sampler.plan import stream_from
from pymc_intrepid.sampler.search.starts import feasible_points, parent_points

_log = logging.getLogger("pymc_intrepid")
_EXPLORATION = "exploration"
_ADAPTATION = 0.05
_TURN_TIME = 10.0  # Microseconds that Python takes to start a part.
# Replicas are few and short, so they show the mass only of a mode in which they spend this share of their time.
_SURE_MASS = 0.1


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


class _Measured(Move):
    """A part's move, with a count of how far it takes each coordinate and the log density, and at what cost."""

    def __init__(self, inner: Move, effort: Effort) -> None:
        super().__init__(inner.context)
        self.inner, self.effort = inner, effort
        self.squares = np.zeros(self.problem.dimension + 1)
        self.turns = self.transitions = self.calls = self.gradients = 0

    def advance(self, transitions: int) -> None:
        state, tally = self.state, self.context.tally
        steps, logp = state.position.copy(), state.logp
        calls, gradients = self.problem.calls, tally[HAMILTONIAN, SPENT]
        self.inner.advance(transitions)
        steps -= state.position
        self.squares[:-1] += steps * steps
        self.squares[-1] += np.square(state.logp - logp)
        self.turns, self.transitions = self.turns + 1, self.transitions + transitions
        self.calls += self.problem.calls - calls
        self.gradients += int(tally[HAMILTONIAN, SPENT] - gradients)

    @property
    def overhead_calls(self) -> float:
        """The time that it has taken beside its calls, in calls."""
        time = (
            self.transitions * self.inner.overhead
            + self.gradients * self.effort.options.leapfrog_time * self.problem.dimension
        )
        dearer = (self.effort.options.gradient_cost - 1) * (self.effort.costliness < 1)
        return (time + self.turns * _TURN_TIME) / self.effort.call_time + dearer * self.gradients

    @property
    def cost(self) -> float:
        return self.calls + self.overhead_calls


@dataclass(eq=False)
class Trials:
    tuning: Tuning
    adapters: list[Adapter]
    watchable: list[str]  # The parts whose modes the diagnostics may follow, the best first.
    chosen_transitions: int | None = None
    transitions: int = 1
    shares: dict[str, float] = field(default_factory=dict)  # Where they have been measured.
    overhead_calls: int = 0
    times: Vector = field(default_factory=lambda: np.zeros(0))  # Of autocorrelation, in draws.
    stray_level: float = np.inf
    visits: Integers = field(default_factory=lambda: np.zeros(1, np.int64))  # To each watched mode.
    moved: Any = False  # The coordinates that a replica's moves have taken to another integer.
    varied: np.ndarray | None = None  # Those in which independent starts differed, if any were found.
    done: bool = False

    def left(self, spent: int) -> int:
        return self.tuning.effort.tuning_calls - spent - self.overhead_calls

    def mix(self, problem: Problem) -> Mix:
        """Exploration moves of the whole are always the share β."""
        tuning, beta = self.tuning, self.tuning.beta
        parts = {x.name: kernel for x in self.adapters if (kernel := x.kernel(problem, tuning))}
        shares = {x.name: (1 - beta) * self.shares.get(x.name, 1.0) for x in self.adapters if x.name in parts}
        parts[_EXPLORATION] = ChartMoves.published(tuning.states[0].copy(), problem.unit, 1.0, 1)
        watched = next(name for name in (*self.watchable, _EXPLORATION) if name in parts)
        return Mix(parts, shares | {_EXPLORATION: beta}, self.transitions, watched)

    def run(self, problem: Problem, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, Any]]:
        """One round. It gives the states by replica and row, with integers rounded, and the kernels' own counts."""
        tuning, mix = self.tuning, self.mix(problem)
        if tuning.rounds == 1:
            self._disperse(problem, rng)
        context = Context(problem, State(tuning.states[0].copy(), np.nan, stream_from(rng)), _ADAPTATION)
        move = mix.bind(context)
        parts = {name: _Measured(part, tuning.effort) for name, part in move.moves.items()}
        move.moves.update(parts)
        per_row = len(tuning.states) * self.transitions
        self._walk(move, 2)
        last = tuning.rounds + 1 >= problem.options.most_part_rounds
        share = 0.95 if last else (0.1, 0.2, 0.35, 0.5)[min(tuning.rounds, 3)]
        rows = min(
            problem.options.replica_rows * 2 ** min(tuning.rounds, 3),
            problem.options.most_state_numbers // tuning.states.size,
            int(2 * share * problem.left / max(sum(x.cost for x in parts.values()), 1)),
        )
        rows = max(rows, 4)
        (records, modes), first = self._walk(move, rows), rows // (2 if tuning.rounds < 2 else 4)
        kept = self._keep_up(records[:, first:, -1])
        records, modes = records[kept, first:], modes[kept, first:]
        self.visits = np.bincount(modes.ravel(), minlength=move.modes)
        self.stray_level = level_above(records[..., -1].ravel())
        tuning.history = records[..., :-1].reshape(-1, problem.dimension).copy()
        records[..., problem.integers] = np.floor(records[..., problem.integers] + 0.5)

        variances = records.var(axis=(0, 1))
        # A value that an integer seldom takes comes in a few long stays, and has little weight.
        matters = (variances > 0) & (np.ptp(records, axis=(0, 1)) > 0)
        matters[problem.integers] &= variances[problem.integers] >= problem.options.rare_variance
        times = np.where(matters, autocorrelation_times(records) * self.transitions, 1.0)
        settled = (
            tuning.rounds >= problem.options.part_searches
            and times.max() < self.transitions * records.shape[1] / 8
        )
        self.overhead_calls += (overhead := int(sum(x.overhead_calls for x in parts.values())))
        spent = tuning.rounds > 0 and problem.left - overhead < 0.1 * tuning.effort.tuning_calls
        self.done = last or settled or spent
        price = max(sum(x.cost for x in parts.values()), 1) / ((rows + 2) * per_row)
        self.transitions = self.chosen_transitions or self._pace(times.max(), price)
        self.times = times[:-1] / self.transitions
        if not self.done:  # The last round's verdict must be on the shares that are kept.
            self._share_out(mix, parts, np.where(matters, variances, np.inf), modes)
        tuning.rounds += 1
        _log.debug("%s", self)
        return records[..., :-1], context.details

    def outcome(self, problem: Problem, rng: np.random.Generator) -> tuple[Kernel, Diagnostics]:
        """The frozen mix, and what its parts and its replicas have to report."""
        tuning, mix = self.tuning, self.mix(problem)
        assert tuning.history is not None
        if problem.integers.size:
            require_movable(problem, tuning.states[0], self.moved, self.varied)
        masses = self.visits / self.visits.sum()
        made = Diagnostics(
            masses=masses * (masses >= _SURE_MASS),
            mode_scouts=0 * self.visits,
            modes=1,
            stray_level=self.stray_level,
            entries=0 * self.visits,
        )
        # Parts multiply the count of modes, and those that span other parts come last to raise it.
        for adapter in sorted(self.adapters, key=lambda adapter: not adapter.base):
            adapter.report(problem, tuning, made)
        culprits, steps = Culprits(problem, mix.charts, tuning.states[0]), np.zeros(problem.dimension)
        for adapter in self.adapters:
            if isinstance(adapter, BlockAdapter):
                steps[adapter.coordinates] = adapter.scales[adapter.coordinates]
        if problem.failures or problem.has_labels or steps.any():  # A block's NaN is not counted.
            share, blame = lost_nearby(problem, tuning.history, steps, rng)
            if share > LOST_MASS:
                made.warn("lost", variables=culprits.named(blame), share=share)
        made.check_labels(problem, rng.choice(tuning.history, 400))
        if (time := self.times.max()) > problem.options.hopeless_time:
            remedy = more_transitions(mix.pace)
            made.warn("slow", remedy, variables=culprits.named(self.times), draws=min(time, 1e6))
        return mix, made

    def _walk(self, move: BoundMix, rows: int) -> tuple[np.ndarray, Integers]:
        """By replica and row: the position and then the log density, and the watched mode."""
        states, logps, state = self.tuning.states, self.tuning.logps, move.state
        records, modes = (
            np.empty((len(states), rows, states.shape[1] + 1)),
            np.zeros((len(states), rows), int),
        )
        starts = np.round(states)
        for row, replica in np.ndindex(rows, len(states)):
            state.move_to(states[replica], float(logps[replica]))
            move.advance(self.transitions)
            states[replica], logps[replica] = state.position, state.logp
            records[replica, row, :-1], records[replica, row, -1] = state.position, state.logp
            modes[replica, row] = move.locate().mode
        self.moved |= (np.round(records[..., :-1]) != starts[:, None]).any(axis=(0, 1))
        return records, modes

    def _share_out(self, mix: Mix, parts: dict[str, _Measured], variances: Vector, modes: Integers) -> None:
        """Give each part that is not a base one the share that it earns beside those, by its steps for its cost."""
        base = [x.name for x in self.adapters if x.base and x.name in parts]
        others = [
            x.name for x in self.adapters if not x.base and x.name in parts and parts[x.name].transitions
        ]
        if not others or not all(parts[name].transitions for name in base):
            return
        # Squared steps within a mode can hide how seldom it is left. One crossing is granted, since none may be seen.
        masses = self.visits / self.visits.sum()
        crossings = (1 + np.count_nonzero(np.diff(modes))) * (masses.max() < 1 - _SURE_MASS)

        def per_turn(names: list[str]) -> tuple[Vector, float]:
            effects, cost = np.zeros(variances.size + 1), 0.0
            for name in names:
                part, scale = parts[name], mix.parts[name].pace / parts[name].transitions
                effects[:-1] += scale * np.nan_to_num(part.squares, posinf=0.0) / (2 * variances)
                effects[-1] += (
                    scale * (name == mix.watched) * crossings / max(float(1 - masses @ masses), _SURE_MASS)
                )
                cost += scale * part.cost
            return effects, max(cost, 1.0)

        effects, costs = map(np.array, zip(*map(per_turn, [base, *([name] for name in others)]), strict=True))
        options = self.tuning.effort.options
        of_base, of_moving, of_still = options.part_floors
        floors = np.append(of_base, np.where(effects[1:].any(axis=1), of_moving, of_still))
        turns = np.maximum(cheapest_spending(effects, costs), floors) / costs
        # Long steps flatter a part that reaches only some of the posterior, so none gets more turns than the base.
        old = np.array([self.shares.get(name, 1.0) for name in others])
        shares = np.clip(
            np.minimum(turns[1:] / turns[0], 1), old / options.share_step, old * options.share_step
        )
        self.shares |= dict(zip(others, shares.tolist(), strict=True))

    def _disperse(self, problem: Problem, rng: np.random.Generator) -> None:
        """Start further replicas from the prior, with the leader's settled coordinates, or in their other modes.

        With those from the prior too, a replica in a funnel's neck would pass for the highest.
        """
        tuning, integers = self.tuning, problem.integers
        leader, starts = tuning.states[0], parent_points(problem, tuning.effort.replicas - 1, rng, 0)
        starts[:, integers] = rng.choice(problem.parent_draws, len(starts))[:, integers]
        starts[:, tuning.settled] = leader[tuning.settled]
        if tuning.weighed is not None:
            starts = tuning.weighed[1 : tuning.effort.replicas].copy()
        logps = problem(starts)
        if (missing := np.flatnonzero(logps == -np.inf)).size and integers.size:
            # Copies of the leader would agree with it even if nothing could move.
            tries = min(tuning.effort.calls(problem.options.population_time), problem.left // 10)
            found, heights = feasible_points(problem, problem.centre, missing.size, rng, tries)
            starts[missing[: len(found)]], logps[missing[: len(found)]] = found, heights
        if (logps > -np.inf).all():
            self.varied = (np.round(starts) != np.round(leader)).any(axis=0)
        starts[logps == -np.inf], logps[logps == -np.inf] = leader, tuning.logps[0]
        tuning.states, tuning.logps = np.vstack([tuning.states, starts]), np.append(tuning.logps, logps)

    def _pace(self, time: float, price: float) -> int:
        """Transitions for nearly independent draws where that is cheap, and otherwise for a run that can be used."""
        effort, options = self.tuning.effort, self.tuning.effort.options
        times = options.weighing_time, options.draw_time / 2, options.part_draw_time
        least, usual, most = (effort.calls(x) / price for x in times)
        # Records cannot show a time that is shorter than their own spacing.
        fresh = time / 2 if time > 3 * self.transitions else self.transitions
        wanted = max(least, min(fresh, usual), min(time / options.tolerable_time, max(most, 20 / price)))
        return int(np.clip(round(wanted), 1, 8 * self.transitions))

    def _keep_up(self, logps: Matrix) -> np.ndarray:
        """A replica that is stuck far below the others starts again from the highest. Says which were not.

        In modes that an ensemble has weighed, a low density is no sign of a low mass.
        """
        levels = logps[:, logps.shape[1] // 2 :].mean(axis=1)
        best = int(levels.argmax())
        behind = levels < levels[best] - NEGLIGIBLE - 3 * logps[best].std()
        behind &= (tuning := self.tuning).weighed is None
        tuning.states[behind], tuning.logps[behind] = tuning.states[best], tuning.logps[best]
        return ~behind

    def __str__(self) -> str:
        shares = ", ".join(f"{name} {share:.2g}" for name, share in self.shares.items())
        return (
            f"Trial {self.tuning.rounds}: {self.transitions} transitions, autocorrelation time {self.times.max():.1f} "
            f"in coordinate {self.times.argmax()}, log densities {self.tuning.logps.round()}, shares: {shares}"
        )
