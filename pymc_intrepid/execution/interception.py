"""Puts Python between kernels and a model's compiled code, and between that code and its black boxes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np

from pymc_intrepid.base.arrays import Integers, Vector
from pymc_intrepid.base.internals import cache_on_disk
from pymc_intrepid.kernels.jit import entry_point
from pymc_intrepid.kernels.target import Target, address_of, call_address
from pymc_intrepid.model.compile.binding import Binding
from pymc_intrepid.model.graph.black_box import BlackBox, call_handle, new_handle

Results = tuple[Any, ...]
Listener = Callable[[BlackBox, tuple[Any, ...], Results], None]


def listen(binding: Binding, listener: Listener) -> None:
    """Tell `listener` of each box's inputs and results, which are valid only until it returns."""

    def heard(box: BlackBox, run: Callable[..., Results], *inputs: Any) -> Results:
        listener(box, inputs, results := run(*inputs))
        return results

    for box in binding.boxes:
        box.intercept(partial(heard, box))


@entry_point
def call_compiled(address: int, position: Vector, data: Integers, gradient: Vector) -> float:
    """One of a target's functions, uncounted, and with NaN as it comes."""
    return call_address(address, position, data, gradient)


@numba.njit
def _likelihood(position: Any, data: Any, out: Any) -> float:
    handle = data[-1]
    with numba.objmode(value="float64"):
        value = call_handle(handle, None)
    return value


@numba.njit
def _gradient(position: Any, data: Any, out: Any) -> float:
    handle, gradient = data[-1], numba.carray(out, data[-2])
    with numba.objmode(value="float64"):
        value = call_handle(handle, gradient)
    return value


cache_on_disk(_likelihood)
cache_on_disk(_gradient)


def relayed(target: Target, answer: Callable[[Vector | None], float]) -> Target:
    """A target on the same counts, whose calls go to `answer` for as long as that lives.

    `answer` finds the position in `target.point`. If it is given an array, it must fill in the gradient.
    """
    # The prior still reads the model's own table, so the two entries that are needed here lie just before it.
    table = np.concatenate([[target.point.size, new_handle(answer)], target.data])
    gradient = target.gradient and address_of(_gradient)
    return target._replace(likelihood=address_of(_likelihood), gradient=gradient, data=table[2:])
