"""A normalised density that resembles the posterior, for bridge sampling to measure it against."""

from dataclasses import dataclass

import numpy as np

from pymc_intrepid.analysis.cuts import cut_into_pieces, groups_of
from pymc_intrepid.analysis.diagnostics import MANY_MODES
from pymc_intrepid.approximation.fitting import effective_count, refit_chart
from pymc_intrepid.approximation.mixture import LARGEST_MIXTURE_DIMENSION, refit_mixture, split_charts
from pymc_intrepid.approximation.valleys import DEPTH
from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.charts import Chart
from pymc_intrepid.kernels.atlas import Atlas, mixture_at, mixture_draws, pack
from pymc_intrepid.kernels.streams import new_stream

_MOST_STATES = 4000
_FEWEST_TO_SPLIT = 200
_MOST_SPLITS = 8
_ITERATIONS = 5


@dataclass(frozen=True, eq=False)
class Reference:
    """Independent blocks of coordinates, each with a mixture of charts."""

    blocks: list[tuple[Integers, Atlas]]

    def log_density(self, positions: Matrix) -> Vector:
        return np.sum([mixture_at(atlas, positions[:, block])[0] for block, atlas in self.blocks], axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> Matrix:
        positions = np.empty((count, sum(block.size for block, _ in self.blocks)))
        for block, atlas in self.blocks:
            positions[:, block] = mixture_draws(atlas, count, new_stream(int(rng.integers(2**63))))[0]
        return positions


def fit_reference(positions: Matrix, labels: Integers, rng: np.random.Generator) -> Reference:
    """`positions` are in the chains' order. Very many modes are taken to be a product over coordinates."""
    coordinates = np.arange(positions.shape[1])
    if labels.max() < MANY_MODES:
        return Reference([(coordinates, _fit_atlas(positions, groups_of(labels)))])
    parts = [cut_into_pieces(positions[:, [index]], DEPTH, rng).members for index in coordinates]
    blocks = [(coordinates[[index]], groups) for index, groups in enumerate(parts) if len(groups) > 1]
    whole = np.flatnonzero([len(groups) == 1 for groups in parts])
    if whole.size:
        blocks.append((whole, groups_of(labels) if not blocks else parts[whole[0]]))
    return Reference([(block, _fit_atlas(positions[:, block], groups)) for block, groups in blocks])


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
