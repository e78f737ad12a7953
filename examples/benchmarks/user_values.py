"""Turns the positions that another sampler has drawn into values of the model's variables."""

import numpy as np

from pymc_intrepid.model.density import Density
from pymc_intrepid.model.graph.interpreter import evaluate_rows


def user_values(density: Density, positions: np.ndarray) -> dict[str, np.ndarray]:
    """The sampled variables as the user wrote them, with the leading axes of `positions`."""
    rvs = [density.model.values_to_rvs[value] for value in density.vars]
    named = density.layout.unravel(positions.reshape(-1, density.layout.size))
    rows = {value: named[value.name] for value in density.vars}
    results = evaluate_rows(density.model.replace_rvs_by_values(rvs), rows, density.point_by_variable)
    return {
        rv.name: x.reshape(positions.shape[:-1] + x.shape[1:]) for rv, x in zip(rvs, results, strict=True)
    }
