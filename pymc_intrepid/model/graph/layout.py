"""Where each variable lies in a position."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.base.arrays import Matrix, Vector

Point = Mapping[str, Any]
Values = dict[str, NDArray[Any]]


@cache
def integer_limits(dtype: Any) -> tuple[float, float]:
    """The least and the greatest integer that both this type and a position hold exactly."""
    if np.dtype(dtype) == bool:
        return 0.0, 1.0
    return float(max(np.iinfo(dtype).min, -(2**53))), float(min(np.iinfo(dtype).max, 2**53))


def _typed(coordinates: NDArray[np.float64], dtype: np.dtype[Any]) -> NDArray[Any]:
    if dtype.kind != "f":
        lowest, highest = integer_limits(dtype)
        coordinates = np.fmin(np.fmax(np.floor(coordinates + 0.5), lowest), highest)
    return coordinates.astype(dtype)


class Layout:
    """Maps between PyMC's points and flat float64 positions.

    An integer k has the whole interval from k − ½ to k + ½. A density that is flat across it gives k its right
    probability, so every move of a continuous coordinate can serve a discrete one.
    """

    def __init__(self, variables: Sequence[Any], point: Point) -> None:
        self.names: tuple[str, ...] = tuple(variable.name for variable in variables)
        self.shapes = tuple(np.shape(point[name]) for name in self.names)
        self.dtypes = tuple(np.dtype(variable.dtype) for variable in variables)
        edges = list(accumulate(map(math.prod, self.shapes), initial=0))
        self.slices = tuple(slice(start, stop) for start, stop in pairwise(edges))
        self.size: int = edges[-1]
        self.discrete = self.by_coordinate([dtype.kind != "f" for dtype in self.dtypes]).astype(bool)
        self._parts = tuple(zip(self.names, self.slices, self.shapes, self.dtypes, strict=True))

    def by_coordinate(self, values: Sequence[Any]) -> NDArray[Any]:
        """From a value for each variable, one for each of its coordinates."""
        return np.repeat(values, [part.stop - part.start for part in self.slices])

    def ravel(self, point: Point) -> Vector:
        position = np.concatenate([point[name] for name in self.names], axis=None, dtype=np.float64)
        if position.size != self.size:
            found = {name: np.shape(point[name]) for name in self.names}
            expected = dict(zip(self.names, self.shapes, strict=True))
            raise ValueError(f"The point has the shapes {found}, but the model has {expected}.")
        return position

    def moved(self, position: Vector, point: Point) -> Vector:
        """The position of `point`, with each integer as far into its interval as it is in `position`.

        Putting them all in the middle would bias the next move, which counts on their being uniform there.
        """
        return self.ravel(point) + np.where(self.discrete, position - np.floor(position + 0.5), 0.0)

    def unravel(self, positions: Matrix) -> Values:
        """The point at a position, or the points at several, whose leading axes each value keeps. It holds copies."""
        return {
            name: _typed(positions[..., part], dtype).reshape(positions.shape[:-1] + shape)
            for name, part, shape, dtype in self._parts
        }
