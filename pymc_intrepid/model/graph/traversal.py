"""Ways to name, walk, open and rewrite the nodes of a PyTensor graph."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable

from pymc_intrepid.base.internals import private

RNGConsumerOp = private("pytensor.tensor.random.op:RNGConsumerOp", RandomVariable)


def kind_of(node: Any) -> str:
    """The class name of the Op that a node applies to each element or batch, or "" for no node.

    Names are steadier than modules from one version of PyTensor to the next.
    """
    if node is None:
        return ""
    op = getattr(node.op, "core_op", node.op)
    return type(op.scalar_op if isinstance(op, Elemwise) else op).__name__


def is_from_a_library(op: Any) -> bool:
    """Whether it is PyTensor's or PyMC's own, so that its name says what it does."""
    return type(op).__module__.startswith(("pytensor.", "pymc."))


def rewritten(outputs: Sequence[Any], rule: Callable[[Any, list[Any]], Any]) -> list[Any]:
    """Copies of the graphs in which `rule` has replaced some nodes. What it leaves alone is shared.

    It gets each node with its rewritten inputs, and returns the new output, a list of them, or None.
    """
    copies: dict[Any, Any] = {}
    for node in toposort(outputs):
        inputs = [copies.get(x, x) for x in node.inputs]
        if (new := rule(node, inputs)) is None and inputs != node.inputs:
            new = node.clone_with_new_inputs(inputs).outputs
        if new is not None:
            copies.update(zip(node.outputs, new if isinstance(new, list) else [new], strict=True))
    return [copies.get(output, output) for output in outputs]


def inner_graph(op: Any, inputs: Sequence[Any]) -> list[Any]:
    """A copy of an Op's inner graph on these inputs. PyTensor 3 freezes the original, which then cannot be cloned."""
    copies = dict(zip(op.inner_inputs, inputs, strict=True))
    for node in toposort(op.inner_outputs):
        copy = Apply(node.op, [copies.get(x, x) for x in node.inputs], [x.type() for x in node.outputs])
        copies.update(zip(node.outputs, copy.outputs, strict=True))
    return [copies.get(output, output) for output in op.inner_outputs]


def is_conditional(op: Any) -> bool:
    """Whether it is an `ifelse`, which runs only the branch that it takes, and so may guard what would fail."""
    return type(op).__name__ == "IfElse" and type(op).__module__.startswith("pytensor.")


def branches(node: Any) -> tuple[list[Any], list[Any]]:
    """The outputs if the condition holds, and if it does not."""
    count = len(node.outputs)
    return node.inputs[1 : 1 + count], node.inputs[1 + count :]


def unconditional_nodes(outputs: Sequence[Any], known: Collection[Any] = ()) -> list[Any]:
    """In order, the nodes that are needed whichever way each condition falls.

    Random draws count among them, so that two branches that share one see the same value.
    """
    needed, nodes = set(outputs), []
    for node in reversed(list(toposort(outputs, blockers=list(known)))):
        if isinstance(node.op, RNGConsumerOp) or needed.intersection(node.outputs):
            needed.update(node.inputs[:1] if is_conditional(node.op) else node.inputs)
            nodes.append(node)
    return nodes[::-1]
