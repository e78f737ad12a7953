"""The Hessian of a graph in some of its leaves, as the graph of a few numbers and fixed sums of those.

Each node that bends adds a quadratic form in the changes of its inputs, and the forms are pushed down to the
leaves (Gower and Mello, 2012), whole arrays at a time. So the cost follows the Hessian's own pattern. A sum of very
many elements would make that dense, and is kept as a direction of its own.
"""

import functools
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_intrepid.approximation.sparsity import MOST_ENTRIES, Entries, TooDenseError
from pymc_intrepid.base.arrays import Integers
from pymc_intrepid.model.graph.traversal import kind_of
from pymc_intrepid.model.latent.factors import (
    Factor,
    Moving,
    Trials,
    as_graph,
    compressed,
    contracted,
    fixed_and_moving,
    numbered,
    product,
    taken,
)
from pymc_intrepid.model.latent.flow import is_linear, reached
from pymc_intrepid.model.latent.slopes import Slopes, derivative, slopes_of

_MOST_DIRECTIONS, _LONG_SUM = 8, 48


class Form(NamedTuple):
    """The sum over `shape` of the factors' product, times the changes of one element of each of two arrays."""

    arrays: tuple[Any, Any]
    elements: tuple[
        Integers, Integers
    ]  # -1 for none. They and the factors have length 1 where they do not vary.
    factors: list[Factor]
    shape: tuple[int, ...]

    def flipped(self) -> "Form":
        return self._replace(arrays=self.arrays[::-1], elements=self.elements[::-1])


def _tidied(form: Form) -> Form:
    """The same form, summed along the axes on which neither element varies, and without those."""
    elements, shape = tuple(map(compressed, form.elements)), form.shape
    kept = np.broadcast_shapes(*(x.shape for x in elements))
    axes = tuple(k for k, size in enumerate(shape) if size > kept[k])
    inside = [x for x in form.factors if any(x.shape[k] > 1 for k in axes)]
    factors = [x for x in form.factors if not any(x.shape[k] > 1 for k in axes)]
    if inside:
        factors.append(contracted(product(inside[:-1], len(shape)), inside[-1], axes))
    repeats = math.prod(shape[k] for k in axes if all(x.shape[k] == 1 for x in inside))
    factors += [np.full((1,) * len(shape), float(repeats))] * (repeats > 1)

    def squeezed(array: Any) -> Any:
        sizes = tuple(size for size, whole in zip(array.shape, kept, strict=True) if whole > 1)
        return array.reshape(sizes)

    first, second = map(squeezed, elements)
    return Form(form.arrays, (first, second), list(map(squeezed, factors)), tuple(x for x in kept if x > 1))


def _coalesced(form: Form) -> Form:
    """The same form with each pair of elements once, if that makes it much shorter."""
    first, second = (np.broadcast_to(x, form.shape).ravel() for x in form.elements)
    _, rows, places = np.unique(first * (second.max() + 2) + second, return_index=True, return_inverse=True)
    if 2 * rows.size > places.size:
        return form
    scalars = [x.reshape((1,)) for x in form.factors if x.size == 1]
    values = product([x for x in form.factors if x.size > 1], len(form.shape))
    if isinstance(values, np.ndarray):
        totals: Factor = np.bincount(places, np.broadcast_to(values, form.shape).ravel())
    else:
        spread = Moving(values.source, np.broadcast_to(values.places, form.shape).ravel())
        totals = Moving.of(pt.inc_subtensor(pt.zeros(rows.size)[places], spread.graph()), rows.shape)
    return Form(form.arrays, (first[rows], second[rows]), [*scalars, totals], (rows.size,))


def _pushed(form: Form, array: Any, slopes: Slopes) -> Form:
    """The form with its first array's changes written in those of an input."""
    if (count := slopes.sources.shape[-1]) > 1 and form.elements[0].shape == form.shape != ():
        form = _coalesced(form)
    own, other = form.elements
    if own.size * count > MOST_ENTRIES:
        raise TooDenseError
    sources = taken(slopes.sources, slopes.shape, own)
    sources = np.where(own[..., None] < 0, -1, sources) if own.min() < 0 else sources
    factors = [x[..., None] for x in form.factors] + [taken(x, slopes.shape, own) for x in slopes.factors]
    return _tidied(Form((array, form.arrays[1]), (sources, other[..., None]), factors, (*form.shape, count)))


