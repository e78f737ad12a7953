"""Weights for the modes of chains that never crossed, from each mode's own evidence."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import softmax

from pymc_intrepid.analysis import diagnostics
from pymc_intrepid.analysis.cuts import groups_of
from pymc_intrepid.analysis.display import Display
from pymc_intrepid.analysis.grouping import Grouping
from pymc_intrepid.analysis.labelled import LabelledDraws
from pymc_intrepid.analysis.reference import Region, bridged_mass, fit_reference
from pymc_intrepid.analysis.trace import Trace, read_trace
from pymc_intrepid.approximation.bridge import Mass, estimate_mass
from pymc_intrepid.approximation.importance import resampled
from pymc_intrepid.approximation.valleys import DEPTH
from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.periods import far_from_seams, wrapped_about
from pymc_intrepid.symmetry.copies import Copies
from pymc_intrepid.symmetry.group import Element

_FEWEST_CALLS, _FEWEST_DRAWS, _FEWEST_POINTS = 200, 20, 8
_MOST_STATES, _MOST_CALLS = 4000, 14_000  # For one bridge.
_LEAST_SUPPORT, _LARGE_ERROR = 20, 0.025
# Nats below the heaviest mode, errors included, at which a mode's own trouble cannot matter.
_NEGLIGIBLE = 8.0
# In more dimensions every draw is about as far as any other, and only centres tell modes apart.
_NEAR_DIMENSION = 16
_UNKNOWN = "Modes that no chain found stay unknown: the weights are shares of the modes that are listed."


def weigh_modes(
    idata: Any, *, model: Any = None, max_calls: int | None = None, random_seed: Any = None
) -> "WeighedModes":
    """Weigh the modes of a trace whose chains are stuck in different ones, without sampling again.

    Each mode's mass comes from bridge sampling on its own draws, so the number of draws in it plays no part.
    Each chain must have sampled its own mode well. No search is made for modes that the trace lacks.

    Parameters
    ----------
    idata
        The result of any sampler, such as NUTS.
    model
        The model that was sampled, with the same data. By default it is the one in context.
    max_calls
        A hard cap on calls of the likelihood. By default it is 8,000 for a costly or black-box model, and
        more for a cheap one or one with many latents.
    random_seed
        A seed or a NumPy generator.
    """
    rng = np.random.default_rng(random_seed)
    with read_trace(
        idata, model, max_calls, fewest_calls=_FEWEST_CALLS, seconds=4, whole=True, integrating=True
    ) as trace:
        with trace.evaluator.limited_to(trace.evaluator.left // 4):
            grouping = trace.grouped(DEPTH, rng, hidden_gaps=True)
        groups = groups_of(grouping.labels)
        if len(groups) > diagnostics.MANY_MODES or len(groups[0]) < _FEWEST_DRAWS:
            raise ValueError(
                f"The draws lie in {len(groups):,} mode(s), with {len(groups[0]):,} in the fullest. Weighing needs at "
                f"most {diagnostics.MANY_MODES} modes and at least {_FEWEST_DRAWS} draws in a mode. Sample for longer, "
                "or with `step=IntrepidMetropolis()`."
            )
        estimates, uses = _masses(trace, groups, rng)
    weighed = WeighedModes(trace, grouping, estimates, uses, rng)
    diagnostics.announce(weighed.warnings)
    return weighed


def _masses(trace: Trace, groups: list[Integers], rng: np.random.Generator) -> tuple[list[Mass], Matrix]:
    """Independent estimates, and a matrix of ones and zeros that sums them to each mode's log mass."""
    evaluator, count, nearest = trace.evaluator, len(groups), _nearest_mode(trace, groups)
    copies = trace.copies(evaluator.left // 4 * (count > 1), exact_only=False, probes=False)
    estimates, uses, originals = [Mass(0.0, 0.0, np.inf, consistent=True)] * count, np.eye(count), list[int]()
    for mode in range(count):
        with evaluator.limited_to(evaluator.left // (2 * count - mode)):
            for original in originals if copies.symmetries else ():
                if ratio := _mass_ratio(trace, copies, groups[original], groups[mode], nearest):
                    estimates[mode], uses[mode, original] = ratio, 1
                    break
            else:
                originals.append(mode)
    # If all are copies of one, its own mass cancels.
    for place, mode in enumerate(originals if len(originals) > 1 else ()):
        with evaluator.limited_to(evaluator.left // (len(originals) - place)):
            mass = _own_mass(trace, groups[mode], lambda x: nearest(x) == mode, rng)  # noqa: B023
            estimates[mode] = mass or _rough_mass(trace, groups[mode], groups[0])
    return estimates, uses


def _mass_ratio(
    trace: Trace, copies: Copies, original: Integers, copy: Integers, nearest: Callable[[Matrix], Integers]
) -> Mass | None:
    """The mass of one mode's draws over another's, if a symmetry nearly maps the other onto it.

    The other is then a far better reference than any mixture.
    """
    there = copies.element_between(trace.rows[original], trace.rows[copy])
    if there is None or (most := min(trace.evaluator.left // 4, _MOST_STATES)) < _FEWEST_POINTS:
        return None
    # Nested modes share their middle, though the element may map each to itself.
    ours, theirs = (trace.rows[x[:: 1 + len(x) // 100]] for x in (original, copy))
    if np.mean(nearest(there.image(copies.space, ours)) == np.bincount(nearest(theirs)).argmax()) < 0.9:
        return None

    def gains(draws: Integers, element: Element) -> Vector:
        draws = draws[:: -(-len(draws) // most)]
        return trace.target(element.image(copies.space, trace.rows[draws])) - trace.log_densities(draws)

    ratio = estimate_mass(-gains(copy, there.inverse)[None], gains(original, there), chained=True)
    return ratio if ratio.consistent and ratio.support > _LEAST_SUPPORT else None


def _own_mass(trace: Trace, draws: Integers, inside: Region, rng: np.random.Generator) -> Mass | None:
    """A mode's mass, if its draws and the calls allow. Each half is bridged to a mixture fitted to the other.

    A heavy tail can reach into another mode, whose mass must not count twice, so only what is `inside` counts.
    """
    halves, calls, parts = np.array_split(draws, 2), trace.evaluator.left // 2, []
    if len(draws) < _FEWEST_DRAWS or calls < 2 * _FEWEST_POINTS:
        return None
    for fitted, bridged in (halves, halves[::-1]):
        reference = fit_reference(trace, fitted, 0 * fitted, rng)
        with trace.evaluator.limited_to(min(calls, _MOST_CALLS)):
            mass, _ = bridged_mass(trace, bridged[None], reference, inside, trace.target, rng, annealed=True)
        parts.append(mass)
    first, second = parts
    if not np.isfinite(total := first.log_mass + second.log_mass):
        return None
    error = float(np.hypot(first.error, second.error))
    agree = all(x.consistent for x in parts) and abs(first.log_mass - second.log_mass) < 0.03 + 4 * error
    return Mass(total / 2, error / 2, first.support + second.support, bool(agree))


def _rough_mass(trace: Trace, draws: Integers, fullest: Integers) -> Mass:
    """A mode's height times its volume, which can at least show that it is negligible."""
    spread = trace.rows[draws].std(axis=0)
    spread = np.where(spread > 0, spread, trace.rows[fullest].std(axis=0) + 1e-300)
    height = trace.log_densities(draws[-1:])[0] if trace.evaluator.left else -np.inf
    return Mass(float(height + np.log(4.13 * spread).sum()), 1.0 + spread.size / 2, 0.0, consistent=True)


def _nearest_mode(trace: Trace, groups: list[Integers]) -> Callable[[Matrix], Integers]:
    """A function that gives each point the mode whose draws lie nearest."""
    columns = trace.integrated.smooth.hyper if trace.integrated else slice(None)
    rows, periods = trace.rows[:, columns], trace.target.periods[columns]
    middles = far_from_seams(rows, periods)
    modes = [wrapped_about(rows[draws], middles, periods) for draws in groups]
    scale = np.median([x.std(axis=0) for x in modes], axis=0) + 1e-300
    known = [x.mean(axis=0)[None] if scale.size > _NEAR_DIMENSION else x[:: 1 + len(x) // 200] for x in modes]
    tree, labels = KDTree(np.concatenate(known) / scale), np.repeat(range(len(known)), list(map(len, known)))
    return lambda points: labels[tree.query(wrapped_about(points[:, columns], middles, periods) / scale)[1]]


class WeighedModes(LabelledDraws):
    """What `weigh_modes` returns. Modes are numbered from 0, the heaviest first.

    Attributes
    ----------
    summary
        A row for each mode: its `weight`, that weight's Monte Carlo error `weight_mcse`, its `draws` in the trace,
        how many `chains` visited it, and each free variable's median within it.
    labels
        The mode of each draw of the trace that was passed, by chain and draw.
    idata
        Draws from that trace in the proportions of the weights, shuffled. There are as many as need no repeats.
    warnings
        The reasons not to trust the weights. They are also logged.
    calls
        The calls of the likelihood that `weigh_modes` made.
    """

    def __init__(
        self, trace: Trace, grouping: Grouping, estimates: list[Mass], uses: Matrix, rng: np.random.Generator
    ) -> None:
        values, errors = np.transpose([(x.log_mass, min(x.error, 1e3)) for x in estimates])
        log_masses = uses @ np.maximum(values, -1e300)
        order = np.argsort(-log_masses, kind="stable")
        uses, log_masses, labels = uses[order], log_masses[order], np.argsort(order)[grouping.labels]
        weights = softmax(log_masses)
        super().__init__(trace.idata, trace.density.model, labels.reshape(trace.shape))
        slopes = (np.diag(weights) - np.outer(weights, weights)) @ uses
        counts = {
            "weight": weights,
            "weight_mcse": np.linalg.norm(slopes * errors, axis=1),
            "draws": np.bincount(labels),
            "chains": [np.any(self.labels.values == mode, axis=1).sum() for mode in range(order.size)],
        }
        self._summarise(counts)
        self.calls = trace.evaluator.calls
        matters = log_masses + 3 * uses @ errors > log_masses[0] - _NEGLIGIBLE
        own = [[estimates[k] for k in np.flatnonzero(row)] for row in uses]
        self.warnings = (
            *diagnostics.warnings_about_count(grouping),
            *_warnings(trace, self.summary, own, matters & (matters.sum() > 1)),
        )
        self.idata = self._picked(self._resampled(weights, trace.shape[0], rng), {})

    @property
    def reliable(self) -> bool:
        """False if there is any warning."""
        return not self.warnings

    def _rows_of(self, modes: Integers) -> Integers:
        """The numbers of these modes' draws. Several modes come in the proportions of their weights."""
        if modes.size == 1:
            return super()._rows_of(modes)
        weights = np.isin(self.summary.index, modes) * np.maximum(self.summary["weight"].to_numpy(), 1e-300)
        return self._resampled(weights / weights.sum(), 1, np.random.default_rng(0)).ravel()

    def _resampled(self, weights: Vector, chains: int, rng: np.random.Generator) -> Integers:
        """The numbers of as many draws as need no repeats, by chain. Sorting by mode makes the shares exact."""
        labels = self.labels.values.ravel()
        rows = np.lexsort((rng.random(labels.size), labels))
        each = (weights / np.bincount(labels))[labels[rows]]
        length = max(1, int(1 / each.max() / chains + 1e-6))
        return rows[resampled(each, chains * length, rng)].reshape(chains, length)

    def _display(self) -> Display:
        verdict = "reliable" if self.reliable else "NOT reliable"
        headline = f"{len(self)} mode{'s' * (len(self) > 1)}, weighed by their own evidence ({verdict})"
        return Display(headline, self._table(len(self)), [_UNKNOWN], self.warnings)


def _warnings(
    trace: Trace, summary: pd.DataFrame, estimates: list[list[Mass]], matters: np.ndarray
) -> list[str]:
    warnings, modes = [], np.flatnonzero(matters).tolist()
    thin = [mode for mode in modes if any(x.support < _LEAST_SUPPORT for x in estimates[mode])]
    if thin or summary["weight_mcse"].max() > _LARGE_ERROR:
        warnings.append(
            f"There are too few independent draws in mode(s) {diagnostics.listed(thin or modes)} to weigh them well, "
            "so even the errors are uncertain. Sample for longer, or raise `max_calls` if you set it."
        )
    elif odd := [mode for mode in modes if not all(x.consistent for x in estimates[mode])]:
        warnings.append(
            f"The draws in mode(s) {diagnostics.listed(odd)} do not follow the model's density, so their chains have "
            "not converged there. Tune and sample for longer."
        )
    if (diverging := trace.stat("diverging")) is not None and diverging.mean() > 0.01 and modes:
        warnings.append(
            f"{diverging.mean():.0%} of the draws diverged, so the chains may have missed part of a mode's mass. "
            "Sample again with a higher `target_accept`."
        )
    return warnings
