"""A PyMC model that is ready to be bound and called."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from pymc_intrepid.base.arrays import Integers
from pymc_intrepid.model.compile.audit import MismatchError, audit
from pymc_intrepid.model.compile.binding import Binding
from pymc_intrepid.model.compile.compiled_model import CompiledModel
from pymc_intrepid.model.compile.cost import BLACK_BOX_COST, estimated_cost
from pymc_intrepid.model.density_graph import DensityGraph
from pymc_intrepid.model.graph.interpreter import without_c_compiler
from pymc_intrepid.model.graph.layout import Point
from pymc_intrepid.model.latent.programs import CurvaturePrograms, curvature_programs

# Microseconds for the two calls through Python.
_PYTHON_COST = 40.0


class Density(DensityGraph):
    """A density's graph, with the code that it has been compiled to. All shapes are fixed: see `refreshed`.

    `compile_kwargs` go to `CompiledModel`, and the other arguments to `DensityGraph`.
    """

    def __init__(
        self,
        model: Any,
        vars: Any = None,
        *,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(model, vars, initial_point=initial_point, **settings)
        self.compiled, self._settings = CompiledModel(self, compile_kwargs or {}), settings
        self._audited_data: list[Any] | None = None
        self._curvatures: dict[bytes, tuple[list[Any], CurvaturePrograms | None]] = {}

    def refreshed(self, point: Point | None = None) -> "Density":
        """This density if it still fits the model's data and the shapes in `point`, or else a new one."""
        if not self.stale(point):
            return self
        density = Density(
            self.model,
            self.chosen,
            initial_point=point,
            compile_kwargs=self.compiled.options,
            **self._settings,
        )
        if self.compiled.fell_back:
            density.compiled.fall_back()
        return density

    def with_settings(self, **settings: Any) -> "Density":
        """The same posterior in another form."""
        options, settings = self.compiled.options, self._settings | settings
        return Density(
            self.model, self.chosen, initial_point=self.initial_point, compile_kwargs=options, **settings
        )

    def bind(self, point: Point | None = None, *, gradient: bool = False) -> Binding:
        """A target for one chain, on the data as they are now, with the other variables as in `point`."""
        if self.stale(point):
            raise ValueError(
                "A shape in the model's data or in the point has changed since the model was compiled. "
                "Use `density.refreshed(point)`, or make a new step."
            )
        binding = Binding(self.compiled, point or {}, gradient)
        # Cached code may have been checked on other data than even the first that this density sees.
        if binding.data and (self._audited_data is None or not self.has_data(self._audited_data)):
            self._audited_data = binding.data
            offsets = np.random.default_rng(0).standard_normal((2, self.layout.size)) * [[0.1], [1.0]]
            try:
                audit(binding, self.layout.ravel({**self.initial_point, **(point or {})}) + offsets)
            except MismatchError as mismatch:
                self.fall_back(mismatch)
                return self.bind(point, gradient=gradient)
        return binding

    def curvature(self, coordinates: Integers) -> CurvaturePrograms | None:
        """The programs that fit these latents, compiled, if there can be any. They depend on the data."""
        key = coordinates.tobytes()
        if key not in self._curvatures or not self.has_data(self._curvatures[key][0]):
            found = None
            # An Op can refuse a derivative in any way, and the sampler does without.
            with suppress(Exception), warnings.catch_warnings(action="ignore"), without_c_compiler():
                programs = curvature_programs(self, coordinates)
                self.compiled.code(programs.curvature)
                self.compiled.code(programs.hyperprior)
                found = programs
            self._curvatures[key] = self.current_data(), found
        return self._curvatures[key][1]

    def fall_back(self, mismatch: MismatchError) -> None:
        """Leaves the model to PyTensor's own function in all later bindings, and tells the user what that costs."""
        message = f"{mismatch} in place of about {self.call_cost:,.2g} µs."
        self.compiled.fall_back()
        del self.call_cost
        warnings.warn(message, UserWarning, stacklevel=2)

    @cached_property
    def call_cost(self) -> float:
        """Rough microseconds for the prior and T. It reads no clock, so sampling may depend on it."""
        return self.cost_at(self.initial_point, switches=False)

    def cost_at(self, point: Point, *, switches: bool) -> float:
        """The same at a point. With `switches`, discrete variables are taken to turn off as much as they do there."""
        if self.black_box:
            return BLACK_BOX_COST
        values = {value: point.get(value.name, start) for value, start in self.point_by_variable.items()}
        return estimated_cost(self.terms, values, switches) + _PYTHON_COST * self.compiled.through_python
