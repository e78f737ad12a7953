"""What a call costs, judged from the graph and the sizes of its data."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from pymc_intrepid.model.compile.native.linear_algebra import SPARSE_SHARE
from pymc_intrepid.model.graph.black_box import all_ops, needs_python
from pymc_intrepid.model.graph.interpreter import Interpreter, plain_tensors, stored_value

BLACK_BOX_COST = 100.0

# Nanoseconds for each element. Other elementwise functions count as special functions.
_ARITHMETIC, _ELEMENTARY, _SPECIAL = 0.25, 6.0, 25.0
_SPARSE = 15.0  # For each stored entry.
_ARITHMETIC_OPS = re.compile(
    "Add|Sub|Mul|Neg|Abs|Sqrt?|TrueDiv|Reciprocal|Switch|Cast|Second|Identity|Sign|Clip|Invert|AND|X?OR|"
    "[LG][TE]|N?EQ|IsNan|IsInf|(Scalar)?M(ax|in)imum|Floor|Ceil|Pow"
)
_ELEMENTARY_OPS = frozenset(["Exp", "Log", "Log1p", "Expm1", "Sigmoid", "Sin", "Cos"])
_FREE_OPS = ("Shape", "Specify", "Check", "Assert", "Reshape", "Subtensor")


def _node_cost(node: Any, shapes: Sequence[tuple[int, ...]]) -> float:
    """The nanoseconds that a node takes. `shapes` are those of its inputs and then of its outputs."""
    op = getattr(node.op, "core_op", node.op)
    name, sizes = type(op).__name__, [math.prod(shape) for shape in shapes]
    if needs_python(node.op):
        return 20_000.0
    if isinstance(op, Elemwise):
        name = type(op.scalar_op).__name__
        function = _ELEMENTARY if name in _ELEMENTARY_OPS else _SPECIAL
        return sizes[-1] * (_ARITHMETIC if _ARITHMETIC_OPS.fullmatch(name) else function)
    if isinstance(op, DimShuffle) or name.startswith(_FREE_OPS):
        return 0.0
    if isinstance(op, CAReduce):
        return _ARITHMETIC * sizes[0]
    if name == "Forward":
        return 2 * _ELEMENTARY * sizes[0]
    if name == "Dot":
        return 0.25 * max(sizes) + 0.05 * sizes[-1] * shapes[0][-1]
    if ".linalg" in type(op).__module__ or type(op).__module__.endswith("linalg"):
        side = max(shapes[0], default=1)
        return 200.0 + sizes[0] + 0.05 * side * (sizes[-1] if "Triangular" in name else sizes[0])
    return (10.0 if "Softmax" in name else 1.0) * sizes[-1]


class ConstantIndexError(IndexError):
    """No position or data could make this index valid."""


class _Tally(Interpreter):
    """Runs the graph once to learn its shapes, and adds up the work that depends on the position."""

    def __init__(self, varying: Sequence[Any], switches: bool) -> None:
        super().__init__()
        self.switches = switches
        self.varying = set(varying)
        self.nanoseconds = 10.0
        self._seen: dict[Any, Any] = {}
        self._twins: dict[Any, Any] = {}

    def apply(self, node: Any, inputs: Sequence[Any]) -> list[Any]:
        op = node.op
        varies = any(x in self.varying or hasattr(x, "get_value") for x in node.inputs)
        if varies and type(op).__name__ != "Shape":
            self.varying.update(node.outputs, getattr(op, "inner_inputs", ()))
        if isinstance(op, OpFromGraph):
            return super().apply(node, inputs)
        if isinstance(op, Scan):
            return self._loop(node, inputs)
        # PyTensor computes a repeated expression once.
        sources = (
            self._twins.get(x) or (x.signature() if hasattr(x, "signature") else x) for x in node.inputs
        )
        key = (op, *sources)
        if key not in self._seen:
            self._seen[key] = self._checked(node, inputs)
            shapes = [getattr(value[0], "shape", ()) for value in (*inputs, *self._seen[key])]
            if entries := sum(getattr(value[0], "nnz", 0) for value in inputs):
                self.nanoseconds += varies * _SPARSE * entries
            else:
                self.nanoseconds += varies * _node_cost(node, shapes) * self._share_read(node, inputs)
        self._twins.update({output: (id(self._seen[key]), n) for n, output in enumerate(node.outputs)})
        return list(self._seen[key])

    def _share_read(self, node: Any, inputs: Sequence[Any]) -> float:
        """The share of its work that a product does, when it skips the elements that are switched off."""
        if not (self.switches and type(getattr(node.op, "core_op", node.op)).__name__ == "Dot"):
            return 1.0
        vector = min(inputs, key=np.size)
        return min(1.0, (np.count_nonzero(vector) + 1) / vector.size / SPARSE_SHARE)

    def _checked(self, node: Any, inputs: Sequence[Any]) -> list[Any]:
        """The node's results, or an error for a constant index out of range, which rewrites could hide in a slice."""
        try:
            return super().apply(node, inputs)
        except IndexError as error:
            if all(isinstance(index, Constant) for index in node.inputs[1:]):
                raise ConstantIndexError(f"An index in the model is out of bounds: {error}.") from None
            raise

    def _loop(self, node: Any, inputs: Sequence[Any]) -> list[Any]:
        """Made-up results of a loop, which would be slow to run in Python: its buffers, or one value for a step."""
        steps, op = int(inputs[0][0]), node.op
        self.nanoseconds += 10.0 * steps * sum(1 for _ in all_ops(op.inner_outputs))
        buffers = list(
            inputs[1 + op.info.n_seqs :][: op.info.n_mit_mot + op.info.n_mit_sot + op.info.n_sit_sot]
        )
        return [np.ones_like(buffer) for buffer in buffers] + [
            np.ones((1, steps, *(length or 1 for length in output.type.shape[1:])), output.dtype)
            for output in node.outputs[len(buffers) :]
        ]


def estimated_cost(graphs: Sequence[Any], point: Mapping[Any, Any], switches: bool = False) -> float:
    """The microseconds that the graphs take. They are evaluated, and so must hold no black box."""
    graphs = plain_tensors(graphs)
    tally = _Tally(list(point), switches)
    try:
        tally.run(graphs, {variable: value[None] for variable, value in point.items()})
    except ConstantIndexError:
        raise
    except Exception:  # The point may be invalid. Then suppose that all nodes are as large as the data.
        nodes = list(toposort(graphs))
        roots = [x for node in nodes for x in node.inputs if x.owner is None]
        largest = max(np.size(point[x] if x in point else stored_value(x)) for x in roots)
        tally.nanoseconds += len(nodes) * (2.0 + 0.3 * largest)
    return tally.nanoseconds / 1000
