"""Which variables are taken for latents."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_intrepid.model.density_graph import DensityGraph
from pymc_intrepid.model.latent.choice import meeting
from pymc_intrepid.model.latent.flow import plain_density
from tests.model.latent.hierarchies import MODELS
from tests.sampler.moves.targets import problem_of


def names_of(problem, coordinates):
    return {problem.names[k] for k in problem.variables[coordinates]}


@pytest.mark.parametrize(
    ("name", "quadratic"), [("with_potentials", True), ("autoregression", False), ("signal", True)]
)
def test_scales_and_frequencies_are_left_as_hyperparameters(name, quadratic):
    build, hyperparameters = MODELS[name]
    latents = (problem := problem_of(build())).latents()
    assert set(problem.names) - names_of(problem, latents.coordinates) == hyperparameters
    assert (latents.quadratic, latents.plain) == (quadratic, True)


def test_a_variable_with_two_peaks_or_an_edge_is_not_latent():
    with pm.Model() as model:
        spread = pm.HalfNormal("spread")
        pm.Normal("y", pm.Normal("signed", 0, spread, shape=40) ** 2, 0.1, observed=np.ones(40))
        pm.Potential("edge", pt.switch(pm.Normal("positive", 1, spread, shape=40) > 0, 0, -np.inf))
        pm.Normal("plain", 0, spread, shape=5)
    problem = problem_of(model)
    assert names_of(problem, problem.latents().coordinates) == {"plain"}


def test_a_small_variable_with_heavy_tails_is_latent_only_if_data_hold_it():
    with pm.Model() as model:
        pm.MvStudentT("loose", 5, mu=np.zeros(4), scale=np.eye(4))
        effects = pm.Normal("effects", 0, pm.HalfNormal("spread"), shape=40)
        pm.StudentT("y", 4, mu=pm.StudentT("held", 3) + effects.mean(), sigma=0.1, observed=np.zeros(40))
    problem = problem_of(model)
    assert names_of(problem, problem.latents().coordinates) == {"effects", "held"}


def met(model, *names):
    total, leaves = plain_density(DensityGraph(model, model.value_vars))
    return meeting(total, [leaf for x, leaf in leaves.items() if model.values_to_rvs[x].name in names])


@pytest.mark.parametrize("name", MODELS)
def test_latents_meet_by_addition_and_in_no_mixture(name):
    build, hyperparameters = MODELS[name]
    model = build(16)
    names = {x.name for x in model.free_RVs}
    assert met(model, *names - hyperparameters) == (True, False)
    assert not met(model, *names).additive


@pytest.mark.parametrize(
    "mixture",
    [
        lambda first, second: pt.logaddexp(first, second),
        lambda first, second: pt.logsumexp(pt.stack([first, second])),
        lambda first, second: pt.log(pt.exp(first) + 1e-3 * pt.exp(second)),
        lambda first, second: first + pt.softplus(second - first),
    ],
)
def test_a_mixture_is_seen_however_it_is_spelt(mixture):
    with pm.Model() as model:
        x = pm.Flat("x", shape=5)
        pm.Potential("two", mixture(-(x**2).sum(), -1e4 * ((x - 2) ** 2).sum()))
    assert met(model, "x") == (True, True)
