"""Draws from a wrong emulator are exact once they are corrected."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_intrepid.base.charts import Chart
from pymc_intrepid.reliability.emulated import inclusion_probabilities, systematic_sample
from pymc_intrepid.sampler.moves.charts import ChartMoves
from pymc_intrepid.sampler.moves.corrected import Corrected, corrected
from pymc_intrepid.sampler.plan import Plan, shares_of
from tests.invariance import bound, is_invariant, moved
from tests.problems import gaussians

CENTRES = np.array([[0.0, 0.0, 0.0], [2.5, 0.0, -1.0]])
FAULTS = {
    "none": lambda proposal, logps: proposal,
    "the emulator is believed": lambda proposal, logps: replace(proposal, emulated=logps),
    "the jump is not corrected": lambda proposal, logps: replace(proposal, log_wide=2 * logps),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_place_in_a_round_is_an_exact_draw(fault):
    """The emulator is too wide, is off centre, and hides the second mode."""
    real, emulated = gaussians(CENTRES, 0.7, [0.7, 0.3], 1.2), gaussians([[0.5, 0.3, 0.0]], 1.0, spread=1.2)
    plan = Plan.within(Chart(np.zeros(3), np.ones(3), 8.0), shares_of(sweep=1, independent=1, explore=1))
    rng = np.random.default_rng(0)
    start, fresh = (rng.normal(rng.choice(CENTRES, count, p=[0.7, 0.3]), 0.7) for count in (2500, 30_000))
    move, rounds = bound(Corrected(ChartMoves(plan), 2), replace(real, emulated=emulated)), []
    for position in start:
        proposal = move.propose(position, 4, rng)
        logps = real(proposal.points)
        rounds.append(proposal.points[corrected(FAULTS[fault](proposal, logps), logps, rng)])
    assert all(is_invariant(start, end, fresh) for end in np.swapaxes(rounds, 0, 1)) == (fault == "none")
    assert fault != "none" or is_invariant(start, moved(move, start, 6), fresh)


@pytest.mark.parametrize("count", [2, 7, 32])
def test_a_round_on_a_right_emulator_visits_its_path_and_ends_far_from_where_it_began(count):
    """Otherwise every path would pass by one place, however often the chain is stuck there."""
    emulated, rng = gaussians(CENTRES, 0.7, [0.7, 0.3], 1.2), np.random.default_rng(0)
    plan = Plan.within(Chart(np.zeros(3), np.ones(3), 8.0), shares_of(sweep=1))
    move = bound(Corrected(ChartMoves(plan), 1), replace(emulated, emulated=emulated))
    for _ in range(20):
        proposal = move.propose(CENTRES[0], count, rng)
        places = corrected(proposal, np.append(proposal.emulated[:-1], -np.inf), rng)
        assert set(places) == set(range(count)) - {proposal.own}
        assert abs(places[-1] - proposal.own) >= count // 2


def test_a_systematic_sample_has_its_size_and_its_chances():
    rng = np.random.default_rng(0)
    chances = inclusion_probabilities(rng.lognormal(0, 2, 30), 8)
    samples = np.array([systematic_sample(chances, rng) for _ in range(4000)])
    assert samples.shape == (4000, 8)
    assert chances.max() == 1
    assert np.bincount(samples.ravel(), minlength=30) / 4000 == pytest.approx(
        chances, abs=4.5 * 0.5 / np.sqrt(4000)
    )
