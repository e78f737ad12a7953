"""The order of the work, and how the calls are shared out.

    levels -> widened draws -> design points -> trial samples -> the final sample

All but the last stage adapt, so they only choose the last one's method and size and are no part of its estimate.
"""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri

from pymc_intrepid.approximation.importance import Weights
from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.reliability.design_points import MOST_DESIGN_POINTS, DesignPoints, Widened
from pymc_intrepid.reliability.estimate import CONFIDENCE, Estimate, Overlap
from pymc_intrepid.reliability.levels import (
    CHAIN_LENGTH,
    CORRELATION,
    Population,
    adapted_level,
    downhill,
    find_levels,
    first_population,
    price_of_repeat,
    repeat_levels,
    whole_chains,
)
from pymc_intrepid.reliability.margin import UNDEFINED
from pymc_intrepid.reliability.proposals import Mixture, defensive_chart, fit_mixture
from pymc_intrepid.reliability.remote_regions import RemoteRegions, find_remote_regions
from pymc_intrepid.reliability.samples import Distribution, Failures, sample_failures
from pymc_intrepid.reliability.system import System

POPULATION = 600
FEWEST_FAMILIES = 10
# From here up, plain draws of the inputs are as good as anything, and cannot give more than 1.
_COMMON = 0.08
_MOST_TRIALS = 6
# The final sample is this much larger than the trials suggest, so that it usually meets the target.
_SPARE = 1.4
# With each trial, the earlier and rougher samples count for less.
_FADING = 0.6
_TRUSTED_COUNT = 50
_UNKNOWN_WIDENING = 4.5
_FEWEST_WIDENED = 200
_SCOUTING_CALLS = 200  # That one search for design points may spend on each coordinate, and on ten more.
_MANY_SINGLETONS = 3
_MANY_REGIONS = 5
_SIFTED_FROM = 8
# A weight this many times the probability is met about once in a final sample, or never.
_LOG_UNREACHED = np.log(1000)
# A weight this many times the sample's largest is not one that it missed by chance.
_OUT_OF_REACH = 10
_MISSED_SHARE = 0.05


class UndefinedMarginError(ValueError):
    """The margin is NaN at ordinary values of the inputs."""

    def __init__(self, position: Vector, count: int, size: int) -> None:
        super().__init__(position, count, size)
        self.position, self.count, self.size = position, count, size


class NoFailureDrawnError(ValueError):
    """The search met failures, but the final sample did not."""


