"""What exact invariance tests share: targets made of Numba functions, and the two-sample checks."""

import numba
import numpy as np
from scipy import stats

from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.kernels.target import address_of, new_target
from pymc_intrepid.sampler.kernel import Context, State

# The chance that one check rejects a correct move. The suite makes hundreds of checks.
FALSE_ALARM = 1e-5


@numba.njit
def flat(position, data, out):
    return 0.0


def make_target(dimension, prior=flat, likelihood=flat, gradient=None, *, data=(), periods=None):
    """A Target from Numba functions (position, data, out), which must outlive it.

    They receive pointers, so `data[0]` tells them the dimension. Further integers follow it.
    """
    return new_target(
        dimension,
        address_of(prior),
        address_of(likelihood),
        0 if gradient is None else address_of(gradient),
        np.array([dimension, *data], np.int64),
        periods,
    )


def moved_share(start, end):
    return (start != end).any(axis=1).mean()


def _features(draws, fresh):
    """Each coordinate, their sum and the radius."""
    whitened = (draws - fresh.mean(axis=0)) / fresh.std(axis=0)
    totals = [power @ np.ones((fresh.shape[1], 1)) for power in (whitened, whitened**2)]
    return np.concatenate([whitened, *totals], axis=-1)


def two_sample_p_value(end, fresh):
    """Kolmogorov-Smirnov tests of each feature, with Bonferroni's correction."""
    p_values = stats.ks_2samp(_features(end, fresh), _features(fresh, fresh), axis=0, method="asymp").pvalue
    return p_values.min() * p_values.size


def is_invariant(start, end, fresh, *, least_moved=0.1):
    """Whether `end`, reached from the exact draws `start`, is distributed like the exact draws `fresh`."""
    assert np.isfinite(end).all()
    moved = moved_share(start, end)
    assert moved > least_moved, f"Only {moved:.0%} moved, and standing still is invariant too."
    return bool(two_sample_p_value(end, fresh) > FALSE_ALARM)


def keeps_shares(paths, fresh):
    """Whether chains from exact draws spend the right share of their time below each quartile of each feature.

    `paths` is chain × state × coordinate. Every state of an exact chain is an exact draw, and chains are
    independent, so their own shares give the error. That sees a smaller bias than their ends alone would.
    """
    levels = np.array([0.25, 0.5, 0.75])[:, None]
    exact, visited = np.sort(_features(fresh, fresh), axis=0), _features(paths, fresh)
    shares = np.array([(visited < exact[int(level * len(fresh))]).mean(axis=1) for level in levels[:, 0]])
    variance = shares.var(axis=1, ddof=1) / len(paths) + levels * (1 - levels) / len(fresh)
    p_values = 2 * stats.norm.sf(abs(shares.mean(axis=1) - levels) / np.sqrt(variance))
    return bool(p_values.min() * p_values.size > FALSE_ALARM)


def is_reversible(paths, fresh):
    """Whether chains from exact draws turn as often one way as the other, in the plane of any two features."""
    features = np.tanh(_features(paths, fresh))
    products = features[:, :-1].transpose(0, 2, 1) @ features[:, 1:]
    first, second = np.triu_indices(features.shape[-1], 1)
    p_values = stats.ttest_1samp(products[:, first, second] - products[:, second, first], 0).pvalue
    return bool(p_values.min() * p_values.size > FALSE_ALARM)


def bound(kernel, problem, seed=1, **settings):
    """The kernel's move, with a state of its own."""
    return kernel.bind(Context(problem, State(problem.centre.copy(), np.nan, new_stream(seed)), **settings))


def moved(move, start, transitions=1):
    """Where the move takes each of the rows."""
    end = np.empty_like(start)
    for row, logp in enumerate(move.problem(start)):
        move.state.move_to(start[row], logp)
        move.advance(transitions)
        end[row] = move.state.position
    return end
