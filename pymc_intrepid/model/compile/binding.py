"""One chain's view of a compiled model: its table of data, and its errors."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.problem import Factors
from pymc_intrepid.kernels.target import new_target
from pymc_intrepid.model.compile.compiled_model import CompiledModel
from pymc_intrepid.model.compile.compiler import Compiled
from pymc_intrepid.model.compile.program import GRADIENT, LIKELIHOOD, PRIOR, TERMS, Program
from pymc_intrepid.model.graph.black_box import BlackBox, new_handle
from pymc_intrepid.model.graph.layout import Point
from pymc_intrepid.model.trace import described_position

_NOTE = "The model was being evaluated at "


class Binding:
    """A compiled model with the data of one chain. Its addresses are valid in this process, while it lives."""

    def __init__(self, compiled: CompiledModel, point: Point, gradient: bool) -> None:
        self.compiled, self._fell_back = compiled, compiled.fell_back
        self.density = density = compiled.graph
        self.code = code = compiled.of_target(gradient)
        self.data = density.current_data()
        point = {**density.initial_point, **point}
        outside = [value for value in density.model.value_vars if value not in density.vars]
        held = {value.name: np.array(point[value.name], value.dtype, order="C") for value in outside}
        self.others = {name: held.pop(name) for name in density.others}
        self.labels = held  # Of the variables that are summed out.
        self.boxes: list[BlackBox] = []
        self.hides_a_box = any(program.hides_a_box for program in code)
        self._alive: list[Any] = []
        table, addresses = [0, 0, 0], [0, 0, 0]
        for program, entry in code.items():
            table[program.role], addresses[program.role] = len(table), entry.address
            table += self._entries(program, entry)
        functions = addresses[PRIOR], addresses[LIKELIHOOD], addresses[GRADIENT]
        target = new_target(density.layout.size, *functions, np.array(table, np.int64), density.periods)
        self.target = target._replace(prior_first=not any(program.one_pass for program in code))

    def _entries(self, program: Program, compiled: Compiled) -> list[int]:
        arrays = []
        for source in program.sources:
            if source in program.boxes:
                self.boxes.append(box := BlackBox(program.boxes[source]))
                arrays.append(box.handle)
            else:
                arrays += program.arrays(source, self.others | self.labels)
        if compiled.function is not None:
            self._alive.append(call := functools.partial(compiled.call_function, program.arguments, arrays))
            return [new_handle(call)]
        self._alive.append(arrays)
        return [array.ctypes.data for array in (*arrays, *compiled.constants)]

    def beside(self, program: Program) -> tuple[int, Integers]:
        """The address of the code for a program of terms, and its table of data."""
        self._alive.append(compiled := self.compiled.code(program))
        return compiled.address, np.array(
            [TERMS + 1] * (TERMS + 1) + self._entries(program, compiled), np.int64
        )

    def factors(self) -> Factors | None:
        """The address and the table of code that writes out the terms, and which coordinates each term holds."""
        found = self.compiled.factors()
        return found and Factors(*self.beside(found[0]), found[1])

    def __reduce__(self) -> Any:
        raise TypeError(
            "A Binding holds addresses and cannot be pickled. Pickle its Density, and bind again."
        )

    @property
    def outdated(self) -> bool:
        """Whether the data or the code have been replaced since this was made."""
        return self._fell_back != self.compiled.fell_back or not self.density.has_data(self.data)

    def set_others(self, point: Point) -> bool:
        """Copy in the values of the variables that other steps move, and say whether any changed."""
        changed = False
        for name, held in self.others.items():
            value = np.asarray(point[name], held.dtype)
            if value.shape != held.shape:
                raise ValueError(f"The value of {name!r} has the shape {value.shape}, not {held.shape}.")
            if value.tobytes() != held.tobytes():
                held[...] = value
                changed = True
        return changed

    def rows(self, positions: Matrix) -> dict[Any, Any]:
        """Each value variable's values at these positions. Those that are no part of a position are as held."""
        named = self.density.layout.unravel(positions)
        for name, held in (self.others | self.labels).items():
            named[name] = np.broadcast_to(held, (len(positions), *held.shape))
        return {value: named[value.name] for value in self.density.model.value_vars}

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Show the point at which the model failed."""
        try:
            yield
        except SamplingError:
            raise
        except Exception as error:
            if not any(note.startswith(_NOTE) for note in getattr(error, "__notes__", ())):
                error.add_note(f"{_NOTE}{self.described(self.target.point)}.")
            raise

    def described(self, position: Vector) -> str:
        return described_position(self.density, position, self.others)
