"""The draws in the user's own variables: where each mode lies, and which variables tell modes apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_intrepid.analysis.cuts import widest_gap
from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.periods import unrolled, wrapped

_MOST_COMPARED = 24
_CLEAR_GAP = 4.0


def spans_decades(values: Matrix) -> Any:
    """For each column, whether it needs a log scale. A half-normal, which merely comes close to zero, does not."""
    lowest, middle, highest = np.quantile(values, [0.01, 0.5, 0.99], axis=0)
    crowded = middle - lowest < (highest - lowest) / 20
    spread = np.quantile(values, 0.9, axis=0) > 100 * np.quantile(values, 0.1, axis=0)
    return (values.min(axis=0) > 0) & (highest > 100 * lowest) & (crowded | spread)


@dataclass(frozen=True, eq=False)
class Elements:
    """Some variables' draws, with a column for each scalar element and a row for each draw."""

    names: list[str]
    values: Matrix
    periods: Vector

    @classmethod
    def of(cls, posterior: Any, variables: Sequence[str], circular: Sequence[str]) -> Self:
        names, columns, periods = [], [], []
        for variable in variables:
            draws = posterior[variable].transpose("chain", "draw", ...)
            indices = list(product(*(map(str, draws[dim].values) for dim in draws.dims[2:])))
            names += [f"{variable}[{', '.join(index)}]" if index else variable for index in indices]
            columns.append(
                np.asarray(draws, np.float64).reshape(draws.shape[0] * draws.shape[1], len(indices))
            )
            periods += [2 * np.pi * (variable in circular)] * len(indices)
        return cls(names, np.hstack(columns), np.array(periods))

    def quantiles(self, labels: Integers, level: float = 0.5) -> Matrix:
        """Each column's quantile, by mode. An angle's is taken about its circular mean."""
        middles = np.zeros((labels.max() + 1, self.periods.size))
        for index in np.flatnonzero(self.periods):
            sines, cosines = (np.bincount(labels, wave(self.values[:, index])) for wave in (np.sin, np.cos))
            middles[:, index] = np.arctan2(sines, cosines)
        offsets = pd.DataFrame(wrapped(self.values - middles[labels], self.periods))
        return wrapped(middles + offsets.groupby(labels).quantile(level).to_numpy(), self.periods)

    def splitting(self) -> list[int]:
        """The columns whose draws show a gap by themselves."""
        tries, columns = len(self.names), unrolled(self.values, self.periods).T
        return [index for index, x in enumerate(columns) if widest_gap(x, tries)[0] > _CLEAR_GAP]

    def most_telling(self, labels: Integers, count: int) -> list[int]:
        """Columns that separate the modes, each chosen for the pairs that the earlier ones leave together."""
        count, sizes = min(count, len(self.names)), np.bincount(labels)[:_MOST_COMPARED]
        if sizes.size == 1:
            return list(range(count))
        if sizes[0] < 10:
            return list(dict.fromkeys([*self.splitting(), *range(count)]))[:count]
        values = unrolled(self.values, self.periods)
        lower, middle, upper = np.stack(
            [np.quantile(values[labels == mode], [0.16, 0.5, 0.84], axis=0) for mode in range(sizes.size)], 1
        )
        variances = np.square((upper - lower) / 2) + 1e-6 * values.var(axis=0) + 1e-300
        first, second = np.triu_indices(sizes.size, 1)
        total = variances[first] + variances[second]
        # Bhattacharyya's distance also sees modes that share a centre and differ in width.
        distances = np.square(middle[first] - middle[second]) / (4 * total) + 0.5 * (
            np.log(total / 2) - (np.log(variances[first]) + np.log(variances[second])) / 2
        )
        overlaps = 1 / np.square(1 + np.nan_to_num(distances))
        left = np.sqrt(sizes[first] * sizes[second])
        chosen: list[int] = []
        for _ in range(count):
            scores = left @ overlaps
            scores[chosen] = np.inf
            chosen.append(int(np.argmin(scores)))
            left = left * overlaps[:, chosen[-1]]
            left /= max(left.max(), 1e-300)
        return chosen
