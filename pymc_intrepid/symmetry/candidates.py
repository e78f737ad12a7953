"""The maps that are worth a trial, judged by the variables' shapes and names alone."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations, islice, product, zip_longest
from operator import attrgetter
from os.path import commonprefix
from typing import TypeVar

import numpy as np

from pymc_intrepid.core.symmetry_space import Variable
from pymc_intrepid.symmetry.group import Symmetry

Item = TypeVar("Item")

# Of kinds of candidate. Where two symmetries share a coordinate the earlier kind is kept, as it makes more copies.
PERMUTATION, EXCHANGE, SIGNS, NEGATION = range(4)
# Aligning two orders takes cubic time.
_MOST_LABELS = 64
_MOST_PAIRS = 48


@dataclass(frozen=True, eq=False)
class Candidate:
    """A symmetry that might hold. Its first trial swaps `labels`, or negates the one label there."""

    kind: int
    parts: Sequence[tuple[Variable, tuple[int, ...]]]  # Each variable, and its axes that run over the labels.
    labels: tuple[int, ...]
    partners: Sequence[Sequence[Variable]] = ()  # Of an exchange: each other label's variables.

    @property
    def length(self) -> int:
        """How many labels there are."""
        variable, axes = self.parts[0]
        return variable.indices.shape[axes[0]] if axes else 1 + len(self.partners)

    def symmetry(self, labels: Sequence[int], negated: Sequence[Variable] = ()) -> Symmetry:
        """The symmetry among these labels. A permutation may also negate some of its variables."""
        permutes, count, chosen = self.kind in (PERMUTATION, EXCHANGE), len(labels), list(labels)
        blocks, links, signed = [], [np.zeros((count, count, 0), np.int64)], []
        for place, (variable, axes) in enumerate(self.parts):
            indices = np.moveaxis(variable.indices, axes, range(len(axes)))
            if not axes:
                indices = np.array([indices, *(partner[place].indices for partner in self.partners)])
            if len(axes) == 2:
                links.append(indices[np.ix_(chosen, chosen)].reshape(count, count, -1))
                # A label owns its diagonal element, and its links with the labels that stay put.
                every = np.arange(self.length)
                rest = np.setdiff1d(every, chosen)
                sides = [indices[every, every][:, None], indices[:, rest], indices[rest].swapaxes(0, 1)]
                indices = np.concatenate(sides, axis=1)
            blocks.append(indices[chosen].reshape(count, -1))
            signed += [not permutes or variable in negated] * blocks[-1].shape[1]
        action = self._action(labels)
        action += f", and negating {_names(negated)} for any of them," if negated else ""
        return Symmetry(np.hstack(blocks), np.concatenate(links, 2), permutes, np.flatnonzero(signed), action)

    def _action(self, labels: Sequence[int]) -> str:
        variables = [variable for variable, _ in self.parts]
        if variables[-1].paired and self.parts[-1][1]:
            return f"{replace(self, parts=self.parts[:-1])._action(labels)} while reflecting {variables[-1].name}"
        if self.kind == NEGATION:
            return f"Negating {_names(variables)}"
        if self.kind == EXCHANGE:
            sides = [f"({', '.join(x.name for x in side)})" for side in (variables, *self.partners)]
            return f"Swapping {listed(sides)}"
        dim = next(filter(None, (variable.dims[axes[0]] for variable, axes in self.parts)), None)
        every = len(labels) == self.length
        which = f"{self.length} indices" if every else f"indices {listed(sorted(labels))}"
        where = f"the {which}{f' of {dim!r}' if dim else ''} in {_names(variables)}"
        return f"Permuting {where}" if self.kind == PERMUTATION else f"Negating any of {where}"


def listed(items: Sequence[object]) -> str:
    return " and ".join(filter(None, [", ".join(map(str, items[:-1])), str(items[-1])]))


def _names(variables: Sequence[Variable]) -> str:
    return listed([variable.name for variable in variables])


def subsets(items: Sequence[Item]) -> Iterator[tuple[Item, ...]]:
    """Every subset. The largest and the smallest come first, since there may be no calls for the rest."""
    for size in sorted(range(1, len(items) + 1), key=lambda size: min(size, len(items) - size)):
        yield from combinations(items, size)


def candidates(variables: Sequence[Variable]) -> Iterator[Candidate]:
    """Every candidate, from each family in turn, so that a very large family cannot crowd out the others."""
    arrays = [variable for variable in variables if not variable.paired]
    lengths = sorted({length for variable in arrays for length in variable.indices.shape if length > 1})
    signed = [variable for variable in variables if variable.signed]
    untied = [variable for variable in signed if not variable.tied]
    families = [
        *(_along(PERMUTATION, arrays, length) for length in lengths if length <= _MOST_LABELS),
        _exchanges(variables),
        _with_weight(_along(PERMUTATION, arrays, 2), variables),
        _with_weight(_exchanges(variables), variables),
        (Candidate(NEGATION, [(variable, ()) for variable in chosen], (0,)) for chosen in subsets(signed)),
        *(_along(SIGNS, untied, length) for length in lengths),
    ]
    return filter(None, chain.from_iterable(zip_longest(*families)))


def _with_weight(swaps: Iterator[Candidate], variables: Sequence[Variable]) -> Iterator[Candidate]:
    """Swaps that reflect a weight too, since two components are often written with w and 1 - w."""
    weights = [variable for variable in variables if variable.paired]
    for swap in swaps if weights else ():
        moved = {*(variable for variable, _ in swap.parts), *chain(*swap.partners)}
        yield from (replace(swap, parts=[*swap.parts, (x, (0,))]) for x in weights if x not in moved)


def _along(kind: int, variables: Sequence[Variable], length: int) -> Iterator[Candidate]:
    """Candidates along an axis, tried at both its ends, where a special label such as a background would be."""
    trials: list[tuple[int, ...]] = [(0,), (length - 1,)]
    if kind == PERMUTATION:
        trials = list(combinations(range(length), 2)) if length <= 3 else [(0, 1), (length - 2, length - 1)]
    choices = []
    for variable in variables:
        if axes := [axis for axis, size in enumerate(variable.indices.shape) if size == length]:
            both = combinations(axes, 2) if kind == PERMUTATION else ()
            choices.append([(variable, chosen) for chosen in (*both, *combinations(axes, 1))])
    for chosen in subsets(choices):
        for parts in product(*chosen):
            yield from (Candidate(kind, parts, labels) for labels in trials)


def _exchanges(variables: Sequence[Variable]) -> Iterator[Candidate]:
    """Whole variables that change places. Names that differ alike, as in mu_a, mu_b, sd_a and sd_b, come first."""
    form = attrgetter("transform", "indices.shape", "paired")
    alike = ((one, other) for one, other in combinations(variables, 2) if form(one) == form(other))
    pairs, by_difference = list(islice(alike, _MOST_PAIRS)), defaultdict(list)
    for pair in pairs:
        (first, one), (second, other) = sorted(zip(_difference(*pair), pair, strict=True), key=lambda x: x[0])
        by_difference[first, second].append((one, other))
    named = sorted((group for group in by_difference.values() if len(group) > 1), key=len, reverse=True)
    for chosen in chain(named, *(combinations(pairs, count) for count in (1, 2, 3))):
        if len({variable for pair in chosen for variable in pair}) == 2 * len(chosen):
            yield Candidate(EXCHANGE, [(x, ()) for x, _ in chosen], (0, 1), [[y for _, y in chosen]])


def _difference(one: Variable, other: Variable) -> list[str]:
    """The two names without their common beginning and end."""
    names = [one.name, other.name]
    for _ in range(2):
        names = [name.removeprefix(commonprefix(names))[::-1] for name in names]  # noqa: RUF071 (no paths)
    return names


def with_partner(known: Candidate, other: Candidate) -> Candidate | None:
    """One exchange from two that begin with the same variables, as three components that are written out do."""
    if [variable for variable, _ in known.parts] != [variable for variable, _ in other.parts]:
        return None
    if any(axes for _, axes in known.parts) or not set(chain(*known.partners)).isdisjoint(other.partners[0]):
        return None
    return Candidate(EXCHANGE, known.parts, (0, 1), [*known.partners, *other.partners])
