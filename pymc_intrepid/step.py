"""The PyMC step: its hooks, its stats and its columns in the progress bar."""

import os
import pickle
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import pytensor
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.model import modelcontext
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.arraystep import ArrayStepShared
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from rich.progress import TextColumn
from rich.table import Column
from threadpoolctl import threadpool_limits

from pymc_intrepid.base.numeric_settings import number, numbers, optional_count, per_coordinate
from pymc_intrepid.base.proposals import AngularProposal, RadialProposal
from pymc_intrepid.model.announcing import announcement, begin_run
from pymc_intrepid.model.compile.audit import MismatchError
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.graph.discrete import is_discrete
from pymc_intrepid.model.graph.layout import Point
from pymc_intrepid.model.graph.terms import chosen_variables, listed, without_own_steps
from pymc_intrepid.model.parent.choice import describes_the_space
from pymc_intrepid.model.repeatability import require_repeatable
from pymc_intrepid.model.setup import BoundProblem, Setup, measured_call_time
from pymc_intrepid.sampler.chain import STATS, Chain, Settings
from pymc_intrepid.sampler.diagnostics import SAVED_WARNINGS

Stats = list[dict[str, Any]]

# Tuning has an end of its own, so where PyMC asks the step, it needs only enough draws to show progress.
_TUNING_DRAWS = 100
_DATA_CHANGED = (
    "The model's data changed after tuning. The chain follows the new data, but it has not searched for their "
    "modes and may miss some. Call `pm.sample` again to search."
)


@dataclass_state
class _State(StepMethodState):
    """PyMC copies the step's attributes of these names."""

    tune: bool
    _saved_chain: bytes
    _planned_draws: int | None
    _returned: list[bytes]


def _variables(model: Any, chosen: Any, options: Mapping[str, Any]) -> list[Any]:
    """Settings that describe the sampled space describe that of the continuous variables."""
    if chosen is None:
        described = describes_the_space(options) or options.get("_scale") is not None
        every = not described and options.get("blocked", True) is not False
        chosen = without_own_steps(model, model.value_vars if every else model.continuous_value_vars)
    return chosen_variables(model, chosen)


