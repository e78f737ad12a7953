"""The libraries' private names: that this version has them all, and what happens in one that does not."""

import inspect
import pkgutil
import re
import subprocess
import sys
import warnings
from pathlib import Path

import cloudpickle
import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile import ops
from scipy import stats

import pymc_intrepid
from pymc_intrepid.base import internals
from pymc_intrepid.kernels.target import MODEL_SIGNATURE, log_densities
from pymc_intrepid.model.compile import compiler
from pymc_intrepid.model.density import Density
from tests.models.sampling import assert_mean, sample

PACKAGE = Path(pymc_intrepid.__file__).parent
SOURCES = {path: path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
PRIVATE_NAMES = sorted(
    {name for text in SOURCES.values() for name in re.findall(r'private\(\s*"(.+?)"', text)}
)
POSITIONS = np.random.default_rng(0).normal(size=(5, 2))

# The libraries need their own names, so each is put back once the package has been imported.
WITHOUT_NAMES = """
import pkgutil, sys, pymc, pytest
with pytest.MonkeyPatch.context() as patch:
    for module, _, name in (argument.partition(":") for argument in sys.argv[2:]):
        owner, _, name = name.rpartition(".")
        patch.delattr(pkgutil.resolve_name(f"{module}:{owner}"), name)
    import pymc_intrepid
from tests.base import test_internals
getattr(test_internals, sys.argv[1])(sys.argv[2:])
"""


def run_without(names, check):
    command = [sys.executable, "-c", WITHOUT_NAMES, check.__name__, *names]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.fixture
def unwarned(monkeypatch):
    """Forget what was missing and what was compiled, both before the test and after it."""
    monkeypatch.setattr(internals, "_missing", {})
    monkeypatch.setattr(compiler, "_RECENT", type(compiler._RECENT)())


def our_warnings(caught):
    return [str(x.message) for x in caught if x.category is UserWarning]


def checked_densities(square=lambda x: x**2):
    """Two models' densities, found to be right, and the warnings that they gave between them."""
    densities = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        for noise in (0.5, 2.0):
            with pm.Model() as model:
                x = pm.Normal("x", shape=2)
                pm.Normal("y", square(x)[[1, 0, 1]], noise, observed=[1.0, 2.0, 3.0])
            densities.append(Density(model))
            binding = densities[-1].bind()
            expected = stats.norm.logpdf([1, 2, 3], POSITIONS[:, [1, 0, 1]] ** 2, noise).sum(1)
            expected += stats.norm.logpdf(POSITIONS).sum(1)
            np.testing.assert_allclose(log_densities(binding.target, POSITIONS), expected, rtol=1e-7)
    return densities, our_warnings(caught)


def assert_left_to_pytensor(name, square=lambda x: x**2):
    densities, (warning,) = checked_densities(square)
    assert all(density.compiled.through_python for density in densities)
    assert name in warning and "PyTensor's own function" in warning and "Upgrade" in warning
    return densities[0]


def boxed_square(x):
    return ops.wrap_py([pt.dvector], [pt.dvector])(lambda x: x**2)(x)


def test_this_version_lacks_nothing():
    """If this fails, the sampler is slow on the installed versions. Mend `internals.py`."""
    from pymc_intrepid.model.compile import numba_source  # noqa: F401

    assert checked_densities()[1] == []
    doubled = numba.njit("float64(float64)")(lambda x: 2 * x)
    assert internals.without_dispatch(doubled)(2.0) == 4.0
    assert internals._missing == {}


def test_no_other_module_reaches_into_numba_or_pytensor():
    private = re.compile(
        r"numba\.core(?! import cgutils)|link\.numba\.cache|\.call_conv|_FromFunctionOp|config\._"
    )
    assert [path.name for path, text in SOURCES.items() if private.search(text)] == ["internals.py"]


def check_sampling_through_pytensor(names):
    with warnings.catch_warnings(record=True, action="always") as caught:
        with pm.Model() as model:
            x, z = pm.Normal("x", 0.3), pm.Bernoulli("z", 0.2, shape=3)
            pm.Normal("y", x**2, 0.1, observed=2.0)
            pm.Normal("w", z[1:], 1, observed=[1.0, 1.0])
        draws = sample(model).posterior
    (warning,) = our_warnings(caught)
    assert all(name in warning for name in names) and "PyTensor's own function" in warning
    grid = np.linspace(-3, 3, 6001)
    weights = stats.norm.pdf(grid, 0.3) * stats.norm.pdf(2, grid**2, 0.1)
    assert_mean(draws["x"], grid @ weights / weights.sum())
    assert_mean(draws["z"], [0.2, *[0.2 / (0.2 + 0.8 * np.exp(-0.5))] * 2])
    assert all(density.compiled.through_python for density in checked_densities(boxed_square)[0])


def test_names_that_modules_import_from_pymc_and_pytensor_can_be_missing():
    names = [name for name in PRIVATE_NAMES if re.match(r"(pymc|pytensor)\.", name)]
    assert len(names) >= 7
    run_without(names, check_sampling_through_pytensor)


def check_native_code_without_a_cache(names):
    densities, (warning,) = checked_densities()
    assert not any(density.compiled.through_python for density in densities)
    assert all(re.split("[.:]", name)[-1] in warning for name in names) and "takes longer" in warning
    assert compiler._loaded(densities[0].compiled.programs[0].fingerprint) is None


@pytest.mark.parametrize(
    "names",
    [
        [name for name in PRIVATE_NAMES if name.startswith("numba.")],
        [
            "numba.core.caching:CacheImpl.get_filename_base",
            "numba.core.codegen:CPUCodeLibrary._finalize_final_module",
        ],
    ],
    ids=["classes", "methods"],
)
def test_names_of_numba_that_save_time_can_be_missing(names):
    run_without(names, check_native_code_without_a_cache)


def test_pytensors_compiler_of_source_can_be_missing(unwarned, monkeypatch):
    checked_densities(boxed_square)  # PyTensor's own modules import the name, once.
    compiler._RECENT.clear()
    monkeypatch.delattr("pytensor.link.numba.cache.compile_numba_function_src")
    assert_left_to_pytensor("compile_numba_function_src")


def test_a_helper_of_pytensors_numba_backend_can_be_missing(unwarned, monkeypatch):
    monkeypatch.delattr("pytensor.link.numba.dispatch.basic.register_funcify_and_cache_key")
    monkeypatch.delitem(sys.modules, "pymc_intrepid.model.compile.numba_source", raising=False)
    with pytensor.config.change_flags(numba__cache=False):
        assert_left_to_pytensor("register_funcify_and_cache_key", boxed_square)


def test_pytensors_table_of_settings_can_be_missing(unwarned, monkeypatch):
    resolve = pkgutil.resolve_name
    monkeypatch.setattr(pkgutil, "resolve_name", lambda name: resolve(name.replace("_var_dict", "_gone")))
    assert_left_to_pytensor("_config_var_dict")


def test_a_wrapped_function_can_be_kept_under_another_name(unwarned, monkeypatch):
    namespace = dict(vars(ops))
    exec(inspect.getsource(ops.FromFunctionOp).replace("self.__fn", "self._function"), namespace)
    for name, method in inspect.getmembers(namespace["FromFunctionOp"], inspect.isfunction):
        if name in vars(ops.FromFunctionOp):
            monkeypatch.setattr(ops.FromFunctionOp, name, method)
    density = assert_left_to_pytensor("_FromFunctionOp__fn", boxed_square)
    original, copy = density.bind(), cloudpickle.loads(cloudpickle.dumps(density)).bind()
    np.testing.assert_array_equal(
        log_densities(copy.target, POSITIONS), log_densities(original.target, POSITIONS)
    )


def test_without_numbas_calling_convention_the_error_names_it(unwarned, monkeypatch):
    function = numba.njit(lambda position, data, out: 0.0)
    function.compile(MODEL_SIGNATURE)
    monkeypatch.delattr("numba.core.callconv.CPUCallConv.call_function")
    with pytest.raises(RuntimeError, match=r"call_conv\.call_function.*Upgrade"):
        internals.machine_address(function, MODEL_SIGNATURE)
