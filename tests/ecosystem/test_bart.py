"""A model of pymc-bart, whose trees only their own step can sample."""

import numpy as np
import pymc as pm
import pytest

from tests.ecosystem.references import assert_same_means
from tests.models.sampling import assert_mean, sample

bart = pytest.importorskip("pymc_bart")


def regression():
    """The noise is the size of `root`, whose sign is free. A model's trees serve one run only."""
    rng = np.random.default_rng(3)
    x = np.linspace(-1, 1, 40)
    y = rng.normal(np.sign(x), 0.7)
    with pm.Model() as model:
        trees = bart.BART("trees", x[:, None], y, m=10)
        pm.Normal("y", trees, abs(pm.Normal("root", initval=1.0)), observed=y)
    return model


def test_the_trees_are_left_to_their_own_step_and_the_rest_crosses_modes():
    draws = sample(regression(), draws=2000, tune=300).posterior
    reference = pm.sample(
        2000, tune=300, chains=2, cores=1, random_seed=2, progressbar=False, model=regression()
    ).posterior
    assert_mean(draws["root"] > 0, 0.5)
    assert_same_means(abs(draws["root"]), abs(reference["root"]))
    halves = [x["trees"].values.reshape(2, -1, 2, 20).mean(-1) for x in (draws, reference)]
    assert_same_means(*halves)
