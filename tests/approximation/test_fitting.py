"""Charts fitted to exact draws, judged by their Kullback-Leibler divergence on fresh ones."""

import numpy as np
import pytest
from scipy import stats

from pymc_intrepid.approximation.bridge import bridged_log_mass, jump_fit
from pymc_intrepid.approximation.fisher import fisher_charts
from pymc_intrepid.approximation.fitting import HIGHEST_RANK, log_chart, refit_chart
from pymc_intrepid.approximation.importance import effective_share
from pymc_intrepid.approximation.mixture import overlapping, refit_mixture, split_charts
from pymc_intrepid.approximation.nesting import nested_charts
from pymc_intrepid.base.charts import Chart
from pymc_intrepid.kernels.atlas import mixture_at, pack


@pytest.mark.parametrize("number", [1e200, np.inf, np.nan])
def test_a_gradient_that_overflows_gives_no_chart(number):
    states = np.random.default_rng(0).standard_normal((50, 40))
    gradients = -states
    gradients[3, 5] = number
    assert not list(fisher_charts(states, gradients))


def bananas(noise):
    points = noise.copy()
    points[:, 1::2] = 0.2 * noise[:, 1::2] + 0.7 * noise[:, ::2] ** 2
    return points, noise.shape[1] // 2 * np.log(0.2)


def rotated_bananas(noise):
    points, log_determinant = bananas(noise)
    return points @ stats.ortho_group.rvs(noise.shape[1], random_state=0), log_determinant


def funnel(noise):
    points = noise.copy()
    points[:, :-1] *= np.exp(noise[:, -1:])
    return points, (noise.shape[1] - 1) * noise[:, -1]


def spiked(noise):
    """Two directions that are 10 and 0.1 times as long as the rest."""
    axes = stats.ortho_group.rvs(noise.shape[1], random_state=0)[:2]
    return noise + (noise @ axes.T * [9, -0.9]) @ axes, 0.0


def divergence(shape, dimension, bend):
    noise = np.random.default_rng(1).standard_normal((6000, dimension))
    points, log_determinant = shape(noise)
    logps = stats.norm.logpdf(noise).sum(axis=1) - log_determinant
    chart, gain = refit_chart(
        Chart(np.zeros(dimension), np.full(dimension, 5.0), 10.0), points[:4000], bend=bend
    )
    assert gain > 0
    return chart, (logps - log_chart(chart, points))[4000:].mean()


@pytest.mark.parametrize("shape", [bananas, rotated_bananas, funnel])
def test_a_bent_chart_fits_what_an_affine_one_cannot(shape):
    assert divergence(shape, 8, bend=False)[1] > 1
    assert divergence(shape, 8, bend=True)[1] < 0.15


def test_a_gaussian_gets_no_bend():
    assert not divergence(spiked, 6, bend=True)[0].bent


def test_few_states_move_a_chart_and_keep_its_shape():
    rng = np.random.default_rng(1)
    axes = np.geomspace(0.1, 10, 25)[:, None] * stats.ortho_group.rvs(25, random_state=0)
    off_centre = Chart(np.full(25, 0.5) @ axes, np.ones(25), 50.0, axes)
    chart, gain = refit_chart(off_centre, rng.standard_normal((80, 25)) @ axes, bend=False)
    np.testing.assert_array_equal(chart.axes, axes)
    # The mean of the 60 fitted states has a standard error of 0.13 along each axis.
    assert gain > 1 and np.abs(np.linalg.solve(axes.T, chart.centre)).max() < 4 * 0.13


def test_a_large_chart_has_low_rank():
    chart, loss = divergence(spiked, 150, bend=False)
    assert 2 <= len(chart.axes) <= HIGHEST_RANK and loss < 1


def test_a_chart_that_spans_two_boxes_is_split_and_an_unvisited_one_is_kept():
    rng = np.random.default_rng(1)
    points = rng.uniform(size=(2000, 2)) + np.outer(rng.random(2000) < 0.3, [2, 0])
    masses, logps = np.full(2000, 1 / 2000), np.log(np.where(points[:, 0] > 1.5, 0.3, 0.7))
    unvisited = Chart(np.full(2, 50.0), np.ones(2), 10.0)
    charts = [Chart(points.mean(axis=0), points.std(axis=0), 10.0), unvisited]
    charts, weights = split_charts(charts, np.ones(2), points, masses, logps, 2000, np.ones(2))
    charts, weights = refit_mixture(charts, weights, points, masses, 2000, 5)
    assert any(chart is unvisited for chart in charts)
    assert len(set(overlapping(charts, weights, points, masses))) == 3
    assert (logps - mixture_at(pack(charts, weights), points)[0]).mean() < 0.6


