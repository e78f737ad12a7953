"""A log density as a graph, with the place from which compiled code reads each of its inputs."""

import math
import uuid
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import equal_computations
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.scalar import ScalarType
from pytensor.tensor.type import DenseTensorType

from pymc_intrepid.base.internals import private
from pymc_intrepid.model.compile.fingerprint import fingerprint
from pymc_intrepid.model.density_graph import DensityGraph
from pymc_intrepid.model.graph.backends import with_portable_division
from pymc_intrepid.model.graph.black_box import (
    PythonCall,
    all_ops,
    can_fail_somewhere,
    exposed,
    guess_shapes,
    has_black_box,
    has_own_gradient,
    is_callable_by_handle,
    needs_python,
)
from pymc_intrepid.model.graph.discrete import is_discrete
from pymc_intrepid.model.graph.interpreter import (
    data_form,
    is_named_tensor,
    is_sparse,
    plain_tensors,
    stored_value,
)
from pymc_intrepid.model.graph.layout import Point, integer_limits
from pymc_intrepid.model.graph.traversal import rewritten

# The table of data starts with one entry for each role: where that function's own addresses begin.
# A program of the last role writes out a vector of terms, and has a table of data to itself.
PRIOR, LIKELIHOOD, GRADIENT, TERMS = range(4)
rewrite_pregrad = private("pymc.pytensorf:rewrite_pregrad", list)


class Argument(NamedTuple):
    """An input of the compiled graph, which lies in the position or at an address in the table."""

    in_position: bool
    offset: int
    shape: tuple[int, ...]
    dtype: str

    def variable(self) -> Any:
        return pt.tensor(dtype=self.dtype, shape=self.shape)

    def value(self, position: Any, arrays: Sequence[Any]) -> Any:
        """A copy from the position, or the table's own array."""
        if not self.in_position:
            return arrays[self.offset]
        return position[self.offset : self.offset + math.prod(self.shape)].reshape(self.shape).copy()


