"""A density as one plain graph, and the inputs through which each of its nodes passes a smooth change on."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise

from pymc_intrepid.model.compile.program import rewrite_pregrad
from pymc_intrepid.model.density_graph import DensityGraph
from pymc_intrepid.model.graph.dependence import ADDING
from pymc_intrepid.model.graph.discrete import is_discrete
from pymc_intrepid.model.graph.interpreter import is_named_tensor, plain_tensors
from pymc_intrepid.model.graph.traversal import inner_graph, is_from_a_library, kind_of, rewritten

PRODUCTS = {"Dot", "Matmul", "StructuredDot"}
SOLUTIONS = {"Solve", "SolveTriangular", "CholeskySolve"}
# Elementwise functions whose second derivatives are zero wherever they have any.
STRAIGHT = {"Add", "Sub", "Neg", "Identity", "Cast", "Second", "Switch", "Abs", "Clip"}
STRAIGHT |= {"Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum"}
# A maximum is mostly there to keep a sum of exponentials in range, and then cancels.
_FLAT = {"Max", "DisconnectedGrad", "ZeroGrad", "Sign", "Floor", "Ceil"}


def carriers(node: Any) -> list[int]:
    """The places of the inputs whose small changes reach the output."""
    kind = kind_of(node)
    if kind in _FLAT or not any("float" in getattr(x.type, "dtype", "") for x in node.outputs):
        return []
    first = 1 if kind in ("Second", "Switch") else 0
    last = 1 if isinstance(node.op, CheckAndRaise) else len(node.inputs)
    return [k for k in range(first, last) if "float" in getattr(node.inputs[k].type, "dtype", "")]


def is_linear(node: Any, places: Sequence[int]) -> bool:
    """Whether the output is an affine function of the inputs at these places, or made of such pieces."""
    kind = kind_of(node)
    if not is_from_a_library(node.op):
        return False
    if kind == "Mul" or kind in PRODUCTS:
        return len(places) == 1
    if kind == "TrueDiv" or kind in SOLUTIONS:
        return list(places) == [int(kind in SOLUTIONS)]
    batched = hasattr(node.op, "core_op")
    adds = kind in ADDING | STRAIGHT or (kind == "CumOp" and not batched and node.op.mode == "add")
    return isinstance(node.op, CheckAndRaise) or (adds and not batched)


def is_elementwise(node: Any) -> bool:
    return isinstance(node.op, Elemwise) and len(node.outputs) == 1


def _opened(node: Any, inputs: list[Any]) -> Any:
    if isinstance(node.op, OpFromGraph):
        return rewritten(inner_graph(node.op, inputs), _opened)
    if (kind := kind_of(node)) in ("Softmax", "LogSoftmax") and is_from_a_library(node.op):
        shifted = inputs[0] - inputs[0].max(node.op.axis, keepdims=True)
        logs = shifted - pt.log(pt.exp(shifted).sum(node.op.axis, keepdims=True))
        return logs if kind == "LogSoftmax" else pt.exp(logs)
    return None


def plain_density(graph: DensityGraph) -> tuple[Any, dict[Any, Any]]:
    """The log density, and by value variable the plain array that stands for each continuous one in it."""
    shapes = dict(zip(graph.vars, graph.layout.shapes, strict=True))
    leaves = {x: pt.tensor(dtype="float64", shape=shape) for x, shape in shapes.items() if not is_discrete(x)}
    typed = {x: x.type.filter_variable(leaf.astype(x.dtype)) for x, leaf in leaves.items()}
    (total,) = plain_tensors([clone_replace(pt.add(*graph.terms), typed)])
    return rewritten([rewrite_pregrad(total)], _opened)[0], leaves


def on_value_variables(outputs: list[Any], leaves: dict[Any, Any]) -> list[Any]:
    """The graphs with the value variables back in their leaves' places."""
    plain = {leaf: (x.values if is_named_tensor(x) else x).astype("float64") for x, leaf in leaves.items()}
    return list(clone_replace(outputs, {leaf: leaf.type.filter_variable(x) for leaf, x in plain.items()}))


def reached(total: Any, leaves: Sequence[Any]) -> dict[Any, list[int]]:
    """In order, the nodes that the leaves' changes pass through, and the places by which they enter each."""
    moved, nodes = set(leaves), {}
    for node in toposort([total], blockers=list(leaves)):
        if places := [k for k in carriers(node) if node.inputs[k] in moved]:
            moved.update(node.outputs)
            nodes[node] = places
    return nodes
