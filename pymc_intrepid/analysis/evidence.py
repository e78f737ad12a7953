"""The model's evidence, from a trace."""

import hashlib
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pymc.model import modelcontext

from pymc_intrepid.analysis import diagnostics
from pymc_intrepid.analysis.display import Display, Displayed
from pymc_intrepid.analysis.grouping import group_draws
from pymc_intrepid.analysis.normalising import log_prior_mass, require_proper_priors
from pymc_intrepid.analysis.reading import Run, call_budget, checked_log_densities, group, read_run
from pymc_intrepid.analysis.reference import Reference, fit_reference
from pymc_intrepid.analysis.second_look import FEWEST_SEARCH_CALLS, independent_draws
from pymc_intrepid.analysis.symmetries import RELABELLED, Copies
from pymc_intrepid.analysis.target import ModeTarget
from pymc_intrepid.analysis.weights import tally_modes
from pymc_intrepid.approximation.bridge import Mass, estimate_mass
from pymc_intrepid.approximation.valleys import DEPTH
from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.periods import far_from_seams, wrapped_about
from pymc_intrepid.model.setup import BoundEvaluator
from pymc_intrepid.model.trace import as_sampled

_FEWEST_CALLS, _FEWEST_DRAWS = 100, 20
_MOST_STATES, _MOST_REFERENCE_DRAWS, _MOST_ELEMENTS = 20_000, 20_000, 4_000_000
_LARGE_ERROR = 0.1
_LEAST_SUPPORT = 30
# Nats by which a point must outdo every draw, against the reference, to lie where the trace has not been.
_BEYOND = 3.0
_UNEDITED = "If you sorted or filtered the draws, pass them as they were sampled."


@dataclass(frozen=True, repr=False)
class Evidence(Displayed):
    """What `log_evidence` returns.

    Attributes
    ----------
    value
        The natural log of the marginal likelihood.
    mcse
        Its Monte Carlo standard error.
    warnings
        The reasons why `value` may be further off than `mcse` says. They are also logged.
    calls
        The calls of the likelihood that `log_evidence` made.
    """

    value: float
    mcse: float
    warnings: tuple[str, ...]
    calls: int
    _data: bytes | None = field(default=None, compare=False)

    @property
    def reliable(self) -> bool:
        """False if there is any warning."""
        return not self.warnings

    def _display(self) -> Display:
        verdict = "reliable" if self.reliable else "NOT reliable"
        digits = int(np.clip(1 - np.floor(np.log10(max(self.mcse, 1e-4))), 1, 4))
        headline = f"Log evidence {self.value:.{digits}f} ± {self.mcse:.{digits}f} ({verdict})"
        return Display(headline, warnings=self.warnings)


