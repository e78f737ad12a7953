"""The examples run to their figures, with short chains, and give what their texts claim."""

import importlib
import re
import subprocess
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

from pymc_intrepid import IntrepidMetropolis, gallery
from tests.models.sampling import pymc_in_python  # noqa: F401

# The log Bayes factor, from grids over the frequencies and amplitudes.
TWO_TONES = 15.29
# Each mechanism's probability: its load's exact tail, averaged over a million draws of the other inputs.
COLUMN = {"buckling": 1.34e-6, "yielding": 7.6e-6}


@pytest.fixture(autouse=True)
def as_scripts(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def printed_by(monkeypatch, capsys):
    """Runs an example, by default on two short chains. PyMC's own samplers are not on trial, and get very few draws."""
    whole_sample = pm.sample

    def run(name, *arguments, chains=2, draws=300):
        def brief_sample(**options):
            ours = isinstance(options.get("step"), IntrepidMetropolis)
            size = {"chains": chains, "cores": 1, "tune": 5, "draws": draws if ours else 10}
            return whole_sample(**options | size)

        monkeypatch.setattr(pm, "sample", brief_sample)
        monkeypatch.setitem(importlib.import_module("comparison").RUN, "chains", chains)
        monkeypatch.setattr("sys.argv", [name, *arguments])
        importlib.import_module(name).main()
        plt.close("all")
        return capsys.readouterr().out

    return run


def figures_after(label, text):
    return np.array(re.search(rf"^{label} +([\d. ]+)$", text, re.MULTILINE)[1].split(), float)


def mode_counts(text):
    return [int(count) for count in re.findall(r"^(\d+) modes? in", text, re.MULTILINE)]


@pytest.mark.parametrize(
    ("name", "modes"), [("frame", 2), ("aliased_period", 3), ("mixture", 1), ("sensor_network", None)]
)
def test_an_example_gives_each_region_its_true_share_and_saves_its_figure(name, modes, printed_by):
    text = printed_by(name, chains=4, draws=1000)  # As the examples are written.
    truth, (r_hat, ess, *shares) = figures_after("truth", text), figures_after("IntrepidMetropolis", text)
    assert r_hat < 1.02 and ess > 4000 / 6
    assert (abs(shares - truth) < 4.5 * np.sqrt(truth * (1 - truth) / min(ess, 4000)) + 0.002).all()
    assert modes is None or mode_counts(text) == [modes]
    assert "\nNUTS " in text and plt.imread(f"output/{name}.png").std() > 0.05


def test_the_evidence_prefers_the_two_tones_that_made_the_signal(printed_by):
    text = printed_by("model_comparison")
    assert mode_counts(text) == [2, 8]
    factor, error = map(
        float, re.search(r"^1 tone\(s\) +\S+ +\S+ +(\S+) +(\S+).*False\s*$", text, re.MULTILINE).groups()
    )
    assert abs(factor + TWO_TONES) < 4.5 * error < 0.5


def test_either_temperature_explains_the_yield(printed_by):
    text = printed_by("variable_selection")
    (inlet,), (outlet,), (pressure,) = (figures_after(name, text) for name in ("inlet", "outlet", "pressure"))
    assert 0.2 < inlet < 0.8 and 1 <= inlet + outlet < 1.2 and pressure > 0.99


def test_the_hidden_states_are_recovered(printed_by):
    assert int(re.search(r"right for (\d+)%", printed_by("hidden_markov"))[1]) >= 95


def test_an_external_program_is_calibrated_though_the_run_is_killed(printed_by):
    arguments = "--max-calls=300", "--cores=2"
    script, runs = (
        Path(__file__).parents[1] / "examples/external_program.py",
        Path("output/external_program/runs"),
    )
    with subprocess.Popen([sys.executable, script, *arguments], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and len(list(runs.glob("*"))) < 60:
            time.sleep(0.02)
        process.kill()
    assert 60 <= len(list(runs.glob("*"))) < 280
    text = printed_by("external_program", *arguments)
    assert mode_counts(text) == [2] and "of which 0 failed" in text
    assert 300 <= len(list(runs.glob("*"))) < 360


def test_the_drug_has_two_modes(printed_by):
    assert mode_counts(printed_by("ode_calibration", "--max-calls=600", "--cores=1")) == [2]


def test_the_column_fails_rarely_and_in_two_ways(printed_by):
    years = dict(re.findall(r"is (\w+): once in ([\d,]+) years", printed_by("competing_failures")))
    assert years.keys() == COLUMN.keys()
    for mechanism, probability in COLUMN.items():
        assert probability * float(years[mechanism].replace(",", "")) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("name", "problem"), [("frame", gallery.frame), ("sensor_network", gallery.sensors)])
def test_an_example_has_the_posterior_whose_answer_it_borrows(name, problem):
    model = importlib.import_module(name).build_model()
    written, known = model.compile_logp(), problem().model.compile_logp()
    rng = np.random.default_rng(1)
    start = model.initial_point()
    points = [{key: rng.uniform(-1, 1, value.shape) for key, value in start.items()} for _ in range(5)]
    assert np.ptp([written(point) - known(point) for point in points]) < 1e-6
