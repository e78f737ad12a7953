"""The exploration move: a new direction and a new radius about the anchor."""

import math
from typing import NamedTuple

import numpy as np

from pymc_intrepid.base import proposals
from pymc_intrepid.base.arrays import Integers, Matrix, Stream, Vector
from pymc_intrepid.kernels.contours import BOX, NUMERICAL, SPHERES, Rays, distance_to_edge, follow_contours
from pymc_intrepid.kernels.jit import inlined, kernel
from pymc_intrepid.kernels.radial import (
    DIRECTIONAL,
    LOG_NORMAL,
    POWER,
    directional_stretch,
    log_normal_stretch,
    power_stretch,
)
from pymc_intrepid.kernels.sphere import (
    TRUNCATED_NORMAL,
    UNIFORM_ANGLES,
    UNIFORM_DIRECTION,
    VON_MISES,
    normalise,
    propose_direction,
)
from pymc_intrepid.kernels.streams import integer, uniform
from pymc_intrepid.kernels.target import Target

SCRATCH_ROWS = 2

# The rows of `Exploration.table`. Those after the unit are whitened: measured from the anchor, in units.
ANCHOR, UNIT, LOWER, UPPER, REFERENCE, SIGMAS = range(6)

# As `Exploration.parent`, this stands for the target's prior.
PRIOR = 0


class Exploration(NamedTuple):
    """Settings of the exploration move. Their Numba type is always the same, so one loop serves all."""

    table: Matrix
    single_share: float  # Of moves that change one coordinate alone.
    pair_share: float
    angular: int
    angular_spread: float  # sigma or kappa
    radial: int
    radial_spread: float  # sigma or log gamma0
    radial_power: float
    contours: int
    parent: int  # The address of a function of `MODEL_SIGNATURE`, for numerical contours.
    parent_data: Integers


def new_exploration(
    anchor: Vector,
    unit: Vector,
    angular: proposals.AngularProposal,
    radial: proposals.RadialProposal,
    *,
    contours: int = SPHERES,
    box: tuple[Vector, Vector] | None = None,
    parent: int = PRIOR,
    parent_data: Integers | None = None,
    blocks: bool = False,
) -> Exploration:
    """`box` holds the corners for BOX contours, and the anchor must lie strictly between them.

    With `blocks`, moves are shared equally between all coordinates, one and two. That takes effect only
    where a block is like the whole: with SPHERES, and a radial proposal that ignores direction.
    """
    dimension = len(anchor)
    table = np.zeros((SIGMAS + 1, dimension))
    table[ANCHOR], table[UNIT], table[REFERENCE, 0] = anchor, unit, 1.0
    if box is not None:
        table[[LOWER, UPPER]] = (np.array(box) - anchor) / unit
    if isinstance(radial, proposals.DirectionalRadial):
        table[SIGMAS] = radial.sigma
    blocks = blocks and contours == SPHERES and not isinstance(radial, proposals.DirectionalRadial)
    share = 1 / min(dimension, 3)
    angular_kind, angular_spread = _angular_settings(angular)
    return Exploration(
        table,
        share if blocks and dimension > 1 else 0.0,
        share if blocks and dimension > 2 else 0.0,
        angular_kind,
        angular_spread,
        *_radial_settings(radial),
        contours,
        parent,
        np.zeros(1, np.int64) if parent_data is None else parent_data,
    )


def default_exploration(anchor: Vector, unit: Vector) -> Exploration:
    """A uniform direction and a log-normal γ, on all, one or two of the whitened coordinates."""
    angular, radial = proposals.UniformDirection(), proposals.LogNormalRadial()
    return new_exploration(anchor, unit, angular, radial, blocks=True)


