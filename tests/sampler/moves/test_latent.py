"""The change of variables keeps exact draws exact, however poor its fit."""

import functools
from dataclasses import replace

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_intrepid.base.charts import Chart
from pymc_intrepid.kernels.gibbs.conditional import call_at
from pymc_intrepid.kernels.latent.rotation import leave
from pymc_intrepid.kernels.target import address_of
from pymc_intrepid.sampler.moves.charts import ChartMoves
from pymc_intrepid.sampler.moves.combinators import Given
from pymc_intrepid.sampler.moves.latent.fitter import Anchors
from pymc_intrepid.sampler.moves.latent.moves import Latent
from pymc_intrepid.sampler.plan import Plan, shares_of
from tests.invariance import bound, is_invariant, moved
from tests.sampler.moves.targets import problem_of

COUNT, LATENT = 2500, np.arange(3, 8)


@functools.cache
def skewed_walk():
    """Three hyperparameters, and five steps of a walk whose shocks are the logs of Gamma variates, and so skewed."""
    with pm.Model() as model:
        scale, shape, memory = (
            pm.LogNormal("scale", 0, 0.7),
            pm.LogNormal("shape", 0, 0.6),
            pm.Normal("memory", 0, 0.5),
        )
        x = pm.Flat("x", shape=5)
        shocks = (x - memory * pm.math.concatenate([[0.0], x[:-1]])) / scale
        pm.Potential("walk", shape * shocks - pt.exp(shocks) - pt.gammaln(shape) - pt.log(scale))

    def draw(count, rng):
        hyper = rng.normal(0, [0.7, 0.6, 0.5], (count, 3))
        x = np.exp(hyper[:, [0]]) * np.log(rng.gamma(np.exp(hyper[:, [1]]), size=(count, 5)))
        for step in range(1, 5):
            x[:, step] += hyper[:, 2] * x[:, step - 1]
        return np.hstack([hyper, x])

    return problem_of(model), draw


@numba.njit
def failing_for_large_scales(position, data, out):
    return call_at(data[0], position_of(position), data[1], out) if position[0] < 0.3 else np.nan


@numba.njit(inline="always")
def position_of(pointer):
    return np.int64(numba.carray(pointer, 1).ctypes.data)


def with_fit(problem, fit):
    own = problem.curvature(LATENT)
    if fit == "poor":
        weights = own.sparsity.weights * np.random.default_rng(0).uniform(0.3, 3, own.sparsity.weights.size)
        own = own._replace(sparsity=own.sparsity._replace(weights=weights))
    if fit == "failing":
        address, table = own.function
        own = own._replace(
            function=(address_of(failing_for_large_scales), np.array([address, table.ctypes.data]))
        )
    return replace(problem, curvature=lambda coordinates: own)


def kernel_for(problem, latent=LATENT, moves=3, kicks=1.5):
    size = problem.dimension - latent.size
    plan = Plan.within(
        Chart(np.zeros(size), np.ones(size), 9.0), shares_of(sweep=1, independent=2, explore=1)
    )
    anchors = Anchors.at(problem, latent, np.full(problem.dimension, 0.5))
    return Latent(latent, False, anchors, ChartMoves(plan), moves, np.array([kicks]))


def keeps_the_target(move, draw, transitions=4):
    rng = np.random.default_rng(3)
    start = draw(COUNT, rng)
    end = moved(move, start, transitions)
    assert (np.abs(end - start) > 1e-9).mean(axis=0)[-5:].min() > 0.5
    return is_invariant(start, end, draw(20 * COUNT, rng))


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("fit", ["good", "poor", "failing"])
def test_hyperparameters_move_with_the_latents_carried_along(fit, exact):
    """The twin leaves the determinant out of the hyperparameters' density."""
    problem, draw = skewed_walk()
    move = bound(kernel_for(problem), with_fit(problem, fit))
    if not exact:
        inner, rng, sound = move.inner.state, np.random.default_rng(5), move.inner.problem

        def without_determinant(hyper):
            leave(move.fitter.laplace, position := np.empty(8), hyper)
            return problem(position[None])[0]

        def careless(transitions):
            candidate = rng.normal(inner.position, 0.5)
            if without_determinant(candidate) - without_determinant(inner.position) > np.log(rng.random()):
                inner.move_to(candidate, sound(candidate[None])[0])

        move.inner.advance = careless
    assert keeps_the_target(move, draw) == exact


@pytest.mark.parametrize("judged", [True, False])
@pytest.mark.parametrize(("kicks", "gradient"), [(0.0, True), (1.5, True), (1.5, False)])
def test_trajectories_move_the_latents(kicks, gradient, judged):
    problem, draw = skewed_walk()
    problem = problem if gradient else problem.without_gradient()
    move = bound(
        kernel_for(problem, moves=0, kicks=kicks), with_fit(problem, "good" if kicks == 0 else "poor")
    )
    if not judged:
        turn = move._turn
        move._turn = lambda laplace, hyper, weight, *rest: turn(laplace, hyper, weight - 30, *rest)
    assert keeps_the_target(move, draw, 6) == judged


def test_it_moves_some_coordinates_given_the_rest():
    """The held coordinate differs from one start to the next, so no fit may be remembered."""
    (problem, draw), free = skewed_walk(), np.delete(np.arange(8), 1)
    move = bound(Given(free, kernel_for(problem.given(free), LATENT - 1)), problem)
    assert keeps_the_target(move, draw)


def test_a_chain_does_not_depend_on_which_fits_it_remembers():
    problem, draw = skewed_walk()
    kernel, start = kernel_for(problem), draw(1, np.random.default_rng(4))
    steady = bound(kernel, problem)
    moved(steady, start, 0)
    for _ in range(30):
        fresh = kernel.bind(replace(steady.context, state=steady.state.copy()))
        for move in (steady, fresh):
            move.advance(2)
        assert (fresh.state.position == steady.state.position).all()
        assert steady.state.logp == pytest.approx(problem(steady.state.position[None])[0], abs=1e-9)
