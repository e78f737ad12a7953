"""Thinning within strata: the recorded states are exact draws, and weigh the strata as all the states do."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.sampler.plan import walk
from tests.kernels.walking import CASES, STATES, are_exact, poor_plan, two_modes
from tests.problems import draws_of, gaussians, tuned

PACE = 12


def paced_plan(dimension):
    return replace(poor_plan(dimension, "explore sweep independent transport"), transitions=PACE)


@pytest.mark.parametrize(("dimension", "boundary"), CASES)
@pytest.mark.parametrize("remembered", [True, False])
def test_stratified_draws_are_exact_only_if_every_stratum_keeps_its_phase(remembered, dimension, boundary):
    case, plan = two_modes(dimension, boundary), paced_plan(dimension)
    stream, rng, paths = new_stream(1), np.random.default_rng(1), []
    for position, logp in zip(case.starts, case.log_density(case.starts), strict=True):
        phases, parts = plan.first_phases(position, rng), []
        for rows in [STATES] if remembered else [1] * STATES:
            path = walk(case.problem, plan, position, logp, stream, rows, transitions=PACE, phases=phases)
            position, logp, phases = path.position, path.logp, 0 * phases
            parts.append(path.positions)
        paths.append(np.concatenate(parts))
    assert are_exact(case, np.array(paths)) == remembered


@pytest.mark.parametrize("pace", [2, 3, PACE])
def test_the_first_phases_are_those_of_a_long_run(pace):
    case, plan, rng = two_modes(3, "edge"), replace(paced_plan(3), transitions=pace), np.random.default_rng(1)
    position, logp, stream = case.starts[0], case.log_density(case.starts[:1])[0], new_stream(1)
    phases, reached, drawn = plan.first_phases(position, rng), [], []
    for _ in range(1500):
        path = walk(case.problem, plan, position, logp, stream, 200, transitions=pace, phases=phases)
        position, logp = path.position, path.logp
        reached.append(phases.ravel().copy())
        drawn.append(plan.first_phases(position, rng).ravel())
    assert stats.ks_2samp(reached, drawn, axis=0, method="asymp").pvalue.min() > 1e-4


def test_each_stratum_gets_its_share_of_all_the_transitions():
    problem = gaussians([[-3, 0, 0], [3, 0, 0]], weights=[0.3, 0.7])
    shares = [(draws_of(tuned(problem, seed), problem, 500)[:, 0] < 0).mean() for seed in range(12)]
    assert np.sqrt(np.mean(np.square(np.array(shares) - 0.3))) < 0.4 * np.sqrt(0.3 * 0.7 / 500)


@pytest.mark.parametrize(("weight", "thinning"), [(0.5, 2), (0.5, 10), (0.3, 10), (0.25, 4)])
def test_thinned_draws_are_no_worse_than_independent_ones(weight, thinning):
    problem = gaussians([[-3, 0, 0], [3, 0, 0]], weights=[weight, 1 - weight])
    inside = draws_of(tuned(problem), problem, 100 * 200)[:, 0] < 0
    shares = inside.reshape(100, 200)[:, ::thinning].mean(axis=1)
    statistic = np.square(shares - weight).sum() / (weight * (1 - weight) * thinning / 200)
    assert stats.chi2.sf(statistic, 100) > 1e-4
