"""Moves of a few integers, which take along the coefficients that they switch on and off, and at times shared ones.

Those are redrawn from a Gaussian that is fitted to their conditional density there and then. For a linear model that
is exact, so the integers move as if the coefficients had been integrated out.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Stream, Vector
from pymc_intrepid.kernels.jit import entry_point, inlined, kernel
from pymc_intrepid.kernels.streams import accept, choose, integer, normal, uniform
from pymc_intrepid.kernels.target import Target, exhausted, log_density, log_prior
from pymc_intrepid.kernels.vectors import copy

SITE_MOVES = (
    "change",
    "jump",
    "toggle",
    "split",
    "swap",
    "carry",
    "transfer",
    "balance",
    "rename",
    "joint flip",
    "refresh",
    "step",
)
CHANGE, JUMP, TOGGLE, SPLIT, SWAP, CARRY, TRANSFER, BALANCE, RENAME, JOINT_FLIP, REFRESH, STEP = range(
    len(SITE_MOVES)
)
# The columns of a tally, which has a row for each move.
TRIED, MOVED = range(2)
MOST_PARTNERS = 4
_MOST_FOLLOWERS, _FOLLOWERS_ITERATIONS = 32, 24
# A range up to this is taken to hold labels, which have no order.
_FEW_STATES = 12


class Sites(NamedTuple):
    """Each array has a row for each integer. Those of one variable are adjacent."""

    coordinates: Integers
    ranges: Matrix  # The least and the greatest value, which may be infinite.
    draws: Matrix  # Of its prior, in ascending order.
    spans: Integers  # The first row of its variable, and the last + 1.
    partners: Integers  # Coordinates of the coefficients that it controls, or -1.
    idle: Vector  # Its value at which they do nothing, or NaN.
    cumulative: Vector  # Probabilities of being picked.
    shares: Vector  # Of the moves.
    centre: Vector  # By coordinate: about where a Gaussian's fit begins,
    unit: Vector  # and its width if it fails.
    scales: Vector  # By coordinate, of random steps.
    iterations: int  # Of that fit.
    joint_flips: Integers  # Each row lists sites of two states that are flipped together, padded with -1.
    shared: Integers  # Continuous coordinates that belong to no site, and may follow any.
    reach: Vector  # By coordinate: how far from the centre their fits may begin.
    following: float  # The calls per move that one step of their fits may take on average.


class Workspace(NamedTuple):
    """Work space."""

    trial: Vector
    probe: Vector
    chosen: Integers  # The coefficients to redraw.
    root: Matrix  # The lower Cholesky factor of their precision.
    rows: Matrix
    active: Integers  # The sites that are switched on come first.
    pair: Integers


_MEAN, _STEP, _ABOVE, _SLOPE, _LAST, _START = range(6)


def new_workspace(sites: Sites) -> Workspace:
    most, dimension = 2 * MOST_PARTNERS + _MOST_FOLLOWERS, sites.centre.size
    vectors = np.empty(dimension), np.empty(dimension), np.empty(most, np.int64)
    return Workspace(
        *vectors,
        np.empty((most, most)),
        np.empty((6, most)),
        np.empty(sites.coordinates.size, np.int64),
        np.empty(2, np.int64),
    )


@kernel
def _factorised(root: Matrix, count: int) -> bool:
    for row in range(count):
        for column in range(row + 1):
            value = root[row, column]
            for inner in range(column):
                value -= root[row, inner] * root[column, inner]
            if row == column and not 0.0 < value < math.inf:
                return False
            root[row, column] = math.sqrt(value) if row == column else value / root[column, column]
    return True


@kernel
def _solve_transposed(root: Matrix, count: int, vector: Vector) -> None:
    for row in range(count - 1, -1, -1):
        for later in range(row + 1, count):
            vector[row] -= root[later, row] * vector[later]
        vector[row] /= root[row, row]


@kernel
def _height(target: Target, position: Vector, idle: bool) -> float:
    return log_prior(target, position) if idle else log_density(target, position)


@kernel
def _newton_step(target: Target, work: Workspace, count: int, idle: bool, level: float) -> float:
    """Fit a quadratic about the mean by differences, and move the mean to its peak. Returns the expected rise.

    Where it has no peak, each coordinate goes uphill by the size of its own curvature. NaN says that this failed too.
    """
    probe, chosen, root = work.probe, work.chosen, work.root
    mean, step, above, slope = work.rows[_MEAN], work.rows[_STEP], work.rows[_ABOVE], work.rows[_SLOPE]
    for row in range(count):
        probe[chosen[row]] = mean[row] - step[row]
        below = _height(target, probe, idle)
        probe[chosen[row]] = mean[row] + step[row]
        above[row] = _height(target, probe, idle)
        slope[row] = (above[row] - below) / (2.0 * step[row])
        root[row, row] = (2.0 * level - above[row] - below) / step[row] ** 2
        for column in range(row):
            probe[chosen[column]] = mean[column] + step[column]
            excess = above[row] + above[column] - level - _height(target, probe, idle)
            root[row, column], probe[chosen[column]] = excess / (step[row] * step[column]), mean[column]
        probe[chosen[row]] = mean[row]
    for row in range(count):
        step[row] = abs(root[row, row]) ** -0.5
        if not 0.0 < step[row] < math.inf:
            return math.nan
    if not _factorised(root, count):
        _set_widths(root, count, step)
    rise = 0.0
    for row in range(count):
        for earlier in range(row):
            slope[row] -= root[row, earlier] * slope[earlier]
        slope[row] /= root[row, row]
        rise += 0.5 * slope[row] ** 2
    _solve_transposed(root, count, slope)
    for row in range(count):
        work.rows[_LAST, row] = mean[row]
        mean[row] += slope[row]
    return rise


@kernel
def _set_widths(root: Matrix, count: int, widths: Vector) -> None:
    for row in range(count):
        for column in range(row + 1):
            root[row, column] = (row == column) / widths[row]


@kernel
def _fit_gaussian(
    target: Target,
    sites: Sites,
    position: Vector,
    moved: Integers,
    work: Workspace,
    count: int,
    followed: bool,
) -> None:
    """It looks at the work's start, and not at the chosen coefficients' values in `position`."""
    copy(position, work.probe)
    idle = not followed  # Then the prior alone will do, and costs no call.
    for site in moved:
        idle &= site < 0 or _value(position, sites.coordinates[site]) == sites.idle[site]
    chosen, mean, step, highest = work.chosen, work.rows[_MEAN], work.rows[_STEP], -math.inf
    for row in range(count):
        mean[row], step[row] = work.rows[_START, row], 0.1 * sites.unit[chosen[row]]
    for _ in range(_FOLLOWERS_ITERATIONS if followed else sites.iterations):
        for row in range(count):
            work.probe[chosen[row]] = mean[row]
        level = _height(target, work.probe, idle)
        if level < highest:  # The step went too far.
            for row in range(count):
                mean[row] = 0.75 * work.rows[_LAST, row] + 0.25 * mean[row]
            continue
        rise, highest = _newton_step(target, work, count, idle, level), level
        if math.isnan(rise):
            for row in range(count):
                mean[row], step[row] = sites.centre[chosen[row]], sites.unit[chosen[row]]
            _set_widths(work.root, count, step)
        if not rise > 0.5:
            return


@kernel
def _log_gaussian(position: Vector, work: Workspace, count: int) -> float:
    total = 0.0
    for column in range(count):
        standard = 0.0
        for row in range(column, count):
            standard += work.root[row, column] * (position[work.chosen[row]] - work.rows[_MEAN, row])
        total += math.log(work.root[column, column]) - 0.5 * standard**2
    return total


@kernel
def _count_followers(sites: Sites, move: int, stream: Stream) -> int:
    """Mostly none. Otherwise 1, 2, 4 and so on up to all, where each of those sizes gets as many calls."""
    most = min(sites.shared.size, _MOST_FOLLOWERS)
    if most == 0 or move == REFRESH:
        return 0
    # Renamings are rare, but only they cross between mirror images. They get as many calls as all the others.
    calls = sites.following / (sites.shares[move] if move == RENAME else 1.0)
    count = min(most, 1 << integer(stream, 1 + math.ceil(math.log2(most))))
    return count if uniform(stream) * (count + 1) * (count + 2) < calls else 0


@kernel
def _redraw(
    target: Target,
    sites: Sites,
    position: Vector,
    moved: Integers,
    followers: int,
    work: Workspace,
    stream: Stream,
) -> float:
    """Redraw the coefficients of the `moved` sites in `work.trial`, and return the log correction."""
    count = 0
    for site in moved:
        for slot in range(MOST_PARTNERS if site >= 0 else 0):
            index = sites.partners[site, slot]
            for earlier in range(count):
                index = -1 if work.chosen[earlier] == index else index
            if index >= 0 and count < 2 * MOST_PARTNERS:
                work.rows[_START, count] = sites.centre[index]
                work.chosen[count], count = index, count + 1
    first, far = (integer(stream, sites.shared.size), 2.0 * uniform(stream) - 1.0) if followers else (0, 0.0)
    # Half the time each fit begins where the followers come from, and so keeps to their peak. Otherwise both begin at
    # one random point. A fixed one would meet only one peak, or none from a valley's floor.
    local = range(count, count + followers * (far < 0.0))
    for step in range(followers):
        index = sites.shared[(first + step) % sites.shared.size]
        spread = sites.unit[index] ** (1.0 - far) * sites.reach[index] ** far
        work.rows[_START, count] = sites.centre[index] + spread * normal(stream)
        work.chosen[count], count = index, count + 1
    if count == 0:
        return 0.0
    for row in local:
        work.rows[_START, row] = position[work.chosen[row]]
    _fit_gaussian(target, sites, work.trial, moved, work, count, followers > 0)
    noise = work.rows[_SLOPE]
    for row in range(count):
        noise[row] = normal(stream)
    _solve_transposed(work.root, count, noise)
    for row in range(count):
        work.trial[work.chosen[row]] = work.rows[_MEAN, row] + noise[row]
    forwards = _log_gaussian(work.trial, work, count)
    for row in local:
        work.rows[_START, row] = work.trial[work.chosen[row]]
    _fit_gaussian(target, sites, position, moved, work, count, followers > 0)
    return _log_gaussian(position, work, count) - forwards


@inlined
def _value(position: Vector, index: int) -> float:
    return float(math.floor(position[index] + 0.5))


@kernel
def _pick(sites: Sites, first: int, end: int, stream: Stream) -> int:
    floor = sites.cumulative[first - 1] if first else 0.0
    level = floor + uniform(stream) * (sites.cumulative[end - 1] - floor)
    while end - first > 1:
        middle = (first + end) // 2
        first, end = (middle, end) if sites.cumulative[middle - 1] < level else (first, middle)
    return first


@kernel
def _shift(sites: Sites, site: int, value: float, stream: Stream) -> float:
    """A symmetric change: to any other value in the range, or by a step of any size."""
    lowest, highest = sites.ranges[site, 0], sites.ranges[site, 1]
    others = highest - lowest
    if others < _FEW_STATES or (others < 2.0**40 and uniform(stream) < 0.25):
        drawn = lowest + integer(stream, int(others))
        return drawn + (drawn >= value) - value
    step = sites.scales[sites.coordinates[site]] * math.exp(normal(stream)) * normal(stream)
    return math.copysign(1.0 + math.floor(abs(step)), step)


@kernel
def _gap_above(draws: Vector, index: int) -> float:
    return max(draws[index + 1] - draws[index], 1.0) if index + 1 < draws.size else 1.0


@kernel
def _chance_of(draws: Vector, value: float) -> float:
    """In draws. Each stands for the integers from itself up to the next."""
    first, end = int(np.searchsorted(draws, value)), int(np.searchsorted(draws, value + 0.5))
    return max(end - first - 1, 0) + 1.0 / _gap_above(draws, end - 1) if end and value <= draws[-1] else 0.0


@kernel
def _jump(draws: Vector, index: int, trial: Vector, stream: Stream) -> float:
    """Redraw from the prior, and return the log correction. Steps seldom hit a lone value, such as an inflated zero."""
    chosen, old = integer(stream, draws.size), _value(trial, index)
    new = draws[chosen] + math.floor(uniform(stream) * _gap_above(draws, chosen))
    backwards = _chance_of(draws, old) if new != old else 0.0
    trial[index] += new - old
    return math.log(backwards / _chance_of(draws, new)) if backwards else -math.inf


@kernel
def _rename(sites: Sites, site: int, trial: Vector, stream: Stream) -> bool:
    """Exchange two labels throughout a variable. With two states, that turns every spin over."""
    lowest, others = sites.ranges[site, 0], sites.ranges[site, 1] - sites.ranges[site, 0]
    if not 0 < others < _FEW_STATES:
        return False
    one, other = lowest + integer(stream, int(others) + 1), lowest + integer(stream, int(others))
    other += other >= one
    for row in range(sites.spans[site, 0], sites.spans[site, 1]):
        value = _value(trial, sites.coordinates[row])
        trial[sites.coordinates[row]] += (other - one) * (int(value == one) - int(value == other))
    return True


@kernel
def _balance(sites: Sites, first: int, trial: Vector, stream: Stream) -> bool:
    """Change two, four or eight integers, of any variables, so that their changes offset each other.

    They lie at the corners of a parallelogram in the order of the sites, with alternating signs. In a table that
    is a rectangle, which keeps every row's and column's sum (Diaconis and Sturmfels, 1998). Other ratios between
    the corners keep ties and weighted sums. The opposite change is as likely, and none depends on the values.
    """
    count, order = sites.coordinates.size, (1, 2, 2, 3)[integer(stream, 4)]
    offsets = _offset(count, stream), _offset(count, stream), _offset(count, stream)
    ratios = _ratio(stream), _ratio(stream), _ratio(stream)
    step = sites.scales[sites.coordinates[first]] * normal(stream) * (uniform(stream) < 0.5)
    amount = (1.0 + math.floor(abs(step))) * (1.0 if uniform(stream) < 0.5 else -1.0)
    for corner in range(2**order):
        site, change = first, amount
        for axis in range(order):
            if corner >> axis & 1:
                site, change = site + offsets[axis], change * ratios[axis]
        trial[sites.coordinates[site % count]] += change
    for site in range(count):
        if not sites.ranges[site, 0] <= _value(trial, sites.coordinates[site]) <= sites.ranges[site, 1]:
            return False
    return True


@kernel
def _offset(count: int, stream: Stream) -> int:
    """A distance between sites, modulo their count. It is often short, as within a table's row."""
    length = 1 + integer(stream, count - 1) if uniform(stream) < 0.5 else int(count ** uniform(stream))
    return length if uniform(stream) < 0.5 else count - length


