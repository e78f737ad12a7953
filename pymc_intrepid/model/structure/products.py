"""Weighted sums of products of a graph's elements, and one step in multiplying them out."""

from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.raise_op import CheckAndRaise

from pymc_intrepid.base.arrays import Integers, Vector
from pymc_intrepid.model.graph.cancellation import unguarded
from pymc_intrepid.model.graph.dependence import ADDING, EntangledError, Pattern, Tracer, union
from pymc_intrepid.model.graph.traversal import is_from_a_library, kind_of
from pymc_intrepid.model.structure.identities import Negative, respelt

MOST_PRODUCTS = 4 * 10**6
_SIGNS = {"Sub": (1, -1), "Neg": (-1,), "Cast": (1,), "CumOp": (1,)}


class Factor(NamedTuple):
    """For each of several products, one element of a variable."""

    variable: Any
    elements: Integers
    is_gate: bool = False  # Whether it is a condition, without which the product is zero and never NaN.

    def graph(self) -> Any:
        first, flat = int(self.elements[0]), self.variable.ravel()
        if (self.elements == first).all():
            return flat[first]
        in_a_row = (np.diff(self.elements) == 1).all()
        return flat[first : first + self.elements.size] if in_a_row else flat[self.elements]


class Products(NamedTuple):
    """The sum over i of `weights[i]` times the i-th element of each factor."""

    weights: Vector
    factors: tuple[Factor, ...]
    unguarded: bool = False  # Whether a guard against cancellation has been taken off.

    def rows(self, chosen: Any) -> "Products":
        factors = tuple(x._replace(elements=x.elements[chosen]) for x in self.factors)
        return self._replace(weights=self.weights[chosen], factors=factors)

    def simplified(self, tracer: Tracer) -> "Products":
        """The same sum with constants taken into the weights, like products collected, and zeros dropped."""
        weights, varying, keys = self.weights, [], np.zeros(self.weights.size, np.int64)
        for factor in self.factors:
            if (value := tracer.constant(factor.variable)) is None:
                varying.append(factor)
                keys = np.unique(keys * 2**32 + factor.elements, return_inverse=True)[1]
            else:
                value = np.ravel(value)[factor.elements]
                weights = np.where(weights == 0, 0.0, weights * ((value != 0) if factor.is_gate else value))
        like = self._replace(factors=tuple(varying)).rows(np.unique(keys, return_index=True)[1])
        weights = np.bincount(keys, weights)
        return like._replace(weights=weights).rows(weights != 0)

    def pattern(self, tracer: Tracer) -> Pattern:
        """Which inputs each product holds."""
        patterns = zip(self.factors, tracer.run([x.variable for x in self.factors]), strict=True)
        own = (Pattern(np.ravel(ids)[factor.elements], sets) for factor, (ids, sets) in patterns)
        return reduce(union, own, Pattern(np.zeros(self.weights.size, np.int64), tracer.nothing.sets))

    def graph(self) -> Any:
        """An array of the products."""
        alike = (self.weights == self.weights[0]).all()
        result = pt.constant(self.weights[0] if alike else self.weights, dtype="float64")
        for factor in sorted(self.factors, key=lambda x: x.is_gate):
            result = pt.switch(factor.graph(), result, 0.0) if factor.is_gate else result * factor.graph()
        return result


