"""A PyMC model as compiled functions: the prior, T and, on request, the gradient."""

import math
import operator
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.model import modelcontext

from pymc_intrepid.base.internals import must_use_pytensor, warn_of_missing_names
from pymc_intrepid.model import terms
from pymc_intrepid.model.audit import MismatchError, audit
from pymc_intrepid.model.binding import Binding
from pymc_intrepid.model.black_box import (
    all_ops,
    guards_a_black_box,
    guards_a_failure,
    has_black_box,
    make_portable,
)
from pymc_intrepid.model.cancellation import without_cancellation
from pymc_intrepid.model.compiler import Compiled, compile_program, pymc_function
from pymc_intrepid.model.cost import BLACK_BOX_COST, estimated_cost
from pymc_intrepid.model.discrete import guarded, is_discrete
from pymc_intrepid.model.factors import factored
from pymc_intrepid.model.interpreter import PYTENSOR_LOCK, stored_value, without_c_compiler
from pymc_intrepid.model.label_audit import LabelAudit
from pymc_intrepid.model.layout import Layout, Point, Values
from pymc_intrepid.model.program import GRADIENT, LIKELIHOOD, PRIOR, TERMS, Program, data_form
from pymc_intrepid.model.summands import Terms
from pymc_intrepid.model.summing import Labels, marginal
from pymc_intrepid.model.trial_points import varied_rows

# Scouts, charts and walks all hold arrays of this length by the hundred.
LARGEST_DIMENSION = 20_000


