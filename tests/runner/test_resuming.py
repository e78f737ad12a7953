import contextlib
import errno
import multiprocessing
import os
import signal
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest

import pymc_intrepid as intrepid
from pymc_intrepid import CheckpointError
from pymc_intrepid.execution.pace import Turn
from pymc_intrepid.runner.session import Session
from pymc_intrepid.storage import call_log
from pymc_intrepid.storage.checkpoint import Checkpoint
from tests.runner import simulated
from tests.runner.simulated import USUAL, assert_same_draws, contents, raising, run, saved_sections


def saved_calls(folder):
    saved = saved_sections(folder)
    return saved["calls"]["count"] if saved else 0


def test_a_checkpoint_changes_no_draw(finished, uninterrupted):
    assert_same_draws(intrepid.read_draws(finished, model=simulated.model()), uninterrupted)


def test_short_turns_change_no_draw_and_cost_no_call(simulator, monkeypatch):
    expected, calls = run(draws=100), simulator.calls
    monkeypatch.setattr(Session, "turn", lambda self, lane=None: Turn(np.inf, 9))
    with ThreadPoolExecutor(1) as pool:
        assert_same_draws(run(draws=100, executor=pool), expected)
    assert simulator.calls == 2 * calls


@pytest.mark.skipif(not hasattr(os, "fork"), reason="Forking spares each victim the import of PyMC.")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_run_killed_again_and_again_gives_the_same_draws(tmp_path, uninterrupted, simulator):
    rng, fork = np.random.default_rng(4), multiprocessing.get_context("fork")
    for kill in range(10):
        before, call = saved_calls(tmp_path), int(rng.integers(20, 350))
        reached = fork.Event()
        # Half are killed within a simulation, and half wherever they are a moment after one.
        simulator.events = {call: lambda: (reached.set(), kill % 2 and time.sleep(60))}  # noqa: B023
        victim = fork.Process(target=run, kwargs={"checkpoint": tmp_path})
        victim.start()
        while not reached.wait(0.01) and victim.is_alive():
            pass
        time.sleep(rng.uniform(0, 0.005))
        victim.kill()
        victim.join()
        if reached.is_set():
            assert victim.exitcode in (-signal.SIGKILL, 0)
            assert saved_calls(tmp_path) >= before + call - 0.1 * USUAL["max_calls"]
    simulator.reset()
    assert_same_draws(run(checkpoint=tmp_path), uninterrupted)
    assert simulator.calls < 0.8 * USUAL["max_calls"]


def test_exceptions_and_ctrl_c_lose_at_most_a_turn(tmp_path, uninterrupted, simulator):
    errors = [OSError("The licence server is away."), KeyboardInterrupt(), ZeroDivisionError()] * 2
    simulator.events = dict(zip([1, 90, 300, 700, 1300, 2100], map(raising, errors), strict=True))
    for error in errors:
        before, calls = saved_calls(tmp_path), simulator.calls
        with pytest.raises(type(error)) as caught:
            run(checkpoint=tmp_path)
        assert caught.value is error and "Repeat the call" in error.__notes__[-1]
        assert saved_calls(tmp_path) - before >= simulator.calls - calls - 0.05 * USUAL["max_calls"]
    # With no seed, the saved one holds.
    assert_same_draws(run(checkpoint=tmp_path, random_seed=None), uninterrupted)


def test_a_full_disk_loses_nothing_that_was_saved(tmp_path, uninterrupted, simulator, monkeypatch):
    write, before = zipfile.ZipFile.writestr, {}

    def write_until_full(archive, name, *arguments, **options):
        if name == "chains.bin":
            raise OSError(errno.ENOSPC, "No space left on device")
        write(archive, name, *arguments, **options)

    def fill_disk():
        before.update(contents(tmp_path))
        monkeypatch.setattr(zipfile.ZipFile, "writestr", write_until_full)

    simulator.events[1000] = fill_disk
    with pytest.raises(OSError, match=r"No space left.*intact") as caught:
        run(checkpoint=tmp_path)
    assert caught.value.errno == errno.ENOSPC
    assert contents(tmp_path)["checkpoint.zip"] == before["checkpoint.zip"]
    assert "checkpoint.partial" not in contents(tmp_path)
    monkeypatch.undo()
    assert_same_draws(run(checkpoint=tmp_path), uninterrupted)


def test_more_draws_are_those_of_a_longer_run(tmp_path, simulator):
    longer, calls = run(draws=160), simulator.calls
    for draws in (50, 160, 70):
        idata = run(draws=draws, checkpoint=tmp_path)
        assert idata.posterior.sizes["draw"] == draws
        assert_same_draws(idata, longer, draws)
    assert simulator.calls == 2 * calls + 4  # Each reopening checks both modes.


