"""A simulator that gives two answers to one input is refused at once, and one that only rounds differently is not."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from pytensor.graph.op import Op

import pymc_intrepid as intrepid
from tests.models.sampling import assert_mean

QUIETLY = {"random_seed": 1, "progressbar": False, "compute_convergence_checks": False}


def as_op(function):
    class Solver(Op):
        itypes, otypes = (pt.dvector,), (pt.dvector,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = function(inputs[0])

    return Solver()


WRAPPERS = {
    "black_box": intrepid.black_box(shape=2),
    "vectorized": intrepid.black_box(shape=2, vectorized=True),
    "wrap_py": wrap_py([pt.dvector], [pt.dvector]),
    "Op": as_op,
}
ROUTES = {
    "emulated": lambda: intrepid.sample(max_calls=600, cores=1, **QUIETLY),
    "budgeted": lambda: intrepid.sample(max_calls=600, emulate=False, cores=1, **QUIETLY),
    "unlimited": lambda: intrepid.sample(10, chains=1, cores=1, **QUIETLY),
    "forked": lambda: intrepid.sample(max_calls=600, cores=6, **QUIETLY),
    "PyMC's": lambda: pm.sample(10, tune=10, step=intrepid.IntrepidMetropolis(), chains=1, **QUIETLY),
    "published": lambda: pm.sample(10, step=intrepid.IntrepidMetropolis.published(), chains=1, **QUIETLY),
}


def model_of(function, wrapper="black_box"):
    """With the list of the points that it has been run at."""
    runs = []

    def simulate(x):
        runs.extend(np.atleast_2d(x))
        return function(x)

    with pm.Model() as model:
        pm.Normal("y", WRAPPERS[wrapper](simulate)(pm.Normal("x", shape=2)), 0.1, observed=[0.5, -0.3])
    return model, runs


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize(
    ("route", "wrapper"),
    [
        *((route, "black_box") for route in ROUTES),
        ("emulated", "vectorized"),
        ("budgeted", "Op"),
        ("PyMC's", "wrap_py"),
    ],
)
def test_an_unseeded_simulator_is_refused_within_a_few_calls(route, wrapper):
    """Its noise vanishes at the start, where x is zero."""
    rng = np.random.default_rng(0)
    model, runs = model_of(lambda x: x * rng.normal(1, 0.02, x.shape), wrapper)
    with model, pytest.raises(ValueError, match=r"two answers to one input.*seed"):
        ROUTES[route]()
    assert len(runs) <= 12


def test_a_simulator_that_fails_at_the_first_points_is_tried_at_others():
    rng = np.random.default_rng(0)
    model, runs = model_of(lambda x: np.nan if len(runs) <= 6 else rng.normal(x, 0.02))
    with model, pytest.raises(ValueError, match="seed"):
        ROUTES["budgeted"]()


@pytest.mark.parametrize("route", ["emulated", "budgeted", "PyMC's"])
def test_noise_that_a_vague_prior_dwarfs_is_refused_too(route):
    rng = np.random.default_rng(0)
    simulate = intrepid.black_box(lambda x: rng.normal(x, 0.3, 5), shape=5)
    with pm.Model(), pytest.raises(ValueError, match="two answers"):
        pm.Normal("y", simulate(pm.Uniform("x", 0, 1e5)), 0.1, observed=np.full(5, 2.0))
        ROUTES[route]()


def test_noise_that_changes_no_probability_is_let_be():
    rng = np.random.default_rng(0)
    simulate = intrepid.black_box(lambda x: rng.normal(x, 1e-4, 4), shape=4)
    with pm.Model():
        pm.Normal("y", simulate(pm.Normal("x", 2, 0.1)), 0.1, observed=np.full(4, 2.1))
        assert_mean(ROUTES["emulated"]().posterior["x"], 2.08, least_ess=50)


@pytest.mark.parametrize("route", ["emulated", "budgeted"])
def test_a_sum_in_varying_order_is_sampled_and_every_call_is_counted(route):
    rng, shares = np.random.default_rng(0), np.random.default_rng(1).dirichlet(np.ones(1000))
    model, runs = model_of(lambda x: np.outer(rng.permutation(shares), x).sum(axis=0, dtype=np.float32))
    with model:
        idata = ROUTES[route]()
    stats = idata.sample_stats
    assert stats["intrepid_tuning_calls"][:, -1].sum() + stats["intrepid_calls"].sum() <= len(runs) <= 600
    assert idata.posterior["x"].median(("chain", "draw")).values == pytest.approx([0.495, -0.297], abs=0.1)


@pytest.mark.parametrize("max_calls", [300, None])
@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_an_unseeded_margin_of_any_size_is_refused(max_calls, scale):
    rng, runs = np.random.default_rng(0), []
    margin = intrepid.black_box(lambda x: runs.append(x) or scale * rng.normal(3 - x.sum(), 0.05))
    with pm.Model(), pytest.raises(ValueError, match="seed"):
        intrepid.failure_probability(margin(pm.Normal("x", shape=2)), max_calls=max_calls, progressbar=False)
    assert len(runs) <= 6
