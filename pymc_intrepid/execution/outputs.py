"""The variables of the result, from positions. Those that need a black box are worked out draw by draw."""

from collections.abc import Collection, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from pymc.pytensorf import compile as compile_function
from pymc.util import is_transformed_name
from pytensor.compile.mode import Mode

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.execution.calls import Simulations
from pymc_intrepid.execution.interception import Results
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.model.compile.program import with_handles
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.graph.black_box import (
    BlackBox,
    BoxNames,
    PythonCall,
    all_nodes,
    all_ops,
    has_black_box,
    needs_python,
    new_handle,
)
from pymc_intrepid.model.graph.interpreter import PYTENSOR_LOCK, evaluate_rows, stabilised
from pymc_intrepid.model.graph.layout import Layout, Values
from pymc_intrepid.model.graph.terms import log_terms, starting_point
from pymc_intrepid.model.labels import LabelSampler
from pymc_intrepid.storage.identity import Identity, model_identity
from pymc_intrepid.storage.records import Simulation

# Put before an observed variable's name. PyMC lets no variable's own name begin with a colon.
LOG_LIKELIHOOD = ":log_likelihood:"


class CostlyGraphs:
    """These are named graphs of a position that run black boxes."""

    def __init__(self, model: Any, layout: Layout, graphs: dict[str, Any], box_names: BoxNames) -> None:
        self.inputs, self.layout = model.value_vars, layout
        self.names, self.box_names = list(graphs), box_names
        handled, self.boxes = with_handles(list(graphs.values()))
        self.graphs = stabilised(handled, model.check_bounds)
        # One that cannot be intercepted runs every time, and counts as one call.
        self.hides_a_box = has_black_box(self.graphs)
        self.most_calls = self.hides_a_box + sum(isinstance(x, PythonCall) for x in all_ops(self.graphs))


class Outputs:
    """These are the variables of a result, as functions of a position. Making them calls no black box.

    Positions are those of `density`, if that has summed variables out.

    `log_likelihood` names observed variables. `recorded` names the costly outputs that a run's draws already have, if
    it has any. Those that were asked for since are `late`, and must come from the log.
    """

    def __init__(
        self,
        model: Any,
        density: Density | None = None,
        *,
        log_likelihood: Sequence[str] = (),
        transformed: bool = False,
        recorded: Collection[str] | None = None,
    ) -> None:
        self.model, self.log_likelihood = model, list(log_likelihood)
        self._density = density if density and density.labels else None
        self.inputs = self._density.vars if self._density else model.value_vars
        self.layout = Layout(self.inputs, starting_point(model))
        graphs = {
            x.name: x for x in model.unobserved_value_vars if transformed or not is_transformed_name(x.name)
        }
        self.names = list(graphs)
        for rv in model.observed_RVs:
            if rv.name in log_likelihood or LOG_LIKELIHOOD + rv.name in (recorded or ()):
                graphs[LOG_LIKELIHOOD + rv.name] = model.logp([rv], sum=False)[0]
        costly = [name for name in graphs if has_black_box([graphs[name]])]
        unrecorded = [] if recorded is None else [name for name in costly if name not in recorded]
        late = [name for name in unrecorded if _needs_no_new_run(model, name)]
        self.costly_names = [name for name in costly if name not in late]
        self._free_names = [name for name in graphs if name not in costly]
        self._free_graphs = stabilised([graphs[name] for name in self._free_names], model.check_bounds)
        box_names = BoxNames([*log_terms(model)[1], *(graphs[name] for name in costly)] if costly else [])
        self.costly, self.late = (
            CostlyGraphs(model, self.layout, {name: graphs[name] for name in names}, box_names)
            for names in (self.costly_names, late)
        )
        self.needs_own_runs = not all(_needs_no_new_run(model, name) for name in self.costly_names)

    def identity(self) -> Identity:
        costly = [name for name in self.costly_names if not name.startswith(LOG_LIKELIHOOD)]
        identity = model_identity(self.model, [self.model[name] for name in costly])
        shapes = zip(self.layout.names, self.layout.shapes, strict=True)
        identity["model"] |= {f"shape of {name!r}": str(shape) for name, shape in shapes}
        identity["model"] |= {f"{name!r}, which needs a black box": "saved" for name in costly}
        return identity

    def free_values(self, positions: Matrix, seed: int) -> Values:
        """The seed is for the labels, and for deterministics that add noise of their own."""
        named = self.layout.unravel(positions)
        if self._density:
            named |= LabelSampler(self._density.bind()).draw_rows(positions, new_stream(seed))
        rows = {value: named[value.name] for value in self.model.value_vars}
        results = evaluate_rows(self._free_graphs, rows, rng=np.random.default_rng(seed))
        return dict(zip(self._free_names, results, strict=True))


