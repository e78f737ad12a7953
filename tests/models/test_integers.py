"""Integers whose support has gaps, whose values are tied, or whose bounds follow the data."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import stats
from scipy.special import gammaln, softmax

from pymc_intrepid import IntrepidMetropolis
from tests.models.sampling import assert_mean, pymc_in_python, sample  # noqa: F401


def spike_at(value, weight, rest):
    return pm.Mixture("k", [weight, 1 - weight], [pm.DiracDelta.dist(value), rest])


@pytest.mark.parametrize(
    ("declare", "value", "share"),
    [
        (lambda: pm.ZeroInflatedPoisson("k", 0.6, 500), 0, 0.4),
        (lambda: pm.ZeroInflatedBinomial("k", 0.97, 400, 0.5), 0, 0.03),
        (lambda: pm.ZeroInflatedPoisson("k", 0.6, 500, shape=3), 0, 0.4),
        (lambda: pm.ZeroInflatedPoisson("k", 0.6, 500, shape=8), 0, 0.4),
        (lambda: pm.HurdlePoisson("k", 0.8, 150), 0, 0.2),
        (lambda: spike_at(40, 0.25, pm.Poisson.dist(300)), 40, 0.25),
    ],
)
def test_an_isolated_value_gets_its_probability_in_every_chain(declare, value, share):
    with pm.Model() as model:
        pm.Normal("x")
        declare()
    idata = sample(model, chains=4)
    for chain in idata.posterior["k"].values:
        assert_mean(chain[None] == value, share, least_ess=50)
    assert not idata.sample_stats["intrepid_warnings"].any()


@pytest.mark.parametrize("shape", [(), (6,)])
def test_a_zero_that_only_the_data_make_likely(shape):
    with pm.Model() as model:
        pm.Normal("y", pm.ZeroInflatedPoisson("k", 0.9999, 200, shape=shape), 45, observed=np.zeros(shape))
    values = np.arange(500)
    masses = (1e-4 * (values == 0) + 0.9999 * stats.poisson.pmf(values, 200)) * stats.norm.pdf(values, 0, 45)
    for chain in sample(model).posterior["k"].values:
        assert_mean(chain[None] == 0, masses[0] / masses.sum(), least_ess=50)


def test_an_isolated_value_among_entangled_integers():
    """There are too many to be searched with the continuous coordinates, and one term holds them all."""
    with pm.Model() as model:
        k, others = pm.ZeroInflatedPoisson("k", 0.7, 2000), pm.Poisson("others", 30, shape=6)
        pm.Normal("x", (k + others.sum()) / 1e4)
    idata = sample(model)
    for chain in idata.posterior["k"].values:
        assert_mean(chain[None] == 0, 0.3)
    assert not idata.sample_stats["intrepid_warnings"].any()


@pytest.mark.parametrize(
    ("response", "shape"),
    [
        (lambda count, x: count + x, 1),
        (lambda count, x: (count + 1) * np.exp(x), 1),
        (lambda count, x: 3 + 0.3 * (count - 3) + x, 10),
    ],
)
def test_continuous_variables_follow_the_integers_that_they_offset(response, shape):
    """The reading is so sharp that no integer can change while they stand still."""
    with pm.Model() as model:
        count = pm.Bernoulli("g", 0.4, shape=8).sum()
        pm.Normal("y", response(count, pm.Normal("x", shape=shape)), 0.02, observed=np.full(shape, 3.0))
    counts, grid = np.arange(9), np.linspace(-8, 8, 40_001)
    fits = stats.norm.pdf(3, response(counts[:, None], grid), 0.02) @ stats.norm.pdf(grid)
    masses = stats.binom.pmf(counts, 8, 0.4) * fits**shape
    idata = sample(model)
    assert_mean(idata.posterior["g"].values.sum(axis=-1), masses @ counts / masses.sum(), least_ess=50)
    assert not idata.sample_stats["intrepid_warnings"].any()


@pytest.mark.parametrize("response", [np.square, lambda gap: 3 * abs(gap)])
def test_so_they_do_where_they_have_two_peaks_for_each_count(response):
    """At a count of 3 the prior's centre is the floor of the valley between those."""
    with pm.Model() as model:
        count = pm.Bernoulli("g", 0.35, shape=10).sum()
        pm.Normal("y", response(pm.Normal("x", 0, 2) + count - 3), 0.1, observed=9.0)
    counts = np.arange(11)
    masses = stats.binom.pmf(counts, 10, 0.35) * stats.norm.pdf([6 - counts, -counts], 0, 2).sum(axis=0)
    idata = sample(model)
    assert_mean(idata.posterior["g"].values.sum(axis=-1) == 3, masses[3] / masses.sum(), least_ess=50)
    assert not idata.sample_stats["intrepid_warnings"].any()


