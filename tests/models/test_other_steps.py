import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.arraystep import ArrayStepShared
from pymc.step_methods.compound import BlockedStep, Competence
from scipy import stats

import pymc_intrepid as intrepid
from pymc_intrepid import IntrepidMetropolis
from tests.models.sampling import (  # noqa: F401
    assert_follows,
    assert_mean,
    pymc_in_python,
    sample,
    two_wells,
    widen_progress_bar,
)


@pytest.fixture(scope="module")
def model():
    """The wells of x move with the shift, and their weights do not."""
    with pm.Model() as model:
        pm.Potential("wells", two_wells(pm.Flat("x") - 0.2 * pm.Normal("shift")))
    return model


def assert_right(draws):
    assert_mean(draws["x"] < 0, 0.3)
    assert_follows(draws["shift"], stats.norm(), 50)
    assert_follows(abs(draws["x"] - 0.2 * draws["shift"]), stats.norm(3, 0.2))


def test_nuts_on_the_other_variables_with_both_in_the_progress_bar(model, caplog, capsys, monkeypatch):
    widen_progress_bar(monkeypatch)
    step = IntrepidMetropolis([model["x"]], model=model)
    idata = sample(model, step, tune=100, chains=1, draws=800, progressbar=True)
    assert_right(idata.posterior)
    # A second `diverging` would gain a dimension, which ArviZ's plots cannot take.
    assert idata.sample_stats["diverging"].dims == ("chain", "draw")
    assert "current values of the others (shift)" in caplog.text
    shown = "".join(capsys.readouterr())
    assert "Modes" in shown
    assert "Diverge" in shown


def test_nuts_on_the_same_variables(model):
    steps = [IntrepidMetropolis(model=model), pm.NUTS(model=model, max_treedepth=3, early_max_treedepth=3)]
    idata = sample(model, steps, tune=50, chains=1)
    assert_right(idata.posterior)
    assert idata.sample_stats["diverging"].shape[2:] == (2,)  # PyMC stacks the two steps' stats.


def test_a_discrete_variable_that_changes_the_weights():
    with pm.Model() as model:
        x, coin = pm.Flat("x"), pm.Bernoulli("coin", 0.25)
        pm.Potential("wells", pm.math.switch(coin, two_wells(x, 0.9), two_wells(x, 0.3)))
    draws = sample(model, IntrepidMetropolis([x], model=model), tune=100).posterior
    assert_mean(draws["coin"], 0.25)
    assert_mean((draws["x"] < 0) & (draws["coin"] == 1), 0.25 * 0.9)
    assert_mean(draws["x"] < 0, 0.25 * 0.9 + 0.75 * 0.3)


def test_a_mode_that_needs_the_others_to_move_is_missed_with_a_warning(caplog):
    with pm.Model() as model:
        x, y = pm.Flat("x"), pm.Flat("y", initval=3.0)
        pm.Potential("wells", two_wells(x) - 0.5 * ((y - x) / 0.2) ** 2)
        split = [IntrepidMetropolis([x]), pm.Metropolis([y])]
    assert (sample(model, split, draws=100).posterior["x"] > 0).all()
    assert "can miss a mode that needs those to move too" in caplog.text
    assert_mean(sample(model).posterior["x"] < 0, 0.3)


def test_a_subclass_can_hook_astep_which_reads_the_other_variables_from_shared(model):
    seen = []

    class Watched(IntrepidMetropolis):
        def astep(self, q0):
            seen.append((q0.data.size, self.shared["shift"].get_value().item()))
            return super().astep(q0)

    assert IntrepidMetropolis.step is ArrayStepShared.step
    step, point = Watched([model["x"]], model=model, rng=1), {"x": np.array(0.0), "shift": np.array(50.0)}
    draws = np.array([(point := step.step(point)[0])["x"] for _ in range(60)])
    assert seen == [(1, 50.0)] * 60
    assert abs(abs(draws[20:] - 10) - 3).max() < 1


class HiddenPrior(BlockedStep):
    """It draws a variable whose log density is zero from its real prior, which no term of the model holds."""

    name = "hidden"

    def __init__(self, vars, **_):
        self.vars, self.rng = vars, np.random.default_rng(0)

    def step(self, point):
        return point | {"hidden": np.array(self.rng.normal(5))}, [{}]

    def set_rng(self, rng):
        self.rng = rng

    sampling_state = None

    @staticmethod
    def competence(var, has_grad):
        return Competence.IDEAL if "hidden" in type(var.owner.op).__name__ else Competence.INCOMPATIBLE


def test_a_variable_with_a_step_of_its_own_is_left_to_it_or_refused_by_name(request):
    registered = vars(pm).get("STEP_METHODS", pm.step_methods.STEP_METHODS)
    registered.append(HiddenPrior)
    request.addfinalizer(lambda: registered.remove(HiddenPrior))
    with pm.Model() as model:
        hidden = pm.CustomDist("hidden", logp=lambda value: 0 * value)
        pm.Normal("x", 2)
        for call in (lambda: IntrepidMetropolis([hidden]), lambda: intrepid.sample(10)):
            with pytest.raises(ValueError, match="'hidden'"):
                call()
    draws = sample(model, chains=1).posterior
    assert_follows(draws["hidden"], stats.norm(5))
    assert_follows(draws["x"], stats.norm(2))
