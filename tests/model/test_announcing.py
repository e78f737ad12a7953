"""A warning is logged once in each run and saved with the draws."""

import logging

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.compound import CompoundStep

import pymc_intrepid as intrepid
from pymc_intrepid import IntrepidMetropolis, find_modes, log_evidence
from pymc_intrepid.sampler.diagnostics import WARNINGS
from tests.analysis.traces import root_model
from tests.models.sampling import pymc_in_python, sample  # noqa: F401


def said(caplog):
    messages = [x.message for x in caplog.records if x.levelno >= logging.WARNING and "Intrepid" in x.message]
    caplog.clear()
    return messages


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("compound", [False, True])
def test_each_run_of_one_step_warns_once_until_the_remedy_is_followed(compound, caplog):
    step = IntrepidMetropolis(model=root_model())
    step = CompoundStep([step]) if compound else step
    for cores in (1, 2, 1):
        sample(root_model(), step, draws=20, tune=0, chains=3, cores=cores)
        (message,) = said(caplog)
        assert "modes of x." in message and "tune=1" in message
    cured = sample(root_model(), step, draws=20, tune=1)
    assert not said(caplog) and not cured.sample_stats["intrepid_warnings"].any()


@pytest.mark.parametrize("driver", [pm, intrepid])
def test_a_file_keeps_the_warnings_for_whoever_analyses_it(driver, tmp_path, caplog):
    pytest.importorskip("h5netcdf")
    with root_model():
        step = IntrepidMetropolis(scouts=1)
        idata = driver.sample(200, tune=1, step=step, chains=2, cores=1, random_seed=1, progressbar=False)
    assert len(said(caplog)) == 1
    idata.to_netcdf(tmp_path / "x.nc")
    idata = az.from_netcdf(tmp_path / "x.nc")
    for analyse in (find_modes, log_evidence):
        (warning,) = analyse(idata, model=root_model(), random_seed=0).warnings
        assert WARNINGS["brief"].finding in warning


def test_nan_is_traced_to_its_variable_and_cured_by_minus_infinity(caplog):
    def model_with(failure):
        with pm.Model() as model:
            pm.Normal("harmless")
            pm.Potential("box", pm.math.switch(pm.Normal("culprit") < -0.5, failure, 0.0))
        return model

    broken, mended = model_with(np.nan), model_with(-np.inf)
    sample(broken, draws=20)
    (message,) = said(caplog)
    assert "differs from the rest in culprit." in message
    sample(mended, draws=20)
    assert not said(caplog)
