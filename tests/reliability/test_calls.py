"""Black boxes: the count and cap of calls, checkpoints and executors."""

import contextlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.op import Op
from scipy import stats

from pymc_intrepid.approximation.importance import Weights
from pymc_intrepid.storage.checkpoint import CheckpointError
from tests.reliability.systems import assert_right, estimate

MOST_PROBES = 18


class Simulator(Op):
    itypes = (pt.dvector,)
    otypes = (pt.dscalar,)

    def __init__(self):
        self.calls, self.breaks_at, self.offset, self.nans = 0, None, 0.0, ()

    def make_node(self, x):
        return super().make_node(pt.dvector().type.filter_variable(x))

    def perform(self, node, inputs, outputs):
        if self.calls == self.breaks_at:
            raise RuntimeError("The solver diverged.")
        self.calls += 1
        outputs[0][0] = np.array(np.nan if self.calls in self.nans else self.respond(inputs[0]))

    def respond(self, x):
        return x.sum() / np.sqrt(3) + self.offset


@pytest.fixture
def boxed():
    simulator = Simulator()
    with pm.Model() as model:
        response = pm.Deterministic("response", simulator(pm.Normal("x", shape=3)))
    return simulator, 4 - abs(response), model


def same(first, second):
    return (first.probability, first.calls) == (second.probability, second.calls) and np.array_equal(
        first.idata.posterior["x"], second.idata.posterior["x"]
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("max_calls", [1000, 1700, 3000, None])
def test_every_call_is_counted_and_capped(boxed, max_calls):
    simulator, margin, model = boxed
    result = estimate(margin, model, max_calls=max_calls)
    assert result.calls == simulator.calls <= (max_calls or 10_000)
    assert_right(result, 2 * stats.norm.sf(4), largest_error=0.3)


def test_a_budget_too_small_for_the_target_warns(boxed):
    _, margin, model = boxed
    with pytest.warns(UserWarning, match="above the target of 0.01. Raise `max_calls`"):
        estimate(margin, model, max_calls=3000, target_relative_error=0.01)


def test_a_black_box_in_the_likelihood_counts_and_is_logged_too(tmp_path):
    simulator = Simulator()
    with pm.Model() as model:
        response = simulator(pm.Normal("x", shape=3))
        pm.Normal("y", response, 1, observed=1.0)
    result = estimate(3.5 - response, model, max_calls=20_000, checkpoint=tmp_path)
    assert result.calls == simulator.calls <= 20_000
    assert_right(result, stats.norm(0.5, np.sqrt(0.5)).sf(3.5))
    assert same(estimate(3.5 - response, model, max_calls=20_000, checkpoint=tmp_path), result)
    assert simulator.calls <= result.calls + MOST_PROBES


def test_a_run_resumes_after_an_exception_and_repeats_little(boxed, tmp_path):
    simulator, margin, model = boxed
    whole = estimate(margin, model)
    simulator.calls, simulator.breaks_at = 0, 3000
    with pytest.raises(RuntimeError, match="diverged") as caught:
        estimate(margin, model, checkpoint=tmp_path)
    assert "x = [" in caught.value.__notes__[0]
    simulator.breaks_at = None
    assert same(estimate(margin, model, checkpoint=tmp_path, random_seed=None), whole)
    assert simulator.calls <= whole.calls + MOST_PROBES

    simulator.calls = 0
    finer = estimate(margin, model, checkpoint=tmp_path, target_relative_error=0.02)
    assert finer.relative_error < 0.03 and simulator.calls < finer.calls - 0.7 * whole.calls


def test_a_checkpoint_of_something_else_is_refused_and_left_alone(boxed, tmp_path):
    simulator, margin, model = boxed
    simulator.breaks_at = 200
    with contextlib.suppress(RuntimeError):
        estimate(margin, model, checkpoint=tmp_path)
    simulator.breaks_at, before = None, (tmp_path / "checkpoint.zip").read_bytes()
    with pytest.raises(CheckpointError, match="another seed"):
        estimate(margin, model, checkpoint=tmp_path, random_seed=1)
    with pytest.raises(CheckpointError, match="another model"):
        estimate(margin + 1, model, checkpoint=tmp_path)
    simulator.offset = 0.1
    with pytest.raises(CheckpointError, match="at a saved point"):
        estimate(margin, model, checkpoint=tmp_path)
    assert (tmp_path / "checkpoint.zip").read_bytes() == before


@pytest.mark.parametrize(
    "change",
    [lambda x: 0.1 * (x.sum() > 6.9), lambda x: 0.1 * (x.sum() < -6.9), lambda x: 9 * (x[0] - x[1] > 7)],
)
def test_a_change_in_one_mode_or_far_from_all_is_refused(boxed, tmp_path, change):
    simulator, margin, model = boxed
    estimate(margin, model, checkpoint=tmp_path, max_calls=3000)
    simulator.respond = lambda x: x.sum() / np.sqrt(3) + change(x)
    with pytest.raises(CheckpointError, match="at a saved point"):
        estimate(margin, model, checkpoint=tmp_path, max_calls=3000)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("nans", [[20], [1500], range(900, 1000), range(1200, 10**6)])
def test_passing_nans_do_not_spoil_a_folder(boxed, tmp_path, nans):
    simulator, margin, model = boxed
    whole = estimate(margin, model, max_calls=2000)
    simulator.calls, simulator.nans = 0, nans
    with contextlib.suppress(ValueError):
        estimate(margin, model, max_calls=2000, checkpoint=tmp_path)
    simulator.nans = ()
    for _ in range(2):
        calls = simulator.calls
        assert same(estimate(margin, model, max_calls=2000, checkpoint=tmp_path), whole)
    assert simulator.calls <= calls + MOST_PROBES + 4


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "pool",
    [lambda: ThreadPoolExecutor(3), lambda: ProcessPoolExecutor(2, multiprocessing.get_context("fork"))],
    ids=["threads", "processes"],
)
def test_an_executor_changes_nothing(boxed, pool):
    simulator, margin, model = boxed
    with pool() as executor:
        spread = estimate(margin, model, max_calls=1500, executor=executor)
    assert (simulator.calls == 0) == isinstance(executor, ProcessPoolExecutor)
    assert same(spread, estimate(margin, model, max_calls=1500))


def test_a_paid_second_stage_is_resumed_by_a_version_that_finds_the_tail_light(boxed, tmp_path, monkeypatch):
    simulator, margin, model = boxed
    with monkeypatch.context() as patch:
        patch.setattr(Weights, "tail_shape", 0.8)
        first = estimate(margin, model, checkpoint=tmp_path)
    simulator.calls = 0
    assert same(first, estimate(margin, model, checkpoint=tmp_path)) and simulator.calls <= MOST_PROBES
    assert "pooled" in repr(first) and "pooled" not in repr(estimate(margin, model))
