"""Symmetries that no variable's shape suggests: of correlated factors, and of components that are spelt out in part.

Each trace is a tight cloud about a solution, with its draws sent to random copies by the test's own algebra.
"""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_intrepid as intrepid
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.symmetry_space import unpacked_space
from tests.analysis.traces import trace_of
from tests.models.sampling import pymc_in_python  # noqa: F401

COUNT = 400
CORRELATION = np.array([[1, 0.5, 0.01], [0.5, 1, -0.3], [0.01, -0.3, 1]])  # One has no clear sign.
OWNERS = np.array([0, 1, 2, 1, 0, 2, 2, 1])
PYMC_5 = int(pm.__version__[0]) == 5


def cloud(centre, rng, width=0.02):
    return rng.normal(centre, width, (COUNT, *np.shape(centre)))


def correlations(rng):
    noise = np.tril(cloud(np.zeros((3, 3)), rng), -1)
    return CORRELATION + noise + noise.swapaxes(1, 2)


def packed_covariance():
    root = pm.LKJCholeskyCov("link", n=3, eta=2, sd_dist=pm.LogNormal.dist(0, 0.1, shape=3))[0]
    return root @ root.T, lambda x: np.linalg.cholesky(x)[:, *np.tril_indices(3)]


def correlation_matrix():
    value = pm.LKJCorr("link", n=3, eta=2)
    if not PYMC_5:
        return value @ value.T, np.linalg.cholesky
    upper = pt.zeros((3, 3))[np.triu_indices(3, 1)].set(value)
    return upper + upper.T + pt.eye(3), lambda x: x[:, *np.triu_indices(3, 1)]


def single_correlations():
    upper = pt.zeros((3, 3))[np.triu_indices(3, 1)].set(pm.Uniform("link", -0.6, 0.6, shape=3))
    return upper + upper.T + pt.eye(3), lambda x: x[:, *np.triu_indices(3, 1)]


def observe(loadings, matrix, truth):
    """A fit of the items' covariance."""
    pm.Normal("y", loadings @ matrix @ loadings.T, 0.03, observed=truth @ CORRELATION @ truth.T)


def assert_one_copy(one, width=0.1):
    assert max(float(x.std(("chain", "draw")).max()) for x in one.posterior.data_vars.values()) < width


SPELLINGS = pytest.mark.parametrize("spelling", [packed_covariance, correlation_matrix, single_correlations])


@SPELLINGS
def test_each_correlated_factor_has_its_own_sign_removed(spelling, caplog):
    rng, sizes, owned = np.random.default_rng(0), np.linspace(0.5, 0.9, OWNERS.size), np.eye(3)[OWNERS]
    with pm.Model():
        matrix, as_drawn = spelling()
        observe(owned * pm.Normal("load", shape=OWNERS.size)[:, None], matrix, owned * sizes[:, None])
        pm.Normal("unseen", shape=3)
        signs, loads, links = rng.choice([-1, 1], (COUNT, 3)), cloud(sizes, rng), correlations(rng)
        draws = {
            "load": loads * signs[:, OWNERS],
            "link": as_drawn(links * signs[:, None] * signs[..., None]),
            "unseen": rng.normal(size=(COUNT, 3)),
        }
        one = intrepid.relabel(trace_of(draws, scouts=None))
        solutions = intrepid.find_modes(one, random_seed=1)
    for name, right in {"load": loads, "link": as_drawn(links), "unseen": draws["unseen"]}.items():
        np.testing.assert_allclose(one.posterior[name].values.reshape(right.shape), right, atol=1e-8)
    assert solutions.summary["copies"].tolist() == [8] and not solutions.warnings
    assert solutions.symmetries == [
        "Negating sets of elements in link and load leaves the density unchanged (8 copies)."
    ]
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


