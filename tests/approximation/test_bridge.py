import numpy as np
import pytest
from scipy import stats

from pymc_intrepid.approximation.bridge import estimate_mass


def test_the_bridges_error_is_calibrated_for_correlated_draws():
    rng, reference = np.random.default_rng(0), stats.norm(1.5, 0.8)

    def ratio(x):
        return stats.norm.logpdf(x) - reference.logpdf(x)

    def score():
        states = np.repeat(rng.normal(size=(4, 100)), 5, axis=1)
        result = estimate_mass(ratio(states), ratio(reference.rvs(2000, rng)))
        return result.log_mass / result.error

    scores = [score() for _ in range(60)]
    assert 0.65 < np.std(scores) < 1.3
    assert abs(np.mean(scores)) < 4 / np.sqrt(60)


def test_a_bridge_without_overlap_has_no_support():
    rng = np.random.default_rng(0)
    assert estimate_mass(rng.normal(50, 10, (4, 500)), rng.normal(-50, 10, 2000)).support < 10
    assert estimate_mass(rng.normal(size=(4, 500)), np.full(100, -np.inf)).support == 0


def test_a_bridge_ignores_reference_draws_that_overflowed():
    rng = np.random.default_rng(1)
    at_states, at_draws = (
        3 + stats.norm.logpdf(x) - stats.norm.logpdf(x, 0, 2) for x in rng.normal(0, [[1], [2]], (2, 4000))
    )
    at_draws[:3] = np.nan, np.inf, -3e293
    result = estimate_mass(at_states[None], at_draws)
    assert result.log_mass == pytest.approx(3, abs=4 * result.error) and result.error < 0.02
