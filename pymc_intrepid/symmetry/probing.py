"""Exact symmetries that are worked out from the density itself, whatever the variables' shapes and names.

A signed permutation fixes some points: those that are zero wherever it changes a sign, and equal wherever it swaps.
About such a point, the density responds alike to coordinates that the symmetry maps to each other. So the responses
show which signs must change together, and which coordinates can change places.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.evaluator import Evaluator
from pymc_intrepid.symmetry.candidates import subsets
from pymc_intrepid.symmetry.correlations import UnpackedSpace
from pymc_intrepid.symmetry.group import Element, join_orbits

Mask = NDArray[np.bool_]

_CHECKED_DRAWS, _BATCH, _MOST_COMBINATIONS = 8, 256, 64
# Correlations that are scaled by this are possible together, in any order and with any of them zero.
_SHRINKAGE = 0.3
# Points at which a set of coordinates must respond alike to be taken for alike, and tries for a possible point.
_PATIENCE, _TRIES = 2, 8


class Probe:
    """The density in extended coordinates, and some draws of it. It raises `OutOfCallsError` at the cap."""

    def __init__(self, evaluator: Evaluator, space: UnpackedSpace, draws: Matrix) -> None:
        self.evaluator, self.space, self.draws = evaluator, space, draws
        self.shrunk = draws * np.where(np.isin(space.kinds, ["correlation", "interval"]), _SHRINKAGE, 1.0)
        extension = sparse.csc_array(
            sparse.identity(space.size) if space.extension is None else space.extension
        )
        self._extension, self._gram = extension, splu(sparse.csc_array(extension.T @ extension))
        # The elements of a simplex, a zero sum or a pair can only change sign together.
        self.units = connected_components(abs(extension) @ abs(extension.T), directed=False)[1]
        self._heights = self(draws[:_CHECKED_DRAWS])

    def _projected(self, points: Matrix) -> Matrix:
        return (self._extension @ self._gram.solve(self._extension.T @ points.T)).T

    def __call__(self, points: Matrix, *, prior_only: bool = False) -> Vector:
        positions = self.space.restricted(wrapped(self._projected(points), self.space.periods))
        self.evaluator.require(0 if prior_only else len(points))
        possible, logps = np.isfinite(positions).all(axis=1), np.full(len(points), -np.inf)
        evaluate = self.evaluator.log_priors if prior_only else self.evaluator
        logps[possible] = evaluate(positions[possible]) - self.space.log_volumes(positions[possible])
        return logps

    def varied(
        self, point: Vector, values: Vector, groups: Integers, chosen: Integers, *, prior_only: bool = False
    ) -> Vector:
        """The density at a point, with each chosen group of its coordinates in turn set to its `values`."""
        self.evaluator.require(0 if prior_only else chosen.size)
        batches = (chosen[start : start + _BATCH, None] for start in range(0, chosen.size, _BATCH))
        parts = [self(np.where(groups == batch, values, point), prior_only=prior_only) for batch in batches]
        return np.concatenate([np.zeros(0), *parts])

    def equal(self, first: Vector, second: Vector, slack: float = 1.0) -> Mask:
        """Which densities agree, more finely than usual, since probes lie where the density can be very low."""
        tolerance = slack * self.space.precision**1.25
        return np.isclose(first, second, tolerance, 100 * tolerance)

    def holds(self, element: Element) -> bool:
        images, precision = element(self.draws[:_CHECKED_DRAWS]), self.space.precision
        return np.allclose(self._projected(images), images) and all(
            np.allclose(self(images[rows]), self._heights[rows], precision, 100 * precision)
            for rows in (slice(1), slice(1, None))
        )


def sign_changes(probe: Probe) -> Iterator[Element]:
    """Generators of the changes of sign that are symmetries.

    Coordinates start at zero and are switched on in turn, and each pattern that holds so far is extended to them.
    """
    units, point = probe.units, probe.shrunk[0]
    every = np.arange(units.max() + 1)

    def element(pattern: Mask) -> Element:
        return Element(np.arange(units.size), np.where(pattern[units], -1.0, 1.0))

    possible = [probe.varied(point, x, units, every, prior_only=True) > -np.inf for x in (-point, 0 * point)]
    waiting = every[possible[0] & possible[1]]
    alone = probe.equal(probe.varied(point, -point, units, waiting), probe(point[None]))
    patterns, signs = list[Mask](), _Signs(probe, ~np.isin(every, waiting[~alone]))
    while not signs.on.all():
        patterns = signs.extend(patterns)
    for pattern in (*patterns, *(every == unit for unit in waiting[alone])):
        if probe.holds(element(pattern)):
            yield element(pattern)


class _Signs:
    """The units that have been switched on. A pattern says which of them change sign."""

    def __init__(self, probe: Probe, on: Mask) -> None:
        self.probe, self.on, self.point = probe, on, probe.shrunk[0]
        firsts = np.unique(probe.units, return_index=True)[1]
        self.variables = np.unique(probe.space.names, return_inverse=True)[1][firsts]
        self.starts = np.zeros(self.variables.max() + 1)  # How many patterns have begun in each variable.

    def _at(self, on: Mask, pattern: Mask) -> Vector:
        return self.point * (on * np.where(pattern, -1.0, 1.0))[self.probe.units]

    def extend(self, patterns: list[Mask]) -> list[Mask]:
        """Switch on all the units whose sign now matters. If there is none, one unit begins a pattern."""
        probe, off, none = self.probe, np.flatnonzero(~self.on), np.zeros_like(self.on)
        plus, minus = (
            probe.varied(self._at(self.on, none), x, probe.units, off) for x in (self.point, -self.point)
        )
        if not (matters := ~probe.equal(plus, minus)).any():
            # Factors of one product mostly lie in different variables.
            unit = off[self.starts[self.variables[off]].argmin()]
            self.on[unit], self.starts[self.variables[unit]] = True, self.starts[self.variables[unit]] + 1
            return [*patterns, np.arange(none.size) == unit]
        before, new, plus, minus = self.on.copy(), off[matters], plus[matters], minus[matters]
        self.on[new] = True
        height = probe(self._at(self.on, none)[None])

        def extended(pattern: Mask) -> Mask | None:
            responses = probe.varied(self._at(before, pattern), self.point, probe.units, new)
            pattern = pattern.copy()
            pattern[new] = ~probe.equal(responses, plus) & probe.equal(responses, minus)
            return pattern if probe.equal(probe(self._at(self.on, pattern)[None]), height)[0] else None

        results = [extended(pattern) for pattern in patterns]
        kept = [result for result in results if result is not None]
        failed = [pattern for pattern, result in zip(patterns, results, strict=True) if result is None]
        # A new unit can tie several patterns into one.
        used: set[int] = set()
        for chosen in islice((x for x in subsets(range(len(failed))) if len(x) > 1), _MOST_COMBINATIONS):
            joined = np.logical_xor.reduce([failed[k] for k in chosen])
            if max(chosen) not in used and (result := extended(joined)) is not None:
                kept.append(result)
                used.add(max(chosen))
        return kept


@dataclass(frozen=True, eq=False)
class _Split:
    """A probe that told some coordinates apart. Its arrays are by place in an order of the coordinates."""

    cells: Integers  # Which places had not been told apart before it.
    values: Vector  # One for each cell,
    changes: Vector  # and the one that each of its coordinates takes in turn.
    responses: Vector  # Sorted within each cell.


@dataclass(frozen=True, eq=False)
class _Level:
    """The first coordinate of a cell is set apart, and `splits` follow from that."""

    order: Integers
    places: Integers  # Of the cell.
    splits: list[_Split]


class Permutations:
    """Generators of the permutations of coordinates that are symmetries.

    They are found by individualisation and refinement, as the automorphisms of a graph are (McKay, 1981).
    """

    def __init__(self, probe: Probe) -> None:
        self.probe, self.rng, self.levels = probe, np.random.default_rng(0), list[_Level]()
        kinds = np.unique(probe.space.kinds, return_inverse=True)[1]
        order = np.argsort(kinds, kind="stable")
        order, cells, _ = self._refined(order, kinds[order])
        while (sizes := np.bincount(cells)).max() > 1:
            places = np.flatnonzero(cells == np.where(sizes > 1, sizes, sizes.max() + 1).argmin())
            before, cells = order, cells + (np.arange(cells.size) > places[0])
            order, cells, splits = self._refined(order, cells)
            self.levels.append(_Level(before, places, splits))
        self.order = order

    def _responses(
        self, order: Integers, cells: Integers, values: Vector, changes: Vector
    ) -> tuple[Integers, Vector]:
        """The order sorted within each cell by its coordinates' responses, and those."""
        places, shared = np.argsort(order), np.flatnonzero(np.bincount(cells)[cells] > 1)
        responses = np.zeros(order.size)
        responses[shared] = self.probe.varied(values[places], changes[places], places, shared)
        ranks = np.lexsort((responses, cells))
        return order[ranks], responses[ranks]

    def _refined(self, order: Integers, cells: Integers) -> tuple[Integers, Integers, list[_Split]]:
        """Split cells for as long as probes tell their coordinates apart."""
        probe, splits, idle, tries = self.probe, list[_Split](), 0, 0
        while idle < _PATIENCE and tries < _TRIES and cells[-1] < cells.size - 1:
            sizes, shape = np.bincount(cells), (2, cells[-1] + 1)
            members = order[np.cumsum(sizes) - 1 - self.rng.integers(sizes, size=shape)]
            drawn = probe.shrunk[self.rng.integers(len(probe.shrunk), size=shape), members]
            values, changes = (drawn * self.rng.uniform(0.99, 1, shape))[:, cells]
            ranked, responses = self._responses(order, cells, values, changes)
            # The slack keeps rounding from sorting a copy's responses into other cells.
            unlike = ~probe.equal(responses[:-1], responses[1:], 10)
            finer = np.cumsum(np.r_[False, (np.diff(cells) > 0) | unlike])
            if finer[-1] > cells[-1]:
                splits.append(_Split(cells, values, changes, responses))
                order, cells, idle, tries = ranked, finer, 0, 0
            else:
                idle, tries = idle + bool(np.isfinite(responses).all()), tries + 1
        return order, cells, splits

    def _matched(self, depth: int, order: Integers, coordinate: int) -> Element | None:
        """A symmetry that repeats the search's path from this level on, with another coordinate set apart."""
        level, order = self.levels[depth], order.copy()
        order[order == coordinate], order[level.places[0]] = order[level.places[0]], coordinate
        for split in level.splits:
            order, responses = self._responses(order, split.cells, split.values, split.changes)
            if not self.probe.equal(responses, split.responses, 10).all():
                return None
        if depth + 1 == len(self.levels):
            element = Element(order[np.argsort(self.order)], np.ones(order.size))
            return element if self.probe.holds(element) else None
        below = self.levels[depth + 1]
        # Leaving a coordinate in place, where that works, makes a generator move as few as it can.
        choices = sorted(order[below.places].tolist(), key=lambda x: (x != below.order[below.places[0]], x))
        return next(filter(None, (self._matched(depth + 1, order, choice) for choice in choices)), None)

    def __iter__(self) -> Iterator[Element]:
        orbits = DisjointSet(range(self.order.size))
        for depth, level in reversed(list(enumerate(self.levels))):
            first, *others = level.order[level.places].tolist()
            for other in (x for x in others if not orbits.connected(first, x)):
                swap = Element.identity(self.order.size)
                swap.sources[[first, other]] = other, first
                if element := swap if self.probe.holds(swap) else self._matched(depth, level.order, other):
                    join_orbits(orbits, element)
                    yield element
