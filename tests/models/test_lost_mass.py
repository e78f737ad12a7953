"""Mass that rounding would invent, and mass that NaN removes."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import stats
from scipy.special import softmax

from pymc_intrepid.model.density import Density
from pymc_intrepid.model.setup import BoundEvaluator
from pymc_intrepid.sampler.diagnostics import WARNINGS
from tests.models.sampling import assert_mean, pymc_in_python, sample  # noqa: F401

COUNTS = np.array([1, 9, 4, 0, 7, 3, 12, 5, 2, 6, 1, 8])
loop = partial(pytensor.scan, return_updates=False)
HUGE_PARAMETERS = {
    "beta-binomial": lambda k: pm.BetaBinomial("y", n=15, alpha=k, beta=2 * k, observed=COUNTS),
    "gamma": lambda k: pm.Gamma("y", k, k / 3, observed=np.full(5, 3.0)),
    "student": lambda k: pm.StudentT("y", k, observed=COUNTS),
    "dirichlet": lambda k: pm.DirichletMultinomial("y", COUNTS.sum(), k * np.ones(12), observed=COUNTS),
    "weighted": lambda k: pm.Potential("y", 0.5 * (pt.gammaln(k + COUNTS) - pt.gammaln(k)).sum()),
    "two potentials": lambda k: (pm.Potential("up", (k + 1) ** 2), pm.Potential("down", -(k**2) - 2 * k)),
    "magnified ratio": lambda k: pm.Potential("y", k * pt.log(k / (k + COUNTS))),
    "magnified difference": lambda k: pm.Potential("y", (pt.log(k) - pt.log(k + COUNTS)) * k),
    "tail": lambda k: pm.Potential("y", -((k + 1) ** 2) + 2 * k - pt.log(pt.exp(-(k**2)))),
    "truncated": lambda k: pm.TruncatedNormal("y", -k, 1, lower=0, observed=1e-30 * COUNTS),
    "loop": lambda k: pm.Potential(
        "y", loop(lambda y, k: pt.gammaln(k + y) - pt.gammaln(k), COUNTS, None, k)
    ),
    "running sum": lambda k: pm.Potential(
        "y", loop(lambda y, total, k: total + pt.gammaln(k + y) - pt.gammaln(k), COUNTS, np.float64(0), k)[-1]
    ),
    "mixture": lambda k: pm.Mixture(
        "y", [0.5, 0.5], pm.BetaBinomial.dist(n=15, alpha=k, beta=k * np.array([1, 3])), observed=COUNTS
    ),
}


@pytest.mark.parametrize("name", HUGE_PARAMETERS)
@pytest.mark.parametrize("gradient", [False, True])
def test_a_value_that_rounding_has_emptied_is_rejected_and_a_sound_one_is_not(name, gradient):
    with pm.Model() as model:
        HUGE_PARAMETERS[name](pm.LogNormal("k", 0, 20))
    evaluator, logs = (
        BoundEvaluator.of(Density(model).bind(gradient=gradient)),
        np.array([[0.0], [10], [45], [70]]),
    )
    found = evaluator.gradients(logs)[:, 0] if gradient else evaluator(logs)
    assert np.isfinite(found).tolist() == [True, True, False, False]
    assert evaluator.failures == 2


LOSERS = {
    "logaddexp": pt.logaddexp,
    "logsumexp": lambda a, b: pt.logsumexp(pt.stack([a, b])),
    "normaliser": lambda a, b: 2 * a - pt.logsumexp(pt.stack([a, b])),
    "maximum": lambda a, b: 2 * a - pt.maximum(a, b),
    "largest": lambda a, b: 2 * a - pt.stack([a, b]).max(),
    "minimum": lambda a, b: 2 * a + pt.minimum(-a, -b),
}


@pytest.mark.parametrize("combine", LOSERS.values(), ids=LOSERS)
def test_a_component_that_is_hugely_negative_takes_nothing_from_the_one_that_wins(combine):
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("both", combine(-((x - 50) ** 2), -x - pt.exp(x)))
    assert BoundEvaluator.of(Density(model).bind())(np.array([[49.0], [52.0]])) == pytest.approx([-1, -4])


def test_a_vanishing_rate_keeps_its_mass():
    times, logs = np.arange(1.0, 9), np.linspace(-200, 3, 20_000)
    with pm.Model() as model:
        rate = pm.LogNormal("rate", 0, 25)
        pm.Normal("y", (1 - pt.exp(-rate * times)) / rate, 0.3, observed=times)
    misfits = times + np.expm1(-np.exp(logs[:, None]) * times) / np.exp(logs[:, None])
    masses = np.exp(-0.5 * (logs / 25) ** 2 - 0.5 * np.square(misfits / 0.3).sum(axis=1))
    assert_mean(np.log(sample(model).posterior["rate"]), masses @ logs / masses.sum())


@pytest.mark.parametrize("bystanders", [1, 10])
def test_a_vague_prior_on_a_concentration_makes_no_false_mode(bystanders):
    with pm.Model() as model:
        HUGE_PARAMETERS["beta-binomial"](pm.LogNormal("k", 0, 8))
        pm.Normal("x", shape=bystanders)
    logs = np.linspace(-6, 20, 2000)
    k = np.exp(logs)[:, None]
    weights = softmax(stats.betabinom.logpmf(COUNTS, 15, k, 2 * k).sum(axis=1) - logs**2 / 128)
    idata = sample(model, chains=4)
    assert_mean(np.log(idata.posterior["k"]), weights @ logs)
    assert not idata.sample_stats["intrepid_warnings"].any()


def test_a_density_that_grows_without_bound_is_still_an_error():
    with pm.Model() as model:
        pm.Potential("rise", pm.Normal("x") ** 4)
    with pytest.raises(SamplingError, match=r"\+inf"):
        sample(model)


def one_state():
    z = pm.Bernoulli("z", 0.5, shape=3)
    pm.Normal("y", pt.switch(z, pt.sqrt(pm.Normal("x", 1)), 0), 2, observed=[0.3, 0, 1])


def every_state():
    pm.Normal("y", pm.Bernoulli("z", 0.5, shape=3) + pt.sqrt(pm.Normal("x", 0.5)), 2, observed=[0.3, 0, 1])


def state_of_a_chain():
    one_state()
    z = pm.modelcontext(None)["z"]
    pm.Potential("ties", 0.5 * pt.eq(z[1:], z[:-1]))


def block_of_counts():
    pm.Normal("y", pt.sqrt(pm.Poisson("z", pm.Gamma("rate", 30, 10), shape=8) - 1), 2, observed=np.ones(8))


def block_of_wells():
    z = pm.Normal("z", 0, 3, shape=10)
    pm.Normal("y", z**2 + 0.01 * pt.sqrt(z + 2), 0.4, observed=np.full(10, 4.0))


def invalid_parameter():
    """The logarithms within the density are NaN, but PyMC's check makes that -inf."""
    p = pm.Normal("x", 0.5) + 0.2 * pm.Bernoulli("z", 0.5, shape=3)
    pm.Binomial("y", 5, p, observed=[5, 4, 5])


