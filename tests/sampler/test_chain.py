import copy
import pickle

import numpy as np
import pytest

from pymc_intrepid.sampler.chain import STATS
from tests.problems import draws_of, gaussians, new_chain, tuned

CENTRES = [[-2, 0, 1], [2, 1, -1]]


def test_nothing_adapts_after_tuning():
    problem = gaussians(CENTRES, widths=[0.1, 0.3])
    chain = tuned(problem)
    plan, before = chain.plan, copy.deepcopy(chain.plan.packed)
    draws_of(chain, problem, 500)
    assert chain.plan is plan
    for old, new in zip(before, plan.packed, strict=True):
        assert all(np.array_equal(*pair) for pair in zip(old, new, strict=True))


def test_a_chain_can_be_copied_between_any_two_steps():
    problem = gaussians(CENTRES)
    expected = draws_of(tuned(problem), problem, 20)
    chain, draws = new_chain(problem), []
    while len(draws) < 20:
        chain, problem = pickle.loads(pickle.dumps(chain)), gaussians(CENTRES)
        if chain.searching:
            chain.tune(problem)
        else:
            draws += list(draws_of(chain, problem, 1))
    np.testing.assert_array_equal(draws, expected)


def test_the_stats_account_for_every_call():
    problem = gaussians(CENTRES)
    chain = new_chain(problem)
    for _ in range(3):
        chain.tuning_draw(problem)
    stats = [chain.draw(problem) for _ in range(50)]
    assert all(row.keys() == STATS.keys() for row in stats)
    assert stats[-1]["intrepid_tuning_calls"] + sum(row["intrepid_calls"] for row in stats) == problem.calls


def test_tuning_stays_within_its_share_of_a_budget():
    problem = gaussians(np.random.default_rng(0).uniform(-5, 5, (40, 3)))
    assert tuned(problem, budget=2000).tuning_calls == problem.calls <= 0.6 * 2000 + 1


@pytest.mark.parametrize("reason", [None, "transitions", "moved in tuning", "moved later"])
def test_draws_have_a_fixed_length_if_the_user_sets_it_or_another_step_moves_the_chain(reason):
    problem = gaussians(CENTRES)
    chain = tuned(problem, transitions=7 if reason == "transitions" else None)
    if reason == "moved later":
        chain.draw(problem)
    if reason in ("moved in tuning", "moved later"):
        chain.move_to(chain.position + 0.01)
    stats = [chain.draw(problem) for _ in range(50)]
    lengths = {
        row["intrepid_explore_proposed"] + row["intrepid_jump_proposed"] + row["intrepid_local_proposed"] // 3
        for row in stats
    }
    assert (lengths == {chain.plan.transitions}) == (reason is not None)


def test_a_chain_can_take_over_another_chains_warm_up():
    problem = gaussians(CENTRES, weights=[0.7, 0.3])
    first, second = tuned(problem, budget=20_000), new_chain(problem, seed=2)
    calls = problem.calls
    second.adopt(first)
    assert not second.searching and problem.calls == calls and second.diagnostics.modes == 2
    assert (draws_of(second, problem, 2000)[:, 0] < 0).mean() == pytest.approx(0.7, abs=4 * 0.46 / 1000**0.5)
