"""Checkpoints of every format open. Those of format 1 were written by the first release."""

import json
import re
import shutil
import warnings
import zipfile
from dataclasses import replace

import arviz as az
import numpy as np
import pytest

import pymc_intrepid as intrepid
from pymc_intrepid.reliability import schedule
from pymc_intrepid.reliability.proposals import Mixture
from pymc_intrepid.storage import format1
from pymc_intrepid.storage.call_log import CallLog
from pymc_intrepid.storage.checkpoint import FORMAT
from tests.runner import simulated
from tests.runner.simulated import USUAL, assert_same_draws, raising, response, run, saved_sections
from tests.runner.write_format import (
    CALL,
    FORMATS,
    RUNS,
    compiled,
    failure,
    published,
    stored_names,
    with_labels,
)

every_format = pytest.mark.parametrize("version", range(1, FORMAT + 1))


@pytest.fixture
def copy_of(tmp_path):
    return lambda version, name: shutil.copytree(FORMATS / str(version) / name, tmp_path / "run")


def saved_positions(folder):
    """Each chain's draws, read without the package."""
    with zipfile.ZipFile(folder / "checkpoint.zip") as archive:
        chains, block = json.loads(archive.read("draws.json")), archive.read("draws.bin")
    places = [(chain.get("dict") or chain["object"][1])["positions"]["array"] for chain in chains]
    return [np.ndarray(shape, dtype, block, offset, order=order) for dtype, shape, order, offset in places]


def saved_chains(folder):
    return saved_sections(folder)["chains"]


def test_the_stored_names_are_those_of_the_format():
    assert stored_names() == json.loads((FORMATS / str(FORMAT) / "fields.json").read_text()), (
        "Checkpoints would no longer load. See 'Changing the format' in docs/checkpoint-format.md."
    )


def test_nothing_stored_names_a_class_or_a_module():
    for path in (FORMATS / str(FORMAT)).glob("*/checkpoint.zip"):
        with zipfile.ZipFile(path) as archive:
            text = " ".join(archive.read(name).decode() for name in archive.namelist()[1::2])
        assert not re.search(r'"(object|[A-Z]\w+|\w+\.\w+)"', text)


@every_format
def test_a_finished_run_is_read_and_extended(version, copy_of, simulator):
    folder = copy_of(version, "finished")
    saved = intrepid.read_draws(folder, model=simulated.model())
    np.testing.assert_array_equal(saved.posterior["x"], saved_positions(folder))
    extended = run(checkpoint=folder, **CALL | {"draws": 40})
    assert (saved.posterior.sizes["draw"], extended.posterior.sizes["draw"]) == (20, 40)
    assert_same_draws(extended, saved, 20)
    assert simulator.calls == 2 + extended.sample_stats["intrepid_calls"][:, 20:].sum()
    np.testing.assert_allclose(extended.posterior["predicted"], response(extended.posterior["x"].values))


@every_format
def test_a_run_in_mid_sampling_keeps_its_draws_and_makes_no_new_search(version, copy_of, simulator):
    folder = copy_of(version, "sampling")
    before, chains = saved_positions(folder), saved_chains(folder)
    idata = run(checkpoint=folder, draws=400)
    for positions, found in zip(before, idata.posterior["x"].values, strict=True):
        assert len(positions) > 10 and (found[: len(positions)] == positions).all()
    assert idata.sample_stats["intrepid_tuning_calls"][:, -1].values.tolist() == [
        x["tuning_calls"] for x in chains
    ]
    assert 0.6 < (idata.posterior["x"][..., 0] > 0).mean() < 0.78


@every_format
def test_a_compiled_model_goes_on_with_its_charts(version, copy_of):
    folder = copy_of(version, "compiled")
    ((before,), (chain,)) = saved_positions(folder), saved_chains(folder)
    idata = compiled(checkpoint=folder, draws=1000, progressbar=False)
    x = idata.posterior["x"].values[0]
    assert (x[:30] == before[:, 0]).all() and abs(x.mean() - 1) < 0.2 and abs(x.std() - 1) < 0.2
    assert (idata.sample_stats["intrepid_tuning_calls"] == chain["tuning_calls"]).all()


