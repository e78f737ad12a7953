"""Reasons not to trust a run's modes or their weights, each with its remedy."""

import json
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pymc.stats.convergence import SamplerWarning, WarningType, log_warning

from pymc_intrepid.analysis.grouping import Grouping
from pymc_intrepid.analysis.trace import RELABELLED, Trace, group
from pymc_intrepid.analysis.weights import Tally
from pymc_intrepid.sampler.diagnostics import SAVED_WARNINGS, recalled

MANY_MODES = 100
_WEIGHT_THAT_MATTERS = 0.02
_FEWEST_CROSSINGS = 20
_LARGE_ERROR = 0.04
_FEW_SCOUTS = 2


def search_account(trace: Trace) -> pd.DataFrame | None:
    """What each chain's search reported, or None if the sampler made no search."""
    names = {
        "modes": "intrepid_search_modes",
        "singletons": "intrepid_search_singletons",
        "cut_short": "intrepid_search_cut_short",
        "fewest_scouts": "intrepid_mode_scouts",
        "tuning_calls": "intrepid_tuning_calls",
    }
    columns = {}
    for column, name in names.items():
        if (values := trace.stat(name)) is None:
            return None
        columns[column] = values.min(axis=1) if column == "fewest_scouts" else values[:, -1]
    if not columns["modes"].any():
        return None
    return pd.DataFrame(columns, pd.Index(trace.posterior["chain"].values, name="chain")).astype(np.int64)


def smallest_basin(trace: Trace) -> float:
    """The share of the prior that would have held some scout's start, 19 times in 20, or 1 if it is not known."""
    if (basins := trace.stat("intrepid_search_basin")) is None:
        return 1.0
    searched = basins[basins[:, -1] < 1, -1]
    return float(-np.expm1(1 / np.sum(1 / np.log1p(-searched)))) if searched.size else 1.0


def saved_warnings(trace: Trace) -> list[str]:
    """What the sampler warned of. `sample` saves the words, and `pm.sample` can save only their codes."""
    stats = group(trace.idata, "sample_stats")
    if stats is not None and SAVED_WARNINGS in stats.attrs:
        return list(json.loads(stats.attrs[SAVED_WARNINGS]))
    if not trace.has_stat(SAVED_WARNINGS):
        return []
    codes = np.nan_to_num(stats[SAVED_WARNINGS].values).astype(np.int64)
    return list(recalled(int(np.bitwise_or.reduce(codes, axis=None))).values())


def moved_by_parts(trace: Trace) -> bool:
    """Whether the sampler moved the model part by part, in which case no scout reached a whole mode."""
    scouts = trace.stat("intrepid_mode_scouts")
    return scouts is not None and not scouts.any(axis=1).all()


def has_particles(trace: Trace) -> bool:
    """Whether this is SMC, whose draws have no order."""
    return trace.has_stat("log_marginal_likelihood")


def listed(items: Sequence[object], most: int = 8) -> str:
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def warnings_about_weights(trace: Trace, tally: Tally) -> list[str]:
    count, warnings = tally.weights.size, []
    if count == 1 or count > MANY_MODES:
        return []
    remedy = (
        "Raise `transitions`, `scouts` or `draws`."
        if search_account(trace) is not None
        else "Weigh them with `weigh_modes(idata)`, or sample with `step=IntrepidMetropolis()`, which searches for "
        "modes and jumps between them."
    )
    matters = tally.weights > _WEIGHT_THAT_MATTERS
    rare = matters & ((tally.crossings < _FEWEST_CROSSINGS) | (tally.errors > _LARGE_ERROR))
    rare &= tally.crossings < 0.5 * tally.visits.sum(axis=0) * (1 - tally.weights)
    if not tally.crossings.any():
        warnings.append(
            "The chains never crossed between modes, so the weights mean nothing: they only show where each "
            f"chain happened to start. {remedy}"
        )
    elif rare.any() and not has_particles(trace):
        mode = int(np.flatnonzero(rare)[np.argmin(tally.crossings[rare])])
        warnings.append(
            f"Crossings are too rare to trust the weights: the chains entered mode {mode} only "
            f"{tally.crossings[mode]} time(s). {remedy}"
        )
    if tally.disputed.any():
        mode = int(np.argmax(tally.disputed))
        shares = [f"{share:.2f}" for share in tally.visits[:, mode] / trace.shape[1]]
        warnings.append(
            f"The chains disagree on the modes: they give mode {mode} the weights {listed(shares)}. A mode "
            f"that some chains missed suggests others that all of them missed. {remedy}"
        )
    return warnings


def warnings_about_search(trace: Trace, grouping: Grouping, copies: int = 1) -> list[str]:
    """The signs that the sampler's search missed a mode.

    One chain's lucky find means little if the other searches reached that mode with ease.
    The search counts every copy of a mode, and each of the grouping's modes stands for up to `copies`.
    """
    account, scouts = search_account(trace), trace.stat("intrepid_mode_scouts")
    if account is None or scouts is None or moved_by_parts(trace):
        return []
    if account["cut_short"].all() and saved_warnings(trace):  # They say so, and why.
        return []
    count = int(grouping.labels.max()) + 1
    reached = np.zeros((len(scouts), count))
    np.maximum.at(reached, (np.arange(len(scouts))[:, None], grouping.labels.reshape(trace.shape)), scouts)
    if account["singletons"].all() or (count > 1 and (reached.sum(axis=0) <= _FEW_SCOUTS).any()):
        return [
            "The search was still finding new modes when it stopped: it reached some only once or twice, "
            "so it may have missed others. Raise `scouts`."
        ]
    if account["cut_short"].all():
        return [
            "Every chain's search was cut short, so it may have missed modes. Raise `scouts`, or `max_calls` if "
            "you set one."
        ]
    # The search may take a curved mode for several, which then differ in their scouts. It also counts modes
    # so light that they may get no draw.
    visited = np.array([max(count, np.unique(chain).size) for chain in scouts])
    if (account["modes"] > 1.25 * min(copies, 2**62) * visited + grouping.strays).all():
        return [
            f"Every chain's search found at least {account['modes'].min()} modes, but the draws lie in "
            f"{count}. Either the chains never reached the others, or those are very light or parts of a "
            "curved mode. Raise `transitions` and `draws`, and see whether more appear."
        ]
    return []


def warnings_about_count(grouping: Grouping) -> list[str]:
    if grouping.checked:
        return []
    return [
        "The calls ran out before every gap between the draws was checked against the density, so one mode "
        "may be listed as several. Raise `max_calls`."
    ]


def warnings_about_copies(trace: Trace, count: int) -> list[str]:
    if trace.posterior.attrs.get(RELABELLED, 0.0) <= math.log(count) + 1e-6:
        return []
    return [
        "There were too few calls to find all the symmetries that `relabel` used, so some copies are not "
        "counted. Raise `max_calls`."
    ]


def announce(warnings: Sequence[str]) -> None:
    for warning in warnings:
        log_warning(SamplerWarning(WarningType.CONVERGENCE, warning, "warn"))
