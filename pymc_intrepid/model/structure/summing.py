"""Sums discrete labels out of the density, where they are independent or form a chain given the rest.

The chain then moves on a smooth density of the other variables, and the labels are drawn exactly for each draw.
"""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_intrepid.base.arrays import Integers
from pymc_intrepid.model.graph.black_box import has_black_box
from pymc_intrepid.model.graph.dependence import EntangledError, dependence
from pymc_intrepid.model.graph.discrete import fixed_range, is_discrete
from pymc_intrepid.model.graph.forward import Forward
from pymc_intrepid.model.graph.interpreter import evaluate_rows
from pymc_intrepid.model.graph.terms import Terms
from pymc_intrepid.model.graph.trial_points import varied_rows
from pymc_intrepid.model.structure.summands import summands

# The terms that hold a label are copied once for each of its states, or in a chain for each pair of them.
# More copies than this take longer to compile and to run than the labels take to sample.
MOST_STATES, MOST_COPIES = 16, 36
# A prior whose curvature changes by this factor has a spike. Charts can hold the combinations of only a few.
_SPIKE, _MOST_SUMMED_SPIKES = 30.0, 3
# It stands for log 0, at which a sum of exponentials would have no gradient.
_IMPOSSIBLE = -1e30
# In a table it stands for NaN, which is as impossible but may be a loss.
FAILED = -2e30

Point = Mapping[Any, Any]


@dataclass(frozen=True, eq=False)
class Labels:
    """A variable that has been summed out, and how to draw it given the variables that were summed out later."""

    value: Any
    lowest: int
    states: int
    order: Integers  # Of the variable's elements along the chain. It has the variable's shape.
    chained: bool
    table: Any  # Log weights by state and element, or if chained by previous state, state and element.

    @property
    def width(self) -> int:
        return int(self.states ** (1 + self.chained) * self.order.size)


def _log_sum(terms: Sequence[Any]) -> Any:
    # The shift cancels, and differentiating it would only cost time.
    shift = disconnected_grad(reduce(lambda largest, term: pt.maximum(term, largest), terms[::-1]))
    return shift + pt.log(sum(pt.exp(term - shift) for term in terms))


