"""Whole runs on models whose latents are integrated out, against exact answers."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_intrepid as intrepid
from tests.models.sampling import assert_mean, pymc_in_python, sample  # noqa: F401

LOGS = np.linspace(-9, 3, 1201)


def run(model, **options):
    step = intrepid.IntrepidMetropolis(model=model)
    idata = sample(model, step, **options)
    assert not idata.sample_stats["intrepid_warnings"].any()
    return idata, step._chain.kernel.kind


def normal_groups(count, spread):
    """The model, and the log of the evidence's density at each of LOGS for the scale."""
    y = np.random.default_rng(count).normal(1, np.hypot(1, spread), count)
    with pm.Model() as model:
        effects = pm.Normal("effects", pm.Normal("mean", 0, 5), pm.HalfNormal("scale", 2), shape=count)
        pm.Normal("y", effects, 1, observed=pm.Data("data", y))
    variances = 1 + np.exp(2 * LOGS)
    logs = (
        -(count - 1) / 2 * np.log(2 * np.pi * variances)
        - count * y.var() / (2 * variances)
        - np.log(count) / 2
    )
    logs += stats.norm.logpdf(y.mean(), 0, np.sqrt(25 + variances / count))
    return model, logs + stats.halfnorm.logpdf(np.exp(LOGS), scale=2) + LOGS


@pytest.mark.parametrize("spread", [0.0, 0.7])
def test_a_thousand_groups_have_their_scale_and_their_evidence(spread):
    """With no spread, most of the mass is in the funnel's neck."""
    model, logs = normal_groups(1000, spread)
    idata, kind = run(model, draws=1000)
    levels = np.interp(np.log(idata.posterior["scale"]), LOGS, softmax(logs).cumsum() - softmax(logs) / 2)
    assert kind == "latent"
    assert_mean(levels[..., None] < [0.03, 0.5, 0.97], [0.03, 0.5, 0.97], 500)
    evidence = intrepid.log_evidence(idata, model=model, random_seed=1)
    assert evidence.reliable and evidence.mcse < 0.02
    assert evidence.value == pytest.approx(logsumexp(logs) + np.log(0.01), abs=4.5 * evidence.mcse)


def test_sparse_counts_get_their_exact_posterior_and_not_laplaces():
    y, nodes = (
        np.random.default_rng(0).poisson(np.exp(np.random.default_rng(1).normal(-1, 1.5, 200))),
        LOGS[::5] + 3,
    )
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.LogNormal("scale") * pm.Normal("z", shape=y.size) - 1), observed=y)
    idata, kind = run(model, draws=1000)
    grid = np.linspace(-0.5, 1.2, 171)
    terms = stats.poisson.pmf(y[:, None, None], np.exp(np.exp(grid)[:, None] * nodes - 1)) * stats.norm.pdf(
        nodes
    )
    shares = softmax(np.log(terms.sum(axis=2)).sum(axis=0) + stats.norm.logpdf(grid))
    assert kind == "latent"
    assert_mean(np.log(idata.posterior["scale"]), shares @ grid, 500)
    assert_mean(idata.posterior["z"][..., :10], (terms[:10] @ nodes / terms[:10].sum(axis=2)) @ shares, 500)


def test_the_evidence_of_a_thousand_counts_is_reliable_though_no_fit_overlaps_their_posterior():
    rng, nodes = np.random.default_rng(1), np.linspace(-8, 8, 801)
    y = rng.poisson(np.exp(rng.normal(1, 1, 1000)))
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.Normal("x", 1, pm.LogNormal("scale"), shape=y.size)), observed=y)
    grid = np.linspace(-0.3, 0.3, 121)
    groups = stats.norm.pdf(nodes, 1, np.exp(grid)[:, None]) @ stats.poisson.pmf(y, np.exp(nodes)[:, None])
    exact = logsumexp(np.log(0.02 * groups).sum(axis=1) + stats.norm.logpdf(grid)) + np.log(0.005)
    evidence = intrepid.log_evidence(run(model)[0], model=model, random_seed=1)
    assert evidence.reliable and evidence.value == pytest.approx(exact, abs=4.5 * evidence.mcse)


