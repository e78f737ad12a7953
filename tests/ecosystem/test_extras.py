"""Models of pymc-extras."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

from tests.models.sampling import assert_mean, sample

extras = pytest.importorskip("pymc_extras")
statespace = pytest.importorskip("pymc_extras.statespace")

# A warning of ours would mean that the model was slow or was sampled with trouble.
pytestmark = pytest.mark.filterwarnings("error:::pymc_intrepid")


def test_a_state_space_model_has_both_its_modes():
    """A moving average fits as well with the coefficient 1 / θ and the noise σθ as with θ and σ."""
    shocks = np.random.default_rng(0).normal(size=61)
    y = shocks[1:] + 0.45 * shocks[:-1]
    average = statespace.BayesianSARIMAX(order=(0, 0, 1), verbose=False)
    with pm.Model(coords=average.coords) as model:
        pm.Normal("ma_params", 0, 2, dims=average.param_dims["ma_params"])
        pm.HalfNormal("sigma_state", 1)
        average.build_statespace_graph(pd.DataFrame(y, pd.date_range("2024-01-01", periods=y.size)))
    draws = sample(model, draws=2000, var_names=["ma_params", "sigma_state"]).posterior

    # The covariance is σ² (1 + θ²) on the diagonal and σ² θ beside it, so its eigenvectors are fixed.
    roots, vectors = np.linalg.eigh(np.eye(y.size, k=1) + np.eye(y.size, k=-1))
    theta, sigma = np.meshgrid(np.arange(-0.99, 9, 0.02), np.arange(0.01, 2, 0.005))
    scales = sigma[..., None] * np.sqrt(1 + theta[..., None] ** 2 + theta[..., None] * roots)
    weights = special.softmax(stats.norm.logpdf(y @ vectors, 0, scales).sum(-1) - theta**2 / 8 - sigma**2 / 2)
    assert 0.2 < weights[theta > 1].sum() < 0.8
    assert_mean(draws["ma_params"] > 1, weights[theta > 1].sum())
    assert_mean(draws["ma_params"], (weights * theta).sum())
    assert_mean(draws["sigma_state"], (weights * sigma).sum())


@pytest.mark.parametrize("marginalised", [False, True])
def test_a_hidden_markov_chain_agrees_with_enumeration(marginalised):
    """The level's sign decides which state is which, and the two ways weigh differently."""
    y = np.array([1.2, 0.8, 1.1, -0.9, -1.3, -0.7, 1.0, 0.9])
    moves, start = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([0.5, 0.5])
    with pm.Model() as model:
        level = pm.Normal("level", 0, 2)
        states = extras.DiscreteMarkovChain("states", P=moves, init_dist=pm.Categorical.dist(start), shape=8)
        pm.Normal("y", level * (2 * states - 1), 0.6, observed=y)
    draws = sample(extras.marginalize(model, ["states"]) if marginalised else model, draws=1000).posterior

    paths, levels = np.array(list(itertools.product([0, 1], repeat=8))), np.arange(-3.99, 4, 0.02)
    weights = stats.norm.pdf(y, levels[:, None, None] * (2 * paths - 1), 0.6).prod(-1)
    weights *= moves[paths[:, :-1], paths[:, 1:]].prod(1) * stats.norm.pdf(levels, 0, 2)[:, None]
    weights /= weights.sum()
    assert_mean(draws["level"] > 0, weights[levels > 0].sum())
    assert_mean(abs(draws["level"]), abs(levels) @ weights.sum(1))
    if not marginalised:
        assert_mean(draws["states"], weights.sum(0) @ paths)
