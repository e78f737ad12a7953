"""The weights of the modes, their errors, and how the chains moved between them."""

from dataclasses import dataclass

import arviz as az
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.stats import chi2

from pymc_intrepid.base.arrays import Integers, Vector

# Lighter modes are taken to be as autocorrelated as these typically are.
_MOST_ANALYSED = 64
_FEWEST_DRAWS = 8
_FALSE_ALARMS = 1e-3
# Waves over all chains, and the effective draws that each must span. Quicker ones would also pick up the
# strata's lags, which do not add up in a mean.
_WAVES, _DRAWS_IN_A_WAVE = 8, 40


@dataclass(frozen=True, eq=False)
class Tally:
    weights: Vector
    errors: Vector
    crossings: Integers
    visits: Integers  # Draws by chain and mode.
    disputed: NDArray[np.bool_]  # Whether the chains differ on a mode by more than chance allows.


def effective_sizes(series: NDArray[np.float64]) -> Vector:
    """For the mean of each column of (chain, draw, column), and never more than the number of draws."""
    chains, draws, columns = series.shape
    if draws < _FEWEST_DRAWS:
        return np.full(columns, float(chains))
    with np.errstate(all="ignore"):
        sizes = az.ess(xr.Dataset({"series": (("chain", "draw", "column"), series)}), method="mean")["series"]
    return np.clip(np.nan_to_num(np.asarray(sizes), nan=1.0), 1, chains * draws)


def mean_errors(series: NDArray[np.float64]) -> Vector:
    """The larger of the errors that autocorrelation and the spread of the chains' means imply."""
    chains, draws, _ = series.shape
    sizes, waves = effective_sizes(series), -(-_WAVES // chains)
    within = series.var(axis=(0, 1)) / sizes
    if (quick := sizes >= _DRAWS_IN_A_WAVE * waves * chains).any():
        # Stratified draws beat independent ones, by more than sums of autocorrelations can show. The slowest
        # waves of a quickly mixing series vary just as its mean does. Cosines alone would count its ends twice.
        slowest = np.fft.rfft(series[..., quick], axis=1, norm="ortho")[:, 1 : 1 + waves]
        within[quick] = np.square(np.abs(slowest)).mean(axis=(0, 1)) / (chains * draws)
    between = series.mean(axis=1).var(axis=0, ddof=1) / chains if chains > 1 else 0.0
    return np.sqrt(np.maximum(within, between))


def tally_modes(labels: Integers) -> Tally:
    """`labels` are by chain and draw, with the heaviest mode first."""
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
    return (
        (chi2.sf(statistic, chains - 1) < _FALSE_ALARMS / count)
        & (np.ptp(shares, axis=0) > 0.02)
        & (weights * draws > 5)
    )
