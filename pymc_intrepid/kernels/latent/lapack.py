"""Calls from kernels to SciPy's BLAS and LAPACK, which read a matrix column by column."""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic


def _routine(library: str, name: str) -> Any:
    """An intrinsic that takes a tuple of the routine's arguments, and returns what became of the last."""
    # Code refers to it by name, so that it can be cached.
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"intrepid_{name}", address)

    def call(typing_context: Any, values: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            # On a little-endian machine one 64-bit integer serves as a letter, and as an integer of either width.
            pointers = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else cgutils.alloca_once_value(builder, value)
                for kind, value in zip(values, cgutils.unpack_tuple(builder, arguments[0]), strict=True)
            ]
            kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            function = cgutils.get_or_insert_function(builder.module, kind, f"intrepid_{name}")
            builder.call(function, [builder.bitcast(x, cgutils.voidptr_t) for x in pointers])
            return builder.load(pointers[-1])

        return types.int64(values), generate

    return intrinsic(call)


dpotrf, dsyrk, dtrsm = _routine("lapack", "dpotrf"), _routine("blas", "dsyrk"), _routine("blas", "dtrsm")
LOWER, RIGHT, PLAIN, TRANSPOSED = b"LRNT"
