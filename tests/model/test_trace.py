from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from examples.benchmarks.user_values import user_values
from pymc_intrepid.model.trace import sampled_positions
from tests.model import zoo


def trace_of(values):
    variables = {
        name: (("chain", "draw", *(f"{name}_{axis}" for axis in range(x.ndim - 2))), x)
        for name, x in values.items()
    }
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})


@pytest.mark.parametrize("build", [zoo.constrained, zoo.correlated, zoo.named_dimensions, zoo.nested])
def test_positions_survive_the_round_trip(build):
    density = zoo.density_of(build)
    positions = np.random.default_rng(0).uniform(-2, 2, (2, 7, density.layout.size))
    trace = trace_of(user_values(density, positions))
    np.testing.assert_allclose(sampled_positions(density, trace), positions, atol=1e-9)


@pytest.mark.parametrize(
    ("trace", "message"),
    [
        (SimpleNamespace(), "posterior"),
        (trace_of({"other": np.ones((1, 2))}), "no draws of .'inner::rate'."),
        (trace_of({"inner::rate": np.ones((1, 2, 3))}), r"shape \(3,\) in the trace"),
        (trace_of({"inner::rate": -np.ones((1, 2))}), "does not allow"),
    ],
)
def test_a_foreign_trace_is_refused(trace, message):
    with pytest.raises(ValueError, match=message):
        sampled_positions(zoo.density_of(zoo.nested), trace)
