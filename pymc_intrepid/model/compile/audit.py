"""Compares a model's compiled code with PyTensor where it matters: on the present data, and in the modes.

The model is first evaluated as it is written, which takes milliseconds but can overflow where PyTensor's
rewrites would not. Only a position that differs goes on to the rewritten graph, and then to the function that
PyMC itself would compile, which has the last word.
"""

import functools
from collections.abc import Callable, Iterator
from timeit import timeit
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.model.compile.binding import Binding
from pymc_intrepid.model.compile.compiler import pymc_function
from pymc_intrepid.model.compile.native.audit import call_compiled, precision_of, rounding_noise, unit_offsets
from pymc_intrepid.model.compile.program import PRIOR, Program
from pymc_intrepid.model.graph.black_box import all_ops, needs_python
from pymc_intrepid.model.graph.interpreter import evaluate_rows, stabilised

_NEGLIGIBLE = 1e-5  # No run could show so small an error in the log density.

# From a position to a few moves of about the density's width there, in every direction.
Offsets = Callable[[Vector], Matrix]


class MismatchError(Exception):
    """The compiled log density differs from PyTensor's. The text gives the two, and what PyTensor's costs."""


def _is_auditable(program: Program) -> bool:
    """Whether the program has no black box, which must not be called for this, and no loop, which is PyTensor's."""
    return not any(needs_python(op) or isinstance(op, Scan) for op in all_ops([program.log_density]))


def _interpreted(binding: Binding, graph: Any, positions: Matrix) -> Vector:
    try:
        return np.asarray(evaluate_rows([graph], binding.rows(positions))[0])
    except Exception:  # PyTensor's function will tell whether the model itself fails.
        return np.full(len(positions), np.nan)


def _own_value(binding: Binding, program: Program, position: Vector) -> float:
    arrays = [array for source in program.sources for array in program.arrays(source, binding.others)]
    try:
        return pymc_function(program).call_function(program.arguments, arrays, position, position.copy())
    except Exception:
        return np.nan


def _references(binding: Binding, program: Program) -> Iterator[Callable[[Matrix], Vector]]:
    yield functools.partial(_interpreted, binding, program.log_density)
    yield functools.partial(_interpreted, binding, *stabilised([program.log_density], program.check_bounds))
    yield lambda positions: np.array([_own_value(binding, program, position) for position in positions])


def _differ(found: Vector, expected: Vector, tolerance: Vector) -> Any:
    """Where two log densities differ. All that are not finite count as equal, since they all reject a point."""
    with np.errstate(invalid="ignore"):
        return (np.isfinite(found) | np.isfinite(expected)) & ~(abs(found - expected) <= tolerance)


def _compare(
    binding: Binding, program: Program, address: int, positions: Matrix, found: Vector, offsets_at: Offsets
) -> None:
    def compiled(position: Vector) -> float:
        return call_compiled(address, binding.target.data, position)[0]

    def single(reference: Callable[[Matrix], Vector], position: Vector) -> float:
        return float(reference(position[None])[0])

    precision = precision_of(x for x in ancestors([program.log_density]) if x.owner)
    for reference in _references(binding, program):
        expected = reference(positions)
        tolerance = _NEGLIGIBLE + precision.tolerance * np.nan_to_num(abs(found), posinf=0.0)
        for row in np.flatnonzero(_differ(found, expected, tolerance)):
            steps = precision.step * offsets_at(positions[row])
            tolerance[row] += rounding_noise(
                compiled, functools.partial(single, reference), positions[row], steps
            )
        rows = _differ(found, expected, tolerance)
        positions, found, expected = positions[rows], found[rows], expected[rows]
        if not len(positions):
            return
    cost = 1e5 * timeit(lambda: _own_value(binding, program, positions[0]), number=10)
    raise MismatchError(
        f"The compiled model gave a log {'prior' if program.role == PRIOR else 'density'} of {found[0]:.10g} "
        f"where PyTensor gives {expected[0]:.10g}, so it is evaluated by PyTensor's own function from here on. "
        f"The draws are not affected, but a call now takes about {cost:,.0f} µs"
    )


def audit(binding: Binding, positions: Matrix, offsets_at: Offsets = unit_offsets) -> None:
    """Raises `MismatchError` unless the code agrees with PyTensor at these positions. No call is counted."""
    # The prior comes first, since it decides where the rest is ever run.
    for program, code in sorted(binding.code.items(), key=lambda item: item[0].role):
        if code.function is None and _is_auditable(program) and len(positions):
            found = np.array([call_compiled(code.address, binding.target.data, row)[0] for row in positions])
            _compare(binding, program, code.address, positions, found, offsets_at)
            if program.role == PRIOR:
                positions = positions[found > -np.inf]
