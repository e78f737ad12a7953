from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from pymc_intrepid.base.charts import ABSENT, HINGE, SCALE, SHIFT, SKEW, TAIL, Chart
from pymc_intrepid.kernels.atlas import mixture_at, mixture_draws, pack
from pymc_intrepid.kernels.streams import new_stream
from tests.invariance import FALSE_ALARM
from tests.kernels.charting import KINDS, nested, positions_of, pulled_back, random_chart, standards_of

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=80)
seeds = st.integers(0, 2**32)
NUDGE = 1e-6


@st.composite
def charts(draw, largest=7, actions=(SHIFT, SCALE, SKEW, TAIL)):
    """Any frame, with up to four terms in any order, and perhaps with hubs."""
    dimension, rng = draw(st.integers(1, largest)), np.random.default_rng(draw(seeds))
    width = draw(st.sampled_from([1e-3, 1.0, 1e3]))
    chart = random_chart(draw(st.sampled_from(KINDS[:3])), width * rng.normal(size=dimension), width, rng)
    terms, coefficients = [], []
    for action in draw(st.lists(st.sampled_from(actions), max_size=4)):
        index = draw(st.integers(0, dimension - 1))
        others = [] if action in (SKEW, TAIL) else [other for other in range(dimension) if other != index]
        first = draw(st.sampled_from([*others, ABSENT]))
        second = ABSENT if first == ABSENT else draw(st.sampled_from([HINGE, ABSENT, *others]))
        terms.append((action, index, first, second))
        size = draw(st.floats(0.1 if action == TAIL else -1, 1))
        coefficients.append(size * {SHIFT: 0.5, SCALE: 0.2, SKEW: 0.85, TAIL: 0.5}[action])
    chart = nested(chart, rng) if draw(st.booleans()) else chart
    return replace(chart, terms=np.array(terms, np.int64).reshape(-1, 4), coefficients=np.array(coefficients))


def standard_points(chart, seed, count=1):
    return np.random.default_rng(seed).uniform(-2, 2, (count, chart.centre.size))


def slopes(function, point):
    """Central differences, one row for each coordinate."""
    nudges = NUDGE * np.eye(point.size)
    return (function(point + nudges) - function(point - nudges)) / (2 * NUDGE)


@seeded
@given(charts(), seeds)
def test_the_round_trip_returns_with_the_same_determinant(chart, seed):
    standards = standard_points(chart, seed, 20)
    positions, log_determinants = positions_of(chart, standards)
    back, back_determinants = standards_of(chart, positions)
    np.testing.assert_allclose(back, standards, atol=1e-8)
    np.testing.assert_allclose(back_determinants, log_determinants, atol=1e-8)


@seeded
@given(charts(), seeds)
def test_the_log_determinant_is_that_of_the_jacobian(chart, seed):
    point = standard_points(chart, seed)
    jacobian = slopes(lambda standards: positions_of(chart, standards)[0], point)
    assert positions_of(chart, point)[1][0] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-6)


@seeded
@given(charts(), seeds)
def test_the_pulled_back_gradient_is_that_of_the_density_in_the_chart(chart, seed):
    point = standard_points(chart, seed)
    gradient = standard_points(chart, seed + 1) / chart.scale

    def log_density(standards):
        positions, log_determinants = positions_of(chart, standards)
        return positions @ gradient[0] + log_determinants

    np.testing.assert_allclose(pulled_back(chart, point, gradient)[0], slopes(log_density, point), atol=1e-5)


def test_terms_mean_what_their_names_say():
    terms = np.array([(SKEW, 0, ABSENT, ABSENT), (SCALE, 1, 0, HINGE), (SHIFT, 2, 0, 1)])
    chart = Chart(np.ones(3), np.full(3, 2.0), 5.0, terms=terms, coefficients=np.array([0.5, 0.2, -0.3]))
    first = 0.75 + 0.5 * (1.25 - 1)
    second = -2 * np.exp(0.2 * np.hypot(1, first))
    expected = 1 + 2 * np.array([first, second, 3 - 0.3 * first * second])
    np.testing.assert_allclose(positions_of(chart, np.array([[0.75, -2.0, 3.0]]))[0][0], expected)


