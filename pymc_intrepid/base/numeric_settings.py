"""Turn a user's numeric setting into plain numbers, or refuse it by name."""

import math
from numbers import Integral
from typing import Any

import numpy as np

from pymc_intrepid.base.arrays import Vector

PerCoordinate = float | tuple[float, ...]


def numbers(name: str, value: object, *, above: float = -math.inf) -> PerCoordinate:
    """One finite number for all coordinates, or one for each."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must be made of real numbers, not {value!r}.")
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"`{name}` must be a number or a flat list of numbers, not of shape {array.shape}.")
    if not (np.isfinite(array) & (array > above)).all():
        bound = f" and greater than {above:g}" if above > -math.inf else ""
        raise ValueError(f"`{name}` must be finite{bound}, not {value!r}.")
    return tuple(array.astype(float).tolist()) if array.ndim else float(array)


def number(name: str, value: object, *, above: float = -math.inf) -> float:
    checked = numbers(name, value, above=above)
    if isinstance(checked, tuple):
        raise TypeError(f"`{name}` must be a single number, not {value!r}.")
    return checked


def whole_number(name: str, value: object, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def is_whole(value: object) -> bool:
    """Floats count, since a budget is naturally written as 1e4."""
    return isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())


def optional_count(name: str, value: Any, *, least: int = 1) -> int | None:
    if value is None:
        return None
    return whole_number(
        name, int(value) if isinstance(value, float) and is_whole(value) else value, least=least
    )


def per_coordinate(name: str, value: object, dimension: int) -> Vector:
    checked = numbers(name, value)
    if isinstance(checked, tuple) and len(checked) != dimension:
        raise ValueError(
            f"`{name}` has length {len(checked)}, but the sampled space has dimension {dimension}. "
            "Give one number, or one for each coordinate."
        )
    return np.full(dimension, checked)
