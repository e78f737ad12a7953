import numpy as np
import pymc as pm
import pytest

import pymc_intrepid as intrepid
from pymc_intrepid.emulation.training import Training
from pymc_intrepid.sampler.moves.blocks.partition import blocks_among, bound_blocks
from pymc_intrepid.sampler.moves.blocks.scouting import BlockScouts
from tests.models.sampling import pymc_in_python  # noqa: F401


def test_the_terms_of_an_emulated_model_follow_each_new_fit():
    """The first fit's arrays are mostly padding, which would be built into the terms as a sparse constant."""
    with pm.Model():
        pm.Normal("others", shape=4)
        pm.Normal("y", intrepid.black_box(np.sin)(pm.Normal("x")), 0.2, observed=0.5)
        setup = intrepid.IntrepidMetropolis()._setup
    training, rng, problem = Training(setup.density, 200), np.random.default_rng(0), None
    for count in (8, 60):
        points = rng.standard_normal((count, 5))
        training.add(points, np.zeros(count), [[("sin", [x], [np.sin(x)])] for x in points[:, -1]])
        surrogate = training.fitted()
        problem = problem or setup.of(surrogate.density).problem(None, 0)
        scouts = BlockScouts(problem, bound_blocks(problem, blocks_among(problem, np.arange(5))), rng)
        sums = np.array([scouts.heights(point.copy(), np.zeros(5)).sum() for point in points])
        assert np.diff(sums) == pytest.approx(np.diff(problem(points)), abs=1e-4)