@kernel
def _ratio(stream: Stream) -> float:
    if uniform(stream) < 0.75:
        return -1.0
    return (1.0, 1.0, 1.0, -2.0, -2.0, 2.0, -3.0, 3.0)[integer(stream, 8)]


@kernel
def _propose(
    target: Target,
    sites: Sites,
    move: int,
    first: int,
    second: int,
    position: Vector,
    work: Workspace,
    stream: Stream,
) -> float:
    """Change `work.trial`, and return the log correction. It is -inf if there is nothing to try."""
    trial, one, other = work.trial, sites.coordinates[first], sites.coordinates[second]
    gap = _value(position, other) - _value(position, one)
    followers = _count_followers(sites, move, stream)
    if move in (RENAME, BALANCE):
        if move == RENAME:
            possible = _rename(sites, first, trial, stream)
        else:
            possible = sites.coordinates.size > 1 and _balance(sites, first, trial, stream)
        return (
            _redraw(target, sites, position, work.pair[:0], followers, work, stream)
            if possible
            else -math.inf
        )
    if move == JOINT_FLIP:
        moved = sites.joint_flips[integer(stream, len(sites.joint_flips))]
        for site in moved:
            if site >= 0:
                index = sites.coordinates[site]
                trial[index] += sites.ranges[site, 0] + sites.ranges[site, 1] - 2.0 * _value(position, index)
        return _redraw(target, sites, position, moved, followers, work, stream)
    if move == STEP:
        index = sites.partners[first, integer(stream, MOST_PARTNERS)]
        if index < 0:
            return -math.inf
        trial[index] += sites.unit[index] * math.exp(-8.0 * uniform(stream)) * normal(stream)
        return 0.0
    correction = 0.0
    if move in (CHANGE, TOGGLE, SPLIT):
        trial[one] += _shift(sites, first, _value(position, one), stream)
    elif move == JUMP:
        correction = _jump(sites.draws[first], one, trial, stream)
        if correction == -math.inf:
            return correction
    elif move == TRANSFER and first != second:
        amount = 1.0 + math.floor(abs(normal(stream)) * min(sites.scales[one], sites.scales[other]))
        trial[one], trial[other] = trial[one] - amount, trial[other] + amount
    elif move != REFRESH:
        if gap == 0.0:
            return -math.inf
        trial[one], trial[other] = trial[one] + gap, trial[other] - gap
    for site in (first, second):
        if not sites.ranges[site, 0] <= _value(trial, sites.coordinates[site]) <= sites.ranges[site, 1]:
            return -math.inf
    if move != CARRY:
        work.pair[0], work.pair[1] = first, -1 if move <= TOGGLE else second
        return correction + _redraw(target, sites, position, work.pair, followers, work, stream)
    sign = 1.0 if uniform(stream) < 0.75 else -1.0  # Predictors may be alike, or opposed.
    for slot in range(MOST_PARTNERS):
        one, other = sites.partners[first, slot], sites.partners[second, slot]
        if one >= 0 and other >= 0:
            trial[one], trial[other] = sign * trial[other], sign * trial[one]
    return 0.0


