"""Draws the variables that have been summed out, from their exact distribution at a position."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from pymc_intrepid.base.arrays import Matrix, Stream, Vector
from pymc_intrepid.kernels.gibbs.paths import draw_labels
from pymc_intrepid.model.compile.binding import Binding
from pymc_intrepid.model.graph.layout import Values
from pymc_intrepid.model.structure.summing import FAILED


class LabelSampler:
    """Draws the labels that a binding has summed out. It is valid for as long as that binding is."""

    def __init__(self, binding: Binding) -> None:
        self.binding, self._parts = binding, []
        for labels, program in binding.compiled.label_programs:
            states, length = labels.states, labels.order.size
            table = np.empty((states if labels.chained else 1, states, length))
            work = table, np.zeros(length, np.int64), np.empty((length, states)), np.empty(states)
            self._parts.append((labels, binding.beside(program), work))

    def draw(self, position: Vector, stream: Stream) -> Values:
        values = {}
        for labels, (address, data), work in self._parts:
            draw_labels(address, data, position, *work, stream)
            # The next variable's code reads this array.
            held = self.binding.labels[labels.value.name]
            held[...] = work[1][labels.order] + labels.lowest
            values[labels.value.name] = held.copy()
        return values

    def draw_rows(self, positions: Matrix, stream: Stream) -> Values:
        rows = {
            name: np.empty((len(positions), *x.shape), x.dtype) for name, x in self.binding.labels.items()
        }
        for row, position in enumerate(np.require(positions, np.float64, ["C", "W"])):
            for name, value in self.draw(position, stream).items():
                rows[name][row] = value
        return rows

    def meets_a_failure(self, positions: Matrix, stream: Stream) -> bool:
        """Whether some label has a state that gives NaN, at any of the positions."""
        for position in np.require(positions, np.float64, ["C", "W"]):
            self.draw(position, stream)
            if any((work[0] == FAILED).any() for _, _, work in self._parts):
                return True
        return False

    def carried(self, rows: Values, origins: Matrix, destinations: Matrix, stream: Stream) -> Values:
        """The labels of draws that a symmetry has moved. Each state becomes the one that has taken over its weights.

        Where the symmetry does more than rename states, the labels are drawn afresh.
        """
        result, held = {name: values.copy() for name, values in rows.items()}, self.binding.labels
        for row, ends in enumerate(zip(origins, destinations, strict=True)):
            for labels, (address, data), work in self._parts:
                weights = []
                for position, given in zip(ends, (rows, result), strict=True):
                    for name, values in given.items():
                        held[name][...] = values[row]
                    draw_labels(address, data, position.copy(), *work, stream)
                    table = work[0]
                    weights.append(np.einsum("aat->at", table).copy() if labels.chained else table[0].copy())
                gaps = np.abs(weights[0][:, None] - weights[1]) / (1 + np.abs(weights[1]))
                states, renamed = linear_sum_assignment(gaps.sum(axis=-1))
                name = labels.value.name
                if gaps[states, renamed].max() < 1e-4:
                    result[name][row] = renamed[rows[name][row] - labels.lowest] + labels.lowest
                else:
                    result[name][row] = work[1][labels.order] + labels.lowest
        return result
