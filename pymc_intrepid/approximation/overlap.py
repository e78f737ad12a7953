"""What log ratios of the target to a chart or a mixture say about its fit and the target's mass.

`at_states` are the ratios at states of a chain, and `at_draws` those at the chart's own draws.
"""

import numpy as np

from pymc_intrepid.base.arrays import Vector


def log_mean_exp(values: Vector) -> float:
    highest = float(values.max(initial=-np.inf))
    return highest + float(np.log(np.exp(values - highest).mean())) if highest > -np.inf else highest


def log_weights(logps: Vector, log_charts: Vector) -> Vector:
    """Far from its centre a bent chart can overflow, and a draw from there has no weight."""
    return np.where(np.isfinite(log_charts), logps - np.nan_to_num(log_charts), -np.inf)


def effective_share(at_draws: Vector) -> float:
    """The effective share of draws under importance weighting."""
    mean = log_mean_exp(at_draws)
    return float(np.exp(2 * mean - log_mean_exp(2 * at_draws))) if mean > -np.inf else 0.0


def jump_fit(at_states: Vector, at_draws: Vector) -> float:
    """The harmonic mean of the chance that an independent jump leaves a state: places that stick count most."""
    if not at_draws.size or not at_states.size:
        return 0.0
    states, draws = at_states[:: 1 + at_states.size // 600], at_draws[:: 1 + at_draws.size // 150]
    with np.errstate(invalid="ignore"):
        chances = np.nan_to_num(np.exp(np.minimum(draws - states[:, None], 0))).mean(axis=1)
    return float(1 / np.mean(1 / np.maximum(chances, 0.02 * chances.mean() + 1e-12)))


def robust_spread(values: Vector) -> float:
    low, high = np.sort(values)[[values.size * 16 // 100, values.size * 84 // 100]]
    return float(high - low) / 2 if high > low else 0.0
