"""Turns a program into the address of machine code, through caches in memory and on disk."""

import contextlib
import threading
import uuid
import warnings
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numba
import numpy as np
import pytensor
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph

from pymc_intrepid.base.internals import (
    SELF_CONTAINED,
    cache_on_disk,
    function_from_source,
    jit_options,
    must_use_pytensor,
    save_to_disk,
    use_unique_symbols,
)
from pymc_intrepid.kernels.target import address_of
from pymc_intrepid.model.compile.fingerprint import fingerprint
from pymc_intrepid.model.compile.native.audit import passes_audit
from pymc_intrepid.model.compile.native.body import native_body
from pymc_intrepid.model.compile.native.scalars import UnsupportedError
from pymc_intrepid.model.compile.native.schedule import checks_after_sums
from pymc_intrepid.model.compile.program import GRADIENT, Argument, Program
from pymc_intrepid.model.graph.backends import is_numba, numba_is_default, outgrows_its_type
from pymc_intrepid.model.graph.black_box import all_nodes, call_handle, guards_a_black_box, guards_a_failure
from pymc_intrepid.model.graph.interpreter import PYTENSOR_LOCK, parameter_rewrite, without_c_compiler

# Larger constants are passed by address. Built into the code, they would be slow to compile and to load.
_LARGEST_BUILT_IN_BYTES = 2**16
# The loops that this rewrite makes do not check their indices.
_UNCHECKED = "fuse_indexed_into_elemwise"
# Native code fuses loops, places results, takes branches and factors matrices by itself.
_NOT_FOR_NATIVE = (
    "fusion",
    "inplace",
    "introduce_lazy_ifelse",
    "reuse_decomposition_multiple_solves",
    _UNCHECKED,
)
_REMEMBERED, _REMEMBERED_BYTES = 96, 2**27
_RECENT: OrderedDict[str, "Compiled"] = OrderedDict()


@dataclass(frozen=True)
class Compiled:
    """Machine code, valid in this process while this object lives."""

    entry: Any
    address: int
    constants: Sequence[Any] = ()  # Their addresses follow the program's own in the table.
    function: Any = None  # PyTensor's own function, if the entry has to call that.
    lock: Any = field(default_factory=threading.Lock)

    def call_function(
        self, arguments: Sequence[Argument], arrays: Sequence[Any], position: Any, out: Any
    ) -> float:
        inputs = [argument.value(position, arrays) for argument in arguments]
        with self.lock, np.errstate(all="ignore"):  # The function has one work space for all its callers.
            value, *gradient = self.function(*inputs)
            if gradient:
                out[:] = np.concatenate(gradient, axis=None)
            return float(value)


def _linked(key: str | None, constants: Sequence[Any] = (), cache: bool = True, **body: Any) -> Compiled:
    """The function that kernels call. Its body is only needed if the disk has no code for `key`."""
    name = f"intrepid_{key or uuid.uuid4().hex}"
    source = f"def {name}(position, data, out): return body(position, data, out)"
    function = function_from_source(source, name, {"__name__": __name__, **body}, key)
    options = jit_options(no_cfunc_wrapper=True, no_cpython_wrapper=True)
    entry = numba.njit(function, **SELF_CONTAINED, **options)
    if cache and key is not None and pytensor.config.numba__cache:
        cache_on_disk(entry)
    return Compiled(entry, address_of(entry), constants)


def _loaded(key: str | None, constants: Sequence[Any] = ()) -> Compiled | None:
    try:
        return _linked(key, constants) if key else None
    except numba.TypingError:  # On a miss, Numba stops at the missing body.
        return None


def _audited(key: str | None, program: Program, graph: Any, arguments: Any, constants: Any) -> Compiled:
    """Native code, which reaches the disk only after it has agreed with PyTensor."""
    body = native_body(graph, arguments, program.results, program.role, program.switches)
    compiled = _linked(key, constants, cache=False, body=body)
    arrays = [*(x for source in program.sources for x in program.arrays(source, program.point)), *constants]
    if not passes_audit(compiled.address, graph, arguments, program.start, arrays, program.width):
        raise UnsupportedError("code that was not seen to agree with PyTensor")
    if key is not None and pytensor.config.numba__cache:
        save_to_disk(compiled.entry)
    return compiled


def _through_numba(key: str | None, program: Program, graph: Any, arguments: Any, constants: Any) -> Compiled:
    from pymc_intrepid.model.compile.numba_source import checked_indices, numba_body  # Slow to import.

    with checked_indices():
        return _linked(key, constants, body=numba_body(graph, arguments, program.results, program.role))


def _python_body(role: int, dimension: int, width: int) -> Any:
    def body(position: Any, data: Any, out: Any) -> float:
        handle = data[data[role]]
        position_array, out_array = numba.carray(position, dimension), numba.carray(out, width)
        with numba.objmode(value="float64"):
            value = call_handle(handle, position_array, out_array)
        return value

    return numba.njit(body)


