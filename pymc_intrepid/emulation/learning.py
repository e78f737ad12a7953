"""Warm-up with an emulator: tune a chain on the emulated model, call the simulator where it goes, and refit.

An emulator that is accurate where its chain goes may still be wrong about where the posterior is. So the real density
is climbed from each of its peaks, and from elsewhere too unless it predicts distant outputs well.
"""

import logging
from dataclasses import dataclass, replace
from itertools import cycle, islice

import numpy as np

from pymc_intrepid.approximation.importance import effective_share
from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.options import MINOR, NEGLIGIBLE, SLACK, STRAY_MARGIN
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.emulation.climbing import Summit
from pymc_intrepid.emulation.emulated_chain import EmulatedChain
from pymc_intrepid.emulation.foresight import far_points, sees_far
from pymc_intrepid.emulation.linearisation import Linearisation
from pymc_intrepid.emulation.peaks import Peaks, Simulate
from pymc_intrepid.emulation.regression import MOST_FEATURES, Emulator, NotEmulableError
from pymc_intrepid.emulation.starts import Starts
from pymc_intrepid.emulation.training import MOST_RUNS, Training, spread_out
from pymc_intrepid.model.setup import BoundProblem, Setup
from pymc_intrepid.sampler.chain import Chain
from pymc_intrepid.sampler.effort import Effort
from pymc_intrepid.sampler.naming import Culprits
from pymc_intrepid.sampler.search.starts import parent_points

_log = logging.getLogger("pymc_intrepid")

# Of the budget: for training, and for climbs from the prior if the emulator is far-sighted and if not.
_LEARNING_SHARE, _SEARCH_SHARES = 0.25, (0.08, 0.3)
_ROUNDS, _SMALLEST_BATCH, _MOST_STARTS = 6, 16, 256
# Rounds before the real density is climbed, and after the last for peaks that the emulator lacks or invents.
_FIRST_ROUNDS, _EXTRA_ROUNDS = 2, 2
_MOST_SHARE = 0.7  # Of the budget. No extra round goes beyond it.
_MORE_CALLS = "Raise `max_calls`, and start afresh: extending a run does not repeat its search."
# Effective draws for each call, at points that the emulator was not fitted to.
_GOOD, _USABLE, _HOPELESS = 0.8, 0.15, 0.02
# Of a round's calls, those at draws from the emulated posterior, before and after it is good. The rest explore.
_REFINING_SHARES = 0.7, 0.3
_CANDIDATES, _OPTIMISM, _SHAPE_DRAWS = 1500, 3.0, 400
# An emulated warm-up before the last gets this share of the usual effort.
_ROUGH = 0.1
# With no more calls than this, each is worth some milliseconds to make its draw independent of the last.
_PRECIOUS = 20_000


def fewest_calls(dimension: int) -> int:
    """A budget with less leaves nothing to fit an emulator to."""
    return max(150, 30 * (dimension + 2))


@dataclass(frozen=True, eq=False)
class Learnt:
    emulators: list[Emulator]
    chain: Chain  # Tuned on the emulated model.
    starts: Matrix  # Typical positions, at which the simulator has been called,
    logps: Vector  # and their real log densities.


