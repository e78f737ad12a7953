"""A small model with two modes, whose simulator counts its calls and can be made to misbehave."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

import pymc_intrepid as intrepid
from pymc_intrepid.storage.checkpoint import Checkpoint

OBSERVED = (1.0, 0.3)
NOISE = 0.2
PRIOR_MEAN = 0.4
# The call that most tests make, and compare other routes with.
USUAL = {"max_calls": 2400, "chains": 2, "random_seed": 1, "emulate": False}
FORKING = [
    pytest.mark.skipif(
        not Path("/proc/self").exists(), reason="These fork, and watch processes as on Linux."
    ),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]


@dataclass
class Simulator:
    calls: int = 0
    offset: float | Callable = 0.0  # Data that only the simulator knows.
    events: dict = field(default_factory=dict)  # What to do at a call, by its number.
    fails: Callable = lambda call, x: False  # Whether to return NaN.

    def reset(self):
        self.__init__()


SIMULATOR = Simulator()


def response(x):
    return np.stack([x[..., 0] ** 2, x[..., 1]], axis=-1)


@wrap_py([pt.dvector], [pt.dvector])
def simulate(x):
    SIMULATOR.calls += 1
    if event := SIMULATOR.events.get(SIMULATOR.calls):
        event()
    if SIMULATOR.fails(SIMULATOR.calls, x):
        return np.nan
    return response(x) + (SIMULATOR.offset(x) if callable(SIMULATOR.offset) else SIMULATOR.offset)


def build(observed=OBSERVED, noise=NOISE, prior_mean=PRIOR_MEAN, name="x"):
    with pm.Model(coords={"axis": ["east", "north"]}) as model:
        x = pm.Normal(name, prior_mean, 1, dims="axis")
        predicted = pm.Deterministic("predicted", simulate(x), dims="axis")
        pm.Deterministic("total", x.sum())
        pm.Normal("y", predicted, pm.Data("noise", noise), observed=observed, dims="axis")
    return model


@functools.cache
def model():
    return build()


@functools.cache
def step():
    return intrepid.IntrepidMetropolis(model=model())


def run(**options):
    options = USUAL | {"step": step(), "model": model(), "progressbar": False} | options
    return intrepid.sample(**{"cores": None if "executor" in options else 1} | options)


def raising(error):
    def event():
        raise error

    return event


def assert_same_draws(found, expected, draws=None):
    for group in ("posterior", "sample_stats"):
        assert set(found[group].data_vars) == set(expected[group].data_vars)
        for name in expected[group].data_vars:
            first, second = (idata[group][name].values[:, :draws] for idata in (found, expected))
            np.testing.assert_array_equal(first, second, err_msg=name)


def saved_sections(folder):
    return Checkpoint(folder, "sample", {}).read()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}
