"""Exact draws from a chain on the emulated model, at one real call each.

A path of the emulated chain is laid through the current draw, which takes a random place in it (Calderhead, 2014).
Given the path, that place has probabilities in proportion to the real density over the emulated one. So all the path's
calls can be made at once, and further draws are picked from it by those weights.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.charts import Chart
from pymc_intrepid.kernels.atlas import mixture_at, mixture_draws, pack
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.sampler.kernel import Context, Kernel, Move, State
from pymc_intrepid.sampler.plan import Plan, stream_from

_WIDE_FREEDOM = 5.0


@dataclass(frozen=True, eq=False)
class Proposal:
    """The last of `points` is a jump from a distribution like the prior, which reaches what the emulator hides."""

    points: Matrix
    emulated: Vector  # Their emulated log densities.
    own: int  # The current draw's place.
    log_wide: Vector  # Their log densities under that distribution.

    @property
    def new(self) -> Integers:
        """The places that need a real call. A state that repeats another shares its call."""
        return np.unique(self.sources[self.sources != self.sources[self.own]])

    @cached_property
    def sources(self) -> Integers:
        _, first, inverse = np.unique(self.points, axis=0, return_index=True, return_inverse=True)
        return first[inverse.ravel()]


@dataclass(frozen=True, eq=False)
class Corrected(Kernel):
    """A kernel of the problem's `emulated` stand-in, whose paths real calls correct."""

    kind = "corrected"
    inner: Kernel
    spacing: int  # Its transitions from one point of a path to the next.

    def bind(self, context: Context) -> "BoundCorrected":
        return BoundCorrected(self, context)

    @property
    def pace(self) -> int:
        return self.spacing

    @property
    def charts(self) -> Plan | None:
        return self.inner.charts


class BoundCorrected(Move):
    """A caller that wants every draw, or to make several chains' calls at once, uses `propose` and `corrected`."""

    def __init__(self, kernel: Corrected, context: Context) -> None:
        super().__init__(context)
        assert self.problem.emulated is not None
        self.cheap, self.spacing = self.problem.emulated, kernel.spacing
        self.path = State(self.cheap.centre.copy(), np.nan, new_stream(0))
        inner = replace(context, problem=self.cheap, state=self.path)
        self.ways = [kernel.inner.bind(replace(inner, direction=direction)) for direction in (1, -1)]
        self.wide = pack([Chart(self.cheap.centre, self.cheap.unit, _WIDE_FREEDOM)])

    def advance(self, transitions: int) -> None:
        proposal = self.propose(self.state.position, 1 + transitions // self.spacing, rng := self.rng())
        logps = np.full(len(proposal.points), self.state.logp)
        logps[proposal.new] = self.problem(proposal.points[proposal.new])
        last = corrected(proposal, logps := logps[proposal.sources], rng)[-1]
        self.state.move_to(proposal.points[last], float(logps[last]))

    def propose(self, position: Vector, count: int, rng: np.random.Generator) -> Proposal:
        """The points for `count` draws."""
        emulated, own = float(self.cheap(position[None])[0]), int(rng.integers(count))
        self.path.stream[:], sides = stream_from(rng), []
        for way, rows in zip(self.ways[:: rng.choice([1, -1])], (own, count - 1 - own), strict=True):
            self.path.move_to(position, emulated)
            sides.append([self._next(way) for _ in range(rows)])
        jump = mixture_draws(self.wide, 1, self.path.stream)[0]
        states = [*sides[0][::-1], (position, emulated), *sides[1], (jump[0], self.cheap(jump)[0])]
        points, logps = map(np.array, zip(*states, strict=True))
        return Proposal(points, logps, own, mixture_at(self.wide, points)[0])

    def mode_at(self, position: Vector) -> int:
        self.path.move_to(position, 0.0)
        return self.ways[0].locate().mode

    def _next(self, way: Move) -> tuple[Vector, float]:
        # Where the emulated density is zero no path can lead here, and only the jump can leave.
        if self.path.logp > -np.inf:
            way.advance(self.spacing)
        return self.path.position.copy(), self.path.logp


def corrected(proposal: Proposal, logps: Vector, rng: np.random.Generator) -> Integers:
    """The places of the next draws, given the real log density at every point.

    The weights lie round a circle, with the current draw anywhere in its arc. Each turn by an equal step keeps it
    uniform on the circle, and so exact. Together the turns are a systematic resample, which repeats few points.
    """
    count = len(logps) - 1
    weights = softmax(logps[:-1] - np.maximum(proposal.emulated[:-1], -1e300))
    edges = np.cumsum(weights)
    start = edges[proposal.own] - weights[proposal.own] * rng.random()
    # The half turn comes last. A whole one would lay the next path through a neighbour of the current draw again.
    turns = np.roll(np.arange(1, count), -(count // 2)) / count
    places = np.minimum(np.searchsorted(edges, (start + turns) % 1), count - 1)
    places = np.where(weights[places] > 0, places, proposal.own)  # Only rounding can lead to an empty arc.
    last = places[-1] if places.size else proposal.own
    ratios = logps - proposal.log_wide
    return np.append(places, count if -rng.standard_exponential() < ratios[-1] - ratios[last] else last)
