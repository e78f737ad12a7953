"""The symmetries that hold at a posterior's draws, and the one copy that those can all be moved into."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.evaluator import Evaluator
from pymc_intrepid.symmetry.alignment import Aligner, distinct_copies, in_order, reference_of
from pymc_intrepid.symmetry.candidates import listed
from pymc_intrepid.symmetry.completion import completed
from pymc_intrepid.symmetry.correlations import UnpackedSpace
from pymc_intrepid.symmetry.detection import find_symmetries
from pymc_intrepid.symmetry.generated import GeneratedGroup
from pymc_intrepid.symmetry.group import Element, Symmetry, count_copies, described, random_element

_POINTS, _REMOTE_POINTS, _CHECKED_DRAWS, _FITTED_DRAWS, _REFITS = 5, 2, 4000, 300, 6


@dataclass(frozen=True, eq=False)
class Copies:
    """Some symmetries of a posterior, which may be none, and what they do to its draws."""

    space: UnpackedSpace
    rows: Matrix  # Some of the draws.
    symmetries: list[Symmetry]
    uneven: Sequence[Symmetry] = ()  # Those of them that are exact at some draws, and not at others.
    group: GeneratedGroup | None = None  # Further exact ones, of other coordinates.

    @property
    def count(self) -> int:
        return count_copies(self.symmetries) * (self.group.copies if self.group else 1)

    @property
    def any_exact(self) -> bool:
        return bool(self.group) or any(symmetry.exact for symmetry in self.symmetries)

    @property
    def sentences(self) -> list[str]:
        sentences = [
            described(x.action, x.copies, exact=x.exact, everywhere=x not in self.uneven)
            for x in self.symmetries
        ]
        if self.group:
            generators, names = self.group.generators, self.space.names
            verbs = ["permuting"] * any((x.sources != np.arange(x.sources.size)).any() for x in generators)
            verbs += ["negating"] * any((x.signs < 0).any() for x in generators)
            moved = listed(list(dict.fromkeys(names[k] for k in self.group.coordinates)))
            action = f"{listed(verbs).capitalize()} sets of elements in {moved}"
            sentences.append(described(action, self.group.copies, exact=True))
        return sentences

    def aligned(self, rows: Matrix) -> Matrix:
        """The copy of each row that lies nearest the reference. A row that is there already is left as it is."""
        if self.count == 1 or not rows.size:
            return rows
        with np.errstate(all="ignore"):
            extended = self.space.extended(rows)
            nearest = self._nearest(extended, *self._reference)
            unmoved = (nearest == extended).all(axis=1, keepdims=True)
            return np.where(unmoved, rows, self.space.restricted(nearest))

    def are_aligned(self, rows: Matrix) -> NDArray[np.bool_]:
        """Which rows are aligned already. Of all the copies of a point, exactly one is."""
        return (self.aligned(rows) == rows).all(axis=1)

    def _nearest(self, extended: Matrix, centre: Vector, widths: Vector) -> Matrix:
        if self.symmetries:
            extended = Aligner.to(self.space, self.symmetries, centre, widths).aligned(extended)
        return self.group.aligned(extended, centre, widths, self.space.periods) if self.group else extended

    @cached_property
    def _reference(self) -> tuple[Vector, Vector]:
        """A centre and widths, refitted to the draws as they are aligned to them, after Stephens (2000).

        It lies in the copy whose values are most positive and rising, so that two runs agree.
        """
        space, draws = self.space, self.space.extended(self.rows)
        centre, widths = draws[0], (common := self._common_widths(draws))
        for _ in range(_REFITS):
            centre, widths = reference_of(space, self._nearest(draws, centre, widths))
        order = in_order(self.symmetries, centre, widths)
        centre, widths = order(centre), np.abs(order(widths))
        if self.group:
            rising = np.minimum(common, np.where(space.periods > 0, 0.5, np.inf))
            rising *= np.linspace(1, 2, space.size)
            centre = self.group.aligned(centre[None], rising, common, space.periods)[0]
            widths[self.group.coordinates] = common[self.group.coordinates]
            for _ in range(2):
                centre, widths = reference_of(space, self._nearest(draws, centre, widths))
        return centre, widths

    def _common_widths(self, draws: Matrix) -> Vector:
        """One width for each orbit. Sorted values have no labels, and vary little where they tell labels apart."""
        orbits = self.group.orbits if self.group else []
        orbits += [(column, k in x.negated) for x in self.symmetries for k, column in enumerate(x.blocks.T)]
        widths = np.ones(self.space.size)
        for members, negated in orbits:
            values = np.abs(draws[:, members]) if negated else draws[:, members]
            widths[members] = 1e-12 + np.sort(values, axis=1).std(axis=0).mean()
        return widths

    def density_changes(self, rows: Matrix, images: Matrix) -> Vector:
        """How the log density changes from rows to their exact copies. A Cholesky factor's differ in volume."""
        return self.space.log_volumes(images) - self.space.log_volumes(rows)

    def element_between(self, origin: Matrix, destination: Matrix) -> Element | None:
        """The element that maps the middle of the first points to that of the second, if any does."""
        start = reference_of(self.space, self.space.extended(origin))[0]
        centre, widths = reference_of(self.space, self.space.extended(destination))
        element = Aligner.to(self.space, self.symmetries, centre, widths)(start)
        near = np.square((element(start) - centre) / widths).mean() < 4
        return element if near and not element.trivial else None

    def scattered(self, rows: Matrix, rng: np.random.Generator) -> Matrix:
        """The rows, each in a random copy as far as copies differ in their density."""
        if not (broken := [symmetry for symmetry in self.symmetries if not symmetry.exact]):
            return rows
        return _images(self.space, rows, [random_element(self.space.size, broken, rng) for _ in rows])

    def of_mode(self, rows: Matrix) -> int:
        """How many copies there are of the mode that holds these aligned draws."""
        reference = reference_of(self.space, self.space.extended(rows))
        further = self.group.distinct_copies(*reference) if self.group else 1
        return distinct_copies(self.symmetries, *reference) * further


