"""A whole graph as the body of a function of `MODEL_SIGNATURE`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba.core import cgutils
from numba.extending import intrinsic
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.scalar import ScalarOp, ScalarType
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.type import DenseTensorType

from pymc_intrepid.kernels.target import MODEL_SIGNATURE
from pymc_intrepid.model.compile.native.operations import OPERATIONS, elementwise
from pymc_intrepid.model.compile.native.rounding import Rounding, required_rounding
from pymc_intrepid.model.compile.native.scalars import UnsupportedError
from pymc_intrepid.model.compile.native.schedule import schedule
from pymc_intrepid.model.compile.native.tensors import Lazy, Pending, Stored, Tensors, in_order, integer
from pymc_intrepid.model.compile.program import Argument
from pymc_intrepid.model.graph.forward import Forward
from pymc_intrepid.model.graph.interpreter import perform, prepared
from pymc_intrepid.model.graph.traversal import branches, is_conditional


def _log_softmax(op: Any, x: Any) -> Any:
    shifted = x - x.max(op.axis, keepdims=True)
    return shifted - pt.log(pt.exp(shifted).sum(op.axis, keepdims=True))


def _cholesky_solve(op: Any, factor: Any, vectors: Any) -> Any:
    op = getattr(op, "core_op", op)
    lower = factor if op.lower else factor.mT
    halfway = pt.linalg.solve_triangular(lower, vectors, lower=True, b_ndim=op.b_ndim)
    return pt.linalg.solve_triangular(lower.mT, halfway, lower=False, b_ndim=op.b_ndim)


def _positive_definite_solve(op: Any, matrix: Any, vectors: Any) -> Any:
    op = getattr(op, "core_op", op)
    if op.assume_a != "pos":
        raise UnsupportedError(op)
    return _cholesky_solve(op, pt.linalg.cholesky(matrix, lower=op.lower), vectors)


def _batched_dot(op: Any, left: Any, right: Any) -> Any:
    products = left[..., None] * right[..., None, :, :]
    return products.sum(-2, dtype=products.dtype)


def _diagonal_matrix(op: Any, diagonal: Any) -> Any:
    op = getattr(op, "core_op", op)
    if (op.offset, op.axis1, op.axis2) != (0, 0, 1) or op.inner_inputs[0].ndim != 1:
        raise UnsupportedError(op)
    return pt.switch(pt.eye(diagonal.shape[-1], dtype="bool"), diagonal[..., None], 0)


def _product_without_zeros(op: Any, x: Any) -> Any:
    return pt.switch(pt.any(x, op.axis), pt.switch(pt.eq(x, 0), 1, x).prod(op.axis), 0)


# Ops that can be written with simpler ones.
_EXPANSIONS: dict[str, Callable[..., Any]] = {
    "LogSoftmax": _log_softmax,
    "Softmax": lambda op, x: pt.exp(_log_softmax(op, x)),
    "SoftmaxGrad": lambda op, slope, shares: shares * (slope - (slope * shares).sum(op.axis, keepdims=True)),
    "CholeskySolve": _cholesky_solve,
    "ProdWithoutZeros": _product_without_zeros,
    "MatrixInverse": lambda op, x: pt.linalg.solve(x, pt.eye(x.shape[-1], dtype=x.dtype), b_ndim=2),
    "Solve": _positive_definite_solve,
    "AllocDiag": _diagonal_matrix,
    "Dot": _batched_dot,
    "BatchedDot": _batched_dot,
}


# Not the sparse or named tensors' modules, whose Ops have the same names.
_TRUSTED = ("pytensor.tensor.", "pytensor.compile.", "pytensor.raise_op", "pymc.", Forward.__module__)


def _is_trusted(op: Any) -> bool:
    """Whether the Op is a library's own, and so can be known by its name."""
    return type(getattr(op, "core_op", op)).__module__.startswith(_TRUSTED)


def _expansion(op: Any) -> Any:
    name = type(getattr(op, "core_op", op)).__name__
    batched = isinstance(op, Blockwise)
    return _EXPANSIONS.get(name) if _is_trusted(op) and (not batched or "Softmax" not in name) else None


def _operation(op: Any) -> Any:
    if isinstance(op, ScalarOp):
        return elementwise
    if isinstance(op, Blockwise) and type(op.core_op).__name__ in ("Solve", "SolveTriangular", "Cholesky"):
        op = op.core_op
    if getattr(op, "assume_a", "gen") != "gen":  # Only one triangle is read of such a matrix.
        return None
    return OPERATIONS.get(type(op).__name__) if _is_trusted(op) else None


def _known(variable: Any, value: Any) -> Any:
    is_array = isinstance(variable.type, DenseTensorType | ScalarType)
    return np.asarray(value, variable.dtype) if is_array else value


