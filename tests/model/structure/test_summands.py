"""Every spelling of a density gives the same summands, and summands that do not add up are refused."""

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import toposort
from scipy import sparse

from pymc_intrepid.model.compile.native.audit import call_compiled
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.density_graph import DensityGraph
from pymc_intrepid.model.graph.dependence import dependence
from pymc_intrepid.model.graph.interpreter import evaluate_rows
from pymc_intrepid.model.setup import BoundEvaluator
from pymc_intrepid.model.structure.factors import factored
from pymc_intrepid.model.structure.identities import is_parameter_check
from pymc_intrepid.model.structure.products import Products
from pymc_intrepid.model.structure.summands import summands
from pymc_intrepid.sampler.moves.blocks.partition import find_blocks

LENGTH = 14
STEPS = np.diff(np.eye(LENGTH), axis=0)
PRECISION = STEPS.T @ STEPS
GROUPS = np.arange(LENGTH - 1) % 3


def steps(x):
    return x[1:] - x[:-1]


def accumulated(function, x):
    return pytensor.scan(function, [x], [np.float64(0)], return_updates=False)[-1]


# Each is minus half the sum of the squared steps of x, over s.
SPELLINGS = {
    "squares": lambda x, r, s: -(r**2).sum() / (2 * s),
    "logp": lambda x, r, s: pm.logp(pm.Normal.dist(0, s**0.5), r).sum() + r.size * pt.log(2 * np.pi * s) / 2,
    "matmul": lambda x, r, s: -0.5 * (r @ r) / s,
    "dot": lambda x, r, s: pt.dot(-r / s, r) / 2,
    "einsum": lambda x, r, s: pt.einsum("i,i->", r, r) / (-2 * s),
    "trace": lambda x, r, s: -pt.diag(pt.outer(r, r)).sum() / s / 2,
    "mean": lambda x, r, s: -(r * r).mean() * r.size / (2 * s),
    "norm": lambda x, r, s: -(pt.linalg.norm(r) ** 2) / (2 * s),
    "product": lambda x, r, s: pt.log(pt.prod(pt.exp(-(r**2) / (2 * s)))),
    "scaled_product": lambda x, r, s: pt.log(pt.sqrt(pt.exp(-r * r / 1e4).prod()) ** 1e2) * 1e2 / s,
    "running_product": lambda x, r, s: 1e4 * pt.log(pt.exp(-(r**2) / 2e4).cumprod()[-1]) / s,
    "three_factors": lambda x, r, s: pt.mul(-0.5, pt.sqr(r).sum(), 1 / s),
    "nested": lambda x, r, s: 3 - (2 * (r**2).sum() / s + 12) / 4,
    "quadratic_form": lambda x, r, s: -(x @ PRECISION @ x) / (2 * s),
    "scaled_matrix": lambda x, r, s: -0.5 * x @ (PRECISION / s) @ x,
    "sparse_matrix": lambda x, r, s: (
        -(x * pytensor.sparse.structured_dot(sparse.csr_matrix(PRECISION), x[:, None])[:, 0]).sum() / (2 * s)
    ),
    "matrix_of_steps": lambda x, r, s: -((STEPS @ x) ** 2).sum() / (2 * s),
    "stacked": lambda x, r, s: -pt.sum([r[0] ** 2, r[1:5] @ r[1:5], (r[5:] ** 2).sum()]) / (2 * s),
    "concatenated": lambda x, r, s: -pt.concatenate([r[:4] ** 2, [0.0], r[4:] ** 2]).sum() / (2 * s),
    "python_loop": lambda x, r, s: -sum((x[t + 1] - x[t]) ** 2 for t in range(LENGTH - 1)) / (2 * s),
    "running_sum": lambda x, r, s: -(r**2).cumsum()[-1] / (2 * s),
    "scan": lambda x, r, s: accumulated(lambda step, total: total - step**2, r) / (2 * s),
    "by_group": lambda x, r, s: -pt.zeros(3)[GROUPS].inc(r**2).sum() / (2 * s),
    "masked": lambda x, r, s: -pt.where(np.arange(LENGTH) > 0, (x - pt.roll(x, 1)) ** 2, 0).sum() / (2 * s),
    "constrained": lambda x, r, s: pt.switch((x < 1e3).all() & (s > 0), -(r @ r) / (2 * s), -np.inf),
    "excluded": lambda x, r, s: pt.switch((x > 1e3).any(), -np.inf, -(r @ r) / (2 * s)),
    "either_way": lambda x, r, s: -pt.switch(s > 1, r @ r, (r**2).sum()) / (2 * s),
}


def series(spelling):
    with pm.Model() as model:
        x, s = pm.Normal("x", shape=LENGTH), pm.LogNormal("s")
        pm.Potential("steps", SPELLINGS[spelling](x, steps(x), s))
    return model


