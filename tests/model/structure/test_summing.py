"""Summed densities, their gradients and their labels, against enumeration with PyMC's own density."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from pytensor.graph.replace import clone_replace
from scipy.special import logsumexp, softmax

from pymc_intrepid import IntrepidMetropolis
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.graph.dependence import dependence
from pymc_intrepid.model.graph.interpreter import evaluate_rows, stabilised
from pymc_intrepid.model.graph.terms import log_terms
from pymc_intrepid.model.labels import LabelSampler
from pymc_intrepid.model.setup import BoundEvaluator
from pymc_intrepid.model.structure.summing import marginal

Y = np.array([[-1.0, 0.3], [2.0, 1.1], [0.2, -0.4]])


def classes():
    z = pm.Categorical("z", pm.Dirichlet("w", np.ones(3)), shape=3)
    pm.Normal("y", pm.Normal("mu", shape=(3, 2))[z], pm.HalfNormal("sd", shape=3)[z, None], observed=Y)


def label_in_a_prior():
    x = pm.Normal("x", 2 * pm.Binomial("z", [1, 2, 2], pm.Beta("p", 2, 2)))
    pm.Normal("y", x[[0, 0, 2]], observed=Y[:, 0])


def occupancy():
    z = pm.Bernoulli("z", pm.Beta("share", 1, 1), shape=3)
    pm.Bernoulli("y", z[:, None] * pm.Beta("p", 1, 1), observed=Y > 0.5)


def two_chains():
    """Time runs along the first axis, and one transition is impossible."""
    stay, z = pm.Beta("stay", 2, 2), pm.Bernoulli("z", 0.4, shape=(3, 2))
    moves = pt.stack([pt.stack([pt.log(stay), pt.log1p(-stay)]), pt.as_tensor([-np.inf, 0.0])])
    pm.Potential("moves", moves[z[:-1], z[1:]].sum())
    pm.Normal("y", z * pm.Normal("gap"), observed=Y)


def labels_under_a_label():
    z = pm.Bernoulli("z", pt.as_tensor([0.2, 0.7])[pm.Bernoulli("kind", 0.5)], shape=3)
    pm.Normal("y", z * pm.Normal("gap"), observed=Y[:, 0])


def labels_of_labels():
    z = pm.Bernoulli("z", 0.3, shape=2)[pm.Bernoulli("group", 0.6, shape=3)]
    pm.Normal("y", z * pm.Normal("gap"), observed=Y[:, 0])


def negated_count():
    z = pm.Bernoulli("z", 0.3, shape=3)
    pm.Potential("ties", -pt.neq(z[1:], z[:-1]).sum() - (z > 0).sum())
    pm.Normal("y", z * pm.Normal("gap"), observed=Y[:, 0])


def regression_on_data():
    mean = pm.Data("design", Y) @ pm.Normal("slopes", shape=2)
    pm.Normal("y", mean + pm.Bernoulli("z", 0.3, shape=3), observed=Y[:, 0])


PLAIN = classes, label_in_a_prior, occupancy, two_chains, labels_under_a_label


@pytest.mark.parametrize(
    ("declare", "mode"),
    [(x, None) for x in (*PLAIN, labels_of_labels, negated_count, regression_on_data)]
    + [(two_chains, "FAST_COMPILE")],
)
def test_summing_agrees_with_enumeration(declare, mode):
    with pm.Model() as model:
        declare()
    density = Density(model, model.value_vars, summing=True, compile_kwargs={"mode": mode})
    assert set(density.summed) == set(model.discrete_value_vars)
    evaluator = BoundEvaluator.of(density.bind(gradient=True))
    position = np.random.default_rng(0).normal(0, 0.7, density.layout.size)

    sizes = [density.initial_point[value.name].size for value in density.summed]
    states = np.array(
        list(itertools.product(range(max(x.states for x in density.labels)), repeat=sum(sizes)))
    )
    rows = {
        value: part.reshape(-1, *density.initial_point[value.name].shape)
        for value, part in zip(density.summed, np.split(states, np.cumsum(sizes)[:-1], axis=1), strict=True)
    }
    given = {value: density.layout.unravel(position)[value.name] for value in density.vars}
    (logps,) = evaluate_rows(stabilised([model.logp()], True), rows, given)
    assert evaluator(position[None])[0] == pytest.approx(logsumexp(logps))

    steps = 1e-6 * np.eye(position.size)
    slopes = (evaluator(position + steps) - evaluator(position - steps)) / 2e-6
    assert evaluator.gradients(position[None])[0] == pytest.approx(slopes, abs=1e-5)

    drawn = LabelSampler(evaluator.binding).draw_rows(np.tile(position, (3000, 1)), new_stream(0))
    flat = np.hstack([drawn[value.name].reshape(3000, -1) for value in density.summed])
    counts, expected = (flat[:, None] == states).all(axis=-1).sum(axis=0), 3000 * softmax(logps)
    assert (np.abs(counts - expected) <= 5 * np.sqrt(expected + 1) * (expected > 0)).all()


@pytest.mark.parametrize(
    "tie",
    [
        lambda z: pt.switch(pt.eq(z.sum(), 37), -np.inf, 0.0),  # Random trials would never meet this state.
        lambda z: -1.0 * z[2:] * z[:-2],
    ],
)
def test_labels_that_are_tied_together_stay(tie):
    with pm.Model() as model:
        pm.Potential("tie", tie(pm.Bernoulli("z", pm.Beta("p", 1, 1), shape=40)))
    assert not Density(model, model.value_vars, summing=True).labels


MOVING_INDICES = {
    "element": lambda z, k: z[k],
    "gather": lambda z, k: z[(k + np.arange(2)) % 4].sum(),
    "slice": lambda z, k: pm.logp(pm.Normal.dist(z[:k]), 0.3).sum(),
    "mask": lambda z, k: pt.exp(z[pt.arange(4) < k]).sum(),
    "roll": lambda z, k: (pt.roll(z, k) * np.arange(4)).sum(),
    "set": lambda z, k: (z[k].set(0) * np.arange(4)).sum(),
}


def moving_index(name, unit=1.0):
    with pm.Model() as model:
        x, z = pm.Normal("x", 0, 2 * unit), pm.Bernoulli("z", [0.2, 0.4, 0.6, 0.9])
        pm.Potential("term", MOVING_INDICES[name](z, pt.clip(pt.floor(x / unit), 0, 3).astype(int)))
    return model


@pytest.fixture
def frozen_indices(monkeypatch):
    """The fault of taking every other variable to stay at its start."""

    def frozen(terms, inputs, point):
        others = {x: pt.constant(value) for x, value in point.items() if x not in inputs}
        return dependence(clone_replace(terms, others), inputs, {x: point[x] for x in inputs})

    monkeypatch.setattr("pymc_intrepid.model.structure.summing.dependence", frozen)


@pytest.mark.parametrize("name", MOVING_INDICES)
def test_labels_that_another_variable_indexes_are_not_taken_for_independent(name):
    model = moving_index(name)
    z, point = model.rvs_to_values[model["z"]], {x: model.initial_point()[x.name] for x in model.value_vars}
    assert not marginal(model, log_terms(model), model.value_vars, point)[1]
    assert z in Density(model, model.value_vars, summing=True).vars


def test_the_audit_undoes_a_wrong_sum(frozen_indices):
    model = moving_index("element")
    point = {x: model.initial_point()[x.name] for x in model.value_vars}
    assert marginal(model, log_terms(model), model.value_vars, point)[1]
    assert not Density(model, model.value_vars, summing=True).labels


def test_a_sum_that_is_wrong_only_in_a_far_mode_is_refused_by_name(frozen_indices):
    with moving_index("element", unit=100.0) as model:
        pm.Normal("y", model["x"], 5, observed=350)
        with pytest.raises(SamplingError, match="'z' summed out"):
            pm.sample(5, step=IntrepidMetropolis(), chains=1, progressbar=False, random_seed=1)


def test_new_indices_give_a_new_sum():
    with pm.Model() as model:
        z, group = pm.Bernoulli("z", 0.5, shape=2), pm.Data("group", [0, 0, 1])
        pm.Normal("y", z[group] * pm.Normal("gap"), observed=Y[:, 0])
        before = Density(model, model.value_vars, summing=True)
        pm.set_data({"group": [0, 1, 1]})
        after = before.refreshed()
    point = {"gap": np.array(1.5)}
    logp = model.compile_logp(mode="FAST_COMPILE")
    expected = logsumexp([logp(point | {"z": np.array(z)}) for z in itertools.product([0, 1], repeat=2)])
    assert BoundEvaluator.of(after.bind())(np.array([[1.5]]))[0] == pytest.approx(expected)


def test_a_product_that_skips_zeros_is_the_same_product():
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(40, 100)), rng.normal(size=40)
    with pm.Model() as model:
        switched = pm.Bernoulli("g", 0.5, shape=100) * pm.Normal("b", shape=100)
        pm.Normal("y", design @ switched + 2 * pt.dot(switched[::-1], design.T), observed=y)
    density = Density(model, model.value_vars)
    positions = np.hstack([rng.random((4, 100)) < [[0], [0.03], [0.09], [0.6]], rng.normal(size=(4, 100))])
    rows = dict(zip(density.vars, density.layout.unravel(positions).values(), strict=True))
    assert BoundEvaluator.of(density.bind())(positions) == pytest.approx(
        evaluate_rows([model.logp()], rows)[0]
    )
