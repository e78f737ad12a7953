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
    multimodal: tuple[str, ...] = ()  # The variables in those.
    centred: tuple[str, ...] | None = (
        None  # If all this is of an expansion of the problem: what that has centred.
    )

    def unimodal(self, problem: Problem) -> Integers:
        """The coordinates of the other variables in the blocks."""
        inside = self.blocks[self.blocks >= 0]
        return inside[~np.isin(np.array(problem.names, object)[problem.variables[inside]], self.multimodal)]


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

    A sum over labels can hide blocks, so they are looked for without it too. Their variables are then centred if
    they can be: data that are sharp enough to make modes tie non-centred blocks to the shared coordinates.
    """

    def expanded(names: tuple[str, ...], known: Structure | None) -> Structure | None:
        if not (expansion := problem.expansion(names)) or (known and known.centred == expansion.centred):
            return None
        stream = stream_from(rng)
        position, *states = (expansion.forth(x, stream) for x in (found.position[None], *found.known))
        # Centring leaves out any mode in which a scale is zero, and the model's own moves would seldom find it.
        if expansion.centred:
            likely = np.vstack([position, *states, expansion.forth(problem.parent_draws, stream)])
            if expansion.problem.log_priors(likely).min() == -np.inf:
                return None
        start = Structure(position[0], states, centred=expansion.centred)
        return _tried(start, charts.search, expansion.problem, rng, None)

    if not charts.rugged:
        return None
    blocked = _tried(found, charts.search, problem, rng, free) or (
        expanded((), None) if problem.has_labels else None
    )
    return blocked and (expanded(blocked.multimodal, blocked) or blocked)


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
            names = tuple(problem.names[k] for k in np.unique(problem.variables[split[split >= 0]]))
            return replace(found, blocks=members, multimodal=names)
    return None
