"""Models of pymc-marketing."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from pymc_intrepid import IntrepidMetropolis
from tests.ecosystem.references import assert_same_means
from tests.models.sampling import assert_mean, sample

mmm = pytest.importorskip("pymc_marketing.mmm")
clv = pytest.importorskip("pymc_marketing.clv")

# A warning of ours would mean that the model was slow or was sampled with trouble.
pytestmark = pytest.mark.filterwarnings("error:::pymc_intrepid")


def test_a_media_mix_model_agrees_with_nuts():
    nutpie = pytest.importorskip("nutpie")
    rng, weeks = np.random.default_rng(0), 60
    spend = rng.random((weeks, 2)) ** 2
    carried = np.stack([np.convolve(x, [0.55, 0.3, 0.15])[:weeks] for x in spend.T], axis=1)
    price = rng.normal(size=weeks)
    sales = rng.normal(2 + np.tanh(2 * carried) @ [2.0, 1.0] - 0.3 * price, 0.4)
    dates = pd.date_range("2024-01-01", periods=weeks, freq="W-MON")
    mix = mmm.MMM(
        date_column="date",
        channel_columns=["radio", "search"],
        control_columns=["price"],
        adstock=mmm.GeometricAdstock(l_max=4),
        saturation=mmm.LogisticSaturation(),
        yearly_seasonality=1,
    )
    table = pd.DataFrame({"date": dates, "radio": spend[:, 0], "search": spend[:, 1], "price": price})
    mix.build_model(table, pd.Series(sales, name="y"))
    names = [rv.name for rv in mix.model.free_RVs]
    draws = sample(mix.model, draws=1000, var_names=names).posterior
    compiled = nutpie.compile_pymc_model(mix.model, var_names=names)
    reference = nutpie.sample(
        compiled, chains=2, cores=1, seed=1, target_accept=0.95, progress_bar=False
    ).posterior
    for name in names:
        assert_same_means(draws[name], reference[name])
        centre = float(reference[name].mean())
        assert_same_means(abs(draws[name] - centre), abs(reference[name] - centre))


def customers(rng, count=40, horizon=30.0):
    """Each buys at a rate of their own, and may leave after any purchase."""
    rows = []
    for rate, leaving in zip(rng.gamma(1.0, 1 / 8, count), rng.beta(1, 3, count), strict=True):
        times = np.cumsum(rng.exponential(1 / rate, rng.geometric(leaving)))
        times = times[times < horizon]
        rows.append((len(rows), len(times), times.max(initial=0.0), horizon))
    return pd.DataFrame(rows, columns=["customer_id", "frequency", "recency", "T"])


def log_likelihood(data, alpha, r, phi, kappa):
    """That of the beta-geometric and negative binomial model: a customer is still there, or has left."""
    a, b, x = phi * kappa, (1 - phi) * kappa, data["frequency"].to_numpy()
    shared = special.gammaln(r + x) - special.gammaln(r) + r * np.log(alpha)
    shared += special.betaln(a, b + x) - special.betaln(a, b)
    stayed = (alpha + data["T"].to_numpy()) ** -(r + x)
    left = (x > 0) * a / (b + np.maximum(x, 1) - 1) * (alpha + data["recency"].to_numpy()) ** -(r + x)
    return (shared + np.log(stayed + left)).sum(-1)


def test_a_lifetime_value_model_agrees_with_quadrature():
    data, model = customers(np.random.default_rng(0)), clv.BetaGeoModel()
    model.build_model(data)
    step = IntrepidMetropolis(model=model.model)
    draws = model.fit(
        data, step=step, draws=1000, chains=2, cores=1, random_seed=1, progressbar=False
    ).posterior
    priors = {
        "alpha": stats.weibull_min(2, scale=10),
        "r": stats.weibull_min(2),
        "phi_dropout": stats.uniform(),
        "kappa_dropout": stats.pareto(1),
    }
    # The prior's levels have means, which the Pareto variable itself has not.
    levels = stats.qmc.Sobol(4, seed=0).random_base2(17).T
    values = [prior.ppf(level)[:, None] for prior, level in zip(priors.values(), levels, strict=True)]
    weights = special.softmax(log_likelihood(data, *values))
    for (name, prior), level in zip(priors.items(), levels, strict=True):
        assert_mean(prior.cdf(draws[name]), weights @ level)
        assert_mean(prior.cdf(draws[name]) ** 2, weights @ level**2)
