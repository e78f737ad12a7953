"""Ops that only Python can run, and how compiled code calls them.

Compiled code knows a black box only by its types and by a handle in the table of data. So the code does
not depend on what the box does, and can be cached.
"""

import functools
import itertools
import math
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cloudpickle
import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import FromFunctionOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.type import DenseTensorType

from pymc_intrepid.base.internals import wrapped_function_parts
from pymc_intrepid.model.graph.forward import Forward
from pymc_intrepid.model.graph.interpreter import perform, prepared, stored_value
from pymc_intrepid.model.graph.traversal import inner_graph, rewritten, unconditional_nodes

_CALLABLES: weakref.WeakValueDictionary[int, Callable[..., Any]] = weakref.WeakValueDictionary()
_HANDLES = itertools.count(1)


def new_handle(function: Callable[..., Any]) -> int:
    """A number by which compiled code can call `function`, for as long as something else holds it."""
    handle = next(_HANDLES)
    _CALLABLES[handle] = function
    return handle


def call_handle(handle: Any, *arguments: Any) -> Any:
    return _CALLABLES[int(handle)](*arguments)


def _core(op: Any) -> Any:
    return op.core_op if isinstance(op, Blockwise) else op.scalar_op if isinstance(op, Elemwise) else op


def needs_python(op: Any) -> bool:
    """Whether an Op from outside PyTensor brings its own Python code and no Numba form."""
    core = _core(op)
    if isinstance(core, FromFunctionOp):
        return True
    if type(core).__module__.startswith("pytensor.") or isinstance(
        core, HasInnerGraph | PythonCall | Forward
    ):
        return False
    if isinstance(op, Elemwise):
        return getattr(core, "nfunc_spec", None) is None and not _has_numba_form(type(core))
    if type(core).perform.__module__.startswith("pytensor."):
        return False
    return not _has_numba_form(type(core))


def _has_numba_form(kind: type) -> bool:
    from pytensor.link.numba.dispatch import numba_funcify  # Slow to import, and seldom needed.
    from pytensor.scalar import ScalarOp

    generic = (numba_funcify.dispatch(object), numba_funcify.dispatch(ScalarOp))
    return numba_funcify.dispatch(kind) not in generic


def all_ops(outputs: Sequence[Any], blockers: Sequence[Any] = ()) -> Iterator[Any]:
    return (node.op for node in all_nodes(outputs, blockers))


def has_black_box(outputs: Sequence[Any]) -> bool:
    """Whether the graph runs a user's code. The helpers of PyMC's distributions do not count."""
    return any(
        needs_python(op) and not type(_core(op)).__module__.startswith("pymc.distributions.")
        for op in all_ops(outputs)
    )


def has_own_numba_form(op: OpFromGraph) -> bool:
    """Whether Numba runs something other than the nested graph."""
    from pytensor.link.numba.dispatch.basic import numba_funcify, numba_funcify_and_cache_key

    return any(
        f.dispatch(type(op)) is not f.dispatch(OpFromGraph)
        for f in (numba_funcify, numba_funcify_and_cache_key)
    )


def is_known(kind: type) -> bool:
    """Whether a class can be known by its name and the versions of the libraries."""
    library = kind.__module__.partition(".")[0] in ("pytensor", "pymc", "numpy", "builtins")
    importable = getattr(sys.modules.get(kind.__module__), kind.__qualname__, None) is kind
    return importable and (library or kind in (PythonCall, Forward))


def has_own_gradient(op: Any) -> bool:
    """Whether a nested graph's gradient is Python code. A fingerprint covers it only once it has been applied."""
    op = getattr(op, "core_op", op)
    overrides = [value for key, value in vars(op).items() if key.endswith("_overrides")]
    return isinstance(op, OpFromGraph) and (
        not is_known(type(op)) or any(value not in (None, "default") for value in overrides)
    )


def _checked_inputs(node: Any) -> list[Any]:
    """The inputs whose values can make the node raise."""
    name = type(node.op).__name__
    if "Subtensor" in name:
        return [x for x in node.inputs[2 if "Inc" in name else 1 :] if not isinstance(x, Constant)]
    if isinstance(node.op, CheckAndRaise):
        return [] if getattr(node.op, "can_be_replaced_by_ninf", False) else node.inputs[1:]
    opaque = needs_python(node.op) or isinstance(node.op, PythonCall)
    return node.inputs if opaque or any(map(_checked_inputs, _inner_nodes(node.op))) else []


