"""The programs of a density, each compiled when it is first needed."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import pytensor.tensor as pt

from pymc_intrepid.base.internals import must_use_pytensor, warn_of_missing_names
from pymc_intrepid.model.compile.compiler import Compiled, compile_program, pymc_function
from pymc_intrepid.model.compile.program import GRADIENT, LIKELIHOOD, PRIOR, TERMS, Program
from pymc_intrepid.model.density_graph import DensityGraph
from pymc_intrepid.model.graph.black_box import guards_a_black_box, guards_a_failure
from pymc_intrepid.model.graph.interpreter import PYTENSOR_LOCK, without_c_compiler
from pymc_intrepid.model.structure.factors import factored
from pymc_intrepid.model.structure.summing import Labels


class CompiledModel:
    """The machine code of a density. It pickles without that code, which the next process finds in the cache.

    `options` go to `pytensor.function`. A `mode` other than Numba's makes every call go through Python.
    """

    def __init__(self, graph: DensityGraph, options: Mapping[str, Any]) -> None:
        self.graph = graph
        self.options = {name: value for name, value in options.items() if value is not None}
        self.programs = [Program(graph, PRIOR, graph.terms[0]), Program(graph, LIKELIHOOD, graph.terms[1])]
        self.fell_back = False  # Whether an audit has failed.
        self._code: dict[Program, Compiled] = {}
        self._factors: tuple[list[Any], tuple[Program, Any] | None] | None = None
        # Compile now, so that forked workers inherit the code.
        self.through_python = any(code.function for code in self.of_target(gradient=False).values())
        warn_of_missing_names()
        expected = "mode" in self.options or guards_a_black_box(graph.terms) or must_use_pytensor()
        if self.through_python and not expected:
            warnings.warn(
                "Numba cannot compile this model, so it is evaluated by PyTensor's own function. The results "
                "are the same, but each evaluation costs about 20 µs more, which makes a small model up to "
                "a hundred times slower.",
                UserWarning,
                stacklevel=3,
            )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_code": {}}

    def code(self, program: Program) -> Compiled:
        with PYTENSOR_LOCK:
            if program not in self._code:
                self._code[program] = (
                    pymc_function(program) if self.fell_back else compile_program(program, self.options)
                )
            return self._code[program]

    def of_target(self, gradient: bool) -> dict[Program, Compiled]:
        """The code of the prior and of T, and that of the gradient if it is wanted and can be had."""
        with PYTENSOR_LOCK:
            code = {program: self.code(program) for program in self.programs}
            if gradient and (program := self._gradient_program):
                try:
                    code[program] = self.code(program)
                except Exception:
                    self._gradient_program = None
            return code

    def fall_back(self) -> None:
        """Leaves the model to PyTensor's own function from now on."""
        self.fell_back, self.through_python, self._code = True, True, {}
        vars(self).pop("_gradient_program", None)  # PyTensor may compile one that Numba could not.

    @cached_property
    def _gradient_program(self) -> Program | None:
        # PyTensor's gradient would run what a guard keeps from running. And an Op can refuse one in any way.
        if not guards_a_failure(self.graph.terms):
            with suppress(Exception), warnings.catch_warnings(action="ignore"), without_c_compiler():
                return Program(self.graph, GRADIENT, *self.graph.terms)
        return None

    def _writing(self, value: Any, vector: Any, length: int) -> Program:
        """A program that writes out `vector`. `value` is a scalar that is finite wherever the density is."""
        return Program(self.graph, TERMS, value, written=pt.specify_shape(vector, length))

    @cached_property
    def label_programs(self) -> list[tuple[Labels, Program]]:
        return [(x, self._writing(x.table.max(), x.table.ravel(), x.width)) for x in self.graph.labels]

    def factors(self) -> tuple[Program, Any] | None:
        """A program that writes out the terms, and the coordinates that each holds. Both may depend on the data."""
        graph = self.graph
        if self._factors is None or not graph.has_data(self._factors[0]):
            with without_c_compiler():
                found = factored(graph.model, graph.parts, graph.vars, graph.point_by_variable)
                if found:
                    vector, incidence = found
                    found = self._writing(vector[:1].sum(), vector, incidence.shape[0]), incidence
                self._factors = graph.current_data(), found
        return self._factors[1]