def _angular_settings(angular: proposals.AngularProposal) -> tuple[int, float]:
    match angular:
        case proposals.UniformDirection():
            return UNIFORM_DIRECTION, 0.0
        case proposals.UniformAngles():
            return UNIFORM_ANGLES, 0.0
        case proposals.TruncatedNormalAngles(sigma):
            return TRUNCATED_NORMAL, sigma
        case proposals.VonMisesAngles(kappa):
            return VON_MISES, kappa


def _radial_settings(radial: proposals.RadialProposal) -> tuple[int, float, float]:
    match radial:
        case proposals.LogNormalRadial(sigma):
            return LOG_NORMAL, sigma, 0.0
        case proposals.UniformRadial(gamma0):
            return POWER, math.log(gamma0), 0.0
        case proposals.PowerRadial(k, gamma0):
            return POWER, math.log(gamma0), k
        case proposals.DirectionalRadial():
            return DIRECTIONAL, 0.0, 0.0


@inlined
def _choose_block(settings: Exploration, dimension: int, stream: Stream) -> tuple[int, int, int]:
    """A block's size, first coordinate and second coordinate. Any further ones follow in order."""
    chance = uniform(stream)
    if chance >= settings.single_share + settings.pair_share or dimension == 1:
        return dimension, 0, 1
    first = integer(stream, dimension)
    second = integer(stream, dimension - 1)
    return 1 if chance < settings.single_share else 2, first, second + (second >= first)


@inlined
def _coordinate(slot: int, first: int, second: int) -> int:
    return slot if slot > 1 else (second if slot == 1 else first)


@kernel
def propose_exploration(
    position: Vector,
    candidate: Vector,
    settings: Exploration,
    target: Target,
    stream: Stream,
    scratch: Matrix,
) -> float:
    """Fill `candidate` and return log Γ + log A. After -inf, reject without looking at the candidate.

    It never calls T, but numerical contours overwrite `target.point`.
    """
    table = settings.table
    size, first, second = _choose_block(settings, position.size, stream)
    current, proposed = scratch[0][:size], scratch[1][:size]
    for index in range(position.size):
        candidate[index] = position[index]
    for slot in range(size):
        index = _coordinate(slot, first, second)
        current[slot] = (position[index] - table[ANCHOR, index]) / table[UNIT, index]
    radius = normalise(current)
    if not 0.0 < radius < math.inf:
        return -math.inf

    log_angular = propose_direction(current, proposed, settings.angular, settings.angular_spread, stream)
    if settings.radial == LOG_NORMAL:
        log_gamma, log_radial = log_normal_stretch(stream, settings.radial_spread, size)
    elif settings.radial == POWER:
        log_gamma, log_radial = power_stretch(stream, settings.radial_power, settings.radial_spread)
    else:
        log_gamma, log_radial = directional_stretch(stream, table[SIGMAS], current, proposed)

    # In every case Γ = Q/γ² · (r_c/r_s)^d · (d log r_c / d log r_s).
    log_growth, log_slope = log_gamma, 0.0
    if settings.contours == BOX:
        reach = distance_to_edge(proposed, table[LOWER], table[UPPER])
        log_growth += math.log(reach / distance_to_edge(current, table[LOWER], table[UPPER]))
    elif settings.contours == NUMERICAL:
        address = target.prior if settings.parent == PRIOR else settings.parent
        data = target.data if settings.parent == PRIOR else settings.parent_data
        rays = Rays(address, data, table[ANCHOR], table[UNIT], target.point)
        found, log_slope = follow_contours(
            rays, table[REFERENCE], current, proposed, radius, math.exp(log_gamma)
        )
        log_growth = math.log(found / radius)
    log_correction = log_angular + log_radial - 2.0 * log_gamma + size * log_growth + log_slope
    if not abs(log_correction) < math.inf:
        return -math.inf

    new_radius = radius * math.exp(log_growth)
    for slot in range(size):
        index = _coordinate(slot, first, second)
        candidate[index] = table[ANCHOR, index] + table[UNIT, index] * new_radius * proposed[slot]
    return log_correction