def _collected(term: Any, owners: Integers, count: int) -> Any:
    """The sum of the term's elements for each owner. An owner of -1 is none."""
    flat, group = term.ravel().astype("float64"), max(1, owners.size // count)
    if np.array_equal(owners, np.repeat(np.arange(count), group)):
        return flat.reshape((count, group)).sum(axis=1) if group > 1 else pt.specify_shape(flat, count)
    if np.array_equal(owners, np.tile(np.arange(count), group)):
        return flat.reshape((group, count)).sum(axis=0)
    owned = np.flatnonzero(owners >= 0)
    return pt.zeros(count, "float64")[owners[owned]].inc(flat[owned])


def _ends(pattern: Any, order: Integers) -> tuple[Integers, Integers]:
    """The first and the last place in the chain that each element depends on, or -1."""
    ends, filled = np.full((2, pattern.shape[0]), -1), np.diff(pattern.indptr) > 0
    if filled.any():
        for row, extreme in zip(ends, (np.minimum, np.maximum), strict=True):
            row[filled] = extreme.reduceat(order.ravel()[pattern.indices], pattern.indptr[:-1][filled])
    return ends[0], ends[1]


def _orders(shape: tuple[int, ...]) -> list[Integers]:
    """The places of the elements along a chain, for each axis along which one could run."""
    places = np.arange(np.prod(shape, dtype=int))
    return [
        np.moveaxis(places.reshape(*shape[:axis], *shape[axis + 1 :], shape[axis]), -1, axis)
        for axis in reversed(range(len(shape)))
    ] or [places.reshape(())]


def _without(value: Any, states: range, terms: list[Any], point: Point) -> tuple[list[Any], Labels] | None:
    """The terms, which all hold the variable, with it summed out, or None if they tie its elements."""
    patterns, shape = dependence(terms, [value], point), np.shape(point[value])
    for order in _orders(shape):
        ends = [_ends(pattern, order) for pattern in patterns]
        if (reach := max((last - first).max(initial=0) for first, last in ends)) <= 1:
            break
    if reach > 1 or len(states) ** (1 + reach) > MOST_COPIES:
        return None
    columns, rest = {}, []
    for even, odd in itertools.product(states, repeat=2) if reach else zip(states, states, strict=True):
        filling = pt.constant(np.where(order % 2, odd, even).astype(value.dtype))
        copies = clone_replace(terms, {value: value.type.filter_variable(filling)})
        column = sum(
            _collected(term, last, order.size)
            for term, (_, last) in zip(copies, ends, strict=True)
            if last.max(initial=-1) >= 0
        )
        columns[even, odd] = pt.switch(
            column > _IMPOSSIBLE, column, pt.switch(pt.isnan(column), FAILED, _IMPOSSIBLE)
        )
        rest = [x.ravel()[last < 0] for x, (_, last) in zip(copies, ends, strict=True) if (last < 0).any()]
    if reach:
        is_odd = np.arange(order.size) % 2 == 1
        table = pt.stack(
            [pt.stack([pt.switch(is_odd, columns[a, b], columns[b, a]) for b in states]) for a in states]
        )
        totals = Forward()(table)[:, -1]
        summed = _log_sum([totals[state] for state in range(len(states))])
    else:
        table, summed = pt.stack(list(columns.values())), _log_sum(list(columns.values()))
    summed = summed + pt.switch(summed > _IMPOSSIBLE / 2, 0.0, -np.inf)
    return [*rest, summed], Labels(value, states.start, len(states), order, bool(reach), table)


def _summed_out(
    model: Any, terms: Sequence[Any], candidates: Sequence[Any], point: Point
) -> tuple[list[Any], list[Labels]]:
    """The summands without as many of the candidates as can be summed out, and those in the order to draw them."""
    terms, found, copies = list(terms), list[Labels](), dict.fromkeys(terms, 1)
    # Children before their parents, and large before small: a shared label would tie the others together.
    for value in sorted(candidates, key=lambda value: (np.size(point[value]) == 1, -candidates.index(value))):
        holding = [term for term in terms if _holds(term, [value])]
        if not holding or not np.size(point[value]):
            continue
        try:
            lowest, highest = fixed_range(model, value, point)
            few = highest.max() - lowest.min() < MOST_STATES
            states = range(int(lowest.min()), int(highest.max()) + 1) if few else None
            result = _without(value, states, holding, point) if states else None
        except EntangledError:
            continue
        if result is None:
            continue
        parts, labels = result
        count = max(copies[term] for term in holding) * labels.states ** (1 + labels.chained)
        if count <= MOST_COPIES:
            terms = [*(term for term in terms if term not in holding), *parts]
            copies |= dict.fromkeys(parts, count)
            found.insert(0, labels)
    return terms, found


def _holds(term: Any, values: Sequence[Any]) -> bool:
    return not set(values).isdisjoint(ancestors([term]))


def _sets_a_spike(model: Any, indicators: Any, terms: Terms, point: Point) -> bool:
    """Whether they choose between a narrow prior and a wide one. Summing would leave each element two scales."""
    lowest, highest = fixed_range(model, indicators, point)
    if lowest.size <= _MOST_SUMMED_SPIKES or not (highest - lowest == 1).all():
        return False
    for child in model.continuous_value_vars:
        if child in terms.prior and _holds(terms.prior[child], [indicators]):
            states = np.repeat([lowest, highest], 3, axis=0).reshape(6, *np.shape(point[indicators]))
            rows = {
                indicators: states.astype(indicators.dtype),
                child: np.add.outer(np.tile([-0.01, 0, 0.01], 2), point[child]).astype(child.dtype),
            }
            fixed = {value: x for value, x in point.items() if value not in rows}
            curvatures = np.abs(
                evaluate_rows([terms.prior[child]], rows, fixed)[0].reshape(2, 3, -1).sum(axis=2) @ [1, -2, 1]
            )
            if curvatures.max() > _SPIKE * curvatures.min():
                return True
    return False


def marginal(
    model: Any, terms: Terms, chosen: Sequence[Any], point: Point, kept: Collection[str] = ()
) -> tuple[Terms, list[Labels]]:
    """The density without those of the chosen variables that can be summed out. One at least stays, and all `kept`."""
    candidates = [value for value in chosen if is_discrete(value) and value.name not in kept]
    if len(candidates) == len(chosen):
        candidates = candidates[1:]
    # Every term has a shape that only running it tells, and a deterministic's box is run as each draw is made.
    if has_black_box([*terms.arrays(), *model.deterministics]):
        return terms, []
    candidates = [value for value in candidates if not _sets_a_spike(model, value, terms, point)]

    def without(values: list[Any], whole: list[Any]) -> tuple[list[Any], list[Labels]]:
        holding = [term for term in whole if _holds(term, values)]
        parts = summands(holding, values, point, varied_rows(model, point), model.check_bounds)
        return _summed_out(model, parts, values, point)

    parts, labels = without(candidates, terms.arrays())
    summed = [value for value in candidates if any(value is x.value for x in labels)]
    if not summed:
        return terms, []
    if len(summed) < len(candidates):
        parts, labels = without(summed, terms.arrays())
    prior = {key: term for key, term in terms.prior.items() if not _holds(term, summed)}
    rest = [*(term for term in terms.rest if not _holds(term, summed)), *parts]
    if any(value in terms.prior and value not in (*prior, *summed) for value in model.value_vars):
        # A remaining variable's prior depends on a label. The search needs it as a prior, and not within T.
        mixed, _ = without(summed, list(terms.prior.values()))
        prior, rest = prior | dict(enumerate(mixed)), [*rest, *(-term for term in mixed)]
    return Terms(prior, rest), labels
