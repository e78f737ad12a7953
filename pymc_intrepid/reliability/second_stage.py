"""An estimate that does not rest on a list of design points, for when the first is in doubt or calls are cheap.

    trial samples -> a pool of samples -> charts of pockets

The pool has the first stage's mixture, widened inputs, histograms of the failures and, if calls are cheap, as many
plain draws as the budget allows.
"""

from copy import deepcopy
from dataclasses import replace

import numpy as np
from scipy.special import log_expit, softmax

from pymc_intrepid.base.arrays import Matrix
from pymc_intrepid.reliability.estimate import Estimate
from pymc_intrepid.reliability.histograms import few_widened, fit_histograms
from pymc_intrepid.reliability.pockets import chart_pocket, pocket_points
from pymc_intrepid.reliability.samples import Plain, Pool, Proposal, Sample, batches, sample_failures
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


class SecondStage:
    """This stage follows the `schedule` that gave the `first` estimate, and leaves `reserve` calls unspent."""

    def __init__(self, schedule: Schedule, first: Estimate, reserve: int, *, cheap: bool) -> None:
        self.schedule, self.first, self.reserve, self.cheap = schedule, first, reserve, cheap
        self.system, self.rng, self.dimension = schedule.system, schedule.rng, schedule.dimension
        self.pool = Pool([])
        if first.proposal is not None and first.failures is not None:
            self.pool += [Sample(first.proposal, first.failures)]
        self.log_probability = schedule.design.log_probability  # A rough figure.
        self._shares: list[tuple[Proposal, float]] = []
        self.aimed = self.system.left - reserve >= fewest_calls(self.system)

    def _points(self, share: float) -> int:
        """The points that a share of the remaining calls would buy."""
        return int(share * (self.system.left - self.reserve) / self.system.point_price)

    def first_positions(self) -> Matrix:
        """The positions at which its aimed draws would begin. They are neither called nor used up."""
        count = batches(_trial_size(self.dimension), self.dimension)[0]
        points = self.schedule.widened.points(count, deepcopy(self.rng))
        return self.system.inputs.space.positions(points)[0]

    def run(self) -> Estimate:
        if self.aimed:
            self._draw_aimed()
        self._draw_plain(0.8)
        self._chart_pockets()
        self._draw_plain(1.0)
        if not (self.pool.samples and len(self.pool.failures)):
            return self.first
        size = min(_SPARE * (self._excess_variance - 1) * self.pool.size, self._points(0.99))
        if size > POPULATION:
            self._add_aimed(size)
        first, second = self.first, self._estimate()
        if first.proposal is not None or first.failures is None:
            return second
        # Levels and a chain's own draws need no normaliser, so they may do better unless they have lost a region.
        error = np.hypot(first.relative_error, second.relative_error)
        lost = np.log(second.probability / first.probability) > 2 * error
        return second if lost or second.relative_error < first.relative_error else first

    def _draw(self, proposal: Proposal, size: float) -> Sample:
        size = max(int(size), 1)
        return Sample(proposal, sample_failures(self.system, proposal, size, self.log_probability, self.rng))

    def _trials(self) -> tuple[list[Proposal], Pool]:
        """The proposals, with histograms that are refitted for as long as that helps, and a sample from each."""
        self.system.stage, schedule = "Trial samples", self.schedule
        size, seen, stop = _trial_size(self.dimension), schedule.seen, self._points(0.5)
        proposals: list[Proposal] = [schedule.widened, few_widened(self.dimension)]
        proposals += [schedule.mixture] if schedule.mixture else []
        learnt = fixed = Pool([self._draw(proposal, size) for proposal in proposals])
        histograms, best = fit_histograms(seen.points, seen.masses, len(np.unique(seen.families))), 0.0
        for turn in range(_MOST_TRIALS):
            learnt += [self._draw(histograms, size)]
            if not len(failures := learnt.failures):
                break
            # One product cannot follow unlike mechanisms, so it leaves to the mixture what that covers well.
            alone = failures.log_densities - fixed.samples[-1].log_rates(failures.points)
            uncovered = log_expit(alone - failures.log_probability - np.log(_HEAVY_SHARE))
            failures = replace(failures, log_weights=failures.log_weights + uncovered)
            gained, best = failures.effective_count > 1.5 * best, failures.effective_count
            failures = failures.tamed()
            histograms = fit_histograms(failures.points, failures.masses, failures.effective_count)
            if (turn > 1 and not gained) or self._points(1.0) - size < stop:
                break
        return [*proposals, histograms], fixed + learnt.samples[-1:]

    def _draw_aimed(self) -> None:
        """Share out the draws by how much each proposal would lower the variance that the trials show."""
        proposals, trial = self._trials()
        self.system.stage = "Final sample"
        shares, wanted = np.ones(len(proposals)) / len(proposals), float(trial.size)
        if len(failures := trial.failures):
            self.log_probability = failures.log_probability
            parts = softmax([sample.log_rates(failures.points) for sample in trial.samples], axis=0)
            gains = parts @ failures.masses**2
            shares = 0.4 * shares + 0.6 * gains / gains.sum()
            wanted *= max(_SPARE * trial.relative_variance / self.schedule.allowed_variance, 1.0)
        self._shares = list(zip(proposals, shares, strict=True))
        self._add_aimed(min(max(wanted, self._points(_CHEAP_SHARE * self.cheap)), self._points(0.5)))

    def _add_aimed(self, size: float) -> None:
        self.pool += [self._draw(proposal, share * size) for proposal, share in self._shares]

    @property
    def _excess_variance(self) -> float:
        """The pool's variance, over what the target allows."""
        return self.pool.relative_variance / self.schedule.allowed_variance

    def _draw_plain(self, share: float) -> None:
        system, size = self.system, self._points(share)
        found = sum(len(x.failures) for x in self.pool.samples if isinstance(x.proposal, Plain))
        missing = max(_ENOUGH_FAILURES, _SPARE / self.schedule.target**2) - found
        if self.cheap and size > 0 and missing > 0:
            system.stage, system.expected_calls = "Plain draws", system.calls + system.left
            self.pool += [Plain(system.inputs).sample(system, size, missing, self.rng)]

    def _chart_pockets(self) -> None:
        """Give each of the heaviest failures a sample of its own surroundings."""
        price, stop = pocket_points(self.dimension), self._points(0.5)
        tried = np.zeros(sum(len(sample.failures) for sample in self.pool.samples), bool)
        while tried.size and tried.sum() < _MOST_POCKETS and self._points(1.0) - 2 * price > stop:
            failures = self.pool.failures[: tried.size]
            masses = self.pool.failures.masses[: tried.size] * ~tried
            if not (heavy := masses > _HEAVY_SHARE).any() or (self._excess_variance < 1 and not self.cheap):
                return
            self.system.stage, row = "Pockets", masses.argmax()
            charts = chart_pocket(self.system, failures.points[row], failures.log_densities[row], self.rng)
            sample, tried[row], heavy[row] = self._draw(charts, price), True, False
            # Had this failure not been met, any other in its pocket would have led to like charts.
            met = failures.log_densities - sample.log_rates(failures.points) < failures.log_masses
            self.pool += [sample if (met & heavy).any() else sample._replace(origin=failures.points[row])]

    def _estimate(self) -> Estimate:
        pool, failures = self.pool, self.pool.failures
        error = float(np.sqrt(pool.relative_variance + self.system.inputs.normaliser_error**2))
        warnings = ["weights"] if failures.masses.max() > 2 / FEWEST_FAMILIES else []
        warnings += self.schedule.warnings_about_reach(pool, failures, error)
        warnings += [x for x in self.first.warnings if x == "light modes" or not self.aimed]
        return replace(
            self.first,
            method="pooled importance sampling",
            probability=failures.probability,
            relative_error=error,
            size=pool.size,
            failures=failures,
            design=self.schedule.design,
            warnings=list(dict.fromkeys(warnings)),
            proposal=pool,
        )
