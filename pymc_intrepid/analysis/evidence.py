"""The model's evidence, from a trace."""

import hashlib
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pymc.model import modelcontext

from pymc_intrepid.analysis import coverage, diagnostics
from pymc_intrepid.analysis.display import Display, Displayed
from pymc_intrepid.analysis.normalising import log_prior_mass, require_proper_priors
from pymc_intrepid.analysis.reference import bridged_mass, fit_reference
from pymc_intrepid.analysis.trace import RELABELLED, SELECTED, Trace, group, read_trace
from pymc_intrepid.analysis.weights import tally_modes
from pymc_intrepid.approximation.bridge import Mass
from pymc_intrepid.approximation.valleys import DEPTH
from pymc_intrepid.model.trace import as_sampled
from pymc_intrepid.symmetry.copies import Copies

_FEWEST_CALLS, _FEWEST_DRAWS = 100, 20
_LARGE_ERROR = 0.1
_LEAST_SUPPORT = 30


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
        more for a cheap one or one with many latents.
    random_seed
        A seed or a NumPy generator.
    """
    rng = np.random.default_rng(random_seed)
    require_proper_priors(as_sampled(modelcontext(model), idata))
    with read_trace(
        idata, model, max_calls, fewest_calls=_FEWEST_CALLS, seconds=4, whole=True, integrating=True
    ) as trace:
        if trace.shape[1] < _FEWEST_DRAWS:
            raise ValueError(
                f"The evidence needs at least {_FEWEST_DRAWS} draws in each chain, not {trace.shape[1]}."
            )
        prior_mass, target, evaluator = log_prior_mass(trace), trace.target, trace.evaluator
        budget = evaluator.calls + evaluator.left
        for_search = 0 if budget < 2 * coverage.FEWEST_SEARCH_CALLS else budget // 2
        with evaluator.limited_to(evaluator.left - for_search):
            copies = _copies_to_count(trace)
            trace = _aligned(trace, copies)
            with evaluator.limited_to(evaluator.left // 4):
                grouping = trace.grouped(DEPTH, rng)
            numbers, half = np.arange(len(trace.rows)).reshape(trace.shape), trace.shape[1] // 2
            fitted, bridged = numbers[:, :half].ravel(), numbers[:, half:]
            reference = fit_reference(trace, fitted, grouping.labels[fitted], rng)
            result, at_states = bridged_mass(
                trace,
                bridged,
                reference,
                copies.are_aligned,
                lambda x: target(copies.scattered(x, rng)),
                rng,
                annealed=copies.count == 1,
            )
        others, their_logps = coverage.independent_draws(trace, for_search, rng)
        aligned = copies.aligned(others)
        at_others = their_logps + copies.density_changes(others, aligned) - reference.log_density(aligned)

    labels = grouping.labels.reshape(trace.shape)
    warnings = [
        *diagnostics.saved_warnings(trace),
        *diagnostics.warnings_about_weights(trace, tally_modes(labels)),
        *diagnostics.warnings_about_search(trace, grouping, copies.count),
        *_warnings_about_bridge(result),
        *diagnostics.warnings_about_copies(trace, copies.count),
    ]
    if SELECTED in trace.posterior.attrs:
        warnings.append(
            "This trace holds only a selected mode or modes, so the value is their part of the evidence. For the "
            "model's evidence, pass the whole trace."
        )
    if at_others.size:
        warnings += coverage.warnings_about_coverage(at_others, at_states)
    else:
        warnings += coverage.warnings_if_unchecked(trace, labels, copies.count)
    diagnostics.announce(warnings)
    value = result.log_mass + math.log(copies.count) - prior_mass
    return Evidence(value, result.error, tuple(warnings), evaluator.calls, _data_digest(trace))


def _data_digest(trace: Trace) -> bytes | None:
    """A digest of the observations, however they are named and ordered. A potential may hold further ones."""
    observed = group(trace.idata, "observed_data")
    if not observed or trace.density.model.potentials:
        return None
    values = np.concatenate([x.values.ravel() for x in observed.data_vars.values()], dtype=np.float32)
    return hashlib.sha256(np.sort(values[~np.isnan(values)] + 0).tobytes()).digest()


def _copies_to_count(trace: Trace) -> Copies:
    """The symmetries that the bridge need cover one copy of. Broken ones serve only if the draws visit every copy."""
    relabelled = RELABELLED in trace.posterior.attrs
    calls = 0 if SELECTED in trace.posterior.attrs and not relabelled else trace.evaluator.left // 4
    account = diagnostics.search_account(trace) if trace.logps is not None and not relabelled else None
    few = account is None or account["modes"].min() <= diagnostics.MANY_MODES
    return trace.copies(calls, exact_only=bool(few))


def _aligned(trace: Trace, copies: Copies) -> Trace:
    rows = copies.aligned(trace.rows)
    logps = None if trace.logps is None else trace.logps + copies.density_changes(trace.rows, rows)
    return replace(trace, positions=rows.reshape(trace.positions.shape), logps=logps)


def _warnings_about_bridge(result: Mass) -> list[str]:
    if result.support < _LEAST_SUPPORT or result.error > _LARGE_ERROR:
        return [
            "Too few independent draws lie where the fitted mixture overlaps the posterior, so even the "
            "error is uncertain. Raise `draws` or `max_calls`, or reparametrise the model."
        ]
    if not result.consistent:
        return [
            "The draws do not follow the model's density: bridges that should agree do not. The chains may "
            "not have converged. Check R-hat and divergences, and sample for longer."
        ]
    return []
