"""Reads a PyMC model: which variables to sample, its prior and T as graphs, and a first point."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import circular
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType

from pymc_intrepid.base.internals import private
from pymc_intrepid.model.graph.black_box import all_ops, has_black_box
from pymc_intrepid.model.graph.interpreter import Interpreter, is_named_tensor, plain_tensors
from pymc_intrepid.model.graph.layout import Values
from pymc_intrepid.model.graph.own_steps import own_step
from pymc_intrepid.model.graph.traversal import RNGConsumerOp

CustomSymbolicDistRV = private("pymc.distributions.custom:CustomSymbolicDistRV", ())
make_initial_point_expression = private("pymc.initial_point:make_initial_point_expression")
infer_static_shape = private("pytensor.tensor.basic:infer_static_shape", lambda shape: (shape, [None]))

_WITH_ATOMS = ("CensoredRV", "_HurdleRV", "DiracDeltaRV")
_FLATTENING = ("Clip", "Maximum", "Minimum", "Round", "Floor", "Ceil")
ATOM_REMEDY = (
    "Sample a continuous variable and derive this one from it, as in "
    '`pm.Deterministic("load", pt.maximum(pm.Normal("latent"), 0))`.'
)


class Terms(NamedTuple):
    """Arrays whose elements add up to the log density."""

    prior: dict[Any, Any]  # By the value variable whose density it is, or under any other key.
    rest: list[Any]

    def arrays(self) -> list[Any]:
        return [*self.prior.values(), *self.rest]

    def totals(self) -> tuple[Any, Any]:
        """The log prior and log T, as scalars."""
        return total(self.prior.values()), total(self.rest)


def total(terms: Iterable[Any]) -> Any:
    sums = [(term.values if is_named_tensor(term) else term).sum(dtype="float64") for term in terms]
    return pt.add(*sums) if len(sums) > 1 else sums[0] if sums else pt.constant(np.float64(0.0))


def listed(variables: Sequence[Any]) -> str:
    return ", ".join(repr(getattr(variable, "name", None) or variable) for variable in variables)


def without_own_steps(model: Any, values: Sequence[Any]) -> list[Any]:
    return [value for value in values if not own_step(model.values_to_rvs[value])]


def chosen_variables(model: Any, chosen: Any) -> list[Any]:
    """The value variables to sample, in the model's order. None stands for the continuous ones."""
    if chosen is None:
        chosen = model.continuous_value_vars
    chosen = [chosen] if isinstance(chosen, Variable | str) else list(chosen)
    free = {value: value for value in model.value_vars} | {
        rv: model.rvs_to_values[rv] for rv in model.free_RVs
    }
    if strangers := [item for item in chosen if not isinstance(item, Variable) or item not in free]:
        raise ValueError(
            f"Cannot sample {listed(strangers)}: not among this model's free variables, which are "
            f"{listed(model.free_RVs) or 'none'}. Pass those variables themselves, as in `[model['name']]`, "
            "and not names, observed variables, deterministics or variables of another model."
        )
    values = {free[item] for item in chosen}
    for rv in model.free_RVs:
        if model.rvs_to_values[rv] in values and (step := own_step(rv)):
            raise ValueError(
                f"{rv.name!r} has a step of its own, {step.__name__}, which may hold a prior that the model's density "
                "leaves out. Only `pm.sample` can use that step: `IntrepidMetropolis()` leaves the variable to it."
            )
    if not values:
        raise ValueError(
            "There is no continuous free variable to sample. Give the model one and include it in `vars`."
            if model.value_vars
            else "The model has no free variable to sample. Give it a prior, such as `pm.Normal`."
        )
    return [value for value in model.value_vars if value in values]


def op_kind(op: Any) -> str:
    return type(getattr(op, "core_op", op)).__name__


def own_ops(model: Any, rv: Any) -> list[Any]:
    """The Ops of a variable's distribution, without those of its parents'."""
    return list(all_ops([rv], [other for other in model.basic_RVs if other is not rv]))


def is_hierarchical(model: Any) -> bool:
    """Whether the prior of some free variable depends on another."""
    free = set(model.free_RVs)
    return any(not free.isdisjoint(ancestors(rv.owner.inputs, blockers=free)) for rv in free)