class Schedule:
    """The schedule makes the first estimate, and leaves `reserve` calls for what follows.

    A `portable` schedule asks for the same points on every processor, but for their last digits.
    """

    def __init__(
        self, system: System, target: float, reserve: int, rng: np.random.Generator, *, portable: bool = False
    ) -> None:
        self.system, self.target, self.reserve, self.rng = system, target, reserve, rng
        self.portable = portable
        self.dimension = system.inputs.dimension
        self.size = whole_chains(np.clip(self._left / (28 * system.step_price), 30, POPULATION))
        self.design = DesignPoints(np.empty((0, self.dimension)))
        self.levels: list[Population] = []
        self.remote_regions = RemoteRegions()
        # Samples that owe nothing to the mixture, so that they can show what it misses. Each stands for all failures.
        self.known_failures: list[Failures] = []
        # The failures that the search began with, and the mixture that it ended with.
        self.seen = Failures.among(self.design.points, *np.empty((3, 0)))
        self.mixture: Mixture | None = None

    @property
    def _left(self) -> int:
        return self.system.left - self.reserve

    @property
    def allowed_variance(self) -> float:
        """The relative variance that the target leaves for the final sample, beside the normaliser's."""
        return max(self.target**2 - self.system.inputs.normaliser_error**2, 0.25 * self.target**2)

    def _points(self, share: float, most: float) -> int:
        """The points that a share of the remaining calls would buy, up to `most`."""
        return int(min(most, share * self._left / self.system.point_price))

    def run(self) -> Estimate:
        estimate = self._estimate()
        if self.remote_regions.unsearched > self.target * estimate.probability:
            estimate.warnings.append("light modes")
        return estimate

    def _estimate(self) -> Estimate:
        system, design = self.system, self.design
        system.stage = "Levels"
        first = first_population(system, self.size, self.rng)
        if (undefined := first.margins == UNDEFINED).any():
            raise UndefinedMarginError(first.positions[undefined][0], int(undefined.sum()), len(first))
        if (first.margins <= 0).mean() >= _COMMON:
            self.levels = [first]
        else:
            self.levels = find_levels(system, first, int(0.45 * self._left), self.rng)
        last = self.levels[-1]
        self.reached = reached = last if last.threshold == 0 else last.within(0.0)

        system.stage = "Other regions"
        outliers = self._widened_failures()
        common = len(self.levels) == 1 and reached.probability >= _COMMON
        if not common:
            calls = int(0.3 * self._left)
            self.remote_regions = find_remote_regions(system, design.log_probability, calls, self.rng)
        if not len(reached) and not len(outliers):
            if not self.remote_regions.charts:
                return self._by_levels(np.inf)
            return self._with_remote_regions(Mixture([defensive_chart(self.dimension)], np.ones(1)))
        failures = np.vstack([system.inputs.space.points(reached.positions), outliers])
        self._scout(failures)
        if design.singletons(outliers) >= _MANY_SINGLETONS or design.relevant.sum() >= _MANY_REGIONS:
            self._seek_further_regions()

        level_variance = self.size * reached.cautious_error**2 if len(reached) else np.inf
        if common:
            return self._by_levels(level_variance / 2)
        system.stage = "Trial samples"
        self.seen = seen = self._as_failures(reached if len(reached) else self._settled(outliers))
        mixture, variance, trial = self._best_mixture(seen)
        self.mixture = mixture
        for known in self.known_failures:
            unreached = known.beyond(mixture, design.log_probability + _LOG_UNREACHED)
            self.remote_regions.add_wide_charts(unreached)
        self.known_failures.append(replace(seen, log_weights=np.full(len(seen), design.log_probability)))
        if self.remote_regions.log_probability > design.log_probability + np.log(0.1 * self.target):
            return self._with_remote_regions(mixture)
        if self._levels_do_better(level_variance, variance, trial):
            return self._by_levels(level_variance)
        return self._by_importance(mixture, variance)

    def _with_remote_regions(self, mixture: Mixture) -> Estimate:
        mixture = self.remote_regions.joined_to(mixture, self.design.log_probability)
        rough = max(self.design.log_probability, self.remote_regions.log_probability)
        size = self._points(0.2, POPULATION + 4 * self.dimension)
        trial = sample_failures(self.system, mixture, size, rough, self.rng)
        self.design.log_probability = trial.log_probability if len(trial) else rough
        # Levels that are no likelier than the light modes have lost them, and would spoil the exceedance curve.
        self.levels[1:] = [x for x in self.levels[1:] if x.probability > 10 * self.remote_regions.weight]
        return self._by_importance(mixture, trial.relative_variance)

    def _scout(self, failures: Matrix) -> None:
        calls = min(int(0.35 * self._left), _SCOUTING_CALLS * (self.dimension + 10))
        self.design.scout_from(self.system, failures, calls)

    @property
    def widened(self) -> Widened:
        """The inputs, spread far enough to meet failures as rare as these seem to be."""
        return Widened(self.dimension, max(2.0, -ndtri(min(np.exp(self.design.log_probability), 0.5)) / 1.2))

    def _failing(self, points: Matrix) -> Matrix:
        return points[self.system.test(points) <= 0]

    def _seek_further_regions(self) -> None:
        """Call the margin only where no design point predicts failure, until rounds find nothing new."""
        design, stop, idle = self.design, self.system.calls + self._left // 2, 0
        # The more regions there are, the smaller each is, and the more easily a round misses one.
        while idle < min(1 + int(design.relevant.sum()) // 8, 3):
            spent = self.system.calls > stop or self._points(0.1, np.inf) < _FEWEST_WIDENED
            design.unfinished = spent and not idle
            if spent or len(design.points) == MOST_DESIGN_POINTS:
                return
            known = int(design.relevant.sum())
            points = self.widened.points(_SIFTED_FROM * POPULATION, self.rng)
            points = points[design.shortfall(points) > 0][: self._points(0.1, 2 * POPULATION)]
            self._scout(self._failing(points))
            idle = 0 if design.relevant.sum() > known else idle + 1

    def _widened_failures(self) -> Matrix:
        """Failures from widened inputs. This also gives the search a first figure for the probability."""
        if len(reached := self.reached):
            self.design.log_probability = float(np.log(reached.probability))
            self.system.estimate = f"about {reached.probability:.2g}"
            count = max(self._points(0.1, POPULATION), self._points(0.3, _FEWEST_WIDENED))
            self.design.unfinished = count < _FEWEST_WIDENED
            points = self.widened.points(count, self.rng)
            logs, margins = self.system.at(points)
            self.system.note(points, margins)
            log_weights = logs - self.widened.log_density(points)
            self.known_failures.append(Failures.among(points, margins, logs, log_weights))
            return points[margins <= 0]
        found, tried, most = np.empty((0, self.dimension)), 0, self._points(0.35, 30 * POPULATION)
        while len(found) < 30 and tried < most:
            count = min(most - tried, POPULATION)
            points = Widened(self.dimension, _UNKNOWN_WIDENING).points(count, self.rng)
            found, tried = np.vstack([found, self._failing(points)]), tried + count
        if len(found):
            # As for a half-space. It errs on the low side, which wastes calls but loses nothing.
            index = -ndtri(min(len(found) / tried, 0.5)) * _UNKNOWN_WIDENING**0.75
            self.design.log_probability = float(log_ndtr(-index))
        return found

    def _settled(self, outliers: Matrix) -> Population:
        """Failures that chains have carried from far out to where the probability lies."""
        system, count, size = self.system, len(outliers), whole_chains(self.size / 3)
        positions = system.inputs.space.positions(outliers)[0]
        level = ends = Population(positions, np.zeros(count), np.arange(count), count, 0.0, 0.0)
        for _ in range(min(10 + self.dimension // 2, int(0.35 * self._left / (size * system.step_price)))):
            level = adapted_level(system, ends, size, self.rng)
            ends = level[-size // CHAIN_LENGTH :]
        return level

    def _as_failures(self, population: Population) -> Failures:
        inputs = self.system.inputs
        if inputs.costly:
            population = population[-self._points(0.1, len(population)) :]
        logs = inputs.at(points := inputs.space.points(population.positions))[1]
        kept, equal = logs > -np.inf, np.zeros(len(logs))
        return Failures(points, population.margins, logs, equal, int(kept.sum()), population.families)[kept]

    def _best_mixture(self, seen: Failures) -> tuple[Mixture, float, Failures]:
        """Refit the mixture to samples from it, for as long as that saves more calls than it takes."""
        system, design, direction = self.system, self.design, downhill(self.system, self.levels)
        # Chains forget their ancestors quickly in a few dimensions, and slowly in many.
        ancestors = len(seen) ** 2 / np.square(np.bincount(seen.families)).sum()
        samples = [(seen, float(np.clip(ancestors + 120 / self.dimension, 8, 8 + len(seen) / 15)))]
        best: tuple[Mixture, float, Failures] | None = None
        size, stop = 400 + 4 * self.dimension, system.calls + self._left // 2
        for turn in range(_MOST_TRIALS):
            mixture = fit_mixture(samples, design, direction)
            mixture = mixture.oriented() if self.portable else mixture
            trial = sample_failures(
                system, mixture, self._points(0.2, size), design.log_probability, self.rng
            )
            variance, known = trial.relative_variance, int(design.relevant.sum())
            if len(trial):
                # The chains' failures reveal heavy weights that the mixture's own draws seldom meet.
                log_weights = seen.log_densities - mixture.log_density(seen.points)
                excess = logsumexp(log_weights) - np.log(len(seen)) - trial.log_probability
                variance = max(variance, float(np.expm1(min(excess, 100))))
                fit = trial.tamed()
                samples = [(sample, _FADING * count) for sample, count in samples]
                samples.append((fit, fit.effective_count))
                design.log_probability = trial.log_probability
                system.estimate = f"about {np.exp(trial.log_probability):.2g}"
                heavy = trial.points[trial.masses > max(0.02, 8 / len(trial))]
                design.scout_from(system, heavy, self._left // 10, misses=1)
            found_more = design.relevant.sum() > known
            if best is None or variance < 1.5 * best[1] or found_more:
                best = mixture, variance, trial
            cheap = _SPARE * variance / self.target**2 < 3 * size + self._least_size
            settled = turn > 0 and trial.effective_count > _TRUSTED_COUNT and not found_more
            if (cheap and settled) or system.calls > stop:
                break
            size = int(size * (1.2 if variance < 10 else 1.6))
        assert best is not None
        return best

    @property
    def _least_size(self) -> int:
        """A final sample much smaller than the search would waste the search, and could not judge its error."""
        # Dependent inputs are only roughly normal after the map, so a stray heavy weight needs more to dilute it.
        return max(POPULATION, int(self.system.calls * (0.25 if self.system.inputs.independent else 0.75)))

    def _levels_do_better(self, level_variance: float, variance: float, trial: Failures) -> bool:
        if not len(reached := self.reached):
            return False
        allowance = 3 * np.sqrt(CORRELATION * reached.squared_error + 1 / max(trial.effective_count, 1))
        if trial.log_probability > np.log(reached.probability) + allowance:
            return False  # The levels have lost a region.
        unsure = self.system.inputs.normaliser_error > 0.7 * self.target
        # Weights that vary widely also vary more than a trial shows, hence the handicap.
        work = variance * self.system.point_price * max(1.0, 20 / max(trial.effective_count, 1))
        return unsure or work > 0.5 * level_variance * price_of_repeat(self.system, self.levels)

    def _by_importance(self, mixture: Mixture, variance: float) -> Estimate:
        system, normaliser_error = self.system, self.system.inputs.normaliser_error
        system.stage, self.mixture = "Final sample", mixture
        # The more the weights vary, the more a trial tends to understate it.
        spare = _SPARE + min(variance / 20, 1.5)
        size = self._points(1.0, max(spare * variance / self.allowed_variance, self._least_size))
        system.expected_calls = system.calls + size * system.point_price
        failures = sample_failures(system, mixture, size, self.design.log_probability, self.rng)
        if not len(failures):
            raise NoFailureDrawnError(
                f"The margin can fail, but none of the {size:,} draws that were left for the estimate did. "
                "Raise `max_calls`. If the prior is a hierarchy, write it in non-centred form."
            )
        error = float(np.sqrt(failures.relative_variance / (size - 1) + normaliser_error**2))
        warnings = ["weights"] if Weights(failures.log_weights).heavy_tailed else []
        warnings += self.warnings_about_reach(mixture, failures, error)
        if self.design.unfinished:
            warnings.append("search")
        populations = [level for level in self.levels if level.threshold > 0]
        overlap = None if system.inputs.costly else self._overlap(populations, mixture, failures)
        estimate = Estimate("importance sampling", failures.probability, error, size, populations, failures)
        return replace(estimate, design=self.design, warnings=warnings, overlap=overlap, proposal=mixture)

    def warnings_about_reach(self, proposal: Distribution, sample: Failures, error: float) -> list[str]:
        """The signs, in the search's own failures, that a sample with this relative error has missed some."""
        ceiling = sample.log_weights.max() + np.log(_OUT_OF_REACH)
        allowed = sample.log_probability + np.log(max(2 * error, _MISSED_SHARE))
        unreached = any(
            known.beyond(proposal, ceiling).log_probability > allowed for known in self.known_failures
        )
        warnings = ["unreached"] if unreached else []
        if len(self.reached):
            gap = np.log(self.reached.probability) - sample.log_probability
            if gap > 5 * np.hypot(self.reached.cautious_error, error):
                warnings.append("levels")
        return warnings

    def _overlap(self, populations: list[Population], mixture: Mixture, sample: Failures) -> Overlap:
        inputs = self.system.inputs
        levels = [inputs.space.points(population.positions) for population in populations]
        logs = [*(inputs.at(x)[1] - mixture.log_density(x) for x in levels), sample.safe_log_weights]
        return Overlap(sample.safe_margins, sample.size * np.exp(np.minimum(-np.concatenate(logs), 200)))

    def _by_levels(self, variance: float) -> Estimate:
        """Estimate by a fresh pass. `variance` is one member's, and infinite if no failure has been seen."""
        system, levels = self.system, self.levels
        system.stage = "Final sample"
        price = price_of_repeat(system, levels)
        if variance < np.inf:
            wanted = max(_SPARE * variance / self.target**2, POPULATION)
        else:
            wanted = max(2 * POPULATION, 50_000 / price**2)
        size = whole_chains(min(wanted, self._left / price))
        populations = repeat_levels(system, levels, size, self.rng)
        last, method = populations[-1], "levels" if len(populations) > 1 else "plain draws"
        failed = last.within(0.0)
        if not len(failed):
            return Estimate(method, last.upper_bound(CONFIDENCE), np.nan, size, populations)
        points, equal = system.inputs.space.points(failed.positions), np.zeros(len(failed))
        failures = Failures(points, failed.margins, equal, equal, len(last), failed.families)
        warnings = ["families"] if len(np.unique(failed.families)) < FEWEST_FAMILIES else []
        probability, error = failed.probability, failed.relative_error
        return Estimate(method, probability, error, size, populations, failures, self.design, warnings)
