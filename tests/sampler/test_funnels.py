"""Centred hierarchies, whose density grows without bound down a neck that holds next to no mass."""

from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_intrepid import IntrepidMetropolis
from pymc_intrepid.sampler.search.scouts import climb, independent_points

GROUPS = 40
DATA = np.random.default_rng(0).normal(1.5, np.sqrt(2), GROUPS)
LOG_TAUS = np.linspace(-12, 2, 701)


def log_marginal(log_tau):
    """With mu and the groups integrated out."""
    covariance = (1 + np.exp(2 * log_tau)) * np.eye(GROUPS) + 10.0**2
    return stats.multivariate_normal(cov=covariance).logpdf(DATA) - np.exp(log_tau) + log_tau


@pytest.fixture(scope="module")
def step():
    with pm.Model():
        mu, tau = pm.Normal("mu", 0, 10), pm.Exponential("tau", 1)
        pm.Normal("y", pm.Normal("theta", mu, tau, shape=GROUPS), 1, observed=DATA)
        return IntrepidMetropolis()


def scouted(step, log_tau, spread, gradient=True):
    problem, rng = step._setup.problem(None, 0), np.random.default_rng(1)
    if not gradient:
        problem = replace(problem, target=problem.target._replace(gradient=0))
    points = np.concatenate([[1.5, log_tau], 1.5 + spread * rng.standard_normal(GROUPS)])[None]
    effort = replace(step._setup.effort(), climb_calls=5000)
    return climb(problem, independent_points(points, problem(points), rng), effort, rng)


@pytest.mark.parametrize("gradient", [True, False])
@pytest.mark.parametrize("log_tau", [4, 2, 0])
def test_a_scout_ends_where_the_mass_is_and_not_in_the_neck(step, log_tau, gradient):
    assert -2 < scouted(step, log_tau, 1.0, gradient).positions[0, 1] < 0.5


@pytest.mark.parametrize("log_tau", [-7, -12, -20, -200])
def test_a_scout_that_starts_in_the_neck_never_makes_the_mouth_look_negligible(step, log_tau):
    assert scouted(step, log_tau, np.exp(log_tau)).log_masses[0] < scouted(step, 0, 1.0).log_masses[0] + 1


def test_the_centred_form_is_sampled_down_its_neck_with_no_warning(step, caplog):
    model = step._setup.density.model
    options = {"cores": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
    idata = pm.sample(2000, step=step, model=model, chains=4, **options)
    masses = np.exp([log_marginal(value) - log_marginal(0.0) for value in LOG_TAUS])
    for level in (0.02, 0.1, 0.5):
        below = np.log(idata.posterior["tau"]) < np.interp(
            level, (masses.cumsum() - masses / 2) / masses.sum(), LOG_TAUS
        )
        error = float(az.mcse(below.astype(float).to_dataset(name="below"))["below"])
        assert abs(float(below.mean()) - level) < 4 * error < 0.1 * level**0.5
    assert (idata.sample_stats["intrepid_search_modes"] == 1).all() and not idata.sample_stats[
        "diverging"
    ].any()
    assert "IntrepidMetropolis" not in "".join(x.message for x in caplog.records if x.levelname == "WARNING")
