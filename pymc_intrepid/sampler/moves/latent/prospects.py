"""Whether integrating latents out promises more than the charts of the whole, by rough costs and no call."""

import math
from dataclasses import replace
from itertools import compress

from pymc_intrepid.core.options import GOOD_FIT, LONE_SHARE, WEIGHTY
from pymc_intrepid.core.problem import Curvature, Latents, Problem
from pymc_intrepid.sampler import mixing
from pymc_intrepid.sampler.effort import Effort, choose_effort
from pymc_intrepid.sampler.moves.charting import ChartAdapter
from pymc_intrepid.sampler.search.modes import ModeMixture

_STEPS = 3  # Of Newton's method in a fit, where the density is not normal.
_DRAWS = 1000  # That a run is taken to make.


def comes_first(problem: Problem) -> bool:
    """In few dimensions and with no hierarchy, the charts of the whole often fit before a Hessian is compiled."""
    large = problem.dimension > problem.options.small_dimension
    return bool(problem.target.gradient) and (problem.hierarchical or large)


def leaves_few(problem: Problem, latents: Latents) -> bool:
    """Whether the other coordinates are few enough to do without a gradient."""
    options, count = problem.options, latents.coordinates.size
    few = 0 < problem.dimension - count <= min(count, options.most_hyperparameters)
    return few and problem.integers.size <= options.charted_integers


def hyper_effort(problem: Problem, whole: Effort, latents: Latents, curvature: Curvature) -> Effort:
    """What the hyperparameters' charts may spend, in fits."""
    steps, size = 1 if latents.quadratic else _STEPS, problem.dimension - latents.coordinates.size
    scouts = whole.scouts if whole.chosen_scouts else None
    # The calls that a first round may take however slow they are, in fits.
    options = replace(whole.options, scouts_calls=whole.options.scouts_calls // (1 + steps))
    effort = choose_effort(options, size, steps * curvature.time, scouts=scouts)
    affordable = problem.left // (2 * (1 + steps))
    return replace(
        effort,
        tuning_calls=min(effort.tuning_calls, affordable),
        search_calls=min(effort.search_calls, 3 * affordable // 4),
    )


def _fits_poorly(whole: ChartAdapter) -> bool:
    modes = whole.search.modes
    return bool(modes) and any(
        x.fit <= GOOD_FIT for x in compress(modes, ModeMixture(modes).masses > WEIGHTY)
    )


def is_promising(problem: Problem, whole: ChartAdapter) -> bool:
    """At this stage of the charts of the whole. Nothing is compiled until the cheaper tests have passed."""
    options, gradient = problem.options, bool(problem.target.gradient)
    if whole.pilot and whole.pilot.fit > GOOD_FIT:
        return False
    step_time = whole.effort.gradient_time(problem.dimension) if gradient else whole.effort.call_time
    spent = whole.calls * step_time if problem.chartable else math.inf
    # In a model too small for a gradient, charts mostly come to fit, and then they weigh modes more sharply.
    failing = (any if gradient else all)([_fits_poorly(whole), spent >= options.time_before_latents])
    if not (comes_first(problem) or whole.done or failing):
        return False
    if not (latents := problem.latents()) or not leaves_few(problem, latents):
        return False
    if not (latents.plain or whole.done) or not (curvature := problem.curvature(latents.coordinates)):
        return False
    effort = hyper_effort(problem, whole.effort, latents, curvature)
    size = problem.dimension - latents.coordinates.size
    scouting = options.enough_scouts * effort.climb_calls
    if effort.search_calls < scouting:
        return False
    # Without a gradient, the fits in a draw grow as the square of the dimension. From an anchor, most take one step.
    own = scouting * effort.call_time + _DRAWS * (2 + size**2 / 4) * curvature.time
    if whole.pilot:
        plan, lone = whole.pilot.plan, whole.pilot.masses.max() >= LONE_SHARE
        return not lone or _DRAWS * plan.transitions * mixing.calls_per_transition(plan) * step_time > own
    # A run of trajectories takes at least about this. Once it has cost as much as the latents would, they are tried.
    return spent + _DRAWS * 20 * problem.dimension**0.25 * step_time > own
