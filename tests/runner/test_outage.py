from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pymc.exceptions import SamplingError

from pymc_intrepid import CheckpointError
from tests.runner.simulated import USUAL, assert_same_draws, raising, run


def down_between(first, last=np.inf):
    return lambda call, x: first <= call < last


# Each chain counts its own failures, so only an outage of twice the streak is sure to be seen.
@pytest.mark.parametrize("outage", [(1, 200), (150,), (1800,), (1500, 1564), (2370,)])
def test_an_outage_stops_the_run_and_changes_no_draw(outage, tmp_path, simulator, uninterrupted):
    simulator.fails = down_between(*outage)
    if outage[0] == 1:  # No point is known to work, so it is the user who stops the run.
        simulator.events[60] = raising(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt if outage[0] == 1 else SamplingError):
        run(checkpoint=tmp_path)
    simulator.reset()
    assert_same_draws(run(checkpoint=tmp_path), uninterrupted)
    assert simulator.calls < 1.1 * USUAL["max_calls"] - outage[0]


def test_an_outage_on_workers_changes_no_draw(tmp_path, simulator, uninterrupted):
    simulator.fails = down_between(300)
    with ThreadPoolExecutor(1) as pool, pytest.raises(SamplingError, match="simulator is down"):
        run(checkpoint=tmp_path, executor=pool)
    with pytest.raises(CheckpointError, match="If the solver is down"):
        run(checkpoint=tmp_path)
    simulator.reset()
    assert_same_draws(run(checkpoint=tmp_path), uninterrupted)


@pytest.mark.parametrize(
    "fails", [down_between(100, 101), lambda call, x: abs(x[1] - 0.3) > 0.6], ids=["once", "in a region"]
)
def test_other_nans_are_answers_like_any(fails, tmp_path, simulator, monkeypatch):
    monkeypatch.setattr("pymc_intrepid.execution.outage.LONG_STREAK", 3)  # So that there are false alarms.
    simulator.fails = fails
    expected, calls = run(), simulator.calls
    simulator.calls, simulator.events = 0, {300: raising(KeyboardInterrupt())}
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path)
    assert_same_draws(run(checkpoint=tmp_path), expected)
    assert simulator.calls < calls + 30


def test_an_outage_in_the_search_stops_a_run_with_no_checkpoint_too(simulator):
    simulator.fails = down_between(30, 400)
    with pytest.raises(SamplingError, match="simulator is down"):
        run()
