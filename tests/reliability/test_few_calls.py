"""With a few hundred calls, ways to fail that the emulator has not learnt are found, or are in the stated error."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_intrepid import black_box
from pymc_intrepid.reliability.region_search import RegionSearch
from pymc_intrepid.reliability.unseen import unseen_error
from tests.reliability.systems import assert_right, estimate

pytestmark = pytest.mark.filterwarnings("ignore:The relative error is", "ignore:Failures turned up")
norm = stats.norm
AXES = stats.ortho_group.rvs(8, random_state=3)[:3]


def searched(margin, calls, seed=0):
    def call(points):
        return np.array([margin(AXES @ point) for point in points])

    rng, nothing = np.random.default_rng(seed), np.empty((0, 8))
    search = RegionSearch(call, lambda x: np.zeros(len(x), bool), nothing, np.empty(0), np.log(1e-6), rng)
    search.run(nothing, calls)
    assert len(search.points) <= calls
    return search


@pytest.mark.parametrize(
    ("margin", "design_points", "calls"),
    [
        (lambda u: min(4.6 - u[0], 30 * (3.9 + u[1]), 1e-3 * (4.2 - u[2])), np.diag([4.6, -3.9, 4.2]), 120),
        (lambda u: np.expm1(4 - u[0]), [[4, 0, 0]], 120),
        (lambda u: max(2.5 - u[0], 5 * (3 - u[1])), [[2.5, 3, 0]], 300),
        (lambda u: -1.0 if u[1] > 3.8 else 4.6 - u[0], [[0, 3.8, 0], [4.6, 0, 0]], 300),
    ],
    ids=["unlike scales", "levels off", "corner", "cliff"],
)
def test_real_calls_find_every_design_point(margin, design_points, calls):
    for seed in range(5):
        search = searched(margin, calls, seed)
        anchors = np.array([region.anchor for region in search.regions])
        # Within one standard deviation, a chart at the anchor covers the region.
        gaps = np.linalg.norm(anchors[:, None] - np.array(design_points) @ AXES, axis=2)
        assert search.finished and (gaps.min(axis=0) < 1).all()


def test_a_failure_that_no_scout_has_followed_is_in_the_error():
    search, rng = searched(lambda u: 3.8 - u[0], 18), np.random.default_rng(0)
    safe, probability = search.points[search.margins > 0], 1e-7

    def error(unexplained):
        return unseen_error(safe, unexplained, lambda x: np.zeros(len(x), bool), probability, rng)

    assert not search.finished
    assert np.log(norm.sf(3.8) / probability) < 2.5 * error(search.unexplained)


def steep_and_gentle(runs):
    def margin(x):
        runs.append(x.tobytes())
        return min(4.4 - AXES[0] @ x, 12 * (3.9 - AXES[1] @ x), 40 * (4.0 + AXES[2] @ x))

    with pm.Model() as model:
        return black_box(margin)(pm.Normal("x", shape=8)), model, norm.sf([4.4, 3.9, 4.0]).sum()


@pytest.mark.parametrize("seed", range(2))
def test_steep_mechanisms_behind_a_gentle_one_are_counted_and_listed(seed):
    margin, model, truth = steep_and_gentle([])
    result = estimate(margin, model, max_calls=300, emulate=True, random_seed=seed)
    assert_right(result, truth, largest_error=0.2)
    np.testing.assert_allclose(result.modes.summary["distance"], [3.9, 4.0, 4.4], atol=0.15)


def test_a_light_mode_of_the_posterior_gets_real_calls():
    with pm.Model() as model:
        x, load = pm.Normal("x", 2.0), pm.Normal("load")
        pm.Normal("y", x**2, 0.2, observed=4)
        margin = black_box(lambda x, load: 4.5 - load if x > 0 else 1 + load)(x, load)
    grid = np.linspace(-4, 4, 8001)
    masses = norm.pdf(grid, 2.0) * norm.pdf(4, grid**2, 0.2)
    truth = masses @ np.where(grid > 0, norm.sf(4.5), norm.sf(1)) / masses.sum()
    assert_right(estimate(margin, model, max_calls=300, emulate=True), truth, largest_error=0.2)