def find_copies(
    evaluator: Evaluator, space: UnpackedSpace, rows: Matrix, *, exact_only: bool, probes: bool
) -> Copies:
    """Try the symmetries that the variables' shapes suggest, and with `probes` work out others from the density.

    One is called exact only if it holds at every draw that the evaluator has calls to check.
    """
    rng, packed = np.random.default_rng(0), replace(space, factors=[])  # No shape suggests moving a factor.
    rows = rows[rng.permutation(len(rows))[:_CHECKED_DRAWS]]
    fitted, near = rows[:_FITTED_DRAWS], rows[:_REMOTE_POINTS]
    remote = near + (3 * fitted.std(axis=0) + 0.2 * np.abs(near)) * rng.standard_normal(near.shape)
    remote = packed.restricted(wrapped(packed.extended(remote), space.periods))
    with evaluator.limited_to(evaluator.left * 4 // 5):
        found = find_symmetries(evaluator, packed, rows[:_POINTS], remote, exact_only=exact_only)
    checked, judged, uneven = rows[: evaluator.left // (4 * len(found) + 1)], [], []
    for symmetry in found:
        elements = [random_element(space.size, [symmetry], rng) for _ in checked]
        share = _share_unchanged(evaluator, packed, checked, elements)
        judged.append(replace(symmetry, exact=symmetry.exact and share == 1))
        # Any element changes nothing in a mode where the symmetry holds. A broken one seldom does.
        uneven += judged[-1:] * (0.1 < share < 1)
    copies = Copies(packed, fitted, [x for x in judged if x.exact or not exact_only], uneven)
    if not probes:
        return copies
    with evaluator.limited_to(evaluator.left * 4 // 5):
        apart, group = completed(evaluator, space, space.extended(fitted), copies.symmetries)
    checked = rows[: evaluator.left // 4 + 1]
    elements = [group.random_element(rng) for _ in checked] if group else []
    if group and _share_unchanged(evaluator, space, checked, elements) == 1:
        return replace(copies, space=space, symmetries=apart, group=group)
    return copies


def _images(space: UnpackedSpace, rows: Matrix, elements: Sequence[Element]) -> Matrix:
    """Each row under its own element."""
    extended = space.extended(rows)
    images = [element(x) for element, x in zip(elements, extended, strict=True)]
    return space.restricted(np.reshape(images, extended.shape))


def _share_unchanged(
    evaluator: Evaluator, space: UnpackedSpace, rows: Matrix, elements: Sequence[Element]
) -> float:
    """The share of the draws moved by their elements that keep their density, or 0 without the calls to see."""
    moved = [not element.trivial for element in elements]
    if not 0 < 2 * len(rows) <= evaluator.left:
        return 0.0
    if not any(moved):
        return 1.0
    before, after = (
        evaluator(x[moved]) - space.log_volumes(x[moved]) for x in (rows, _images(space, rows, elements))
    )
    return float(np.isclose(after, before, space.precision, 100 * space.precision).mean())
