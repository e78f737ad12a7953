"""A PyMC model as graphs of a flat position: its prior and T, guarded, and with labels summed out."""

import math
import operator
from collections.abc import Collection, Sequence
from typing import Any, Final

import numpy as np
from pymc.model import modelcontext

from pymc_intrepid.core.options import Options
from pymc_intrepid.model.graph import terms
from pymc_intrepid.model.graph.black_box import all_ops, has_black_box, make_portable
from pymc_intrepid.model.graph.cancellation import without_cancellation
from pymc_intrepid.model.graph.discrete import guarded, is_discrete
from pymc_intrepid.model.graph.interpreter import data_form, stored_value, without_c_compiler
from pymc_intrepid.model.graph.layout import Layout, Point, Values
from pymc_intrepid.model.graph.terms import Terms
from pymc_intrepid.model.graph.trial_points import varied_rows
from pymc_intrepid.model.structure.centring import centred
from pymc_intrepid.model.structure.label_audit import LabelAudit
from pymc_intrepid.model.structure.summing import marginal

# Scouts, charts and walks hold arrays of the whole's length by the hundred, unless it is nearly all latents.
LARGEST_DIMENSION, LARGEST_WITH_LATENTS = 20_000, 200_000


class DensityGraph:
    """The density of `vars` given the model's other variables, in PyMC's transformed space. It never changes.

    `likelihood` is a scalar graph that takes T's place. With `summing`, those of `vars` that can be are summed out,
    unless their names are `kept`, and take no place in a position. Those that `centring` names are centred,
    if the model has them in non-centred form. Making one compiles nothing.
    """

    def __init__(
        self,
        model: Any,
        vars: Any = None,
        *,
        likelihood: Any = None,
        summing: bool = False,
        kept: Collection[str] = (),
        centring: Collection[str] = (),
        initial_point: Point | None = None,
    ) -> None:
        model = modelcontext(model)
        self.model: Final[Any] = model
        self.chosen: Final = terms.chosen_variables(model, vars)
        self.others: Final = tuple(value.name for value in model.value_vars if value not in self.chosen)
        with without_c_compiler():
            own = terms.log_terms(model, likelihood)
            self.initial_point: Final = self._completed(initial_point or {})
            arrays = [x for x in self.chosen if x.name in centring and not is_discrete(x)]
            own, changes = (
                centred(own, arrays, varied_rows(model, self.point_by_variable)) if arrays else (own, [])
            )
            self.centrings: Final = changes
            parts, audit = self._guarded(own, likelihood is None), None
            if summing and any(map(is_discrete, self.chosen)):
                parts, audit = self._summed(parts, own, kept)
            self.parts: Final = parts
            self.terms: Final = parts.totals()
        self.label_audit: Final = audit
        self.labels: Final = audit.labels if audit else []
        self.summed: Final = [labels.value for labels in self.labels]
        self.vars: Final = [value for value in self.chosen if value not in self.summed]
        self.layout: Final = Layout(self.vars, self.initial_point)
        self._require_samplable()
        circular = [terms.is_circular(model, value) for value in self.vars]
        self.periods: Final = 2 * math.pi * self.layout.by_coordinate(circular)
        self.black_box: Final = has_black_box(self.terms)
        self.prior_has_black_box: Final = has_black_box(self.terms[:1])  # Only if `likelihood` replaces T.
        for op in all_ops([*self.terms, *model.deterministics]):
            make_portable(op)
        self._shared = terms.shared_variables([*self.terms, *model.free_RVs])
        # A dimension's length is a shared integer, whose value sets a variable's shape.
        self._lengths = [x for x in terms.shared_variables(model.free_RVs) if _is_integer_scalar(x)]
        self._forms = self._current_forms()

    def _guarded(self, own: Terms, rest_is_a_density: bool) -> Terms:
        """The terms, guarded against cancellation and against integers outside their ranges."""
        free = self.model.value_vars
        prior = dict(zip(own.prior, without_cancellation(list(own.prior.values()), free), strict=True))
        rest = without_cancellation(own.rest, free) if rest_is_a_density else own.rest
        return guarded(self.model, Terms(prior, rest), list(filter(is_discrete, self.chosen)))

    def _summed(self, parts: Terms, own: Terms, kept: Collection[str]) -> tuple[Terms, LabelAudit | None]:
        """The parts with all summed out that can be, unless the result disagrees with PyMC's `own` terms."""
        summed, labels = marginal(self.model, parts, self.chosen, self.point_by_variable, kept)
        audit = LabelAudit(own.totals(), operator.add(*summed.totals()), labels)
        if labels and audit.agrees(varied_rows(self.model, self.point_by_variable)):
            return summed, audit
        return parts, None

    def _require_samplable(self) -> None:
        if self.layout.size == 0:
            raise ValueError(f"There is nothing to sample: {terms.listed(self.vars)} has no elements.")
        self.require_room(latents=True)
        continuous = [self.model.values_to_rvs[x] for x in self.vars if not is_discrete(x)]
        if atomic := terms.with_atoms(self.model, continuous):
            raise ValueError(
                f"The prior of {terms.listed(atomic)} gives a single value a probability of its own, which "
                f"continuous moves never reach. {terms.ATOM_REMEDY}"
            )

    def require_room(self, *, latents: bool) -> None:
        if self.layout.size > (
            LARGEST_WITH_LATENTS + Options.most_hyperparameters if latents else LARGEST_DIMENSION
        ):
            raise ValueError(
                f"IntrepidMetropolis takes at most {LARGEST_DIMENSION:,} coordinates, or {LARGEST_WITH_LATENTS:,} "
                f"latent ones that it can integrate out beside {Options.most_hyperparameters} others. These variables "
                f"have {self.layout.size:,}. Pass only those that differ between modes as `vars`."
            )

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

    def current_data(self) -> list[Any]:
        return list(map(stored_value, self._shared))

    def has_data(self, data: Sequence[Any]) -> bool:
        """Whether `current_data` would give these very arrays. `pm.set_data` puts new ones in their place."""
        return all(map(operator.is_, data, map(stored_value, self._shared)))

    def _current_forms(self) -> list[Any]:
        forms = [*map(data_form, self._shared), *(int(stored_value(length)) for length in self._lengths)]
        # Which label a term belongs to, and how many states there are, may depend on the data's values.
        return [*forms, *(np.asarray(x).tobytes() for x in self.current_data() if self.labels)]

    def stale(self, point: Point | None = None) -> bool:
        """Whether a shape has changed, in the model's data or in `point`. Other new values only need a new binding."""
        given, own = point or {}, self.initial_point
        fits = all(np.shape(given[name]) == x.shape for name, x in own.items() if name in given)
        return not fits or self._current_forms() != self._forms


def _is_integer_scalar(variable: Any) -> bool:
    return getattr(variable.type, "ndim", 0) == 0 and "int" in getattr(variable.type, "dtype", "")
