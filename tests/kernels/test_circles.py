"""Charts that cover one period about their own centre, wherever the target's seam lies."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_intrepid.kernels.atlas import mixture_at, pack
from pymc_intrepid.sampler.plan import Plan, shares_of
from tests.kernels.charting import ALL_KINDS, positions_of, random_chart, standards_of
from tests.kernels.test_batched import poor_charts
from tests.kernels.walking import PERIOD, passes, poor_plan, preserves, step_preserves, two_modes

PERIODS = np.array([0, 0, PERIOD])


def on_circles(plan):
    return replace(plan, charts=[chart.with_periods(PERIODS) for chart in plan.charts])


@pytest.mark.parametrize("kind", ALL_KINDS)
def test_a_chart_reaches_across_the_seam_but_not_round_the_circle(kind):
    rng = np.random.default_rng(0)
    plain = random_chart(kind, np.array([0.3, -0.2, 1.2]), 0.8, rng)
    chart, standards = plain.with_periods(PERIODS), rng.normal(size=(500, 3))
    unrolled, determinants = positions_of(plain, standards)
    positions = positions_of(chart, standards)[0]
    inside = np.abs(unrolled[:, 2] - 1.2) <= PERIOD / 2
    np.testing.assert_array_equal(np.abs(positions[:, 2]) <= PERIOD / 2, inside)
    assert (unrolled[inside, 2] > PERIOD / 2).any() and not inside.all()
    np.testing.assert_allclose(chart.unrolled(positions[inside]), unrolled[inside], atol=1e-12)
    back, back_determinants = standards_of(chart, positions[inside])
    np.testing.assert_allclose(back, standards[inside], atol=1e-8)
    np.testing.assert_allclose(back_determinants, determinants[inside], atol=1e-8)


@pytest.mark.parametrize("move", ["sweep", "hamiltonian", "independent", "transport"])
def test_moves_preserve_the_target(move):
    assert preserves(
        two_modes(3, "period"), on_circles(poor_plan(3, move, ["nested", "dense", "low_rank", "bent"]))
    )


@pytest.mark.parametrize("rejects", [True, False])
def test_a_jump_must_reject_draws_that_go_round_the_circle(rejects):
    case, rng = two_modes(3, "period"), np.random.default_rng(1)
    plain = replace(random_chart("diagonal", np.array([0, 0, 1.0]), 1.1, rng), degrees_of_freedom=1e6)
    chart = plain.with_periods(PERIODS)

    def log_weight(positions):
        return case.log_density(positions) - mixture_at(pack([chart]), positions)[0]

    def jump(positions):
        candidates = positions_of(chart if rejects else plain, rng.normal(size=positions.shape))[0]
        if not rejects:
            candidates[:, 2] = (candidates[:, 2] + PERIOD / 2) % PERIOD - PERIOD / 2
        return np.where(passes(log_weight(candidates) - log_weight(positions), rng), candidates, positions)

    assert step_preserves(case, jump, repeats=3) == rejects


def test_a_batch_wraps_as_its_charts_do():
    charts, weights = poor_charts(3, 20)
    atlas = on_circles(Plan.over(charts, weights, np.arange(20), shares_of(sweep=1))).atlas
    points = np.random.default_rng(0).uniform(-PERIOD / 2, PERIOD / 2, (200, 3))
    assert atlas.batch_size
    together, one_by_one = mixture_at(atlas, points)[0], mixture_at(atlas._replace(batch_size=0), points)[0]
    np.testing.assert_allclose(together, one_by_one, atol=1e-11)
    assert not np.allclose(together, mixture_at(pack(charts, weights), points)[0], atol=0.01)
