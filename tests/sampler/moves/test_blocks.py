"""How blocks are found, and that their moves keep exact draws exact."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import softmax

from pymc_intrepid.base.charts import Chart
from pymc_intrepid.kernels.gibbs.blocks import move_blocks, new_pool, reflect_blocks
from pymc_intrepid.kernels.gibbs.paths import draw_path
from pymc_intrepid.kernels.jit import entry_point
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.sampler.moves.blocks.ensemble import Summed
from pymc_intrepid.sampler.moves.blocks.mixtures import fitted_mixtures
from pymc_intrepid.sampler.moves.blocks.partition import bound_blocks, find_blocks
from pymc_intrepid.sampler.moves.charts import ChartMoves
from pymc_intrepid.sampler.plan import Plan, shares_of
from tests.invariance import bound, is_invariant, moved
from tests.sampler.moves import targets

COUNT = 3000


def blocks_of(terms, dimension):
    incidence = sparse.csr_array([np.isin(np.arange(dimension), term) for term in terms])
    return [[k for k in row if k >= 0] for row in find_blocks(incidence, np.ones(dimension, bool)).tolist()]


def test_shared_coordinates_are_left_out():
    assert blocks_of([[0, 1, k, k + 1] for k in range(2, 14, 2)], 14) == [[k, k + 1] for k in range(2, 14, 2)]


def test_a_series_is_put_in_order_however_it_is_numbered():
    order = np.random.default_rng(0).permutation(30)
    found = np.ravel(
        blocks_of([[30, *pair] for pair in zip(order[1:], order[:-1], strict=True)], 31)
    ).tolist()
    assert found in (order.tolist(), order[::-1].tolist())


def test_a_dense_model_has_no_blocks():
    assert not blocks_of([range(20)] * 5 + [[k] for k in range(20)], 20)


@pytest.mark.parametrize(
    ("target", "pools", "fault"),
    [
        (targets.specimens, 2, "proposal"),
        (targets.specimens, 0, "owners"),
        (targets.series, 2, "proposal"),
        (targets.series, 2, "links"),
        (targets.series, 0, "links"),
    ],
)
def test_a_move_is_invariant_and_its_twin_is_not(target, pools, fault):
    (problem, draw), rng, stream = target(), np.random.default_rng(5), new_stream(5)
    factors, scales = problem.factors(), np.ones(problem.dimension)
    # So short a series would be taken for one block.
    members = (
        np.arange(5)[:, None] if target is targets.series else find_blocks(factors.incidence, scales > 0)
    )
    blocks = bound_blocks(problem, members)
    assert (len(members), blocks.linked) == (5, target is targets.series)
    mixtures = fitted_mixtures(members, draw(60, rng), np.ones((60, 5)), scales, 0 * scales, 3 * scales)
    twins = {
        "proposal": (
            blocks,
            mixtures._replace(heights=mixtures.heights * np.exp(3 * (mixtures.centres[..., 0] > 1))),
        ),
        "owners": (blocks._replace(owners=np.where(blocks.owners == 2, 3, blocks.owners)), mixtures),
        "links": (blocks._replace(linked=False), mixtures),
    }
    start, fresh = draw(COUNT, rng), draw(10 * COUNT, rng)
    for settings, sound in (((blocks, mixtures), True), (twins[fault], False)):
        end, pool = start.copy(), new_pool(settings[0], 3, problem.dimension)
        for position in end:
            move_blocks(
                problem.target, *settings, position, scales, pools, 0 if pools else 6, 0.0, pool, stream
            )
        assert is_invariant(start, end, fresh) == sound


@pytest.mark.parametrize("linked", [True, False])
def test_reflections_are_invariant_unless_they_ignore_the_links(linked):
    (problem, draw), rng, stream = targets.series(), np.random.default_rng(9), new_stream(9)
    blocks = bound_blocks(problem, np.arange(5)[:, None])._replace(linked=linked)
    start, mirrors, pool = draw(COUNT, rng), np.array([1.5, 1.2, np.nan, 1.9, 1.5]), new_pool(blocks, 2, 5)
    end = start.copy()
    for position in end:
        for _ in range(3):
            reflect_blocks(problem.target, blocks, mirrors, position, pool, stream)
    assert (end[:, 2] == start[:, 2]).all()
    assert is_invariant(start, end, draw(10 * COUNT, rng), least_moved=0.3) == linked


@pytest.mark.parametrize("fault", [None, "proposal"])
def test_an_ensemble_move_is_invariant_and_its_twin_is_not(fault):
    (problem, draw), rng = targets.specimens(), np.random.default_rng(8)
    blocks = targets.block_moves(problem, draw, rng)
    plan = Plan.within(Chart(np.ones(1), np.ones(1), 9.0), shares_of(sweep=1, independent=1))
    move, start = bound(Summed(np.array([0]), blocks, 3, ChartMoves(plan)), problem, 8), draw(COUNT // 2, rng)
    if fault == "proposal":
        move.ensemble.mixtures.heights[:] *= np.exp(3 * (blocks.centres[..., 0] > 1))
    end, calls = start, problem.calls
    for _ in range(3):
        end = moved(move, end, 2)
    # Three candidates, at the start, in two transitions and for the draw; and a call each for the start and the result.
    assert problem.calls - calls == 3 * len(start) * (3 * 4 + 2) and move.state.logp == problem(end[-1:])[0]
    assert is_invariant(start, end, draw(10 * COUNT, rng)) == (fault is None)


@entry_point
def draw_paths(table, paths, forward, work, stream):
    for path in paths:
        draw_path(table, path, forward, work, stream)


@pytest.mark.parametrize("transposed", [False, True])
def test_paths_are_drawn_by_their_exact_weights(transposed):
    table = np.random.default_rng(7).normal(size=(3, 3, 4))
    table[..., 0] = table[0, :, 0]
    every = np.indices((3,) * 4).reshape(4, -1)
    shares = softmax(sum(table[every[max(t - 1, 0)], every[t], t] for t in range(4)))
    paths, given = np.empty((20_000, 4), np.int64), table.transpose(1, 0, 2) if transposed else table
    draw_paths(given.copy(), paths, np.empty((4, 3)), np.empty(3), new_stream(7))
    counts, expected = np.bincount(np.ravel_multi_index(paths.T, (3,) * 4), minlength=81), shares * len(paths)
    assert (np.abs(counts - expected) < 5 * np.sqrt(expected + 1)).all() != transposed
