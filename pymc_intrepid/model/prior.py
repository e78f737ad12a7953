"""Draws from the prior, in sampled space, as hints of where to search.

They are not exact: ordered variables are just sorted, very vague priors are reined in, a mixture's rare components
are drawn more often, and priors that cannot be drawn from get a stand-in.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan

from pymc_intrepid.base.arrays import Matrix, Vector
from pymc_intrepid.kernels.target import Target, log_densities
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.graph.black_box import all_ops, has_black_box
from pymc_intrepid.model.graph.interpreter import evaluate_rows, is_named_tensor
from pymc_intrepid.model.graph.terms import links, op_kind, own_ops
from pymc_intrepid.model.widths import probed_widths

_MOST_ROWS, _FEWEST_ROWS, _MOST_ELEMENTS = 2000, 128, 10**6
_MOST_WORK = 4e6
_FLAT = ("FlatRV", "HalfFlatRV")
_IMPROPER = (*_FLAT, "ICARRV")
# Transforms whose coordinates are logarithms, in which this is a reach of ten orders of magnitude.
_LOGARITHMIC = ("log", "logodds", "interval", "simplex")
_LOG_REACH = 12.0
_MIXTURES = ("MixtureRV", "_HurdleRV")
# Of the draws, the least that a mixture spreads evenly over its components.
_RARE_SHARE = 0.1


@dataclass(frozen=True)
class PriorSample:
    """Draws from the prior, with a robust centre and spread for each coordinate."""

    draws: Matrix
    centre: Vector
    spread: Vector
    drawable: NDArray[np.bool_]  # False where the draws of a coordinate, or of its parents, are stand-ins.

    def with_draws(self, draws: Matrix) -> "PriorSample":
        """The sample after a change of some coordinates."""
        draws = np.where(np.isfinite(draws), draws, self.draws)
        changed = (draws != self.draws).any(axis=0)
        centre = np.where(changed, np.median(draws, axis=0), self.centre)
        return PriorSample(
            draws, centre, np.where(changed, _robust_spread(draws), self.spread), self.drawable
        )


def improper_variables(model: Any) -> list[str]:
    """The free variables whose prior is known not to integrate to one."""
    return [rv.name for rv in model.free_RVs if any(op_kind(op) in _IMPROPER for op in own_ops(model, rv))]


def _robust_spread(draws: Matrix) -> Vector:
    lower, upper = np.quantile(draws, [0.25, 0.75], axis=0)
    return (upper - lower) / 1.349


def _with_rare_components(rv: Any, parameters: list[Any]) -> list[Any]:
    """The parameters, with a mixture's small weights raised: the data may favour a component never drawn."""
    if op_kind(rv.owner.op) not in _MIXTURES:
        return parameters
    rng, weights, *components = parameters
    raised = pt.maximum(weights, _RARE_SHARE / weights.shape[-1])
    return [rng, (raised / raised.sum(axis=-1, keepdims=True)).astype(weights.dtype), *components]