def parts_of(function):
    """The summands of a function of one vector, the elements that each holds, and that vector."""
    x, rng = pt.tensor(shape=(LENGTH,)), np.random.default_rng(0)
    point = {x: np.ones(LENGTH)}
    parts = summands([function(x)], [x], point, {x: rng.normal(size=(6, LENGTH))}, True)
    return parts, sparse.vstack(dependence(parts, [x], point)).toarray(), x


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_has_the_same_neighbours_and_the_same_total(spelling):
    parts, held, x = parts_of(lambda x: SPELLINGS[spelling](x, steps(x), pt.constant(1.5, dtype="float64")))
    assert ((held.T @ held) == (PRECISION != 0)).all()
    points = np.random.default_rng(1).normal(size=(3, LENGTH))
    found = sum(part.reshape(3, -1).sum(axis=1) for part in evaluate_rows(parts, {x: points}))
    assert found == pytest.approx(-(np.diff(points) ** 2).sum(axis=1) / 3)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_blocks(spelling):
    graph = DensityGraph(series(spelling))
    incidence = factored(graph.model, graph.parts, graph.vars, graph.point_by_variable)[1]
    blocks = find_blocks(incidence, np.ones(LENGTH + 1, bool))
    assert sorted(blocks.tolist()) == [[k] for k in range(LENGTH)]
    assert (abs(np.diff(blocks[:, 0])) == 1).all()


NEIGHBOURS = (PRECISION < 0) * 1.0
PROPER, CENTRE = PRECISION + 0.1 * np.eye(LENGTH), np.zeros(LENGTH)


@pytest.mark.parametrize(
    "declare",
    [
        lambda: pm.MvNormal("x", CENTRE, tau=PROPER),
        lambda: pm.MvNormal("x", CENTRE, cov=1e-20 * np.linalg.inv(PROPER)),
        lambda: pm.MvNormal("x", CENTRE, tau=pm.LogNormal("s") * PROPER),
        lambda: pm.CAR("x", CENTRE, NEIGHBOURS, pm.Beta("a", 1, 1), pm.LogNormal("s")),
        lambda: pm.CAR("x", CENTRE, sparse.csr_matrix(NEIGHBOURS), 0.9, pm.LogNormal("s")),
        lambda: pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), shape=LENGTH),
    ],
    ids=["precision", "covariance", "scaled_precision", "car", "sparse_car", "walk"],
)
def test_pymcs_markov_fields_show_their_neighbours(declare):
    with pm.Model() as model:
        declare()
    graph = DensityGraph(model)
    held = factored(model, graph.parts, graph.vars, graph.point_by_variable)[1][:, -LENGTH:].toarray()
    assert ((held.T @ held) == (PRECISION != 0)).all()


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_chain_of_labels_is_summed_out_in_every_spelling(spelling):
    with pm.Model() as model:
        x = pm.Bernoulli("z", 0.4, shape=LENGTH) * pm.Normal("gap", initval=0.5)
        pm.Potential("steps", SPELLINGS[spelling](x, steps(x), pm.LogNormal("s")))
    assert [labels.chained for labels in DensityGraph(model, model.value_vars, summing=True).labels] == [True]


@pytest.mark.parametrize("spelling", ["matmul", "quadratic_form", "constrained"])
def test_the_compiled_terms_add_up_to_the_density(spelling):
    density = Density(series(spelling))
    binding, positions = density.bind(), np.random.default_rng(0).normal(size=(2, LENGTH + 1))
    address, table, incidence = binding.factors()
    sums = [call_compiled(address, table, x, incidence.shape[0])[1].sum() for x in positions]
    assert np.diff(sums) == pytest.approx(np.diff(BoundEvaluator.of(binding)(positions)))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.sum() ** 2,
        lambda x: pt.linalg.norm(x),
        lambda x: pt.log(pt.exp(x).sum()),
        lambda x: pt.log(
            pt.concatenate([x, x]).prod()
        ),  # The factors have signs, though the product has none.
        lambda x: pt.log((1 + x / 1e5).prod()),  # They have signs only far away.
        lambda x: x.cumprod()[-1],
        lambda x: accumulated(lambda step, total: pt.minimum(total, 1e3) + step, x),
        lambda x: x.sum().astype("int64"),
        lambda x: x[x > 0].sum(),
    ],
)
def test_what_is_no_sum_stays_whole(function):
    assert parts_of(function)[1].tolist() == [[True] * LENGTH]


def test_a_check_of_the_parameters_is_not_summed_over_labels():
    with pm.Model() as model:
        pm.Normal("y", pm.Bernoulli("z", 0.5, shape=3), pm.HalfNormal("sd"), observed=np.zeros(3))
    (labels,) = DensityGraph(model, model.value_vars, summing=True).labels
    assert not any(map(is_parameter_check, toposort([labels.table])))


def test_a_dense_quadratic_form_is_not_multiplied_out(monkeypatch):
    monkeypatch.setattr("pymc_intrepid.model.structure.summands._MOST_COUNTED_PAIRS", 0)
    assert len(parts_of(lambda x: x @ (PRECISION + 0.1) @ x)[1]) <= LENGTH


def test_a_square_is_not_expanded():
    assert len(parts_of(lambda x: steps(x - 1e9) @ steps(x - 1e9))[1]) == LENGTH - 1


@pytest.mark.parametrize("fault", [lambda x: x[1:], lambda x: 1.001 * x, lambda x: pt.maximum(x, -50)])
def test_parts_that_do_not_add_up_are_refused(fault, monkeypatch):
    def function(x):
        return pt.switch(x > -1.5, -(x**2), -np.inf).sum()

    assert len(parts_of(function)[1]) == LENGTH
    graph = Products.graph
    monkeypatch.setattr(Products, "graph", lambda self: fault(graph(self)))
    assert len(parts_of(function)[1]) == 1