def _linear(
    node: Any, output: int, elements: Integers, tracer: Tracer
) -> Iterator[tuple[Integers, Products]]:
    """The parts of an Op that adds up elements of its inputs. Which ones it adds shows in what each depends on."""
    kind = kind_of(node)
    of_all_inputs = kind in ("Add", "Sub", "Join", "MakeVector")
    count = len(node.inputs) if of_all_inputs else 2 if "IncSubtensor" in kind else 1
    # PyTensor 2 gives a join its axis as a first input.
    places = range(kind == "Join" and not hasattr(node.op, "axis"), count)
    if any(tracer.constant(x) is None for place, x in enumerate(node.inputs) if place not in places):
        return
    inputs = [x.type() if place in places else x for place, x in enumerate(node.inputs)]
    point = {inputs[place]: tracer.value(node.inputs[place]) for place in places}
    local = Tracer(point, list(point))
    local.values |= {x: tracer.values[x] for x in inputs if x in tracer.values}
    local.traced.update(inputs)
    (pattern,) = local.run([Apply(node.op, inputs, [x.type() for x in node.outputs]).outputs[output]])
    ids = np.ravel(pattern.ids)[elements]
    if np.diff(pattern.sets.indptr)[ids].sum() > MOST_PRODUCTS:
        raise EntangledError
    rows, columns = pattern.sets[ids].nonzero()
    if kind == "CumOp":
        rows, columns = np.array([rows, columns])[:, columns <= elements[rows]]
    start = 0
    for place, value in zip(places, point.values(), strict=True):
        own = (start <= columns) & (columns < start + np.size(value))
        weights = np.full(own.sum(), _SIGNS[kind][place] if kind in _SIGNS else 1.0)
        yield rows[own], Products(weights, (Factor(node.inputs[place], columns[own] - start),))
        start += np.size(value)


def _parts(factor: Factor, tracer: Tracer, negative: Negative) -> Iterator[tuple[Any, Products]]:
    """Sums whose products add up to the factor's elements, each with the rows to which those products belong."""
    variable, elements = factor.variable, factor.elements
    node, kind, shape = variable.owner, kind_of(variable.owner), np.shape(tracer.value(variable))
    rows, ones = np.arange(elements.size), np.ones(elements.size)

    def aligned(x: Any, is_gate: bool = False) -> Factor:
        numbers = np.arange(np.size(value := tracer.value(x))).reshape(np.shape(value))
        return Factor(x, np.broadcast_to(numbers, shape).ravel()[elements], is_gate)

    if (bare := unguarded(variable)) is not None:
        yield rows, Products(ones, (aligned(bare),), unguarded=True)
    elif (other := respelt(variable, tracer.constant, negative)) is not None:
        yield rows, Products(ones, (aligned(other),))
    elif kind in ("Mul", "Second"):
        yield rows, Products(ones, tuple(map(aligned, node.inputs[kind == "Second" :])))
    elif kind == "Switch":
        condition = node.inputs[0]
        # A choice that differs from element to element is how a distribution bounds its support.
        if np.size(tracer.value(condition)) == 1 or tracer.constant(condition) is not None:
            for gate, branch in zip((condition, pt.eq(condition, 0)), node.inputs[1:], strict=True):
                yield rows, Products(ones, (aligned(gate, is_gate=True), aligned(branch)))
    elif kind in ADDING or kind in _SIGNS or isinstance(node.op, CheckAndRaise):
        rounds = kind == "Cast" and "float" in node.inputs[0].dtype and "float" not in variable.dtype
        if not rounds and getattr(node.op, "mode", "add") == "add":
            yield from _linear(node, variable.index, elements, tracer)


def multiplied_out(products: Products, place: int, tracer: Tracer, negative: Negative) -> list[Products]:
    """The same sum, with one factor replaced by what it is made of. It is empty if that cannot be done."""
    factor, node = products.factors[place], products.factors[place].variable.owner
    # Booleans add by `or`, and narrow integers wrap round.
    if node is None or factor.is_gate or factor.variable.dtype not in ("float32", "float64", "int64"):
        return []
    if not (tracer.elastic.isdisjoint(node.inputs) and is_from_a_library(node.op)):
        return []
    others = products._replace(factors=products.factors[:place] + products.factors[place + 1 :])
    sums = []
    for rows, part in _parts(factor, tracer, negative):
        outer = others.rows(rows)
        joined = Products(
            outer.weights * part.weights, outer.factors + part.factors, outer.unguarded or part.unguarded
        )
        sums.append(joined.simplified(tracer))
    return [x for x in sums if x.weights.size]
