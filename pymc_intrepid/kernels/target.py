"""The target, as kernels see it: addresses of compiled functions.

Each function has `MODEL_SIGNATURE`: (position, data, out) -> log density. `data` is a table of integers
that only the function understands, and `out` is where the gradient goes. Kernels call by address, so
they are compiled once for all models. They use Numba's own calling convention, not a `cfunc`, so an
exception in the model, Ctrl-C included, travels up through the kernel and arrives as itself.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.internals import emit_call, emit_raise, machine_address
from pymc_intrepid.kernels.jit import entry_point, inlined, kernel
from pymc_intrepid.kernels.vectors import copy

MODEL_SIGNATURE = types.float64(
    types.CPointer(types.float64), types.CPointer(types.int64), types.CPointer(types.float64)
)

# The slots of `Target.counts`.
CALLS, NANS, CALL_LIMIT, INFINITIES = range(4)
NO_LIMIT = 2**62


class Target(NamedTuple):
    """One chain's handle on the model. Whoever made it keeps the code and the data alive."""

    prior: int
    likelihood: int
    gradient: int  # The whole log density and its gradient; 0 if there is none.
    data: Integers
    periods: Vector  # A periodic coordinate lives on [-period/2, period/2]. Others have 0; empty if all do.
    point: Vector  # The position last handed to the model, so that an error can show it.
    infinite_at: Vector  # The last position where the density was +inf.
    counts: Integers
    prior_first: bool = True  # Whether the gradient must be kept from running where the prior is zero.
    # A higher value counts as +inf. Rounding leaves little of such a log density, and only an unbounded one gets there.
    highest: float = 1e14


def new_target(
    dimension: int,
    prior: int,
    likelihood: int,
    gradient: int = 0,
    data: Integers | None = None,
    periods: Vector | None = None,
) -> Target:
    return Target(
        prior,
        likelihood,
        gradient,
        np.zeros(1, np.int64) if data is None else data,
        np.zeros(0) if periods is None or not periods.any() else periods,
        np.zeros(dimension),
        np.zeros(dimension),
        np.array([0, 0, NO_LIMIT, 0], np.int64),
    )


def address_of(function: Any) -> int:
    """The address of a Numba function of `MODEL_SIGNATURE`, valid in this process while it lives."""
    return machine_address(function, MODEL_SIGNATURE)


def _call_address(typing_context: Any, address: Any, position: Any, data: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[1:], arguments[1:], strict=True)
        ]
        return emit_call(context, builder, arguments[0], MODEL_SIGNATURE, pointers)

    contiguous = all(array.layout == "C" for array in (position, data, out))
    return (types.float64(types.int64, position, data, out), generate) if contiguous else None


def _check_signals(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function_type = ir.FunctionType(ir.IntType(32), [])
        check = cgutils.get_or_insert_function(builder.module, function_type, "PyErr_CheckSignals")
        with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, builder.call(check, []))):
            emit_raise(context, builder)
        return context.get_dummy_value()

    return types.none(), generate


call_address: Any = intrinsic(_call_address)
check_signals: Any = intrinsic(_check_signals)


@kernel
def _rejected(target: Target, value: float) -> float:
    """Count NaN or +inf. Far out in the tails a sound model can overflow to either, so both are rejected."""
    if value >= target.highest:
        target.counts[INFINITIES] += 1
        copy(target.point, target.infinite_at)
    else:
        target.counts[NANS] += 1
    return -math.inf


@inlined
def _load(target: Target, position: Vector) -> bool:
    """Copy the position to `target.point`, and say whether it lies in the space."""
    finite = True
    for index in range(position.size):
        target.point[index] = position[index]
        finite &= abs(position[index]) < math.inf
    for index in range(target.periods.size):
        finite &= target.periods[index] == 0.0 or abs(position[index]) <= 0.5 * target.periods[index]
    return finite


@inlined
def log_prior(target: Target, position: Vector) -> float:
    """The prior, which costs no call. It also loads the position for `with_likelihood`."""
    if not _load(target, position):
        return -math.inf
    value = call_address(target.prior, target.point, target.data, target.point)
    return value if value < math.inf else _rejected(target, value)


@inlined
def _counted_call(target: Target, address: int, out: Vector) -> float:
    """Past the limit nothing is called and everything is rejected, which makes a budget a hard cap."""
    if target.counts[CALLS] >= target.counts[CALL_LIMIT]:
        return -math.inf
    target.counts[CALLS] += 1
    if target.counts[CALLS] & 7 == 0:
        check_signals()
    return call_address(address, target.point, target.data, out)


@inlined
def _checked(target: Target, total: float) -> float:
    return total if total < target.highest else _rejected(target, total)


@inlined
def with_likelihood(target: Target, prior: float) -> float:
    """The log density at the position that `log_prior` saw last, given what it returned."""
    return _checked(target, prior + _counted_call(target, target.likelihood, target.point))


@inlined
def log_density(target: Target, position: Vector) -> float:
    """Never NaN or +inf. T is skipped where the prior is zero."""
    prior = log_prior(target, position)
    return with_likelihood(target, prior) if prior > -math.inf else prior


@inlined
def log_density_and_gradient(target: Target, position: Vector, gradient: Vector) -> float:
    """One call. The gradient means nothing where the density is zero."""
    if not (log_prior(target, position) > -math.inf if target.prior_first else _load(target, position)):
        return -math.inf
    total = _counted_call(target, target.gradient, gradient)
    if (
        not total < math.inf
        and call_address(target.prior, target.point, target.data, target.point) == -math.inf
    ):
        return -math.inf  # There T may be anything.
    return _checked(target, total)


@inlined
def exhausted(target: Target) -> bool:
    return target.counts[CALLS] >= target.counts[CALL_LIMIT]


@entry_point
def _fill_log_densities(target: Target, positions: Matrix, out: Vector, prior_only: bool) -> None:
    for row in range(out.size):
        out[row] = log_prior(target, positions[row]) if prior_only else log_density(target, positions[row])


def log_densities(target: Target, positions: Matrix, *, prior_only: bool = False) -> Vector:
    """The log density of each row."""
    positions = np.require(positions, np.float64, ["C", "W"])
    if positions.ndim != 2 or positions.shape[1] != target.point.size:
        raise ValueError(f"Expected rows of length {target.point.size}, not the shape {positions.shape}.")
    out = np.empty(len(positions))
    _fill_log_densities(target, positions, out, prior_only)
    return out
