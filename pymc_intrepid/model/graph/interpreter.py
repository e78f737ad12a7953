"""Evaluates a PyTensor graph with NumPy, for many rows at once and with nothing to compile.

Every value has a leading axis of rows, of length 1 if it is the same in all. Common Ops work on all rows
together; any other is run by its own `perform`, row by row.
"""

import functools
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape
from pytensor.tensor.type import DenseTensorType

from pymc_intrepid.base.internals import c_compiler_hidden
from pymc_intrepid.model.graph.backends import numba_is_default, outgrows_its_type, with_portable_division
from pymc_intrepid.model.graph.traversal import (
    branches,
    is_conditional,
    is_from_a_library,
    unconditional_nodes,
)

# PyTensor's flags and Python's warning filters are global, so whoever changes them holds this.
PYTENSOR_LOCK = threading.RLock()

_FEWEST_ROWS = 32
_UFUNCS = {ps.Add: np.add, ps.Mul: np.multiply}


@contextmanager
def without_c_compiler() -> Iterator[None]:
    """Hides the C compiler, on which PyTensor 2 would spend seconds to find BLAS or to fold a constant."""
    with PYTENSOR_LOCK, c_compiler_hidden(pytensor.config):
        yield


def is_named_tensor(variable: Any) -> bool:
    """Whether it belongs to `pymc.dims`, which is costly to import just to ask."""
    return hasattr(variable.type, "dims")


def plain_tensors(outputs: Sequence[Any]) -> list[Any]:
    """The same graphs, on the same inputs, without operations on named dimensions."""
    if not any(map(is_named_tensor, ancestors(outputs))):
        return list(outputs)
    outputs = [output.values if is_named_tensor(output) else output for output in outputs]
    return list(rewrite_graph(clone_replace(outputs), include=("lower_xtensor",)))


def parameter_rewrite(check_bounds: bool) -> str:
    """The rewrite by which PyMC turns an invalid parameter into -inf, or drops the check."""
    return "local_check_parameter_to_ninf_switch" if check_bounds else "local_remove_check_parameter"


def stabilised(graphs: Sequence[Any], check_bounds: bool) -> list[Any]:
    """The graphs after PyTensor's rewrites, without which such expressions as `logsumexp` overflow."""
    if not graphs:
        return []
    rewrites = ("canonicalize", "stabilize", parameter_rewrite(check_bounds))
    with without_c_compiler():
        return list(rewrite_graph(clone_replace(plain_tensors(graphs)), rewrites))


def stored_value(variable: Any) -> Any:
    """The data of a constant or a shared variable, not a copy."""
    return variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)


def is_sparse(variable: Any) -> bool:
    return hasattr(variable.type, "format")


def data_form(variable: Any) -> Any:
    """All that compiled code assumes about a shared variable's value."""
    value = stored_value(variable)
    if is_sparse(variable):
        return value.shape, len(value.data)
    return np.shape(value) if isinstance(value, np.ndarray) else None


def perform(node: Any, inputs: Sequence[Any]) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(inputs), storage)
    return [cell[0] for cell in storage]


def prepared(node: Any, op: Any = None) -> Any:
    """A private copy of a node, ready for `perform`. Preparing leaves things on it that do not pickle."""
    inputs = [x if isinstance(x, Constant) else x.type() for x in node.inputs]
    node = Apply(op or node.op, inputs, [output.type() for output in node.outputs])
    node.op.prepare_node(node, None, None, "py")
    return node


def cached_for_library_ops(function: Callable[..., Any]) -> Callable[..., Any]:
    """Caches a function of an Op, unless that is a user's: those compare equal even if their states differ."""
    cached = functools.lru_cache(maxsize=512)(function)
    return lambda op, *rest: (cached if is_from_a_library(op) else function)(op, *rest)


@cached_for_library_ops
def _vector_node(scalar_op: Any, dtypes: tuple[str, ...]) -> Any:
    return prepared(Elemwise(scalar_op).make_node(*(pt.vector(dtype=dtype) for dtype in dtypes)))


def _elementwise(node: Any, inputs: Sequence[Any]) -> list[Any]:
    scalar_op, dtype = node.op.scalar_op, node.outputs[0].dtype
    if type(scalar_op) in _UFUNCS:
        return [functools.reduce(functools.partial(_UFUNCS[type(scalar_op)], dtype=dtype), inputs)]
    shape = np.broadcast_shapes(*map(np.shape, inputs))
    inputs = [np.broadcast_to(x, shape) for x in inputs]  # Unlike broadcast_arrays, it takes frozen arrays.
    if isinstance(scalar_op, ps.Cast | ps.Second | ps.Identity):
        return [inputs[-1].astype(dtype)]
    flat_node = _vector_node(scalar_op, tuple(variable.dtype for variable in node.inputs))
    return [flat.reshape(inputs[0].shape) for flat in perform(flat_node, [x.ravel() for x in inputs])]


