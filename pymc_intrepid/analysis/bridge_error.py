"""A bridge's estimate with its error (Frühwirth-Schnatter, 2004), which depends on how the chains mixed."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_intrepid.analysis.weights import effective_sizes, mean_errors
from pymc_intrepid.approximation.bridge import Bridge, optimal_bridge
from pymc_intrepid.approximation.importance import effective_share, log_mean_exp
from pymc_intrepid.base.arrays import Matrix, Vector


@dataclass(frozen=True)
class Mass:
    log_mass: float
    error: float
    support: float  # How many independent points carry the estimate, on its thinner side.
    consistent: bool  # Whether other bridges agree, as they must if the draws come from the target.


def estimate_mass(at_states: Matrix, at_draws: Vector, *, chained: bool = False) -> Mass:
    """From log ratios of the target to a reference: at states, by chain and draw, and at the reference's draws.

    With `chained`, those draws come from a chain too.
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
    count = (
        effective_sizes(weights.reshape(1, -1, 1))[0] if chained and np.ptp(weights) > 1e-9 else drawn.size
    )
    variance = weights.var() / count + mean_errors(terms)[0] ** 2
    support = min(effective_share(drawn) * count, effective_share(visited) * effective_sizes(terms)[0])
    return float(np.sqrt(variance)), float(support)
