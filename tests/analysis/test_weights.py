import numpy as np
import pytest

from pymc_intrepid.analysis.weights import tally_modes
from pymc_intrepid.approximation.autocorrelation import mean_errors

WEIGHT = 0.3


def sticky_labels(rng, renewal, shape=(4, 1000)):
    """At each draw the label is drawn afresh with the chance `renewal`."""
    fresh = (rng.random(shape) < WEIGHT).astype(int)
    renewed = np.where(rng.random(shape) < renewal, np.arange(shape[1]), 0)
    return np.take_along_axis(fresh, np.maximum.accumulate(renewed, axis=1), axis=1)


@pytest.mark.parametrize("renewal", [1.0, 0.05])
def test_errors_allow_for_autocorrelation(renewal):
    rng = np.random.default_rng(0)
    tallies = [tally_modes(sticky_labels(rng, renewal)) for _ in range(60)]
    exact = np.sqrt(WEIGHT * (1 - WEIGHT) / 4000 * (2 - renewal) / renewal)
    assert 0.9 < np.mean([tally.errors[1] for tally in tallies]) / exact < 1.3
    assert sum(tally.disputed.any() for tally in tallies) <= 1


def test_errors_are_right_for_stratified_draws():
    rng, pace = np.random.default_rng(0), 30

    def stratified_chain():
        states = (rng.random(1010 * pace) < WEIGHT).astype(int)
        own = [np.flatnonzero(states == mode)[rng.integers(pace) :: pace] for mode in range(2)]
        return states[np.sort(np.concatenate(own))][:1000]

    tallies = [tally_modes(np.array([stratified_chain() for _ in range(4)])) for _ in range(60)]
    exact = np.sqrt(WEIGHT * (1 - WEIGHT) / (4000 * pace))
    assert 0.75 < np.std([tally.weights[1] for tally in tallies]) / exact < 1.3
    assert 0.9 < np.mean([tally.errors[1] for tally in tallies]) / exact < 1.3


def test_errors_allow_for_chains_that_disagree():
    labels = (np.random.default_rng(0).random((4, 1000)) < [[0.3], [0.3], [0.3], [0.45]]).astype(int)
    tally = tally_modes(labels)
    assert tally.disputed.all()
    assert tally.errors[1] >= labels.mean(axis=1).std(ddof=1) / 2 - 1e-12


def test_crossings_are_entries_within_a_chain():
    tally = tally_modes(np.array([[0, 0, 1, 0, 2], [1, 1, 0, 0, 0]]))
    assert tally.crossings.tolist() == [2, 1, 1]
    assert tally.visits.tolist() == [[3, 1, 1], [3, 2, 0]]


def test_the_error_of_a_mean_that_only_its_ends_upset():
    """As with stratified draws, whose running total strays by a bounded lag."""
    series = np.diff(np.random.default_rng(1).standard_normal((1, 2001, 400)), axis=1)
    assert np.sqrt(np.mean(mean_errors(series) ** 2)) == pytest.approx(np.sqrt(2) / 2000, rel=0.15)
