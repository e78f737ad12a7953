"""Compiled code on disk: kernels and models share one cache, which nothing that it finds there can break."""

import logging
import uuid
from pathlib import Path

import numba
import numpy as np
import pymc as pm
import pytensor
import pytest
from numba.core.caching import CacheImpl, IndexDataCacheFile

import pymc_intrepid
from pymc_intrepid.base import internals
from pymc_intrepid.base.sources import with_imports
from pymc_intrepid.kernels import jit
from pymc_intrepid.kernels.target import log_densities
from pymc_intrepid.model.compile import compiler
from pymc_intrepid.model.compile.program import LIKELIHOOD
from pymc_intrepid.model.density import Density

PACKAGE = Path(pymc_intrepid.__file__).parent
DAMAGES = {
    "truncated": lambda content: content[: len(content) // 2],
    "empty": lambda content: b"",
    "garbage": lambda content: np.random.default_rng(0).bytes(len(content)),
    # In a data file these bytes are machine code, so the file still unpickles.
    "zeroed": lambda content: content[:300] + bytes(200) + content[500:],
}


class Kernel:
    """Each call stands for a new process, and says whether the code came from the disk."""

    def __init__(self, folder):
        self.folder = folder

    def files(self, pattern="*.nb?"):
        return sorted(self.folder.rglob(pattern))

    def was_cached(self, value=2.5):
        doubled = jit.entry_point(lambda x: 2 * x)
        assert doubled(value) == 2 * value
        return bool(doubled.stats.cache_hits)


class Model:
    """The same for a model's code."""

    def __init__(self):
        self.factor = 1 + uuid.uuid4().int % 10**9 / 10**9  # So that no earlier run has cached this graph.
        with pm.Model() as self.model:
            pm.Potential("term", self.factor * pm.Flat("x"))
        self.key = Density(self.model).compiled.programs[LIKELIHOOD].fingerprint

    def files(self, pattern="*.nb?"):
        return sorted((pytensor.config.base_compiledir / "numba").glob(f"*{self.key}{pattern}"))

    def was_cached(self):
        found = compiler._loaded(self.key) is not None
        compiler._RECENT.clear()
        density = Density(self.model)
        binding = density.bind()
        assert log_densities(binding.target, np.full((1, 1), 3.0))[0] == pytest.approx(3 * self.factor)
        assert not density.compiled.through_python
        return found


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    kernel = Kernel(tmp_path)
    assert not kernel.was_cached()
    return kernel


@pytest.fixture(params=["kernel", "model"])
def code(request):
    return request.getfixturevalue("kernel") if request.param == "kernel" else Model()


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"], ids=["index", "data"])
def test_a_damaged_file_is_compiled_and_cached_again(code, pattern, damage):
    (file,) = code.files(pattern)
    file.write_bytes(DAMAGES[damage](file.read_bytes()))
    assert not code.was_cached()
    assert code.was_cached()


def test_two_kinds_of_processor_share_no_file(code, monkeypatch):
    before = {file: file.read_bytes() for file in code.files()}
    codegen = type(internals._codegen)
    system, _, features = internals._codegen.magic_tuple()
    with monkeypatch.context() as patch:
        patch.setattr(codegen, "magic_tuple", lambda self: (system, "another processor", features))
        assert not code.was_cached()
    assert len(code.files()) == 2 * len(before) == 4
    assert all(file.read_bytes() == content for file, content in before.items())
    assert code.was_cached()


def test_code_for_another_signature_is_not_taken(kernel):
    """Two processes that compile at once can write the same file."""
    kernel.was_cached(3)
    for_floats, for_integers = kernel.files("*.nbc")
    for_floats.write_bytes(for_integers.read_bytes())
    assert not kernel.was_cached(2.5)


def refuse(*arguments):
    raise PermissionError


@pytest.mark.parametrize(
    "obstacle",
    [(CacheImpl, "_locator_classes", []), (IndexDataCacheFile, "save", refuse)],
    ids=["folder", "file"],
)
def test_kernels_compile_in_memory_and_say_so_where_nothing_can_be_written(obstacle, monkeypatch, caplog):
    monkeypatch.setattr(*obstacle)
    jit._announce_compiling.cache_clear()
    with caplog.at_level(logging.INFO, "pymc"):
        assert jit.entry_point(lambda x: 2 * x)(2.0) == 4.0
    assert caplog.text.count("Compiling") == 1


@pytest.mark.parametrize(
    ("root", "needed"),
    [
        ("kernels/atlas.py", ["base/charts.py", "base/internals.py", "kernels/jit.py"]),
        (
            "model/compile/compiler.py",
            ["kernels/target.py", "base/internals.py", "model/compile/native/linear_algebra.py"],
        ),
    ],
)
def test_a_caches_key_covers_what_its_code_imports(root, needed):
    assert {PACKAGE / name for name in needed} <= with_imports([PACKAGE / root])
