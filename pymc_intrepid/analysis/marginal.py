"""Modes from gaps in the draws, where no path can test them: for some variables alone, and on a lattice."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_intrepid.analysis.cuts import cut_into_pieces, groups_of
from pymc_intrepid.analysis.diagnostics import MANY_MODES
from pymc_intrepid.analysis.grouping import Grouping, heaviest_first, without_strays
from pymc_intrepid.analysis.target import ModeTarget
from pymc_intrepid.analysis.variables import Elements, spans_decades
from pymc_intrepid.base.periods import unrolled
from pymc_intrepid.core.evaluator import OutOfCallsError
from pymc_intrepid.model.graph.terms import op_kind

_UNORDERED = ("BernoulliRV", "CategoricalRV", "DiscreteMarkovChainRV")


def _names_states(model: Any, name: str, values: np.ndarray) -> bool:
    """Whether its values are labels, each of which is an answer of its own."""
    variable = model.named_vars.get(name)
    return values.dtype == bool or (variable is not None and op_kind(variable.owner.op) in _UNORDERED)


def group_by_gaps(
    values: np.ndarray, periods: np.ndarray, depth: float, rng: np.random.Generator
) -> Grouping:
    """Take each piece of the draws for a mode."""
    varying = np.ptp(values, axis=0) > 0
    labels = np.zeros(len(values), np.int64)
    if not varying.any():
        return Grouping(labels, checked=True)
    values = unrolled(values[:, varying], periods[varying])
    for index, members in enumerate(cut_into_pieces(values, depth, rng).members):
        labels[members] = index
    # No path has tested these pieces, so a few draws in a tail must not pass for a mode.
    return replace(without_strays(labels, values / values.std(axis=0), True, searched=False), searched=True)


def group_on_a_lattice(
    target: ModeTarget, positions: np.ndarray, depth: float, rng: np.random.Generator
) -> Grouping:
    """Join the pieces that climb to the same peak, since a line between two points of a lattice says little."""
    grouping = group_by_gaps(positions, target.periods, depth, rng)
    if grouping.labels.max() >= MANY_MODES:
        return grouping
    steps, peaks = np.vstack([np.eye(positions.shape[1]), -np.eye(positions.shape[1])]), []
    try:
        for members in groups_of(grouping.labels):
            candidates, height = np.round(positions[members[:: 1 + members.size // 16]]), -np.inf
            while (heights := target(candidates)).max() > height:
                peak, height = candidates[heights.argmax()], heights.max()
                candidates = peak + steps
            peaks.append(peak)
    except OutOfCallsError:
        return replace(grouping, checked=False)
    homes = np.unique(peaks, axis=0, return_inverse=True)[1].ravel()
    return replace(grouping, labels=heaviest_first(homes[grouping.labels]))


def group_by_variables(
    posterior: Any,
    model: Any,
    names: Sequence[str],
    circular: Sequence[str],
    depth: float,
    rng: np.random.Generator,
) -> Grouping:
    """Group draws by the states of these variables that are labels, and within those by gaps in the others."""
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    states, columns, periods = [np.zeros((count, 1))], [np.zeros((count, 0))], [np.zeros(0)]
    for name in names:
        elements, kind = Elements.of(posterior, [name], circular), posterior[name].dtype.kind
        values = elements.values
        if not np.isfinite(values).all():
            raise ValueError(f"Some draws of {name!r} are NaN or infinite. Leave it out of `var_names`.")
        if _names_states(model, name, posterior[name].values):
            states.append(values)
            continue
        if kind != "f":  # Neighbouring integers have no gap between them.
            values = values + rng.uniform(-0.5, 0.5, values.shape)
        elif (wide := spans_decades(values)).any():
            values = np.where(wide, np.log(np.where(wide, values, 1.0)), values)
        columns.append(values)
        periods.append(elements.periods)
    labels = np.unique(np.hstack(states), axis=0, return_inverse=True)[1].ravel()
    values, strays = np.hstack(columns), 0
    for members in groups_of(labels) if values.size else ():
        within = group_by_gaps(values[members], np.concatenate(periods), depth, rng)
        labels[members], strays = labels.max() + 1 + within.labels, strays + within.strays
    return Grouping(heaviest_first(labels), checked=True, strays=strays)
