import numba
import numpy as np
import pytest
from scipy import special, stats

from pymc_intrepid.base.proposals import (
    DirectionalRadial,
    LogNormalRadial,
    PowerRadial,
    TruncatedNormalAngles,
    UniformAngles,
    UniformDirection,
    UniformRadial,
    VonMisesAngles,
)
from pymc_intrepid.kernels.contours import BOX, NUMERICAL, SPHERES
from pymc_intrepid.kernels.explore import default_exploration, new_exploration
from pymc_intrepid.kernels.target import CALLS
from tests.kernels.exploring import SPREAD, exploration_move, preserves_normal

DIMENSIONS = [1, 2, 3, 6]
ANGULARS = [UniformAngles(), TruncatedNormalAngles(), VonMisesAngles(), UniformDirection()]
RADIALS = {
    "uniform": lambda dimension: UniformRadial(),
    "power": lambda dimension: PowerRadial(1),
    "log_uniform": lambda dimension: PowerRadial(-2),
    "log_normal": lambda dimension: LogNormalRadial(),
    "directional": lambda dimension: DirectionalRadial(np.geomspace(2, 0.2, dimension)),
}
# A symmetric parent and none share one transformation, which keeps the radius.
CONTOURS = {"symmetric_or_none": SPHERES, "uniform": BOX, "numerical": NUMERICAL}
LOWER, UPPER = -np.linspace(3, 5, 6), np.linspace(6, 4, 6)


def published(dimension, angular=None, radial=None, contours=SPHERES):
    return new_exploration(
        np.zeros(dimension),
        np.ones(dimension),
        angular or UniformAngles(),
        radial or UniformRadial(),
        contours=contours,
        box=(LOWER[:dimension], UPPER[:dimension]),
    )


def whitened(dimension):
    return default_exploration(np.full(dimension, -0.2), SPREAD[::-1][:dimension])


def angles_of(positions):
    tails = np.sqrt(np.cumsum(positions[:, ::-1] ** 2, axis=1))[:, ::-1]
    last = np.arctan2(positions[:, -1], positions[:, -2]) % (2 * np.pi)
    return np.column_stack([np.arctan2(tails[:, 1:-1], positions[:, :-2]), last])


def with_error(move, log_error):
    def broken(positions):
        candidates, corrections = move(positions)
        return candidates, corrections + log_error(positions, candidates)

    return broken


def assert_only_the_twin_fails(move, twin, dimension, chains=10_000):
    assert preserves_normal(move, dimension, chains=chains, moves=20)
    assert not preserves_normal(twin, dimension, chains=chains, moves=20)


@pytest.mark.parametrize("dimension", DIMENSIONS)
@pytest.mark.parametrize("contours", CONTOURS)
@pytest.mark.parametrize("radial", RADIALS)
@pytest.mark.parametrize("angular", ANGULARS, ids=lambda angular: type(angular).__name__)
def test_every_combination_preserves_the_target(angular, radial, contours, dimension):
    settings = published(dimension, angular, RADIALS[radial](dimension), CONTOURS[contours])
    assert preserves_normal(exploration_move(settings), dimension, moves=3 + 2 * dimension)


@pytest.mark.parametrize("dimension", DIMENSIONS)
def test_the_blockwise_move_preserves_the_target(dimension):
    assert preserves_normal(exploration_move(whitened(dimension)), dimension, chains=10_000, moves=20)


@pytest.mark.parametrize("angular", ANGULARS[:3], ids=lambda angular: type(angular).__name__)
def test_blocks_work_with_angles(angular):
    settings = new_exploration(np.zeros(6), SPREAD, angular, UniformRadial(), blocks=True)
    assert preserves_normal(exploration_move(settings), 6)


def test_the_last_angle_needs_the_sign_of_the_last_coordinate():
    move = exploration_move(published(3, VonMisesAngles()))

    def unsigned(positions):
        return move(np.column_stack([positions[:, :-1], abs(positions[:, -1])]))

    assert_only_the_twin_fails(move, unsigned, 3)


