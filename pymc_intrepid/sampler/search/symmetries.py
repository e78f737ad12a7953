"""The search's use of symmetries: it looks for them, and then keeps to one copy of each mode, the highest."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, pairwise

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.approximation.importance import log_mean_exp
from pymc_intrepid.base.arrays import Vector
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.options import COMPONENT_GAP, GOOD_FIT, MINOR, NEGLIGIBLE
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.sampler.effort import Effort
from pymc_intrepid.sampler.plan import stream_from
from pymc_intrepid.sampler.search.modes import Mode, ModeMixture, mode_at, rough_mass_error
from pymc_intrepid.sampler.search.scouts import Findings
from pymc_intrepid.sampler.search.starts import parent_points
from pymc_intrepid.symmetry.alignment import Aligner, References, distinct_copies, reference_of
from pymc_intrepid.symmetry.detection import find_symmetries
from pymc_intrepid.symmetry.group import Element, Symmetry, count_copies, other_elements, random_generator

_MOST_COUNTED = 2**53
_CHECKED_STATES, _COUNTED_COPIES, _COUNTED_MODES = 8, 64, 8


def place_to_try(
    problem: Problem, symmetries: Sequence[Symmetry], ends: Findings, tried_heights: Sequence[float]
) -> int | None:
    """The best finding at first. Then one that another mirrors, in a way that no known symmetry accounts for."""
    space = problem.space
    if space is None or problem.dimension < problem.options.symmetry_dimension or not len(ends):
        return None
    if not tried_heights:
        return int(ends.log_masses.argmax())
    if len(tried_heights) >= problem.options.symmetry_trials:
        return None
    lightest = ends.log_masses.max() - NEGLIGIBLE - rough_mass_error(problem.dimension)
    untried = np.abs(ends.logps[:, None] - tried_heights).min(axis=1) > problem.options.same_height
    rows = np.flatnonzero(ends.arrived & untried & (ends.log_masses > lightest))
    for pair in map(list, pairwise(rows[np.argsort(-ends.logps[rows], kind="stable")].tolist())):
        if np.ptp(ends.logps[pair]) > problem.options.same_height:
            continue
        one, other = space.extended(ends.positions[pair])
        widths = space.extended_widths(ends.widths[pair[0]])
        order = np.argsort(np.abs(one))
        if (np.abs(np.abs(one[order]) - np.sort(np.abs(other))) < widths[order]).all():
            element = Aligner(space, symmetries, References(one[None], widths[None]))(other)
            if (np.abs(wrapped(element(other) - one, space.periods)) > COMPONENT_GAP * widths).any():
                return pair[0]
    return None


def useful_symmetries(problem: Problem, findings: Findings, best: int, effort: Effort) -> list[Symmetry]:
    """Those that hold about one finding. The trials have a stream of their own, so they change no other."""
    space, rng = problem.space, np.random.default_rng(0)
    assert space is not None
    steps = np.minimum(findings.widths[best], problem.unit) * rng.standard_normal((4, problem.dimension))
    points = wrapped(findings.positions[best] + [[0], [0.5], [1], [2]] * steps, problem.target.periods)

    def even(symmetry: Symmetry) -> bool:
        """Whether one copy's charts can stand for another's, whose density is theirs times a constant."""
        images = random_generator(space.size, symmetry, rng).image(space, points)
        before, after = problem(points), problem(images)
        possible = before > -np.inf
        return bool(
            possible.any() and np.ptp(after[possible] - before[possible]) < problem.options.uneven_copies
        )

    share, most = problem.options.symmetry_calls
    with problem.limited_to(min(int(share * effort.search_calls), most)):
        found = find_symmetries(problem, space, points, parent_points(problem, 3, rng, 0))
    # Signs of single coordinates that each have their own odds are the work of coordinate jumps.
    found = [x for x in found if x.exact or ((x.permutes or x.blocks.shape[1] > 1) and even(x))]
    # Two unequal copies that are easy to find and to chart are weighed more quickly and precisely by jumps.
    cheap = effort.costliness < 0.5 and problem.dimension <= problem.options.charted_pair_dimension
    if cheap and count_copies(found) == 2 and not found[0].exact:
        peak = findings[best : best + 1]
        reached = findings.at(random_generator(space.size, found[0], rng).image(space, peak.positions)).any()
        if reached and mode_at(problem, peak, 0, effort, stream_from(rng)).fit > GOOD_FIT:
            return []
    return found


def _images(problem: Problem, findings: Findings, elements: Sequence[Element]) -> Findings:
    """Each finding under its own element."""
    space = problem.space
    assert space is not None
    positions, widths, logps = findings.positions.copy(), findings.widths.copy(), findings.logps.copy()
    moved = [row for row, element in enumerate(elements) if not element.trivial]
    sources = np.array([elements[row].sources for row in moved], int).reshape(-1, space.size)
    signs = np.reshape([elements[row].signs for row in moved], sources.shape)
    positions[moved] = space.restricted(
        signs * np.take_along_axis(space.extended(positions[moved]), sources, 1)
    )
    widths[moved] = abs(
        space.restricted(np.take_along_axis(space.extended_widths(widths[moved]), sources, 1))
    )
    logps[moved] = problem(positions[moved])
    log_masses = findings.log_masses + logps - findings.logps
    return replace(findings, positions=positions, widths=widths, logps=logps, log_masses=log_masses)


def _differ(problem: Problem, logps: Vector, others: Vector) -> NDArray[np.bool_]:
    assert problem.space is not None
    return ~np.isclose(logps, others, 100 * problem.space.precision, 0.01)


def _alike(
    problem: Problem, findings: Findings, images: Findings, elements: Sequence[Element]
) -> NDArray[np.bool_]:
    """Which images have their findings' shape, so that the density there is only a multiple of theirs."""
    space, alike = problem.space, images.logps > -np.inf
    assert space is not None
    rows = np.flatnonzero(alike & findings.arrived & _differ(problem, images.logps, findings.logps))
    if rows.size:
        way = np.random.default_rng(0).choice([-1.0, 1.0], problem.dimension)
        steps = np.minimum(findings.widths[rows], problem.unit) * way
        aside = wrapped(findings.positions[rows] + steps, problem.target.periods)
        mapped = np.array(
            [elements[row].image(space, x) for row, x in zip(rows.tolist(), aside, strict=True)]
        )
        with np.errstate(invalid="ignore"):
            change = problem(mapped) - problem(aside) - (images.logps - findings.logps)[rows]
        # An edge of the support says nothing about the shape.
        alike[rows] = ~(np.isfinite(change) & (np.abs(change) > problem.options.uneven_copies))
    return alike


