"""Whether an emulator foretells outputs far from the best peak. Only then can it search for the other peaks."""

import numpy as np

from pymc_intrepid.approximation.fitting import principal_axes
from pymc_intrepid.base.arrays import Matrix
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.options import MINOR
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.emulation.climbing import Summit
from pymc_intrepid.emulation.peaks import Simulate
from pymc_intrepid.emulation.training import Training

# An emulator sees far if its squared error there is under this share of the squared change in the outputs.
_UNEXPLAINED = 0.1
_ENDS = 0.07, 0.93  # The prior's quantiles along a line.


def far_points(real: Problem, summit: Summit, posterior: Matrix, prior: Matrix) -> Matrix:
    """Pairs of them, given draws of the emulated posterior and of the prior. The last pair are such prior draws.

    Each coordinate is tried alone, or a smooth trend in one could hide an oscillation in another. So is the
    posterior's longest axis, since the steep walls of a valley hide a second peak on its floor.
    """
    spread = summit.costly * (posterior - posterior.mean(axis=0)) / real.unit
    axes, variances = principal_axes(spread)
    lines = np.vstack([np.eye(real.dimension)[summit.costly], axes[variances.argmax()]])
    ends = np.quantile((prior - summit.position) / real.unit @ lines.T, _ENDS, axis=0).T
    along = summit.position + np.concatenate(ends[..., None] * lines[:, None]) * real.unit
    anywhere = np.where(summit.costly, prior[-2:], summit.position)
    return wrapped(np.vstack([along, anywhere]), real.target.periods)


def sees_far(training: Training, simulate: Simulate, summit: Summit, points: Matrix) -> bool:
    """Whether it foretells how the outputs change from the summit to each pair of points, which it then trains on."""
    logps, simulations = simulate(points)
    squares = np.zeros((len(points), 2))
    for row in np.flatnonzero((logps > -np.inf) & (logps < summit.logp - MINOR)):
        squares[row] = training.error_and_change(simulations[row], summit.runs)
    training.add(points, logps, simulations)
    errors, changes = squares.reshape(-1, 2, 2).sum(axis=1).T
    return bool((errors <= _UNEXPLAINED * changes).all())