class _Forms:
    """Forms by the later of their arrays, which comes first in each. Those of the same elements are added up."""

    def __init__(self, order: Sequence[Any], trials: Trials) -> None:
        self.ranks, self.trials = {array: rank for rank, array in enumerate(order)}, trials
        self.waiting: dict[Any, dict[Any, list[Form]]] = defaultdict(lambda: defaultdict(list))

    def add(self, form: Form) -> None:
        if all(x.any() for x in fixed_and_moving(form.factors)[0]) and all(
            x.max() >= 0 for x in form.elements
        ):
            keys = [
                (self.ranks[x], y.shape, y.tobytes()) for x, y in zip(form.arrays, form.elements, strict=True)
            ]
            form = form.flipped() if keys[0] < keys[1] else form
            self.waiting[form.arrays[0]][max(keys), min(keys)].append(form)

    def take(self, array: Any) -> Iterator[Form]:
        while array in self.waiting:
            for alike in self.waiting.pop(array).values():
                yield alike[0] if len(alike) == 1 else alike[0]._replace(factors=self._sum(alike))

    def _sum(self, forms: list[Form]) -> list[Factor]:
        depth, (fixed, moving) = (
            len(forms[0].shape),
            zip(*(fixed_and_moving(x.factors) for x in forms), strict=True),
        )
        if len({_identity(x) for x in moving}) == 1:
            return [np.asarray(sum(as_graph(product(x, depth)) for x in fixed)), *moving[0]]
        return self.trials.factors(pt.add(*(as_graph(product(form.factors, depth)) for form in forms)))


def _identity(factors: Sequence[Moving]) -> frozenset[Any]:
    return frozenset(Counter((x.source, x.shape, x.places.tobytes()) for x in factors).items())


def _bends(node: Any, places: list[int], adjoint: Any, trials: Trials) -> Iterator[Form]:
    shape = trials.shape(node.outputs[0])
    for first, second in itertools.combinations_with_replacement(places, 2):
        if first != second or not is_linear(node, [first]):
            arrays = node.inputs[first], node.inputs[second]
            own, other = (numbered(trials.shape(x)) for x in arrays)
            weights = trials.factors((1.0 + (first != second)) * adjoint * derivative(node, first, second))
            yield _tidied(Form(arrays, (own, other), weights, shape))


def _is_branch(node: Any, trials: Trials) -> bool:
    """A switch to a density of zero is only a check, and where that fails nothing is fitted."""
    if kind_of(node) != "Switch" or not trials.varies(node.inputs[0]):
        return False
    return all(trials.varies(x) or np.isfinite(trials.rows(x)).any() for x in node.inputs[1:])


def _at_leaves(total: Any, leaves: list[Any], trials: Trials) -> tuple[list[Form], list[Any]]:
    """The forms in the leaves and in the long sums, and those sums."""
    nodes = reached(total, leaves)
    trials.branches.update(node.inputs[0] for node in nodes if _is_branch(node, trials))
    bending = [node for node, places in nodes.items() if not is_linear(node, places)]
    adjoints = pytensor.grad(total, [node.outputs[0] for node in bending], disconnected_inputs="ignore")
    arrays = [x for node in nodes for x in node.outputs]
    sums = [
        x
        for x in arrays
        if kind_of(x.owner) == "Sum"
        and math.prod(trials.shape(x.owner.inputs[0])) > _LONG_SUM * math.prod(trials.shape(x))
        and math.prod(trials.shape(x)) <= _MOST_DIRECTIONS
    ]
    arrays = [x for x in arrays if x not in sums]
    forms = _Forms([*leaves, *sums, *arrays], trials)
    for node, adjoint in zip(bending, adjoints, strict=True):
        for form in _bends(node, nodes[node], adjoint, trials):
            forms.add(form)
    for array in reversed(arrays):
        slopes = functools.cache(functools.partial(slopes_of, array, trials=trials))
        for form in forms.take(array):
            for place in nodes[array.owner]:
                forms.add(_pushed(form, array.owner.inputs[place], slopes(place)))
    found = [form for array in (*sums, *leaves) for form in forms.take(array)]
    return found, [x for x in sums if any(x in form.arrays for form in found)]