@SPELLINGS
def test_correlated_factors_change_places_with_their_correlations(spelling):
    rng, truth = np.random.default_rng(0), np.eye(3)[OWNERS] * np.linspace(0.5, 1.2, OWNERS.size)[:, None]
    with pm.Model():
        matrix, as_drawn = spelling()
        observe(pm.Laplace("load", 0, 1, shape=truth.shape), matrix, truth)
        maps = np.eye(3)[rng.permuted(np.tile(range(3), (COUNT, 1)), axis=1)] * rng.choice(
            [-1, 1], (COUNT, 3, 1)
        )
        links = maps @ correlations(rng) @ maps.swapaxes(1, 2)
        draws = {"load": cloud(truth, rng) @ maps.swapaxes(1, 2), "link": as_drawn(links)}
        one = intrepid.relabel(trace_of(draws, scouts=None))
        assert intrepid.find_modes(one, random_seed=1).summary["copies"].tolist() == [48]
    assert_one_copy(one)


def test_components_with_a_cholesky_factor_each_change_places():
    rng, centres = np.random.default_rng(0), np.array([[-3.0, 0], [0, 3], [3, -1]])
    roots = np.array([[1, 0.5, 0.7], [0.5, -0.2, 1], [0.8, 0, 0.4]])
    with pm.Model():
        mu, parts = pm.Normal("mu", 0, 5, shape=(3, 2)), []
        for k in range(3):
            root = pm.LKJCholeskyCov(f"root_{k}", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1, shape=2))[0]
            parts.append(pm.MvNormal.dist(mu[k], chol=root))
        seen = rng.normal(np.repeat(centres, 10, axis=0), 0.7)
        pm.Mixture("y", pm.Dirichlet("w", np.ones(3)), parts, observed=seen)
        orders = rng.permuted(np.tile(range(3), (COUNT, 1)), axis=1)
        shuffled = [np.take_along_axis(cloud(x, rng), orders[..., None], 1) for x in (centres, roots)]
        draws = {f"root_{k}": shuffled[1][:, k] for k in range(3)}
        draws |= {
            "mu": shuffled[0],
            "w": np.take_along_axis(rng.dirichlet([200, 300, 500], COUNT), orders, 1),
        }
        one = intrepid.relabel(trace_of(draws, scouts=None))
        assert intrepid.find_modes(one, random_seed=1).summary["copies"].tolist() == [6]
    assert_one_copy(one)


def test_both_hidden_layers_of_a_network_are_relabelled():
    rng, inputs = np.random.default_rng(0), np.linspace(-2, 2, 15)[:, None]
    truth = (
        np.array([[0.6, 2.0, -1.2]]),
        np.array([[1, -0.5], [0.4, 1.5], [-1.4, 0.8]]),
        np.array([[2.0], [1]]),
    )
    with pm.Model():
        a, b, c = (pm.Normal(name, 0, 2, shape=x.shape) for name, x in zip("abc", truth, strict=True))
        seen = np.tanh(np.tanh(inputs @ truth[0]) @ truth[1]) @ truth[2]
        pm.Normal("y", pt.tanh(pt.tanh(inputs @ a) @ b) @ c, 0.1, observed=seen)
        first, second = (
            np.eye(n)[rng.permuted(np.tile(range(n), (COUNT, 1)), axis=1)]
            * rng.choice([-1, 1], (COUNT, n, 1))
            for n in (3, 2)
        )
        a, b, c = (cloud(x, rng) for x in truth)
        draws = {"a": a @ first, "b": first.swapaxes(1, 2) @ b @ second, "c": second.swapaxes(1, 2) @ c}
        one = intrepid.relabel(trace_of(draws, scouts=None))
        assert intrepid.find_modes(one, random_seed=1).summary["copies"].tolist() == [48 * 8]
    assert_one_copy(one)


def test_copies_that_no_signed_permutation_relates_are_not_left_in_silence(caplog):
    rng = np.random.default_rng(0)
    with pm.Model():
        pm.Normal("y", pm.Normal("x", 0, 3) ** 2, 0.2, observed=4.0)
        pm.Normal("z", (pm.Normal("shifted", 1, 3) - 1) ** 2, 0.2, observed=4.0)
        x, shifted = rng.normal(2, 0.05, (2, COUNT)) * rng.choice([-1, 1], (2, COUNT))
        one = intrepid.relabel(trace_of({"x": x, "shifted": 1 + shifted}, scouts=None))
    assert (one.posterior["x"] > 0).all() and "fit the data equally well" in caplog.text


