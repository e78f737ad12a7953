"""What the final sample gives: an estimate or a bound."""

from dataclasses import dataclass, field

from pymc_intrepid.base.arrays import Vector
from pymc_intrepid.reliability.design_points import DesignPoints
from pymc_intrepid.reliability.levels import Population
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
