from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pymc_intrepid.kernels.atlas import LOG_VOLUME
from pymc_intrepid.kernels.loop import ACCEPTED, EXPLORE, INDEPENDENT, MOVES, SPENT, TRANSITIONS
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.kernels.target import log_densities
from pymc_intrepid.sampler.plan import shares_of, walk
from tests.kernels.charting import KINDS
from tests.kernels.exploring import exploration_move
from tests.kernels.walking import CASES, passes, poor_plan, preserves, step_preserves, two_modes, with_numbers

EVERY_MOVE = " ".join(MOVES)


def follow(case, plan, rows, **options):
    start = case.starts[0]
    return walk(case.problem, plan, start, case.log_density(start[None])[0], new_stream(1), rows, **options)


@pytest.mark.parametrize(("dimension", "boundary"), CASES)
@pytest.mark.parametrize("delayed_acceptance", [False, True])
def test_exploration_preserves_the_target(delayed_acceptance, dimension, boundary):
    assert preserves(
        two_modes(dimension, boundary), poor_plan(dimension, "explore", delayed_acceptance=delayed_acceptance)
    )


@pytest.mark.parametrize("dimension", [1, 3, 6])
@pytest.mark.parametrize("divided_out", [True, False])
def test_delayed_exploration_must_divide_its_first_test_out(divided_out, dimension):
    case, rng = two_modes(dimension, "open"), np.random.default_rng(1)
    propose = exploration_move(case.problem.exploration)

    def explore(positions):
        candidates, log_ratio = propose(positions)
        new, old = (log_densities(case.problem.target, x, prior_only=True) for x in (candidates, positions))
        first_test = log_ratio + new - old
        first_test -= np.clip(first_test, -4, 4)
        log_ratio += case.log_density(candidates) - case.log_density(positions) - divided_out * first_test
        return np.where(passes(first_test, rng) & passes(log_ratio, rng), candidates, positions)

    assert step_preserves(case, explore, repeats=4) == divided_out


def test_delayed_acceptance_saves_exploration_calls():
    plans = (
        poor_plan(3, "explore", delayed_acceptance=delayed_acceptance) for delayed_acceptance in (False, True)
    )
    plain, delayed = (follow(two_modes(3, "open"), plan, 5000).tally[EXPLORE, SPENT] for plan in plans)
    assert delayed < 0.8 * plain


@pytest.mark.parametrize(("dimension", "boundary"), CASES)
def test_the_mix_of_all_moves_preserves_the_target(dimension, boundary):
    case, plan = two_modes(dimension, boundary), poor_plan(dimension, EVERY_MOVE)
    assert preserves(case, plan)
    assert preserves(case, replace(plan, delayed_acceptance=True))
    assert not preserves(case, with_numbers(plan, LOG_VOLUME, [-1.0, 1.0, -1.0, 1.0]))


@pytest.mark.parametrize("kinds", [KINDS, ["bent"]], ids=["four_charts", "one_chart"])
@pytest.mark.parametrize("delayed_acceptance", [False, True])
@pytest.mark.parametrize("boundary", ["edge", "period"])
def test_what_a_walker_remembers_never_changes_its_path(boundary, delayed_acceptance, kinds):
    case, plan = (
        two_modes(3, boundary),
        poor_plan(3, EVERY_MOVE, kinds, delayed_acceptance=delayed_acceptance),
    )
    whole, stream = follow(case, plan, 1500), new_stream(1)
    position, logp = case.starts[0], case.log_density(case.starts[:1])[0]
    for expected in whole.positions:
        afresh = walk(case.problem, plan, position, logp, stream, 1)
        position, logp = afresh.position, afresh.logp
        assert (position == expected).all()
    np.testing.assert_allclose(whole.logps, case.log_density(whole.positions), atol=1e-10)


def test_the_tally_and_the_record_tell_what_happened():
    case, shares = two_modes(3, "edge"), shares_of(**{move: 1.0 + row for row, move in enumerate(MOVES)})
    calls = case.problem.calls
    path = follow(case, replace(poor_plan(3, EVERY_MOVE), shares=shares), 10_000, candidates=True)
    assert path.tally[:, SPENT].sum() == case.problem.calls - calls - 1  # One call was for the start.
    assert (path.tally[:, TRANSITIONS] == np.bincount(path.moves)).all()
    assert stats.chisquare(path.tally[:, TRANSITIONS], 10_000 * shares).pvalue > 1e-4
    moved = np.diff(path.positions, axis=0, prepend=case.starts[:1]).any(axis=1)
    jumped = path.moves == INDEPENDENT
    assert (path.tally[:, ACCEPTED] > 0).all()
    assert path.tally[INDEPENDENT, ACCEPTED] == (moved & jumped).sum()
    np.testing.assert_array_equal(path.candidate_logps[jumped], case.log_density(path.candidates[jumped]))


@pytest.mark.parametrize("adaptation", [0.0, 0.05])
def test_the_sizes_of_steps_change_only_when_asked_and_never_in_place(adaptation):
    plan, untouched = (poor_plan(3, EVERY_MOVE) for _ in range(2))
    ended = follow(two_modes(3, "edge"), plan, 2000, adaptation=adaptation).plan
    for name in ("proposal_scales", "step_sizes"):
        assert (getattr(plan, name) == getattr(untouched, name)).all()
        assert ((getattr(ended, name) != getattr(plan, name)) == (adaptation > 0)).all()


@pytest.mark.parametrize("move", MOVES)
def test_a_call_limit_is_a_hard_cap_and_no_move_that_it_cut_short_is_recorded(move):
    case, plan = two_modes(3, "edge"), poor_plan(3, move)
    whole = follow(case, plan, 200)
    for limit in range(1, 60):
        calls = case.problem.calls
        with case.problem.limited_to(limit):
            cut = follow(case, plan, 200)
        assert case.problem.calls - calls == limit
        np.testing.assert_array_equal(cut.positions, whole.positions[: len(cut.positions)])
        assert cut.logp == pytest.approx(case.log_density(cut.position[None])[0])
    assert 0 < len(cut.positions) < 200
