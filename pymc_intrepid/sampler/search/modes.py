"""A mode as warm-up knows it: its charts, its mass, and a walker that improves them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.approximation.fitting import log_chart
from pymc_intrepid.approximation.importance import ImportanceSample, Weights, importance_sample
from pymc_intrepid.approximation.mixture import LARGEST_MIXTURE_DIMENSION
from pymc_intrepid.approximation.valleys import stays_above
from pymc_intrepid.base.arrays import Integers, Matrix, Stream, Vector
from pymc_intrepid.base.charts import Chart, usual_degrees_of_freedom
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.options import (
    CROWD,
    GOOD_FIT,
    LONE_SHARE,
    SLACK,
    STRAY_MARGIN,
)
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.atlas import Atlas, mixture_at, pack
from pymc_intrepid.sampler.effort import Effort
from pymc_intrepid.sampler.plan import Plan, joined_plans, shares_of
from pymc_intrepid.sampler.search.curvature import curvature_calls, curvature_chart
from pymc_intrepid.sampler.search.scouts import Findings


@dataclass(frozen=True, eq=False)
class Mode:
    peak: Findings  # The one row that it was found by.
    plan: Plan  # Its own charts, and the steps that suit them.
    log_mass: float
    fit: float  # About the share of independent jumps from its charts that would be accepted.
    states: Matrix  # Some from the last walk, or the peak. The walker stands at the last.
    logps: Vector
    lineages: frozenset[int]  # Of the scouts that reached it.
    found_in: int  # The round of the search.
    mass_error: float = 0.0  # In nats, how far off the log mass may be.
    roughness: float = 0.0  # The spread of log target - log charts.
    covered: bool = True  # Whether the charts reach as far as the walker did.
    walks: int = 0
    idle_walks: int = 0  # Walks in a row that did not improve the charts.
    log_copy_share: float = 0.0  # Of its copies' mean mass to its own, under the search's symmetries.

    @property
    def log_weight(self) -> float:
        """Its log mass with all its copies', up to a constant."""
        return self.log_mass + self.log_copy_share

    @property
    def curved(self) -> bool:
        return len(self.plan.charts) > 1 or self.plan.charts[0].bent

    @property
    def nested(self) -> bool:
        return any(chart.hubs.size for chart in self.plan.charts)

    def hides(self, finding: Findings) -> bool:
        """Charts that fit their own walker but not this finding may hide a spike, or a broad base beneath one."""
        if self.nested:
            return False  # A nested chart follows its own neck, however high that rises.
        spike = finding.arrived[0] and finding.logps[0] > self.peak.logps[0] + STRAY_MARGIN
        return self.fit > GOOD_FIT and bool(spike or finding.positions.size <= LARGEST_MIXTURE_DIMENSION)

    def joined_with(self, other: "Mode", *, charts: bool) -> "Mode":
        """One mode for both, with the other's `charts` or without them."""
        both = replace(
            self, lineages=self.lineages | other.lineages, found_in=min(self.found_in, other.found_in)
        )
        if not charts:
            return both
        log_mass = float(np.logaddexp(self.log_mass, other.log_mass))
        masses = np.maximum(np.exp(np.array([self.log_mass, other.log_mass]) - log_mass), 0.01)
        plan = joined_plans([self.plan, other.plan], masses)
        return replace(
            both,
            plan=replace(plan, modes=0 * plan.modes),
            log_mass=log_mass,
            fit=min(self.fit, other.fit),
            mass_error=float(masses @ [self.mass_error, other.mass_error]),
            states=np.concatenate([other.states, self.states]),
            logps=np.concatenate([other.logps, self.logps]),
            covered=False,
            idle_walks=0,
        )


def probe(problem: Problem, atlas: Atlas, effort: Effort, stream: Stream) -> ImportanceSample:
    """Enough importance draws from some charts to measure their mass and their fit."""
    count = int(effort.by_cost(problem.options.probe_draws)) + min(2 * problem.dimension, 32)
    return importance_sample(problem, atlas, count, stream)