def test_a_symmetry_that_one_light_mode_breaks_is_not_assumed():
    """All is Gaussian. Where u < 0 the sign of x is free, and elsewhere it is positive."""
    rng, centres = np.random.default_rng(0), np.array([[2.0, -2], [-2, -2], [3, 2]])
    weights = np.array([0.497, 0.497, 0.006])
    with pm.Model():
        point = pt.stack([pm.Normal("x", 0, 3), pm.Normal("u", 0, 3)])
        heights = np.log(weights) + pm.logp(pm.Normal.dist(centres, 0.1), point).sum(axis=1)
        pm.Potential("p", pt.logsumexp(heights) - pm.logp(pm.Normal.dist(0, 3), point).sum())
        x, u = rng.normal(rng.permutation(np.repeat(centres, (2000 * weights).astype(int), axis=0)), 0.1).T
        idata = trace_of({"x": x, "u": u}, modes=3)
        assert np.array_equal(intrepid.relabel(idata).posterior["x"], idata.posterior["x"])
        modes, evidence = (
            intrepid.find_modes(idata, random_seed=1),
            intrepid.log_evidence(idata, random_seed=1),
        )
    assert len(modes) == 3 and "only a part of the posterior" in modes.symmetries[0]
    assert evidence.value == pytest.approx(0, abs=4 * evidence.mcse)


@pytest.mark.skipif(PYMC_5, reason="PyMC 5 does not normalise LKJ priors.")
@pytest.mark.parametrize("shuffled", [False, True])
def test_the_evidence_counts_copies_whose_cholesky_factors_differ_in_volume(shuffled):
    """The likelihood sees the sorted scales alone, so each has a Gaussian posterior on its logarithm."""
    rng, count, seen, noise = np.random.default_rng(0), 2000, np.array([-1.0, 1.0]), 0.1
    with pm.Model():
        scales = pm.LKJCholeskyCov("link", n=2, eta=2, sd_dist=pm.LogNormal.dist(0, 1, shape=2))[2]
        logs = pt.log(scales)
        pm.Normal("y", pt.stack([logs.min(), logs.max()]), noise, observed=seen)
        drawn = np.exp(rng.normal(seen / (1 + noise**2), noise / np.hypot(1, noise), (count, 2)))
        first, second = (rng.permuted(drawn, axis=1) if shuffled else drawn).T
        correlation = 2 * rng.beta(2, 2, count) - 1
        link = np.column_stack([first, second * correlation, second * np.sqrt(1 - correlation**2)])
        evidence = intrepid.log_evidence(trace_of({"link": link}, modes=2), max_calls=4000, random_seed=1)
    right = np.log(2) + stats.norm.logpdf(seen, 0, np.hypot(1, noise)).sum()
    assert evidence.mcse < 0.03 and evidence.value == pytest.approx(right, abs=4 * evidence.mcse)


@pytest.mark.parametrize("size", [2, 4, 5])
def test_a_cholesky_factor_unpacks_to_the_correlations_that_pymc_means(size):
    with pm.Model() as model:
        matrices = [pm.LKJCholeskyCov("packed", n=size, eta=2, sd_dist=pm.HalfNormal.dist(shape=size))[1]]
        if not PYMC_5:
            matrices.append((root := pm.LKJCorr("root", n=size, eta=2)) @ root.T)
    density = Density(model, model.value_vars)
    space, position = unpacked_space(density), np.random.default_rng(0).normal(size=density.layout.size)
    extended, point = space.extended(position), density.layout.unravel(position)
    for factor, graph in zip(space.factors, model.replace_rvs_by_values(matrices), strict=True):
        right = graph.eval(
            {x: point[x.name] for x in model.value_vars}, on_unused_input="ignore", mode="FAST_COMPILE"
        )
        off = factor.rows != factor.columns
        np.testing.assert_allclose(extended[factor.coordinates[off]], right[factor.rows, factor.columns][off])
    np.testing.assert_allclose(space.restricted(extended), position)
