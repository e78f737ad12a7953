"""The warm-up's one loop. It has an end of its own, whatever number of tuning draws PyMC asks for."""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_intrepid.base.arrays import Integers, Vector
from pymc_intrepid.core.problem import Expansion, Problem
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.sampler.adapter import Tuning
from pymc_intrepid.sampler.diagnostics import MOST_MODES, Diagnostics
from pymc_intrepid.sampler.kernel import Kernel
from pymc_intrepid.sampler.moves.charting import ChartAdapter
from pymc_intrepid.sampler.moves.integers.ties import tied_integers
from pymc_intrepid.sampler.moves.latent.adapter import LatentAdapter
from pymc_intrepid.sampler.moves.shared import SharedAdapter
from pymc_intrepid.sampler.parts import WHOLE, find_parts, interwoven
from pymc_intrepid.sampler.search.modes import Mode
from pymc_intrepid.sampler.structure import Structure, shown_by, with_blocks
from pymc_intrepid.sampler.trials import Trials

# Sets the loop's streams apart from those of the charts' adapter, which has the same seed.
_OWN_STREAMS = 1


@dataclass(eq=False)
class Warmup:
    """It depends on nothing but its seed and the values that the evaluator returns.

    Charts come first, of the whole or of the hyperparameters, since where they fit nothing is quicker. Where they
    do not, each kind of structure that the target shows adds a part, and trials of the mix give the parts their shares.
    """

    whole: ChartAdapter  # It makes no round if it could not succeed.
    start: Vector
    latent: LatentAdapter
    structure: Structure | None = None
    trials: Trials | None = None
    rounds: int = 0
    calls: int = 0
    # The outcome. The first of the states is for the chain, and its log density is NaN if that is not known.
    kernel: Kernel | None = None
    diagnostics: Diagnostics | None = None
    states: list[tuple[Vector, float]] = field(default_factory=list)

    def run_round(self, problem: Problem) -> None:
        whole = self.whole
        rng = np.random.default_rng(new_stream(whole.seed, self.rounds, _OWN_STREAMS))
        latent = self.latent
        if self._latents_are_due(problem):
            latent.run_round(problem)
            if blocked := self._blocks_beside_latents(problem, rng):
                self._round_of_parts(problem, rng, blocked)
            else:
                self.kernel, self.diagnostics, self.states = latent.kernel, latent.diagnostics, latent.states
        else:
            self._round_of_parts(problem, rng)
        self.rounds += 1

    def _round_of_parts(
        self, problem: Problem, rng: np.random.Generator, found: Structure | None = None
    ) -> None:
        whole, origin = self.whole, problem.calls - self.calls
        if not (found or self.trials or whole.done) and (
            whole.rounds or (problem.chartable and not self._has_ties(problem))
        ):
            whole.run_round(problem)
        with problem.limited_to(whole.effort.tuning_calls - (problem.calls - origin)):
            found = found or self._new_structure(problem, rng)
        if not (found and len(found.blocks)) and self._latents_are_due(problem):
            self.calls = problem.calls - origin
            return
        self.structure = found or self.structure
        centred = self.structure.centred if self.structure else None
        expansion = None if centred is None else problem.expansion(centred)
        parted = expansion.problem if expansion else problem
        if trials := self._trials(parted, found) if found else self.trials:
            self.trials = trials
            with parted.limited_to(trials.left(problem.calls - origin)):
                for adapter in trials.adapters:
                    adapter.search(parted, trials.tuning, rng)
                records, details = trials.run(parted, rng)
                for adapter in trials.adapters:
                    adapter.refit(parted, records, details)
            if trials.done:
                self._take_mix(trials, problem, expansion, rng)
        elif whole.pilot:
            self.kernel, self.diagnostics = whole.kernel, self.latent.of_whole(problem)
            self.states = [whole.state]
        self.calls = problem.calls - origin

    def typical_state(self, rng: np.random.Generator) -> tuple[Vector, float]:
        """A start for another chain."""
        return (
            self.states[rng.integers(len(self.states))]
            if self.trials or self.latent.kernel
            else self.whole.search.typical_state(rng)
        )

    @property
    def modes(self) -> tuple[list[Mode], Integers]:
        """The modes that its widest search found, and the coordinates that they are of."""
        if self.whole.rounds:
            return self.whole.search.modes, np.arange(self.start.size)
        if self._shared and self._shared.charts:
            return self._shared.charts.search.modes, self._shared.free
        return [], np.arange(0)

    @property
    def _shared(self) -> SharedAdapter | None:
        return (
            next((x for x in self.trials.adapters if isinstance(x, SharedAdapter)), None)
            if self.trials
            else None
        )

    @property
    def _has_blocks(self) -> bool:
        return bool(self.structure and len(self.structure.blocks))

    def _blocks_beside_latents(self, problem: Problem, rng: np.random.Generator) -> Structure | None:
        """The hyperparameters may have blocks among them. The latents then go with the shared coordinates."""
        charts = self.latent.charts
        if not charts or charts.rounds > charts.search.rounds:
            return None
        with problem.limited_to(self.whole.effort.tuning_calls):
            return with_blocks(Structure(self.latent.states[0][0]), charts, problem, rng)

    def _latents_are_due(self, problem: Problem) -> bool:
        due = not self.trials and self.latent.is_due(problem)
        return due and bool(self.latent.charts or not self._has_ties(problem))

    def _has_ties(self, problem: Problem) -> bool:
        """A chart's draws seldom meet a constraint between integers."""
        return bool(tied_integers(problem, self.start, problem.integers).size)

    def _new_structure(self, problem: Problem, rng: np.random.Generator) -> Structure | None:
        if self.trials is None:
            hints = list(self.whole.hints[1:, None])
            return shown_by(self.whole, problem, rng) if self.whole.rounds else Structure(self.start, hints)
        # The shared coordinates have their first search in the second round, and may then show blocks.
        tuning, shared = self.trials.tuning, self._shared
        if tuning.rounds != 2 or self._has_blocks or not (shared and shared.charts):
            return None
        return with_blocks(
            Structure(tuning.states[0], tuning.known), shared.charts, problem, rng, shared.free
        )

    def _trials(self, problem: Problem, structure: Structure) -> Trials:
        whole, start = self.whole, structure.position[None].copy()
        tuning = Tuning(whole.effort, whole.beta, start, problem(start), structure.known)
        adapters = find_parts(
            problem, tuning, structure, whole if whole.rounds and structure.centred is None else None
        )
        if not problem.limited:
            calls = tuning.effort.tuning_calls + sum(adapter.extra_calls for adapter in adapters)
            tuning.effort = replace(tuning.effort, tuning_calls=calls)
        # Charts of the whole cannot list the modes that blocks make.
        watchable = [WHOLE] * (whole.done and not self._has_blocks) + ["ensemble", "shared"]
        return Trials(tuning, adapters, watchable, whole.transitions)

    def _take_mix(
        self, trials: Trials, problem: Problem, expansion: Expansion | None, rng: np.random.Generator
    ) -> None:
        (kernel, diagnostics), states = (
            trials.outcome(expansion.problem if expansion else problem, rng),
            trials.tuning.states,
        )
        if self.whole.done and not self._has_blocks:
            whole = self.latent.of_whole(problem)
            diagnostics.take_warnings(whole)
            diagnostics.modes = max(diagnostics.modes, whole.modes)
        if self.whole.changing:  # What the replicas saw holds only for the other steps' present values.
            diagnostics.masses, diagnostics.stray_level = 0 * diagnostics.masses, np.inf
        diagnostics.modes = min(diagnostics.modes, MOST_MODES)
        self.kernel = interwoven(problem, kernel, expansion.centred, self.whole) if expansion else kernel
        self.diagnostics = diagnostics
        logps = np.full(len(states), np.nan) if expansion else trials.tuning.logps
        self.states = list(zip(expansion.back(states) if expansion else states, logps.tolist(), strict=True))
