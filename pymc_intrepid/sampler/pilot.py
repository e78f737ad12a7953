"""The last step of warm-up: short runs of the whole chain, which set the mix of moves and the transitions per draw."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_intrepid.approximation.bridge import robust_spread
from pymc_intrepid.approximation.mixture import flattened
from pymc_intrepid.base.arrays import Integers, Stream, Vector
from pymc_intrepid.core.options import GOOD_FIT, STRAY_MARGIN
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.atlas import mixture_at
from pymc_intrepid.kernels.loop import HAMILTONIAN
from pymc_intrepid.sampler import mixing
from pymc_intrepid.sampler.effort import Effort
from pymc_intrepid.sampler.failures import lost_mass
from pymc_intrepid.sampler.plan import Plan, Walk, walk
from pymc_intrepid.sampler.search.marginals import reweigh_marginals
from pymc_intrepid.sampler.search.modes import ModeMixture
from pymc_intrepid.sampler.search.search import Search


@dataclass(frozen=True, eq=False)
class Pilot:
    plan: Plan
    position: Vector
    logp: float
    fit: float  # About the share of independent jumps that are accepted.
    masses: Vector  # Of the search's modes. Those that proved light have none.
    visited: Integers  # The modes of the draws made at the final pace.
    stray_level: float  # The chain's log target - log charts exceeds it only where there is no chart.
    lost_mass: float  # The share of the posterior where the model gives NaN.


def run_pilot(
    problem: Problem,
    plan: Plan,
    search: Search,
    effort: Effort,
    beta: float,
    transitions: int | None,
    fitting_calls: int,
    stream: Stream,
) -> Pilot:
    known, gradient = ModeMixture(search.modes), bool(problem.target.gradient)
    fit = float(known.likely_masses @ [mode.fit for mode in known.modes]) * (not search.combinatorial)
    # This is how a chain leaves a negligible mode that it started in.
    path = walk(problem, plan, *search.typical_state(np.random.default_rng(stream)), stream, 0)

    def go_on(plan: Plan, rows: int) -> Walk:
        rows = min(rows, int(0.5 * problem.left / (plan.transitions * mixing.calls_per_transition(plan))))
        rows = min(rows, problem.options.most_state_numbers // problem.dimension)
        return walk(
            problem,
            plan,
            path.position,
            path.logp,
            stream,
            rows,
            transitions=plan.transitions,
            adaptation=0.03,
        )

    lone = gradient and known.lone and not search.combinatorial
    if lone or fit > GOOD_FIT:
        # Jumps stick in a tail that the charts underrate, which trajectories never do.
        local = 1 - 0.7 * fit if lone else effort.by_cost(problem.options.insurance)
        # The charts of several modes can make a jump cost far more than its call.
        overhead = 0.0 if lone else mixing.mixture_cost(plan, effort)
        shares = mixing.jumps_and_local_moves(plan, gradient, local, overhead)
        plan = replace(plan, shares=mixing.with_exploration(shares, beta))
    else:
        plan = replace(plan, shares=mixing.trial_shares(plan, gradient, beta))
        calls = max(effort.calls(problem.options.pilot_time), fitting_calls // 4)
        path = go_on(
            plan, int(np.clip(calls / mixing.calls_per_transition(plan), *problem.options.pilot_rows))
        )
        plan = _reweighed(path)
        if len(path.logps) >= 100:
            plan = replace(plan, shares=mixing.chosen_shares(path, fit, effort, beta))

    price = mixing.calls_per_transition(plan) + mixing.mixture_cost(plan, effort)
    most = max(
        1,
        int(
            max(
                effort.calls(problem.options.draw_time),
                20 + 4 * problem.dimension * (not gradient) + 200 * gradient,
            )
            / price
        ),
    )
    free = effort.calls(
        problem.options.weighing_time
        if len(plan.charts) > 1 and not search.combinatorial
        else problem.options.recording_time
    )
    # A draw begins with enough jumps to be fresh, or failing that a few transitions with a trajectory among them.
    first = effort.by_cost((2.5, 1)) / fit if fit > GOOD_FIT else 3.0
    if lone and plan.shares[HAMILTONIAN]:
        first = min(3 / max(fit, 0.01), 1.5 / plan.shares[HAMILTONIAN])
    plan = replace(
        plan, transitions=transitions or int(np.clip(max(round(first), free / price / 3), 1, most))
    )
    # Where calls are costly and the fit has already given the answer, a trial is not worth its price.
    for _ in range(0 if effort.costliness == 1 and fit > GOOD_FIT else 4):
        path = go_on(plan, 200)
        plan = path.plan
        price = mixing.spent_per_transition(path) + mixing.mixture_cost(plan, effort)
        time = mixing.autocorrelation_time(path) if len(path.logps) >= 50 else 1.0
        wanted = plan.transitions * (
            1.0 if time < problem.options.correlation_time else time * effort.by_cost((0.9, 0.6))
        )
        plan = replace(plan, transitions=transitions or min(most, int(np.ceil(max(wanted, free / price)))))
        if time < 8 or plan.transitions == path.plan.transitions:
            break
    visited = mixing.modes_at(plan, path.positions)
    return Pilot(
        plan,
        path.position,
        path.logp,
        fit,
        checked_masses(problem, plan, known, visited, stream) * (not search.combinatorial),
        visited if plan.transitions == path.plan.transitions else visited[:0],
        np.inf if search.combinatorial else _stray_level(path, known),
        lost_mass(problem, plan, stream),
    )


def _reweighed(path: Walk) -> Plan:
    """The plan with its weights moved towards the chain's visits, as far as its crossings bear those out."""
    plan = path.plan
    if len(path.logps) < 2:
        return plan
    visited = mixing.modes_at(plan, path.positions)
    weights, crossings = np.bincount(plan.modes, plan.weights), np.count_nonzero(np.diff(visited))
    seen = flattened(np.bincount(visited, minlength=weights.size).astype(float) + 1e-9)
    trust = crossings / (crossings + 10 * weights.size)
    factors = trust * seen / weights + 1 - trust
    return replace(
        plan,
        weights=plan.weights * factors[plan.modes],
        marginals=reweigh_marginals(plan.marginals, path.positions),
    )


