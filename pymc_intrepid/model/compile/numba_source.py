"""Writes a rewritten graph as a Numba function of `MODEL_SIGNATURE`, from PyTensor's own Numba Ops."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
import pytensor
from numba import types
from numba.extending import intrinsic
from pytensor.link.numba.dispatch import numba_funcify

from pymc_intrepid.base.internals import function_from_source, private
from pymc_intrepid.model.compile.program import Argument
from pymc_intrepid.model.graph.black_box import PythonCall, call_handle
from pymc_intrepid.model.graph.forward import Forward, forward_pass

# If one of these is missing, importing this module or using it raises, and PyTensor's function takes over.
_register, _numba_type, _njit = (
    private(f"pytensor.link.numba.dispatch.basic:{name}")
    for name in ("register_funcify_and_cache_key", "get_numba_type", "numba_njit")
)


@contextmanager
def checked_indices() -> Iterator[None]:
    """Makes Numba check indices, since several of PyTensor's Ops would read and write outside their arrays."""
    settings: Any = numba.config
    before, settings.BOUNDSCHECK = settings.BOUNDSCHECK, 1
    try:
        yield
    finally:
        settings.BOUNDSCHECK = before


def _pointer_at(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


pointer_at: Any = intrinsic(_pointer_at)


def _defined(lines: Sequence[str], name: str, **names: Any) -> Any:
    namespace = {"np": np, "numba": numba, "call_handle": call_handle, "pointer_at": pointer_at, **names}
    # Without a module's name, code that calls Python cannot run once it has been read from the cache.
    return function_from_source("\n    ".join(lines), name, namespace | {"__name__": __name__})


@_register(PythonCall)
def _python_call(op: PythonCall, node: Any, **options: Any) -> tuple[Any, None]:
    arguments = ", ".join(f"x{index}" for index in range(len(node.inputs)))
    lines = [
        f"def python_call({arguments}):",
        "with numba.objmode(results=result_type):",
        f"    results = call_handle({arguments})",
        "return results[0]" if len(node.outputs) == 1 else "return results",
    ]
    result_type = types.Tuple([_numba_type(kind, layout="C") for kind in op.output_types])
    return _njit(_defined(lines, "python_call", result_type=result_type)), None


@_register(Forward)
def _forward(op: Forward, node: Any, **options: Any) -> tuple[Any, None]:
    return numba.njit(forward_pass), None


def _view(argument: Argument) -> str:
    if argument.in_position:
        stop = argument.offset + math.prod(argument.shape)
        pointer = f"pointer_at(numba.carray(position, {stop}).ctypes.data + {8 * argument.offset})"
    else:
        pointer = f"pointer_at(data[table + {argument.offset}])"
    return f"numba.carray({pointer}, {argument.shape}, np.{np.dtype(argument.dtype).type.__name__})"


def numba_body(graph: Any, arguments: Sequence[Argument], results: Sequence[Argument], role: int) -> Any:
    # PyTensor's cache would compile every Op a second time, inside a wrapper. Fastmath would make 49 / 49
    # less than 1.
    with pytensor.config.change_flags(numba__cache=False, numba__fastmath=False):
        function = numba_funcify(graph, fgraph_name="log_density")
    lines = [
        "def body(position, data, out):",
        f"table = data[{role}]",
        f"results = function({', '.join(map(_view, arguments))})",
    ]
    for index, argument in enumerate(results, start=1):
        if argument.shape:
            lines.append(f"for index, slope in enumerate(results[{index}].flat):")
            lines.append(f"    out[{argument.offset} + index] = slope")
        else:
            lines.append(f"out[{argument.offset}] = results[{index}].item()")
    lines.append("return results[0].item()")
    return _njit(_defined(lines, "body", function=function))
