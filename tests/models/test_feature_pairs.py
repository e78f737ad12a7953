"""Any two features work in one model: the answer is right, the run is quiet, and the chain uses both."""

import itertools

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

from tests.models import features as f
from tests.models.sampling import assert_mean, pymc_in_python  # noqa: F401

FEATURES = [
    f.symmetry,
    f.blocks,
    f.series,
    f.integers,
    f.labels,
    f.hierarchy,
    f.gradient,
    f.other_steps,
    f.emulator,
]
# `sample` drives one step, and refuses a model that needs another.
PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if pair != (f.other_steps, f.emulator)]
PAIRS += [(f.latents, x) for x in (f.symmetry, f.blocks, f.integers, f.labels, f.other_steps)]


@pytest.mark.parametrize("pair", PAIRS, ids=lambda pair: "+".join(x.__name__ for x in pair))
def test_both_features_are_used_and_the_answer_is_right(pair, monkeypatch):
    with pm.Model():
        answers = [answer for feature in pair for answer in feature()]
        idata, step, chain = f.run(pair, monkeypatch)
    draws = {name: np.asarray(values) for name, values in idata.posterior.data_vars.items()}
    for statistic, expected in answers:
        assert_mean(statistic(draws), expected)
    assert [f.is_used(feature, chain.kernel, step._setup.density) for feature in pair] == [True, True]
    assert chain.diagnostics.raised == ["others"] * (f.other_steps in pair)


def test_one_change_point_is_a_hyperparameter_of_a_hierarchy(monkeypatch):
    """It has too many places to be summed out, and no chart of the whole fits its funnel."""
    groups, y = np.arange(24), np.random.default_rng(0).normal(np.arange(24) >= 12, 1.5)
    with pm.Model():
        change, tau = pm.DiscreteUniform("change", 1, 23), pm.LogNormal("tau", -0.5, 0.8)
        pm.Normal("y", pm.Normal("theta", 2.0 * (groups >= change), tau, shape=24), 1.5, observed=y)
        idata, _, chain = f.run([], monkeypatch)
    spreads, means = np.hypot(1.5, np.exp(f.GRID))[:, None, None], 2.0 * (groups >= groups[1:, None])
    shares = softmax(
        stats.norm.logpdf(y, means, spreads).sum(axis=-1) + stats.norm.logpdf(f.GRID, -0.5, 0.8)[:, None]
    )
    assert_mean(idata.posterior["change"], shares.sum(axis=0) @ groups[1:])
    assert_mean(np.log(idata.posterior["tau"]), shares.sum(axis=1) @ f.GRID)
    assert chain.kernel.kind == "latent"


def test_groups_with_two_modes_keep_the_mass_at_which_their_scale_is_zero(monkeypatch):
    """Their centred form, which otherwise serves them best, has no density there."""
    y, theta, scales = np.linspace(0.4, 1.6, 10), np.linspace(-3, 3, 1201), 0.5 * np.arange(1, 30)
    with pm.Model():
        pm.Normal("y", (1 + 0.5 * pm.Poisson("k", 3) * pm.Normal("z", shape=10)) ** 2, 0.25, observed=y)
        idata = f.run([], monkeypatch, draws=3000)[0]
    each = 0.005 * stats.norm.pdf(theta, 1, scales[:, None]) @ stats.norm.pdf(y, theta[:, None] ** 2, 0.25)
    logs = np.log(np.vstack([stats.norm.pdf(y, 1, 0.25), each])).sum(axis=1)
    assert_mean(idata.posterior["k"] == 0, softmax(logs + stats.poisson.logpmf(range(30), 3))[0])
