"""Design points: the most likely point of each way to fail, in normal space.

Levels follow the margin downhill, so they can miss a region that lies behind a cliff or a plateau. Draws from
widened inputs ignore the margin's slope, and meet a region whatever the dimension. A scout then sets out from
every failure that the design points found so far do not explain.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import log_ndtr, logsumexp

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.core.evaluator import OutOfCallsError
from pymc_intrepid.reliability.margin import LARGEST_MARGIN
from pymc_intrepid.reliability.normal_space import log_normal
from pymc_intrepid.reliability.system import System

# No input is taken further out than this score, where a simulator may never have been tried.
FURTHEST_SCORE = 8.5
MOST_DESIGN_POINTS = 128
# Short of a design point's tangent plane by this much, a failure is still well covered by its chart.
SLACK = 0.3
# A design point matters if its half-space holds this share of the probability.
LOG_RELEVANT = np.log(1e-3)
_OVERSTATED = 100
_MOST_MISSES = 6
_FACTORS = 64
_BISECTIONS = 7
_CONVERGENCE = {"maxiter": 12, "ftol": 2e-3}
_NUDGE = 5e-3
_PUSHES = (0.0, 1e-6, 3e-3, 0.03, 0.2)


@dataclass(frozen=True)
class Widened:
    """This proposal is the inputs, spread up to `widest` times as far."""

    dimension: int
    widest: float

    def points(self, count: int, rng: np.random.Generator) -> Matrix:
        factors = self.widest ** np.sqrt(rng.random((count, 1)))
        return (factors * rng.standard_normal((count, self.dimension))).clip(-FURTHEST_SCORE, FURTHEST_SCORE)

    def draws(self, counts: list[int], rng: np.random.Generator) -> Iterator[Matrix]:
        return (self.points(count, rng) for count in counts)

    def log_density(self, points: Matrix) -> Vector:
        """The density comes from the midpoint rule over the factor, and ignores the clipping."""
        factors = self.widest ** np.sqrt((np.arange(_FACTORS) + 0.5) / _FACTORS)
        squares = np.square(points).sum(axis=1, keepdims=True)
        logs = -0.5 * (squares / factors**2 + self.dimension * np.log(2 * np.pi * factors**2))
        return logsumexp(logs, axis=1) - np.log(_FACTORS)


def distances_to_planes(points: Matrix, anchors: Matrix) -> Matrix:
    """The distance from each point outwards to each anchor's tangent plane, which is negative beyond it."""
    radii = np.linalg.norm(anchors, axis=1)
    return radii - points @ anchors.T / np.maximum(radii, 1e-9)


@dataclass(eq=False)
class DesignPoints:
    """These are the design points so far. `log_masses` estimate the probability beyond each one's tangent plane."""

    points: Matrix
    log_masses: Vector = field(default_factory=lambda: np.empty(0))
    log_probability: float = -np.inf  # The best rough figure so far.
    unfinished: bool = False  # Whether the search was cut short for lack of calls.

    @property
    def relevant(self) -> NDArray[np.bool_]:
        return self.log_masses > self.log_masses.max(initial=self.log_probability) + LOG_RELEVANT

    def overstate(self, probability: float) -> bool:
        """Whether far more lies beyond a tangent plane than fails, as at a pocket. Such a plane explains nothing."""
        return bool(np.exp(self.log_masses.max(initial=-np.inf)) > _OVERSTATED * probability)

    def only_relevant(self) -> "DesignPoints":
        return replace(self, points=self.points[self.relevant], log_masses=self.log_masses[self.relevant])

    def shortfall(self, failures: Matrix) -> Vector:
        """How far each failure is short of the nearest tangent plane. Above zero, it is unexplained."""
        return distances_to_planes(failures, self.points).min(axis=1, initial=np.inf) - SLACK

    def singletons(self, failures: Matrix) -> int:
        """How many points that matter owe their discovery to one of these failures. Several suggest more to find."""
        beyond = distances_to_planes(failures, self.points) < SLACK
        return int((beyond[beyond.sum(axis=1) == 1].sum(axis=0)[self.relevant] == 1).sum())

    def scout_from(self, system: System, failures: Matrix, calls: int, misses: int = _MOST_MISSES) -> None:
        """Send scouts until all failures are explained, or `misses` of them in a row find nothing new."""
        missed = turn = 0
        with system.margin.limited_to(calls):
            while missed < misses and len(self.points) < MOST_DESIGN_POINTS:
                shortfall = self.shortfall(failures)
                failures, shortfall = failures[shortfall > 0], shortfall[shortfall > 0]
                if not len(failures):
                    return
                # By turns the likeliest failure, and the one that is least like any known.
                radii = np.linalg.norm(failures, axis=1)
                start = failures[np.argmax(shortfall / (1 + radii)) if turn % 2 else np.argmin(radii)]
                try:
                    missed = 0 if self._scout(system, start) else missed + 1
                except OutOfCallsError:
                    self.unfinished |= missed == 0
                    return
                failures, turn = failures[(failures != start).any(axis=1)], turn + 1

    def _scout(self, system: System, start: Vector) -> bool:
        point = design_point(system, start)
        if np.linalg.norm(self.points - point, axis=1).min(initial=np.inf) < 2 * SLACK:
            return False
        log_ratio = system.at(point[None], np.inf)[0][0] - log_normal(point[None])[0]
        self.points = np.vstack([self.points, point])
        self.log_masses = np.append(self.log_masses, log_ratio + log_ndtr(-np.linalg.norm(point)))
        return bool(self.relevant[-1])


