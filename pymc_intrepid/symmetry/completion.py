"""The exact symmetries that probes add to those which the variables' shapes suggest."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from pymc_intrepid.approximation.valleys import heights_along, in_valley
from pymc_intrepid.base.arrays import Integers, Matrix
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.evaluator import Evaluator, OutOfCallsError
from pymc_intrepid.symmetry.alignment import Aligner
from pymc_intrepid.symmetry.correlations import UnpackedSpace
from pymc_intrepid.symmetry.generated import GeneratedGroup
from pymc_intrepid.symmetry.group import Element, Symmetry, flip, swap
from pymc_intrepid.symmetry.probing import Permutations, Probe, sign_changes

# The chain of stabilisers takes cubic time in them.
_MOST_GENERATORS = 64
_VALLEY_TRIALS, _FEWEST_VALLEYS = 9, 3


def completed(
    evaluator: Evaluator, space: UnpackedSpace, draws: Matrix, known: Sequence[Symmetry]
) -> tuple[list[Symmetry], GeneratedGroup | None]:
    """A group of all that the `known` symmetries lack, if anything, and those of them that share no coordinate with it.

    The exact ones that do share a coordinate are part of that group. `draws` are in extended coordinates.
    """
    found, new = list[Element](), list[Element]()
    with suppress(OutOfCallsError):
        probe = Probe(evaluator, space, draws)
        for search in (sign_changes, Permutations):
            with suppress(OutOfCallsError), evaluator.limited_to(evaluator.left * 2 // 3):
                found.extend(islice(search(probe), 4 * _MOST_GENERATORS))
        align = Aligner.to(space, known, draws[0], np.ones(space.size))
        for element in found:
            unknown = not np.allclose(align.aligned(element(draws[:1])), draws[:1])
            if unknown and _parts(probe, element, found):
                new.append(element)
    if not new:
        return list(known), None
    moved = np.concatenate([element.moved for element in new[:_MOST_GENERATORS]])
    apart = [symmetry for symmetry in known if not np.isin(symmetry.coordinates, moved).any()]
    sharing = [symmetry for symmetry in known if symmetry.exact and symmetry not in apart]
    joined = [x for symmetry in sharing for x in _generators(space.size, symmetry)]
    if len(joined) > _MOST_GENERATORS:
        return list(known), None
    generators = [*new[:_MOST_GENERATORS], *joined]
    return apart, GeneratedGroup(space.size, (_plain(x, probe.units) for x in generators))


def _parts(probe: Probe, element: Element, others: Sequence[Element]) -> bool:
    """Whether a valley often lies between a draw and its image. Negating an effect that no data bear on makes no mode.

    The draws are shuffled among the copies, since two labels that coincide in one copy are apart in another.
    """
    rng, starts = np.random.default_rng(0), probe.draws[-_VALLEY_TRIALS:].copy()
    for other in [*others] * 3:
        starts = np.where(rng.random((len(starts), 1)) < 0.5, other(starts), starts)
    steps = wrapped(element(starts) - starts, probe.space.periods)
    own, middles = heights_along(probe, starts, steps, np.array([0.0, 0.5]))
    return int(in_valley(np.array([own, middles, own])).sum()) >= min(_FEWEST_VALLEYS, len(starts))


def _generators(size: int, symmetry: Symmetry) -> Iterator[Element]:
    if symmetry.permutes:
        yield from (swap(size, symmetry, 0, label) for label in range(1, symmetry.labels))
    if symmetry.negated.size:
        yield from (flip(size, symmetry, k) for k in range(1 if symmetry.permutes else symmetry.labels))


def _plain(element: Element, units: Integers) -> Element:
    """The element, with each swap of a pair (x, -x) written as a change of sign, lest one map count as two."""
    pairs = np.flatnonzero(np.bincount(units)[units] == 2)
    firsts, seconds = pairs[np.argsort(units[pairs], kind="stable")].reshape(-1, 2).T
    sources, signs = element.sources.copy(), element.signs.copy()
    swapped = sources[firsts] > sources[seconds]
    firsts, seconds = firsts[swapped], seconds[swapped]
    sources[firsts], sources[seconds] = sources[seconds], sources[firsts]
    signs[np.append(firsts, seconds)] *= -1
    return Element(sources, signs)
