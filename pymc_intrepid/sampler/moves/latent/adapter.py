"""The adapter of the latents' kernel: the charts' own warm-up, on the hyperparameters alone.

It stands beside the charts of the whole. It begins when those would cost more, and leaves the problem to them
if the latents prove to have a second peak, or the change of variables does not mix.
"""

import logging
import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pymc_intrepid.base.arrays import Vector
from pymc_intrepid.core.options import GOOD_FIT, LONE_SHARE, NEGLIGIBLE
from pymc_intrepid.core.problem import Curvature, Latents, Problem
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.sampler import mixing
from pymc_intrepid.sampler.diagnostics import LOST_MASS, Diagnostics
from pymc_intrepid.sampler.effort import Effort, choose_effort
from pymc_intrepid.sampler.kernel import Kernel
from pymc_intrepid.sampler.moves.charting import ChartAdapter
from pymc_intrepid.sampler.moves.latent.fitter import Anchors, Fitter
from pymc_intrepid.sampler.moves.latent.moves import Latent
from pymc_intrepid.sampler.moves.latent.trial import Trial, recentred, run_trial
from pymc_intrepid.sampler.pilot import level_above
from pymc_intrepid.sampler.plan import Plan
from pymc_intrepid.sampler.search.search import Search
from pymc_intrepid.sampler.search.starts import parent_points

_log = logging.getLogger("pymc_intrepid")

# Sets its streams apart from those of the charts of the whole, which have the same seed.
_OWN_STREAMS = 2
_STEPS = 3  # Of Newton's method in a fit, where the density is not normal.
_DRAWS = 1000  # That a run is taken to make.
_MOST_ANCHORS = 8
_SETTLING_ROWS, _TRIAL_ROWS = 24, 120
_PACE = 0.65  # Transitions in a draw, over their autocorrelation time. The slowest of many features overstates that.
_SLOWEST = 25.0  # The autocorrelation time, in transitions, beyond which a trial cannot vouch for the kernel.


