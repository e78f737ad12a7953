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
from pymc_intrepid.core.options import NEGLIGIBLE, WEIGHTY
from pymc_intrepid.core.problem import Latents, Problem
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.sampler.diagnostics import LOST_MASS, Diagnostics
from pymc_intrepid.sampler.kernel import Kernel
from pymc_intrepid.sampler.moves.charting import ChartAdapter
from pymc_intrepid.sampler.moves.combinators import Mix
from pymc_intrepid.sampler.moves.latent.errors import Gauge
from pymc_intrepid.sampler.moves.latent.fitter import Anchors, Fitter
from pymc_intrepid.sampler.moves.latent.moves import Latent
from pymc_intrepid.sampler.moves.latent.prospects import hyper_effort, is_promising
from pymc_intrepid.sampler.moves.latent.scans import summits_along_latents
from pymc_intrepid.sampler.moves.latent.trial import (
    corrected,
    exact_masses,
    hidden_mass,
    run_trial,
    shifts_of_modes,
)
from pymc_intrepid.sampler.pilot import level_above
from pymc_intrepid.sampler.plan import Plan
from pymc_intrepid.sampler.search.modes import no_valley
from pymc_intrepid.sampler.search.search import Search
from pymc_intrepid.sampler.search.starts import parent_points

_log = logging.getLogger("pymc_intrepid")

# Sets its streams apart from those of the charts of the whole, which have the same seed.
_OWN_STREAMS = 2
_MOST_ANCHORS = 8
_SETTLING_ROWS, _TRIAL_ROWS = 24, 120
_PACE = 0.65  # Transitions in a draw, over their autocorrelation time. The slowest of many features overstates that.
_INSURANCE = 0.25  # Draws of the charts of the whole, for each of the latents' kernel.
_PATIENCE = 0.1  # The share of their calls within which some chart must fit.
_SLOWEST = 25.0  # The autocorrelation time, in transitions, beyond which a trial cannot vouch for the kernel.


