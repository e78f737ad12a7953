"""Further charts for long tails.

Where the data cease to tell a scale from zero, or a share from one, its posterior trails off as slowly as its prior.
A short walk seldom gets there, and a chain that does is stuck for many draws, if each has only a few moves.
"""

from dataclasses import replace

import numpy as np

from pymc_intrepid.approximation.importance import log_weights
from pymc_intrepid.approximation.mixture import dense_chart
from pymc_intrepid.base.arrays import Matrix, Stream, Vector
from pymc_intrepid.core.options import WEIGHTY
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.atlas import mixture_at, mixture_draws, pack
from pymc_intrepid.sampler.plan import Plan

_CHART_DRAWS, _DRAWS_IN_A_TAIL = 2000, 24
# In standard deviations: how far out a tail's chart lies with the other coordinates following, how much further
# without them, and its added spread.
_FOLLOWED, _FURTHER, _SPREAD = 1.5, 1.5, 2.5
_LEAST_SHARE, _MOST_SHARE = 0.02, 0.4


def draws_of(plan: Plan, mode: int, stream: Stream) -> Matrix:
    own = plan.with_charts(np.flatnonzero(plan.modes == mode).tolist())
    draws = mixture_draws(own.atlas, _CHART_DRAWS, stream)[0]
    return own.charts[0].unrolled(draws[np.isfinite(draws).all(axis=1)])


def with_tails(problem: Problem, plan: Plan, masses: Vector, stream: Stream) -> Plan:
    for mode in np.flatnonzero(masses > WEIGHTY).tolist():
        plan = _with_tails_of(problem, plan, mode, stream)
    return plan


def _with_tails_of(problem: Problem, plan: Plan, mode: int, stream: Stream) -> Plan:
    """Each coordinate's two tails are offered a chart. Their shares minimise the importance weights' variance."""
    drawn = draws_of(plan, mode, stream)
    drawn = np.clip(drawn, *np.quantile(drawn, [0.002, 0.998], axis=0))  # A bent chart's rare draws are vast.
    middle, spread, charts = np.median(drawn, axis=0), np.atleast_2d(np.cov(drawn.T)), []
    if not (np.isfinite(spread).all() and spread.diagonal().all()):
        return plan
    for index, axis in enumerate(np.diag(np.sqrt(spread.diagonal()))):
        step = _FOLLOWED * spread[index] / axis[index] + _FURTHER * axis
        wider = spread + np.diag(_SPREAD * axis) ** 2
        charts += [dense_chart(middle + x, wider, problem.target.periods) for x in (step, -step)]
    offered = pack([*charts, dense_chart(middle, spread, problem.target.periods)])
    points, at_offered = mixture_draws(offered, _DRAWS_IN_A_TAIL * (len(charts) + 1), stream)
    at_plan, owners = mixture_at(plan.atlas, points)
    own, total = owners @ (inside := plan.modes == mode), plan.weights[inside].sum()
    squares = 2 * log_weights(problem(points), at_offered)
    if not (squares[own > 0.5] > -np.inf).any():
        return plan
    squares = np.exp(np.minimum(squares - squares[own > 0.5].max(), 0)) * (own > 0.5)
    # Each candidate's density over that of the points.
    ratios = (len(charts) + 1) * mixture_at(offered, points)[1]
    ratios[:, -1] = np.exp(at_plan - at_offered) * own / total
    shares = np.append(np.full(len(charts), _MOST_SHARE / len(charts)), 1 - _MOST_SHARE)
    for _ in range(50):
        shares *= np.sqrt(squares / np.maximum(ratios @ shares, 1e-100) ** 2 @ ratios)
        shares /= shares.sum()
    kept = np.flatnonzero(shares[:-1] > _LEAST_SHARE)
    if not kept.size:
        return plan
    added = min(1.0, _MOST_SHARE / shares[kept].sum()) * shares[kept]
    first = int(inside.argmax())
    longer = plan.with_charts([*range(len(plan.charts)), *[first] * kept.size])
    weights = np.append(plan.weights * (1 - inside * added.sum()), total * added)
    return replace(longer, charts=[*plan.charts, *(charts[k] for k in kept)], weights=weights)
