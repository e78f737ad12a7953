"""Which parts a mix has: one for each kind of structure that the target shows. None takes the place of another."""

from dataclasses import replace

import numpy as np

from pymc_intrepid.approximation.mixture import flattened
from pymc_intrepid.base.arrays import Integers
from pymc_intrepid.core.options import CROWD
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.sampler.adapter import Adapter, Fixed, Tuning
from pymc_intrepid.sampler.moves.blocks.adapter import BlockAdapter
from pymc_intrepid.sampler.moves.blocks.collective import EnsembleAdapter
from pymc_intrepid.sampler.moves.blocks.partition import blocks_among
from pymc_intrepid.sampler.moves.charting import ChartAdapter
from pymc_intrepid.sampler.moves.charts import ChartMoves
from pymc_intrepid.sampler.moves.integers.adapter import IntegerAdapter
from pymc_intrepid.sampler.moves.integers.indicators import find_partners
from pymc_intrepid.sampler.moves.integers.ties import tied_integers
from pymc_intrepid.sampler.moves.shared import SharedAdapter, TrajectoryAdapter
from pymc_intrepid.sampler.moves.symmetries import SymmetryAdapter
from pymc_intrepid.sampler.plan import joined_plans, shares_of
from pymc_intrepid.sampler.search.modes import ModeMixture

WHOLE = "charts"


def find_parts(
    problem: Problem, tuning: Tuning, whole: ChartAdapter | None, blocks: Integers
) -> list[Adapter]:
    """The adapters, in the order of their searches. `blocks` are the continuous ones that have modes of their own."""
    integers, position = problem.integers, tuning.states[0]
    allowance = min(tuning.effort.tuning_calls, problem.left) // 20
    partners, idle = find_partners(problem, position, integers, problem.ranges, allowance)
    taken = np.isin(partners, blocks[blocks >= 0]).any(axis=1)
    partners[taken], idle[taken] = -1, np.nan
    with problem.limited_to(allowance):
        tied = tied_integers(problem, position, integers)
    # A block's steps are in one coordinate at a time.
    counts = blocks_among(problem, np.setdiff1d(integers[partners[:, 0] < 0], tied))
    groups = {"blocks": blocks, "integer blocks": counts}
    blocked = [BlockAdapter(name, x, problem.unit.copy()) for name, x in groups.items() if len(x)]

    held = np.concatenate([integers, partners, blocks, counts], axis=None)
    shared, alone = (
        SharedAdapter(np.setdiff1d(np.arange(problem.dimension), held)),
        ~np.isin(integers, counts),
    )
    parts: list[Adapter] = [*blocked, *[shared] * bool(shared.free.size)]
    if alone.any():
        sites = IntegerAdapter.of(problem, integers[alone], partners[alone], idle[alone], tied.size, shared)
        parts += [sites, *sites.idle_coefficients(problem)]
    if blocked:
        few = (
            integers[alone]
            if alone.sum() <= problem.options.charted_integers and not tied.size
            else integers[:0]
        )
        parts.insert(0, EnsembleAdapter.of(problem, tuning, blocked[0], np.union1d(shared.free, few)))
    if len(blocks):
        parts += [TrajectoryAdapter(blocked[0], shared)] * bool(problem.target.gradient)
        parts.append(SymmetryAdapter(whole.search.symmetries if whole else None))
    return parts + ([_charts_of(whole)] if whole else [])


def _charts_of(whole: ChartAdapter) -> Adapter:
    """Of a search that was left unfinished, the jumps between its heaviest modes are kept."""
    if whole.kernel:
        return Fixed(WHOLE, whole.kernel)
    known = ModeMixture(whole.search.modes[:CROWD])
    plan = joined_plans([mode.plan for mode in known.modes], flattened(known.likely_masses))
    shares = shares_of(independent=1, transport=len(known.modes) > 1)
    return Fixed(WHOLE, ChartMoves(replace(plan, shares=shares)))
