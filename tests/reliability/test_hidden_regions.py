"""Failures that no design point leads to: pockets, countless combinations, cliffs and funnels."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_intrepid import black_box
from pymc_intrepid.base.charts import Chart
from pymc_intrepid.reliability.histograms import few_widened, fit_histograms
from pymc_intrepid.reliability.normal_space import log_normal
from pymc_intrepid.reliability.proposals import Mixture
from pymc_intrepid.reliability.samples import Pool
from pymc_intrepid.reliability.second_stage import SecondStage
from tests.reliability.systems import assert_right, estimate

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The calls for telling failure modes")
norm = stats.norm


def standard(dimension):
    with pm.Model() as model:
        return model, pm.Normal("x", shape=dimension)


@pytest.mark.parametrize("observed", [False, True], ids=["prior", "posterior"])
def test_a_ball_that_only_plain_draws_meet_is_counted_and_listed(observed):
    model, x = standard(5)
    if observed:
        with model:
            pm.Normal("y", x, 1, observed=np.full(5, 2.0))
        x = (x - 1) * np.sqrt(2)
    margin = pt.switch(((x + 0.6) ** 2).sum() < 0.1, -1, 4.2 - x[0])
    pocket, plane = stats.ncx2(5, 1.8).cdf(0.1), norm.sf(4.2)
    result = estimate(margin, model, max_calls=300_000)
    assert_right(result, pocket + plane, largest_error=0.5 / np.sqrt(300_000 * pocket))
    summary = result.modes.summary
    assert len(summary) == 2
    assert summary["weight"][0] == pytest.approx(pocket / (pocket + plane), abs=4 * summary["weight_mcse"][0])


def test_a_pocket_is_counted_where_the_margin_leads_to_no_failure():
    model, x = standard(3)
    result = estimate(pt.switch(abs(x + 1).max() < 0.1, -1, 1 + x[0] ** 2), model, max_calls=None)
    assert_right(result, (norm.cdf(1.1) - norm.cdf(0.9)) ** 3)


def test_specks_that_no_chart_can_cover_are_counted_as_by_plain_draws():
    model, x = standard(2)
    result = estimate(pt.switch((1e3 * x[1]) % 1 < 4e-4, -1, 5 - x[0]), model, max_calls=300_000)
    assert_right(result, 4e-4, largest_error=1.3 / np.sqrt(300_000 * 4e-4))


@pytest.mark.parametrize("costly", [False, True])
def test_any_three_of_many_inputs(costly):
    model, x = standard(24)
    third = black_box(lambda x: np.sort(x)[-3])(x) if costly else pt.sort(x)[-3]
    assert_right(estimate(2.9 - third, model, max_calls=80_000), stats.binom.sf(2, 24, norm.sf(2.9)))


def test_dozens_of_cliffs_beside_a_slope_that_leads_away_from_them():
    model, x = standard(36)
    margin = black_box(lambda x: -1.0 if x.min() < -4.7 else 5.2 - x.sum() / 6)(x)
    assert_right(estimate(margin, model), 36 * norm.sf(4.7) + norm.sf(5.2))


def test_more_components_than_there_is_room_for_design_points(monkeypatch):
    for module in ("design_points", "schedule"):
        monkeypatch.setattr(f"pymc_intrepid.reliability.{module}.MOST_DESIGN_POINTS", 10)
    model, x = standard(60)
    assert_right(estimate(5 - x.max(), model, max_calls=80_000), 60 * norm.sf(5))


def test_what_the_search_saw_and_no_proposal_reaches_is_warned_of_and_in_the_error(monkeypatch):
    one_side = Mixture([Chart(np.array([4.5, 0]), np.ones(2), 1000.0)], np.ones(1))

    def draw_one_side(stage):
        stage.pool = Pool([stage._draw(one_side, 5000)])

    monkeypatch.setattr(SecondStage, "_draw_aimed", draw_one_side)
    model, x = standard(2)
    with pytest.warns(UserWarning):
        result = estimate(4.5 - abs(x[0]), model)
    assert "did not reach" in " ".join(result.warnings)
    assert abs(np.log(result.probability / (2 * norm.sf(4.5)))) < 4 * result.relative_error


def test_histograms_give_the_density_of_their_draws():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((500, 3)) + np.array([2.5, 0, 0])
    for histograms in (few_widened(3), fit_histograms(points, np.full(500, 1 / 500), 500)):
        draws = next(histograms.draws([100_000], rng))
        weighted = np.exp(log_normal(draws) - histograms.log_density(draws)) * (draws[:, 0] > 3.1)
        assert weighted.mean() == pytest.approx(norm.sf(3.1), abs=4 * stats.sem(weighted))


@pytest.mark.parametrize("observed", [False, True], ids=["prior", "posterior"])
def test_failure_in_the_neck_of_a_centred_hierarchy(observed):
    data = np.array([-1.0, 0.3, 1.2, 0.1, 2.0, -0.4])
    with pm.Model() as model:
        log_scale = pm.Normal("log_scale", 0, 1.5)
        groups = pm.Normal("groups", pm.Normal("mean"), pt.exp(log_scale), shape=6)
        if observed:
            pm.Normal("y", groups, 1, observed=data)
    grid = np.linspace(-12, 6, 1800, endpoint=False) + 0.005
    masses = norm.pdf(grid, 0, 1.5)
    if observed:
        masses *= [stats.multivariate_normal.pdf(data, cov=1 + (1 + np.exp(2 * x)) * np.eye(6)) for x in grid]
    assert_right(estimate(log_scale + 6.5, model, max_calls=80_000), masses[grid < -6.5].sum() / masses.sum())


@pytest.mark.parametrize(
    "make",
    [
        lambda scale: pm.StudentT("groups", 4, sigma=scale, shape=8),
        lambda scale: pm.GaussianRandomWalk("groups", 0, scale, init_dist=pm.Normal.dist(), steps=8),
    ],
    ids=["heavy tails", "random walk"],
)
def test_a_neck_that_cannot_be_straightened_is_refused_by_name(make):
    with pm.Model() as model:
        make(scale := pm.HalfNormal("scale"))
    with pytest.raises(ValueError, match=r"neck of a funnel, where .*'groups'.*non-centred form"):
        estimate(scale - 1e-5, model, max_calls=80_000)
