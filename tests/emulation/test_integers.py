"""A simulator is emulated beside discrete variables, as long as none is among its inputs."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_intrepid as intrepid
from tests.models import features as f
from tests.models.sampling import assert_mean, pymc_in_python  # noqa: F401

TIMES = np.linspace(0.5, 2, 8)


def _curve(rate):
    return np.exp(-(rate**2) * TIMES)


def _saturating(rate):
    return np.tanh(rate * TIMES)


_simulated = intrepid.black_box(_curve, shape=(8,))


def outliers():
    """Half the readings follow each of two rates, so the modes differ in the input and in every label."""
    y = _curve(np.tile([0.5, 1.1], 4))
    wild, curve = pm.Bernoulli("wild", 0.15, shape=8), _simulated(pm.Normal("rate", 0.3, 1))
    pm.Normal("y", curve, pm.math.where(wild, 0.4, 0.04), observed=y)
    tame, far = (
        share * stats.norm.pdf(y, _curve(f.GRID[:, None]), x) for share, x in [(0.85, 0.04), (0.15, 0.4)]
    )
    shares = softmax(stats.norm.logpdf(f.GRID, 0.3) + np.log(tame + far).sum(axis=1))
    return {"rate": shares @ f.GRID, "wild": shares @ (far / (tame + far))}


def signs():
    """The signs are linked in a ring, so they cannot be summed out, and they all turn over with the input."""
    pattern, up = np.array([1, 1, -1, 1, -1, -1, 1, 1]), pm.Bernoulli("up", 0.5, shape=8)
    pm.Potential("ring", 0.3 * pt.eq(up, pt.roll(up, 1)).sum())
    slopes = intrepid.black_box(_saturating, shape=(8,))(pm.Normal("rate", 0.6, 1))
    pm.Normal("y", (2 * up - 1) * slopes, 0.05, observed=pattern * _saturating(0.8))
    logs = stats.norm.logpdf(_saturating(0.8), abs(_saturating(f.GRID[:, None])), 0.05).sum(axis=1)
    return {"rate": softmax(logs + stats.norm.logpdf(f.GRID, 0.6)) @ f.GRID}


def sources():
    """A count multiplies the output, so each of its values has peaks of its own."""
    y, counts = 3 * _curve(0.9), np.arange(1, 7)
    count, curve = pm.DiscreteUniform("count", 1, 6), _simulated(pm.Normal("rate", 0.3, 1))
    pm.Normal("y", count * curve, 0.3, observed=y)
    logs = stats.norm.logpdf(y, counts[:, None, None] * _curve(f.GRID[:, None]), 0.3).sum(axis=-1)
    shares = softmax(logs + stats.norm.logpdf(f.GRID, 0.3))
    return {"rate": shares.sum(axis=0) @ f.GRID, "count": shares.sum(axis=1) @ counts}


@pytest.mark.parametrize("piece", [outliers, signs, sources])
def test_integers_that_act_on_the_outputs_are_sampled_with_the_emulator(piece, monkeypatch):
    with pm.Model():
        means = piece()
        idata, _, chain = f.run([f.emulator], monkeypatch)
    for name, mean in means.items():
        assert_mean(idata.posterior[name], mean)
    assert chain.kernel.kind == "corrected"
    assert not chain.diagnostics.raised


def test_a_simulator_with_a_discrete_input_is_not_emulated(caplog):
    with pm.Model(), caplog.at_level(logging.INFO, "pymc"):
        rate = pm.Normal("rate") + pm.Bernoulli("shift", 0.5)
        pm.Normal("y", _simulated(rate), 0.3, observed=_curve(0.9))
        intrepid.sample(max_calls=2000, chains=1, cores=1, random_seed=1, progressbar=False)
    assert "because a discrete variable is among the simulator's inputs" in caplog.text
