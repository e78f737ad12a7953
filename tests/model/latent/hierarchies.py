"""Small models with latent variables, one for each way of writing them, and the variables that are not latent."""

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
from scipy import sparse
from scipy.interpolate import BSpline

MODELS = {}


def listed(*hyperparameters):
    def register(build):
        def model(size=60):
            with pm.Model() as built:
                build(size, np.random.default_rng(0))
            return built

        MODELS[build.__name__] = model, set(hyperparameters)
        return model

    return register


def grouped(size, rng, each=4):
    return rng.integers(size, size=each * size), rng.normal(size=each * size)


def lattice(size):
    side = round(size**0.5)
    line = sparse.eye(side, k=1) + sparse.eye(side, k=-1)
    return sparse.csr_matrix(sparse.kronsum(line, line))


@listed("spread", "noise")
def centred(size, rng):
    group, x = grouped(size, rng)
    effect = pm.Normal("effect", pm.Normal("mean", 0, 3), pm.HalfNormal("spread"), shape=size)
    y = rng.normal(rng.normal(size=size)[group] + x)
    pm.Normal("y", effect[group] + pm.Normal("slope") * x, pm.HalfNormal("noise"), observed=y)


@listed("spread")
def with_potentials(size, rng):
    effect, spread = pm.Flat("effect", shape=size), pm.HalfNormal("spread")
    steps, residuals = effect[1:] - effect[:-1], effect - rng.normal(0, 0.3, size).cumsum()
    pm.Potential("prior", -(steps @ steps) / (2 * spread**2) - (size - 1) * pt.log(spread))
    pm.Potential("fit", -(residuals**2).sum() / 0.5)


@listed("people", "items")
def crossed(size, rng):
    (who, x), what = grouped(size, rng, 8), rng.integers(7, size=8 * size)
    effects = pm.HalfNormal("people") * pm.Normal("person", shape=size)[who]
    effects += pm.Normal("item", 0, pm.HalfNormal("items"), shape=7)[what]
    pm.Bernoulli(
        "y",
        logit_p=effects + pm.Normal("slope") * x,
        observed=rng.logistic(x + rng.normal(size=size)[who]) > 0,
    )


@listed("factor", "noise")
def varying_slopes(size, rng):
    group, x = grouped(size, rng, 6)
    factor, _, _ = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
    effects = pm.Normal("means", shape=2) + pm.Normal("z", shape=(size, 2)) @ factor.T
    y = rng.normal(rng.normal(size=size)[group] + x * rng.normal(1, 0.5, size)[group])
    pm.Normal("y", effects[group, 0] + effects[group, 1] * x, pm.HalfNormal("noise"), observed=y)


@listed("factor")
def centred_slopes(size, rng):
    group, x = grouped(size, rng, 6)
    factor, _, _ = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
    effects = pm.MvNormal("effects", pm.Normal("means", shape=2), chol=factor, shape=(size, 2))
    y = rng.poisson(np.exp(1 + rng.normal(0, 0.5, size)[group] + x * rng.normal(0, 0.3, size)[group]))
    pm.Poisson("y", pt.exp((effects[group] * np.c_[np.ones_like(x), x]).sum(1)), observed=y)


@listed("spread", "shape")
def zero_sum(size, rng):
    group, _ = grouped(size, rng)
    effect = pm.Normal("base") + pm.ZeroSumNormal("effect", pm.HalfNormal("spread"), shape=size)
    y = rng.poisson(rng.gamma(5, np.exp(rng.normal(0, 0.5, size))[group]))
    pm.NegativeBinomial("y", pt.exp(effect)[group], pm.Gamma("shape", 5, 1), observed=y)


@listed("spread")
def intrinsic_field(size, rng):
    near = lattice(size).toarray().astype(int)
    field = pm.Normal("base") + pm.HalfNormal("spread") * pm.ICAR("field", W=near)
    pm.Binomial(
        "y", 20, logit_p=field, observed=rng.binomial(20, 0.5 + 0.3 * np.sin(np.arange(len(near)) / 9))
    )


@listed("strength", "precision")
def conditional_field(size, rng):
    near = lattice(size)
    weights = pytensor.sparse.as_sparse_variable(near)
    field = pm.CAR(
        "field", np.zeros(near.shape[0]), weights, pm.Beta("strength", 2, 2), pm.Gamma("precision", 2, 1)
    )
    pm.Poisson("y", 5 * pt.exp(field), observed=rng.poisson(rng.gamma(5, size=near.shape[0])))


