"""Pieces of a model that each call for one feature of the sampler, with exact answers and a sign of its use.

Each function adds its piece to the current model, and returns the expected value of some statistics of the draws.
"""

import itertools
from dataclasses import fields

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import softmax

import pymc_intrepid as intrepid
from pymc_intrepid.kernels.loop import HAMILTONIAN
from pymc_intrepid.runner import sampling
from pymc_intrepid.sampler.kernel import Kernel
from tests.models.sampling import sample

GRID = np.linspace(-4, 4, 801)[:-1] + 0.005


def symmetry():
    """Three labels that each take a row of two values, in any order."""
    rows = np.array([[-1.5, 1.0], [0.0, -1.0], [1.5, 0.5]])
    v = pm.Normal("v", 0, 2, shape=(3, 2))
    squares = pt.square(v[None] - rows[np.array(list(itertools.permutations(range(3))))]).sum(axis=(1, 2))
    pm.Potential("orders", pt.logsumexp(-squares / (2 * 0.15**2)))
    return [(lambda draws: draws["v"][..., 0] > 0.75, 1 / 3)]


def blocks():
    y = np.linspace(0.6, 1.6, 8)
    pm.Normal("squares", pm.Normal("b", 0.3, 1, shape=8) ** 2, 0.15, observed=y)
    density = stats.norm.pdf(GRID, 0.3) * stats.norm.pdf(y[:, None], GRID**2, 0.15)
    return [(lambda draws: draws["b"] > 0, density[:, GRID > 0].sum(axis=1) / density.sum(axis=1))]


def series():
    s = pm.Normal("s", 0.15, 1, shape=12)
    pm.Potential("steps", -0.25 * (s[1:] - s[:-1]) ** 2)
    pm.Normal("powers", s**2, 0.15, observed=np.ones(12))
    own, links = (
        stats.norm.pdf(GRID, 0.15) * stats.norm.pdf(1, GRID**2, 0.15),
        np.exp(-0.25 * (GRID[:, None] - GRID) ** 2),
    )
    messages = list(
        itertools.accumulate(range(11), lambda x, _: links @ (x * own), initial=np.ones(GRID.size))
    )
    density = own * np.array(messages) * np.array(messages[::-1])
    return [(lambda draws: draws["s"] > 0, density[:, GRID > 0].sum(axis=1) / density.sum(axis=1))]


def integers():
    """Six counts, which a term in their total joins."""
    n = pm.Binomial("n", 3, 0.4, shape=6)
    pm.Potential("total", -0.3 * (n.sum() - 11.0) ** 2)
    totals = np.arange(19)
    shares = softmax(stats.binom.logpmf(totals, 18, 0.4) - 0.3 * (totals - 11) ** 2)
    return [(lambda draws: draws["n"], shares @ totals / 6)]


def labels():
    y = np.array([-0.5, 0.2, 0.6, 1.0, 1.4, 2.0])
    z, shift = pm.Bernoulli("z", 0.5, shape=6), pm.Normal("shift", 0.5, 1)
    pm.Normal("readings", z * shift, 0.8, observed=y)
    off, on = stats.norm.pdf(y, 0, 0.8), stats.norm.pdf(y, GRID[:, None], 0.8)
    shares = softmax(stats.norm.logpdf(GRID, 0.5) + np.log(off + on).sum(axis=1))
    return [(lambda draws: draws["z"], shares @ (on / (off + on)))]


def hierarchy():
    """A centred one, whose weak data leave it a funnel."""
    y, tau = np.linspace(-2, 2, 7), pm.LogNormal("tau", -0.5, 0.8)
    pm.Normal("effects", pm.Normal("theta", 0, tau, shape=7), 1.5, observed=y)
    likelihoods = stats.norm.logpdf(y, 0, np.hypot(1.5, np.exp(GRID))[:, None]).sum(axis=1)
    shares = softmax(stats.norm.logpdf(GRID, -0.5, 0.8) + likelihoods)
    return [(lambda draws: np.log(draws["tau"]) < -1, shares[GRID < -1].sum())]


