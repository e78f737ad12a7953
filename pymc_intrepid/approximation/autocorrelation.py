"""What the draws of Markov chains are worth, and the errors of their means."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_intrepid.base.arrays import Vector

_FEWEST_DRAWS = 8
# Waves over all chains, and the effective draws that each must span. Quicker ones would also pick up the
# strata's lags, which do not add up in a mean.
_WAVES, _DRAWS_IN_A_WAVE = 8, 40


def effective_sizes(series: NDArray[np.float64]) -> Vector:
    """ArviZ's effective sample size for the mean of each column of (chain, draw, column), at most the draws."""
    import arviz as az  # Slow to import.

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
