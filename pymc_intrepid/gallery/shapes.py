"""The nine shapes of the Intrepid MCMC paper (its Tables 2 to 4), and its planes in any dimension.

In each, x ~ N(0, 1) and the target is a density f cut down to a support. Formulas take `xp`, which is NumPy
for the answer and PyTensor for the model.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_intrepid.base.numeric_settings import whole_number
from pymc_intrepid.gallery.answers import (
    Answer,
    Draws,
    Locate,
    both_sides,
    draw_by_rejection,
    one_of,
    panel_rule,
    plane_rule,
    sum_over_nodes,
)
from pymc_intrepid.gallery.problem import Problem


@dataclass(frozen=True)
class Base:
    """One of the densities f. Its mass lies about x₂ = ridge(x₁)."""

    log_f: Callable[[Any, Any, Any], Any]
    draw: Callable[[np.random.Generator, int], np.ndarray]
    ridge: Callable[[np.ndarray], np.ndarray] = np.zeros_like


@dataclass(frozen=True)
class Support:
    """A set in the plane, with the places where quadrature must break its panels."""

    holds: Callable[[Any, Any], Any]
    locate: Locate
    first_edges: Sequence[float]
    second_edges: Callable[[np.ndarray], list[np.ndarray]] = lambda x1: []


def _draw_rosenbrock(rng: np.random.Generator, n: int) -> np.ndarray:
    x1 = rng.normal(1, np.sqrt(10), n)
    return np.column_stack([x1, rng.normal(x1**2, np.sqrt(2))])


GAUSS = Base(lambda x1, x2, xp: -(x1**2 + x2**2) / 2, lambda rng, n: rng.normal(size=(n, 2)))
GUMBEL = Base(
    lambda x1, x2, xp: -(x1 + x2 + xp.exp(-x1) + xp.exp(-x2)), lambda rng, n: rng.gumbel(size=(n, 2))
)
ROSENBROCK = Base(
    lambda x1, x2, xp: -((1 - x1) ** 2 + 5 * (x2 - x1**2) ** 2) / 20, _draw_rosenbrock, ridge=np.square
)


def _half_chord(radius: float, offset: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(radius**2 - offset**2, 0))


def _quadrants(draws: Draws) -> np.ndarray:
    left, below = draws["x"][..., 0] < 0, draws["x"][..., 1] < 0
    return one_of(np.where(below, 3 - left, left), 4)


def _outside_ellipse(height: float, stretch: float) -> Support:
    return Support(
        lambda x1, x2: x1**2 + ((x2 - height) / stretch) ** 2 >= 16,
        _quadrants,
        [-4, 0, 4],
        lambda x1: [0 * x1, height - stretch * _half_chord(4, x1), height + stretch * _half_chord(4, x1)],
    )


def _outside_band(lower: float, upper: float, tilt: float = 0.0) -> Support:
    def across(x1: Any, x2: Any) -> Any:
        return x1 + tilt * x2 if tilt else x1

    return Support(
        lambda x1, x2: (across(x1, x2) <= lower) | (across(x1, x2) >= upper),
        lambda draws: both_sides(across(draws["x"][..., 0], draws["x"][..., 1]) > (lower + upper) / 2),
        [lower, upper],
        lambda x1: [(lower - x1) / tilt, (upper - x1) / tilt] if tilt else [],
    )


def _three_circles() -> Support:
    angles = np.pi * np.array([3, 5, 15]) / 8
    circles = list(zip(4 * np.cos(angles), 4 * np.sin(angles), [0.8, 1.2, 1.6], strict=True))

    def within(x1: Any, x2: Any) -> list[Any]:
        return [(x1 - a) ** 2 + (x2 - b) ** 2 <= radius**2 for a, b, radius in circles]

    def holds(x1: Any, x2: Any) -> Any:
        first, second, third = within(x1, x2)
        return first | second | third

    return Support(
        holds,
        lambda draws: np.stack(within(draws["x"][..., 0], draws["x"][..., 1]), axis=-1),
        [a + side * radius for a, _, radius in circles for side in (-1, 1)],
        lambda x1: [b + side * _half_chord(radius, x1 - a) for a, b, radius in circles for side in (-1, 1)],
    )


RING, CIRCLES = _outside_ellipse(0.0, 1.0), _three_circles()
SHAPES = {
    "gauss_ring": (GAUSS, RING),
    "gauss_planes": (GAUSS, _outside_band(-1.75, 1.25)),
    "gauss_circles": (GAUSS, CIRCLES),
    "gumbel_ring": (GUMBEL, RING),
    "gumbel_planes": (GUMBEL, _outside_band(-2.0, 4.0, tilt=0.8)),
    "gumbel_circles": (GUMBEL, CIRCLES),
    "rosenbrock_ring": (ROSENBROCK, _outside_ellipse(2.8, 1.7)),
    "rosenbrock_planes": (ROSENBROCK, _outside_band(-2.5, 2.5)),
    "rosenbrock_circles": (ROSENBROCK, CIRCLES),
}


def shape_log_density(name: str, x: np.ndarray) -> np.ndarray:
    """The log of prior × T."""
    base, support = SHAPES[name]
    x1, x2 = x.T
    return np.where(support.holds(x1, x2), base.log_f(x1, x2, np) - np.log(2 * np.pi), -np.inf)


@cache
def _solve(name: str) -> Answer:
    base, support = SHAPES[name]
    # A chord grows like a square root from a circle's end, so panels shrink towards each edge.
    approach = np.outer([-1, 1], 0.1 ** np.arange(1, 4)).ravel()
    first_edges = np.r_[-20:26, support.first_edges, np.add.outer(support.first_edges, approach).ravel()]
    x1, _ = panel_rule(first_edges)
    about_ridge = base.ridge(x1)[:, None] + np.r_[-10, -8, -6:8, 8:28:3]
    x, log_weights = plane_rule(first_edges, np.column_stack([about_ridge, *support.second_edges(x1)]))
    with np.errstate(over="ignore"):
        return sum_over_nodes(log_weights + shape_log_density(name, x), {"x": x}, support.locate)


def _draw(name: str, n: int, rng: np.random.Generator) -> Draws:
    base, support = SHAPES[name]
    if name == "gauss_ring":  # Rejection would keep one candidate in 3,000.
        radius, angle = np.sqrt(16 + rng.exponential(2, n)), rng.uniform(0, 2 * np.pi, n)
        return {"x": np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])}
    propose = partial(base.draw, rng)
    return {"x": draw_by_rejection(propose, lambda x: np.where(support.holds(*x.T), 0, -np.inf), n, rng)}


def _model(name: str, dimension: int) -> pm.Model:
    base, support = SHAPES[name]
    with pm.Model() as model:
        x = pm.Normal("x", shape=dimension)
        log_ratio = 0.0 if base is GAUSS else base.log_f(x[0], x[1], pt) - GAUSS.log_f(x[0], x[1], pt)
        pm.Potential("shape", pt.switch(support.holds(x[0], x[1]), log_ratio, np.float64(-np.inf)))
    return model


def _shape(name: str, mode_count: int | None) -> Problem:
    locate, solve, draw = SHAPES[name][1].locate, partial(_solve, name), partial(_draw, name)
    return Problem(name, _model(name, 2), locate, solve, draw, mode_count=mode_count)


def gauss_ring() -> Problem:
    """A Gaussian outside a circle of radius 4. Regions: the quadrants, anticlockwise from (+, +)."""
    return _shape("gauss_ring", 1)


def gauss_planes() -> Problem:
    """A Gaussian without the band -1.75 < x₁ < 1.25. Regions: the upper side, the lower side."""
    return _shape("gauss_planes", 2)


def gauss_circles() -> Problem:
    """A Gaussian within three discs. Regions: the discs, smallest first."""
    return _shape("gauss_circles", 3)


def gumbel_ring() -> Problem:
    """A Gumbel density outside a circle of radius 4. Regions: the quadrants, anticlockwise from (+, +)."""
    return _shape("gumbel_ring", None)


def gumbel_planes() -> Problem:
    """A Gumbel density without the band -2 < x₁ + .8x₂ < 4. Regions: the upper side, the lower side."""
    return _shape("gumbel_planes", 2)


def gumbel_circles() -> Problem:
    """A Gumbel density within three discs. Regions: the discs, smallest first."""
    return _shape("gumbel_circles", 3)


def rosenbrock_ring() -> Problem:
    """Rosenbrock's ridge outside an ellipse. Regions: the quadrants, anticlockwise from (+, +)."""
    return _shape("rosenbrock_ring", None)


