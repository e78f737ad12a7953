"""Between the user's variables and positions in sampled space."""

import sys
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_intrepid.base.arrays import Vector
from pymc_intrepid.model.density_graph import DensityGraph
from pymc_intrepid.model.graph.black_box import has_black_box
from pymc_intrepid.model.graph.interpreter import evaluate_rows
from pymc_intrepid.model.graph.layout import Point

_WRONG_MODEL = "Pass the model that produced this trace, with the data that it had then."


def forward(model: Any, rv: Any) -> Any:
    """A free variable's value in sampled space, as a graph of the model's random variables."""
    transform = model.rvs_to_transforms[rv]
    return rv if transform is None else transform.forward(rv, *rv.owner.inputs)


def described_position(density: DensityGraph, position: Vector, others: Point) -> str:
    """A position in the user's terms, for an error message. It runs no black box, which may be what failed."""
    model = density.model
    values = {**density.initial_point, **density.layout.unravel(position), **others}
    parts = []
    for rv, value, graph in zip(
        model.free_RVs, model.value_vars, model.replace_rvs_by_values(model.free_RVs), strict=True
    ):
        if value in density.summed:
            continue
        name, shown = value.name, values[value.name]
        if not has_black_box([graph]):
            with suppress(Exception):  # The sampled value will do; the error being explained matters more.
                rows = {variable: values[variable.name][None] for variable in model.value_vars}
                name, shown = rv.name, evaluate_rows([graph], rows)[0][0]
        text = np.array2string(
            np.asarray(shown), sys.maxsize, separator=", ", threshold=50, floatmode="unique"
        )
        parts.append(f"{name} = {' '.join(text.split())}")
    return ", ".join(parts)


def _draws(posterior: Any, name: str) -> NDArray[Any]:
    variable = posterior[name]
    if not {"chain", "draw"} <= set(variable.dims):
        raise ValueError(
            f"The trace's {name!r} needs the dimensions chain and draw, but has {variable.dims}."
        )
    return np.asarray(variable.transpose("chain", "draw", ...).values)


def as_sampled(model: Any, idata: Any) -> Any:
    """The model without free variables that it gained after sampling, such as `gp.conditional` adds.

    Nothing that was sampled or observed depends on them, so they integrate to one and leave the rest as it is.
    """
    posterior = getattr(idata, "posterior", None)
    sampled = [] if posterior is None else [rv for rv in model.free_RVs if rv.name in posterior]
    gained = set(model.free_RVs) - set(ancestors([*sampled, *model.observed_RVs, *model.potentials]))
    if not (sampled and gained):
        return model
    # `model.copy()` would refuse initial values, and would part the copy from the user's `pm.Data`.
    view = object.__new__(type(model))
    vars(view).update(vars(model))
    view.free_RVs = [rv for rv in model.free_RVs if rv not in gained]
    view.deterministics = [x for x in model.deterministics if gained.isdisjoint(ancestors([x]))]
    view.rvs_to_initial_values = {rv: model.rvs_to_initial_values[rv] for rv in view.free_RVs}
    return view


def sampled_positions(density: DensityGraph, idata: Any) -> NDArray[np.float64]:
    """A posterior's draws in sampled space, with the shape (chain, draw, size)."""
    posterior = getattr(idata, "posterior", None)
    if posterior is None:
        raise ValueError(
            f"Expected the whole result of `pm.sample`, but this {type(idata).__name__} has no `posterior` group. "
            "Pass `idata` itself, not `idata.posterior` or an extract of it."
        )
    model, layout = density.model, density.layout
    rvs = [model.values_to_rvs[value] for value in density.vars]
    graphs = [forward(model, rv) for rv in rvs]
    used = set(ancestors(graphs, blockers=model.free_RVs))
    needed = [rv for rv in model.free_RVs if rv in used]
    if missing := [rv.name for rv in needed if rv.name not in posterior]:
        raise ValueError(
            f"The trace has no draws of {missing}. {_WRONG_MODEL} Keep all free variables in it."
        )
    draws = {rv: _draws(posterior, rv.name) for rv in needed}
    chains, length = draws[rvs[0]].shape[:2]
    if chains * length == 0:
        raise ValueError("The trace has no draws.")
    start = evaluate_rows(
        model.replace_rvs_by_values(needed),
        {value: density.initial_point[value.name][None] for value in model.value_vars},
    )
    for rv, expected in zip(needed, start, strict=True):
        if draws[rv].shape[2:] != expected.shape[1:]:
            raise ValueError(
                f"{rv.name!r} has the shape {draws[rv].shape[2:]} in the trace, "
                f"but {expected.shape[1:]} in the model. {_WRONG_MODEL}"
            )
    stand_ins = {rv: rv.type() for rv in needed}
    rows = {
        stand_ins[rv]: x.reshape(chains * length, *x.shape[2:]).astype(rv.dtype) for rv, x in draws.items()
    }
    results = evaluate_rows(clone_replace(graphs, stand_ins), rows)
    positions = np.empty((chains, length, layout.size))
    for rv, name, part, result in zip(rvs, layout.names, layout.slices, results, strict=True):
        # A trace that kept the sampled values has them without rounding.
        kept = name != rv.name and name in posterior
        positions[..., part] = (_draws(posterior, name) if kept else result).reshape(chains, length, -1)
        if np.isnan(positions[..., part]).any():
            raise ValueError(
                f"The trace has values of {rv.name!r} that the model does not allow. {_WRONG_MODEL}"
            )
    return positions
