"""Every sampler of the comparison, at its defaults on one core.

PyMC's samplers compile the model as they always do. The others call the density that we compile.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.smc.kernels import IMH

import pymc_intrepid
from examples.benchmarks.unit_cube import prior_transform
from examples.benchmarks.user_values import user_values
from pymc_intrepid.kernels.jit import entry_point
from pymc_intrepid.kernels.target import CALLS, log_densities, log_prior, with_likelihood
from pymc_intrepid.model.density import Density

CHAINS = 4
# emcee has no default for either; these are the values of its tutorials.
WALKERS, ENSEMBLE_STEPS = 32, 5000


@dataclass(frozen=True)
class Job:
    model: pm.Model
    seed: int
    needs_start: bool  # The density is zero where PyMC would start.
    rehearsal: bool = False  # A very short run, which only fills the caches.


@dataclass(frozen=True)
class Run:
    posterior: Any
    calls: int
    weights: np.ndarray | None = None


class Counted:
    """A function that counts its calls."""

    def __init__(self, function: Callable) -> None:
        self.function, self.calls = function, 0

    def __call__(self, *arguments: Any) -> Any:
        self.calls += 1
        return self.function(*arguments)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.function, name)


def _sample(job: Job, **options: Any) -> Any:
    if job.rehearsal:
        options |= {"draws": 20, "tune": 20}
    return pm.sample(
        model=job.model,
        chains=CHAINS,
        cores=1,
        random_seed=job.seed,
        progressbar=False,
        compute_convergence_checks=False,
        **options,
    )


def _feasible_prior_draws(density: Density, count: int, seed: int) -> np.ndarray:
    binding, transform, rng = density.bind(), prior_transform(density), np.random.default_rng(seed)
    found = np.empty((0, density.layout.size))
    while len(found) < count:
        positions = transform(rng.uniform(size=(10 * count, density.layout.size)))
        found = np.vstack([found, positions[np.isfinite(log_densities(binding.target, positions))]])
    return found[:count]


def _initvals(job: Job) -> list[dict] | None:
    """Peers cannot leave a start of zero density, so there each chain gets a feasible prior draw."""
    if not job.needs_start:
        return None
    density = Density(job.model)
    return [density.layout.unravel(row) for row in _feasible_prior_draws(density, CHAINS, job.seed)]


def intrepid(job: Job, draws: int = 1000) -> Run:
    idata = _sample(job, draws=draws, step=pymc_intrepid.IntrepidMetropolis(model=job.model))
    stats = idata.sample_stats
    return Run(idata, int(stats["intrepid_calls"].sum() + stats["intrepid_tuning_calls"][:, -1].sum()))


def nuts(job: Job, implementation: str) -> Run:
    """A call is a gradient. The implementation is named, since PyMC 6 picks nutpie if it is installed."""
    initvals = _initvals(job)
    if initvals and implementation == "nutpie":
        initvals = initvals[0]  # It takes one start for all chains.
    idata = _sample(job, nuts_sampler=implementation, initvals=initvals, discard_tuned_samples=False)
    groups = [idata[name] for name in ("warmup_sample_stats", "sample_stats") if name in idata]
    return Run(idata, sum(int(group["n_steps"].sum()) for group in groups))


def metropolis(job: Job, kind: type) -> Run:
    """A call is a proposal, although PyMC evaluates the density twice for each."""
    step = kind(model=job.model)
    methods = getattr(step, "methods", [step])
    for method in methods:
        method.delta_logp = Counted(method.delta_logp)
    idata = _sample(job, step=step, initvals=_initvals(job))
    return Run(idata, sum(method.delta_logp.calls for method in methods))


def smc(job: Job) -> Run:
    counters = []

    class CountingKernel(IMH):
        def setup_kernel(self) -> None:
            super().setup_kernel()
            self.likelihood_logp_func = Counted(self.likelihood_logp_func)
            self.likelihood_logp_func.calls = self.draws  # The first population.
            counters.append(self.likelihood_logp_func)

    # An initval would pin every particle to one place.
    job.model.rvs_to_initial_values.update(dict.fromkeys(job.model.free_RVs))
    idata = pm.sample_smc(
        **({"draws": 200} if job.rehearsal else {}),
        kernel=CountingKernel,
        model=job.model,
        chains=1 if job.rehearsal else CHAINS,
        cores=1,
        random_seed=job.seed,
        progressbar=False,
        compute_convergence_checks=False,
    )
    return Run(idata, sum(counter.calls for counter in counters))


def ensemble(job: Job) -> Run:
    """Walkers start from feasible prior draws, and the first half of the run is dropped."""
    import emcee

    density = Density(job.model)
    binding, dimension = density.bind(), density.layout.size
    walkers, steps = max(WALKERS, 4 * dimension), 20 if job.rehearsal else ENSEMBLE_STEPS
    start = emcee.State(
        _feasible_prior_draws(density, walkers, job.seed),
        random_state=np.random.RandomState(job.seed).get_state(),
    )
    sampler = emcee.EnsembleSampler(
        walkers, dimension, partial(log_densities, binding.target), vectorize=True
    )
    sampler.run_mcmc(start, steps)
    positions = sampler.get_chain(discard=steps // 2).swapaxes(0, 1)
    return Run(user_values(density, positions), int(binding.target.counts[CALLS]))


@entry_point
def _log_likelihood_at(target: Any, position: np.ndarray) -> float:
    return with_likelihood(target, 0.0) if log_prior(target, position) > -np.inf else -np.inf


def _dynesty(likelihood: Callable, prior: Callable, dimension: int, seed: int) -> tuple:
    import dynesty

    sampler = dynesty.NestedSampler(likelihood, prior, dimension, rstate=np.random.default_rng(seed))
    sampler.run_nested(print_progress=False)
    return sampler.results.samples, sampler.results.importance_weights()


def _nautilus(likelihood: Callable, prior: Callable, dimension: int, seed: int) -> tuple:
    import nautilus

    sampler = nautilus.Sampler(prior, likelihood, n_dim=dimension, seed=seed)
    sampler.run()
    positions, log_weights, _ = sampler.posterior()
    return positions, np.exp(log_weights)


def nested(job: Job, package: str) -> Run:
    density = Density(job.model)
    binding, transform, dimension = density.bind(), prior_transform(density), density.layout.size

    def prior(cube: np.ndarray) -> np.ndarray:
        return transform(np.array(cube, ndmin=2))[0]

    def likelihood(position: np.ndarray) -> float:
        return _log_likelihood_at(binding.target, np.ascontiguousarray(position))

    if job.rehearsal:
        __import__(package)
        positions, weights = prior(np.full(dimension, 0.4))[None], np.ones(1)
        likelihood(positions[0])
    else:
        sample = _dynesty if package == "dynesty" else _nautilus
        positions, weights = sample(likelihood, prior, dimension, job.seed)
    return Run(user_values(density, positions[None]), int(binding.target.counts[CALLS]), weights[None])


SAMPLERS: dict[str, Callable[[Job], Run]] = {
    "intrepid": intrepid,
    "intrepid_10x_draws": partial(intrepid, draws=10_000),
    "nuts": partial(nuts, implementation="pymc"),
    "nutpie": partial(nuts, implementation="nutpie"),
    "metropolis": partial(metropolis, kind=pm.Metropolis),
    "demetropolisz": partial(metropolis, kind=pm.DEMetropolisZ),
    "smc": smc,
    "emcee": ensemble,
    "dynesty": partial(nested, package="dynesty"),
    "nautilus": partial(nested, package="nautilus"),
}