def _pytensor_function(program: Program, mode: Any, options: Mapping[str, Any]) -> Any:
    mode = get_mode(mode).including(parameter_rewrite(program.check_bounds)).excluding(_UNCHECKED)
    return pytensor.function(*program.graph(), **{"on_unused_input": "ignore", **options, "mode": mode})


def _lift_large_constants(graph: Any) -> list[Any]:
    """Make the graph's large constants its last inputs, and return their values."""
    values = []
    for variable in dict.fromkeys(variable for node in graph.toposort() for variable in node.inputs):
        data = variable.data if isinstance(variable, Constant) else None
        if isinstance(data, np.ndarray) and data.nbytes > _LARGEST_BUILT_IN_BYTES:
            graph.add_input(variable.type())
            graph.replace(variable, graph.inputs[-1])
            values.append(np.array(data, order="C"))
    return values


def _from_graph(program: Program, graph: Any, link: Any, key: str | None) -> Compiled:
    arguments = program.arguments
    if len(graph.inputs) != len(arguments):
        raise TypeError("The graph reads a shared variable that holds no array.")
    constants = _lift_large_constants(graph)
    if constants:
        # Only the rewrites can supply these constants, so this code is known by the rewritten graph.
        for index, value in enumerate(constants, start=program.table_size):
            arguments.append(Argument(False, index, value.shape, value.dtype.name))
        key = fingerprint(graph.outputs, dict(zip(graph.inputs, arguments, strict=True)), program.settings)
        if compiled := _loaded(key, constants):
            return compiled
    return link(key, program, graph, arguments, constants)  # type: ignore[no-any-return]


def compile_natively(program: Program, key: str | None) -> Compiled:
    """The program as native code. It raises if `native` cannot write the graph, or the code fails its audit."""
    if program.boxes:
        raise UnsupportedError("a black box")
    graph = FunctionGraph(*program.graph(), clone=True)
    mode = get_mode("NUMBA").including(parameter_rewrite(program.check_bounds)).excluding(*_NOT_FOR_NATIVE)
    mode.optimizer.rewrite(graph)
    checks_after_sums.rewrite(graph)
    return _from_graph(program, graph, _audited, key)


def _with_numba(program: Program, options: Mapping[str, Any]) -> Compiled:
    key = None if options else program.fingerprint
    if compiled := _loaded(key):
        return compiled
    use_unique_symbols()
    if not options:
        with contextlib.suppress(Exception):  # If the fault is the model's, PyTensor will explain it.
            return compile_natively(program, key)
    graph = _pytensor_function(program, options.get("mode", "NUMBA"), options).maker.fgraph
    if guards_a_failure(graph.outputs):
        raise UnsupportedError("an `ifelse` of which Numba would evaluate both branches")
    if not numba_is_default() and any(map(outgrows_its_type, all_nodes(graph.outputs))):
        raise UnsupportedError("a running sum that Numba would keep in another type")
    return _from_graph(program, graph, _through_numba, key)


def _with_pytensor(program: Program, options: Mapping[str, Any]) -> Compiled:
    mode = options.get("mode") or Mode("cvm" if pytensor.config.cxx else "vm", "fast_run")
    function = _pytensor_function(program, mode, options)
    key = fingerprint([], {}, ("python", program.role, program.dimension, program.width))
    compiled = _loaded(key) or _linked(key, body=_python_body(program.role, program.dimension, program.width))
    return Compiled(compiled.entry, compiled.address, function=function)


def _built(program: Program, options: Mapping[str, Any]) -> Compiled:
    if "mode" in options and not is_numba(options["mode"]):
        return _with_pytensor(program, options)
    if "mode" not in options and guards_a_black_box([program.log_density]):
        return _with_pytensor(program, options)  # Only its virtual machine is lazy in every case.
    if not must_use_pytensor():
        try:
            with warnings.catch_warnings(action="ignore"), without_c_compiler():
                return _with_numba(program, options)
        except Exception:
            if program.role == GRADIENT:
                raise
    return _with_pytensor(program, {name: value for name, value in options.items() if name != "mode"})


def _remembered_bytes() -> int:
    return sum(constant.nbytes for compiled in _RECENT.values() for constant in compiled.constants)


def _remembered(key: str, build: Callable[[], Compiled]) -> Compiled:
    with PYTENSOR_LOCK:
        compiled = _RECENT.pop(key, None) or build()
        _RECENT[key] = compiled
        while len(_RECENT) > _REMEMBERED or (len(_RECENT) > 3 and _remembered_bytes() > _REMEMBERED_BYTES):
            _RECENT.popitem(last=False)
    return compiled


def compile_program(program: Program, options: Mapping[str, Any]) -> Compiled:
    """The program as the quickest code that can be had. `options` are keywords of `pytensor.function`."""
    key = program.identity + (repr(sorted(options.items())) if options else "")
    return _remembered(key, lambda: _built(program, options))


def pymc_function(program: Program) -> Compiled:
    """The function that PyMC itself would compile, called through Python."""
    return _remembered(
        f"{program.identity} in PyMC", lambda: _with_pytensor(program, {"mode": get_mode(None)})
    )
