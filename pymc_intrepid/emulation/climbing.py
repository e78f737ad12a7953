"""One climb of the real density, by Gauss-Newton steps within a trust region.

A step costs a call for each coordinate that reaches a black box, and one more. The others, such as a noise level,
move for nothing, and so do the integers, which reach no black box.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from itertools import compress
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.emulation.linearisation import Linearisation, Tangent, distance, tangent

# Lengths are in the prior's spreads. A real difference must outweigh a solver's error, and a free one only rounding.
_REAL_STEP, _FREE_STEP = 1e-3, 1e-4
_FIRST_RADIUS, _LARGEST_RADIUS = 0.5, 2.0
# Of the gain that a step promised: with less the trust region shrinks, and with more it grows.
_POOR, _GOOD = 0.25, 0.75
_MOST_STEPS, _MOST_REFUSALS = 40, 4
# In nats. A peak need only be placed well within its width.
_TOLERANCE = 0.1
# No smooth output is steeper by this factor over one short difference than over another.
_JUMP = 100.0

# The log densities at some positions, and the simulations that each call made.
Answers = tuple[Vector, list[Sequence[Any]]]


@dataclass(frozen=True, eq=False)
class Summit:
    """Where a climb stands. Laplace's approximation from there has this `centre`, and the rows of `axes`."""

    position: Vector
    logp: float
    runs: Sequence[Any]
    neighbours: list[Sequence[Any]]  # The runs of the calls that gave its `planes` their slopes.
    planes: Tangent
    centre: Vector
    axes: Matrix
    costly: NDArray[np.bool_]  # Which coordinates reach a black box.
    arrived: bool  # At a peak, and not stopped on the way.

    @property
    def log_mass(self) -> float:
        return self.logp + float(np.linalg.slogdet(self.axes)[1])


def _slopes(function: Callable[[Matrix], Vector], offsets: Matrix) -> Matrix:
    """The gradient at each row, by central differences. It is zero across the edge of the support."""
    steps = _FREE_STEP * np.eye(offsets.shape[1])
    above, below = (function(np.concatenate(offsets[:, None] + side * steps)) for side in (1, -1))
    with np.errstate(invalid="ignore"):
        slopes = (above - below).reshape(offsets.shape) / (2 * _FREE_STEP)
    return np.where(np.isfinite(slopes), slopes, 0.0)


