import logging

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.stats import norm

import pymc_intrepid as intrepid
from tests.runner import simulated
from tests.runner.simulated import assert_same_draws, raising, response, run, simulate


def test_the_modes_get_their_true_weights():
    grid = np.linspace(-3, 3, 6000)
    density = norm.pdf(grid, simulated.PRIOR_MEAN) * norm.pdf(simulated.OBSERVED[0], grid**2, simulated.NOISE)
    truth = density[grid > 0].sum() / density.sum()
    right = (run(max_calls=8000).posterior["x"].values[..., 0] > 0).astype(float)
    ess = float(az.ess(right))
    assert ess > 500
    assert abs(right.mean() - truth) < 4 * np.sqrt(truth * (1 - truth) / ess)


def test_the_result_has_the_form_of_pymcs():
    ours = run(draws=20)
    theirs = pm.sample(
        20, tune=1, chains=2, cores=1, step=simulated.step(), model=simulated.model(), progressbar=False
    )
    assert type(ours) is type(theirs)
    assert list(ours) == list(theirs)
    # A step can save only the codes of its warnings, as a stat. `sample` saves their words.
    del ours.sample_stats.attrs["intrepid_warnings"], theirs.sample_stats["intrepid_warnings"]
    for group in theirs:
        assert set(ours[group].attrs) == set(theirs[group].attrs)
        assert set(ours[group].data_vars) == set(theirs[group].data_vars)
        for name, expected in theirs[group].data_vars.items():
            found = ours[group][name]
            assert found.dtype == expected.dtype and found.dims == expected.dims
            assert found.coords.equals(expected.coords)
            assert "draw" in expected.dims or found.equals(expected)


def test_deterministics_belong_to_their_draws(uninterrupted):
    x = uninterrupted.posterior["x"].values
    np.testing.assert_allclose(uninterrupted.posterior["predicted"], response(x), rtol=1e-12)
    np.testing.assert_allclose(uninterrupted.posterior["total"], x.sum(axis=-1), rtol=1e-12)


@pytest.mark.parametrize(("max_calls", "chains"), [(700, 1), (1501, 3)])
def test_the_budget_is_a_hard_cap_and_is_used(max_calls, chains, simulator):
    stats = run(max_calls=max_calls, chains=chains).sample_stats
    assert 0.97 * max_calls < simulator.calls <= max_calls
    reported = stats["intrepid_calls"].sum("draw") + stats["intrepid_tuning_calls"][:, 0]
    assert 0.95 * max_calls < reported.sum() <= simulator.calls
    assert (reported <= max_calls / chains).all()


def test_a_deterministic_reuses_the_likelihoods_simulation(simulator):
    step = intrepid.IntrepidMetropolis.published(model=simulated.model(), beta=0.0, scale=0.2)
    idata = run(step=step, draws=100, tune=0, chains=1)
    # Six checks, the start, two components a draw, and the first draw's deterministic if it had not moved.
    assert simulator.calls in (207, 208)
    np.testing.assert_allclose(idata.posterior["predicted"], response(idata.posterior["x"].values))


def test_a_deterministic_with_a_simulation_of_its_own_is_within_the_budget(simulator):
    model = simulated.build()
    with model:
        pm.Deterministic("forecast", simulate(2 * model["x"]))
        pm.Deterministic("stable", pt.logsumexp(1e4 * model["x"]))
        posterior = intrepid.sample(max_calls=1000, chains=1, cores=1, random_seed=2).posterior
    assert 950 < simulator.calls <= 1000
    x = posterior["x"].values
    np.testing.assert_allclose(posterior["forecast"], response(2 * x))
    np.testing.assert_allclose(posterior["stable"], np.logaddexp.reduce(1e4 * x, axis=-1))


def test_a_black_box_inside_a_loop_is_within_the_budget(simulator, tmp_path):
    with pm.Model():
        x = pm.Normal("x", shape=2)
        path = pytensor.scan(lambda row: simulate(row), [x[None]], return_updates=False)
        pm.Normal("y", pm.Deterministic("last", path[-1]), 0.2, observed=[1.0, 0.3])
        # Through Python, since Numba takes long over a loop.
        step = intrepid.IntrepidMetropolis(compile_kwargs={"mode": "FAST_COMPILE"})
    posterior = run(max_calls=900, chains=1, checkpoint=tmp_path, step=step, model=None).posterior
    assert 850 < simulator.calls <= 900
    np.testing.assert_allclose(posterior["last"], response(posterior["x"].values))


def test_a_model_with_no_black_box_and_transformed_variables(tmp_path):
    with pm.Model():
        pm.Gamma("rate", 3, 2)
        step = intrepid.IntrepidMetropolis()
        plain = intrepid.sample(step=step, chains=2, cores=1, random_seed=3)
        saved = intrepid.sample(step=step, chains=2, cores=1, random_seed=3, checkpoint=tmp_path)
    assert_same_draws(saved, plain)
    assert list(plain.posterior.data_vars) == ["rate"] and plain.posterior.sizes["draw"] == 1000
    rate = plain.posterior["rate"].values
    assert abs(rate.mean() - 1.5) < 4 * np.sqrt(0.75 / az.ess(rate))


