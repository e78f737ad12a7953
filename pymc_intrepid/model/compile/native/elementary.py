"""The exponential, logarithm, sine and cosine in plain arithmetic, good to one or two units in the last place.

A call to the C library would keep a loop from using vector instructions.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any

from llvmlite import ir

_REAL, _BITS = ir.DoubleType(), ir.IntType(64)
# log 2 in two parts, of which the first has so few digits that its whole multiples are exact.
_LOG2_HIGH = math.ldexp(math.floor(math.ldexp(math.log(2), 32)), -32)
_LOG2_LOW = 1.9082149292705877e-10
# Adding this rounds a small number to an integer, and leaves that in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_BIAS, _MANTISSA_BITS = 1023, 52
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXP_SERIES = [1 / math.factorial(power) for power in range(2, 14)]
_ARTANH_SERIES = [2 / power for power in range(3, 23, 2)]
_SINE_SERIES = [(-1) ** (power // 2) / math.factorial(power) for power in range(3, 17, 2)]
_COSINE_SERIES = [(-1) ** (power // 2) / math.factorial(power) for power in range(2, 18, 2)]
_RIGHT_ANGLE = Fraction("1.5707963267948966192313216916397514420985846996875529")
# Cody and Waite's reduction: π/2 in parts whose multiples are exact, for angles up to the widest.
_CUTS = [Fraction(math.floor(_RIGHT_ANGLE * 2**bits), 2**bits) for bits in (25, 51, 77, 150)]
_RIGHT_ANGLE_PARTS = [float(finer - coarser) for coarser, finer in pairwise([Fraction(0), *_CUTS])]
WIDEST_ANGLE = 2.0**27


def _real(value: Any) -> Any:
    return value if isinstance(value, ir.Value) else ir.Constant(_REAL, float(value))


class Elementary:
    """Writes the instructions of these functions with an LLVM builder."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def _fma(self, *operands: Any) -> Any:
        kind = ir.FunctionType(_REAL, [_REAL] * 3)
        function = self.builder.module.declare_intrinsic("llvm.fmuladd", [_REAL], kind)
        return self.builder.call(function, list(map(_real, operands)))

    def _where(self, x: Any, relation: str, bound: float, chosen: Any, other: Any) -> Any:
        """`chosen` where x stands in that relation to the bound, and `other` elsewhere and for NaN."""
        return self.builder.select(
            self.builder.fcmp_ordered(relation, x, _real(bound)), _real(chosen), _real(other)
        )

    def _polynomial(self, x: Any, terms: Sequence[Any]) -> Any:
        """A polynomial in x, by Estrin's scheme, whose steps wait less for each other than Horner's."""
        if len(terms) == 1:
            return terms[0]
        pairs = [self._fma(high, x, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        return self._polynomial(self.builder.fmul(x, x), [*pairs, *terms[2 * len(pairs) :]])

    def _power_of_two(self, whole: Any) -> Any:
        bits = self.builder.bitcast(self.builder.fadd(whole, _real(_ROUNDER + _BIAS)), _BITS)
        return self.builder.bitcast(self.builder.shl(bits, _BITS(_MANTISSA_BITS)), _REAL)

    def _rounded(self, x: Any, factor: float) -> Any:
        return self.builder.fsub(self._fma(x, factor, _ROUNDER), _real(_ROUNDER))

    def exp(self, x: Any) -> Any:
        builder = self.builder
        x = self._where(x, "<", -746, -746, x)
        x = self._where(x, ">", 710, 710, x)
        twos = self._rounded(x, 1 / math.log(2))
        rest = self._fma(twos, -_LOG2_LOW, self._fma(twos, -_LOG2_HIGH, x))
        growth = self._fma(builder.fmul(rest, rest), self._polynomial(rest, _EXP_SERIES), rest)
        half = self._rounded(twos, 0.5)  # In two steps, since the whole power can be out of range.
        first, second = self._power_of_two(half), self._power_of_two(builder.fsub(twos, half))
        return builder.fmul(self._fma(growth, first, first), second)

    def _log_of_parts(self, twos: Any, excess: Any) -> Any:
        """log(2^twos (1 + excess)), where 1 + excess is within a factor of √2 of 1."""
        builder = self.builder
        ratio = builder.fdiv(excess, builder.fadd(excess, _real(2)))
        square = builder.fmul(ratio, ratio)
        # 2 artanh(ratio), with its first term as excess - excess ratio, of which the larger part is exact.
        tail = self._fma(square, self._polynomial(square, _ARTANH_SERIES), builder.fneg(excess))
        return self._fma(twos, _LOG2_HIGH, self._fma(twos, _LOG2_LOW, self._fma(ratio, tail, excess)))

    def log(self, x: Any) -> Any:
        builder, smallest = self.builder, 2.0**-1022
        normal = self._where(x, "<", smallest, builder.fmul(x, _real(2.0**54)), x)
        shifted = builder.add(
            builder.bitcast(normal, _BITS), _BITS((_BIAS << _MANTISSA_BITS) - _ROOT_HALF_BITS)
        )
        # The exponent's bits, as the lowest of the number 2^52.
        exponent = builder.or_(
            builder.lshr(shifted, _BITS(_MANTISSA_BITS)), _BITS((_BIAS + 52) << _MANTISSA_BITS)
        )
        offset = self._where(x, "<", smallest, 2**52 + _BIAS + 54, 2**52 + _BIAS)
        mantissa = builder.add(builder.and_(shifted, _BITS(2**_MANTISSA_BITS - 1)), _BITS(_ROOT_HALF_BITS))
        result = self._log_of_parts(
            builder.fsub(builder.bitcast(exponent, _REAL), offset),
            builder.fsub(builder.bitcast(mantissa, _REAL), _real(1)),
        )
        not_positive = self._where(x, "==", 0, -math.inf, math.nan)
        return self._where(x, ">", 0, self._where(x, "<", math.inf, result, x), not_positive)

    def log1p(self, x: Any) -> Any:
        builder = self.builder
        total = builder.fadd(x, _real(1))
        lost = builder.fdiv(builder.fsub(x, builder.fsub(total, _real(1))), total)
        return builder.fadd(
            self.log(total), self._where(lost, "<", 1, self._where(lost, ">", -1, lost, 0), 0)
        )

    def log1p_of_fraction(self, x: Any) -> Any:
        """The logarithm of 1 + x for x in [0, 1], which is quicker than that for any x."""
        edge = math.sqrt(2) - 1
        return self._log_of_parts(
            self._where(x, ">", edge, 1, 0), self._where(x, ">", edge, self._fma(x, 0.5, -0.5), x)
        )

    def sine(self, x: Any, right_angles: int) -> Any:
        """The sine of x plus that many right angles, so that one routine serves the cosine too."""
        builder = self.builder
        rounded = self._fma(x, 2 / math.pi, _ROUNDER)
        count, rest = builder.fsub(rounded, _real(_ROUNDER)), x
        for part in _RIGHT_ANGLE_PARTS:
            rest = self._fma(count, -part, rest)
        square = builder.fmul(rest, rest)
        sine = builder.fmul(rest, self._fma(square, self._polynomial(square, _SINE_SERIES), 1))
        cosine = self._fma(square, self._polynomial(square, _COSINE_SERIES), 1)
        quadrant = builder.add(builder.bitcast(rounded, _BITS), _BITS(right_angles))
        odd, negative = (
            builder.icmp_unsigned("!=", builder.and_(quadrant, _BITS(k)), _BITS(0)) for k in (1, 2)
        )
        size = builder.select(odd, cosine, sine)
        return builder.select(negative, builder.fneg(size), size)
