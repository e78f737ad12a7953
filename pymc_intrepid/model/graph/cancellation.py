"""Makes a log density NaN where rounding has emptied it.

Huge summands of opposite signs leave only their rounding error, which can pass for a very high peak or a plateau.
One of them must be positive, so it is enough to watch each summand that can grow upwards without bound. A huge
factor of a logarithm is watched too, since it magnifies the error in a logarithm that should be nearly zero.
"""

import math
from collections.abc import Collection, Sequence
from functools import reduce
from itertools import permutations
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan

from pymc_intrepid.model.graph.black_box import has_black_box, has_own_gradient
from pymc_intrepid.model.graph.interpreter import Interpreter, plain_tensors
from pymc_intrepid.model.graph.traversal import inner_graph, kind_of, rewritten

Bounds = tuple[float, float]

# In nats, the most that rounding may add to a term's sum.
_TOLERANCE = 0.25
# A summand that stays below this is harmless in any data set, and watching it would only cost time.
_HARMLESS = 1e9
# No double has a larger logarithm.
_LOG = 745.0
# About the logarithm of a number that is large enough to be watched.
_LOG_OF_HUGE = 30.0
_GUARD = "guard against cancellation"
_ANY = (-math.inf, math.inf)
# Python's limit on recursion allows this many operations between a term and its summands.
_DEEPEST = 200
_RESULTS: dict[str, Bounds] = {
    **dict.fromkeys(("Exp", "Sqr", "Abs", "Sqrt", "Softplus"), (0.0, math.inf)),
    **dict.fromkeys(("Log", "Log1p", "Log2", "Log10", "Log1mexp"), (-_LOG, _LOG)),
    **dict.fromkeys(("Sin", "Cos", "Tanh", "Erf", "Sign"), (-1.0, 1.0)),
    "Sigmoid": (0.0, 1.0),
    "Expm1": (-1.0, math.inf),
    "GammaLn": (-_LOG, math.inf),
}
# Each element of the result is an element of the first input.
_MOVING = {"DimShuffle", "Reshape", "SpecifyShape", "Alloc", "Subtensor", "AdvancedSubtensor"}
_MOVING |= {"AdvancedSubtensor1", "Cast", "Identity", "ViewOp", "Max"}


