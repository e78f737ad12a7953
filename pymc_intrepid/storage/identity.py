"""What a checkpoint is of, in terms that outlast a restart and an upgrade of the libraries."""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pymc
import pytensor
import scipy.sparse
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, toposort

from pymc_intrepid.model.graph.black_box import all_ops
from pymc_intrepid.model.graph.interpreter import stored_value
from pymc_intrepid.model.graph.traversal import is_from_a_library

# For each group, its parts by name. Only groups that both sides have are compared.
Identity = dict[str, dict[str, str]]

_MEANINGS = {"model": "another model", "data": "other data", "settings": "a run with other settings"}
_MOST_NAMED = 6


def model_identity(model: Any, expressions: Sequence[Any] = ()) -> Identity:
    """The model's density and data, and any further `expressions` that the run evaluates. Nothing is run."""
    graphs = [*model.basic_RVs, *model.potentials, *expressions]
    variables = {f"variable {rv.name!r}": f"free, number {index}" for index, rv in enumerate(model.free_RVs)}
    variables |= {f"variable {rv.name!r}": "observed" for rv in model.observed_RVs}
    data = {f"observed {rv.name!r}": _digest(_roots([model.rvs_to_values[rv]])) for rv in model.observed_RVs}
    roots = _roots(graphs)
    named = set(model.data_vars)
    data |= {f"data {root.name!r}": _digest([root]) for root in roots if root in named}
    transforms = [type(model.rvs_to_transforms[rv]).__name__ for rv in model.free_RVs]
    operations = [_operation(op) for op in all_ops(graphs)]
    formula = {
        "formula": _hashed((transforms, operations)),
        "constants": _digest(roots),
    }
    terms = model.logp(list(dict.fromkeys([*model.basic_RVs, *model.potentials])), sum=False)
    wiring = {"how its parts are joined": wiring_digest([*terms, *model.replace_rvs_by_values(expressions)])}
    return {"model": variables, "data": data, versioned("graph"): formula, versioned("wiring"): wiring}


def versioned(group: str) -> str:
    """Other versions build other graphs for one model. That leaves such a group to the probes of the density."""
    return f"{group} under PyMC {pymc.__version__}, PyTensor {pytensor.__version__}"


def wiring_digest(graphs: Sequence[Any], inputs: Sequence[Any] = ()) -> str:
    """Of each operation, its settings and its inputs. It is the same whether or not equal parts are shared."""
    digests = {variable: f"input {index}" for index, variable in enumerate(inputs)}

    def digest(variable: Any) -> str:
        if variable not in digests:
            held = isinstance(variable, Constant | SharedVariable)
            digests[variable] = _digest([variable]) if held else str(variable.name)
        return digests[variable]

    for node in toposort(graphs, blockers=list(inputs)):
        whole = _hashed((_settings(node.op), [digest(variable) for variable in node.inputs]))
        digests.update({output: f"{whole} {index}" for index, output in enumerate(node.outputs)})
    return _hashed([digest(graph) for graph in graphs])


def _hashed(description: Any) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()


def _settings(value: Any) -> Any:
    """Only what is sure to be the same in another process. What a black box holds is left to the probes."""
    if isinstance(value, tuple | list):
        return [_settings(item) for item in value]
    if isinstance(value, slice):
        return _settings((value.start, value.stop, value.step))
    if value is None or isinstance(value, int | float | str | np.generic):
        return str(value)
    if not is_from_a_library(value):
        return "foreign"
    inner = (
        wiring_digest(value.inner_outputs, value.inner_inputs) if hasattr(value, "inner_outputs") else None
    )
    names = getattr(value, "__props__", ())
    return type(value).__name__, inner, _settings([getattr(value, name, None) for name in names])


def _operation(op: Any) -> str:
    return type(getattr(op, "scalar_op", op)).__name__


def _roots(graphs: Sequence[Any]) -> list[Any]:
    return [root for root in ancestors(graphs) if isinstance(root, Constant | SharedVariable)]


def _digest(roots: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for value in map(stored_value, roots):
        parts = scipy.sparse.find(value) if scipy.sparse.issparse(value) else [value]
        for part in map(np.asarray, parts):
            if part.dtype.kind in "biuf":
                # As doubles, since versions differ in the types that they give to data.
                digest.update(repr(part.shape).encode() + part.astype("<f8").tobytes())
    return digest.hexdigest()


def differences(saved: Identity, current: Identity) -> str:
    """What `saved` is of, if not of `current`, and otherwise nothing."""
    for group, parts in current.items():
        old = saved.get(group, parts)
        if changed := [name for name in old | parts if old.get(name) != parts.get(name)]:
            topic = group.split()[0]
            if topic == "settings":
                changed = [f"{name} (then {old.get(name)}, now {parts.get(name)})" for name in changed]
            listed = ", ".join(changed[:_MOST_NAMED]) + ", ..." * (len(changed) > _MOST_NAMED)
            return f"{_MEANINGS.get(topic, 'another model or other data')}: it differs in {listed}"
    return ""