def _broken_at(
    problem: Problem, symmetries: Sequence[Symmetry], findings: Findings, elements: Sequence[Element]
) -> list[Symmetry]:
    """The symmetries, less the exactness of those whose own part of an element changes its finding's density."""
    judged = []
    for symmetry in symmetries:
        if symmetry.exact:
            parts = [element.within(symmetry.coordinates) for element in elements[:_CHECKED_STATES]]
            before = findings[:_CHECKED_STATES]
            changed = _differ(problem, _images(problem, before, parts).logps, before.logps).any()
            symmetry = replace(symmetry, exact=bool(problem.exhausted or not changed))
        judged.append(symmetry)
    return judged


def aligned_findings(
    problem: Problem, symmetries: Sequence[Symmetry], modes: Sequence[Mode], findings: Findings
) -> tuple[Findings, list[Symmetry]]:
    """Each finding's copy that is nearest to a known mode, unless that one is much lower or has another shape.

    A symmetry can be broken far from where it was tried. So the symmetries come back too, with none taken for
    exact any more if a copy has shown otherwise.
    """
    space = problem.space
    if space is None or not (symmetries and modes and len(findings)):
        return findings, list(symmetries)
    peaks, widths = (
        np.concatenate([getattr(mode.peak, name) for mode in modes]) for name in ("positions", "widths")
    )
    align = Aligner(space, symmetries, References(space.extended(peaks), space.extended_widths(widths)))
    elements = [align(point) for point in space.extended(findings.positions)]
    images = _images(problem, findings, elements)
    changed = _differ(problem, images.logps, findings.logps)
    symmetries = _broken_at(problem, symmetries, findings[changed], list(compress(elements, changed)))
    taken = _alike(problem, findings, images, elements) & (
        images.logps > findings.logps - problem.options.uneven_copies
    )
    rows, pool = np.arange(len(findings)) + len(findings) * taken, findings + images
    # Copies of unlike shapes can share a centre, so the nearest mode need not be the one with a finding's height.
    for mode in modes if len(modes) > 1 and not taken.all() else ():
        level = np.abs(findings.logps - mode.peak.logps[0]) < problem.options.same_height
        if (again := np.flatnonzero(level & (rows < len(findings)))).size:
            images = aligned_findings(problem, symmetries, [mode], findings[again])[0]
            there = images.at(mode.peak.positions[0])
            rows[again[there]], pool = len(pool) + np.arange(there.sum()), pool + images[there]
    return pool[rows], symmetries


