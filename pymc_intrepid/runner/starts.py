"""Where the chains start: `initvals`, checked."""

from collections.abc import Mapping, Sequence
from typing import Any

from pymc.initial_point import make_initial_point_fns_per_chain

from pymc_intrepid.model.density import Density
from pymc_intrepid.model.graph.black_box import has_black_box
from pymc_intrepid.model.graph.layout import Point
from pymc_intrepid.model.graph.terms import listed

Initvals = Mapping[Any, Any] | Sequence[Mapping[Any, Any] | None] | None


def starting_points(density: Density, initvals: Initvals, seeds: list[int]) -> tuple[list[Point], int]:
    """Each chain's first point, and the calls that finding them may take."""
    model = density.model
    if initvals is None and not any(isinstance(x, str) for x in model.rvs_to_initial_values.values()):
        return [density.initial_point] * len(seeds), 0
    overrides = _checked(model, initvals, len(seeds))
    shapes = {name: value.shape for name, value in density.initial_point.items()}
    try:
        functions = make_initial_point_fns_per_chain(
            model=model, overrides=overrides, jitter_rvs=set(), chains=len(seeds)
        )
        points = [function(seed % 2**30) for function, seed in zip(functions, seeds, strict=True)]
        if wrong := {
            name: x.shape for point in points for name, x in point.items() if x.shape != shapes[name]
        }:
            raise ValueError(f"it has the shapes {wrong}")
    except (TypeError, ValueError, NotImplementedError, AssertionError) as error:
        raise ValueError(
            f"`initvals` does not fit the model: {str(error).strip().partition(chr(10))[0]}. Give each variable "
            'numbers of its own shape, or "prior" or "support_point".'
        ) from error
    return points, len(seeds) * has_black_box(model.free_RVs)


def _checked(model: Any, initvals: Initvals, chains: int) -> Any:
    shared = initvals is None or isinstance(initvals, Mapping)
    each: Any = [initvals] if shared else initvals
    one_for_each = isinstance(each, Sequence) and (shared or len(each) == chains)
    if not (one_for_each and all(values is None or isinstance(values, Mapping) for values in each)):
        raise ValueError(
            f"`initvals` must be a dictionary, or a list with one for each of the {chains} chain(s), not {initvals!r}."
        )
    known = {*model.free_RVs, *(variable.name for variable in (*model.free_RVs, *model.value_vars))}
    # As in PyMC, a draw from an earlier trace may bring its deterministics along.
    known |= {variable.name for variable in model.deterministics}
    if unknown := [key for values in each for key in values or () if key not in known]:
        raise ValueError(
            f"`initvals` has {listed(unknown)}, but the model's free variables are {listed(model.free_RVs)}. "
            "Give values for these alone."
        )
    dictionaries = [dict(values or {}) for values in each]
    return dictionaries[0] if shared else dictionaries
