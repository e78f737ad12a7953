"""Which elements of a graph's outputs depend on which elements of its inputs.

It follows the operations, so a dependence that shows only at rare values is not missed. An operation that it does
not know is taken to make every output depend on all that its inputs do.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from scipy import sparse

from pymc_intrepid.base.arrays import Integers
from pymc_intrepid.model.interpreter import Interpreter, perform, prepared, stored_value

# Ops that only move the elements of their first input about.
_MOVING = {"DimShuffle", "Reshape", "SpecifyShape", "Alloc", "Subtensor", "ExtractDiag", "Repeat", "Split"}
_GATHERING = {"AdvancedSubtensor", "AdvancedSubtensor1"}
_SCATTERING = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
_COPYING = {"ViewOp", "ScalarFromTensor", "TensorFromScalar", "DeepCopyOp", "DisconnectedGrad"}
_ALONG_AXES = {"Softmax", "LogSoftmax", "CumOp"}
# Ops whose results' shapes follow from real values. For any other, only integers and booleans can change a shape.
_SIZED_BY_VALUES = {"ARange", "Nonzero", "Unique", "IfElse", "OpFromGraph"}
_MOST_ENTRIES = 2 * 10**7


class EntangledError(Exception):
    """So much depends on so much that the pattern is not worth its memory."""


class _Pattern(NamedTuple):
    """Element i of a tensor depends on the inputs in row `ids[i]` of `sets`."""

    ids: Integers
    sets: Any


def _merged(members: Any, sets: Any) -> Any:
    if (members @ np.diff(sets.indptr)).sum() > _MOST_ENTRIES:
        raise EntangledError
    return sparse.csr_array(members @ sets, dtype=bool)


def _union(first: _Pattern, second: _Pattern) -> _Pattern:
    if first.sets is second.sets and np.array_equal(first.ids, second.ids):
        return first
    for full, empty in ((first, second), (second, first)):
        if not empty.sets.nnz:
            return _Pattern(np.broadcast_arrays(full.ids, empty.ids)[0], full.sets)
    keys = first.ids * second.sets.shape[0] + second.ids
    pairs, ids = np.unique(keys, return_inverse=True)
    left, right = np.divmod(pairs, second.sets.shape[0])
    if np.diff(first.sets.indptr)[left].sum() + np.diff(second.sets.indptr)[right].sum() > _MOST_ENTRIES:
        raise EntangledError
    return _Pattern(ids.reshape(np.shape(keys)), first.sets[left] + second.sets[right])


def _reduced(pattern: _Pattern, axes: Any = None) -> _Pattern:
    """The reduced axes are kept, with length one."""
    shape = pattern.ids.shape
    axes = range(len(shape)) if axes is None else [axis % len(shape) for axis in np.array(axes, int, ndmin=1)]
    kept = tuple(1 if axis in axes else length for axis, length in enumerate(shape))
    ids = np.arange(np.prod(kept, dtype=int)).reshape(kept)
    places = np.broadcast_to(ids, shape).ravel(), pattern.ids.ravel()
    members = sparse.csr_array((np.ones(pattern.ids.size, bool), places), (ids.size, pattern.sets.shape[0]))
    return _Pattern(ids, _merged(members, pattern.sets))


def _whole(pattern: _Pattern) -> _Pattern:
    return _Pattern(np.zeros((), np.int64), _reduced(pattern).sets)


def _on_one_table(patterns: Sequence[_Pattern]) -> tuple[list[Integers], Any]:
    offsets = np.cumsum([0, *(pattern.sets.shape[0] for pattern in patterns)])
    ids = [np.asarray(pattern.ids + offset) for pattern, offset in zip(patterns, offsets, strict=False)]
    return ids, sparse.vstack([pattern.sets for pattern in patterns], "csr")


class _Tracer:
    def __init__(self, width: int, values: dict[Any, Any], patterns: dict[Any, _Pattern]) -> None:
        self.values, self.patterns, self.width = values, patterns, width
        self.nothing = _Pattern(np.zeros((), np.int64), sparse.csr_array((1, width), dtype=bool))
        self.elastic: set[Any] = set()  # Variables whose very shape may depend on the inputs.

    def value(self, variable: Any) -> Any:
        if variable.owner and variable not in self.values:
            Interpreter().run([variable], self.values)
        return self.values[variable][0] if variable in self.values else stored_value(variable)

    def fitted(self, pattern: _Pattern, variable: Any) -> _Pattern:
        return _Pattern(np.broadcast_to(pattern.ids, np.shape(self.value(variable))), pattern.sets)

    def of(self, variable: Any) -> _Pattern:
        return self.patterns.get(variable) or self.fitted(self.nothing, variable)

    def run(self, outputs: Sequence[Any]) -> list[_Pattern]:
        for node in toposort(outputs):
            moved = [self.patterns[x] for x in node.inputs if x in self.patterns]
            elastic = not self.elastic.isdisjoint(node.inputs)
            if not moved or (type(node.op).__name__ in ("Shape", "Shape_i") and not elastic):
                continue
            results = None if elastic else self.through(node, moved)
            if results is None:
                results = [reduce(_union, map(_whole, moved))] * len(node.outputs)
                if elastic or self.may_resize(node):
                    self.elastic.update(x for x in node.outputs if None in getattr(x.type, "shape", ()))
            for output, result in zip(node.outputs, results, strict=True):
                # An elastic array may happen to be empty, and then has no element to carry its pattern.
                self.patterns[output] = result if output in self.elastic else self.fitted(result, output)
        return [self.of(output) for output in outputs]

    def may_resize(self, node: Any) -> bool:
        if not _SIZED_BY_VALUES.isdisjoint(kind.__name__ for kind in type(node.op).__mro__):
            return True
        if isinstance(node.op, Scan) and node.op.info.as_while:
            return True
        whole = any("float" not in getattr(x.type, "dtype", "") for x in node.inputs if x in self.patterns)
        return whole and type(node.op).__name__ != "Dot"

    def through(self, node: Any, moved: list[_Pattern]) -> list[_Pattern] | None:
        op, name, (first, *rest) = node.op, type(node.op).__name__, node.inputs
        if isinstance(op, OpFromGraph):
            return self.within(node)
        if not type(op).__module__.startswith(("pytensor.", "pymc.")):
            return None
        if isinstance(op, Elemwise | CheckAndRaise) or name in _COPYING:
            return [reduce(_union, moved)] * len(node.outputs)
        if isinstance(op, CAReduce) or name == "Argmax":
            ids, sets = _reduced(moved[0], op.axis)
            return [_Pattern(ids.reshape(np.shape(self.value(node.outputs[0]))), sets)]
        if name in _ALONG_AXES and (op.axis is not None or first.ndim == node.outputs[0].ndim):
            return [_reduced(moved[0], op.axis)]
        if type(getattr(op, "core_op", op)).__name__ == "Dot" and first.ndim == rest[0].ndim >= 2:
            return [_union(_reduced(self.of(first), -1), _reduced(self.of(rest[0]), -2))]
        if isinstance(op, Blockwise):
            return self.batched(node)
        if isinstance(op, Scan):
            return self.stepwise(node)
        if name in ("MakeVector", "Join"):
            return self.joined(node)
        if name in _GATHERING and any(x in self.patterns for x in rest):
            return self.looked_up(node)
        if name in _MOVING | _GATHERING and not any(x in self.patterns for x in rest):
            return [_Pattern(x, moved[0].sets) for x in self.performed(node, {0: moved[0].ids})]
        if name in _SCATTERING and not any(x in self.patterns for x in rest[1:]):
            return [self.scattered(node)]
        return None

    def performed(self, node: Any, changes: Mapping[int, Any]) -> list[Integers]:
        """The node's outputs, with arrays of numbers in place of some inputs."""
        inputs = [changes[n] if n in changes else self.value(x) for n, x in enumerate(node.inputs)]
        return [np.asarray(result, np.int64) for result in perform(prepared(node), inputs)]

    def within(self, node: Any) -> list[_Pattern] | None:
        pairs = list(zip(node.op.inner_inputs, node.inputs, strict=True))
        inner = _Tracer(
            self.width,
            {x: Interpreter().run([y], self.values)[0] for x, y in pairs},
            {x: self.patterns[y] for x, y in pairs if y in self.patterns},
        )
        results = inner.run(node.op.inner_outputs)
        return results if inner.elastic.isdisjoint(node.op.inner_outputs) else None

    def batched(self, node: Any) -> list[_Pattern]:
        depth, parts = node.op.batch_ndim(node), []
        for variable in filter(self.patterns.__contains__, node.inputs):
            ids, sets = _reduced(self.patterns[variable], range(depth, variable.ndim))
            parts.append(_Pattern(ids.reshape(ids.shape[:depth]), sets))
        ids, sets = reduce(_union, parts)
        return [_Pattern(ids.reshape(ids.shape + (1,) * (x.ndim - depth)), sets) for x in node.outputs]

    def stepwise(self, node: Any) -> list[_Pattern] | None:
        """A loop that carries nothing from step to step, as the density of a series becomes."""
        info, sequences = node.op.info, node.op.outer_seqs(node.inputs)
        if (
            info.n_mit_mot
            or info.n_mit_sot
            or info.n_sit_sot
            or info.as_while
            or node.inputs[0] in self.patterns
        ):
            return None
        steps, result = int(self.value(node.inputs[0])), self.nothing
        for place, variable in enumerate(node.inputs):
            if variable in self.patterns and 0 < place <= len(sequences):
                ids, sets = _reduced(self.patterns[variable], range(1, variable.ndim))
                result = _union(result, _Pattern(ids.ravel()[:steps], sets))
            elif variable in self.patterns:
                if variable not in node.op.outer_non_seqs(node.inputs):
                    return None
                result = _union(result, _whole(self.patterns[variable]))
        return [
            _Pattern(result.ids.reshape(-1, *[1] * (x.ndim - 1)), result.sets)
            if x in node.op.outer_nitsot_outs(node.outputs)
            else _whole(result)
            for x in node.outputs
        ]

    def joined(self, node: Any) -> list[_Pattern]:
        parts, axis = node.inputs, getattr(node.op, "axis", None)
        if type(node.op).__name__ == "Join" and axis is None:
            parts, axis = parts[1:], int(self.value(parts[0]))
        ids, sets = _on_one_table([self.of(part) for part in parts])
        return [_Pattern(np.array(ids) if axis is None else np.concatenate(ids, axis), sets)]

    def looked_up(self, node: Any) -> list[_Pattern] | None:
        """As in `means[labels]`. An element depends on its own index, and on the whole table."""
        table, result = node.inputs[0], _whole(self.of(node.inputs[0]))
        shape = np.shape(self.value(table))
        for place, index in enumerate(node.inputs[1:], start=1):
            if index not in self.patterns:
                continue
            if "int" not in getattr(index.type, "dtype", "") or not index.type.ndim:
                return None
            ids, sets = self.patterns[index]
            for axis, grid in enumerate(np.indices(shape, sparse=True)):
                grid = np.broadcast_to(grid, shape)
                ends = [self.performed(node, {0: grid, place: np.full_like(ids, end)})[0] for end in (0, -1)]
                if not np.array_equal(ends[0], ends[1]):
                    # A table that returns its own index along this axis carries the index's pattern through.
                    echo = np.arange(sets.shape[0]).reshape(-1, *[1] * (len(shape) - axis - 1))
                    echo = np.broadcast_to(echo, (*shape[:axis], len(echo), *shape[axis + 1 :]))
                    result = _union(result, _Pattern(self.performed(node, {0: echo, place: ids})[0], sets))
        return [result]

    def scattered(self, node: Any) -> _Pattern:
        base, update = self.of(node.inputs[0]), self.of(node.inputs[1])
        if node.op.set_instead_of_inc:
            (old, new), sets = _on_one_table([base, update])
            return _Pattern(self.performed(node, {0: old, 1: new})[0], sets)
        (hits,) = self.performed(node, {0: np.zeros_like(base.ids), 1: np.ones_like(update.ids)})
        if hits.max(initial=0) > 1:
            return _union(base, _whole(update))
        (_, new), sets = _on_one_table([self.nothing, update])
        return _union(base, _Pattern(self.performed(node, {0: np.zeros_like(base.ids), 1: new})[0], sets))


