"""Component-wise Metropolis in a chart's coordinates."""

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.kernels.atlas import (
    AXES,
    DEGREES,
    HUBS,
    TERMS,
    Atlas,
    log_shape,
    to_position,
    to_standard,
)
from pymc_intrepid.kernels.jit import inlined, kernel
from pymc_intrepid.kernels.streams import accept, normal, uniform
from pymc_intrepid.kernels.target import Target, log_density
from pymc_intrepid.kernels.vectors import copy, dot, wrap
from pymc_intrepid.kernels.walker import (
    CANDIDATE,
    LOGP,
    SPARE,
    STANDARD,
    Walker,
    log_share_ratio,
    pick_chart,
    settle,
)

# The best proposal scale and acceptance rate of a one-dimensional random walk on a standard normal.
NORMAL_PROPOSAL_SCALE = 2.4
SWEEP_ACCEPTANCE = 0.44


@inlined
def _step_along(atlas: Atlas, chart: int, component: int, step: float, start: Vector, end: Vector) -> None:
    """A step in one standard coordinate of an affine chart, without mapping the whole point."""
    first, last = atlas.starts[chart, AXES], atlas.starts[chart + 1, AXES]
    scale = atlas.scales[chart]
    copy(start, end)
    dense = last - first == start.size
    if dense:
        first, last = first + component, first + component + 1
    else:
        end[component] += step * scale[component]
    for row in range(first, last):
        along = step if dense else step * (atlas.stretch[row] - 1.0) * atlas.axes[row, component]
        for index in range(start.size):
            end[index] += along * scale[index] * atlas.axes[row, index]


@kernel
def _sweep(
    target: Target,
    atlas: Atlas,
    chart: int,
    walker: Walker,
    log_determinant: float,
    proposal_scales: Vector,
    backwards: bool,
    delayed_acceptance: bool,
    adaptation: float,
) -> tuple[float, int]:
    """Update each standard coordinate of the candidate in turn, by Metropolis's rule.

    With delayed acceptance a step must first pass a test on the standard shape, which costs no call.
    Returns the new log density, and how many steps were accepted.
    """
    position, standard, trial = walker.work[CANDIDATE], walker.work[STANDARD], walker.work[SPARE]
    size = position.size
    bent = atlas.starts[chart + 1, TERMS] > atlas.starts[chart, TERMS]
    bent |= atlas.starts[chart + 1, HUBS] > atlas.starts[chart, HUBS]
    logp, degrees_of_freedom = walker.values[LOGP], atlas.numbers[chart, DEGREES]
    square_radius = dot(standard, standard)
    accepted = 0
    for turn in range(size):
        component = size - 1 - turn if backwards else turn
        old = standard[component]
        step = proposal_scales[component] * normal(walker.stream)
        new_square_radius = square_radius + step * (2.0 * old + step)
        shape_ratio = 0.0
        if delayed_acceptance:
            shape_ratio = log_shape(new_square_radius, degrees_of_freedom, size) - log_shape(
                square_radius, degrees_of_freedom, size
            )
        moved = False
        if not delayed_acceptance or accept(walker.stream, shape_ratio):
            standard[component] = old + step
            new_log_determinant = log_determinant
            if bent:
                new_log_determinant = to_position(atlas, chart, standard, trial, walker.work[SPARE + 1 :])
            else:
                _step_along(atlas, chart, component, step, position, trial)
                # Wrapping is exact for a plain translation, but it would part the point from its shape.
                if not delayed_acceptance:
                    wrap(trial, target.periods)
            new_logp = log_density(target, trial)
            log_ratio = new_logp - logp + new_log_determinant - log_determinant
            moved = accept(walker.stream, log_ratio - shape_ratio)
            if moved:
                copy(trial, position)
                logp, log_determinant, square_radius = new_logp, new_log_determinant, new_square_radius
                accepted += 1
            else:
                standard[component] = old
        if adaptation > 0.0:
            proposal_scales[component] *= 1.0 + adaptation * (moved - SWEEP_ACCEPTANCE)
    return logp, accepted


@kernel
def sweep_move(
    target: Target,
    atlas: Atlas,
    walker: Walker,
    proposal_scales: Matrix,
    delayed_acceptance: bool,
    adaptation: float,
) -> int:
    """One sweep along a chart's axes. Returns the number of components that moved."""
    chart = pick_chart(atlas, walker)
    copy(walker.position, walker.work[CANDIDATE])
    log_determinant = to_standard(atlas, chart, walker.position, walker.work[STANDARD], walker.work[SPARE])
    # A sweep can serve as a proposal only if it is reversible, and a random direction makes it so.
    backwards = atlas.weights.size > 1 and uniform(walker.stream) < 0.5
    logp, accepted = _sweep(
        target,
        atlas,
        chart,
        walker,
        log_determinant,
        proposal_scales[chart],
        backwards,
        delayed_acceptance and target.periods.size == 0,
        adaptation,
    )
    if accepted and settle(walker, logp, log_share_ratio(atlas, walker, chart, chart)):
        return accepted
    return 0
