"""Takes a log density apart into the arrays whose elements add up to it."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.basic import Alloc, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_intrepid.model.interpreter import plain_tensors

# Adding more terms one by one than this would reach Python's limit on recursion.
_DEEPEST = 400


class Terms(NamedTuple):
    """Arrays whose elements add up to the log density."""

    prior: dict[Any, Any]  # By the value variable whose density it is, or under any other key.
    rest: list[Any]


def _scalar_kind(variable: Any) -> str:
    op = variable.owner and variable.owner.op
    return type(op.scalar_op).__name__ if isinstance(op, Elemwise) else ""


def _is_spread(part: Any, whole: Any) -> bool:
    return bool(part.type.broadcastable != whole.type.broadcastable)


def _conditions(condition: Any) -> Iterator[Any]:
    op = condition.owner and condition.owner.op
    joins = isinstance(op, All | MakeVector | ScalarFromTensor | TensorFromScalar) or _scalar_kind(
        condition
    ) in ("AND", "Cast")
    if joins and all(part.dtype == "bool" for part in condition.owner.inputs):
        for part in condition.owner.inputs:
            yield from _conditions(part)
    else:
        yield condition


def _split(term: Any, check_bounds: bool, depth: int) -> list[Any]:
    if not term.dtype.startswith("float"):
        # Booleans cannot be negated, and narrow integers wrap round. Sums of either are in 64 bits.
        parts = _parts(term, check_bounds, depth) if term.dtype == "int64" else [term]
        return [part.astype("float64") for part in parts]
    return _parts(term, check_bounds, depth)


def _parts(term: Any, check_bounds: bool, depth: int) -> list[Any]:
    def parts_of(part: Any) -> list[Any]:
        return _split(part, check_bounds, depth + 1)

    if term.owner is None or depth > _DEEPEST:
        return [term]
    op, inputs, kind = term.owner.op, term.owner.inputs, _scalar_kind(term)
    if getattr(op, "can_be_replaced_by_ninf", False):
        conditions = [x for whole in inputs[1:] for x in _conditions(whole)] if check_bounds else []
        return [*parts_of(inputs[0]), *(pt.switch(x, 0.0, -np.inf) for x in conditions)]
    if isinstance(op, Sum | DimShuffle | SpecifyShape | Reshape):
        return parts_of(inputs[0])
    if isinstance(op, Alloc) and term.ndim:
        copies = pt.prod(pt.stack(inputs[1:])) / inputs[0].size if _is_spread(inputs[0], term) else None
        return [x if copies is None else copies * x for x in parts_of(inputs[0])]
    if kind in ("Add", "Sub", "Neg") and not any(_is_spread(x, term) for x in inputs):
        groups = list(map(parts_of, inputs))
        if any(len(group) > 1 or group[0] is not x for group, x in zip(groups, inputs, strict=True)):
            if kind != "Add":
                groups[-1] = [-x for x in groups[-1]]
            return [x for group in groups for x in group]
    if kind in ("Mul", "TrueDiv") and len(inputs) == 2:
        for part, factor in [inputs] if kind == "TrueDiv" else [inputs, inputs[::-1]]:
            if all(factor.type.broadcastable) and part.owner and isinstance(part.owner.op, Sum):
                return [op(x, factor.squeeze()) for x in parts_of(part)]
    return [term]


def summands(terms: Iterable[Any], check_bounds: bool) -> list[Any]:
    """Sums are undone, and PyMC's check of a whole array of parameters becomes a term for each element."""
    return [part for term in plain_tensors(list(terms)) for part in _split(term, check_bounds, 0)]


def total(terms: Iterable[Any]) -> Any:
    sums = [term.sum(dtype="float64") for term in terms]
    return pt.add(*sums) if len(sums) > 1 else sums[0] if sums else pt.constant(np.float64(0.0))