def _chosen(code: Tensors, node: Any, condition: Any, values: dict[Any, Any]) -> list[Any]:
    """The results of an `ifelse`. What a branch computes is not known outside it."""
    rounding = code.rounding
    results: list[Stored] = []
    if not isinstance(condition, Stored | Lazy):
        return _emitted(code, branches(node)[0 if condition else 1], dict(values), rounding)
    with code.builder.if_else(code.reader(condition, "bool")([])) as blocks:
        for block, outputs in zip(blocks, branches(node), strict=True):
            with block:
                tensors = _emitted(code, outputs, dict(values), rounding)
                results = results or [
                    code.allocate(x.shape, y.dtype) for x, y in zip(tensors, outputs, strict=True)
                ]
                for result, tensor in zip(results, tensors, strict=True):
                    if result.shape != tensor.shape:
                        raise UnsupportedError("branches of different shapes")
                    code.write(result, tensor)
    return results


def _value(variable: Any, values: dict[Any, Any]) -> Any:
    return _known(variable, variable.data) if isinstance(variable, Constant) else values[variable]


def _results(code: Tensors, node: Any, values: dict[Any, Any]) -> list[Any]:
    op, rounding = node.op, code.rounding
    if is_conditional(op):
        return _chosen(code, node, _value(node.inputs[0], values), values)
    inputs = [_value(variable, values) for variable in node.inputs]
    if isinstance(op, OpFromGraph):
        return _emitted(code, op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)), rounding)
    if type(op).__name__ != "Alloc" and not any(isinstance(value, Stored | Lazy) for value in inputs):
        return list(map(_known, node.outputs, perform(prepared(node), inputs)))
    if operation := _operation(op):
        results = operation(code, node, *inputs)
        return results if isinstance(results, list) else [results]
    if expansion := _expansion(op):
        fresh = [variable.type() for variable in node.inputs]
        return _emitted(code, [expansion(op, *fresh)], dict(zip(fresh, inputs, strict=True)), rounding)
    raise UnsupportedError(op)


def _finish(code: Tensors, works: dict[Any, Pending], values: dict[Any, Any]) -> None:
    """Write the loops for these variables, one for each shape."""
    for shape in dict.fromkeys(work.source.shape for work in works.values()):
        code.run([work for work in works.values() if work.source.shape == shape])
    for variable, work in works.items():
        result = work.result
        if work.combine:
            axes = variable.owner.op.axis
            result = result.view(result.places.squeeze(axes if axes is None else tuple(axes)))
        values[variable] = code.converted(result, variable.dtype)


def _emitted(code: Tensors, outputs: Sequence[Any], values: dict[Any, Any], rounding: Rounding) -> list[Any]:
    plan = schedule(outputs, values)
    required = required_rounding(dict.fromkeys(outputs, rounding), list(values))
    for stage in plan.stages:
        waiting: dict[Any, Pending] = {}
        for node in stage:
            code.rounding = max(required.get(output, Rounding.FREE) for output in node.outputs)
            for variable, result in zip(node.outputs, _results(code, node, values), strict=True):
                values[variable] = result
                if isinstance(result, Lazy) and variable not in plan.unstored:
                    result = Pending(result, code.allocate(result.shape, result.dtype))
                if isinstance(result, Pending) and node in plan.in_loops:
                    waiting[variable] = result
                elif isinstance(result, Pending):
                    _finish(code, {variable: result}, values)
        _finish(code, waiting, values)
    return [_value(output, values) for output in outputs]


def native_body(
    graph: Any, arguments: Sequence[Argument], results: Sequence[Argument], role: int, switches: bool = False
) -> Any:
    """A Numba intrinsic that computes the graph. Compiling a call to it may raise `UnsupportedError`.

    `switches` says that there are discrete variables, which may set most of a vector to zero.
    """

    def generate(context: Any, builder: Any, signature: Any, pointers: Any) -> Any:
        code, (position, data, out) = Tensors(context, builder, switches), pointers
        table = builder.gep(data, [builder.load(builder.gep(data, [integer(role)]))])
        values = {}
        for variable, argument in zip(graph.inputs, arguments, strict=True):
            pointer = builder.gep(position if argument.in_position else table, [integer(argument.offset)])
            if not argument.in_position:
                pointer = builder.inttoptr(builder.load(pointer), cgutils.voidptr_t)
            values[variable] = code.at_address(pointer, argument.shape, argument.dtype)
        value, *gradient = _emitted(code, graph.outputs, values, Rounding.FREE)
        result = code.reader(value)([])
        for slopes, argument in zip(gradient, results, strict=True):
            code.write(Stored(out, argument.offset + in_order(argument.shape), "float64"), slopes)
        code.finish()
        return result

    def body(typing_context: Any, position: Any, data: Any, out: Any) -> Any:
        return MODEL_SIGNATURE, generate

    return intrinsic(body)