@pytest.mark.parametrize("radial", [UniformRadial(), PowerRadial(3)], ids=repr)
def test_a_uniform_parent_needs_the_lower_power_of_gamma(radial):
    def log_gamma(positions, candidates):
        old, new = (np.maximum(x / LOWER[:3], x / UPPER[:3]).max(axis=1) for x in (positions, candidates))
        return np.log(new / old)

    move = exploration_move(published(3, radial=radial, contours=BOX))
    assert_only_the_twin_fails(move, with_error(move, log_gamma), 3)


def test_truncated_normal_angles_need_their_masses():
    spans = np.array([np.pi, 2 * np.pi])

    def log_mass(positions):
        scores = 2 * angles_of(positions) / spans
        return np.log(special.ndtr(2 - scores) - special.ndtr(-scores)).sum(axis=1)

    move = exploration_move(published(3, TruncatedNormalAngles()))
    twin = with_error(move, lambda old, new: log_mass(new) - log_mass(old))
    assert_only_the_twin_fails(move, twin, 3, chains=60_000)


def test_the_components_of_a_direction_are_not_its_angles():
    def wrong_sine(positions, candidates):
        component = positions[:, 0] / np.linalg.norm(positions, axis=1)
        return np.log(np.sin(angles_of(positions)[:, 0]) / abs(np.sin(component)))

    move = exploration_move(published(3))
    assert_only_the_twin_fails(move, with_error(move, wrong_sine), 3)


def test_a_block_needs_its_own_dimension_in_the_correction():
    def whole_dimension(positions, candidates):
        block = positions != candidates
        old, new = (np.linalg.norm(x * block, axis=1) for x in (positions, candidates))
        return (3 - block.sum(axis=1)) * np.log(new / old)

    move = exploration_move(default_exploration(np.zeros(3), np.ones(3)))
    assert_only_the_twin_fails(move, with_error(move, whole_dimension), 3)


def test_blocks_are_shared_equally_and_reach_every_coordinate():
    positions = np.ones((30_000, 5))
    changed = exploration_move(whitened(5))(positions)[0] != positions
    blocks, counts = np.unique(changed, axis=0, return_counts=True)
    chances = {1: 1 / 15, 2: 1 / 30, 5: 1 / 3}
    assert len(blocks) == 5 + 10 + 1
    assert stats.chisquare(counts, [chances[size] * 30_000 for size in blocks.sum(axis=1)]).pvalue > 1e-4


@pytest.mark.parametrize("contours", CONTOURS)
@pytest.mark.parametrize("value", [0.0, np.inf, np.nan, 1e300])
def test_a_position_without_a_radius_is_rejected(contours, value):
    move = exploration_move(published(3, contours=CONTOURS[contours]))
    assert (move(np.full((10, 3), value))[1] == -np.inf).all()


def test_the_move_never_calls_the_likelihood():
    move = exploration_move(published(3, contours=NUMERICAL))
    assert np.isfinite(move(np.ones((100, 3)))[1]).all()
    assert move.target.counts[CALLS] == 0


def test_all_settings_have_one_numba_type():
    every = [whitened(1), whitened(6), *(published(3, angular) for angular in ANGULARS)]
    every += [published(3, radial=radial(3), contours=BOX) for radial in RADIALS.values()]
    assert len({numba.typeof(settings) for settings in every}) == 1


def test_the_move_on_all_coordinates_crosses_between_planes_in_fifty_dimensions():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(200_000, 50))
    positions = draws[(draws[:, 0] >= 1.25) | (draws[:, 0] <= -1.75)]
    settings = default_exploration(np.zeros(50), np.ones(50))._replace(single_share=0.0, pair_share=0.0)
    candidates, corrections = exploration_move(settings)(positions)
    across = np.where(positions[:, 0] > 0, candidates[:, 0] <= -1.75, candidates[:, 0] >= 1.25)
    log_ratio = corrections - 0.5 * (candidates**2 - positions**2).sum(axis=1)
    crossings = across * np.exp(np.minimum(log_ratio, 0))
    assert crossings.mean() - 4 * stats.sem(crossings) > 0.02
