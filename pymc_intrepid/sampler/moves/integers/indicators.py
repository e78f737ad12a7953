"""Finds the coefficients that each indicator switches on, by how their curvature changes with it, and the
indicators that change together."""

from itertools import combinations
from typing import Any

import numpy as np

from pymc_intrepid.base.arrays import Integers, Vector
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.gibbs.sites import MOST_PARTNERS

# With no more pairs of an indicator and a coefficient than this, all are tried. Otherwise like is paired with like.
_MOST_PAIRS, _TRIED_ROWS = 500, 3
_CALLS_PER_PAIR = 6
# A coefficient is switched if its conditional precision changes by this factor.
_SWITCHED = 2.0
_DISAGREEMENT, _MOST_FLIPPED, _STRETCH, _MOST_STRETCHES = 0.7, 2 * MOST_PARTNERS, 8, 6


def _idle_value(problem: Problem, position: Vector, indicator: int, lowest: float, coefficient: int) -> float:
    """The indicator's value at which the prior has most of the say about the coefficient, or NaN if there is none."""
    points = np.tile(position, (2, 3, 1))
    points[..., indicator] = lowest + np.arange(2)[:, None]
    points[..., coefficient] += 0.05 * problem.unit[coefficient] * np.array([-1, 0, 1])
    with np.errstate(all="ignore"):
        whole, prior = (
            np.abs(function(points.reshape(6, -1)).reshape(2, 3) @ [1, -2, 1])
            for function in (problem, problem.log_priors)
        )
        idle = int(np.argmax(prior / whole))
    # Other data may hold a coordinate whatever the indicator is, and then it needs a search of its own.
    switched = whole.max() > _SWITCHED * whole.min() + 1e-6 and whole[idle] <= _SWITCHED * prior[idle] + 1e-6
    return lowest + idle if switched and np.isfinite(whole).all() else np.nan


def find_partners(
    problem: Problem, position: Vector, sites: Integers, ranges: np.ndarray, most_calls: int
) -> tuple[Integers, Vector]:
    """For each site its coefficients, padded with -1, and the value at which they do nothing. None serves two sites."""
    partners, idle = np.full((sites.size, MOST_PARTNERS), -1), np.full(sites.size, np.nan)
    free = np.ones(problem.dimension, bool)
    free[problem.integers] = False
    free[np.flatnonzero(problem.target.periods)] = False
    binary = np.flatnonzero(ranges[:, 1] - ranges[:, 0] == 1)

    def test(row: Any, coefficient: Any) -> float:
        return _idle_value(problem, position, sites[row], ranges[row, 0], coefficient)

    def join(row: Any, coefficient: Any, value: float) -> None:
        if free[coefficient] and partners[row, -1] < 0 and value == value:
            partners[row, np.argmin(partners[row] >= 0)] = coefficient
            idle[row] = value
            free[coefficient] = False

    if binary.size * free.sum() <= min(_MOST_PAIRS, most_calls // _CALLS_PER_PAIR):
        values = {(row, k): test(row, k) for k in np.flatnonzero(free) for row in binary}
        for coefficient in np.flatnonzero(free):
            # What many indicators affect, such as the noise, belongs to none.
            if len(rows := [row for row in binary if not np.isnan(values[row, coefficient])]) in (1, 2):
                join(rows[0], coefficient, values[rows[0], coefficient])
        return partners, idle
    for variable in np.unique(problem.variables[sites[binary]]):
        rows = binary[problem.variables[sites[binary]] == variable]
        for other in np.unique(problem.variables[free]):
            coefficients = np.flatnonzero(problem.variables == other)
            if coefficients.size % rows.size or coefficients.size > MOST_PARTNERS * rows.size:
                continue
            tried = np.unique(np.linspace(0, rows.size - 1, _TRIED_ROWS).astype(int))
            for table in (coefficients.reshape(rows.size, -1), coefficients.reshape(-1, rows.size).T):
                found = [test(rows[k], table[k, -1]) for k in tried]
                if np.isnan(found).mean() < 0.5:
                    for row, slot in np.ndindex(table.shape):
                        join(rows[row], table[row, slot], float(np.nanmax(found)))
                    break
    return partners, idle


def find_joint_flips(on: np.ndarray, known: Integers) -> Integers:
    """Sets of indicators to flip together, from their states by replica and row.

    Stretches that disagree on a few have been in solutions that no single flip or swap connects. An indicator that
    one of them needs may be on by chance in the other, so sets are made with and without such.
    """
    stretches = np.array_split(on, max(1, min(on.shape[1] // _STRETCH, _MOST_STRETCHES)), axis=1)
    found = set(map(tuple, known.tolist()))
    for one, other in combinations(np.vstack([x.mean(axis=1) for x in stretches]), 2):
        gaps = np.abs(one - other)
        for apart in (np.flatnonzero(gaps > level) for level in (_DISAGREEMENT, _DISAGREEMENT / 3)):
            if (gaps > _DISAGREEMENT).sum() > 2 and apart.size <= _MOST_FLIPPED:
                found.add((*apart.tolist(), *[-1] * (_MOST_FLIPPED - apart.size)))
    return np.array(sorted(found), np.int64).reshape(-1, _MOST_FLIPPED)
