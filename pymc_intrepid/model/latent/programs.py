"""A model's latent variables, and the programs by which kernels fit them."""

from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_intrepid.approximation.sparsity import Entries, factoring_time, laid_out
from pymc_intrepid.base.arrays import Integers
from pymc_intrepid.core.problem import Latents, Problem
from pymc_intrepid.kernels.latent.precision import Sparsity
from pymc_intrepid.model.compile.cost import estimated_cost
from pymc_intrepid.model.compile.program import TERMS, Program
from pymc_intrepid.model.density_graph import DensityGraph
from pymc_intrepid.model.graph import terms
from pymc_intrepid.model.graph.interpreter import without_c_compiler
from pymc_intrepid.model.graph.traversal import kind_of, rewritten
from pymc_intrepid.model.graph.trial_points import varied_rows
from pymc_intrepid.model.latent.choice import OTHER, chosen_leaves, is_quadratic, shape_in
from pymc_intrepid.model.latent.factors import Trials
from pymc_intrepid.model.latent.flow import (
    PRODUCTS,
    is_linear,
    on_value_variables,
    plain_density,
    reached,
)
from pymc_intrepid.model.latent.hessian import precision_of
from pymc_intrepid.model.latent.running_sums import in_running_sums


class CurvaturePrograms(NamedTuple):
    curvature: Program
    hyperprior: Program
    sparsity: Sparsity
    time: float
    single: bool


def find_latents(graph: DensityGraph, problem: Problem) -> Latents | None:
    """The problem is the graph's. Its calls here belong to no chain, and always come out alike."""
    rng, start = np.random.default_rng(0), graph.layout.ravel(graph.initial_point)
    near = start + 0.1 * np.minimum(problem.unit, 1.0) * rng.standard_normal(start.size)
    near[problem.integers] = start[problem.integers]
    origins = np.vstack([near, problem.parent_draws[:5]])
    origins = origins[problem(origins) > -np.inf]
    if len(graph.vars) < 2 or not len(origins):
        return None
    parts = {x: np.arange(start.size)[part] for x, part in zip(graph.vars, graph.layout.slices, strict=True)}
    smooth = (graph.periods == 0) & ~graph.layout.discrete
    shapes = {
        x: shape_in(problem, k, origins, rng) if k.size and smooth[k[0]] else OTHER for x, k in parts.items()
    }
    if min(shapes.values()) == OTHER:
        return None
    with without_c_compiler():
        total, leaves = plain_density(graph)
    by_leaf = {leaf: shapes[x] for x, leaf in leaves.items()}
    chosen, plain = chosen_leaves(total, by_leaf, problem.options.most_hyperparameters)
    values = [x for x, leaf in leaves.items() if leaf in chosen]
    if len(values) in (0, len(graph.vars)):
        return None
    coordinates = np.concatenate([parts[x] for x in values])
    return Latents(coordinates, is_quadratic(problem, coordinates, origins, rng), plain)


def _without_products_of_latents(total: Any, leaves: list[Any]) -> Any:
    nodes = reached(total, leaves)

    def as_a_sum(node: Any, inputs: list[Any]) -> Any:
        if kind_of(node) not in PRODUCTS or is_linear(node, nodes.get(node, [0])):
            return None
        left, right = inputs
        if right.ndim == 1:
            return (left * right).sum(-1)
        return (left[..., None] * (right[..., None, :, :] if left.ndim > 1 else right)).sum(-2)

    return rewritten([total], as_a_sum)[0]


class CurvatureGraph(NamedTuple):
    value: Any  # The log density,
    vector: Any  # and the latents' gradient followed by the numbers that the entries read.
    entries: Entries
    earlier: Integers  # For each latent, the one whose running sum it adds to, or -1.
    rank: int


def curvature_graph(graph: DensityGraph, values: list[Any]) -> CurvatureGraph:
    """For these value variables. It raises if their Hessian cannot be written, or is too large."""
    total, leaves = plain_density(graph)
    latent = [leaves[x] for x in values]
    total, sums, earlier = in_running_sums(_without_products_of_latents(total, latent), latent)
    # The nearest rows may share all their integers, and the furthest may overflow.
    rows = {x: y[1:-1] for x, y in varied_rows(graph.model, graph.point_by_variable).items()}
    rows |= {leaf: rows.pop(x).astype(np.float64) for x, leaf in leaves.items()}
    written, length, entries, rank = precision_of(total, sums, Trials(rows))
    gradient = pytensor.grad(total, latent, disconnected_inputs="ignore")
    vector = pt.specify_shape(pt.concatenate([x.ravel() for x in (*gradient, *written)]), length)
    value, vector = on_value_variables([total, vector], leaves)
    return CurvatureGraph(value, vector, entries, earlier, rank)


def curvature_programs(graph: DensityGraph, coordinates: Integers) -> CurvaturePrograms:
    """For the variables with these coordinates."""
    values = [
        graph.vars[k] for k in np.unique(graph.layout.by_coordinate(range(len(graph.vars)))[coordinates])
    ]
    value, vector, entries, earlier, rank = curvature_graph(graph, values)
    sparsity = laid_out(entries, earlier, rank)
    priors = [x for x in graph.parts.prior.values() if set(values).isdisjoint(ancestors([x]))]
    time = estimated_cost([value, vector], graph.point_by_variable) + factoring_time(sparsity)
    single = any(x.dtype != "float64" for x in values)
    hyperprior = Program(graph, TERMS, terms.total(priors), written=pt.specify_shape(pt.zeros(1), 1))
    return CurvaturePrograms(Program(graph, TERMS, value, written=vector), hyperprior, sparsity, time, single)