def _summed_inputs(node: Any) -> dict[int, float]:
    """The inputs whose rounding errors pass into the result as they are, by place, each with its sign."""
    kind, places = kind_of(node), range(len(node.inputs))
    if kind in _MOVING or kind == "Sum" or isinstance(node.op, CheckAndRaise):
        return {0: 1.0}
    if kind in ("Add", "Join", "MakeVector", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum"):
        return {place: 1.0 for place in places if "float" in node.inputs[place].dtype}
    if kind.endswith("IncSubtensor"):
        return {0: 1.0, 1: 1.0}
    signs = {"Sub": {0: 1.0, 1: -1.0}, "Neg": {0: -1.0}, "Switch": {1: 1.0, 2: 1.0}, "Second": {1: 1.0}}
    return signs.get(kind, {})


def _product(first: Bounds, second: Bounds) -> Bounds:
    corners = [x * y if x and y else 0.0 for x in first for y in second]
    return min(corners), max(corners)


def _reciprocal(bounds: Bounds) -> Bounds:
    lowest, highest = bounds
    return (1 / highest if highest else 0.0, 1 / lowest if lowest else math.inf) if lowest >= 0 else _ANY


class _Guard:
    """Bounds the values in a graph, and guards the summands that those bounds do not keep small."""

    def __init__(self, terms: Sequence[Any], free: Collection[Any]) -> None:
        self.varying, self.bounds, self.copies = set(free), dict[Any, Bounds](), dict[Any, Any]()
        self.values: dict[Any, Any] = {}
        self.mixing: set[Any] = set()  # The logarithms of mixtures, and the exponentials within them.
        self.exponents: set[Any] = set()  # Other exponents: these overflow long before they could cancel.
        self.read(terms)

    def read(self, graphs: Sequence[Any]) -> None:
        nodes = list(toposort(graphs, blockers=list(self.bounds)))
        for node in reversed(nodes):
            total = node.inputs[0].owner if kind_of(node) == "Log" else None
            if total and kind_of(total) != "Exp" and (components := _exponentials(node.inputs[0])):
                self.mixing.update([node, *components])
            elif kind_of(node) in ("Exp", "Sigmoid", "Softplus") and node not in self.mixing:
                self.exponents.add(node.inputs[0])
        for node in nodes:
            if not self.varying.isdisjoint(node.inputs):
                self.varying.update(node.outputs)
                self.bounds[node.outputs[0]] = self.result(node)

    def of(self, variable: Any) -> Bounds:
        if variable in self.exponents and variable in self.varying:
            # A coordinate does not go where its exponential is zero, but a log probability may.
            return (self.bounds.get(variable, _ANY)[0] if variable.owner else -_LOG), _LOG
        if variable not in self.bounds and variable not in self.varying and not has_black_box([variable]):
            values = np.asarray(Interpreter().run([variable], self.values)[0], float)
            values = values[np.isfinite(values)]  # Infinities are not rounded.
            self.bounds[variable] = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
        return self.bounds.get(variable, _ANY)

    def factors(self, node: Any) -> list[Bounds]:
        bounds = list(map(self.of, node.inputs))
        return bounds if kind_of(node) == "Mul" else [bounds[0], _reciprocal(bounds[1])]

    def result(self, node: Any) -> Bounds:
        """Bounds that are rough, but seldom too narrow. A variable is taken to be unbounded unless they show it."""
        kind = kind_of(node)
        if getattr(node.outputs[0].type, "dtype", "") == "bool":
            return 0.0, 1.0
        if kind in ("Mul", "TrueDiv"):
            return reduce(_product, self.factors(node))
        if kind == "Log" and (node in self.mixing or self.is_tail(node.inputs[0])):
            return -math.inf, _LOG
        if kind == "Pow":
            least, most = self.of(node.inputs[1])
            even = least == most and least % 2 == 0
            return (0.0, math.inf) if even or self.of(node.inputs[0])[0] >= 0 else _ANY
        parts = [_product(self.of(node.inputs[k]), (x, x)) for k, x in _summed_inputs(node).items()]
        if not parts:
            return _RESULTS.get(kind, _ANY)
        lowest, highest = zip(*parts, strict=True)
        if kind in ("Add", "Sub"):
            return sum(lowest), sum(highest)
        whole = min(lowest), max(highest)
        return _product(whole, (0.0, math.inf)) if kind == "Sum" or "Inc" in kind else whole

    def is_tail(self, variable: Any) -> bool:
        """Whether PyTensor may compute its logarithm directly, which is then unbounded."""
        kind = kind_of(node := variable.owner)
        if kind in ("Exp", "Sigmoid", "Erfc"):
            return kind == "Erfc" or self.of(node.inputs[0])[0] < -_LOG
        return (kind in ("Mul", "TrueDiv", "Sub") or kind in _MOVING) and any(map(self.is_tail, node.inputs))

    def gains(self, node: Any) -> dict[int, float]:
        """For each input that is made of summands, the factor by which they enter the result."""
        kind, moving = kind_of(node), [k for k, x in enumerate(node.inputs) if x in self.varying]
        if (kind == "Mul" and len(moving) == 1) or (kind == "TrueDiv" and moving == [0]):
            others = [bounds for k, bounds in enumerate(self.factors(node)) if k != moving[0]]
            lowest, highest = reduce(_product, others)
            gain = highest if lowest >= 0 else lowest if highest <= 0 else math.inf
            return {moving[0]: gain} if math.isfinite(gain) else {}
        # An error in an exponent comes out of the logarithm of a mixture unchanged.
        return {0: 1.0} if kind == "LogSumExp" or node in self.mixing else _summed_inputs(node)

    def guarded(self, part: Any, gain: float, whole: Any, depth: int = 0) -> Any:
        """`part` with its guards. Times `gain`, it is a summand of each element of `whole`, which are added up."""
        if part not in self.varying or (gain > 0 and part in self.exponents) or "float" not in part.dtype:
            return part
        if (key := (part, gain)) not in self.copies:
            self.copies[key] = self.rebuilt(part, gain, whole, depth)
        return self.copies[key]

    def rebuilt(self, part: Any, gain: float, whole: Any, depth: int) -> Any:
        node = part.owner
        nested = node and isinstance(node.op, OpFromGraph) and kind_of(node) != "LogSumExp"
        if nested and not has_own_gradient(node.op):  # Opening it would lose that gradient.
            self.read([inlined := inner_graph(node.op, node.inputs)[part.index]])
            copy = self.guarded(inlined, gain, whole, depth + 1)
            return part if copy is inlined else part.type.filter_variable(copy)
        if node and isinstance(node.op, Scan) and not node.op.info.n_mit_mot:
            return self.looped(part, gain)
        if node and self.favours(node) * gain < 0:
            # An input that is huge in this direction merely loses. Cancellation within it shows in the other too.
            return _with_alarms(self.guarded(part, -gain, whole, depth + 1), self.alarms(part, gain, whole))
        if node and depth < _DEEPEST and (gains := self.gains(node)):
            inputs = [
                self.guarded(x, gain * gains[k], x if kind_of(node) == "Sum" else whole, depth + 1)
                if k in gains
                else x
                for k, x in enumerate(node.inputs)
            ]
            return part if inputs == node.inputs else node.clone_with_new_inputs(inputs).outputs[part.index]
        alarms = self.alarms(part, gain, whole)
        if node and kind_of(node) == "Mul":
            for factor, other in permutations(node.inputs, 2):
                if other in self.varying and _is_logarithmic(other):
                    alarms += [
                        x for sign in (1, -1) for x in self.alarms(factor, sign * gain * _LOG_OF_HUGE, whole)
                    ]
        return _with_alarms(part, alarms)

    def favours(self, node: Any) -> int:
        """1 if the node's result follows the greatest of some values, -1 if the least, and otherwise 0."""
        kind = kind_of(node).removeprefix("Scalar")
        greatest = kind in ("Max", "Maximum", "LogSumExp") or (kind == "Log" and node in self.mixing)
        return 1 if greatest else -(kind == "Minimum")

    def alarms(self, part: Any, gain: float, whole: Any) -> list[Any]:
        """The condition that `part` times `gain` is too high, unless it never is."""
        if "float" not in part.dtype or _product(self.of(part), (gain, gain))[1] <= _HARMLESS:
            return []
        limit = _TOLERANCE / np.finfo(part.dtype).eps / abs(gain) / pt.maximum(whole.size, 1)
        height = part if gain > 0 else -part
        return [(height > limit) & (height < np.inf)]

    def looped(self, part: Any, gain: float) -> Any:
        """The result of a `scan`, with the summands of each step watched."""
        node, op = part.owner, part.owner.op
        inputs = [x.type() for x in op.inner_inputs]
        outputs = inner_graph(op, inputs)
        steps, term = self.of(node.inputs[0])[1], outputs[part.index]
        outputs[part.index] = _Guard([term], inputs).guarded(
            term, gain * (steps if steps < math.inf else 1), term
        )
        if outputs[part.index] is term:
            return part
        copy = Scan(inputs, outputs, op.info, op.mode, truncate_gradient=op.truncate_gradient, name=op.name)
        return copy.make_node(*node.inputs).outputs[part.index]


def _with_alarms(part: Any, alarms: list[Any]) -> Any:
    if not alarms:
        return part
    guard = part + pt.switch(reduce(pt.or_, alarms), *np.array([np.nan, 0], part.dtype))
    guard.tag.role = _GUARD
    return guard


def _is_logarithmic(variable: Any) -> bool:
    kind = kind_of(variable.owner)
    return kind == "Log" or (
        kind in ("Add", "Sub", "Neg", "DimShuffle") and any(map(_is_logarithmic, variable.owner.inputs))
    )


def _exponentials(total: Any) -> list[Any]:
    """The nodes of the exponentials that add up to this, if they all are of log densities."""
    node = total.owner
    if node and kind_of(node) == "Exp":
        return [node] if node.inputs[0].owner else []
    parts = list(map(_exponentials, node.inputs)) if node and kind_of(node) in ("Sum", "Add") else []
    return [x for part in parts for x in part] if all(parts) else []


def _with_expm1(node: Any, inputs: list[Any]) -> Any:
    """`1 - exp(x)` in a form that does not round to zero as a rate vanishes. PyTensor mends only `exp(x) - 1`."""
    if kind_of(node) != "Sub" or kind_of(inputs[1].owner) != "Exp" or inputs[1].type != node.outputs[0].type:
        return None
    first = pt.get_underlying_scalar_constant_value(node.inputs[0], raise_not_constant=False)
    return -pt.expm1(inputs[1].owner.inputs[0]) if first == 1 else None


def unguarded(variable: Any) -> Any:
    """The summand that this variable watches, or None if it is no guard."""
    return variable.owner.inputs[0] if getattr(variable.tag, "role", None) == _GUARD else None


def without_cancellation(terms: Sequence[Any], free: Collection[Any]) -> list[Any]:
    """The terms of a log density in the variables `free`. Those with no summand to watch come back as they were."""
    plain = plain_tensors(terms)
    guard = _Guard(precise := rewritten(plain, _with_expm1), free)
    copies = [guard.guarded(term, 1.0, term) for term in precise]
    return [term if copy is x else copy for term, x, copy in zip(terms, plain, copies, strict=True)]