@pytest.mark.parametrize(
    ("version", "name", "modes"),
    [(1, "searching", 0), (1, "charting", 2), (1, "half_tuned", 2), (2, "searching", None)],
)
def test_a_warm_up_in_progress_goes_on_within_its_budget(version, name, modes, copy_of, simulator, caplog):
    folder, (call, spent) = copy_of(version, name), RUNS[name]
    before, old_file = saved_positions(folder), (folder / "checkpoint.zip").read_bytes()
    simulator.events[60] = raising(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        call(checkpoint=folder)
    x = call(checkpoint=folder, draws=20).posterior["x"].values
    assert (x[0, : len(before[0])] == before[0][:20]).all() and set(np.sign(x[..., 0].ravel())) == {-1, 1}
    assert 0.9 * spent < sum(chain["calls"] for chain in saved_chains(folder)) - simulator.calls + 30
    assert sum(chain["calls"] for chain in saved_chains(folder)) <= USUAL["max_calls"]
    if version == 1:
        assert f"starts from the {modes} mode(s) that it had found" in caplog.text
        assert (folder / format1.KEPT_AS).read_bytes() == old_file


@pytest.mark.parametrize("version", range(2, FORMAT + 1))
@pytest.mark.parametrize("name", ["emulated", "by_parts"])
def test_an_emulator_and_the_plans_of_parts_go_on_with_no_new_tuning(version, name, copy_of):
    folder = copy_of(version, name)
    before, (chain, *_) = saved_positions(folder), saved_chains(folder)
    idata = RUNS[name][0](checkpoint=folder, draws=300, progressbar=False)
    x = idata.posterior["x"].values
    assert (x[0, :20] == before[0][:20, :2]).all() and 0.55 < (x[..., 0] > 0).mean() < 0.85
    assert (idata.sample_stats["intrepid_tuning_calls"][0] == chain["tuning_calls"]).all()


def kinds_within(kernel):
    inner = kernel["parts"].values() if kernel["kind"] == "mix" else filter(None, [kernel.get("inner")])
    return {kernel["kind"]}.union(*map(kinds_within, inner))


@pytest.mark.parametrize(
    ("version", "name", "kinds"),
    [
        *((version, "folded", {"aligned charts"}) for version in (2, 3)),
        *((version, "series", {"mix", "blocks", "given", "charts"}) for version in (2, 3)),
        (2, "ensemble", {"mix", "blocks", "ensemble", "given"}),
        (3, "ensemble", {"expanded", "mix", "blocks", "given"}),
    ],
)
def test_a_chain_that_uses_structure_goes_on_with_its_kernels(version, name, kinds, copy_of):
    folder = copy_of(version, name)
    (before,), (chain,) = saved_positions(folder), saved_chains(folder)
    assert kinds <= kinds_within(chain["kernel"])
    resumed, fresh = (RUNS[name][0](checkpoint=x, draws=300, progressbar=False) for x in (folder, None))
    assert np.isin(resumed.posterior["x"][0, :20], before).all()
    assert (resumed.sample_stats["intrepid_tuning_calls"] == chain["tuning_calls"]).all()
    signs = [(idata.posterior["x"] > 0).astype(float) for idata in (resumed, fresh)]
    errors = np.hypot(*(az.mcse(x.to_dataset())["x"] for x in signs))
    assert (abs((signs[0] - signs[1]).mean(("chain", "draw"))) < 4.5 * errors).all()


def test_labels_that_a_saved_run_did_not_sum_out_stay_in_its_positions(copy_of):
    folder, model = copy_of(2, "labels"), with_labels()
    (before,), (chain,) = saved_positions(folder), saved_chains(folder)
    assert (
        before.shape == (20, 9) and intrepid.IntrepidMetropolis(model=model)._setup.density.layout.size == 1
    )
    resumed = intrepid.sample(200, chains=1, cores=1, model=model, checkpoint=folder, quiet=True)
    for idata in (resumed, intrepid.read_draws(folder, model=model)):
        assert idata.posterior.sizes["draw"] == 200
        np.testing.assert_array_equal(idata.posterior["z"][0, :20], np.round(before[:, :8]))
        assert (idata.sample_stats["intrepid_tuning_calls"] == chain["tuning_calls"]).all()


def test_a_published_chain_of_format_1_goes_on_with_its_burn_in(copy_of, simulator):
    resumed, calls = published(checkpoint=copy_of(1, "burning")), simulator.calls
    np.testing.assert_allclose(resumed.posterior["x"], published().posterior["x"])
    assert calls < simulator.calls - calls - 100


def resumed_failure(folder, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = failure(checkpoint=folder, progressbar=False, **options)
    return result, " ".join(str(warning.message) for warning in caught)


@pytest.fixture
def axes_as_written(monkeypatch):
    """Earlier versions let rounding decide which way a chart's axes point. These ways are the samples' processor's."""
    fit, oriented = schedule.fit_mixture, Mixture.oriented

    def fit_as_written(samples, *others):
        mixture = oriented(fit(samples, *others))
        charts = list(mixture.charts)
        first = next(index for index, chart in enumerate(charts) if chart.dense)
        if len(samples) > 1:
            charts[first] = replace(charts[first], axes=charts[first].axes * [[-1], [1]])
        return Mixture(charts, mixture.weights)

    monkeypatch.setattr(schedule, "fit_mixture", fit_as_written)


@pytest.fixture
def rounded_as_here(tmp_path, monkeypatch, axes_as_written):
    """Format 1 knows a position by a digest of every bit, so its samples answer only the processor that wrote them.

    This checks that today's run meets the saved values in their order, and then files them as this processor would.
    """
    calls, migrated, add = [], format1._failure, CallLog.add
    with monkeypatch.context() as patch:
        patch.setattr(CallLog, "add", lambda log, batch: calls.extend(batch) or add(log, batch))
        patch.setattr(
            "pymc_intrepid.reliability.failure.require_repeatable", lambda *_, **__: None
        )  # As in old runs.
        patch.setattr(Mixture, "oriented", lambda mixture: mixture)
        resumed_failure(tmp_path / "afresh", emulate=False)
    here = list({call.position.tobytes(): call for call in calls}.values())

    def refiled(margins):
        met = here[: len(margins["values"])]
        values = np.array([call.value for call in met])
        np.testing.assert_allclose(values, margins["values"], atol=1e-6)
        probe = met[margins["digests"].tolist().index(format1.digest(margins["probe"].tobytes()))]
        digests = np.array([format1.digest(call.position.tobytes()) for call in met], np.uint64)
        return migrated(margins | {"digests": digests, "values": values, "probe": probe.position})

    monkeypatch.setattr(format1, "_failure", refiled)


@every_format
def test_a_finished_failure_run_gives_its_answer_with_no_calls_but_checks(
    version, copy_of, simulator, request, axes_as_written
):
    folder = copy_of(version, "failure")
    if version == 1:
        request.getfixturevalue("rounded_as_here")
    for most_checks in (1 if version == 1 else 18, 18):
        simulator.reset()
        result, said = resumed_failure(folder)
        answer = json.loads((FORMATS / str(version) / "answers.json").read_text())["failure"]
        assert answer == pytest.approx({"probability": result.probability, "calls": result.calls})
        assert simulator.calls <= most_checks and "earlier version" not in said


def test_a_failure_run_repeats_no_call_where_eigenvectors_have_other_signs(tmp_path, simulator, monkeypatch):
    first, _ = resumed_failure(tmp_path, emulate=False)
    eigh = np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: (eigh(matrix)[0], -eigh(matrix)[1]))
    simulator.reset()
    again, _ = resumed_failure(tmp_path, emulate=False)
    assert again.probability == pytest.approx(first.probability) and simulator.calls <= 18


@pytest.mark.parametrize("name", ["failure_unfinished", "failure_under_a_posterior"])
def test_other_failure_runs_of_format_1_reuse_what_they_can_and_say_so(name, copy_of, simulator, request):
    folder, posterior = copy_of(1, name), name.endswith("posterior")
    if not posterior:
        request.getfixturevalue("rounded_as_here")
        simulator.reset()
    old_file = (folder / "checkpoint.zip").read_bytes()
    result, said = resumed_failure(folder, posterior=posterior)
    figures = re.search(r"reused (\S+) of its (\S+) values, and had to repeat (\S+) calls", said).groups()
    reused, saved, repeated = (int(figure.replace(",", "")) for figure in figures)
    assert simulator.calls <= 1 + result.calls - reused
    assert repeated == min(saved - reused, result.calls - reused) and (posterior or repeated == 0)
    assert (folder / format1.KEPT_AS).read_bytes() == old_file
