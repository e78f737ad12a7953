from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pymc_intrepid.core.options import Options
from pymc_intrepid.kernels.atlas import pack
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.sampler.effort import choose_effort
from pymc_intrepid.sampler.search.marginals import find_marginals
from pymc_intrepid.sampler.search.modes import ModeMixture, gaussian_atlas
from pymc_intrepid.sampler.search.population import screened_prior, varied_peaks
from pymc_intrepid.sampler.search.scouts import climb, independent_points, reflections
from pymc_intrepid.sampler.search.search import Search
from pymc_intrepid.sampler.search.starts import off_walls
from pymc_intrepid.sampler.search.walkers import Assignment, walk_and_refit
from tests.problems import draws_of, gaussians, grid, new_chain, tuned


def starts_at(problem, points):
    return independent_points(
        np.array(points, float), problem(np.array(points, float)), np.random.default_rng(0)
    )


def test_the_search_stops_early_on_one_mode_and_goes_on_with_many():
    easy, hard = tuned(gaussians([[1, 1, 1]])), tuned(gaussians(grid(5)))
    assert (easy.diagnostics.modes, hard.diagnostics.modes) == (1, 25)
    assert easy.warmup.whole.search.rounds == 2 < hard.warmup.whole.search.rounds
    assert easy.tuning_calls < 30_000


def test_modes_are_weighed_by_mass_not_height():
    modes = tuned(
        gaussians([[-3] * 4, [3] * 4], widths=[0.2, 0.6], weights=[0.2, 0.8])
    ).warmup.whole.search.modes
    assert [np.sign(mode.peak.positions[0, 0]) for mode in modes] == [1, -1]
    np.testing.assert_allclose(ModeMixture(modes).masses, [0.8, 0.2], atol=0.04)


@pytest.mark.parametrize(("walks", "kept"), [(0, 2), (2, 1)])
def test_a_large_mode_is_not_dropped_for_its_first_charts_mass(walks, kept):
    search = tuned(gaussians([[-1] * 40, [1] * 40])).warmup.whole.search
    first, second = search.modes
    search.modes = [first, replace(second, log_mass=second.log_mass - 100, mass_error=33.0, walks=walks)]
    search.prune()
    assert len(search.modes) == kept and ModeMixture(search.modes).likely_masses.min() > 1e-9


def test_a_large_mode_gets_another_walk_though_its_first_made_it_seem_light():
    problem = gaussians([[-1] * 40, [1] * 40])
    warmup = tuned(problem).warmup.whole
    first, second = warmup.search.modes
    poor = replace(second, log_mass=second.log_mass - 20, mass_error=12.0, fit=0.0, walks=1, idle_walks=0)
    warmup.search.modes, warmup.searching = [first, poor], False
    warmup.run_round(problem)
    np.testing.assert_allclose(ModeMixture(warmup.search.modes).masses, 0.5, atol=0.15)


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_broad_mode_under_a_spike_is_charted(seed):
    problem = gaussians([[0.5] * 5] * 2, widths=[0.05, 1.0])
    radii = np.linalg.norm(draws_of(tuned(problem, seed), problem, 2000) - 0.5, axis=1)
    assert (radii < 0.3).mean() == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(1000))


def test_scouts_find_the_same_however_they_are_divided():
    problem, effort = gaussians(grid(3)), choose_effort(Options(), 2, 0.2)
    starts = starts_at(problem, problem.parent_draws[:12])
    together = climb(problem, starts, effort, np.random.default_rng(1))
    apart = climb(
        replace(problem, options=Options(scouts_time=0.0)), starts, effort, np.random.default_rng(1)
    )
    assert len(together) == 12
    np.testing.assert_array_equal(together.positions, apart.positions)


def test_a_scout_reaches_a_far_narrow_peak_and_measures_it():
    problem = gaussians([[900, -400, 70]], widths=0.002)
    starts = starts_at(problem, problem.parent_draws[:3])
    findings = climb(problem, starts, choose_effort(Options(), 3, 0.2), np.random.default_rng(1))
    assert findings.arrived.all()
    np.testing.assert_allclose(findings.positions - [900, -400, 70], 0, atol=2e-4)
    np.testing.assert_allclose(findings.widths, 0.002, rtol=0.05)


def test_a_start_on_a_steep_bowl_stays_where_it_is():
    problem = gaussians([[1, 1]], widths=0.001)
    points, logps = off_walls(problem, problem.parent_draws[:20] + 30)
    assert logps.max() < -problem.options.wall_depth
    np.testing.assert_array_equal(points, problem.parent_draws[:20] + 30)


def test_hints_lead_to_a_mode_that_no_search_would_meet():
    centres = np.array([np.zeros(40), np.full(40, 2.0)])
    problem = gaussians(centres, widths=[1.0, 0.1])
    chain = new_chain(problem)
    chain.hints = centres[1:] + 0.01
    chain.tune(problem)
    assert len(chain.warmup.whole.search.modes) == 2 and tuned(problem).diagnostics.modes == 1


def test_a_walker_that_hops_a_valley_reports_the_place_and_keeps_its_own_charts():
    problem = gaussians([[0, 0], [0, 0.9]], widths=0.1)
    mode = tuned(gaussians([[0, 0]], widths=0.1)).warmup.whole.search.modes[0]
    bold = replace(mode, plan=replace(mode.plan, proposal_scales=np.full((1, 2), 30.0)), walks=2)
    report = walk_and_refit(
        problem, Assignment(ModeMixture([bold]), 0, choose_effort(Options(), 2, 0.2), new_stream(1))
    )
    assert report.strays[:, 1] == pytest.approx([0.9], abs=0.4)
    assert report.mode.states[:, 1].max() < 0.45


