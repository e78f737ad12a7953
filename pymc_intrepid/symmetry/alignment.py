"""Which copy of a point lies nearest to some reference points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.periods import unrolled
from pymc_intrepid.core.symmetry_space import Space
from pymc_intrepid.symmetry.group import Change, Element, Symmetry

# In widths. Labels that are nearer than this in every coordinate are not told apart.
DISTINCT = 2.5


@dataclass(frozen=True, eq=False)
class References:
    """The points to align to and their widths, with a row for each, in extended coordinates."""

    centres: Matrix
    widths: Matrix


def reference_of(space: Space, extended: Matrix) -> tuple[Vector, Vector]:
    """The centre and widths of some points, unmoved by a few far ones."""
    lower, centre, upper = np.quantile(unrolled(extended, space.periods), [0.16, 0.5, 0.84], axis=0)
    return centre, np.maximum((upper - lower) / 2, 1e-9 * (1e-9 + np.abs(centre)))


def features(extended: Matrix, circular: Integers) -> Matrix:
    """What distances are measured in. An angle's sine has no seam, and changes sign with it."""
    # The cap keeps an overflow from reaching an assignment, which would refuse it.
    values = np.minimum(np.maximum(extended, -1e100), 1e100)
    if circular.size:
        values[..., circular] = np.sin(extended[..., circular])
    return values


class Aligner:
    """A map that sends all the copies of a point to the same one, so that aligned points hold one copy of each."""

    def __init__(self, space: Space, symmetries: Sequence[Symmetry], references: References) -> None:
        self.space, self.symmetries, self._circular = space, symmetries, np.flatnonzero(space.periods)
        centres, widths = features(references.centres, self._circular), references.widths
        fixed = np.ones(space.size, bool)
        self._tables = []
        for symmetry in symmetries:
            fixed[symmetry.coordinates] = False
            signs = np.ones((1 + bool(symmetry.negated.size), 1, 1, 1, symmetry.blocks.shape[1]))
            signs[1:, ..., symmetry.negated] = -1
            # By sign, reference, label, the label that it takes its values from, and column.
            blocks = symmetry.blocks[:, None]
            self._tables.append((signs * centres[:, blocks], 1 / widths[:, blocks]))
        self._fixed = np.flatnonzero(fixed)
        self._centres, self._widths = centres[:, fixed], widths[:, fixed]
        self._log_volumes = 2 * np.log(widths).sum(axis=1)

    @classmethod
    def to(cls, space: Space, symmetries: Sequence[Symmetry], centre: Vector, widths: Vector) -> Self:
        """The aligner to a single reference."""
        return cls(space, symmetries, References(centre[None], widths[None]))

    def __call__(self, extended: Vector) -> Element:
        """The element that brings a point nearest to any reference, in that reference's widths."""
        point, costs = features(extended, self._circular), []
        for symmetry, (centres, scales) in zip(self.symmetries, self._tables, strict=True):
            values = point[symmetry.blocks] if symmetry.permutes else point[symmetry.blocks][:, None]
            costs.append(np.square((values - centres) * scales).sum(axis=-1))
        if len(self._centres) == 1:
            return Element.of(point.size, self._best(costs, 0)[1])
        rest = self._log_volumes + np.square((point[self._fixed] - self._centres) / self._widths).sum(axis=1)
        bounds = rest + sum(cost.min(axis=(0, 3)).sum(axis=1) for cost in costs)
        least, chosen = np.inf, []
        for row in np.argsort(bounds).tolist():
            if bounds[row] >= least:
                break
            cost, changes = self._best(costs, row)
            if rest[row] + cost < least:
                least, chosen = rest[row] + cost, changes
        return Element.of(point.size, chosen)

    def _best(self, costs: list[Matrix], row: int) -> tuple[float, list[Change]]:
        """The least cost for one reference, and the orders and signs that have it."""
        total, changes = 0.0, []
        for symmetry, table in zip(self.symmetries, costs, strict=True):
            kept, labels = table[0, row], np.arange(symmetry.labels)
            either = np.minimum(kept, table[-1, row])
            sources = linear_sum_assignment(either)[1] if symmetry.permutes else 0 * labels
            least = either[labels, sources]
            total, signs = total + least.sum(), 1 - 2.0 * (kept[labels, sources] > least)
            changes.append((symmetry, sources if symmetry.permutes else labels, signs))
        return total, changes

    def aligned(self, extended: Matrix) -> Matrix:
        return np.reshape([self(point)(point) for point in extended], extended.shape)


def in_order(symmetries: Sequence[Symmetry], centre: Vector, widths: Vector) -> Element:
    """The element that gives a reference positive signs, and labels that rise in their most telling column."""
    changes = []
    for symmetry in symmetries:
        values, spreads = centre[symmetry.blocks], widths[symmetry.blocks]
        signs = np.where((values / spreads)[:, symmetry.negated].sum(axis=1) < 0, -1.0, 1.0)
        values[:, symmetry.negated] *= signs[:, None]
        order = np.arange(symmetry.labels)
        if symmetry.permutes:
            gaps = np.diff(np.sort(values, axis=0), axis=0) / np.median(spreads, axis=0)
            order = np.argsort(values[:, np.log1p(gaps).sum(axis=0).argmax()])
        changes.append((symmetry, order, signs[order]))
    return Element.of(centre.size, changes)


def distinct_copies(symmetries: Sequence[Symmetry], centre: Vector, widths: Vector) -> int:
    """How many copies a mode has. It has fewer if it is its own image, as when two components coincide."""
    count = 1
    for symmetry in symmetries:
        values, spreads, negated = centre[symmetry.blocks], widths[symmetry.blocks], symmetry.negated
        if negated.size:
            count *= 2 ** int((np.abs(values / spreads)[:, negated].max(axis=1) > DISTINCT / 1.5).sum())
        if symmetry.permutes:
            mirrored = values.copy()
            mirrored[:, negated] *= -1
            gaps = np.abs(values[:, None] - np.array([values, mirrored])[:, None])
            gaps /= np.hypot(spreads[:, None], spreads)
            classes = connected_components(gaps.max(axis=-1).min(axis=0) < DISTINCT, directed=False)[1]
            count *= math.factorial(symmetry.labels) // math.prod(map(math.factorial, np.bincount(classes)))
    return count
