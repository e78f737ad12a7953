"""Each argument of the step has its effect in each kind of run. `test_step.py` has those that PyMC defines."""

import numpy as np
import pymc as pm
import pytest

import pymc_intrepid as intrepid
from pymc_intrepid.kernels.contours import BOX
from pymc_intrepid.kernels.explore import ANCHOR, UNIT, UPPER
from pymc_intrepid.kernels.loop import EXPLORE
from pymc_intrepid.kernels.radial import POWER
from pymc_intrepid.kernels.sphere import VON_MISES
from pymc_intrepid.sampler.moves.blocks.scouting import BlockScouts
from pymc_intrepid.sampler.moves.charts import BoundCharts
from pymc_intrepid.sampler.search.search import Search
from pymc_intrepid.sampler.trials import Trials
from tests.models import features as f
from tests.models.sampling import pymc_in_python  # noqa: F401

KINDS = {
    "charts": (f.gradient,),
    "one copy": (f.symmetry,),
    "blocks": (f.blocks,),
    "blocks and shared coordinates": (f.series, f.gradient),
    "integers": (f.integers,),
    "emulated": (f.emulator,),
    "beside another step": (f.other_steps,),
}
every_kind = pytest.mark.parametrize("features", KINDS.values(), ids=KINDS)


def run(features, monkeypatch, **settings):
    with pm.Model():
        for feature in features:
            feature()
        return f.run(features, monkeypatch, draws=128, **settings)


def spy(monkeypatch, owner, name, note):
    """A list that gets `note` of the arguments of each call."""
    notes, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: notes.append(note(*given)) or method(*given))
    return notes


def exploration_counts(idata):
    return int(idata.sample_stats["intrepid_explore_proposed"].sum())


@every_kind
def test_beta_and_transitions_set_the_number_of_exploration_moves(features, monkeypatch):
    idata, step, chain = run(features, monkeypatch, beta=0.4, transitions=7)
    assert chain.kernel.pace == 7 and all(f.is_used(x, chain.kernel, step._setup.density) for x in features)
    # Shared coordinates have up to four transitions of their own in each. An emulated path has 30 steps for 32 draws.
    expected = 0.4 * 7 * 128
    assert 0.9 * expected - 4 * expected**0.5 < exploration_counts(idata) < (1 + 4) * expected
    assert exploration_counts(run(features, monkeypatch, beta=0.0)[0]) == 0


@every_kind
def test_every_exploration_move_has_the_users_parent_anchor_contours_and_proposals(features, monkeypatch):
    bound = spy(
        monkeypatch, BoundCharts, "__init__", lambda _, plan, context: (plan, context.problem.exploration)
    )
    settings = {
        "parent": intrepid.UniformParent(-9.0, 9.0),
        "anchor": 0.25,
        "contours": "uniform",
        "angular": intrepid.VonMisesAngles(3.0),
        "radial": intrepid.PowerRadial(1.5, 2.0),
    }
    assert exploration_counts(run(features, monkeypatch, **settings)[0]) > 0
    explorations = [exploration for plan, exploration in bound if plan.shares[EXPLORE]]
    assert explorations
    for exploration in explorations:
        table = exploration.table
        assert (table[ANCHOR] == 0.25).all() and np.allclose(0.25 + table[UNIT] * table[UPPER], 9.0)
        assert (exploration.contours, exploration.angular, exploration.radial) == (BOX, VON_MISES, POWER)
        assert (exploration.angular_spread, exploration.radial_power) == (3.0, 1.5)


@every_kind
def test_scouts_set_the_size_of_every_search(features, monkeypatch):
    charts = spy(monkeypatch, Search, "scout", lambda search, problem, hints, effort, rng: effort.scouts)
    blocks = spy(monkeypatch, BlockScouts, "search", lambda scouts, position, count, *_: count)
    replicas = spy(monkeypatch, Trials, "outcome", lambda trials, *_: len(trials.tuning.states))
    run(features, monkeypatch, scouts=72)
    assert charts or replicas
    assert set(charts) <= {72} and set(replicas) <= {72 // 8} and (not blocks or 72 in blocks)


def test_the_published_chain_refuses_scouts_since_it_makes_no_search():
    with pm.Model(), pytest.raises(TypeError, match="takes no `scouts`"):
        intrepid.IntrepidMetropolis.published([pm.Normal("x")], scouts=72)