def test_several_of_them_each_keep_to_their_own_peak():
    """A fit from a random point meets the present one of the 16 joint peaks too seldom."""
    with pm.Model() as model:
        count = pm.Bernoulli("g", 0.3, shape=8).sum()
        pm.Normal("y", (pm.Normal("x", 0, 1.5, shape=4) + 0.3 * (count - 3)) ** 2, 0.02, observed=np.ones(4))
    counts, grid = np.arange(9), np.linspace(-8, 8, 40_001)
    fits = stats.norm.pdf(1, (grid + 0.3 * (counts[:, None] - 3)) ** 2, 0.02) @ stats.norm.pdf(grid, 0, 1.5)
    masses = stats.binom.pmf(counts, 8, 0.3) * fits**4
    drawn = sample(model, draws=5000).posterior["g"].values.sum(axis=-1)
    assert_mean(drawn, masses @ counts / masses.sum(), least_ess=60)


@pytest.mark.parametrize("count", [3, 20])
def test_signs_turn_over_together_with_their_loadings(count):
    """The two solutions are mirror images, and only the tilt weighs them. The tie stops the signs being summed out."""
    rng = np.random.default_rng(1)
    y = rng.normal(np.outer([1, -1] * 5, rng.choice([-1.5, 1.5], count)), 0.5)
    with pm.Model() as model:
        signs = 2 * pm.Bernoulli("g", 0.5, shape=10) - 1
        pm.Potential("tie_and_tilt", -0.02 * signs.sum() ** 2 + 0.5 * signs[0])
        pm.Normal("y", signs[:, None] * pm.Normal("loadings", 0, 2, shape=count), 0.5, observed=y)
    assert_mean(sample(model).posterior["g"].values[..., 0], 1 / (1 + np.exp(-1)))


def test_a_funnel_beside_integers_is_not_lost_to_its_neck():
    """Most of the prior's draws lie there, with a higher density than any typical state and no mass."""
    y = np.random.default_rng(4).normal(1, 2, 40)
    with pm.Model() as model:
        count = pm.Bernoulli("g", 0.3, shape=8).sum()
        x = pm.Normal("x", 0, pt.exp(pm.Normal("log_scale", -5, 5)), shape=40)
        pm.Normal("y", x + 0.3 * count, 1, observed=y)
    counts, grid = np.arange(9)[:, None], np.linspace(-30, 5, 3501)
    fits = stats.norm.logpdf(y[:, None, None], 0.3 * counts, np.hypot(np.exp(grid), 1)).sum(axis=0)
    masses = softmax(fits + stats.binom.logpmf(counts, 8, 0.3) + stats.norm.logpdf(grid, -5, 5)).sum(axis=0)
    assert_mean(sample(model, chains=4, draws=250).posterior["log_scale"], masses @ grid)


def exactly(holds):
    pm.Potential("rule", pt.switch(holds, 0.0, -np.inf))


