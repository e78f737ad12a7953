"""Moves of the whole position to another of its copies. They are exact whether or not the symmetries are."""

from dataclasses import dataclass

import numpy as np

from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.loop import TRANSPORT
from pymc_intrepid.sampler.adapter import Adapter, Tuning
from pymc_intrepid.sampler.diagnostics import Diagnostics
from pymc_intrepid.sampler.kernel import Context, Kernel, Move
from pymc_intrepid.sampler.search.scouts import lone_scout
from pymc_intrepid.sampler.search.symmetries import useful_symmetries
from pymc_intrepid.symmetry.group import Element, Symmetry, random_element, random_generator

_MOST_GENERATORS = 16
_STEP_TIME = 40.0  # Microseconds that Python takes.


def other_element(size: int, symmetries: list[Symmetry], rng: np.random.Generator) -> Element:
    """Seldom the identity, which sharpens the copies' shares. Never to stay would make two copies alternate."""
    element = random_element(size, symmetries, rng)
    return random_element(size, symmetries, rng) if element.trivial else element


def _generators(symmetry: Symmetry) -> int:
    return min(symmetry.labels, _MOST_GENERATORS) * (symmetry.copies > 2 and not symmetry.exact)


def steps_between_copies(size: int, symmetries: list[Symmetry], rng: np.random.Generator) -> list[Element]:
    """For each, a step to any copy, which it rejects if it is much broken, and then steps to neighbouring ones."""
    steps = []
    for symmetry in symmetries:
        steps.append(other_element(size, [symmetry], rng))
        steps += [random_generator(size, symmetry, rng) for _ in range(_generators(symmetry))]
    return [step for step in steps if not step.trivial]


@dataclass(frozen=True, eq=False)
class SymmetryMoves(Kernel):
    kind = "symmetries"
    symmetries: list[Symmetry]

    def bind(self, context: Context) -> "BoundSymmetries":
        return BoundSymmetries(self, context)


class BoundSymmetries(Move):
    def __init__(self, kernel: SymmetryMoves, context: Context) -> None:
        super().__init__(context)
        assert self.problem.space is not None
        self.space, self.symmetries = self.problem.space, kernel.symmetries
        self.overhead = _STEP_TIME * sum(1 + _generators(symmetry) for symmetry in self.symmetries)

    def advance(self, transitions: int) -> None:
        state, rng = self.state, self.rng()
        for step in self.context.in_order(
            steps_between_copies(self.space.size, self.symmetries * transitions, rng)
        ):
            position = step.image(self.space, state.position)
            logp = float(self.problem(position[None])[0])
            if accepted := self.accepts(logp - state.logp, rng):
                state.move_to(position, logp)
            self.context.count(TRANSPORT, 1, accepted)


@dataclass(eq=False)
class SymmetryAdapter(Adapter):
    """With None for `symmetries`, no search of the whole has looked for them, and it looks about the leader."""

    name = "symmetries"
    symmetries: list[Symmetry] | None

    def search(self, problem: Problem, tuning: Tuning, rng: np.random.Generator) -> None:
        if self.symmetries is None and tuning.rounds and problem.space:
            here = lone_scout(problem, tuning.states[0], float(tuning.logps[0]), np.inf)
            self.symmetries = useful_symmetries(problem, here, 0, tuning.effort)

    def kernel(self, problem: Problem, tuning: Tuning) -> Kernel | None:
        return SymmetryMoves(self.symmetries) if self.symmetries else None

    def report(self, problem: Problem, tuning: Tuning, diagnostics: Diagnostics) -> None:
        diagnostics.modes = max(diagnostics.modes, 1 + bool(self.symmetries))
