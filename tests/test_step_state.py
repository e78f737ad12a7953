"""What may change around a step between two of its draws: its state, its data and its process."""

import multiprocessing
import pickle
import sys

import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.state import equal_dataclass_values
from threadpoolctl import threadpool_info, threadpool_limits

from pymc_intrepid import IntrepidMetropolis


@pytest.fixture
def model():
    with pm.Model() as model:
        pm.Normal("y", abs(pm.Normal("x", 0, 10)) - pm.Data("shift", 3.0), 0.1, observed=0.0)
        yield model


def walk(step, point, count):
    return [(point := step.step(point)[0])["x"].item() for _ in range(count)]


@pytest.mark.parametrize(("tuning_draws", "draws"), [(1, 0), (30, 10)])
def test_the_sampling_state_holds_all_that_a_chain_needs(model, tuning_draws, draws):
    step, other = IntrepidMetropolis(rng=1), IntrepidMetropolis(rng=2)
    walk(other, {"x": np.array(1.0)}, 2)
    point = {"x": np.array(walk(step, {"x": np.array(1.0)}, tuning_draws)[-1])}
    step.stop_tuning()
    point = {"x": np.array([point["x"], *walk(step, point, draws)][-1])}
    state = pickle.dumps(step.sampling_state)
    assert equal_dataclass_values(step.sampling_state, pickle.loads(state))
    expected = walk(step, point, 20)
    for restored in (step, other):
        restored.sampling_state = pickle.loads(state)
        assert walk(restored, point, 20) == expected


@pytest.mark.parametrize("when", [20, 59])
def test_data_that_change_in_a_callback_are_followed_at_once(model, when, recwarn):
    def callback(trace, draw):
        if draw.draw_idx == when:
            pm.set_data({"shift": 4.0})

    options = {"chains": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
    idata = pm.sample(100, tune=50, step=IntrepidMetropolis(), callback=callback, **options)
    x, logp = idata.posterior["x"].values[0, 10:], idata.sample_stats["intrepid_logp"].values[0, 10:]
    expected = -0.5 * (x / 10) ** 2 - 50 * (abs(x) - 4) ** 2 - np.log(2 * np.pi)
    np.testing.assert_allclose(logp, expected, rtol=1e-6)
    assert abs(abs(x[-30:]) - 4).max() < 0.5  # Five standard deviations.
    assert sum("changed after tuning" in str(warning.message) for warning in recwarn) == (when >= 50)


@pytest.mark.skipif(sys.platform != "linux", reason="It forks.")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_chain_keeps_to_one_blas_thread(model):
    def threads_after_a_draw():
        step.step({"x": np.array(1.0)})
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    step, context = IntrepidMetropolis(), multiprocessing.get_context("fork")
    with threadpool_limits(2, "blas"):
        worker = context.Process(target=lambda: sys.exit(10 + threads_after_a_draw()))
        worker.start()
        worker.join()
        assert (worker.exitcode, threads_after_a_draw()) == (11, 2)
