"""Jumps: independent, transported, and by coordinate."""

import math
from typing import NamedTuple

from pymc_intrepid.base.arrays import Integers, Vector
from pymc_intrepid.kernels.atlas import (
    Atlas,
    draw_from_chart,
    to_position,
    to_standard,
)
from pymc_intrepid.kernels.jit import inlined, kernel
from pymc_intrepid.kernels.streams import choose, gamma, normal, uniform
from pymc_intrepid.kernels.target import Target, log_density
from pymc_intrepid.kernels.vectors import copy
from pymc_intrepid.kernels.walker import (
    CANDIDATE,
    LOGP,
    SPARE,
    STANDARD,
    Walker,
    log_share_ratio,
    mixture_here,
    mixture_there,
    pick_chart,
    settle,
)

_COMPONENT_DEGREES = 7.0


class PackedMarginals(NamedTuple):
    """`charts.Marginals`, in a form that Numba takes."""

    coordinates: Integers
    starts: Integers
    centres: Vector
    widths: Vector
    weights: Vector


@inlined
def _chart_across(atlas: Atlas, walker: Walker) -> int:
    """A chart from the half of the circle of weights that lies opposite the position's own chart.

    The turn is as likely one way as the other, so this choice is reversible for the mixture, as a fresh one is.
    """
    source = pick_chart(atlas, walker)
    place = atlas.arcs[source] + atlas.weights[source] * uniform(walker.stream)
    place += 0.25 + 0.5 * uniform(walker.stream)
    place -= place >= 1.0
    chosen = source
    for chart in range(atlas.arcs.size):
        if 0.0 <= place - atlas.arcs[chart] < atlas.weights[chart]:
            chosen = chart
    return chosen


@kernel
def independent_jump(target: Target, atlas: Atlas, walker: Walker, antithetic: bool) -> bool:
    """A fresh draw from the charts' mixture. If `antithetic`, modes tend to alternate, which sharpens weights."""
    candidate = walker.work[CANDIDATE]
    across = antithetic and atlas.weights.size > 1
    chart = _chart_across(atlas, walker) if across else choose(walker.stream, atlas.weights)
    draw_from_chart(atlas, chart, walker.stream, candidate, walker.work[SPARE:])
    logp = log_density(target, candidate)
    log_ratio = logp - walker.values[LOGP]
    if logp > -math.inf:
        log_ratio += mixture_here(atlas, walker) - mixture_there(atlas, walker)
    return settle(walker, logp, log_ratio)


@inlined
def _weight_outside(atlas: Atlas, mode: int) -> float:
    total = 0.0
    for chart in range(atlas.weights.size):
        if atlas.modes[chart] != mode:
            total += atlas.weights[chart]
    return total


@kernel
def transport_jump(target: Target, atlas: Atlas, walker: Walker) -> bool:
    """Carry the position to the matching place in a chart of another mode."""
    source = pick_chart(atlas, walker)
    choices = _weight_outside(atlas, atlas.modes[source])
    if choices == 0.0:
        return False
    remaining, destination = choices * uniform(walker.stream), source
    for chart in range(atlas.weights.size):
        if atlas.modes[chart] != atlas.modes[source] and remaining >= 0.0:
            destination = chart
            remaining -= atlas.weights[chart]
    log_ratio = math.log(atlas.weights[source] / _weight_outside(atlas, atlas.modes[destination]))
    log_ratio -= math.log(atlas.weights[destination] / choices)

    candidate, standard = walker.work[CANDIDATE], walker.work[STANDARD]
    log_ratio -= to_standard(atlas, source, walker.position, standard, walker.work[SPARE])
    # Modes that a change of sign relates are mirror images, not copies.
    if uniform(walker.stream) < 0.5:
        for index in range(standard.size):
            standard[index] = -standard[index]
    log_ratio += to_position(atlas, destination, standard, candidate, walker.work[SPARE:])
    logp = log_density(target, candidate)
    if logp == -math.inf:
        return False
    log_ratio += logp - walker.values[LOGP]
    return settle(walker, logp, log_ratio + log_share_ratio(atlas, walker, source, destination))


@inlined
def _marginal_density(marginals: PackedMarginals, first: int, last: int, value: float) -> float:
    total = 0.0
    for component in range(first, last):
        base = (
            1.0
            + ((value - marginals.centres[component]) / marginals.widths[component]) ** 2 / _COMPONENT_DEGREES
        )
        total += marginals.weights[component] / (
            marginals.widths[component] * base**4
        )  # 4 is (degrees of freedom + 1) / 2.
    return total


@kernel
def coordinate_jumps(target: Target, marginals: PackedMarginals, walker: Walker) -> int:
    """Redraw each coordinate that splits, in turn. Returns how many were accepted."""
    candidate = walker.work[CANDIDATE]
    accepted = 0
    for row in range(marginals.coordinates.size):
        coordinate, first, last = marginals.coordinates[row], marginals.starts[row], marginals.starts[row + 1]
        component = first + choose(walker.stream, marginals.weights[first:last])
        spread = math.sqrt(0.5 * _COMPONENT_DEGREES / gamma(walker.stream, 0.5 * _COMPONENT_DEGREES))
        copy(walker.position, candidate)
        candidate[coordinate] = marginals.centres[component] + marginals.widths[component] * spread * normal(
            walker.stream
        )
        correction = _marginal_density(marginals, first, last, walker.position[coordinate])
        correction /= _marginal_density(marginals, first, last, candidate[coordinate])
        logp = log_density(target, candidate)
        accepted += settle(walker, logp, logp - walker.values[LOGP] + math.log(correction))
    return accepted
