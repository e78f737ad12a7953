"""Which candidates are symmetries, judged by the density at a few points and at their images.

A symmetry must also part the posterior: a valley must lie between a point and its image. Negating a parameter that
is centred on zero makes no second mode.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from pymc_intrepid.approximation.valleys import heights_along, in_valley
from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.evaluator import Evaluator, OutOfCallsError
from pymc_intrepid.core.symmetry_space import Space
from pymc_intrepid.symmetry.candidates import (
    EXCHANGE,
    PERMUTATION,
    Candidate,
    candidates,
    subsets,
    with_partner,
)
from pymc_intrepid.symmetry.group import Element, Symmetry, flip, random_element, swap

_MOST_CANDIDATES = 300
# In nats. An image that is lower by more holds no mass worth a move.
_NEAR = 12.0
_MOST_SIGN_TRIALS = 16
_QUICK = slice(2)  # The points that each further label is tried at.


class _Gaps(NamedTuple):
    """The largest changes that a map makes, with rounding counted as none."""

    likelihood: float
    density: float  # At posterior points only, since a prior's asymmetry may be large far away from them.
    anywhere: float


class _Trials:
    """Comparisons of the density at some points and at their images.

    The first point is of the posterior, the second is remote, and most trials need no more.
    """

    def __init__(
        self, evaluator: Evaluator, space: Space, points: Matrix, remote: Matrix, exact_only: bool
    ) -> None:
        self.evaluator, self.space, self.exact_only = evaluator, space, exact_only
        both = np.concatenate([points, remote])
        evaluator.require(len(both))
        logps, is_remote = evaluator(both), np.arange(len(both)) >= len(points)
        telling = np.flatnonzero(is_remote & (logps > -np.inf))[:1]
        order = list(dict.fromkeys([0, *telling.tolist(), *range(len(both))]))
        self.points, self.logps, self.remote = both[order], logps[order], is_remote[order]
        self.priors = evaluator.log_priors(self.points)

    def element(self, symmetry: Symmetry) -> Element:
        size = self.space.size
        return flip(size, symmetry, 0) if symmetry.negated.size else swap(size, symmetry, 0, 1)

    def gaps(self, element: Element, rows: slice) -> _Gaps:
        images, before = element.image(self.space, self.points[rows]), self.logps[rows]
        self.evaluator.require(len(images))
        after, priors = self.evaluator(images), self.evaluator.log_priors(images)
        with np.errstate(invalid="ignore"):
            change = np.where(before == after, 0.0, after - before)
            of_likelihood = np.where(np.isfinite(change), change - (priors - self.priors[rows]), change)
        remote = self.remote[rows]
        sizes = np.abs(
            [np.where(before > -np.inf, of_likelihood, change), np.where(remote, 0, change), change]
        )
        # Far from the posterior a model may be badly conditioned.
        tolerance = self.space.precision * (100 + np.abs(before)) * np.where(remote, 100, 1)
        sizes[(sizes < tolerance) & (before > -np.inf)] = 0
        return _Gaps(*sizes.max(axis=1, initial=0.0))

    def small(self, gaps: _Gaps) -> bool:
        """Whether a map passes. One that changes nothing in this mode does, whatever it does elsewhere."""
        if self.exact_only:
            return gaps.anywhere == 0
        return gaps.density == 0 or max(gaps.likelihood, gaps.density) < _NEAR

    def mismatch(self, symmetry: Symmetry) -> float:
        """The sum of the gaps at the first two points, or infinity once the map fails. The prior costs no call."""
        element = self.element(symmetry)
        prior = self.evaluator.log_priors(element.image(self.space, self.points[:1]))[0]
        if not abs(prior - self.priors[0]) < 2 * _NEAR or not self.small(
            near := self.gaps(element, slice(1))
        ):
            return np.inf
        far = self.gaps(element, slice(1, 2))
        if not self.small(_Gaps(*np.maximum(near, far))):
            return np.inf
        return near.likelihood + near.density + min(far.likelihood, 4 * _NEAR) + far.density

    def parts(self, symmetry: Symmetry) -> bool:
        return self.has_valley(self.element(symmetry))

    def tells_apart(self, pair: Symmetry) -> bool:
        """Whether two labels differ in more than their signs."""
        swaps = (Element.of(self.space.size, [(pair, np.array([1, 0]), np.full(2, x))]) for x in (1.0, -1.0))
        return all(map(self.has_valley, swaps))

    def has_valley(self, element: Element) -> bool:
        """Whether a valley lies halfway to the image, from most of the first posterior points."""
        rows, votes = np.flatnonzero(~self.remote)[:3], 0
        extended = self.space.extended(self.points[rows])
        step = wrapped(element(extended) - extended, self.space.periods)
        for row, start, way in zip(rows, extended, step, strict=True):
            self.evaluator.require(2)
            heights = heights_along(self._density, start, way, np.array([0.5, 1.0]))
            votes += 1 if in_valley(np.append(self.logps[row], heights)).any() else -1
            if abs(votes) == 2:
                break
        return votes > 0

    def _density(self, extended: Matrix) -> Vector:
        return self.evaluator(self.space.restricted(wrapped(extended, self.space.periods)))

    def holds(self, symmetry: Symmetry, rows: slice = slice(None)) -> bool:
        """Whether this is a symmetry. A likelihood that it changes a little may be only weak, unless a valley shows."""
        gaps = self.gaps(self.element(symmetry), rows)
        return self.small(gaps) and (gaps.likelihood == 0 or self.parts(symmetry))


def find_symmetries(
    evaluator: Evaluator, space: Space, points: Matrix, remote: Matrix, *, exact_only: bool = False
) -> list[Symmetry]:
    """Symmetries that share no coordinate, as many as the evaluator has calls to find.

    `points` are of the posterior. The `remote` ones lie far from it, where a map that suits one mode only by chance
    changes the likelihood greatly. One that leaves the first points' densities just as they are is kept even so.
    """
    found: list[Symmetry] = []
    waiting = list(islice(candidates(space.variables), _MOST_CANDIDATES))
    with suppress(OutOfCallsError):
        if waiting:
            trials = _Trials(evaluator, space, points, remote, exact_only)
            promising, taken = _screened(trials, waiting), np.zeros(space.size, bool)
            for candidate in promising:
                first = candidate.symmetry(candidate.labels)
                if taken[first.coordinates].any() or not trials.holds(first):
                    continue
                symmetry = _widened(trials, candidate, promising)
                if symmetry and not taken[symmetry.coordinates].any():
                    taken[symmetry.coordinates] = True
                    symmetry = replace(symmetry, exact=_is_exact(trials, symmetry))
                    found += [symmetry] if symmetry.exact or not exact_only else []
    return found


def _screened(trials: _Trials, waiting: list[Candidate]) -> list[Candidate]:
    """The candidates that pass a first trial, which gets half the calls. The closest come first.

    Two labels may be alike in one variable by chance, so those that pass for more labels come next, and only then
    those that move the least.
    """
    scores = {}
    with suppress(OutOfCallsError), trials.evaluator.limited_to(trials.evaluator.left // 2):
        for candidate in waiting:
            if (mismatch := trials.mismatch(candidate.symmetry(candidate.labels))) < np.inf:
                scores[candidate] = round(mismatch, 4)
    passes = Counter((x.kind, *x.parts) for x in scores if x.kind != EXCHANGE)
    return sorted(scores, key=lambda x: (x.kind, scores[x], -passes[x.kind, *x.parts], len(x.parts)))


def _widened(trials: _Trials, candidate: Candidate, promising: list[Candidate]) -> Symmetry | None:
    """The symmetry among all the labels that it holds for, if it parts the posterior."""
    labels = list(candidate.labels)
    others = [label for label in range(candidate.length) if label not in labels]
    if candidate.kind == EXCHANGE:
        for other in promising:
            joined = with_partner(candidate, other) if other.kind == EXCHANGE else None
            if joined and trials.holds(other.symmetry(other.labels)):
                candidate, labels = joined, [*labels, len(labels)]
    elif candidate.kind == PERMUTATION:
        labels += [label for label in others if trials.holds(candidate.symmetry([labels[0], label]), _QUICK)]
    else:
        return _widened_signs(trials, candidate, others)
    if not any(trials.parts(candidate.symmetry([labels[0], label])) for label in labels[1:]):
        return None
    signed = [x for x, axes in candidate.parts if x.signed and not x.tied and len(axes) < 2]
    for negated in sorted(islice(subsets(signed), _MOST_SIGN_TRIALS), key=len):
        symmetry = candidate.symmetry(sorted(labels), negated)
        if trials.mismatch(symmetry) < np.inf and trials.holds(symmetry) and trials.parts(symmetry):
            # Otherwise the signs alone make all the copies. Idle permutations would leave few jumps aligned.
            pairs = (candidate.symmetry([labels[0], label], negated) for label in labels[1:])
            return symmetry if any(map(trials.tells_apart, pairs)) else None
    return candidate.symmetry(sorted(labels))


def _widened_signs(trials: _Trials, candidate: Candidate, others: list[int]) -> Symmetry | None:
    """The changes of sign of most labels. A few small ones must not hide a change of all the signs together."""
    labels = list(candidate.labels)
    if 6 * len(others) > trials.evaluator.left or not trials.parts(candidate.symmetry(labels)):
        return None
    for tried, label in enumerate(others):
        if tried > 2 * len(labels) + 2:
            return None
        if trials.holds(one := candidate.symmetry([label]), _QUICK) and trials.parts(one):
            labels.append(label)
    return candidate.symmetry(sorted(labels)) if 2 * len(labels) >= candidate.length else None


def _is_exact(trials: _Trials, symmetry: Symmetry) -> bool:
    rng, size = np.random.default_rng(0), trials.space.size
    elements = [trials.element(symmetry)]
    elements += [random_element(size, [symmetry], rng) for _ in range(6 * (symmetry.copies > 2))]
    return all(trials.gaps(element, slice(None)).anywhere == 0 for element in elements)
