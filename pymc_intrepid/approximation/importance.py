"""Importance sampling: draws from a mixture of charts, and what their weights say about the target."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_intrepid.base.arrays import Integers, Matrix, Stream, Vector
from pymc_intrepid.kernels.atlas import Atlas, mixture_draws

_SHORTEST_TAIL = 5  # That ArviZ will fit. It takes a fifth of the weights at most.
# Above this Pareto shape, most samples understate both the mean weight and its error.
_HEAVY_SHAPE, _HEAVY_MASS = 0.7, 0.1


@dataclass(frozen=True, eq=False)
class Weights:
    """The importance weights of a sample, held as logs. A draw where the target is zero has a log of -inf."""

    logs: Vector

    @cached_property
    def log_mean(self) -> float:
        """The log of the mean weight, which estimates the target's log mass."""
        return log_mean_exp(self.logs)

    @cached_property
    def effective_share(self) -> float:
        """The share of the draws that they are worth as equally weighted ones, by Kish's formula."""
        return effective_share(self.logs)

    @property
    def effective_count(self) -> float:
        return self.effective_share * self.logs.size

    @cached_property
    def normalised(self) -> Vector:
        """The weights as shares of their sum, or zeros if no draw has any weight."""
        return softmax(self.logs) if self.log_mean > -np.inf else np.zeros(self.logs.size)

    @property
    def tail_shape(self) -> float:
        """The Pareto shape k of the positive weights, by ArviZ's PSIS (Vehtari and others, 2024).

        It is NaN if they are too few to fit, or if the heaviest are tied, so that there is no tail.
        """
        logs = np.sort(self.logs[self.logs > -np.inf])
        tail = int(min(logs.size / 5, 3 * np.sqrt(logs.size)))
        if tail < _SHORTEST_TAIL or logs[-_SHORTEST_TAIL] - logs[-tail - 1] < 1e-9:
            return np.nan
        with np.errstate(all="ignore"):
            return _pareto_shape(logs - logs[-1])

    @property
    def heavy_tailed(self) -> bool:
        """Whether a few weights dominate, by the largest or by the shape of their tail."""
        return bool(self.normalised.max() > _HEAVY_MASS or self.tail_shape > _HEAVY_SHAPE)

    def resampled(self, count: int, rng: np.random.Generator) -> Integers:
        """The indices of `count` draws, each as often as its weight deserves. Some draw must have weight."""
        return resampled(self.normalised, count, rng)


class ImportanceSample(NamedTuple):
    """Independent draws from a mixture of charts, with the target's log density and a weight for each."""

    draws: Matrix
    logps: Vector
    weights: Weights


def importance_sample(
    log_density: Callable[[Matrix], Vector], atlas: Atlas, count: int, stream: Stream
) -> ImportanceSample:
    """Draw from the mixture, and evaluate the target at all the draws in one batch."""
    draws, log_charts = mixture_draws(atlas, count, stream)
    logps = log_density(draws)
    return ImportanceSample(draws, logps, Weights(log_weights(logps, log_charts)))


def log_weights(logps: Vector, log_charts: Vector) -> Vector:
    """The log ratios of the target to the charts. A draw so far out that a bent chart overflows has no weight."""
    return np.where(np.isfinite(log_charts), logps - np.nan_to_num(log_charts), -np.inf)


def log_mean_exp(values: Vector) -> float:
    highest = float(values.max(initial=-np.inf))
    return highest + float(np.log(np.exp(values - highest).mean())) if highest > -np.inf else highest


def effective_share(logs: Vector) -> float:
    """The share of draws with these log weights that they are worth as equally weighted ones."""
    mean = log_mean_exp(logs)
    return float(np.exp(2 * mean - log_mean_exp(2 * logs))) if mean > -np.inf else 0.0


def truncated(logs: Vector) -> Vector:
    """The log weights, with the heaviest √n brought down to the lightest of them."""
    return np.minimum(logs, np.sort(logs)[-int(np.sqrt(logs.size))])


def resampled(weights: Vector, count: int, rng: np.random.Generator) -> Integers:
    """The indices that systematic resampling picks, in random order."""
    totals = np.cumsum(weights)
    return rng.permutation(np.searchsorted(totals, totals[-1] * (rng.random() + np.arange(count)) / count))


def _pareto_shape(logs: Vector) -> float:
    import arviz as az  # Slow to import.

    if hasattr(az, "psislw"):
        return float(az.psislw(logs)[1])
    from arviz_stats.base import array_stats

    # ArviZ 1 keeps PSIS in its array interface, which takes log likelihoods: the log weights' negatives.
    shape = float(array_stats.psislw(-logs)[1])
    # Its fit fails where most of the tail underflows beside the heaviest weight.
    return np.inf if np.isnan(shape) and logs[-5 * _SHORTEST_TAIL] < np.log(np.finfo(float).tiny) else shape
