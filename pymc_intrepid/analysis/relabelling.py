"""`relabel`, which moves every draw of a trace into one copy of its solution."""

import logging
import math
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from pymc.model import modelcontext
from pytensor.graph.traversal import ancestors

from pymc_intrepid.analysis.cuts import cut_into_pieces, groups_of
from pymc_intrepid.analysis.diagnostics import listed
from pymc_intrepid.analysis.grouping import group_draws
from pymc_intrepid.analysis.outdated import Relabelling
from pymc_intrepid.analysis.target import ModeTarget
from pymc_intrepid.analysis.trace import RECORDS, RELABELLED, Trace, group, read_trace, rows_of, trace_like
from pymc_intrepid.approximation.valleys import DEPTH
from pymc_intrepid.base.arrays import Matrix
from pymc_intrepid.base.periods import unrolled, wrapped
from pymc_intrepid.kernels.streams import new_stream
from pymc_intrepid.model.graph.interpreter import evaluate_rows
from pymc_intrepid.model.graph.layout import Values
from pymc_intrepid.model.labels import LabelSampler

_FEWEST_CALLS = 200
_COMPARED_MODES, _COMPARED_DRAWS, _FEWEST_DRAWS = 8, 100, 5

_log = logging.getLogger("pymc")


def relabel(idata: Any, *, model: Any = None, max_calls: int | None = None) -> Any:
    """A copy of a trace with every draw moved into one copy of its solution, so that summaries mean something.

    It finds the permutations and changes of sign that leave the model's whole density unchanged, and applies to
    each draw the one that brings it nearest to the others. Discrete labels follow their components, and
    deterministics are computed afresh. Predictions, log densities and warm-up draws are kept if the labels make no
    difference to them, and are dropped otherwise.

    Parameters
    ----------
    idata
        The result of any sampler: `pm.sample` with any step, `pm.sample_smc`, or either read from a file.
    model
        The model that was sampled, with the same data. By default it is the one in context.
    max_calls
        A hard cap on calls of the likelihood. By default it is 2,000 for a costly or black-box model, and up
        to 300,000 for a cheap one.
    """
    model = modelcontext(model)
    with read_trace(idata, model, max_calls, fewest_calls=_FEWEST_CALLS, whole=True) as trace:
        copies = trace.copies(trace.evaluator.left, exact_only=True)
        aligned = copies.aligned(trace.rows)
        if copies.count == 1:
            _log.warning(
                "`relabel` found no permutation or change of sign that leaves the density unchanged, so the draws are "
                "as they were. `find_modes(idata).symmetries` lists any that a prior or a potential breaks."
            )
        elif _has_equal_modes(trace.target, aligned):
            _log.warning(
                "After `relabel` the draws still lie in separate modes that fit the data equally well, and summaries "
                "blur them. They may be copies under a symmetry that is broken, or is no permutation or change of "
                "sign, or needs a higher `max_calls`. Summarise one at a time, with `find_modes(idata).select(0)`."
            )
    tree = isinstance(idata, xr.DataTree)
    groups = {name: group(idata, name).copy() for name in (idata.children if tree else idata.groups())}
    groups["posterior"].attrs = {**trace.posterior.attrs, RELABELLED: math.log(copies.count)}
    if copies.count > 1:
        groups = _updated(groups, model, trace, _changed_values(trace, aligned))
    if "sample_stats" in groups and not np.allclose(copies.density_changes(trace.rows, aligned), 0):
        groups["sample_stats"] = groups["sample_stats"].drop_vars(RECORDS, errors="ignore")
    relabelled = trace_like(idata, groups)
    relabelled.attrs = dict(idata.attrs)
    return relabelled


def _has_equal_modes(target: ModeTarget, rows: Matrix) -> bool:
    """Whether two modes have the same mean log likelihood, as copies do under any symmetry of it."""
    evaluator, rng = target.evaluator, np.random.default_rng(0)
    if len(cut_into_pieces(unrolled(rows, target.periods), DEPTH, rng).members) == 1:
        return False
    with evaluator.limited_to(evaluator.left // 2):
        modes = groups_of(group_draws(target, rows, DEPTH, rng).labels)[:_COMPARED_MODES]
    count, fits = min(_COMPARED_DRAWS, evaluator.left // len(modes)), []
    for members in modes:
        draws = wrapped(rows[rng.permutation(members)[:count]], target.periods)
        if len(draws) >= _FEWEST_DRAWS:
            values = evaluator(draws) - evaluator.log_priors(draws)
            fits.append((values.mean(), values.var(ddof=1) / values.size))
    return any(abs(x[0] - y[0]) <= 4 * np.sqrt(x[1] + y[1]) for x, y in combinations(fits, 2))


def _updated(groups: dict[str, Any], model: Any, trace: Trace, changed: Values) -> dict[str, Any]:
    """The groups with the posterior's changed rows, and without what those leave out of date."""
    posterior, free = groups["posterior"], [rv.name for rv in trace.density.model.free_RVs]
    for name, rows in changed.items():
        draws = posterior[name].transpose("chain", "draw", ...)
        posterior[name] = draws.copy(data=rows.reshape(draws.shape).astype(draws.dtype))
    before, after = ({name: rows_of(x, name) for name in free} for x in (trace.posterior, posterior))
    relabelling = Relabelling(model, before, after, groups.get("predictions_constant_data", {}))
    kept, dropped = {}, []
    for name, data in groups.items():
        outdated = relabelling.outdated(name, data, changed if name == "posterior" else ())
        dropped += [f"{name}[{variable!r}]" for variable in outdated]
        if not outdated or len(outdated) < len(data.data_vars):
            kept[name] = data.drop_vars(outdated)
    if dropped:
        _log.info(
            f"`relabel` left out {listed(dropped)}, which may depend on the old labels. Compute any that you need "
            "again from its result."
        )
    return kept


def _changed_values(trace: Trace, aligned: Matrix) -> Values:
    """Rows of all that the trace holds of the sampled model, and the symmetries affect."""
    model, density, binding = trace.density.model, trace.density, trace.evaluator.binding
    differs = ~np.isclose(aligned, trace.rows, 1e-12, 1e-14).all(axis=0)
    moved = {x for x, part in zip(density.vars, density.layout.slices, strict=True) if differs[part].any()}
    if not moved:
        return {}
    moved |= set(density.summed)
    named = [*model.free_RVs, *model.deterministics]
    graphs = dict(zip((x.name for x in named), model.replace_rvs_by_values(named), strict=True))
    graphs |= {value.name: value for value in moved}
    graphs = {name: x for name, x in graphs.items() if name in trace.posterior and moved & {*ancestors([x])}}
    values = density.layout.unravel(aligned)
    if density.summed:
        if missing := [value.name for value in density.summed if value.name not in trace.posterior]:
            raise ValueError(f"The trace has no draws of {missing}. Keep all free variables in it.")
        labels = {name: rows_of(trace.posterior, name) for name in binding.labels}
        values |= LabelSampler(binding).carried(labels, trace.rows, aligned, new_stream(0))
    results = evaluate_rows(list(graphs.values()), {value: values[value.name] for value in model.value_vars})
    return dict(zip(graphs, results, strict=True))
