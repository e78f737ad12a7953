"""A normalised density that resembles the posterior, and the bridge that measures a mass against it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.analysis.annealing import Annealing
from pymc_intrepid.analysis.cuts import cut_into_pieces, groups_of
from pymc_intrepid.analysis.diagnostics import MANY_MODES
from pymc_intrepid.analysis.integrating import CALLS_IN_A_FIT
from pymc_intrepid.analysis.trace import Trace
from pymc_intrepid.approximation.bridge import Mass, estimate_mass, robust_spread
from pymc_intrepid.approximation.fitting import effective_count, refit_chart
from pymc_intrepid.approximation.importance import log_weights
from pymc_intrepid.approximation.mixture import LARGEST_MIXTURE_DIMENSION, refit_mixture, split_charts
from pymc_intrepid.approximation.valleys import DEPTH
from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.charts import Chart
from pymc_intrepid.base.periods import far_from_seams, wrapped_about
from pymc_intrepid.kernels.atlas import Atlas, mixture_at, mixture_draws, pack
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.sampler.moves.latent.fitter import Fitter
from pymc_intrepid.sampler.plan import stream_from

_MOST_STATES = 4000
_MOST_BRIDGED, _MOST_ELEMENTS = 20_000, 4_000_000
_FEWEST_TO_SPLIT = 200
_MOST_SPLITS = 8
_ITERATIONS = 5

Region = Callable[[Matrix], NDArray[np.bool_]]


@dataclass(frozen=True, eq=False)
class Reference:
    """A product of mixtures of charts, each of its own block of coordinates, and of any latents' normal fit."""

    blocks: list[tuple[Integers, Atlas]]
    middles: Vector  # Of the one period that a circular coordinate counts over.
    periods: Vector
    fitter: Fitter | None = None

    def log_density(self, positions: Matrix) -> Vector:
        positions = wrapped_about(positions, self.middles, self.periods)
        return self._of_blocks(positions) + (
            self.fitter.conditional_log_densities(positions) if self.fitter else 0.0
        )

    def _of_blocks(self, positions: Matrix) -> Vector:
        positions = wrapped_about(positions, self.middles, self.periods)
        return np.sum([mixture_at(atlas, positions[:, block])[0] for block, atlas in self.blocks], axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Matrix, Vector]:
        """Positions, and their log densities."""
        positions = np.zeros((count, self.middles.size))
        for block, atlas in self.blocks:
            positions[:, block] = mixture_draws(atlas, count, new_stream(int(rng.integers(2**63))))[0]
        logs = self._of_blocks(positions)
        if self.fitter is None:
            return positions, logs
        positions, of_latents = self.fitter.completed(positions[:, self.fitter.hyper], rng)
        return positions, logs + of_latents


