"""After `relabel`, no group of a trace holds values under the old labels."""

import numpy as np
import pymc as pm
import pytest

import pymc_intrepid as intrepid
from pymc_intrepid.analysis.trace import group
from tests.analysis.traces import trace_of
from tests.models.sampling import pymc_in_python  # noqa: F401

QUIETLY = {"progressbar": False, "random_seed": 1, "extend_inferencedata": True}


def with_groups(idata, **groups):
    for name, data in groups.items():
        if hasattr(idata, "add_groups"):
            idata.add_groups({name: data})
        else:
            idata[name] = data
    return idata


def names(idata, name):
    return set(group(idata, name) or ())


@pytest.fixture(scope="module")
def traces():
    rng, count = np.random.default_rng(0), 200
    with pm.Model() as model:
        w, mu = pm.Dirichlet("w", np.ones(2)), pm.Normal("mu", 0, 5, shape=2)
        noise, root = pm.HalfNormal("noise"), pm.Normal("root", 0, 3)
        pm.NormalMixture("y", w, mu, noise, observed=np.repeat([-2.0, 2.0], [15, 5]))
        pm.Normal("square", root**2, 0.2, observed=4.0)
        # At zero its density is the same for either sign, though its predictions are not.
        pm.Normal("signed", root, 5, observed=0.0)
        orders = rng.permuted(np.tile([0, 1], (count, 1)), axis=1)
        draws = {
            "w": np.take_along_axis(rng.dirichlet([16, 6], count), orders, 1),
            "mu": np.take_along_axis(rng.normal([-2, 2], 0.1, (count, 2)), orders, 1),
            "noise": rng.uniform(0.4, 0.5, count),
            "root": rng.normal(2, 0.05, count) * rng.choice([-1, 1], count),
        }
        idata = trace_of(draws | {"gap": np.diff(draws["mu"])[:, 0]}, chains=2, scouts=None)
        pm.compute_log_likelihood(idata, progressbar=False)
        pm.stats.compute_log_prior(idata, progressbar=False)
        each = pm.Normal("each", mu, 0.1)
        pm.Normal("each_again", each, 0.1)
        pm.Normal("mean_again", pm.Normal("mean", pm.Deterministic("centre", w @ mu), 0.1), 0.1)
        pm.Normal("scatter", 0, noise)
        pm.Deterministic("first", mu[0])
        wanted = [
            "y",
            "square",
            "signed",
            "each",
            "each_again",
            "mean",
            "mean_again",
            "centre",
            "scatter",
            "first",
        ]
        pm.sample_posterior_predictive(idata, var_names=wanted, **QUIETLY)
        pm.sample_posterior_predictive(idata, var_names=["y", "each"], predictions=True, **QUIETLY)
        posterior = group(idata, "posterior")
        with_groups(idata, warmup_posterior=posterior.copy(), prior=posterior.copy(), own=posterior[["gap"]])
        return idata, intrepid.relabel(idata), model


@pytest.mark.parametrize(
    ("name", "kept"),
    [
        ("posterior", {"w", "mu", "noise", "root"}),
        ("posterior_predictive", {"y", "square", "mean", "mean_again", "centre", "scatter"}),
        ("predictions", {"y"}),
        ("log_likelihood", {"y", "square", "signed"}),
        ("log_prior", {"w", "noise", "root"}),
        ("warmup_posterior", {"noise"}),
        ("prior", {"w", "mu", "noise", "root", "gap"}),
        ("own", set()),
    ],
)
def test_only_what_the_labels_make_no_difference_to_is_kept(traces, name, kept):
    idata, one, _ = traces
    assert names(one, name) == kept and names(idata, name) >= kept
    for variable in kept if name != "posterior" else ():
        assert group(one, name)[variable].equals(group(idata, name)[variable])


def test_a_prediction_is_judged_at_the_data_that_it_was_made_for():
    rng = np.random.default_rng(0)
    with pm.Model():
        mu, doses = pm.Normal("mu", 0, 5, shape=2), pm.Data("doses", np.ones(2))
        pm.NormalMixture("y", [0.5, 0.5], mu, 0.5, observed=np.repeat([-2.0, 3.0], 10))
        pm.Deterministic("response", doses @ mu)
        pm.Deterministic("total", doses.sum() * mu.sum())
        draws = {"mu": rng.permuted(rng.normal([-2, 3], 0.1, (200, 2)), axis=1)}
        idata = trace_of(draws, chains=2, scouts=None)
        pm.set_data({"doses": [1.0, 0.0]})
        pm.sample_posterior_predictive(idata, var_names=["response", "total"], predictions=True, **QUIETLY)
        pm.set_data({"doses": [1.0, 1.0]})
        assert names(intrepid.relabel(idata), "predictions") == {"total"}


def test_a_trace_whose_draws_need_no_move_loses_nothing(traces):
    _, one, model = traces
    again = with_groups(one.copy(), own=group(one, "posterior")[["mu"]].rename(mu="mine"))
    assert names(intrepid.relabel(again, model=model), "own") == {"mine"}
