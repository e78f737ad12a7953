"""What each move and each part of warm-up is worth, by turning it off: python -m examples.benchmarks.ablation

Tuning runs as usual but may not use that part. Each cell is region ESS per second, over that of the whole
sampler on the same seeds.
"""

import argparse
from contextlib import nullcontext
from functools import partial
from unittest import mock

import numpy as np

from examples.benchmarks.accuracy import print_row, run
from examples.benchmarks.measure import PROBLEMS
from pymc_intrepid.approximation import fitting
from pymc_intrepid.core.options import Options
from pymc_intrepid.kernels.loop import MOVES
from pymc_intrepid.model import setup
from pymc_intrepid.sampler import mixing
from pymc_intrepid.sampler.search import modes, walkers

# Each part, with problems on which it might matter.
TRIALS = {
    "independent": ["frame", "eight_schools", "gauss_ring"],
    "transport": ["funnels_10", "skewed_40"],
    "coordinate": ["squares_20"],
    "sweep": ["sensors", "squares_20"],
    "hamiltonian": ["hierarchical"],
    "bends": ["two_bananas_20", "funnels_10"],
    "nesting": ["eight_schools_centred"],
    "curvature": ["rotated_60"],
    "tempering": ["long_baseline"],
    "reflections": ["needle_12"],
}
# The parts that are not moves: where each is found, and what takes its place.
STAND_INS = {
    "bends": (fitting, "bent_charts", lambda *_: ()),
    "nesting": (walkers, "nested_charts", lambda *_: ()),
    "curvature": (modes, "curvature_chart", lambda *_: None),
    "tempering": (setup, "Options", partial(Options, calls_per_particle=10**12)),
    "reflections": (setup, "Options", partial(Options, reflected_share=0.0)),
}


def without(part: str | None):
    if part is None:
        return nullcontext()
    if part in STAND_INS:
        return mock.patch.object(*STAND_INS[part])
    # Every mix that the pilot tries or keeps passes through this function.
    whole = mixing.with_exploration
    allowed = np.array([move != part for move in MOVES])
    return mock.patch.object(mixing, "with_exploration", lambda counts, beta: whole(counts * allowed, beta))


def speed(name: str, part: str | None, seeds: int) -> float:
    with without(part):
        outcomes = [run(PROBLEMS[name](), seed) for seed in range(seeds)]
    return sum(outcome.ess for outcome in outcomes) / sum(outcome.seconds for outcome in outcomes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(TRIALS), help=", ".join(TRIALS))
    parser.add_argument("--seeds", type=int, default=3)
    options, whole = parser.parse_args(), {}
    run(PROBLEMS["frame"](), 0)  # Loads the kernels.
    print_row(["Turned off", "Problem", "ESS per second, relative"])
    print_row(["---"] * 3)
    for part in options.parts:
        for name in TRIALS[part]:
            if name not in whole:
                whole[name] = speed(name, None, options.seeds)
            print_row([part, name, f"{speed(name, part, options.seeds) / whole[name]:.2g}"])


if __name__ == "__main__":
    main()
