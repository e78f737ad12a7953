"""A failure probability from a few hundred calls.

An emulator learns the margin near zero, as in AK-MCS (Echard, Gayton and Lemaire, 2011). Real calls then search
for the ways to fail, trusting none of the emulator's. The two only choose which draws of a large importance sample get
a real call. Every draw has a chance, so the estimate is unbiased, and its error allows for what the calls left unseen.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr, logsumexp, ndtr, softmax
from scipy.stats import rankdata

from pymc_intrepid.approximation.importance import importance_sample
from pymc_intrepid.approximation.mixture import flattened
from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.charts import Chart
from pymc_intrepid.core.evaluator import OutOfCallsError
from pymc_intrepid.emulation.regression import NotEmulableError
from pymc_intrepid.emulation.training import MOST_RUNS, Training, spread_out
from pymc_intrepid.execution.ledger import simulate
from pymc_intrepid.kernels.atlas import Atlas
from pymc_intrepid.model.density import Density
from pymc_intrepid.reliability.design_points import DesignPoints, Widened, distances_to_planes
from pymc_intrepid.reliability.estimate import CONFIDENCE, Estimate
from pymc_intrepid.reliability.levels import SMALLEST_PROBABILITY, Population
from pymc_intrepid.reliability.light_modes import LightMode
from pymc_intrepid.reliability.margin import UNDEFINED, MarginSource
from pymc_intrepid.reliability.proposals import Mixture, defensive_chart
from pymc_intrepid.reliability.regions import EmulatedSystem, Regions, find_regions
from pymc_intrepid.reliability.samples import Failures
from pymc_intrepid.reliability.schedule import Schedule, UndefinedMarginError
from pymc_intrepid.reliability.system import System
from pymc_intrepid.reliability.unseen import unseen_error
from pymc_intrepid.sampler.plan import stream_from
from pymc_intrepid.storage.records import Call

_LEARNING_SHARE, _ROUNDS, _WIDEST = 0.5, 12, 4.0
_CANDIDATES, _FINAL_CANDIDATES, _EMULATED_CALLS, _VARIANTS = 3000, 20_000, 200_000, 4
# Of the final calls, those for draws that are probably safe: near the limit state, and wherever the mixture reaches.
_NEAR_SHARE, _FAR_SHARE = 0.1, 0.06
_INFLATION = 2.0  # A Gaussian process understates its errors at kinks.
# Of the probability: if the emulator is unsure of less, learning may end, and if of more, it has failed.
_SURE, _POOR = 0.02, 1.5
_FEWEST_FINAL = 200
_LEAST_REAL = 0.15
_SEARCH_SHARE = 0.65  # Of the calls that the learning leaves, the most for the real search.
_CHECKS = 3  # Calls that are kept for the ridges that seem to join failure modes.
_METHOD = "chosen by an emulator and a search; the curve of exceedance rests on the emulator"


@dataclass(frozen=True, eq=False)
class _Candidates:
    """The candidates are an importance sample in normal space, with what the emulator expects of each draw."""

    points: Matrix
    log_densities: Vector
    log_weights: Vector
    safety: Vector  # The emulated margin, in its own standard deviations.
    real_safety: Vector  # The same by the regions that real calls have found.

    @property
    def log_failing(self) -> Vector:
        return self.log_weights + log_ndtr(-self.safety)

    @property
    def log_misjudged(self) -> Vector:
        return self.log_weights + log_ndtr(-np.abs(self.safety))

    def priorities(self, safety: Vector, log_emphasis: Vector | float = 0.0) -> Vector:
        """Each one's share of the final calls, if this is how safe they are."""
        failing = self.log_weights + log_ndtr(-safety) + log_emphasis
        near = self.log_weights + np.log(ndtr(-safety / 3) * (safety > 0) + 1e-300)
        # The safest draws hold nearly all the probability, and no more than their share of the calls.
        far = np.minimum(self.log_weights, np.quantile(self.log_weights, 0.75))
        shares = np.array([1 - _NEAR_SHARE - _FAR_SHARE, _NEAR_SHARE, _FAR_SHARE])
        return shares @ softmax([failing, near, far], axis=1)

    @property
    def unsure_share(self) -> float:
        """The probability that may be misjudged, over that which is judged to fail."""
        failing = logsumexp(self.log_weights[self.safety <= 0]) if (self.safety <= 0).any() else -np.inf
        return float(np.exp(min(logsumexp(self.log_misjudged) - failing, 50)))


