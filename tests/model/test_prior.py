import numpy as np
import pymc as pm
import pytest
from scipy import stats

from examples.benchmarks.user_values import user_values
from pymc_intrepid.kernels.target import log_densities
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.prior import improper_variables, prior_sample
from tests.model import zoo

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


@pytest.mark.parametrize(
    "build", [zoo.constrained, zoo.correlated, zoo.hierarchical, zoo.imputed, zoo.named_dimensions]
)
def test_draws_are_allowed_and_repeatable(build):
    density = zoo.density_of(build)
    sample, binding = prior_sample(density), density.bind()
    assert len(sample.draws) >= 128
    assert sample.drawable.all()
    assert np.isfinite(log_densities(binding.target, sample.draws, prior_only=True)).all()
    np.testing.assert_array_equal(sample.draws, prior_sample(density).draws)
    assert improper_variables(density.model) == []


def test_draws_follow_the_prior():
    density = zoo.density_of(zoo.constrained)
    values = user_values(density, prior_sample(density).draws)
    uniforms = [
        (values["bounded"] - 2) / (values["top"] - 2),
        stats.beta(3, 3).cdf(values["shares"][:, 2]),
        stats.norm.cdf(values["means"][:, 2]) ** 3,
        stats.norm.cdf(values["effects"][:, 1, 2] / np.sqrt(2 / 3)),
        stats.vonmises(2).cdf((values["angle"] - 3 + np.pi) % (2 * np.pi) - np.pi),
        stats.truncnorm(1, np.inf).cdf(values["cut"]),
    ]
    assert min(stats.kstest(x, "uniform").pvalue for x in uniforms) > 0.001 / len(uniforms)


def test_children_follow_the_other_variables():
    model = zoo.density_of(zoo.hierarchical).model
    others = {"mean": 40.0, "scale_log__": np.log(0.01)}
    sample = prior_sample(Density(model, model["effects"], initial_point=others))
    assert sample.centre == pytest.approx(40, abs=0.002)
    assert sample.spread == pytest.approx(0.01, rel=0.15)


def test_extreme_scales():
    density = zoo.density_of(zoo.extreme)
    sample = prior_sample(density)
    centre, spread = density.layout.unravel(sample.centre), density.layout.unravel(sample.spread)
    assert centre["units"] == pytest.approx([2e-6, 2e11], rel=0.1)
    assert spread["units"] == pytest.approx([1e-6, 1e11], rel=0.15)
    assert spread["heavy"] == pytest.approx(2 / 1.349, rel=0.15)
    assert (abs(centre["vague_log__"]) < spread["vague_log__"]).all()
    assert (spread["vague_log__"] < 12).all()


def test_priors_that_cannot_be_drawn_from():
    density = zoo.density_of(zoo.undrawable)
    sample = prior_sample(density)
    draws = density.layout.unravel(sample.draws)
    assert not sample.drawable.any()
    assert np.ptp(np.quantile(np.log10(abs(draws["level"])), [0.05, 0.95])) > 4
    assert np.std(draws["child"] - draws["level"]) == pytest.approx(1, rel=0.1)
    assert (draws["custom"].mean(), draws["custom"].std()) == pytest.approx((1000, 3), abs=1)
    assert improper_variables(density.model) == ["level", "positive", "field"]


def test_a_flat_start_makes_a_walk_improper():
    with pm.Model() as model:
        walk = pm.GaussianRandomWalk("walk", init_dist=pm.Flat.dist(), steps=3)
        pm.Normal("child", walk)
    assert improper_variables(model) == ["walk"]
