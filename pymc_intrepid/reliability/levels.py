"""Nested levels of the margin, each sampled by short chains that start from the level before.

A step is one of the sampler's own moves on the inputs' distribution, kept only if the margin stays within
the level. Each such move is reversible, so the step leaves the restricted distribution invariant. A whole
sweep then costs one call of the margin, and the calls of all chains can be made together.

Every state of every chain is kept, as in Au and Beck's subset simulation. With levels and moves that are
fixed beforehand, the product of the surviving fractions is unbiased.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.kernels.local import NORMAL_PROPOSAL_SCALE
from pymc_intrepid.reliability.system import System
from pymc_intrepid.sampler.plan import Plan, stream_from, walk

CHAIN_LENGTH = 6
# About how much correlation multiplies the variance that a level would have with independent draws.
CORRELATION = 3
SMALLEST_PROBABILITY = 1e-15
# Neighbouring first draws form a family, which allows for any correlation between them.
_FAMILIES = 200
_ACCEPTANCE = 0.4
_FIRST_SCALE = 0.5
_MOST_STALLS = 3


@dataclass(frozen=True, eq=False)
class Population:
    """A population is equally weighted draws given that the margin is within a level, with its probability."""

    positions: Matrix
    margins: Vector
    families: Integers
    family_count: int
    probability: float = 1.0
    threshold: float = np.inf
    squared_error: float = 0.0  # Of the probability, relative, if all draws were independent.
    # The moves that filled it. The first level is the inputs themselves, and has none.
    plan: Plan | None = None

    def __len__(self) -> int:
        return len(self.margins)

    def __getitem__(self, rows: Any) -> "Population":
        positions, margins, families = self.positions[rows], self.margins[rows], self.families[rows]
        return replace(self, positions=positions, margins=margins, families=families)

    def within(self, threshold: float) -> "Population":
        kept = self.margins <= threshold
        fraction = float(kept.mean())
        probability = self.probability * fraction
        squared_error = self.squared_error + (1 - fraction) / max(int(kept.sum()), 1)
        return replace(self[kept], probability=probability, threshold=threshold, squared_error=squared_error)

    @property
    def relative_error(self) -> float:
        """The error comes from the spread between families, which takes in all correlation, between levels too."""
        count = self.family_count
        parts = np.bincount(self.families, minlength=count) / len(self)
        return float(np.sqrt(parts.var(ddof=1) * count))

    @property
    def cautious_error(self) -> float:
        """The larger of two figures, since the first is noisy and the second allows only for usual correlation."""
        return max(self.relative_error, float(np.sqrt(CORRELATION * self.squared_error)))

    def upper_bound(self, confidence: float) -> float:
        """Where nothing in this level failed, the bound is its probability's upper limit times the fraction's."""
        if self.threshold == np.inf:
            return float(1 - (1 - confidence) ** (1 / len(self)))
        risk = (1 - confidence) / 2
        # Only draws of different families count as independent.
        fraction = 1 - risk ** (1 / len(np.unique(self.families)))
        return float(min(self.probability * np.exp(-ndtri(risk) * self.cautious_error), 1.0) * fraction)


def whole_chains(size: float) -> int:
    return max(int(size) // CHAIN_LENGTH, 2) * CHAIN_LENGTH


def first_population(system: System, size: int, rng: np.random.Generator) -> Population:
    positions = system.inputs.draws(size, rng, system.left - size)
    families = min(len(positions), _FAMILIES)
    labels = np.arange(len(positions)) * families // len(positions)
    return Population(positions, system.margins(positions), labels, families)


def step(
    system: System, plan: Plan, positions: Matrix, margins: Vector, threshold: float, rng: np.random.Generator
) -> tuple[Matrix, Vector, float]:
    """One step of every chain: the new positions and margins, and the fraction of calls that led to a move."""
    inputs, stream = system.inputs, stream_from(rng)
    states = zip(positions, inputs.log_density(positions), strict=True)
    with inputs.evaluator.explaining_errors():
        walks = (walk(inputs.problem, plan, *x, stream, 1, transitions=plan.transitions) for x in states)
        candidates = np.array([end.position for end in walks])
    moved = (candidates != positions).any(axis=1)
    new_margins = margins.copy()
    new_margins[moved] = system.margins(candidates[moved])
    kept = new_margins <= threshold
    # A move of inputs that do not bear on the margin says nothing about the proposal scale.
    telling = new_margins != margins if (new_margins != margins).any() else moved
    rate = float(kept[telling].mean()) if telling.any() else 0.0
    return np.where(kept[:, None], candidates, positions), np.where(kept, new_margins, margins), rate


def regrow(
    system: System, survivors: Population, size: int, rng: np.random.Generator, *, adapt: bool = False
) -> Population:
    """A population of `size` from chains that start at survivors, each as likely to be picked as any other.

    The chains move by the survivors' plan.
    """
    order, plan = rng.permutation(len(survivors)), survivors.plan
    assert plan is not None
    starts = survivors[order[(rng.integers(order.size) + np.arange(size // CHAIN_LENGTH)) % order.size]]
    positions, margins = [starts.positions], [starts.margins]
    for _ in range(CHAIN_LENGTH - 1):
        rows, values, rate = step(system, plan, positions[-1], margins[-1], survivors.threshold, rng)
        positions.append(rows)
        margins.append(values)
        if adapt:
            factor = min(np.exp(rate - _ACCEPTANCE), NORMAL_PROPOSAL_SCALE / plan.proposal_scales.max())
            plan = replace(plan, proposal_scales=plan.proposal_scales * factor)
    grown = replace(starts, positions=np.concatenate(positions), margins=np.concatenate(margins))
    return replace(grown, families=np.tile(starts.families, CHAIN_LENGTH), plan=plan)


def adapted_level(system: System, survivors: Population, size: int, rng: np.random.Generator) -> Population:
    """The next level, whose proposal scales start from the last level's and follow the rate of acceptance."""
    plan, last = system.inputs.plan_near(survivors.positions), survivors.plan
    scales = _FIRST_SCALE * plan.proposal_scales if last is None else last.proposal_scales
    survivors = replace(survivors, plan=replace(plan, proposal_scales=scales))
    return regrow(system, survivors, size, rng, adapt=True)


