"""Writes non-centred variables in centred form.

If the likelihood sees z only as θ = a + b z, where a and b depend on other variables, then sharp data tie z to those.
In terms of θ they are free. Where b is zero, or so small beside a that θ would lose z to rounding, the centred
density is zero. So it is that of the posterior without that region, which other moves must serve.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_intrepid.model.graph.interpreter import evaluate_rows, plain_tensors
from pymc_intrepid.model.graph.terms import Terms, total
from pymc_intrepid.model.graph.traversal import kind_of


class Centring(NamedTuple):
    """In the centred density, `variable` holds `offset + scale * variable`. Neither of those depends on it."""

    variable: Any
    offset: Any
    scale: Any


def _affine_image(variable: Any, terms: Sequence[Any]) -> tuple[Any, Centring]:
    """The last result on the variable's only way into the terms that is affine in it, element by element."""
    users = defaultdict(list)
    for node in toposort(terms):
        for used in node.inputs if "Shape" not in kind_of(node) else ():
            users[used].append(node)
    image, offset, scale = variable, pt.zeros((), variable.dtype), pt.ones((), variable.dtype)
    while len(users[image]) == 1 and isinstance((node := users[image][0]).op, Elemwise):
        kind, others = kind_of(node), [x for x in node.inputs if x is not image]
        if node.outputs[0].broadcastable != variable.broadcastable or variable in ancestors(others):
            break
        if kind == "Mul" or (kind == "TrueDiv" and node.inputs[0] is image):
            offset, scale = (node.op(x, *others) for x in (offset, scale))
        elif kind in ("Add", "Sub", "Neg", "Identity"):
            offset = node.op(*(offset if x is image else x for x in node.inputs))
            scale = -scale if kind in ("Sub", "Neg") and node.inputs[-1] is image else scale
        else:
            break
        image = node.outputs[0]
    return image, Centring(variable, offset, scale)


def _centred(terms: Terms, image: Any, change: Centring) -> Terms:
    """The terms after one change, with its Jacobian in the prior."""
    variable, offset, scale = change
    new, invertible = variable.type(), abs(scale) > np.finfo(variable.dtype).eps ** 0.5 * abs(offset)
    scale = pt.switch(invertible, scale, 1)
    original, arrays = ((new - offset) / scale).astype(variable.dtype), terms.arrays()
    for old, replacement in ((image, new.astype(image.dtype)), (variable, original), (new, variable)):
        arrays = graph_replace(arrays, {old: old.type.filter_variable(replacement)}, strict=False)
    prior = dict(zip(terms.prior, arrays, strict=False))
    prior[variable, "Jacobian"] = pt.broadcast_to(
        pt.switch(invertible, -pt.log(abs(scale)), -np.inf), variable.shape
    )
    return Terms(prior, arrays[len(terms.prior) :])


def changed(changes: Sequence[Centring], rows: Mapping[Any, Any], *, back: bool = False) -> dict[Any, Any]:
    """The variables' values after the changes, or with `back` before them. Each has a leading axis of rows."""
    rows = dict(rows)
    for variable, *graphs in changes[::-1] if back else changes:
        values = rows[variable]
        offset, scale = (
            x.reshape(len(x), *[1] * (values.ndim - x.ndim), *x.shape[1:])
            for x in evaluate_rows(graphs, rows)
        )
        with np.errstate(all="ignore"):
            rows[variable] = (values - offset) / scale if back else offset + scale * values
    return rows


def centred(terms: Terms, variables: Sequence[Any], rows: Mapping[Any, Any]) -> tuple[Terms, list[Centring]]:
    """The terms with those of the variables centred that can be, and the changes in order.

    A change is made only if the density agrees with the original at all the `rows`.
    """
    arrays, changes = plain_tensors(terms.arrays()), list[Centring]()
    terms = Terms(dict(zip(terms.prior, arrays, strict=False)), arrays[len(terms.prior) :])
    for variable in variables:
        image, change = _affine_image(variable, terms.rest)
        if rows.keys().isdisjoint(ancestors(change[1:])):
            continue
        new = _centred(terms, image, change)
        with np.errstate(all="ignore"):
            moved = changed([change], rows)
            (before,) = evaluate_rows([total(terms.arrays())], rows)
            after, jacobian = evaluate_rows(
                [total(new.arrays()), new.prior[variable, "Jacobian"].sum()], moved
            )
            finite = np.isfinite(before) & np.isfinite(jacobian)
        if finite.any() and np.allclose(after[finite] - jacobian[finite], before[finite], 1e-4):
            terms, rows, changes = new, moved, [*changes, change]
    return terms, changes
