"""The interface that every move has. A chain holds one kernel, which may be a combination of others."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from pymc_intrepid.base.arrays import Integers, Stream, Vector
from pymc_intrepid.base.internals import without_dispatch
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.loop import ACCEPTED, PROPOSED, new_tally
from pymc_intrepid.sampler.plan import Plan
from pymc_intrepid.symmetry.group import Element

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Frame:
    """A position, as a group element applied to its aligned copy."""

    aligned: Vector
    logp: float  # At `aligned`.
    element: Element


@dataclass(eq=False)
class State:
    """All that moves change. They change its arrays in place."""

    position: Vector
    logp: float  # NaN until the first call, and after the position or the target has changed.
    stream: Stream
    phases: Integers | None = None  # Of the strata, if draws are thinned within them.
    frame: Frame | None = None  # If it is known. Finding it again would take a call.

    def move_to(self, position: Vector, logp: float) -> None:
        self.position[:], self.logp, self.frame = position, logp, None

    def copy(self) -> "State":
        return State(self.position.copy(), self.logp, self.stream.copy(), copy(self.phases), self.frame)


@dataclass(frozen=True, eq=False)
class Context:
    """What a kernel is bound to. Only tuning sets `adaptation`, which lets step sizes change in place."""

    problem: Problem
    state: State
    adaptation: float = 0.0
    # Moves that are bound with 1 and with -1 are each other's reversal in time. With 0 a move need have none.
    direction: int = 0
    tally: Integers = field(default_factory=new_tally)  # The same rows and columns for every kind of kernel.
    # Finer counts by the kernel's kind, for its adapter.
    details: dict[str, Any] = field(default_factory=lambda: defaultdict(int))

    def given(self, problem: Problem) -> "Context":
        """The context of a derived problem. It has a position of its own, and shares the stream and the counts."""
        return replace(self, problem=problem, state=State(problem.centre.copy(), np.nan, self.state.stream))

    def count(self, row: int, proposed: Any, accepted: Any) -> None:
        self.tally[row, PROPOSED] += proposed
        self.tally[row, ACCEPTED] += accepted

    def in_order(self, steps: list[Item]) -> list[Item]:
        """Steps that are each reversible, in the order that the direction calls for."""
        return steps[::-1] if self.direction < 0 else steps


class Location(NamedTuple):
    """Where a chain stands, for its diagnostics."""

    mode: int
    log_ratio: float  # The log density, less that of the charts if `charted` is a position.
    charted: Vector | None = None  # The position, or the copy of it that the charts describe.


def called_directly(compiled: Any) -> Callable[..., Any]:
    """A compiled function for a caller whose arguments keep their types.

    After the first call it skips Numba's dispatch, which takes as long to inspect them as a small draw takes.
    """
    function = None

    def call(*arguments: Any) -> Any:
        nonlocal function
        result = (function or compiled)(*arguments)
        function = function or without_dispatch(compiled)
        return result

    return call


class Move(ABC):
    """A kernel that is bound to a problem and a state. It holds addresses, so each process makes its own."""

    overhead = 0.0  # Rough microseconds that a transition takes beside its calls.
    modes = 1  # That `locate` tells apart.

    def __init__(self, context: Context) -> None:
        self.context, self.problem, self.state = context, context.problem, context.state

    @abstractmethod
    def advance(self, transitions: int) -> None:
        """Move the state so that the target stays invariant. If the calls run out, the caller must undo this."""

    def locate(self) -> Location:
        """Say where the state stands, at no call and with no change to the chain."""
        return Location(0, self.state.logp)

    @cached_property
    def _generator(self) -> tuple[np.random.Generator, dict[str, Any]]:
        return np.random.Generator(bits := np.random.Philox(0)), dict(bits.state)

    def rng(self) -> np.random.Generator:
        """The move's generator, keyed anew from the stream, whose counter moves on so that no two keys are alike.

        Philox takes any key as it is, where seeding a new generator would cost as much as a small model's draw.
        """
        rng, settings = self._generator
        first, second, third, counter = self.state.stream.tolist()
        self.state.stream[-1] = (counter + 1) % 2**64
        settings["state"] = {"key": (first, second), "counter": (0, 0, third, counter)}
        rng.bit_generator.state = settings
        return rng

    def accepts(self, log_ratio: float, rng: np.random.Generator) -> bool:
        """Metropolis's test, which NaN fails."""
        return bool(-rng.standard_exponential() < log_ratio)


class Kernel(ABC):
    """The frozen settings of a move: a dataclass of plain data, which can be pickled and stored."""

    kinds: ClassVar[dict[str, type["Kernel"]]] = {}
    kind: ClassVar[str]  # Its name in a checkpoint.

    def __init_subclass__(cls) -> None:
        Kernel.kinds.setdefault(cls.kind, cls)

    @abstractmethod
    def bind(self, context: Context) -> Move: ...

    @property
    def pace(self) -> int:
        """The transitions that make one draw, or one turn of a combination."""
        return 1

    @property
    def charts(self) -> Plan | None:
        """The charts that it has of the whole space, if any."""
        return None
