"""The published chain's accuracy, and the step's overheads: python -m examples.benchmarks.published

Speed, start-up and memory are measured on the two-storey frame, on one core, in CPU seconds.
Name some of the parts to run only those.
"""

import argparse
import logging
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pymc as pm

from pymc_intrepid import IntrepidMetropolis, gallery
from pymc_intrepid.gallery.shapes import SHAPES
from pymc_intrepid.kernels.target import log_densities

MANY = 1000
REPEATS = 3
STEPS: dict[str, Callable] = {
    "Metropolis": pm.Metropolis,
    "default": IntrepidMetropolis,
    f"default, transitions={MANY}": partial(IntrepidMetropolis, transitions=MANY),
    "published, transitions=1": IntrepidMetropolis.published,
    f"published, transitions={MANY}": partial(IntrepidMetropolis.published, transitions=MANY),
}


def sample(model: pm.Model, step: object, **options) -> object:
    defaults = {"chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}
    return pm.sample(model=model, step=step, compute_convergence_checks=False, **(defaults | options))


def timed(function: Callable, *arguments, **options) -> tuple[float, object]:
    began = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - began, result


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_heading(*titles: str) -> None:
    print()
    print_row(*titles)
    print_row(*["---"] * len(titles))


def accuracy() -> None:
    """Four chains of two million transitions, all from one exact draw."""
    print_heading("Problem", "Exploration moves accepted", "Weight error")
    for build in [*(gallery.SUITE[name] for name in SHAPES), partial(gallery.frame, transformed=False)]:
        problem = build()
        step = IntrepidMetropolis.published(model=problem.model, transitions=1000)
        start = {"x": problem.exact_draws(1, 0)["x"][0]}
        result = sample(problem.model, step, chains=4, tune=10, draws=2000, initvals=start)
        rate = _total(result, "explore_accepted") / _total(result, "explore_proposed")
        print_row(problem.name, f"{rate:.4f}", f"{problem.weight_error(result):.3f}")


def _total(result: object, stat: str) -> int:
    return int(result.sample_stats[f"intrepid_{stat}"].sum())


def speed() -> None:
    """Transitions after tuning, over the whole time of `pm.sample`: the best of a few runs, after compiling."""
    problem = gallery.frame()
    call_seconds = _call_seconds(problem)
    print(f"\nOne evaluation of the prior and the likelihood takes {call_seconds * 1e9:.0f} ns.")
    print_heading("Step", "Transitions a draw", "A second", "Against Metropolis", "Time outside the density")
    for name, build in STEPS.items():
        step, draws = build(model=problem.model), 2_000 if str(MANY) in name else 10_000
        sample(problem.model, step, tune=10, draws=10)
        seconds = min(timed(sample, problem.model, step, tune=100, draws=draws)[0] for _ in range(REPEATS))
        if name == "Metropolis":
            transitions, reference, outside = 1, draws / seconds, ""
        else:
            transitions = step._chain.plan.transitions
            outside = f"{1 - step._chain.calls * call_seconds / seconds:.1%}"
        rate = transitions * draws / seconds
        print_row(name, transitions, f"{rate:,.0f}", f"{rate / reference:.1f}", outside)


def _call_seconds(problem: gallery.Problem) -> float:
    target = IntrepidMetropolis.published(model=problem.model)._setup.problem(None, 0)
    positions = np.tile(np.log(problem.exact_draws(1000, 0)["x"]), (1000, 1))
    return min(timed(log_densities, target.target, positions)[0] for _ in range(REPEATS)) / len(positions)


def start_up() -> None:
    """Each run is a fresh process, and the first of them fills the caches. Imports are left out."""
    print_heading("Step", "Seconds to make it and get a draw")
    for name in ("NUTS", "default", "published, transitions=1"):
        print_row(name, f"{min(_in_fresh_process(name) for _ in range(REPEATS)):.2f}")


def _in_fresh_process(name: str) -> float:
    code = f"from {__spec__.name} import _first_draw; print(_first_draw({name!r}))"
    return float(subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()[-1])


def _first_draw(name: str) -> float:
    model = gallery.frame().model
    began = time.process_time()
    point = model.initial_point()
    (STEPS | {"NUTS": pm.NUTS})[name](model=model, initial_point=point, rng=0).step(point)
    return time.process_time() - began


def memory() -> None:
    """What Python, NumPy and Numba allocate during `pm.sample`, for the same number of draws."""
    model, draws = gallery.frame().model, 1000
    steps = {count: IntrepidMetropolis.published(model=model, transitions=count) for count in (50, 5000)}
    sample(model, steps[50], tune=0, draws=10)
    print_heading("Transitions", "Peak memory, MB")
    for count, step in steps.items():
        tracemalloc.start()
        sample(model, step, tune=0, draws=draws)
        print_row(f"{count * draws:,}", f"{tracemalloc.get_traced_memory()[1] / 1e6:.2f}")
        tracemalloc.stop()


def main() -> None:
    parts = {part.__name__: part for part in (accuracy, speed, start_up, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    names = parser.parse_args().parts or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"no part is called {', '.join(sorted(unknown))}: choose from {', '.join(parts)}")
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(f"PyMC {pm.__version__}")
    for name in names:
        parts[name]()


if __name__ == "__main__":
    main()
