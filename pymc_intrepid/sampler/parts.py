"""Which parts a mix has: one for each kind of structure that the target shows. None takes the place of another."""

from dataclasses import replace

import numpy as np

from pymc_intrepid.approximation.mixture import flattened
from pymc_intrepid.core.options import CROWD
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.sampler.adapter import Adapter, Fixed, Tuning
from pymc_intrepid.sampler.kernel import Kernel
from pymc_intrepid.sampler.mixing import trial_shares
from pymc_intrepid.sampler.moves.blocks.adapter import BlockAdapter
from pymc_intrepid.sampler.moves.blocks.collective import EnsembleAdapter
from pymc_intrepid.sampler.moves.blocks.partition import blocks_among
from pymc_intrepid.sampler.moves.charting import ChartAdapter
from pymc_intrepid.sampler.moves.charts import ChartMoves
from pymc_intrepid.sampler.moves.combinators import Expanded, Mix
from pymc_intrepid.sampler.moves.integers.adapter import IntegerAdapter
from pymc_intrepid.sampler.moves.integers.indicators import find_partners
from pymc_intrepid.sampler.moves.integers.ties import tied_integers
from pymc_intrepid.sampler.moves.shared import SharedAdapter, TrajectoryAdapter
from pymc_intrepid.sampler.moves.symmetries import SymmetryAdapter
from pymc_intrepid.sampler.plan import Plan, joined_plans, shares_of
from pymc_intrepid.sampler.search.modes import ModeMixture
from pymc_intrepid.sampler.structure import Structure

WHOLE = "charts"
_INTERWOVEN = 16  # Transitions in a draw.


def find_parts(
    problem: Problem, tuning: Tuning, structure: Structure, whole: ChartAdapter | None
) -> list[Adapter]:
    """The adapters, in the order of their searches."""
    integers, position, blocks = problem.integers, tuning.states[0], structure.blocks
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

    rest = np.setdiff1d(
        np.arange(problem.dimension), np.concatenate([integers, partners, blocks, counts], axis=None)
    )
    # Blocks with one mode may make a funnel with the shared coordinates, which only charts of both can follow.
    unimodal = structure.unimodal(problem) if rest.size else rest
    shared, alone = SharedAdapter(np.union1d(rest, unimodal)), ~np.isin(integers, counts)
    parts: list[Adapter] = [*blocked, *[shared] * bool(shared.free.size)]
    if alone.any():
        sites = IntegerAdapter.of(problem, integers[alone], partners[alone], idle[alone], tied.size, shared)
        parts += [sites, *sites.idle_coefficients(problem)]
    if blocked:
        charted = alone & (alone.sum() <= problem.options.charted_integers and not tied.size)
        parts.insert(0, EnsembleAdapter.of(problem, tuning, blocked[0], np.union1d(rest, integers[charted])))
    if len(blocks):
        parts += [TrajectoryAdapter(blocked[0], shared)] * bool(problem.target.gradient)
        parts.append(SymmetryAdapter(whole.search.symmetries if whole else None))
    return parts + ([_charts_of(whole)] if whole else [])


def _charts_of(whole: ChartAdapter) -> Adapter:
    """Of a search that was left unfinished, the jumps between its heaviest modes are kept."""
    if whole.kernel:
        return Fixed(WHOLE, whole.kernel)
    plan = _heaviest_charts(whole)
    shares = shares_of(independent=1, transport=bool(plan.modes.any()))
    return Fixed(WHOLE, ChartMoves(replace(plan, shares=shares)))


def _heaviest_charts(whole: ChartAdapter) -> Plan:
    known = ModeMixture(whole.search.modes[:CROWD])
    return joined_plans([mode.plan for mode in known.modes], flattened(known.likely_masses))


def interwoven(problem: Problem, inner: Kernel, centred: tuple[str, ...], whole: ChartAdapter) -> Mix:
    """A kernel of an expansion, with a few moves of the problem itself in each draw (Yu and Meng, 2011).

    Centring makes a funnel of small scales, and leaves out a scale of zero. The model's own form has neither fault.
    """
    plan = (
        _heaviest_charts(whole)
        if whole.rounds
        else ChartMoves.published(problem.centre, problem.unit, 0.0, 1).plan
    )
    plan = replace(plan, shares=trial_shares(plan, False, whole.beta), transitions=_INTERWOVEN)
    parts = {"expanded": Expanded(centred, inner), WHOLE: ChartMoves(plan)}
    return Mix(parts, {"expanded": 1.0, WHOLE: 1 / inner.pace}, inner.pace, "expanded")
