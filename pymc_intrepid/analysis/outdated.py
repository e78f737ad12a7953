"""Which of a trace's other values still belong to its draws, once those have been relabelled."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_intrepid.model.graph.interpreter import evaluate_rows, plain_tensors
from pymc_intrepid.model.graph.layout import Values

_COMPARED_DRAWS = 32
_UNTIED = ("prior", "prior_predictive", "sample_stats_prior", "unconstrained_prior")
_DENSITIES = ("log_likelihood", "log_prior")
# Samplers' stats along this dimension, such as nutpie's gradients, hold a value for each sampled coordinate.
_BY_COORDINATE = "unconstrained_parameter"


class Relabelling:
    """A model's free variables, as rows under the old labels and the new, by which its others are compared.

    The `model` includes any variables that it gained after sampling. `predictors` are the data, by name, that the
    trace's predictions were made for.
    """

    def __init__(self, model: Any, before: Values, after: Values, predictors: Any) -> None:
        self.model = model
        self.predictors = {
            x: predictors[x.name].values.astype(x.dtype) for x in model.data_vars if x.name in predictors
        }
        changes = {
            name: ~np.isclose(after[name], x, 1e-9, 1e-12).reshape(len(x), -1) for name, x in before.items()
        }
        self.moved = {model[name] for name, changed in changes.items() if changed.any()}
        rows = _telling_rows(np.hstack(list(changes.values())))
        self.sides = [{model[name]: x[rows] for name, x in side.items()} for side in (before, after)]
        self.values = {value.name: rv for rv, value in model.rvs_to_values.items() if rv in model.free_RVs}

    def outdated(self, group: str, data: Any, renewed: Iterable[str] = ()) -> list[str]:
        """The variables of a group that cannot be shown to be as they would be under the new labels."""
        if not self.moved or group in _UNTIED or not {"chain", "draw", "sample"} & set(data.dims):
            return []
        if "sample_stats" in group:
            return [name for name, x in data.data_vars.items() if _BY_COORDINATE in x.dims]
        names = [name for name, x in data.data_vars.items() if name not in renewed and x.ndim]
        return [name for name in names if not self._stands(name, group, data)]

    def _stands(self, name: str, group: str, data: Any) -> bool:
        variable = self.values.get(name, self.model.named_vars.get(name))
        if variable is None:
            return False
        if self.moved.isdisjoint(ancestors([variable])):
            return True
        if variable in self.moved and group != "log_prior":
            return False
        sampled = self.sides[0]
        if variable in sampled and group.endswith("posterior"):
            return True
        basic = set(self.model.basic_RVs)
        parents = basic.intersection(ancestors([variable], blockers=basic - {variable}))
        parents -= {variable, *sampled}
        try:
            # What was drawn after sampling can stay only if all that it was drawn from does.
            drawn = parents - set(self.model.observed_RVs) if group in _DENSITIES else parents
            if not all(x.name in data and self._stands(x.name, group, data) for x in drawn):
                return False
            if group == "predictions" and self._changed_for_predictors(variable, [*parents], data):
                return False
            return self._unchanged(variable, [*parents], data if group not in _DENSITIES else {}, {})
        except Exception:  # A user's own distribution may have no density, or raise anything.
            return False

    def _changed_for_predictors(self, variable: Any, parents: list[Any], data: Any) -> bool:
        """Whether a prediction changes at the data that it was made for, which the model may no longer hold."""
        try:
            return not self._unchanged(variable, parents, data, self.predictors)
        except (ValueError, IndexError, AssertionError):  # Their shapes no longer fit it.
            return False

    def _unchanged(self, variable: Any, parents: list[Any], data: Any, constants: dict[Any, Any]) -> bool:
        """Whether a deterministic keeps its value, and a random variable its density at each element."""
        random = variable in self.model.basic_RVs
        given = [*parents, variable] if random and variable not in self.sides[0] else parents
        stand_ins = {rv: rv.type() for rv in (*self.sides[0], *given)}
        if random:
            parameters = clone_replace(variable.owner.inputs, stand_ins)
            alone = variable.owner.clone_with_new_inputs(parameters).outputs[variable.index]
            graph = pm.logp(alone, stand_ins[variable], warn_rvs=False)
        else:
            graph = clone_replace(variable, stand_ins)
        rows = {rv: self._examples(rv, data) for rv in given}
        before, after = (
            evaluate_rows([graph], {stand_ins[rv]: x for rv, x in (side | rows).items()}, constants)[0]
            for side in self.sides
        )
        tolerance = 1e-4 if before.dtype == np.float32 else 1e-7
        scale = np.abs(before[np.isfinite(before)].astype(float))
        return bool(scale.size) and np.allclose(
            before, after, tolerance, tolerance * np.median(scale), equal_nan=True
        )

    def _examples(self, rv: Any, data: Any) -> Any:
        """Rows of values at which to compare. Any that are possible will do, so predictions may be of other data."""
        wanted = self.model.rvs_to_values[rv] if rv in self.model.observed_RVs else plain_tensors([rv])[0]
        (example,) = evaluate_rows([wanted], self.sides[0], rng=np.random.default_rng(0))
        return np.resize(data[rv.name].values, example.shape).astype(rv.dtype) if rv.name in data else example


def _telling_rows(changes: Any) -> Any:
    """Draws that between them move every element that any draw moves, and others that are spread over the trace."""
    moved = np.flatnonzero(changes.any(axis=1))
    firsts = np.unique(changes[:, changes.any(axis=0)].argmax(axis=0))
    spread = moved[:: 1 + moved.size // _COMPARED_DRAWS]
    picks = np.linspace(0, firsts.size - 1, min(firsts.size, _COMPARED_DRAWS), dtype=int)
    return np.union1d(spread, firsts[picks])
