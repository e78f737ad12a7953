"""Whether a model's prior integrates to one, as the evidence requires."""

import math
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.replace import clone_replace

from pymc_intrepid.analysis.trace import Trace, rows_of
from pymc_intrepid.base.internals import private
from pymc_intrepid.model.graph.interpreter import evaluate_rows
from pymc_intrepid.model.graph.terms import links, listed
from pymc_intrepid.model.prior import improper_variables

_ROWS, _PRIOR_DRAWS = 16, 1000
# Without it, every transform is checked as if the user had chosen it.
_default_transform = private("pymc.distributions.transforms:_default_transform", lambda op, rv: None)


def require_proper_priors(model: Any) -> None:
    if unnormalised := [rv for rv in model.basic_RVs if _lacks_its_constant(rv)]:
        raise ValueError(
            f"This version of PyMC does not normalise the density of {listed(unnormalised)}, so the "
            "evidence would be off by a constant. For an LKJ prior, use PyMC 6.4 or later. In place of "
            "`pm.CAR`, use `pm.MvNormal`."
        )
    if improper := improper_variables(model):
        raise ValueError(
            f"The prior of {listed(improper)} is improper, so the evidence is not defined. Use a proper "
            "prior, and choose its width with care: the evidence depends on it."
        )


def _lacks_its_constant(rv: Any) -> bool:
    kind = type(rv.owner.op).__name__
    if "LKJ" not in kind:
        return kind == "CARRV"
    # At the identity this density is 3/4 of the scales' own. Before 6.4, PyMC makes it 4/3.
    factor = pm.LKJCholeskyCov.dist(n=2, eta=2, sd_dist=pm.Uniform.dist(0.5, 1.5), compute_corr=False)
    return bool(pm.logp(factor, np.array([1.0, 0.0, 1.0])).eval(mode="FAST_COMPILE") > 0)


def log_prior_mass(trace: Trace) -> float:
    """The log of what PyMC's prior integrates to. Transforms that the user chose can leave part of it out."""
    model, total = trace.density.model, 0.0
    stand_ins = {rv: rv.type() for rv in model.basic_RVs}
    chosen = np.linspace(0, len(trace.rows) - 1, _ROWS).astype(int)
    rows = {stand_ins[x]: rows_of(trace.posterior, x.name)[chosen].astype(x.dtype) for x in model.free_RVs}
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        if transform is None or _is_default(transform, rv):
            continue
        parameters = clone_replace(rv.owner.inputs, stand_ins)
        alone = rv.owner.clone_with_new_inputs(parameters).outputs[rv.index]
        orders = [link for link in links(transform) if getattr(link, "name", None) == "ordered"]
        try:
            exchangeable = not orders or _is_exchangeable(alone, stand_ins[rv], rows)
            covered = _covers_prior(transform, alone, rows, orders)
        except Exception as error:  # A user's own distribution or transform may raise anything.
            raise ValueError(
                f"Cannot check that the prior of {rv.name!r} integrates to one under its transform. Use the "
                "default transform."
            ) from error
        if not exchangeable:
            raise ValueError(
                f"{rv.name!r} is ordered, but its elements have different priors, so the prior's total is "
                "not known. Give them one prior, or model the first element and the positive gaps."
            )
        if not covered:
            raise ValueError(
                f"The transform of {rv.name!r} leaves out part of its prior, which then does not integrate "
                "to one. Use the default transform, with `pm.Truncated` for any bounds."
            )
        if orders:
            shape = rows[stand_ins[rv]].shape[1:]
            total -= math.prod(shape[:-1]) * math.lgamma(shape[-1] + 1)
    return total


def _is_default(transform: Any, rv: Any) -> bool:
    default = _default_transform(rv.owner.op, rv)
    # Two interval transforms can differ in their bounds.
    return (
        type(default) is type(transform)
        and getattr(default, "args_fn", None) is getattr(transform, "args_fn", None)
        and getattr(transform, "name", None) != "ordered"
    )


def _is_exchangeable(rv: Any, value: Any, rows: dict[Any, Any]) -> bool:
    """Whether the elements share a prior. A swap and a rotation generate every permutation."""
    logp, size = pm.logp(rv, value, warn_rvs=False).sum(), rows[value].shape[-1]
    orders = np.arange(size), np.roll(np.arange(size), 1), np.r_[np.arange(size)[:2][::-1], 2:size]
    first, *others = (evaluate_rows([logp], rows | {value: rows[value][..., order]})[0] for order in orders)
    return all(np.allclose(first, other, rtol=1e-5, atol=1e-4) for other in others)


def _covers_prior(transform: Any, rv: Any, rows: dict[Any, Any], orders: list[Any]) -> bool:
    """Whether draws from the prior, sorted if need be, come back from sampled space as they went."""
    rows = {name: np.resize(values, (_PRIOR_DRAWS, *values.shape[1:])) for name, values in rows.items()}
    (draws,) = evaluate_rows([rv], rows, rng=np.random.default_rng(0))
    if orders:
        draws = np.sort(draws)[..., :: 1 if getattr(orders[0], "ascending", True) else -1]
    value, parameters = rv.type(), rv.owner.inputs
    with np.errstate(all="ignore"):
        there_and_back = transform.backward(transform.forward(value, *parameters), *parameters)
        (returned,) = evaluate_rows([there_and_back], rows | {value: draws})
    return bool(np.isclose(returned, draws, rtol=1e-4, atol=1e-6 * np.median(np.abs(draws))).all())
