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
from pytensor.tensor import subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from scipy import sparse

from pymc_intrepid.base.arrays import Integers
from pymc_intrepid.model.graph.interpreter import Interpreter, perform, prepared, stored_value
from pymc_intrepid.model.graph.traversal import inner_graph, is_from_a_library

# Ops that only move the elements of their first input about.
_MOVING = {"DimShuffle", "Reshape", "SpecifyShape", "Alloc", "Subtensor", "ExtractDiag", "Repeat", "Split"}
_MOVING |= {"JoinDims", "SplitDims"}
_GATHERING = {"AdvancedSubtensor", "AdvancedSubtensor1"}
_SCATTERING = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
_COPYING = {"ViewOp", "ScalarFromTensor", "TensorFromScalar", "DeepCopyOp", "DisconnectedGrad"}
_ALONG_AXES = {"Softmax", "LogSoftmax", "CumOp"}
# Ops that only move about or add up the elements of their real inputs.
ADDING = _MOVING | _GATHERING | _SCATTERING | _COPYING | {"Join", "MakeVector", "Sum", "Add", "Identity"}
# Ops whose results' shapes follow from real values. For any other, only integers and booleans can change a shape.
_SIZED_BY_VALUES = {"ARange", "Nonzero", "Unique", "IfElse", "OpFromGraph"}
_MOST_ENTRIES = 2 * 10**7


class EntangledError(Exception):
    """So much depends on so much that the pattern is not worth its memory."""


class Pattern(NamedTuple):
    """Element i of a tensor depends on the inputs in row `ids[i]` of `sets`."""

    ids: Integers
    sets: Any


def _gathered(pattern: Pattern, places: Integers, ids: Integers) -> Pattern:
    """The pattern of an array, numbered by `ids`, into which each element is added at its own place."""
    pairs = tuple(x.ravel() for x in np.broadcast_arrays(places, pattern.ids))
    members = sparse.csr_array((np.ones(pairs[0].size, bool), pairs), (ids.size, pattern.sets.shape[0]))
    if (members @ np.diff(pattern.sets.indptr)).sum() > _MOST_ENTRIES:
        raise EntangledError
    return Pattern(ids, sparse.csr_array(members @ pattern.sets, dtype=bool))


def union(first: Pattern, second: Pattern) -> Pattern:
    if first.sets is second.sets and np.array_equal(first.ids, second.ids):
        return first
    for full, empty in ((first, second), (second, first)):
        if not empty.sets.nnz:
            return Pattern(np.broadcast_arrays(full.ids, empty.ids)[0], full.sets)
    keys = first.ids * second.sets.shape[0] + second.ids
    pairs, ids = np.unique(keys, return_inverse=True)
    left, right = np.divmod(pairs, second.sets.shape[0])
    if np.diff(first.sets.indptr)[left].sum() + np.diff(second.sets.indptr)[right].sum() > _MOST_ENTRIES:
        raise EntangledError
    return Pattern(ids.reshape(np.shape(keys)), first.sets[left] + second.sets[right])


def _reduced(pattern: Pattern, axes: Any = None) -> Pattern:
    """The pattern of a reduction along these axes, which are kept with length one."""
    shape = pattern.ids.shape
    axes = range(len(shape)) if axes is None else np.array(axes, int, ndmin=1) % max(len(shape), 1)
    kept = tuple(1 if axis in axes else length for axis, length in enumerate(shape))
    ids = np.arange(np.prod(kept, dtype=int)).reshape(kept)
    return _gathered(pattern, ids, ids)


def _whole(pattern: Pattern) -> Pattern:
    return Pattern(np.zeros((), np.int64), _reduced(pattern).sets)


def _on_one_table(patterns: Sequence[Pattern]) -> tuple[list[Integers], Any]:
    offsets = np.cumsum([0, *(pattern.sets.shape[0] for pattern in patterns)])
    ids = [np.asarray(pattern.ids + offset) for pattern, offset in zip(patterns, offsets, strict=False)]
    return ids, sparse.vstack([pattern.sets for pattern in patterns], "csr")


def changing_in_place(shared: Any) -> Any:
    """Marks a shared variable whose array is overwritten, so that no graph that is derived builds its value in."""
    shared.tag.changes_in_place = True
    return shared


