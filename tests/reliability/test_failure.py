"""Answers against closed forms. A run that warns when it should not fails its test."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from examples.benchmarks.engineering import ENGINEERING
from pymc_intrepid import black_box, gallery
from pymc_intrepid.approximation.importance import Weights
from pymc_intrepid.model.density import Density
from pymc_intrepid.reliability.inputs import Inputs
from pymc_intrepid.reliability.normal_space import NormalSpace
from pymc_intrepid.reliability.schedule import Schedule
from tests.reliability.systems import assert_right, estimate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
norm = stats.norm


@pytest.fixture(scope="module")
def plane():
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
    return model, x


@pytest.mark.parametrize(
    ("name", "distances"),
    [
        ("four_branch", [3, 3, 3.5, 3.5]),
        ("ring", [4]),
        ("two_sided", [4.5, 4.8]),
        ("linear", [5]),
    ],
)
def test_the_gallery(name, distances):
    problem = gallery.RARE_FAILURES[name]()
    result = estimate(problem.margin, problem.model, max_calls=50_000)
    assert_right(result, problem.probability)
    summary = result.modes.summary
    np.testing.assert_allclose(summary["distance"], distances, atol=0.03)
    if name == "two_sided":
        assert abs(summary["weight"][0] - 0.8107) < 4 * summary["weight_mcse"][0]
        np.testing.assert_allclose(summary.iloc[1, 4:], -4.8 / np.sqrt(50), atol=0.01)


@pytest.mark.parametrize(("name", "modes"), [("mooring", 12), ("corrosion", 1), ("shaft", 2), ("snap", 2)])
def test_skewed_and_heavy_tailed_inputs(name, modes):
    problem = ENGINEERING[name]()
    result = estimate(problem.margin, problem.model)
    assert_right(result, problem.probability)
    assert len(result.modes) == modes


def test_no_bias_and_an_honest_error_over_seeds():
    problem = gallery.RARE_FAILURES["four_branch"]()
    results = [
        estimate(problem.margin, problem.model, random_seed=seed, max_calls=30_000) for seed in range(25)
    ]
    ratios = np.array([result.probability / problem.probability for result in results])
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)
    assert 1 / 1.5 < np.mean([result.relative_error for result in results]) / ratios.std() < 1.5
    assert {len(result.modes) for result in results} == {4}


def test_under_a_posterior():
    with pm.Model() as model:
        x = pm.Normal("x", shape=3)
        pm.Normal("y", x.sum(), 0.5, observed=[1.0, 1.4])
    variance = 1 / (1 / 3 + 8)
    result = estimate(3 - x.sum(), model, target_relative_error=0.01)
    assert_right(result, norm(9.6 * variance, np.sqrt(variance)).sf(3), largest_error=0.015)
    np.testing.assert_allclose(result.modes.summary.iloc[0, 4:], 1.0, atol=0.1)


def test_draws_of_the_inputs_are_exact_where_the_map_misses_by_more_than_its_bound(plane):
    inputs = Inputs(Density(plane[0]), 0, 0)
    shift = np.eye(inputs.dimension)[0]
    inputs.space = NormalSpace(0.5 * shift + (1 + 0.3 * shift) * inputs.space.quantiles)
    first = inputs.draws(20_000, np.random.default_rng(0), 0)[:, 0]
    assert abs(first.mean()) < 4 * first.std() / np.sqrt(az.ess(first[None], method="mean"))


def test_the_error_includes_the_normalisers(plane, monkeypatch):
    model, x = plane
    mapped = Inputs._map_independent

    def unsure(self, rng):
        found, self.normaliser_error = mapped(self, rng), 0.06
        return found

    exact = estimate(4 - x[0], model)
    monkeypatch.setattr(Inputs, "_map_independent", unsure)
    assert estimate(4 - x[0], model).relative_error == pytest.approx(
        np.hypot(exact.relative_error, 0.06), 1e-3
    )


def test_dependent_inputs():
    problem = ENGINEERING["levee"]()
    assert_right(estimate(problem.margin, problem.model), problem.probability)


def test_an_ordered_prior_is_normalised():
    with pm.Model() as model:
        x = pm.Normal("x", shape=3, transform=pm.distributions.transforms.ordered, initval=[-1, 0, 1])
    assert_right(estimate(x[0] + 4, model), 1 - norm.cdf(4) ** 3)


def test_a_circular_input_has_one_period_and_no_seam():
    with pm.Model() as model:
        angle = pm.VonMises("angle", 0, 5)
    result = estimate(2.8 - abs(angle), model)
    assert_right(result, 2 * stats.vonmises(5).cdf(-2.8))
    assert len(result.modes) == 1


@pytest.mark.parametrize("shape", [0.5, 1.5])
@pytest.mark.parametrize("bound", [0.0, 100.0])
def test_failure_at_the_bound_of_a_prior_with_no_transform(shape, bound):
    with pm.Model() as model:
        x = pm.CustomDist("x", dist=lambda size: bound + pm.Gamma.dist(shape, 1, size=size))
    result = estimate(x - bound - 1e-5, model, max_calls=15_000)
    assert_right(result, stats.gamma(shape).cdf(1e-5))


def test_each_of_dozens_of_components_is_found():
    with pm.Model() as model:
        x = pm.Normal("x", shape=60)
    result = estimate(5 - x.max(), model, target_relative_error=0.05)
    assert_right(result, 60 * norm.sf(5))
    assert len(result.modes) == 60


@pytest.mark.parametrize(("index", "heavy"), [(0.4, False), (1.0, True)])
def test_a_heavy_tail_is_seen_though_no_single_weight_stands_out(index, heavy):
    count = 20_000
    logs = np.minimum(index * np.random.default_rng(0).standard_exponential(count), 8.0)
    assert Weights(logs).normalised.max() < 0.05
    assert Weights(logs).heavy_tailed == heavy


def test_a_constraint_that_acts_only_in_the_tail():
    with pm.Model() as model:
        x, y = pm.Normal("x"), pm.Normal("y", 5, 1)
        pm.Potential("order", pt.switch(x < y, 0, -np.inf))
    grid = np.linspace(6, 10, 4001)
    truth = np.trapezoid(norm.pdf(grid) * norm.sf(grid - 5), grid) / norm.cdf(5 / np.sqrt(2))
    assert_right(estimate(6 - x, model), truth)


@pytest.mark.parametrize(
    ("margin", "truth"),
    [
        (lambda x: 0.5 - x[0], norm.sf(0.5)),
        (lambda x: -1.5 - x[0], norm.sf(-1.5)),
        (lambda x: pt.switch(x[0] > 4, -1, 1), norm.sf(4)),
        (lambda x: 4 - pt.floor(x[0]), norm.sf(4)),
        (lambda x: pt.clip(4 - x[0], 0, 1), norm.sf(4)),
        (lambda x: pt.switch(x[0] > 4, -np.inf, np.inf), norm.sf(4)),
        (lambda x: 1e-30 * (4 - x[0]), norm.sf(4)),
        (lambda x: 4e18 - 1e18 * x[0], norm.sf(4)),
        (lambda x: ((x - 2.5) ** 2).sum() - 0.09, stats.ncx2(2, 12.5).cdf(0.09)),
    ],
    ids=["often", "mostly", "binary", "stairs", "clipped", "infinite", "tiny", "huge", "island"],
)
def test_awkward_margins(plane, margin, truth):
    model, x = plane
    assert_right(estimate(margin(x), model), truth)


def test_a_margin_that_always_fails(plane):
    model, x = plane
    result = estimate(-1 - x[0] ** 2, model)
    assert (result.probability, result.reliability_index) == (1, -np.inf)


@pytest.mark.parametrize(
    ("margin", "truth", "at_most"),
    [
        (lambda x: 1 + x[0] ** 2, 0.0, 1e-3),
        (lambda x: pt.switch(x[0] > 9, -1, 1), norm.sf(9), 1e-2),
        (lambda x: 9 - x[0], norm.sf(9), 1e-5),
    ],
    ids=["never", "flat", "too rare"],
)
def test_no_failure_gives_an_upper_bound(plane, margin, truth, at_most):
    model, x = plane
    with pytest.warns(UserWarning, match="upper bound, with 95% confidence"):
        result = estimate(margin(x), model, max_calls=8000)
    assert result.is_upper_bound and result.confidence == 0.95
    assert truth < result.probability < at_most
    assert result.idata is None and result.calls <= 8000
    assert "below" in repr(result) and result.plot().get_yscale() == "log"


def test_a_common_nan_is_refused_with_its_place(plane):
    model, x = plane
    with pytest.raises(ValueError, match=r"NaN at \d+ of the first 600 draws of the inputs, such as x = \[-"):
        estimate(pt.sqrt(x[0] + 1), model)


def test_a_rare_nan_counts_as_failure_and_its_share_is_given(plane):
    model, x = plane
    with pytest.warns(UserWarning, match=r"NaN in [45]\d\.\d% of what was counted"):
        result = estimate(4.5 - x[0] + pt.switch(x[1] > 4.5, np.nan, 0), model)
    assert_right(result, 2 * norm.sf(4.5))


def test_the_final_sample_can_come_from_the_levels(plane, monkeypatch):
    model, x = plane
    monkeypatch.setattr(Schedule, "_levels_do_better", lambda *_: True)
    result = estimate(black_box(lambda x: 3.5 - abs(x[0]))(x), model, max_calls=30_000)
    assert "(levels)" in repr(result)
    assert_right(result, 2 * norm.sf(3.5))
    assert (np.abs(result.modes.summary["weight"] - 0.5) < 4 * result.modes.summary["weight_mcse"]).all()


@pytest.mark.parametrize(
    ("margin", "settings", "error", "message"),
    [
        (lambda x: 3 - x, {}, ValueError, "must be a scalar"),
        (lambda x: pt.as_tensor(1.0), {}, ValueError, "depends on none of this model's free variables"),
        (lambda x: pm.Normal.dist(), {}, ValueError, "depends on none"),
        (lambda x: x[0] + pm.Normal.dist(), {}, ValueError, "is random at a fixed point"),
        (lambda x: x[0] > 3, {}, TypeError, "is a condition"),
        (lambda x: np.sum, {}, TypeError, "PyTensor expression"),
        (lambda x: x[0], {"max_calls": 10, "emulate": True}, ValueError, "at least 100"),
        (lambda x: x[0], {"max_calls": 500, "emulate": False}, ValueError, "at least 1,000"),
        (lambda x: x[0], {"max_calls": "many"}, TypeError, "whole number"),
        (lambda x: x[0], {"target_relative_error": 10}, ValueError, "between 0 and 1"),
        (lambda x: x[0], {"target_relative_error": 1e-200}, ValueError, "finer than a float.*such as 0.01"),
        (lambda x: x[0], {"executor": 4}, TypeError, "Executor"),
    ],
)
def test_bad_arguments_are_refused(plane, margin, settings, error, message):
    model, x = plane
    with pytest.raises(error, match=message):
        estimate(margin(x), model, **settings)


def spike_and_slab():
    return pm.Mixture("odd", [0.9, 0.1], [pm.DiracDelta.dist(0.0), pm.Normal.dist()])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pm.Flat("odd"), "'odd' is improper"),
        (lambda: pm.Poisson("odd", 3), "'odd' is discrete"),
        (lambda: pm.Censored("odd", pm.Normal.dist(), 0, None), "'odd' gives a single value"),
        (lambda: pm.HurdleGamma("odd", 0.1, 2, 1, default_transform=None), "'odd' gives a single value"),
        (spike_and_slab, "'odd' gives a single value"),
        (
            lambda: pm.CustomDist("odd", dist=lambda size: pm.Normal.dist(size=size).clip(0, 9)),
            "single value",
        ),
    ],
)
def test_improper_and_discrete_inputs_are_refused_by_name(make, message):
    with pm.Model() as model:
        margin = pm.Normal("x") + make()
    with pytest.raises(ValueError, match=message):
        estimate(margin, model)
