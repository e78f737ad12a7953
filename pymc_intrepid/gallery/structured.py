"""Large models whose modes come from a symmetry. A tilt of 3 to 1 on one side makes the answer exactly .75."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import expit, logsumexp

from pymc_intrepid.gallery.answers import Answer, Draws, both_sides, from_masses, panel_rule
from pymc_intrepid.gallery.problem import Problem

ODDS = 3.0
SQUARE_NOISE, MEAN_PRIOR, SPREAD_PRIOR = 0.3, (0.4, 1.5), (4.0, 20.0)


def tilted(name: str, model: pm.Model, side: Callable[[Any], Any]) -> Problem:
    """The problem with one side tilted. `side` reads the model or its draws, and a symmetry turns it to false."""
    with model:
        pm.Potential("tilt", pt.switch(side(model), np.log(ODDS), 0.0))
    answer = Answer(np.array([ODDS, 1]) / (ODDS + 1))
    return Problem(name, model, lambda draws: both_sides(side(draws)), lambda: answer, mode_count=2)


def ideal_points() -> Problem:
    """A hundred people cast 60 votes, and left and right can change places. Regions: x₀ > 0, or not."""
    rng = np.random.default_rng(0)
    places = np.append(1.5, rng.normal(size=99))
    votes = rng.random((100, 60)) < expit(np.outer(places, rng.normal(0, 2, 60)) - rng.normal(0, 1, 60))
    with pm.Model() as model:
        x = pm.Normal("x", shape=100)
        a, b = (pm.Normal(name, 0, 2, shape=60) for name in "ab")
        pm.Bernoulli("votes", logit_p=x[:, None] * a - b, observed=votes)
    return tilted("ideal_points", model, lambda values: values["x"][..., 0] > 0)


def population_flip_flop() -> Problem:
    """Forty subjects' oral doses fit as well with absorption and elimination swapped. Regions: ka > ke, or not."""
    rng, subjects = np.random.default_rng(0), 40
    truth = np.exp(rng.normal(np.log([[1.2], [0.15], [3.0]]), 0.25, (3, subjects)))
    measured = rng.lognormal(_log_concentration(*truth[..., None], xp=np), 0.1)
    with pm.Model() as model:
        rates = []
        for name, centre in {"ka": -1.0, "ke": -1.0, "CL": 1.0}.items():
            mean, spread = pm.Normal(f"mean_{name}", centre, 1), pm.HalfNormal(f"spread_{name}", 0.3)
            rates.append(pt.exp(mean + spread * pm.Normal(f"z_{name}", shape=subjects))[:, None])
        noise = pm.HalfNormal("noise", 0.3)
        pm.LogNormal("concentration", _log_concentration(*rates, xp=pt), noise, observed=measured)
    return tilted("population_flip_flop", model, lambda values: values["mean_ka"] > values["mean_ke"])


def _log_concentration(*rates: Any, xp: Any) -> Any:
    (ka, ke, clearance), hours = rates, np.array([0.5, 1, 2, 4, 8, 12, 24])
    return xp.log(100 * ka * ke / (clearance * (ka - ke)) * (xp.exp(-ke * hours) - xp.exp(-ka * hours)))


def signed_groups() -> Problem:
    """A thousand effects near 2 are seen only through their squares. Regions: their mean μ > 0, or not."""
    rng = np.random.default_rng(0)
    squares = rng.normal(rng.normal(2, 0.2, 1000) ** 2, SQUARE_NOISE)
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", *MEAN_PRIOR), pm.Gamma("tau", *SPREAD_PRIOR)
        pm.Normal("y", pm.Normal("theta", mu, tau, shape=squares.size) ** 2, SQUARE_NOISE, observed=squares)
    solve = partial(_solve_signed_groups, squares)
    return Problem("signed_groups", model, lambda draws: both_sides(draws["mu"] > 0), solve, mode_count=2)


def _solve_signed_groups(squares: np.ndarray) -> Answer:
    """Each effect is integrated out on a grid of (|μ|, τ). Only μ's prior tells its signs apart."""
    theta, theta_weights = panel_rule(np.linspace(0.8, 3.2, 17))
    (size, size_weights), (tau, tau_weights) = (
        panel_rule(np.linspace(*ends, 5)) for ends in ((1.94, 2.04), (0.15, 0.24))
    )
    likelihoods = stats.norm.pdf(squares[:, None], theta**2, SQUARE_NOISE) * np.exp(theta_weights)
    priors = stats.norm.pdf(theta[:, None, None], size[:, None], tau)
    grid = np.log(np.tensordot(likelihoods, priors, 1)).sum(axis=0) + size_weights[:, None] + tau_weights
    grid += stats.gamma.logpdf(tau, SPREAD_PRIOR[0], scale=1 / SPREAD_PRIOR[1])
    sides = [logsumexp(grid + stats.norm.logpdf(sign * size[:, None], *MEAN_PRIOR)) for sign in (1, -1)]
    return from_masses(np.array(sides))


def mixture_8() -> Problem:
    """Label switching among eight Gaussian components. Regions: each component at each rank of mu."""
    count = 8
    data = np.random.default_rng(0).normal(np.repeat(4 * (np.arange(count) - 3.5), 25), 0.5)
    with pm.Model(coords={"component": range(count)}) as model:
        w = pm.Dirichlet("w", np.full(count, 2.0), dims="component")
        mu = pm.Normal("mu", 0, 10, dims="component")
        sd = pm.LogNormal("sd", -0.5, 0.5, dims="component")
        pm.NormalMixture("y", w=w, mu=mu, sigma=sd, observed=data)

    def locate(draws: Draws) -> np.ndarray:
        ranks = np.argsort(draws["mu"])[..., None] == np.arange(count)
        return ranks.reshape(*ranks.shape[:-2], -1)

    answer = Answer(np.full(count**2, 1 / count))
    return Problem("mixture_8", model, locate, lambda: answer, mode_count=40_320)