@listed("step", "noise")
def summed_steps(size, rng):
    steps = pm.Normal("drift") + pm.HalfNormal("step") * pm.Normal("z", shape=size - 1)
    level = pt.cumsum(pt.concatenate([pm.Normal("first", shape=1), steps]))
    pm.Normal("y", level, pm.HalfNormal("noise"), observed=rng.normal(rng.normal(0, 0.5, size).cumsum()))


@listed("memory", "step")
def autoregression(size, rng):
    start, memory = pm.Normal.dist(0, 1), pm.Uniform("memory", -1, 1, shape=1)
    level = pm.AR("level", memory, pm.HalfNormal("step"), init_dist=start, shape=size)
    pm.Normal(
        "y", 0, pt.exp(pm.Normal("mean") + level), observed=rng.normal(0, np.exp(np.sin(np.arange(size) / 9)))
    )


@listed("roughness")
def spline(size, rng):
    x, knots = rng.uniform(0, 1, 4 * size), np.r_[[0] * 3, np.linspace(0, 1, size // 2), [1] * 3]
    basis = BSpline.design_matrix(x, knots, 3).toarray()
    weights = pm.GaussianRandomWalk(
        "weights", sigma=pm.HalfNormal("roughness"), init_dist=pm.Normal.dist(), shape=basis.shape[1]
    )
    pm.Gamma("y", 4, 4 * pt.exp(-(basis @ weights)), observed=rng.gamma(4, np.exp(np.sin(6 * x)) / 4))


@listed("length", "height")
def process(size, rng):
    x = np.sort(rng.uniform(0, 5, size))
    kernel = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern32(1, pm.LogNormal("length"))
    curve = pm.gp.Latent(cov_func=kernel).prior("curve", x[:, None], reparameterize=False)
    pm.Poisson("y", pt.exp(2 + curve), observed=rng.poisson(np.exp(2 + np.sin(2 * x))))


@listed("spread")
def choices(size, rng):
    group, _ = grouped(size, rng, 8)
    tastes = pm.Normal("shares", shape=3) + pm.Normal("tastes", 0, pm.HalfNormal("spread"), shape=(size, 3))
    pm.Categorical(
        "y", logit_p=tastes[group], observed=rng.gumbel(rng.normal(size=(size, 3))[group]).argmax(1)
    )


@listed("frequencies", "noise")
def signal(size, rng):
    t = np.sort(rng.uniform(0, 10, size))
    angles = t[:, None] * pm.Uniform("frequencies", 0.5, 6, shape=3)
    waves = pt.sin(angles) @ pm.Normal("sines", shape=3) + (
        pt.cos(angles) * pm.Normal("cosines", shape=3)
    ).sum(1)
    y = rng.normal(np.sin(1.3 * t) + 0.7 * np.cos(3.1 * t) + 0.6 * np.sin(4.4 * t + 1), 0.3)
    pm.Normal("y", waves + pm.Normal("offset"), pm.HalfNormal("noise"), observed=y)


@listed("change", "spread")
def change_point(size, rng):
    group, _ = grouped(size, rng)
    t, levels = np.arange(4 * size), pm.Normal("levels", shape=2)
    level = levels[(t >= pm.DiscreteUniform("change", 0, 4 * size)).astype("int64")]
    effect = pm.Normal("effect", 0, pm.HalfNormal("spread"), shape=size)
    pm.Normal(
        "y", level + effect[group], observed=rng.normal(0.7 * (t > size) + rng.normal(size=size)[group])
    )


@listed("concentration", "rate")
def beta_binomial(size, rng):
    rate, concentration = pm.Beta("rate", 2, 2), pm.Gamma("concentration", 3, 0.2)
    chance = pm.Beta("chance", rate * concentration, (1 - rate) * concentration, shape=size)
    pm.Binomial("y", 30, chance, observed=rng.binomial(30, rng.beta(4, 10, size)))


@listed("spread", "noise")
def robust(size, rng):
    group, _ = grouped(size, rng, 12)
    effect = pm.Normal("effect", 0, pm.HalfNormal("spread"), shape=size)
    y = rng.normal(0, 0.5, size)[group] + rng.standard_t(6, group.size)
    pm.StudentT("y", 6, mu=effect[group], sigma=pm.LogNormal("noise", 0, 0.3), observed=y)