def test_a_larger_budget_keeps_the_tuning_and_the_draws(tmp_path, simulator):
    first = run(checkpoint=tmp_path)
    second = run(checkpoint=tmp_path, max_calls=3400)
    length = first.posterior.sizes["draw"]
    assert 3350 < simulator.calls <= 3400
    assert second.posterior.sizes["draw"] > length + 50
    assert_same_draws(second, first, length)
    assert (second.sample_stats["intrepid_tuning_calls"].std("draw") == 0).all()


def test_a_draw_cut_short_by_the_budget_is_made_afresh(tmp_path):
    step = intrepid.IntrepidMetropolis.published(model=simulated.model(), scale=0.2, transitions=7)
    options = {"step": step, "draws": 30, "tune": 0}
    with pytest.warns(UserWarning, match="not the 30 asked for"):
        run(max_calls=300, checkpoint=tmp_path, **options)
    assert_same_draws(run(checkpoint=tmp_path, **options), run(**options))


def test_reopening_a_finished_run_never_breaks_the_cap(tmp_path, simulator):
    with pytest.warns(UserWarning, match="`max_calls` is spent"):
        for _ in range(14):
            run(checkpoint=tmp_path, max_calls=500, chains=1)
    assert simulator.calls == 500


def test_draws_can_be_read_and_the_folder_is_held_during_a_run(tmp_path, simulator):
    seen = []

    def too_early():
        with pytest.raises(CheckpointError, match="no draws yet"):
            intrepid.read_draws(tmp_path, model=simulated.model())

    def look():
        before, calls = contents(tmp_path), simulator.calls
        seen.append(intrepid.read_draws(tmp_path, model=simulated.model()))
        with pytest.raises(CheckpointError, match="in use by another run"):
            run(**options)
        assert contents(tmp_path) == before and simulator.calls == calls

    with pytest.raises(CheckpointError, match="no checkpoint"):
        intrepid.read_draws(tmp_path, model=simulated.model())
    simulator.events = {5: too_early, 400: look}
    step = intrepid.IntrepidMetropolis.published(model=simulated.model())
    options = {"checkpoint": tmp_path, "step": step, "tune": 20, "draws": 400}
    final = run(**options)
    assert 0 < seen[0].posterior.sizes["draw"] < 400
    assert_same_draws(seen[0], final, seen[0].posterior.sizes["draw"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"chains": 3}, r"other settings.*`chains` \(then 2, now 3\)"),
        ({"random_seed": 2}, "another `random_seed`"),
        ({"max_calls": 1000}, "more than `max_calls=1000`"),
    ],
)
def test_another_call_is_refused(finished, options, words):
    before = contents(finished)
    with pytest.raises(CheckpointError, match=words):
        run(checkpoint=finished, **options)
    assert contents(finished) == before


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ({"anchor": [0, 0]}, {"anchor": [0, 1e-3]}, "`anchor`"),
        ({}, {"anchor": "random"}, "`anchor`"),
        ({"parent": pm.Normal.dist(0, 2)}, {"parent": pm.Normal.dist(0, 3)}, "`parent`"),
    ],
)
def test_another_anchor_or_parent_is_refused(tmp_path, first, second, words):
    def run_with(settings):
        step = intrepid.IntrepidMetropolis(model=simulated.model(), **settings)
        run(step=step, checkpoint=tmp_path, tune=0, draws=2)

    run_with(first)
    run_with(first)
    with pytest.raises(CheckpointError, match=f"other settings: it differs in {words}"):
        run_with(second)


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("stop", [400, None])
def test_a_change_in_either_mode_is_refused(tmp_path, simulator, sign, stop):
    simulator.events[stop] = raising(KeyboardInterrupt())
    with contextlib.suppress(KeyboardInterrupt):
        run(checkpoint=tmp_path, draws=2)
    simulator.offset = lambda x: 0.05 * (abs(x[0] - sign) < 0.5)
    with pytest.raises(CheckpointError, match="at a saved point"):
        run(checkpoint=tmp_path, draws=2)