class Tracer:
    """Finds how any variable depends on `inputs`. `point` has values for those, and for the other roots that vary."""

    def __init__(self, point: Mapping[Any, Any], inputs: Sequence[Any]) -> None:
        sizes = [np.size(point[variable]) for variable in inputs]
        identity = sparse.eye_array(sum(sizes), dtype=bool, format="csr")
        self.values = {x: np.asarray(value)[None] for x, value in point.items()}
        self.nothing = Pattern(np.zeros((), np.int64), sparse.csr_array((1, sum(sizes)), dtype=bool))
        self.patterns = {x: self.fitted(self.nothing, x) for x in point}
        for x, stop, size in zip(inputs, np.cumsum(sizes), sizes, strict=True):
            self.patterns[x] = Pattern(np.arange(stop - size, stop).reshape(np.shape(point[x])), identity)
        self.traced = set(point)
        self.elastic: set[Any] = set()  # Variables whose very shape may depend on the inputs.

    def constant(self, variable: Any) -> Any:
        """The variable's value, or None if it can vary."""
        self.run([variable])
        return None if variable in self.patterns else self.value(variable)

    def value(self, variable: Any) -> Any:
        if variable.owner and variable not in self.values:
            Interpreter().run([variable], self.values)
        return self.values[variable][0] if variable in self.values else stored_value(variable)

    def fitted(self, pattern: Pattern, variable: Any) -> Pattern:
        return Pattern(np.broadcast_to(pattern.ids, np.shape(self.value(variable))), pattern.sets)

    def of(self, variable: Any) -> Pattern:
        return self.patterns.get(variable) or self.fitted(self.nothing, variable)

    def run(self, outputs: Sequence[Any]) -> list[Pattern]:
        nodes = list(toposort(outputs, blockers=self.traced))
        for variable in (*outputs, *(x for node in nodes for x in node.inputs)):
            if hasattr(variable.tag, "changes_in_place"):
                self.patterns[variable] = self.of(variable)
        for node in nodes:
            moved = [self.patterns[x] for x in node.inputs if x in self.patterns]
            elastic = not self.elastic.isdisjoint(node.inputs)
            self.traced.update(node.outputs)
            if not moved or (type(node.op).__name__ in ("Shape", "Shape_i") and not elastic):
                continue
            try:
                results = None if elastic else self.through(node, moved)
            except EntangledError:  # One set for all the elements takes little memory.
                results = None
            if results is None:
                results = [reduce(union, map(_whole, moved))] * len(node.outputs)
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

    def through(self, node: Any, moved: list[Pattern]) -> list[Pattern] | None:
        op, name, (first, *rest) = node.op, type(node.op).__name__, node.inputs
        if isinstance(op, OpFromGraph):
            results = self.run(outputs := inner_graph(op, node.inputs))
            return results if self.elastic.isdisjoint(outputs) else None
        if not is_from_a_library(op):
            return None
        if isinstance(op, Elemwise | CheckAndRaise) or name in _COPYING:
            return [reduce(union, moved)] * len(node.outputs)
        if isinstance(op, CAReduce) or name == "Argmax":
            ids, sets = _reduced(moved[0], op.axis)
            return [Pattern(ids.reshape(np.shape(self.value(node.outputs[0]))), sets)]
        if name in _ALONG_AXES and (op.axis is not None or first.ndim == node.outputs[0].ndim):
            return [_reduced(moved[0], op.axis)]
        if type(getattr(op, "core_op", op)).__name__ == "Dot" and first.ndim == rest[0].ndim >= 2:
            return [union(_reduced(self.of(first), -1), _reduced(self.of(rest[0]), -2))]
        if isinstance(op, Blockwise):
            return self.batched(node)
        if isinstance(op, Scan):
            return self.stepwise(node)
        if name in ("MakeVector", "Join"):
            return self.joined(node)
        if name in _GATHERING and any(x in self.patterns for x in rest):
            return self.looked_up(node)
        if name in _MOVING | _GATHERING and not any(x in self.patterns for x in rest):
            return [Pattern(x, moved[0].sets) for x in self.performed(node, {0: moved[0].ids})]
        if name in _SCATTERING and not any(x in self.patterns for x in rest[1:]):
            return [self.scattered(node)]
        return None

    def performed(self, node: Any, changes: Mapping[int, Any]) -> list[Integers]:
        """The node's outputs, with arrays of numbers in place of some inputs."""
        inputs = [changes[n] if n in changes else self.value(x) for n, x in enumerate(node.inputs)]
        return [np.asarray(result, np.int64) for result in perform(prepared(node), inputs)]

    def batched(self, node: Any) -> list[Pattern]:
        depth, parts = node.op.batch_ndim(node), []
        for variable in filter(self.patterns.__contains__, node.inputs):
            ids, sets = _reduced(self.patterns[variable], range(depth, variable.ndim))
            parts.append(Pattern(ids.reshape(ids.shape[:depth]), sets))
        ids, sets = reduce(union, parts)
        return [Pattern(ids.reshape(ids.shape + (1,) * (x.ndim - depth)), sets) for x in node.outputs]

    def stepwise(self, node: Any) -> list[Pattern] | None:
        """A loop that carries nothing from step to step, as the density of a series becomes."""
        info, sequences = node.op.info, node.op.outer_seqs(node.inputs)
        carries = info.n_mit_mot or info.n_mit_sot or info.n_sit_sot
        if carries or info.as_while or node.inputs[0] in self.patterns:
            return None
        steps, result = int(self.value(node.inputs[0])), self.nothing
        for place, variable in enumerate(node.inputs):
            if variable in self.patterns and 0 < place <= len(sequences):
                ids, sets = _reduced(self.patterns[variable], range(1, variable.ndim))
                result = union(result, Pattern(ids.ravel()[:steps], sets))
            elif variable in self.patterns:
                if variable not in node.op.outer_non_seqs(node.inputs):
                    return None
                result = union(result, _whole(self.patterns[variable]))
        return [
            Pattern(result.ids.reshape(-1, *[1] * (x.ndim - 1)), result.sets)
            if x in node.op.outer_nitsot_outs(node.outputs)
            else _whole(result)
            for x in node.outputs
        ]

    def joined(self, node: Any) -> list[Pattern]:
        parts, axis = node.inputs, getattr(node.op, "axis", None)
        if type(node.op).__name__ == "Join" and axis is None:
            parts, axis = parts[1:], int(self.value(parts[0]))
        ids, sets = _on_one_table([self.of(part) for part in parts])
        return [Pattern(np.array(ids) if axis is None else np.concatenate(ids, axis), sets)]

    def looked_up(self, node: Any) -> list[Pattern] | None:
        """The pattern of `table[indices]`, where an element depends on its own index and on the whole table."""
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
                    result = union(result, Pattern(self.performed(node, {0: echo, place: ids})[0], sets))
        return [result]

    def scattered(self, node: Any) -> Pattern:
        base, update = self.of(node.inputs[0]), self.of(node.inputs[1])
        if node.op.set_instead_of_inc:
            (old, new), sets = _on_one_table([base, update])
            return Pattern(self.performed(node, {0: old, 1: new})[0], sets)
        # Reading with the same indices shows where each element of the update goes.
        reading = getattr(subtensor, type(node.op).__name__.replace("Inc", ""))
        read = reading(*(getattr(node.op, name) for name in reading.__props__))
        numbers = np.arange(base.ids.size).reshape(base.ids.shape)
        (places,) = self.performed(read.make_node(node.inputs[0], *node.inputs[2:]), {0: numbers})
        return union(base, _gathered(update, places, numbers))


def dependence(outputs: Sequence[Any], inputs: Sequence[Any], point: Mapping[Any, Any]) -> list[Any]:
    """For each output a sparse matrix, with a row for each of its elements and a column for each of the inputs'.

    `point` has values for all the graph's roots, and gives the shapes. The answer holds whatever values they take,
    so an index that another root decides may point anywhere. No graph may hold a black box.
    """
    tracer = Tracer(point, inputs)
    results = tracer.run(outputs)
    entries = sum(np.diff(sets.indptr)[ids].sum() for ids, sets in results)
    if entries > _MOST_ENTRIES or not tracer.elastic.isdisjoint(outputs):
        raise EntangledError
    return [sets[ids.ravel()] for ids, sets in results]
