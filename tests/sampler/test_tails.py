"""Charts for long tails."""

import numpy as np
import pymc as pm
from scipy import stats

from pymc_intrepid.base.charts import Chart
from pymc_intrepid.kernels.atlas import mixture_at
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.sampler.plan import Plan, shares_of
from pymc_intrepid.sampler.search.tails import with_tails
from tests.sampler.moves.targets import problem_of


def test_a_long_tail_gets_a_chart_from_which_jumps_can_leave_it():
    with pm.Model() as model:
        pm.Normal("plain", shape=2)
        pm.Gamma("scale", 0.5, 0.5)
    plan = Plan.within(Chart(np.zeros(3), np.array([1, 1, 1.5]), 13.0), shares_of(independent=1))
    longer = with_tails(problem_of(model), plan, np.ones(1), new_stream(0))
    assert len(longer.charts) > 1 and longer.charts[1 + longer.weights[1:].argmax()].centre[2] < -3
    assert longer.weights[0] > 0.55 and np.isclose(longer.weights.sum(), 1)
    far = np.array([[0, 0, -12.0]])
    exact = stats.norm.logpdf(far[0, :2]).sum() + stats.chi2.logpdf(np.exp(-12), 1) - 12
    assert exact - mixture_at(longer.atlas, far)[0] < 1 < 2 < exact - mixture_at(plan.atlas, far)[0]
