"""The moves within and between copies are exact, on a target whose prior breaks the symmetry."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from pymc_intrepid.base.charts import Chart, Marginals
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.sampler.kernel import Context, State
from pymc_intrepid.sampler.mixing import modes_at
from pymc_intrepid.sampler.moves.aligned import AlignedMoves, BoundAligned
from pymc_intrepid.sampler.moves.symmetries import SymmetryMoves
from pymc_intrepid.sampler.plan import Plan, shares_of
from pymc_intrepid.symmetry.alignment import References
from pymc_intrepid.symmetry.candidates import NEGATION, PERMUTATION, Candidate
from tests.invariance import FALSE_ALARM, is_invariant, moved
from tests.problems import draws_of, gaussians, tuned
from tests.symmetry.spaces import space_of

# The likelihood has a Gaussian at each order of three labels and each sign of a fourth coordinate. They overlap.
PEAK, WIDTH, PRIOR_MEAN = np.array([-0.9, 0, 0.9, 0.7]), 0.6, np.array([-0.45, 0, 0.45, 0.4])
PEAKS = np.array([[*order, sign * PEAK[3]] for order in permutations(PEAK[:3]) for sign in (1, -1)])
# Times a normal prior of the same width, each Gaussian moves halfway to its mean.
CENTRES, SPREAD = np.round((PEAKS + PRIOR_MEAN) / 2, 3), round(WIDTH / np.sqrt(2), 3)
WEIGHTS = np.round(softmax(-np.square(PEAKS - PRIOR_MEAN).sum(axis=1) / (4 * WIDTH**2)) + 0.001, 3)
SPACE = space_of(mu=(3,), sign=())
REFERENCES = References(-PEAK[None], np.array([[0.4, 0.5, 0.6, 0.5]]))


def new_context(**settings):
    problem = replace(gaussians(CENTRES, SPREAD, WEIGHTS), space=SPACE)
    return Context(problem, State(np.zeros(4), np.nan, new_stream(1)), **settings)


def exact_draws(count, rng):
    return rng.normal(CENTRES[rng.choice(len(CENTRES), count, p=WEIGHTS / WEIGHTS.sum())], SPREAD)


def keeps_the_target(move, moves, count):
    """Each start is an exact draw. Pairing it with its end shows a drift that the two samples alone would hide."""
    rng, problem = np.random.default_rng(1), moves.problem
    start, fresh = exact_draws(count, rng), exact_draws(20_000, rng)
    points = map(moves.point_at, start, problem(start))
    end = np.array([move(point).position for point in points])
    # A bias within each copy shows best in what all the copies share.
    before, after = (np.column_stack([x, np.diff(np.sort(x[:, :3])), np.abs(x[:, 3])]) for x in (start, end))
    drift = stats.ttest_rel(before, after).pvalue
    if moves.plan.modes.any():
        modes = [modes_at(moves.plan, moves.align.aligned(x)) for x in (start, end)]
        drift = np.append(
            drift, stats.binomtest(np.sum(modes[0] < modes[1]), max(1, np.sum(modes[0] != modes[1]))).pvalue
        )
    return is_invariant(start, end, fresh) and drift.min() * drift.size > FALSE_ALARM


class TakesEveryCopy(BoundAligned):
    def move_by(self, point, step, rng):
        return self._point_of(replace(point.frame, element=step.after(point.frame.element)))


class TrustsTheAlignedCopy(BoundAligned):
    def move_within_copy(self, point, transitions, rng):
        aligned, logp = self._run(point.frame.aligned, point.frame.logp, transitions, rng)
        proposal = self._point_of(replace(point.frame, aligned=aligned, logp=logp))
        return proposal if self.is_aligned(aligned) else point


class LeavesItsCopy(BoundAligned):
    def is_aligned(self, position):
        return True


def poorly_charted(kind, *, exact=False):
    """The lightest copy is the aligned one, so its density is a poor guide to the others'."""
    mu, sign = SPACE.variables
    symmetries = [
        replace(Candidate(PERMUTATION, [(mu, (0,))], (0, 1)).symmetry(range(3)), exact=exact),
        replace(Candidate(NEGATION, [(sign, ())], (0,)).symmetry([0]), exact=False),
    ]
    chart = Chart(np.array([0.3, -0.3, -0.3, -0.2]), np.full(4, 0.5), 8.0)
    marginals = Marginals(np.array([0, 3]), np.array([0, 1, 2]), np.zeros(2), np.ones(2), np.ones(2))
    plan = replace(Plan.within(chart, shares_of(sweep=2, independent=4, coordinate=1)), marginals=marginals)
    return kind(AlignedMoves(plan, symmetries, REFERENCES, parts=2), new_context())


@pytest.mark.parametrize(
    ("kind", "invariant"), [(BoundAligned, True), (TrustsTheAlignedCopy, False), (LeavesItsCopy, False)]
)
def test_a_move_within_a_copy_preserves_the_target(kind, invariant):
    moves, rng = poorly_charted(kind), np.random.default_rng(2)

    def move(point):
        for _ in range(4):
            point = moves.move_within_copy(point, 1, rng)
        return point

    assert keeps_the_target(move, moves, 1200) == invariant


