"""The mix of moves, chosen by what each achieves per call."""

import numpy as np
from scipy.optimize import linprog
from scipy.stats import rankdata

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.kernels.atlas import mixture_at
from pymc_intrepid.kernels.loop import (
    ACCEPTED,
    COORDINATE,
    EXPLORE,
    HAMILTONIAN,
    INDEPENDENT,
    MOVES,
    PROPOSED,
    SPENT,
    SWEEP,
    TRANSITIONS,
    TRANSPORT,
)
from pymc_intrepid.sampler.effort import Effort
from pymc_intrepid.sampler.plan import Plan, Walk, shares_of

_MOST_FEATURES = 48
_MOST_SWEPT = 128


def calls_per_move(plan: Plan) -> Vector:
    dimension = plan.proposal_scales.shape[1]
    calls = np.ones(len(MOVES))
    calls[SWEEP] = dimension
    calls[HAMILTONIAN] = 1 + plan.weights @ np.minimum(4 / plan.step_sizes, 2**plan.most_doublings)
    calls[COORDINATE] = max(1, plan.marginals.coordinates.size)
    return calls


def calls_per_transition(plan: Plan) -> float:
    return float(plan.shares @ calls_per_move(plan))


def spent_per_transition(path: Walk) -> float:
    return max(int(path.tally[:, SPENT].sum()), 1) / max(int(path.tally[:, TRANSITIONS].sum()), 1)


def mixture_time(plan: Plan) -> float:
    """The microseconds that the charts' arithmetic adds to most transitions."""
    atlas = plan.atlas
    alone = 0.03 * len(plan.charts) + 2e-3 * atlas.centres.size + 3e-4 * atlas.axes.size
    return alone * (1 - 0.85 * atlas.batch_size / len(plan.charts)) + 5e-3 * len(atlas.terms)


def mixture_cost(plan: Plan, effort: Effort) -> float:
    return mixture_time(plan) / effort.call_time


def with_exploration(counts: Vector, beta: float) -> Vector:
    shares = np.where(np.arange(len(MOVES)) == EXPLORE, 0.0, counts)
    shares *= (1 - beta) / shares.sum()
    shares[EXPLORE] = beta
    return shares


def _available(plan: Plan, gradient: bool) -> Vector:
    available = np.ones(len(MOVES))
    available[HAMILTONIAN] = gradient
    # Beside trajectories, a sweep of very many coordinates is too rare to be judged.
    available[SWEEP] = not gradient or plan.proposal_scales.shape[1] <= _MOST_SWEPT
    available[TRANSPORT] = plan.modes.max() > 0
    available[COORDINATE] = plan.marginals.coordinates.size > 0
    return available


def trial_shares(plan: Plan, gradient: bool, beta: float) -> Vector:
    """Every move that can be made, the dear ones less often but often enough to be judged."""
    counts = _available(plan, gradient) / np.sqrt(calls_per_move(plan))
    counts[INDEPENDENT] *= 2
    return with_exploration(counts, beta)


def jumps_and_local_moves(plan: Plan, gradient: bool, local: float, overhead: float = 0.0) -> Vector:
    """Independent jumps, and the share `local` of the time for whatever they miss. `overhead` is a move's, in calls."""
    spending = _available(plan, gradient) * shares_of(hamiltonian=0.85, sweep=0.15)
    spending *= local / spending.sum()
    spending[INDEPENDENT] = 1 - local
    counts = spending / (calls_per_move(plan) + overhead)
    return counts / counts.sum()


def modes_at(plan: Plan, positions: Matrix) -> Integers:
    if plan.modes.max() == 0:
        return np.zeros(len(positions), np.int64)
    return plan.modes[mixture_at(plan.atlas, positions)[1].argmax(axis=1)]


def features_of(path: Walk) -> Matrix:
    """What has to mix, each with variance 1: the position and log density within a mode, and the mode."""
    modes = modes_at(path.plan, path.positions)
    within = np.column_stack([path.positions, path.logps])
    for mode in np.unique(modes):
        part = within[modes == mode]
        within[modes == mode] = (part - part.mean(axis=0)) / np.maximum(part.std(axis=0), 1e-300)
    visits = np.bincount(modes, minlength=path.plan.modes.max() + 1) / len(modes)
    expected = np.bincount(path.plan.modes, path.plan.weights)
    watched = [mode for mode in np.argsort(-visits)[:16] if max(visits[mode], expected[mode] - 0.1) > 0.01]
    weights = np.clip(visits[watched], 0.01, 0.99)
    indicators = (modes[:, None] == np.array(watched)) / np.sqrt(weights * (1 - weights))
    return np.column_stack([within, indicators])


