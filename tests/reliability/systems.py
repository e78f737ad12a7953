"""Systems for the tests of the parts, and a quiet way to call the whole."""

from pymc_intrepid import failure_probability
from pymc_intrepid.model.density import Density
from pymc_intrepid.reliability.inputs import Inputs
from pymc_intrepid.reliability.margin import MarginSource, margin_density
from pymc_intrepid.reliability.system import System


def system_of(model, margin):
    return System(Inputs(Density(model), 0, 0), MarginSource(margin_density(model, margin)).evaluator())


def estimate(margin, model, **settings):
    """A cheap margin spends all its calls, so it gets only as many as a black box."""
    usual = {"random_seed": 0, "progressbar": False, "emulate": False, "max_calls": 100_000}
    return failure_probability(margin, model=model, **usual | settings)


def assert_right(result, truth, largest_error=0.15):
    assert not result.is_upper_bound
    assert result.relative_error < largest_error
    assert abs(result.probability / truth - 1) < 4 * result.relative_error
