"""Which variables are latent: those in which, given the others, the density should be near a normal one.

The graph tells which variables only ever meet by being added, as the parts of a linear predictor do and as scales
do not. The density's own slopes tell which of them have a single peak.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.model.graph.traversal import kind_of
from pymc_intrepid.model.latent.flow import PRODUCTS, is_elementwise, is_linear, reached

# The log density along a line, from the best shape to the worst. A loose one has one peak and heavy tails.
QUADRATIC, CONCAVE, ONE_PEAK, LOOSE, OTHER = range(5)
_HELD = 50.0  # A fall of so many nats within the prior's range shows that data hold a coordinate.
_LINES = 24
_STATIONS, _NUDGE = np.linspace(-3, 3, 15), 1e-4  # In the prior's spread.
# A density that ends so few nats from its top has met a constraint, and has not overflowed.
_EDGE = 1000.0
# A value as a function of the latents, on the way to a mixture: log densities are sums of curved terms.
_AFFINE, _EXPONENTIAL, _CURVED, _LOG_DENSITY, _DENSITY, _SUM_OF_DENSITIES = range(6)
_LOGS_OF_MIXTURES = {"Softplus": _LOG_DENSITY, "Log1p": _DENSITY, "Log": _SUM_OF_DENSITIES}


def _gradients(problem: Problem, points: Matrix) -> Matrix:
    """By differences, in a model that is too small to have had its gradient compiled."""
    if problem.target.gradient:
        return problem.gradients(points)
    steps = np.diag(_NUDGE * problem.unit)
    differences = np.column_stack([problem(points + x) - problem(points - x) for x in steps])
    return differences / (2 * steps.diagonal())


def _shape_along(logps: Vector, slopes: Vector) -> int:
    finite = np.isfinite(slopes)
    if not finite.any():
        return QUADRATIC
    brinks = finite & (np.append(~finite[1:], False) | np.append(False, ~finite[:-1]))
    if (logps[brinks] > logps[finite].max() - _EDGE).any():
        return OTHER
    slopes, rounding = slopes[finite], 1e-6 * np.abs(slopes[finite]).max()
    if finite.all() and np.abs(np.diff(slopes, 2)).max() <= rounding:
        return QUADRATIC
    if (np.diff(slopes) <= 1e-6 * np.abs(slopes[1:])).all():
        return CONCAVE
    return ONE_PEAK if (np.diff(np.sign(slopes)) <= 0).all() else OTHER


def shape_in(problem: Problem, coordinates: Integers, origins: Matrix, rng: np.random.Generator) -> int:
    """The worst shape of the density along some of these coordinates, through some of the origins."""
    worst, fall = QUADRATIC, 0.0
    for line, index in enumerate(
        np.resize(rng.permutation(coordinates), np.clip(coordinates.size, len(origins), _LINES))
    ):
        points = np.tile(origins[line % len(origins)], (_STATIONS.size, 1))
        points[:, index] = problem.centre[index] + problem.unit[index] * (_STATIONS + rng.uniform(-0.2, 0.2))
        slopes = _gradients(problem, points)[:, index]
        logps = slopes if np.isfinite(slopes).all() else problem(points)
        if (worst := max(worst, _shape_along(logps, slopes))) == OTHER:
            break
        fall = max(fall, np.ptp(np.nancumsum(slopes)) * (points[1, index] - points[0, index]))
    return LOOSE if worst == ONE_PEAK and fall < _HELD else worst


def is_quadratic(problem: Problem, coordinates: Integers, origins: Matrix, rng: np.random.Generator) -> bool:
    """Whether every one of these coordinates' slopes is straight along lines on which they all move."""
    for origin in origins:
        points = np.tile(origin, (3, 1))
        step = problem.unit[coordinates] * rng.standard_normal(coordinates.size)
        points[:, coordinates] += np.outer([-1, 1, 3], step)
        slopes = _gradients(problem, points)[:, coordinates]
        sizes = np.abs(slopes).sum(axis=0)
        if not (np.abs(np.diff(slopes, 2, axis=0)) <= 1e-6 * sizes + 1e-12 * sizes.max()).all():
            return False
    return True


class Meeting(NamedTuple):
    """How some leaves meet in a graph."""

    additive: bool  # Whether each function that bends has the same leaves in all its arguments.
    mixed: bool  # Whether they are within a mixture, which may hide a narrow peak.


def _bent(form: int, kind: str) -> int:
    if kind == "Exp":
        return _EXPONENTIAL if form == _AFFINE else _DENSITY
    if kind == "Log" and form == _EXPONENTIAL:
        return _AFFINE
    return _LOG_DENSITY if form > _CURVED or kind in PRODUCTS else _CURVED


def meeting(total: Any, leaves: Sequence[Any]) -> Meeting:
    held, forms, mixed = {x: frozenset([x]) for x in leaves}, dict.fromkeys(leaves, _AFFINE), False
    for node, places in reached(total, leaves).items():
        inputs, kind = [node.inputs[k] for k in places], kind_of(node)
        form, sets = max(forms[x] for x in inputs), {held[x] for x in inputs}
        if is_linear(node, places):
            adds = kind in ("Add", "Sub", "Sum") or kind in PRODUCTS
            form += adds and form in (_EXPONENTIAL, _CURVED, _DENSITY)
        elif len(sets) > 1 or not (is_elementwise(node) or kind in PRODUCTS):
            return Meeting(False, mixed)
        else:
            mixed |= form >= _LOGS_OF_MIXTURES.get(kind, np.inf)
            form = _bent(form, kind)
        for output in node.outputs:
            held[output], forms[output] = frozenset().union(*sets), form
    return Meeting(True, mixed)


def chosen_leaves(total: Any, shapes: dict[Any, int], most_hyperparameters: int) -> tuple[list[Any], bool]:
    """The latent leaves, from each one's shape, and whether nothing hints at a second peak in them.

    A variable that is too large to be a hyperparameter may be within a mixture. A small one need not be concave,
    since data that leave the latents near normal make it so about its peak, as they do a bounded coefficient. If no
    data hold it, its tails stay heavy, and it is better charted.
    """
    chosen, plain, mixed = list[Any](), True, False
    for leaf in sorted(shapes, key=lambda x: (-np.prod(x.type.shape), shapes[x])):
        large = np.prod(leaf.type.shape) > most_hyperparameters
        if shapes[leaf] < (OTHER if large else LOOSE):
            met = meeting(total, [*chosen, leaf])
            if met.additive and (large or met.mixed == mixed):
                chosen, mixed = [*chosen, leaf], met.mixed
                plain &= shapes[leaf] <= CONCAVE or not large
    return chosen, plain and not mixed
