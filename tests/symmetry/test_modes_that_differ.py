"""A symmetry may hold in one mode and not in another, and the chain must weigh both."""

import math
from dataclasses import replace

import numba
import numpy as np
import pytest

from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.explore import default_exploration
from tests.invariance import make_target
from tests.problems import draws_of, tuned
from tests.symmetry.spaces import space_of

WIDTH = 0.15


@numba.njit
def two_solutions(position, data, out):
    """The last coordinate picks a solution. The second favours copies whose first `data[1]` labels are in order.

    Each copy is a Gaussian, so far from the others that the nearest gives the density.
    """
    labels, ordered, drop, stretch = data[0] - 1, data[1], data[2], data[3]
    second, total, favoured = position[labels] > 0, 0.0, True
    for label in range(labels):
        rank = 0
        for other in range(labels):
            rank += position[other] < position[label] or (
                position[other] == position[label] and other < label
            )
        favoured = favoured and (label >= ordered or rank == label)
        total += (position[label] - 1.5 * (rank - (labels - 1) / 2) - 0.4 * second) ** 2
    total += (abs(position[labels]) - 1.5) ** 2
    if not second:
        return -0.5 * total / WIDTH**2
    log_share = 0.0
    for label in range(ordered):
        log_share -= math.log(labels - label)
    if favoured:
        return -0.5 * total / WIDTH**2 - log_share
    if drop < 0:
        return -math.inf
    return -0.5 * total / (stretch * WIDTH) ** 2 - (labels + 1) * math.log(stretch) - log_share - drop


def problem_of(labels, ordered, drop, stretch=1):
    target = make_target(labels + 1, likelihood=two_solutions, data=[ordered, drop, stretch])
    centre, unit = np.zeros(labels + 1), np.full(labels + 1, 2.0)
    draws = np.random.default_rng(0).normal(0, 2, (2000, labels + 1))
    made = Problem(target, default_exploration(centre, unit), draws, centre, unit)
    return replace(made, space=space_of(mu=(labels,), side=()))


CASES = {
    "one copy stands out": (4, 4, 9, 1),
    "the other copies are negligible": (4, 4, 40, 1),
    "the other copies are impossible": (4, 4, -1, 1),
    "the other copies are wider": (4, 4, 3, 2),
    "some copies stand out": (5, 2, 20, 1),
    "too many copies to chart": (6, 6, 14, 1),
}


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(("labels", "ordered", "drop", "stretch"), CASES.values(), ids=CASES)
def test_a_chain_weighs_modes_whose_copies_differ(labels, ordered, drop, stretch, seed):
    problem, count = problem_of(labels, ordered, drop, stretch), 500
    chain = tuned(problem, seed)
    draws = draws_of(chain, problem, count)
    mass = 1 + (math.perm(labels, ordered) - 1) * (math.exp(-drop) if drop > 0 else 0)
    second = draws[:, -1] > 0
    # At least a quarter of the draws are effective, as the crossings show.
    assert np.count_nonzero(np.diff(second)) > count / 5
    assert second.mean() == pytest.approx(mass / (1 + mass), abs=4 * np.sqrt(0.25 / (count / 4)))
    lowest = np.bincount(draws[~second, :-1].argmin(axis=1), minlength=labels) / np.sum(~second)
    assert lowest == pytest.approx(1 / labels, abs=4 * np.sqrt(0.25 / np.sum(~second)))
    assert not chain.diagnostics.raised
