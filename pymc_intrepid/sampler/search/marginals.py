"""Where each coordinate likes to be, for targets whose modes combine freely, such as many separate signs."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.approximation.fitting import effective_count
from pymc_intrepid.base.arrays import Matrix
from pymc_intrepid.base.charts import Marginals
from pymc_intrepid.core.options import COMPONENT_GAP, MOST_COMPONENTS
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.sampler.search.scouts import Findings


def differing(findings: Findings, peak: Findings) -> NDArray[np.bool_]:
    """For each finding, the coordinates in which it lies apart from the peak."""
    return np.abs(findings.positions - peak.positions) > COMPONENT_GAP * np.minimum(
        findings.widths, peak.widths
    )


def recombines(problem: Problem, first: Findings, second: Findings, rng: np.random.Generator) -> bool:
    """Whether two peaks can swap coordinates at no loss of density."""
    one, other, apart = first.positions[0], second.positions[0], np.flatnonzero(differing(first, second))
    if apart.size < 2 or one.size < 5:
        return False
    swaps = np.zeros((3, one.size), bool)
    for swap in swaps:
        swap[rng.choice(apart, rng.integers(1, apart.size), replace=False)] = True
    children = np.concatenate([np.where(swaps, one, other), np.where(swaps, other, one)])
    return bool(problem(children).reshape(2, -1).sum(axis=0).min() > first.logps[0] + second.logps[0] - 4)


def find_marginals(positions: Matrix, widths: Matrix) -> Marginals:
    """Group the peaks in each coordinate. Coordinates with a single group are left out."""
    order = np.argsort(positions, axis=0, kind="stable")
    values, spreads = np.take_along_axis(positions, order, 0), np.take_along_axis(widths, order, 0)
    # A scout that stopped on the ridge between two groups is wide there, and would bridge them.
    spreads = np.minimum(spreads, 2 * np.median(spreads, axis=0))
    gaps = np.diff(values, axis=0) > COMPONENT_GAP * np.minimum(spreads[1:], spreads[:-1])
    coordinates = np.flatnonzero(gaps.any(axis=0))
    if not coordinates.size:
        return Marginals()
    tables = []
    for coordinate in coordinates:
        group = np.concatenate([[0], np.cumsum(gaps[:, coordinate])])
        counts = np.bincount(group)
        centres = np.bincount(group, values[:, coordinate]) / counts
        squares = (values[:, coordinate] - centres[group]) ** 2 + spreads[:, coordinate] ** 2
        table = np.array([centres, np.sqrt(np.bincount(group, squares) / counts), np.sqrt(counts)])
        table = table[:, np.argsort(-counts, kind="stable")[:MOST_COMPONENTS]]
        table[2] /= table[2].sum()
        tables.append(table)
    starts = np.cumsum([0] + [table.shape[1] for table in tables])
    return Marginals(coordinates, starts, *np.ascontiguousarray(np.concatenate(tables, axis=1)))


def reweigh_marginals(marginals: Marginals, states: Matrix) -> Marginals:
    """Move the weights towards how often a chain's states were in each component."""
    if len(states) < 2 or not marginals.coordinates.size:
        return marginals
    weights, count = marginals.weights.copy(), effective_count(states[:, marginals.coordinates])
    trust = min(0.8, count / (count + 20))
    for coordinate, first, last in zip(
        marginals.coordinates, marginals.starts, marginals.starts[1:], strict=False
    ):
        distances = (
            np.abs(states[:, coordinate, None] - marginals.centres[first:last]) / marginals.widths[first:last]
        )
        visits = np.bincount(distances.argmin(axis=1), minlength=last - first) / len(states)
        weights[first:last] = trust * visits + (1 - trust) * weights[first:last]
    return replace(marginals, weights=weights)
