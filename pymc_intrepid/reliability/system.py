"""The inputs and the margin together."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.model.setup import BoundEvaluator
from pymc_intrepid.reliability.inputs import Inputs


@dataclass(eq=False)
class System:
    """A system is inputs and a margin, whose count and cap take in the inputs' calls if those are costly.

    `report` is called after each batch, to show the stage, the calls and the estimate so far.
    """

    inputs: Inputs
    margin: BoundEvaluator
    report: Callable[["System"], None] = lambda system: None
    stage: str = ""
    estimate: str = ""
    expected_calls: int | None = None
    # Where the margin is only emulated, this says whether a point really fails.
    confirms: Callable[[Vector], bool] = lambda point: True

    def __post_init__(self) -> None:
        # The points of the searches for other regions, and their margins.
        self.tested: tuple[Matrix, Vector] = np.empty((0, self.inputs.dimension)), np.empty(0)

    @property
    def calls(self) -> int:
        return self.margin.calls

    @property
    def left(self) -> int:
        return self.margin.left

    @property
    def anchored(self) -> bool:
        """Whether design points can tell the modes apart."""
        # Normal space cuts a circle open, and dependent inputs may have valleys of their own.
        return self.inputs.independent and not self.inputs.density.periods.any()

    @property
    def point_price(self) -> int:
        """The most calls that weighing a point and testing it for failure can take."""
        return 1 + self.inputs.costly

    @property
    def step_price(self) -> int:
        """The most calls that one step of a chain can take."""
        return 1 + self.inputs.costly * (self.inputs.dimension + 1)

    def margins(self, positions: Matrix) -> Vector:
        """A batch past the cap raises `OutOfCallsError`."""
        self.margin.require(len(positions))
        values = self.margin(positions)
        self.report(self)
        return values

    def at(self, points: Matrix, floors: Vector | float = -np.inf) -> tuple[Vector, Vector]:
        """The log density and the margin at points of normal space.

        Where the log density is not above its floor, the margin is not called and is given as +inf.
        """
        self.margin.require(len(points) * self.point_price)
        positions, logs = self.inputs.at(points)
        margins = np.full(len(points), np.inf)
        margins[logs > floors] = self.margins(positions[logs > floors])
        return logs, margins

    def note(self, points: Matrix, margins: Vector) -> None:
        self.tested = np.vstack([self.tested[0], points]), np.append(self.tested[1], margins)

    def test(self, points: Matrix) -> Vector:
        """The margins at these points, which join those that have been `tested`."""
        self.note(points, margins := self.at(points)[1])
        return margins
