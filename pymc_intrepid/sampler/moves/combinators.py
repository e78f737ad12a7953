"""Kernels that are made of other kernels."""

from dataclasses import dataclass

import numpy as np

from pymc_intrepid.base.arrays import Integers
from pymc_intrepid.sampler.kernel import Context, Kernel, Location, Move
from pymc_intrepid.sampler.plan import Plan

# Within a draw the parts take turns at most so often, and each makes its share of the transitions in a row.
_MOST_TURNS = 16


@dataclass(frozen=True, eq=False)
class Mix(Kernel):
    """Several kernels in turn. In a transition, each runs for its own pace times its share, on average."""

    kind = "mix"
    parts: dict[str, Kernel]
    shares: dict[str, float]
    transitions: int
    watched: str  # The part whose modes the diagnostics follow.

    def bind(self, context: Context) -> "BoundMix":
        return BoundMix(self, context)

    @property
    def pace(self) -> int:
        return self.transitions

    @property
    def charts(self) -> Plan | None:
        return next(filter(None, (part.charts for part in self.parts.values())), None)


class BoundMix(Move):
    def __init__(self, kernel: Mix, context: Context) -> None:
        super().__init__(context)
        self.moves = {name: part.bind(context) for name, part in kernel.parts.items()}
        self.rates = {name: kernel.shares[name] * part.pace for name, part in kernel.parts.items()}
        self.watched = self.moves[kernel.watched]
        # The part with the largest share gains nothing from more turns than any other has.
        self._second_share = sorted([0.0, *kernel.shares.values()])[-2]
        self.modes = self.watched.modes
        self.overhead = sum(self.rates[name] * move.overhead for name, move in self.moves.items())

    def advance(self, transitions: int) -> None:
        turns = min(int(transitions * self._second_share) or 1, _MOST_TURNS)
        for name, count in self.context.in_order(self.schedule(transitions, turns)):
            self.moves[name].advance(count)

    def schedule(self, transitions: int, turns: int) -> list[tuple[str, int]]:
        """Each part's transitions in each turn. They are rounded at random, and never depend on the position."""
        offsets = self.rng().random(len(self.rates)).tolist()
        parts = [
            (x, rate * transitions / turns, u)
            for (x, rate), u in zip(self.rates.items(), offsets, strict=True)
        ]
        return [
            (name, count)
            for turn in range(turns)
            for name, rate, offset in parts
            if (count := int(rate * (turn + 1) + offset) - int(rate * turn + offset))
        ]

    def locate(self) -> Location:
        # One part's charts need not cover where the others go, so only a plain log density can show a stray.
        mode, log_ratio, charted = self.watched.locate()
        return Location(mode, log_ratio if charted is None else self.state.logp)


@dataclass(frozen=True, eq=False)
class Given(Kernel):
    """A kernel for some coordinates, with all the others held."""

    kind = "given"
    free: Integers
    inner: Kernel

    def bind(self, context: Context) -> "BoundGiven":
        return BoundGiven(self, context)

    @property
    def pace(self) -> int:
        return self.inner.pace


class BoundGiven(Move):
    def __init__(self, kernel: Given, context: Context) -> None:
        super().__init__(context)
        self.free, self.inner = kernel.free, kernel.inner.bind(context.given(self.problem.given(kernel.free)))
        self.overhead, self.modes = self.inner.overhead, self.inner.modes

    def hold(self) -> None:
        self.problem.hold(self.state.position)
        self.inner.state.move_to(self.state.position[self.free], self.state.logp)

    def advance(self, transitions: int) -> None:
        state, inner = self.state, self.inner.state
        self.hold()
        self.inner.advance(transitions)
        state.position[self.free], state.logp, state.frame = inner.position, inner.logp, None

    def locate(self) -> Location:
        self.hold()
        return Location(self.inner.locate().mode, self.state.logp)


@dataclass(frozen=True, eq=False)
class Expanded(Kernel):
    """A kernel of the problem's expansion. The position is carried there, moved, and carried back.

    It stays put where the expansion has no density, so it belongs in a mix with moves of the problem itself.
    """

    kind = "expanded"
    centred: tuple[str, ...]
    inner: Kernel

    def bind(self, context: Context) -> "BoundExpanded":
        return BoundExpanded(self, context)


class BoundExpanded(Move):
    def __init__(self, kernel: Expanded, context: Context) -> None:
        super().__init__(context)
        expansion = self.problem.expansion(kernel.centred)
        assert expansion is not None
        self.expansion, self.inner = expansion, kernel.inner.bind(context.given(expansion.problem))

    def advance(self, transitions: int) -> None:
        there = self.expansion.forth(self.state.position[None], self.state.stream)
        self.inner.state.move_to(there[0], float(self.inner.problem(there)[0]))
        if self.inner.state.logp == -np.inf:
            return
        self.inner.advance(transitions)
        here = self.expansion.back(self.inner.state.position[None])
        if (logp := float(self.problem(here)[0])) > -np.inf:  # Or else the way back has overflowed.
            self.state.move_to(here[0], logp)

    def locate(self) -> Location:
        return self.inner.locate()


@dataclass(frozen=True, eq=False)
class Marginalised(Kernel):
    """A kernel of the problem with its labels summed out. They are then drawn afresh, given the new position."""

    kind = "marginalised"
    inner: Kernel

    def bind(self, context: Context) -> "BoundMarginalised":
        return BoundMarginalised(self, context)

    @property
    def pace(self) -> int:
        return self.inner.pace


class BoundMarginalised(Move):
    def __init__(self, kernel: Marginalised, context: Context) -> None:
        super().__init__(context)
        marginal = self.problem.marginal()
        assert marginal is not None
        self.marginal, self.inner = marginal, kernel.inner.bind(context.given(marginal.problem))

    def _drop_labels(self) -> None:
        there = self.marginal.back(self.state.position[None])
        self.inner.state.move_to(there[0], float(self.inner.problem(there)[0]))

    def advance(self, transitions: int) -> None:
        self._drop_labels()
        self.inner.advance(transitions)
        here = self.marginal.forth(self.inner.state.position[None], self.state.stream)
        self.state.move_to(here[0], float(self.problem(here)[0]))

    def locate(self) -> Location:
        self._drop_labels()
        return Location(self.inner.locate().mode, self.state.logp)
