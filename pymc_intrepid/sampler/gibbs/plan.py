"""What warm-up settles for a chain that moves part by part, and the moves in their order."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_intrepid.base import proposals
from pymc_intrepid.base.arrays import Integers, Matrix, Stream, Vector
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.explore import new_exploration
from pymc_intrepid.kernels.gibbs.blocks import move_blocks, new_pool, reflect_blocks
from pymc_intrepid.kernels.gibbs.conditional import conditional_target
from pymc_intrepid.kernels.gibbs.sites import MOVED, SITE_MOVES, STEP, TRIED, Sites, move_sites, new_bench
from pymc_intrepid.kernels.loop import ACCEPTED, INDEPENDENT, PROPOSED, SWEEP, new_tally
from pymc_intrepid.sampler.gibbs.ensemble import Ensemble
from pymc_intrepid.sampler.gibbs.mixtures import mixtures_of, wide_mixtures
from pymc_intrepid.sampler.gibbs.partition import bound_blocks, own_terms
from pymc_intrepid.sampler.plan import Plan, Walk, walk

# Within a draw the parts take turns at most so often, and each makes its share of the transitions in a row.
_MOST_TURNS = 16
# Coefficients that are switched off hardly affect the rest, so they move only in one turn of several.
_IDLE_SWEEPS, _IDLE_TURNS = 12, 6
_FOLLOWING = 0.5  # See `Sites`.


@dataclass(frozen=True, eq=False)
class BlockPlan:
    members: Integers  # Coordinates by block and slot, padded with -1.
    weights: Matrix  # With the next two, each block's mixture.
    centres: Matrix
    roots: Matrix
    pool: int  # Candidates for each block, its own value included.
    mirrors: Vector | None = None  # By coordinate: midway between a series' two solutions, or NaN.


@dataclass(frozen=True, eq=False)
class SitePlan:
    """For the integers that are in no block. The arrays have a row for each."""

    coordinates: Integers
    partners: Integers
    idle: Vector  # The value at which its partners do nothing, or NaN.
    weights: Vector  # How often it is picked.
    shares: dict[str, float]  # Of the moves.
    iterations: int
    moves: int  # In a transition.
    leaps: Integers = field(default_factory=lambda: np.zeros((0, 0), np.int64))  # See `Sites`.


@dataclass(frozen=True, eq=False)
class PartPlan:
    """An ordinary plan for some continuous coordinates, given all the others."""

    coordinates: Integers
    plan: Plan


@dataclass(frozen=True, eq=False)
class EnsemblePlan(PartPlan):
    """For the shared coordinates, with the blocks summed over a pool."""

    pool: int


@dataclass(frozen=True, eq=False)
class GibbsPlan:
    blocks: BlockPlan | None
    sites: SitePlan | None
    parts: list[PartPlan]
    scales: Vector  # Of random steps, by coordinate.
    ensemble: EnsemblePlan | None = None


def shared_coordinates(problem: Problem, plan: GibbsPlan) -> Integers:
    """The continuous ones that are in no block, and that no indicator carries."""
    taken = [
        problem.integers,
        *(x.members for x in [plan.blocks] if x),
        *(x.partners for x in [plan.sites] if x),
    ]
    return np.setdiff1d(np.arange(problem.dimension), np.concatenate(taken, axis=None))


def conditional(problem: Problem, free: Integers) -> Problem:
    """The problem of these coordinates. The others are held at whatever `problem.target.point` has."""
    centre, unit = problem.centre[free], problem.unit[free]
    return Problem(
        conditional_target(problem.target, free),
        new_exploration(centre, unit, proposals.UniformDirection(), proposals.LogNormalRadial(), blocks=True),
        problem.parent_draws[:, free],
        centre,
        unit,
        variables=problem.variables[free],
        names=problem.names,
        hierarchical=problem.hierarchical,
    )


def bound_sites(problem: Problem, plan: SitePlan, scales: Vector, part: PartPlan | None = None) -> Sites:
    """The coordinates of `part` may follow the integers, so that a mode which differs in both can be reached."""
    centre, unit, shared = problem.centre.copy(), problem.unit.copy(), np.zeros(0, np.int64)
    if part:
        centre[part.coordinates], unit[part.coordinates] = (
            part.plan.charts[0].centre,
            part.plan.charts[0].widths,
        )
        shared = np.setdiff1d(part.coordinates, np.flatnonzero(problem.target.periods))
    variables = problem.variables[plan.coordinates]
    spans = np.column_stack([np.searchsorted(variables, variables, side) for side in ("left", "right")])  # type: ignore[call-overload]
    shares = np.array([plan.shares.get(move, 0.0) for move in SITE_MOVES])
    # Beyond the bound, floats cannot tell neighbouring integers apart.
    draws = np.floor(problem.parent_draws[:, plan.coordinates] + 0.5).clip(-(2.0**50), 2.0**50)
    return Sites(
        plan.coordinates,
        problem.ranges[np.searchsorted(problem.integers, plan.coordinates)],
        np.ascontiguousarray(np.sort(draws.T)),
        spans,
        plan.partners,
        plan.idle,
        np.cumsum(plan.weights),
        shares / shares.sum(),
        centre,
        unit,
        scales,
        plan.iterations,
        plan.leaps,
        shared,
        problem.unit.copy(),
        _FOLLOWING,
    )


class GibbsCursor:
    """Moves positions under one plan. With `adaptation` it changes the plan's step sizes in place."""

    def __init__(self, problem: Problem, plan: GibbsPlan, stream: Stream, adaptation: float = 0.0) -> None:
        self.problem, self.plan, self.stream, self.adaptation = problem, plan, stream, adaptation
        self.tally, self.site_tally = new_tally(), np.zeros((len(SITE_MOVES), 2), np.int64)
        self.moves: list[Any] = []
        if blocks := plan.blocks:
            factors = problem.factors()
            assert factors is not None
            self.blocks = bound_blocks(factors, blocks.members)
            self.mixtures = mixtures_of(blocks.members, blocks.weights, blocks.centres, blocks.roots)
            self.pool = new_pool(self.blocks, blocks.pool, problem.dimension)
            self.pair = new_pool(self.blocks, 2, problem.dimension)
            self.moves.append(self.move_blocks)
        if joint := plan.ensemble:
            part = conditional(problem, joint.coordinates)
            self.ensemble = Ensemble(problem, part, joint.coordinates, self.blocks, self.mixtures, joint.pool)
            self.moves.append(self.move_ensemble)
        if sites := plan.sites:
            self.sites = bound_sites(problem, sites, plan.scales, *plan.parts[:1])
            self.bench = new_bench(self.sites)
            self.moves.append(self.move_sites)
            if (sites.partners >= 0).any() and (factors := problem.factors()):
                self.rows, slots = np.nonzero(sites.partners >= 0)
                self.idlers = own_terms(factors, sites.partners[self.rows, slots])
                self.idle_work = (
                    wide_mixtures(self.idlers.members, problem.centre, problem.unit),
                    new_pool(self.idlers, 1, problem.dimension),
                )
                self.moves.append(self.move_idlers)
        self.conditionals = [conditional(problem, part.coordinates) for part in plan.parts]
        self.moves.append(self.move_parts)

    def advance(self, position: Vector, logp: float, transitions: int) -> float:
        """Move `position` in place, and return its log density."""
        turns = 1 if len(self.moves) + len(self.conditionals) <= 2 else min(transitions, _MOST_TURNS)
        for turn in range(turns):
            for move in self.moves:
                if turn % _IDLE_TURNS == 0 or move != self.move_idlers:
                    logp = move(position, logp, (transitions + turn) // turns)
        return logp

    @property
    def overhead(self) -> float:
        """Rough microseconds that a transition takes beside its calls."""
        time, dimension = 2.0 * len(self.plan.parts), self.problem.dimension
        if blocks := self.plan.blocks:
            calls = blocks.pool ** (1 + self.blocks.linked)
            time += (
                blocks.members.size * (0.1 + 0.2 * blocks.pool + 0.01 * calls)
                + 1e-3 * calls * self.blocks.terms.size
            )
        if joint := self.plan.ensemble:
            time += 50.0 + joint.pool * (0.2 * self.blocks.members.size + 5e-3 * self.blocks.terms.size)
        if sites := self.plan.sites:
            time += sites.moves * (
                0.1 + 1e-3 * dimension + (sites.partners >= 0).any() * (0.3 + 3e-3 * dimension)
            )
        return float(time)

    def _count(self, move: int, proposed: Any, accepted: Any) -> None:
        self.tally[move, PROPOSED] += proposed
        self.tally[move, ACCEPTED] += accepted

    def move_blocks(self, position: Vector, logp: float, transitions: int) -> float:
        trial, members = position.copy(), self.blocks.members
        if self.plan.blocks and (mirrors := self.plan.blocks.mirrors) is not None:
            self._count(
                INDEPENDENT,
                len(members),
                reflect_blocks(self.problem.target, self.blocks, mirrors, trial, self.pair, self.stream),
            )
        settings = self.plan.scales, transitions, transitions, self.adaptation, self.pool, self.stream
        new_logp, jumped, stepped = move_blocks(
            self.problem.target, self.blocks, self.mixtures, trial, *settings
        )
        self._count(INDEPENDENT, transitions * len(members), jumped)
        self._count(SWEEP, transitions * np.count_nonzero(members >= 0), stepped)
        if new_logp == -np.inf:  # The calls ran out.
            return logp
        position[:] = trial
        return new_logp

    def move_ensemble(self, position: Vector, logp: float, transitions: int) -> float:
        joint, ensemble = self.plan.ensemble, self.ensemble
        assert joint is not None
        ensemble.fill(position, self.stream)
        with ensemble.charged():
            shared = position[joint.coordinates]
            level = float(ensemble.problem(shared[None])[0])
            shared = self._walk(ensemble.problem, joint.plan, shared, level, transitions).position
            trial = ensemble.completed(shared, np.random.default_rng(self.stream))
        if (new_logp := float(self.problem(trial[None])[0])) == -np.inf:  # The calls ran out.
            return logp
        position[:] = trial
        return new_logp

    def _walk(self, problem: Problem, plan: Plan, start: Vector, logp: float, transitions: int) -> Walk:
        settings: Any = {"transitions": transitions * plan.transitions, "adaptation": self.adaptation}
        path = walk(problem, plan, start, logp, self.stream, 1, **settings)
        plan.proposal_scales[:], plan.step_sizes[:] = path.plan.proposal_scales, path.plan.step_sizes
        self.tally += path.tally
        return path

    def move_sites(self, position: Vector, logp: float, transitions: int) -> float:
        assert self.plan.sites is not None
        tally, count = np.zeros_like(self.site_tally), transitions * self.plan.sites.moves
        logp = move_sites(
            self.problem.target, self.sites, position, logp, count, self.bench, tally, self.stream
        )
        self.site_tally += tally
        self._count(INDEPENDENT, tally[:STEP, TRIED].sum(), tally[:STEP, MOVED].sum())
        self._count(SWEEP, tally[STEP, TRIED], tally[STEP, MOVED])
        return logp

    def move_idlers(self, position: Vector, logp: float, transitions: int) -> float:
        """Coefficients that are switched off each follow their own prior, and one test then answers for the rest."""
        rng, sites, coordinates = np.random.default_rng(self.stream), self.sites, self.idlers.members[:, 0]
        idle = (np.floor(position[sites.coordinates] + 0.5) == sites.idle)[self.rows]
        # A narrow spike leaves the likelihood a little say, and then only some can move together.
        idle &= rng.random(idle.size) < idle.size ** -max(0.0, rng.uniform(-1, 1))
        scales, trial, (mixtures, pool) = np.zeros_like(position), position.copy(), self.idle_work
        scales[coordinates[idle]] = self.plan.scales[coordinates[idle]]
        surrogates = []
        for sweeps in (0, _IDLE_SWEEPS):
            settings = scales, 0, sweeps, self.adaptation, pool, self.stream
            new_logp = move_blocks(self.problem.target, self.idlers, mixtures, trial, *settings)[0]
            surrogates.append(float(pool.sums[0].sum()))
        self.plan.scales[coordinates[idle]] = scales[coordinates[idle]]
        if not self.accepts(new_logp - logp - surrogates[1] + surrogates[0], rng):
            return logp
        position[:] = trial
        return new_logp

    def accepts(self, log_ratio: float, rng: np.random.Generator) -> bool:
        return bool(-rng.standard_exponential() < log_ratio)

    def move_parts(self, position: Vector, logp: float, transitions: int) -> float:
        for part, problem in zip(self.plan.parts, self.conditionals, strict=True):
            self.problem.target.point[:] = position
            path = self._walk(problem, part.plan, position[part.coordinates], logp, transitions)
            position[part.coordinates], logp = path.position, path.logp
        return logp
