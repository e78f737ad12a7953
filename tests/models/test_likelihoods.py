import itertools
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from pymc.exceptions import SamplingError
from pymc.sampling.parallel import ParallelSamplingError
from scipy import integrate, stats

from pymc_intrepid.model import setup as model_setup
from tests.models.sampling import assert_follows, assert_mean, boxed_model, pymc_in_python, sample  # noqa: F401


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_missing_data():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean"), observed=np.array([1.0, np.nan, 5.0]))
    draws = sample(model).posterior
    assert_follows(draws["mean"], stats.norm(2, np.sqrt(1 / 3)))
    assert_follows(draws["y_unobserved"], stats.norm(2, np.sqrt(4 / 3)))


def test_a_million_observations():
    data = np.random.default_rng(0).normal(3, 1, 10**6)
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mean"), observed=pm.Data("data", data))
    assert_follows(sample(model, chains=1, draws=300).posterior["mean"], stats.norm(data.mean(), 1e-3), 50)


def test_an_ode_solved_by_scipy():
    """The decay depends on the square of x[0], so there are two modes."""

    def log_likelihood(x):
        end = integrate.odeint(lambda y, t: -((x[0] - 0.3) ** 2) * y, 1.0, [0, 1])[-1, 0]
        return -0.5 * ((end - 0.4) / 0.03) ** 2

    grid = np.linspace(-3, 3, 6001)
    weights = stats.norm.pdf(grid) * stats.norm.pdf(np.exp(-((grid - 0.3) ** 2)), 0.4, 0.03)
    draws = sample(boxed_model(log_likelihood)).posterior["x"]
    assert_mean(draws[..., 0] < 0.3, weights[grid < 0.3].sum() / weights.sum())
    assert_follows(draws[..., 1], stats.norm())


def test_a_quick_black_box_is_searched_longer_than_a_slow_one(monkeypatch):
    def tuning_calls(seconds_a_call):
        ticks = itertools.count(0, seconds_a_call)
        monkeypatch.setattr(model_setup, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
        idata = sample(boxed_model(lambda x: np.array(-x @ x)), chains=1, draws=10)
        return int(idata.sample_stats["intrepid_tuning_calls"][0, -1])

    assert tuning_calls(1e-5) > 2 * tuning_calls(1.0)


def test_nan_rejects_and_is_reported(caplog):
    draws = sample(boxed_model(lambda x: np.nan if x[0] < 0.5 else 0.0)).posterior["x"]
    assert_follows(draws[..., 0], stats.truncnorm(0.5, np.inf))
    assert "log density is NaN in a region" in caplog.text


def test_an_infinite_density_shows_the_point():
    with pytest.raises(SamplingError, match=r"\+inf at x = \["):
        sample(boxed_model(lambda x: np.inf if x[0] > 1 else 0.0))


def failing(x):
    if x[0] > 1:
        raise ZeroDivisionError("the solver failed")
    return 0.0


def test_an_exception_arrives_as_itself_with_its_point():
    with pytest.raises(ZeroDivisionError, match=r"the solver failed\n.*evaluated at x = \[") as caught:
        sample(boxed_model(failing))
    assert caught.traceback[-1].name == "failing"


def test_an_exception_in_a_worker_is_the_cause_of_pymcs_error():
    with pytest.raises(ParallelSamplingError) as caught:
        sample(boxed_model(failing), cores=2, mp_ctx="fork")
    cause = caught.value.__cause__
    assert isinstance(cause, ZeroDivisionError)
    assert "evaluated at x = [" in cause.__notes__[0]
    assert "in failing" in str(cause.__cause__)


def test_ctrl_c_in_the_users_function_keeps_the_draws_so_far():
    recorded = []

    def interrupted(x):
        if len(recorded) == 50:
            raise KeyboardInterrupt
        return 0.0

    result = sample(boxed_model(interrupted), chains=1, callback=lambda trace, draw: recorded.append(draw))
    assert result.posterior.sizes["draw"] == 30
