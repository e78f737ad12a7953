"""What a chain knows about its own trustworthiness, and the warnings that follow from it."""

import math
from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.atlas import mixture_at
from pymc_intrepid.kernels.loop import HAMILTONIAN
from pymc_intrepid.kernels.target import NO_LIMIT
from pymc_intrepid.sampler.effort import Effort
from pymc_intrepid.sampler.failures import chart_draws
from pymc_intrepid.sampler.kernel import Location
from pymc_intrepid.sampler.mixing import modes_at
from pymc_intrepid.sampler.naming import Culprits
from pymc_intrepid.sampler.pilot import Pilot
from pymc_intrepid.sampler.plan import Plan
from pymc_intrepid.sampler.search.scouts import lone_scout
from pymc_intrepid.sampler.search.search import Search

# Draws in a row beyond the charts that are cause for a warning. A chain comes back from a known mode's tail by itself,
# so there it gets longer.
_LONG_STRAY, _LONG_STAY_IN_A_TAIL = 15, 100
# Entries into a mode, as a share of what independent draws would make, below which its weight is in doubt.
_RARE_ENTRIES = 0.08
_ENOUGH_ENTRIES = 40
# The share of the posterior that NaN may remove. Without charts to measure that by, it is a share of the calls.
LOST_MASS, _COMMON_NANS = 0.005, 0.1
# After a warm-up, only a model that has broken down gives NaN this often.
_OUTAGE = 0.5
# A search that runs out of calls is in doubt if its scouts suggest that so much of the mass is unseen.
_MISSED_MASS = 0.1
_FEWEST_ADVISED_SCOUTS = 200
MOST_MODES = 2**62  # The stat that counts them has 64 bits.

# The name of the sample stat, and of the attribute of `sample_stats`, that keep a run's warnings.
SAVED_WARNINGS = "intrepid_warnings"


class Kind(NamedTuple):
    """Only `details` needs the chain. The rest is told again from the `code`, which is saved with the draws."""

    code: int
    finding: str
    details: str
    remedy: str


_MORE_SEARCH = "Search for longer, with more `scouts`."

# Saved traces hold the codes, so none may ever change its meaning.
WARNINGS = {
    "untuned": Kind(
        1,
        "IntrepidMetropolis had no tuning draws, so it skipped the search for modes.",
        "The chain is valid, but it may mix slowly and miss modes of {variables}.",
        "Use tune=1 or more.",
    ),
    "crossings": Kind(
        2,
        "IntrepidMetropolis crosses between the modes too rarely to trust their weights.",
        "They differ in {variables}. A chain entered one of them {entries} time(s) in {draws} draws, where "
        "independent draws would do so {expected:.0f} times.",
        "Raise `transitions`.",
    ),
    "search": Kind(
        4,
        "IntrepidMetropolis was still finding new modes when its search stopped, so some are probably missing.",
        "A chain found {modes}, {singletons} of them by one scout alone. They differ in {variables}.",
        _MORE_SEARCH,
    ),
    "brief": Kind(
        8,
        "IntrepidMetropolis made too short a search to trust that it found all the modes.",
        "It had calls for only {scouts} scouts to search {variables}.",
        _MORE_SEARCH,
    ),
    "overflow": Kind(
        16,
        "IntrepidMetropolis found more modes than it has room to chart, so some are visited rarely or never.",
        "It kept the heaviest {charts}, which differ in {variables}.",
        "Narrow the priors of the variables in which the modes differ, so that they hold fewer modes.",
    ),
    "stray": Kind(
        32,
        "After tuning, an IntrepidMetropolis chain reached a region that its search had not charted, so the "
        "weights of the modes may be wrong.",
        "That region differs from the known ones in {variables}.",
        _MORE_SEARCH,
    ),
    "nans": Kind(
        64,
        "The model's log density is often NaN. IntrepidMetropolis treats such points as impossible; if they are "
        "not, the posterior is wrong.",
        "It was NaN {nans} times in {calls} calls while sampling {variables}.",
        "Find the cause with `model.debug()`, and have the model give a number there, or -inf.",
    ),
    "lost": Kind(
        128,
        "The model's log density is NaN in a region of the posterior, which the draws of IntrepidMetropolis "
        "leave out.",
        "That region would hold at least about {share:.1%} of it, and differs from the rest in {variables}.",
        "Have the model give a number there, or -inf if those points really are impossible. Values that rounding has "
        "emptied count as NaN, so narrow any prior that lets a parameter grow huge.",
    ),
    "others": Kind(
        256,
        "IntrepidMetropolis shares the model with other steps, so every chain alike can miss a mode.",
        "It searches only its own variables, at the current values of the others ({others}), and can miss a "
        "mode that needs those to move too.",
        "Give it all the variables that may differ between modes, as it does by default where it can.",
    ),
    "slow": Kind(
        512,
        "IntrepidMetropolis forgets its start too slowly to trust its draws.",
        "In tuning, runs from different starts needed {draws:,.0f} draws or more to agree on {variables}.",
        "Raise `transitions`.",
    ),
}


