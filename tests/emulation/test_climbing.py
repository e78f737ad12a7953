"""The real density is climbed before an emulator is believed, so a rugged posterior is right or in doubt."""

import json

import numpy as np
import pymc as pm
import pytest
from scipy import optimize

import pymc_intrepid as intrepid
from pymc_intrepid.emulation.learning import Learner
from pymc_intrepid.emulation.linearisation import Linearisation
from pymc_intrepid.emulation.peaks import Peaks
from pymc_intrepid.emulation.regression import Regression
from pymc_intrepid.execution.calls import Interceptor
from pymc_intrepid.storage.records import LIKELIHOOD

QUIETLY = {"cores": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
TIMES = np.linspace(0, 4, 120)
NOISE = 0.2 * np.random.default_rng(3).normal(size=TIMES.size)


def climbed(model, start):
    """The summit of one climb, and its calls."""
    setup = intrepid.IntrepidMetropolis(model=model)._setup
    real, calls = setup.problem(None, 0), []
    interceptor = Interceptor(real, LIKELIHOOD)

    def simulate(points):
        calls.extend(paid := [interceptor.make((LIKELIHOOD, point.tobytes())) for point in points])
        logps = real.log_priors(points) + [-np.inf if call.failed else call.value for call in paid]
        return logps, [call.simulations for call in paid]

    peaks = Peaks(real, Linearisation(setup.density), simulate, 1000)
    assert peaks.confirm(np.array([start], float))
    return peaks.summits[0], len(calls)


def test_a_climb_reaches_the_peak_of_a_linear_simulator_and_measures_its_covariance():
    """The box runs twice in a call, the first step along x[0] makes it fail, and `offset` reaches no box."""
    slopes, data = np.array([[3.0, 1.0], [2.0, 2.0]]), np.array([-1.0, 0.5, -1.5, 1.0])
    simulate = intrepid.black_box(lambda x: np.nan if x[0] > 0 else slopes @ x, shape=2)
    with pm.Model() as model:
        x, offset = pm.Normal("x", shape=2), pm.Normal("offset")
        pm.Normal("y", pm.math.concatenate([simulate(x), simulate(2 * x) + offset]), 0.1, observed=data)
    design = np.block([[slopes, np.zeros((2, 1))], [2 * slopes, np.ones((2, 1))]]) / 0.1
    covariance = np.linalg.inv(np.eye(3) + design.T @ design)
    peak = covariance @ design.T @ data / 0.1
    assert peak[0] < 0
    summit, calls = climbed(model, [0, 0, 0])
    assert summit.arrived and calls <= 15 and summit.costly.tolist() == [True, True, False]
    assert (abs(summit.position - peak) < 0.5 * np.sqrt(np.diag(covariance))).all()
    np.testing.assert_allclose(summit.axes.T @ summit.axes, covariance, rtol=1e-3)


def test_a_climb_learns_the_curvature_of_a_box_that_returns_a_log_likelihood():
    precision = np.array([[400.0, 380.0], [380.0, 400.0]])
    with pm.Model() as model:
        pm.Potential(
            "fit", intrepid.black_box(lambda x: -(x - 1) @ precision @ (x - 1) / 2)(pm.Normal("x", shape=2))
        )
    summit, calls = climbed(model, [-1, 0.5])
    error = summit.position - np.linalg.solve(precision + np.eye(2), precision.sum(axis=1))
    assert summit.arrived and calls <= 40 and error @ precision @ error < 1


# Each has its true parameters, and the bounds of their prior.
RUGGED = {
    "an echo": (
        lambda p: p[2] * np.exp(-p[1] * TIMES) * np.sin(p[0] * TIMES),
        *([31, 0.4, 1], [5, 0.05, 0.2], [50, 4, 2]),
    ),
    "a ripple on a trend": (
        lambda p: p[1] * TIMES + p[2] * np.sin(p[0] * TIMES),
        *([23, 4, 0.8], [3, 0, 0.2], [40, 10, 2]),
    ),
}


def sampled(simulate, truth, lower, upper, max_calls):
    """The draws, and the warnings."""
    with pm.Model():
        predicted = intrepid.black_box(simulate, shape=TIMES.size)(pm.Uniform("p", lower, upper))
        pm.Normal("y", predicted, pm.HalfNormal("sigma"), observed=simulate(truth) + NOISE)
        idata = intrepid.sample(max_calls=max_calls, **QUIETLY)
    return idata.posterior["p"].values, json.loads(idata.sample_stats.attrs["intrepid_warnings"])


@pytest.mark.parametrize("max_calls", [1500, 3000])
@pytest.mark.parametrize("name", RUGGED)
def test_the_peak_of_an_oscillating_simulator_is_found(name, max_calls):
    """So many data leave the posterior nearly normal about the least squares.

    On the ripple the smaller budget buys about 40 climbs, and chance decides whether enough reach the peak.
    """
    simulate, truth, *_ = RUGGED[name]
    fit = optimize.least_squares(lambda p: simulate(p) - simulate(truth) - NOISE, truth)
    widths = fit.fun.std() * np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    draws, said = sampled(*RUGGED[name], max_calls=max_calls)
    standard = (draws - fit.x) / widths
    error = 1 / np.sqrt(draws[..., 0].size / 4)  # If a quarter of the draws are effective.
    assert standard.mean(axis=(0, 1)) == pytest.approx(0, abs=4.5 * error)
    assert standard.std(axis=(0, 1)) == pytest.approx(1, abs=4.5 * error)
    may_warn = (name, max_calls) == ("a ripple on a trend", 1500)
    assert all(may_warn and "too short a search" in warning for warning in said)


def test_a_smooth_peak_that_takes_several_rounds_to_learn_keeps_its_emulator(monkeypatch):
    shares, judged = [], Learner._judged

    def slow_to_learn(learner, *draws):
        shares.append(judged(learner, *draws) * (len(shares) >= 4))
        return shares[-1]

    monkeypatch.setattr(Learner, "_judged", slow_to_learn)
    draws, _ = sampled(*RUGGED["an echo"], max_calls=1500)
    assert max(shares) > 0.5 and draws[..., 0].size > 500


def test_two_frequencies_that_the_times_cannot_tell_apart_share_the_draws():
    fastest = 2 * np.pi / TIMES[1]
    truth, lower, upper = [fastest / 2 - 9, 0.5, 1], [fastest / 2 - 20, 0.05, 0.2], [fastest / 2 + 20, 4, 2]
    draws, _ = sampled(
        lambda p: p[2] * np.exp(-p[1] * TIMES) * np.cos(p[0] * TIMES), truth, lower, upper, 1500
    )
    assert (draws[..., 0] > fastest / 2).mean() == pytest.approx(
        0.5, abs=4.5 * 0.5 / np.sqrt(draws[..., 0].size / 4)
    )


def test_a_peak_that_the_calls_are_too_few_to_find_is_warned_of():
    """The frequency's basin is under a thousandth of its prior."""
    times = np.random.default_rng(0).uniform(0, 300, TIMES.size)
    _, said = sampled(lambda p: p[1] * np.sin(p[0] * times), [31, 1], [5, 0.5], [50, 2], max_calls=400)
    assert any("Raise `max_calls`" in message for message in said)


@pytest.mark.parametrize("seed", [2, 3, 5])
def test_a_lead_is_followed_though_the_emulator_predicts_most_of_the_prior(seed):
    """A first run on the bump's flank explains the second output, which no other place does."""

    @intrepid.black_box(shape=2)
    def simulate(x):
        bump = np.exp(-(((x - 8) / 0.3) ** 2))
        return np.array([x - 6 * bump, bump])

    with pm.Model():
        pm.Normal("y", simulate(pm.Uniform("x", 0, 10)), 0.15, observed=[2.0, 1.0])
        idata = intrepid.sample(max_calls=500, chains=2, **QUIETLY | {"random_seed": seed})
    assert (abs(idata.posterior["x"] - 8) < 0.3).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_second_peak_on_the_floor_of_a_slanting_valley_is_found(seed):
    """The box returns one number, nearly all of which comes from the valley's walls."""

    def along(x):
        return -0.5 * ((np.exp(x - np.exp(x) / 2) - np.exp(-0.5 - np.exp(-0.5) / 2)) / 0.02) ** 2

    @intrepid.black_box
    def fit(x):
        return along(x[0]) - 0.5 * np.square((x[1:] + 0.2 * (x[0] + 0.5)) / 0.02).sum()

    grid = np.linspace(-4, 4, 8001)
    masses = np.exp(along(grid) - grid**2 / 2 - 1.5 * (0.2 * (grid + 0.5)) ** 2)
    share = masses[grid > 0.7].sum() / masses.sum()
    with pm.Model():
        pm.Potential("fit", fit(pm.Normal("x", shape=4)))
        beyond = (
            intrepid.sample(max_calls=1500, **QUIETLY | {"random_seed": seed}).posterior["x"][..., 0] > 0.7
        )
    assert beyond.mean() == pytest.approx(share, abs=4.5 * np.sqrt(share * (1 - share) / (beyond.size / 4)))


@pytest.mark.parametrize("lasting", [False, True])
def test_a_mode_that_the_last_fit_invents_holds_no_draw(monkeypatch, caplog, lasting):
    """Its outputs match the data far from every run. Another round trains it away, or else the emulator is dropped."""
    tuned, fit, invented = Learner._tuned, Regression.fit, []

    def noting_the_last(learner, share):
        invented.append(share == 1 and (lasting or not any(invented)))
        return tuned(learner, share)

    def inventing(regression, inputs, outputs):
        if invented[-1]:
            kept, false = inputs[:, 0] > 2, np.linspace(-1.5, 1.5, 20)[:, None]
            inputs, outputs = np.vstack([inputs[kept], false]), np.vstack([outputs[kept], 0 * false + 5])
            regression.tuned_on = 0
        fit(regression, inputs, outputs)

    monkeypatch.setattr(Learner, "_tuned", noting_the_last)
    monkeypatch.setattr(Regression, "fit", inventing)
    caplog.set_level("INFO", "pymc")
    with pm.Model():
        pm.Normal("y", intrepid.black_box(lambda x: x + 0.0)(pm.Normal("x")), 0.1, observed=5.0)
        draws = intrepid.sample(max_calls=1500, **QUIETLY).posterior["x"].values
    assert any(invented) and ("without an emulator" in caplog.text) == lasting
    assert draws.min() > 4.4 and draws.mean() == pytest.approx(
        5 / 1.01, abs=4.5 * 0.1 / np.sqrt(draws.size / 8)
    )


@pytest.mark.filterwarnings("error:The compiled model gave")
@pytest.mark.parametrize("seed", [1, 2])
def test_rounding_in_an_emulator_raises_no_alarm(seed):
    turn = intrepid.black_box(
        lambda x: np.array([x[0] - 2 * np.logaddexp(0, 4 * (x[0] - 1.9)), x[1]]), shape=2
    )
    with pm.Model():
        pm.Normal("y", turn(pm.Normal("x", shape=2)), 0.03, observed=[0.9 - 2 * np.logaddexp(0, -4), 0])
        draws = (
            intrepid.sample(max_calls=1000, **QUIETLY | {"random_seed": seed}).posterior["x"].values[..., 1]
        )
    assert draws.mean() == pytest.approx(0, abs=4.5 * 0.03 / np.sqrt(draws.size / 4))
