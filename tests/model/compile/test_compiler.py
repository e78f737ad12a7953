import multiprocessing
import sys
import uuid
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy
from pytensor.compile.ops import wrap_py
from scipy import stats

from pymc_intrepid.kernels.target import log_densities
from pymc_intrepid.model.compile import compiler
from pymc_intrepid.model.compile.native import scalars
from pymc_intrepid.model.compile.native.scalars import UnsupportedError
from pymc_intrepid.model.compile.program import GRADIENT, LIKELIHOOD, Program
from pymc_intrepid.model.density import Density


def density_with(potential, **options):
    with pm.Model() as model:
        pm.Potential("term", potential(pm.Flat("x", shape=2)))
    return Density(model, **options)


def at_ones(density):
    binding = density.bind()
    return log_densities(binding.target, np.ones((1, 2)))[0]


def test_wrong_native_code_is_neither_used_nor_cached(monkeypatch):
    factor = 1 + uuid.uuid4().int % 10**9 / 10**9  # So that no earlier run has cached this graph.
    with monkeypatch.context() as patch:
        patch.setitem(scalars._INTRINSICS, "Sin", "cos")
        density = density_with(lambda x: factor * pt.sin(x[0]))
    assert at_ones(density) == pytest.approx(factor * np.sin(1))
    compiler._RECENT.clear()
    assert at_ones(Density(density.model)) == pytest.approx(factor * np.sin(1))


def test_audited_code_is_cached_and_a_wrong_gradient_fails(monkeypatch):
    density = density_with(lambda x: pt.sin(x[1]))
    program = density.compiled.programs[LIKELIHOOD]
    assert compiler._loaded(program.fingerprint) is not None
    monkeypatch.setitem(scalars._INTRINSICS, "Cos", "sin")
    compiler.compile_natively(program, None)
    with pytest.raises(UnsupportedError, match="agree"):
        compiler.compile_natively(Program(density, GRADIENT, density.terms[1]), None)


def _noisy_simulation(observed):
    with pm.Model() as model:
        predicted = wrap_py([pt.dvector], [pt.dvector])(lambda x: x**2)(pm.Flat("x", shape=2))
        pm.Normal("y", predicted, pm.Data("noise", 0.2), observed=observed)
    binding = Density(model).bind()
    return log_densities(binding.target, np.random.default_rng(0).normal(size=(200, 2)))


@pytest.mark.skipif(sys.platform != "linux", reason="It forks.")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_the_process_that_compiles_a_model_rounds_like_one_that_loads_it():
    observed = [1.0, uuid.uuid4().int % 10**9 / 10**9]  # So that no earlier run has cached this graph.
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        compiled = pool.submit(_noisy_simulation, observed).result()
    np.testing.assert_array_equal(_noisy_simulation(observed), compiled)


def test_an_index_that_is_out_of_range_from_the_start_raises():
    index = pytensor.shared(np.array([0, 2]))
    with pytest.raises(IndexError):
        at_ones(density_with(lambda x: x[index].sum()))


def test_code_that_was_never_seen_finite_is_not_trusted():
    allowed = pytensor.shared(np.inf)
    density = density_with(lambda x: pt.switch(x[0] < allowed, x[1], -np.inf))
    allowed.set_value(-np.inf)
    with pytest.raises(UnsupportedError, match="agree"):
        compiler.compile_natively(density.compiled.programs[LIKELIHOOD], None)


def test_a_loop_gives_the_right_value_and_checks_its_indices():
    index = pytensor.shared(np.array([0, 1]))

    def looped(x):
        def step(total, x, index):
            return 0.5 * total + (total * x[index]).sum()

        start = np.float64(1)
        return pytensor.scan(step, None, [start], [x, index], n_steps=3, return_updates=False)[-1]

    density = density_with(looped)
    assert at_ones(density) == pytest.approx(2.5**3)
    index.set_value(np.array([0, 2]))
    with pytest.raises(IndexError):
        at_ones(density)


def test_a_constant_index_out_of_range_is_refused():
    with pytest.raises(IndexError, match="out of bounds"):
        _ = density_with(lambda x: x[np.array([0, 7, 1])].sum()).call_cost


@pytest.mark.parametrize("options", [{"mode": "FAST_COMPILE"}, {"mode": None}])
@pytest.mark.filterwarnings("error")
def test_compile_kwargs(options):
    density = density_with(lambda x: pm.logp(pm.Normal.dist(0, 2), x), compile_kwargs=options)
    assert at_ones(density) == pytest.approx(2 * stats.norm.logpdf(1, 0, 2))
    assert density.compiled.through_python == bool(options["mode"])


def test_code_for_a_lapack_of_32_bit_integers_is_neither_written_nor_loaded_for_one_of_64(monkeypatch):
    def log_determinant(x):
        return 2 * pt.log(pt.diag(pt.linalg.cholesky(np.eye(20) + x[0] * np.ones((20, 20))))).sum()

    narrow = density_with(log_determinant).compiled.programs[LIKELIHOOD]
    compiler.compile_natively(narrow, None)
    monkeypatch.setitem(scipy.show_config("dicts")["Build Dependencies"]["blas"], "cython blas ilp64", True)
    density = density_with(log_determinant, compile_kwargs={"mode": "FAST_COMPILE"})
    assert density.compiled.programs[LIKELIHOOD].fingerprint != narrow.fingerprint
    with pytest.raises(UnsupportedError, match="64-bit"):
        compiler.compile_natively(density.compiled.programs[LIKELIHOOD], None)
