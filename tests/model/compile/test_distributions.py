"""Compiled densities against PyMC's own."""

import numpy as np
import pytest

from tests.model.compile import distributions
from tests.model.compile.distributions import LIKELIHOODS, density_and_pymcs, likelihoods_and_pymcs

# These go through Numba, and would take the rest of a group with them.
APART = ["Interpolated", "GARCH11"]
NATIVE = [name for name in LIKELIHOODS if name not in APART]
GROUPS = [NATIVE[start : start + 11] for start in range(0, len(NATIVE), 11)] + [[name] for name in APART]


@pytest.mark.parametrize("names", GROUPS, ids="+".join)
@pytest.mark.filterwarnings("error:The compiled model")
def test_each_likelihood_is_pymcs(names):
    for name, found, expected in zip(names, *map(np.transpose, likelihoods_and_pymcs(names)), strict=True):
        assert np.isfinite(expected).sum() > 10, name
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9, err_msg=name)


@pytest.mark.parametrize(
    "name",
    [
        "scalar_transforms",
        "vector_transforms",
        "matrix_transforms",
        "correlations",
        "narrow_data",
        "table_lookup",
    ],
)
@pytest.mark.filterwarnings("error:The compiled model")
def test_each_model_is_pymcs(name):
    found, expected = density_and_pymcs(getattr(distributions, name))
    assert np.isfinite(expected).sum() > 10
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-4 if name == "narrow_data" else 1e-9)
