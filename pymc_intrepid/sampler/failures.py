"""What it means where the model gives NaN or +inf: an overflow that does no harm, or a fault that matters."""

import numpy as np

from pymc_intrepid.approximation.importance import importance_sample, log_weights
from pymc_intrepid.base.arrays import Matrix, Stream, Vector
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.options import MINOR, NEGLIGIBLE
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.atlas import mixture_at, mixture_draws
from pymc_intrepid.sampler.plan import Plan, stream_from
from pymc_intrepid.sampler.search.scouts import rough_log_mass
from pymc_intrepid.sampler.search.starts import UnboundedDensityError

_DRAWS, _MOST_TRACED, _BISECTIONS = 400, 12, 5
_PATH_POINTS = 48
# Of a random step that has been tuned, which is over two standard deviations.
_SHORT_STEP = 0.25
# In nats, a valley that no chain would cross.
_DEEP_VALLEY = 50.0


def require_bounded(problem: Problem, position: Vector, logp: float) -> None:
    """Look at the way from a chain's position to the last point where the density was +inf.

    A sound model overflows only beyond a deep valley, or so far down a funnel's neck that there is no mass.
    """
    infinite = problem.target.infinite_at.copy()
    step = infinite - position
    nearest = min(0.01, 0.1 / np.abs(step / problem.unit).max(initial=1e-300))
    fractions = np.union1d(np.geomspace(nearest, 1, _PATH_POINTS // 2), np.linspace(0, 1, _PATH_POINTS // 2))
    last = position, logp
    for fraction in fractions[1:]:
        seen, point = problem.infinities, position + fraction * step
        value = problem(point[None])[0]
        if problem.infinities > seen:
            lost = rough_log_mass(problem, position, logp) - rough_log_mass(problem, *last)
            if (MINOR if last[1] > logp else 2 * NEGLIGIBLE) < lost < np.inf:
                return
            raise UnboundedDensityError(point)
        if value < logp - _DEEP_VALLEY:
            return
        last = point, value


def lost_mass(problem: Problem, plan: Plan, stream: Stream) -> float:
    """The share of the posterior where the model gives NaN, if the density goes on there as the charts suggest.

    A draw from the charts that fails gets the importance weight of the last point that works on the way to it.
    So failures count for nothing where the density has already died away.
    """
    if not (problem.failures or problem.has_labels):
        return 0.0
    draws, log_charts = mixture_draws(plan.atlas, min(_DRAWS, problem.left // 2), stream)
    logps, failed = problem.with_failures(draws)
    working = log_weights(logps, log_charts)[logps > -np.inf]
    if not failed.any() or not working.size:
        return float(failed.any())
    outside = draws[failed][:_MOST_TRACED]
    nearest = [
        np.square((draws[logps > -np.inf] - x) / draws.std(axis=0)).sum(axis=1).argmin() for x in outside
    ]
    inside, heights = draws[logps > -np.inf][nearest], logps[logps > -np.inf][nearest]
    for _ in range(_BISECTIONS):
        middles = (inside + outside) / 2
        values = problem(middles)
        works = values > -np.inf
        inside[works], heights[works], outside[~works] = middles[works], values[works], middles[~works]
    weights = np.exp(
        np.minimum(log_weights(heights, mixture_at(plan.atlas, inside)[0]) - np.median(working), 1)
    )
    lost = failed.sum() * weights.mean()
    return float(lost / (lost + working.size))


def chart_draws(problem: Problem, plan: Plan, rng: np.random.Generator) -> Matrix:
    """Rough draws of the posterior, resampled from those of the charts."""
    count = min(_DRAWS, problem.left // 2)
    draws, _, weights = importance_sample(problem, plan.atlas, count, stream_from(rng))
    return draws[weights.resampled(count, rng)] if weights.effective_share else draws[:0]


def lost_nearby(
    problem: Problem, states: Matrix, scales: Vector, rng: np.random.Generator
) -> tuple[float, Vector]:
    """For a chain without charts, about the share that NaN removes, and how much each coordinate has to do with it.

    What lies a short step beyond the `states` is taken to be as probable as they are. The continuous coordinates
    step together, by a part of their `scales`, and the integers one at a time.
    """
    count, integers = min(2 * _DRAWS, problem.left // 2), problem.integers
    steps = _SHORT_STEP * scales * rng.standard_normal((count, scales.size))
    steps[:, integers], worth = 0.0, np.ones(count)
    if integers.size:
        rows = np.arange(0, count, 1 + (integers.size < scales.size))
        worth *= count / max(count - rows.size, 1)
        steps[rows], worth[rows] = 0.0, 2 * integers.size * count / max(rows.size, 1)
        steps[rows, rng.choice(integers, rows.size)] = rng.choice([-1, 1], rows.size)
    failed = problem.with_failures(wrapped(rng.choice(states, count) + steps, problem.target.periods))[1]
    lost = worth[failed].sum() / max(count, 1)
    return float(lost / (1 + lost)), np.abs(worth[failed] @ np.sign(steps[failed]))
