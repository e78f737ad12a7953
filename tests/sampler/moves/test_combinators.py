"""Combinations of kernels keep exact draws exact, and each kernel has a reversal in time."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pymc_intrepid.base.charts import Chart
from pymc_intrepid.kernels.explore import ANCHOR, UNIT
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.model.expansion import ExpansionMaps
from pymc_intrepid.model.labels import LabelSampler
from pymc_intrepid.sampler.moves.charts import ChartMoves
from pymc_intrepid.sampler.moves.combinators import Expanded, Given, Marginalised, Mix
from pymc_intrepid.sampler.plan import Plan, shares_of
from tests.invariance import FALSE_ALARM, bound, is_invariant, moved
from tests.sampler.moves import targets
from tests.symmetry.spaces import space_of

COUNT = 1500


def given(*free, **moves):
    chart = Chart(np.zeros(len(free)), np.ones(len(free)), 9.0)
    return Given(np.array(free), ChartMoves(Plan.within(chart, shares_of(**moves or {"sweep": 1}))))


@pytest.mark.parametrize("held", [True, False])
def test_a_kernel_moves_some_coordinates_given_the_rest(held, monkeypatch):
    (problem, draw), rng = targets.specimens(), np.random.default_rng(6)
    move = bound(given(0, 3, 4, sweep=1, hamiltonian=1, independent=1, explore=1), problem)
    if not held:
        monkeypatch.setattr(type(problem), "hold", lambda *_: problem(draw(1, rng)))
    start = draw(COUNT, rng)
    end = moved(move, start, 6)
    assert (np.delete(end - start, [0, 3, 4], axis=1) == 0).all()
    assert is_invariant(start, end, draw(20 * COUNT, rng)) == held


@pytest.mark.parametrize("blind", [True, False])
def test_a_mix_is_exact_if_its_turns_do_not_depend_on_the_position(blind, monkeypatch):
    (problem, draw), rng = targets.autoregression(), np.random.default_rng(7)
    move = bound(
        Mix({"even": given(0, 2), "odd": given(1, 3)}, {"even": 1.3, "odd": 0.6}, 4, "even"), problem
    )
    if not blind:
        schedule = move.schedule
        monkeypatch.setattr(move, "schedule", lambda *x: schedule(*x) if move.state.position[0] > 0 else [])
    start = draw(COUNT, rng)
    assert is_invariant(start, moved(move, start, 8), draw(20 * COUNT, rng)) == blind


def test_each_part_of_a_mix_runs_for_its_pace_times_its_share():
    problem, paced = targets.specimens()[0], given(0)
    paced = replace(paced, inner=ChartMoves(replace(paced.inner.plan, transitions=4)))
    move = bound(
        Mix({"a": given(1), "b": paced, "c": given(2)}, {"a": 1, "b": 0.3, "c": 0.01}, 5, "a"), problem
    )
    turns = [turn for _ in range(2000) for turn in move.schedule(5, 5)]
    totals = {name: sum(count for x, count in turns if x == name) / 2000 for name in "abc"}
    assert totals == pytest.approx({"a": 5, "b": 6, "c": 0.05}, abs=4 * np.sqrt(0.05 / 2000))


def blocks_of_a_series(problem, draw, rng):
    """Its pool is the chain's own value alone, so that the order of the steps shows."""
    blocks = targets.block_moves(problem, draw, rng, np.arange(4)[:, None], np.full(4, np.nan))
    return replace(blocks, pool=1, scales=np.full(4, 0.8))


def parts_in_turn(problem, draw, rng):
    return Mix({"even": given(0, 2), "odd": given(1, 3)}, {"even": 3.0, "odd": 3.0}, 1, "even")


@pytest.mark.parametrize("case", [blocks_of_a_series, parts_in_turn])
@pytest.mark.parametrize("direction", [-1, 1])
def test_the_two_directions_are_each_others_reversal_in_time(case, direction):
    """A step forwards must look like a step in the other direction, seen backwards. The same direction does not."""
    (problem, draw), rng = targets.autoregression(), np.random.default_rng(8)
    kernel = case(problem, draw, rng)
    start, other = draw(8000, rng), draw(8000, rng)
    pairs = (start, moved(bound(kernel, problem, 1, direction=1), start))
    reversed_pairs = (moved(bound(kernel, problem, 2, direction=direction), other), other)
    precision = np.linalg.inv(np.cov(start.T))
    first, second = (np.einsum("ni,nj->nij", (a + b) @ precision, b - a) for a, b in (pairs, reversed_pairs))
    p_values = stats.ttest_ind(first, second).pvalue
    assert (p_values.min() * p_values.size > FALSE_ALARM) == (direction == -1)


