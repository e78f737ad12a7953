"""The warm-up's one loop. It has an end of its own, whatever number of tuning draws PyMC asks for."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.options import GOOD_FIT
from pymc_intrepid.core.problem import Expansion, Problem
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.sampler.adapter import Tuning
from pymc_intrepid.sampler.diagnostics import MOST_MODES, Diagnostics
from pymc_intrepid.sampler.kernel import Kernel
from pymc_intrepid.sampler.moves.blocks.adapter import blocks_with_modes
from pymc_intrepid.sampler.moves.blocks.partition import no_blocks
from pymc_intrepid.sampler.moves.charting import ChartAdapter
from pymc_intrepid.sampler.moves.combinators import Expanded
from pymc_intrepid.sampler.moves.integers.ties import tied_integers
from pymc_intrepid.sampler.moves.shared import SharedAdapter
from pymc_intrepid.sampler.parts import WHOLE, find_parts
from pymc_intrepid.sampler.plan import stream_from
from pymc_intrepid.sampler.search.search import Search
from pymc_intrepid.sampler.trials import Trials

# Sets the loop's streams apart from those of the charts' adapter, which has the same seed.
_OWN_STREAMS = 1


class _Structure(NamedTuple):
    """Continuous blocks with modes of their own, if any, and the states from which their parts' tuning begins."""

    blocks: Integers
    position: Vector
    known: list[Matrix]


