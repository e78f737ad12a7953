"""Compares fresh native code with PyTensor's own Python evaluation, before anything may use or cache it."""

import ctypes
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.model.compile.program import Argument
from pymc_intrepid.model.graph.interpreter import Interpreter

# Numba's convention: a status, from the places of the result and of an exception, and then the arguments.
_MODEL_FUNCTION = ctypes.PYFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 5)
_POSSIBLE_POINTS, _IMPOSSIBLE_POINTS = 3, 1
NOISE_STEPS, _NUDGE, _NOISE_MARGIN = 5, 1e-14, 100.0
_LARGE = 100_000  # Python takes too long over more elements to look at more than one point.

Function = Callable[[Vector], Any]


class Precision(NamedTuple):
    """How closely two computations of a graph can be expected to agree."""

    tolerance: float  # Relative.
    step: float  # In widths: enough to draw the rounding errors afresh, and too little to change a fault.


def precision_of(computed: Iterable[Any]) -> Precision:
    single = any(getattr(variable.type, "dtype", "") == "float32" for variable in computed)
    return Precision(1e-4, 3e-5) if single else Precision(1e-9, 1e-8)


def call_compiled(address: int, table: Any, position: Vector, width: int = 0) -> tuple[float, Vector]:
    """The value and any gradient, or else `width` terms, without counting a call. An exception gives NaN."""
    result, exception, gradient = np.zeros(1), np.zeros(1, np.int64), np.zeros(width or position.size)
    pointers = (array.ctypes.data for array in (result, exception, position, table, gradient))
    return np.nan if _MODEL_FUNCTION(address)(*pointers) else float(result[0]), gradient


def unit_offsets(position: Vector) -> Matrix:
    return np.random.default_rng(1).standard_normal((NOISE_STEPS, position.size))


def rounding_noise(compiled: Function, reference: Function, position: Vector, steps: Matrix) -> Any:
    """How far rounding alone may part two ways of computing a result, as where terms cancel.

    A short step changes their gap by about its size if rounding made it, and hardly at all if a fault did. Only one
    of them also has the position's last digits changed, which stands for the rounding of what it is compared with.
    """
    nearby = position + steps
    nudged = nearby * (1 + _NUDGE * np.random.default_rng(0).standard_normal(steps.shape))
    with np.errstate(invalid="ignore"):
        gaps = np.array([compiled(x) - reference(y) for x, y in zip(nudged, nearby, strict=True)])
        changes = abs(gaps - (compiled(position) - reference(position)))
    return _NOISE_MARGIN * np.nan_to_num(changes, posinf=0.0).mean(axis=0)


def _candidates(start: Vector) -> Iterator[Vector]:
    """Positions ever further from the start, whose own zeros and ties would hide mistakes."""
    rng = np.random.default_rng(0)
    for scale in np.geomspace(0.2, 30, 150):
        yield start + scale * rng.standard_normal(start.size)
    for scale in np.geomspace(1e-9, 1e3, 150):
        yield start + scale * np.maximum(abs(start), 1) * rng.standard_normal(start.size)


def _close(found: Vector, expected: Vector, tolerance: float, noise: Vector) -> bool:
    """Whether two vectors agree, each of which holds the value and then the gradient."""
    steepest = np.abs(expected[1:][abs(expected[1:]) < 1e29]).max(initial=1.0)
    return abs(found[0] - expected[0]) <= tolerance * max(abs(expected[0]), 1.0) + noise[0] and np.allclose(
        found[1:],
        expected[1:],
        tolerance,
        10 * tolerance * steepest + noise[1:].max(initial=0.0),
        equal_nan=True,
    )


def _agree(compiled: Function, reference: Function, position: Vector, step: Vector, tolerance: float) -> bool:
    expected = reference(position)
    found = compiled(position)[: expected.size]
    if not np.isfinite(expected[0]):  # NaN and -inf both reject a point.
        return not np.isfinite(found[0]) and (found[0] == np.inf) == (expected[0] == np.inf)
    if _close(found, expected, tolerance, np.zeros(1)):
        return True
    noise = rounding_noise(
        lambda x: compiled(x)[: expected.size], reference, position, step * unit_offsets(position)
    )
    return _close(found, expected, tolerance, noise)


def passes_audit(
    address: int, graph: Any, arguments: Sequence[Argument], start: Vector, arrays: Sequence[Any], width: int
) -> bool:
    """Whether the code gives the graph's values near `start`. `arrays` are the entries of its table.

    Two infinite results prove little, so code that was nowhere seen to be finite does not pass.
    """
    table = np.array([4, 4, 4, 4, *(array.ctypes.data for array in arrays)], np.int64)
    tolerance, step = precision_of(x for node in graph.apply_nodes for x in node.outputs)
    interpreter, possible, impossible = Interpreter(), 0, 0

    def compiled(position: Vector) -> Vector:
        return np.hstack(call_compiled(address, table, position, width))

    def in_python(position: Vector) -> Vector:
        inputs = [argument.value(position, arrays)[None] for argument in arguments]
        try:
            results = interpreter.run(graph.outputs, dict(zip(graph.inputs, inputs, strict=True)))
        except Exception:  # A failed assertion or a bad index, which native code must refuse too.
            return np.array([np.nan])
        return np.concatenate([[], *results], axis=None)

    for position in _candidates(start):
        if np.isfinite(compiled(position)[0]):
            possible += 1
        elif (impossible := impossible + 1) > _IMPOSSIBLE_POINTS:
            continue
        if not _agree(compiled, in_python, position, step * (position - start), tolerance):
            return False
        if possible >= (1 if interpreter.largest > _LARGE else _POSSIBLE_POINTS):
            break
    return possible > 0
