import gc
import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytest

from pymc_intrepid.base import proposals
from pymc_intrepid.base.parents import NormalParent, UniformParent
from pymc_intrepid.kernels.explore import ANCHOR, default_exploration
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.kernels.target import CALLS
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.parent.choice import choose_exploration
from pymc_intrepid.model.prior import prior_sample
from tests.kernels.exploring import exploration_move, preserves_normal

COVARIANCE = np.array([[2.0, 0.8, 0.0], [0.8, 1.0, 0.3], [0.0, 0.3, 1.5]])


class Chooser:
    def __init__(self, distribution, *parameters):
        with pm.Model() as model:
            distribution("x", *parameters, shape=3, default_transform=None)
        self.density = Density(model)
        self.binding, self.prior = self.density.bind(), prior_sample(self.density)

    def __call__(self, published=True, **settings):
        return choose_exploration(self.density, self.binding, self.prior, published=published, **settings)

    def settings(self, choice, seed=1):
        return choice.settings(self.binding, new_stream(seed))


@pytest.fixture(scope="module")
def normal():
    return Chooser(pm.Normal, 1.0, 2.0)


def test_the_published_defaults_are_the_papers(normal):
    choice = normal()
    assert choice.description == (
        "parent=prior, anchor=[1, 1, 1], contours='symmetric', "
        "angular=UniformAngles(), radial=UniformRadial(gamma0=2.0)"
    )
    settings = normal.settings(choice)
    assert settings.single_share == settings.pair_share == 0
    assert (choice.unit == 1).all()
    assert normal.binding.target.counts[CALLS] == 0


@pytest.mark.parametrize(
    ("prior", "contours", "anchor"),
    [((pm.Uniform, -1.0, 4.0), "uniform", 1.5), ((pm.Gamma, 3.0, 1.0), "numerical", 2.0)],
)
def test_the_case_is_picked_from_the_prior(prior, contours, anchor):
    choice = Chooser(*prior)()
    assert choice.contours == contours
    np.testing.assert_allclose(choice.anchor, anchor, atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "contours"),
    [
        ({"anchor": [0, 1, 2]}, "none"),
        ({"anchor": "random"}, "none"),
        ({"contours": "numerical"}, "numerical"),
        ({"contours": "none"}, "none"),
        ({"parent": NormalParent(0, 3)}, "symmetric"),
        ({"parent": NormalParent(0, [1, 2, 1.5])}, "numerical"),
        ({"parent": UniformParent(-4, [3, 4, 5])}, "uniform"),
        ({"parent": UniformParent(-2, 2), "anchor": "random"}, "uniform"),
        ({"parent": UniformParent(0, 2), "anchor": 0}, "none"),
        ({"parent": NormalParent(0, [1, 2, 1.5]), "contours": "numerical", "published": False}, "numerical"),
        ({"parent": UniformParent(-4, [3, 4, 5]), "contours": "uniform", "published": False}, "uniform"),
    ],
)
def test_each_choice_gives_an_exact_move(normal, settings, contours):
    choice = pickle.loads(pickle.dumps(normal(**settings)))
    assert choice.contours == contours
    assert preserves_normal(exploration_move(normal.settings(choice)), 3, moves=20)


def test_our_default_is_whitened_by_the_prior_and_probes_nothing(normal):
    choice = choose_exploration(normal.density, None, normal.prior, published=False)
    np.testing.assert_equal(
        normal.settings(choice), default_exploration(normal.prior.centre, normal.prior.spread)
    )


def test_our_move_honours_explicit_settings(normal):
    angular, radial = proposals.VonMisesAngles(2), proposals.PowerRadial(1)
    choice = normal(False, parent=NormalParent(5, [1, 2, 3]), angular=angular, radial=radial)
    assert (choice.angular, choice.radial) == (angular, radial)
    assert (choice.anchor.tolist(), choice.unit.tolist()) == ([5, 5, 5], [1, 2, 3])


