"""Simulated models with few hyperparameters and many latents, of the kinds that PyMC's example gallery teaches."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import signal, sparse


def volatility(rng: np.random.Generator, days: int = 2905) -> None:
    """Heavy-tailed returns whose log scale is a random walk."""
    true_scale = np.exp(signal.lfilter([0.09], [1, -0.98], rng.standard_normal(days)) - 5)
    walk = pm.GaussianRandomWalk(
        "walk", 0, pm.Exponential("step", 10), init_dist=pm.Normal.dist(0, 100), steps=days - 1
    )
    pm.StudentT(
        "returns",
        pm.Exponential("tails", 0.1),
        sigma=pt.exp(walk),
        observed=true_scale * rng.standard_t(8, days),
    )


def hsgp(rng: np.random.Generator, rows: int = 800) -> None:
    """A slow trend under much noise, as a Gaussian process of 100 basis functions."""
    time = rng.uniform(0, 1200, rows)
    seen = 100 + 2 * np.cos(time / 45) + 2 * np.sin(time / 120) + 6 * rng.standard_normal(rows)
    covariance = pm.gp.cov.Matern52(1, pm.LogNormal("reach", 4.4, 1)) * pm.Exponential("height", 0.2) ** 2
    trend = pm.gp.HSGP([100], c=1.5, cov_func=covariance).prior("trend", time[:, None])
    pm.Normal("seen", pm.Normal("level", 100, 10) + trend, pm.HalfNormal("scatter", 10), observed=seen)


def counts_over_a_curve(rng: np.random.Generator, places: int = 80) -> None:
    """Counts whose log rate is a Gaussian process with a dense covariance."""
    place = np.arange(places) / 8
    counts = rng.poisson(20 * np.exp(np.cos(place) + 0.4 * np.sin(2.8 * place)))
    covariance = pm.gp.cov.Matern32(1, pm.Gamma("reach", 3, 1.5)) * pm.HalfNormal("height", 2) ** 2
    pm.Poisson(
        "counts",
        20 * pt.exp(pm.gp.Latent(cov_func=covariance).prior("curve", place[:, None])),
        observed=counts,
    )


def disease_map(rng: np.random.Generator, side: int = 24) -> None:
    """The BYM2 model (Riebler and others, 2016) on a square lattice."""
    path = sparse.diags([1, 1], [-1, 1], (side, side), dtype=int)
    adjacent, areas = sparse.kronsum(path, path).toarray(), side**2
    covariance = np.linalg.pinv(sparse.csgraph.laplacian(adjacent).astype(float), hermitian=True)
    typical = np.sqrt(np.exp(np.log(covariance.diagonal()).mean()))
    field = rng.multivariate_normal(np.zeros(areas), covariance, method="eigh") / typical
    expected, poverty = rng.lognormal(1.4, 0.6, areas), rng.standard_normal(areas)
    cases = rng.poisson(expected * np.exp(0.1 * poverty + 0.55 * (field + rng.standard_normal(areas))))
    spatial = pm.Beta("spatial", 0.5, 0.5)
    mixed = pt.sqrt(spatial) * pm.ICAR("field", adjacent) / typical + pt.sqrt(1 - spatial) * pm.Normal(
        "local", shape=areas
    )
    log_risk = pm.Normal("level", 0, 5) + pm.Normal("effect") * poverty + pm.HalfNormal("spread") * mixed
    pm.Poisson("cases", expected * pt.exp(log_risk), observed=cases)


def crossed_effects(rng: np.random.Generator, answers: int = 20_000) -> None:
    """Right or wrong answers of 1,000 pupils to 200 questions."""
    hours = rng.standard_normal(answers)
    log_odds, truth = pm.Normal("level", 0, 2) + pm.Normal("effect") * hours, 0.5 * hours
    for name, count, spread in [("pupil", 1000, 0.8), ("question", 200, 0.3)]:
        index = rng.integers(count, size=answers)
        truth = truth + spread * rng.standard_normal(count)[index]
        log_odds += pm.Normal(name, 0, pm.HalfNormal(f"{name}_spread"), shape=count)[index]
    pm.Bernoulli("right", logit_p=log_odds, observed=truth + rng.logistic(size=answers) > 0)


LATENT = {x.__name__: x for x in (volatility, hsgp, counts_over_a_curve, disease_map, crossed_effects)}


def latent_model(name: str) -> pm.Model:
    with pm.Model() as model:
        LATENT[name](np.random.default_rng(1))
    return model
