"""A model with emulators in place of its simulators. It is compiled like any other, and so has a gradient."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.emulation.regression import Emulator, NotEmulableError
from pymc_intrepid.model.compile.program import with_handles
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.graph.black_box import (
    BoxNames,
    exposed,
    guards_a_black_box,
    has_black_box,
    is_callable_by_handle,
)
from pymc_intrepid.model.graph.dependence import changing_in_place
from pymc_intrepid.model.graph.discrete import is_discrete
from pymc_intrepid.model.graph.interpreter import evaluate_rows, plain_tensors, stabilised

# The name of the stand-in for a whole function that has no black box in it.
WHOLE = "the model"
_ARRAYS = [field.name for field in fields(Emulator)][3:]


def require_emulable(density: Density) -> None:
    boxes = [node for node in toposort(exposed(density.terms)) if is_callable_by_handle(node)]
    inputs = ancestors([x for node in boxes for x in node.inputs]) if density.black_box else density.chosen
    if any(is_discrete(value) for value in set(inputs).intersection(density.chosen)):
        raise NotEmulableError("a discrete variable is among the simulator's inputs")
    if has_black_box(density.model.free_RVs):
        raise NotEmulableError("a prior depends on the simulator")
    if has_black_box(with_handles([density.terms[1]])[0]) or guards_a_black_box(density.terms):
        raise NotEmulableError("a simulator runs within a loop or a condition")


def _warped_outputs(arrays: Mapping[str, Any], inputs: Any) -> Any:
    features = (pt.arcsinh(inputs / arrays["input_scales"]) - arrays["input_centre"]) @ arrays["projection"]
    squares = pt.square((features * arrays["rates"])[:, None] - arrays["points"]).sum(axis=0)
    reach, smooth = pt.sqrt(5 * squares + 1e-30), arrays["smooth"][0]
    kernel = (1 + (1 - smooth) * (reach + 5 / 3 * squares)) * pt.exp(
        -smooth * squares / 2 - (1 - smooth) * reach
    )
    return arrays["level"] + features @ arrays["slopes"] + arrays["coefficients"] @ kernel


def _stored(emulator: Emulator, name: str) -> Matrix:
    """The runs lie along the last axis, where compiled loops are quickest."""
    array = getattr(emulator, name)
    return array.T if name in ("points", "coefficients") else array


def _shared(array: Matrix) -> Any:
    return changing_in_place(pytensor.shared(np.array(array, order="C"), shape=array.shape))


class Surrogate:
    """`density` is the emulated one. `load` changes its data in place, so that its bindings stay valid."""

    def __init__(self, real: Density, emulators: Sequence[Emulator]) -> None:
        self._real, self._emulators = real, {emulator.name: emulator for emulator in emulators}
        self._shared = {x.name: {name: _shared(_stored(x, name)) for name in _ARRAYS} for x in emulators}
        self.runs: list[
            tuple[str, Any, Any]
        ] = []  # Each one's name, and graphs of its inputs and warped outputs.
        self._graph = self._emulated(real.terms[1])
        self.density = Density(
            real.model, real.chosen, likelihood=self._graph, initial_point=real.initial_point
        )
        self._given: tuple[list[Any], Any] | None = None

    def _run(self, name: str, inputs: Sequence[Any]) -> list[Any]:
        if name not in self._emulators:
            raise NotEmulableError(f"`{name}` gave no result in its first runs")
        emulator, arrays = self._emulators[name], self._shared[name]
        flat = pt.concatenate([x.ravel().astype("float64") for x in inputs])
        warped = _warped_outputs(arrays, flat[emulator.varying])
        self.runs.append((name, flat, warped))
        outputs = arrays["output_offsets"] + arrays["output_scales"] * pt.sinh(warped)
        edges = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in emulator.output_shapes)])
        return [
            outputs[a:b].reshape(shape)
            for a, b, shape in zip(edges, edges[1:], emulator.output_shapes, strict=False)
        ]

    def _emulated(self, graph: Any) -> Any:
        if WHOLE in self._emulators:
            return self._run(WHOLE, self._real.vars)[0]
        names, (graph,), copies = BoxNames([graph]), exposed(plain_tensors([graph])), dict[Any, Any]()
        for node in toposort([graph]):
            inputs = [copies.get(variable, variable) for variable in node.inputs]
            if is_callable_by_handle(node):
                results = zip(node.outputs, self._run(names(node.op), inputs), strict=True)
                outputs = [old.type.filter_variable(new.astype(old.dtype)) for old, new in results]
            else:
                outputs = node.clone_with_new_inputs(inputs).outputs
            copies.update(zip(node.outputs, outputs, strict=True))
        return copies[graph]

    def load(self, emulators: Sequence[Emulator]) -> None:
        for emulator in emulators:
            for name, shared in self._shared[emulator.name].items():
                shared.get_value(borrow=True)[...] = _stored(emulator, name)

    def varied(self, positions: Matrix, outputs: Callable[[str, Matrix], Matrix]) -> Vector:
        """The emulated function, with the warped outputs that `outputs` gives for a simulator's name and inputs.

        Those may have a further leading axis, which the result then has too.
        """
        if self._given is None:
            stand_ins = [warped.type() for _, _, warped in self.runs]
            replacements = {run[2]: x for run, x in zip(self.runs, stand_ins, strict=True)}
            graph = clone_replace(self._graph, replacements)
            self._given = stand_ins, stabilised([graph], self._real.model.check_bounds)
        named = self._real.layout.unravel(positions)
        rows = {value: named[value.name] for value in self._real.vars}
        inputs = evaluate_rows([flat for _, flat, _ in self.runs], rows)
        given = [outputs(name, x) for (name, _, _), x in zip(self.runs, inputs, strict=True)]
        shape = given[0].shape[:-1]
        rows = {value: np.concatenate([x] * int(np.prod(shape[:-1]))) for value, x in rows.items()}
        rows |= {
            x: values.reshape(-1, values.shape[-1]) for x, values in zip(self._given[0], given, strict=True)
        }
        return np.nan_to_num(evaluate_rows(self._given[1], rows)[0], nan=-np.inf, neginf=-np.inf).reshape(
            shape
        )
