"""Lays out a precision for the kernels: an order that keeps its factor sparse, and the place of every value."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from pymc_intrepid.base.arrays import Integers, Vector
from pymc_intrepid.kernels.latent.cholesky import Panels
from pymc_intrepid.kernels.latent.elimination import trace_fill
from pymc_intrepid.kernels.latent.precision import Sparsity

# Of a factor's values, and of its updates. A chain holds a few factors, so this is about a gigabyte.
MOST_ENTRIES = 3 * 10**7


class TooDenseError(Exception):
    """The precision or its factor would not be worth its memory."""


class Entries(NamedTuple):
    """Terms of the symmetric matrix [[S, U], [Uᵀ, C]], on or below its diagonal: weight times written number."""

    rows: Integers
    columns: Integers
    sources: Integers
    weights: Vector


def _order(pattern: Any) -> Integers:
    """SuperLU's minimum degree order. Long rows come last in any case, and would make it take quadratic time."""
    size, degrees = pattern.shape[0], np.diff(pattern.indptr)
    short = np.flatnonzero(degrees <= min(10 * np.sqrt(size), size / 2))
    places = size + degrees.astype(np.int64)
    if short.size:
        # An incomplete factor that drops every entry costs little more than its order.
        matrix = sparse.csc_matrix(pattern[short][:, short] * 1.0 + size * sparse.eye_array(short.size))
        options = {"SymmetricMode": True}
        places[short] = spilu(matrix, 1.0, 1, None, "MMD_AT_PLUS_A", 0.0, options=options).perm_c
    return np.argsort(places, kind="stable")


def _fill(lower: Any) -> tuple[Integers, Integers]:
    """Where each column's rows below the factor's diagonal begin, and those rows."""
    size = lower.shape[0]
    matrix, work = (
        (lower.indptr.astype(np.int64), lower.indices.astype(np.int64)),
        np.empty(2 * size, np.int64),
    )
    if not trace_fill(*matrix, counts := np.zeros(size, np.int64), work[:0], work, MOST_ENTRIES):
        raise TooDenseError
    starts, rows = np.append(0, counts.cumsum()), np.empty(counts.sum(), np.int64)
    trace_fill(*matrix, starts[:-1].copy(), rows, work, MOST_ENTRIES)
    return starts, rows


class _Storage:
    """The panels of a factor, and where its entries lie among their values."""

    def __init__(self, starts: Integers, rows: Integers) -> None:
        self.size, counts = starts.size - 1, np.diff(starts)
        following = np.append(rows, 0)[starts[:-2]] == np.arange(1, self.size)
        joins = np.append(False, following & (counts[:-1] == counts[1:] + 1))
        self.columns, self.panel = np.append(np.flatnonzero(~joins), self.size), np.cumsum(~joins) - 1
        self.widths, self.below = np.diff(self.columns), counts[self.columns[1:] - 1]
        self.rows = rows[np.repeat(~np.append(joins[1:], False), counts)]
        self.starts = np.append(0, np.cumsum(self.widths * (self.widths + self.below)))
        self.row_starts = np.append(0, self.below.cumsum())
        self._keys = np.repeat(np.arange(self.below.size), self.below) * self.size + self.rows

    def places(self, rows: Integers, columns: Integers) -> Integers:
        panels = self.panel[columns]
        first, width = self.columns[panels], self.widths[panels]
        beneath = width + np.searchsorted(self._keys, panels * self.size + rows) - self.row_starts[panels]
        depths = np.where(rows < first + width, rows - first, beneath)
        return self.starts[panels] + (columns - first) * (width + self.below[panels]) + depths

    def panels(self) -> Panels:
        ends = np.cumsum(self.below * (self.below + 1) // 2)
        if max(ends[-1], self.starts[-1]) > MOST_ENTRIES:
            raise TooDenseError
        targets = np.empty(ends[-1], np.int64)
        for count in np.unique(self.below):
            alike, (left, right) = np.flatnonzero(self.below == count)[:, None], np.triu_indices(count)
            rows = self.rows[self.row_starts[alike] + np.arange(count)]
            targets[ends[alike] + np.arange(-left.size, 0)] = self.places(rows[:, right], rows[:, left])
        return Panels(
            *(x.astype(np.uint32) for x in (self.columns, self.starts, self.row_starts, self.rows, targets))
        )


def laid_out(entries: Entries, earlier: Integers, rank: int) -> Sparsity:
    """`earlier` has, for each latent, the one whose running sum it adds to, or -1."""
    (rows, columns, sources, weights), size = entries, earlier.size
    inside = rows < size
    lower = sparse.csr_array((np.ones(inside.sum(), bool), (rows[inside], columns[inside])), (size, size))
    pattern = sparse.csr_array(lower + lower.T)
    order = _order(pattern)
    storage = _Storage(*_fill(sparse.csr_array(sparse.tril(pattern[order][:, order], -1))))
    panels, numbers = storage.panels(), np.append(np.argsort(order), np.arange(size, size + rank))
    # C is stored whole.
    mirrored = np.flatnonzero((columns >= size) & (rows > columns))
    rows, columns = np.append(rows, columns[mirrored]), np.append(columns, rows[mirrored])
    sources, weights = np.append(sources, sources[mirrored]), np.append(weights, weights[mirrored])
    rows, columns, inside = numbers[rows], numbers[columns], rows < size
    beyond = np.where(columns < size, (rows - size) * size, rank * size + (rows - size) * rank - size)
    places = storage.starts[-1] + beyond + columns
    places[inside] = storage.places(np.maximum(rows, columns)[inside], np.minimum(rows, columns)[inside])
    # In the order of what they read, neighbouring terms seldom have to wait for the same value.
    terms = sparse.csr_array((weights, (sources, places))).tocoo()
    summed, diagonal = np.flatnonzero(earlier >= 0), np.arange(size)
    indices = order, storage.places(diagonal, diagonal), summed, earlier[summed], terms.col, terms.row
    return Sparsity._make([panels, rank, *(x.astype(np.uint32) for x in indices), terms.data])


def factoring_time(sparsity: Sparsity) -> float:
    """Rough microseconds to assemble and factor the precision, and to solve with it twice."""
    panels = sparsity.panels
    widths, below = np.diff(panels.columns).astype(float), np.diff(panels.row_starts).astype(float)
    products = float(widths @ (widths**2 / 6 + widths * below / 2 + below**2 / 2))
    scattered = sparsity.weights.size + panels.targets.size + (2 + sparsity.rank) * int(panels.starts[-1])
    return 1e-3 * (30 * widths.sum() + scattered + 0.1 * products)
