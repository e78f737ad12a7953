"""A plan is all the settings of a chain's transitions. Following one is the only way that a chain moves."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Stream, Vector
from pymc_intrepid.base.charts import Chart, Marginals
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.atlas import Atlas, mixture_at, mixture_draws, pack
from pymc_intrepid.kernels.jump import PackedMarginals
from pymc_intrepid.kernels.local import NORMAL_PROPOSAL_SCALE
from pymc_intrepid.kernels.loop import MOVES, SWEEP, Mix, Record, new_record, new_tally, run
from pymc_intrepid.kernels.strata import stationary_phases
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.kernels.walker import LOGP, MOST_DOUBLINGS, new_walker


def stream_from(rng: np.random.Generator) -> Stream:
    return rng.integers(2**64, size=4, dtype=np.uint64)


def shares_of(**weights: float) -> Vector:
    """The probabilities of the moves, from weights given by name."""
    shares = np.zeros(len(MOVES))
    for move, weight in weights.items():
        shares[MOVES.index(move)] = weight
    return shares / shares.sum()


@dataclass(frozen=True, eq=False)
class Plan:
    charts: list[Chart]
    weights: Vector
    modes: Integers  # Which mode each chart is taken to belong to.
    shares: Vector
    proposal_scales: Matrix
    step_sizes: Vector
    marginals: Marginals = field(default_factory=Marginals)
    most_doublings: int = MOST_DOUBLINGS  # Of a trajectory.
    delayed_acceptance: bool = False
    transitions: int = 1  # Per draw.

    @classmethod
    def over(cls, charts: list[Chart], weights: Vector, modes: Integers, shares: Vector) -> Self:
        """A plan with the proposal scales and step sizes that would suit charts that fit."""
        dimension = charts[0].centre.size
        proposal_scales = np.full((len(charts), dimension), NORMAL_PROPOSAL_SCALE)
        return cls(
            charts,
            weights / weights.sum(),
            modes,
            shares,
            proposal_scales,
            np.full(len(charts), dimension**-0.25),
        )

    @classmethod
    def within(cls, chart: Chart, shares: Vector) -> Self:
        return cls.over([chart], np.ones(1), np.zeros(1, np.int64), shares)

    @staticmethod
    def to_store(fields: dict[str, Any]) -> dict[str, Any]:
        """Shares are stored by name, so that moves can be added and reordered."""
        return fields | {"shares": dict(zip(MOVES, fields["shares"].tolist(), strict=True))}

    @staticmethod
    def from_store(fields: dict[str, Any]) -> dict[str, Any]:
        shares = np.zeros(len(MOVES))
        shares[list(map(MOVES.index, fields["shares"]))] = list(fields["shares"].values())
        return fields | {"shares": shares}

    @cached_property
    def atlas(self) -> Atlas:
        return pack(self.charts, self.weights, self.modes)

    @cached_property
    def packed(self) -> tuple[Atlas, PackedMarginals, Mix]:
        marginals = self.marginals
        return (
            self.atlas,
            PackedMarginals(
                marginals.coordinates,
                marginals.starts,
                marginals.centres,
                marginals.widths,
                marginals.weights,
            ),
            Mix(
                self.shares,
                self.proposal_scales,
                self.step_sizes,
                self.most_doublings,
                self.delayed_acceptance,
            ),
        )

    def offsets_at(self, position: Vector, count: int) -> Matrix:
        """Fixed draws about zero, in the straightened shape of the chart that best explains the position."""
        chart = self.charts[mixture_at(self.atlas, position[None])[1].argmax()]
        shape = Chart(
            np.zeros(position.size), chart.scale, chart.degrees_of_freedom, chart.axes, chart.stretch
        )
        return mixture_draws(pack([shape]), count, new_stream(0))[0]

    def with_charts(self, rows: list[int]) -> Self:
        return replace(
            self,
            charts=[self.charts[row] for row in rows],
            weights=self.weights[rows] / self.weights[rows].sum(),
            modes=self.modes[rows],
            proposal_scales=self.proposal_scales[rows],
            step_sizes=self.step_sizes[rows],
        )

    def first_phases(self, position: Vector, rng: np.random.Generator) -> Integers:
        """The strata's phases just after `position` was recorded."""
        stratum = int(mixture_at(self.atlas, position[None])[1].argmax())
        return stationary_phases(len(self.charts), stratum, self.transitions, rng)


def joined_plans(plans: Sequence[Plan], masses: Vector) -> Plan:
    """The charts of all the plans, each plan's as one mode."""
    return Plan(
        [chart for plan in plans for chart in plan.charts],
        np.concatenate(
            [plan.weights * mass for plan, mass in zip(plans, masses / masses.sum(), strict=True)]
        ),
        np.repeat(np.arange(len(plans)), [len(plan.charts) for plan in plans]),
        plans[0].shares,
        np.concatenate([plan.proposal_scales for plan in plans]),
        np.concatenate([plan.step_sizes for plan in plans]),
    )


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


@dataclass(frozen=True, eq=False)
class Walk:
    """A stretch of a chain, and the plan with the proposal scales that it ended on."""

    positions: Matrix
    logps: Vector
    moves: Integers
    candidates: Matrix
    candidate_logps: Vector
    tally: Integers
    position: Vector
    logp: float
    plan: Plan


def walk(
    problem: Problem,
    plan: Plan,
    position: Vector,
    logp: float,
    stream: Stream,
    rows: int,
    *,
    transitions: int = 1,
    adaptation: float = 0.0,
    candidates: bool = False,
    phases: Integers | None = None,
) -> Walk:
    """Record `rows` states, or fewer if the calls run out. Only the stream and phases are changed in place."""
    atlas, marginals, mix = plan.packed
    if adaptation > 0:
        mix = mix._replace(proposal_scales=mix.proposal_scales.copy(), step_sizes=mix.step_sizes.copy())
    walker = new_walker(position.copy(), logp, stream, len(plan.charts), phases)
    record, tally = new_record(rows, position.size, candidates=candidates), new_tally()
    done = run(
        problem.target,
        problem.exploration,
        atlas,
        marginals,
        mix,
        walker,
        transitions,
        record,
        tally,
        adaptation,
    )
    if adaptation > 0:
        plan = replace(plan, proposal_scales=mix.proposal_scales, step_sizes=mix.step_sizes)
    rows_done = Record._make(column[:done] for column in record)
    return Walk(*rows_done, tally, walker.position, float(walker.values[LOGP]), plan)