def test_modes_of_the_hyperparameters_get_their_weights():
    """A series seen with little noise is either smooth or rough, and the latents' scales differ between the two."""
    y = np.random.default_rng(2).normal(0, 0.5, 60)
    with pm.Model() as model:
        sign = pm.Normal("sign", 0.3, 1)
        pm.Normal("size", sign**2, 0.15, observed=1.0)
        pm.Normal("y", pm.Normal("x", 0, pt.exp(0.1 * sign - 0.8), shape=y.size), 0.2, observed=y)
    idata, kind = run(model, draws=1000)
    grid = np.linspace(-2, 2, 4000)
    logs = stats.norm.logpdf(y, 0, np.hypot(0.2, np.exp(0.1 * grid - 0.8))[:, None]).sum(axis=1)
    share = softmax(logs + stats.norm.logpdf(grid, 0.3) + stats.norm.logpdf(1, grid**2, 0.15))[grid > 0].sum()
    assert kind == "latent" and 0.1 < share < 0.9
    assert_mean(idata.posterior["sign"] > 0, share, 500)
    for found in (f(idata, model=model, random_seed=1) for f in (intrepid.find_modes, intrepid.weigh_modes)):
        expected = pytest.approx(
            [max(share, 1 - share), min(share, 1 - share)], abs=4.5 * found.summary["weight_mcse"].max()
        )
        assert found.summary["weight"].tolist() == expected and not found.warnings


def test_a_tones_amplitudes_are_carried_with_its_frequency(monkeypatch):
    """The model is too small for a gradient. Its latents would be tried only if the tone were slow to chart."""
    monkeypatch.setattr("pymc_intrepid.sampler.moves.latent.prospects.comes_first", lambda problem: True)
    rng = np.random.default_rng(1)
    days = rng.choice(300, 30, replace=False) - 150 + rng.normal(0, 0.002, 30)
    y = rng.normal(0.6 * np.cos(1.3 * days), 0.3)
    with pm.Model() as model:
        angles = pm.Uniform("frequency", 0.3, 6) * days
        tone = pm.Normal("even") * pt.cos(angles) + pm.Normal("odd") * pt.sin(angles)
        pm.Normal("y", tone, pm.LogNormal("noise", -1.2, 0.3), observed=y)
    idata, kind = run(model, draws=1000)
    grid, logs = np.linspace(0.3, 6, 20_000), np.linspace(-2.4, 0, 25)[:, None]
    bases = np.stack([f(grid[:, None] * days) for f in (np.cos, np.sin)], axis=1)
    sizes, axes = np.linalg.eigh(bases @ bases.swapaxes(1, 2))
    squares, variances = np.einsum("fij,fi->fj", axes, bases @ y) ** 2, sizes + np.exp(2 * logs[..., None])
    misfits = (y @ y - (squares / variances).sum(axis=2)) * np.exp(-2 * logs)
    levels = stats.norm.logpdf(logs, -1.2, 0.3) - 28 * logs - (np.log(variances).sum(axis=2) + misfits) / 2
    edges = np.array([1.3, 3, 2 * np.pi - 1.3])
    assert kind == "latent"
    assert_mean(
        idata.posterior["frequency"].values[..., None] < edges,
        softmax(levels).sum(axis=0) @ (grid[:, None] < edges),
        500,
    )


def test_a_second_peak_in_one_of_many_latents_is_not_lost():
    with pm.Model() as model:
        x = pm.Normal("x", 0.2, pm.LogNormal("scale", 0, 0.01), shape=200)
        pm.Normal("square", x[137] ** 2, 0.1, observed=1.0)
    idata, kind = run(model)
    grid = np.linspace(-2, 2, 4000)
    assert kind != "latent"
    share = softmax(stats.norm.logpdf(grid, 0.2) + stats.norm.logpdf(1, grid**2, 0.1))[grid > 0].sum()
    assert_mean(idata.posterior["x"][..., 137] > 0, share)