def dependence(outputs: Sequence[Any], inputs: Sequence[Any], point: Mapping[Any, Any]) -> list[Any]:
    """For each output a sparse matrix, with a row for each of its elements and a column for each of the inputs'.

    `point` has values for all the graph's roots, and gives the shapes. The answer holds whatever values they take,
    so an index that another root decides may point anywhere. No graph may hold a black box.
    """
    shapes = [np.shape(point[variable]) for variable in inputs]
    edges = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)])
    identity = sparse.eye_array(edges[-1], dtype=bool, format="csr")
    patterns = {
        variable: _Pattern(np.arange(start, stop).reshape(shape), identity)
        for variable, shape, start, stop in zip(inputs, shapes, edges, edges[1:], strict=False)
    }
    tracer = _Tracer(edges[-1], {x: np.asarray(value)[None] for x, value in point.items()}, patterns)
    patterns |= {x: tracer.fitted(tracer.nothing, x) for x in point if x not in patterns}
    results = tracer.run(outputs)
    if sum(np.diff(sets.indptr)[ids].sum() for ids, sets in results) > _MOST_ENTRIES:
        raise EntangledError
    if not tracer.elastic.isdisjoint(outputs):
        raise EntangledError
    return [sets[ids.ravel()] for ids, sets in results]
