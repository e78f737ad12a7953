"""Each warning is raised only where it should be, names its variables, and has a remedy that works."""

import re
from dataclasses import replace

import numpy as np

from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.sampler.diagnostics import WARNINGS, Diagnostics
from pymc_intrepid.sampler.kernel import Location
from pymc_intrepid.sampler.moves.charts import ChartMoves
from pymc_intrepid.sampler.naming import Culprits
from pymc_intrepid.sampler.pilot import checked_masses
from pymc_intrepid.sampler.plan import shares_of
from pymc_intrepid.sampler.search.modes import ModeMixture
from tests.models.sampling import assert_mean
from tests.problems import draws_of, gaussians, grid, tuned

CENTRES = [[-3, 0, 1], [3, 1, -1]]


def named(problem):
    return replace(problem, variables=np.arange(problem.dimension), names=tuple("abc"[: problem.dimension]))


def advice(chain):
    """The setting that a chain's only warning asks for."""
    (message,) = chain.diagnostics.unsent
    name, value = re.search(r"`(\w+)=(\d+)`", message).groups()
    return {name: int(value)}


def test_saved_codes_keep_their_meaning():
    kinds = ["untuned", "crossings", "search", "brief", "overflow", "stray", "nans", "lost", "others"]
    assert [WARNINGS[kind].code for kind in kinds] == [2**k for k in range(len(kinds))]
    assert len({kind.code for kind in WARNINGS.values()}) == len(WARNINGS)


def test_a_sound_run_raises_nothing():
    problem = gaussians(CENTRES, weights=[0.9, 0.1])
    chain = tuned(problem)
    draws_of(chain, problem, 1000)
    assert chain.diagnostics.raised == []


def test_rare_crossings_are_reported_once_and_cured_by_more_transitions():
    problem = named(gaussians([[0, -3, 1], [0, 3, 1]]))

    def with_rare_jumps(transitions):
        chain = tuned(problem, transitions=transitions)
        chain.kernel = ChartMoves(replace(chain.plan, shares=shares_of(sweep=0.99, independent=0.01)))
        chain.diagnostics = replace(chain.diagnostics, draws=0, entries=0 * chain.diagnostics.entries)
        return chain, draws_of(chain, problem, 1000)

    chain, _ = with_rare_jumps(2)
    assert chain.diagnostics.raised == ["crossings"] and "differ in b." in chain.diagnostics.unsent[0]
    cured, draws = with_rare_jumps(**advice(chain))
    assert not cured.diagnostics.raised
    assert_mean(draws[None, :, 1] > 0, 0.5)


def test_a_mode_is_proved_light_only_if_the_chain_leaves_it_at_once():
    problem = gaussians(CENTRES, weights=[1.0, 0.002])
    chain = tuned(problem)
    heavy, light = chain.warmup.whole.search.modes
    known = ModeMixture([heavy, replace(light, log_mass=heavy.log_mass, mass_error=1.0)])

    def masses(plan):
        return checked_masses(problem, plan, known, np.zeros(300, int), new_stream(1)).tolist()

    assert masses(chain.plan) == [1, 0]
    assert masses(replace(chain.plan, shares=shares_of(sweep=1))) == [0.5, 0.5]


def test_a_low_rate_of_crossings_is_fine_in_a_run_that_is_long_enough():
    def raised(planned_draws):
        diagnostics = Diagnostics(masses=np.array([0.5, 0.5]), draws=1000, entries=np.array([10, 10]))
        diagnostics.review(calls=0, nans=0, planned_draws=planned_draws)
        return diagnostics.raised

    assert raised(1000) == raised(None) == ["crossings"]
    assert raised(100_000) == []


def test_a_search_that_was_still_finding_modes_is_cured_by_the_scouts_advised():
    problem = named(gaussians(grid(7)))
    chain = tuned(problem, scouts=2)
    assert chain.diagnostics.raised == ["search"] and chain.diagnostics.singletons > 0
    assert "differ in a and b." in chain.diagnostics.unsent[0]
    cured = tuned(problem, **advice(chain)).diagnostics
    assert cured.modes == 49 and not cured.raised


def test_a_brief_search_asks_for_whichever_of_calls_and_scouts_it_lacked():
    problem = named(gaussians(CENTRES))
    chain = tuned(problem, scouts=1)
    assert chain.diagnostics.raised == ["brief"] and "search a, b and c." in chain.diagnostics.unsent[0]
    assert not tuned(problem, **advice(chain)).diagnostics.raised

    def within(budget):
        with problem.limited_to(budget):
            return tuned(problem, budget=budget).diagnostics.unsent

    assert "Raise `max_calls`" in within(600)[0] and not within(20_000)


def test_more_modes_than_charts_are_reported_until_the_prior_holds_fewer():
    assert tuned(gaussians(grid(4), most_charts=12)).diagnostics.raised == ["overflow"]
    assert not tuned(gaussians(grid(4)[:8], most_charts=12)).diagnostics.raised


def test_no_room_for_modes_that_hold_next_to_nothing_is_no_alarm():
    chain = tuned(gaussians(grid(4), weights=[10] * 8 + [0.001] * 8, most_charts=12))
    assert len(chain.warmup.whole.search.modes) == 12 and not chain.diagnostics.raised


def test_a_short_visit_to_a_tail_is_no_alarm_and_one_to_another_mode_is():
    chain = tuned(gaussians(CENTRES))
    problem, level = gaussians([*CENTRES, [0, -4, 0]]), chain.diagnostics.stray_level
    tail, other_mode = [-3, 0.6, 1], [0, -3.7, 0]
    for move, position, stay, raised in [
        ("hamiltonian", other_mode, 50, []),
        ("hamiltonian", other_mode, 100, ["stray"]),
        ("sweep", other_mode, 15, ["stray"]),
        ("sweep", tail, 50, []),
        ("sweep", tail, 100, ["stray"]),
    ]:
        diagnostics = Diagnostics(modes=2, stray_level=level)
        culprits = Culprits(problem, replace(chain.plan, shares=shares_of(**{move: 1.0})), np.array(position))
        for _ in range(stay):
            diagnostics.see(Location(0, level + 1, culprits.position), culprits)
        assert diagnostics.raised == raised


def test_an_uncharted_region_is_reported_and_cured_by_the_scouts_advised():
    centres = [[0, 1, -3], [0, 1, 3]]
    chain, problem = tuned(gaussians(centres[:1])), named(gaussians(centres))
    chain.move_to(np.array(centres[1], float))
    draws_of(chain, problem, 100)
    assert chain.diagnostics.raised == ["stray"] and "known ones in c." in chain.diagnostics.unsent[0]
    cured = tuned(problem, **advice(chain))
    assert_mean(draws_of(cured, problem, 500)[None, :, 2] > 0, 0.5)
    assert not cured.diagnostics.raised