def _inner_nodes(op: Any) -> list[Any]:
    has_graph = isinstance(_core(op), HasInnerGraph) and not isinstance(op, Elemwise)
    return list(toposort(_core(op).inner_outputs)) if has_graph else []


def all_nodes(outputs: Sequence[Any], blockers: Sequence[Any] = ()) -> Iterator[Any]:
    """The graph's nodes, with those inside loops and nested graphs."""
    waiting = list(toposort(outputs, blockers=list(blockers)))[::-1]
    while waiting:
        yield (node := waiting.pop())
        waiting += _inner_nodes(node.op)[::-1]


def _guarded_nodes(outputs: Sequence[Any]) -> Iterator[Any]:
    """The nodes that an `ifelse` may keep from running."""
    unconditional = set(unconditional_nodes(outputs))
    for node in toposort(outputs):
        if inner := _inner_nodes(node.op):
            yield from _guarded_nodes(_core(node.op).inner_outputs) if node in unconditional else inner
        if node not in unconditional:
            yield node


def guards_a_failure(outputs: Sequence[Any]) -> bool:
    """Whether an `ifelse` guards something that could raise: a black box, an assertion or an index."""
    return any(map(_checked_inputs, _guarded_nodes(outputs)))


def can_fail_somewhere(graph: Any, variables: Sequence[Any]) -> bool:
    """Whether the values of `variables` decide if the graph raises."""
    varying = set(variables)
    for node in toposort([graph]):
        if varying.intersection(node.inputs) and not type(node.op).__name__.startswith("Shape"):
            varying.update(node.outputs)
            if varying.intersection(_checked_inputs(node)):
                return True
    return False


def guards_a_black_box(outputs: Sequence[Any]) -> bool:
    return any(needs_python(node.op) for node in _guarded_nodes(outputs))


def exposed(outputs: Sequence[Any]) -> list[Any]:
    """The same graphs, with every nested graph that hides a black box written out."""

    def opened(node: Any, inputs: list[Any]) -> list[Any] | None:
        hides = isinstance(node.op, OpFromGraph) and any(map(needs_python, all_ops(node.op.inner_outputs)))
        return exposed(inner_graph(node.op, inputs)) if hides else None

    return rewritten(outputs, opened)


def is_callable_by_handle(node: Any) -> bool:
    return needs_python(node.op) and all(
        isinstance(variable.type, DenseTensorType) for variable in (*node.inputs, *node.outputs)
    )


def _own_name(op: Any) -> str:
    """The user's name for the function or the Op."""
    core = _core(op)
    named = wrapped_function_parts(core)[0] if isinstance(core, FromFunctionOp) else core
    return str(getattr(named, "__name__", type(named).__name__))


class BoxNames:
    """Gives each black box its own name. Unequal ones that share it are numbered, in the order of the graphs."""

    def __init__(self, graphs: Sequence[Any]) -> None:
        self._named: list[tuple[Any, str]] = []
        for graph in graphs:
            for op in filter(needs_python, all_ops([graph])):
                self(op)

    def __call__(self, op: Any) -> str:
        for known, name in self._named:
            if known == op:
                return name
        name = _own_name(op)
        earlier = sum(_own_name(known) == name for known, _ in self._named)
        self._named.append((op, f"{name} ({earlier + 1})" if earlier else name))
        return self._named[-1][1]