class Climb:
    """`steps` yields the points that it needs real calls at, and is sent their answers.

    Planes miss the curvature of the outputs, which is all there is if a box returns a log likelihood. So a secant
    estimate of it is added whenever that foretold the last step better, as in Dennis, Gay and Welsch's NL2SOL.
    """

    def __init__(self, real: Problem, linearised: Linearisation, start: Vector) -> None:
        self._real, self._linearised = real, linearised
        self.position, self.logp, self.arrived = start.copy(), -np.inf, False
        # From the middle of an integer's interval no difference spans a step.
        self.position[real.integers] = np.floor(start[real.integers] + 0.5)
        self.met_a_jump = False
        self.outlooks: list[float] = []  # The height that each step promised.
        self._runs: Sequence[Any] = ()
        self._costly = np.ones(start.size, bool)
        self._neighbours: dict[int, tuple[float, Sequence[Any]]] = {}  # By coordinate: a steepness, and runs.
        self._planes: Tangent = {}
        self._curvature, self._curved = np.zeros((start.size, start.size)), False
        self.steps = self._steps()

    def _at(self, offsets: Matrix) -> Matrix:
        return wrapped(self.position + offsets * self._real.unit, self._real.target.periods)

    def _plain(self, offsets: Matrix) -> Vector:
        return self._linearised(self._planes, self._at(offsets))

    def _bend(self, offsets: Matrix) -> Vector:
        return 0.5 * ((offsets @ self._curvature) * offsets).sum(axis=1)

    def _expected(self, offsets: Matrix) -> Vector:
        return self._plain(offsets) + self._curved * self._bend(offsets)

    def _best_step(self, radii: Vector) -> tuple[Vector, float]:
        """The step to the highest point of the local model, and the gain that it promises."""

        def loss(step: Vector) -> tuple[float, Vector]:
            # A finite wall lets the line search back away from the edge of the support.
            gain = max(self._expected(step[None])[0] - self.logp, -1e3 - abs(self.logp))
            return -gain, -_slopes(self._expected, step[None])[0]

        options = {"maxcor": 30, "maxfun": 60 + 5 * radii.size, "ftol": 1e-6}
        start, bounds = self._best_integers(), np.column_stack([-radii, radii])
        bounds[self._real.integers] = start[self._real.integers, None]
        found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return found.x, -loss(found.x)[0]

    def _best_integers(self) -> Vector:
        """The step that takes each integer in turn to its best value nearby, with the other coordinates held."""
        unit, step = self._real.unit, np.zeros(self.position.size)
        for index in self._real.integers:
            lengths = 2.0 ** np.arange(1 + np.log2(max(unit[index], 1.0)))
            trials = np.tile(step, (1 + 2 * lengths.size, 1))
            trials[1:, index] = np.append(lengths, -lengths) / unit[index]
            step = trials[self._expected(trials).argmax()]
        return step

    def _linearise(self) -> Generator[Matrix, Answers, None]:
        level, steps = tangent(self._runs, []), _REAL_STEP * np.eye(self.position.size)
        here = self._linearised.inputs_at(level, self._at(0 * steps[0]))
        self._costly = np.array([self._linearised.inputs_at(level, x) != here for x in self._at(steps)])
        self._neighbours = {}
        yield from self._differences(np.flatnonzero(self._costly), _REAL_STEP)
        if failed := [k for k in np.flatnonzero(self._costly) if k not in self._neighbours]:
            yield from self._differences(np.array(failed), -_REAL_STEP)

    def _differences(self, coordinates: Integers, step: float) -> Generator[Matrix, Answers, None]:
        """Of two differences along a coordinate the gentler is kept, since the other may span a jump."""
        logps, simulations = yield self._at(step * np.eye(self.position.size)[coordinates])
        for coordinate, runs in compress(zip(coordinates, simulations, strict=True), logps > -np.inf):
            found = distance(runs, self._runs) / abs(step), runs
            gentle, steep = sorted([self._neighbours.get(coordinate, found), found], key=itemgetter(0))
            self._neighbours[coordinate] = gentle
            self.met_a_jump |= steep[0] > _JUMP * gentle[0]
        self._planes = tangent(self._runs, [runs for _, runs in self._neighbours.values()])

    def _learn_curvature(self, step: Vector, change: Vector) -> None:
        """The symmetric rank-one update, from the change that new planes made to the gradient."""
        miss = change - self._curvature @ step
        if abs(miss @ step) > 1e-3 * np.linalg.norm(miss) * np.linalg.norm(step):
            self._curvature += np.outer(miss, miss) / (miss @ step)

    def _steps(self) -> Generator[Matrix, Answers, None]:
        (self.logp,), (self._runs,) = yield self.position[None]
        if self.logp == -np.inf:
            return
        yield from self._linearise()
        origin = np.zeros((1, self.position.size))
        radius, refusals = _FIRST_RADIUS, 0
        for _ in range(_MOST_STEPS):
            step, promised = self._best_step(np.where(self._costly, radius, _LARGEST_RADIUS))
            self.outlooks.append(self.logp + promised)
            length = np.abs(step[self._costly]).max(initial=0)
            if promised < _TOLERANCE:
                self.arrived = True
                return
            (logp,), (runs,) = yield self._at(step[None])
            if logp > -np.inf:
                error = logp - self._plain(step[None])[0]
                self._curved = bool(abs(error - self._bend(step[None])[0]) < abs(error))
            gain = logp - self.logp
            if gain < _POOR * promised:
                radius = length / (2 if gain > 0 else 4)
            elif gain > _GOOD * promised:
                radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
            refusals = 0 if gain > 0 else refusals + 1
            if refusals == _MOST_REFUSALS:
                return
            if refusals > 1:  # The slopes may be a solver's noise, which longer differences outweigh.
                yield from self._differences(
                    np.flatnonzero(self._costly), _REAL_STEP * (-3) ** (refusals - 1)
                )
            if gain > 0:
                self.position, self.logp, self._runs = self._at(step), logp, runs
                before = _slopes(self._plain, origin)[0]
                yield from self._linearise()
                self._learn_curvature(step, _slopes(self._plain, origin)[0] - before)

    def summit(self) -> Summit:
        """No axis is longer than twice the prior's spread, however flat the density is along it."""
        size = self.position.size
        steps = 10 * _FREE_STEP * np.eye(size)
        hessian = (_slopes(self._expected, steps) - _slopes(self._expected, -steps)) / (20 * _FREE_STEP)
        integers = self._real.integers
        hessian[integers, integers] = -12 * self._real.unit[integers] ** 2  # That of one value's interval.
        precisions, directions = np.linalg.eigh(-(hessian + hessian.T) / 2)
        axes = (directions / np.sqrt(np.maximum(np.abs(precisions), 0.25))).T * self._real.unit
        centre = self._at(self._best_step(np.full(size, _FIRST_RADIUS))[0])
        neighbours = [runs for _, runs in self._neighbours.values()]
        return Summit(
            self.position,
            float(self.logp),
            self._runs,
            neighbours,
            self._planes,
            centre,
            axes,
            self._costly,
            self.arrived,
        )
