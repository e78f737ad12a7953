"""The inputs' distribution: the prior, or the posterior if the model has observations or potentials.

Its normaliser is always measured, never assumed. That serves a posterior, and equally an ordered, circular
or truncated prior, whose density in PyMC need not integrate to one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.traversal import ancestors

from pymc_intrepid.approximation.bridge import estimate_mass
from pymc_intrepid.approximation.importance import importance_sample, log_mean_exp
from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.charts import Chart, usual_degrees_of_freedom
from pymc_intrepid.core.problem import Problem
from pymc_intrepid.kernels.atlas import Atlas, mixture_at, pack
from pymc_intrepid.kernels.explore import default_exploration
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.kernels.target import NO_LIMIT
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.graph import terms
from pymc_intrepid.model.prior import improper_variables, prior_sample
from pymc_intrepid.model.setup import BoundEvaluator, Setup
from pymc_intrepid.reliability.light_modes import LightMode, find_light_modes
from pymc_intrepid.reliability.noncentred import Space, better_space
from pymc_intrepid.reliability.normal_space import fit_normal_space, independent_coordinates, log_normal
from pymc_intrepid.sampler.chain import Settings
from pymc_intrepid.sampler.plan import Plan, shares_of

# Of the moves that take the inputs through the levels.
_EXPLORATION_SHARE = 0.15
# Draws through a map that misses the density by less than this, in nats, are corrected by rejection.
_MISFIT = 0.05
_SHORT_SCALE = 0.4
_FREE_TRANSITIONS = 3
_LEAST_SUPPORT = 20
_NORMALISER_STREAM = 2**20
_BATCH = 5_000
_POLISHES = 4
_LONGEST_MAP = 500.0  # Microseconds for each point, by the model's estimate.


def require_proper_continuous_inputs(model: Any) -> None:
    if discrete := [rv for rv in model.free_RVs if "float" not in rv.dtype]:
        raise ValueError(
            f"The inputs must be continuous, but {terms.listed(discrete)} is discrete. Marginalise it, or "
            "compute the probability for each of its values and weigh the results."
        )
    if atomic := terms.with_atoms(model, model.free_RVs):
        raise ValueError(
            f"The inputs must be continuous, but the prior of {terms.listed(atomic)} gives a single value a "
            f"probability of its own. {terms.ATOM_REMEDY}"
        )
    if improper := improper_variables(model):
        raise ValueError(
            f"The prior of {terms.listed(improper)} is improper, so it gives no probabilities. "
            "Give every input a proper prior."
        )


def _free_parents(model: Any) -> dict[Any, set[Any]]:
    """The free variables that each variable or potential reads, for those that read any."""
    found = {}
    for owner in (*model.basic_RVs, *model.potentials):
        starts = owner.owner.inputs if owner in model.basic_RVs else [owner]
        if parents := set(ancestors(starts, blockers=model.basic_RVs)) & set(model.free_RVs):
            found[owner] = parents
    return found


def _coordinates_of(density: Density, variables: set[Any]) -> NDArray[np.bool_]:
    sizes = [part.stop - part.start for part in density.layout.slices]
    return np.repeat([density.model.values_to_rvs[value] in variables for value in density.vars], sizes)


def _unlinked_coordinates(density: Density) -> NDArray[np.bool_]:
    """Mark the variables with no parent, child or potential. A link may act only far out, where no draw shows it."""
    parents = _free_parents(density.model)
    return ~_coordinates_of(density, set(parents).union(*parents.values()))


def _group_coordinates(density: Density) -> Integers:
    """The coordinates at the foot of a hierarchy: those of variables with a free parent and no free child."""
    parents = {rv: own for rv, own in _free_parents(density.model).items() if rv in density.model.free_RVs}
    return np.flatnonzero(_coordinates_of(density, set(parents).difference(*parents.values())))


def _rejection_chain(excesses: Vector, rng: np.random.Generator) -> Integers:
    """Tierney's (1994) chain over draws by rejection, which is exact even where their bound does not hold.

    `excesses` are the nats by which each draw's ratio passes the bound. If none does, every draw is taken.
    """
    rows = np.arange(len(excesses))
    for row in range(1, len(rows)):
        fall = excesses[rows[row - 1]] - excesses[row]
        if fall > 0 and rng.standard_exponential() < fall:
            rows[row] = rows[row - 1]
    return rows


def _same(value: Any) -> Any:
    return value


@dataclass(frozen=True, eq=False)
class ChartedInputs:
    """This is what the chain has learnt about dependent inputs, beside its draws."""

    charts: list[Chart]
    weights: Vector
    modes: Integers
    proposal_scales: Matrix
    light_modes: list[LightMode]
    log_normaliser: float
    normaliser_error: float


class Inputs:
    """This is the inputs' distribution, with its normal space.

    If the density runs a black box it is `costly`, and may have `budget` calls. `counted` then gives each of its
    evaluators the run's count, cap and log. Otherwise all that comes from the sampler goes through `keep`, which may
    put a saved thing in its place.
    """

    def __init__(
        self,
        density: Density,
        seed: int,
        budget: int,
        counted: Callable[[Any], Any] = _same,
        keep: Callable[[Any], Any] = _same,
    ) -> None:
        self.density, self.dimension, self.costly = density, density.layout.size, density.black_box
        self._counted, self._keep = counted if self.costly else _same, _same if self.costly else keep
        self.evaluator: BoundEvaluator = self._counted(BoundEvaluator.of(density.bind()))
        self._chain: Any = None
        self.space: Space
        self.atlas: Atlas  # The charts with which the chain samples dependent inputs.
        self.light_modes: list[LightMode] = []
        self.log_normaliser, self.normaliser_error = 0.0, np.inf
        self.groups, unlinked = _group_coordinates(density), _unlinked_coordinates(density)
        if self.costly or not (unlinked.all() and self._map_independent(np.random.default_rng([seed, 0]))):
            self._map_dependent(seed, budget, unlinked)
        centre = self.space.positions(np.zeros((1, self.dimension)))[0]
        unit = self.space.widths(centre)[0]
        exploration = default_exploration(centre[0], unit)
        self.problem = Problem(self.evaluator.target, exploration, centre, centre[0], unit)

    @property
    def independent(self) -> bool:
        return self._chain is None

    @property
    def calls(self) -> int:
        """The calls so far that count towards a budget."""
        return self.evaluator.calls if self.costly else 0

    @property
    def warnings(self) -> list[str]:
        return [] if self.independent else self._chain.diagnostics.unsent

    @property
    def draw_price(self) -> float:
        """About how many counted calls a draw takes."""
        return (self._chain.calls - self._chain.tuning_calls) / self._chain.draws if self.costly else 0.0

    def log_density(self, positions: Matrix) -> Vector:
        """The log density of each position, not normalised."""
        return self.evaluator(positions)

    def at(self, points: Matrix) -> tuple[Matrix, Vector]:
        """The positions of points of normal space, and the normalised log density of the points."""
        positions, log_determinants = self.space.positions(points)
        return positions, self.log_density(positions) + log_determinants - self.log_normaliser

    def points_of(self, positions: Matrix) -> Matrix:
        """The points of normal space that map to these positions, to the last digits."""
        points = rough = self.space.points(positions)
        for _ in range(_POLISHES):
            points = points + rough - self.space.points(self.space.positions(points)[0])
        return points

    def _map_independent(self, rng: np.random.Generator) -> bool:
        hints = prior_sample(self.density).draws
        hints = hints[self.log_density(hints) > -np.inf]
        if len(hints) < 100 or not independent_coordinates(self.log_density, hints).all():
            return False
        self.space = fit_normal_space(self.log_density, hints, np.ones(self.dimension, bool))
        points = rng.standard_normal((1000, self.dimension))
        log_ratios = self.at(points)[1] - log_normal(points)
        if not (np.isfinite(log_ratios).all() and log_ratios.std() < _MISFIT):
            return False
        self.log_normaliser = log_mean_exp(log_ratios)
        self.normaliser_error = float(log_ratios.std() / np.sqrt(len(points)))
        return True

    def _map_dependent(self, seed: int, budget: int, unlinked: NDArray[np.bool_]) -> None:
        """Sample with the ordinary chain. Its draws give the map, and a bridge to its charts the normaliser."""
        setup, point = Setup(self.density, Settings()), self.density.initial_point
        self._chain = chain = setup.new_chain(point, seed, int(0.7 * budget) if self.costly else None)
        self._chain_problem = problem = self._counted(setup.problem(point, seed))
        with problem.explaining_errors():
            while chain.searching:
                chain.tune(problem)
        wanted = 1000 if self.costly else 4000 + 40 * self.dimension
        draws, logps = self._chain_draws(wanted, int(0.8 * budget) - self.calls)
        if len(draws) < 20 + 2 * self.dimension or not np.ptp(draws, axis=0).all():
            raise ValueError(
                f"Sampling the inputs gave only {len(np.unique(draws, axis=0))} distinct draws. "
                "Raise `max_calls`, or check the model with `pm.sample` first."
            )
        self.space = self._space_for(self._keep(draws), unlinked)
        plan = chain.plan
        assert chain.warmup and plan
        calls = (budget - self.calls) // 2 if self.costly else chain.effort.search_calls
        rng = np.random.default_rng([seed, 2])
        with problem.explaining_errors():
            light = find_light_modes(problem, chain.warmup.whole, self.space, calls, rng)

        count = min(budget - self.calls, 2000) if self.costly else 3 * wanted
        sample = importance_sample(self.log_density, plan.atlas, count, new_stream(seed, _NORMALISER_STREAM))
        at_states = logps - mixture_at(plan.atlas, draws)[0]
        measured = estimate_mass(at_states[None], sample.weights.logs)
        sound = measured.consistent and measured.support > _LEAST_SUPPORT
        log_mass = float(np.nan_to_num(measured.log_mass, nan=np.median(at_states)))
        error = measured.error if sound else max(min(measured.error, 10.0), 1.0)

        found = ChartedInputs(
            plan.charts, plan.weights, plan.modes, plan.proposal_scales, light, log_mass, error
        )
        self._charted = found = self._keep(found)
        self.atlas, self.light_modes = pack(found.charts, found.weights, found.modes), found.light_modes
        self.log_normaliser, self.normaliser_error = found.log_normaliser, found.normaliser_error

    def _space_for(self, draws: Matrix, unlinked: NDArray[np.bool_]) -> Space:
        if unlinked.any() and not self.costly:
            unlinked = unlinked & independent_coordinates(self.log_density, draws)
        # If all seem independent, slicing them has already been tried.
        space = fit_normal_space(self.log_density, draws, unlinked & (not (self.costly or unlinked.all())))
        if not self.costly and 0 < 2 * self.groups.size * self.density.call_cost < _LONGEST_MAP:
            return better_space(space, self.log_density, draws, self.groups)
        return space

    def _chain_draws(self, count: int, calls: int) -> tuple[Matrix, Vector]:
        problem = self._chain_problem
        with problem.explaining_errors(), problem.limited_to(calls if self.costly else NO_LIMIT):
            return self._chain.sample(problem, count)

    def draws(self, count: int, rng: np.random.Generator, calls: int) -> Matrix:
        """Fresh draws: fewer than `count` only if the density is costly and `calls` run out."""
        if not self.independent:
            return self._keep(self._chain_draws(count, calls)[0])
        parts, excesses, missing = [], [], count
        while missing > 0:
            points = rng.standard_normal((min(missing, _BATCH), self.dimension))
            positions, logs = self.at(points)
            log_ratios = logs - log_normal(points) - 4 * _MISFIT
            kept = -rng.standard_exponential(len(logs)) < log_ratios
            parts.append(positions[kept])
            excesses.append(np.maximum(log_ratios[kept], 0))
            missing -= int(kept.sum())
        return np.concatenate(parts)[_rejection_chain(np.concatenate(excesses), rng)]

    def plan_near(self, positions: Matrix) -> Plan:
        """Moves that are each reversible for the inputs' distribution, with proposal scales to suit these positions."""
        beta = _EXPLORATION_SHARE
        plan: Plan | ChartedInputs
        if self.independent:
            # Beyond a score s, a normal tail is about 1/s wide.
            tightening = np.maximum(1.0, np.abs(self.space.scores(positions)) / 1.5)
            widths = np.exp(np.log(self.space.widths(positions) / tightening).mean(axis=0))
            if len(np.unique(positions, axis=0)) >= 10:
                spreads = positions.std(axis=0)
                widths = np.where(spreads > 0, np.minimum(widths, 2 * spreads), widths)
            chart = Chart(self.problem.centre, widths, usual_degrees_of_freedom(self.dimension))
            plan = Plan.within(chart, np.zeros(0))
        else:
            plan = self._charted
        transport = 0.1 * (plan.modes.max() > 0)
        shares = shares_of(explore=beta, transport=transport, sweep=1 - beta - transport)
        # Each chart comes twice, with long and short proposal scales, since an input's tail is tighter than its bulk.
        # Having several also gives a sweep the random direction that makes it reversible.
        moves = Plan.over(plan.charts * 2, np.tile(plan.weights, 2), np.tile(plan.modes, 2), shares)
        proposal_scales = np.vstack([plan.proposal_scales, _SHORT_SCALE * plan.proposal_scales])
        # One sweep often leaves the input that matters where it was, which wastes the call that follows.
        transitions = 1 if self.costly else _FREE_TRANSITIONS
        return replace(moves, proposal_scales=proposal_scales, transitions=transitions)