def mode_at(problem: Problem, peak: Findings, found_in: int, effort: Effort, stream: Stream) -> Mode:
    """A mode with a first chart, from the widths alone or from the whole curvature."""
    dimension, position, logp = problem.dimension, peak.positions[0], float(peak.logps[0])
    chart = Chart(position, peak.widths[0], usual_degrees_of_freedom(dimension))
    chart = chart.with_periods(problem.target.periods)
    # A few draws from a chart that is too narrow do not show it, so a curvature that costs little is always taken.
    price = curvature_calls(problem)
    weights = Weights(np.empty(0))
    if price >= problem.options.cheap_curvature:
        weights = probe(problem, pack([chart]), effort, stream).weights
    if weights.effective_share < problem.options.fit_goals[0] and price < effort.search_calls / 8:
        curved = curvature_chart(problem, position, logp, peak.widths[0])
        if curved is not None:
            curved_weights = probe(problem, pack([curved]), effort, stream).weights
            if not weights.logs.size or np.median(curved_weights.logs) >= np.median(weights.logs):
                chart, weights = curved, curved_weights
    if not weights.logs.size:
        weights = probe(problem, pack([chart]), effort, stream).weights
    fit, laplace = weights.effective_share, logp - float(log_chart(chart, position[None])[0])
    trusted = fit > GOOD_FIT
    return Mode(
        peak,
        Plan.within(chart, shares_of(sweep=1)),
        weights.log_mean if trusted else laplace,
        fit if trusted else 0.0,
        peak.positions,
        peak.logps,
        frozenset(peak.lineages.tolist()),
        found_in,
        mass_error=0.0 if trusted else rough_mass_error(dimension),
        covered=weights.effective_count >= problem.options.vouching_draws,
    )


def rough_mass_error(dimension: int) -> float:
    """In nats, how far off a mass may be if it leaves out correlations or bends."""
    return 3.0 + min(1.5 * dimension, 30.0)


def no_valley(
    problem: Problem, start: Vector, end: Vector, lower_logp: float, widening: Vector | None = None
) -> bool:
    periods = problem.target.periods
    return stays_above(
        lambda points: problem(wrapped(points, periods)),
        start,
        wrapped(end - start, periods),
        lower_logp - problem.options.valley,
        widening=widening,
    )


@dataclass(frozen=True, eq=False)
class ModeMixture:
    """What some modes' charts, each scaled to its mode's mass, say that the target is."""

    modes: Sequence[Mode]

    @cached_property
    def log_mass(self) -> float:
        return float(np.logaddexp.reduce([mode.log_mass for mode in self.modes]))

    @cached_property
    def masses(self) -> Vector:
        """Each mode's share, with all its copies."""
        return _shares([mode.log_weight for mode in self.modes])

    @cached_property
    def mass_errors(self) -> Vector:
        """A crowd of light modes gets less benefit of the doubt, or together they would pass for a heavy one."""
        return min(1.0, CROWD / len(self.modes)) * np.array([mode.mass_error for mode in self.modes])

    @cached_property
    def likely_masses(self) -> Vector:
        """The masses, with the benefit of the doubt to modes whose charts fit badly."""
        log_masses, mass_errors = np.array([mode.log_weight for mode in self.modes]), self.mass_errors / 2
        masses = np.exp(np.clip(log_masses + mass_errors - (log_masses - mass_errors).max(), -600, 0))
        return masses / masses.sum()

    @property
    def lone(self) -> bool:
        return bool(self.likely_masses.max() >= LONE_SHARE)

    @cached_property
    def plan(self) -> Plan:
        return joined_plans(
            [mode.plan for mode in self.modes], _shares([mode.log_mass for mode in self.modes])
        )

    def excess(self, positions: Matrix, logps: Vector) -> tuple[Vector, Integers]:
        """How far the target exceeds what the charts allow for, and the mode that is most responsible."""
        log_mixture, shares = mixture_at(self.plan.atlas, positions)
        nearest = self.plan.modes[shares.argmax(axis=1)]
        slack = np.array([SLACK + min(1.5 * mode.roughness, 2.5) for mode in self.modes])
        with np.errstate(invalid="ignore"):
            return logps - log_mixture - self.log_mass - slack[nearest], nearest

    def owners(self, positions: Matrix, logps: Vector, usual: int) -> NDArray[np.int64]:
        """The mode of each of a walker's states. Stays that no other mode ever explains are in the `usual` one."""
        if len(self.modes) == 1:
            return np.zeros(len(logps), np.int64)
        excess, nearest = self.excess(positions, logps)
        stays = np.cumsum(np.diff(nearest, prepend=nearest[:1]) != 0)
        return np.where(np.bincount(stays, excess < SLACK)[stays] > 0, nearest, usual)


def _shares(log_masses: list[float]) -> Vector:
    return np.exp(np.maximum(log_masses - np.logaddexp.reduce(log_masses), -600.0))


def gaussian_atlas(modes: Sequence[Mode]) -> Atlas | None:
    """The modes' charts, without the heavy tails that would account for any point."""
    if not modes:
        return None
    plan = ModeMixture(modes).plan
    return pack([replace(chart, degrees_of_freedom=1e9) for chart in plan.charts], plan.weights)
