"""Charts of every kind that fit nothing in particular, and their maps on many points at once."""

from dataclasses import replace

import numba
import numpy as np

from pymc_intrepid.base.charts import ABSENT, HINGE, SCALE, SHIFT, SKEW, TAIL, Chart
from pymc_intrepid.kernels.atlas import pack, pull_back, to_position, to_standard

KINDS = ("diagonal", "dense", "low_rank", "bent")
ALL_KINDS = (*KINDS, "nested")


def random_chart(kind, centre, width, rng):
    """One dimension has no low rank, so there that kind is diagonal."""
    dimension = centre.size
    chart = Chart(centre, width * rng.uniform(0.75, 1.3, dimension), rng.uniform(2.5, 12))
    turn = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
    if kind == "diagonal":
        return chart
    if kind == "low_rank":
        rank = dimension // 2
        return replace(chart, axes=turn[:rank], stretch=np.array([1.7, 0.6, 1.3, 0.8])[:rank])
    sheared = (np.eye(dimension) + np.triu(rng.uniform(-0.3, 0.3, turn.shape))) @ turn
    if kind == "dense":
        return replace(chart, axes=sheared)
    if kind == "nested":
        return nested(replace(chart, axes=sheared), rng)
    terms = _every_term(dimension)
    sizes = np.where(terms[:, 0] == SKEW, 0.6, 0.25) * rng.choice([-1, 1], len(terms))
    sizes[terms[:, 0] == TAIL] = 0.5
    return replace(chart, axes=sheared, terms=terms, coefficients=sizes * rng.uniform(0.5, 1, len(terms)))


def nested(chart, rng):
    """The last third of the coordinates, or the last one, set the location and scale of the others."""
    dimension = chart.centre.size
    hubs = np.arange(dimension - max(1, dimension // 3), dimension)
    dependence = rng.uniform(0.1, 0.3, (hubs.size + 2, 3, dimension)) * rng.choice(
        [-1, 1], (hubs.size + 2, 3, 1)
    )
    dependence[-2] /= 3
    dependence[..., hubs] = 0
    return replace(chart, hubs=np.r_[hubs, HINGE - hubs[0], ABSENT], dependence=dependence)


def _every_term(dimension):
    terms = [(action, 0, ABSENT, ABSENT) for action in (TAIL, SKEW, SHIFT, SCALE)]
    if dimension > 1:
        terms += [(SHIFT, 1, 0, ABSENT), (SCALE, 1, 0, ABSENT), (SHIFT, 1, 0, 0)]
    if dimension > 2:
        last = dimension - 1
        terms += [(SKEW, last, ABSENT, ABSENT), (SCALE, last, 0, HINGE), (SHIFT, last, 0, 1)]
        terms += [(SHIFT, last, 1, HINGE)]
    return np.array(terms, np.int64)


@numba.njit
def _map_each(atlas, inverse, points, images, log_determinants, gradients, pulled, spare):
    for row in range(len(points)):
        if inverse:
            log_determinants[row] = to_standard(atlas, 1, points[row], images[row], spare[0])
        else:
            log_determinants[row] = to_position(atlas, 1, points[row], images[row], spare)
            pull_back(atlas, 1, images[row], spare, gradients[row], pulled[row])


def _mapped(chart, points, gradients, *, inverse):
    # Behind another chart, its axes, terms and hubs do not start at row zero.
    rng = np.random.default_rng(0)
    other = nested(random_chart("bent", chart.centre, 1.0, rng), rng).with_periods(chart.periods)
    images, pulled, log_determinants = np.empty(points.shape), np.empty(points.shape), np.empty(len(points))
    spare = np.empty((2, chart.centre.size))
    _map_each(
        pack([other, chart]), inverse, points, images, log_determinants, gradients.copy(), pulled, spare
    )
    return images, log_determinants, pulled


def positions_of(chart, standards):
    """The positions and the log determinants."""
    return _mapped(chart, standards, standards, inverse=False)[:2]


def standards_of(chart, positions):
    """The standard points and the log determinants."""
    return _mapped(chart, positions, positions, inverse=True)[:2]


def pulled_back(chart, standards, gradients):
    return _mapped(chart, standards, gradients, inverse=False)[2]
