"""The symmetries of a trace's model, and the one copy that its draws can all be moved into."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.analysis.reading import Run
from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.symmetry_space import Space
from pymc_intrepid.model.setup import BoundEvaluator
from pymc_intrepid.model.symmetry_space import symmetry_space, unpacked_space
from pymc_intrepid.symmetry.alignment import Aligner, References, distinct_copies, reference_of
from pymc_intrepid.symmetry.candidates import listed
from pymc_intrepid.symmetry.completion import completed
from pymc_intrepid.symmetry.correlations import UnpackedSpace
from pymc_intrepid.symmetry.detection import find_symmetries
from pymc_intrepid.symmetry.generated import GeneratedGroup
from pymc_intrepid.symmetry.group import Element, Symmetry, count_copies, described, random_element

RELABELLED = "relabelled"  # An attribute of the posterior group: the log of the number of copies.
_POINTS, _REMOTE_POINTS, _CHECKED_DRAWS, _FITTED_DRAWS, _REFITS = 5, 2, 4000, 300, 6


@dataclass(frozen=True, eq=False)
class Copies:
    """Some symmetries of a run's model, which may be none."""

    space: Space
    symmetries: list[Symmetry]
    rows: Matrix  # Some of the draws.
    partial: Sequence[
        Symmetry
    ] = ()  # Those of the symmetries that are exact at some draws, and not at others.
    group: GeneratedGroup | None = None  # Further exact ones, of other coordinates.
    unpacked: UnpackedSpace | None = None  # The space that they act in.

    @classmethod
    def found_in(
        cls, run: Run, evaluator: BoundEvaluator, calls: int, *, exact_only: bool, probes: bool = True
    ) -> Self:
        """Discrete variables that are held apart would have to move too, so a run with any is given none."""
        space, rng = symmetry_space(run.density), np.random.default_rng(0)
        rows = wrapped(run.rows[rng.permutation(len(run.rows))[:_CHECKED_DRAWS]], run.density.periods)
        fitted, near = rows[:_FITTED_DRAWS], rows[:_REMOTE_POINTS]
        remote = near + (3 * fitted.std(axis=0) + 0.2 * np.abs(near)) * rng.standard_normal(near.shape)
        remote = wrapped(remote, run.density.periods)
        with evaluator.limited_to(0 if run.others else calls):
            with evaluator.limited_to(evaluator.left * 4 // 5):
                found = find_symmetries(evaluator, space, rows[:_POINTS], remote, exact_only=exact_only)
            checked, judged, partial = rows[: evaluator.left // (4 * len(found) + 1)], [], []
            for symmetry in found:
                images = _random_images(checked, space, [symmetry], rng)
                unchanged = _unchanged(evaluator, space, checked, images)
                judged.append(replace(symmetry, exact=symmetry.exact and _all(unchanged)))
                # Any element changes nothing in a mode where the symmetry holds. A broken one seldom does.
                moved = unchanged[~np.isclose(images, checked).all(axis=1)]
                partial += judged[-1:] * bool(0.1 < moved.mean() < 1 if moved.size else False)
            made = cls(space, [x for x in judged if x.exact or not exact_only], fitted, partial)
            # A user's own code may well fail at probes, whose coordinates are zero or equal.
            return (
                made._completed(run, evaluator, rows, rng) if probes and not run.density.black_box else made
            )

    def _completed(self, run: Run, evaluator: BoundEvaluator, rows: Matrix, rng: np.random.Generator) -> Self:
        space = unpacked_space(run.density)
        with evaluator.limited_to(evaluator.left * 4 // 5):
            apart, group = completed(evaluator, space, space.extended(self.rows), self.symmetries)
        if group is None:
            return self
        checked = rows[: evaluator.left // 4 + 1]
        images = space.restricted(np.array([group.random_element(rng)(x) for x in space.extended(checked)]))
        if _all(_unchanged(evaluator, space, checked, images)):
            return replace(self, symmetries=apart, group=group, unpacked=space)
        return self

    @property
    def count(self) -> int:
        return count_copies(self.symmetries) * (self.group.copies if self.group else 1)

    @property
    def any_exact(self) -> bool:
        return bool(self.group) or any(symmetry.exact for symmetry in self.symmetries)

    @property
    def sentences(self) -> list[str]:
        sentences = [
            described(x.action, x.copies, exact=x.exact, everywhere=x not in self.partial)
            for x in self.symmetries
        ]
        if self.group and self.unpacked:
            generators, names = self.group.generators, self.unpacked.names
            verbs = ["permuting"] * any((x.sources != np.arange(x.sources.size)).any() for x in generators)
            verbs += ["negating"] * any((x.signs < 0).any() for x in generators)
            moved = listed(list(dict.fromkeys(names[k] for k in self.group.coordinates)))
            action = f"{listed(verbs).capitalize()} sets of elements in {moved}"
            sentences.append(described(action, self.group.copies, exact=True))
        return sentences

    @cached_property
    def draws(self) -> Matrix:
        return self.space.extended(self.rows)

    def warnings(self, run: Run) -> list[str]:
        if run.posterior.attrs.get(RELABELLED, 0.0) <= math.log(self.count) + 1e-6:
            return []
        return [
            "There were too few calls to find all the symmetries that `relabel` used, so some copies are not "
            "counted. Raise `max_calls`."
        ]

    @cached_property
    def _align(self) -> Aligner:
        """To a reference that is refitted to the draws as they are aligned to it, after Stephens (2000)."""
        centre, widths = self.draws[0], self._first_widths()
        for _ in range(_REFITS):
            align = Aligner(self.space, self.symmetries, References(centre[None], widths[None]))
            centre, widths = reference_of(self.space, align.aligned(self.draws))
        order = self._in_order(centre, widths)
        return Aligner(
            self.space, self.symmetries, References(order(centre)[None], np.abs(order(widths))[None])
        )

    def _first_widths(self) -> Vector:
        """Sorted values have no labels, and vary little in the columns that tell the labels apart."""
        widths = np.ones(self.space.size)
        for symmetry in self.symmetries:
            values = self.draws[:, symmetry.blocks]
            values[..., symmetry.negated] = np.abs(values[..., symmetry.negated])
            widths[symmetry.blocks] = 1e-12 + np.sort(values, axis=1).std(axis=0).mean(axis=0)
        return widths

    def _in_order(self, centre: Vector, widths: Vector) -> Element:
        """Positive signs, and labels that rise in their most telling column, so that two runs agree."""
        changes = []
        for symmetry in self.symmetries:
            values, spreads = centre[symmetry.blocks], widths[symmetry.blocks]
            signs = np.where((values / spreads)[:, symmetry.negated].sum(axis=1) < 0, -1.0, 1.0)
            values[:, symmetry.negated] *= signs[:, None]
            order = np.arange(symmetry.labels)
            if symmetry.permutes:
                gaps = np.diff(np.sort(values, axis=0), axis=0) / np.median(spreads, axis=0)
                order = np.argsort(values[:, np.log1p(gaps).sum(axis=0).argmax()])
            changes.append((symmetry, order, signs[order]))
        return Element.of(self.space.size, changes)

    @cached_property
    def _group_reference(self) -> tuple[Vector, Vector]:
        """Fitted as `_align`'s is, and in the copy whose values are most positive and rising."""
        group, space = self.group, self.unpacked
        assert group and space
        draws = space.extended(self.rows)
        centre, widths = draws[0], (common := group.common_widths(draws))
        for _ in range(_REFITS):
            centre, widths = reference_of(space, group.aligned(draws, centre, widths, space.periods))
        rising = np.minimum(common, np.where(space.periods > 0, 0.5, np.inf)) * np.linspace(1, 2, space.size)
        ordered = group.aligned(centre[None], rising, common, space.periods)[0]
        widths = common
        for _ in range(2):
            ordered, widths = reference_of(space, group.aligned(draws, ordered, widths, space.periods))
        return ordered, widths

    def aligned(self, positions: Matrix) -> Matrix:
        """The result has the shape of `positions`."""
        rows = positions.reshape(-1, positions.shape[-1])
        if self.symmetries and rows.size:
            rows = self.space.restricted(self._align.aligned(self.space.extended(rows)))
        return self._aligned_in_group(rows).reshape(positions.shape)

    def _aligned_in_group(self, rows: Matrix) -> Matrix:
        if not (self.group and self.unpacked and rows.size):
            return rows
        with np.errstate(all="ignore"):
            extended = self.unpacked.extended(rows)
            aligned = self.group.aligned(extended, *self._group_reference, self.space.periods)
            return np.where(
                (aligned == extended).all(axis=1, keepdims=True), rows, self.unpacked.restricted(aligned)
            )

    def density_changes(self, positions: Matrix, aligned: Matrix) -> Vector:
        """Of the log density, from positions to their copies. A Cholesky factor's copies differ in volume."""
        if self.unpacked is None:
            return np.zeros(positions.shape[:-1])
        return self.unpacked.log_volumes(aligned) - self.unpacked.log_volumes(positions)

    def element_between(self, origin: Matrix, destination: Matrix) -> Element | None:
        """The one that maps the middle of the first points to that of the second, if any does."""
        (start, _), (centre, widths) = (
            reference_of(self.space, self.space.extended(x)) for x in (origin, destination)
        )
        element = Aligner(self.space, self.symmetries, References(centre[None], widths[None]))(start)
        return (
            element
            if np.square((element(start) - centre) / widths).mean() < 4 and not element.trivial
            else None
        )

    def are_aligned(self, rows: Matrix) -> NDArray[np.bool_]:
        """Of all the copies of a point, exactly one is."""
        inside = (self._aligned_in_group(rows) == rows).all(axis=1)
        if self.symmetries:
            inside &= np.array([self._align(point).trivial for point in self.space.extended(rows)], bool)
        return inside

    def scattered(self, rows: Matrix, rng: np.random.Generator) -> Matrix:
        """Each in a random copy, as far as copies differ in their density."""
        if not (broken := [symmetry for symmetry in self.symmetries if not symmetry.exact]):
            return rows
        return _random_images(rows, self.space, broken, rng)

    def of_modes(self, rows: Matrix, labels: Integers) -> list[int]:
        """How many copies each mode of some aligned draws has."""
        counts = []
        for members in (rows[labels == mode] for mode in range(labels.max() + 1)):
            counts.append(
                distinct_copies(self.symmetries, *reference_of(self.space, self.space.extended(members)))
            )
            if self.group and (space := self.unpacked):
                counts[-1] *= self.group.distinct_copies(*reference_of(space, space.extended(members)))
        return counts


def _random_images(
    rows: Matrix, space: Space, symmetries: list[Symmetry], rng: np.random.Generator
) -> Matrix:
    images = [random_element(space.size, symmetries, rng).image(space, row) for row in rows]
    return np.reshape(images, rows.shape)


def _unchanged(evaluator: BoundEvaluator, space: Space, rows: Matrix, images: Matrix) -> NDArray[np.bool_]:
    """Whether each image has its draw's density. A symmetry may be broken in only a small part of the posterior."""
    if 2 * len(rows) > evaluator.left:
        return np.zeros(len(rows), bool)
    before, after = evaluator(rows), evaluator(images)
    if isinstance(space, UnpackedSpace):
        after -= space.log_volumes(images) - space.log_volumes(rows)
    return np.isclose(after, before, space.precision, 100 * space.precision)


def _all(checks: NDArray[np.bool_]) -> bool:
    """What there were no calls to check is not taken to hold."""
    return bool(checks.size and checks.all())