def test_a_scalar_distribution_covers_every_coordinate_and_leaves_the_model_alone(normal):
    parent = pm.Normal.dist(-1.0, 3.0)
    with pm.Model() as model:
        choice = normal(parent=parent)
    assert choice.description.startswith("parent=Normal, anchor=[-1, -1, -1], contours='symmetric'")
    assert not model.named_vars and parent.name is None


def test_a_multivariate_parent_is_followed_after_its_choice_is_gone(normal):
    choice = cloudpickle.loads(cloudpickle.dumps(normal(parent=pm.MvNormal.dist(np.zeros(3), COVARIANCE))))
    assert choice.contours == "numerical"
    move = exploration_move(normal.settings(choice))
    del choice
    gc.collect()
    positions = np.ones((500, 3))
    old, new = ((x @ np.linalg.inv(COVARIANCE) * x).sum(axis=1) for x in (positions, move(positions)[0]))
    gammas = np.sqrt(new / old)
    assert (gammas.min(), gammas.max()) == pytest.approx((0.5, 2), abs=0.03)
    assert preserves_normal(move, 3)


@pytest.mark.parametrize(("parent", "mean", "sd"), [(None, 1, 2), (NormalParent(-3, 0.5), -3, 0.5)])
def test_a_random_anchor_is_a_draw_that_the_stream_decides(normal, parent, mean, sd):
    choice = normal(parent=parent, anchor="random")
    anchors = np.array([normal.settings(choice, seed).table[ANCHOR] for seed in range(100)])
    np.testing.assert_array_equal(normal.settings(choice, 7).table[ANCHOR], anchors[7])
    assert anchors.mean() == pytest.approx(mean, abs=4 * sd / np.sqrt(150))
    assert anchors.std() == pytest.approx(sd, abs=4 * sd / np.sqrt(300))


def test_an_improper_prior_is_symmetric_but_gives_no_random_anchor():
    flat = Chooser(pm.Flat)
    assert flat().contours == "symmetric"
    with pytest.raises(ValueError, match="cannot be drawn from"):
        flat(anchor="random")


@pytest.mark.parametrize("published", [True, False])
@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"anchor": [0, 0]}, ValueError, "`anchor` has length 2, but the sampled space has dimension 3"),
        ({"anchor": np.zeros((3, 1))}, ValueError, "`anchor` must be a number or a flat list"),
        ({"anchor": [0, np.nan, 0]}, ValueError, "`anchor` must be finite"),
        ({"anchor": "mode"}, ValueError, "`anchor` must be None, a position or 'random'"),
        ({"anchor": {"x": 0}}, TypeError, "`anchor`"),
        ({"contours": "round"}, ValueError, "`contours` must be one of"),
        ({"contours": None}, ValueError, "`contours` must be one of"),
        ({"contours": "uniform"}, ValueError, "bounded in the sampled space"),
        ({"contours": "uniform", "parent": UniformParent(0, 1), "anchor": 1}, ValueError, "strictly inside"),
        ({"contours": "numerical", "parent": UniformParent(0, 1)}, ValueError, "flat parent"),
        ({"angular": proposals.UniformAngles}, TypeError, "`angular` must be None or an instance"),
        ({"radial": proposals.UniformAngles()}, TypeError, "`radial` must be None or an instance"),
        ({"radial": proposals.DirectionalRadial([1, 2])}, ValueError, "`radial.sigma` has length 2"),
        ({"parent": "normal"}, TypeError, "`parent` must be None"),
        ({"parent": pm.Normal}, TypeError, "`parent` must be None"),
        ({"parent": NormalParent([0, 0])}, ValueError, "`parent.mu` has length 2"),
        ({"parent": pm.Normal.dist(shape=2)}, ValueError, "`parent` has size 2"),
        ({"parent": pm.Poisson.dist(1)}, TypeError, "`parent` must be a continuous"),
        ({"parent": pm.Normal.dist(pm.Normal.dist())}, ValueError, "parameters that are fixed"),
    ],
)
def test_bad_settings_are_refused_by_name(normal, published, settings, error, message):
    with pytest.raises(error, match=message):
        normal(published, **settings)