class _Writer:
    """Collects the terms of a matrix, and the graphs of the numbers that they read. Each graph is written once."""

    def __init__(self, first: int) -> None:
        self.vectors, self.end = [pt.ones(1)], first + 1
        self.starts: dict[Any, int] = {frozenset(): first}
        self.terms: list[list[np.ndarray]] = []

    def add(self, rows: Integers, columns: Integers, factors: list[Factor]) -> None:
        fixed, moving = fixed_and_moving(factors)
        wide = [x for x in moving if x.size > 1]
        if len(wide) > 1 or (wide and math.prod(wide[0].source.type.shape) > 2 * wide[0].size):
            own = product(moving)
            assert isinstance(own, Moving)
            moving = wide = [own]
        # Scalars are multiplied into the whole of the one array, so that forms that read it differently share it.
        sources = [
            Moving(x.source, numbered(x.source.type.shape).ravel()) if x in wide else x.reshape((1,))
            for x in moving
        ]
        if (key := _identity(sources)) not in self.starts:
            vector = product(sources)
            self.vectors.append(as_graph(vector))
            self.starts[key], self.end = self.end, self.end + vector.size
        places = self.starts[key] + (wide[0].places if wide else 0)
        if np.broadcast(rows, columns).size + sum(x[0].size for x in self.terms) > MOST_ENTRIES:
            raise TooDenseError
        arrays = np.broadcast_arrays(rows, columns, places, as_graph(product(fixed)))
        self.terms.append([x[(arrays[1] >= 0) & (arrays[3] != 0)] for x in arrays])


def precision_of(total: Any, leaves: list[Any], trials: Trials) -> tuple[list[Any], int, Entries, int]:
    """Minus the Hessian: vectors to write after the gradient, where they end, its entries, and its rank.

    With G for the long sums' gradients, W for their own block of the Hessian and X for the block that they share
    with the leaves, the low-rank part is G W Gᵀ + G Xᵀ + X Gᵀ.
    """
    forms, sums = _at_leaves(total, leaves, trials)
    sizes = [math.prod(trials.shape(x)) for x in (*leaves, *sums)]
    starts = dict(zip((*leaves, *sums), itertools.accumulate([0, *sizes]), strict=False))
    size, count = sum(sizes[: len(leaves)]), sum(sizes[len(leaves) :])
    if count > _MOST_DIRECTIONS:
        raise TooDenseError
    writer, shared = _Writer(size), False
    for form in forms:
        own, other = (
            np.where(x < 0, -1, x + starts[y]) for x, y in zip(form.elements, form.arrays, strict=True)
        )
        shares = (form.arrays[0] in sums) != (form.arrays[1] in sums)
        rows, columns, shared = np.maximum(own, other), np.minimum(own, other), shared or shares
        writer.add(rows + count * shares, columns, [*form.factors, np.where(own == other, -1.0, -0.5)])
    for row, element in enumerate(
        (x.ravel()[k] for x in sums for k in range(math.prod(trials.shape(x)))), size
    ):
        gradient = pytensor.grad(element, leaves, disconnected_inputs="ignore")
        writer.add(
            np.array(row), np.arange(size), trials.factors(pt.concatenate([x.ravel() for x in gradient]))
        )
    if shared:
        writer.add(size + count + np.arange(count), size + np.arange(count), [])
    entries = Entries(*map(np.concatenate, zip(*writer.terms, strict=True)))
    return writer.vectors, writer.end, entries, count * (1 + shared)
