"""Nested levels of the margin, each sampled by short chains that start from the level before.

A step is one of the sampler's own moves on the inputs' distribution, kept only if the margin stays within
the level. Each such move is reversible, so the step leaves the restricted distribution invariant. A whole
sweep then costs one call of the margin, and the calls of all chains can be made together.

Every state of every chain is kept, as in Au and Beck's subset simulation. With levels and moves that are
fixed beforehand, the product of the surviving fractions is unbiased.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import rankdata

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.kernels.local import NORMAL_PROPOSAL_SCALE
from pymc_intrepid.reliability.system import System
from pymc_intrepid.sampler.plan import Plan, walk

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

    def __len__(self) -> int:
        return len(self.margins)

    def within(self, threshold: float) -> "Population":
        kept = self.margins <= threshold
        fraction = float(kept.mean())
        return Population(
            self.positions[kept],
            self.margins[kept],
            self.families[kept],
            self.family_count,
            self.probability * fraction,
            threshold,
            self.squared_error + (1 - fraction) / max(int(kept.sum()), 1),
        )

    @property
    def relative_error(self) -> float:
        """The error comes from the spread between families, which takes in all correlation, between levels too."""
        count = self.family_count
        parts = np.bincount(self.families, minlength=count) / len(self)
        return float(np.sqrt(parts.var(ddof=1) * count))


@dataclass(frozen=True, eq=False)
class Level:
    """A level is a population and the moves that filled it. The first is the inputs themselves, and has none."""

    population: Population
    plan: Plan | None = None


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
    inputs, stream = system.inputs, rng.integers(2**64, size=4, dtype=np.uint64)
    logps = inputs.log_density(positions)
    with inputs.evaluator.explaining_errors():
        candidates = np.array(
            [
                walk(inputs.problem, plan, *state, stream, 1, transitions=plan.transitions).position
                for state in zip(positions, logps, strict=True)
            ]
        )
    moved = (candidates != positions).any(axis=1)
    new_margins = margins.copy()
    new_margins[moved] = system.margins(candidates[moved])
    kept = new_margins <= threshold
    # A move of inputs that do not bear on the margin says nothing about the proposal scale.
    telling = new_margins != margins if (new_margins != margins).any() else moved
    rate = float(kept[telling].mean()) if telling.any() else 0.0
    return np.where(kept[:, None], candidates, positions), np.where(kept, new_margins, margins), rate


def regrow(
    system: System,
    survivors: Population,
    size: int,
    plan: Plan,
    rng: np.random.Generator,
    *,
    adapt: bool = False,
) -> Level:
    """A population of `size` from chains that start at survivors, each as likely to be picked as any other."""
    chains = size // CHAIN_LENGTH
    picks = rng.permutation(len(survivors))[
        (rng.integers(len(survivors)) + np.arange(chains)) % len(survivors)
    ]
    positions, margins = [survivors.positions[picks]], [survivors.margins[picks]]
    for _ in range(CHAIN_LENGTH - 1):
        rows, values, rate = step(system, plan, positions[-1], margins[-1], survivors.threshold, rng)
        positions.append(rows)
        margins.append(values)
        if adapt:
            plan = replace(
                plan,
                proposal_scales=plan.proposal_scales
                * min(np.exp(rate - _ACCEPTANCE), NORMAL_PROPOSAL_SCALE / plan.proposal_scales.max()),
            )
    population = replace(
        survivors,
        positions=np.concatenate(positions),
        margins=np.concatenate(margins),
        families=np.tile(survivors.families[picks], CHAIN_LENGTH),
    )
    return Level(population, plan)


def adapted_level(
    system: System, survivors: Population, size: int, last: Plan | None, rng: np.random.Generator
) -> Level:
    """The next level, whose proposal scales start from the last level's and follow the rate of acceptance."""
    plan = system.inputs.plan_near(survivors.positions)
    plan = replace(
        plan, proposal_scales=_FIRST_SCALE * plan.proposal_scales if last is None else last.proposal_scales
    )
    return regrow(system, survivors, size, plan, rng, adapt=True)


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


def find_levels(system: System, first: Population, calls: int, rng: np.random.Generator) -> list[Level]:
    """Levels chosen on the way, down to failure or as far as the margin and `calls` allow."""
    levels, stalls, stop = [Level(first)], 0, system.calls + calls
    while stalls < _MOST_STALLS and system.calls + len(first) * system.step_price <= stop:
        population, plan = levels[-1].population, levels[-1].plan
        if population.threshold == 0 or population.probability < SMALLEST_PROBABILITY:
            break
        threshold = _next_threshold(population.margins)
        if threshold is None:
            stalls += 1
            if plan is None:
                break
            levels[-1] = regrow(system, population, len(first), plan, rng)
        else:
            survivors = population.within(threshold)
            stalls = stalls + 1 if len(survivors) > 0.9 * len(population) else 0
            levels.append(adapted_level(system, survivors, len(first), plan, rng))
    return levels


def downhill(system: System, levels: list[Level]) -> Vector:
    """The direction in normal space in which the margin falls, by regression within each level.

    Unlike a gradient, it is not upset by a rough or noisy margin.
    """
    dimension = system.inputs.dimension
    moments, products = dimension * np.eye(dimension), np.zeros(dimension)
    for level in levels:
        points = system.inputs.space.points(level.population.positions)
        points -= points.mean(axis=0)
        moments += points.T @ points
        products -= rankdata(level.population.margins) @ points
    return np.linalg.solve(moments, products)


def price_of_repeat(system: System, levels: list[Level]) -> float:
    """The most calls that `repeat_levels` takes for each member of its population."""
    stages = sum(0 < level.population.threshold < np.inf for level in levels)
    return 1 + 1.5 * system.inputs.draw_price + stages * system.step_price * (1 - 1 / CHAIN_LENGTH)


def repeat_levels(
    system: System, levels: list[Level], size: int, rng: np.random.Generator
) -> list[Population]:
    """A fresh pass through the levels above failure, with nothing adapted. It ends early if none survive."""
    populations = [first_population(system, size, rng)]
    for level in levels[1:]:
        survivors = populations[-1].within(level.population.threshold)
        affordable = size * system.step_price * (1 - 1 / CHAIN_LENGTH) <= system.left
        if level.plan is None or survivors.threshold == 0 or not len(survivors) or not affordable:
            break
        populations.append(regrow(system, survivors, size, level.plan, rng).population)
    return populations