def test_the_published_step_burns_in_and_starts_where_it_is_told(simulator):
    step = intrepid.IntrepidMetropolis.published(model=simulated.model(), beta=0.0, scale=0.1)
    idata = run(step=step, initvals=[{"x": [-1.0, 0.0]}, {"x": [1.0, 0.0]}])
    assert simulator.calls <= simulated.USUAL["max_calls"]
    assert (np.sign(idata.posterior["x"].values[..., 0]) == [[-1], [1]]).all()
    assert (idata.sample_stats["intrepid_jump_proposed"] == 0).all()
    np.testing.assert_allclose(idata.sample_stats["intrepid_tuning_calls"], 300, atol=5)


def test_a_chains_warning_reaches_pymcs_log_once(caplog):
    with caplog.at_level(logging.WARNING):
        run(draws=100, tune=0, max_calls=None)
    assert sum("had no tuning draws" in message for message in caplog.messages) == 1
    assert any("effective sample size" in message for message in caplog.messages)


@pytest.mark.parametrize(("max_calls", "brief"), [(1200, True), (12_000, False)])
def test_a_budget_that_buys_few_scouts_is_not_trusted(max_calls, brief, caplog):
    with pm.Model():
        # With one mode no scout is alone in finding anything, so only their number can raise a doubt.
        pm.Normal("y", pm.Normal("x", shape=2), 0.2, observed=[1.0, 0.3])
        with caplog.at_level(logging.WARNING):
            idata = intrepid.sample(max_calls=max_calls, chains=2, cores=1, random_seed=1, progressbar=False)
        assert any("had calls for only" in message for message in caplog.messages) == brief
        assert intrepid.find_modes(idata, random_seed=0).search["cut_short"].all() == brief
        assert intrepid.log_evidence(idata, random_seed=0).reliable != brief


def test_a_budget_that_falls_short_says_so():
    with pytest.warns(UserWarning, match="not the 5,000 asked for"):
        assert 0 < run(draws=5000).posterior.sizes["draw"] < 5000
    with pytest.warns(UserWarning, match="too few to trust"):
        run(max_calls=250)


def test_the_progress_bar_shows_calls_and_time_left(capsys, simulator):
    run(progressbar=True)
    shown = capsys.readouterr().out
    assert f"{simulator.calls:,} calls" in shown and "left" in shown


def test_ctrl_c_with_no_checkpoint_returns_the_draws_so_far(simulator, monkeypatch):
    monkeypatch.setattr("pymc_intrepid.execution.pace._LEAST_SECONDS", 0.0)
    simulator.events[2300] = raising(KeyboardInterrupt())
    assert run().posterior.sizes["draw"] > 10


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"max_calls": 100}, ValueError, "too small.*fewer `chains`"),
        ({"max_calls": 1000.5}, ValueError, "`max_calls` must be a whole number"),
        ({"draws": 0}, ValueError, "`draws` must be"),
        ({"tune": -1}, ValueError, "`tune` must be"),
        ({"chains": True}, ValueError, "`chains` must be"),
        ({"executor": "dask"}, TypeError, "`executor` must be"),
        ({"executor": "dask", "cores": 2}, ValueError, "not both"),
        ({"checkpoint": True}, TypeError, "path of a folder"),
        ({"checkpoint": __file__}, intrepid.CheckpointError, "is a file"),
        ({"initvals": {"nope": 1}}, ValueError, "has 'nope', but the model's free variables are 'x'"),
        ({"initvals": [{"x": [1, 1]}, {"y": [1, 1]}]}, ValueError, "has 'y'"),
        ({"initvals": [{"x": [1, 1]}]}, ValueError, "one for each of the 2 chain"),
        ({"initvals": [1.0, 2.0]}, ValueError, "must be a dictionary"),
        ({"initvals": {"x": [1, 2, 3]}}, ValueError, "does not fit the model.*its own shape"),
        ({"initvals": {"x": "middle"}}, ValueError, "does not fit the model"),
        ({"step": []}, TypeError, "one IntrepidMetropolis"),
        ({"model": pm.Model()}, ValueError, "another model"),
    ],
)
def test_bad_input_is_refused_before_any_call(options, error, words, simulator):
    with pytest.raises(error, match=words):
        run(**options)
    assert simulator.calls == 0


def test_a_step_on_some_of_the_variables_is_refused():
    with pm.Model():
        x = pm.Normal("x")
        pm.Bernoulli("flag", 0.5)
        for step in (intrepid.IntrepidMetropolis([x]), intrepid.IntrepidMetropolis.published()):
            with pytest.raises(ValueError, match="leaves out 'flag'"):
                intrepid.sample(step=step)
