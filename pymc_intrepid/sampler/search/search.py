"""The search for modes: where scouts start, which of their findings are new, and when to stop."""

from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Self

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.base.charts import Marginals
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.options import MINOR, NEGLIGIBLE, SLACK, STRAY_MARGIN, Options
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.sampler.effort import Effort
from pymc_intrepid.sampler.plan import stream_from
from pymc_intrepid.sampler.search.marginals import differing, find_marginals, recombines
from pymc_intrepid.sampler.search.modes import (
    Mode,
    ModeMixture,
    gaussian_atlas,
    mode_at,
    no_valley,
    rough_mass_error,
)
from pymc_intrepid.sampler.search.population import screened_prior, tempered_points, varied_peaks
from pymc_intrepid.sampler.search.scouts import Findings, Points, climb, independent_points, reflections
from pymc_intrepid.sampler.search.starts import feasible_points, off_walls, parent_points
from pymc_intrepid.sampler.search.symmetries import (
    aligned_findings,
    highest_copy,
    place_to_try,
    useful_symmetries,
)
from pymc_intrepid.symmetry.group import Symmetry, count_copies


@dataclass(eq=False)
class Search:
    options: Options
    peaks: Findings  # Those that were looked at one by one, whether or not they became modes.
    light: Findings  # The heaviest few of those that have no chart.
    negligible: float = NEGLIGIBLE
    modes: list[Mode] = field(default_factory=list)  # The heaviest first.
    rounds: int = 0
    calls: int = 0
    round_calls: int = 0  # Of the last round.
    sent: int = 0
    prior_scouts: set[int] = field(default_factory=set)  # The lineages that began at plain prior draws.
    best_rough_mass: float = -np.inf
    peak_logps: tuple[float, float] = (np.inf, -np.inf)  # The lowest and the highest.
    recombined: int = 0  # Findings left to coordinate jumps.
    dropped_log_mass: float = -np.inf  # Of the modes that there was no room for.
    unseen: bool = False  # Whether the calls ran out before every finding was looked at.
    symmetries: list[Symmetry] = field(default_factory=list)  # Each mode stands for all its copies.
    tried_heights: list[float] = field(default_factory=list)  # Of the peaks where they were looked for.

    @classmethod
    def empty(cls, problem: Problem) -> Self:
        return cls(problem.options, Findings.none(problem.dimension), Findings.none(problem.dimension))

    @property
    def combinatorial(self) -> bool:
        """Whether modes combine so freely that they are left to coordinate jumps, not charted one by one."""
        return self.recombined >= self.options.modes_before_recombining

    @property
    def overflowed(self) -> bool:
        return bool(self.modes) and self.dropped_log_mass > ModeMixture(self.modes).log_mass - MINOR

    @property
    def astray(self) -> float:
        """The share of the scouts from the prior that ended on negligible peaks."""
        lowest, highest = self.peak_logps
        if not (highest - lowest > MINOR and self.prior_scouts):
            return 0.0
        return 1 - sum(len(mode.lineages & self.prior_scouts) for mode in self.modes) / len(self.prior_scouts)

    @property
    def _low_dimensional(self) -> bool:
        return self.peaks.positions.shape[1] <= self.options.population_dimension

    @property
    def smallest_basin(self) -> float:
        """A basin with this share of the prior would have held a scout's start, 19 times in 20."""
        return 1 - 0.05 ** (1 / len(self.prior_scouts)) if self.prior_scouts else 1.0

    @property
    def missed_mass(self) -> float:
        """In the manner of Good and Turing: modes that few scouts reached stand for others that none did."""
        visits = np.array([len(mode.lineages) for mode in self.modes])
        return float(ModeMixture(self.modes).masses @ 0.5**visits)

    def saturated(self, effort: Effort) -> bool:
        """Whether another round is unlikely to find anything."""
        if self.rounds < 2 or self.sent < self.options.enough_scouts:
            return False
        if self.overflowed:
            return True
        if self.combinatorial:
            return len(self.peaks) >= self.options.combined_peaks
        quick = self.calls < effort.calls(self.options.quick_search_time)
        wary = quick and self._low_dimensional and self.astray > self.options.astray_shares[0]
        new = ModeMixture(self.modes).masses @ [mode.found_in >= self.rounds - wary for mode in self.modes]
        return bool(
            new < self.options.new_mass and self.missed_mass < effort.by_cost(self.options.missed_mass)
        )

    def affordable(self, effort: Effort) -> bool:
        return (
            self.rounds < self.options.most_rounds and self.calls + self.round_calls / 2 < effort.search_calls
        )

    def scout(self, problem: Problem, hints: Matrix, effort: Effort, rng: np.random.Generator) -> None:
        """One round: choose starts, climb from them, and chart what is new."""
        before = problem.calls
        growth = effort.scouts / self.options.scouts[1] if effort.chosen_scouts else 2.0**self.rounds
        count = effort.scouts if effort.chosen_scouts else effort.scouts * 2**self.rounds
        # The last round takes what is left.
        shrink = min(
            1.0, (effort.search_calls - self.calls) / max(2 * self.round_calls, count * effort.climb_calls)
        )
        count, rugged = max(1, int(shrink * count)), self.astray > self.options.astray_shares[1]
        # In many dimensions a population is a last resort.
        rugged = rugged and (self._low_dimensional or self.missed_mass > self.options.astray_shares[0])
        starts = independent_points(hints, problem(hints), rng)
        starts += self._prior_starts(problem, min(count, 2 * effort.scouts) if rugged else count, effort, rng)
        particles, parents = starts[:0], dict[int, int]()
        if self.modes and not self.combinatorial:
            peaks = np.concatenate([mode.peak.positions for mode in self.modes])
            starts += reflections(problem, peaks, round(self.options.reflected_share * min(count, 64)), rng)
            promising, particles, parents = self._population(
                problem, shrink * growth / 2, count, rugged, effort, rng
            )
            starts += promising
        self.rounds, self.sent = self.rounds + 1, self.sent + len(starts)
        # Findings are of no use unless calls are left to look at them.
        with problem.limited_to(max(problem.left - effort.tuning_calls // 4, problem.left // 2)):
            findings = climb(problem, starts, effort, rng)
        looking = -problem.calls
        findings = self._look_for_symmetries(problem, findings, effort)
        looking += problem.calls
        self.receive(problem, findings, effort, rng)
        for index, mode in enumerate(self.modes):
            # A scout that returns to the peak it was varied from is no fresh trial of that.
            returned = {child for child in mode.lineages if parents.get(child) in mode.lineages}
            self.modes[index] = replace(mode, lineages=mode.lineages - returned)
        if len(particles):
            # A broad mode under a spike has no peak to climb to, but it holds particles.
            excess = ModeMixture(self.modes).excess(particles.positions, particles.logps)[0]
            if (unexplained := np.flatnonzero(excess > STRAY_MARGIN)).size > len(particles) / 10:
                chosen = particles[unexplained[[particles.logps[unexplained].argmax()]]]
                self.receive(problem, climb(problem, chosen, effort, rng, stay=True), effort, rng)
        self.round_calls = problem.calls - before - looking
        self.calls += self.round_calls + looking

    def _look_for_symmetries(self, problem: Problem, findings: Findings, effort: Effort) -> Findings:
        """Take any that make more copies than the known ones. The modes' peaks are then findings again."""
        ends = sum((mode.peak for mode in self.modes), findings)
        while (row := place_to_try(problem, self.symmetries, ends, self.tried_heights)) is not None:
            self.tried_heights.append(float(ends.logps[row]))
            found = useful_symmetries(problem, ends, row, effort)
            if count_copies(found) > count_copies(self.symmetries):
                self.symmetries, self.modes, self.peaks, findings = found, [], self.peaks[:0], ends
                self.recombined, self.dropped_log_mass = 0, -np.inf
        return findings

    def _prior_starts(self, problem: Problem, count: int, effort: Effort, rng: np.random.Generator) -> Points:
        plain = count - int(self.options.widened_share * count)
        points = np.concatenate(
            [parent_points(problem, plain, rng, 0), parent_points(problem, count - plain, rng, 1)]
        )
        starts = Points(*off_walls(problem, points), rng.integers(2**63, size=count))
        self.prior_scouts |= set(starts.lineages[:plain].tolist())
        starts = starts[starts.logps > -np.inf]
        if missing := count - len(starts):  # A hard constraint gives scouts no slope to follow.
            known = self.modes[0].states[-1] if self.modes else problem.centre
            tries = int(effort.by_cost((30, 4))) * count
            patience = (
                0 if len(starts) else min(effort.calls(self.options.population_time), effort.start_calls)
            )
            starts += independent_points(*feasible_points(problem, known, missing, rng, tries, patience), rng)
        return starts

    def _population(
        self,
        problem: Problem,
        growth: float,
        count: int,
        rugged: bool,
        effort: Effort,
        rng: np.random.Generator,
    ) -> tuple[Points, Points, dict[int, int]]:
        """Starts that the confirmed modes do not account for, the last particles, and the varied starts' peaks."""
        dimension, (least, factor) = problem.dimension, self.options.population_calls
        usual = min(effort.batched_calls(self.options.population_time), least * factor ** min(dimension, 32))
        calls = max(
            growth * usual * self._low_dimensional,
            2 * rugged * count * effort.climb_calls,
        )
        # Modes with few visits stay surprising, so each round tests them afresh.
        confirmed = [mode for mode in self.modes if len(mode.lineages) >= self.options.confirming_visits]
        none = Points(np.empty((0, dimension)), np.empty(0), np.empty(0, np.int64))
        known = gaussian_atlas(confirmed)
        varied, parents, count = none, dict[int, int](), max(1, count // (1 if rugged else 4))
        if dimension >= self.options.varied_dimension and len(self.modes) > 2 and calls > 100 * count:
            calls, count = calls * (1 - self.options.varied_share), -(-count // 2)
            varied, parents = varied_peaks(problem, self.modes, int(calls), count, rng)
        tempering = int(self.options.tempering_shares[rugged] * calls)
        if tempering < self.options.smallest_island * self.options.calls_per_particle / 2:
            tempering = 0
        screening = int(calls) - tempering
        screened = screened_prior(problem, known, screening, count, rng) if screening > 100 else none
        tempered, particles = (
            tempered_points(problem, known, tempering, count, rng) if tempering else (none, none)
        )
        return screened + tempered + varied, particles, parents

    def receive(self, problem: Problem, findings: Findings, effort: Effort, rng: np.random.Generator) -> None:
        """Credit each finding to the mode that it belongs to, and chart those that belong to none."""
        self.best_rough_mass = float(findings.log_masses.max(initial=self.best_rough_mass))
        heights = np.append(findings.logps[findings.arrived], [x for x in self.peak_logps if abs(x) < np.inf])
        self.peak_logps = float(heights.min(initial=np.inf)), float(heights.max(initial=-np.inf))
        findings = findings[np.lexsort((-findings.log_masses, ~findings.arrived))]
        heavy = findings.log_masses >= self.best_rough_mass - self.negligible - rough_mass_error(
            problem.dimension
        )
        waiting, looks = self._unexplained(problem, findings[heavy]), 0
        while len(waiting):
            if self.modes and problem.left < 0.2 * effort.tuning_calls:
                self.unseen = True
                return
            same = waiting.at(waiting.positions[0]) | (np.arange(len(waiting)) == 0)
            finding = waiting[:1]
            lineages = frozenset(waiting.lineages[same].tolist())
            waiting = waiting[~same]
            connected = self._connected_mode(problem, finding)
            if connected is not None:
                self.modes[connected] = replace(
                    self.modes[connected], lineages=self.modes[connected].lineages | lineages
                )
                if (
                    not self.modes[connected].hides(finding)
                    or (looks := looks + 1) > self.options.second_looks
                ):
                    continue
            elif finding.at(self.peaks.positions).any():
                continue  # It was found too light before.
            elif len(self.modes) >= self.options.modes_before_recombining and self._recombine(
                problem, finding, rng
            ):
                continue
            self._chart(problem, finding, lineages, connected, effort, rng)
            # Packing all the charts after each new one would take quadratic time.
            if len(self.modes) < 16 or len(self.modes) % 8 == 0:
                waiting = self._unexplained(problem, waiting)
        self._keep_light(findings)
        # Where many coordinates each have a lesser value, their combinations are light one by one and heavy together.
        light = findings[~heavy & findings.arrived]
        flips = differing(light, self.modes[0].peak).sum(axis=1)
        for row in np.flatnonzero(self.best_rough_mass - light.log_masses < MINOR / 2 * flips):
            if not self._recombine(problem, light[row : row + 1], rng) and not self.recombined:
                break

    def _keep_light(self, findings: Findings) -> None:
        left, self.light = self.light + findings[findings.arrived], self.light[:0]
        for mode in self.modes:
            left = left[~left.at(mode.peak.positions[0])]
        left = left[left.log_masses < self.best_rough_mass - MINOR]
        while len(left) and len(self.light) < self.options.light_peaks:
            self.light += left[left.log_masses.argmax(keepdims=True)]
            left = left[~left.at(self.light.positions[-1])]

    def _recombine(self, problem: Problem, finding: Findings, rng: np.random.Generator) -> bool:
        """Leave the finding to coordinate jumps, if it only recombines the heaviest peak's coordinates with others."""
        if free := recombines(problem, finding, self.modes[0].peak, rng):
            self.peaks, self.recombined = self.peaks + finding, self.recombined + 1
        return free

    def _chart(
        self,
        problem: Problem,
        finding: Findings,
        lineages: frozenset[int],
        connected: int | None,
        effort: Effort,
        rng: np.random.Generator,
    ) -> None:
        self.peaks, share = self.peaks + finding, 0.0
        if connected is None and self.symmetries:
            finding, share, self.symmetries = highest_copy(
                problem, self.symmetries, finding, effort, len(self.peaks) - 1
            )
        mode = mode_at(problem, finding, self.rounds, effort, stream_from(rng))
        mode = replace(mode, lineages=lineages, log_copy_share=share)
        if connected is None:
            self.modes = [*self.modes, mode]
        else:
            self.modes[connected] = self.modes[connected].joined_with(mode, charts=True)
        self.prune()

    def _unexplained(self, problem: Problem, findings: Findings) -> Findings:
        if not self.modes or not len(findings):
            return findings
        findings, self.symmetries = aligned_findings(problem, self.symmetries, self.modes, findings)
        mixture, peaks = ModeMixture(self.modes), np.concatenate([mode.peak.positions for mode in self.modes])
        excess, nearest = mixture.excess(findings.positions, findings.logps)
        same_peak = findings.at(peaks[nearest])
        # A broad base is within its own widths of a spike that stands on it.
        peak_widths = np.concatenate([mode.peak.widths for mode in self.modes])[nearest]
        same_peak &= findings.arrived | (np.log(findings.widths / peak_widths).mean(axis=1) < 1)
        # In many dimensions a chart's heavy tails raise its middle far above the target, and over any peak nearby.
        at_peaks = mixture.excess(peaks, np.concatenate([mode.peak.logps for mode in self.modes]))[0]
        known = same_peak | (excess < np.minimum(at_peaks[nearest] + 2 * SLACK, 0) * findings.arrived)
        # A finding far below the charts' tails is no reason for a chart, and no visit to a mode either.
        visits = same_peak | (known & (excess > -8 - findings.positions.shape[1]))
        for index in np.unique(nearest[visits]):
            lineages = findings.lineages[visits & (nearest == index)].tolist()
            self.modes[index] = replace(
                self.modes[index], lineages=self.modes[index].lineages.union(lineages)
            )
        return findings[~known]

    def _connected_mode(self, problem: Problem, finding: Findings) -> int | None:
        """A nearby mode that a direct path reaches with no valley on the way."""
        if not self.modes:
            return None
        position, logp = finding.positions[0], float(finding.logps[0])
        peaks = np.concatenate([mode.peak.positions for mode in self.modes])
        widths = np.concatenate([mode.peak.widths for mode in self.modes])
        periods = problem.target.periods
        distances = np.abs(wrapped(peaks - position, periods) / widths).sum(axis=1)
        for index in np.argsort(distances, kind="stable")[:2].tolist():
            mode = self.modes[index]
            ends: list[tuple[Vector, float, Vector | None]] = [(peaks[index], mode.peak.logps[0], None)]
            if problem.hierarchical:
                ends.append((*ends[0][:2], np.log(widths[index] / finding.widths[0])))
            # From a peak, a path to a typical state has so far to fall that a valley could hide in it.
            if mode.walks and not finding.arrived[0]:
                nearest = (
                    np.square(wrapped(mode.states - position, periods) / widths[index]).sum(axis=1).argmin()
                )
                ends.append((mode.states[nearest], mode.logps[nearest], None))
            if any(
                no_valley(problem, position, end, min(logp, height), widening)
                for end, height, widening in ends
            ):
                return index
        return None

    def is_rival(self, mode: Mode, margin: float) -> bool:
        """In many dimensions a poor chart's mass can be far too low, but the scouts' rough masses err alike."""
        near = mode.peak.log_masses[0] > self.best_rough_mass - margin
        return bool(near and mode.mass_error and not self._low_dimensional)

    def prune(self) -> None:
        """Put the heaviest modes first, and drop those that are negligible or have no room."""
        dimension = self.peaks.positions.shape[1]
        lift = max(mode.log_mass for mode in self.modes) - self.best_rough_mass
        for index, mode in enumerate(self.modes):
            if self.is_rival(mode, MINOR) and not mode.walks:
                rough = float(mode.peak.log_masses[0])
                self.modes[index] = replace(mode, log_mass=max(mode.log_mass, rough + lift))
        # A mode is kept if it matters by its charted copy or by them all, since their total may be rough.
        masses = np.array([[mode.log_mass, mode.log_weight] for mode in self.modes]).T
        surely = (masses - [mode.mass_error for mode in self.modes]).max(axis=1, keepdims=True)
        highest = masses + ModeMixture(self.modes).mass_errors
        kept = list(compress(self.modes, (highest >= surely - self.negligible).any(axis=0)))
        room = min(
            self.options.most_charts,
            max(2, self.options.most_chart_numbers // (dimension * min(dimension, 512))),
        )
        kept.sort(key=lambda mode: -mode.log_weight)
        dropped = [mode.log_mass + mode.mass_error / 2 for mode in kept[room:]]
        self.modes, self.dropped_log_mass = (
            kept[:room],
            np.logaddexp.reduce([self.dropped_log_mass, *dropped]),
        )

    def typical_state(self, rng: np.random.Generator) -> tuple[Vector, float]:
        """One of the walkers' states, from a mode that is chosen by its mass, and its log density."""
        masses = ModeMixture(self.modes).masses
        mode = self.modes[rng.choice(masses.size, p=masses / masses.sum())]
        row = rng.integers(len(mode.logps) // 2, len(mode.logps))
        return mode.states[row], float(mode.logps[row])

    def marginals(self) -> Marginals:
        if self.recombined and (peaks := self.peaks[self.peaks.arrived]):
            return find_marginals(peaks.positions, peaks.widths)
        positions = [mode.states[-1] if mode.walks else mode.peak.positions[0] for mode in self.modes]
        return find_marginals(np.array(positions), np.concatenate([mode.peak.widths for mode in self.modes]))