@dataclass(eq=False)
class LatentAdapter:
    """It depends on nothing but its seed and the values that the evaluator returns."""

    whole: ChartAdapter
    earlier: Plan | None = None  # From the last search of a target that other moves change.
    charts: ChartAdapter | None = None  # Of the hyperparameters, once it has begun.
    dropped: bool = False
    modes: int = 0  # That it had found and weighed, if it was dropped.
    # The outcome. Until there is a kernel, the one state is a typical place.
    kernel: Kernel | None = None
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
        return not self.dropped and bool(self.charts or is_promising(problem, self.whole))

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
            effort = hyper_effort(problem, whole.effort, latents, curvature)
            seed, search = int(rng.integers(2**63)), Search.empty(hyper)
            self.charts = ChartAdapter(
                seed,
                whole.beta,
                effort,
                hints,
                search,
                changing=whole.changing,
                earlier=self.earlier,
                tails=True,
            )
        charts = self.charts
        charts.run_round(hyper)
        if (charts.rounds == 1 or charts.done) and self._finds_another_peak(problem, fitter, rng):
            return self._drop("the latents have another peak")
        tried = (charts.rounds > 1 or whole.done) and charts.calls > _PATIENCE * charts.effort.tuning_calls
        if tried and max(mode.fit for mode in charts.search.modes) < problem.options.poor_fit:
            return self._drop("no chart fits the hyperparameters")
        if charts.pilot and charts.pilot.lost_mass > LOST_MASS:
            return self._drop("the fit fails in part of the posterior")
        (position,), _ = fitter.peaks(charts.search.typical_state(rng)[0][None], whole.hints[0])
        self.states = [(position, math.nan)]
        if charts.done:
            self._try(problem, latents, fitter, rng)
        if problem.exhausted:
            self._drop("the calls ran out")

    def of_whole(self, problem: Problem) -> Diagnostics:
        """The diagnostics of the charts of the whole, which must have found the modes that it did."""
        made = self.whole.diagnostics(problem)
        if made.modes < self.modes:
            made.warn("search", modes=self.modes, singletons=self.modes - made.modes)
        return made

    def _drop(self, reason: str) -> None:
        _log.debug("The latents are not integrated out, since %s.", reason)
        self.dropped, self.charts, self.kernel, self.diagnostics, self.states = True, None, None, None, []

    def _finds_another_peak(self, problem: Problem, fitter: Fitter, rng: np.random.Generator) -> bool:
        """Whether, for hyperparameters that matter, a climb of the latents ends elsewhere than the usual one.

        Climbs start at the prior's draws, opposite the usual peak, where the search of the whole has been, and at
        summits along single latents. That search is told of a peak, and must account for it.
        """
        assert self.charts is not None
        search, count, start = self.charts.search, self.charts.effort.scouts, self.whole.hints[0]
        found = [mode.states[-1] for mode in self.whole.search.modes[:count]]
        starts = np.vstack([parent_points(problem, count, rng, 0.25), *found])
        typical = np.array([search.typical_state(rng)[0] for _ in range(count - count // 4)])
        (peak,), _ = fitter.peaks(typical[:1], start)
        starts[0], summits = 2 * problem.centre - peak, summits_along_latents(problem, fitter.latent, peak)
        starts[: len(typical), fitter.hyper] = typical
        peaks, theirs, usual = fitter.other_peaks(np.vstack([starts, summits]), start)
        matters = np.fmax(theirs, usual) > max(mode.peak.logps[0] for mode in search.modes) - NEGLIGIBLE
        if matters.any():
            best = int(np.argmax(np.where(matters & (theirs > -np.inf), theirs, -np.inf)))
            self.whole.hints = np.vstack([self.whole.hints, peaks[best]])
            ends = np.vstack([peaks[best], fitter.peaks(peaks[[best]][:, fitter.hyper], start)[0]])
            joined = no_valley(problem, ends[0], ends[1], problem(ends).min())
            self.modes = 2 * (not joined and bool(abs(theirs[best] - usual[best]) < -math.log(WEIGHTY)))
        return bool(matters.any())

    def _anchors(self, fitter: Fitter, plan: Plan) -> Anchors:
        charts = [plan.charts[k] for k in np.argsort(-plan.weights, kind="stable")[:_MOST_ANCHORS]]
        centres, widths = np.array([x.centre for x in charts]), np.array([x.widths for x in charts])
        return fitter.anchors(centres, widths, self.whole.hints[0])

    def _try(self, problem: Problem, latents: Latents, fitter: Fitter, rng: np.random.Generator) -> None:
        charts = self.charts
        assert charts and charts.kernel and charts.pilot
        self.diagnostics = made = charts.diagnostics(fitter.approximate())
        # Where the density is normal, every trajectory gives fresh latents. Elsewhere a draw needs a second chance.
        least, kicks = (1, 0.01) if latents.quadratic else (2, 2.0)
        plan = charts.kernel.charts or charts.pilot.plan
        moves = math.ceil(max(charts.kernel.pace, 2 + latents.quadratic) / least)
        anchors = self._anchors(fitter, plan)
        kernel = Latent(
            latents.coordinates,
            latents.quadratic,
            anchors,
            charts.kernel,
            moves,
            np.full(plan.modes.max() + 1, kicks),
        )
        (peak,), _ = fitter.peaks(charts.pilot.position[None], self.whole.hints[0])
        trial = run_trial(problem, kernel, peak, _SETTLING_ROWS, 0.25, rng)
        trial = run_trial(problem, kernel, trial.position, _TRIAL_ROWS, 0.05, rng)
        if not latents.quadratic:
            gauge = Gauge(
                fitter.approximate(), fitter.anchored(anchors), trial.position, kernel.kicks.max(), rng
            )
            shifts = shifts_of_modes(charts.kernel, trial, rng)
            # Charts that are pooled from several searches have other modes than the last one's.
            shift = shifts[0] * (not charts.changing)
            if (place := hidden_mass(charts.search, charts.pilot.plan, shift, gauge, rng)) is not None:
                self.whole.hints = np.vstack([self.whole.hints, fitter.peaks(place[None], peak)[0]])
                # A straight line to the end of a bent tail has a valley too.
                apart = charts.search.light.at(place).any() and gauge.is_beyond_a_valley(place)
                self.modes = int((made.masses > WEIGHTY).sum() + apart)
                return self._drop("Laplace's approximation hides part of the posterior")
            made.masses = exact_masses(charts.search, made.masses, gauge)
            kernel = replace(kernel, inner=corrected(kernel.inner, shifts, made.masses))
            trial = run_trial(problem, kernel, trial.position, _TRIAL_ROWS, 0.02, rng)
        if trial.time > _TRIAL_ROWS / 20:
            trial = run_trial(problem, kernel, trial.position, 4 * _TRIAL_ROWS, 0.01, rng)
        _log.debug(
            "Latents: %d moves, %.2g kicks, autocorrelation time %.1f", moves, kernel.kicks.max(), trial.time
        )
        # Between modes, the charts of the whole would be slower still.
        if trial.time > _SLOWEST and (made.masses > WEIGHTY).sum() < 2:
            return self._drop("the change of variables mixes too slowly")
        made.draws, made.entries[:] = 0, 0
        made.stray_level = np.inf if charts.changing else level_above(trial.log_ratios)
        self.kernel = replace(
            kernel,
            transitions=self.whole.transitions or max(least, round(_PACE * min(trial.time, 2 * _SLOWEST))),
        )
        self.states = [(trial.position, trial.logp)]
        if not latents.plain:
            # Where the density is not concave a fit can be far off, and only the other moves get past it.
            assert self.whole.kernel is not None
            parts = {"latent": self.kernel, "whole": self.whole.kernel}
            self.kernel = Mix(parts, {"latent": 1.0, "whole": _INSURANCE}, 1, "latent")
