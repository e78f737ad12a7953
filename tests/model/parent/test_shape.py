import numpy as np
import pytest
from scipy import stats

from pymc_intrepid.model.parent.shape import ParentShape


def shape_of(levels, draws):
    lower, centre, upper = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    return ParentShape(levels, draws, centre, (upper - lower) / 2)


def independent(distribution, dimension=3):
    def levels(positions):
        with np.errstate(all="ignore"):
            return distribution.logpdf(positions).sum(axis=1)

    return shape_of(levels, distribution.rvs((256, dimension), random_state=1))


@pytest.mark.parametrize(
    ("distribution", "mode", "symmetric"),
    [
        (stats.norm(0, 1), 0, True),
        (stats.norm(1e4, 1e-3), 1e4, True),
        (stats.norm(0, [1, 1, 1.05]), 0, False),
        (stats.norm(-2, [1e-4, 1, 1e4]), -2, False),
        (stats.cauchy(3), 3, False),
        (stats.laplace(1), 1, False),
        (stats.gumbel_r(2), 2, False),
        (stats.gamma(3), 2, False),
        (stats.lognorm(0.6), np.exp(-0.36), False),
        (stats.beta(3, 5), 1 / 3, False),
    ],
)
def test_a_falling_parent_has_its_peak_at_the_mode(distribution, mode, symmetric):
    shape = independent(distribution)
    assert (abs(shape.peak - mode) < 1e-3 * shape.spread).all()
    assert shape.symmetric_about(shape.peak) == symmetric
    assert not shape.falls_from(shape.peak + 0.5 * shape.spread)
    assert not shape.uniform_on_box()


def test_symmetry_is_seen_in_many_dimensions():
    shape = independent(stats.norm(1.5, 2), 200)
    np.testing.assert_array_equal(shape.peak, 1.5)
    assert shape.symmetric_about(shape.peak)


@pytest.mark.parametrize(
    "distribution",
    [stats.expon(), stats.truncnorm(-1, 1), stats.gamma(0.5), stats.dgamma(4), stats.uniform()],
)
def test_cliffs_poles_valleys_and_plateaus_leave_no_peak(distribution):
    assert independent(distribution).peak is None


def test_a_funnel_has_no_peak():
    def levels(positions):
        with np.errstate(all="ignore"):
            inner = stats.norm.logpdf(positions[:, 1:], scale=np.exp(positions[:, :1])).sum(axis=1)
        return np.nan_to_num(stats.norm.logpdf(positions[:, 0], scale=2) + inner, nan=-np.inf, neginf=-np.inf)

    draws = np.random.default_rng(1).normal(size=(256, 10))
    draws[:, 0] *= 2
    draws[:, 1:] *= np.exp(draws[:, :1])
    assert shape_of(levels, draws).peak is None


def test_the_edges_of_a_box_are_found():
    shape = independent(stats.uniform([-1, 0, 100], [3, 1e-3, 50]))
    assert shape.uniform_on_box()
    np.testing.assert_allclose(shape.box, [[-1, 0, 100], [2, 1e-3, 150]], atol=1e-12)


def test_a_flat_triangle_is_not_a_box():
    def levels(positions):
        return np.where((positions > 0).all(axis=1) & (positions.sum(axis=1) < 1), 0.0, -np.inf)

    shape = shape_of(levels, np.random.default_rng(1).dirichlet(np.ones(3), 256)[:, :2])
    assert shape.flat and not shape.uniform_on_box()