def _stacked(variable: Any, rows: list[Any]) -> Any:
    if isinstance(variable.type, DenseTensorType) and len({np.shape(row) for row in rows}) == 1:
        return np.asarray(rows[0], variable.dtype)[None] if len(rows) == 1 else np.array(rows, variable.dtype)
    return rows


def _rows_of(value: Any, rows: Any) -> Any:
    if len(value) == 1:
        return value
    return value[rows] if isinstance(value, np.ndarray) else [value[row] for row in rows]


class Interpreter:
    """Evaluates graphs for `rows` rows. Random variables are drawn from `rng`, not from their own generators."""

    def __init__(self, rows: int = 1, rng: np.random.Generator | None = None) -> None:
        self.rows = rows
        self.rng = np.random.default_rng(0) if rng is None else rng
        self.largest = 1  # The most elements that one row of any value has had.

    def run(self, outputs: Sequence[Any], known: dict[Any, Any]) -> list[Any]:
        """The outputs' rows. What is computed on the way is added to `known`."""
        with PYTENSOR_LOCK, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return self._run(outputs, known)

    def _run(self, outputs: Sequence[Any], known: dict[Any, Any]) -> list[Any]:
        for node in unconditional_nodes(outputs, known):
            if is_conditional(node.op):
                results = self._choose(node, known)
            else:
                results = self.apply(node, [self._value(variable, known) for variable in node.inputs])
            for variable, result in zip(node.outputs, results, strict=True):
                known.setdefault(variable, result)
                if isinstance(result, np.ndarray) and (len(result) > 1 or self.rows == 1):
                    self.largest = max(self.largest, result[0].size)
        return [self._value(output, known) for output in outputs]

    def _choose(self, node: Any, known: dict[Any, Any]) -> list[Any]:
        """The results of an `ifelse`, with each branch evaluated for the rows that take it."""
        holds = np.asarray(self._value(node.inputs[0], known), bool)
        if holds.all() or not holds.any():
            return self._run(branches(node)[0 if holds.all() else 1], known)
        results: list[list[Any]] = [[None] * len(holds) for _ in node.outputs]
        for outputs, rows in zip(branches(node), map(np.flatnonzero, (holds, ~holds)), strict=True):
            taken = {variable: _rows_of(value, rows) for variable, value in known.items()}
            for result, value in zip(results, self._run(outputs, taken), strict=True):
                for index, row in enumerate(rows):
                    result[row] = value[index % len(value)]
        return list(map(_stacked, node.outputs, results))

    def _value(self, variable: Any, known: dict[Any, Any]) -> Any:
        if variable in known:
            return known[variable]
        value = stored_value(variable)
        return value[None] if isinstance(value, np.ndarray) else [value]

    def apply(self, node: Any, inputs: Sequence[Any]) -> list[Any]:
        op = node.op
        if isinstance(op, OpFromGraph):
            return self._run(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
        if isinstance(op, RandomVariable) and len(inputs[1]) == 1 and not any(map(is_sparse, node.inputs)):
            return [inputs[0], self._draw(node, inputs[1][0], inputs[2:])]
        if type(op).__name__ in ("TensorFromXTensor", "XTensorFromTensor"):
            return list(inputs)
        if getattr(op, "can_be_replaced_by_ninf", False):
            valid = functools.reduce(np.logical_and, inputs[1:])
            return [np.where(np.reshape(valid, (-1, *[1] * (np.ndim(inputs[0]) - 1))), inputs[0], -np.inf)]
        if all(isinstance(value, np.ndarray) for value in inputs):
            if isinstance(op, Elemwise):
                return _elementwise(node, inputs)
            if outgrows_its_type(node) and numba_is_default():
                return [(np.cumsum if op.mode == "add" else np.cumprod)(inputs[0], axis=1)]
            if isinstance(op, Shape):
                return [np.array([inputs[0].shape[1:]], np.int64)]
            if isinstance(op, DimShuffle):
                moved = inputs[0].transpose(0, *(axis + 1 for axis in (*op.shuffle, *op.drop)))
                shape = (1 if axis == "x" else inputs[0].shape[axis + 1] for axis in op.new_order)
                return [moved.reshape(len(moved), *shape)]
            if isinstance(op, CAReduce) and type(op.scalar_op) in _UFUNCS:
                # A scalar may be summed along axis 0, as in PyMC's CAR.
                axes = [axis for axis in range(node.inputs[0].ndim) if op.axis is None or axis in op.axis]
                reduce = _UFUNCS[type(op.scalar_op)].reduce
                return [reduce(inputs[0], tuple(axis + 1 for axis in axes), node.outputs[0].dtype)]
        if isinstance(op, HasInnerGraph):
            with without_c_compiler(), pytensor.config.change_flags(mode="FAST_COMPILE"):
                return self._row_by_row(prepared(node, op.clone()), inputs)
        return self._row_by_row(prepared(node), inputs)

    def _row_by_row(self, node: Any, inputs: Sequence[Any]) -> list[Any]:
        random = [isinstance(variable.type, RandomType) for variable in node.inputs]
        count = self.rows if any(random) else max(map(len, inputs), default=1)
        columns = []
        for value, is_random in zip(inputs, random, strict=True):
            rows = [value[row, ...] for row in range(len(value))] if isinstance(value, np.ndarray) else value
            columns.append(self.rng.spawn(count) if is_random else rows * (count // len(rows)))
        results = [perform(node, [column[row] for column in columns]) for row in range(count)]
        return [
            _stacked(output, [row[index] for row in results]) for index, output in enumerate(node.outputs)
        ]

    def _draw(self, node: Any, size: Any, parameters: Sequence[Any]) -> Any:
        op = node.op
        batches = [
            value.shape[1 : value.ndim - core]
            for value, core in zip(parameters, op.ndims_params, strict=True)
        ]
        size = np.broadcast_shapes(*batches) if size is None else tuple(map(int, size))
        # A user's own generator may not expect an extra axis.
        if type(op).__module__.startswith("pytensor.") or (
            type(op).__module__.startswith("pymc.") and op.ndim_supp == 0 and not hasattr(op, "_random_fn")
        ):
            aligned = [
                np.expand_dims(value, tuple(range(1, 1 + len(size) - len(batch))))
                for value, batch in zip(parameters, batches, strict=True)
            ]
            try:
                return np.asarray(op.rng_fn(self.rng, *aligned, (self.rows, *size)), node.outputs[1].dtype)
            except (ValueError, np.linalg.LinAlgError):
                pass  # One row's parameters may be invalid, which should not spoil the others.
        draws: dict[int, Any] = {}
        failure: Exception = ValueError()
        for row in range(self.rows):
            try:
                draws[row] = op.rng_fn(self.rng, *(x[row % len(x), ...] for x in parameters), size or None)
            except (ValueError, np.linalg.LinAlgError) as error:
                failure = error
        if not draws:
            raise failure
        missing = np.full(np.shape(next(iter(draws.values()))), np.nan)
        return np.array([draws.get(row, missing) for row in range(self.rows)]).astype(node.outputs[1].dtype)


# For each graph that has been evaluated, the most elements that one row of any value had.
_LARGEST = weakref.WeakKeyDictionary[Any, int]()


def evaluate_rows(
    outputs: Sequence[Any],
    rows: Mapping[Any, Any],
    constants: Mapping[Any, Any] | None = None,
    rng: np.random.Generator | None = None,
    work: float = np.inf,
) -> list[Any]:
    """Each output for each of the inputs' rows, in batches small enough for memory.

    If the rows times the size of the largest intermediate value exceed `work`, later rows are left out.
    """
    count = len(next(iter(rows.values())))
    fixed = {variable: np.asarray(value)[None] for variable, value in (constants or {}).items()}
    graphs, batches, start, step = with_portable_division(plain_tensors(outputs)), [], 0, 2
    if rng is None and work == np.inf:  # Or the result would depend on what was evaluated before.
        step = int(np.clip(2**20 // max((_LARGEST.get(x, 2**20) for x in outputs), default=1), 2, 64))
    while start < count:
        interpreter = Interpreter(min(step, count - start), rng)
        given = fixed | {
            variable: value[start : start + interpreter.rows] for variable, value in rows.items()
        }
        results = interpreter.run(graphs, given)
        _LARGEST.update(dict.fromkeys(outputs, interpreter.largest))
        batches.append([np.broadcast_to(x, (interpreter.rows, *x.shape[1:])) for x in results])
        start, step = start + interpreter.rows, max(2, 2**20 // interpreter.largest)
        count = int(min(count, max(_FEWEST_ROWS, work / interpreter.largest)))
    return [np.concatenate(parts) for parts in zip(*batches, strict=True)]