def latents():
    """Forty values of a random walk with an unknown step."""
    y, step = np.random.default_rng(0).normal(np.sin(np.arange(40) / 5), 0.5), pm.LogNormal("step", -1, 0.7)
    pm.Normal("levels", pt.cumsum(step * pm.Normal("shocks", shape=40)), 0.5, observed=y)
    values, vectors = np.linalg.eigh(np.minimum.outer(*[np.arange(1, 41)] * 2))
    spreads = np.sqrt(np.exp(2 * GRID)[:, None] * values + 0.25)
    shares = softmax(
        stats.norm.logpdf(GRID, -1, 0.7) + stats.norm.logpdf(y @ vectors, 0, spreads).sum(axis=1)
    )
    return [(lambda draws: np.log(draws["step"]), shares @ GRID)]


def gradient():
    """Ten coordinates with a common factor and tails that no chart has."""
    pm.MvStudentT("t", 5, mu=np.zeros(10), scale=0.7 + 0.3 * np.eye(10))
    return [(lambda draws: draws["t"][..., :2] > 1, stats.t.sf(1, 5))]


def _square(x):
    return x**2


def emulator():
    pm.Normal("output", intrepid.black_box(_square)(pm.Normal("e", 0.4, 1)), 0.2, observed=1.0)
    density = stats.norm.pdf(GRID, 0.4) * stats.norm.pdf(1, GRID**2, 0.2)
    return [(lambda draws: draws["e"] > 0, density[GRID > 0].sum() / density.sum())]


def other_steps():
    """Another step moves `other`, on which one of ours depends."""
    pm.Normal("follower", pm.Normal("other", 1, 1), 1)
    return [(lambda draws: draws["follower"] > 0, stats.norm.sf(0, 1, 2**0.5))]


def run(features, monkeypatch, draws=1200, **settings):
    """The trace, the step and the chain of a run on the current model, of the kind that its features call for."""
    model, sessions, drive = pm.modelcontext(None), [], sampling.drive
    step = intrepid.IntrepidMetropolis([x for x in model.value_vars if x.name != "other"], **settings)
    if emulator not in features:
        steps = [step, pm.Slice(model["other"])] if other_steps in features else step
        return sample(model, steps, draws=draws, chains=1), step, step._chain
    monkeypatch.setattr(
        sampling, "drive", lambda session, bar: sessions.append(session) or drive(session, bar)
    )
    idata = intrepid.sample(draws, step=step, max_calls=12_000, chains=1, cores=1, random_seed=1, quiet=True)
    return idata, step, sessions[0].traces[0].chain


def kernels_within(kernel):
    """The kernel and all that it is made of, but for parts with no share."""
    inner = [getattr(kernel, field.name) for field in fields(kernel)]
    if kernel.kind == "mix":
        inner = [part for name, part in kernel.parts.items() if kernel.shares[name]]
    return [kernel, *(x for part in inner if isinstance(part, Kernel) for x in kernels_within(part))]


def is_used(feature, kernel, density):
    kernels = kernels_within(kernel)
    kinds, plans = {x.kind for x in kernels}, [x.plan for x in kernels if hasattr(x, "plan")]
    in_blocks = np.concatenate([[], *(x.members.ravel() for x in kernels if x.kind == "blocks")])
    names = density.layout.by_coordinate(density.layout.names)
    trajectories = any(plan.shares[HAMILTONIAN] for plan in plans)
    return {
        symmetry: bool(kinds & {"aligned charts", "symmetries"}),
        blocks: np.isin(np.flatnonzero(names == "b"), in_blocks).all(),
        series: np.isin(np.flatnonzero(names == "s"), in_blocks).all(),
        integers: "integers" in kinds,
        labels: "z" not in names or "marginalised" in kinds,
        # Its scale moves together with its groups.
        hierarchy: bool(kinds & {"ensemble", "latent"})
        or any(chart.bent for plan in plans for chart in plan.charts),
        latents: "latent" in kinds,
        gradient: trajectories or "latent" in kinds,
        emulator: "corrected" in kinds,
        other_steps: density.others == ("other",),
    }[feature]
