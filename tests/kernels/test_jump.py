from dataclasses import replace

import numba
import numpy as np
import pytest
from scipy import stats

from pymc_intrepid.base.charts import ABSENT, TAIL, Chart
from pymc_intrepid.kernels.atlas import LOG_CONSTANT, LOG_VOLUME, mixture_at
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.kernels.target import log_densities
from pymc_intrepid.sampler.plan import Plan, shares_of, walk
from tests.invariance import make_target
from tests.kernels.charting import ALL_KINDS, positions_of, standards_of
from tests.kernels.walking import (
    CASES,
    passes,
    poor_plan,
    preserves,
    step_preserves,
    two_modes,
    with_numbers,
)
from tests.problems import gaussians


@numba.njit
def laplace(position, data, out):
    return -abs(position[0])


def with_volumes_off(plan, errors):
    """A jump from a to b gains errors[b] - errors[a]. The mixture, and so the pick of a chart, stays as it is."""
    return with_numbers(plan, [LOG_VOLUME, LOG_CONSTANT], np.asarray(errors)[:, None])


def without_volumes(plan):
    return with_volumes_off(plan, [-chart.log_volume for chart in plan.charts])


def without_chart_weights(plan):
    return with_volumes_off(plan, np.log(plan.weights))


def without_mode_weights(plan):
    return with_volumes_off(plan, np.log([plan.weights[plan.modes != mode].sum() for mode in plan.modes]))


def with_equal_weights_in_the_density(plan):
    return with_numbers(plan, LOG_CONSTANT, -np.log(plan.weights))


def with_components_that_are_not_drawn_by_weight(plan):
    """Doubled weights leave the density's ratio as it is, but the draw then favours the first components."""
    return replace(plan, marginals=replace(plan.marginals, weights=2 * plan.marginals.weights))


TWINS = {
    "independent": with_equal_weights_in_the_density,
    "transport": without_volumes,
    "coordinate": with_components_that_are_not_drawn_by_weight,
}


@pytest.mark.parametrize(("dimension", "boundary"), CASES)
@pytest.mark.parametrize("move", TWINS)
def test_jumps_preserve_the_target_and_their_twins_do_not(move, dimension, boundary):
    case, plan = two_modes(dimension, boundary), poor_plan(dimension, move)
    assert preserves(case, plan, transitions=4)
    assert not preserves(case, TWINS[move](plan), transitions=4)


@pytest.mark.parametrize("kind", ALL_KINDS)
@pytest.mark.parametrize("move", ["independent", "transport"])
def test_jumps_preserve_the_target_between_two_charts_of_a_kind(move, kind):
    assert preserves(two_modes(3, "open"), poor_plan(3, move, [kind, kind]), transitions=3)


@pytest.mark.parametrize("dimension", [1, 3, 6])
def test_antithetic_jumps_need_arcs_as_long_as_the_weights(dimension):
    twin = replace(poor_plan(dimension, "independent"))
    twin.atlas.arcs[:] = np.arange(4) / 4
    assert not preserves(two_modes(dimension, "open"), twin)


def test_a_weight_that_is_lost_to_rounding_takes_no_other_charts_arc():
    problem, count = gaussians([[-3, 0, 0], [3, 0, 0]]), 20_000
    charts = [Chart(np.array([side, 0.0, 0.0]), np.full(3, 0.1), 1e4) for side in (-3, 0, 3)]
    plan = Plan.over(charts, np.array([0.6, 1e-17, 0.4]), np.arange(3), shares_of(independent=1))
    start = charts[0].centre
    path = walk(problem, plan, start, log_densities(problem.target, start[None])[0], new_stream(1), count)
    assert (path.positions[:, 0] > 0).mean() == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(count))


def test_independent_jumps_make_modes_alternate_unless_their_candidates_are_recorded():
    problem, count = gaussians([[-3, 0, 0], [3, 0, 0]]), 20_000
    # The modes' charts are interleaved, so the circle has to sort them.
    charts = [Chart(np.array([side, 0.0, 0.0]), np.full(3, 0.1), 1e4) for side in (-3, 3, -3, 3)]
    plan = Plan.over(charts, np.ones(4), np.array([0, 1, 0, 1]), shares_of(independent=1))
    start = charts[0].centre
    logp = log_densities(problem.target, start[None])[0]
    for recorded, chance in [(False, 0.75), (True, 0.5)]:
        path = walk(problem, plan, start, logp, new_stream(1), count, candidates=recorded)
        changes = np.diff(path.positions[:, 0] > 0).mean()
        assert changes == pytest.approx(chance, abs=4 * 0.5 / np.sqrt(count))


