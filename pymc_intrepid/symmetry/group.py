"""Symmetries as plain data, and the signed permutations that they generate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import permutations, product
from typing import Self

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.symmetry_space import Space


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Labels, such as a mixture's components, that can change places, or each change sign, or both."""

    blocks: Integers  # The extended coordinates of each label.
    links: Integers  # Those of each pair, as in a transition matrix. `blocks` has its diagonal too.
    permutes: bool
    negated: Integers  # The columns of `blocks` that change sign together.
    action: str  # In the user's names.
    exact: bool = True

    @property
    def labels(self) -> int:
        return len(self.blocks)

    @cached_property
    def coordinates(self) -> Integers:
        return np.append(self.blocks, self.links).astype(np.int64)

    @property
    def copies(self) -> int:
        orders = math.factorial(self.labels) if self.permutes else 1
        return orders * 2**self.labels if self.negated.size else orders


def described(action: str, copies: int, *, exact: bool, everywhere: bool = True) -> str:
    effect = "leaves the density unchanged" if exact else "changes the density only a little"
    effect = effect if everywhere else "leaves the density unchanged in only a part of the posterior"
    count = f"{copies:,}" if copies < 10**15 else f"about 10^{math.log10(copies):.0f}"
    return f"{action} {effect} ({count} {'' if exact else 'unequal '}copies)."


# A symmetry, an order and signs: label k takes the values of label `order[k]`, times `signs[k]`.
Change = tuple[Symmetry, Integers, Vector]


@dataclass(frozen=True, eq=False)
class Element:
    """The map from u to `signs * u[sources]`, in extended coordinates."""

    sources: Integers
    signs: Vector

    @classmethod
    def identity(cls, size: int) -> Self:
        return cls(np.arange(size), np.ones(size))

    @classmethod
    def of(cls, size: int, changes: Sequence[Change]) -> Self:
        made = cls.identity(size)
        for symmetry, order, signs in changes:
            made.sources[symmetry.blocks] = symmetry.blocks[order]
            if symmetry.links.size:
                made.sources[symmetry.links] = symmetry.links[order][:, order]
            if symmetry.negated.size:
                made.signs[symmetry.blocks[:, symmetry.negated]] = signs[:, None]
        return made

    @cached_property
    def key(self) -> bytes:
        return self.sources.tobytes() + self.signs.tobytes()

    @property
    def trivial(self) -> bool:
        return self.key == _identity_key(self.signs.size)

    @property
    def moved(self) -> Integers:
        return np.flatnonzero((self.sources != np.arange(self.signs.size)) | (self.signs < 0))

    @property
    def inverse(self) -> "Element":
        sources = np.argsort(self.sources)
        return Element(sources, self.signs[sources])

    def within(self, coordinates: Integers) -> "Element":
        """Its action on some coordinates that it maps to each other, with the rest left alone."""
        part = Element.identity(self.signs.size)
        part.sources[coordinates] = self.sources[coordinates]
        part.signs[coordinates] = self.signs[coordinates]
        return part

    def fixes(self, coordinates: Integers) -> bool:
        unmoved = self.sources[coordinates].tobytes() == coordinates.tobytes()
        return unmoved and bool(self.signs[coordinates].min() > 0)

    def after(self, first: "Element") -> "Element":
        return Element(first.sources[self.sources], self.signs * first.signs[self.sources])

    def __call__(self, extended: Matrix) -> Matrix:
        return self.signs * extended[..., self.sources]

    def image(self, space: Space, positions: Matrix) -> Matrix:
        return space.restricted(self(space.extended(positions)))


@cache
def _identity_key(size: int) -> bytes:
    return Element.identity(size).key


def join_orbits(orbits: DisjointSet, element: Element) -> None:
    """Merge, in place, the sets of coordinates that an element maps to each other."""
    for coordinate in element.moved.tolist():
        orbits.merge(coordinate, int(element.sources[coordinate]))


def count_copies(symmetries: Sequence[Symmetry]) -> int:
    """The size of the whole group. No two symmetries share a coordinate, so their groups multiply."""
    return math.prod(symmetry.copies for symmetry in symmetries)


def random_element(size: int, symmetries: Sequence[Symmetry], rng: np.random.Generator) -> Element:
    """An element drawn uniformly from the group."""
    changes = []
    for symmetry in symmetries:
        count = symmetry.labels
        order = rng.permutation(count) if symmetry.permutes else np.arange(count)
        changes.append((symmetry, order, np.sign(rng.random(count) - 0.5)))
    return Element.of(size, changes)


def other_elements(
    size: int, symmetries: Sequence[Symmetry], most: int, rng: np.random.Generator
) -> list[Element]:
    """All the elements but the identity if there is room, and otherwise a uniform sample of them."""
    if count_copies(symmetries) > most + 1:
        elements = [random_element(size, symmetries, rng) for _ in range(most)]
    else:
        elements = [Element.of(size, changes) for changes in product(*map(_every_change, symmetries))]
    return [element for element in elements if not element.trivial]


def _every_change(symmetry: Symmetry) -> list[Change]:
    labels = range(symmetry.labels)
    orders = permutations(labels) if symmetry.permutes else [tuple(labels)]
    signs = product([1.0, -1.0][: 1 + bool(symmetry.negated.size)], repeat=symmetry.labels)
    return [(symmetry, np.array(order), np.array(chosen)) for order, chosen in product(orders, signs)]


def swap(size: int, symmetry: Symmetry, first: int, second: int) -> Element:
    order = np.arange(symmetry.labels)
    order[[first, second]] = second, first
    return Element.of(size, [(symmetry, order, np.ones(symmetry.labels))])


def flip(size: int, symmetry: Symmetry, label: int) -> Element:
    order = np.arange(symmetry.labels)
    return Element.of(size, [(symmetry, order, np.where(order == label, -1.0, 1.0))])


def random_generator(size: int, symmetry: Symmetry, rng: np.random.Generator) -> Element:
    """A swap of two labels, or a change of one label's sign. Each is its own inverse."""
    first, second = rng.permutation(symmetry.labels)[[0, -1]].tolist()
    if symmetry.permutes and (not symmetry.negated.size or rng.random() < 0.5):
        return swap(size, symmetry, first, second)
    return flip(size, symmetry, first)
