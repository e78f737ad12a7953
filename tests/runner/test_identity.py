import numpy as np
import pymc as pm
import pytest

from pymc_intrepid.execution.outputs import Outputs
from pymc_intrepid.storage.identity import differences
from tests.runner.simulated import build, simulate


def identity(model):
    return Outputs(model).identity()


def test_a_model_built_again_is_the_same_even_with_a_new_cheap_deterministic(simulator):
    with build() as model:
        pm.Deterministic("half", model["x"] / 2)
    assert identity(model) == identity(build())
    assert simulator.calls == 0


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"name": "z"}, "another model: it differs in variable 'x'"),
        ({"observed": (1.0, 0.31)}, "other data: it differs in observed 'y'"),
        ({"noise": 0.3}, "other data: it differs in data 'noise'"),
        ({"prior_mean": 0.5}, "another model or other data: it differs in constants"),
    ],
)
def test_a_change_is_named(change, words):
    assert words in differences(identity(build()), identity(build(**change)))


def test_a_constraint_that_no_probe_would_meet_is_noticed():
    with build() as model:
        pm.Potential("wall", pm.math.switch(model["x"][0] > 9, -1e9, 0))
    assert "formula" in differences(identity(build()), identity(model))


def test_a_new_deterministic_that_needs_the_simulator_is_noticed():
    with build() as model:
        pm.Deterministic("forecast", simulate(2 * model["x"]))
    assert "'forecast', which needs a black box" in differences(identity(build()), identity(model))


def test_after_an_upgrade_only_variables_and_data_are_compared(monkeypatch):
    saved = identity(build())
    monkeypatch.setattr(pm, "__version__", "99")
    assert not differences(saved, identity(build(prior_mean=0.5)))
    assert differences(saved, identity(build(noise=0.3)))


@pytest.mark.parametrize(
    "term",
    [
        lambda x, y, first: pm.math.switch((x if first else y) > 0, 0, -np.inf).sum(),
        lambda x, y, first: (x - y if first else y - x).sum(),
        lambda x, y, first: (x * y).sum(axis=int(first)).max(),
        lambda x, y, first: pm.logp(
            pm.CustomDist.dist(x, logp=lambda v, x: x * v if first else x + v), y
        ).sum(),
    ],
)
def test_the_same_parts_joined_otherwise_are_noticed(term):
    def built(first):
        with pm.Model() as model:
            pm.Potential("T", term(pm.Normal("x", shape=(2, 2)), pm.Normal("y", shape=(2, 2)), first))
        return identity(model)

    assert built(True) == built(True) and differences(built(True), built(False))
