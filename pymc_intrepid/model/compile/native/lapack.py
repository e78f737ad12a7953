"""Calls from native code to SciPy's BLAS and LAPACK, which read a matrix column by column."""

from typing import Any

import llvmlite.binding
import numpy as np
import scipy
from llvmlite import ir
from numba.core import cgutils
from numba.extending import get_cython_function_address

from pymc_intrepid.model.compile.native.scalars import UnsupportedError
from pymc_intrepid.model.compile.native.tensors import Tensors

_ROUTINES = {"blas": ["dgemm", "dgemv", "dtrsm", "dtrsv"], "lapack": ["dgetrf", "dgetrs", "dpotrf"]}
_NOT_CAPTURED = "captures(none)" if llvmlite.binding.llvm_version_info >= (21,) else "nocapture"

# Code refers to them by name, so that it can be cached.
for _library, _names in _ROUTINES.items():
    for _name in _names:
        _address = get_cython_function_address(f"scipy.linalg.cython_{_library}", _name)
        llvmlite.binding.add_symbol(f"intrepid_{_name}", _address)


def has_wide_integers() -> bool:
    """Whether SciPy's routines take 64-bit integers. Given 32-bit ones, they would write outside their arrays."""
    return bool(scipy.show_config("dicts")["Build Dependencies"]["blas"].get("cython blas ilp64"))


def call(code: Tensors, name: str, *arguments: Any) -> None:
    """Calls a routine. Each argument is a pointer, or a letter or number to pass by reference."""
    if has_wide_integers():
        raise UnsupportedError("a LAPACK with 64-bit integers")
    pointers = []
    for argument in arguments:
        if isinstance(argument, str):
            argument = np.uint8(ord(argument))
        elif isinstance(argument, int | float):
            argument = np.int32(argument) if isinstance(argument, int) else np.float64(argument)
        pointer = code.stored(np.array(argument)).pointer if isinstance(argument, np.generic) else argument
        pointers.append(code.builder.bitcast(pointer, cgutils.voidptr_t))
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
    function = cgutils.get_or_insert_function(code.builder.module, kind, f"intrepid_{name}")
    for parameter in function.args:
        parameter.add_attribute(_NOT_CAPTURED)  # Or later loops would have to allow for aliases.
    code.builder.call(function, pointers)
