"""How much each input matters to failure, from the final sample alone.

Each input is put on the scale of a standard normal, its score. Given failure, the score's mean and its mean square
less one are the derivatives of ln P by the score's location and log scale. For a flat limit state both the squared
mean and the loss of variance are proportional to the input's squared direction cosine, so their sum gives FORM's
importance factor there. It also serves where the means cancel, as when an input fails at both ends.
"""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_intrepid.analysis.variables import Elements
from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.graph.terms import links
from pymc_intrepid.reliability.noncentred import Space
from pymc_intrepid.reliability.samples import Failures

# Transforms under which a coordinate stands for one element of its variable.
_ELEMENTWISE = (None, "log", "logodds", "interval", "log_exp_m1", "circular")
# Standard errors. Among many inputs that do not matter, smaller effects would add up to a large share.
_NOISE = 2.5


def _mean(values: Matrix, failures: Failures) -> tuple[Vector, Vector]:
    """Each column's mean given failure, and its standard error."""
    means = failures.masses @ values
    parts = pd.DataFrame(failures.masses[:, None] * (values - means)).groupby(failures.families).sum()
    return means, np.linalg.norm(parts, axis=0)


def _inputs(density: Density, ends: xr.Dataset) -> tuple[list[str], Vector]:
    """Each coordinate's name, and whether what is named rises or falls with it."""
    model, names, signs = density.model, list[str](), list[float]()
    for value, shape in zip(density.vars, density.layout.shapes, strict=True):
        rv = model.values_to_rvs[value]
        kinds = [link and getattr(link, "name", "?") for link in links(model.rvs_to_transforms[rv])]
        if all(kind in _ELEMENTWISE for kind in kinds):
            elements = Elements.of(ends, [rv.name], ())
            names += elements.names
            signs += np.where(elements.values[1] < elements.values[0], -1.0, 1.0).tolist()
        else:
            names += [f"{value.name}{list(index) or ''}" for index in np.ndindex(shape)]
            signs += [1.0] * int(np.prod(shape))
    return names, np.array(signs)


def sensitivity_table(density: Density, space: Space, failures: Failures, ends: xr.Dataset) -> pd.DataFrame:
    """Tabulate the sensitivities. `ends` has the variables at two positions, the second higher in each coordinate."""
    names, signs = _inputs(density, ends)
    scores = signs * space.scores(space.positions(failures.points)[0])
    shift, shift_error = _mean(scores, failures)
    spread, spread_error = _mean(scores**2 - 1, failures)
    change, change_error = _mean((scores - shift) ** 2 - 1, failures)
    clear = np.abs(change) > _NOISE * change_error
    effects = np.maximum(shift**2 - shift_error**2, 0) + np.abs(change) * clear
    columns = {
        "importance": effects / max(effects.sum(), 1e-300),
        "shift": shift,
        "shift_mcse": shift_error,
        "spread": spread,
        "spread_mcse": spread_error,
    }
    table = pd.DataFrame(columns, pd.Index(names, name="input"))
    return table.sort_values("importance", ascending=False, kind="stable")
