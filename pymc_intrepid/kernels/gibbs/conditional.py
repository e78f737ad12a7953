"""The target as a function of some of its coordinates, with the others held where `target.point` has them."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from pymc_intrepid.base.arrays import Integers
from pymc_intrepid.base.internals import emit_call
from pymc_intrepid.kernels.contours import NUMERICAL, SPHERES
from pymc_intrepid.kernels.explore import REFERENCE, Exploration
from pymc_intrepid.kernels.jit import entry_point, inlined
from pymc_intrepid.kernels.target import MODEL_SIGNATURE, Target, address_of

# The slots of the conditional target's table of data. The free coordinates' numbers follow them.
_PRIOR, _LIKELIHOOD, _GRADIENT, _DATA, _POINT, _SLOPES, _COUNT, _FREE = range(8)


def _numbers_at(typing_context: Any, address: Any) -> Any:
    pointer = types.CPointer(types.float64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(types.int64), generate


def _call_at(typing_context: Any, address: Any, position: Any, data: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kinds = map(context.get_value_type, MODEL_SIGNATURE.args)
        pointers = [
            x if x.type == y else builder.inttoptr(x, y) for x, y in zip(arguments[1:], kinds, strict=True)
        ]
        return emit_call(context, builder, arguments[0], MODEL_SIGNATURE, pointers)

    return types.float64(*[types.int64] * 3, out), generate


numbers_at: Any = intrinsic(_numbers_at)
call_at: Any = intrinsic(_call_at)


@inlined
def _call_whole(function: int, position: Any, data: Any, out: Any) -> float:
    point, slopes = numbers_at(data[_POINT]), numbers_at(data[_SLOPES])
    for index in range(data[_COUNT]):
        point[data[_FREE + index]] = position[index]
    value: float = call_at(data[function], data[_POINT], data[_DATA], data[_SLOPES])
    for index in range(data[_COUNT] if function == _GRADIENT else 0):
        out[index] = slopes[data[_FREE + index]]
    return value


@entry_point
def _prior(position: Any, data: Any, out: Any) -> float:
    return _call_whole(_PRIOR, position, data, out)


@entry_point
def _likelihood(position: Any, data: Any, out: Any) -> float:
    return _call_whole(_LIKELIHOOD, position, data, out)


@entry_point
def _gradient(position: Any, data: Any, out: Any) -> float:
    return _call_whole(_GRADIENT, position, data, out)


@entry_point
def _writing(position: Any, data: Any, out: Any) -> float:
    point = numbers_at(data[_POINT])
    for index in range(data[_COUNT]):
        point[data[_FREE + index]] = position[index]
    return float(call_at(data[_LIKELIHOOD], data[_POINT], data[_DATA], out))


def conditional_function(whole: Target, free: Integers, address: int, data: Integers) -> tuple[int, Integers]:
    """Another function of the whole position, and its table, as one of these coordinates. It writes as it did."""
    table = [0, address, 0, data.ctypes.data, whole.point.ctypes.data, 0, free.size, *free]
    return address_of(_writing), np.array(table, np.int64)


def conditional_target(whole: Target, free: Integers) -> Target:
    """It shares the count and the cap of `whole`, and is valid while that is."""
    size = whole.point.size
    data = np.zeros(_FREE + free.size + size, np.int64)
    slopes = data[_FREE + free.size :]  # Here the space for them lives exactly as long as its address.
    addresses = [array.ctypes.data for array in (whole.data, whole.point, slopes)]
    data[: _FREE + free.size] = [
        whole.prior,
        whole.likelihood,
        whole.gradient,
        *addresses,
        free.size,
        *free,
    ]
    return whole._replace(
        prior=address_of(_prior),
        likelihood=address_of(_likelihood),
        gradient=address_of(_gradient) if whole.gradient else 0,
        data=data,
        periods=whole.periods[free] if whole.periods.size else whole.periods,
        point=np.zeros(free.size),
        infinite_at=np.zeros(free.size),
    )


def conditional_exploration(whole: Exploration, free: Integers) -> Exploration:
    """The same anchor, units and proposals. Numerical contours belong to the whole parent, so they become spheres."""
    table = np.ascontiguousarray(whole.table[:, free])
    table[REFERENCE] = np.arange(free.size) == 0
    share = bool(whole.single_share) / min(free.size, 3)
    return whole._replace(
        table=table,
        single_share=share * (free.size > 1),
        pair_share=share * (free.size > 2),
        contours=SPHERES if whole.contours == NUMERICAL else whole.contours,
    )
