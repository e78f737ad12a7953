"""A normal space for a hierarchy, in which each group is measured from its conditional mean in conditional widths.

No fixed width suits both the mouth and the neck of a funnel. The conditionals come from one Newton step on the density
itself, which is exact for normal ones however far out the hyperparameters are. Whatever the step gives, the map is a
bijection with a known Jacobian, so only efficiency rests on it.
"""

from dataclasses import dataclass

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.reliability.normal_space import LogDensity, NormalSpace, fit_normal_space, log_normal


@dataclass(frozen=True, eq=False)
class Conditionals:
    """This gives the means and widths of the `groups` given the other coordinates, by differences about `starts`."""

    log_density: LogDensity
    groups: Integers
    starts: Vector
    steps: Vector

    def __call__(self, positions: Matrix) -> tuple[Matrix, Matrix]:
        rows, sides = positions.copy(), np.empty((2, len(positions), self.groups.size))
        rows[:, self.groups] = self.starts
        middle = self.log_density(rows)[:, None]
        for place, column in enumerate(self.groups):
            for side, sign in zip(sides, (1, -1), strict=True):
                rows[:, column] = self.starts[place] + sign * self.steps[place]
                side[:, place] = self.log_density(rows)
            rows[:, column] = self.starts[place]
        with np.errstate(all="ignore"):
            bends = 2 * middle - sides.sum(axis=0)
            shifts, widths = (sides[0] - sides[1]) / (2 * bends), bends**-0.5
        usable = np.isfinite(shifts) & np.isfinite(widths) & (widths > 0)
        shifts, widths = np.where(usable, shifts, 0), np.where(usable, widths, 1)
        return self.starts + self.steps * shifts, self.steps * widths

    def separate(self, positions: Matrix) -> bool:
        """Whether the groups are independent given the rest, as one step in each takes them to be."""
        count = self.groups.size
        changes = np.zeros((count + 2, positions.shape[1]))
        changes[1:, self.groups] = np.vstack([np.eye(count), np.ones(count)]) * self.steps
        logs = np.array([self.log_density(position + changes) for position in positions])
        with np.errstate(invalid="ignore"):
            gains = logs[:, 1:] - logs[:, :1]
            return bool(np.allclose(gains[:, :-1].sum(axis=1), gains[:, -1], atol=1e-3))

    def standardised(self, positions: Matrix) -> Matrix:
        (means, widths), rows = self(positions), positions.copy()
        rows[:, self.groups] = (rows[:, self.groups] - means) / widths
        return rows


@dataclass(frozen=True, eq=False)
class NoncentredSpace:
    """This map standardises the groups first. `inner` is the normal space after that, and `marginal` before it."""

    inner: NormalSpace
    marginal: NormalSpace
    conditionals: Conditionals

    def positions(self, points: Matrix) -> tuple[Matrix, Vector]:
        rows, log_determinants = self.inner.positions(points)
        (means, widths), groups = self.conditionals(rows), self.conditionals.groups
        rows[:, groups] = means + widths * rows[:, groups]
        return rows, log_determinants + np.log(widths).sum(axis=1)

    def points(self, positions: Matrix) -> Matrix:
        return self.inner.points(self.conditionals.standardised(positions))

    def scores(self, positions: Matrix) -> Matrix:
        return self.marginal.scores(positions)

    def widths(self, positions: Matrix) -> Matrix:
        return self.marginal.widths(positions)


Space = NormalSpace | NoncentredSpace


def _misfit(space: Space, log_density: LogDensity, draws: Matrix) -> float:
    """The variance, over the draws, of the log of their density in this space over the standard normal's."""
    positions, log_determinants = space.positions(points := space.points(draws))
    return float(np.maximum(log_density(positions) + log_determinants - log_normal(points), -1e100).var())


def better_space(marginal: NormalSpace, log_density: LogDensity, draws: Matrix, groups: Integers) -> Space:
    """The non-centred space if it fits the draws clearly better, since it takes longer."""
    lower, middle, upper = np.quantile(draws[:, groups], [0.16, 0.5, 0.84], axis=0)
    conditionals = Conditionals(log_density, groups, middle, (upper - lower) / 2)
    if not conditionals.separate(draws[:: len(draws) // 4]):
        return marginal
    inner = fit_normal_space(log_density, conditionals.standardised(draws), np.zeros(draws.shape[1], bool))
    noncentred = NoncentredSpace(inner, marginal, conditionals)
    misfits = [_misfit(space, log_density, draws) for space in (noncentred, marginal)]
    return noncentred if misfits[0] < 0.7 * misfits[1] else marginal