@seeded
@given(st.integers(1, 7), seeds)
def test_affine_charts_make_a_mixture_of_student_distributions(dimension, seed):
    rng = np.random.default_rng(seed)
    affine = [random_chart(kind, rng.normal(size=dimension), 1.0, rng) for kind in KINDS[:3]]
    weights, positions = rng.uniform(0.1, 1, 3), rng.normal(0, 2, (10, dimension))
    parts = []
    for chart, weight in zip(affine, weights / weights.sum(), strict=True):
        axes = chart.axes.reshape(-1, dimension)
        turn = axes if chart.dense else np.eye(dimension) + axes.T * (chart.stretch - 1) @ axes
        root = turn * chart.scale
        parts.append(
            weight
            * stats.multivariate_t(chart.centre, root.T @ root, chart.degrees_of_freedom).pdf(positions)
        )
    values, shares = mixture_at(pack(affine, weights), positions)
    np.testing.assert_allclose(np.exp(values), sum(parts), rtol=1e-9)
    np.testing.assert_allclose(shares.T, parts / sum(parts), rtol=1e-9)


@settings(seeded, max_examples=20)
@given(st.lists(charts(1, (SHIFT, SCALE, SKEW)), min_size=1, max_size=3), seeds)
def test_a_mixture_on_a_line_integrates_to_one_and_to_the_law_of_its_draws(some, seed):
    atlas = pack(some, np.arange(1.0, 1 + len(some)))
    standards = np.sinh(np.linspace(-9, 9, 4001))[:, None]
    grid = np.unique([positions_of(chart, standards)[0] for chart in some])
    masses = integrate.cumulative_trapezoid(np.exp(mixture_at(atlas, grid[:, None])[0]), grid, initial=0)
    draws = mixture_draws(atlas, 5000, new_stream(seed))[0][:, 0]
    assert masses[-1] == pytest.approx(1, abs=1e-4)
    assert stats.kstest(draws, lambda x: np.interp(x, grid, masses)).pvalue > FALSE_ALARM


@pytest.mark.parametrize("dimension", [3, 6])
@pytest.mark.parametrize("kinds", [KINDS, ["bent"]], ids=["every_kind", "bent"])
def test_a_mixture_has_the_density_of_its_draws(kinds, dimension):
    """Only then do its draws weigh a known density to one in all, and to its known mean."""
    rng = np.random.default_rng(dimension)
    some = [random_chart(kind, rng.normal(0, 0.2, dimension), 1.0, rng) for kind in kinds]
    atlas = pack(some, np.arange(1.0, 1 + len(some)))
    draws, values = mixture_draws(atlas, 200_000, new_stream(1))
    np.testing.assert_array_equal(values, mixture_at(atlas, draws)[0])
    weights = np.exp(stats.norm(0.1, 0.5).logpdf(draws).sum(axis=1) - values)
    errors = np.column_stack([weights - 1, weights[:, None] * (draws - 0.1)])
    assert stats.sem(errors).max() < 0.02
    assert stats.ttest_1samp(errors, 0).pvalue.min() * errors.shape[1] > FALSE_ALARM


@pytest.mark.parametrize("far", [1e4, -1e4, 1e200, np.inf, np.nan])
def test_shares_stay_probabilities_where_a_chart_overflows(far):
    rng = np.random.default_rng(1)
    atlas = pack([random_chart(kind, np.zeros(3), 1.0, rng) for kind in KINDS])
    values, shares = mixture_at(atlas, np.full((1, 3), far))
    assert values[0] < np.inf
    assert shares.min() >= 0 and shares.sum() == pytest.approx(1)
