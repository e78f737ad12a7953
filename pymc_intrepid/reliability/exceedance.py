"""The probability of a margin at or below each threshold, from the levels and the final sample together.

A safe draw is weighed against every sample that might have produced it, as in multiple importance sampling.
So the final sample governs the curve as far as it reaches, the levels govern the rest, and the two ends are
held at 1 and at the probability of failure.
"""

import numpy as np
import pandas as pd

from pymc_intrepid.base.arrays import Vector
from pymc_intrepid.reliability.estimate import Estimate, Overlap
from pymc_intrepid.reliability.levels import CORRELATION, Population
from pymc_intrepid.reliability.margin import LARGEST_MARGIN
from pymc_intrepid.reliability.samples import Failures

# The curve stops where fewer draws than this lie beyond it.
_FEWEST_BEYOND = 10
_LEAST_SHARE = 1e-6  # Of the failures. No sample is aimed at those that are rarer still.
_REPLICATES = 40
_REVIEWS = 4
_LEAST_MASS = 1e-200
_MOST_ITERATIONS, _TOLERANCE = 300, 1e-3


class _SafeDraws:
    """These are the safe draws by rising margin. Each one's source is its level, or else the final sample."""

    def __init__(self, populations: list[Population], overlap: Overlap | None) -> None:
        own = np.empty(0) if overlap is None else overlap.margins
        margins = np.concatenate([*(x.margins for x in populations), own])
        first_own = populations[0].family_count
        families = np.concatenate([*(x.families for x in populations), first_own + np.arange(own.size)])
        sources = np.repeat(np.arange(len(populations) + 1), [*map(len, populations), own.size])
        order = np.argsort(margins)[np.count_nonzero(margins <= 0) :]
        self.margins, self._families, self._sources = margins[order], families[order], sources[order]
        self._rates = np.zeros(order.size) if overlap is None else overlap.rates[order]
        self.family_count = first_own + own.size
        thresholds = np.array([x.threshold for x in populations])
        self._ends = np.searchsorted(self.margins, thresholds, side="right")
        self._deepest = np.searchsorted(-thresholds, -self.margins, side="right") - 1

    def masses(self, total: float, worths: Vector, counts: Vector, guess: Vector) -> tuple[Vector, Vector]:
        """The safe mass up to each draw, and up to each level, for which there is a `guess`.

        A level's draws have these `worths`, and each family counts this often.
        """
        amounts = np.append(worths, 1.0)[self._sources] * counts[self._families]
        sizes = np.bincount(self._sources, amounts, len(guess) + 1)[:-1]
        for _ in range(_MOST_ITERATIONS):
            sums = np.cumsum(amounts / (self._rates + np.cumsum(sizes / guess)[self._deepest]))
            masses = np.append(0.0, total * sums / sums[-1])
            last, guess = guess, np.maximum(masses[self._ends], _LEAST_MASS)
            if np.abs(np.log(guess / last)).max() < _TOLERANCE:
                break
        return masses[1:], guess


def _safe_side(
    populations: list[Population], overlap: Overlap | None, probability: float, error: float
) -> tuple[Vector, Vector, Vector]:
    """Thresholds, probabilities, and relative errors by a Bayesian bootstrap of the families."""
    draws = _SafeDraws(populations, overlap)
    if not draws.margins.size or probability == 1:
        return np.empty(0), np.empty(0), np.empty(0)
    own = np.maximum([x.probability * (x.margins > 0).mean() for x in populations], _LEAST_MASS)
    variances = CORRELATION * np.array([x.squared_error for x in populations])
    usual, once = np.where(variances > 0, 1 / CORRELATION, 1.0), np.ones(draws.family_count)
    trusting, guess = draws.masses(1 - probability, usual, once, own)
    # A level that is further off than chance allows has lost a region, and counts for less.
    for _ in range(_REVIEWS):
        surprises = np.log(guess / own) ** 2 / np.where(variances > 0, variances, np.inf)
        worths = usual / np.maximum(surprises, 1.0)
        masses, guess = draws.masses(1 - probability, worths, once, guess)
    curve = probability + masses
    rng, squares = np.random.default_rng(0), np.log((probability + trusting) / curve) ** 2
    for _ in range(_REPLICATES):
        start = min(probability * np.exp(error * rng.standard_normal()), 1.0)
        other = draws.masses(1 - start, worths, rng.standard_exponential(draws.family_count), guess)[0]
        squares += np.log((start + other) / curve) ** 2 / _REPLICATES
    return draws.margins, curve, np.sqrt(squares)


def _failing_side(failures: Failures, probability: float, error: float) -> tuple[Vector, Vector, Vector]:
    order = np.argsort(failures.margins)
    masses = failures.masses[order]
    shares, squares = np.maximum(masses.cumsum(), 1e-150), np.square(masses).cumsum()
    # Correlation, which the whole sample's error shows, is taken to act alike on any part of it.
    independent = len(np.unique(failures.families)) == len(failures)
    inflation = 1.0 if independent else max(error**2 / squares[-1], 1.0)
    variances = (squares * (1 - shares) ** 2 + (squares[-1] - squares) * shares**2) / shares**2
    kept, errors = shares > _LEAST_SHARE, np.sqrt(error**2 + inflation * variances)
    return failures.margins[order][kept], probability * shares[kept], errors[kept]


def exceedance_table(estimate: Estimate) -> pd.DataFrame:
    """Tabulate the curve from the levels above 0. An upper bound plays no part in it."""
    parts, probability, error = [], 0.0, 0.0
    if estimate.failures is not None:
        probability, error = estimate.probability, estimate.relative_error
        parts.append(_failing_side(estimate.failures, probability, error))
    parts.append(_safe_side(estimate.populations, estimate.overlap, probability, error))
    columns = ["threshold", "probability", "relative_error"]
    table = pd.DataFrame(np.hstack(parts).T, columns=columns).iloc[_FEWEST_BEYOND - 1 :]
    table = table[table["threshold"].abs() < LARGEST_MARGIN]
    return table.drop_duplicates("threshold", keep="last").reset_index(drop=True)
