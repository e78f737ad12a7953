"""PyTensor's scalar Ops as LLVM instructions, worked in 64 bits and rounded to the declared type."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.scalar as ps
from llvmlite import ir
from numba import types

from pymc_intrepid.model.compile.native.elementary import WIDEST_ANGLE, Elementary
from pymc_intrepid.model.compile.native.rounding import Rounding
from pymc_intrepid.model.graph.backends import numba_is_default
from pymc_intrepid.model.graph.interpreter import cached_for_library_ops

_DTYPES = ("bool", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "float32", "float64")
_COMPARISONS = {"LT": "<", "GT": ">", "LE": "<=", "GE": ">=", "EQ": "==", "NEQ": "!="}
_FOLDS = {"Add": ("fadd", "add"), "Sub": ("fsub", "sub"), "Mul": ("fmul", "mul")}
_BITWISE = {"AND": "and_", "OR": "or_", "XOR": "xor"}
_EXTREMES = {"Maximum": ">", "ScalarMaximum": ">", "Minimum": "<", "ScalarMinimum": "<"}
_INTRINSICS = {
    name: name.lower()
    for name in ("Exp", "Log", "Log2", "Log10", "Sqrt", "Sin", "Cos", "Floor", "Ceil", "Pow")
} | {"Abs": "fabs"}
_ELEMENTARY = {"Exp": "exp", "Log": "log", "Log1p": "log1p", "Log1pOfFraction": "log1p_of_fraction"}
_LIBRARY: dict[str, Any] = {
    "Log1p": math.log1p,
    "Log1pOfFraction": math.log1p,
    "Expm1": math.expm1,
    "Tan": math.tan,
    "Tanh": math.tanh,
    "ArcTan": math.atan,
    "ArcTan2": math.atan2,
    "Erf": math.erf,
    "Erfc": math.erfc,
    "GammaLn": math.lgamma,
}


class UnsupportedError(Exception):
    """The graph needs PyTensor's own backend."""


def numba_type(dtype: str) -> Any:
    if dtype not in _DTYPES:
        raise UnsupportedError(dtype)
    return numba.from_dtype(np.dtype(dtype))


def working_type(*dtypes: str) -> str:
    return "float64" if any("float" in dtype for dtype in dtypes) else "int64"


def _real(value: float) -> Any:
    return ir.Constant(ir.DoubleType(), value)


@cached_for_library_ops
def _pytensor_scalar(op: Any, dtypes: tuple[str, ...]) -> Any:
    from pytensor.link.numba.dispatch import numba_funcify  # Slow to import, and seldom needed.

    with pytensor.config.change_flags(numba__cache=False, numba__fastmath=False):
        return numba_funcify(op, node=op.make_node(*(ps.get_scalar_type(dtype)() for dtype in dtypes)))


