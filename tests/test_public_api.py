"""What programs may rely on. Add to these lists; a change or a removal breaks someone's code."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from pymc.step_methods.arraystep import ArrayStepShared

import pymc_intrepid as intrepid
from pymc_intrepid import IntrepidMetropolis, gallery
from tests.models.sampling import pymc_in_python, sample  # noqa: F401

SIGNATURES = {
    "IntrepidMetropolis": (
        "(vars=None, *, beta=0.1, parent=None, anchor=None, contours='auto', angular=None, radial=None, "
        "transitions=None, scouts=None, model=None, initial_point=None, compile_kwargs=None, blocked=True, "
        "rng=None)"
    ),
    "find_modes": "(idata, *, model=None, var_names=None, depth=3.0, max_calls=None, random_seed=None)",
    "log_evidence": "(idata, *, model=None, max_calls=None, random_seed=None)",
    "weigh_modes": "(idata, *, model=None, max_calls=None, random_seed=None)",
    "compare_evidence": "(results)",
    "relabel": "(idata, *, model=None, max_calls=None)",
    "sample": (
        "(draws=None, *, tune=None, chains=4, cores=None, step=None, max_calls=None, checkpoint=None, "
        "executor=None, initvals=None, random_seed=None, progressbar=True, model=None, emulate=True, "
        "mp_ctx=None, "
        "**keywords)"
    ),
    "read_draws": "(checkpoint, *, model=None, idata_kwargs=None)",
    "read_calls": "(checkpoint)",
    "black_box": "(function=None, *, shape=(), vectorized=False, retries=0)",
    "failure_probability": (
        "(margin, *, model=None, target_relative_error=0.1, max_calls=None, checkpoint=None, executor=None, "
        "random_seed=None, progressbar=True, cores=None, emulate=True, mp_ctx=None)"
    ),
    "NormalParent": "(mu=0.0, sigma=1.0)",
    "UniformParent": "(lower, upper)",
    "UniformDirection": "()",
    "UniformAngles": "()",
    "TruncatedNormalAngles": "(sigma=π/2)",
    "VonMisesAngles": "(kappa=1.0)",
    "LogNormalRadial": "(sigma=1.0)",
    "UniformRadial": "(gamma0=2.0)",
    "PowerRadial": "(k, gamma0=2.0)",
    "DirectionalRadial": "(sigma)",
}
PUBLISHED = "(vars=None, *, scale=1.0, transitions=1, **options)"

SHAPES = [f"{a}_{b}" for a in ("gauss", "gumbel", "rosenbrock") for b in ("ring", "planes", "circles")]
PLAIN = ["aliasing", "eggbox", "factor_20", "flip_flop", "mixture_3", "sensors", "sharp_tone"]
SMALL_BASINS = ["chirp", "gaussians_40", "long_baseline", "many_well", "needle_12", "students_10"]
STRUCTURED = ["growth", "ideal_points", "mixture_8", "population_flip_flop", "signed_groups"]
DISCRETE = ["change_point", "latent_labels", "magnet", "spike_and_slab", "which_curve"]
COSTLY = ["eight_storeys", "simulated_flip_flop", "simulated_frame"]
FAILURES = ["four_branch", "linear", "ring", "two_sided"]
BUILDERS = dict.fromkeys(
    [*SHAPES, *PLAIN, *SMALL_BASINS, *STRUCTURED, *DISCRETE, *COSTLY, *FAILURES], "()"
) | {
    "eight_schools": "(*, centred=False)",
    "frame": "(*, transformed=True)",
    "frames": "(count=20)",
    "planes": "(dimension=50)",
    "rotated": "(dimension=60)",
    "squares": "(dimension=20)",
    "two_bananas": "(dimension=20)",
    "two_gaussians": "(dimension=40)",
}
COLLECTIONS = {
    "SUITE": [*SHAPES, *PLAIN, "eight_schools", "frame", "planes_50", "squares_20", "two_gaussians_40"],
    "FRONTIER": [
        "eight_schools_centred",
        "rotated_60",
        "squares_100",
        "two_bananas_20",
        "two_gaussians_200",
        "two_gaussians_1000",
    ],
    "SMALL_BASINS": SMALL_BASINS,
    "STRUCTURED": [*STRUCTURED, "frames"],
    "DISCRETE": DISCRETE,
    "COSTLY": COSTLY,
    "RARE_FAILURES": FAILURES,
}

STATS = {
    "intrepid_calls": np.int64,
    "intrepid_logp": np.float64,
    "intrepid_explore_proposed": np.int64,
    "intrepid_explore_accepted": np.int64,
    "intrepid_local_proposed": np.int64,
    "intrepid_local_accepted": np.int64,
    "intrepid_jump_proposed": np.int64,
    "intrepid_jump_accepted": np.int64,
    "intrepid_tuning_calls": np.int64,
    "intrepid_search_modes": np.int64,
    "intrepid_search_singletons": np.int64,
    "intrepid_search_cut_short": np.int64,
    "intrepid_search_basin": np.float64,
    "intrepid_mode_scouts": np.int64,
    "diverging": np.bool_,
}

LABELLED = [
    "intervals",
    "select(mode)",
    "plot(var_names=None, *, ax=None)",
    "plot_marginals(var_names=None, *, ax=None)",
]
MEMBERS = {
    "modes": {
        "summary",
        "labels",
        "search",
        "symmetries",
        "warnings",
        "calls",
        *LABELLED,
    },
    "evidence": {"value", "mcse", "reliable", "warnings", "calls"},
    "failure": {
        "probability",
        "relative_error",
        "reliability_index",
        "is_upper_bound",
        "confidence",
        "idata",
        "modes",
        "levels",
        "exceedance",
        "sensitivity",
        "warnings",
        "calls",
        "plot(ax=None)",
    },
    "failure_modes": {"summary", "labels", *LABELLED},
    "problem": {
        "name",
        "model",
        "probabilities",
        "mode_count",
        "log_evidence",
        "means",
        "variances",
        "has_exact_draws",
        "exact_draws(n, random_seed=None)",
        "regions(posterior)",
        "weight_error(posterior, weights=None)",
        "region_ess(posterior)",
    },
    "rare_failure": {"name", "model", "margin", "probability"},
}


def signature_of(function):
    """Without annotations and private keywords, as the manual writes it."""
    is_class = inspect.isclass(function)
    parameters = list(inspect.signature(function.__init__ if is_class else function).parameters.values())
    public = [x.replace(annotation=x.empty) for x in parameters[is_class:] if not x.name.startswith("_")]
    return str(inspect.Signature(public)).replace(str(np.pi / 2), "π/2")


def members_of(result):
    members = {name: getattr(result, name) for name in dir(result) if not name.startswith("_")}
    return {name + (signature_of(x) if inspect.ismethod(x) else "") for name, x in members.items()}


@pytest.fixture(scope="module")
def results():
    problem, rare = gallery.frame(), gallery.four_branch()
    idata = sample(problem.model)
    failure = intrepid.failure_probability(rare.margin, model=rare.model, random_seed=1, progressbar=False)
    return {
        "idata": idata,
        "modes": intrepid.find_modes(idata, model=problem.model, random_seed=1),
        "evidence": intrepid.log_evidence(idata, model=problem.model, random_seed=1),
        "failure": failure,
        "failure_modes": failure.modes,
        "problem": problem,
        "rare_failure": rare,
    }


def test_the_package_exports_just_these_names():
    assert set(intrepid.__all__) == {*SIGNATURES, "CheckpointError", "gallery"}
    visible = {name for name, x in vars(intrepid).items() if name[0] != "_" and not inspect.ismodule(x)}
    assert visible | {"gallery"} == set(intrepid.__all__)
    assert issubclass(intrepid.CheckpointError, ValueError)
    assert isinstance(intrepid.__version__, str)


def test_arguments_and_defaults():
    assert {name: signature_of(getattr(intrepid, name)) for name in SIGNATURES} == SIGNATURES
    assert signature_of(IntrepidMetropolis.published) == PUBLISHED


def test_the_step_adds_only_published_to_pymcs_hooks():
    hooks = {*dir(ArrayStepShared), "set_rng", "setup_chain", "default_blocked", "name"}
    assert issubclass(IntrepidMetropolis, ArrayStepShared)
    assert {name for name in dir(IntrepidMetropolis) if name[0] != "_"} - hooks == {"published"}


def test_the_gallery():
    assert set(gallery.__all__) == {*BUILDERS, *COLLECTIONS, "Problem", "RareFailure"}
    assert {name: signature_of(getattr(gallery, name)) for name in BUILDERS} == BUILDERS
    for name, keys in COLLECTIONS.items():
        assert set(keys) <= set(getattr(gallery, name))


@pytest.mark.parametrize("driver", ["pm.sample", "intrepid.sample"])
def test_sample_stats(driver, results):
    idata = results["idata"]
    if driver == "intrepid.sample":
        model = results["problem"].model
        idata = intrepid.sample(20, chains=1, cores=1, model=model, random_seed=1, progressbar=False)
    stats = idata.sample_stats.data_vars
    saved = {"intrepid_warnings": np.int64} if driver == "pm.sample" else {}
    assert {name: stat.dtype for name, stat in stats.items()} == STATS | saved
    assert {stat.dims for stat in stats.values()} == {("chain", "draw")}


@pytest.mark.parametrize("name", MEMBERS)
def test_members_of_results(name, results):
    assert members_of(results[name]) == MEMBERS[name]


def test_the_tables_of_modes(results):
    modes = results["modes"]
    assert len(modes) == 2 and modes.summary.index.name == "mode"
    assert list(modes.summary) == ["weight", "weight_mcse", "crossings", "chains", "x[0]", "x[1]"]
    assert list(modes.search) == ["modes", "singletons", "cut_short", "fewest_scouts", "tuning_calls"]
    assert modes.labels.dims == ("chain", "draw")


def test_the_tables_of_a_failure(results):
    failure = results["failure"]
    assert len(failure.modes) == 4
    assert list(failure.modes.summary) == ["weight", "weight_mcse", "probability", "distance", "x[0]", "x[1]"]
    assert list(failure.levels) == list(failure.exceedance) == ["threshold", "probability", "relative_error"]
    assert list(failure.idata.sample_stats.data_vars) == ["margin"]
    assert failure.idata.posterior.attrs["effective_draws"] > 0


def test_the_manual_lists_it_all():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    page = re.sub(r"\s+", " ", page).replace('"', "'")
    expected = [name + signature for name, signature in (SIGNATURES | BUILDERS).items()]
    expected += [f"IntrepidMetropolis.published{PUBLISHED}"]
    expected += [f"`{name}`" for name in (*STATS, *COLLECTIONS, "CheckpointError", "Problem", "RareFailure")]
    expected += [f"`.{member}`" for members in MEMBERS.values() for member in members]
    assert [text for text in expected if text not in page] == []