class _AncestralSampler:
    """Draws one variable at a time, given its parents' rows."""

    def __init__(self, density: Density, target: Target | None) -> None:
        self.density = density
        self.model = density.model
        self.point = density.initial_point
        self.target = target
        self.rng = np.random.default_rng(20_240_229)
        self.rows = int(np.clip(_MOST_ELEMENTS // density.layout.size, _FEWEST_ROWS, _MOST_ROWS))
        self.stand_ins = {rv: rv.type() for rv in self.model.free_RVs}
        self.replacements = self.stand_ins | {
            rv: rv.type.filter_variable(self.model.rvs_to_values[rv].astype(rv.dtype))
            for rv in self.model.observed_RVs
        }
        self.known: dict[Any, Any] = {}  # Rows of the user's values, by stand-in.
        self.made_up: set[Any] = set()

    def evaluate(self, graph: Any, given: dict[Any, Any]) -> Any:
        """Rows of the graph's values, or None if that would run a black box or fails."""
        if has_black_box([graph]):
            return None
        if any(isinstance(op, Scan) for op in all_ops([graph])):
            self.rows = min(self.rows, _FEWEST_ROWS)  # Loops are slow in Python.
        rows = {variable: values[: self.rows] for variable, values in (self.known | given).items()}
        try:
            # The dummy input sets the number of rows when there are no parents.
            (result,) = evaluate_rows(
                [graph], {graph.type(): np.zeros(self.rows), **rows}, None, self.rng, _MOST_WORK
            )
        except Exception:  # Besides NotImplementedError, a user's own generator may raise anything.
            return None
        self.rows = len(result)
        return result

    def sample(self, rv: Any) -> tuple[Matrix, bool]:
        """Rows of the variable in sampled space, and whether they are true draws."""
        value, transform = self.model.rvs_to_values[rv], self.model.rvs_to_transforms[rv]
        stand_in, start = self.stand_ins[rv], np.asarray(self.point[value.name])
        parameters = clone_replace(rv.owner.inputs, self.replacements)
        genuine = True
        draws: Any
        if value not in self.density.vars:
            draws = self.drawn(rv, parameters) if value in self.density.summed else None
            if draws is None or draws.shape[1] != start.size:
                draws = np.broadcast_to(start.ravel(), (self.rows, start.size))
        else:
            part = self.density.layout.slices[self.density.layout.names.index(value.name)]
            logarithmic = getattr(links(transform)[-1], "name", None) in _LOGARITHMIC
            draws = self.drawn(rv, parameters)
            if draws is None or draws.shape[1] != start.size:
                draws, genuine = self.invented(rv, part, logarithmic), False
            elif logarithmic and (vague := _robust_spread(draws) > _LOG_REACH).any():
                draws[:, vague], genuine = self.reined_in(draws[:, vague], start.ravel()[vague]), False
            if self.density.periods[part].any():
                draws = (draws + np.pi) % (2 * np.pi) - np.pi
        rows = draws.reshape(len(draws), *start.shape).astype(value.dtype)
        if transform is not None:
            rows = self.evaluate(transform.backward(value, *parameters), {value: rows})
        if rows is not None:
            self.known[stand_in] = rows
        if not genuine or self.made_up.intersection(ancestors(parameters)):
            self.made_up.add(stand_in)
        return draws, stand_in not in self.made_up

    def drawn(self, rv: Any, parameters: list[Any]) -> Matrix | None:
        transform, stand_in = self.model.rvs_to_transforms[rv], self.stand_ins[rv]
        drawn = rv.owner.clone_with_new_inputs(_with_rare_components(rv, parameters)).outputs[rv.index]
        draws = self.evaluate(drawn, {})
        if draws is not None and transform is not None:
            for link in links(transform):
                if getattr(link, "name", None) == "ordered" and not is_named_tensor(rv):
                    draws = np.sort(draws)[..., :: 1 if getattr(link, "ascending", True) else -1]
            draws = self.evaluate(transform.forward(stand_in, *parameters), {stand_in: draws})
        if draws is None:
            return None
        # Dropping whole rows would leave none if each of many elements can underflow.
        draws = draws.reshape(len(draws), -1).astype(np.float64)
        finite = np.isfinite(draws)
        for column in np.flatnonzero(~finite.all(axis=0)):
            good = finite[:, column]
            if good.sum() < 2:
                return None
            draws[~good, column] = self.rng.choice(draws[good, column], np.count_nonzero(~good))
        return draws

    def reined_in(self, draws: Matrix, start: Vector) -> Matrix:
        """A prior that spans hundreds of orders of magnitude is nearly flat over all plausible ones."""
        lowest, highest = draws.min(axis=0), draws.max(axis=0)
        middle = np.where(
            abs(start) < 2 * _LOG_REACH, np.clip(start, lowest, highest), np.median(draws, axis=0)
        )
        bounds = np.maximum(lowest, middle - _LOG_REACH), np.minimum(highest, middle + _LOG_REACH)
        return self.rng.uniform(*bounds, draws.shape)

    def invented(self, rv: Any, part: slice, logarithmic: bool) -> Matrix:
        position = self.density.layout.ravel(self.point)
        centre, width = position[part], np.full(part.stop - part.start, np.inf)
        if self.target is not None and op_kind(rv.owner.op) not in _FLAT:
            centre, width = probed_widths(self.target, position, part)
        if logarithmic:
            vague = np.full((self.rows, 1), _LOG_REACH / 3)
        else:
            vague = np.maximum(abs(centre), 1.0) * 10 ** self.rng.uniform(-2, 4, (self.rows, 1))
        scale = np.where(width < (_LOG_REACH if logarithmic else np.inf), width, vague)
        return centre + scale * self.rng.standard_normal((self.rows, len(centre)))


def _feasible(target: Target, draws: Matrix, start: Vector) -> Matrix:
    """The rows that the prior allows. If there are few, the others are pulled towards the start."""
    allowed = np.zeros(len(draws), bool)
    for _ in range(40):
        allowed[~allowed] = log_densities(target, draws[~allowed], prior_only=True) > -np.inf
        if allowed.mean() >= 0.1:
            break
        draws[~allowed] = (draws[~allowed] + start) / 2
    return draws[allowed] if allowed.any() else start[None]


def prior_sample(density: Density) -> PriorSample:
    """Draws from the prior, with the other variables at their initial values. The likelihood is never called."""
    binding = density.bind()
    target = None if density.prior_has_black_box else binding.target
    sampler, layout = _AncestralSampler(density, target), density.layout
    with binding.explaining_errors(), np.errstate(all="ignore"):
        sampled = {density.model.rvs_to_values[rv].name: sampler.sample(rv) for rv in density.model.free_RVs}
        draws = np.hstack([sampled[name][0][: sampler.rows] for name in layout.names])
        if layout.discrete.any():
            draws[:, layout.discrete] += sampler.rng.uniform(-0.5, 0.5, (len(draws), layout.discrete.sum()))
        spread = _robust_spread(draws)
        if target is not None:
            draws = _feasible(target, draws, layout.ravel(density.initial_point))
        spread = _robust_spread(draws) if len(draws) >= 16 else spread
    drawable = layout.by_coordinate([sampled[name][1] for name in layout.names])
    centre = np.median(draws, axis=0)
    spread = np.where(np.isfinite(spread) & (spread > 0), spread, np.maximum(abs(centre), 1.0))
    return PriorSample(draws, centre, spread, drawable)
