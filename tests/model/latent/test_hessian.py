"""The Hessian that is derived from a graph is the density's own, and as sparse as the model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import sparse

from pymc_intrepid.approximation.sparsity import laid_out
from pymc_intrepid.model.density_graph import DensityGraph
from pymc_intrepid.model.graph.interpreter import evaluate_rows
from pymc_intrepid.model.latent.programs import curvature_graph
from tests.model.latent.hierarchies import MODELS


def derived(name, size):
    build, hyperparameters = MODELS[name]
    graph = DensityGraph(model := build(size), model.value_vars)
    values = [x for x in graph.vars if model.values_to_rvs[x].name not in hyperparameters]
    return graph, values, curvature_graph(graph, values)


def precision(curvature, written):
    """In the latents themselves, as a dense matrix."""
    (rows, columns, sources, weights), size = curvature.entries, curvature.earlier.size
    lower = sparse.coo_array(
        (weights * written[sources], (rows, columns)), (size + curvature.rank,) * 2
    ).toarray()
    whole = lower + np.tril(lower, -1).T
    own = whole[:size, :size] + whole[:size, size:] @ whole[size:, size:] @ whole[size:, :size]
    sums = np.linalg.inv(np.eye(size) - (curvature.earlier[:, None] == np.arange(size)))
    return sums.T @ own @ sums


@pytest.mark.parametrize("name", MODELS)
def test_it_agrees_with_differences_of_the_density(name):
    (graph, values, curvature), rng = derived(name, 64), np.random.default_rng(1)
    latent = np.isin(graph.layout.by_coordinate(graph.layout.names), [x.name for x in values])
    centre = graph.layout.ravel(graph.initial_point) + rng.normal(0, 0.3, latent.size)
    centre[graph.layout.discrete] += 17
    direction = latent * rng.normal(size=latent.size)
    named = graph.layout.unravel(centre + 1e-4 * np.array([0, 1, -1])[:, None] * direction)
    rows = {x: named[x.name] for x in graph.vars}
    logps, written = evaluate_rows([graph.terms[0] + graph.terms[1], curvature.vector], rows)
    gradients = written[:, : latent.sum()]
    assert gradients[0] @ direction[latent] == pytest.approx((logps[1] - logps[2]) / 2e-4, rel=1e-5)
    expected = (gradients[2] - gradients[1]) / 2e-4
    found = precision(curvature, written[0]) @ direction[latent]
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def test_it_holds_in_a_branch_that_no_trial_point_takes():
    """PyMC's negative binomial has one, for a dispersion of over 10¹⁰."""
    with pm.Model() as model:
        x = pm.Normal("x", shape=5)
        pm.Potential("either", pt.switch(pm.Normal("far") > 50, -pt.exp(x), -(x**2)))
    graph = DensityGraph(model, model.value_vars)
    curvature, rows = curvature_graph(graph, graph.vars[:1]), [np.zeros((2, 5)), np.array([0.0, 60.0])]
    (written,) = evaluate_rows([curvature.vector], dict(zip(graph.vars, rows, strict=True)))
    np.testing.assert_allclose([precision(curvature, x) for x in written], [3 * np.eye(5), 2 * np.eye(5)])


@pytest.mark.parametrize(
    "name", ["centred", "varying_slopes", "zero_sum", "summed_steps", "intrinsic_field", "spline"]
)
def test_the_factor_of_a_sparse_model_is_sparse(name):
    curvature = derived(name, 900)[2]
    sparsity = laid_out(*curvature[2:])
    assert sparsity.panels.starts[-1] < 20 * curvature.earlier.size
