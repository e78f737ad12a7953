"""An estimate that does not rest on a list of design points, for when the first is in doubt or calls are cheap.

    trial samples -> a pool of samples -> charts of pockets -> levels, for what the pool does not reach

The pool has the first stage's mixture, widened inputs, histograms of the failures and, if calls are cheap, as many
plain draws as the budget allows.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_expit, softmax

from pymc_intrepid.reliability.estimate import Estimate
from pymc_intrepid.reliability.importance import Failures, tamed
from pymc_intrepid.reliability.levels import Population, price_of_repeat, repeat_levels, whole_chains
from pymc_intrepid.reliability.marginals import few_widened, fit_histograms
from pymc_intrepid.reliability.pockets import chart_pocket, pocket_points
from pymc_intrepid.reliability.pooling import (
    Plain,
    Pool,
    Proposal,
    Sample,
    Widened,
    aimed_sample,
    plain_sample,
)
from pymc_intrepid.reliability.schedule import FEWEST_FAMILIES, POPULATION, Schedule
from pymc_intrepid.reliability.system import System

_MOST_TRIALS, _MOST_POCKETS = 6, 8
_SPARE = 2.0  # The samples are this much larger than the trials suggest.
_CHEAP_SHARE = 0.05  # Of a cheap margin's calls, the least for aimed draws.
# A failure that stands for more than this share of the probability is of a kind that the pool hardly reaches.
_HEAVY_SHARE = 0.005
_ENOUGH_FAILURES = 10_000  # Plain draws end here, at an error of 1%, unless the target is finer.


def _trial_size(dimension: int) -> int:
    return 1000 + 10 * dimension


def fewest_calls(system: System) -> int:
    """The calls that trials and the samples after them need. With fewer, only plain draws are added."""
    return 10 * _trial_size(system.inputs.dimension) * system.point_price


@dataclass(frozen=True, eq=False)
class _Unreached:
    """The failures of a pass through the levels that would be heavy in the pool, and the variance of their sum."""

    failures: Failures
    variance: float
    log_heavy: float

    def excess(self, pool: Pool) -> float:
        """The probability by which they outweigh the pool's own heavy failures."""
        own = np.exp(pool.log_masses[pool.log_masses > self.log_heavy]).sum()
        return float(max(np.exp(self.failures.log_probability) - own, 0.0))


