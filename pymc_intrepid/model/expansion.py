"""Maps between a chain's positions and those of the density that is centred and has no label summed out."""

import numpy as np

from pymc_intrepid.base.arrays import Matrix, Stream
from pymc_intrepid.model.compile.binding import Binding
from pymc_intrepid.model.labels import LabelSampler
from pymc_intrepid.model.structure.centring import changed


def centred_positions(binding: Binding, positions: Matrix, *, back: bool = False) -> Matrix:
    """The positions with the centrings of the binding's density made, or with `back` undone."""
    density, positions = binding.density, positions.copy()
    rows = changed(density.centrings, binding.rows(positions), back=back) if density.centrings else {}
    for variable, _, _ in density.centrings:
        positions[:, density.layout.slices[density.vars.index(variable)]] = rows[variable].reshape(
            len(positions), -1
        )
    return positions


class ExpansionMaps:
    def __init__(self, own: Binding, expanded: Binding) -> None:
        self.own, self.expanded, self.labels = own, expanded, LabelSampler(own)
        layout = expanded.density.layout
        self.kept = layout.by_coordinate([name in own.density.layout.names for name in layout.names])

    def forth(self, positions: Matrix, stream: Stream) -> Matrix:
        """Each label is drawn exactly, and put anywhere in its interval."""
        self.expanded.set_others(self.own.others)
        wholes = np.empty((len(positions), self.kept.size))
        wholes[:, self.kept] = positions
        if labels := self.labels.draw_rows(positions, stream):
            names = [name for name in self.expanded.density.layout.names if name in labels]
            values = np.hstack(
                [labels[name].reshape(len(positions), self.own.labels[name].size) for name in names]
            )
            stream[-1:] += 1  # Or a move could seed its own generator alike.
            wholes[:, ~self.kept] = values + np.random.default_rng(stream).uniform(-0.5, 0.5, values.shape)
        return centred_positions(self.expanded, wholes)

    def back(self, wholes: Matrix) -> Matrix:
        return centred_positions(self.expanded, wholes, back=True)[:, self.kept]
