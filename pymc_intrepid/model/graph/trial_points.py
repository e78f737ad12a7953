"""Points at which a changed density is compared with the original before it is used."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_intrepid.model.graph.discrete import fixed_range, is_discrete

_SCALES = np.array([0.1, 0.3, 1.0, 1.0, 3.0, 10.0])


def varied_rows(model: Any, point: Mapping[Any, Any]) -> dict[Any, Any]:
    """Values at several distances from the point, with integers inside their ranges."""
    rng, rows = np.random.default_rng(0), {}
    for value, start in point.items():
        moved = start.ravel() + _SCALES[:, None] * rng.standard_normal((_SCALES.size, start.size))
        if is_discrete(value):
            moved = np.clip(np.round(moved), *fixed_range(model, value, point))
        rows[value] = moved.reshape(_SCALES.size, *start.shape).astype(value.dtype)
    return rows
