"""Weights for the modes of chains that never crossed, from each mode's own evidence."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pymc.model import modelcontext
from scipy.spatial import KDTree
from scipy.special import softmax

from pymc_intrepid.analysis import diagnostics
from pymc_intrepid.analysis.cuts import groups_of
from pymc_intrepid.analysis.display import Display, formatted
from pymc_intrepid.analysis.grouping import group_draws
from pymc_intrepid.analysis.labelled import LabelledDraws
from pymc_intrepid.analysis.reading import Run, call_budget, checked_log_densities, read_run
from pymc_intrepid.analysis.reference import Reference, fit_reference
from pymc_intrepid.analysis.symmetries import Copies
from pymc_intrepid.analysis.target import ModeTarget
from pymc_intrepid.approximation.bridge import Mass, estimate_mass
from pymc_intrepid.approximation.valleys import DEPTH
from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.periods import far_from_seams, wrapped_about
from pymc_intrepid.model.setup import BoundEvaluator
from pymc_intrepid.model.trace import as_sampled

_FEWEST_CALLS, _FEWEST_DRAWS, _FEWEST_POINTS = 200, 20, 8
_MOST_STATES, _MOST_REFERENCE_DRAWS, _MOST_ELEMENTS = 4000, 10_000, 4_000_000
_LEAST_SUPPORT, _LARGE_ERROR, _SHOWN_ELEMENTS = 20, 0.025, 4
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
        more for a cheap one.
    random_seed
        A seed or a NumPy generator.
    """
    rng = np.random.default_rng(random_seed)
    run = read_run(idata, as_sampled(modelcontext(model), idata), whole=True)
    target = ModeTarget(evaluator := BoundEvaluator.of(run.density.bind()))
    with evaluator.limited_to(call_budget(run, max_calls, _FEWEST_CALLS) * (4 if max_calls is None else 1)):
        logps = checked_log_densities(run, target)
        with evaluator.limited_to(evaluator.left // 4):
            grouping = group_draws(target, run.rows, DEPTH, rng, hidden_gaps=True)
        groups = groups_of(grouping.labels)
        if len(groups) > diagnostics.MANY_MODES or len(groups[0]) < _FEWEST_DRAWS:
            raise ValueError(
                f"The draws lie in {len(groups):,} mode(s), with {len(groups[0]):,} in the fullest. Weighing needs at "
                f"most {diagnostics.MANY_MODES} modes and at least {_FEWEST_DRAWS} draws in a mode. Sample for longer, "
                "or with `step=IntrepidMetropolis()`."
            )
        masses = _Scales(run, target, groups, logps, rng).masses()
    warnings = diagnostics.warnings_about_count(grouping)
    weighed = WeighedModes(run, grouping.labels, masses, warnings, evaluator.calls, rng)
    diagnostics.announce(weighed.warnings)
    return weighed


@dataclass(frozen=True, eq=False)
class _Masses:
    """Each mode's log mass is the sum of some independent estimates."""

    estimates: list[Mass]
    uses: Matrix  # By mode and estimate, 1 or 0.


class _Scales:
    def __init__(
        self,
        run: Run,
        target: ModeTarget,
        groups: list[Integers],
        logps: Matrix | None,
        rng: np.random.Generator,
    ) -> None:
        self.run, self.target, self.groups, self.rng = run, target, groups, rng
        self.logps = None if logps is None else logps.ravel()
        self.middles = far_from_seams(run.rows, target.periods)
        self.rows = wrapped_about(run.rows, self.middles, target.periods)

    def masses(self) -> _Masses:
        evaluator, count = self.target.evaluator, len(self.groups)
        copies = Copies.found_in(
            self.run, evaluator, evaluator.left // 4 * (count > 1), exact_only=False, probes=False
        )
        estimates, uses, originals = list[Mass](), np.zeros((count, count)), list[int]()
        for mode in range(count):
            with evaluator.limited_to(evaluator.left // (2 * count - mode)):
                ratios = ((x, self._ratio(copies, x, mode)) for x in originals if copies.symmetries)
                original, ratio = next(((x, ratio) for x, ratio in ratios if ratio), (None, None))
            if original is None:
                originals.append(mode)
            uses[mode, [mode, mode if original is None else original]] = 1
            estimates.append(ratio or Mass(0.0, 0.0, np.inf, consistent=True))
        # If all are copies of one, its own mass cancels.
        for place, mode in enumerate(originals if len(originals) > 1 else ()):
            with evaluator.limited_to(evaluator.left // (len(originals) - place)):
                estimates[mode] = self._own_mass(mode)
        return _Masses(estimates, uses)

    def _states(self, members: Integers, calls: int) -> tuple[Matrix, Vector]:
        """Evenly thinned, with their log densities."""
        members = members[:: -(-len(members) // max(1, min(_MOST_STATES, calls)))]
        return self.rows[members], self.target(self.rows[members]) if self.logps is None else self.logps[
            members
        ]

    def _ratio(self, copies: Copies, original: int, mode: int) -> Mass | None:
        """If a symmetry nearly maps one mode onto the other, the one is a far better reference than any mixture."""
        there = copies.element_between(*(self.rows[self.groups[x]] for x in (original, mode)))
        if there is None or (calls := self.target.points_left // 4) < _FEWEST_POINTS:
            return None
        (ours, our_logps), (theirs, their_logps) = (
            self._states(self.groups[x], calls) for x in (original, mode)
        )
        with np.errstate(invalid="ignore"):
            at_states = their_logps - self.target(there.inverse.image(copies.space, theirs))
        ratio = estimate_mass(
            at_states[None], self.target(there.image(copies.space, ours)) - our_logps, chained=True
        )
        return ratio if ratio.consistent and ratio.support > _LEAST_SUPPORT else None

    def _own_mass(self, mode: int) -> Mass:
        """Each half of the draws is bridged to a mixture that was fitted to the other."""
        halves, calls = np.array_split(self.groups[mode], 2), self.target.points_left // 2
        if len(self.groups[mode]) < _FEWEST_DRAWS or calls < 2 * _FEWEST_POINTS:
            return self._rough_mass(mode)
        parts = []
        for fitted, bridged in (halves, halves[::-1]):
            reference = fit_reference(self.rows[fitted], np.zeros(len(fitted), np.int64), self.rng)
            before = self.target.points_left
            states, logps = self._states(bridged, _MOST_STATES if self.logps is not None else calls // 2)
            count = min(calls - before + self.target.points_left, _MOST_REFERENCE_DRAWS)
            at_draws = self._ratios_at_draws(
                reference, mode, min(count, max(1000, _MOST_ELEMENTS // self.middles.size))
            )
            parts.append(estimate_mass((logps - reference.log_density(states))[None], at_draws))
        first, second = parts
        error = float(np.hypot(first.error, second.error))
        agree = abs(first.log_mass - second.log_mass) < 0.03 + 4 * error
        consistent = bool(first.consistent and second.consistent and agree)
        if not np.isfinite(first.log_mass + second.log_mass):
            return self._rough_mass(mode)
        return Mass(
            (first.log_mass + second.log_mass) / 2, error / 2, first.support + second.support, consistent
        )

    def _rough_mass(self, mode: int) -> Mass:
        """Its height times its volume, which can at least show that a mode is negligible."""
        members, spread = self.groups[mode], self.rows[self.groups[mode]].std(axis=0)
        spread = np.where(spread > 0, spread, self.rows[self.groups[0]].std(axis=0) + 1e-300)
        height = self._states(members[-1:], 1)[1][0] if self.target.points_left else -np.inf
        return Mass(float(height + np.log(4.13 * spread).sum()), 1.0 + spread.size / 2, 0.0, consistent=True)

    def _ratios_at_draws(self, reference: Reference, mode: int, count: int) -> Vector:
        draws, periods = reference.draw(count, self.rng), self.target.periods
        log_reference = reference.log_density(draws)
        inside = ((np.abs(draws - self.middles) <= periods / 2) | (periods == 0)).all(axis=1)
        inside &= np.isfinite(log_reference)
        inside[inside] = self._nearest_modes(draws[inside]) == mode
        ratios = np.full(count, -np.inf)
        ratios[inside] = self.target(draws[inside]) - log_reference[inside]
        return ratios

    def _nearest_modes(self, points: Matrix) -> Integers:
        """A heavy tail can reach into another mode, whose mass must not count twice."""
        scale = np.median([self.rows[members].std(axis=0) for members in self.groups], axis=0) + 1e-300
        known = [self.rows[members[:: 1 + len(members) // 200]] for members in self.groups]
        if scale.size > _NEAR_DIMENSION:
            known = [states.mean(axis=0, keepdims=True) for states in known]
        labels = np.repeat(np.arange(len(known)), list(map(len, known)))
        return labels[KDTree(np.concatenate(known) / scale).query(points / scale)[1]]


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
        self,
        run: Run,
        labels: Integers,
        masses: _Masses,
        warnings: list[str],
        calls: int,
        rng: np.random.Generator,
    ) -> None:
        values, errors = np.transpose([(x.log_mass, min(x.error, 1e3)) for x in masses.estimates])
        log_masses = masses.uses @ np.maximum(values, -1e300)
        order = np.argsort(-log_masses, kind="stable")
        uses, log_masses, labels = masses.uses[order], log_masses[order], np.argsort(order)[labels]
        weights = softmax(log_masses)
        super().__init__(run.idata, run.density.model, labels.reshape(run.shape))
        counts = {
            "weight": weights,
            "weight_mcse": np.linalg.norm(
                (np.diag(weights) - np.outer(weights, weights)) @ uses * errors, axis=1
            ),
            "draws": np.bincount(labels),
            "chains": [np.any(self.labels.values == mode, axis=1).sum() for mode in range(order.size)],
        }
        elements = self._elements(None)
        self.summary, self.calls = self._with_medians(counts, elements), calls
        self._shown = sorted(elements.most_telling(labels, _SHOWN_ELEMENTS))
        matters = log_masses + 3 * uses @ errors > log_masses[0] - _NEGLIGIBLE
        own = [[masses.estimates[k] for k in np.flatnonzero(row)] for row in uses]
        self.warnings = (*warnings, *_warnings(run, self.summary, own, matters & (matters.sum() > 1)))
        self.idata = self._picked(self._resampled(weights, run.shape[0], rng), {})

    @property
    def reliable(self) -> bool:
        """False if there is any warning."""
        return not self.warnings

    def _rows_of(self, modes: Integers) -> Integers:
        """Several modes come in the proportions of their weights."""
        if modes.size == 1:
            return super()._rows_of(modes)
        weights = np.isin(self.summary.index, modes) * np.maximum(self.summary["weight"].to_numpy(), 1e-300)
        return self._resampled(weights / weights.sum(), 1, np.random.default_rng(0)).ravel()

    def _resampled(self, weights: Vector, chains: int, rng: np.random.Generator) -> Integers:
        sizes = np.bincount(labels := self.labels.values.ravel())
        length = max(1, int((sizes / np.maximum(weights, 1e-12)).min() / chains + 1e-6))
        counts = np.diff(np.floor(np.append(0, np.cumsum(weights)) * chains * length + 0.5)).astype(int)
        rows = np.concatenate(
            [np.resize(rng.permutation(x), n) for x, n in zip(groups_of(labels), counts, strict=True)]
        )
        return rng.permutation(rows).reshape(chains, length)

    def _display(self) -> Display:
        table = self.summary.iloc[:, [*range(4), *(4 + index for index in self._shown)]]
        formats = ["{:.4f}", "{:.4f}", "{:,.0f}", "{:.0f}", *["{:.4g}"] * len(self._shown)]
        verdict = "reliable" if self.reliable else "NOT reliable"
        headline = f"{len(self)} mode{'s' * (len(self) > 1)}, weighed by their own evidence ({verdict})"
        return Display(headline, formatted(table, formats), [_UNKNOWN], self.warnings)


def _warnings(run: Run, summary: pd.DataFrame, estimates: list[list[Mass]], matters: np.ndarray) -> list[str]:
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
    if (diverging := run.stat("diverging")) is not None and diverging.mean() > 0.01 and modes:
        warnings.append(
            f"{diverging.mean():.0%} of the draws diverged, so the chains may have missed part of a mode's mass. "
            "Sample again with a higher `target_accept`."
        )
    return warnings
