"""Problems whose likelihood runs a Python function, as an engineer's would."""

from dataclasses import replace

import numpy as np
import pymc as pm
from scipy.linalg import eigvalsh_tridiagonal

from pymc_intrepid.gallery import building as two_storeys
from pymc_intrepid.gallery import dosing
from pymc_intrepid.gallery.answers import Answer
from pymc_intrepid.gallery.problem import Problem
from pymc_intrepid.model.graph.simulator import black_box


def _shear_eigenvalues(stiffness: np.ndarray, masses: np.ndarray) -> np.ndarray:
    if not np.isfinite(stiffness).all():
        return np.full(stiffness.size, np.nan)
    diagonal = (stiffness + np.append(stiffness[1:], 0)) / masses
    return eigvalsh_tridiagonal(diagonal, -stiffness[1:] / np.sqrt(masses[1:] * masses[:-1]))


@black_box(shape=2)
def _frame_eigenvalues(x: np.ndarray) -> np.ndarray:
    return _shear_eigenvalues(two_storeys.NOMINAL_STIFFNESS * x, np.array(two_storeys.MASSES))


@black_box(shape=dosing.HOURS.size)
def _log_concentration(ka: float, ke: float, volume: float) -> np.ndarray:
    with np.errstate(all="ignore"):
        return dosing.log_amount(ka, ke, np) - np.log(volume)


@black_box(shape=4)
def _frequencies(theta: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(_shear_eigenvalues(1500 * theta, np.ones(8))[:4])) / (2 * np.pi)


def simulated_frame() -> Problem:
    """`frame`, with its eigenvalues from a solver."""
    with pm.Model() as model:
        x = pm.LogNormal("x", two_storeys.PRIOR_MU, two_storeys.PRIOR_SIGMA)
        ratios = _frame_eigenvalues(x) / (2 * np.pi * np.array(two_storeys.MEASURED_FREQUENCIES)) ** 2
        pm.Potential("frequencies", -((ratios - 1) ** 2) / (2 * two_storeys.NOISE**2))
    return replace(two_storeys.frame(), name="simulated_frame", model=model)


def simulated_flip_flop() -> Problem:
    """`flip_flop`, with its concentrations from a Python function."""
    with pm.Model() as model:
        rates = (pm.LogNormal(name, mu, 1) for name, mu in dosing.PRIOR_MU.items())
        pm.Normal("log_concentration", _log_concentration(*rates), dosing.NOISE, observed=dosing.measured())
    return replace(dosing.flip_flop(), name="simulated_flip_flop", model=model)


def eight_storeys() -> Problem:
    """A shear building whose third storey is damaged, seen through four frequencies. It has one region.

    Its moments come from a long run of MCMC, and are good to about a fiftieth of a standard deviation.
    """
    measured = _frequencies(np.array([1, 1, 0.45, 1, 1, 1, 1, 1]))
    with pm.Model() as model:
        theta = pm.LogNormal("theta", 0, 0.3, shape=8)
        pm.Normal("frequencies", _frequencies(theta), 0.01 * measured, observed=measured)
    means = {"theta": [0.958, 0.932, 0.578, 0.894, 0.970, 1.231, 1.157, 0.909]}
    variances = {"theta": np.square([0.236, 0.220, 0.099, 0.255, 0.212, 0.293, 0.277, 0.232])}
    answer = Answer([1.0], None, means, variances)
    return Problem("eight_storeys", model, lambda draws: draws["theta"][..., :1] > 0, lambda: answer)
