"""What a target shows of its structure as the warm-up goes on, judged by what its density does."""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.options import GOOD_FIT, NEGLIGIBLE
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.sampler.moves.blocks.partition import FEWEST_BLOCKS, blocks_among, bound_blocks, no_blocks
from pymc_intrepid.sampler.moves.blocks.scouting import BlockScouts
from pymc_intrepid.sampler.moves.charting import ChartAdapter
from pymc_intrepid.sampler.plan import stream_from
from pymc_intrepid.sampler.search.modes import ModeMixture
from pymc_intrepid.sampler.search.search import Search


@dataclass(frozen=True, eq=False)
class Structure:
    """What calls for parts beside the charts of the whole. With no blocks, that is the problem's integers."""

    position: Vector  # Where the parts' tuning begins.
    known: list[Matrix] = field(default_factory=list)  # States from each mode that has been found.
    blocks: Integers = field(default_factory=no_blocks)  # Continuous ones, some with modes of their own.
    # The coordinates of those variables in the blocks that have no such modes.
    unimodal: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    expanded: bool = False  # Whether all this is of the problem's expansion.


def shown_by(whole: ChartAdapter, problem: Problem, rng: np.random.Generator) -> Structure | None:
    """What the latest round of the charts of the whole calls for, if anything."""
    search = whole.search
    known = [mode.states for mode in search.modes[: problem.options.replicas]]
    found = Structure(search.typical_state(rng)[0], known)
    if whole.rounds == search.rounds and (blocked := with_blocks(found, whole, problem, rng)):
        return blocked
    # Charts that span integers have no gradient, which the continuous coordinates need unless jumps work.
    poor = whole.pilot and whole.pilot.fit < GOOD_FIT
    return found if poor and problem.integers.size and problem.target.gradient else None


def with_blocks(
    found: Structure,
    charts: ChartAdapter,
    problem: Problem,
    rng: np.random.Generator,
    free: Integers | None = None,
) -> Structure | None:
    """The blocks of the continuous coordinates, or of `free`, if the peaks that the charts meet combine theirs.

    They are taken from the expansion if they show there. Centred blocks are less tied to the shared coordinates,
    and a sum over labels can hide blocks.
    """
    if not charts.rugged:
        return None
    plain = _tried(found, charts.search, problem, rng, free)
    if not ((plain or problem.has_labels) and (expansion := problem.expansion())):
        return plain
    stream = stream_from(rng)
    position, *known = (expansion.forth(x, stream) for x in (found.position[None], *found.known))
    return (
        _tried(Structure(position[0], known, expanded=True), charts.search, expansion.problem, rng, None)
        or plain
    )


def _tried(
    found: Structure, search: Search, problem: Problem, rng: np.random.Generator, free: Integers | None
) -> Structure | None:
    """The structure with its blocks, if several of them have a valley between places that both matter."""
    free = np.setdiff1d(np.arange(problem.dimension), problem.integers) if free is None else free
    if free.size < 2 * FEWEST_BLOCKS or not len(members := blocks_among(problem, free)):
        return None
    scouts, places = BlockScouts(problem, bound_blocks(problem, members), rng), [found.position]
    if problem.options.block_scouts * scouts.calls_per_scout > problem.left / 8:
        return None
    # The shared coordinates may have settled where the blocks' other modes are light. A symmetry reaches those better.
    rivals = (ModeMixture(search.modes).masses > np.exp(-NEGLIGIBLE)).sum() + search.recombined
    if rivals > problem.options.modes_before_blocks and not (search.symmetries or scouts.inside.all()):
        places.append(np.where(scouts.inside, found.position, problem.centre))
    for place in places:
        split = members[scouts.split(scouts.search(place, problem.options.block_scouts // 2))]
        if len(split) >= FEWEST_BLOCKS:
            multimodal = np.isin(problem.variables, problem.variables[split[split >= 0]])
            return replace(found, blocks=members, unimodal=np.flatnonzero(scouts.inside & ~multimodal))
    return None
