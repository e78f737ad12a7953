"""Generated models: the density that is sampled is PyMC's own, and the draws have the posterior's marginals.

`INTREPID_MODELS=100:1100` tries the models with those seeds.
"""

import itertools
import math
import os

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy.special import logsumexp

from pymc_intrepid import IntrepidMetropolis
from pymc_intrepid.model.graph.interpreter import evaluate_rows, stabilised
from tests.models.generated import Generated
from tests.models.sampling import pymc_in_python, sample  # noqa: F401

SEEDS = range(*map(int, os.environ.get("INTREPID_MODELS", "0:10").split(":")))
MOST_STATES, LEAST_ESS, ERRORS = 5000, 20, 5


def assert_own_density(model, setup):
    """At draws of the prior, with every state of the labels that are summed out, if those are not too many."""
    density, problem = setup.density, setup.problem(None, 0)
    ranges = [range(x.lowest, x.lowest + x.states) for x in density.labels for _ in range(x.order.size)]
    if math.prod(map(len, ranges)) > MOST_STATES:
        return
    states = np.array(list(itertools.product(*ranges)), int)
    edges = np.cumsum([0, *(x.order.size for x in density.labels)])
    labels = {
        x.value: states[:, start:end].reshape(-1, *x.order.shape)
        for x, start, end in zip(density.labels, edges, edges[1:], strict=False)
    }
    (logp,) = stabilised([model.logp()], True)
    draws = setup.prior.draws[:6]
    # Far out under a flat prior, the interpreted graph overflows where the compiled one does not.
    for position in np.where(density.layout.discrete, draws, draws.clip(-3, 3)):
        given = {
            value: np.broadcast_to(x, (len(states), *x.shape))
            for value, x in zip(density.vars, density.layout.unravel(position).values(), strict=True)
        }
        with np.errstate(all="ignore"):
            expected = logsumexp(evaluate_rows([logp], given | labels)[0])
        if expected > -1e9:
            assert problem(position[None])[0] == pytest.approx(expected, rel=1e-9, abs=1e-5)
        else:
            assert problem(position[None])[0] < -1e8


def assert_marginals(generated, posterior):
    """Each element's distribution function, at its quartiles and at its least value."""
    weights, reference_ess = generated.weights, generated.ess
    for name, rows in generated.variables.items():
        draws = posterior[name].values
        columns = zip(
            rows.reshape(len(rows), -1).T,
            np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0),
            strict=True,
        )
        for place, (exact, drawn) in enumerate(columns):
            some = np.random.default_rng(0).choice(exact, 1000, p=weights)
            for level in np.unique(np.quantile(some, [0.02, 0.25, 0.5, 0.75], method="lower")):
                share, below = min(weights @ (exact <= level), 1.0), 1.0 * (drawn <= level)
                ess = min(float(az.ess(below, method="mean")), below.size)
                variance = share * (1 - share) * (1 / max(ess, LEAST_ESS) + 1 / reference_ess)
                # A rare value's count is far from normal, and comes in stays of several draws.
                tolerance = ERRORS * np.sqrt(variance) + 2 * ERRORS / below.size
                said = f"P({name}[{place}] <= {level:.3g}) is {share:.3f}, not {below.mean():.3f} (ESS {ess:.0f})"
                assert abs(below.mean() - share) <= tolerance, said
                assert ess > LEAST_ESS or share * (1 - share) < 0.03, said


@pytest.mark.parametrize("seed", SEEDS)
def test_a_generated_model_is_sampled_rightly_and_quietly(seed):
    generated = Generated.of(seed)
    print(generated.story, list(generated.model.named_vars))
    with generated.model as model:
        step = IntrepidMetropolis()
        pm.set_data(generated.data)
    idata = sample(model, step, draws=400, tune=1, random_seed=seed)
    assert_own_density(model, step._setup)
    assert_marginals(generated, idata.posterior)
    assert not idata.sample_stats["intrepid_warnings"].any()