@inlined
def _is_on(sites: Sites, site: int, position: Vector) -> bool:
    return abs(_value(position, sites.coordinates[site]) - sites.idle[site]) > 0.5


@kernel
def _list_active(sites: Sites, position: Vector, active: Integers) -> int:
    count = 0
    for site in range(active.size):
        active[count] = site
        count += _is_on(sites, site, position)
    return count


@kernel
def _pick_toggle(
    sites: Sites, position: Vector, site: int, active: Integers, stream: Stream
) -> tuple[int, float]:
    """Switch `site` on, or any one of the active sites off. So a rare choice is soon undone, and can be made often."""
    adding = uniform(stream) < 0.5
    if not adding and active.size:
        site = active[integer(stream, active.size)]
    if math.isnan(sites.idle[site]) or adding == _is_on(sites, site, position):
        return site, -math.inf
    share = (sites.cumulative[site] - (sites.cumulative[site - 1] if site else 0.0)) / sites.cumulative[-1]
    return site, -math.log(share * (active.size + 1)) if adding else math.log(share * active.size)


@entry_point
def move_sites(
    target: Target,
    sites: Sites,
    position: Vector,
    logp: float,
    count: int,
    work: Workspace,
    tally: Integers,
    stream: Stream,
) -> float:
    """Make `count` moves, and return the new log density."""
    copy(position, work.trial)
    active = _list_active(sites, position, work.active)
    for _ in range(count):
        move, first = choose(stream, sites.shares), _pick(sites, 0, sites.coordinates.size, stream)
        correction = 0.0
        if move == TOGGLE:
            first, correction = _pick_toggle(sites, position, first, work.active[:active], stream)
        second = _pick(sites, sites.spans[first, 0], sites.spans[first, 1], stream)
        alike = _value(position, sites.coordinates[first]) == _value(position, sites.coordinates[second])
        if correction == -math.inf or (alike and move in (SWAP, CARRY)):
            continue
        correction += _propose(target, sites, move, first, second, position, work, stream)
        moved = False
        if correction > -math.inf:
            new_logp = log_density(target, work.trial)
            moved = accept(stream, new_logp - logp + correction)
            tally[move, TRIED] += 1
            tally[move, MOVED] += moved
        if moved:
            logp = new_logp
            copy(work.trial, position)
            active = _list_active(sites, position, work.active)
        else:
            copy(position, work.trial)
        if exhausted(target):
            break
    return logp
