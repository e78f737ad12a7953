"""Where PyTensor's backends disagree, the one that PyMC uses by default defines the model.

That is C under PyMC 5, and Numba under PyMC 6.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.extra_ops import CumOp

from pymc_intrepid.model.graph.traversal import rewritten


def is_numba(mode: Any) -> bool:
    return isinstance(get_mode(mode).linker, type(get_mode("NUMBA").linker))


def numba_is_default() -> bool:
    return is_numba(None)


def outgrows_its_type(node: Any) -> bool:
    """Whether it is a running sum or product that Numba keeps in 64 bits, and C in the type that it declares."""
    if not isinstance(node.op, CumOp):
        return False
    dtype = np.dtype(node.outputs[0].dtype)
    return node.outputs[0].ndim == 1 and dtype.kind in "biu" and dtype.itemsize < 8


def _division(node: Any, inputs: list[Any]) -> Any:
    """Another form of a whole division or a remainder that needs one, or else None."""
    scalar_op = node.op.scalar_op if isinstance(node.op, Elemwise) else None
    if not isinstance(scalar_op, ps.IntDiv | ps.Mod):
        return None
    dtype, (x, y) = node.outputs[0].dtype, inputs
    if dtype in ("int8", "int16", "int32"):  # In Numba, -128 // -1 would end the process.
        return node.op(x.astype("int64"), y.astype("int64")).astype(dtype)
    if "float" in dtype and isinstance(scalar_op, ps.IntDiv):
        if not numba_is_default():
            return _floor_division_in_c(x.astype(dtype), y.astype(dtype))
        if _numba_floors_the_quotient():
            return pt.floor(x.astype(dtype) / y.astype(dtype))
    return None


@functools.cache
def _numba_floors_the_quotient() -> bool:
    """Whether PyTensor's Numba backend makes 1 // 0.1 ten, as it does before version 3.4."""
    x, y = pt.dscalars("x", "y")
    return bool(pytensor.function([x, y], x // y, mode="NUMBA")(1.0, 0.1) == 10)


def _floor_division_in_c(x: Any, y: Any) -> Any:
    """The quotient `x // y` as C computes it, which makes 1 // 0.1 ten where NumPy makes it nine."""
    whole = pt.floor(abs(x) / abs(y))
    negative = -whole - pt.neq(abs(x) % abs(y), 0)
    return pt.switch(pt.eq(y, 0), x / y, pt.switch(pt.eq(x < 0, y < 0), whole, negative))


def with_portable_division(outputs: Sequence[Any]) -> list[Any]:
    """The same graphs, with `//` and `%` in a form that gives the default backend's results in all of them."""
    return rewritten(outputs, _division)
