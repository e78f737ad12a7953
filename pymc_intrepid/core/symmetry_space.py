"""Coordinates in which a symmetry only moves numbers about and changes their signs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_intrepid.base.arrays import Integers, Matrix, Vector


@dataclass(frozen=True, eq=False)
class Variable:
    """A free variable whose elements can be moved one by one."""

    name: str
    indices: Integers  # Of its extended coordinates, in the shape that the user gave it.
    dims: tuple[str | None, ...]
    transform: str  # Only variables with the same one can change places.
    signed: bool  # Whether it can be negated.
    tied: bool = False  # Whether its elements sum to zero, so that none can be negated alone.
    paired: bool = (
        False  # Whether it is a scalar x between two bounds, extended to (x, -x) as w is to (w, 1 - w).
    )


@dataclass(frozen=True, eq=False)
class Space:
    """Extended coordinates are the sampled ones, with the last element of a simplex, zero sum or pair put back.

    A signed permutation of them has finite order, so the linear map that it makes of sampled space keeps volumes.
    """

    variables: list[Variable]
    periods: Vector  # Of each extended coordinate.
    precision: float  # Log densities that differ by a smaller share are equal.
    extension: Any = None  # A dense or sparse array, or None if nothing is left out,
    restriction: Any = None  # and its left inverse.

    @property
    def size(self) -> int:
        return self.periods.size

    def given(self, free: Integers) -> "Space | None":
        """The space of some coordinates and the variables wholly among them, or None if a sum ties them to others."""
        rows, extension, restriction = free, None, None
        if self.extension is not None:
            inside = np.isin(np.arange(self.extension.shape[1]), free)
            within, beyond = (abs(self.extension) @ part.astype(float) > 0 for part in (inside, ~inside))
            if (within & beyond).any():
                return None
            rows = np.flatnonzero(within)
            extension, restriction = self.extension[rows][:, free], self.restriction[free][:, rows]
        variables = [
            replace(variable, indices=np.asarray(np.searchsorted(rows, variable.indices)))
            for variable in self.variables
            if np.isin(variable.indices, rows).all()
        ]
        return Space(variables, self.periods[rows], self.precision, extension, restriction)

    def extended(self, positions: Matrix) -> Matrix:
        return positions if self.extension is None else (self.extension @ positions.T).T

    def restricted(self, extended: Matrix) -> Matrix:
        return np.ascontiguousarray(extended if self.extension is None else (self.restriction @ extended.T).T)

    def extended_widths(self, widths: Matrix) -> Matrix:
        return widths if self.extension is None else np.sqrt(self.extension**2 @ widths.T**2).T
