import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_intrepid.base.proposals import UniformDirection, UniformRadial
from pymc_intrepid.kernels import contours
from pymc_intrepid.kernels.explore import new_exploration
from pymc_intrepid.kernels.target import address_of
from tests.kernels.exploring import SPREAD, exploration_move, preserves_normal, skewed_parent
from tests.kernels.wrapping import for_python

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
component = st.floats(0.05, 1) | st.floats(-1, -0.05)
directions = st.lists(component, min_size=3, max_size=3).map(lambda v: np.array(v) / np.linalg.norm(v))
REFERENCE = np.array([1.0, 0.0, 0.0])


@numba.njit
def rippled_parent(position, data, out):
    """It rises and falls along every ray."""
    squares = 0.0
    for index in range(data[0]):
        squares += position[index] ** 2 / (1.0 + 0.3 * index)
    return -0.5 * squares + 0.6 * np.cos(4.0 * np.sqrt(squares) + position[0])


@numba.njit
def ragged_parent(position, data, out):
    """It has a plateau, a cliff, and regions of +inf, NaN and -inf."""
    if position[1] > 1.5:
        return np.inf
    if position[0] < -1.5:
        return np.nan
    if position[1] < -2.0:
        return -np.inf
    return min(skewed_parent(position, data, out), -0.1 - data[0]) - 0.1 * (position[0] > 1.2)


def rays_of(parent, data=(3,)):
    return contours.Rays(address_of(parent), np.array(data), np.zeros(3), np.ones(3), np.zeros(3))


def numerical(dimension, **more):
    anchor, unit = np.zeros(dimension), np.ones(dimension)
    return new_exploration(
        anchor, unit, UniformDirection(), UniformRadial(), contours=contours.NUMERICAL, **more
    )


@seeded
@given(directions)
def test_the_distance_to_the_edge_ends_on_the_box(direction):
    lower, upper = np.array([-1.0, -0.1, -7.0]), np.array([3.0, 2.0, 0.5])
    end = for_python(contours.distance_to_edge)(direction, lower, upper) * direction
    assert np.minimum(end - lower, upper - end).min() == pytest.approx(0, abs=1e-12)


@seeded
@given(directions, directions, st.floats(0.05, 30))
def test_a_carried_radius_keeps_its_level(source, destination, radius):
    rays = rays_of(skewed_parent)
    carried = for_python(contours.carry)(rays, source, radius, destination)
    level = for_python(contours.level_at)(rays, source, radius)
    assert for_python(contours.level_at)(rays, destination, carried) == pytest.approx(level, rel=1e-10)


@seeded
@given(directions, directions, st.floats(0.1, 4), st.floats(0.5, 2))
def test_following_contours_is_undone_by_the_reverse_move_and_knows_its_slope(old, new, radius, gamma):
    rays = rays_of(skewed_parent)
    found, log_slope = for_python(contours.follow_contours)(rays, REFERENCE, old, new, radius, gamma)
    back = for_python(contours.follow_contours)(rays, REFERENCE, new, old, found, 1 / gamma)
    assert back == pytest.approx((radius, -log_slope), abs=1e-6)
    nearby, _ = for_python(contours.follow_contours)(rays, REFERENCE, old, new, radius * np.exp(1e-5), gamma)
    assert np.log(np.log(nearby / found) / 1e-5) == pytest.approx(log_slope, abs=1e-3)


@seeded
@given(directions, directions, st.floats(1e-6, 1e6), st.floats(0.5, 2))
def test_a_normal_parent_has_elliptical_contours(old, new, radius, gamma):
    rays = rays_of(contours.normal_parent, contours.normal_parent_data(np.zeros(3), SPREAD[:3]))
    found, log_slope = for_python(contours.follow_contours)(rays, REFERENCE, old, new, radius, gamma)
    stretch = np.linalg.norm(old / SPREAD[:3]) / np.linalg.norm(new / SPREAD[:3])
    assert found == pytest.approx(gamma * radius * stretch, rel=1e-10)
    assert log_slope == pytest.approx(0, abs=1e-6)


def test_a_parent_given_by_address_takes_the_place_of_the_prior():
    data = contours.normal_parent_data(np.zeros(3), SPREAD[:3])
    move = exploration_move(numerical(3, parent=address_of(contours.normal_parent), parent_data=data))
    positions = np.ones((500, 3))
    gammas = np.linalg.norm(move(positions)[0] / SPREAD[:3], axis=1) / np.linalg.norm(1 / SPREAD[:3])
    assert (gammas.min(), gammas.max()) == pytest.approx((0.5, 2), abs=0.03)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("parent", [rippled_parent, ragged_parent], ids=["rippled", "ragged"])
def test_the_move_is_exact_when_the_parent_does_not_fall(parent, dimension):
    assert preserves_normal(exploration_move(numerical(dimension), parent), dimension, chains=8000, moves=16)


@numba.njit
def _propose_unchecked(rays, positions, proposed, gammas):
    reference, radii, corrections = REFERENCE.copy(), np.empty_like(gammas), np.empty_like(gammas)
    for row in range(len(gammas)):
        radius = np.sqrt(positions[row, 0] ** 2 + positions[row, 1] ** 2 + positions[row, 2] ** 2)
        current = positions[row] / radius
        start = contours.carry(rays, current, radius, reference)
        radii[row] = contours.carry(rays, reference, gammas[row] * start, proposed[row])
        corrections[row] = (
            3 * np.log(radii[row] / radius)
            - 2 * np.log(gammas[row])
            + contours.log_steepness(rays, current, radius)
            - contours.log_steepness(rays, reference, start)
            + contours.log_steepness(rays, reference, gammas[row] * start)
            - contours.log_steepness(rays, proposed[row], radii[row])
        )
    return radii, corrections


@pytest.mark.parametrize(("parent", "invariant"), [(skewed_parent, True), (rippled_parent, False)])
def test_without_the_reverse_check_only_a_falling_parent_is_exact(parent, invariant):
    rng = np.random.default_rng(1)

    def unchecked(positions):
        proposed = rng.normal(size=positions.shape)
        proposed /= np.linalg.norm(proposed, axis=1, keepdims=True)
        gammas = rng.uniform(0.5, 2, len(positions))
        radii, corrections = _propose_unchecked(rays_of(parent), positions, proposed, gammas)
        return radii[:, None] * proposed, corrections

    assert preserves_normal(unchecked, 3, chains=8000, moves=16) == invariant
