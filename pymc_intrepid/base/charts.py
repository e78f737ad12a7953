"""Charts: local pictures of the target, as plain frozen data.

A chart is a bijection from a standard Student-t shape. It bends a standard point u by a list of terms, turns it
by its axes, lets a few hubs set the location and scale of the other coordinates, and then scales and shifts it:

    position = centre + scale * nest(turn(bend(u)))

In a circular coordinate a chart covers the one period about its own centre, so no seam cuts a mode in two.

Charts only ever affect efficiency: every move is exact however badly they fit. They need only be well formed,
as the comments below say, with at least 2 degrees of freedom.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.periods import wrapped, wrapped_about

# A term is (action, j, a, b) with a coefficient c. Its feature f depends on coordinates other than j.
SHIFT = 0  # y[j] += c * f
SCALE = 1  # y[j] *= exp(c * f)
SKEW = 2  # y[j] += c * (sqrt(1 + y[j]²) - 1), with |c| < 1
TAIL = 3  # y[j] = sinh(c * y[j]) / c, with c > 0
# f is y[a] * y[b], where an ABSENT factor is 1; or sqrt(1 + y[a]²), a rounded |y[a]|, if b is HINGE.
ABSENT = -1
HINGE = -2

# The three rows of `Chart.dependence` that each hub has.
LOCATION, LOG_SCALE, OFFSET = range(3)
# In a hub's widths, about how far it takes to go from where the data set a group's scale to where the prior does.
HUB_HINGE = 3.0


@dataclass(frozen=True, eq=False)
class Chart:
    """With no axes a chart is diagonal. With d of them it is dense, and turn(y) = y @ axes.

    With fewer it is diagonal plus low rank: the axes are orthonormal, and turn(y) lengthens y along each
    by its `stretch`.

    `hubs` are the coordinates at the top of a hierarchy. With h for their values,
    nest(y) = h @ LOCATION + exp(h @ LOG_SCALE) * (y + h @ OFFSET). An ABSENT hub's value is 1, and that of hub
    HINGE - a is sqrt(HUB_HINGE² + y[a]²). The hubs' own columns are zero.
    """

    centre: Vector
    scale: Vector
    degrees_of_freedom: float
    axes: Matrix = field(default_factory=lambda: np.zeros((0, 0)))
    stretch: Vector = field(default_factory=lambda: np.zeros(0))
    terms: Integers = field(default_factory=lambda: np.zeros((0, 4), np.int64))
    coefficients: Vector = field(default_factory=lambda: np.zeros(0))
    hubs: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    dependence: Matrix = field(default_factory=lambda: np.zeros((0, 3, 0)))  # By hub, row and coordinate.
    periods: Vector = field(default_factory=lambda: np.zeros(0))  # Empty if no coordinate is circular.

    def with_periods(self, periods: Vector) -> Self:
        return replace(self, centre=wrapped(self.centre, periods), periods=periods) if periods.any() else self

    def unrolled(self, positions: Matrix) -> Matrix:
        """The positions, moved by whole periods to lie about the centre."""
        return wrapped_about(positions, self.centre, self.periods) if self.periods.size else positions

    @property
    def widths(self) -> Vector:
        """Roughly, in each coordinate."""
        return self.scale * (np.linalg.norm(self.axes, axis=0) if self.dense else 1.0)

    @property
    def dense(self) -> bool:
        return len(self.axes) == self.centre.size

    @property
    def bent(self) -> bool:
        """Whether it is more than an affine map."""
        return len(self.terms) + len(self.hubs) > 0

    @cached_property
    def duals(self) -> Matrix:
        """Rows whose products with a turned point give its component along each axis."""
        return np.ascontiguousarray(np.linalg.inv(self.axes).T) if self.dense else self.axes

    @cached_property
    def log_volume(self) -> float:
        """The log determinant of its affine parts."""
        turned = np.linalg.slogdet(self.axes)[1] if self.dense else np.log(self.stretch).sum()
        return float(np.log(self.scale).sum() + turned)


@dataclass(frozen=True, eq=False)
class Marginals:
    """For each coordinate that splits, a one-dimensional mixture over where scouts ended in it.

    Coordinate `coordinates[i]` owns the rows `starts[i]:starts[i + 1]` of the other arrays, and its
    weights sum to one.
    """

    coordinates: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    starts: Integers = field(default_factory=lambda: np.zeros(1, np.int64))
    centres: Vector = field(default_factory=lambda: np.zeros(0))
    widths: Vector = field(default_factory=lambda: np.zeros(0))
    weights: Vector = field(default_factory=lambda: np.zeros(0))


def usual_degrees_of_freedom(dimension: int) -> float:
    """Tails a little heavier than a Gaussian's. A fixed number would miss its thin shell in high dimensions."""
    return min(4.0 + dimension**2, 6.0 + 4.0 * dimension)


def batch_degrees_of_freedom(dimension: int) -> float:
    """For charts that cover a mode between them. Kernels evaluate many such charts at once."""
    return 4.0 + dimension
