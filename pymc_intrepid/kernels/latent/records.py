"""Named tuples in plain memory, so that a function of `MODEL_SIGNATURE` can find one at its table of data."""

from typing import Any, get_type_hints

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from pymc_intrepid.base.arrays import Integers, Vector

# Half the memory of `Integers`, and Numba need not allow for negative ones.
Indices = NDArray[np.uint32]

RECORD_SLOTS = 512  # Of the array that holds one.
_TYPES = {int: types.int64, float: types.float64, bool: types.boolean}
_TYPES |= {Vector: types.float64[::1], Integers: types.int64[::1], Indices: types.uint32[::1]}


def _numba_type(hint: Any) -> Any:
    if hint in _TYPES:
        return _TYPES[hint]
    return types.BaseTuple.from_types([_numba_type(x) for x in get_type_hints(hint).values()], hint)


def reader_and_writer(record: type) -> tuple[Any, Any]:
    """Intrinsics that load a record from a pointer, and store one in an array. Its own arrays must outlive that."""
    kind = _numba_type(record)

    def read(typing_context: Any, pointer: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(builder.bitcast(arguments[0], context.get_value_type(kind).as_pointer()))

        return kind(pointer), generate

    def write(typing_context: Any, value: Any, table: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            assert context.get_abi_sizeof(arguments[0].type) <= 8 * RECORD_SLOTS
            pointer = context.make_array(table)(context, builder, arguments[1]).data
            builder.store(arguments[0], builder.bitcast(pointer, arguments[0].type.as_pointer()))
            return context.get_dummy_value()

        return types.none(kind, table), generate

    return intrinsic(read), intrinsic(write)


def _vector_at(typing_context: Any, pointer: Any, size: Any) -> Any:
    kind = _TYPES[Vector]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, width = context.make_array(kind)(context, builder), context.get_constant(types.intp, 8)
        (array.data, array.nitems), array.itemsize = arguments, width
        array.shape, array.strides = (cgutils.pack_array(builder, [x]) for x in (arguments[1], width))
        return array._getvalue()

    return kind(pointer, types.int64), generate


vector_at: Any = intrinsic(_vector_at)  # Numba's `carray` needs reference counts.
