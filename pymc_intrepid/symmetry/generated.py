"""The group that any signed permutations generate: its size, its elements, and each point's one aligned copy."""

from collections.abc import Iterable
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.symmetry.alignment import DISTINCT, features
from pymc_intrepid.symmetry.group import Element, join_orbits

_MOST_MOVES, _MOST_DESCENTS, _BATCH = 1024, 64, 2048


class GeneratedGroup:
    """A chain of stabilisers, by the method of Schreier and Sims in Knuth's form (1991).

    Each element is one of `_cosets`, which settles the value at the coordinate `_base`, and then one of `_rest`.
    """

    def __init__(self, size: int, generators: Iterable[Element] = ()) -> None:
        self.size, self.generators = size, list[Element]()
        self._base, self._cosets = 0, dict[tuple[int, float], Element]()
        self._rest: GeneratedGroup | None = None
        for generator in generators:
            self._add(generator)

    def _key(self, element: Element) -> tuple[int, float]:
        return int(element.sources[self._base]), float(element.signs[self._base])

    def __contains__(self, element: Element) -> bool:
        if self._rest is None or element.trivial:
            return element.trivial
        coset = self._cosets.get(self._key(element))
        return coset is not None and element.after(coset.inverse) in self._rest

    def _add(self, generator: Element) -> None:
        if generator in self:
            return
        if self._rest is None:
            self._base, self._rest = int(generator.moved[0]), GeneratedGroup(self.size)
            self._cosets[self._base, 1.0] = Element.identity(self.size)
        self.generators.append(generator)
        waiting = [coset.after(generator) for coset in self._cosets.values()]
        while waiting:
            element = waiting.pop()
            if known := self._cosets.get(self._key(element)):
                self._rest._add(element.after(known.inverse))
            else:
                self._cosets[self._key(element)] = element
                waiting += [element.after(other) for other in self.generators]

    @property
    def copies(self) -> int:
        return len(self._cosets) * self._rest.copies if self._rest else 1

    @cached_property
    def coordinates(self) -> Integers:
        return np.unique(np.concatenate([generator.moved for generator in self.generators]))

    def random_element(self, rng: np.random.Generator) -> Element:
        """An element drawn uniformly from the group."""
        if self._rest is None:
            return Element.identity(self.size)
        coset = list(self._cosets.values())[rng.integers(len(self._cosets))]
        return self._rest.random_element(rng).after(coset)

    @cached_property
    def _moves(self) -> list[Element]:
        """The elements nearest the identity, which comes first. In a small group they are all there."""
        steps, seen = list(self.generators), {generator.key for generator in self.generators}
        # A swap of any two labels is as short a step as the swap of the two that a generator happens to move.
        for step in islice(steps, _MOST_MOVES // 4):
            others = {x.key: x for x in (x.after(step).after(x.inverse) for x in self.generators)}
            steps += [x for key, x in others.items() if key not in seen]
            seen.update(others)
        moves = [Element.identity(self.size)]
        known = {moves[0].key: moves[0]}
        for move in moves:
            known |= {x.key: x for x in (step.after(move) for step in steps) if x.key not in known}
            moves[:] = islice(known.values(), _MOST_MOVES)
            if len(moves) == min(_MOST_MOVES, self.copies):
                break
        return moves

    def aligned(self, extended: Matrix, centre: Vector, widths: Vector, periods: Vector) -> Matrix:
        """Each row's copy near a reference. All the copies of a point are sent to the same one."""
        own, rows = self.coordinates, self._canonical(extended)
        sources = np.array([move.sources for move in self._moves])
        signs = np.array([move.signs for move in self._moves])
        circular = np.flatnonzero(periods)
        # Each move's squared distance is linear in a point's values and their squares. The floor keeps that precise.
        weights = np.maximum(widths[own], 1e-5 * np.abs(centre[own]) + 1e-12) ** -2.0
        places = np.argsort(sources[:, own], axis=1)
        squares = weights[places]
        products = np.take_along_axis(signs[:, own] * weights * features(centre, circular)[own], places, 1)
        for start in range(0, len(rows), _BATCH):
            moving = np.arange(start, min(start + _BATCH, len(rows)))
            for _ in range(_MOST_DESCENTS):
                values = features(rows[moving], circular)[:, own]
                best = (np.square(values) @ squares.T - 2 * values @ products.T).argmin(axis=1)
                rows[moving] = signs[best] * np.take_along_axis(rows[moving], sources[best], 1)
                if not (moving := moving[best > 0]).size:
                    break
        return rows

    def _canonical(self, extended: Matrix) -> Matrix:
        """The copy with the greatest value at each base in turn, so that a descent starts alike from every copy."""
        if self._rest is None:
            return extended.copy()
        sources = np.array([coset.sources for coset in self._cosets.values()])
        signs = np.array([coset.signs for coset in self._cosets.values()])
        best = (signs[:, self._base] * extended[:, sources[:, self._base]]).argmax(axis=1)
        return self._rest._canonical(signs[best] * np.take_along_axis(extended, sources[best], 1))

    @property
    def orbits(self) -> list[tuple[Integers, bool]]:
        """Each set of coordinates that change places, and whether they can change sign too."""
        orbits = DisjointSet(self.coordinates.tolist())
        for generator in self.generators:
            join_orbits(orbits, generator)
        negated = np.any([generator.signs < 0 for generator in self.generators], axis=0)
        return [(x, bool(negated[x].any())) for x in map(np.array, map(sorted, orbits.subsets()))]

    def distinct_copies(self, centre: Vector, widths: Vector) -> int:
        """How many copies a mode has. It has fewer if it is its own image."""
        gaps = (np.abs(x(centre) - centre) / np.hypot(widths, widths[x.sources]) for x in self._moves)
        idle = (move for move, gap in zip(self._moves, gaps, strict=True) if gap.max() < DISTINCT)
        return self.copies // GeneratedGroup(self.size, idle).copies