@pytest.mark.parametrize(
    ("kind", "taken_for_exact", "invariant"),
    [(BoundAligned, False, True), (BoundAligned, True, True), (TakesEveryCopy, False, False)],
)
def test_a_whole_draw_preserves_the_target(kind, taken_for_exact, invariant):
    moves = poorly_charted(kind, exact=taken_for_exact)
    assert keeps_the_target(lambda point: moves.draw(point, 4), moves, 600) == invariant


class ForgetsTheElement(BoundAligned):
    def log_chance(self, element):
        return 0.0


class ForgetsTheCharts(BoundAligned):
    def _redrawn(self, position):
        return super()._redrawn(position)[0], 0.0

    def _transported(self, position, rng):
        return super()._transported(position, rng)[0], 0.0


def in_two_modes(kind):
    """The charts overlap and differ in width and weight, so each factor of a jump's correction matters."""
    moves = poorly_charted(kind)
    charts = [
        Chart(np.array([0.3, 0.0, -0.3, -0.2]), np.full(4, 0.3), 8.0),
        Chart(np.array([0.7, -0.1, -0.6, -0.7]), np.full(4, 0.5), 8.0),
        Chart(np.array([0.2, -0.3, -0.7, -0.4]), np.full(4, 0.4), 8.0),
    ]
    plan = Plan.over(charts, np.array([3.0, 1.0, 2.0]), np.array([0, 1, 1]), moves.plan.shares)
    return kind(AlignedMoves(plan, moves.broken, REFERENCES, parts=1), new_context())


@pytest.mark.parametrize("transport", [False, True])
@pytest.mark.parametrize(
    ("kind", "invariant"), [(BoundAligned, True), (ForgetsTheElement, False), (ForgetsTheCharts, False)]
)
def test_a_jump_to_another_copy_of_another_mode_preserves_the_target(kind, invariant, transport):
    moves, rng = in_two_modes(kind), np.random.default_rng(2)

    def move(point):
        for _ in range(8):
            point = moves.jump(point, rng, transport=transport)
        return point

    assert keeps_the_target(move, moves, 1200) == invariant


class LeavesItsMode(BoundAligned):
    def move_within_mode(self, point, transitions, rng):
        mode = BoundAligned._mode_at(self, point.frame.aligned)
        self._mode_at = lambda position: mode
        return super().move_within_mode(point, transitions, rng)


@pytest.mark.parametrize(("kind", "invariant"), [(BoundAligned, True), (LeavesItsMode, False)])
def test_a_move_within_a_mode_preserves_the_target(kind, invariant):
    """One mode's steps are short, so it would trap what the other's long steps bring in."""
    moves, rng = in_two_modes(kind), np.random.default_rng(2)
    moves.plan = replace(moves.plan, shares=shares_of(sweep=1))
    moves.plan.proposal_scales[0] = 0.01

    def move(point):
        for _ in range(12):
            point = moves.move_within_mode(point, 1, rng)
        return point

    assert keeps_the_target(move, moves, 1200) == invariant


@pytest.mark.parametrize("tested", [True, False])
def test_moves_of_the_whole_position_between_copies_need_their_test(tested, monkeypatch):
    move, rng = (
        SymmetryMoves(poorly_charted(BoundAligned).broken).bind(new_context()),
        np.random.default_rng(3),
    )
    if not tested:
        monkeypatch.setattr(move, "accepts", lambda log_ratio, rng: True)
    start = exact_draws(1500, rng)
    assert is_invariant(start, moved(move, start), exact_draws(20_000, rng)) == tested


def test_a_chain_charts_one_of_many_unequal_copies_and_weighs_them_all():
    orders = np.array(list(permutations(range(4))))
    centres, weights = np.column_stack([3.0 * orders - 4.5, np.ones(24)]), 1.0 + orders[:, 0]
    problem = replace(gaussians(centres, 0.3, weights), space=space_of(mu=(4,), other=()))
    chain = tuned(problem)
    assert (len(chain.warmup.whole.search.modes), chain.diagnostics.modes) == (1, 24)
    ranks = np.round(draws_of(chain, problem, 600)[:, 0] / 3 + 1.5).astype(int)
    assert np.bincount(ranks) / 600 == pytest.approx([0.1, 0.2, 0.3, 0.4], abs=4 * np.sqrt(0.25 / 600))
    assert not chain.diagnostics.raised


def test_looking_changes_no_draw_where_there_is_no_symmetry_and_is_counted():
    plain = gaussians(np.random.default_rng(0).normal(0, 2, (2, 6)), 0.3)
    problems = plain, replace(plain, space=space_of(x=(3,), y=(3,)))
    chains = [tuned(problem) for problem in problems]
    assert 0 < chains[1].tuning_calls - chains[0].tuning_calls < 0.02 * chains[0].tuning_calls
    assert np.array_equal(*(draws_of(*pair, 20) for pair in zip(chains, problems, strict=True)))