def far_away():
    z = pm.Normal("z", 0, 3, shape=10)
    pm.Normal("y", z**2 + 0.01 * pt.sqrt(z + 3), 0.4, observed=np.full(10, 4.0))


def state_that_has_died_away():
    x = pm.Normal("x", 0.5)
    pm.Normal("y", pt.switch(pm.Bernoulli("z", 0.5), 1 / pt.sqrt(x), 0), 0.3, observed=0.5)


LOSSES = one_state, every_state, state_of_a_chain, block_of_counts, block_of_wells


@pytest.mark.parametrize("declare", [*LOSSES, invalid_parameter, far_away, state_that_has_died_away])
def test_nan_under_a_label_or_in_a_block_is_warned_of_if_it_removes_mass(declare):
    with pm.Model() as model:
        declare()
    codes = sample(model, draws=50).sample_stats["intrepid_warnings"].values[:, -1]
    assert (codes == WARNINGS["lost"].code * (declare in LOSSES)).all()


def test_a_potential_that_divides_out_the_prior_leaves_no_plateau():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("laplace", -abs(x) - pm.logp(pm.Normal.dist(), x))
    logps = BoundEvaluator.of(Density(model).bind())(np.array([[3.0], [1e3], [1e20], [1e150]]))
    assert logps == pytest.approx([-3, -1e3, -np.inf, -np.inf])