class Scalars(ABC):
    """Writes operations on single values with an LLVM builder."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder
        self.rounding = Rounding.FREE  # That of the node being written.
        self.in_vectors = False  # Whether its loop is long enough for vector instructions.
        # Where a loop can be run again, this collects whether each angle is too wide for the quick sine.
        self.too_wide: list[Any] | None = None

    def flags(self, *flags: str) -> tuple[str, ...]:
        return flags if self.rounding == Rounding.FREE else ()

    def constant(self, value: Any, dtype: str) -> Any:
        return self.context.get_constant(numba_type(dtype), np.asarray(value).astype(dtype).item())

    def cast(self, value: Any, source: str, dtype: str) -> Any:
        if "float" in source and "int" in dtype:
            value, source = self._truncated(self.cast(value, source, "float64")), "int64"
        return self.context.cast(self.builder, value, numba_type(source), numba_type(dtype))

    def _truncated(self, x: Any) -> Any:
        """A real as an integer. Overflow is given a result, or LLVM could drop the check of such an index."""
        fits = self.compare("<", self.call("Abs", x), _real(2.0**63))
        lowest = self.constant(-(2**63), "int64")
        return self.builder.select(fits, self.builder.fptosi(x, lowest.type), lowest)

    def apply(self, op: Any, values: Sequence[Any], dtypes: Sequence[str], dtype: str) -> Any:
        # Only PyTensor's own classes are known by their names.
        name = type(op).__name__ if type(op).__module__.startswith("pytensor.scalar.") else ""
        if name in ("Cast", "Identity", "Second"):
            return self.cast(values[-1], dtypes[-1], dtype)
        if name == "Switch":
            wanted = ("bool", dtype, dtype)
            return self.builder.select(*map(self.cast, values, dtypes, wanted))
        if name == "Invert":
            return self.builder.not_(values[0])
        working = working_type(*dtypes, dtype)
        widened = [self.cast(value, kind, working) for value, kind in zip(values, dtypes, strict=True)]
        if name in _COMPARISONS:
            return self.compare(_COMPARISONS[name], *widened)
        if name == "IsNan" and working == "float64":
            return self.compare("!=", *widened, *widened)
        if name == "IsInf" and working == "float64":
            return self.compare("==", self.call("Abs", *widened), _real(math.inf))
        if name in ("IntDiv", "Mod") and working == "int64":
            return self.cast(self._divided(name, *widened), working, dtype)
        if name in ("IntDiv", "Mod"):
            return self.cast(self._borrowed(op, widened, [working] * 2, working), working, dtype)
        negates = working == "float64" and getattr(widened[0], "constant", None) == -1.0
        if name == "Mul" and len(widened) > 2 and negates:
            # In this order, the product is shared with one that lacks the sign.
            widened = [*widened[1:], widened[0]]
        if combine := self.combiner(name, working):
            return self.cast(functools.reduce(combine, widened), working, dtype)
        if working == "float64" and (result := self._real_function(name, *widened)) is not None:
            return self.cast(result, working, dtype)
        return self._borrowed(op, values, dtypes, dtype)

    @abstractmethod
    def require(self, condition: Any, error: type[BaseException], message: str) -> None:
        """Raise unless the condition holds."""

    def _divided(self, name: str, x: Any, y: Any) -> Any:
        """Integers' `//` or `%`. The processor's own rounds towards zero, and traps at the least integer over -1."""
        builder, (zero, one, minus_one) = self.builder, (self.constant(n, "int64") for n in (0, 1, -1))
        nonzero = self.compare("!=", y, zero)
        if not numba_is_default():  # C raises, and Numba gives zero.
            self.require(nonzero, ZeroDivisionError, "An integer in the model is divided by zero.")
        x, y = builder.select(nonzero, x, zero), builder.select(nonzero, y, one)
        negating = self.compare("==", y, minus_one)
        x, y = builder.select(negating, builder.neg(x), x), builder.select(negating, one, y)
        remainder = builder.srem(x, y)
        beyond = builder.and_(
            self.compare("!=", remainder, zero), self.compare("<", builder.xor(remainder, y), zero)
        )
        if name == "Mod":
            return builder.add(remainder, builder.select(beyond, y, zero))
        return builder.sub(builder.sdiv(x, y), builder.select(beyond, one, zero))

    def compare(self, relation: str, x: Any, y: Any) -> Any:
        if isinstance(x.type, ir.IntType):
            return self.builder.icmp_signed(relation, x, y)
        return (self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered)(
            relation, x, y
        )

    def combiner(
        self, name: str, working: str, *, any_order: bool = False
    ) -> Callable[[Any, Any], Any] | None:
        """The binary form of an Op that can also reduce. Sums need `any_order` to use vector instructions."""
        builder = self.builder
        if name in _FOLDS:
            real, integer = (getattr(builder, method) for method in _FOLDS[name])
            flags = ("contract", "reassoc", "nsz") if any_order else self.flags("contract")
            return functools.partial(real, flags=flags) if working == "float64" else integer
        if name in _BITWISE and "int" in working:
            return getattr(builder, _BITWISE[name])  # type: ignore[no-any-return]
        if name in _EXTREMES:  # NaN wins, as in NumPy.
            return lambda x, y: builder.select(
                builder.or_(self.compare(_EXTREMES[name], x, y), self.compare("!=", x, x)), x, y
            )
        return None

    def call(self, name: str, *values: Any) -> Any:
        quick = self.in_vectors and self.rounding < Rounding.EXACT_FUNCTIONS
        if quick and name in _ELEMENTARY:
            return getattr(Elementary(self.builder), _ELEMENTARY[name])(*values)
        if quick and name in ("Sin", "Cos") and self.too_wide is not None:
            self.too_wide.append(self.compare(">", self.call("Abs", *values), _real(WIDEST_ANGLE)))
            return Elementary(self.builder).sine(values[0], int(name == "Cos"))
        if name in _INTRINSICS:
            kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * len(values))
            function = self.builder.module.declare_intrinsic(
                f"llvm.{_INTRINSICS[name]}", [ir.DoubleType()], kind
            )
            return self.builder.call(function, values)
        signature = types.float64(*[types.float64] * len(values))
        return self.context.get_function(_LIBRARY[name], signature)(self.builder, values)

    def _real_function(self, name: str, x: Any, *rest: Any) -> Any:
        builder, call, zero, one = self.builder, self.call, _real(0.0), _real(1.0)
        if name in _INTRINSICS or name in _LIBRARY:
            return call(name, x, *rest)
        match name:
            case "Neg":
                return builder.fneg(x)
            case "Sqr":
                return builder.fmul(x, x, flags=self.flags("contract"))
            case "TrueDiv":
                return builder.fdiv(x, rest[0], flags=self.flags("arcp"))
            case "Reciprocal":
                return builder.fdiv(one, x)
            case "Sign":
                not_positive = builder.select(self.compare("<", x, zero), _real(-1.0), call("Abs", x))
                return builder.select(self.compare(">", x, zero), one, not_positive)
            case "Clip":
                capped = builder.select(self.compare(">", x, rest[1]), rest[1], x)
                return builder.select(self.compare("<", x, rest[0]), rest[0], capped)
            case "Sigmoid" | "Softplus":
                small, negative = call("Exp", builder.fneg(call("Abs", x))), self.compare("<", x, zero)
                if name == "Sigmoid":
                    return builder.fdiv(builder.select(negative, small, one), builder.fadd(one, small))
                return builder.fadd(builder.select(negative, zero, x), call("Log1pOfFraction", small))
        return None

    def _borrowed(self, op: Any, values: Sequence[Any], dtypes: Sequence[str], dtype: str) -> Any:
        """A call to PyTensor's Numba form of the Op."""
        dispatcher = _pytensor_scalar(op, tuple(dtypes))  # Its type holds only a weak reference to it.
        function = types.Dispatcher(dispatcher)
        given = tuple(map(numba_type, dtypes))
        signature = function.get_call_type(self.context.typing_context, given, {})
        cast = functools.partial(self.context.cast, self.builder)
        result = self.context.get_function(function, signature)(
            self.builder, list(map(cast, values, given, signature.args))
        )
        return cast(result, signature.return_type, numba_type(dtype))