def inclusion_probabilities(sizes: Vector, count: int) -> Vector:
    """Give chances that sum to `count`, in proportion to the sizes as far as they stay below 1."""
    certain = np.zeros(sizes.size, bool)
    while True:
        scale = (count - certain.sum()) / max(sizes[~certain].sum(), 1e-300)
        if not (more := ~certain & (sizes * scale >= 1)).any():
            return np.where(certain, 1.0, sizes * scale)
        certain |= more


def systematic_sample(chances: Vector, rng: np.random.Generator) -> Integers:
    return np.flatnonzero(np.diff(np.floor(np.append(0, np.cumsum(chances)) + rng.random())))


class EmulatedSchedule:
    """This schedule spends a small budget. Once `run` has returned, `emulated` is a system that needs no real call.

    `earlier` calls of the margin, however they were chosen, take the place of as many calls for learning.
    """

    def __init__(
        self,
        system: System,
        density: Density,
        target: float,
        least_batch: int,
        earlier: list[Call],
        rng: np.random.Generator,
    ) -> None:
        self.system, self.target, self.rng = system, target, rng
        self.dimension, self.least_batch = system.inputs.dimension, least_batch
        most = min(MOST_RUNS, 80 * (self.dimension + 2))
        self.calls, most = min(int(_LEARNING_SHARE * system.left), most), min(len(earlier), most)
        self.training, self.asked = Training(density, max(self.calls, most)), np.empty((0, self.dimension))
        self.emulated, self.real = system, Regions()
        self.guess: Estimate | None = None
        self.atlas = self._atlas(None)
        if earlier:
            self._learn_from_earlier(earlier, most)

    def _learn_from_earlier(self, calls: list[Call], most: int) -> None:
        """The search knows all of these calls. The emulator gets some that are spread out along the limit state."""
        positions, margins = np.array([x.position for x in calls]), np.array([x.value for x in calls])
        margins[np.isnan(margins)] = UNDEFINED
        self.system.note(points := self.system.inputs.points_of(positions), margins)
        scores = self._near_enough(points) / np.sqrt(rankdata(np.abs(margins)))
        chosen = np.unique(spread_out(points, scores, self.asked, most))
        self.training.add(positions[chosen], margins[chosen], [calls[row].simulations for row in chosen])
        self.asked = points[chosen]
        self.system.margin.charge(min(len(chosen), self.calls))

    def _near_enough(self, points: Matrix) -> NDArray[np.bool_]:
        return np.linalg.norm(points, axis=1) < np.sqrt(self.dimension) + 1.5 * _WIDEST

    def _learn_from(self, points: Matrix) -> Vector:
        system, positions = self.system, self.system.inputs.space.positions(points)[0]
        margins, simulations = simulate(system.margin, positions)
        system.note(points, margins)
        system.report(system)
        self.training.add(positions, margins, simulations)
        self.asked = np.vstack([self.asked, points])
        return margins

    def _learn_from_design(self, count: int) -> None:
        """The first calls are ordinary draws, and widened ones that are spread out."""
        ordinary = Widened(self.dimension, 1.0).points(count // 3, self.rng)
        wide = Widened(self.dimension, _WIDEST).points(4 * count, self.rng)
        wide = wide[self._near_enough(wide)]
        chosen = spread_out(wide, np.ones(len(wide)), ordinary, count - len(ordinary))
        undefined = self._learn_from(np.vstack([ordinary, wide[chosen]]))[: len(ordinary)] == UNDEFINED
        if undefined.any():
            position = self.system.inputs.space.positions(ordinary[undefined])[0][0]
            raise UndefinedMarginError(position, int(undefined.sum()), len(ordinary))

    def run(self, may_give_up: Callable[[], bool]) -> Estimate:
        """Make the estimate, or raise `NotEmulableError` if the emulator is of no use and `may_give_up` says so."""
        self.system.stage = "Learning the margin"
        first = max(self.least_batch, self.calls // 4)
        if len(self.asked) < first:
            self._learn_from_design(first - len(self.asked))
        size, sure = max(self.least_batch, (self.calls - first) // _ROUNDS), 0
        for turn in range((self.calls - len(self.asked)) // size):
            candidates = self._candidates(_CANDIDATES, search=turn % 3 == 0)
            # Among failures that are each well known, a further one may lie anywhere.
            scores = softmax(candidates.log_misjudged / 2)
            near = candidates.points[spread_out(candidates.points, scores, self.asked, size - size // 4)]
            far = self._gaps(candidates, np.vstack([self.asked, near]), size // 4)
            self._learn_from(np.vstack([near, far]))
            sure = sure + 1 if candidates.unsure_share < _SURE else 0
            if sure >= _ROUNDS // 2:
                break
        candidates = self._candidates(_FINAL_CANDIDATES, search=True)
        if candidates.unsure_share > _POOR and may_give_up():
            raise NotEmulableError("it is unsure where the margin is negative")
        self._search_with_real_calls()
        return self._final(self._candidates(_FINAL_CANDIDATES, search=False))

    def _design(self) -> DesignPoints:
        """The real design points. If they leave failures out, also the emulator's that are near a real failure."""
        design = (self.guess and self.guess.design) or DesignPoints(np.empty((0, self.dimension)))
        if not self.real.regions:
            return design
        anchors, (points, margins) = np.array(self.real.anchors), self.system.tested
        kept = (distances_to_planes(design.points, anchors).min(axis=1) > 1) & (not self.real.complete)
        kept &= (cdist(design.points, points[margins <= 0]) < np.sqrt(self.dimension)).any(axis=1)
        log_masses = np.append(self.real.log_masses, design.log_masses[kept])
        return DesignPoints(np.vstack([anchors, design.points[kept]]), log_masses)

    def _search_with_real_calls(self) -> None:
        system, design, guess = self.system, self._design().only_relevant(), self.guess
        system.stage = "Other regions"
        bulk = LightMode(0.0, np.zeros(self.dimension), np.eye(self.dimension))
        self.real = find_regions(
            system,
            [bulk, *system.inputs.light_modes],
            np.log(guess.probability if guess and guess.failures else SMALLEST_PROBABILITY),
            int(_SEARCH_SHARE * system.left),
            self.rng,
            design.points[np.argsort(-design.log_masses)],
            lambda points: self._safety(points) <= 0,
        )
        self.atlas = self._atlas(guess)
        self.emulated = EmulatedSystem(
            system.inputs, self.emulated.margin, confirms=self._confirms, real=self.real
        )

    def _gaps(self, candidates: _Candidates, known: Matrix, count: int) -> Matrix:
        """The points furthest from all runs, among those likely enough for a failure there to matter."""
        level = np.average(np.linalg.norm(candidates.points, axis=1), weights=softmax(candidates.log_failing))
        inside = candidates.points[np.linalg.norm(candidates.points, axis=1) < level + 0.7]
        return inside[spread_out(inside, np.ones(len(inside)), known, count)]

    def _atlas(self, guess: Estimate | None) -> Atlas:
        charts, weights = [defensive_chart(self.dimension, x) for x in (1.0, 2.0)], [0.1, 0.15]
        if guess is not None and isinstance(guess.proposal, Mixture):
            charts, weights = charts + guess.proposal.charts, [*weights, *0.75 * guess.proposal.weights]
        elif guess is not None and guess.failures is not None:
            centres = self.rng.choice(guess.failures.points, 24)
            charts += [Chart(centre, np.ones(self.dimension), 30.0) for centre in centres]
            weights += [0.75 / len(centres)] * len(centres)
        if self.real.regions:
            charts += self.real.charts
            weights += [*0.75 * flattened(softmax(self.real.log_masses))]
        return Mixture(charts, np.array(weights) / sum(weights)).atlas

    def _confirms(self, point: Vector) -> bool:
        """An emulator rounds off corners, and so sees failures between two modes where there are none."""
        if self.system.left < 1:
            explained = self.real.regions and self.real.complete
            return not explained or bool(self.real.safety(point[None])[0] <= 0)
        return bool(self.system.test(point[None])[0] <= 0)

    def _search(self) -> None:
        """The usual analysis, of the emulated margin."""
        self.emulated = System(self.system.inputs, MarginSource(self.surrogate.density).evaluator())
        self.emulated.confirms = self._confirms
        with self.emulated.margin.limited_to(_EMULATED_CALLS), suppress(ValueError, OutOfCallsError):
            self.guess = Schedule(self.emulated, 0.1, 0, self.rng).run()
            self.atlas = self._atlas(self.guess)
            self.system.estimate = f"about {self.guess.probability:.2g} by the emulator"

    def _candidates(self, count: int, *, search: bool) -> _Candidates:
        self.surrogate = self.training.fitted()
        if search:
            self._search()
        inputs, stream = self.system.inputs, stream_from(self.rng)
        points, logs, weights = importance_sample(lambda x: inputs.at(x)[1], self.atlas, count, stream)
        return _Candidates(points, logs, weights.logs, self._safety(points), self.real.safety(points))

    def _safety(self, points: Matrix) -> Vector:
        """The emulated margin, in its own standard deviations."""

        def variants(name: str, inputs: Matrix) -> Matrix:
            means, deviations = self.training.regressions[name].predict(inputs)
            signs = np.random.default_rng(0).choice([-1, 1], (_VARIANTS - 1, 1, means.shape[1]))
            return means + deviations * np.concatenate([0 * signs[:1], np.ones_like(signs[:1]), signs])

        positions = self.system.inputs.space.positions(points)[0]
        with np.errstate(all="ignore"):
            plain, *others = np.clip(self.surrogate.varied(positions, variants), -1e150, 1e150)
            safety = plain / (_INFLATION * np.sqrt(np.square(others - plain).mean(axis=0)) + 1e-300)
        return np.clip(safety, -30, 30)

    def _unseen_error(self, probability: float) -> float:
        def expected(points: Matrix) -> NDArray[np.bool_]:
            return np.minimum(self._safety(points), self.real.safety(points)) < 0.5

        points, margins = self.system.tested
        unexplained = points[:0] if self.real.unexplained is None else self.real.unexplained
        error = unseen_error(points[margins > 0], unexplained, expected, probability, self.rng.spawn(1)[0])
        return float(np.hypot(error, np.log1p(self.real.unsearched / probability) / 2))

    def _real_share(self, candidates: _Candidates) -> float:
        """The share of the final calls that the real regions choose: more, if the emulator is unsure or lacks them."""
        inside = candidates.real_safety <= 0
        if not inside.any():
            return 0.0
        lacking = softmax(candidates.log_weights[inside]) @ (candidates.safety[inside] > 0)
        unsure = candidates.unsure_share / (candidates.unsure_share + 0.2)
        most = 1 - _LEAST_REAL if self.real.complete else 0.5
        return float(np.clip(max(lacking, unsure), _LEAST_REAL, most))

    def _final(self, candidates: _Candidates) -> Estimate:
        system, size = self.system, len(candidates.points)
        system.stage = "Final sample"
        share = self._real_share(candidates)
        sizes = candidates.priorities(candidates.safety)
        if share:
            real = candidates.priorities(candidates.real_safety, self.real.log_emphasis(candidates.points))
            sizes = (1 - share) * sizes + share * real
        wanted = max(_FEWEST_FINAL, 3 * (0.25 + min(candidates.unsure_share, 10)) / self.target**2)
        count = int(min(wanted, system.left - _CHECKS, size // 4))
        chances = inclusion_probabilities(sizes, count)
        chosen = systematic_sample(chances, self.rng)[:count]
        margins = system.test(points := candidates.points[chosen])
        log_weights = candidates.log_weights[chosen] - np.log(chances[chosen]) + np.log(len(chosen) / size)
        failures = Failures.among(points, margins, candidates.log_densities[chosen], log_weights)
        levels = self.guess.populations if self.guess else [Population(points[:0], margins, chosen, size)]
        if not len(failures):
            return Estimate(_METHOD, _upper_bound(candidates, chances), np.nan, len(chosen), levels)
        # As if the calls had been drawn independently, which errs on the high side, and then the candidates' own error.
        first_stage = (failures.masses**2 * chances[chosen][margins <= 0]).sum()
        variance = failures.relative_variance / (len(chosen) - 1) + first_stage
        probability, design = failures.probability, self._design()
        error = np.sqrt(variance + system.inputs.normaliser_error**2 + self._unseen_error(probability) ** 2)
        warnings = ["surprise"] if failures.masses.max() > max(0.15, 3 / len(failures)) else []
        return Estimate(_METHOD, probability, float(error), len(chosen), levels, failures, design, warnings)


def _upper_bound(candidates: _Candidates, chances: Vector) -> float:
    """The most probability that a set of the candidates can hold, and yet escape every call one time in twenty."""
    weights = np.exp(candidates.log_weights) / len(chances)
    order = np.argsort(-weights / (chances + 1e-300))
    escaped = np.cumsum(chances[order]) <= -np.log(1 - CONFIDENCE)
    return float(min(weights[order][escaped].sum() + 3 * weights.max(), 1.0))
