"""What the final sample gives: an estimate or a bound."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from pymc_intrepid.base.arrays import Vector
from pymc_intrepid.reliability.design_points import DesignPoints
from pymc_intrepid.reliability.levels import CORRELATION, Population
from pymc_intrepid.reliability.samples import Distribution, Failures

CONFIDENCE = 0.95


@dataclass(frozen=True, eq=False)
class Overlap:
    """These are an importance sample's safe `margins`, and its `rates`: expected draws per unit of probability.

    The rates are at the draws of each level in turn, and then at its own.
    """

    margins: Vector
    rates: Vector


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate is what a final sample gives. With no `failures`, its `probability` is an upper bound."""

    method: str
    probability: float
    relative_error: float
    size: int  # Of the final sample.
    populations: list[Population]  # The levels above 0.
    failures: Failures | None = None
    design: DesignPoints | None = None
    warnings: list[str] = field(default_factory=list)
    overlap: Overlap | None = None
    proposal: Distribution | None = None  # That the final sample came from, unless that was the levels.


def level_error(population: Population) -> float:
    """The larger of two figures, since the first is noisy and the second allows only for usual correlation."""
    return max(population.relative_error, float(np.sqrt(CORRELATION * population.squared_error)))


def upper_bound(last: Population) -> float:
    """Where nothing in the last level failed, the bound is its probability's upper limit times the fraction's."""
    if last.threshold == np.inf:
        return float(1 - (1 - CONFIDENCE) ** (1 / len(last)))
    risk = (1 - CONFIDENCE) / 2
    error = level_error(last)
    # Only draws of different families count as independent.
    fraction = 1 - risk ** (1 / len(np.unique(last.families)))
    return float(min(last.probability * np.exp(-ndtri(risk) * error), 1.0) * fraction)
