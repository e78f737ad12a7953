"""Weighing stuck chains, comparing models, and the modes of a few variables."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_intrepid as intrepid
from pymc_intrepid import gallery
from pymc_intrepid.analysis.evidence import Evidence
from pymc_intrepid.analysis.marginal import group_by_gaps
from tests.analysis import shapes
from tests.analysis.traces import trace_of


@pytest.fixture(scope="module")
def frame():
    problem = gallery.frame()
    draws = problem.exact_draws(4000, 0)["x"]
    return problem, draws[draws[:, 0] < 1], draws[draws[:, 0] > 1]


def stuck(*chains):
    return trace_of({"x": np.concatenate(chains)}, len(chains), scouts=None)


def test_stuck_chains_get_their_true_weights(frame):
    problem, left, right = frame
    weighed = intrepid.weigh_modes(
        stuck(left[:400], *np.split(right[:1200], 3)), model=problem.model, max_calls=8000, random_seed=0
    )
    assert weighed.reliable
    assert weighed.calls <= 8000
    assert weighed.summary["draws"].tolist() == [400, 1200]
    (weight, _), (error, _) = weighed.summary["weight"], weighed.summary["weight_mcse"]
    assert abs(weight - problem.probabilities[0]) < 4.5 * error < 0.02
    assert problem.weight_error(weighed.idata) < 0.02
    assert problem.weight_error(weighed.select([0, 1])) < 0.02
    assert len(np.unique(weighed.idata.posterior["x"].values[..., 0])) > 700
    assert "no chain found stay unknown" in repr(weighed)


def test_copies_of_a_large_mode_are_weighed_against_each_other():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        x = pm.Normal("x", 0.001, 1, shape=300)
        pm.Potential("wells", pm.math.logaddexp(*(-50 * ((x - side) ** 2).sum() for side in (1, -1))))
    chains = [rng.normal((100 * side + 0.001) / 101, 101**-0.5, (150, 300)) for side in (1, -1)]
    weighed = intrepid.weigh_modes(stuck(*chains), model=model, max_calls=5000, random_seed=0)
    assert weighed.reliable
    assert weighed.summary["weight"][0] == pytest.approx(1 / (1 + np.exp(-0.6 * 100 / 101)), abs=0.005)


def test_nested_modes_are_not_taken_for_copies_of_each_other():
    """Every symmetry maps each ring to itself, and so the middle of one to that of the other."""
    radii, weights = np.array([2.0, 3.0]), np.array([0.8, 0.2])
    with pm.Model() as model:
        misses = (pm.math.sqrt((pm.Flat("x", shape=2) ** 2).sum()) - radii) / 0.1
        pm.Potential("rings", pm.math.logsumexp(np.log(weights / radii) - misses**2 / 2))
    draws = shapes.shells(np.random.default_rng(5), 800, 2, radii, 0.1).draws
    weighed = intrepid.weigh_modes(trace_of({"x": draws}, scouts=None), model=model, random_seed=1)
    assert abs(weighed.summary["weight"][0] - 0.8) < 4 * weighed.summary["weight_mcse"][0] < 0.06


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda x: np.repeat(x[:8], 50, axis=0), "too few independent draws"),
        (lambda x: x.mean(axis=0) + 0.4 * (x - x.mean(axis=0)), "do not follow the model's density"),
    ],
)
def test_a_chain_that_sampled_its_mode_badly_is_warned_of(frame, spoil, words):
    problem, left, right = frame
    weighed = intrepid.weigh_modes(stuck(left[:400], spoil(right[:400])), model=problem.model, random_seed=0)
    assert not weighed.reliable
    assert words in " ".join(weighed.warnings)


def test_evidence_is_compared_with_its_errors_and_warnings(caplog):
    results = {"far": (-20.0, 0.1, ("Too few.",)), "best": (-10.0, 0.3, ()), "near": (-10.5, 0.4, ())}
    table = intrepid.compare_evidence({name: Evidence(*result, 0) for name, result in results.items()})
    assert table.index.tolist() == ["best", "near", "far"]
    assert table["log_bayes_factor"].tolist() == [0, -0.5, -10]
    assert table["log_bayes_factor_mcse"]["near"] == pytest.approx(0.5)
    assert table["probability"]["best"] == pytest.approx(0.6225, abs=1e-3)
    assert table["probability_mcse"]["best"] == pytest.approx(0.6225 * 0.3775 * 0.5, abs=1e-3)
    assert table["within_noise"].tolist() == [True, True, False]
    assert table["warnings"]["far"] == "Too few."
    assert "'best' and 'near' is within the noise" in caplog.text
    with pytest.raises(TypeError, match="results of `log_evidence`"):
        intrepid.compare_evidence({"one": -3.0})


@pytest.mark.parametrize(("other", "comparable"), [([0.5, 1.0, 2.0], True), ([2.0, 1.0], False)])
def test_models_of_different_observations_are_not_ranked_in_silence(other, comparable):
    results = {}
    for name, data in {"one": [2.0, 1.0, 0.5], "other": other}.items():
        with pm.Model():
            pm.Normal(name, pm.Normal("x"), observed=data)
            precision = 1 + len(data)
            idata = trace_of(
                {"x": np.random.default_rng(0).normal(sum(data) / precision, precision**-0.5, 400)}
            )
            observed = xr.Dataset({name: ("row", data)})
            idata["observed_data"] = observed
            results[name] = intrepid.log_evidence(idata, random_seed=0)
    warnings = intrepid.compare_evidence(results).attrs["warnings"]
    assert any("different observations" in text for text in warnings) != comparable


def test_a_few_draws_in_a_tail_are_no_mode_of_a_variable():
    values = np.append(np.random.default_rng(0).normal(size=3992), 5 + np.arange(8) / 1000)
    assert not group_by_gaps(values[:, None], np.zeros(1), 3.0, np.random.default_rng(0)).labels.any()


@pytest.fixture(scope="module")
def four():
    """Two signs, each with two periods that lie three decades apart."""
    with pm.Model() as model:
        x = pm.NormalMixture("x", [[0.5, 0.5], [0.25, 0.75]], [[-3, 3], [0, 7]], 0.2, shape=2)
        pm.Deterministic("period", pm.math.exp(x[1]))
    rng = np.random.default_rng(0)
    x = rng.normal(
        np.column_stack([rng.choice([-3, 3], 2000), rng.choice([0, 7], 2000, p=[0.25, 0.75])]), 0.2
    )
    return model, trace_of({"x": x, "period": np.exp(x[:, 1])})


def test_the_modes_of_a_deterministic_and_their_intervals(four):
    model, idata = four
    modes = intrepid.find_modes(idata, model=model, var_names=["period"], random_seed=0)
    assert modes.summary["weight"].tolist() == pytest.approx([0.75, 0.25], abs=0.04)
    assert modes.summary.columns[-1] == "period"
    assert np.log(modes.intervals.loc[0, "period"]).tolist() == pytest.approx([6.61, 7, 7.39], abs=0.06)
    assert not modes.warnings
    with pytest.raises(ValueError, match="must name variables"):
        intrepid.find_modes(idata, model=model, var_names="nope")


def test_several_modes_are_selected_and_drawn_on_given_axes(four):
    model, idata = four
    modes = intrepid.find_modes(idata, model=model, random_seed=0)
    assert (modes.select([0, 1]).posterior["period"] > 100).sum() == (idata.posterior["period"] > 100).sum()
    assert "selected_mode" not in modes.select(range(4)).posterior.attrs
    figure, axes = plt.subplots(2, 3)
    modes.summary["weight_mcse"] = 1.0
    assert list(modes.plot(["x", "period"], ax=axes[0])) == list(axes[0])
    bars = np.array(axes[0, 2].collections[0].get_segments())[..., 1]
    assert (bars.min(), bars.max()) == pytest.approx((0, 1))
    assert [axis.get_xscale() for axis in modes.plot_marginals(["x", "period"], ax=axes[1])] == [
        "linear",
        "linear",
        "log",
    ]
    with pytest.raises(ValueError, match="must hold 3 Matplotlib axes"):
        modes.plot(ax=axes[0, 0])
    plt.close(figure)
