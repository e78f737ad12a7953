"""Error against calls, beside PyVBMC, nautilus and AK-MCS: python -m examples.benchmarks.costly

The peers are given the same compiled density, and run at their defaults but for their budgets. The AK-MCS is a plain
one, written here from Echard, Gayton and Lemaire (2011) with scikit-learn's Gaussian process.
"""

import argparse
import logging
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats

import pymc_intrepid as intrepid
from examples.benchmarks.accuracy import print_row
from examples.benchmarks.user_values import user_values
from pymc_intrepid import gallery
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.prior import prior_sample
from pymc_intrepid.model.setup import BoundEvaluator
from pymc_intrepid.reliability.margin import MarginSource, margin_density

BUDGETS = {"simulated_frame": (300, 1000), "simulated_flip_flop": (300, 1000), "eight_storeys": (1000, 3000)}
Result = tuple[float, int]  # An error, and the calls made.


def error_of(problem: gallery.Problem, draws: dict, weights: np.ndarray | None = None) -> float:
    """The weight error, or with one region the largest error of a mean, in standard deviations."""
    if len(problem.probabilities) > 1:
        return problem.weight_error(draws, weights)
    ((name, means),) = problem.means.items()
    found = np.average(np.asarray(draws[name]).reshape(-1, means.size), axis=0, weights=weights)
    return float(np.abs((found - means) / np.sqrt(problem.variances[name])).max())


def ours(problem: gallery.Problem, calls: int, seed: int, *, emulate: bool = True) -> Result:
    options = {"cores": 1, "random_seed": seed, "quiet": True, "compute_convergence_checks": False}
    idata = intrepid.sample(model=problem.model, max_calls=calls, emulate=emulate, **options)
    return error_of(problem, idata.posterior), calls


def pyvbmc(problem: gallery.Problem, calls: int, seed: int) -> Result:
    from pyvbmc import VBMC

    density = Density(problem.model)
    evaluator, prior, endless = (
        BoundEvaluator.of(density.bind()),
        prior_sample(density),
        np.full((1, density.layout.size), np.inf),
    )
    np.random.seed(seed)  # noqa: NPY002 (it has no generator of its own)
    plausible = (prior.centre[None] + side * prior.spread for side in (-1, 1))
    options = {"max_fun_evals": calls, "display": "off"}
    posterior, _ = VBMC(
        lambda x: evaluator(np.atleast_2d(x))[0], prior.centre[None], -endless, endless, *plausible, options
    ).optimize()
    return error_of(problem, user_values(density, posterior.sample(20_000)[0])), evaluator.calls


def nautilus(problem: gallery.Problem, calls: int, seed: int) -> Result:
    """Every prior here is normal in PyMC's transformed space. Its live points are cut to suit the budget."""
    from nautilus import Sampler

    density = Density(problem.model)
    evaluator = BoundEvaluator.of(density.bind())
    parameters = [
        np.broadcast_arrays(*(x.eval() for x in rv.owner.inputs[-2:]), np.zeros(shape))[:2]
        for rv, shape in zip(problem.model.free_RVs, density.layout.shapes, strict=True)
    ]
    prior = stats.norm(*(np.concatenate(x, axis=None) for x in zip(*parameters, strict=True)))
    settings = {"n_live": calls // 15, "n_batch": 50, "vectorized": True, "pass_dict": False, "seed": seed}
    sampler = Sampler(
        prior.ppf, lambda x: evaluator(x) - evaluator.log_priors(x), density.layout.size, **settings
    )
    sampler.run(n_like_max=calls)
    points, log_weights, _ = sampler.posterior()
    return error_of(problem, user_values(density, points), np.exp(log_weights)), evaluator.calls


def our_failure(problem: gallery.RareFailure, calls: int, seed: int, stated: list[float]) -> Result:
    result = intrepid.failure_probability(
        problem.margin, model=problem.model, max_calls=calls, random_seed=seed, progressbar=False
    )
    stated.append(result.relative_error)
    return result.probability / problem.probability - 1, result.calls


def ak_mcs(problem: gallery.RareFailure, calls: int, seed: int) -> Result:
    """It stops when it is two standard deviations sure of the sign at each of 200,000 draws."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    margin, rng = (
        MarginSource(margin_density(problem.model, problem.margin)).evaluator(),
        np.random.default_rng(seed),
    )
    population, kernel = (
        rng.normal(size=(200_000, 2)),
        kernels.ConstantKernel() * kernels.RBF([1.0, 1.0], (0.3, 30)),
    )
    population = population[np.linalg.norm(population, axis=1) > 2]  # The rest are safe, which saves time.
    points = stats.qmc.scale(stats.qmc.LatinHypercube(2, rng=rng).random(12), [-5, -5], [5, 5])
    values = margin(points)
    while True:
        process = GaussianProcessRegressor(kernel, alpha=1e-8, normalize_y=True).fit(points, values)
        means, deviations = process.predict(population, return_std=True)
        sureness = np.abs(means) / (deviations + 1e-12)
        if sureness.min() > 2 or len(points) >= calls:
            return (means <= 0).sum() / 200_000 / problem.probability - 1, margin.calls
        points = np.vstack([points, population[sureness.argmin()]])
        values = np.append(values, margin(points[-1:]))


def report(name: str, label: str, run: Callable[[int], Result], seeds: int) -> None:
    if not seeds:
        return
    began = time.process_time()
    errors, calls = np.transpose([run(seed) for seed in range(seeds)])
    seconds = (time.process_time() - began) / seeds
    print_row(
        [name, label, f"{calls.mean():,.0f}", f"{np.sqrt(np.mean(errors**2)):.3f}", seeds, f"{seconds:.0f}"]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=[*BUDGETS, "four_branch"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--peer-seeds", type=int, default=3)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    print_row(["Problem", "Sampler", "Calls", "RMS error", "Seeds", "Seconds"])
    print_row(["---"] * 6)
    for name in options.problems:
        problem = getattr(gallery, name)()
        if name == "four_branch":
            for calls in (100, 300):
                stated: list[float] = []
                report(name, "ours", partial(our_failure, problem, calls, stated=stated), 2 * options.seeds)
                print(f"The stated error's root mean square was {np.sqrt(np.mean(np.square(stated))):.3f}.")
            report(name, "AK-MCS", partial(ak_mcs, problem, 300), options.peer_seeds)
            continue
        small, large = BUDGETS[name]
        for calls in (small, large):
            report(name, "ours", partial(ours, problem, calls), options.seeds)
        report(name, "ours, `emulate=False`", partial(ours, problem, large, emulate=False), options.seeds)
        report(name, "PyVBMC", partial(pyvbmc, problem, small), options.peer_seeds)
        report(name, "nautilus", partial(nautilus, problem, large), options.peer_seeds)


if __name__ == "__main__":
    main()