def checked_masses(
    problem: Problem, plan: Plan, known: ModeMixture, visited: Integers, stream: Stream
) -> Vector:
    """Rare entries and short stays prove a mode light. Only rare entries and long stays are cause for a warning."""
    masses, light = known.likely_masses, np.zeros(len(known.modes), bool)
    if len(visited) < 100:
        return masses
    shares = np.bincount(visited, minlength=masses.size) / len(visited)

    def leaves(index: int, trial: Plan) -> bool:
        start = known.modes[index].states[-1], float(known.modes[index].logps[-1])
        # Only the benefit of the doubt may have given it mass. The far end of a ridge takes long to leave.
        rows = 4 if known.masses[index] > 1e-3 else 50
        stays = (walk(problem, trial, *start, stream, rows, transitions=plan.transitions) for _ in range(3))
        return all((mixing.modes_at(plan, stay.positions) != index).any() for stay in stays)

    for index in np.flatnonzero((masses > 1e-3) & (shares < 0.3 * masses) & (known.mass_errors > 0)).tolist():
        # A poor chart can hold the chain in a light place, since local moves take their steps from it.
        others = np.flatnonzero(plan.modes != index).tolist()
        light[index] = leaves(index, plan) or leaves(index, plan.with_charts(others))
    return np.where(light, shares, masses * (1 - shares[light].sum()) / masses[~light].sum())


def _stray_level(path: Walk, known: ModeMixture) -> float:
    if len(path.logps) < 50:
        return known.log_mass + 2 * STRAY_MARGIN + 4 * max(mode.roughness for mode in known.modes)
    return level_above(np.minimum(path.logps - mixture_at(path.plan.atlas, path.positions)[0], 1e100))


def level_above(log_ratios: Vector) -> float:
    """A level that a chain with these log ratios stays above only in a region that it had not seen."""
    return float(np.quantile(log_ratios, 0.99)) + STRAY_MARGIN + 4 * robust_spread(log_ratios)
