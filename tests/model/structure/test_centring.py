"""A non-centred hierarchy becomes the centred one, however its sum is spelt."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_intrepid.model.density import Density
from pymc_intrepid.model.expansion import centred_positions
from pymc_intrepid.model.setup import BoundEvaluator

SPELLINGS = {
    "sum": lambda mean, scale, z: mean + scale * z,
    "difference": lambda mean, scale, z: mean - z * scale,
    "quotient": lambda mean, scale, z: -(z / (1 / scale) - mean),
    "shifted first": lambda mean, scale, z: (z + mean / scale) * scale,
    "named": lambda mean, scale, z: pm.Deterministic("theta", pm.Deterministic("effect", scale * z) + mean),
}


def hierarchy(spelling=None):
    with pm.Model() as model:
        mean, scale = pm.Normal("mean") + np.arange(4), pm.LogNormal("scale")
        theta = (
            spelling(mean, scale, pm.Normal("z", shape=4)) if spelling else pm.Normal("theta", mean, scale)
        )
        pm.Normal("y", theta**2, observed=np.ones(4))
    return model


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_density_is_that_of_the_centred_model(spelling):
    binding = Density(hierarchy(SPELLINGS[spelling]), centring=["z", "theta"]).bind()
    points = np.random.default_rng(0).normal(size=(20, 6))
    found, expected = (BoundEvaluator.of(x)(points) for x in (binding, Density(hierarchy()).bind()))
    np.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(
        centred_positions(binding, centred_positions(binding, points), back=True), points
    )


@pytest.mark.parametrize(
    "spelling",
    [
        None,
        lambda mean, scale, z: mean + scale * pt.exp(z),
        lambda mean, scale, z: mean + scale * z + z[::-1],
    ],
)
def test_what_is_centred_or_is_not_affine_is_left_alone(spelling):
    assert not Density(hierarchy(spelling), centring=["z", "theta"]).centrings
