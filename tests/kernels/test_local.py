from dataclasses import replace

import numba
import numpy as np
import pytest

from pymc_intrepid.kernels.atlas import LOG_CONSTANT, mixture_at
from pymc_intrepid.kernels.loop import PROPOSED, SPENT, SWEEP
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.sampler.plan import Plan, walk
from tests.invariance import is_reversible, keeps_shares
from tests.kernels.charting import ALL_KINDS, KINDS, positions_of, standards_of
from tests.kernels.walking import (
    CASES,
    PERIOD,
    gradient,
    passes,
    paths_of,
    poor_plan,
    preserves,
    slanted,
    step_preserves,
    two_modes,
    with_numbers,
)

VARIANTS = {
    "sweep": ("sweep", False),
    "delayed_acceptance": ("sweep", True),
    "hamiltonian": ("hamiltonian", False),
}


@numba.njit
def wrong_gradient(position, data, out):
    """Too weak, off centre, the gradient of nothing, and NaN in places."""
    logp = gradient(position, data, out)
    for index in range(data[0]):
        out[index] = 0.5 * out[index] + 0.3 + 0.4 * np.sin(position[(index + 1) % data[0]])
    if 1.0 < position[0] < 1.1:
        out[0] = np.nan
    return logp


@numba.njit
def wrong_energy(position, data, out):
    return wrong_gradient(position, data, out) + 0.3 * position[0]


def local_plan(dimension, variant, kinds=KINDS):
    move, delayed_acceptance = VARIANTS[variant]
    return poor_plan(dimension, move, kinds, delayed_acceptance=delayed_acceptance)


def tally_of(case, plan):
    start = case.starts[:1]
    return walk(case.problem, plan, start[0], case.log_density(start)[0], new_stream(1), 4000).tally


@pytest.mark.parametrize(("dimension", "boundary"), CASES)
@pytest.mark.parametrize("variant", VARIANTS)
def test_local_moves_preserve_the_target(variant, dimension, boundary):
    assert preserves(two_modes(dimension, boundary), local_plan(dimension, variant))


@pytest.mark.parametrize("kind", ALL_KINDS)
@pytest.mark.parametrize("variant", VARIANTS)
def test_local_moves_preserve_the_target_in_a_lone_chart(variant, kind):
    boundary = "edge" if variant == "delayed_acceptance" else "period"  # A period turns it off.
    assert preserves(two_modes(3, boundary), local_plan(3, variant, [kind]), transitions=2)


@pytest.mark.parametrize(("dimension", "boundary"), CASES[::2])
def test_a_wrong_gradient_is_safe_and_a_wrong_energy_is_not(dimension, boundary):
    plan = local_plan(dimension, "hamiltonian")
    assert preserves(two_modes(dimension, boundary, wrong_gradient), plan)
    assert not preserves(two_modes(dimension, boundary, wrong_energy), plan)


@pytest.mark.parametrize(("charts", "reversible"), [(2, True), (1, False)])
def test_a_sweep_that_serves_as_a_proposal_is_reversible(charts, reversible):
    """A lone chart needs no correction and always sweeps forwards, which makes it the twin."""
    case, plan = two_modes(3, "open"), slanted(poor_plan(3, "sweep", ["dense"] * charts))
    assert is_reversible(paths_of(case, plan, transitions=1), case.fresh) == reversible


def test_any_shares_of_the_charts_are_safe_for_local_moves():
    plan = with_numbers(poor_plan(3, "sweep hamiltonian"), LOG_CONSTANT, [2.0, -1.0, 0.0, 1.0])
    assert preserves(two_modes(3, "edge"), plan)


@pytest.mark.parametrize(
    ("variant", "dimension", "boundary"),
    [
        ("sweep", 1, "period"),
        ("sweep", 6, "open"),
        ("delayed_acceptance", 3, "edge"),
        ("hamiltonian", 3, "open"),
    ],
)
def test_picking_a_chart_needs_its_correction(variant, dimension, boundary):
    """The twin picks a chart as the move does, and then moves as if there were no other."""
    case, plan = two_modes(dimension, boundary), local_plan(dimension, variant)
    rng, stream = np.random.default_rng(1), new_stream(1)
    lone_plans = [
        replace(
            Plan.within(chart, plan.shares),
            proposal_scales=plan.proposal_scales[[index]],
            step_sizes=plan.step_sizes[[index]],
            most_doublings=plan.most_doublings,
            delayed_acceptance=plan.delayed_acceptance,
        )
        for index, chart in enumerate(plan.charts)
    ]
    states = [case.starts[:600]]
    for _ in range(25):
        picks = rng.multinomial(1, mixture_at(plan.atlas, states[-1])[1]).argmax(axis=1)
        starts = zip(picks, states[-1], case.log_density(states[-1]), strict=True)
        states.append(
            np.array([walk(case.problem, lone_plans[k], *start, stream, 1).position for k, *start in starts])
        )
    assert not keeps_shares(np.stack(states[1:], axis=1), case.fresh)


@pytest.mark.parametrize("dimension", [1, 3, 6])
@pytest.mark.parametrize("omitted", [None, "determinant", "first_test"])
def test_a_delayed_sweep_in_a_bent_chart_needs_both_corrections(omitted, dimension):
    case, rng = two_modes(dimension, "open"), np.random.default_rng(1)
    chart = poor_plan(dimension, "sweep", ["bent"]).charts[0]

    def log_shape(standards):
        return (
            -0.5
            * (chart.degrees_of_freedom + dimension)
            * np.log1p((standards**2).sum(axis=1) / chart.degrees_of_freedom)
        )

    def sweep(positions):
        for direction in np.eye(dimension):
            old, old_determinant = standards_of(chart, positions)
            new = old + rng.normal(0, 1.5, (len(old), 1)) * direction
            candidates, new_determinant = positions_of(chart, new)
            first_test = log_shape(new) - log_shape(old)
            log_ratio = case.log_density(candidates) - case.log_density(positions)
            log_ratio += 0 if omitted == "determinant" else new_determinant - old_determinant
            log_ratio -= 0 if omitted == "first_test" else first_test
            positions = np.where(passes(first_test, rng) & passes(log_ratio, rng), candidates, positions)
        return positions

    assert step_preserves(case, sweep, repeats=2) == (omitted is None)


@pytest.mark.parametrize("delayed_acceptance", [False, True])
def test_a_sweep_crosses_the_seam_of_a_period(delayed_acceptance):
    case = two_modes(1, "period")
    plan = replace(
        poor_plan(1, "sweep", ["diagonal"], delayed_acceptance=delayed_acceptance),
        proposal_scales=np.array([[0.1]]),
    )
    start = np.array([[0.49 * PERIOD]])
    path = walk(case.problem, plan, start[0], case.log_density(start)[0], new_stream(1), 5000).positions
    steps = np.diff(path[:, 0])
    assert abs(path).max() <= PERIOD / 2
    assert steps.min() < -0.8 * PERIOD and steps.max() > 0.8 * PERIOD


def test_delayed_acceptance_saves_calls():
    plain, delayed_acceptance = (
        tally_of(two_modes(3, "open"), local_plan(3, name)) for name in ("sweep", "delayed_acceptance")
    )
    assert plain[SWEEP, SPENT] == plain[SWEEP, PROPOSED] == delayed_acceptance[SWEEP, PROPOSED]
    assert delayed_acceptance[SWEEP, SPENT] < 0.8 * plain[SWEEP, SPENT]