def cheapest_spending(effects: Matrix, costs: Vector) -> Vector:
    """Each move's share of the time, in the cheapest mix that moves every feature as far as an independent draw would.

    `effects` has each move's mean squared step in each feature, over that feature's variance.
    """
    best = (effects / costs[:, None]).max(axis=0)
    slowest = np.argsort(np.where(best > 0, best, np.inf))[: min(_MOST_FEATURES, int((best > 0).sum()))]
    if slowest.size:
        rates = (effects[:, slowest] / costs[:, None] / best[slowest].min()).T
        solution = linprog(np.ones(costs.size), A_ub=-rates, b_ub=-np.ones(slowest.size))
        if solution.success:
            return solution.x / solution.x.sum()
    return np.zeros(costs.size)


def chosen_shares(pilot: Walk, fit: float, effort: Effort, beta: float) -> Vector:
    """The shares of the charts' moves, from what each did in a pilot run."""
    tally = pilot.tally
    tried = tally[:, TRANSITIONS] > 0
    costs = tally[:, SPENT] / np.maximum(tally[:, TRANSITIONS], 1) + 0.3 + mixture_cost(pilot.plan, effort)
    costs[HAMILTONIAN] *= effort.options.gradient_cost
    squares = 0.5 * np.square(np.diff(features_of(pilot), axis=0))
    effects = (pilot.moves[1:] == np.arange(len(MOVES))[:, None]) @ squares
    effects /= np.maximum(tally[:, TRANSITIONS], 1)[:, None]
    effects[EXPLORE] = 0
    # The mean step flatters independent jumps. The fit allows for the places where they stick.
    effects[INDEPENDENT] *= min(
        1.0, 2 * fit * tally[INDEPENDENT, PROPOSED] / max(tally[INDEPENDENT, ACCEPTED], 1) + 0.05
    )
    spending = cheapest_spending(effects, costs)
    # Squared steps flatter a move that only diffuses and miss places where another sticks, so none is left out.
    works = tally[:, ACCEPTED] > 0.01 * np.maximum(tally[:, PROPOSED], 1)
    floors = np.where(works, 0.06, 0.01) * tried
    floors[SWEEP] = (0.03 if spending[HAMILTONIAN] > 0.1 else 0.25) * (pilot.plan.shares[SWEEP] > 0)
    return with_exploration(np.maximum(spending, floors) / costs, beta)


def autocorrelation_time(path: Walk) -> float:
    return slowest_time(features_of(path))


def slowest_time(features: Matrix) -> float:
    """The autocorrelation time in rows, of the slowest columns. One that never moved says nothing."""
    features = features[:, np.ptp(features, axis=0) > 0]
    size = len(features)
    if size < 16 or not features.size:
        return float(max(size, 1))
    # Ranks, and a window that the first lag sets, keep one long visit to a tail from deciding.
    features = rankdata(features, axis=0)
    features -= features.mean(axis=0)
    # Choose on one half and measure on the whole, or among many features the unluckiest would decide.
    steps = np.square(np.diff(features[: size // 2], axis=0)).mean(axis=0) / features.var(axis=0)
    features = features[:, np.argsort(steps)[:12]]
    spectrum = np.fft.rfft(features, 2 * size, axis=0)
    correlations = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[: size // 4 * 2]
    pairs = (correlations / correlations[0]).reshape(-1, 2, features.shape[1]).sum(axis=1)
    # Geyer's initial monotone sequence.
    times = 2 * np.maximum(np.minimum.accumulate(pairs, axis=0), 0).sum(axis=0) - 1
    first_lag = np.clip(correlations[1] / correlations[0], 0, 0.999)
    return float(max(1.0, np.minimum(times, ((1 + first_lag) / (1 - first_lag)) ** 2).max()))