@pytest.mark.parametrize("softly", [False, True])
def test_a_table_with_known_margins(softly):
    rates, rows, columns = np.array([[4.0, 1, 2], [1, 3, 1], [2, 2, 5]]), [7, 5, 6], [6, 8, 4]
    with pm.Model() as model:
        table = pm.Poisson("table", rates)
        sums = pt.concatenate([table.sum(axis=1), table.sum(axis=0)])
        if softly:
            pm.Normal("sums", sums, 0.05, observed=rows + columns)
        else:
            exactly(pt.eq(sums, rows + columns))
    tables = np.zeros((8**4, 3, 3))
    tables[:, :2, :2] = np.reshape(list(itertools.product(range(8), repeat=4)), (-1, 2, 2))
    tables[:, :, 2] = rows - tables.sum(axis=2)
    tables[:, 2] = columns - tables[:, :2].sum(axis=1)
    tables = tables[(tables >= 0).all(axis=(1, 2))]
    weights = softmax((tables * np.log(rates) - gammaln(tables + 1)).sum(axis=(1, 2)))
    idata = sample(model, initvals={"table": tables[0].astype(int)})
    assert_mean(idata.posterior["table"], np.tensordot(weights, tables, 1))
    assert not idata.sample_stats["intrepid_warnings"].any()


@pytest.mark.parametrize(("factor", "total"), [(1, 400), (2, 500), (-1, -200)])
def test_two_counts_with_a_known_weighted_sum(factor, total):
    with pm.Model() as model:
        exactly(pt.eq(pm.Poisson("a", 100) + factor * pm.Poisson("b", 280), total))
    b = np.arange(1000)
    weights = softmax(stats.poisson.logpmf(total - factor * b, 100) + stats.poisson.logpmf(b, 280))
    start = {"a": total - factor * b[weights.argmax()], "b": b[weights.argmax()]}
    draws = sample(model, initvals=start).posterior["b"]
    assert_mean(draws, weights @ b)
    assert_mean((draws - weights @ b) ** 2, weights @ (b - weights @ b) ** 2)


def test_integers_that_no_move_can_change_are_refused_by_name():
    """The two codes differ in every place, and by unlike amounts."""
    codes = np.array([[3, 9, 1, 7, 4, 8, 2, 6, 5], [7, 2, 8, 1, 9, 5, 4, 0, 6]])
    with pm.Model() as model:
        pm.Normal("x")
        exactly(pt.eq(pm.DiscreteUniform("code", 0, 9, shape=9), codes).all(axis=1).any())
    with pytest.raises(SamplingError, match="values of 'code' together"):
        sample(model, initvals={"code": codes[0]})


def test_so_are_continuous_values_that_an_equality_holds():
    with pm.Model() as model:
        pm.Normal("free")
        exactly(pt.eq(pm.Normal("x", shape=3).sum(), 0))
    with pytest.raises(SamplingError, match="values of 'x' together"):
        sample(model)


def test_integers_that_their_own_observations_fix_are_not_refused():
    seen = np.arange(30) % 2
    with pm.Model() as model:
        z = pm.Bernoulli("z", p := pm.Beta("p", 1, 1), shape=30)
        pm.Bernoulli("y", 1.0 * z, observed=seen)
        pm.Normal("total", z.sum() * p, 1000, observed=7)
    idata = sample(model, initvals={"z": seen})
    assert (idata.posterior["z"] == seen).all()
    assert_mean(idata.posterior["p"], 0.5)


def test_a_range_that_an_observation_sets_follows_new_data():
    with pm.Model() as model:
        caught = pm.Poisson("caught", pm.Exponential("rate", 0.1), observed=pm.Data("counts", np.full(5, 2)))
        pm.Normal("y", pm.Binomial("tagged", caught, 0.3).sum() ** 2, 1e6, observed=0)
        step = IntrepidMetropolis()
        sample(model, step, draws=5)
        pm.set_data({"counts": np.full(5, 60)})
    assert_mean(sample(model, step).posterior["tagged"], 18)


def test_integers_stay_right_when_another_step_moves_the_chain():
    with pm.Model() as model:
        x = pm.Normal("x", pm.Poisson("k", 0.7), 2)
        steps = [IntrepidMetropolis(transitions=1), pm.Slice([x])]
    assert_mean(sample(model, steps, draws=3000, chains=1).posterior["k"] == 0, np.exp(-0.7))
