"""Models whose likelihood cannot tell labels or signs apart."""

from functools import partial
from itertools import permutations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.stats import norm

from pymc_intrepid.base.numeric_settings import whole_number
from pymc_intrepid.gallery.answers import Answer, Draws, draw_by_rejection, panel_rule, sum_over_nodes
from pymc_intrepid.gallery.problem import Problem
from pymc_intrepid.gallery.structured import tilted

SQUARES_PRIOR_MEAN, SQUARES_NOISE = 0.3, 0.2


def orderings(values: np.ndarray) -> np.ndarray:
    """One region for each order of the last axis."""
    orders = np.array(list(permutations(range(values.shape[-1]))))
    return (np.argsort(values)[..., None, :] == orders).all(axis=-1)


def mixture_3() -> Problem:
    """Label switching among three Gaussian components. Regions: the six orderings of mu."""
    data = np.random.default_rng(0).normal(np.repeat([-4.0, 0.0, 5.0], [30, 40, 30]), 0.7)
    with pm.Model() as model:
        w = pm.Dirichlet("w", np.full(3, 2.0))
        mu = pm.Normal("mu", 0, 5, shape=3)
        sd = pm.LogNormal("sd", 0, 0.5, shape=3)
        pm.NormalMixture("y", w=w, mu=mu, sigma=sd, observed=data)
    # Relabelling changes neither the prior nor the likelihood.
    answer = Answer(np.full(6, 1 / 6))
    return Problem("mixture_3", model, lambda draws: orderings(draws["mu"]), lambda: answer, mode_count=6)


def factor_20() -> Problem:
    """One factor behind ten items, its sign tilted 3 to 1. Regions: the loadings' sum is positive, or not."""
    rng = np.random.default_rng(0)
    data = np.outer(rng.normal(size=60), rng.uniform(0.5, 1.2, 10)) + rng.normal(0, 0.6, (60, 10))
    with pm.Model() as model:
        loadings = pm.Normal("loadings", shape=10)
        noise = pm.HalfNormal("noise", 1, shape=10)
        pm.MvNormal("y", np.zeros(10), pt.outer(loadings, loadings) + pt.diag(noise**2), observed=data)
    return tilted("factor_20", model, lambda values: values["loadings"].sum(axis=-1) > 0)


def squares(dimension: int = 20) -> Problem:
    """Each coordinate is seen only through its square: 2^dimension modes. Regions: each xᵢ > 0."""
    whole_number("dimension", dimension)
    observed = np.linspace(1, 4, dimension)
    with pm.Model() as model:
        x = pm.Normal("x", SQUARES_PRIOR_MEAN, 1, shape=dimension)
        pm.Normal("y", x**2, SQUARES_NOISE, observed=observed)
    return Problem(
        f"squares_{dimension}",
        model,
        _positive,
        partial(_solve_squares, observed),
        lambda n, rng: {"x": np.column_stack([_draw_root(square, n, rng) for square in observed])},
        mode_count=2 ** int(dimension),
        _root_mean_square=True,
    )


def _positive(draws: Draws) -> np.ndarray:
    return draws["x"] > 0


def root_log_density(x: np.ndarray, square: float | np.ndarray) -> np.ndarray:
    """One coordinate's factor of the joint density of `squares`."""
    return norm.logpdf(x, SQUARES_PRIOR_MEAN) + norm.logpdf(square, x**2, SQUARES_NOISE)


def _solve_squares(observed: np.ndarray) -> Answer:
    x, log_weights = panel_rule(np.linspace(-3, 3, 121))
    roots = [sum_over_nodes(log_weights + root_log_density(x, y), {"x": x}, _positive) for y in observed]
    return Answer(
        np.array([root.probabilities for root in roots]),
        float(np.array([root.log_evidence for root in roots]).sum()),
        {"x": np.array([root.means["x"] for root in roots])},
        {"x": np.array([root.variances["x"] for root in roots])},
    )


def _draw_root(square: float, n: int, rng: np.random.Generator) -> np.ndarray:
    def from_prior(size: int) -> np.ndarray:
        return rng.normal(SQUARES_PRIOR_MEAN, 1, size)

    return draw_by_rejection(from_prior, lambda x: -(((x**2 - square) / SQUARES_NOISE) ** 2) / 2, n, rng)
