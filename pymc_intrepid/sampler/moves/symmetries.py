"""Draws from every copy of a mode, with the charts of one.

A position y is g·x, where x is its aligned copy and g a group element. Kernels move x as they would any position.
That is reversible, so it can serve as a proposal, and g·x is then accepted by Metropolis's rule on the whole target
(Liu's surrogate transitions). A proposal that is no longer aligned is rejected. Other Metropolis moves change g.
So the chain is exact whether or not the symmetries are.

A broken symmetry can leave one mode with many heavy copies and another with one. The aligned copies are then a poor
guide to the modes' weights, so such a chain also has jumps that change x and g together.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from pymc_intrepid.base.arrays import Stream, Vector
from pymc_intrepid.base.charts import Marginals
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.atlas import mixture_at, mixture_draws, pack, transported
from pymc_intrepid.kernels.loop import ACCEPTED, PROPOSED, SWEEP, TRANSPORT, new_record, new_tally, run
from pymc_intrepid.kernels.walker import HERE, LOG_MIXTURE, LOGP, new_walker
from pymc_intrepid.sampler.plan import Plan, stream_from, walk
from pymc_intrepid.sampler.search.search import Search
from pymc_intrepid.symmetry.alignment import Aligner, References, reference_of
from pymc_intrepid.symmetry.group import Element, Symmetry, random_element, random_generator

_REFERENCE_DRAWS = 100
# Where copies touch, so many of the walkers' states are out of line that a draw is better proposed in parts.
_TOUCHING, _MOST_PARTS = 0.02, 8
# Of so many trial runs, the fewest that must end aligned for a whole draw and for a part. Short ones need no trial.
_TRIALS, _ENOUGH_FOR_A_DRAW, _ENOUGH_FOR_A_PART, _SHORT_RUN = 16, 12, 2, 16
_MOST_GENERATORS, _MOST_JUMPS = 16, 8
# A broken symmetry may allow y and forbid x. Only a transition from y itself can reach such a place.
_DIRECT_SHARE = 1 / 32


@dataclass(frozen=True, eq=False)
class Folding:
    """What warm-up settles about the symmetries."""

    symmetries: list[Symmetry]
    references: References  # One for each chart.
    parts: int  # Of a draw, each accepted or rejected by itself.

    @classmethod
    def after(cls, search: Search, plan: Plan, problem: Problem, rng: np.random.Generator) -> Self:
        space, stream = problem.space, stream_from(rng)
        assert space is not None
        draws = (mixture_draws(pack([chart]), _REFERENCE_DRAWS, stream)[0] for chart in plan.charts)
        rows = [reference_of(space, space.extended(x[np.isfinite(x).all(axis=1)])) for x in draws]
        references = References(*map(np.array, zip(*rows, strict=True)))
        align = Aligner(space, search.symmetries, references)
        states = np.array([search.typical_state(rng)[0] for _ in range(_REFERENCE_DRAWS)])
        astray = np.mean([not align(state).trivial for state in space.extended(states)])
        return cls(search.symmetries, references, _MOST_PARTS if astray > _TOUCHING else 1)

    def paced(
        self, search: Search, plan: Plan, problem: Problem, rng: np.random.Generator
    ) -> tuple[Self, int]:
        """The folding with parts enough, and a draw's transitions. A long run ends in another copy, and is lost."""
        space, stream = problem.space, stream_from(rng)
        assert space is not None
        align = Aligner(space, self.symmetries, self.references)

        def strays(length: int, enough: int) -> bool:
            runs = (
                walk(problem, plan, *search.typical_state(rng), stream, 1, transitions=length)
                for _ in range(_TRIALS)
            )
            return (
                length > _SHORT_RUN and sum(align(space.extended(x.position)).trivial for x in runs) < enough
            )

        if self.parts == 1 and not strays(plan.transitions, _ENOUGH_FOR_A_DRAW):
            return self, plan.transitions
        transitions = plan.transitions
        while strays(transitions // _MOST_PARTS, _ENOUGH_FOR_A_PART):
            transitions //= 2
        return replace(self, parts=_MOST_PARTS), transitions


@dataclass(frozen=True, eq=False)
class Frame:
    """The chain's position is `element` applied to `aligned`."""

    aligned: Vector
    logp: float  # At `aligned`.
    element: Element


@dataclass(frozen=True, eq=False)
class State:
    position: Vector
    logp: float
    frame: Frame


class FoldedCursor:
    """Makes a chain's draws under one plan. Its walker stands at the aligned copy."""

    def __init__(self, problem: Problem, plan: Plan, folding: Folding, stream: Stream) -> None:
        assert problem.space is not None
        self.problem, self.plan, self.space, self.parts = problem, plan, problem.space, folding.parts
        self.align = Aligner(self.space, folding.symmetries, folding.references)
        self.exact = [symmetry for symmetry in folding.symmetries if symmetry.exact]
        self.broken = [symmetry for symmetry in folding.symmetries if not symmetry.exact]
        self.directions = both_directions(plan)
        self.modes = self.directions[0].modes.tolist()
        self.walker = new_walker(np.zeros(problem.dimension), math.nan, stream, len(self.modes))
        self.shares, self.tally = self.walker.shares[HERE], new_tally()
        self.record = new_record(1, problem.dimension)
        self._own_directions: dict[int, tuple[Plan, Plan]] = {}

    def state_at(self, position: Vector, logp: float) -> State:
        element = self.align(self.space.extended(position))
        aligned = element.image(self.space, position)
        return State(position, logp, Frame(aligned, float(self.problem(aligned[None])[0]), element.inverse))

    def draw(self, state: State, transitions: int) -> State | None:
        """None if the calls ran out first."""
        rng = np.random.default_rng(self.walker.stream)
        if self.broken and rng.random() < _DIRECT_SHARE:
            state = self.state_at(*self._run(state.position, state.logp, 1, rng))
        self.tally.fill(0)
        several = bool(self.broken and self.plan.modes.any())
        parts = min(self.parts, transitions)
        for part in range(parts):
            count = (transitions + part) // parts
            state = self.move_within_copy(state, count - several * (count // 2), rng)
            if several:
                state = self.move_within_mode(state, max(1, count // 2), rng)
        for _ in range(min(transitions + 1, _MOST_JUMPS) if several else bool(self.broken)):
            state = self.jump(state, rng, transport=several and rng.random() < 0.5)
        for symmetry in self.broken:
            state = self.move_between_copies(state, symmetry, rng)
        if self.walker.position.tobytes() != state.frame.aligned.tobytes():
            self._run(state.frame.aligned, state.frame.logp, 0, rng)
        return None if self.problem.exhausted else state

    def move_within_copy(self, state: State, transitions: int, rng: np.random.Generator) -> State:
        """The plan's own transitions, made at the aligned copy."""
        return self._follow(state, *self._run(state.frame.aligned, state.frame.logp, transitions, rng), rng)

    def move_within_mode(self, state: State, transitions: int, rng: np.random.Generator) -> State:
        """Transitions with one mode's charts, since a run that ends where this copy is light would all be lost."""
        old, mode = state.frame, self._mode_at(state.frame.aligned)
        if mode not in self._own_directions:
            own = self.plan.with_charts(np.flatnonzero(self.plan.modes == mode).tolist())
            own = replace(own, modes=0 * own.modes, marginals=Marginals())
            self._own_directions[mode] = both_directions(own)
        plan = self._own_directions[mode][rng.random() < 0.5]
        path = walk(self.problem, plan, old.aligned, old.logp, self.walker.stream, 1, transitions=transitions)
        self.tally += path.tally
        return (
            self._follow(state, path.position, path.logp, rng)
            if self._mode_at(path.position) == mode
            else state
        )

    def jump(self, state: State, rng: np.random.Generator, *, transport: bool) -> State:
        """A new aligned position and a new element, judged by the whole target alone."""
        old = state.frame
        aligned, log_correction = (
            self._transported(old.aligned, rng) if transport else self._redrawn(old.aligned)
        )
        if not (np.isfinite(aligned).all() and self.is_aligned(aligned)):
            return state
        # A mode's charted copy is its highest, and may be the only one with any mass.
        shuffled = [*self.exact, *(symmetry for symmetry in self.broken if rng.random() < 0.5)]
        element = random_element(self.space.size, shuffled, rng)
        position = element.image(self.space, aligned)
        logp = float(self.problem(position[None])[0])
        log_correction += self.log_chance(old.element) - self.log_chance(element)
        accepted = -rng.standard_exponential() < logp - state.logp + log_correction
        self.tally[TRANSPORT, [PROPOSED, ACCEPTED]] += 1, accepted
        if not accepted:
            return state
        aligned_logp = logp if element.trivial else float(self.problem(aligned[None])[0])
        return State(position, logp, Frame(aligned, aligned_logp, element))

    def log_chance(self, element: Element) -> float:
        """That a jump proposes this element, up to a constant."""
        return sum(math.log(x.copies + 1) for x in self.broken if element.within(x.coordinates).trivial)

    def _redrawn(self, position: Vector) -> tuple[Vector, float]:
        (candidate,), (there,) = mixture_draws(self.plan.atlas, 1, self.walker.stream)
        return candidate, float(mixture_at(self.plan.atlas, position[None])[0][0]) - float(there)

    def _transported(self, position: Vector, rng: np.random.Generator) -> tuple[Vector, float]:
        """From a chart that is chosen by its share of the position to one of another mode, chosen by its weight."""
        atlas, weights, modes = self.plan.atlas, self.plan.weights, self.plan.modes
        here = mixture_at(atlas, position[None])[1][0]
        source = _chosen(here, rng)
        forward = weights * (modes != modes[source])
        destination = _chosen(forward, rng)
        backward = weights * (modes != modes[destination])
        candidate, log_volume = transported(atlas, source, destination, position)
        there = mixture_at(atlas, candidate[None])[1][0]
        with np.errstate(all="ignore"):
            odds = (there[destination] * backward[source] / backward.sum()) / (
                here[source] * forward[destination] / forward.sum()
            )
            return candidate, log_volume + float(np.log(odds))

    def _mode_at(self, position: Vector) -> int:
        return int(self.plan.modes[mixture_at(self.plan.atlas, position[None])[1].argmax()])

    def _follow(self, state: State, aligned: Vector, logp: float, rng: np.random.Generator) -> State:
        """Try the kernels' move in the chain's own copy. The same call judges a fresh element of exact symmetries."""
        old, element = state.frame, state.frame.element
        if not self.is_aligned(aligned):
            aligned, logp = old.aligned, old.logp
        if self.exact:
            element = self._other_element(self.exact, rng).after(element)
        proposal = self._state_of(Frame(aligned, logp, element))
        return self.settle(state, proposal, (proposal.logp - logp) - (state.logp - old.logp), rng)

    def move_between_copies(self, state: State, symmetry: Symmetry, rng: np.random.Generator) -> State:
        """A move to any copy, which a symmetry that is much broken rejects, and then steps to neighbouring ones."""
        count = min(symmetry.labels, _MOST_GENERATORS) * (symmetry.copies > 2)
        steps = [random_generator(self.space.size, symmetry, rng) for _ in range(count)]
        for step in (self._other_element([symmetry], rng), *steps):
            if not step.trivial:
                frame = state.frame
                proposal = self._state_of(Frame(frame.aligned, frame.logp, step.after(frame.element)))
                state = self.settle(state, proposal, proposal.logp - state.logp, rng)
        return state

    def is_aligned(self, position: Vector) -> bool:
        return self.align(self.space.extended(position)).trivial

    def settle(self, state: State, proposal: State, log_ratio: float, rng: np.random.Generator) -> State:
        """Metropolis's test, which NaN fails. A change of copy counts as a jump."""
        accepted = -rng.standard_exponential() < log_ratio
        if proposal.frame.element.key != state.frame.element.key:
            self.tally[TRANSPORT, PROPOSED] += 1
            self.tally[TRANSPORT, ACCEPTED] += accepted
        return proposal if accepted else state

    def _other_element(self, symmetries: list[Symmetry], rng: np.random.Generator) -> Element:
        """Seldom the identity, which sharpens the copies' shares. Never to stay would make two copies alternate."""
        element = random_element(self.space.size, symmetries, rng)
        return random_element(self.space.size, symmetries, rng) if element.trivial else element

    def _state_of(self, frame: Frame) -> State:
        if frame.element.trivial:
            return State(frame.aligned, frame.logp, frame)
        position = frame.element.image(self.space, frame.aligned)
        return State(position, float(self.problem(position[None])[0]), frame)

    def _run(
        self, position: Vector, logp: float, transitions: int, rng: np.random.Generator
    ) -> tuple[Vector, float]:
        walker, problem, plan = self.walker, self.problem, self.directions[rng.random() < 0.5]
        walker.position[:], walker.values[LOGP], walker.values[LOG_MIXTURE] = position, logp, math.nan
        run(
            problem.target,
            problem.exploration,
            *plan.packed,
            walker,
            transitions,
            self.record,
            self.tally,
            0.0,
        )
        return walker.position.copy(), float(walker.values[LOGP])


def _chosen(weights: Vector, rng: np.random.Generator) -> int:
    totals = np.cumsum(weights)
    return min(int(np.searchsorted(totals, rng.random() * totals[-1], "right")), totals.size - 1)


def both_directions(plan: Plan) -> tuple[Plan, Plan]:
    """Two plans, each the other's reversal in time, so that a fair choice between them is reversible."""
    if len(plan.charts) == 1 and plan.shares[SWEEP]:
        # A sweep takes a random direction only where there are several charts.
        plan = plan.with_charts([0, 0])
    forward = plan.marginals
    if forward.coordinates.size < 2:
        return plan, plan
    spans = list(pairwise(forward.starts))[::-1]
    rows = np.concatenate([np.arange(*span) for span in spans])
    starts = np.cumsum([0, *(last - first for first, last in spans)])
    columns = (column[rows] for column in (forward.centres, forward.widths, forward.weights))
    return plan, replace(plan, marginals=Marginals(forward.coordinates[::-1].copy(), starts, *columns))
