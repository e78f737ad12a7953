"""The audits of compiled code, against a fault that shows only far from the start."""

import uuid

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

import pymc_intrepid as intrepid
from pymc_intrepid.kernels.target import log_densities
from pymc_intrepid.model.compile import compiler
from pymc_intrepid.model.compile.audit import MismatchError, audit
from pymc_intrepid.model.compile.native import scalars
from pymc_intrepid.model.compile.native.audit import unit_offsets
from pymc_intrepid.model.density import Density

QUIET = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
FALLS_BACK = r"PyTensor gives .* about [\d,]+ µs"


@pytest.fixture
def faulty(monkeypatch):
    """In native code `abs` does nothing. PyTensor's own function is in Python, which compiles quickly."""
    monkeypatch.setitem(scalars._INTRINSICS, "Abs", "canonicalize")
    get_mode = compiler.get_mode
    monkeypatch.setattr(compiler, "get_mode", lambda mode: get_mode(mode or Mode("py", "fast_compile")))
    return 1 + uuid.uuid4().int % 10**6 / 10**15  # So that no other run finds this code in the cache.


def test_new_data_are_audited(faulty):
    with pm.Model() as model:
        pm.Potential("T", faulty * abs(pm.Flat("x") + pm.Data("shift", 100.0)))
        density = Density(model)
        density.bind()
        pm.set_data({"shift": -100.0})
    with pytest.warns(UserWarning, match=FALLS_BACK) as said:
        bindings = [density.bind(), density.bind()]
    assert len(said) == 1
    assert [log_densities(x.target, np.zeros((1, 1)))[0] for x in bindings] == pytest.approx([100, 100])


@pytest.mark.parametrize("sample", [pm.sample, intrepid.sample], ids=["pm.sample", "intrepid.sample"])
def test_each_mode_is_audited_and_the_search_is_made_again(faulty, sample):
    with pm.Model():
        x = pm.Normal("x", 0, 10)
        # The fault puts the mode at 16.
        pm.Potential("T", -50 * (x - 12 + faulty * (abs(10 - x) - (10 - x)) - 4) ** 2)
        with pytest.warns(UserWarning, match=FALLS_BACK) as said:
            draws = sample(100, step=intrepid.IntrepidMetropolis(scouts=8, transitions=3), **QUIET).posterior[
                "x"
            ]
    assert sum("PyTensor gives" in str(warning.message) for warning in said) == 1
    assert abs(draws - 12).max() < 0.2  # Six standard deviations.


def test_a_graph_that_overflows_as_written_raises_no_alarm(monkeypatch):
    with pm.Model() as model:
        pm.Potential("T", pt.log(pt.sigmoid(pm.Normal("x"))))
    binding = Density(model).bind()
    monkeypatch.delattr(compiler, "_with_pytensor")
    audit(binding, np.array([[-1000.0]]))
    assert log_densities(binding.target, np.array([[-1000.0]]))[0] == pytest.approx(-501_000.919)


def interpolated_sine(x, dtype="float64"):
    """Wide kernels with huge weights of either sign, whose sum keeps few of its digits."""
    knots, ridge = np.linspace(-4, 4, 200), 1e4 * np.finfo(dtype).eps
    weights = np.linalg.solve(
        np.exp(-((knots[:, None] - knots) ** 2) / 400) + ridge * np.eye(200), np.sin(knots)
    )
    kernels = pt.exp(-((x - knots.astype(dtype)) ** 2) / 400)
    return (pm.Data("weights", weights.astype(dtype)) * kernels).sum(acc_dtype=dtype)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_terms_that_cancel_raise_no_alarm(dtype):
    with pytensor.config.change_flags(floatX=dtype):
        with pm.Model() as model:
            pm.Normal("y", interpolated_sine(pm.Normal("x"), dtype), 0.1, observed=0.5)
        density = Density(model)
        audit(density.bind(), np.linspace(-1, 1, 41)[:, None], lambda x: 0.1 * unit_offsets(x))
    assert not density.compiled.fell_back


def test_a_fault_is_seen_beside_terms_that_cancel(faulty):
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("T", interpolated_sine(x) + faulty * abs(x + 100))
    with pytest.raises(MismatchError):
        audit(Density(model).bind(), np.array([[-100.1]]))


@pytest.mark.parametrize(("centre", "scale"), [(-1e3, 1e-4), (-1e-12, 1e-13), (-1e12, 1e6)])
def test_a_fault_is_seen_in_a_peak_of_any_scale(faulty, centre, scale):
    with pm.Model() as model:
        x = pm.Flat("x", initval=100.0)
        pm.Potential("T", faulty * abs(x - centre) / scale)
    with pytest.raises(MismatchError):
        audit(Density(model).bind(), np.array([[centre - scale]]), lambda x: scale * unit_offsets(x))


@pytest.mark.parametrize(("dtype", "width"), [("float64", 1e-7), ("float32", 3e-3)])
def test_a_fault_is_seen_on_a_slanting_ridge(faulty, dtype, width):
    with pm.Model():
        x, z = pm.Normal("x", 0, 10), pm.Normal("z", 0, 10)
        across = (x - z) / width + faulty * (abs(10 - x) - (10 - x)) * 0.15
        pm.Potential("T", -((x - 20) ** 2 + across**2) / 2 - 1e-3 * pt.exp(x.astype(dtype) / 100))
        with pytest.warns(UserWarning, match=FALLS_BACK):
            intrepid.sample(20, step=intrepid.IntrepidMetropolis(scouts=8, transitions=3), **QUIET)