def test_a_narrow_second_peak_in_one_of_many_latents_gets_its_weight():
    """A precise reading with heavy tails disagrees with the others. Climbs of all the latents step over its peak."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, pm.LogNormal("scale", 0, 0.001), shape=300)
        pm.Normal("y", x, 0.5, observed=np.zeros(300))
        pm.StudentT("reading", 3, mu=x[77], sigma=0.01, observed=2.6)
    idata, _ = run(model)
    grid = np.linspace(-3, 4, 14_000)
    share = softmax(stats.norm.logpdf(grid, 0, 0.2**0.5) + stats.t.logpdf(2.6, 3, grid, 0.01))[grid > 2].sum()
    assert 0.1 < share < 0.9 and len(intrepid.find_modes(idata, model=model, random_seed=1)) == 2
    assert_mean(idata.posterior["x"][..., 77] > 2, share)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_neck_that_rounding_closes_is_no_mode(dtype):
    """There every group equals the mean exactly, and the density is as high as it would be at their peak."""
    y = np.random.default_rng(0).normal(1000, 0.95, 100)
    with pytensor.config.change_flags(floatX=dtype), pm.Model() as model:
        scale = pm.LogNormal("scale", 0, 5 if dtype == "float64" else 2)
        pm.Normal("y", pm.Normal("x", pm.Normal("mean", 1000, 10), scale, shape=100), 1, observed=y)
        idata, kind = run(model, draws=1500)
    logs = np.linspace(-30, 2, 3201)
    variances = 1 + np.exp(2 * logs)
    levels = (
        stats.norm.logpdf(logs, 0, 5 if dtype == "float64" else 2)
        - 49.5 * np.log(variances)
        - 50 * y.var() / variances
    )
    edge = logs[softmax(levels).cumsum().searchsorted(0.05)]
    assert kind == "latent"
    assert_mean(np.log(idata.posterior["scale"]) < edge, 0.05)


def test_a_tail_that_laplaces_approximation_hides_is_left_to_other_moves():
    """With one outcome for each group, the scale's posterior is its prior. The approximation ends near 3."""
    with pm.Model() as model:
        effects = pm.LogNormal("scale") * pm.Normal("z", shape=300)
        pm.Bernoulli("y", logit_p=effects, observed=np.arange(300) % 2)
    sample(model, step := intrepid.IntrepidMetropolis(model=model), draws=1, chains=1)
    assert step._setup.integrates() and step._chain.kernel.kind == "charts"


def test_a_mode_that_laplaces_approximation_hides_is_not_lost_in_silence():
    with pm.Model() as model:
        scale = pt.exp(pm.NormalMixture("level", [0.5, 0.5], [-2, 1], 0.1))
        pm.Bernoulli("y", logit_p=pm.Normal("x", 0, scale, shape=300), observed=np.arange(300) % 2)
    idata = sample(model, chains=1)
    assert idata.sample_stats["intrepid_warnings"].any() or 0.3 < (idata.posterior["level"] > 0).mean() < 0.7


def test_a_run_resumes_exactly_and_keeps_to_its_budget(tmp_path):
    options = {"model": normal_groups(1000, 0.7)[0], "chains": 2, "cores": 1, "random_seed": 1, "quiet": True}
    whole = intrepid.sample(60, **options)
    intrepid.sample(25, checkpoint=tmp_path, **options)
    resumed = intrepid.sample(60, checkpoint=tmp_path, **options)
    assert (resumed.posterior["effects"].values == whole.posterior["effects"].values).all()
    stats = intrepid.sample(max_calls=42_000, **options | {"chains": 1}).sample_stats
    assert stats["intrepid_calls"].sum() + stats["intrepid_tuning_calls"][:, -1].sum() <= 42_000
    assert stats.sizes["draw"] > 1000


def test_new_data_get_a_new_hessian():
    model = normal_groups(1000, 0.7)[0]
    step = intrepid.IntrepidMetropolis(model=model)
    pm.set_data({"data": 3 * (y := model["data"].get_value())}, model)
    scales = sample(model, step, chains=1).posterior["scale"]
    assert step._chain.kernel.kind == "latent"
    assert scales.mean() == pytest.approx(np.sqrt(9 * y.var() - 1), abs=float(scales.std()))


def test_latents_may_pass_the_limit_on_other_coordinates():
    assert intrepid.IntrepidMetropolis(model=normal_groups(20_001, 0.7)[0])._setup.integrates()