def test_screening_meets_a_basin_too_small_for_the_scouts():
    """The narrow mode outweighs the wide one's tail within .06 of its centre, which holds 1/7000 of the parent."""
    problem = gaussians([[-1, 0], [2, 1]], widths=[1.0, 0.014])
    wide = tuned(gaussians([[-1, 0]], widths=1.0)).plan.charts[0]
    starts = screened_prior(problem, pack([wide]), 30_000, 8, np.random.default_rng(1))
    assert len(starts) <= 8 and np.linalg.norm(starts.positions - [2, 1], axis=1).min() < 0.06
    assert tuned(problem).diagnostics.modes == 2


def test_a_mode_on_the_seam_of_a_circle_is_one_mode_with_one_good_chart():
    problem = gaussians([[0, -3, 0], [0, 3, 0]], widths=0.3)
    problem = replace(problem, target=problem.target._replace(periods=np.array([0, 6.0, 0])))
    (mode,) = tuned(problem).warmup.whole.search.modes
    assert len(mode.plan.charts) == 1 and mode.fit > 0.7


def test_variations_of_a_peak_meet_a_narrow_mode_that_shares_all_but_one_coordinate():
    """No broad mode leads towards it, and prior points would have to be right in all six coordinates."""
    centres = np.zeros((4, 6))
    centres[:, 0], centres[1, 1], centres[2, 2] = [1, 1, 1, 2], -4, 4
    problem = gaussians(centres, widths=[0.1, 0.1, 0.1, 0.02])
    modes = tuned(gaussians(centres[:3])).warmup.whole.search.modes
    starts, parents = varied_peaks(problem, modes, 200_000, 100, np.random.default_rng(1))
    ends = climb(problem, starts, choose_effort(Options(), 6, 0.2), np.random.default_rng(1))
    assert ends.at(centres[3]).any()
    assert set(parents) == set(starts.lineages) and all(
        any(x in m.lineages for m in modes) for x in parents.values()
    )
    screened = screened_prior(problem, gaussian_atlas(modes), 200_000, 100, np.random.default_rng(1))
    assert (
        not climb(problem, screened, choose_effort(Options(), 6, 0.2), np.random.default_rng(1))
        .at(centres[3])
        .any()
    )


def test_screening_catches_a_point_that_is_far_below_the_known_peak_but_above_its_tail():
    centres = 2.0 * np.array([np.ones(10), np.resize([1, -1], 10)])
    diagnostics = tuned(gaussians(centres, widths=[0.4, 0.16])).diagnostics
    assert diagnostics.modes == 2 and not diagnostics.raised


def test_reflections_find_a_narrower_mode_that_the_parent_hardly_ever_leads_to():
    centres = 3.0 * np.array([np.ones(100), np.resize([1, -1], 100)])
    problem = gaussians(centres, widths=[0.3, 0.225])

    def in_narrow_basin(points):
        distances = np.linalg.norm(points[:, None] - centres, axis=2)
        return distances[:, 1] / 0.225 < distances[:, 0] / 0.3

    assert in_narrow_basin(problem.parent_draws).mean() < 1e-3
    starts = reflections(problem, centres[:1], 8, np.random.default_rng(1))
    assert len(starts) == 8 and in_narrow_basin(starts.positions).all()
    diagnostics = tuned(problem).diagnostics
    assert diagnostics.modes == 2 and not diagnostics.raised


@pytest.mark.parametrize("peaks", [np.zeros((1, 5)), np.array([[2.0] * 5, [-2.0] * 5])])
def test_reflections_are_finite_when_the_peaks_have_no_opposite(peaks):
    starts = reflections(gaussians(peaks), peaks, 4, np.random.default_rng(1))
    assert len(starts) == 4 and np.isfinite(starts.positions).all()


def test_a_basin_of_the_size_that_the_search_rules_out_is_met_19_times_in_20():
    """Equal modes part the prior at a plane. With only the scouts from the prior, the claim has nothing to spare."""
    options = dict.fromkeys(("population_time", "reflected_share", "widened_share"), 0.0)
    claimed = tuned(gaussians([[0.0, 0.0]], **options), budget=20_000).diagnostics.smallest_basin
    border = 3.0 * stats.norm.isf(claimed)
    chains = [
        tuned(gaussians([[0, 0], [2 * border, 0]], **options), seed, budget=20_000) for seed in range(120)
    ]
    missed = [chain.diagnostics for chain in chains if chain.diagnostics.modes == 1]
    assert 0.01 < claimed < 0.1 and all(diagnostics.smallest_basin <= claimed for diagnostics in missed)
    assert stats.binomtest(len(missed), len(chains), 0.05, alternative="greater").pvalue > 1e-3


def test_only_coordinates_that_split_get_marginals():
    rng = np.random.default_rng(1)
    ends = rng.normal(0, 0.01, (50, 3)) + np.outer(rng.choice([-1, 2], 50), [0, 1, 0])
    marginals = find_marginals(ends, np.full((50, 3), 0.1))
    assert marginals.coordinates.tolist() == [1] and marginals.weights.sum() == pytest.approx(1)
    np.testing.assert_allclose(np.sort(marginals.centres), [-1, 2], atol=0.01)


def test_climbs_leave_calls_to_look_at_what_they_found():
    problem, rng = gaussians([[-2] * 6, [2] * 6]), np.random.default_rng(0)
    effort, search = choose_effort(Options(), 6, 1.0, scouts=200), Search.empty(problem)
    effort = replace(effort, tuning_calls=4000)
    with problem.limited_to(effort.tuning_calls):
        search.scout(problem, np.zeros((0, 6)), effort, rng)
    assert len(search.modes) == 2 and not search.unseen
