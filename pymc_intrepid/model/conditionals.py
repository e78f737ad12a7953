"""`ifelse` evaluates only the branch that it takes, so a model may use it to guard what would otherwise fail."""

from collections.abc import Collection, Sequence
from typing import Any

from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RandomVariable

from pymc_intrepid.base.internals import private

RNGConsumerOp = private("pytensor.tensor.random.op:RNGConsumerOp", RandomVariable)


def is_conditional(op: Any) -> bool:
    """By name, since the class is in another module in each version."""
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
