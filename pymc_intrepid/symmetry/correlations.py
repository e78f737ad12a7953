"""Coordinates in which a Cholesky factor's rows can change places too."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.core.symmetry_space import Space


@dataclass(frozen=True, eq=False)
class CholeskyFactor:
    """A lower triangle whose entries are sampled coordinates.

    Its diagonal is sampled as logarithms. If it is not sampled it is 1, and the rows are then scaled to unit length.
    """

    coordinates: Integers
    rows: Integers
    columns: Integers

    @property
    def _diagonal(self) -> NDArray[np.bool_]:
        return self.rows == self.columns

    def _matrices(self, entries: Matrix) -> Matrix:
        matrices = np.tile(np.eye(self.rows.max() + 1), (len(entries), 1, 1))
        matrices[:, self.rows, self.columns] = entries
        return matrices

    def unpacked(self, sampled: Matrix) -> Matrix:
        """The correlation in place of each entry, and the log of the row's length in place of a diagonal one."""
        roots = self._matrices(np.where(self._diagonal, np.exp(sampled * self._diagonal), sampled))
        lengths = np.linalg.norm(roots, axis=-1)
        roots /= lengths[..., None]
        correlations = (roots @ roots.swapaxes(1, 2))[:, self.rows, self.columns]
        return np.where(self._diagonal, np.log(lengths[:, self.rows]), correlations)

    def packed(self, unpacked: Matrix) -> Matrix:
        """The inverse of `unpacked`. It gives NaN for correlations that are impossible together."""
        roots = self._matrices(np.where(self._diagonal, 1.0, unpacked))
        # NumPy's own factorisation would refuse the whole batch for one such row.
        with np.errstate(invalid="ignore", divide="ignore"):
            for k in range(roots.shape[1]):
                roots[:, k:, k] -= np.einsum("nij,nj->ni", roots[:, k:, :k], roots[:, k, :k])
                roots[:, k:, k] /= np.sqrt(roots[:, k, k, None])
            entries = roots[:, self.rows, self.columns]
            if not self._diagonal.any():
                return entries / roots[:, self.rows, self.rows]
            entries *= np.exp(unpacked[:, self._diagonal])[:, self.rows]
            return np.where(self._diagonal, np.log(np.where(self._diagonal, entries, 1.0)), entries)

    def log_volumes(self, sampled: Matrix) -> Vector:
        """The log Jacobian of `unpacked`, less the terms that no order of the rows changes."""
        return sampled @ (-self.rows * self._diagonal)


@dataclass(frozen=True, eq=False)
class UnpackedSpace(Space):
    """A space whose extended coordinates hold correlations and log scales in place of each Cholesky factor.

    A signed permutation of them need not keep volumes in sampled space. It is a symmetry if it keeps the log density
    less `log_volumes`.
    """

    factors: list[CholeskyFactor] = field(default_factory=list)
    names: tuple[str, ...] = ()  # Of each extended coordinate's variable.
    kinds: tuple[str, ...] = ()  # Only coordinates of one kind can change places.

    def extended(self, positions: Matrix) -> Matrix:
        rows = np.array(positions, float, ndmin=2)
        for factor in self.factors:
            rows[:, factor.coordinates] = factor.unpacked(rows[:, factor.coordinates])
        return super().extended(rows.reshape(positions.shape))

    def restricted(self, extended: Matrix) -> Matrix:
        rows = np.array(super().restricted(extended), ndmin=2)
        for factor in self.factors:
            rows[:, factor.coordinates] = factor.packed(rows[:, factor.coordinates])
        return rows.reshape(*extended.shape[:-1], rows.shape[1])

    def log_volumes(self, positions: Matrix) -> Vector:
        volumes = (factor.log_volumes(positions[..., factor.coordinates]) for factor in self.factors)
        return sum(volumes, np.zeros(positions.shape[:-1]))
