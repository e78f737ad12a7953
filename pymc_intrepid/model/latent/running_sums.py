"""A series that is the running sum of its steps has a dense Hessian in those, and a banded one in the sums."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from pymc_intrepid.base.arrays import Integers
from pymc_intrepid.model.graph.traversal import kind_of, rewritten
from pymc_intrepid.model.latent.flow import reached


def _is_running_sum(node: Any) -> bool:
    return kind_of(node) == "CumOp" and getattr(node.op, "mode", "") == "add"


def _summed(steps: Any, axis: int) -> Any:
    """The running sum of an array, with the summing done as near to the leaves as it can be."""
    kind, parts = kind_of(steps.owner), steps.owner.inputs if steps.owner else []
    varying = [x for x in parts if getattr(x, "ndim", 0) == steps.ndim and not x.broadcastable[axis]]
    if kind in ("Add", "Sub", "Neg"):
        counts = pt.cumsum(pt.ones_like(steps), axis)
        return steps.owner.op(*(_summed(x, axis) if x in varying else x * counts for x in parts))
    if len(varying) == 1 and (kind == "Mul" or (kind == "TrueDiv" and varying[0] is parts[0])):
        return steps.owner.op(*(_summed(x, axis) if x in varying else x for x in parts))
    if kind == "Join" and steps.ndim == 1:
        pieces = [x for x in parts if x.ndim == 1]
        sums = [_summed(x, 0) + sum(y.sum() for y in pieces[:k]) for k, x in enumerate(pieces)]
        return pt.concatenate(sums)
    return pt.cumsum(steps, axis)


def in_running_sums(total: Any, leaves: list[Any]) -> tuple[Any, list[Any], Integers]:
    """The graph, and for each leaf the array through which alone it now reads that: the leaf, or its running sum.

    The last result has, for each element of the leaves, the one whose sum it adds to, or -1.
    """
    moved = reached(total, leaves)

    def nearer(node: Any, inputs: list[Any]) -> Any:
        if not (node in moved and _is_running_sum(node)):
            return None
        axis = node.op.axis
        return _summed(inputs[0].ravel() if axis is None else inputs[0], (axis or 0) % node.outputs[0].ndim)

    (total,) = rewritten([total], nearer)
    axes = {x.inputs[0]: x.op.axis for x in toposort([total]) if _is_running_sum(x) and x.inputs[0] in leaves}
    sums = {leaf: pt.specify_shape(pt.cumsum(leaf, axis), leaf.type.shape) for leaf, axis in axes.items()}
    earlier, start = [], 0
    steps = {}
    for leaf in leaves:
        numbers = start + np.arange(math.prod(leaf.type.shape)).reshape(leaf.type.shape)
        before, start = np.full_like(numbers, -1), start + numbers.size
        if leaf in axes:
            head, rest, lagged = ((slice(None),) * axes[leaf] + (x,) for x in np.s_[:1, 1:, :-1])
            before[rest], own = numbers[lagged], sums[leaf]
            steps[leaf] = pt.concatenate([own[head], own[rest] - own[lagged]], axes[leaf])
        earlier.append(before.ravel())

    def through_sums(node: Any, inputs: list[Any]) -> Any:
        if _is_running_sum(node) and axes.get(inputs[0], -1) == node.op.axis:
            return sums[inputs[0]]
        return (
            node.op.make_node(*(steps.get(x, x) for x in inputs)).outputs if steps.keys() & inputs else None
        )

    return rewritten([total], through_sums)[0], [sums.get(x, x) for x in leaves], np.concatenate(earlier)
