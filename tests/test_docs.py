"""The manual's code runs, and gives the answers that its text promises."""

import re
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy.stats import gumbel_r, lognorm, norm

import pymc_intrepid as intrepid
from tests.invariance import bound, is_invariant, moved
from tests.models.sampling import assert_mean, pymc_in_python  # noqa: F401
from tests.problems import gaussians

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in (ROOT / "docs").glob("*.md"))]


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks_of(page):
    """Each is padded so that a traceback gives its line in the page."""
    text = text_of(page)
    found = re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in found]


def needs_a_cluster(block):
    return "SLURMCluster" in block


def assert_weights(modes, expected):
    summary = modes.summary
    assert len(summary) == len(expected)
    assert (summary["weight_mcse"] < 0.03).all()
    assert (abs(summary["weight"] - expected) < 4.5 * summary["weight_mcse"]).all()


def check_readme(modes, **_):
    assert_weights(modes, [0.7, 0.3])


def check_tutorial(modes, evidence, **_):
    """The true values are from a grid over the three log parameters."""
    assert_weights(modes, [0.631, 0.369])
    assert not modes.warnings and evidence.reliable
    assert abs(evidence.value + 4.988) < 4.5 * evidence.mcse + 0.001


def check_modes(modes, evidence, weighed, **_):
    assert_weights(weighed, intrepid.gallery.frame().probabilities)
    assert_weights(modes, intrepid.gallery.frame().probabilities)
    assert evidence.reliable


def check_api(problem, idata, **_):
    assert_mean(problem.regions(idata), problem.probabilities)


def check_models(split, shared, **_):
    for idata in (split, shared):
        assert_mean(idata.posterior["root"] > 0, 0.7, least_ess=50)


def check_costly_models(idata, **_):
    stats = idata.sample_stats
    assert 0 < stats["intrepid_calls"].sum() + stats["intrepid_tuning_calls"][:, -1].sum() <= 1000
    assert Path("run/checkpoint.zip").exists()
    grid, x = np.linspace(-3, 3, 6000), idata.posterior["x"].values
    density = norm.pdf(grid, 0.4) * norm.pdf(1.0, grid**2, 0.2)
    assert_mean(x[..., 0] > 0, density[grid > 0].sum() / density.sum(), least_ess=300)
    assert_mean(x[..., 1], (0.4 + 0.3 / 0.2**2) / (1 + 1 / 0.2**2), least_ess=300)
    np.testing.assert_allclose(idata.posterior["predicted"], x ** [2, 1])


def check_checkpoint_format(idata, positions, **_):
    np.testing.assert_allclose(np.exp(positions), idata.posterior["x"][0])


def check_failure_probability(failure, **_):
    truth = lognorm(0.08, scale=280).expect(gumbel_r(90, 13).sf, lb=100, ub=600)
    assert abs(failure.probability / truth - 1) < 4.5 * failure.relative_error < 0.5


def check_published_method(idata, **_):
    assert idata.sample_stats["intrepid_explore_accepted"].sum() > 0


def check_discrete(modes, **_):
    assert_weights(modes, [0.5, 0.5])
    assert sorted(modes.summary["change"]) == [8, 16]


def check_signals(periods, **_):
    assert_weights(periods, [1 / 3] * 3)
    assert sorted(periods.intervals["median"]) == pytest.approx([1 / 1.2, 1.25, 5], rel=0.01)


def check_hierarchies(positive, **_):
    assert float(positive.mean()) == pytest.approx(0.58, abs=0.02)


def check_symmetries(one, solutions, **_):
    assert one.posterior["mu"].mean(("chain", "draw")).values == pytest.approx([-4, 0, 5], abs=0.4)
    assert solutions.summary["copies"].tolist() == [6]
    assert str(solutions.symmetries) in (ROOT / "docs/symmetries.md").read_text()


def check_contributing(adapter, **_):
    centres, rng = [[-1.0, 0.0, 0.5], [1.0, 0.0, -0.5]], np.random.default_rng(0)
    start, fresh = (rng.normal(rng.choice(centres, count, p=[0.8, 0.2]), 0.3) for count in (1000, 20_000))
    move = bound(adapter.fixed, gaussians(centres, 0.3, [0.8, 0.2]))
    assert is_invariant(start, moved(move, start), fresh)


CHECKS = {
    "docs/contributing.md": check_contributing,
    "README.md": check_readme,
    "docs/api.md": check_api,
    "docs/checkpoint-format.md": check_checkpoint_format,
    "docs/costly-models.md": check_costly_models,
    "docs/discrete.md": check_discrete,
    "docs/hierarchies.md": check_hierarchies,
    "docs/signals.md": check_signals,
    "docs/failure-probability.md": check_failure_probability,
    "docs/models.md": check_models,
    "docs/modes.md": check_modes,
    "docs/published-method.md": check_published_method,
    "docs/symmetries.md": check_symmetries,
    "docs/tutorial.md": check_tutorial,
}


@pytest.fixture
def seeded(monkeypatch):
    """Where a page gives no seed or number of cores, neither chance nor the machine decides the test."""
    for module in (pm, intrepid):
        monkeypatch.setattr(module, "sample", partial(module.sample, random_seed=1, cores=1))
    for name in ("find_modes", "log_evidence", "weigh_modes", "failure_probability"):
        monkeypatch.setattr(intrepid, name, partial(getattr(intrepid, name), random_seed=1))


@pytest.mark.parametrize("page", sorted({*CHECKS, *filter(blocks_of, PAGES)}))
def test_a_pages_code_gives_what_it_promises(page, seeded, tmp_path, monkeypatch):
    assert page in CHECKS, "Add to CHECKS what this page's code should give."
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks_of(page):
        code = compile(block, ROOT / page, "exec")
        if not needs_a_cluster(block):
            exec(code, namespace)
    plt.close("all")
    CHECKS[page](**namespace)


def test_only_the_slurm_block_is_skipped():
    skipped = [page for page in PAGES for block in blocks_of(page) if needs_a_cluster(block)]
    assert skipped == ["docs/costly-models.md"]


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    linked = set(re.findall(r"\]\((?!https?:)([^)#]+)", text_of("README.md")))
    assert {path for path in linked if not (ROOT / path).exists()} == set()
    assert set(PAGES) - linked == {"README.md", "docs/index.md"}