@pytest.mark.parametrize(("dimension", "boundary"), CASES)
def test_jumps_whose_candidates_are_recorded_preserve_the_target_too(dimension, boundary):
    case, plan = two_modes(dimension, boundary), poor_plan(dimension, "independent")
    assert preserves(case, plan, candidates=True)
    assert not preserves(case, with_equal_weights_in_the_density(plan), candidates=True)


def test_a_lone_chart_serves_for_independent_jumps():
    assert preserves(two_modes(3, "edge"), poor_plan(3, "independent", ["bent"]))


@pytest.mark.parametrize("twin", [without_chart_weights, without_mode_weights])
def test_the_choice_of_a_destination_needs_its_correction(twin):
    assert not preserves(two_modes(3, "edge"), twin(poor_plan(3, "transport")))


@pytest.mark.parametrize("omitted", [None, "shares", "mirror"])
def test_a_transport_needs_the_shares_and_a_mirror_that_is_the_same_both_ways(omitted):
    case, rng = two_modes(3, "open"), np.random.default_rng(1)
    # Where one chart claims nearly everything, the shares are far from cancelling.
    plan = replace(poor_plan(3, "transport", ["bent", "dense"]), weights=np.array([0.9, 0.1]))

    def jump(positions):
        rows, here = np.arange(len(positions)), mixture_at(plan.atlas, positions)[1]
        sources = (rng.random(rows.size) < here[:, 1]).astype(int)
        signs = 2.0 * (sources if omitted == "mirror" else rng.integers(2, size=rows.size)) - 1
        candidates, log_ratio = np.empty_like(positions), -case.log_density(positions)
        for source in range(2):
            own = sources == source
            standards, old_determinant = standards_of(plan.charts[source], positions[own])
            candidates[own], new_determinant = positions_of(
                plan.charts[1 - source], signs[own, None] * standards
            )
            log_ratio[own] += new_determinant - old_determinant
        if omitted != "shares":
            with np.errstate(divide="ignore"):
                log_ratio += np.log(
                    mixture_at(plan.atlas, candidates)[1][rows, 1 - sources] / here[rows, sources]
                )
        return np.where(passes(log_ratio + case.log_density(candidates), rng), candidates, positions)

    assert step_preserves(case, jump, repeats=2) == (omitted is None)


def test_a_transport_goes_to_the_matching_place_or_its_mirror_image_in_another_mode():
    case, plan, stream = two_modes(3, "open"), poor_plan(3, "transport"), new_stream(1)
    start, count = np.zeros((1, 3)), 3000
    logp, shares = case.log_density(start)[0], mixture_at(plan.atlas, start)[1][0]
    landings, chances = [], []
    for source, share in enumerate(shares):
        others = np.flatnonzero(plan.modes != plan.modes[source])
        standard = standards_of(plan.charts[source], start)[0]
        for destination in others:
            landings += list(positions_of(plan.charts[destination], np.vstack([standard, -standard]))[0])
            chances += 2 * [0.5 * share * plan.weights[destination] / plan.weights[others].sum()]
    candidates = np.array(
        [
            walk(case.problem, plan, start[0], logp, stream, 1, candidates=True).candidates
            for _ in range(count)
        ]
    )
    matches = np.isclose(candidates, landings).all(axis=2)
    assert (matches.sum(axis=1) == 1).all()
    assert stats.chisquare(matches.sum(axis=0), count * np.array(chances)).pvalue > 1e-4


def test_a_transport_with_no_other_mode_stays_and_costs_nothing():
    case = two_modes(3, "open")
    plan = replace(poor_plan(3, "transport"), modes=np.zeros(4, np.int64))
    calls, logp = case.problem.calls, 0.0
    path = walk(case.problem, plan, case.starts[0], logp, new_stream(1), 20)
    assert (path.positions == case.starts[0]).all()
    assert case.problem.calls == calls


def test_a_jump_whose_correction_overflows_is_rejected():
    """A tail term's inverse overflows beyond 1e154, so the chart seems to have no density at its own far draws."""
    problem, terms = (
        replace(gaussians([[0.0]]), target=make_target(1, likelihood=laplace)),
        [(TAIL, 0, ABSENT, ABSENT)],
    )
    chart = Chart(np.zeros(1), np.ones(1), 2.0, terms=np.array(terms), coefficients=np.array([60.0]))
    plan = Plan.within(chart, shares_of(independent=1))
    path = walk(problem, plan, np.zeros(1), 0.0, new_stream(1), 2000, candidates=True)
    assert (
        np.isfinite(path.candidate_logps) & (mixture_at(plan.atlas, path.candidates)[0] == -np.inf)
    ).sum() > 10
    assert 0 < np.abs(path.positions).max() < 20
