import numpy as np
import pymc as pm
import pytest
from packaging.version import Version
from pymc.distributions import transforms

from pymc_intrepid import find_modes, gallery, log_evidence
from tests.analysis import traces
from tests.analysis.traces import root_draws, root_model, root_trace, trace_of


def assert_right(evidence, truth):
    assert abs(evidence.value - truth) < 4 * evidence.mcse < 0.15


def of_root(draws, **options):
    return log_evidence(trace_of({"x": draws}, **options), model=root_model(), random_seed=0)


def test_real_run():
    evidence = log_evidence(root_trace(), model=root_model(), random_seed=0)
    assert_right(evidence, traces.root_answer()[2])
    assert evidence.reliable
    assert "(reliable)" in repr(evidence)
    assert evidence == log_evidence(root_trace(), model=root_model(), random_seed=0)


@pytest.mark.parametrize("build", [gallery.gauss_circles, gallery.gauss_ring, lambda: gallery.squares(12)])
def test_hard_edges_and_very_many_modes(build):
    problem = build()
    evidence = log_evidence(trace_of(problem.exact_draws(2000, 0)), model=problem.model, random_seed=0)
    assert_right(evidence, problem.log_evidence)


def test_a_prior_alone_has_an_evidence_of_one():
    with pm.Model() as model:
        centre = pm.Normal("centre")
        pm.Normal("ordered", centre, shape=(2, 3), transform=transforms.ordered, initval=[[-1, 0, 1]] * 2)
        pm.VonMises("angle", 3.0, 0.5)
        pm.Dirichlet("shares", [1.0, 2.0, 3.0])
    rng = np.random.default_rng(0)
    centres = rng.normal(size=4000)
    draws = {
        "centre": centres,
        "ordered": np.sort(rng.normal(centres[:, None, None], 1, (4000, 2, 3))),
        "angle": rng.vonmises(3.0, 0.5, 4000),
        "shares": rng.dirichlet([1, 2, 3], 4000),
    }
    assert_right(log_evidence(trace_of(draws), model=model, random_seed=0), 0.0)


@pytest.mark.parametrize(
    ("declare", "cause"),
    [
        (lambda: pm.Flat("x", shape=2), "improper"),
        (lambda: pm.CAR("x", np.zeros(2), 1 - np.eye(2), 0.5, 1.0), "does not normalise"),
        (lambda: pm.Normal("x", [0, 1], transform=transforms.ordered, initval=[0, 1]), "different priors"),
        (lambda: pm.Normal("x", shape=2, transform=transforms.log, initval=[1, 1]), "leaves out part"),
        (lambda: pm.Normal("x", 0, 3, shape=2, transform=transforms.circular), "leaves out part"),
    ],
)
def test_priors_of_unknown_mass_are_refused(declare, cause):
    with pm.Model(), pytest.raises(ValueError, match=cause):
        declare()
        log_evidence(trace_of({"x": np.sort(np.random.default_rng(0).uniform(size=(200, 2)))}))


def test_lkj_priors_are_right_or_refused():
    with pm.Model():
        pm.LKJCholeskyCov("x", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2), compute_corr=False)
        rng = np.random.default_rng(0)
        (first, second), correlation = rng.exponential(size=(2, 2000)), 2 * rng.beta(2, 2, 2000) - 1
        factors = np.column_stack([first, second * correlation, second * np.sqrt(1 - correlation**2)])
        if Version(pm.__version__) >= Version("6.4"):
            assert_right(log_evidence(trace_of({"x": factors}), random_seed=0), 0.0)
        else:
            with pytest.raises(ValueError, match="does not normalise"):
                log_evidence(trace_of({"x": factors}))


def test_chains_that_never_crossed_are_not_reliable():
    draws = np.abs(root_draws()) * np.repeat([1, -1, -1, -1], 500)
    evidence = of_root(draws)
    assert "NOT reliable" in repr(evidence)
    assert "never crossed" in evidence._repr_html_()


@pytest.mark.parametrize("hint", [{"singletons": 1}, {"modes": 2}, {"scouts": None}])
def test_a_missed_mode_is_not_reliable(hint):
    evidence = of_root(np.abs(root_draws()), **hint)
    assert evidence.value < traces.root_answer()[2] - 0.3
    assert not evidence.reliable


@pytest.mark.parametrize(("max_calls", "words"), [(None, "where the trace has none"), (1000, "more modes")])
def test_draws_folded_into_one_mode_are_not_reliable(max_calls, words):
    """As sorting does to a mixture's. The sampler's stats are those of a sound run."""
    idata = trace_of({"x": np.abs(root_draws())}, modes=2)
    idata.sample_stats["intrepid_mode_scouts"].values[:, ::2] += 1
    (warning,) = log_evidence(idata, model=root_model(), max_calls=max_calls, random_seed=0).warnings
    assert words in warning and "sorted" in warning


def test_variables_gained_after_sampling_change_nothing():
    model = root_model.__wrapped__()
    with model:
        forecast = pm.Normal("forecast", model["x"], initval=1.0)
        pm.Deterministic("more", forecast + pm.Poisson("count", pm.math.exp(forecast)))
    evidence = log_evidence(root_trace(), model=model, random_seed=0)
    assert evidence == log_evidence(root_trace(), model=root_model(), random_seed=0)
    assert find_modes(root_trace(), model=model).summary.columns[4:].tolist() == ["x"]
    assert len(model.free_RVs) == 3
    with model, pytest.raises(ValueError, match=r"no draws of \['forecast'\]"):
        pm.Normal("later", forecast, observed=1.0)
        find_modes(root_trace())


def test_a_black_box_has_the_documented_caps_by_default():
    model, draws, truth = traces.black_box()
    traces.CountedPeaks.calls = 0
    assert len(find_modes(trace_of(draws), model=model, random_seed=0)) == 2
    assert traces.CountedPeaks.calls <= 2000
    traces.CountedPeaks.calls = 0
    evidence = log_evidence(trace_of(draws), model=model, random_seed=0)
    assert evidence.calls == traces.CountedPeaks.calls <= 8000 and evidence.reliable
    assert_right(evidence, truth)


def test_a_whole_trace_without_a_search_passes_the_second_look():
    assert of_root(root_draws(), scouts=None).reliable


def test_draws_from_another_density_are_not_reliable():
    draws = root_draws()
    evidence = of_root(3 * np.sign(draws) + 2.5 * (draws - 3 * np.sign(draws)))
    assert "do not follow" in evidence.warnings[0]


@pytest.mark.parametrize(("max_calls", "scouts"), [(100, 50), (2000, None), (6000, None)])
def test_max_calls_is_a_hard_cap(max_calls, scouts):
    model, draws, truth = traces.black_box()
    traces.CountedPeaks.calls = 0
    evidence = log_evidence(trace_of(draws, scouts=scouts), model=model, max_calls=max_calls, random_seed=0)
    assert evidence.calls == traces.CountedPeaks.calls <= max_calls
    assert abs(evidence.value - truth) < 4 * evidence.mcse
    if scouts is None:
        assert evidence.reliable == (max_calls > 5000)


def test_too_short_a_trace_is_refused():
    with pytest.raises(ValueError, match="at least 20 draws"):
        of_root(root_draws(40))


def test_one_selected_mode_is_not_the_models_evidence():
    selected = find_modes(root_trace(), model=root_model(), random_seed=0).select(1)
    evidence = log_evidence(selected, model=root_model(), random_seed=0)
    assert not evidence.reliable and any("only a selected mode" in warning for warning in evidence.warnings)