def bridged_mass(
    trace: Trace,
    draws: Integers,
    reference: Reference,
    region: Region,
    density: Callable[[Matrix], Vector],
    rng: np.random.Generator,
    *,
    annealed: bool,
) -> tuple[Mass, Vector]:
    """The mass of a density in a region, and its log ratios to the reference at the draws that were bridged.

    `draws` are numbers of the trace's rows in that region, by chain. They are thinned to suit the calls left. If
    the region leaves any latents free and the density is the model's, the bridge may be `annealed` in those.
    """
    price = CALLS_IN_A_FIT if reference.fitter else 1
    free = trace.logps is not None and not reference.fitter
    most = _MOST_BRIDGED if free else min(_MOST_BRIDGED, trace.evaluator.left // (2 * price))
    draws = _thinned(draws, most)
    at_states = trace.log_densities(draws.ravel()) - reference.log_density(trace.rows[draws.ravel()])
    bridged, annealing = at_states.reshape(draws.shape), None
    if annealed and reference.fitter:
        variance, typical = robust_spread(at_states) ** 2, trace.rows[draws[0, -1]]
        annealing = Annealing.across(reference.fitter, variance, typical, stream_from(rng))

    count = min(
        trace.evaluator.left // price, _MOST_BRIDGED, max(1000, _MOST_ELEMENTS // reference.middles.size)
    )
    if annealing:
        count = annealing.paths
        draws, bridged = _thinned(draws, count), _thinned(bridged, count)
        bridged = bridged + annealing.gains(trace.rows[draws.ravel()], from_fit=False).reshape(draws.shape)
    (points, log_reference), logps = reference.draw(count, rng), np.full(count, -np.inf)
    in_period = (np.abs(points - reference.middles) <= reference.periods / 2) | (reference.periods == 0)
    inside = in_period.all(axis=1) & np.isfinite(log_reference)
    inside[inside] = region(points[inside])
    logps[inside] = density(points[inside])
    if annealing:
        logps[inside] += annealing.gains(points[inside], from_fit=True)
    return estimate_mass(bridged, log_weights(logps, log_reference)), at_states


def _thinned(by_chain: NDArray[Any], most: int) -> NDArray[Any]:
    by_chain = by_chain[:most]
    return by_chain[:, :: -(-by_chain.shape[1] // (most // len(by_chain)))]


def fit_reference(trace: Trace, draws: Integers, labels: Integers, rng: np.random.Generator) -> Reference:
    """Fit each mode of some draws, in the chains' order. Very many modes are taken to be a product over coordinates."""
    periods, fitter = trace.target.periods, trace.integrated.exact if trace.integrated else None
    middles = far_from_seams(trace.rows[draws], periods)
    columns = fitter.hyper if fitter else np.arange(periods.size)
    positions = wrapped_about(trace.rows[draws], middles, periods)[:, columns]
    blocks = [(np.arange(columns.size), groups_of(labels))]
    if labels.max() >= MANY_MODES:
        blocks = _split_coordinates(positions, rng) or blocks
    atlases = [(columns[x], _fit_atlas(positions[:, x], groups)) for x, groups in blocks]
    return Reference(atlases, middles, periods, fitter)


def _split_coordinates(positions: Matrix, rng: np.random.Generator) -> list[tuple[Integers, list[Integers]]]:
    """A block for each coordinate that shows a gap, if any does, and one for the rest, with their groups of draws."""
    parts = [cut_into_pieces(column[:, None], DEPTH, rng).members for column in positions.T]
    blocks = [(np.array([index]), groups) for index, groups in enumerate(parts) if len(groups) > 1]
    whole = np.flatnonzero([len(groups) == 1 for groups in parts])
    return [*blocks, (whole, parts[whole[0]])] if blocks and whole.size else blocks


def _fit_atlas(positions: Matrix, groups: list[Integers]) -> Atlas:
    largest = positions[max(groups, key=len)].std(axis=0)
    usual = np.where(largest > 0, largest, 1e-3 * (1 + np.abs(positions[0])))
    charts, weights = [], []
    for members in groups:
        own, shares = _fit_mode(positions[members[:: 1 + members.size // _MOST_STATES]], usual)
        charts += own
        weights += list(members.size * shares / shares.sum())
    return pack(charts, np.array(weights))


def _fit_mode(states: Matrix, usual: Vector) -> tuple[list[Chart], Vector]:
    """One chart, which may bend, or several plain ones if they predict other states better."""
    spread = states.std(axis=0)
    plain = Chart(states.mean(axis=0), np.where((spread > 0) & (len(states) > 3), spread, usual), 5.0)
    best = [refit_chart(plain, states, bend=True)[0]], np.ones(1)
    if states.shape[1] > LARGEST_MIXTURE_DIMENSION or len(states) < _FEWEST_TO_SPLIT:
        return best
    fitted, held_out = np.split(states, [len(states) * 3 // 4])
    masses, count = np.full(len(fitted), 1 / len(fitted)), effective_count(fitted)

    def score(charts: list[Chart], weights: Vector) -> float:
        return float(np.maximum(mixture_at(pack(charts, weights), held_out)[0], -1e100).mean())

    mixture = refit_mixture([plain], np.ones(1), fitted, masses, count, _ITERATIONS)
    best_score, scores = score(*best), [score(*mixture)]
    for _ in range(_MOST_SPLITS):
        halved = split_charts(*mixture, fitted, masses, np.zeros(len(fitted)), count, plain.scale)
        mixture = refit_mixture(*halved, fitted, masses, count, _ITERATIONS)
        scores.append(score(*mixture))
        if scores[-1] > best_score + 0.02:
            best, best_score = mixture, scores[-1]
        # Halving a ring once gains little.
        if len(scores) > 2 and scores[-1] < scores[-3] + 0.04:
            break
    return best