class Learner:
    """It depends on nothing but its seed and the values that the real calls return."""

    def __init__(
        self,
        setup: Setup,
        real: Problem,
        simulate: Simulate,
        effort: Effort,
        budget: int,
        seed: int,
    ) -> None:
        self.setup, density = setup, setup.density
        self.real = real
        self.simulate = simulate
        self.effort = effort
        self.rng, self.budget = np.random.default_rng([seed, 17]), budget
        self.calls = min(int(_LEARNING_SHARE * budget), MOST_RUNS, 100 * (real.dimension + 2))
        self.training, self.share = Training(density, self.calls + 5 * _SMALLEST_BATCH), 0.0
        linearised = Linearisation(density)
        self.peaks = Peaks(real, linearised, simulate, budget)
        self._starts, self._far_sighted = Starts(real, linearised, self.training, self.peaks, self.rng), True
        self._confirmed = True  # Whether each of the emulator's latest peaks has been climbed from.
        self._learnt_summits: set[Summit] = set()
        self._emulated: tuple[Setup, BoundProblem] | None = None

    def _ask(self, points: Matrix) -> Vector:
        logps, simulations = self.simulate(points)
        self.training.add(points, logps, simulations)
        return logps

    def _standard(self, points: Matrix) -> Matrix:
        return (points - self.real.centre) / self.real.unit

    def _prior_points(self) -> Matrix:
        points = parent_points(self.real, _CANDIDATES, self.rng, 0)
        # A mode may lie in the prior's tail.
        points[::5] = self.real.centre + 1.5 * (points[::5] - self.real.centre)
        points = wrapped(points, self.real.target.periods)
        return points[self.real.log_priors(points) > -np.inf]

    def learn(self, start: Vector, *, fewest: int) -> Learnt:
        """Raises `NotEmulableError` as soon as it is clear that an emulator will not serve.

        With under `fewest` calls left nothing else would serve either, and a poor emulator is kept.
        """
        first = max(_SMALLEST_BATCH, self.calls // 5)
        if self.real.dimension > 2 * MOST_FEATURES:
            raise NotEmulableError(f"the model has more than {2 * MOST_FEATURES} coordinates")
        candidates = self._prior_points()[: 6 * first]
        chosen = spread_out(
            self._standard(candidates), np.ones(len(candidates)), self._standard(start[None]), first - 1
        )
        self._ask(np.vstack([start, candidates[chosen]]))
        rounds = int(np.clip((self.calls - first) // _SMALLEST_BATCH, _FIRST_ROUNDS, _ROUNDS))
        size, shares = (self.calls - first) // rounds, list[float]()
        for turn in range(rounds + _EXTRA_ROUNDS + 1):
            tuned = self._tuned(_ROUGH if turn < rounds else 1.0)
            emulated_peaks, problem = tuned.peaks(), tuned.problem
            if turn == _FIRST_ROUNDS or turn >= rounds:
                best = self.training.positions[self.training.values.argmax()]
                self._confirmed = self.peaks.confirm(np.vstack([best, emulated_peaks]))
            if turn == _FIRST_ROUNDS:
                for summit in self.peaks.heavy[:1]:
                    self.real.require_repeatable_at(summit.position)
                self._far_sighted = self._sees_far(tuned)
                self._search()
            missed = self._misjudged(problem, SLACK)
            invented = list(self.peaks.unconfirmed(emulated_peaks)) if turn >= rounds else []
            affordable = self.peaks.smooth and self.real.calls + size < _MOST_SHARE * self.budget
            if turn >= rounds + _EXTRA_ROUNDS * bool((missed or invented) and affordable):
                break
            shares.append(self._round(tuned, missed, invented, size))
            _log.debug("Round %d: %d calls, %.2f effective draws for each", turn, self.real.calls, self.share)
            # A smooth peak can be learnt, though it may take all the rounds that are left.
            learnable = self.peaks.smooth and any(x.arrived for x in self.peaks.heavy)
            hopeless = turn >= _FIRST_ROUNDS and not learnable
            if hopeless and max(shares) < _HOPELESS * (turn - 1) and self.budget - self.real.calls >= fewest:
                break
        misjudged = bool(self._misjudged(problem, STRAY_MARGIN))
        if (misjudged or max(shares[-2:]) < _USABLE) and self.budget - self.real.calls >= fewest:
            raise NotEmulableError("it predicts the simulator's outputs too poorly")
        if not (tuned.searched and all(tuned.has_charted(x.position) for x in self.peaks.heavy)):
            tuned = self._tuned(1.0)  # The last climbs may have found a peak that it did not.
        chain, reached = tuned.chain, tuned.searched or self.peaks.reached_by(tuned.draws(_SHAPE_DRAWS, 2))
        if not self._far_sighted:  # What its own search says of missing modes is about the emulator alone.
            chain.diagnostics = replace(chain.diagnostics, raised=[], unsent=[])
        self.review_search(chain, in_doubt=misjudged or not reached)
        return self._result(tuned)

    def review_search(self, chain: Chain, *, in_doubt: bool = False) -> None:
        """Unless the emulator sees far, its search for modes vouches for nothing, and the climbs must."""
        if not self._far_sighted:
            in_doubt |= not (self._confirmed and self.peaks.trusted) or self._starts.lead() is not None
        if in_doubt and not chain.diagnostics.search_cut_short:
            variables = Culprits(self.real, None, self.real.centre).all_variables()
            chain.diagnostics.warn("brief", _MORE_CALLS, variables=variables, scouts=self.peaks.climbs)

    def _round(self, tuned: EmulatedChain, missed: list[Summit], invented: list[Vector], size: int) -> float:
        """Call the simulator where the emulator or the climbs expect the posterior, and in the gaps."""
        count = max(8, round(size * _REFINING_SHARES[self.share > _GOOD]))
        around = self._about(missed[: count // 4], 3 * count // 4 if missed else 0)
        draws = np.vstack([self._draws(tuned, count - len(around)), around])
        expected = tuned.problem(draws)
        taken = np.vstack([draws, *invented[: size - count]])
        logps = self._ask(np.vstack([taken, self._unexplored(taken, size - len(taken))]))[: len(draws)]
        new = [summit for summit in self.peaks.heavy if summit not in self._learnt_summits]
        for summit in new:
            self.training.add(summit.position[None], np.array([summit.logp]), [summit.runs])
        self._learnt_summits.update(new)
        if missed:
            self.training.retune()
        # Where a peak is curved, some draws about it land too low to bear on the emulator's worth.
        judged = logps > logps.max() - MINOR - self.real.dimension
        judged[: count - len(around)] = True
        return self._judged(logps[judged], expected[judged])

    def _about(self, summits: list[Summit], count: int) -> Matrix:
        """Draws from Laplace's approximations, widened so that an emulator learns the flanks too."""
        points = np.empty((count, self.real.dimension))
        for row, summit in zip(range(count), cycle(summits)):
            offset = self.rng.standard_normal(self.real.dimension) @ summit.axes
            points[row] = summit.position + (1 + row // len(summits) % 3) * offset
        return wrapped(points, self.real.target.periods)

    def _misjudged(self, problem: Problem, margin: float) -> list[Summit]:
        """The real peaks that matter, but whose height the emulator gets wrong by more than the margin."""
        return [x for x in self.peaks.heavy if abs(x.logp - problem(x.position[None])[0]) > margin]

    def _sees_far(self, tuned: EmulatedChain) -> bool:
        if not ((heavy := self.peaks.heavy) and tuned.searched):
            return False
        posterior = tuned.draws(_SHAPE_DRAWS, 1)
        points = far_points(self.real, heavy[0], posterior, self._prior_points())
        return sees_far(self.training, self.simulate, heavy[0], points)

    def _search(self) -> None:
        """Where the emulator sees far, a budget that cannot afford several climbs spends them only on leads."""
        calls = int(_SEARCH_SHARES[not self._far_sighted] * self.budget)
        thorough = calls >= 4 * self.effort.climb_calls or not self._far_sighted
        self.peaks.search(islice(self._starts if thorough else self._starts.leads(), _MOST_STARTS), calls)

    def _judged(self, logps: Vector, expected: Vector) -> float:
        """Beyond the one draw that any weights are worth."""
        errors = logps - np.maximum(expected, -1e300)
        share = effective_share(errors - errors.max()) if (logps > -np.inf).any() else 0.0
        self.share = max(0.0, (share * len(logps) - 1) / (len(logps) - 1))
        return self.share

    def _tuned(self, share: float) -> EmulatedChain:
        """A chain on the emulator as it is fitted to the runs so far."""
        self._surrogate = self.training.fitted()
        if self._emulated is None:
            setup = self.setup.of(self._surrogate.density)
            self._emulated = setup, setup.problem(None, 0)
        positions = self.training.positions
        best = np.argsort(-self.training.values, kind="stable")[: max(8, len(positions) // 3)]
        apart = spread_out(self._standard(positions[best]), np.ones(best.size), positions[:0], 8)
        hints = np.vstack([positions[best[apart]], *(summit.position for summit in self.peaks.heavy)])
        return EmulatedChain(*self._emulated, hints, share, self.rng)

    def _draws(self, tuned: EmulatedChain, count: int) -> Matrix:
        """From the emulated posterior. Light modes get more than their share, since the emulator may underrate them."""
        light = tuned.in_each_mode(lambda mode: mode.states[-1])[1 : 1 + count // 4]
        return np.vstack([tuned.draws(count - len(light), 2), *light])

    def _unexplored(self, taken: Matrix, count: int) -> Matrix:
        """Where the outputs could, within the emulator's doubt, be like those of the best run, though it says not."""

        def plain_and_hopeful(name: str, inputs: Matrix) -> Matrix:
            regression = self.training.regressions[name]
            means, deviations = regression.predict(inputs)
            best = regression.emulator.warped(self.training.best_outputs[name])
            gaps = (
                best[np.square((best[:, None] - means) / (deviations + 1e-100)).sum(axis=-1).argmin(axis=0)]
                - means
            )
            return np.array([means, means + np.clip(gaps, -_OPTIMISM * deviations, _OPTIMISM * deviations)])

        candidates = self._prior_points()
        plain, hopeful = self._surrogate.varied(candidates, plain_and_hopeful)
        run = self.training.values > -np.inf
        likelihoods = self.training.values[run] - self.real.log_priors(self.training.positions[run])
        with np.errstate(invalid="ignore"):
            plausible = (hopeful > likelihoods.max(initial=-1e300) - NEGLIGIBLE) & (hopeful > plain + 1)
        # Wherever it is sure of itself, the widest gaps are filled, since it may be wrong.
        known = self._standard(np.vstack([self.training.positions, taken]))
        return candidates[
            spread_out(self._standard(candidates), np.where(plausible, 1.0, 0.2), known, max(count, 0))
        ]

    def _result(self, tuned: EmulatedChain) -> Learnt:
        thinning = 3 if self.budget <= _PRECIOUS and not self.setup.settings.transitions else 1
        starts, chain, problem = tuned.draws(8, 4 * thinning), tuned.chain, tuned.problem
        chain.kernel = tuned.corrected(thinning)
        logps = self.simulate(starts)[0]
        errors = logps - problem(starts)
        # A start is no draw of the real posterior if the emulator is far more hopeful there than at these.
        at_the_peak = [x.logp - problem(x.position[None])[0] for x in self.peaks.heavy[:1]]
        if not (kept := errors > max(*errors, *at_the_peak, -1e300) - MINOR).any():
            raise NotEmulableError("the real density is negligible wherever it expects the posterior")
        return Learnt(self.training.emulators, chain, starts[kept], logps[kept])
