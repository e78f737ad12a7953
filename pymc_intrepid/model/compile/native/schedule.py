"""Which nodes share a loop.

Nodes are put in stages. A stage first runs its other nodes, and then one loop for each shape, which holds all
its elementwise nodes, gathers and sums of that shape. So a value and its gradient are computed in one pass over the
data, and only what a later stage reads is stored.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import WalkingGraphRewriter, node_rewriter
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.math import Sum

from pymc_intrepid.model.graph.traversal import unconditional_nodes


class Schedule(NamedTuple):
    """The nodes of a graph in the order of writing them."""

    stages: list[list[Any]]
    in_loops: set[Any]  # The nodes that wait for the end of their stage.
    unstored: set[Any]  # The variables that one loop alone reads.


def _is_gather(op: Any) -> bool:
    return type(op).__name__ in ("AdvancedSubtensor", "AdvancedSubtensor1")


def _loop_pattern(node: Any) -> tuple[bool, ...] | None:
    """The broadcast pattern of the loop that the node can share. A maximum would keep it from being vectorised."""
    op = node.op
    if type(op) is Elemwise or _is_gather(op):
        pattern = node.outputs[0].broadcastable
    elif isinstance(op, CAReduce) and type(op).__name__ in ("Sum", "All", "Any"):
        pattern = node.inputs[0].broadcastable
    else:
        return None
    return None if all(pattern) else pattern


def schedule(outputs: Sequence[Any], known: Collection[Any]) -> Schedule:
    """Puts the nodes in stages. What only a branch of an `ifelse` needs is left to that branch."""
    nodes, needed = list(toposort(outputs, blockers=list(known))), unconditional_nodes(outputs, known)
    patterns = {node: pattern for node in needed if (pattern := _loop_pattern(node))}

    def is_passed_within_a_loop(variable: Any, reader: Any) -> bool:
        owner = variable.owner
        if owner not in patterns or isinstance(owner.op, CAReduce) or _is_gather(reader.op):
            return False
        return patterns[owner] == patterns.get(reader)

    stage: dict[Any, int] = {}
    for node in nodes:
        waits = (
            stage[x.owner] + (x.owner in patterns and not is_passed_within_a_loop(x, node))
            for x in node.inputs
            if x.owner in stage
        )
        stage[node] = max(waits, default=0)

    # For each variable, the stages of the loops that read it, and None for any other reader.
    readers: dict[Any, set[int | None]] = {output: {None} for output in outputs}
    unstored = set()
    for node in reversed(nodes):
        first, *others = readers.get(node.outputs[0], {None})
        if first is not None and not others:
            stage[node] = first
            unstored.add(node.outputs[0])
        for x in node.inputs:
            readers.setdefault(x, set()).add(stage[node] if is_passed_within_a_loop(x, node) else None)
    stages = [[node for node in needed if stage[node] == number] for number in sorted(set(stage.values()))]
    return Schedule(stages, set(patterns), unstored)


@node_rewriter([Sum])
def _check_after_summing(graph: Any, node: Any) -> list[Any] | None:
    """Moves a parameter's check out of a sum, so that the terms need not wait for it."""
    (terms,) = node.inputs
    if not isinstance(getattr(getattr(terms.owner, "op", None), "scalar_op", None), ps.Switch):
        return None
    valid, values, otherwise = terms.owner.inputs
    rejects = isinstance(otherwise, Constant) and np.all(otherwise.data == -np.inf)
    if not (rejects and all(valid.broadcastable) and values.type == terms.type and all(terms.type.shape)):
        return None
    return [pt.switch(valid.dimshuffle(()), node.op(values), np.array(-np.inf, node.outputs[0].dtype))]


checks_after_sums = WalkingGraphRewriter(_check_after_summing)