def edge_towards_origin(system: System, failure: Vector) -> Vector:
    """A failure on the line from the origin to this one, with a safe point just before it if there is any."""
    safe, failing = 0.0, 1.0
    for turn in range(_BISECTIONS + 1):
        trial = 0.5 * (safe + failing) if turn else 0.0
        if system.at(trial * failure[None])[1][0] > 0:
            safe = trial
        elif (failing := trial) == 0:
            break
    return failing * failure


class _FlatMarginError(Exception):
    """The margin has no usable slope here."""


def design_point(system: System, failure: Vector) -> Vector:
    """The locally most likely failure near this one. Where the margin is flat, the edge on the way in."""
    inputs = system.inputs
    start, nudges = edge_towards_origin(system, failure), _NUDGE * np.eye(inputs.dimension)
    values: dict[bytes, float] = {}
    slopes: dict[bytes, Vector] = {}

    def margin(point: Vector) -> float:
        if point.tobytes() not in values:
            values[point.tobytes()] = system.at(point[None])[1][0]
        return float(np.clip(values[point.tobytes()], -LARGEST_MARGIN, LARGEST_MARGIN))

    def slope(point: Vector) -> Vector:
        if point.tobytes() not in slopes:
            changes = system.at(point + nudges)[1] - margin(point)
            if not 0 < np.abs(changes).max() < 1e100:
                raise _FlatMarginError
            slopes[point.tobytes()] = changes / _NUDGE
        return slopes[point.tobytes()]

    def surprise(point: Vector) -> tuple[float, Vector]:
        if inputs.independent or inputs.costly:
            return float(point @ point) / 2, point
        logs = np.maximum(inputs.at(np.vstack([point, point + nudges, point - nudges]))[1], -1e6)
        above, below = logs[1:].reshape(2, -1)
        return -logs[0], (below - above) / (2 * _NUDGE)

    if not start.any() and inputs.independent:
        return start
    try:
        steepness = float(np.linalg.norm(slope(start)))
        constraint = {
            "type": "ineq",
            "fun": lambda point: float(np.clip(-margin(point) / steepness, -1e6, 1e6)),
            "jac": lambda point: -slope(point) / steepness,
        }
        reach = np.maximum(np.abs(start), FURTHEST_SCORE)
        limits = {"bounds": np.column_stack([-reach, reach]), "constraints": constraint}
        end = minimize(surprise, start, jac=True, method="SLSQP", options=_CONVERGENCE, **limits).x
    except _FlatMarginError:
        return start
    # The optimiser may stop a little short of failure, or, on a rough margin, nowhere near it.
    last_slope = next(reversed(slopes.values()))
    for push in _PUSHES:
        point = end - push * last_slope / np.linalg.norm(last_slope)
        if margin(point) <= 0:
            return point if surprise(point)[0] < surprise(start)[0] else start
    return start