def test_a_warm_up_without_a_budget_is_resumed_from_its_log(tmp_path, simulator, monkeypatch):
    monkeypatch.setattr("pymc_intrepid.model.setup._QUICK_BOX", 0.0)
    options = {"max_calls": None, "draws": 10}
    expected, calls = run(**options), simulator.calls
    monkeypatch.setattr(call_log, "_MOST_BYTES", 20_000)
    simulator.events[calls + 3 * calls // 4] = raising(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path, **options)
    monkeypatch.setattr("pymc_intrepid.model.setup._QUICK_BOX", np.inf)  # The first measurement holds.
    assert_same_draws(run(checkpoint=tmp_path, **options), expected)
    assert simulator.calls <= 2 * calls + 12
    (tmp_path / "calls-00000.zip").unlink()
    with pytest.raises(CheckpointError, match=r"damaged.*Restore calls-00000\.zip"):
        run(checkpoint=tmp_path, **options)


def test_a_warm_up_that_takes_another_course_starts_from_its_log(tmp_path, simulator, monkeypatch, caplog):
    simulator.events[400] = raising(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path)
    monkeypatch.setattr("pymc_intrepid.sampler.chain._SEARCHES", 99)
    x = run(checkpoint=tmp_path).posterior["x"].values[..., 0]
    assert "starts from the best of its 393 calls" in caplog.text
    assert set(np.sign(saved_sections(tmp_path)["warmup"]["hints"][:, 0])) == {-1, 1}
    assert 0.5 < (x > 0).mean() < 0.85 and simulator.calls <= USUAL["max_calls"]


def test_a_costly_compiled_model_is_logged_with_its_gradients(tmp_path, monkeypatch):
    monkeypatch.setattr("pymc_intrepid.model.setup._GRADIENT_DIMENSION", 1)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", shape=3), 0.2, observed=[1.0, 0.3, 0.0])
        options = {"model": model, "step": intrepid.IntrepidMetropolis(), "draws": 5}
    expected, report = run(**options), Session.report
    monkeypatch.setattr("pymc_intrepid.execution.calls._COSTLY", 0.0)
    monkeypatch.setattr(Session, "report", lambda session: len(session.log) > 30 and 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(checkpoint=tmp_path, **options)
    assert len(saved_sections(tmp_path)["calls"]["batches"][0]["gradients"]) > 5
    monkeypatch.setattr(Session, "report", report)
    with ThreadPoolExecutor(2) as pool:
        assert_same_draws(run(checkpoint=tmp_path, executor=pool, **options), expected)
    assert saved_calls(tmp_path) == sum(x["calls"] for x in saved_sections(tmp_path)["chains"])


def test_a_log_serves_though_a_new_run_would_integrate_latents_out_and_keep_none(tmp_path, monkeypatch):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, pm.LogNormal("scale"), shape=8), 0.2, observed=np.arange(8))
        options = {"model": model, "step": intrepid.IntrepidMetropolis(), "draws": 5}
    monkeypatch.setattr("pymc_intrepid.execution.calls._COSTLY", 0.0)
    run(checkpoint=tmp_path / "new", **options)
    assert saved_calls(tmp_path / "new") == 0
    with monkeypatch.context() as earlier:
        earlier.setattr("pymc_intrepid.model.setup.Setup.latents", lambda setup: None)
        options["step"] = intrepid.IntrepidMetropolis(model=model)
        expected = run(**options)
        earlier.setattr(Session, "report", lambda session: len(session.log) > 30 and 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run(checkpoint=tmp_path, **options)
    options["step"] = intrepid.IntrepidMetropolis(model=model)
    assert_same_draws(run(checkpoint=tmp_path, **options), expected)
    assert saved_calls(tmp_path) == sum(x["calls"] for x in saved_sections(tmp_path)["chains"])


def test_the_log_holds_every_simulation(finished):
    with Checkpoint(finished, "sample", {}) as store:
        batches = list(call_log.CallLog(store).batches())
    assert sum(len(batch.values) for batch in batches) == sum(x["calls"] for x in store.saved["chains"])
    for batch in batches:
        (table,) = batch.simulations
        assert table.name == "simulate" and not batch.failed.any()
        assert (table.inputs[0] == batch.positions[table.rows]).all()
        assert (table.outputs[0] == simulated.response(table.inputs[0])).all()


def test_other_data_are_refused(finished):
    before = contents(finished)
    pm.set_data({"noise": 0.3}, model=simulated.model())
    try:
        with pytest.raises(CheckpointError, match="other data: it differs in data 'noise'"):
            run(checkpoint=finished)
    finally:
        pm.set_data({"noise": simulated.NOISE}, model=simulated.model())
    assert contents(finished) == before


@pytest.mark.parametrize("stop", [60, 2000])
def test_other_data_within_the_simulator_are_refused(tmp_path, simulator, stop):
    simulator.events[stop] = raising(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path)
    before, simulator.offset = contents(tmp_path), 0.01
    with pytest.raises(CheckpointError, match="another model or other data: at a saved point"):
        run(checkpoint=tmp_path)
    assert contents(tmp_path) == before and simulator.calls == stop + 1