def highest_copy(
    problem: Problem, symmetries: Sequence[Symmetry], peak: Findings, effort: Effort, earlier: int
) -> tuple[Findings, float, list[Symmetry]]:
    """A new mode's highest copy, the log of all the copies' mean mass over its own, and the symmetries judged anew.

    Whatever a symmetry does in other modes, it may hold in this one for all the copies, for some, or for none.
    The more peaks were charted `earlier`, the fewer copies are compared.
    """
    space, rng = problem.space, np.random.default_rng(earlier)
    assert space is not None
    fewest, most = problem.options.compared_copies
    most = min(
        most, effort.calls(problem.options.copies_time), problem.options.most_state_numbers // space.size
    )
    most = max(fewest, most // (1 + earlier // 4) ** 2)
    if count_copies(symmetries) > most + 1:
        # A small sample shows how the copies differ as a rule, and even a large one would seldom hold an exception.
        most = math.isqrt(fewest * most)
    elements = other_elements(space.size, symmetries, most, rng)
    repeated = peak[np.zeros(len(elements), np.int64)]
    images = _images(problem, repeated, elements)
    changed = _differ(problem, images.logps, repeated.logps)
    if problem.exhausted or not changed.any():
        return peak, 0.0, list(symmetries)
    symmetries = _broken_at(problem, symmetries, repeated[changed], list(compress(elements, changed)))
    # In a sample of the copies, the highest stands only for itself.
    heights, log_count = (
        np.sort(np.append(images.logps, peak.logps))[::-1],
        math.log(count_copies(symmetries)),
    )
    log_total = heights[0]
    if heights[1] > -np.inf:
        log_total = np.logaddexp(
            log_total, math.log(count_copies(symmetries) - 1) + log_mean_exp(heights[1:])
        )
    top = np.array([images.logps.argmax()])
    higher = images.logps[top[0]] > peak.logps[0] and changed[top[0]]
    if higher and _alike(problem, peak, images[top], [elements[top[0]]])[0]:
        peak = images[top]
    return peak, min(float(log_total - log_count - peak.logps[0]), 0.0), symmetries


def without_copies(
    problem: Problem, symmetries: Sequence[Symmetry], modes: Sequence[Mode], suspects: Sequence[Mode]
) -> list[Mode]:
    """A walker can drift into a copy of another mode, which would then count twice."""
    modes = list(modes)
    for mode in suspects if symmetries else ():
        others = [x for x in modes if x is not mode]
        rows = np.arange(len(mode.logps))[:: -1 - len(mode.logps) // _CHECKED_STATES]
        if not 0 < len(others) < len(modes):
            continue
        states = replace(mode.peak[0 * rows], positions=mode.states[rows], logps=mode.logps[rows])
        images = aligned_findings(problem, symmetries, others, states)[0]
        excess, nearest = ModeMixture(others).excess(images.positions, images.logps)
        explained = (excess < 0) & (images.positions != states.positions).any(axis=1)
        if explained.mean() > 2 / 3 and not problem.exhausted:
            home = np.bincount(nearest[explained]).argmax()
            others[home] = others[home].joined_with(mode, charts=False)
            modes = others
    return modes


def copies_per_mode(
    problem: Problem, symmetries: Sequence[Symmetry], modes: Sequence[Mode], rng: np.random.Generator
) -> float:
    """The mean over the heaviest modes, whose numbers a broken symmetry can make unequal."""
    exact = all(symmetry.exact for symmetry in symmetries)
    heavy = [mode for mode in modes if mode.log_weight > modes[0].log_weight - MINOR]
    counts = [_copies_of(problem, symmetries, mode, rng) for mode in heavy[: 1 if exact else _COUNTED_MODES]]
    return sum(counts) / len(counts)


def _copies_of(problem: Problem, symmetries: Sequence[Symmetry], mode: Mode, rng: np.random.Generator) -> int:
    """Less those that coincide, and those that a broken symmetry leaves with next to no mass."""
    space, states = problem.space, mode.states
    assert space is not None
    if mode.walks:
        extended = space.extended(states)
        first = References(extended[-1:], space.extended_widths(mode.peak.widths))
        centre, widths = reference_of(space, Aligner(space, symmetries, first).aligned(extended))
    else:
        centre, widths = space.extended(mode.peak.positions[0]), space.extended_widths(mode.peak.widths[0])
    count = min(distinct_copies(symmetries, centre, widths), _MOST_COUNTED)
    if broken := [symmetry for symmetry in symmetries if not symmetry.exact]:
        elements = [Element.identity(space.size), *other_elements(space.size, broken, _COUNTED_COPIES, rng)]
        logps = problem(np.array([element.image(space, states[-1]) for element in elements]))
        high, total = logps >= logps.max() - MINOR, min(count_copies(broken), _MOST_COUNTED)
        count = round(count * (high[0] + (total - 1) * high[1:].mean()) / total)
    return max(count, 1)