def _next_threshold(margins: Vector) -> float | None:
    """One that keeps about a chain's start for every chain's length. None on a plateau with no way down."""
    ordered = np.sort(margins)
    threshold = ordered[len(ordered) // CHAIN_LENGTH - 1]
    if threshold == ordered[-1] > 0:
        lower = ordered[ordered < threshold]
        if not lower.size:
            return None
        threshold = lower[-1]
    return max(float(threshold), 0.0)


def find_levels(system: System, first: Population, calls: int, rng: np.random.Generator) -> list[Population]:
    """Levels chosen on the way, down to failure or as far as the margin and `calls` allow."""
    levels, stalls, stop = [first], 0, system.calls + calls
    while stalls < _MOST_STALLS and system.calls + len(first) * system.step_price <= stop:
        population = levels[-1]
        if population.threshold == 0 or population.probability < SMALLEST_PROBABILITY:
            break
        threshold = _next_threshold(population.margins)
        if threshold is None:
            stalls += 1
            if population.plan is None:
                break
            levels[-1] = regrow(system, population, len(first), rng)
        else:
            survivors = population.within(threshold)
            stalls = stalls + 1 if len(survivors) > 0.9 * len(population) else 0
            levels.append(adapted_level(system, survivors, len(first), rng))
    return levels


def downhill(system: System, levels: list[Population]) -> Vector:
    """The direction in normal space in which the margin falls, by regression within each level.

    Unlike a gradient, it is not upset by a rough or noisy margin.
    """
    dimension = system.inputs.dimension
    moments, products = dimension * np.eye(dimension), np.zeros(dimension)
    for level in levels:
        points = system.inputs.space.points(level.positions)
        points -= points.mean(axis=0)
        moments += points.T @ points
        products -= rankdata(level.margins) @ points
    return np.linalg.solve(moments, products)


def price_of_repeat(system: System, levels: list[Population]) -> float:
    """The most calls that `repeat_levels` takes for each member of its population."""
    stages = sum(0 < level.threshold < np.inf for level in levels)
    return 1 + 1.5 * system.inputs.draw_price + stages * system.step_price * (1 - 1 / CHAIN_LENGTH)


def repeat_levels(
    system: System, levels: list[Population], size: int, rng: np.random.Generator
) -> list[Population]:
    """A fresh pass through the levels above failure, with nothing adapted. It ends early if none survive."""
    populations = [first_population(system, size, rng)]
    for level in levels[1:]:
        survivors = populations[-1].within(level.threshold)
        affordable = size * system.step_price * (1 - 1 / CHAIN_LENGTH) <= system.left
        if level.plan is None or survivors.threshold == 0 or not len(survivors) or not affordable:
            break
        populations.append(regrow(system, replace(survivors, plan=level.plan), size, rng))
    return populations
