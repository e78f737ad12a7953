"""A mode's walker: it samples that mode alone, so a light or badly charted one is learnt as well as any other."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_intrepid.approximation.bridge import bridged_log_mass, jump_fit, robust_spread
from pymc_intrepid.approximation.fisher import fisher_charts
from pymc_intrepid.approximation.fitting import effective_count, fitted_rows, refit_chart
from pymc_intrepid.approximation.importance import Weights, log_weights
from pymc_intrepid.approximation.mixture import (
    LARGEST_MIXTURE_DIMENSION,
    flattened,
    refit_mixture,
    split_charts,
)
from pymc_intrepid.approximation.nesting import nested_charts
from pymc_intrepid.base.arrays import Integers, Matrix, Stream, Vector
from pymc_intrepid.base.charts import Chart
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.core.options import BENT_SHARE, GOOD_FIT, SLACK
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.atlas import mixture_at
from pymc_intrepid.kernels.loop import INDEPENDENT, SWEEP, TRANSITIONS
from pymc_intrepid.kernels.walker import MOST_DOUBLINGS
from pymc_intrepid.sampler import mixing
from pymc_intrepid.sampler.effort import Effort
from pymc_intrepid.sampler.plan import Plan, Walk, walk
from pymc_intrepid.sampler.search.modes import Mode, ModeMixture, no_valley, probe, rough_mass_error


@dataclass(frozen=True, eq=False)
class Assignment:
    known: ModeMixture
    index: int  # Of the walker's mode among those known.
    effort: Effort
    stream: Stream


@dataclass(frozen=True, eq=False)
class WalkResult:
    mode: Mode
    neighbours: Integers  # The other modes that the walker entered.
    strays: Matrix  # Where it landed, if it hopped a valley.


def walk_and_refit(problem: Problem, assignment: Assignment) -> WalkResult:
    """Walk twice as far as last time, refit the mode's charts, and weigh it."""
    known, index, stream = assignment.known, assignment.index, assignment.stream.copy()
    mode = known.modes[index]
    path = _walk(problem, mode, assignment.effort, stream)
    owners = known.owners(path.positions, path.logps, index)
    hop = _first_hop(problem, path)
    owners, strays = owners[:hop], path.positions[hop : hop + 1]
    own, neighbours = np.flatnonzero(owners == index), np.setdiff1d(owners, [index])
    states, logps = path.positions[own], path.logps[own]
    stalled = WalkResult(
        replace(mode, walks=mode.walks + 1, idle_walks=mode.idle_walks + 1), neighbours, strays
    )
    if len(states) < 16 or problem.exhausted:
        return stalled
    # Trajectories follow a curved mode by themselves, so several charts for it pay only if jumps must work.
    several_charts = problem.dimension <= LARGEST_MIXTURE_DIMENSION and not (
        problem.target.gradient and known.lone
    )
    cut = fitted_rows(len(states))
    plans, count = [path.plan], effective_count(states)
    # A good chart is only nudged by few states, unless their gradients make them enough.
    few = (
        several_charts
        and mode.fit > GOOD_FIT
        and count < problem.options.states_for_a_chart * problem.dimension
    )
    if not few or problem.target.gradient:
        plans += _single_chart(problem, assignment, path.plan, states, stream)
    if several_charts and (few or len(mode.plan.charts) + mode.walks > 1):
        plans.append(_mixture(problem, assignment, path, states[:cut], logps[:cut]))
    scores = [np.maximum(mixture_at(plan.atlas, states[cut:])[0], -1e50).mean() for plan in plans]
    best = int(np.argmax(scores))
    plan = _with_bend(plans[best], plans[1:])
    walked = _weighed(problem, assignment, replace(mode, plan=plan), states[cut:], logps[cut:], stream)
    # Where jumps hardly happen the fit cannot show progress, and a walk too short to see anything shows none.
    learning = scores[best] - scores[0] > 0.05 + 0.002 * problem.dimension or count < 50
    improved = walked.fit > problem.options.better_fit * mode.fit if mode.fit > GOOD_FIT else learning
    kept = slice((len(states) - 1) % (1 + len(states) // 200), None, 1 + len(states) // 200)
    walked = replace(
        walked,
        states=states[kept].copy(),
        logps=logps[kept].copy(),
        walks=mode.walks + 1,
        idle_walks=0 if improved or not mode.walks else mode.idle_walks + 1,
    )
    return stalled if problem.exhausted else WalkResult(walked, neighbours, strays)


def _with_bend(plan: Plan, rivals: list[Plan]) -> Plan:
    """Plain charts end where the walker turned back. A bent one goes on along the ridge, so it stays among them."""
    bent = [rival.charts[0] for rival in rivals if len(rival.charts) == 1 and rival.charts[0].bent]
    plain = [index for index, chart in enumerate(plan.charts) if not chart.bent]
    if not bent or len(plain) < 2:
        return plan
    weights = np.append(plan.weights[plain], BENT_SHARE * plan.weights[plain].sum())
    return Plan.over(
        [*(plan.charts[k] for k in plain), *bent], weights, np.zeros(weights.size, np.int64), plan.shares
    )


def _walk(problem: Problem, mode: Mode, effort: Effort, stream: Stream) -> Walk:
    gradient, dimension = bool(problem.target.gradient), problem.dimension
    local = effort.by_cost(problem.options.local_share) if mode.fit > problem.options.poor_fit else 0.9
    # Under a first chart, long trajectories would cost much and show little.
    doublings = min(5 + 2 * mode.walks, MOST_DOUBLINGS)
    plan = replace(mode.plan, most_doublings=doublings, delayed_acceptance=effort.costliness > 0.5)
    shares = mixing.jumps_and_local_moves(plan, gradient, local)
    # Where jumps fail, more of them would only repeat the states.
    shares[INDEPENDENT] = min(shares[INDEPENDENT], (0.1 + 10 * mode.fit) * (1 - shares[INDEPENDENT]))
    plan = replace(plan, shares=shares / shares.sum())
    least = (
        problem.options.first_trajectories
        if gradient
        else effort.by_cost(problem.options.first_sweeps) + 2 * min(dimension, 32)
    )
    price = mixing.calls_per_transition(plan)
    length = max(
        least / (1 - plan.shares[INDEPENDENT]),
        min(
            effort.calls(problem.options.walk_time) / (price * problem.options.gradient_cost**gradient),
            10 * least,
        ),
    )
    length = int(min(length * 2**mode.walks, 0.6 * problem.left / price))
    start = mode.states[-1], float(mode.logps[-1])
    settling = walk(
        problem, plan, *start, stream, 1, transitions=1 + min(length // 4, 10 * int(least)), adaptation=0.4
    )
    thinning = 1 + length // min(problem.options.most_states, problem.options.most_state_numbers // dimension)
    start = settling.position, settling.logp
    return walk(
        problem,
        settling.plan,
        *start,
        stream,
        length // thinning,
        transitions=thinning,
        adaptation=0.05,
        candidates=True,
    )


def _first_hop(problem: Problem, path: Walk) -> int:
    """The row at which the walker crossed a valley to a place that its charts do not cover, or else the last + 1."""
    if len(path.logps) < 2:
        return len(path.logps)
    ratios = log_weights(path.logps, mixture_at(path.plan.atlas, path.positions)[0])
    rises = np.diff(np.where(ratios > -np.inf, ratios, 1e100))
    for row in np.flatnonzero(rises > problem.options.hop + 4 * robust_spread(rises))[:4].tolist():
        start, end = path.positions[row : row + 2]
        if not no_valley(problem, start, end, path.logps[row : row + 2].min()):
            return row + 1
    return len(path.logps)


def _single_chart(
    problem: Problem, assignment: Assignment, plan: Plan, states: Matrix, stream: Stream
) -> list[Plan]:
    """The best single chart, if it beats the heaviest so far. Many charts are past being replaced by one."""
    mode = assignment.known.modes[assignment.index]
    if len(plan.charts) > 4 and mode.walks > 2 and problem.dimension > 4:
        return []
    heaviest, periods = int(plan.weights.argmax()), problem.target.periods
    states = plan.charts[heaviest].unrolled(states)
    fitted = states[: fitted_rows(len(states))]

    def gradients_at(points: Matrix) -> Matrix:
        return problem.gradients(wrapped(points, periods))

    candidates: list[Chart] = []
    if problem.target.gradient:
        fitted = fitted[np.append(True, np.diff(fitted, axis=0).any(axis=1))]
        fitted = fitted[:: 1 + len(fitted) // max(400, 4 * problem.dimension)]
        gradients = gradients_at(fitted)
        if len(fitted) >= 8 and np.isfinite(gradients).all():
            candidates += fisher_charts(fitted, gradients)
            rng = np.random.default_rng(stream)
            candidates += nested_charts(fitted, gradients, problem.variables, gradients_at, rng)
    # Trajectories follow a slight bend by themselves, so on a lone mode only a sharp one is worth fitting.
    sharp = problem.dimension <= LARGEST_MIXTURE_DIMENSION and mode.fit < GOOD_FIT / 2
    bend = mode.walks > 0 and (not candidates or not assignment.known.lone or sharp)
    chart, gain = refit_chart(plan.charts[heaviest], states, bend=bend, others=candidates)
    if not gain:
        return []
    fresh = Plan.within(chart.with_periods(periods), plan.shares)
    if gain > 0.5 * np.sqrt(problem.dimension):
        return [replace(fresh, step_sizes=np.sqrt(fresh.step_sizes * plan.step_sizes[heaviest]))]
    return [
        replace(
            fresh, proposal_scales=plan.proposal_scales[[heaviest]], step_sizes=plan.step_sizes[[heaviest]]
        )
    ]


def _mixture(problem: Problem, assignment: Assignment, path: Walk, states: Matrix, logps: Vector) -> Plan:
    """Expectation-maximisation on the states and the jumps' candidates, as one weighted sample."""
    known, index, plan = assignment.known, assignment.index, path.plan
    mode = known.modes[index]
    jumped = path.moves == INDEPENDENT
    draws, draw_logps = path.candidates[jumped], path.candidate_logps[jumped]
    at_draws = log_weights(draw_logps, mixture_at(plan.atlas, draws)[0])
    at_draws[known.owners(draws, draw_logps, index) != index] = -np.inf
    fit = jump_fit(log_weights(logps, mixture_at(plan.atlas, states)[0]), at_draws)
    # Importance weights are blind to what the charts miss, so they count only as far as the charts fit.
    of_draws = Weights(at_draws)
    drawn, count = of_draws.effective_count * min(1.0, 3 * fit), effective_count(states)
    inside = (at_draws > -np.inf) & (drawn > 1)
    importance = 2 * drawn * of_draws.normalised[inside]
    masses = np.append(np.full(len(states), count / len(states)), importance)
    sample = np.concatenate([states, draws[inside]]), masses / masses.sum()
    logps = np.append(logps, draw_logps[inside])
    # Across a thin ridge states are fresh long before they are fresh along it, and small charts need no more.
    count = max(count, drawn, min(0.5 * len(states), path.tally[SWEEP, TRANSITIONS] / 6))
    charts, weights = plan.charts, plan.weights
    for _ in range(
        3
        if fit < problem.options.poor_fit
        else int(fit < problem.options.fit_goals[1] or (mode.walks > 0 and not mode.covered))
    ):
        charts, weights = refit_mixture(
            *split_charts(charts, weights, *sample, logps, count, problem.unit), *sample, count, 1
        )
    charts, weights = refit_mixture(charts, weights, *sample, count, 2)
    return Plan.over(charts, flattened(weights), np.zeros(len(charts), np.int64), plan.shares)


def _weighed(
    problem: Problem, assignment: Assignment, mode: Mode, states: Matrix, logps: Vector, stream: Stream
) -> Mode:
    """The mode with its mass and fit, from a bridge between its charts' draws and states that did not shape them."""
    draws, draw_logps, weights = probe(problem, mode.plan.atlas, assignment.effort, stream)
    modes = list(assignment.known.modes)
    modes[assignment.index] = mode
    owners = ModeMixture(modes).owners(draws, draw_logps, assignment.index)
    at_draws = np.where(owners == assignment.index, weights.logs, -np.inf)
    at_states = np.minimum(logps - mixture_at(mode.plan.atlas, states)[0], 1e100)
    fit, roughness = jump_fit(at_states, at_draws), robust_spread(at_states)
    uncovered = np.mean(at_states > np.median(at_states) + 3 + 2 * roughness)
    # Trajectories reach a ridge's far end by themselves, and costly calls cannot be spared for it.
    ridge = not problem.target.gradient and assignment.effort.costliness < 0.5 and mode.curved
    seen_enough = mode.walks >= problem.options.short_walks or not (mode.nested or ridge)
    log_mass = bridged_log_mass(at_states, at_draws)
    if fit <= problem.options.poor_fit:
        # States far outside the charts blow the bridge up. The charts' volume at the states' height does not.
        entropy = -mixture_at(mode.plan.atlas, draws)[0].mean()
        log_mass = min(log_mass, logps.mean() + entropy + SLACK + 0.05 * problem.dimension)
    return replace(
        mode,
        log_mass=log_mass,
        fit=fit,
        mass_error=0.0
        if fit > problem.options.poor_fit
        else min(3 + 3 * roughness, rough_mass_error(problem.dimension)),
        roughness=roughness,
        covered=seen_enough and bool(uncovered < assignment.effort.by_cost(problem.options.uncovered_share)),
    )


def touch(problem: Problem, first: Mode, second: Mode) -> bool:
    """Whether no valley lies between the two modes' nearest states."""
    ours, theirs = (wrapped(x.states - first.states[-1], problem.target.periods) for x in (first, second))
    scale = np.maximum(ours.std(axis=0), first.peak.widths[0])
    ours, theirs = ours / scale, theirs / scale
    distances = np.square(ours).sum(axis=1)[:, None] + np.square(theirs).sum(axis=1) - 2 * ours @ theirs.T
    # A state far down a slope may lie in the valley itself.
    distances[first.logps < np.quantile(first.logps, 0.1)] = np.inf
    distances[:, second.logps < np.quantile(second.logps, 0.1)] = np.inf
    here, there = divmod(int(distances.argmin()), len(theirs))
    return no_valley(
        problem, first.states[here], second.states[there], min(first.logps[here], second.logps[there])
    )
