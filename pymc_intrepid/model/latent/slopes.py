"""The slopes of one node's output in one of its inputs, element by element."""

import functools
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import subtensor
from scipy import sparse

from pymc_intrepid.approximation.sparsity import MOST_ENTRIES, TooDenseError
from pymc_intrepid.base.arrays import Integers
from pymc_intrepid.model.graph.interpreter import perform, prepared
from pymc_intrepid.model.graph.traversal import kind_of
from pymc_intrepid.model.latent.factors import Factor, Trials, numbered, taken
from pymc_intrepid.model.latent.flow import PRODUCTS, SOLUTIONS, carriers, is_elementwise

# Of a matrix's columns. With fewer in each row, reading only those is quicker than BLAS.
_SPARSE_SHARE = 0.25


class Slopes(NamedTuple):
    """Each output element follows a few input elements, which lie along the last axis of both arrays."""

    shape: tuple[int, ...]  # That the other axes broadcast to. It has the output's elements in order.
    sources: Integers  # -1 for none.
    factors: list[Factor]  # Their product is the slopes.


@functools.lru_cache(maxsize=256)
def _scalar_derivative(op: Any, dtypes: tuple[str, ...], places: tuple[int, ...]) -> tuple[list[Any], Any]:
    inputs = [pt.scalar(dtype=dtype) for dtype in dtypes]
    result = op(*inputs)
    for place in places:
        result = pytensor.grad(result, inputs[place], disconnected_inputs="ignore")
    return inputs, result


def derivative(node: Any, *places: int) -> Any:
    """Of an elementwise node, in each of these inputs in turn. It broadcasts to the output."""
    inputs, result = _scalar_derivative(node.op, tuple(x.dtype for x in node.inputs), places)
    result = vectorize_graph(result, dict(zip(inputs, node.inputs, strict=True)))
    return pt.atleast_Nd(result, n=node.outputs[0].ndim) if node.outputs[0].ndim else result


def _of_sparse(matrix: Any) -> Slopes:
    matrix = sparse.csr_array(matrix)
    lengths = np.diff(matrix.indptr)
    if lengths.size * lengths.max() > MOST_ENTRIES:
        raise TooDenseError
    filled = np.arange(max(lengths.max(), 1)) < lengths[:, None]
    sources, values = np.full(filled.shape, -1), np.zeros(filled.shape)
    sources[filled], values[filled] = matrix.indices, matrix.data
    return Slopes(lengths.shape, sources, [values])


def _of_product(matrix: Any, shape: tuple[int, ...], on_left: bool, trials: Trials) -> Slopes:
    """Of a matrix, on the left or the right of an array of this shape."""
    numbers = numbered(shape if len(shape) > 1 else (*shape, 1) if on_left else (1, *shape))
    if not trials.varies(matrix) and matrix.ndim == numbers.ndim == 2:
        fixed = trials.rows(matrix)[0]
        fixed = fixed if on_left else fixed.T
        if (fixed != 0).sum(axis=1).max() <= _SPARSE_SHARE * fixed.shape[1] or sparse.issparse(fixed):
            pair = sparse.csr_array(fixed), sparse.eye_array(numbers.shape[on_left])
            return _of_sparse(sparse.kron(*pair[:: 1 if on_left else -1], "csr"))
    places = numbered(trials.shape(matrix))
    if on_left:
        sources, places = numbers.swapaxes(-1, -2)[..., None, :, :], np.atleast_2d(places)[..., None, :]
    else:
        places = places.swapaxes(-1, -2) if places.ndim > 1 else places[None]
        sources, places = numbers[..., None, :], places[..., None, :, :]
    whole = np.broadcast_shapes(sources.shape, places.shape)
    sources, places = (x[(None,) * (len(whole) - x.ndim)] for x in (sources, places))
    own = trials.shape(matrix)
    return Slopes(
        whole[:-1], sources, [taken(x[..., None], own, places)[..., 0] for x in trials.factors(matrix)]
    )


