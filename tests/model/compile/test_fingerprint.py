import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph

from pymc_intrepid.kernels.target import log_densities
from pymc_intrepid.model.compile import compiler
from pymc_intrepid.model.compile.fingerprint import fingerprint
from pymc_intrepid.model.density import Density

LONG = np.arange(5000.0)
VARIANTS = [
    lambda x, y: x - y,
    lambda x, y: y - x,
    lambda x, y: x - x,
    lambda x, y: x * 0.1,
    lambda x, y: x * np.nextafter(0.1, 1),
    lambda x, y: x.sum(axis=0),
    lambda x, y: x.sum(axis=1),
    lambda x, y: x[1:],
    lambda x, y: x[:1],
    lambda x, y: x.astype("int32"),
    lambda x, y: x.astype("int64"),
    lambda x, y: x[0].set(1.0),
    lambda x, y: x[0].inc(1.0),
    lambda x, y: x + LONG,
    lambda x, y: x + np.where(LONG == 2500, 0, LONG),
    lambda x, y: pt.linalg.cholesky(x, lower=True),
    lambda x, y: pt.linalg.cholesky(x, lower=False),
    lambda x, y: OpFromGraph([x], [pt.sin(x)])(y),
    lambda x, y: OpFromGraph([x], [pt.cos(x)])(y),
    lambda x, y: pytensor.scan(pt.sin, outputs_info=[x], n_steps=3, return_updates=False),
    lambda x, y: pytensor.scan(pt.cos, outputs_info=[x], n_steps=3, return_updates=False),
]


def fingerprint_of(variant):
    x, y = pt.matrices("x", "y")
    return fingerprint([variant(x, y)], {x: 0, y: 1}, ())


def test_fingerprints_repeat_and_tell_graphs_apart():
    fingerprints = list(map(fingerprint_of, VARIANTS))
    assert fingerprints == list(map(fingerprint_of, VARIANTS))
    assert len(set(fingerprints) - {None}) == len(VARIANTS)


def test_a_hint_on_a_constant_counts_but_not_what_a_rewrite_has_noted_of_its_data():
    def tagged(**tags):
        vars((constant := pt.constant(np.eye(2))).tag).update(tags)
        return fingerprint_of(lambda x, y: x @ constant)

    assert tagged() == tagged(is_non_negative=True, unique_indices=False) != tagged(lower_triangular=True)


def test_an_op_of_the_users_has_no_fingerprint():
    class Total(pt.math.Sum):
        pass

    assert fingerprint_of(lambda x, y: Total(axis=None)(x)) is None


def test_the_disk_cache_skips_the_rewrites(monkeypatch):
    def values():
        monkeypatch.setattr(compiler, "_RECENT", type(compiler._RECENT)())
        with pm.Model() as model:
            pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=[1, 4])
        binding = Density(model).bind()
        return log_densities(binding.target, np.ones((1, 1)))

    compiled = values()
    monkeypatch.delattr(compiler.Program, "graph")
    assert values() == compiled


class Doubled(OpFromGraph):
    """As another library might define it."""


def gradient_key(op):
    with pm.Model() as model:
        pm.Potential("T", op(pm.Normal("x")))
    return Density(model).compiled._gradient_program.fingerprint


def test_a_nested_graph_is_known_by_its_contents_and_by_its_own_gradient():
    x = pt.dscalar()
    keyword = "pullback" if pytensor.__version__ >= "3" else "lop_overrides"

    def keys():
        own = [{keyword: lambda inputs, outputs, slopes, n=n: [n * slopes[0]]} for n in (2, 3)]
        return [gradient_key(Doubled([x], [2 * x], **options)) for options in own] + [
            gradient_key(Doubled([x], [x + 1]))
        ]

    first = keys()
    assert len(set(first) - {None}) == 3
    assert keys() == first
