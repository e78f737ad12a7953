"""The weights of the modes, their errors, and how the chains moved between them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.stats import chi2

from pymc_intrepid.approximation.autocorrelation import effective_sizes, mean_errors
from pymc_intrepid.base.arrays import Integers, Vector

# Lighter modes are taken to be as autocorrelated as these typically are.
_MOST_ANALYSED = 64
_FALSE_ALARMS = 1e-3


@dataclass(frozen=True, eq=False)
class Tally:
    """The modes' shares of the draws, and what the chains' paths say about them."""

    weights: Vector
    errors: Vector
    crossings: Integers
    visits: Integers  # Draws by chain and mode.
    disputed: NDArray[np.bool_]  # Whether the chains differ on a mode by more than chance allows.


def tally_modes(labels: Integers) -> Tally:
    """Count the draws and crossings of `labels`, which are by chain and draw, with the heaviest mode first."""
    count = int(labels.max()) + 1
    visits = np.array([np.bincount(chain, minlength=count) for chain in labels])
    weights = visits.sum(axis=0) / labels.size
    crossings = np.bincount(labels[:, 1:][np.diff(labels, axis=1) != 0], minlength=count)
    errors, disputed = np.sqrt(weights * (1 - weights) / labels.size), np.zeros(count, bool)
    if count > 1:
        analysed = min(count, _MOST_ANALYSED)
        inside = (labels[..., None] == np.arange(analysed)).astype(float)
        measured = mean_errors(inside)
        errors[analysed:] *= np.median(measured / errors[:analysed])
        errors[:analysed] = measured
        disputed[:analysed] = _disputed(inside, weights[:analysed])
    return Tally(weights, errors, crossings, visits, disputed)


def _disputed(inside: NDArray[np.float64], weights: Vector) -> NDArray[np.bool_]:
    chains, draws, count = inside.shape
    if chains == 1:
        return np.zeros(count, bool)
    shares = inside.mean(axis=1)
    # With each chain's own mean taken out, a disagreement cannot pass for autocorrelation.
    sizes = effective_sizes(inside - shares[:, None]) / chains
    statistic = np.square(shares - weights).sum(axis=0) * sizes / (weights * (1 - weights))
    significant = chi2.sf(statistic, chains - 1) < _FALSE_ALARMS / count
    return significant & (np.ptp(shares, axis=0) > 0.02) & (weights * draws > 5)