def test_overlap_measures_of_two_normals():
    rng = np.random.default_rng(1)
    states, draws = rng.normal(0, 1, 4000), rng.normal(0, 2, 4000)
    at_states, at_draws = (3 + stats.norm.logpdf(x) - stats.norm.logpdf(x, 0, 2) for x in (states, draws))
    assert bridged_log_mass(at_states, at_draws) == pytest.approx(3, abs=0.05)
    assert effective_share(at_draws) == pytest.approx(np.sqrt(7) / 4, abs=0.03)
    assert 0.4 < jump_fit(at_states, at_draws) < 0.7


def test_each_coordinate_can_have_a_heavy_tail_of_its_own():
    def students(noise):
        points = stats.t.isf(stats.norm.sf(noise), 2)
        return points, (stats.norm.logpdf(noise) - stats.t.logpdf(points, 2)).sum(axis=1)

    assert divergence(students, 20, bend=False)[1] > 3
    assert divergence(students, 20, bend=True)[1] < 0.6


@pytest.mark.parametrize(("dimension", "count"), [(10, 20), (400, 40)])
def test_gradients_give_a_gaussian_from_few_states(dimension, count):
    noise = np.random.default_rng(1).standard_normal((count + 500, dimension))
    axes = stats.ortho_group.rvs(dimension, random_state=0)[:2]
    # Two directions are a third as long as the rest.
    points, gradients = noise - noise @ axes.T @ axes * 2 / 3, -noise - 2 * noise @ axes.T @ axes
    logps = stats.norm.logpdf(noise).sum(axis=1) + 2 * np.log(3)
    diagonal, *_, richest = (
        (logps - log_chart(chart, points))[count:].mean()
        for chart in fisher_charts(points[:count], gradients[:count])
    )
    assert richest < min(0.5 * diagonal, 0.15 * np.sqrt(dimension))


@pytest.mark.parametrize("noise", [0.1, 10.0], ids=["strong_data", "weak_data"])
@pytest.mark.parametrize("centred", [True, False])
def test_a_hierarchy_is_charted_as_well_in_either_form(centred, noise):
    """mu and log tau are standard normal, and given them each group has a normal prior and one observation."""
    rng, groups = np.random.default_rng(1), 200
    data = rng.normal(0, 1, groups)

    def conditionals(points):
        mu, tau = points[:, :1], np.exp(0.5 * points[:, 1:2])
        variance = 1 / (tau**-2 + noise**-2)
        mean, deviation = variance * (mu / tau**2 + data / noise**2), np.sqrt(variance)
        return (mean, deviation) if centred else ((mean - mu) / tau, deviation / tau)

    def log_density(points):
        return stats.norm.logpdf(points[:, :2]).sum(axis=1) + stats.norm.logpdf(
            points[:, 2:], *conditionals(points)
        ).sum(axis=1)

    def gradients_at(points):
        mean, deviation = conditionals(points)
        nudges = 1e-6 * np.eye(groups + 2)[:2]
        hubs = [(log_density(points + nudge) - log_density(points - nudge)) / 2e-6 for nudge in nudges]
        return np.column_stack([*hubs, (mean - points[:, 2:]) / deviation**2])

    points = rng.standard_normal((600, groups + 2))
    points[:, 2:] = rng.normal(*conditionals(points))
    states, variables = points[:100], np.repeat([0, 1, 2], [1, 1, groups])
    chart = nested_charts(states, gradients_at(states), variables, gradients_at, rng)[0]
    loss = log_density(points[100:]) - log_chart(chart, points[100:])
    assert np.median(loss) < 1


@pytest.mark.parametrize("stuck_at", [0.1, 1 / 3, 2.499545844462298, -7.7])
@pytest.mark.parametrize("count", [25, 40, 64, 99])
def test_a_coordinate_that_never_moved_leaves_the_chart_as_it_was(stuck_at, count):
    states, chart = np.random.default_rng(0).standard_normal((count, 3)), Chart(np.zeros(3), np.ones(3), 10.0)
    states[:, 1] = stuck_at
    refitted, gain = refit_chart(chart, states, bend=True)
    assert refitted is chart and gain == 0
