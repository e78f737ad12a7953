"""Exact draws from a chain on the emulated model, at one real call each.

A path of the emulated chain is laid through the current draw, which takes a random place in it (Calderhead, 2014).
Given the path, that place has probabilities in proportion to the real density over the emulated one. So all the path's
calls can be made at once, and further draws are picked from it by those weights.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import softmax

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.charts import Chart
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.atlas import mixture_at, mixture_draws, pack
from pymc_intrepid.sampler.moves.symmetries import both_directions
from pymc_intrepid.sampler.plan import Plan, stream_from, walk

_WIDE_FREEDOM = 5.0


@dataclass(frozen=True, eq=False)
class Proposal:
    """The last of `points` is a jump from a distribution like the prior, which reaches what the emulator hides."""

    points: Matrix
    emulated: Vector  # Their emulated log densities.
    own: int  # The current draw's place.
    log_wide: Vector  # Their log densities under that distribution.
    tally: Integers

    @property
    def new(self) -> Integers:
        """The places that need a real call. A state that repeats another shares its call."""
        return np.unique(self.sources[self.sources != self.sources[self.own]])

    @cached_property
    def sources(self) -> Integers:
        _, first, inverse = np.unique(self.points, axis=0, return_index=True, return_inverse=True)
        return first[inverse.ravel()]


def propose(problem: Problem, plan: Plan, position: Vector, count: int, rng: np.random.Generator) -> Proposal:
    """For `count` draws."""
    emulated, own, stream = float(problem(position[None])[0]), int(rng.integers(count)), stream_from(rng)
    wide = pack([Chart(problem.centre, problem.unit, _WIDE_FREEDOM)])
    # Where the emulated density is zero no path can lead here, and only the jump can leave.
    transitions = plan.transitions * (emulated > -np.inf)
    before, after = (
        walk(problem, way, position, emulated, stream, rows, transitions=transitions)
        for way, rows in zip(
            both_directions(plan)[:: rng.choice([1, -1])], (own, count - 1 - own), strict=True
        )
    )
    jump = mixture_draws(wide, 1, stream)[0]
    points = np.vstack([before.positions[::-1], position, after.positions, jump])
    logps = np.concatenate([before.logps[::-1], [emulated], after.logps, problem(jump)])
    return Proposal(points, logps, own, mixture_at(wide, points)[0], before.tally + after.tally)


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
