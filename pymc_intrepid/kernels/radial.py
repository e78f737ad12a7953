"""Proposals of γ, the factor that stretches the radius.

Each returns log γ and log Q, where Q is the density of 1/γ in the reverse move over that of γ in this one.
"""

import math

from pymc_intrepid.base.arrays import Stream, Vector
from pymc_intrepid.kernels.jit import inlined, kernel
from pymc_intrepid.kernels.streams import normal, uniform

LOG_NORMAL, POWER, DIRECTIONAL = range(3)


@inlined
def log_normal_stretch(stream: Stream, sigma: float, dimension: int) -> tuple[float, float]:
    log_gamma = sigma / math.sqrt(dimension) * normal(stream)
    return log_gamma, 2.0 * log_gamma


@kernel
def power_stretch(stream: Stream, k: float, log_gamma0: float) -> tuple[float, float]:
    """Density ∝ γ^(k/2), so log γ is a truncated exponential. Counting from its heavy end cannot overflow."""
    rate = 0.5 * k + 1.0
    share = uniform(stream)
    if rate == 0.0:
        log_gamma = (2.0 * share - 1.0) * log_gamma0
    else:
        fall = math.log1p(share * math.expm1(-2.0 * abs(rate) * log_gamma0))
        log_gamma = math.copysign(log_gamma0, rate) + fall / rate
    return log_gamma, -k * log_gamma


@kernel
def directional_stretch(
    stream: Stream, sigmas: Vector, current: Vector, proposed: Vector
) -> tuple[float, float]:
    """Log-normal, with a variance set by the direction that the move arrives along."""
    forward, backward = 0.0, 0.0
    for index in range(sigmas.size):
        weight = sigmas[index] * sigmas[index] / sigmas.size
        forward += weight * proposed[index] * proposed[index]
        backward += weight * current[index] * current[index]
    score = normal(stream)
    log_gamma = math.sqrt(forward) * score
    ratio = forward / backward
    return log_gamma, 2.0 * log_gamma + 0.5 * (math.log(ratio) + score * score * (1.0 - ratio))
