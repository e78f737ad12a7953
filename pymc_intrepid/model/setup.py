"""Everything that chains need from a model. It can be pickled, and gives each chain its problem."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pymc.exceptions import SamplingError
from pytensor.graph.traversal import ancestors
from scipy.spatial.distance import cdist

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.evaluator import Evaluator
from pymc_intrepid.core.options import Options
from pymc_intrepid.core.problem import Curvature, Expansion, Latents, Problem
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.model.compile.audit import audit
from pymc_intrepid.model.compile.binding import Binding
from pymc_intrepid.model.compile.native.audit import NOISE_STEPS
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.expansion import ExpansionMaps, centred_positions
from pymc_intrepid.model.graph import terms
from pymc_intrepid.model.graph.discrete import fixed_range, is_discrete
from pymc_intrepid.model.graph.interpreter import stored_value
from pymc_intrepid.model.graph.layout import Point
from pymc_intrepid.model.labels import LabelSampler
from pymc_intrepid.model.latent.programs import find_latents
from pymc_intrepid.model.parent.choice import choose_exploration, describes_the_space
from pymc_intrepid.model.prior import prior_sample
from pymc_intrepid.model.repeatability import require_repeatable
from pymc_intrepid.model.symmetry_space import symmetry_space
from pymc_intrepid.sampler.chain import Chain, Settings, load_kernels
from pymc_intrepid.sampler.effort import COSTLY_CALL_TIME, Effort, choose_effort
from pymc_intrepid.sampler.frozen import FrozenChainError
from pymc_intrepid.sampler.moves.charts import ChartMoves
from pymc_intrepid.sampler.moves.latent.fitter import load_latent_kernels
from pymc_intrepid.sampler.moves.latent.prospects import comes_first, leaves_few
from pymc_intrepid.sampler.search.starts import NoFeasibleStartError, UnboundedDensityError

# Below this dimension differences and sweeps serve as well as a gradient, which takes seconds to compile.
_GRADIENT_DIMENSION = 8
# In microseconds: a black box that is quicker than the first is taken to cost the second. So coarse a
# judgement comes out the same on most machines, and a seed with it.
_QUICK_BOX, _QUICK_BOX_TIME = 300.0, 30.0
_TIMED_CALLS = 5
_MOST_TABLE_ENTRIES = 10**6


@dataclass(frozen=True, eq=False)
class BoundEvaluator(Evaluator):
    """An evaluator with the binding that keeps its addresses alive."""

    binding: Binding

    @classmethod
    def of(cls, binding: Binding) -> Self:
        return cls(binding.target, binding)

    def __call__(self, points: Matrix) -> Vector:
        with self.explaining_errors():
            return super().__call__(points)

    def explaining_errors(self) -> AbstractContextManager[None]:
        return self.binding.explaining_errors()


@dataclass(frozen=True, eq=False)
class BoundProblem(Problem):
    """A problem with the binding that keeps its addresses alive."""

    binding: Binding

    @cached_property
    def labels(self) -> LabelSampler:
        return LabelSampler(self.binding)

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Put what goes wrong within this in the model's terms."""
        try:
            with self.binding.explaining_errors():
                yield
        except NoFeasibleStartError as error:
            raise SamplingError(
                f"The model's density is zero or NaN at the start, and at all {error.tries:,} points that the "
                f"search tried ({error.calls:,} calls of the likelihood). Pass `initvals` where it is positive, "
                "or run `model.debug()` to find the term at fault."
            ) from None
        except FrozenChainError as error:
            raise SamplingError(
                f"A hard constraint ties the values of {terms.listed(error.args)} together, and no move was found "
                "that changes them and keeps it. The draws would only repeat their start. Sample just the free "
                "elements, and compute the others from them."
            ) from None
        except UnboundedDensityError as error:
            raise SamplingError(
                f"The model's log density is +inf at {self.binding.described(error.position)}. A chain could never "
                "leave that point. Look for a scale that can reach zero or a potential without an upper bound; "
                "`model.debug()` shows each term."
            ) from None

    def audit(self, chain: Chain) -> None:
        """Raises `MismatchError` unless the code agrees with PyTensor at the chain and in each of its modes."""
        if chain.kernel is not None:
            plan = chain.plan or ChartMoves.published(chain.position, self.unit, 0.0, 1).plan
            charts = np.unique(plan.modes, return_index=True)[1]
            positions = np.array([chain.position, *(plan.charts[k].centre for k in charts)])
            audit(self.binding, positions, lambda position: plan.offsets_at(position, NOISE_STEPS))
            density = self.binding.density
            if density.label_audit and not density.label_audit.agrees(self.binding.rows(positions)):
                raise SamplingError(
                    f"With {terms.listed(density.summed)} summed out, the density is not PyMC's own in a mode of the "
                    "posterior. Leave that out of `vars`, and `pm.sample` gives it to one of PyMC's steps."
                )

    def require_repeatable_at(self, position: Vector) -> None:
        require_repeatable(self, self.binding, position[None], share=0.0)

    @property
    def has_labels(self) -> bool:
        return bool(self.binding.density.labels)

    def lost_under_labels(self, draws: Matrix) -> tuple[float, str]:
        density = self.binding.density
        if not (density.label_audit and self.labels.meets_a_failure(draws, new_stream(0))):
            return 0.0, ""
        draws = draws[: max(8, _MOST_TABLE_ENTRIES // max(labels.width for labels in density.labels))]
        distances = cdist(*[draws / np.maximum(draws.std(axis=0), 1e-300)] * 2)
        share, value = density.label_audit.lost_mass(self.binding.rows(draws), distances)
        return share, density.model.values_to_rvs[value].name

    def with_failures(self, points: Matrix) -> tuple[Vector, NDArray[np.bool_]]:
        """Where every state of a label gives NaN, the summed density is zero."""
        logps, failed = super().with_failures(points)
        if (check := self.binding.density.label_audit) and (rejected := logps == -np.inf).any():
            if not rejected.all():
                self.labels.draw(points[logps.argmax()].copy(), new_stream(0))
            failed[rejected] |= check.fails(self.binding.rows(points[rejected]))
        return logps, failed


def measured_call_time(problem: Problem, position: Vector) -> float:
    """Whether a black box is quick or costly, as the microseconds that it is taken to need."""
    for _ in range(_TIMED_CALLS):
        calls, began = problem.calls, time.perf_counter()
        problem(position[None])
        microseconds = 1e6 * (time.perf_counter() - began)
        if problem.calls > calls and microseconds < _QUICK_BOX:
            return _QUICK_BOX_TIME
        # A first call may have had to load or compile something.
        if problem.calls > 1 and microseconds > 100 * _QUICK_BOX:
            break
    return COSTLY_CALL_TIME


class Setup:
    """`exploration` holds the keywords of `choose_exploration`. With `symmetries`, chains look for blocks too."""

    def __init__(
        self,
        density: Density,
        settings: Settings,
        scouts: int | None = None,
        *,
        symmetries: bool = False,
        **exploration: Any,
    ) -> None:
        self.options = Options()
        self.space = symmetry_space(density, self.options.charted_integers) if symmetries else None
        self.density, self.settings, self.scouts, self.exploration = density, settings, scouts, exploration
        self._expansions: dict[tuple[str, ...], Setup | None] = {}
        self._prior_data = self._read_prior_data()
        self.prior, self._hierarchical = prior_sample(density), terms.is_hierarchical(density.model)
        dimension, published = density.layout.size, settings.scale is not None
        integers = [x for x in density.vars if is_discrete(x)]
        ranges = [fixed_range(density.model, x, density.point_by_variable).T for x in integers]
        self._ranges = np.concatenate([np.zeros((0, 2)), *ranges])
        # The elements of a joint distribution may be tied, as by a total, and then no chart's draw is possible.
        joint = any(getattr(density.model.values_to_rvs[x].owner.op, "ndim_supp", 0) for x in integers)
        many = len(self._ranges) > self.options.charted_integers or dimension > self.options.charted_dimension
        self._chartable = not (integers and (joint or many))
        smooth = not (published or density.layout.discrete.all())
        binding = density.bind(gradient=dimension >= _GRADIENT_DIMENSION and smooth)
        start = density.layout.ravel(density.initial_point)
        LabelSampler(binding).draw(start, new_stream(0))  # To compile it.
        self.gradient, self._call_cost = bool(binding.target.gradient), density.call_cost
        if not self._chartable:
            points = map(density.layout.unravel, self.prior.draws[:3])
            self._call_cost = float(np.median([density.cost_at(point, switches=True) for point in points]))
        if density.centrings:
            self.prior = self.prior.with_draws(centred_positions(binding, self.prior.draws))
        self.choice = choose_exploration(density, binding, self.prior, published=published, **exploration)
        self._latents: tuple[list[Any], Latents | None] | None = None

    def latents(self) -> Latents | None:
        """Settings that describe the sampled space keep it as it is. A black box has no Hessian to write out."""
        density = self.density
        smooth = self.gradient or density.layout.size < _GRADIENT_DIMENSION
        if not (self.space and smooth) or density.black_box or describes_the_space(self.exploration):
            return None
        if self._latents is None or not density.has_data(self._latents[0]):
            found, problem = None, self.problem(None, 0)
            # The model may raise anything far from its posterior, and then has a constraint of its own.
            with suppress(Exception), np.errstate(all="ignore"):
                found = find_latents(density, problem)
            self._latents = density.current_data(), found
        return self._latents[1]

    def integrates(self) -> bool:
        """Whether it has plain latents that can be integrated out. If so, their code has been compiled."""
        latents = self.latents()
        if not (latents and latents.plain and leaves_few(self.problem(None, 0), latents)):
            return False
        return self.density.curvature(latents.coordinates) is not None

    def integrates_at_once(self) -> bool:
        """Whether chains can be expected to do that before they try anything else."""
        return comes_first(self.problem(None, 0)) and self.integrates()

    def _curvature(
        self, binding: Binding, bound: dict[Any, Curvature], coordinates: Integers
    ) -> Curvature | None:
        if (programs := self.density.curvature(coordinates)) is None:
            return None
        if (program := programs.curvature) not in bound:
            functions = binding.beside(program), binding.beside(programs.hyperprior)
            bound[program] = Curvature(
                *functions, program.width, programs.sparsity, programs.time, programs.single
            )
        return bound[program]

    def prepare(self) -> None:
        """Compile what chains will need before there are workers, and refuse a model that is too large for them."""
        problem = self.problem(None, 0)
        load_kernels(problem, tuning=self.settings.scale is None)
        if self.integrates_at_once():
            load_latent_kernels(problem)
        else:
            self.density.require_room(latents=False)

    def _read_prior_data(self) -> list[Any]:
        """An observed variable stands for its data where it is the parent of a free one."""
        model = self.density.model
        parents = set(ancestors(model.free_RVs))
        observed = [model.rvs_to_values[rv] for rv in model.observed_RVs if rv in parents]
        values = map(stored_value, terms.shared_variables([*model.free_RVs, *observed]))
        return [value.tobytes() for value in values if isinstance(value, np.ndarray)]

    def refreshed(self, point: Point | None = None) -> "Setup":
        """This set-up, or a new one if `pm.set_data` has changed a shape or the prior."""
        density = self.density.refreshed(point)
        if density is self.density and self._read_prior_data() == self._prior_data:
            density.bind(point, gradient=self.gradient)  # New data are audited here, and not by each worker.
            return self
        return self.of(density)

    def of(self, density: Density) -> "Setup":
        """The set-up of a stand-in for the model, with all of the user's settings."""
        return Setup(density, self.settings, self.scouts, symmetries=bool(self.space), **self.exploration)

    def _expanded(self, names: tuple[str, ...]) -> "Setup | None":
        """A few labels may each be read by many terms, which their sum then joins. Many labels join none."""
        density, labels = self.density, sum(labels.order.size for labels in self.density.labels)
        described = describes_the_space(self.exploration)
        if not self.space or density.black_box or labels > self.options.charted_integers or described:
            return None
        if names not in self._expansions:
            values = [density.model.rvs_to_values[density.model[name]].name for name in names]
            expanded = density.with_settings(summing=False, centring=values)
            if not expanded.centrings and (names or not labels):
                self._expansions[names] = self._expanded(()) if labels else None
            else:
                self._expansions[names] = self.of(expanded)
        return self._expansions[names]

    def _expansion(self, binding: Binding, seed: int, names: tuple[str, ...]) -> Expansion | None:
        if (setup := self._expanded(names)) is None:
            return None
        problem = setup.problem(binding.others, seed)
        maps = ExpansionMaps(binding, problem.binding)
        counted = problem.target._replace(counts=binding.target.counts)
        centred = tuple(self.density.model.values_to_rvs[x.variable].name for x in setup.density.centrings)
        return Expansion(replace(problem, target=counted), centred, maps.forth, maps.back)

    @cached_property
    def summed(self) -> "Setup":
        """With labels summed out, for a stand-in whose model has to keep them beside its black box."""
        density = self.density.with_settings(summing=True) if self.density.layout.discrete.any() else None
        return self.of(density) if density and density.labels else self

    def _marginal(self, binding: Binding, seed: int) -> Expansion | None:
        if self.summed is self:
            return None
        problem = self.summed.problem(binding.others, seed)
        maps = ExpansionMaps(problem.binding, binding)
        return Expansion(problem, (), maps.forth, maps.back)

    def effort(self, budget: int | None = None, call_time: float | None = None) -> Effort:
        """`budget` is the calls of all the chains that share the warm-up. `call_time` is a black box's."""
        density = self.density
        cost = (call_time or COSTLY_CALL_TIME) if density.black_box else self._call_cost
        # The first search is of the whole, which has no use for a gradient if it spans integers.
        gradient = self.gradient and not (self._chartable and len(self._ranges))
        return choose_effort(
            self.options, density.layout.size, cost, gradient=gradient, budget=budget, scouts=self.scouts
        )

    def new_chain(
        self, point: Point, seed: int, budget: int | None = None, call_time: float | None = None
    ) -> Chain:
        start, anchor = self.density.layout.ravel(point), self.choice.anchor
        if self.settings.beta == 1 and anchor is not None and (level := start == anchor)[-2:].all():
            # The anchor has no direction, and a polar axis lacks an angle, so exploration alone could not leave them.
            start += 0.1 * level * self.prior.spread * np.random.default_rng(seed).standard_normal(start.size)
        return Chain.starting_at(start, seed, self.settings, self.effort(budget, call_time))

    def problem(self, point: Point | None, seed: int) -> BoundProblem:
        """For the chain with this seed, in this process. `point` holds the other variables' values."""
        binding = self.density.bind(point, gradient=self.gradient)
        exploration = self.choice.settings(binding, new_stream(seed))
        return BoundProblem(
            binding.target,
            exploration,
            self.prior.draws,
            self.prior.centre,
            self.prior.spread,
            binding,
            variables=self.density.layout.by_coordinate(range(len(self.density.vars))),
            names=tuple(self.density.model.values_to_rvs[value].name for value in self.density.vars),
            options=self.options,
            hierarchical=self._hierarchical,
            integers=np.flatnonzero(self.density.layout.discrete),
            ranges=self._ranges,
            chartable=self._chartable,
            factors=cache(binding.factors) if self.space or not self._chartable else lambda: None,
            expansion=cache(partial(self._expansion, binding, seed)),
            marginal=cache(partial(self._marginal, binding, seed)),
            latents=self.latents,
            curvature=partial(self._curvature, binding, {}),
            space=self.space,
        )