@dataclass(eq=False)
class LatentAdapter:
    """It depends on nothing but its seed and the values that the evaluator returns."""

    whole: ChartAdapter
    earlier: Plan | None = None  # From the last search of a target that other moves change.
    charts: ChartAdapter | None = None  # Of the hyperparameters, once it has begun.
    dropped: bool = False
    # The outcome.
    kernel: Latent | None = None
    diagnostics: Diagnostics | None = None
    states: list[tuple[Vector, float]] = field(default_factory=list)

    @classmethod
    def after(cls, whole: ChartAdapter, kernel: Kernel | None) -> Self:
        """With the charts of an earlier search, if that ended in such a kernel."""
        return cls(whole, kernel.inner.charts if isinstance(kernel, Latent) else None)

    def complete(self, problem: Problem) -> Kernel:
        """Make all its rounds or those of the whole, as another adapter does within one of its own."""
        while not self.kernel:
            if self.is_due(problem):
                self.run_round(problem)
            elif self.whole.kernel:
                return self.whole.kernel
            else:
                self.whole.run_round(problem)
        return self.kernel

    def is_due(self, problem: Problem) -> bool:
        """Whether the next round is its own."""
        if self.dropped or self.charts or not problem.target.gradient:
            return bool(self.charts) and not self.dropped
        whole, options = self.whole, problem.options
        if whole.pilot and whole.pilot.fit > GOOD_FIT:
            return False
        gradient_time = whole.effort.gradient_time(problem.dimension)
        spent = math.inf if whole.done or not problem.chartable else whole.calls * gradient_time
        # In few dimensions the charts of the whole often fit before the latents' code could be compiled.
        if problem.dimension <= options.small_dimension and spent < options.time_before_latents:
            return False
        if not (latents := problem.latents()) or not self._can_chart(problem, latents):
            return False
        if whole.searching and not latents.plain:
            return False
        if not (curvature := problem.curvature(latents.coordinates)):
            return False
        effort, size = self._effort(problem, latents, curvature), problem.dimension - latents.coordinates.size
        scouting = options.enough_scouts * effort.climb_calls
        if effort.search_calls < scouting:
            return False
        drawing = _DRAWS * (2 + size / 2) * effort.call_time
        if whole.pilot:
            plan = whole.pilot.plan
            trajectories = _DRAWS * plan.transitions * mixing.calls_per_transition(plan) * gradient_time
            return trajectories > drawing or bool(whole.pilot.masses.max() < LONE_SHARE)
        # A run of trajectories, tuning included, takes at least about this.
        least = _DRAWS * 20 * problem.dimension**0.25 * gradient_time
        return spent + least > scouting * effort.call_time + drawing

    def run_round(self, problem: Problem) -> None:
        latents, whole = problem.latents(), self.whole
        curvature = latents and problem.curvature(latents.coordinates)
        assert latents and curvature
        anchors = Anchors.at(problem, latents.coordinates, whole.hints[0])
        fitter = Fitter(
            problem, latents.coordinates, curvature, anchors, quadratic=latents.quadratic, smooth=True
        )
        hyper = fitter.approximate()
        rng = np.random.default_rng(
            new_stream(whole.seed, self.charts.rounds if self.charts else 0, _OWN_STREAMS)
        )
        if self.charts is None:
            found = [mode.states[-1] for mode in whole.search.modes[: problem.options.most_walkers]]
            hints = np.vstack([whole.hints, *found])[:, fitter.hyper]
            if hyper(hints[:1])[0] == -np.inf:
                return self._drop("it cannot start")
            effort = self._effort(problem, latents, curvature)
            seed, search = int(rng.integers(2**63)), Search.empty(hyper)
            self.charts = ChartAdapter(
                seed, whole.beta, effort, hints, search, changing=whole.changing, earlier=self.earlier
            )
        charts = self.charts
        charts.run_round(hyper)
        if (charts.rounds == 1 or charts.done) and self._finds_another_peak(problem, fitter, rng):
            return self._drop("the latents have another peak")
        if charts.pilot and charts.pilot.lost_mass > LOST_MASS:
            return self._drop("the fit fails in part of the posterior")
        if charts.done:
            self._try(problem, latents, fitter, rng)
        if problem.exhausted:
            self._drop("the calls ran out")

    def _drop(self, reason: str) -> None:
        _log.debug("The latents are not integrated out, since %s.", reason)
        self.dropped, self.charts, self.kernel, self.diagnostics, self.states = True, None, None, None, []

    def _can_chart(self, problem: Problem, latents: Latents) -> bool:
        options, size = problem.options, problem.dimension - latents.coordinates.size
        return 0 < size <= options.most_hyperparameters and problem.integers.size <= options.charted_integers

    def _effort(self, problem: Problem, latents: Latents, curvature: Curvature) -> Effort:
        whole, steps = self.whole.effort, 1 if latents.quadratic else _STEPS
        scouts, size = (
            whole.scouts if whole.chosen_scouts else None,
            problem.dimension - latents.coordinates.size,
        )
        effort = choose_effort(whole.options, size, steps * curvature.time, scouts=scouts)
        affordable = problem.left // (2 * (1 + steps))
        return replace(
            effort,
            tuning_calls=min(effort.tuning_calls, affordable),
            search_calls=min(effort.search_calls, 3 * affordable // 4),
        )

    def _finds_another_peak(self, problem: Problem, fitter: Fitter, rng: np.random.Generator) -> bool:
        """Whether, for hyperparameters that matter, a climb of the latents ends elsewhere than the usual one.

        Climbs start at the prior's draws, opposite the usual peak, and where the search of the whole has been.
        """
        assert self.charts is not None
        search, count, start = self.charts.search, self.charts.effort.scouts, self.whole.hints[0]
        found = [mode.states[-1] for mode in self.whole.search.modes[:count]]
        starts = np.vstack([parent_points(problem, count, rng, 0.25), *found])
        typical = np.array([search.typical_state(rng)[0] for _ in range(count - count // 4)])
        starts[0] = 2 * problem.centre - fitter.peaks(typical[:1], start)[0][0]
        starts[: len(typical), fitter.hyper] = typical
        highest = max(mode.peak.logps[0] for mode in search.modes)
        return bool(fitter.other_peaks(starts, start).max() > highest - NEGLIGIBLE)

    def _anchors(self, fitter: Fitter, plan: Plan) -> Anchors:
        charts = [plan.charts[k] for k in np.argsort(-plan.weights, kind="stable")[:_MOST_ANCHORS]]
        centres, widths = np.array([x.centre for x in charts]), np.array([x.widths for x in charts])
        return fitter.anchors(centres, widths, self.whole.hints[0])

    def _try(self, problem: Problem, latents: Latents, fitter: Fitter, rng: np.random.Generator) -> None:
        charts = self.charts
        assert charts and charts.kernel and charts.pilot
        # Where the density is normal, every trajectory gives fresh latents. Elsewhere a draw needs a second chance.
        least, kicks = (1, np.array([0.01])) if latents.quadratic else (2, np.array([2.0]))
        moves = math.ceil(max(charts.kernel.pace, 2 + latents.quadratic) / least)
        kernel = Latent(
            latents.coordinates,
            latents.quadratic,
            self._anchors(fitter, charts.pilot.plan),
            charts.kernel,
            moves,
            kicks,
        )

        def settled(hyper: Vector) -> Trial:
            (peak,), _ = fitter.peaks(hyper[None], self.whole.hints[0])
            return run_trial(problem, kernel, peak, _SETTLING_ROWS, 0.25, rng)

        trial = run_trial(problem, kernel, settled(charts.pilot.position).position, _TRIAL_ROWS, 0.05, rng)
        if not latents.quadratic:
            kernel = replace(kernel, inner=recentred(kernel.inner, trial, rng))
            trial = run_trial(problem, kernel, trial.position, _TRIAL_ROWS, 0.02, rng)
        if trial.time > _TRIAL_ROWS / 20:
            trial = run_trial(problem, kernel, trial.position, 4 * _TRIAL_ROWS, 0.01, rng)
        _log.debug("Latents: %d moves, %.2g kicks, autocorrelation time %.1f", moves, kicks[0], trial.time)
        if trial.time > _SLOWEST:
            return self._drop("the change of variables mixes too slowly")
        self.diagnostics = made = charts.diagnostics(fitter.approximate())
        made.draws, made.entries[:] = 0, 0
        if not charts.changing:
            made.stray_level = level_above(trial.log_ratios)
            # Laplace's approximation may overrate a mode. Only one that a chain also stays in is cause for a warning.
            shares = np.bincount(trial.modes, minlength=made.masses.size) / trial.modes.size
            for index in np.flatnonzero((made.masses > 0.01) & (shares < 0.3 * made.masses)):
                if (settled(charts.search.modes[index].states[-1]).modes != index).any():
                    made.masses[index] = shares[index]
        self.kernel = replace(
            kernel, transitions=self.whole.transitions or max(least, round(_PACE * trial.time))
        )
        self.states = [(trial.position, trial.logp)]