def _is_transposed(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.flags.f_contiguous and not value.flags.c_contiguous


def _is_same_box(node: Any, other: Any) -> bool:
    """Whether two nodes make one call. Equal Ops may hold other data, so their inputs must be equal too."""
    types = [[x.type for x in (*each.inputs, *each.outputs)] for each in (node, other)]
    if node.op != other.op or types[0] != types[1]:
        return False
    return node.op is other.op or bool(equal_computations(node.inputs, other.inputs))


def with_handles(outputs: Sequence[Any]) -> tuple[list[Any], dict[Any, Any]]:
    """The graphs with each black box replaced by a call to a handle, and the node behind each handle."""
    if not any(map(needs_python, all_ops(outputs))):
        return list(outputs), {}
    outputs, boxes = exposed(outputs), dict[Any, Any]()

    def called(node: Any, inputs: list[Any]) -> list[Any] | None:
        if not is_callable_by_handle(node):
            return None
        # Calls that PyTensor would merge share a handle, so that it still can.
        handle = next((handle for handle, other in boxes.items() if _is_same_box(node, other)), pt.lscalar())
        guess_shapes(boxes.setdefault(handle, node), outputs)
        return list(PythonCall([x.type for x in node.outputs]).make_node(handle, *inputs).outputs)

    return rewritten(outputs, called), boxes


def _with_gradient(log_density: Any, variables: Sequence[Any]) -> list[Any]:
    total = rewrite_pregrad(clone_replace(log_density))
    continuous = [variable for variable in variables if not is_discrete(variable)]
    slopes = dict(
        zip(continuous, pytensor.grad(total, continuous, disconnected_inputs="ignore"), strict=True)
    )
    return [total, *(slopes[x] if x in slopes else pt.zeros_like(x, "float64") for x in variables)]


class Program:
    """What to compile for one role: the sum of `terms`. It holds no address, so it pickles.

    For the role TERMS, `written` is a vector of known length, which the code writes out beside that sum.
    """

    def __init__(self, graph: DensityGraph, role: int, *terms: Any, written: Any = None) -> None:
        variables, layout, point = graph.vars, graph.layout, graph.initial_point
        self.role, self.check_bounds, self.dimension = role, graph.model.check_bounds, layout.size
        self.log_density = log_density = pt.add(*terms) if len(terms) > 1 else terms[0]
        self.switches = bool(layout.discrete.any())
        self._variables, self.point, self.start = list(variables), point, layout.ravel(point)
        # Differentiating is slow, so it waits for a miss in the cache. But a gradient that the user wrote is
        # known only by its graph, and may call further boxes.
        self._differentiate = role == GRADIENT and not any(
            needs_python(op) or has_own_gradient(op) for op in all_ops([log_density])
        )
        self.one_pass = self._differentiate and not (
            self.switches or can_fail_somewhere(terms[-1], variables)
        )
        outputs = [log_density] if written is None else [log_density, written]
        if role == GRADIENT and not self._differentiate:
            outputs = _with_gradient(plain_tensors(outputs)[0], variables)
        self._outputs, self.boxes = with_handles(outputs)
        self.hides_a_box = has_black_box(self._outputs)  # Where it has no handle, as inside a `scan`.

        self._arguments: dict[Any, list[Argument]] = {}
        self._transposed: set[Any] = set()
        self.sources: list[Any] = []  # The inputs that are read through the table, in its order.
        self.table_size = 0
        for variable, part, shape in zip(variables, layout.slices, layout.shapes, strict=True):
            self._arguments[variable] = [Argument(True, part.start, shape, "float64")]
        # Where the outputs after the first are written.
        self.results, self.width = self.arguments if role == GRADIENT else [], layout.size
        if written is not None:
            (self.width,) = written.type.shape
            self.results = [Argument(True, 0, (self.width,), "float64")]
        for root in graph_inputs(self._outputs):
            if root in self.boxes:
                self._add_source(root, [((), "int64")])
            elif isinstance(root, SharedVariable):
                self._add_shared(root)
            elif root not in self._arguments and not isinstance(root, pytensor.graph.basic.Constant):
                self._add_source(root, [(point[root.name].shape, root.dtype)])
        places = {
            root: (arguments, root in self._transposed, isinstance(root, SharedVariable) and data_form(root))
            for root, arguments in self._arguments.items()
        }
        self.settings = (role, self.check_bounds, self.arguments)
        self.fingerprint = fingerprint(self._outputs, places, self.settings)
        self.identity = self.fingerprint or uuid.uuid4().hex

    @property
    def arguments(self) -> list[Argument]:
        return [argument for arguments in self._arguments.values() for argument in arguments]

    def _add_source(self, root: Any, parts: Sequence[tuple[tuple[int, ...], str]]) -> None:
        self._arguments[root] = [Argument(False, self.table_size + n, *part) for n, part in enumerate(parts)]
        self.sources.append(root)
        self.table_size += len(parts)

    def _add_shared(self, root: Any) -> None:
        """A variable that holds no array stays in the graph, where only PyTensor's function can read it."""
        if is_sparse(root) or is_named_tensor(root) or isinstance(root.type, DenseTensorType | ScalarType):
            if _is_transposed(stored_value(root)):
                self._transposed.add(root)
            self._add_source(root, [(array.shape, array.dtype.name) for array in self.shared_arrays(root)])

    def shared_arrays(self, root: Any) -> list[Any]:
        """A shared variable's current value as C-contiguous arrays, copied only if it is not so stored."""
        value = stored_value(root)
        if is_sparse(root):
            parts = (value.data, root.dtype), (value.indices, "int32"), (value.indptr, "int32")
            return [np.require(array, dtype, ["C", "A"]) for array, dtype in parts]
        return [np.require(value.T if root in self._transposed else value, root.dtype, ["C", "A"])]

    def arrays(self, source: Any, others: Point) -> list[Any]:
        """The table's entries for a source that is no black box."""
        return self.shared_arrays(source) if isinstance(source, SharedVariable) else [others[source.name]]

    def graph(self) -> tuple[list[Any], list[Any]]:
        """Plain inputs, one for each of `arguments`, and outputs: the log density, then any gradient."""
        inputs, replacements = [], {}
        for root, arguments in self._arguments.items():
            parts = [argument.variable() for argument in arguments]
            inputs += parts
            replacements[root] = self._rebuilt(root, parts)
        outputs = plain_tensors(clone_replace(self._outputs, replacements))
        if self._differentiate:
            outputs = _with_gradient(outputs[0], inputs[: len(self._variables)])
        return inputs, [pt.cast(output, "float64") for output in with_portable_division(outputs)]

    def _rebuilt(self, root: Any, parts: Sequence[Any]) -> Any:
        if is_sparse(root):
            from pytensor.sparse import CSM

            return CSM(root.type.format)(*parts, np.array(stored_value(root).shape, np.int32))
        if isinstance(root.type, ScalarType):
            return pt.scalar_from_tensor(parts[0])
        tensor = parts[0].T if root in self._transposed else parts[0]
        if root in self._variables and is_discrete(root):
            tensor = pt.clip(pt.floor(disconnected_grad(tensor) + 0.5), *integer_limits(root.dtype))
        return root.type.filter_variable(tensor.astype(root.dtype))