def log_evidence(
    idata: Any, *, model: Any = None, max_calls: int | None = None, random_seed: Any = None
) -> Evidence:
    """The log marginal likelihood, by bridge sampling. Potentials count as likelihood.

    The first half of each chain fits a mixture, and the second half is bridged to it. A short search is made
    too, to check that the trace covers the posterior: a sampler can miss a mode, and sorting draws removes some.
    Modes that an exact symmetry makes copies of each other all count, whichever of them the draws lie in.

    Parameters
    ----------
    idata
        The result of any sampler: `pm.sample` with any step, `pm.sample_smc`, or either read from a file.
    model
        The model that was sampled, with the same data. By default it is the one in context. Its
        priors must be proper. Ordered variables are normalised.
    max_calls
        A hard cap on calls of the likelihood. By default it is 8,000 for a costly or black-box model, and
        more for a cheap one.
    random_seed
        A seed or a NumPy generator.
    """
    model, rng = as_sampled(modelcontext(model), idata), np.random.default_rng(random_seed)
    require_proper_priors(model)
    run = read_run(idata, model, whole=True)
    if run.shape[1] < _FEWEST_DRAWS:
        raise ValueError(
            f"The evidence needs at least {_FEWEST_DRAWS} draws in each chain, not {run.shape[1]}."
        )
    budget = call_budget(run, max_calls, _FEWEST_CALLS) * (4 if max_calls is None else 1)
    prior_mass = log_prior_mass(run)
    for_search = 0 if budget < 2 * FEWEST_SEARCH_CALLS else budget // 2
    target = ModeTarget(evaluator := BoundEvaluator.of(run.density.bind()))
    with evaluator.limited_to(budget - for_search):
        logps = checked_log_densities(run, target)
        copies = _copies_to_count(run, evaluator, recorded=logps is not None)
        aligned = copies.aligned(run.positions)
        logps = None if logps is None else logps + copies.density_changes(run.positions, aligned)
        run = replace(run, positions=aligned)

        with evaluator.limited_to(evaluator.left // 4):
            grouping = group_draws(target, run.rows, DEPTH, rng)
        labels, half = grouping.labels.reshape(run.shape), run.shape[1] // 2
        middles = far_from_seams(run.rows, target.periods)
        positions = wrapped_about(run.positions, middles, target.periods)
        reference = fit_reference(np.concatenate(positions[:, :half]), labels[:, :half].ravel(), rng)
        at_states = _ratios_at_states(
            target, reference, positions[:, half:], None if logps is None else logps[:, half:]
        )
        result = estimate_mass(at_states, _ratios_at_draws(target, reference, middles, copies, rng))

    warnings = [
        *diagnostics.saved_warnings(run),
        *diagnostics.warnings_about_weights(run, tally_modes(labels)),
        *diagnostics.warnings_about_search(run, grouping, copies.count),
        *_warnings_about_bridge(result),
        *copies.warnings(run),
    ]
    if "selected_mode" in run.posterior.attrs:
        warnings.append(
            "This trace holds only a selected mode or modes, so the value is their part of the evidence. For the "
            "model's evidence, pass the whole trace."
        )
    others, their_logps, spent = (
        independent_draws(run, for_search, rng) if for_search else (run.rows[:0], np.zeros(0), 0)
    )
    aligned = copies.aligned(others)
    ratios = their_logps + copies.density_changes(others, aligned)
    ratios -= reference.log_density(wrapped_about(aligned, middles, target.periods))
    warnings += (
        _warnings_about_coverage(ratios, at_states)
        if ratios.size
        else _warnings_if_unchecked(run, labels, copies.count)
    )
    diagnostics.announce(warnings)
    value = result.log_mass + math.log(copies.count) - prior_mass
    return Evidence(value, result.error, tuple(warnings), evaluator.calls + spent, _data_digest(run))


def _data_digest(run: Run) -> bytes | None:
    """Of the observations, however they are named and ordered. A potential may hold further ones."""
    observed = group(run.idata, "observed_data")
    if not observed or run.density.model.potentials:
        return None
    values = np.concatenate([x.values.ravel() for x in observed.data_vars.values()], dtype=np.float32)
    return hashlib.sha256(np.sort(values[~np.isnan(values)] + 0).tobytes()).digest()


def _copies_to_count(run: Run, evaluator: BoundEvaluator, *, recorded: bool) -> Copies:
    """The bridge covers one copy. Unequal copies can share it only if the draws visit each in proportion."""
    relabelled = RELABELLED in run.posterior.attrs
    calls = 0 if "selected_mode" in run.posterior.attrs and not relabelled else evaluator.left // 4
    account = diagnostics.search_account(run) if recorded and not relabelled else None
    few = account is None or account["modes"].min() <= diagnostics.MANY_MODES
    return Copies.found_in(run, evaluator, calls, exact_only=bool(few))


def _ratios_at_states(
    target: ModeTarget, reference: Reference, positions: Matrix, logps: Matrix | None
) -> Matrix:
    """By chain and draw, thinned to what the calls allow if the sampler recorded no densities."""
    most = _MOST_STATES if logps is not None else min(_MOST_STATES, target.points_left // 2)
    positions = positions[:most]
    thinning = -(-positions.shape[1] // (most // len(positions)))
    positions = positions[:, ::thinning]
    logps = target(positions) if logps is None else logps[:most, ::thinning]
    if not np.isfinite(logps).all():
        raise ValueError(
            "The model's density is zero at some of the trace's draws. Pass the model that produced it."
        )
    return logps - reference.log_density(np.concatenate(positions)).reshape(logps.shape)


def _ratios_at_draws(
    target: ModeTarget, reference: Reference, middles: Vector, copies: Copies, rng: np.random.Generator
) -> Vector:
    count = min(target.points_left, _MOST_REFERENCE_DRAWS, max(1000, _MOST_ELEMENTS // middles.size))
    draws = reference.draw(count, rng)
    log_reference = reference.log_density(draws)
    # A circular variable counts over one period. Far from its centre a bent chart can overflow.
    inside = ((np.abs(draws - middles) <= target.periods / 2) | (target.periods == 0)).all(axis=1)
    inside &= np.isfinite(log_reference)
    inside[inside] = copies.are_aligned(draws[inside])
    ratios = np.full(count, -np.inf)
    ratios[inside] = target(copies.scattered(draws[inside], rng)) - log_reference[inside]
    return ratios


def _warnings_about_bridge(result: Mass) -> list[str]:
    if result.support < _LEAST_SUPPORT or result.error > _LARGE_ERROR:
        return [
            "Too few independent draws lie where the fitted mixture overlaps the posterior, so even the "
            "error is uncertain. Raise `draws`, or `max_calls` if you set it, or reparametrise the model."
        ]
    if not result.consistent:
        return [
            "The draws do not follow the model's density: bridges that should agree do not. The chains may "
            "not have converged. Check R-hat and divergences, and sample for longer."
        ]
    return []


def _warnings_if_unchecked(run: Run, labels: Integers, copies: int) -> list[str]:
    """With no calls for a search here, only the sampler's own search can vouch for the trace."""
    account = diagnostics.search_account(run)
    if account is None:
        return [
            "This sampler made no search for modes, and there were too few calls for one here, so the "
            "evidence counts only the modes in the trace. Raise `max_calls`, or sample with "
            "`step=IntrepidMetropolis()`."
        ]
    if account["modes"].min() > float(copies) * (labels.max() + 1):
        return [
            "The sampler's search found more modes than the draws lie in, and there were too few calls to see "
            f"whether the others hold any mass. Raise `max_calls`. {_UNEDITED}"
        ]
    return []


def _warnings_about_coverage(at_others: Vector, at_states: Matrix) -> list[str]:
    missed = float(np.mean(at_others > np.quantile(at_states, 0.999) + _BEYOND))
    if missed > 0.01:
        return [
            f"A short search put {missed:.0%} of its draws where the trace has none, so the trace lacks "
            f"a mode or a tail, and the evidence is too low. {_UNEDITED} Otherwise sample with "
            "`step=IntrepidMetropolis()`, or with more `scouts`."
        ]
    return []