class BlackBox:
    """Runs one node's `perform` on copies of its inputs, and gives its results the declared types."""

    def __init__(self, node: Any) -> None:
        self._node, self._outputs = prepared(node), node.outputs
        self.op, self.dtypes = self._node.op, [output.dtype for output in node.outputs]
        self.handle = np.array(new_handle(self), np.int64)

    def __call__(self, *inputs: Any) -> tuple[Any, ...]:
        return tuple(map(self._conformed, self._outputs, self._results([np.array(x) for x in inputs])))

    def intercept(self, stand_in: Callable[..., Any]) -> None:
        """Have compiled code call `stand_in`, which is given what was called until now, and then the inputs."""
        self._stand_in = functools.partial(stand_in, _CALLABLES[int(self.handle)])
        self.handle[...] = new_handle(self._stand_in)

    def _results(self, inputs: list[Any]) -> Sequence[Any]:
        """A result for each output. PyTensor itself would take a list of numbers for a list of outputs."""
        if type(self.op) is not FromFunctionOp:
            return perform(self._node, inputs)
        returned, count = wrapped_function_parts(self.op)[0](*inputs), len(self._outputs)
        several = isinstance(returned, list | tuple)
        if count == 1:
            wrapped = several and len(returned) == 1 and np.ndim(returned[0]) == self._outputs[0].ndim
            return returned if wrapped else [returned]
        if several and len(returned) == count:
            return returned
        if not several and _is_one_nan(np.asarray(returned)):
            return [returned] * count
        raise TypeError(f"{self.op} declares {count} outputs, so it must return that many, not {returned!r}.")

    def _conformed(self, output: Any, result: Any) -> Any:
        if result is None:
            raise TypeError(f"{self.op} gave no result. It must return or store a value for each output.")
        value = np.array(result, output.dtype, order="C")
        if output.ndim and _is_one_nan(value):
            return np.full(_likely_shape(output), np.nan, output.dtype)
        if value.ndim != output.ndim and value.size == 1:
            value = value.reshape((1,) * output.ndim)
        declared = output.type.shape
        if value.ndim != len(declared) or any(
            length not in (None, found) for length, found in zip(declared, value.shape, strict=True)
        ):
            raise TypeError(
                f"{self.op} gave a result of shape {value.shape}, but declares the shape {declared}. "
                "Correct the result or the Op's output types."
            )
        output.tag.likely_shape = value.shape
        return value


def _is_one_nan(value: Any) -> bool:
    return value.size == 1 and value.dtype.kind == "f" and bool(np.isnan(value).all())


def _likely_shape(output: Any) -> tuple[int, ...]:
    """The shape to give the result of a failed call that returned one NaN in place of an array."""
    guess = getattr(output.tag, "likely_shape", (1,) * output.ndim)
    return tuple(found or guessed for found, guessed in zip(output.type.shape, guess, strict=True))


def guess_shapes(node: Any, graphs: Sequence[Any]) -> None:
    """Until a box has given a whole result, expect the shape of the data that it meets element by element."""
    for output in node.outputs:
        alike = [output]
        for user in toposort(graphs):
            if isinstance(user.op, Elemwise) and not set(alike).isdisjoint(user.inputs):
                alike += [*user.inputs, *user.outputs]
        data = [x for x in ancestors(alike, blockers=[output]) if isinstance(x, Constant | SharedVariable)]
        shapes = [x.type.shape for x in alike] + [np.shape(stored_value(x)) for x in data]
        known = [shape for shape in shapes if len(shape) == output.ndim and None not in shape]
        if known := [shape for shape in known if math.prod(shape) > 1]:
            output.tag.likely_shape = known[0]


class PythonCall(Op):
    """Stands for a black box in a graph. Its first input is the box's handle."""

    __props__ = ("output_types",)

    def __init__(self, output_types: Sequence[Any]) -> None:
        self.output_types = tuple(output_types)

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [kind() for kind in self.output_types])

    def perform(self, node: Any, inputs: Sequence[Any], storage: Sequence[list[Any]]) -> None:
        for cell, result in zip(storage, call_handle(*inputs), strict=True):
            cell[0] = result


def _unpickled_function_op(pickled: bytes) -> Any:
    op = FromFunctionOp(*cloudpickle.loads(pickled))
    make_portable(op)
    return op


def _reduced_function_op(op: Any, protocol: int) -> tuple[Any, ...]:
    return _unpickled_function_op, (cloudpickle.dumps(wrapped_function_parts(op), protocol),)


def make_portable(op: Any) -> None:
    """Let a wrapped function reach a worker that cannot import it. PyTensor pickles it by name alone."""
    op = _core(op)
    if type(op) is FromFunctionOp:
        try:
            importable = op.__reduce__()[1][0] != "__main__"
        except Exception:
            importable = False
        if not importable:
            op.__reduce_ex__ = functools.partial(_reduced_function_op, op)
