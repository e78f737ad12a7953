"""Bridge sampling (Meng and Wong, 1996): a target's mass, from its ratios to a normalised approximation.

`at_states` are the log ratios at states of chains, and `at_draws` those at independent draws from the approximation.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, log_expit

from pymc_intrepid.approximation.autocorrelation import effective_sizes, mean_errors
from pymc_intrepid.approximation.importance import effective_share, log_mean_exp
from pymc_intrepid.base.arrays import Matrix, Vector

_FAR = 1e12


@dataclass(frozen=True)
class Mass:
    """A bridge's estimate of a log mass, and how far it can be trusted."""

    log_mass: float
    error: float
    support: float  # How many independent points carry the estimate, on its thinner side.
    consistent: bool  # Whether other bridges agree, as they must if the draws come from the target.


@dataclass(frozen=True, eq=False)
class Bridge:
    """A bridge of the optimal form. Any `pivot` is valid. The ratios are less `middle`, to keep them precise."""

    at_states: Vector
    at_draws: Vector
    middle: float
    pivot: float

    @cached_property
    def drawn(self) -> Vector:
        """The logs of the terms that the draws contribute."""
        return log_expit(self.at_draws - self.pivot)

    @cached_property
    def visited(self) -> Vector:
        return log_expit(self.pivot - self.at_states)

    @property
    def log_mass(self) -> float:
        return self.middle + self.pivot + log_mean_exp(self.drawn) - log_mean_exp(self.visited)


def optimal_bridge(at_states: Vector, at_draws: Vector, effective_states: float) -> Bridge:
    """The bridge whose pivot gives the least variance. Some draw's ratio must be finite."""
    # A bent chart's rare draw can overflow, so that neither density means anything there.
    finite = np.isfinite(at_draws)
    middle = float(np.median(at_draws[finite]))
    at_states = np.clip(at_states - middle, -_FAR, _FAR)
    at_draws = np.where(finite & (at_draws - middle > -_FAR), np.minimum(at_draws - middle, _FAR), -np.inf)
    log_odds = np.log(at_draws.size / effective_states)

    def imbalance(pivot: float) -> float:
        trial = Bridge(at_states, at_draws, middle, pivot)
        return log_mean_exp(trial.drawn) - log_mean_exp(trial.visited) + log_odds

    lowest = min(at_states.min(), at_draws[at_draws > -np.inf].min()) - 50
    highest = max(at_states.max(), at_draws.max()) + 50
    return Bridge(at_states, at_draws, middle, brentq(imbalance, lowest, highest, xtol=1e-6, maxiter=500))


def estimate_mass(at_states: Matrix, at_draws: Vector, *, chained: bool = False) -> Mass:
    """The target's mass with its error (Frühwirth-Schnatter, 2004), which depends on how the chains mixed.

    `at_states` are by chain and draw. With `chained`, the approximation's draws come from a chain too.
    """
    if not np.isfinite(at_draws).any():
        return Mass(np.nan, np.inf, 0.0, consistent=False)
    ranks = at_states.ravel().argsort().argsort().reshape(*at_states.shape, 1)
    bridge = optimal_bridge(at_states.ravel(), at_draws, effective_sizes(ranks.astype(float))[0])
    low, high = (replace(bridge, pivot=bridge.log_mass - bridge.middle + shift) for shift in (-2, 2))
    (error, support), (low_error, _), (high_error, _) = (
        _error_and_support(x, len(at_states), chained) for x in (bridge, low, high)
    )
    consistent = abs(high.log_mass - low.log_mass) < 0.03 + 4 * np.hypot(low_error, high_error)
    return Mass(bridge.log_mass, error, support, bool(consistent))


def _error_and_support(bridge: Bridge, chains: int, chained: bool) -> tuple[float, float]:
    drawn, visited = bridge.drawn, bridge.visited
    terms = np.exp(visited - log_mean_exp(visited)).reshape(chains, -1, 1)
    weights = np.exp(drawn - log_mean_exp(drawn))
    correlated = chained and np.ptp(weights) > 1e-9
    count = effective_sizes(weights.reshape(1, -1, 1))[0] if correlated else drawn.size
    variance = weights.var() / count + mean_errors(terms)[0] ** 2
    support = min(effective_share(drawn) * count, effective_share(visited) * effective_sizes(terms)[0])
    return float(np.sqrt(variance)), float(support)


def bridged_log_mass(at_states: Vector, at_draws: Vector) -> float:
    """The log mass by a rough approximation. If the two hardly overlap, the states' ratios are taken as normal."""
    at_states = np.minimum(at_states, 1e100)
    middle, spread = float(np.median(at_states)), robust_spread(at_states)
    if not expit(at_draws[np.isfinite(at_draws)] - middle).sum() > 1e-3 * at_draws.size:
        return middle
    bridge = optimal_bridge(at_states, at_draws, at_draws.size)
    overlapping = np.exp(log_mean_exp(bridge.drawn)) > 0.05
    return max(-np.inf if overlapping else middle - min(0.5 * spread**2, 3 * spread), bridge.log_mass)


def jump_fit(at_states: Vector, at_draws: Vector) -> float:
    """The harmonic mean of the chance that an independent jump leaves a state: places that stick count most."""
    if not at_draws.size or not at_states.size:
        return 0.0
    states, draws = at_states[:: 1 + at_states.size // 600], at_draws[:: 1 + at_draws.size // 150]
    with np.errstate(invalid="ignore"):
        chances = np.nan_to_num(np.exp(np.minimum(draws - states[:, None], 0))).mean(axis=1)
    return float(1 / np.mean(1 / np.maximum(chances, 0.02 * chances.mean() + 1e-12)))


def robust_spread(values: Vector) -> float:
    """Half the range of the middle 68% of the values, which is a normal's standard deviation."""
    low, high = np.sort(values)[[values.size * 16 // 100, values.size * 84 // 100]]
    return float(high - low) / 2 if high > low else 0.0
