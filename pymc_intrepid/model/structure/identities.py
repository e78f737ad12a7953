"""Identities that spell an operation as sums and products, so that a density's summands show."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from scipy import sparse
from scipy.linalg import solve_triangular

from pymc_intrepid.model.graph.black_box import has_own_gradient
from pymc_intrepid.model.graph.interpreter import is_sparse
from pymc_intrepid.model.graph.traversal import inner_graph, kind_of

# It gives a variable's value if that is a constant, and otherwise None.
Constant = Callable[[Any], Any]
# It says whether a variable is seen to take a negative value.
Negative = Callable[[Any], bool]

_MOVING = ("DimShuffle", "Reshape", "SpecifyShape", "Subtensor")
_WRAPPERS = ("Cast", "MakeVector", "ScalarFromTensor", "TensorFromScalar", "DimShuffle")
# With a larger share of nonzero entries, a dense product is much the quicker.
_MOST_FILLED = 0.25
# In standard deviations, the most that an entry of a whitening matrix can contribute and yet count as zero.
_ROUNDING = 1e-11


def is_parameter_check(node: Any) -> bool:
    """Whether it is PyMC's check of a distribution's parameters, which makes the density zero if it fails."""
    return node is not None and getattr(node.op, "can_be_replaced_by_ninf", False)


def _has_parts(condition: Any, wanted: bool) -> bool:
    joins = (*(("All", "AND") if wanted else ("Any", "OR")), "Invert", *_WRAPPERS)
    return kind_of(condition.owner) in joins and all(part.dtype == "bool" for part in condition.owner.inputs)


def constraints(condition: Any, wanted: bool = True) -> Iterator[Any]:
    """Arrays that are -inf where some part of the condition is not as wanted, and zero elsewhere."""
    node, kind = condition.owner, kind_of(condition.owner)
    if _has_parts(condition, wanted):
        for part in node.inputs:
            yield from constraints(part, wanted != (kind == "Invert"))
    else:
        yield pt.switch(condition, 0.0, -np.inf) if wanted else pt.switch(condition, -np.inf, 0.0)


def _constrained(value: Any, conditions: list[Any], wanted: bool = True) -> Any:
    return pt.add(value, *(x.sum() for condition in conditions for x in constraints(condition, wanted)))


def _constant_map(node: Any, constant: Constant) -> tuple[Any, int, int] | None:
    """The constant matrix that a node applies to an input, with that input's place and the axis that it acts on."""
    kind, op = kind_of(node), getattr(node.op, "core_op", node.op)
    if kind not in ("Dot", "StructuredDot", "SolveTriangular"):
        return None
    left, right = map(constant, node.inputs)
    matrix = right if left is None else left
    if (left is None) == (right is None) or matrix.ndim < 2 or math.prod(matrix.shape[:-2]) != 1:
        return None
    matrix = matrix.reshape(matrix.shape[-2:])
    if kind != "SolveTriangular":
        return (matrix.T, 0, -1) if left is None else (matrix, 1, -min(2, node.inputs[1].ndim))
    if left is None or op.unit_diagonal or not (np.isfinite(matrix).all() and matrix.diagonal().all()):
        return None
    # The inverse of a covariance's factor is sparse where the precision is, but for rounding.
    inverse = solve_triangular(matrix, np.eye(len(matrix)), lower=op.lower)
    return inverse * (abs(inverse) * np.linalg.norm(matrix, axis=1) > _ROUNDING), 1, -op.b_ndim


def sparse_product(node: Any, inputs: list[Any], constant: Constant) -> Any:
    """A product with a constant matrix that is mostly zero, as a sum over its other entries, or else None."""
    if (found := _constant_map(node, constant)) is None:
        return None
    (matrix, place, axis), output = found, node.outputs[0]
    entries, other = sparse.coo_array(matrix), inputs[place]
    if is_sparse(other) or other.ndim != output.ndim or entries.nnz > _MOST_FILLED * math.prod(matrix.shape):
        return None
    other = pt.moveaxis(other, axis, -1).astype(output.dtype)
    total = pt.zeros((*tuple(other.shape)[:-1], matrix.shape[0]), output.dtype)
    total = total[..., entries.row].inc(entries.data * other[..., entries.col])
    return output.type.filter_variable(pt.moveaxis(total, -1, axis))


