"""The ranges of discrete variables, and the guard that keeps values outside them from the rest of the model."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from pymc_intrepid.base.arrays import Matrix
from pymc_intrepid.model.graph.black_box import has_black_box
from pymc_intrepid.model.graph.dependence import EntangledError, dependence
from pymc_intrepid.model.graph.interpreter import Interpreter
from pymc_intrepid.model.graph.terms import Terms

_COUNTS = ("Poisson", "NegBinomial", "NegativeBinomial", "DiscreteWeibull", "GeneralizedPoisson")
_WITH_TRIALS = ("Binomial", "BetaBinomial", "Multinomial", "DirichletMultinomial")


def is_discrete(value: Any) -> bool:
    return not value.dtype.startswith("float")


def _extreme(function: Any, bounds: Sequence[Any], lenient: bool) -> Any:
    known = [bound for bound in bounds if bound is not None]
    return reduce(function, known) if known and (lenient or len(known) == len(bounds)) else None


def _range(rv: Any) -> tuple[Any, Any]:
    """Graphs of bounds that hold the support, each None if there is none or the distribution is unknown."""
    op, inputs = rv.owner.op, rv.owner.inputs
    kind = type(op).__name__.lstrip("_").removesuffix("RV")
    if kind in _COUNTS:
        return 0, None
    if kind == "Geometric":
        return 1, None
    if kind == "Bernoulli":
        return 0, 1
    if kind == "DiscreteMarkovChain":
        return 0, inputs[0].shape[-1] - 1
    if kind == "Truncated":
        bounds = [pt.cast(pt.clip(x, -(2**53), 2**53), "int64") for x in inputs[-2:]]
        base = _range(op.base_rv_op.make_node(*inputs[:-2]).outputs[rv.index])
        return _extreme(pt.maximum, [bounds[0], base[0]], True), _extreme(
            pt.minimum, [bounds[1], base[1]], True
        )
    if kind in ("Mixture", "MarginalMixture", "Hurdle") and all(x.owner for x in inputs[2:]):
        lowest, highest = zip(*map(_range, inputs[2:]), strict=True)
        return (
            _extreme(pt.minimum, [x if x is None else pt.min(x) for x in lowest], False),
            _extreme(pt.maximum, [x if x is None else pt.max(x) for x in highest], False),
        )
    if kind == "DiracDelta":
        return inputs[-1], inputs[-1]
    if kind not in ("Categorical", "DiscreteUniform", "HyperGeometric", *_WITH_TRIALS):
        return None, None
    parameters = op.dist_params(rv.owner)
    if kind == "Categorical":
        return 0, parameters[0].shape[-1] - 1
    if kind == "DiscreteUniform":
        return parameters[0], parameters[1]
    if kind == "HyperGeometric":
        return 0, pt.minimum(parameters[0], parameters[2])
    return 0, parameters[0][..., None] if "Multinomial" in kind else parameters[0]


def value_range(model: Any, value: Any) -> list[Any]:
    """The least and the greatest value, as graphs of the model's value variables, or None."""
    return [
        x if x is None else model.replace_rvs_by_values([pt.as_tensor(x)])[0].astype(value.dtype)
        for x in _range(model.values_to_rvs[value])
    ]


def fixed_range(model: Any, value: Any, point: Mapping[Any, Any]) -> Matrix:
    """Each element's least and greatest value, in two rows. They are infinite unless the data alone decide them."""
    limits = np.full((2, np.size(point[value])), [[-np.inf], [np.inf]])
    for row, bound in zip(limits, value_range(model, value), strict=True):
        if bound is None or has_black_box([bound]):
            continue
        with suppress(EntangledError):
            if not dependence([bound], list(point), point)[0].nnz:
                (limit,) = Interpreter().run([bound], {x: np.asarray(y)[None] for x, y in point.items()})
                row[:] = np.broadcast_to(limit[0], np.shape(point[value])).ravel()
    return limits


def guarded(model: Any, terms: Terms, values: Sequence[Any]) -> Terms:
    """The terms with these variables clipped to their ranges, and with a prior of zero wherever clipping acts.

    The prior is enough to keep the likelihood from an impossible value. But the prior itself may use it as an index.
    """
    clipped: dict[Any, Any] = {}
    for value in values:
        inside = value
        for bound, limit in zip(value_range(model, value), (pt.maximum, pt.minimum), strict=True):
            if bound is not None:
                inside = limit(inside, clone_replace(bound, clipped))
        if inside is not value:
            clipped[value] = value.type.filter_variable(inside)
    if not clipped:
        return terms
    copies = clone_replace(terms.arrays(), clipped)
    guards = {(value, "range"): pt.switch(pt.eq(value, x), 0.0, -np.inf) for value, x in clipped.items()}
    return Terms(dict(zip(terms.prior, copies, strict=False)) | guards, copies[len(terms.prior) :])