def _flattens_a_draw(op: Any) -> bool:
    """Whether a `CustomDist` is made by clipping or rounding another distribution."""
    for node in toposort(op.inner_outputs) if isinstance(op, CustomSymbolicDistRV) else ():
        if isinstance(node.op, Elemwise) and any(name in op_kind(node.op.scalar_op) for name in _FLATTENING):
            random = [any(isinstance(source, RNGConsumerOp) for source in all_ops([x])) for x in node.inputs]
            # The larger of two draws is as continuous as they are.
            if any(random) and (len(random) == 1 or not all(random)):
                return True
    return False


def with_atoms(model: Any, rvs: Sequence[Any]) -> list[Any]:
    """The variables that give a single value a probability of its own, which their density leaves out."""
    return [
        rv
        for rv in rvs
        if any(op_kind(op) in _WITH_ATOMS or _flattens_a_draw(op) for op in own_ops(model, rv))
    ]


def _is_random(graph: Any) -> bool:
    return any(isinstance(root.type, RandomType) for root in graph_inputs([graph]))


def _replacement(model: Any, likelihood: Any) -> Any:
    if not isinstance(likelihood, Variable):
        raise TypeError(f"Expected a PyTensor expression of the model's variables, not {likelihood!r}.")
    if likelihood.ndim != 0:
        raise ValueError(
            f"The expression must be a scalar, but has {likelihood.ndim} dimension(s). "
            "Reduce it, for example with `.min()` or `.sum()`."
        )
    return model.replace_rvs_by_values([likelihood])[0]


def log_terms(model: Any, likelihood: Any = None) -> Terms:
    """The terms of the prior, by value variable, and those of T.

    A prior term that runs a black box, such as that of an imputed observation, goes into T. The sum is the
    same, and the box then runs once for a position, in a call that is counted. If `likelihood` replaces T,
    the prior stays whole.
    """
    # PyMC 5's posterior predictive sampling can leave an observed variable in the model's list twice.
    observed_rvs = list(dict.fromkeys(model.observed_RVs))
    owners = model.free_RVs + (observed_rvs + model.potentials if likelihood is None else [])
    terms = model.logp(owners, sum=False)
    if likelihood is not None:
        owners, terms = [*owners, likelihood], [*terms, _replacement(model, likelihood)]
    if random := [owner for owner, term in zip(owners, terms, strict=True) if _is_random(term)]:
        raise ValueError(
            f"The value of {listed(random)} is random at a fixed point, as with `pm.Minibatch`, "
            "`pm.Simulator` or a random variable that the model does not own, so MCMC would be wrong. Use "
            "all the data in place of a Minibatch, and `pm.sample_smc` for a Simulator."
        )
    known = set(model.value_vars)
    roots = [root for root in graph_inputs(terms) if not isinstance(root, Constant | SharedVariable)]
    if unknown := [root for root in roots if root not in known]:
        raise ValueError(
            f"The density depends on {listed(unknown)}, for which the model has no value. "
            "Use the model's own variables, and `pm.Data` for inputs."
        )
    prior, rest = {}, terms[len(model.free_RVs) :]
    for value, term in zip(model.value_vars, terms, strict=False):
        if likelihood is None and has_black_box([term]):
            rest.append(term)
        else:
            prior[value] = term
    return Terms(prior, rest)


def starting_point(model: Any) -> Values:
    """Like `model.initial_point()`, but repeatable, quicker, and with 0 for what needs a black box."""
    if make_initial_point_expression is None:
        return dict(model.initial_point(0))
    expressions = plain_tensors(
        make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=True,
        )
    )
    if has_black_box(expressions):
        expressions = [_without_black_box(expression) for expression in expressions]
    results = Interpreter().run(expressions, {})
    return {
        value.name: np.array(x[0], value.dtype) for value, x in zip(model.value_vars, results, strict=True)
    }


def _without_black_box(expression: Any) -> Any:
    if not has_black_box([expression]):
        return expression
    shape = infer_static_shape(tuple(expression.shape))[1]
    return expression if None in shape else pt.zeros(shape)  # Only the box itself can tell an unknown shape.


def links(transform: Any) -> list[Any]:
    """The parts of a chain of transforms. The last one gives the sampled value."""
    chain = getattr(transform, "transform_list", None) or getattr(transform, "transforms", None)
    return [link for part in chain for link in links(part)] if chain else [transform]


def is_circular(model: Any, value: Any) -> bool:
    return isinstance(links(model.rvs_to_transforms[model.values_to_rvs[value]])[-1], type(circular))


def shared_variables(graphs: Sequence[Any]) -> list[Any]:
    return [
        root
        for root in ancestors(graphs)
        if isinstance(root, SharedVariable) and not isinstance(root.type, RandomType)
    ]
