"""Draws from every copy of a mode, with the charts of one.

A position y is g·x, where x is its aligned copy and g a group element. Kernels move x as they would any position.
That is reversible, so it can serve as a proposal, and g·x is then accepted by Metropolis's rule on the whole target
(Liu's surrogate transitions). A proposal that is no longer aligned is rejected. Other Metropolis moves change g.
So the chain is exact whether or not the symmetries are.

A broken symmetry can leave one mode with many heavy copies and another with one. The aligned copies are then a poor
guide to the modes' weights, so such a chain also has jumps that change x and g together.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from pymc_intrepid.base.arrays import Vector
from pymc_intrepid.base.charts import Marginals
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.atlas import mixture_at, mixture_draws, pack, transported
from pymc_intrepid.kernels.loop import TRANSPORT
from pymc_intrepid.sampler.kernel import Context, Frame, Kernel, Location, Move
from pymc_intrepid.sampler.moves.charts import BoundCharts
from pymc_intrepid.sampler.moves.symmetries import other_element, steps_between_copies
from pymc_intrepid.sampler.plan import Plan, both_directions, stream_from, walk
from pymc_intrepid.sampler.search.search import Search
from pymc_intrepid.symmetry.alignment import Aligner, References, reference_of
from pymc_intrepid.symmetry.group import Element, Symmetry, random_element

_REFERENCE_DRAWS = 100
# Where copies touch, so many of the walkers' states are out of line that a draw is better proposed in parts.
_TOUCHING, _MOST_PARTS = 0.02, 8
# Of so many trial runs, the fewest that must end aligned for a whole draw and for a part. Short ones need no trial.
_TRIALS, _ENOUGH_FOR_A_DRAW, _ENOUGH_FOR_A_PART, _SHORT_RUN = 16, 12, 2, 16
_MOST_JUMPS = 8
# A broken symmetry may allow y and forbid x. Only a transition from y itself can reach such a place.
_DIRECT_SHARE = 1 / 32
_DRAW_TIME = 200.0  # Microseconds that Python takes.


@dataclass(frozen=True, eq=False)
class AlignedMoves(Kernel):
    """A plan that charts one copy of each mode, and the symmetries that make the others."""

    kind = "aligned charts"
    plan: Plan
    symmetries: list[Symmetry]
    references: References  # One for each chart.
    parts: int  # Of a draw, each accepted or rejected by itself.

    @classmethod
    def after(cls, search: Search, plan: Plan, problem: Problem, rng: np.random.Generator) -> Self:
        """With parts enough, and no more transitions than they can hold. A run that ends in another copy is lost."""
        space, stream = problem.space, stream_from(rng)
        assert space is not None
        draws = (mixture_draws(pack([chart]), _REFERENCE_DRAWS, stream)[0] for chart in plan.charts)
        rows = [reference_of(space, space.extended(x[np.isfinite(x).all(axis=1)])) for x in draws]
        references = References(*map(np.array, zip(*rows, strict=True)))
        align = Aligner(space, search.symmetries, references)

        def aligned_runs(count: int, length: int) -> int:
            runs = (
                walk(problem, plan, *search.typical_state(rng), stream, 1, transitions=length)
                for _ in range(count)
            )
            return sum(align(space.extended(run.position)).trivial for run in runs)

        def strays(length: int, enough: int) -> bool:
            return length > _SHORT_RUN and aligned_runs(_TRIALS, length) < enough

        transitions, touching = plan.transitions, 1 - aligned_runs(_REFERENCE_DRAWS, 0) / _REFERENCE_DRAWS
        if touching <= _TOUCHING and not strays(transitions, _ENOUGH_FOR_A_DRAW):
            return cls(plan, search.symmetries, references, 1)
        while strays(transitions // _MOST_PARTS, _ENOUGH_FOR_A_PART):
            transitions //= 2
        return cls(replace(plan, transitions=transitions), search.symmetries, references, _MOST_PARTS)

    def bind(self, context: Context) -> "BoundAligned":
        return BoundAligned(self, context)

    @property
    def pace(self) -> int:
        return self.plan.transitions

    @property
    def charts(self) -> Plan:
        return self.plan


class Point(NamedTuple):
    position: Vector
    logp: float
    frame: Frame


class BoundAligned(Move):
    """The plan's moves have a state of their own, which stands at the aligned copy."""

    def __init__(self, kernel: AlignedMoves, context: Context) -> None:
        super().__init__(context)
        assert self.problem.space is not None
        self.plan, self.space, self.parts = kernel.plan, self.problem.space, kernel.parts
        self.align = Aligner(self.space, kernel.symmetries, kernel.references)
        self.exact = [symmetry for symmetry in kernel.symmetries if symmetry.exact]
        self.broken = [symmetry for symmetry in kernel.symmetries if not symmetry.exact]
        self.overhead, self.modes = _DRAW_TIME / kernel.pace, int(self.plan.modes.max()) + 1
        # The share of the draws that work at changing the mode. It falls as one mode's weight nears the whole.
        heaviest = min(np.bincount(self.plan.modes, self.plan.weights).max(), 1.0)
        self.changing = 2 * math.sqrt(heaviest * (1 - heaviest))
        self._inner, self._directions = context.given(self.problem), dict[int | None, list[BoundCharts]]()

    def point_at(self, position: Vector, logp: float) -> Point:
        element = self.align(self.space.extended(position))
        aligned = element.image(self.space, position)
        return Point(position, logp, Frame(aligned, float(self.problem(aligned[None])[0]), element.inverse))

    def advance(self, transitions: int) -> None:
        state = self.state
        here = state.position.copy(), state.logp
        point = self.draw(Point(*here, state.frame) if state.frame else self.point_at(*here), transitions)
        state.position[:], state.logp, state.frame = point

    def locate(self) -> Location:
        state, frame = self.state, self.state.frame
        if frame:
            self._inner.state.move_to(frame.aligned, frame.logp)
        else:
            element = self.align(self.space.extended(state.position))
            self._inner.state.move_to(element.image(self.space, state.position), state.logp)
        return self._moves(None)[0].locate()

    def draw(self, point: Point, transitions: int) -> Point:
        rng, steps = self.rng(), list[Callable[..., Point]]()
        if self.broken and rng.random() < _DIRECT_SHARE:
            steps.append(self.move_directly)
        several = bool(self.broken and self.modes > 1 and rng.random() < self.changing)
        parts = min(self.parts, transitions)
        for part in range(parts):
            count = (transitions + part) // parts
            steps.append(partial(self.move_within_copy, transitions=count - several * (count // 2)))
            steps += [partial(self.move_within_mode, transitions=max(1, count // 2))] * several
        for _ in range(min(transitions + 1, _MOST_JUMPS) if several else bool(self.broken)):
            steps.append(partial(self.jump, transport=several and rng.random() < 0.5))
        steps += [
            partial(self.move_by, step=x) for x in steps_between_copies(self.space.size, self.broken, rng)
        ]
        for step in self.context.in_order(steps):
            point = step(point, rng=rng)
        return point

    def move_directly(self, point: Point, rng: np.random.Generator) -> Point:
        return self.point_at(*self._run(point.position, point.logp, 1, rng))

    def move_within_copy(self, point: Point, transitions: int, rng: np.random.Generator) -> Point:
        """The plan's own transitions, made at the aligned copy."""
        return self._follow(point, *self._run(point.frame.aligned, point.frame.logp, transitions, rng), rng)

    def move_within_mode(self, point: Point, transitions: int, rng: np.random.Generator) -> Point:
        """Transitions with one mode's charts, since a run that ends where this copy is light would all be lost."""
        old, mode = point.frame, self._mode_at(point.frame.aligned)
        aligned, logp = self._run(old.aligned, old.logp, transitions, rng, mode)
        return self._follow(point, aligned, logp, rng) if self._mode_at(aligned) == mode else point

    def move_by(self, point: Point, step: Element, rng: np.random.Generator) -> Point:
        """To another copy, with the same aligned position."""
        proposal = self._point_of(replace(point.frame, element=step.after(point.frame.element)))
        return self.settle(point, proposal, proposal.logp - point.logp, rng)

    def jump(self, point: Point, rng: np.random.Generator, *, transport: bool) -> Point:
        """A new aligned position and a new element, judged by the whole target alone."""
        old = point.frame
        aligned, log_correction = (
            self._transported(old.aligned, rng) if transport else self._redrawn(old.aligned)
        )
        if not np.isfinite(aligned).all():
            return point
        # A mode's charted copy is its highest, and may be the only one with any mass.
        shuffled = [*self.exact, *(symmetry for symmetry in self.broken if rng.random() < 0.5)]
        element = random_element(self.space.size, shuffled, rng)
        position = element.image(self.space, aligned)
        logp = float(self.problem(position[None])[0])
        log_correction += self.log_chance(old.element) - self.log_chance(element)
        accepted = self.accepts(logp - point.logp + log_correction, rng) and self.is_aligned(aligned)
        self.context.count(TRANSPORT, 1, accepted)
        if not accepted:
            return point
        aligned_logp = logp if element.trivial else float(self.problem(aligned[None])[0])
        return Point(position, logp, Frame(aligned, aligned_logp, element))

    def log_chance(self, element: Element) -> float:
        """That a jump proposes this element, up to a constant."""
        return sum(math.log(x.copies + 1) for x in self.broken if element.fixes(x.coordinates))

    def _redrawn(self, position: Vector) -> tuple[Vector, float]:
        (candidate,), (there,) = mixture_draws(self.plan.atlas, 1, self.state.stream)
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

    def _follow(self, point: Point, aligned: Vector, logp: float, rng: np.random.Generator) -> Point:
        """Try the kernels' move in the chain's own copy. The same call judges a fresh element of exact symmetries."""
        old, element = point.frame, point.frame.element
        if not self.is_aligned(aligned):
            aligned, logp = old.aligned, old.logp
        if self.exact:
            element = other_element(self.space.size, self.exact, rng).after(element)
        proposal = self._point_of(Frame(aligned, logp, element))
        return self.settle(point, proposal, (proposal.logp - logp) - (point.logp - old.logp), rng)

    def is_aligned(self, position: Vector) -> bool:
        return self.align(self.space.extended(position)).trivial

    def settle(self, point: Point, proposal: Point, log_ratio: float, rng: np.random.Generator) -> Point:
        """Accept or reject the proposal. A change of copy counts as a jump."""
        accepted = self.accepts(log_ratio, rng)
        if proposal.frame.element.key != point.frame.element.key:
            self.context.count(TRANSPORT, 1, accepted)
        return proposal if accepted else point

    def _point_of(self, frame: Frame) -> Point:
        if frame.element.trivial:
            return Point(frame.aligned, frame.logp, frame)
        position = frame.element.image(self.space, frame.aligned)
        return Point(position, float(self.problem(position[None])[0]), frame)

    def _moves(self, mode: int | None) -> list[BoundCharts]:
        """Forwards and backwards in time, with one mode's charts or with all."""
        if mode not in self._directions:
            plan = self.plan
            if mode is not None:
                plan = plan.with_charts(np.flatnonzero(plan.modes == mode).tolist())
                plan = replace(plan, modes=0 * plan.modes, marginals=Marginals())
            self._directions[mode] = [BoundCharts(way, self._inner) for way in both_directions(plan)]
        return self._directions[mode]

    def _run(
        self,
        position: Vector,
        logp: float,
        transitions: int,
        rng: np.random.Generator,
        mode: int | None = None,
    ) -> tuple[Vector, float]:
        state = self._inner.state
        state.move_to(position, logp)
        self._moves(mode)[rng.random() < 0.5].advance(transitions)
        return state.position.copy(), state.logp


def _chosen(weights: Vector, rng: np.random.Generator) -> int:
    totals = np.cumsum(weights)
    return min(int(np.searchsorted(totals, rng.random() * totals[-1], "right")), totals.size - 1)