def _of_solution(node: Any, trials: Trials) -> Slopes:
    op, (matrix, vectors) = getattr(node.op, "core_op", node.op), node.inputs
    size, shape = trials.shape(matrix)[-1], trials.shape(vectors)
    if op.b_ndim == 1:
        inverse = vectorize_graph(
            op(one := pt.matrix(), other := pt.vector()), {one: matrix[..., None, :, :], other: pt.eye(size)}
        )
        return _of_product(inverse.mT, (*shape, 1), True, trials)
    inverse = vectorize_graph(
        op(one := pt.matrix(), other := pt.matrix()), {one: matrix, other: pt.eye(size)}
    )
    return _of_product(inverse, shape, True, trials)


def _of_reduction(node: Any, shape: tuple[int, ...]) -> Slopes:
    axes = range(len(shape)) if node.op.axis is None else np.array(node.op.axis, ndmin=1) % len(shape)
    moved = np.moveaxis(numbered(shape), axes, range(-len(axes), 0))
    sources = moved.reshape(*moved.shape[: len(shape) - len(axes)], -1)
    return Slopes(sources.shape[:-1], sources, [])


def _of_running_sum(node: Any, shape: tuple[int, ...]) -> Slopes:
    axis = node.op.axis
    shape, axis = ((int(np.prod(shape)),), 0) if axis is None else (shape, axis % len(shape))
    if np.prod(shape) * shape[axis] > MOST_ENTRIES:
        raise TooDenseError
    sources = np.expand_dims(np.moveaxis(numbered(shape), axis, -1), axis)
    lower = np.expand_dims(np.tri(shape[axis]), tuple(k for k in range(len(shape)) if k != axis))
    return Slopes(shape, sources, [lower])


def _of_rearrangement(node: Any, output: Any, place: int, trials: Trials) -> Slopes:
    """Ops that move elements about show where they went when they are given numbers in their place."""
    shape, moved = trials.shape(node.inputs[place]), carriers(node)
    inputs = [
        np.zeros(trials.shape(x)) if k in moved else trials.rows(x)[0] for k, x in enumerate(node.inputs)
    ]
    inputs[place] = numbered(shape) + 1.0
    if any(trials.varies(x) for k, x in enumerate(node.inputs) if k not in moved):
        # An index that another coordinate sets may point at any element.
        changed = [pt.constant(inputs[k]) if k in moved else x for k, x in enumerate(node.inputs)]
        picked = node.op.make_node(*changed).outputs[output.index][..., None]
        sources = numbered(shape).reshape(*[1] * output.ndim, -1)
        return Slopes(trials.shape(output), sources, trials.factors(pt.eq(picked, sources + 1.0)))
    if "Inc" in (kind := kind_of(node)) and place == 1 and not node.op.set_instead_of_inc:
        # Several may be added in one place. Reading with the same indices shows which.
        reading = getattr(subtensor, kind.replace("Inc", ""))
        read = reading(*(getattr(node.op, name) for name in reading.__props__))
        numbers = numbered(inputs[0].shape)
        (places,) = perform(
            prepared(read.make_node(node.inputs[0], *node.inputs[2:])), [numbers, *inputs[2:]]
        )
        pairs = tuple(x.ravel() for x in np.broadcast_arrays(np.asarray(places, int), numbered(shape)))
        return _of_sparse(sparse.csr_array((np.ones(pairs[0].size), pairs), (numbers.size, inputs[1].size)))
    sources = np.asarray(perform(prepared(node), inputs)[output.index]).astype(int) - 1
    return Slopes(sources.shape, sources[..., None], [])


def slopes_of(output: Any, place: int, trials: Trials) -> Slopes:
    """The node must be elementwise, or linear in that input."""
    node, kind = output.owner, kind_of(output.owner)
    shape = trials.shape(node.inputs[place])
    if isinstance(node.op, CheckAndRaise):
        return Slopes(shape, numbered(shape)[..., None], [])
    if is_elementwise(node):
        factors = [] if kind in ("Add", "Cast", "Second") else trials.factors(derivative(node, place))
        return Slopes(trials.shape(output), numbered(shape)[..., None], [x[..., None] for x in factors])
    if kind in PRODUCTS:
        return _of_product(node.inputs[1 - place], shape, place == 1, trials)
    if kind in SOLUTIONS:
        return _of_solution(node, trials)
    if kind == "Sum":
        return _of_reduction(node, shape)
    return _of_running_sum(node, shape) if kind == "CumOp" else _of_rearrangement(node, output, place, trials)