def _logarithm(node: Any, negative: Negative) -> Any:
    """The logarithm of a node's result as a sum. The factors of a product must be seen to be positive."""
    kind, inputs = kind_of(node), node.inputs
    if kind == "Exp":
        return inputs[0]
    if kind == "Abs" and kind_of(inner := inputs[0].owner) == "Prod":
        return pt.log(abs(inner.inputs[0])).sum(inner.op.axis)
    if kind == "Sqr":
        return 2 * pt.log(abs(inputs[0]))
    factors = inputs[:1] if kind == "Pow" else inputs
    running = kind == "CumOp" and node.op.mode == "mul"
    if not (running or kind in ("Prod", "Mul", "TrueDiv", "Pow", "Sqrt")) or any(map(negative, factors)):
        return None
    first, *others = (pt.log(x.astype("float64")) for x in factors)
    if running or kind == "Prod":
        return (pt.cumsum if running else pt.sum)(first, node.op.axis)
    if kind in ("Pow", "Sqrt"):
        return first * (inputs[1] if kind == "Pow" else 0.5)
    return first - others[0] if kind == "TrueDiv" else sum(others, first)


def _exponent(node: Any, constant: Constant) -> float:
    """The one power to which a node raises its first input, or NaN if it does something else."""
    given = constant(node.inputs[1]) if kind_of(node) == "Pow" else None
    if given is not None and np.size(given) == 1:
        return float(given.item())
    return {"Sqr": 2.0, "Sqrt": 0.5}.get(kind_of(node), np.nan)


def _is_added_once(part: Any, whole: Any) -> bool:
    """Whether `whole` is `part` plus something that does not depend on it."""
    kind, inputs = kind_of(whole.owner), whole.owner.inputs if whole.owner else []
    holding = [x for x in inputs if part in ancestors([x])]
    adds = len(holding) == 1 and (kind == "Add" or (kind == "Sub" and holding[0] is inputs[0]))
    return whole is part or (adds and _is_added_once(part, holding[0]))


def _running_total(node: Any) -> Any:
    """The states of a `scan` that only adds a term to its one state in each step, or else None."""
    op, info = node.op, node.op.info
    if info.n_sit_sot != 1 or len(node.outputs) != 1 or info.as_while:
        return None
    inputs = [x.type() for x in op.inner_inputs]
    (state,), (new,) = op.inner_sitsot(inputs), inner_graph(op, inputs)
    if not (info.n_seqs and _is_added_once(state, new)):
        return None
    steps, start = node.inputs[0], op.outer_sitsot(node.inputs)[0][:1]
    outer = [
        *(x[:steps] for x in op.outer_seqs(node.inputs)),
        pt.zeros_like(start),
        *op.outer_non_seqs(node.inputs),
    ]
    terms = vectorize_graph(new, dict(zip(inputs, outer, strict=True)))
    return pt.concatenate([start, terms]).cumsum(axis=0)


def respelt(variable: Any, constant: Constant, negative: Negative) -> Any:
    """An equal variable, but for broadcasting, that is nearer to a sum of products, or None if none is known."""
    node, kind, inputs = variable.owner, kind_of(variable.owner), variable.owner.inputs
    if is_parameter_check(node):
        return _constrained(inputs[0], inputs[1:])
    if kind == "Switch" and all(inputs[0].type.broadcastable):
        for wanted, value, otherwise in ((True, *inputs[1:]), (False, *inputs[:0:-1])):
            # A bare constraint would only be respelt as itself, for ever.
            bare = constant(value) is not None and not _has_parts(inputs[0], wanted)
            if np.all(constant(otherwise) == -np.inf) and not bare:
                return _constrained(value, inputs[:1], wanted)
    if isinstance(node.op, OpFromGraph) and not has_own_gradient(node.op):
        return inner_graph(node.op, inputs)[variable.index]
    if kind == "Scan":
        return _running_total(node)
    if kind == "TrueDiv":
        return inputs[0] * pt.reciprocal(inputs[1].astype(variable.dtype))
    if kind == "Dot" and all(x.ndim >= 2 and not is_sparse(x) for x in inputs):
        return (inputs[0][..., None] * inputs[1][..., None, :, :]).sum(axis=-2)
    if not inputs or (inner := inputs[0].owner) is None:
        return None
    exponent = _exponent(node, constant)
    if kind_of(inner) in _MOVING and (kind == "Log" or not np.isnan(exponent)):
        within = pt.log(inner.inputs[0]) if kind == "Log" else inner.inputs[0] ** exponent
        return inner.op(within, *inner.inputs[1:])
    if kind == "Log":
        return _logarithm(inner, negative)
    undoes_a_root = exponent * _exponent(inner, constant) == 1
    return inner.inputs[0] if undoes_a_root and not negative(inner.inputs[0]) else None
