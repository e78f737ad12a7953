from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_intrepid.reliability.levels import find_levels, first_population, repeat_levels, step
from pymc_intrepid.sampler.plan import shares_of
from tests.invariance import is_invariant
from tests.reliability.systems import system_of


@pytest.fixture(scope="module")
def system():
    with pm.Model() as model:
        losses = pm.Gamma("losses", 2.0, 1.0, shape=3)
    return system_of(model, 16 - losses.sum())


def exact_draws(count, rng):
    """Given that the losses total at least 9, which is a margin of at most 7."""
    total = stats.gamma(6).isf(stats.gamma(6).sf(9) * rng.random(count))
    return np.log(total[:, None] * rng.dirichlet([2, 2, 2], count))


@pytest.mark.parametrize("moves", [{"sweep": 1}, {"explore": 1}])
@pytest.mark.parametrize("broken", [False, True])
def test_a_step_preserves_the_level(system, moves, broken, monkeypatch):
    rng = np.random.default_rng(3)
    start, fresh = exact_draws(3000, rng), exact_draws(3000, rng)
    plan = replace(system.inputs.plan_near(start), shares=shares_of(**moves))
    if broken:
        # The twin starts each move from a stale log density, and so accepts far too much.
        monkeypatch.setattr(system.inputs, "log_density", lambda rows: np.full(len(rows), -100.0))
    positions, margins = start, system.margins(start)
    for _ in range(3):
        positions, margins, _ = step(system, plan, positions, margins, 7.0, rng)
    np.testing.assert_allclose(margins, 16 - np.exp(positions).sum(axis=1), rtol=1e-9, atol=1e-9)
    assert is_invariant(start, positions, fresh) != broken


def test_sweeps_are_reversible(system):
    """A sweep in a fixed order would not be, if the inputs were dependent; it takes two charts to vary it."""
    assert len(system.inputs.plan_near(np.zeros((1, 3))).charts) > 1


def test_repeated_levels_are_unbiased_and_know_their_error(system):
    rng = np.random.default_rng(4)
    levels = find_levels(system, first_population(system, 600, rng), 10**6, rng)
    failed = [repeat_levels(system, levels, 600, rng)[-1].within(0.0) for _ in range(50)]
    ratios = np.array([population.probability for population in failed]) / stats.gamma(6).sf(16)
    stated = np.sqrt(np.mean([population.relative_error**2 for population in failed]))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)
    assert 1 / 1.5 < stated / ratios.std() < 1.5
