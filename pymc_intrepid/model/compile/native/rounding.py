"""Where in a graph the last bit of a value matters.

Multiplying by a reciprocal is much quicker than dividing, and as good in a sum of squares. But it makes 49 / 49
less than 1, which a comparison, a logarithm or `floor` turns into another model.
"""

from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort


class Rounding(IntEnum):
    """How exactly a value must be computed."""

    FREE = 0
    EXACT_ARITHMETIC = 1  # No reciprocals and no fused multiply-adds.
    EXACT_FUNCTIONS = 2  # Also the C library's own `exp` and `log`.


_STEPS = {"Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero", "IntDiv", "Mod"}
# Their results are rounded whatever their inputs were.
_TRANSCENDENTAL = {"Exp", "Sigmoid", "Softplus", "Tanh", "Erf", "Erfc"}
_CONTINUOUS = {"Add", "Sub", "Mul", "Neg", "Sqr", "Abs", "Sin", "Cos", "Identity", "Second", "Cast"}
_CONTINUOUS |= {"Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "IsNan", "IsInf"}
# For these, the inputs at which the result jumps or has a pole.
_SINGULAR_INPUTS = {"TrueDiv": [1], "Switch": [0]}


def _is_infinite(variable: Any) -> bool:
    return isinstance(variable, Constant) and bool(np.isinf(variable.data).all())


def _for_inputs(node: Any, wanted: Rounding) -> list[Rounding]:
    op, count = node.op, len(node.inputs)
    if isinstance(op, OpFromGraph):
        inner = required_rounding(dict.fromkeys(op.inner_outputs, wanted), [])
        return [inner.get(variable, Rounding.FREE) for variable in op.inner_inputs]
    scalar_op = getattr(op, "scalar_op", op)
    name = type(scalar_op).__name__
    if name in _STEPS or (name == "Cast" and "float" not in node.outputs[0].dtype):
        return [Rounding.EXACT_FUNCTIONS] * count
    if name in _TRANSCENDENTAL and wanted < Rounding.EXACT_FUNCTIONS:
        return [Rounding.FREE] * count
    rearranges = scalar_op is op and type(op).__module__.startswith(("pytensor.tensor.", "pytensor.compile."))
    if name in _CONTINUOUS or rearranges or (name in ("EQ", "NEQ") and any(map(_is_infinite, node.inputs))):
        return [wanted] * count
    singular = _SINGULAR_INPUTS.get(name, range(count))
    return [max(wanted, Rounding.EXACT_ARITHMETIC) if index in singular else wanted for index in range(count)]


def required_rounding(outputs: Mapping[Any, Rounding], known: Sequence[Any]) -> dict[Any, Rounding]:
    """For each variable on which `outputs` depend, the most that any of its uses requires."""
    required = dict(outputs)
    for node in reversed(list(toposort(list(outputs), blockers=known))):
        wanted = max(required.get(output, Rounding.FREE) for output in node.outputs)
        for variable, rounding in zip(node.inputs, _for_inputs(node, wanted), strict=True):
            required[variable] = max(rounding, required.get(variable, rounding))
    return required
