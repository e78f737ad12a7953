import numpy as np
import pytest

from pymc_intrepid.analysis.grouping import group_draws
from pymc_intrepid.approximation.valleys import DEPTH
from tests.analysis import shapes
from tests.analysis.shapes import NumpyTarget, embedded

COUNT = 2000

ONE_MODE = {
    "shallow valley": lambda rng: shapes.pair(rng, COUNT, 4.5),
    "shallow valley in 30 dimensions": lambda rng: embedded(shapes.pair(rng, COUNT, 4.5), 30, rng),
    "thin ring": lambda rng: shapes.shells(rng, COUNT, 2, [3], 0.005),
    "thin sphere": lambda rng: shapes.shells(rng, COUNT, 3, [3], 0.01),
    "thin shell in 20 dimensions": lambda rng: shapes.shells(rng, COUNT, 20, [3], 0.01),
    "banana": lambda rng: shapes.banana(rng, COUNT),
    "banana in 10 dimensions": lambda rng: embedded(shapes.banana(rng, COUNT), 10, rng),
    "ring in 20 dimensions": lambda rng: embedded(shapes.shells(rng, COUNT, 2, [3], 0.02), 20, rng),
    "funnel": lambda rng: shapes.funnel(rng, COUNT, 2),
    "funnel in 10 dimensions": lambda rng: shapes.funnel(rng, COUNT, 10),
    "heavy tails": lambda rng: shapes.cauchy(rng, COUNT, 3),
    "angle at the seam": lambda rng: shapes.angles(rng, COUNT, [np.pi], 20),
    "uniform angle": lambda rng: shapes.angles(rng, COUNT, [0], 0),
    "slow chains": lambda rng: shapes.slow_walk(rng, COUNT, 20),
}
TWO_MODES = {
    "valley": lambda rng: shapes.pair(rng, COUNT, 6.5),
    "valley in 100 dimensions": lambda rng: embedded(shapes.pair(rng, COUNT, 7), 100, rng),
    "light mode": lambda rng: embedded(shapes.pair(rng, COUNT, 12, weight=0.01), 10, rng),
    "a dozen draws in 100 dimensions": lambda rng: embedded(shapes.pair(rng, COUNT, 12, 0.006), 100, rng),
    "thin oblique gap": lambda rng: embedded(shapes.without_band(rng, COUNT, 0.25, 0.45), 20, rng),
    "moons in 10 dimensions": lambda rng: embedded(shapes.moons(rng, COUNT), 10, rng),
    "narrow gap": lambda rng: embedded(shapes.without_band(rng, COUNT, 0.25, 0.35), 2, rng),
    "nested rings": lambda rng: shapes.shells(rng, COUNT, 2, [2, 3], 0.05),
    "nested shells": lambda rng: shapes.shells(rng, COUNT, 8, [2, 4], 0.05),
    "moons": lambda rng: shapes.moons(rng, COUNT),
    "two angles, one at the seam": lambda rng: shapes.angles(rng, COUNT, [np.pi, 1], 20),
}


def grouped(shape, max_calls=300_000, depth=DEPTH):
    target, rng = NumpyTarget(shape, max_calls), np.random.default_rng(1)
    return group_draws(target, shape.draws, depth, rng, hidden_gaps=True)


def misplaced(labels, truth):
    return min(np.mean(labels != truth), np.mean(labels == truth))


@pytest.mark.parametrize("name", ONE_MODE)
def test_one_mode(name):
    assert not grouped(ONE_MODE[name](np.random.default_rng(0))).labels.any()


@pytest.mark.parametrize("name", TWO_MODES)
def test_two_modes(name):
    shape = TWO_MODES[name](np.random.default_rng(0))
    labels = grouped(shape).labels
    assert labels.max() == 1
    # Where two Gaussians overlap, a few draws of one lie in the other's basin.
    assert misplaced(labels, shape.labels) < 0.005


@pytest.mark.parametrize("dimension", [1, 30])
@pytest.mark.parametrize(("depth", "count"), [(3.5, 2), (5.5, 1)])
def test_depth_means_the_same_in_any_dimension(dimension, depth, count):
    rng = np.random.default_rng(0)
    shape = embedded(shapes.pair(rng, COUNT, 6.5), dimension, rng)  # 4.6 nats.
    assert grouped(shape, depth=depth).labels.max() + 1 == count


def test_failure_regions_in_100_dimensions_need_few_calls():
    rng = np.random.default_rng(0)
    shape = embedded(shapes.without_band(rng, 1000, -4.8, 4.5), 100, rng)
    grouping = grouped(shape, max_calls=60)
    assert grouping.checked
    assert misplaced(grouping.labels, shape.labels) == 0


def test_without_calls_the_gaps_in_the_draws_stand_unchecked():
    shape = shapes.pair(np.random.default_rng(0), COUNT, 12)
    grouping = grouped(shape, max_calls=0)
    assert not grouping.checked
    assert misplaced(grouping.labels, shape.labels) == 0


def test_units_change_nothing():
    shape = shapes.moons(np.random.default_rng(0), COUNT)
    unit, origin = np.array([1e-7, 1e9]), np.array([1.0, 0.0])
    scaled = shapes.Shape(
        lambda x: shape.log_density((x - origin) / unit), origin + unit * shape.draws, shape.labels
    )
    assert misplaced(grouped(scaled).labels, shape.labels) == 0


@pytest.mark.parametrize(("draws", "count"), [([0.1], 1), ([0.1] * 50, 1), ([0.0] * 25 + [12.0] * 25, 2)])
def test_draws_that_never_moved(draws, count):
    shape = shapes.pair(np.random.default_rng(0), 1, 12)
    shape.draws = np.array(draws)[:, None]
    assert grouped(shape).labels.max() + 1 == count