def rosenbrock_planes() -> Problem:
    """Rosenbrock's ridge without the band |x₁| < 2.5. Regions: the upper side, the lower side."""
    return _shape("rosenbrock_planes", 2)


def rosenbrock_circles() -> Problem:
    """Rosenbrock's ridge within three discs, the last all but empty. Regions: the discs, smallest first."""
    return _shape("rosenbrock_circles", 2)


def planes(dimension: int = 50) -> Problem:
    """`gauss_planes` with further N(0, 1) coordinates. Regions: the upper side, the lower side."""
    whole_number("dimension", dimension, least=2)
    further = dimension - 2

    def solve() -> Answer:
        plane = _solve("gauss_planes")
        means = np.append(plane.means["x"], np.zeros(further))
        variances = np.append(plane.variances["x"], np.ones(further))
        return Answer(plane.probabilities, plane.log_evidence, {"x": means}, {"x": variances})

    def draw(n: int, rng: np.random.Generator) -> Draws:
        return {"x": np.hstack([_draw("gauss_planes", n, rng)["x"], rng.normal(size=(n, further))])}

    model, locate = _model("gauss_planes", dimension), SHAPES["gauss_planes"][1].locate
    return Problem(f"planes_{dimension}", model, locate, solve, draw, mode_count=2)