def recalled(codes: int) -> dict[str, str]:
    """The warnings, by kind, that a value of the saved stat stands for."""
    return {name: f"{kind.finding} {kind.remedy}" for name, kind in WARNINGS.items() if codes & kind.code}


def first_of_each_kind(chains: Iterable["Diagnostics"]) -> dict[str, str]:
    merged: dict[str, str] = {}
    for diagnostics in chains:
        merged |= diagnostics.unsent_by_kind | merged
    return merged


def more_transitions(pace: int) -> str:
    return f"Sample again with `transitions={_rounded_up(20 * pace)}`."


def _has_a_budget(problem: Problem) -> bool:
    return problem.left < NO_LIMIT // 2


def _rounded_up(number: float) -> int:
    unit = 10 ** math.floor(math.log10(number))
    return math.ceil(number / unit) * unit


@dataclass(eq=False)
class Diagnostics:
    """The search's account, and counts kept while sampling. It never changes a move."""

    masses: Vector = field(default_factory=lambda: np.ones(1))  # Of each mode, as tuning judged them.
    mode_scouts: Integers = field(default_factory=lambda: np.zeros(1, np.int64))
    modes: int = 0
    singletons: int = 0
    scouts: int = 0  # In all the rounds.
    smallest_basin: float = 1.0
    stray_level: float = np.inf
    draws: int = 0
    mode: int = 0
    entries: Integers = field(default_factory=lambda: np.zeros(1, np.int64))
    stray_draws: int = 0
    raised: list[str] = field(default_factory=list)
    unsent: list[str] = field(default_factory=list)

    @classmethod
    def after(cls, search: Search, pilot: Pilot, effort: Effort, problem: Problem, seed: int) -> Self:
        masses, visited = pilot.masses, pilot.visited
        scouts = np.array([len(mode.lineages) for mode in search.modes])
        matters = masses >= 1e-3 * masses.max()
        made = cls(
            masses=masses,
            mode_scouts=scouts,
            modes=int(matters.sum()) + search.recombined,
            singletons=int((scouts[matters] <= 1).sum()) + search.recombined,
            scouts=search.sent,
            smallest_basin=search.smallest_basin,
            stray_level=pilot.stray_level,
            draws=len(visited),
            entries=np.bincount(visited[1:][np.diff(visited) != 0], minlength=masses.size),
        )
        lonely = (scouts[masses >= 0.02 * masses.max()] <= 1).any()
        saturated = search.saturated(effort)
        culprits = Culprits(problem, pilot.plan, pilot.position)
        remedy = made._longer_search(problem if not effort.chosen_scouts else None)
        if search.overflowed:
            made.warn("overflow", variables=culprits.differing(), charts=len(search.modes))
        elif not search.combinatorial and (
            search.unseen or (not saturated and (lonely or search.missed_mass > _MISSED_MASS))
        ):
            made.warn(
                "search", remedy, variables=culprits.differing(), modes=made.modes, singletons=made.singletons
            )
        elif search.sent < problem.options.enough_scouts:
            made.warn("brief", remedy, variables=culprits.all_variables(), scouts=search.sent)
        if pilot.lost_mass > LOST_MASS:
            made.warn("lost", variables=culprits.failing(), share=pilot.lost_mass)
        elif problem.has_labels:
            made.check_labels(problem, chart_draws(problem, pilot.plan, np.random.default_rng(seed)))
        return made

    def check_labels(self, problem: Problem, draws: Matrix) -> None:
        share, name = problem.lost_under_labels(draws)
        if share > LOST_MASS:
            self.warn("lost", variables=name, share=share)

    def take_warnings(self, other: "Diagnostics", kinds: Container[str] = WARNINGS) -> None:
        for kind, message in other.unsent_by_kind.items():
            if kind in kinds and kind not in self.raised:
                self.raised.append(kind)
                self.unsent.append(message)

    @property
    def search_cut_short(self) -> bool:
        return not {"search", "brief", "overflow"}.isdisjoint(self.raised)

    @property
    def codes(self) -> int:
        return sum(WARNINGS[kind].code for kind in self.raised)

    @property
    def unsent_by_kind(self) -> dict[str, str]:
        return dict(zip(self.raised[len(self.raised) - len(self.unsent) :], self.unsent, strict=True))

    def take_unsent(self) -> dict[str, str]:
        messages, self.unsent = self.unsent_by_kind, []
        return messages

    def _longer_search(self, problem: Problem | None) -> str:
        if problem is not None and _has_a_budget(problem):
            return "Raise `max_calls`, and start afresh: extending a run does not repeat its search."
        return f"Sample again with `scouts={_rounded_up(max(_FEWEST_ADVISED_SCOUTS, 2 * self.scouts))}`."

    def carry_over(self, searched: Plan, pooled: Plan) -> None:
        """Go on under a plan pooled from several searches, whose masses and levels hold for none of them."""
        homes = modes_at(searched, np.array([chart.centre for chart in pooled.charts]))
        scouts = np.zeros(pooled.modes.max() + 1, np.int64)
        np.maximum.at(scouts, pooled.modes, self.mode_scouts[homes])
        self.mode_scouts, self.masses, self.entries = scouts, np.zeros(scouts.size), np.zeros_like(scouts)
        self.stray_level = np.inf

    def warn(self, kind: str, remedy: str = "", **details: object) -> None:
        if kind not in self.raised:
            self.raised.append(kind)
            _, finding, template, usual_remedy = WARNINGS[kind]
            details["variables"] = details.get("variables") or "the parameters"
            self.unsent.append(f"{finding} {template.format(**details)} {remedy or usual_remedy}")

    def see(self, location: Location, culprits: Culprits) -> None:
        """Count a draw. A chain has strayed if its log ratio stays above any that tuning saw."""
        mode, log_ratio, charted = location
        self.draws += 1
        if mode != self.mode:
            self.entries[mode] += 1
            self.mode = mode
        self.stray_draws = self.stray_draws + 1 if log_ratio > self.stray_level else 0
        if self.stray_draws == _LONG_STAY_IN_A_TAIL or (
            self.stray_draws == _LONG_STRAY and not self._in_a_tail(culprits, charted)
        ):
            self.warn("stray", self._longer_search(culprits.problem), variables=culprits.straying(charted))

    def _in_a_tail(self, culprits: Culprits, position: Vector | None) -> bool:
        """Whether a climb leads back to the charts. None leads out of a funnel's neck, which trajectories visit."""
        problem, plan = culprits.problem, culprits.plan
        if (self.modes == 1 and problem.target.gradient) or (plan and plan.shares[HAMILTONIAN] > 0.5):
            return True
        if plan is None or _has_a_budget(problem) or position is None:
            return False
        top = lone_scout(problem, position, problem(position[None])[0], problem.options.climb_tolerance[1])
        return bool(top.logps[0] - mixture_at(plan.atlas, top.positions)[0][0] <= self.stray_level)

    def review(
        self, calls: int, nans: int, planned_draws: int | None, culprits: Culprits | None = None
    ) -> None:
        """`calls` and `nans` are counted from the end of tuning."""
        if nans > (_OUTAGE if self.modes else _COMMON_NANS) * calls > 20:
            self.warn("nans", variables=culprits and culprits.all_variables(), nans=nans, calls=calls)
        expected = self.draws * self.masses * (self.masses.sum() - self.masses)
        rare = (self.masses > 0.02) & (expected > 10) & (self.entries < _RARE_ENTRIES * expected)
        if planned_draws is not None:
            # A warning cannot be taken back, and one long stay early in a run says little about the whole.
            rare &= (self.entries * planned_draws < _ENOUGH_ENTRIES * self.draws) & (
                2 * self.draws > planned_draws
            )
        if rare.any() and "crossings" not in self.raised:
            mode = int(np.argmax(rare))
            details = {"entries": self.entries[mode], "expected": expected[mode]}
            self.warn(
                "crossings",
                more_transitions(culprits.pace) if culprits else "",
                variables=culprits and culprits.differing(),
                draws=self.draws,
                **details,
            )