class Density:
    """The density of `vars` given the model's other variables, in PyMC's transformed space.

    `likelihood` is a scalar graph that takes T's place. `compile_kwargs` go to `pytensor.function`; a `mode`
    other than Numba's makes every call go through Python. All shapes are fixed: see `refreshed`. With `summing`,
    those of `vars` that can be are summed out, and take no place in a position.
    """

    def __init__(
        self,
        model: Any,
        vars: Any = None,
        *,
        likelihood: Any = None,
        summing: bool = False,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        self.model = model = modelcontext(model)
        self.chosen = terms.chosen_variables(model, vars)
        self.others = tuple(value.name for value in model.value_vars if value not in self.chosen)
        self._likelihood, self._summing = likelihood, summing
        self._options = {name: value for name, value in (compile_kwargs or {}).items() if value is not None}
        with without_c_compiler():
            prior, rest = terms.log_terms(model, likelihood)
            self.initial_point = self._completed(initial_point or {})
            own = terms.total_of(list(prior.values())), terms.total_of(rest)
            parts = self._safe_terms(prior, rest)
            self.parts, self.terms, self.labels = parts, _totals(parts), list[Labels]()
            self.label_audit: LabelAudit | None = None
            if summing and any(map(is_discrete, self.chosen)):
                self._sum_labels(parts, own)
        self.summed = [labels.value for labels in self.labels]
        self.vars = [value for value in self.chosen if value not in self.summed]
        self.layout = Layout(self.vars, self.initial_point)
        if self.layout.size == 0:
            raise ValueError(f"There is nothing to sample: {terms.listed(self.vars)} has no elements.")
        if self.layout.size > LARGEST_DIMENSION:
            raise ValueError(
                f"IntrepidMetropolis takes at most {LARGEST_DIMENSION:,} coordinates, and these variables have "
                f"{self.layout.size:,}. Pass only those that differ between modes as `vars`."
            )
        continuous = [model.values_to_rvs[x] for x in self.vars if not is_discrete(x)]
        if atomic := terms.with_atoms(model, continuous):
            raise ValueError(
                f"The prior of {terms.listed(atomic)} gives a single value a probability of its own, which "
                f"continuous moves never reach. {terms.ATOM_REMEDY}"
            )
        self.periods = np.zeros(self.layout.size)
        for value, part in zip(self.vars, self.layout.slices, strict=True):
            self.periods[part] = 2 * math.pi * terms.is_circular(model, value)
        self.black_box = has_black_box(self.terms)
        self.prior_has_black_box = has_black_box(self.terms[:1])  # Only if `likelihood` replaces T.
        for op in all_ops([*self.terms, *model.deterministics]):
            make_portable(op)

        self._shared = terms.shared_variables([*self.terms, *model.free_RVs])
        # A dimension's length is a shared integer, whose value sets a variable's shape.
        self._lengths = [x for x in terms.shared_variables(model.free_RVs) if _is_integer_scalar(x)]
        self._forms = self._current_forms()
        self._programs = [self._program(PRIOR, self.terms[0]), self._program(LIKELIHOOD, self.terms[1])]
        self._code: dict[Program, Compiled | None] = {}
        self._factors: tuple[list[Any], tuple[Program, Any] | None] | None = None
        self.fell_back = False  # Whether an audit has failed.
        self._audited_data: list[Any] | None = None
        # Compile now, so that forked workers inherit the code.
        self._through_python = any(code.function for code in self._compiled(gradient=False).values())
        warn_of_missing_names()
        expected = "mode" in self._options or guards_a_black_box(self.terms) or must_use_pytensor()
        if self._through_python and not expected:
            warnings.warn(
                "Numba cannot compile this model, so it is evaluated by PyTensor's own function. The results "
                "are the same, but each evaluation costs about 20 µs more, which makes a small model up to "
                "a hundred times slower.",
                UserWarning,
                stacklevel=2,
            )

    def _safe_terms(self, prior: dict[Any, Any], rest: list[Any]) -> Terms:
        """The terms, guarded against cancellation and against integers outside their ranges."""
        free = self.model.value_vars
        prior = dict(zip(prior, without_cancellation(list(prior.values()), free), strict=True))
        if self._likelihood is None:  # What takes T's place need not be a log density.
            rest = without_cancellation(rest, free)
        return guarded(self.model, Terms(prior, rest), list(filter(is_discrete, self.chosen)))

    def _sum_labels(self, parts: Terms, own: Sequence[Any]) -> None:
        """Sum out what can be, unless the result disagrees with PyMC's `own` prior and T."""
        parts, labels = marginal(self.model, parts, self.chosen, self.point_by_variable)
        if labels:
            totals = _totals(parts)
            check = LabelAudit(own, pt.add(*totals), labels)
            if check.agrees(varied_rows(self.model, self.point_by_variable)):
                self.parts, self.terms, self.labels, self.label_audit = parts, totals, labels, check

    def _completed(self, point: Point) -> Values:
        values = self.model.value_vars
        if any(value.name not in point for value in values):
            point = {**terms.starting_point(self.model), **point}
        completed = {value.name: np.array(point[value.name], value.dtype, order="C") for value in values}
        for value in values:
            shape, declared = completed[value.name].shape, value.type.shape
            if len(shape) != len(declared) or any(
                x not in (None, y) for x, y in zip(declared, shape, strict=True)
            ):
                raise ValueError(
                    f"The initial value of {value.name!r} has the shape {shape}, not {declared}."
                )
        return completed

    @property
    def point_by_variable(self) -> dict[Any, Any]:
        return {value: self.initial_point[value.name] for value in self.model.value_vars}

    def _program(self, role: int, *summands: Any, written: Any = None) -> Program:
        point, check_bounds = self.initial_point, self.model.check_bounds
        return Program(role, summands, self.vars, self.layout, point, check_bounds, written)

    def program_of_terms(self, value: Any, vector: Any, length: int) -> Program:
        """Code that writes out `vector`. `value` is a scalar that is finite wherever the density is."""
        return self._program(TERMS, value, written=pt.specify_shape(vector, length))

    @cached_property
    def label_programs(self) -> list[tuple[Labels, Program]]:
        return [(x, self.program_of_terms(x.table.max(), x.table.ravel(), x.width)) for x in self.labels]

    def factors(self) -> tuple[Program, Any] | None:
        """See `factored`. Which coordinates a term holds may depend on the data, as an index does."""
        if self._factors is None or not self.has_data(self._factors[0]):
            with PYTENSOR_LOCK:
                self._factors = self.current_data(), factored(self)
        return self._factors[1]

    def compiled(self, program: Program) -> Compiled:
        with PYTENSOR_LOCK:
            if (code := self._code.get(program)) is None:
                code = pymc_function(program) if self.fell_back else compile_program(program, self._options)
                self._code[program] = code
            return code

    @cached_property
    def _gradient_program(self) -> Program | None:
        if guards_a_failure(self.terms):  # PyTensor's gradient would run what the guard keeps from running.
            return None
        try:
            with warnings.catch_warnings(action="ignore"), without_c_compiler():
                return self._program(GRADIENT, *self.terms)
        except Exception:  # An Op can refuse a gradient in any way that it likes.
            return None

    def _compiled(self, gradient: bool) -> dict[Program, Compiled]:
        with PYTENSOR_LOCK:
            programs = list(self._programs)
            if gradient and self._gradient_program is not None:
                programs.append(self._gradient_program)
            for program in programs:
                try:
                    if program not in self._code:
                        self.compiled(program)
                except Exception:
                    if program.role != GRADIENT:
                        raise
                    self._code[program] = None
            return {program: code for program in programs if (code := self._code[program])}

    def fall_back(self, mismatch: MismatchError) -> None:
        """Leave the model to PyTensor's own function in all later bindings."""
        self.fell_back, self._through_python, self._code = True, True, {}
        vars(self).pop("call_cost", None)
        warnings.warn(str(mismatch), UserWarning, stacklevel=2)

    def current_data(self) -> list[Any]:
        return list(map(stored_value, self._shared))

    def has_data(self, data: Sequence[Any]) -> bool:
        """Whether `current_data` would give these very arrays. `pm.set_data` puts new ones in their place."""
        return all(map(operator.is_, data, map(stored_value, self._shared)))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_code": {}}

    @cached_property
    def call_cost(self) -> float:
        """Rough microseconds for the prior and T. It reads no clock, so sampling may depend on it."""
        return self.cost_at(self.initial_point, switches=False)

    def cost_at(self, point: Point, *, switches: bool) -> float:
        """With `switches`, discrete variables are taken to turn off as much as they do at this point."""
        if self.black_box:
            return BLACK_BOX_COST
        values = {value: point.get(value.name, start) for value, start in self.point_by_variable.items()}
        return estimated_cost(self.terms, values, switches) + 40.0 * self._through_python

    def _current_forms(self) -> list[Any]:
        forms = [*map(data_form, self._shared), *(int(stored_value(length)) for length in self._lengths)]
        # Which label a term belongs to, and how many states there are, may depend on the data's values.
        return [*forms, *(np.asarray(x).tobytes() for x in self.current_data() if self.labels)]

    def _fits(self, point: Point) -> bool:
        return all(
            np.shape(point[name]) == x.shape for name, x in self.initial_point.items() if name in point
        )

    def stale(self) -> bool:
        """Whether `pm.set_data` has changed a shape. New values of the same shape only need a new binding."""
        return self._current_forms() != self._forms

    def refreshed(self, point: Point | None = None) -> "Density":
        """This density if it still fits the model's data and the shapes in `point`, or else a new one."""
        if not self.stale() and self._fits(point or {}):
            return self
        density = Density(
            self.model,
            self.chosen,
            likelihood=self._likelihood,
            summing=self._summing,
            initial_point=point,
            compile_kwargs=self._options,
        )
        if self.fell_back:
            density.fell_back, density._through_python, density._code = True, True, {}
        return density

    def bind(self, point: Point | None = None, *, gradient: bool = False) -> Binding:
        """A target for one chain, on the data as they are now, with the other variables as in `point`."""
        if self.stale() or not self._fits(point or {}):
            raise ValueError(
                "A shape in the model's data or in the point has changed since the model was compiled. "
                "Use `density.refreshed(point)`, or make a new step."
            )
        binding = Binding(self, self._compiled(gradient), point or {})
        # Cached code may have been checked on other data than even the first that this density sees.
        if self._shared and (self._audited_data is None or not self.has_data(self._audited_data)):
            self._audited_data = binding.data
            offsets = np.random.default_rng(0).standard_normal((2, self.layout.size)) * [[0.1], [1.0]]
            try:
                audit(binding, self.layout.ravel({**self.initial_point, **(point or {})}) + offsets)
            except MismatchError as mismatch:
                self.fall_back(mismatch)
                return self.bind(point, gradient=gradient)
        return binding


def _totals(parts: Terms) -> tuple[Any, Any]:
    return terms.total_of(list(parts.prior.values())), terms.total_of(parts.rest)


def _is_integer_scalar(variable: Any) -> bool:
    return getattr(variable.type, "ndim", 0) == 0 and "int" in getattr(variable.type, "dtype", "")
