"""Failures that lie in a part of the inputs which their draws hardly ever visit."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_intrepid import black_box
from pymc_intrepid.reliability import remote_regions
from pymc_intrepid.reliability.normal_space import SCORES, NormalSpace
from tests.reliability.systems import assert_right, estimate

GRID = np.linspace(-4, 4, 80_001)


def root(prior_mean, reserve, spread):
    """x is near 2, or by far less likely near -2. Gives the model, the margin, and each point's failures."""
    with pm.Model() as model:
        x = pm.Normal("x", prior_mean)
        pm.Normal("y", x**2, 0.2, observed=4)
        margin = reserve + x - pm.Normal("load", 0, spread)
    masses = stats.norm.pdf(GRID, prior_mean) * stats.norm.pdf(4, GRID**2, 0.2)
    return model, margin, masses / masses.sum() * stats.norm.sf(reserve + GRID, 0, spread)


@pytest.mark.parametrize("prior_mean", [1.5, 5.0])
def test_failure_in_a_light_mode_alone(prior_mean):
    model, margin, failures = root(prior_mean, 3.0, 0.6)
    result = estimate(margin, model)
    assert_right(result, failures.sum())
    assert result.modes.summary["x"].tolist() == pytest.approx([-2], abs=0.05)


def test_failure_in_a_light_mode_and_in_the_heavy_ones_tail():
    model, margin, failures = root(3.0, 4.8, 1.3)
    result = estimate(margin, model)
    assert_right(result, failures.sum())
    light = result.modes.summary.sort_values("x").iloc[0]
    assert len(result.modes) == 2
    assert light["weight"] == pytest.approx(
        failures[GRID < 0].sum() / failures.sum(), abs=4 * light["weight_mcse"]
    )


def test_a_light_mode_that_was_not_searched_is_warned_of(monkeypatch):
    find = remote_regions.find_regions
    monkeypatch.setattr(remote_regions, "find_regions", lambda *given: find(*given[:3], 0, given[4]))
    model, margin, _ = root(3.0, 4.8, 1.3)
    with pytest.warns(UserWarning, match="light modes"):
        estimate(margin, model)


def test_a_space_inverts_far_beyond_its_quantiles():
    space = NormalSpace(np.outer(SCORES, [1.0, 2.0, 3.0]), np.eye(3) + 0.2)
    points = np.array([-80.0, 0, 40]) + np.random.default_rng(1).standard_normal((5, 3))
    np.testing.assert_allclose(space.points(space.positions(points)[0]), points, atol=1e-6)


def test_failure_in_the_midst_of_a_light_mode_and_nowhere_around_it():
    model, _, _ = root(3.0, 0.0, 1.0)
    margin = pm.math.maximum(abs(model["x"] + 2) - 0.06, abs(model["load"]) - 1)
    masses = stats.norm.pdf(GRID, 3.0) * stats.norm.pdf(4, GRID**2, 0.2)
    truth = masses[abs(GRID + 2) < 0.06].sum() / masses.sum() * (1 - 2 * stats.norm.sf(1))
    assert_right(estimate(margin, model), truth)


def test_a_cliff_within_light_modes_of_many_dimensions():
    with pm.Model() as model:
        x, load = pm.Normal("x", 2.0, shape=2), pm.Normal("z", shape=12).sum() / np.sqrt(12)
        pm.Normal("y", x**2, 0.2, observed=[4, 4])
    masses = stats.norm.pdf(GRID, 2.0) * stats.norm.pdf(4, GRID**2, 0.2)
    light = 1 - (masses[GRID > 0].sum() / masses.sum()) ** 2
    margin = black_box(lambda x, load: -1.0 if x.min() < 0 and load > 2 else 5 - load)(x, load)
    assert_right(estimate(margin, model), light * stats.norm.sf(2) + stats.norm.sf(5))


def test_failure_in_a_light_and_wide_component():
    dimension, weight = 10, 1e-4
    with pm.Model() as model:
        parts = [pm.MvNormal.dist(np.zeros(dimension), spread**2 * np.eye(dimension)) for spread in (1, 4)]
        margin = 4.5 - pm.Mixture("x", [1 - weight, weight], parts).sum() / np.sqrt(dimension)
    with warnings.catch_warnings(action="ignore"):
        result = estimate(margin, model)
    assert_right(result, weight * stats.norm.sf(4.5 / 4) + stats.norm.sf(4.5), largest_error=0.2)