def test_a_conditional_problem_keeps_the_settings_and_the_structure_that_lie_within_it():
    problem, free = targets.selection()[0], np.array([2, 3, 4, 5, 6, 7])
    exploration = problem.exploration._replace(table=problem.exploration.table.copy())
    problem = replace(problem, exploration=exploration, space=space_of(g=(4,), b=(4,)))
    problem.exploration.table[[ANCHOR, UNIT]] = np.arange(16).reshape(2, 8)
    part = problem.given(free)
    assert (part.exploration.table[[ANCHOR, UNIT]] == [free, free + 8]).all()
    assert part.integers.tolist() == [0, 1] and part.ranges.tolist() == [[0, 1]] * 2
    assert [(x.name, x.indices.tolist()) for x in part.space.variables] == [("b", [2, 3, 4, 5])]


@pytest.mark.parametrize("fault", [None, "labels", "centring"])
def test_a_kernel_of_the_centred_and_labelled_problem_is_exact_for_the_chains_own(fault, monkeypatch):
    """The twins draw the label regardless of the position, and come back without undoing the centring."""
    (setup, draw), rng = targets.non_centred(), np.random.default_rng(9)
    if fault == "centring":
        monkeypatch.setattr(ExpansionMaps, "back", lambda maps, x: x[:, maps.kept])
    if fault == "labels":
        monkeypatch.setattr(LabelSampler, "draw", lambda *_: {"k": rng.integers(2)})
    problem = setup.problem(None, 0)
    move, start = bound(Expanded(("z",), given(0, 1, 2, 3, 4)), problem), draw(600, rng)
    assert move.inner.problem.dimension == 5
    assert is_invariant(start, moved(move, start, 10), draw(20 * COUNT, rng)) == (fault is None)


@pytest.mark.parametrize("redrawn", [True, False])
def test_a_kernel_with_the_label_summed_out_is_exact_if_that_is_drawn_given_the_new_position(
    redrawn, monkeypatch
):
    (setup, draw), rng = targets.non_centred(), np.random.default_rng(10)
    problem = setup.of(setup.density.with_settings(summing=False)).problem(None, 0)
    start, fresh = (problem.marginal().forth(draw(count, rng), new_stream(count)) for count in (600, 6000))
    if not redrawn:
        monkeypatch.setattr(LabelSampler, "draw", lambda *_: {"k": rng.random() < 0.85})
    move = bound(Marginalised(given(0, 1, 2, 3)), problem)
    assert (problem.dimension, move.inner.problem.dimension) == (5, 4)
    # The twin leaves each coordinate's own distribution nearly right.
    samples = (
        np.column_stack([x, (x[:, 0] - 0.5) * x[:, 2:].sum(axis=1)])
        for x in (start, moved(move, start, 5), fresh)
    )
    assert is_invariant(*samples) == redrawn


def test_a_mix_reports_the_density_of_the_expansion_that_it_watches():
    """The level that shows a stray chain is set there, and centring changes the density."""
    (setup, draw), rng = targets.non_centred(), np.random.default_rng(11)
    kernel = Mix({"expanded": Expanded(("z",), given(0, 1, 2, 3, 4))}, {"expanded": 1.0}, 1, "expanded")
    move = bound(kernel, setup.problem(None, 0))
    moved(move, draw(1, rng), 3)
    assert move.locate().log_ratio == move.watched.inner.state.logp != move.state.logp


def test_a_moves_generator_depends_only_on_the_stream_and_never_repeats():
    one, other = (bound(given(0), targets.autoregression()[0], 3) for _ in range(2))
    rows = np.array([one.rng().random(3) for _ in range(3000)])
    assert (other.rng().random(3) == rows[0]).all()
    other.state.stream[:] = one.state.stream
    assert other.rng().integers(2**32, dtype=np.uint32) == one.rng().integers(2**32, dtype=np.uint32)
    assert stats.kstest(rows.ravel(), "uniform").pvalue > FALSE_ALARM
    assert stats.pearsonr(rows[1:, 0], rows[:-1, 0]).pvalue > FALSE_ALARM
