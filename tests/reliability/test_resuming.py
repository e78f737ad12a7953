"""A failure run keeps the worth of its calls when an upgrade or a new budget changes what it would ask for.

The release that brought format 2 wrote the saved runs, with `failure` of `tests.runner.write_format`.
"""

import shutil

import numpy as np
import pytest
from scipy import stats

from pymc_intrepid import CheckpointError, read_calls
from pymc_intrepid.model.setup import Setup
from tests.runner.simulated import SIMULATOR, raising
from tests.runner.write_format import FORMATS, failure

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MOST_PROBES = 18


@pytest.fixture(autouse=True)
def _fresh_simulator():
    SIMULATOR.reset()
    yield
    SIMULATOR.reset()


def run(folder, **options):
    """The result, and the simulator's calls for it."""
    before = SIMULATOR.calls
    return failure(checkpoint=folder, progressbar=False, **options), SIMULATOR.calls - before


def released(name, tmp_path):
    return shutil.copytree(FORMATS / "2" / name, tmp_path / "run")


def assert_near_the_truth(result, posterior=False):
    """An emulated run's stated error also allows for unseen regions, so the miss is held to four sampling errors too.

    The truth is by the midpoint rule, with the limits of both loads on the cells' edges.
    """
    sway, snow = (np.arange(0.5, 1500)[:, None] * np.sqrt(14) / 500, np.arange(-300.5, 2000) / 100)
    masses = stats.lognorm(0.3, scale=np.exp(0.1)).pdf(sway) * stats.gumbel_r(1, 0.7).pdf(snow)
    masses *= stats.norm.pdf(2, sway + snow, 3) ** posterior
    truth = masses[(sway**2 > 14) | (snow > 9)].sum() / masses.sum()
    assert abs(result.probability / truth - 1) < 4 * min(result.relative_error, 0.05)


def test_an_unfinished_run_with_independent_inputs_repeats_no_call(tmp_path):
    folder = released("failure_unfinished", tmp_path)
    saved = read_calls(folder).sizes["run"]
    result, calls = run(folder)
    assert calls <= result.calls - saved + MOST_PROBES
    assert_near_the_truth(result)


@pytest.mark.parametrize(
    ("name", "max_calls", "most_new"),
    [
        ("failure_emulated", 300, 150),
        ("failure_emulated_unfinished", 300, 201),
        ("failure_emulated_under_a_posterior", 300, 150),
        ("failure_under_a_posterior", 1500, 400),
    ],
)
def test_an_emulator_learns_from_calls_that_are_not_asked_for_again(
    name, max_calls, most_new, tmp_path, caplog
):
    folder, posterior = released(name, tmp_path), name.endswith("posterior")
    saved = read_calls(folder)["position"].values
    result, calls = run(folder, max_calls=max_calls, posterior=posterior)
    assert f"An emulator learns from its {len(saved):,} calls" in caplog.text
    assert calls <= most_new + MOST_PROBES
    assert_near_the_truth(result, posterior)
    np.testing.assert_array_equal(read_calls(folder)["position"][: len(saved)], saved)


def test_without_an_emulator_the_loss_is_announced_before_any_call_is_repeated(tmp_path, caplog):
    SIMULATOR.events[MOST_PROBES + 1] = raising(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        run(released("failure_under_a_posterior", tmp_path), posterior=True, emulate=False)
    assert "With no emulator to learn from its 1,500 calls" in caplog.text


def test_a_larger_budget_builds_on_an_emulated_run_and_then_resumes_exactly(tmp_path):
    run(tmp_path, max_calls=120)
    result, calls = run(tmp_path, max_calls=300)
    assert calls <= 300 - 110 + MOST_PROBES
    assert_near_the_truth(result)
    again, calls = run(tmp_path, max_calls=300)
    assert again.probability == result.probability and calls <= MOST_PROBES


def test_a_run_under_a_posterior_repeats_no_call_when_the_sampler_draws_otherwise(tmp_path, monkeypatch):
    first, _ = run(tmp_path, posterior=True, emulate=False)
    new_chain = Setup.new_chain
    monkeypatch.setattr(
        Setup, "new_chain", lambda setup, point, seed, budget: new_chain(setup, point, 5, budget)
    )
    again, calls = run(tmp_path, posterior=True, emulate=False)
    assert again.probability == first.probability and calls <= MOST_PROBES
    assert run(None, posterior=True, emulate=False)[0].probability != first.probability

    (tmp_path / "inputs-00001.zip").unlink()
    with pytest.raises(CheckpointError, match=r"damaged.*Restore inputs-00001\.zip"):
        run(tmp_path, posterior=True, emulate=False)
