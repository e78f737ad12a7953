"""Compares a density whose labels have been summed out with PyMC's own, which has them.

At any labels, PyMC's density is the summed one times those labels' probability. So no enumeration is needed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.model.graph.forward import forward_sums
from pymc_intrepid.model.graph.interpreter import evaluate_rows
from pymc_intrepid.model.structure.summing import FAILED, Labels

# For each value variable, its values along a leading axis.
Rows = Mapping[Any, Any]

# Lower log densities count as zero.
_FLOOR = -1e12
_FEWEST_TRIALS, _MOST_FAILED_ROWS = 6, 24


def _some_rows(rows: Rows, chosen: Any) -> dict[Any, Any]:
    return {value: x[chosen] for value, x in rows.items()}


def _tables(labels: Labels, rows: Rows) -> Any:
    """The labels' log weights, by row, previous state, state and element."""
    (tables,) = evaluate_rows([labels.table], rows)
    return tables if labels.chained else tables[:, None]


def _likely_paths(tables: Any, rng: np.random.Generator) -> Integers:
    """For each row, states that are drawn one after another, with no regard to those that follow."""
    choices = (tables + rng.gumbel(size=tables.shape)).argmax(axis=2)
    paths, rows = choices[:, 0].copy(), np.arange(len(tables))
    for time in range(1, paths.shape[1] if tables.shape[1] > 1 else 0):
        paths[:, time] = choices[rows, paths[:, time - 1], time]
    return paths


def _along(tables: Any, paths: Integers) -> Any:
    """By row, state and element, the log weights that follow the path's previous state."""
    before = np.pad(paths[:, :-1], ((0, 0), (1, 0))) * (tables.shape[1] > 1)
    return np.take_along_axis(tables, before[:, None, None], axis=1)[:, 0]


def _log_probabilities(tables: Any, paths: Integers) -> Vector:
    ends = forward_sums(tables)[..., -1:] if tables.shape[1] > 1 else tables[:, 0]
    weights = np.take_along_axis(_along(tables, paths), paths[:, None], axis=1)
    return weights.sum(axis=(1, 2)) - logsumexp(ends, axis=1).sum(axis=1)


def _as_values(labels: Labels, paths: Any) -> Any:
    return (np.asarray(paths)[..., labels.order] + labels.lowest).astype(labels.value.dtype)


@dataclass(frozen=True, eq=False)
class LabelAudit:
    """The two densities as graphs. They are interpreted, so nothing is compiled and no call is counted."""

    own: Sequence[Any]  # PyMC's prior and T.
    summed: Any
    labels: Sequence[Labels]

    def agrees(self, rows: Rows) -> bool:
        """Whether the densities agree at likely labels, with an unlikely one among them, and at random ones."""
        count = len(next(iter(rows.values())))
        try:
            return self._agrees(_some_rows(rows, np.arange(count).repeat(3 * -(-_FEWEST_TRIALS // count))))
        except (IndexError, ValueError):  # PyMC's own graph may fail where the prior is zero.
            return count == 1 or all(self.agrees(_some_rows(rows, [row])) for row in range(count))

    def _agrees(self, rows: dict[Any, Any]) -> bool:
        rng = np.random.default_rng(0)
        (summed,) = evaluate_rows([self.summed], rows)
        found = summed.copy()
        for labels in self.labels:
            tables = _tables(labels, rows)
            with np.errstate(all="ignore"):
                paths = _likely_paths(tables, rng)
                for path in paths[1::3]:
                    path[rng.integers(path.size)] = rng.integers(labels.states)
                paths[2::3] = rng.integers(labels.states, size=paths[2::3].shape)
                found += _log_probabilities(tables, paths)
            rows[labels.value] = _as_values(labels, paths)
        prior, rest = evaluate_rows(self.own, rows)
        single = any(value.dtype == "float32" for value in rows)
        with np.errstate(all="ignore"):
            # Whatever is not finite rejects a point, and the summed density may cancel a prior that large.
            found, expected = (
                np.where((x > _FLOOR) & (x < np.inf), x, _FLOOR) for x in (found, prior + rest)
            )
            size = np.nan_to_num(abs(prior) + abs(rest), posinf=0.0)
        return bool((abs(found - expected) <= (1e-4 if single else 1e-7) * (100 + size)).all())

    def lost_mass(self, rows: Rows, distances: Matrix) -> tuple[float, Any]:
        """The share of the posterior that NaN in some labels' states removes, and the variable most at fault.

        `rows` are draws of the posterior with these `distances` between them. A state that fails is taken to have
        the odds that it has at the nearest draw where it works, and even odds if there is none.
        """
        rows, rng, losses = dict(rows), np.random.default_rng(0), {}
        tables, paths = {}, {}
        for labels in self.labels:
            tables[labels] = _tables(labels, rows)
            paths[labels] = _likely_paths(tables[labels], rng)
            rows[labels.value] = _as_values(labels, paths[labels])
        for labels in self.labels:
            table = _along(tables[labels], paths[labels])
            failed = table == FAILED
            affected = np.flatnonzero(failed.any(axis=(1, 2)))
            gains = []
            for row in affected[:_MOST_FAILED_ROWS]:
                order, (states, places) = np.argsort(distances[row]), np.nonzero(failed[row])
                nearest = order[failed[:, states, places][order].argmin(axis=0)]
                there = table[nearest, :, places]
                others = logsumexp(np.where(failed[row][:, places].T, FAILED, there), axis=1)
                own = table[nearest, states, places]
                odds = np.exp(np.where(own == FAILED, 0.0, np.minimum(own - others, 0.0)))
                worst, path = odds.argmax(), paths[labels][row].copy()
                path[places[worst]] = states[worst]
                trial = _some_rows(rows, [row]) | {labels.value: _as_values(labels, [path])}
                gains.append(odds.sum() * self.fails(trial)[0])
            losses[labels.value] = np.mean(gains or 0.0) * affected.size / len(table)
        lost = sum(losses.values())
        return float(lost / (1 + lost)), max(losses, key=losses.__getitem__)

    def fails(self, rows: Rows) -> Vector:
        """Where PyMC's own density is NaN. A part of it may be NaN where the whole is rightly zero."""
        try:
            prior, rest = evaluate_rows(self.own, rows)
        except (IndexError, ValueError):
            return np.zeros(len(next(iter(rows.values()))), bool)
        return (prior != -np.inf) & np.isnan(prior + rest)
