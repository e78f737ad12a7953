"""Discrete variables, from `pm.sample` to the analysis of its draws."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_intrepid as intrepid
from pymc_intrepid import IntrepidMetropolis, gallery
from tests.models.sampling import assert_follows, assert_mean, pymc_in_python, sample  # noqa: F401


def test_a_few_counts_without_bounds_keep_their_type():
    with pm.Model() as model:
        pm.Poisson("many", 1e6)
        pm.Geometric("wait", 0.2)
        pm.Binomial("some", pm.DiscreteUniform("trials", 20, 60), 0.5)
    draws = sample(model).posterior
    assert {draws[name].dtype for name in draws.data_vars} == {np.dtype("int64")}
    for name, mean in {"many": 1e6, "wait": 5, "trials": 40, "some": 20}.items():
        assert_mean(draws[name], mean)


def test_many_integers_of_every_kind():
    with pm.Model() as model:
        pm.Multinomial("parts", 30, [0.2, 0.5, 0.3])
        pm.NegativeBinomial("counts", mu=np.array([1, 10, 300]), alpha=3)
        pm.ZeroInflatedPoisson("inflated", 0.6, 25, shape=2)
        pm.Truncated("clipped", pm.Poisson.dist(4), lower=3, upper=7)
        pm.Normal("x", 2, 3)
    draws = sample(model).posterior
    assert (draws["parts"].values.sum(axis=-1) == 30).all()
    kept = stats.poisson.pmf(np.arange(3, 8), 4)
    expected = {
        "parts": [6, 15, 9],
        "counts": [1, 10, 300],
        "inflated": 15,
        "clipped": kept @ np.arange(3, 8) / kept.sum(),
    }
    for name, mean in expected.items():
        assert_mean(draws[name], mean)
    assert_follows(draws["x"], stats.norm(2, 3))


@pytest.mark.filterwarnings("ignore")
def test_missing_counts_are_imputed():
    counts = np.ma.masked_equal([4, 7, 0, 5, 0, 0, 6, 0, 0, 0, 3], 0)
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=counts)
    draws = sample(model).posterior
    assert_follows(draws["rate"], stats.gamma(27, scale=1 / 6))
    assert_mean(draws["y_unobserved"], 27 / 6)


@pytest.mark.parametrize("size", [1, 6])
def test_a_value_outside_its_support_reaches_neither_an_index_nor_a_simulator(size):
    seen = []

    @wrap_py([pt.lvector], [pt.dscalar])
    def simulate(k):
        seen.append(k.copy())
        return np.log(k + 1.0).sum()

    with pm.Model() as model:
        k = pm.Categorical("k", np.ones(3) / 3, shape=size)
        pm.Normal("x", pt.as_tensor([0.0, 0.5, 1.0])[k].sum())
        pm.Potential("box", simulate(k))
    draws = sample(model, draws=300, chains=1).posterior
    assert set(np.ravel(seen)) == {0, 1, 2}
    assert_mean(draws["k"], 8 / 6, least_ess=50)


def test_with_a_parent_it_takes_only_the_continuous_variables_and_in_a_list_all():
    with pm.Model() as model:
        pm.Bernoulli("coin", 0.3)
        x = pm.Normal("x")
        assert IntrepidMetropolis().var_names == ("coin", "x")
        for step in (
            IntrepidMetropolis([x]),
            IntrepidMetropolis(anchor=[0.5]),
            IntrepidMetropolis.published(),
        ):
            assert step.var_names == ("x",)
        steps = [IntrepidMetropolis(), pm.Slice([x])]
    assert_mean(sample(model, steps, chains=1).posterior["coin"], 0.3)
    assert steps[0].var_names == ("coin", "x")


def test_a_choice_of_curve_has_its_evidence_and_its_modes():
    problem = gallery.which_curve()
    idata = sample(problem.model)
    evidence = intrepid.log_evidence(idata, model=problem.model, max_calls=20_000, random_seed=0)
    assert evidence.reliable
    assert evidence.value == pytest.approx(problem.log_evidence, abs=0.05)
    for names in (None, "k"):
        summary = intrepid.find_modes(idata, model=problem.model, var_names=names, random_seed=0).summary
        assert summary["weight"].to_numpy() == pytest.approx(
            problem.probabilities[summary["k"].astype(int)], abs=0.03
        )
        assert len(summary) == 3


def test_an_integer_that_is_not_summed_out_has_its_evidence_too():
    problem = gallery.change_point()
    evidence = intrepid.log_evidence(
        sample(problem.model), model=problem.model, max_calls=20_000, random_seed=0
    )
    assert evidence.value == pytest.approx(problem.log_evidence, abs=4.5 * evidence.mcse)
    assert evidence.mcse < 0.02


def test_labels_follow_their_components_when_relabelled():
    model = gallery.latent_labels().model
    idata = sample(model, draws=200)
    before, after = idata.posterior, intrepid.relabel(idata, model=model).posterior
    assert (np.diff(after["mu"]) > 0).all()
    assert after["z"].dtype == before["z"].dtype
    fitted = [np.take_along_axis(x["mu"].values, x["z"].values, -1) for x in (before, after)]
    assert fitted[0] == pytest.approx(fitted[1])


def test_a_model_with_nothing_continuous_has_modes():
    problem = gallery.magnet()
    modes = intrepid.find_modes(sample(problem.model), model=problem.model, random_seed=0)
    assert modes.summary["weight"].tolist() == pytest.approx(problem.probabilities, abs=0.06)
    assert not modes.warnings


def test_starts_that_never_agree_are_warned_of(caplog):
    """No move leads from one pattern to the other, which are equally probable."""
    patterns = np.random.default_rng(0).choice([-1, 1], (2, 40))
    with pm.Model() as model:
        spins = 2 * pm.Bernoulli("up", 0.5, shape=40) - 1
        pm.Potential("memory", pt.square(pt.maximum(patterns @ spins, 0)).sum() / 8)
    sample(model, IntrepidMetropolis(model=model, transitions=1), draws=5, chains=3)
    assert "runs from different starts" in caplog.text


@pytest.mark.parametrize("name", ["which_curve", "spike_and_slab", "frames"])
def test_a_run_in_two_parts_equals_a_whole_one(name, tmp_path):
    model = getattr(gallery, name)().model
    options = {
        "model": model,
        "chains": 2,
        "cores": 1,
        "random_seed": 1,
        "progressbar": False,
        "max_calls": 150_000,
    }
    whole = intrepid.sample(40, **options)
    intrepid.sample(20, checkpoint=tmp_path, **options)
    resumed = intrepid.sample(40, checkpoint=tmp_path, **options)
    assert whole.sample_stats["intrepid_calls"].sum() < 150_000
    for other in (resumed, intrepid.read_draws(tmp_path, model=model)):
        for rv in model.free_RVs:
            assert np.array_equal(whole.posterior[rv.name], other.posterior[rv.name])


def test_counts_and_their_scale_reach_a_mode_in_which_all_differ():
    """The prior favours a unit near 1 with twice the counts, but all of those would be even."""
    rng, count = np.random.default_rng(5), 12
    y = rng.normal(2.0 * rng.poisson(2, count), 0.15)
    with pm.Model() as model:
        unit = pm.LogNormal("unit", 0, 0.16)
        pm.Normal("y", unit * pm.Poisson("units", 3, shape=count), 0.15, observed=y)
    grid, units = np.linspace(0.3, 3, 2000), np.arange(50)
    fits = stats.norm.pdf(y[:, None], grid[:, None, None] * units, 0.15) @ stats.poisson.pmf(units, 3)
    masses = fits.prod(axis=1) * stats.lognorm.pdf(grid, 0.16)
    share = masses[grid > 1.5].sum() / masses.sum()
    assert 0.05 < share < 0.95
    assert_mean(sample(model).posterior["unit"] > 1.5, share)