@dataclass(eq=False)
class Warmup:
    """It depends on nothing but its seed and the values that the evaluator returns.

    Charts of the whole come first, since where they fit nothing is quicker. Where they do not, each kind of
    structure that the target shows adds a part, and trials of the whole mix give the parts their shares.
    """

    whole: ChartAdapter  # It makes no round if it could not succeed.
    position: Vector
    logp: float
    trials: Trials | None = None
    has_blocks: bool = False
    expanded: bool = False  # Whether the parts are those of the problem's expansion.
    rounds: int = 0
    calls: int = 0
    kernel: Kernel | None = None  # With the next, the outcome. The chain starts at `position`.
    diagnostics: Diagnostics | None = None
    starts: list[tuple[Vector, float]] = field(default_factory=list)  # Where the replicas of a mix ended.

    def run_round(self, problem: Problem) -> None:
        start = problem.calls - self.calls
        rng = np.random.default_rng(new_stream(self.whole.seed, self.rounds, _OWN_STREAMS))
        if not self.trials and (self.whole.rounds or self._worth_charting(problem)):
            self.whole.run_round(problem)
        with problem.limited_to(self.whole.effort.tuning_calls - (problem.calls - start)):
            structure = self._new_structure(problem, rng)
        expansion = problem.expansion() if self.expanded else None
        parted = expansion.problem if expansion else problem
        if structure:
            self.trials = self._trials(parted, structure)
        if trials := self.trials:
            with parted.limited_to(trials.left(problem.calls - start)):
                for adapter in trials.adapters:
                    adapter.search(parted, trials.tuning, rng)
                records, details = trials.run(parted, rng)
                for adapter in trials.adapters:
                    adapter.refit(parted, records, details)
        if trials.done if trials else self.whole.done:
            self._finish(parted, expansion, rng)
        self.rounds, self.calls = self.rounds + 1, problem.calls - start

    def typical_state(self, rng: np.random.Generator) -> tuple[Vector, float]:
        """A start for another chain. Its log density is NaN if that is not known."""
        if self.trials is None:
            return self.whole.search.typical_state(rng)
        return self.starts[rng.integers(len(self.starts))]

    def _worth_charting(self, problem: Problem) -> bool:
        """A chart's draws seldom meet a constraint between integers."""
        return problem.chartable and not tied_integers(problem, self.position, problem.integers).size

    def _new_structure(self, problem: Problem, rng: np.random.Generator) -> _Structure | None:
        """Integers are structure in themselves. Where a search keeps meeting new peaks, there may be blocks."""
        whole = self.whole
        if self.trials:
            return self._among_shared(problem, self.trials, rng) if not self.has_blocks else None
        if not whole.rounds:
            return _Structure(no_blocks(), self.position, [])
        known = [mode.states for mode in whole.search.modes[: problem.options.replicas]]
        found = _Structure(no_blocks(), whole.search.typical_state(rng)[0], known)
        if whole.rounds <= problem.options.rounds_before_blocks and whole.rugged:
            blocks = blocks_with_modes(problem, whole.search, found.position, rng)
            if blocked := self._in_best_form(problem, found._replace(blocks=blocks), whole.search, rng):
                return blocked
        # Charts that span integers have no gradient, which the continuous coordinates need unless jumps work.
        poor = whole.pilot and whole.pilot.fit < GOOD_FIT
        return found if poor and problem.integers.size and problem.target.gradient else None

    def _in_best_form(
        self, problem: Problem, found: _Structure, search: Search, rng: np.random.Generator
    ) -> _Structure | None:
        """Centred blocks are less tied to the shared coordinates, and a sum over labels can hide blocks."""
        if (len(found.blocks) or problem.has_labels) and (expansion := problem.expansion()):
            stream = stream_from(rng)
            position, *known = (expansion.forth(x, stream) for x in (found.position[None], *found.known))
            if len(blocks := blocks_with_modes(expansion.problem, search, position[0], rng)):
                self.expanded = True
                return _Structure(blocks, position[0], known)
        return found if len(found.blocks) else None

    def _among_shared(self, problem: Problem, trials: Trials, rng: np.random.Generator) -> _Structure | None:
        """The shared coordinates are first searched in the second round."""
        shared, leader = (
            next((x for x in trials.adapters if isinstance(x, SharedAdapter)), None),
            trials.tuning.states[0],
        )
        if not (trials.tuning.rounds == 2 and shared and shared.charts and shared.charts.rugged):
            return None
        blocks = blocks_with_modes(problem, shared.charts.search, leader, rng, shared.free)
        return self._in_best_form(
            problem, _Structure(blocks, leader, trials.tuning.known), shared.charts.search, rng
        )

    def _trials(self, problem: Problem, structure: _Structure) -> Trials:
        whole, start, self.has_blocks = (
            self.whole,
            structure.position[None].copy(),
            bool(len(structure.blocks)),
        )
        tuning = Tuning(whole.effort, whole.beta, start, problem(start), structure.known)
        adapters = find_parts(
            problem, tuning, whole if whole.rounds and not self.expanded else None, structure.blocks
        )
        if not problem.limited:
            calls = tuning.effort.tuning_calls + sum(adapter.extra_calls for adapter in adapters)
            tuning.effort = replace(tuning.effort, tuning_calls=calls)
        marginal = [WHOLE] * (whole.done and not self.has_blocks)
        return Trials(tuning, adapters, [*marginal, "ensemble", "shared"], whole.transitions)

    def _finish(self, problem: Problem, expansion: Expansion | None, rng: np.random.Generator) -> None:
        pilot, trials = self.whole.pilot, self.trials
        if trials is None:
            assert pilot is not None
            self.kernel, self.diagnostics = self.whole.kernel, self.whole.diagnostics(problem)
            self.position, self.logp = pilot.position, pilot.logp
            return
        self.kernel, self.diagnostics = trials.outcome(problem, rng)
        self.starts = list(zip(trials.tuning.states, trials.tuning.logps.tolist(), strict=True))
        if expansion:
            self.kernel, self.starts = (
                Expanded(self.kernel),
                [(x, np.nan) for x in expansion.back(trials.tuning.states)],
            )
        self.position, self.logp = self.starts[0]
        if pilot and not self.has_blocks:
            whole = self.whole.diagnostics(problem)
            self.diagnostics.take_warnings(whole)
            self.diagnostics.modes = max(self.diagnostics.modes, whole.modes)
        self.diagnostics.modes = min(self.diagnostics.modes, MOST_MODES)