class IntrepidMetropolis(ArrayStepShared):
    """A step that searches for the posterior's modes while tuning, and then jumps between them.

    >>> idata = pm.sample(step=IntrepidMetropolis())

    It needs no settings and no gradient. `IntrepidMetropolis.published` gives the paper's chain instead.

    Parameters
    ----------
    vars
        The variables to sample: by default all free ones but those with a step of their own, such as BART.
        Discrete ones are left to PyMC's own steps if `parent`, `anchor`, `contours` or `radial` is set.
    beta
        The share of transitions that are exploration moves.
    parent
        The distribution whose contours guide exploration, in PyMC's transformed space: a `NormalParent`, a
        `UniformParent` or a PyMC distribution. By default it is the prior.
    anchor
        The point that exploration turns about, or "random" for a draw from the parent.
    contours
        The radial transformation: "auto", "symmetric", "uniform", "numerical" or "none".
    angular, radial
        The exploration move's proposals of a direction and of a radius.
    transitions
        Transitions per draw. By default tuning chooses enough for nearly independent draws.
    scouts
        Scouts per chain and round of the search. More find modes with smaller basins.
    model, initial_point, compile_kwargs, blocked, rng
        As for PyMC's own steps.
    """

    name = "intrepid"
    default_blocked = True
    _state_class = _State
    stats_dtypes_shapes: dict[str, Any] = {  # noqa: RUF012
        **{name: (dtype, []) for name, dtype in STATS.items()},
        SAVED_WARNINGS: (np.int64, []),
        "warning": (SamplerWarning, None),
    }

    def __init__(
        self,
        vars: Any = None,
        *,
        beta: float = 0.1,
        parent: Any = None,
        anchor: Any = None,
        contours: str = "auto",
        angular: AngularProposal | None = None,
        radial: RadialProposal | None = None,
        transitions: int | None = None,
        scouts: int | None = None,
        model: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
        rng: Any = None,
        _scale: Any = None,
    ) -> None:
        beta = number("beta", beta)
        if not 0 <= beta <= 1:
            raise ValueError(
                f"`beta` is the share of exploration moves, so it must lie in [0, 1], not {beta}."
            )
        transitions, scouts = optional_count("transitions", transitions), optional_count("scouts", scouts)
        model, tuned = modelcontext(model), _scale is None
        exploration = {
            "parent": parent,
            "anchor": anchor,
            "contours": contours,
            "angular": angular,
            "radial": radial,
        }
        chosen = _variables(model, vars, exploration | {"_scale": _scale})
        if not tuned and (discrete := list(filter(is_discrete, chosen))):
            raise ValueError(
                f"The published chain cannot sample the discrete {listed(discrete)}. Use `IntrepidMetropolis()`, "
                "or leave discrete variables out of `vars`, and `pm.sample` gives them to PyMC's own steps."
            )
        density = Density(
            model, chosen, summing=True, initial_point=initial_point, compile_kwargs=compile_kwargs
        )
        others = [value for value in model.value_vars if value not in chosen]
        shared = {value: pytensor.shared(density.initial_point[value.name], value.name) for value in others}
        super().__init__(chosen, shared, blocked=blocked, rng=rng)
        if others:
            # PyMC stacks a stat that several steps declare, which would change the shape of NUTS's.
            shapes = {name: x for name, x in self.stats_dtypes_shapes.items() if name != "diverging"}
            self.stats_dtypes_shapes = shapes
            self.stats_dtypes = [{name: dtype for name, (dtype, _) in shapes.items()}]
        scale = None if tuned else per_coordinate("scale", _scale, density.layout.size)
        settings = Settings(beta, transitions, scale, density.others)
        self._setup = Setup(density, settings, scouts, symmetries=tuned, **exploration)
        self.default_tune_steps = _TUNING_DRAWS if tuned and not density.others else None
        self._setup.prepare()
        self._process: int | None = os.getpid()
        self._forget_chain()

    def __new__(cls, vars: Any = None, **options: Any) -> Any:
        if vars is None or (isinstance(vars, list | tuple) and not vars):
            vars = _variables(modelcontext(options.get("model")), vars, options)
        return super().__new__(cls, vars, **options)

    @classmethod
    def published(cls, vars: Any = None, *, scale: Any = 1.0, transitions: int = 1, **options: Any) -> Self:
        """The chain of Chakroborty and Shields: exploration moves and component-wise Metropolis, nothing tuned.

        `scale` is the standard deviation of a local step, for all coordinates or for each. The other keywords
        are the class's own, less `scouts`. Angles and γ default to the paper's uniform proposals.
        """
        if "scouts" in options:
            raise TypeError("The published chain makes no search, so it takes no `scouts`.")
        scale = numbers("scale", scale, above=0)
        return cls(vars, transitions=1 if transitions is None else transitions, _scale=scale, **options)

    def __repr__(self) -> str:
        settings = self._setup.settings
        kind = "IntrepidMetropolis" if settings.scale is None else "IntrepidMetropolis.published"
        return f"{kind}({list(self.var_names)}, beta={settings.beta:g}, {self._setup.choice.description})"

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_problem": None, "_process": None}

    @property
    def _saved_chain(self) -> bytes:
        """The chain in a form that PyMC can copy and compare, as part of `sampling_state`."""
        return pickle.dumps(self._chain)

    @_saved_chain.setter
    def _saved_chain(self, saved: bytes) -> None:
        self._chain: Chain | None = pickle.loads(saved)

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        return Competence.INCOMPATIBLE if is_discrete(var) else Competence.COMPATIBLE

    def set_rng(self, rng: Any) -> None:
        """PyMC 5 begins each chain with this."""
        self.rng = get_random_generator(rng, copy=False)
        self._forget_chain()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """PyMC 6 begins each chain with this."""
        self.set_rng(rng)
        self._planned_draws: int | None = draws

    def _forget_chain(self) -> None:
        self.tune = True
        self._chain = None
        self._problem: BoundProblem | None = None
        self._bound_chain: Chain | None = None
        self._audited: Any = None
        self._planned_draws = None
        self._returned: list[bytes] = []

    def _start_chain(self, point: Point) -> Chain:
        self._setup = self._setup.refreshed(point)
        self._chain = self._new_chain(point)
        self._chain.planned_draws = self._planned_draws
        self._returned = self._as_bytes(point)
        return self._chain

    def _bind(self, chain: Chain, point: Point) -> BoundProblem:
        if self._process not in (None, os.getpid()):
            # PyMC limits the BLAS threads of the workers that it spawns, but not of those that it forks.
            threadpool_limits(1, "blas")
            self._process = None
        self._setup = self._setup.refreshed(point)
        self._problem, self._bound_chain = self._setup.problem(point, chain.seed), chain
        self._audited = None
        return self._problem

    def _search_again(self, point: Point) -> tuple[Chain, BoundProblem]:
        tuned = self._chain is not None and self._chain.tuning_draws > 0
        chain = self._start_chain(point)
        problem = self._bind(chain, point)
        with problem.explaining_errors():
            while tuned and not self.tune and chain.searching:
                chain.tune(problem)
        return chain, problem

    def _prepared(self, point: Point) -> tuple[Chain, BoundProblem]:
        """The chain, at `point` and on the data as they are now. A callback may have changed them."""
        chain, problem = self._chain or self._start_chain(point), self._problem
        if problem is None or chain is not self._bound_chain:
            problem = self._bind(chain, point)
        elif problem.binding.outdated:
            # New data may also change which labels are summed out, and with that what a position means.
            names, self._setup = self._setup.density.layout.names, self._setup.refreshed(point)
            if names != self._setup.density.layout.names or not (chain.draws or chain.settings.others):
                return self._search_again(point)
            if chain.draws and chain.settings.scale is None:
                warnings.warn(_DATA_CHANGED, UserWarning, stacklevel=1)
            problem = self._bind(chain, point)
            chain.move_to()
        if self._as_bytes(point) != self._returned:
            chain.move_to(self._setup.density.layout.moved(chain.position, point))
        if chain.settings.others and problem.binding.set_others(point):
            chain.move_to()
        return chain, problem

    def _draw(self, chain: Chain, problem: BoundProblem) -> dict[str, Any]:
        try:
            stats = chain.tuning_draw(problem) if self.tune else chain.draw(problem)
        except Exception:
            with problem.explaining_errors():
                raise
        if chain.kernel is not self._audited and not (self.tune and chain.searching):
            problem.audit(chain)
            self._audited = chain.kernel
        assert stats is not None
        return stats

    def astep(self, q0: RaveledVars) -> tuple[RaveledVars, Stats]:
        """One draw of this step's variables, given the others' values in `shared`."""
        own = DictToArrayBijection.rmap(q0)
        point = own | {name: value.get_value(borrow=True) for name, value in self.shared.items()}
        chain, problem = self._prepared(point)
        try:
            stats = self._draw(chain, problem)
        except MismatchError as mismatch:
            self._setup.density.fall_back(mismatch)
            chain, problem = self._search_again(point)
            stats = self._draw(chain, problem)
        diagnostics = chain.diagnostics
        stats[SAVED_WARNINGS] = diagnostics.codes
        stats["warning"] = (
            announcement(diagnostics.take_unsent()) if diagnostics.unsent and not self.tune else None
        )
        if self.shared:
            del stats["diverging"]
        values = self._setup.density.layout.unravel(chain.position)
        self._returned = self._as_bytes(values)
        if self._setup.density.labels:
            values |= problem.labels.draw(chain.position, self.rng.bit_generator.random_raw(4))
        return RaveledVars(np.concatenate(list((own | values).values()), axis=None), q0.point_map_info), [
            stats
        ]

    def _new_chain(self, point: Point) -> Chain:
        setup, seed = self._setup, int(self.rng.integers(2**63))
        if not setup.density.black_box:
            return setup.new_chain(point, seed)
        problem, start = setup.problem(point, seed), setup.density.layout.ravel(point)
        with problem.explaining_errors():
            timed = setup.settings.scale is None and self.tune
            call_time = measured_call_time(problem, start) if timed else None
            require_repeatable(problem, problem.binding, np.vstack([start, problem.parent_draws]))
        chain = setup.new_chain(point, seed, call_time=call_time)
        chain.calls = chain.tuning_calls = problem.calls
        return chain

    def _as_bytes(self, point: Point) -> list[bytes]:
        """To tell whether another step has moved our variables, which float32 hands back rounded."""
        return [np.asarray(point[name]).tobytes() for name in self._setup.density.layout.names]

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[Any]]]:
        begin_run()  # PyMC asks for this as each run begins, with a progress bar or without.
        titles = {
            "intrepid_search_modes": "Modes",
            "intrepid_tuning_calls": "Tuning calls",
            "intrepid_calls": "Calls",
        }
        columns = [
            TextColumn(f"{{task.fields[{name}]:,}}", table_column=Column(title, ratio=1))
            for name, title in titles.items()
        ]
        return columns, {name: [0] * n_chains for name in titles}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[dict[str, Any]], dict[str, Any]]]:
        names = IntrepidMetropolis._progressbar_config()[1]
        return (lambda stats: {name: stats[name] for name in names},)
