import numpy as np
import pytest
from scipy import stats

from pymc_intrepid.approximation.importance import Weights, importance_sample, log_weights
from pymc_intrepid.base.charts import Chart
from pymc_intrepid.kernels.atlas import pack
from pymc_intrepid.kernels.streams import new_stream

ATLAS = pack([Chart(np.zeros(1), np.array([1.5]), 5.0)])


def half_normal(points):
    """Its log mass is 3."""
    return 3 + stats.halfnorm.logpdf(points[:, 0])


def test_the_mean_weight_is_the_mass_to_within_its_error():
    samples = [importance_sample(half_normal, ATLAS, 500, new_stream(seed)).weights for seed in range(400)]
    scores = np.array([(x.log_mean - 3) / np.sqrt(1 / x.effective_count - 1 / 500) for x in samples])
    assert abs(scores.mean()) < 0.2
    assert scores.std() == pytest.approx(1, abs=0.15)


def test_resampled_draws_follow_the_target():
    draws, _, weights = importance_sample(half_normal, ATLAS, 20_000, new_stream(1))
    picked = draws[weights.resampled(1000, np.random.default_rng(1)), 0]
    assert stats.kstest(picked, stats.halfnorm.cdf).pvalue > 0.001


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_tail_shape_of_pareto_weights(shape):
    logs = 1e4 + shape * np.random.default_rng(1).standard_exponential(100_000)
    assert Weights(np.append(logs, [-np.inf] * 9)).tail_shape == pytest.approx(shape, abs=0.2)


@pytest.mark.parametrize("spread", [30, 3000])
def test_weights_that_one_draw_dominates_have_a_heavy_tail(spread):
    assert Weights(spread * np.random.default_rng(1).standard_normal(1000)).tail_shape > 1


@pytest.mark.parametrize("logs", [np.zeros(0), np.arange(10.0), np.zeros(1000), np.full(100, -np.inf)])
def test_few_or_equal_weights_have_no_tail(logs):
    assert np.isnan(Weights(logs).tail_shape)


def test_weights_that_are_too_few_to_fit_are_judged_by_the_largest():
    assert Weights(np.arange(20.0)).heavy_tailed and not Weights(np.zeros(20)).heavy_tailed


def test_draws_without_weight_say_nothing():
    weights = Weights(log_weights(np.array([-np.inf, 0.0, 0.0]), np.array([0.0, -np.inf, np.nan])))
    assert (weights.log_mean, weights.effective_count) == (-np.inf, 0)
    assert not weights.normalised.any()
