"""A digest that identifies a graph before PyTensor rewrites it, so that a cached model skips the rewrites.

A stale cache would be a silent wrong answer. So only what is known for certain is described, and a graph
that holds anything else has no fingerprint.
"""

import dataclasses
import functools
import hashlib
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import pymc
import pytensor
import scipy.sparse
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.graph.type import Type
from pytensor.scalar import Composite, ScalarOp, ScalarType
from pytensor.scan.op import Scan

from pymc_intrepid.base.sources import source_digest
from pymc_intrepid.model.graph.backends import numba_is_default
from pymc_intrepid.model.graph.black_box import has_own_numba_form, is_known

_FLAGS = ("floatX", "cast_policy", "numba__fastmath", "optimizer_excluding", "optimizer_including")
# Rewrites note under these names what they have read from a constant's data, so compiling would change its digest.
_NOTES = ("is_", "unique_indices")
_PLAIN = (bool, int, float, str, type(None), type(Ellipsis), np.generic, np.dtype)


class _UnknownError(Exception):
    """Something in the graph cannot be identified."""


@functools.cache
def _software() -> str:
    versions = [library.__version__ for library in (pymc, pytensor, numba, llvmlite, np, scipy)]
    return f"{versions}{sys.version}{source_digest([Path(__file__).with_name('compiler.py')])}"


def _class_name(kind: type) -> str:
    if not is_known(kind):
        raise _UnknownError
    return f"{kind.__module__}.{kind.__qualname__}"


def _described(value: Any) -> Any:
    if isinstance(value, _PLAIN):
        return repr(value) if not isinstance(value, np.generic) else _described(np.asarray(value))
    if isinstance(value, tuple | list):
        return [_described(item) for item in value]
    if isinstance(value, np.ndarray) and type(value) is np.ndarray and not value.dtype.hasobject:
        return value.dtype.str, value.shape, hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
    if isinstance(value, Op):
        return _described_op(value)
    if isinstance(value, Type):
        names = ("dtype",) if isinstance(value, ScalarType) else getattr(value, "__props__", ())
        return _class_name(type(value)), [_described(getattr(value, name)) for name in names]
    if isinstance(value, slice):
        return "slice", _described((value.start, value.stop, value.step))
    if isinstance(value, Mapping):
        return "mapping", sorted(map(repr, _described(list(value.items()))))
    if isinstance(value, type):
        return _class_name(value)
    if scipy.sparse.issparse(value) and value.format in ("csr", "csc"):
        return _described((value.format, value.shape, value.data, value.indices, value.indptr))
    if dataclasses.is_dataclass(value):
        return _class_name(type(value)), _described(
            [getattr(value, x.name) for x in dataclasses.fields(value)]
        )
    raise _UnknownError


def _described_inner_graph(op: Any) -> str:
    return _described_graph(op.fgraph.outputs, {variable: n for n, variable in enumerate(op.fgraph.inputs)})


def _described_op(op: Any) -> Any:
    if isinstance(op, OpFromGraph) and not is_known(type(op)) and not has_own_numba_form(op):
        return _described_inner_graph(op)
    name = _class_name(type(op))
    if isinstance(op, OpFromGraph | Scan | Composite):
        inner = _described_inner_graph(op)
        settings = (op.info, op.truncate_gradient) if isinstance(op, Scan) else ()
        return name, inner, _described((settings, [getattr(op, key) for key in getattr(op, "__props__", ())]))
    if hasattr(op, "fgraph"):
        raise _UnknownError
    if hasattr(op, "__props__"):  # PyTensor itself merges Ops whose properties are equal.
        return name, [_described(getattr(op, key)) for key in op.__props__]
    if isinstance(op, ScalarOp):  # Its choice of output type shows in the node's outputs.
        state = {key: value for key, value in vars(op).items() if key != "output_types_preference"}
        return name, _described(state)
    return name, _described(vars(op))


def _described_graph(outputs: Sequence[Any], inputs: Mapping[Any, Any]) -> str:
    digest = hashlib.sha256()
    numbers: dict[Any, int] = {}

    def number(variable: Any, origin: Any = None) -> int:
        if variable not in numbers:
            if variable in inputs:
                origin = "input", _described(inputs[variable])
            elif isinstance(variable, Constant):
                origin = "constant", _described(variable.data)
            elif origin is None:
                raise _UnknownError
            # Some rewrites trust hints such as `lower_triangular`.
            hints = sorted(item for item in vars(variable.tag).items() if isinstance(item[1], bool))
            if isinstance(variable, Constant):
                hints = [hint for hint in hints if not hint[0].startswith(_NOTES)]
            digest.update(repr((origin, _described(variable.type), hints)).encode())
            numbers[variable] = len(numbers)
        return numbers[variable]

    for node in toposort(outputs, blockers=list(inputs)):
        digest.update(repr((_described_op(node.op), [number(variable) for variable in node.inputs])).encode())
        for output in node.outputs:
            number(output, "result")
    digest.update(repr([number(output) for output in outputs]).encode())
    return digest.hexdigest()


def fingerprint(outputs: Sequence[Any], inputs: Mapping[Any, Any], settings: Any) -> str | None:
    """A key for the graphs' code, or None. `inputs` says where each is read, and `settings` holds all else."""
    flags = [getattr(pytensor.config, flag, None) for flag in _FLAGS] + [numba_is_default()]
    flags.append(scipy.show_config("dicts")["Build Dependencies"]["blas"])  # Builds differ in their integers.
    try:
        text = repr((_software(), flags, _described(settings), _described_graph(outputs, inputs)))
    except (_UnknownError, ImportError, AttributeError):  # The last two, in a version that was not tested.
        return None
    return hashlib.sha256(text.encode()).hexdigest()[:40]
