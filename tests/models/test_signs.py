"""Coordinates that are alike but for their signs, so that permuting them makes no further copy."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from tests.models.sampling import assert_mean, pymc_in_python, sample  # noqa: F401


def squares():
    x, side = pm.Normal("x", shape=6), pm.Normal("side")
    pm.Normal("y", pt.concatenate([x, side[None]]) ** 2, [0.2] * 6 + [0.1], observed=[2.0] * 6 + [1.0])
    return x, side


@pytest.mark.parametrize("seed", [1, 2])
def test_a_chain_moves_within_its_copy_however_long_its_draws_are(seed):
    with pm.Model() as model:
        squares()
    sizes = np.abs(sample(model, chains=4, draws=150, random_seed=seed).posterior["x"].values)
    assert ((np.diff(sizes, axis=1) != 0).mean(axis=(1, 2)) > 0.5).all()
    grid = np.linspace(0, 3, 3000)
    assert_mean(sizes, np.average(grid, weights=np.exp(-0.5 * grid**2 - 12.5 * (grid**2 - 2) ** 2)))


@pytest.mark.parametrize("seed", [1, 2])
def test_signs_that_are_free_in_one_mode_only(seed):
    with pm.Model() as model:
        x, side = squares()
        # Over a coordinate's two signs this factor averages to one.
        pm.Potential("tilt", pt.switch(side > 0, pt.log(2 * pt.sigmoid(4 * x)).sum(), 0))
    assert_mean(sample(model, draws=2000, random_seed=seed).posterior["side"] > 0, 0.5, least_ess=50)