def _needs_no_new_run(model: Any, name: str) -> bool:
    """Whether an output uses only such runs as the likelihood makes."""
    if name.startswith(LOG_LIKELIHOOD):
        return True
    used = {node for node in all_nodes([model[name]]) if needs_python(node.op)}
    return used <= set(all_nodes([*model.basic_RVs, *model.potentials]))


class UnknownRunError(Exception):
    """An output needs a run that has not been paid for."""


class Recorder:
    """A recorder takes costly outputs from the simulations that a draw has already paid for.

    Where it cannot, it runs the black box, or raises `UnknownRunError` unless it `may_run`.
    """

    def __init__(self, costly: CostlyGraphs, *, may_run: bool = True) -> None:
        self._costly, self._may_run = costly, may_run
        self._heard: list[Simulation] = []
        self._own_runs = Simulations(costly.box_names)
        self._stand_ins = [partial(self._recall, BlackBox(node)) for node in costly.boxes.values()]
        self._handles = [np.int64(new_handle(function)) for function in self._stand_ins]
        with PYTENSOR_LOCK:
            self._function = compile_function(
                [*costly.inputs, *costly.boxes],
                costly.graphs,
                mode=Mode(linker="py", optimizer=None),
                on_unused_input="ignore",
            )

    def know(self, simulations: Iterable[Simulation]) -> None:
        """Put these simulations in place of all that it has heard."""
        self._heard = list(simulations)

    def hear(self, box: BlackBox, inputs: tuple[Any, ...], results: Results) -> None:
        self._heard.append(Simulation(self._costly.box_names(box.op), _copies(inputs), _copies(results)))

    def _recall(self, box: BlackBox, *inputs: Any) -> Results:
        name = self._costly.box_names(box.op)
        runs = [run for run in reversed(self._heard) if run.name == name and len(run.inputs) == len(inputs)]
        for run in runs:
            if all(map(_agree, run.inputs, inputs)):
                return tuple(run.outputs)
        if not self._may_run:
            raise UnknownRunError
        results = box(*inputs)
        self.hear(box, inputs, results)
        self._own_runs.add(box, inputs, results)
        return results

    def values_at(self, position: Vector) -> tuple[Values, list[Simulation]]:
        """The costly outputs, and the runs that were made for them alone."""
        costly = self._costly
        if costly.hides_a_box and not self._may_run:
            raise UnknownRunError
        with np.errstate(all="ignore"):
            results = self._function(*costly.layout.unravel(position).values(), *self._handles)
        return dict(zip(costly.names, _copies(results), strict=True)), self._own_runs.taken()


def _copies(values: Sequence[Any]) -> list[Any]:
    return [np.array(value) for value in values]


def _agree(heard: Any, asked: Any) -> bool:
    """Compiled code and NumPy reach the same input with different rounding, which a sum near 0 magnifies."""
    if heard.shape != np.shape(asked):
        return False
    if heard.dtype.kind != "f":
        return np.array_equal(heard, asked)
    room = max(32 * np.finfo(heard.dtype).eps, 1e-10) * np.abs(heard)
    return bool(
        ((heard == asked) | (np.abs(heard - asked) <= room) | (heard != heard) & (asked != asked)).all()
    )
