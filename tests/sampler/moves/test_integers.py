"""Each move of integers keeps exact draws exact, and a twin with a wrong Metropolis ratio does not."""

import math
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

from pymc_intrepid.kernels.gibbs import sites as kernels
from pymc_intrepid.kernels.jit import entry_point
from pymc_intrepid.kernels.streams import accept, new_stream
from pymc_intrepid.kernels.target import log_density
from pymc_intrepid.kernels.vectors import copy
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.setup import Setup
from pymc_intrepid.sampler.chain import Settings
from pymc_intrepid.sampler.moves.integers.indicators import find_joint_flips, find_partners
from pymc_intrepid.sampler.moves.integers.moves import IdleMoves, IntegerMoves
from tests.invariance import bound, is_invariant, moved
from tests.sampler.moves import targets

COUNT, MOVES = 4000, 25
pick, pick_toggle, propose, list_active = (
    kernels._pick,
    kernels._pick_toggle,
    kernels._propose,
    kernels._list_active,
)


@entry_point
def twin(target, sites, move, position, of_correction, of_density, work, stream):
    for _ in range(MOVES):
        copy(position, work.trial)
        first, correction = pick(sites, 0, sites.coordinates.size, stream), 0.0
        if move == kernels.TOGGLE:
            active = work.active[: list_active(sites, position, work.active)]
            first, correction = pick_toggle(sites, position, first, active, stream)
        second = pick(sites, 0, sites.coordinates.size, stream)
        of_proposal = propose(target, sites, move, first, second, position, work, stream)
        if correction + of_proposal > -math.inf:
            gain = log_density(target, work.trial) - log_density(target, position)
            # The twin of a toggle forgets only how its site was picked.
            correction = of_proposal if move == kernels.TOGGLE else of_correction * of_proposal
            if accept(stream, of_density * gain + correction):
                copy(work.trial, position)


def integer_moves(problem, draw, move):
    position, integers = draw(1, np.random.default_rng(0))[0], problem.integers
    partners, idle = find_partners(problem, position, integers, problem.ranges, 10_000)
    joint_flips = np.array([[0, 1, 2, -1], [0, 1, 2, 3], [0, 1, 3, -1]])
    weights, none, scales = (
        np.geomspace(1, 6, integers.size),
        np.zeros(0, np.int64),
        np.full(problem.dimension, 1.5),
    )
    return IntegerMoves(
        integers, partners, idle, weights, {move: 1.0}, 2, MOVES, joint_flips, none, none, none, scales
    )


# A twin drops the proposal's correction or, where there is none, turns the ratio upside down.
CASES = [
    (lambda: targets.labels(2), "rename", 1.0, -1.0),
    *(
        (targets.selection, move, 0.0, 1.0)
        for move in ("change", "toggle", "split", "swap", "joint flip", "refresh")
    ),
    *((targets.selection, move, 1.0, -1.0) for move in ("carry", "step")),
    *((lambda: targets.selection(0.1), move, 0.0, 1.0) for move in ("toggle", "split")),
    *((targets.labels, move, 1.0, -1.0) for move in ("change", "carry", "transfer", "balance", "rename")),
    (lambda: targets.labels(16), "change", 1.0, -1.0),
    (lambda: targets.labels(16), "jump", 0.0, 1.0),
    (targets.selection, "jump", 0.0, 1.0),
]


@pytest.mark.parametrize(("target", "move", "of_correction", "of_density"), CASES)
def test_a_move_is_invariant_and_its_twin_is_not(target, move, of_correction, of_density):
    problem, draw = target()
    sites = integer_moves(problem, draw, move).packed(problem)
    assert_only_the_move_is_invariant(problem, draw, sites, move, of_correction, of_density)


@pytest.mark.parametrize("move", ["change", "rename", "balance"])
def test_so_is_a_move_that_shared_coordinates_follow(move):
    problem, draw = targets.selection()
    plan = integer_moves(problem, draw, move)
    plan.partners[1:] = -1
    sites = plan.packed(problem)
    sites = sites._replace(shared=np.arange(5, 8), following=15.0)
    assert_only_the_move_is_invariant(problem, draw, sites, move, 0.0, 1.0)


def test_so_it_is_where_their_fit_depends_on_its_start():
    problem, draw = targets.offset_peaks()
    plan = integer_moves(problem, draw, "change")
    plan.partners[:] = -1
    sites = replace(plan, scales=np.ones(problem.dimension)).packed(problem)
    sites = sites._replace(shared=np.arange(2, 5), following=20.0)
    assert_only_the_move_is_invariant(problem, draw, sites, "change", 0.0, 1.0)


def assert_only_the_move_is_invariant(problem, draw, sites, move, of_correction, of_density):
    rng, stream = np.random.default_rng(3), new_stream(3)
    start, fresh, work = draw(COUNT, rng), draw(10 * COUNT, rng), kernels.new_workspace(sites)
    right, wrong, tally = start.copy(), start.copy(), np.zeros((len(kernels.SITE_MOVES), 2), np.int64)
    for position, other, logp in zip(right, wrong, problem(start), strict=True):
        kernels.move_sites(problem.target, sites, position, logp, MOVES, work, tally, stream)
        twin(
            problem.target,
            sites,
            kernels.SITE_MOVES.index(move),
            other,
            of_correction,
            of_density,
            work,
            stream,
        )
    assert is_invariant(start, right, fresh)
    assert not is_invariant(start, wrong, fresh)


@pytest.mark.parametrize("spike", [0.0, 0.1])
def test_each_indicator_is_paired_with_its_coefficient(spike):
    plan = integer_moves(*targets.selection(spike), "change")
    assert plan.partners[:, 0].tolist() == [4, 5, 6, 7]
    assert (plan.partners[:, 1:] < 0).all()
    assert not plan.idle.any()


def test_a_coordinate_that_other_data_hold_is_no_indicators_coefficient():
    with pm.Model() as model:
        wild, x = pm.Bernoulli("wild", 0.3), pm.Normal("x")
        pm.Normal("y", x, pm.math.stack([0.1, pm.math.where(wild, 3.0, 0.02)]), observed=np.zeros(2))
    problem = Setup(Density(model, model.value_vars), Settings()).problem(None, 0)
    assert (find_partners(problem, np.zeros(2), problem.integers, problem.ranges, 1000)[0] < 0).all()


def test_indicators_on_which_replicas_disagree_are_flipped_together():
    on = np.random.default_rng(0).random((2, 200, 9)) < 0.05
    assert not len(none := find_joint_flips(on, np.zeros((0, 0), np.int64)))
    on[0, :, 1:4], on[1, :, 7] = True, True
    assert find_joint_flips(on, none).tolist() == [[1, 2, 3, 7, -1, -1, -1, -1]]


@pytest.mark.parametrize("corrected", [True, False])
def test_idle_coefficients_need_the_likelihoods_correction(corrected, monkeypatch):
    (problem, draw), rng = targets.selection(0.4), np.random.default_rng(4)
    move = bound(IdleMoves(np.arange(4, 8), np.arange(4), np.zeros(4), np.ones(8)), problem, 4)
    if not corrected:
        monkeypatch.setattr(move, "accepts", lambda log_ratio, rng: True)
    start = draw(COUNT, rng)
    assert is_invariant(start, moved(move, start), draw(10 * COUNT, rng)) == corrected
