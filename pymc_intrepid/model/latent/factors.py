"""The factors of a Hessian's terms: fixed arrays, and arrays of elements of a graph."""

import functools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from pymc_intrepid.approximation.sparsity import MOST_ENTRIES, TooDenseError
from pymc_intrepid.base.arrays import Integers
from pymc_intrepid.model.graph.interpreter import Interpreter
from pymc_intrepid.model.graph.traversal import kind_of


def numbered(shape: Sequence[int]) -> Integers:
    return np.arange(math.prod(shape)).reshape(shape)


@dataclass(frozen=True, eq=False)
class Moving:
    """Elements of a graph. It is indexed and reshaped as an array is, which adds nothing to the graph."""

    source: Any
    places: Integers

    @classmethod
    def of(cls, graph: Any, shape: Sequence[int]) -> "Moving":
        return cls(pt.specify_shape(graph, shape) if len(shape) else graph, numbered(shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape

    @property
    def size(self) -> int:
        return self.places.size

    def __getitem__(self, index: Any) -> "Moving":
        return Moving(self.source, self.places[index])

    def reshape(self, shape: Sequence[int]) -> "Moving":
        return Moving(self.source, self.places.reshape(shape))

    def transpose(self, axes: Sequence[int]) -> "Moving":
        return Moving(self.source, self.places.transpose(axes))

    def graph(self) -> Any:
        flat, source = self.places.ravel(), self.source
        if source.ndim == 2 and np.array_equal(flat, numbered(source.type.shape).T.ravel()):
            return source.T.reshape(self.shape)
        in_order = np.array_equal(flat, np.arange(math.prod(source.type.shape)))
        return (source if in_order else source.ravel()[flat]).reshape(self.shape)


Factor = np.ndarray | Moving


def as_graph(factor: Factor) -> Any:
    return factor.graph() if isinstance(factor, Moving) else factor


def fixed_and_moving(factors: Sequence[Factor]) -> tuple[list[np.ndarray], list[Moving]]:
    return [x for x in factors if isinstance(x, np.ndarray)], [x for x in factors if isinstance(x, Moving)]


def product(factors: Sequence[Factor], depth: int = 0) -> Factor:
    """The factors have `depth` axes."""
    if math.prod(shape := np.broadcast_shapes((1,) * depth, *(x.shape for x in factors))) > MOST_ENTRIES:
        raise TooDenseError
    fixed, moving = fixed_and_moving(factors)
    array = np.asarray(functools.reduce(operator.mul, fixed, np.ones((1,) * depth)))
    if not moving or len(factors) == 1:
        return moving[0] if moving else array
    graphs = [x.graph() for x in sorted(moving, key=lambda x: x.size)] + [array] * bool(fixed)
    return Moving.of(functools.reduce(operator.mul, graphs), shape)


def compressed(array: np.ndarray) -> np.ndarray:
    """With length 1 along the axes on which it does not vary."""
    for axis in range(array.ndim):
        if (array == (first := array.take([0], axis))).all():
            array = first
    return array


def taken(array: Any, shape: tuple[int, ...], elements: Integers) -> Any:
    """The last axis of an array whose other axes broadcast to the shape, at each of these elements."""
    rows = compressed(np.asarray(np.broadcast_to(numbered(array.shape[:-1]), shape).ravel()[elements]))
    return array.reshape((-1, array.shape[-1]))[rows]


def contracted(first: Factor, second: Factor, axes: tuple[int, ...]) -> Factor:
    """The sum of their product along the axes, through BLAS where that is a product of matrices."""
    shapes = np.array([first.shape, second.shape])
    left, right = ([k for k in np.flatnonzero(x > 1).tolist() if k not in axes] for x in shapes)
    sizes = [1 if k in axes else size for k, size in enumerate(shapes.max(axis=0).tolist())]
    if set(left) & set(right) or (shapes[0, axes] != shapes[1, axes]).any() or not left + right:
        result = as_graph(product([first, second])).sum(axes, keepdims=True)
        return result if isinstance(result, np.ndarray) else Moving.of(result, sizes)
    order, length = [*axes, *(k for k in range(len(sizes)) if k not in axes)], int(shapes[0, axes].prod())
    columns = [as_graph(x.transpose(order).reshape((length, -1))) for x in (first, second)]
    if isinstance(first, Moving) or isinstance(second, Moving):
        result = Moving.of(pt.dot(columns[0].T, columns[1]), (first.size // length, second.size // length))
    else:
        result = columns[0].T @ columns[1]
    return result.reshape([sizes[k] for k in left + right]).transpose(np.argsort(left + right)).reshape(sizes)


class Trials:
    """The values of graphs at a few points. They give shapes, and show what does not really vary."""

    def __init__(self, rows: Mapping[Any, Any]) -> None:
        self.known, self._varying = dict(rows), dict.fromkeys(rows, True)
        self.branches = set[Any]()  # Conditions that may come out otherwise where no trial has been.

    def rows(self, variable: Any) -> Any:
        return Interpreter().run([variable], self.known)[0]

    def shape(self, variable: Any) -> tuple[int, ...]:
        return tuple(np.shape(self.rows(variable)[0]))

    def varies(self, variable: Any) -> bool:
        for node in toposort([variable], blockers=self._varying):
            varies = kind_of(node) not in ("Shape", "Shape_i") and any(map(self._varying.get, node.inputs))
            self._varying.update(dict.fromkeys(node.outputs, varies))
        return self._varying.get(variable, False)

    def factors(self, variable: Any) -> list[Factor]:
        """The variable as a fixed array, perhaps times a scalar, if it is one at all the trials. Or else as it is."""
        rows = np.asarray(self.rows(variable), np.float64)
        if not self.varies(variable):
            return [rows[0, ...]]
        shape, flat = rows.shape[1:], rows.reshape(len(rows), -1)
        whole, flat = Moving.of(variable.astype("float64"), shape), flat[np.isfinite(flat).all(axis=1)]
        if len(flat) < 3 or not self.branches.isdisjoint(ancestors([variable])):
            return [whole]
        if np.allclose(flat, flat[0], 1e-10, 0):
            return [compressed(flat[0].reshape(shape))]
        largest = int(np.abs(flat[0]).argmax())
        if not flat[0, largest] or not np.allclose(
            flat * flat[0, largest], flat[:, [largest]] * flat[0], 1e-10, 0
        ):
            return [whole]
        scalar = Moving.of(whole.source[tuple(map(int, np.unravel_index(largest, shape)))], ())
        return [compressed((flat[0] / flat[0, largest]).reshape(shape)), scalar.reshape((1,) * len(shape))]
