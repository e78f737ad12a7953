"""PyTensor's tensor Ops in terms of `Tensors`. Each takes the node and its inputs, and gives the output."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_intrepid.base.internals import private
from pymc_intrepid.model.compile.native import linear_algebra, recursions
from pymc_intrepid.model.compile.native.scalars import UnsupportedError, working_type
from pymc_intrepid.model.compile.native.tensors import (
    SHORTEST_VECTORISED,
    Index,
    Lazy,
    Pending,
    Stored,
    Tensors,
    integer,
    strides_of,
)
from pymc_intrepid.model.graph.backends import numba_is_default, outgrows_its_type

_STRANDS = 8
indices_from_subtensor = private("pytensor.tensor.subtensor:indices_from_subtensor")


def _known(*values: Any) -> list[Any]:
    if any(isinstance(value, Stored | Lazy) for value in values):
        raise UnsupportedError("a shape or an index that is not constant")
    return [value[()] if isinstance(value, np.ndarray) else value for value in values]


def _broadcast(code: Tensors, tensor: Any, variable: Any, shape: tuple[int, ...]) -> Stored:
    _require_declared_broadcast(tensor, variable, shape)
    tensor = code.stored(tensor)
    return tensor.view(np.broadcast_to(tensor.places, shape))


def _require_declared_broadcast(tensor: Any, variable: Any, shape: tuple[int, ...]) -> None:
    lengths = zip(
        tensor.shape[::-1], shape[::-1], getattr(variable.type, "broadcastable", ())[::-1], strict=False
    )
    if any(own != wanted and not declared for own, wanted, declared in lengths):
        raise UnsupportedError("a broadcast that PyTensor would refuse")


def elementwise(code: Tensors, node: Any, *inputs: Any) -> Lazy:
    (output,) = node.outputs
    shape = np.broadcast_shapes(*(tensor.shape for tensor in inputs))
    readers, dtypes = [], [variable.dtype for variable in node.inputs]
    for tensor, variable in zip(inputs, node.inputs, strict=True):
        _require_declared_broadcast(tensor, variable, shape)
        repeated = isinstance(tensor, Lazy) and tensor.shape != shape
        readers.append(code.reader(code.stored(tensor) if repeated else tensor, variable.dtype))
    scalar_op = getattr(node.op, "scalar_op", node.op)
    latest: list[Any] = [None, None]
    rounding, in_vectors = code.rounding, max(shape, default=1) >= SHORTEST_VECTORISED

    def element(index: Index) -> Any:
        if latest[0] is not index:  # Several readers in one loop share the value.
            values = [read(index) for read in readers]
            code.rounding, code.in_vectors = rounding, in_vectors
            latest[:] = index, code.apply(scalar_op, values, dtypes, output.dtype)
        return latest[1]

    return Lazy(shape, output.dtype, element)


def reduction(code: Tensors, node: Any, tensor: Any) -> Pending:
    op, dtype = node.op, node.outputs[0].dtype
    name, everything = type(op.scalar_op).__name__.removeprefix("Scalar"), range(len(tensor.shape))
    working = working_type(dtype)
    lowest, highest = (-np.inf, np.inf) if working == "float64" else (-(2**63), 2**63 - 1)
    starts: dict[str, float] = {"Add": 0, "Mul": 1}
    if 0 not in tensor.shape:
        starts |= {"Maximum": lowest, "Minimum": highest}
    if node.inputs[0].dtype == "bool":
        starts |= {"AND": 1, "OR": 0}
    if name not in starts or working_type(node.inputs[0].dtype, dtype) != working:
        raise UnsupportedError(op)
    axes = everything if op.axis is None else op.axis
    return code.fold(tensor, axes, name, np.array(starts[name], working))


def _cumulative(code: Tensors, node: Any, tensor: Any) -> Stored:
    if outgrows_its_type(node) and numba_is_default():
        raise UnsupportedError("a running sum that outgrows its type")
    working = working_type(node.outputs[0].dtype)
    result = code.copied(tensor, working)
    if node.op.axis is None:
        result = result.view(result.places.ravel())
    places = np.moveaxis(result.places, node.op.axis or 0, 0)
    step = Pending(
        result.view(places[:-1]), result.view(places[1:]), code.combiner(node.op.mode.title(), working)
    )
    code.run([step], range(places.ndim))
    return code.converted(result, node.outputs[0].dtype)


def _concatenated(code: Tensors, dtype: str, axis: int, pieces: list[Stored]) -> Stored:
    result = code.allocate(np.concatenate([piece.places for piece in pieces], axis).shape, dtype)
    edges = np.cumsum([piece.shape[axis] for piece in pieces])[:-1]
    for places, piece in zip(np.split(result.places, edges, axis), pieces, strict=True):
        code.write(result.view(places), piece)
    return result


def _join(code: Tensors, node: Any, *inputs: Any) -> Stored:
    axis, *pieces = (node.op.axis, *inputs) if hasattr(node.op, "axis") else inputs
    return _concatenated(code, node.outputs[0].dtype, int(_known(axis)[0]), list(map(code.stored, pieces)))


def _split(code: Tensors, node: Any, tensor: Any, *settings: Any) -> list[Stored]:
    axis, sizes = (node.op.axis, *_known(*settings)) if hasattr(node.op, "axis") else _known(*settings)
    if sum(sizes) != tensor.shape[axis] or min(sizes) < 0:
        raise UnsupportedError("a wrong split")
    stored = code.stored(tensor)
    return list(map(stored.view, np.split(stored.places, np.cumsum(sizes)[:-1], axis)))


def _make_vector(code: Tensors, node: Any, *inputs: Any) -> Stored:
    pieces = [piece.view(piece.places[None]) for piece in map(code.stored, inputs)]
    return _concatenated(code, node.outputs[0].dtype, 0, pieces)


def _alloc(code: Tensors, node: Any, tensor: Any, *shape: Any) -> Stored:
    return _broadcast(code, tensor, node.inputs[0], tuple(map(int, _known(*shape))))


def _checked_positions(code: Tensors, chosen: Stored, length: int) -> Callable[[Index], Any]:
    """Reads indices along an axis of this length, and counts negative ones from its end."""
    builder, position, rank = code.builder, code.reader(chosen, "int64"), len(chosen.shape)

    def is_outside(index: Index) -> Any:
        return builder.icmp_unsigned(">=", builder.add(position(index), integer(length)), integer(2 * length))

    def from_start(index: Index) -> Any:
        place = position(index)
        return builder.select(
            code.compare("<", place, integer(0)), builder.add(place, integer(length)), place
        )

    # All are checked first, since a loop that can raise cannot be vectorised.
    outside = code.fold(Lazy(chosen.shape, "bool", is_outside), range(rank), "OR", np.array(0, "int8"))
    code.run([outside])
    inside = builder.not_(code.reader(outside.result, "bool")([integer(0)] * rank))
    code.require(inside, IndexError, "An index in the model is out of bounds.")
    return from_start


def _selector(
    code: Tensors, node: Any, tensor: Stored, indices: tuple[Any, ...]
) -> tuple[tuple[int, ...], Callable[[Index], Any]]:
    """The shape of `tensor[indices]` and its addresses, where some indices are known only at run time."""
    key = _key(node, indices)
    chosen = {
        axis: x if isinstance(x, Stored | Lazy) else np.asarray(x)
        for axis, x in enumerate(key)
        if not isinstance(x, slice)
    }
    if any("int" not in str(x.dtype) for x in chosen.values()):
        raise UnsupportedError("a mask that is not constant")
    slices = [slice(None) if axis in chosen else x for axis, x in enumerate(key)]
    tensor = tensor.view(tensor.places[tuple(slice(*_known(x.start, x.stop, x.step)) for x in slices)])
    common, address = np.broadcast_shapes(*(x.shape for x in chosen.values())), code.locator(tensor)
    positions = {}
    for axis, x in chosen.items():
        stored = code.stored(x)
        spread = stored.view(np.broadcast_to(stored.places, common))
        positions[axis] = _checked_positions(code, spread, tensor.shape[axis])
    # As in NumPy, the indices' axes go first if a slice stands between them.
    first = min(chosen) if max(chosen) - min(chosen) < len(chosen) else 0
    last = first + len(common)

    def selected(index: Index) -> Any:
        inner, outer = index[first:last], iter([*index[:first], *index[last:]])
        axes = range(len(tensor.shape))
        return address([positions[axis](inner) if axis in chosen else next(outer) for axis in axes])

    others = [length for axis, length in enumerate(tensor.shape) if axis not in chosen]
    return (*others[:first], *common, *others[first:]), selected


def _key(node: Any, indices: tuple[Any, ...]) -> tuple[Any, ...]:
    indices = tuple(x[()] if isinstance(x, np.ndarray) else x for x in indices)
    if type(node.op).__name__.endswith("1") or not hasattr(node.op, "idx_list"):  # As in PyTensor 2.
        return indices
    return tuple(indices_from_subtensor(indices, node.op.idx_list))


def _varies(indices: tuple[Any, ...]) -> bool:
    return any(isinstance(index, Stored | Lazy) for index in indices)


def _subtensor(code: Tensors, node: Any, tensor: Any, *indices: Any) -> Stored | Lazy:
    tensor = code.stored(tensor)
    if _varies(indices):
        shape, address = _selector(code, node, tensor, indices)
    else:
        part = tensor.view(tensor.places[_key(node, indices)])
        if strides_of(part.places) is not None:
            return part  # type: ignore[no-any-return]
        shape, address = part.shape, code.locator(part)
    return Lazy(shape, tensor.dtype, lambda index: code.load(address(index), tensor.dtype))


def _in_strands(code: Tensors, count: int, update: Callable[[Index], None]) -> None:
    """Visit distant elements in turn. In sorted data neighbours add to one place, and would wait for each other."""
    length = count // _STRANDS
    with code.loop((length,)) as (step,):
        for strand in range(_STRANDS):
            update([code.builder.add(step, integer(strand * length))])
    with code.loop((count % _STRANDS,)) as (step,):
        update([code.builder.add(step, integer(_STRANDS * length))])


def _increment(code: Tensors, node: Any, tensor: Any, values: Any, *indices: Any) -> Stored:
    dtype = node.outputs[0].dtype
    setting = node.op.set_instead_of_inc
    working = dtype if setting else working_type(dtype)
    if not setting and (
        getattr(node.op, "ignore_duplicates", False) or working_type(node.inputs[1].dtype, dtype) != working
    ):
        raise UnsupportedError(node.op)
    result = code.copied(tensor, working)
    if scattered := _varies(indices):
        shape, address = _selector(code, node, result, indices)
    else:
        part = result.view(result.places[_key(node, indices)])
        shape, address, scattered = part.shape, code.locator(part), strides_of(part.places) is None
    element = code.reader(
        values if values.shape == shape else _broadcast(code, values, node.inputs[1], shape), working
    )
    add: Any = code.combiner("Add", working)

    def update(index: Index) -> None:
        value, place = element(index), address(index)
        code.store(value if setting else add(code.builder.load(place), value), place, working)

    if scattered and not setting and len(shape) == 1 and shape[0] >= _STRANDS * SHORTEST_VECTORISED:
        _in_strands(code, shape[0], update)
    else:
        with code.loop(shape) as index:
            update(index)
    return code.converted(result, dtype)


def _check(code: Tensors, node: Any, tensor: Any, *conditions: Any) -> Any:
    for condition in conditions:
        code.require(code.reader(condition, "bool")([]), node.op.exc_type, node.op.msg)
    return tensor


def _specify_shape(code: Tensors, node: Any, tensor: Any, *shape: Any) -> Any:
    if any(wanted not in (None, own) for wanted, own in zip(_known(*shape), tensor.shape, strict=True)):
        raise UnsupportedError("a wrong shape")
    return tensor


def _view(select: Callable[..., Any]) -> Callable[..., Stored]:
    def operation(code: Tensors, node: Any, tensor: Any, *settings: Any) -> Stored:
        stored = code.stored(tensor)
        return stored.view(select(node.op, stored.places, *_known(*settings)))

    return operation


def _shuffled(op: Any, places: Any) -> Any:
    shape = [1 if axis == "x" else places.shape[axis] for axis in op.new_order]
    return places.transpose(*op.shuffle, *op.drop).reshape(shape)


OPERATIONS: dict[str, Callable[..., Any]] = {
    "Elemwise": elementwise,
    "Shape": lambda code, node, tensor: np.array(tensor.shape, np.int64),
    "Shape_i": lambda code, node, tensor: np.array(tensor.shape[node.op.i], np.int64),
    "DimShuffle": _view(_shuffled),
    "Reshape": _view(lambda op, places, shape: places.reshape(shape)),
    "ExtractDiag": _view(lambda op, places: places.diagonal(op.offset, op.axis1, op.axis2)),
    "SpecifyShape": _specify_shape,
    "Alloc": _alloc,
    "AllocEmpty": lambda code, node, *shape: np.broadcast_to(np.zeros((), node.op.dtype), _known(*shape)),
    "Join": _join,
    "MakeVector": _make_vector,
    "Split": _split,
    "Dot": linear_algebra.dot,
    "Cholesky": linear_algebra.cholesky,
    "Solve": linear_algebra.solve,
    "SolveTriangular": linear_algebra.solve_triangular,
    "CumOp": _cumulative,
    "Forward": recursions.forward,
    **dict.fromkeys(["CAReduce", "Sum", "Prod", "All", "Any", "Max", "Min"], reduction),
    **dict.fromkeys(["Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"], _subtensor),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], _increment),
    **dict.fromkeys(["CheckAndRaise", "Assert", "CheckParameterValue"], _check),
    **dict.fromkeys(
        ["ScalarFromTensor", "TensorFromScalar", "ViewOp", "DeepCopyOp"], lambda code, node, tensor: tensor
    ),
}