class SecondStage:
    """It follows the `schedule` that gave the `first` estimate, and leaves `reserve` calls unspent."""

    def __init__(self, schedule: Schedule, first: Estimate, target: float, reserve: int, cheap: bool) -> None:
        self.schedule, self.first, self.target, self.reserve, self.cheap = (
            schedule,
            first,
            target,
            reserve,
            cheap,
        )
        self.system, self.rng, self.dimension = schedule.system, schedule.rng, schedule.dimension
        self.pool = Pool(self.dimension)
        self.log_probability = schedule.design.log_probability  # A rough figure.
        self._shares: list[tuple[Proposal, float]] = []
        self.aimed = self.system.left - reserve >= fewest_calls(self.system)

    def _points(self, share: float) -> int:
        """The points that a share of the remaining calls would buy."""
        return int(share * (self.system.left - self.reserve) / self.system.point_price)

    def run(self) -> Estimate:
        first, pool = self.first, self.pool
        if first.mixture is not None and (failures := first.failures) is not None:
            pool.add(
                Sample(first.mixture, first.size, failures.points, failures.margins, failures.log_densities)
            )
        if self.aimed:
            self._draw_aimed()
        self._draw_plain(0.8)
        self._chart_pockets()
        unreached = self._levels_beyond_reach()
        self._draw_plain(1.0)
        if (size := min(_SPARE * (self._excess_variance - 1) * pool.size, self._points(0.99))) > POPULATION:
            self._add_aimed(size)
        if not len(pool.points) and not (unreached and len(unreached.failures)):
            return first
        second = self._estimate(unreached)
        if first.mixture is not None or first.failures is None:
            return second
        # Levels and a chain's own draws need no normaliser, so they may do better unless they have lost a region.
        lost = np.log(second.probability / first.probability) > 2 * np.hypot(
            first.relative_error, second.relative_error
        )
        return second if lost or second.relative_error < first.relative_error else first

    def _draw(self, proposal: Proposal, size: float) -> Sample:
        return aimed_sample(self.system, proposal, max(int(size), 1), self.log_probability, self.rng)

    def _trials(self) -> tuple[list[Proposal], Pool]:
        """The proposals, with histograms that are refitted for as long as that helps, and a sample from each."""
        self.system.stage = "Trial samples"
        size, seen, stop = _trial_size(self.dimension), self.schedule.seen, self._points(0.5)
        proposals: list[Proposal] = [
            Widened(self.dimension, self.schedule.widest),
            few_widened(self.dimension),
        ]
        proposals += [self.schedule.mixture] if self.schedule.mixture else []
        fixed, learnt = [self._draw(proposal, size) for proposal in proposals], Pool(self.dimension)
        for sample in fixed:
            learnt.add(sample)
        histograms, best = fit_histograms(seen.points, seen.masses, len(np.unique(seen.families))), 0.0
        for turn in range(_MOST_TRIALS):
            learnt.add(latest := self._draw(histograms, size))
            if not len(failures := learnt.failures):
                break
            # One product cannot follow unlike mechanisms, so it leaves to the mixture what that covers well.
            alone = failures.log_densities - fixed[-1].log_rates(failures.points) - learnt.log_probability
            failures = replace(
                failures, log_weights=failures.log_weights + log_expit(alone - np.log(_HEAVY_SHARE))
            )
            gained, best = failures.effective_count > 1.5 * best, failures.effective_count
            failures = tamed(failures)
            histograms = fit_histograms(failures.points, failures.masses, failures.effective_count)
            if (turn > 1 and not gained) or self._points(1.0) - size < stop:
                break
        trial = Pool(self.dimension)
        for sample in (*fixed, latest):
            trial.add(sample)
        return [*proposals, histograms], trial

    def _draw_aimed(self) -> None:
        """Share out the draws by how much each proposal would lower the variance that the trials show."""
        proposals, trial = self._trials()
        self.system.stage = "Final sample"
        shares, wanted = np.ones(len(proposals)) / len(proposals), float(trial.size)
        if len(trial.points):
            self.log_probability, masses = trial.log_probability, softmax(trial.log_masses)
            gains = softmax([sample.log_rates(trial.points) for sample in trial.samples], axis=0) @ masses**2
            shares = 0.4 * shares + 0.6 * gains / gains.sum()
            wanted *= max(_SPARE * trial.variance(masses) / self._allowed_variance, 1.0)
        size = min(max(wanted, self._points(_CHEAP_SHARE * self.cheap)), self._points(0.5))
        self._shares = list(zip(proposals, shares, strict=True))
        self._add_aimed(size)

    def _add_aimed(self, size: float) -> None:
        for proposal, share in self._shares:
            self.pool.add(self._draw(proposal, share * size))

    @property
    def _excess_variance(self) -> float:
        """The pool's variance, over what the target allows."""
        return (
            self.pool.variance(np.exp(self.pool.log_masses - self.pool.log_probability))
            / self._allowed_variance
        )

    @property
    def _allowed_variance(self) -> float:
        return max(self.target**2 - self.system.inputs.normaliser_error**2, 0.25 * self.target**2)

    def _draw_plain(self, share: float) -> None:
        system, size = self.system, self._points(share)
        found = sum(len(x.points) for x in self.pool.samples if isinstance(x.proposal, Plain))
        missing = max(_ENOUGH_FAILURES, _SPARE / self.target**2) - found
        if self.cheap and size > 0 and missing > 0:
            system.stage, system.expected_calls = "Plain draws", system.calls + system.left
            self.pool.add(plain_sample(system, size, missing, self.rng))

    @property
    def _log_heavy(self) -> float:
        """The log probability above which a failure of the pool is heavy."""
        return self.pool.log_probability + np.log(_HEAVY_SHARE)

    def _chart_pockets(self) -> None:
        pool, price, stop = self.pool, pocket_points(self.dimension), self._points(0.5)
        tried = np.zeros(len(pool.points), bool)
        while tried.sum() < _MOST_POCKETS and self._points(1.0) - 2 * price > stop:
            before = np.where(tried, -np.inf, pool.log_masses[: tried.size])
            if not (heavy := before > self._log_heavy).any() or (
                self._excess_variance < 1 and not self.cheap
            ):
                return
            self.system.stage, row = "Pockets", before.argmax()
            charts = chart_pocket(self.system, pool.points[row], pool.log_densities[row], self.rng)
            sample, tried[row], heavy[row] = self._draw(charts, price), True, False
            # Had this failure not been met, any other in its pocket would have led to like charts.
            met = pool.log_densities[: tried.size] - sample.log_rates(pool.points[: tried.size]) < before
            pool.add(sample if (met & heavy).any() else replace(sample, origin=pool.points[row]))

    def _beyond_reach(self, population: Population) -> _Unreached:
        inputs, failed = self.system.inputs, population.within(0.0)
        logs = inputs.at(points := inputs.points_of(failed.positions))[1]
        kept, mass = (
            logs - self.pool.log_rates(points) > self._log_heavy,
            population.probability / len(population),
        )
        log_weights = np.full(kept.sum(), np.log(mass))
        failures = Failures(
            points[kept], failed.margins[kept], logs[kept], log_weights, 1, failed.families[kept]
        )
        parts = mass * np.bincount(failures.families, minlength=population.family_count)
        return _Unreached(failures, float(parts.var(ddof=1) * parts.size), self._log_heavy)

    def _levels_beyond_reach(self) -> _Unreached | None:
        """A small pass through the levels, and a large one if that shows the need. They need no charts or weights."""
        system, levels, found, size = self.system, self.schedule.levels, None, 2 * POPULATION
        price = price_of_repeat(system, levels) + system.inputs.costly
        for share in (0.5, 1.0):
            size, least = min(size, int(share * (system.left - self.reserve) / price)), size
            if size < (POPULATION / 2 if found is None else min(least, 3 * POPULATION)):
                break
            system.stage = "Levels"
            found = self._beyond_reach(repeat_levels(system, levels, whole_chains(size), self.rng)[-1])
            excess = found.excess(self.pool)
            allowed = self._allowed_variance * (np.exp(self.pool.log_probability) + excess) ** 2
            if min(found.variance, excess**2) <= 0.5 * allowed:
                break
            size = int(2 * _SPARE * size * found.variance / allowed)
        return found

    def _estimate(self, unreached: _Unreached | None) -> Estimate:
        """The heavy failures are counted by the pool, unless the levels clearly find more of them."""
        pool, method, warnings = self.pool, "pooled importance sampling", []
        kept, size = np.ones(len(pool.points), bool), max(pool.size, 1)
        columns = [pool.points, pool.margins, pool.log_densities, pool.log_masses]
        families, variance = np.arange(kept.size), unreached.excess(pool) ** 2 if unreached else 0.0
        if unreached and (variance > 4 * unreached.variance or not kept.size):
            others, variance, method = unreached.failures, unreached.variance, f"{method} and levels"
            kept = pool.log_masses <= unreached.log_heavy
            theirs = others.points, others.margins, others.log_densities, others.log_weights
            columns = [np.concatenate([x[kept], y]) for x, y in zip(columns, theirs, strict=True)]
            families = np.append(families[kept], kept.size + others.families)
        points, margins, logs, log_masses = columns
        failures = Failures(points, margins, logs, log_masses + np.log(size), size, families)
        own = np.exp(pool.log_masses - failures.log_probability) * kept
        variance /= np.exp(2 * failures.log_probability)
        variance += pool.variance(own) + (own.sum() * self.system.inputs.normaliser_error) ** 2
        if np.bincount(families, failures.masses).max() > 2 / FEWEST_FAMILIES:
            warnings.append("weights")
        return replace(
            self.first,
            method=method,
            probability=min(float(np.exp(failures.log_probability)), 1.0),
            relative_error=float(np.sqrt(variance)),
            size=size,
            failures=failures,
            design=self.schedule.design,
            warnings=warnings + [x for x in self.first.warnings if x == "light modes" or not self.aimed],
        )
