"""The interface of what tunes one part of a mix, and what the parts share while they are tuned."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.sampler.diagnostics import Diagnostics
from pymc_intrepid.sampler.effort import Effort
from pymc_intrepid.sampler.kernel import Kernel


@dataclass(eq=False)
class Tuning:
    """The replicas on which a mix is tried, and what is known from them so far."""

    effort: Effort
    beta: float
    states: Matrix  # One for each replica. The first leads, and searches may move it.
    logps: Vector
    known: list[Matrix] = field(default_factory=list)  # States from each mode that was found beforehand.
    weighed: Matrix | None = (
        None  # States from modes whose masses are known, and first those for the replicas.
    )
    history: Matrix | None = None  # The last round's states.
    # The coordinates that a search has put in a mode, at the leader.
    settled: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    rounds: int = 0


class Adapter:
    """It tunes one kernel of a mix. In each round it searches, its kernel is tried with the others, and it refits."""

    name: str  # Of its part of the mix.
    # The base parts hold each coordinate once between them. Each waits for the others, so they take equal turns.
    base: ClassVar[bool] = False
    extra_calls = 0  # What its search needs beyond the usual effort.

    def search(self, problem: Problem, tuning: Tuning, rng: np.random.Generator) -> None:
        """Spend calls to learn about the target."""

    def kernel(self, problem: Problem, tuning: Tuning) -> Kernel | None:
        """Its kernel as it stands, or None if it has nothing to add."""
        raise NotImplementedError

    def refit(self, problem: Problem, records: np.ndarray, details: dict[str, Any]) -> None:
        """Learn from the trial's states, by replica and row, and from the counts that its kernel kept."""

    def report(self, problem: Problem, tuning: Tuning, diagnostics: Diagnostics) -> None:
        """Add its modes and warnings to the chain's."""


@dataclass(eq=False)
class Fixed(Adapter):
    """A kernel that needs no tuning but of its share."""

    name: str
    fixed: Kernel

    def kernel(self, problem: Problem, tuning: Tuning) -> Kernel:
        return self.fixed
