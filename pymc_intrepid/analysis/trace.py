"""A trace in sampled space, checked against the model that it is said to come from."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from pymc.model import modelcontext

from pymc_intrepid.analysis.grouping import Grouping, group_draws
from pymc_intrepid.analysis.integrating import Integrated, integrated, latent_setup
from pymc_intrepid.analysis.target import ModeTarget
from pymc_intrepid.base.arrays import Integers, Matrix, Vector
from pymc_intrepid.base.numeric_settings import optional_count
from pymc_intrepid.base.periods import wrapped
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.graph.interpreter import stored_value
from pymc_intrepid.model.graph.layout import Values
from pymc_intrepid.model.setup import BoundEvaluator
from pymc_intrepid.model.symmetry_space import unpacked_space
from pymc_intrepid.model.trace import as_sampled, sampled_positions
from pymc_intrepid.symmetry.copies import Copies, find_copies

# Attributes of the posterior group: the log of the copies that `relabel` removed, and the modes that `select` kept.
RELABELLED, SELECTED = "relabelled", "selected_mode"
_REMEDY = "Pass the model that produced this trace, with the data that it had then."
# Samplers' records of the log density in sampled space. NumPyro's `lp` has the opposite sign.
RECORDS = ("intrepid_logp", "lp", "logp")
# Stats of steps that move the position and record no density, so that another step's record is out of date.
_SILENT_STEPS = ("accept", "accepted", "nstep_in", "p_jump", "scaling")
_MICROSECONDS = 1e6
_CALLS_IN_A_SECOND = 2_000, 300_000
_WITH_LATENTS = 3  # Times the calls, since each point takes a fit of several,
_LEAST_WITH_LATENTS = 20_000  # and at least so many in a second.


@dataclass(frozen=True, eq=False)
class Trace:
    """A sampler's draws in sampled space, with the density of their model."""

    idata: Any
    density: Density
    positions: Matrix  # By chain and draw.
    others: Values  # The discrete variables that are held apart, with one row for each draw.
    target: ModeTarget
    logps: Vector | None = None  # Of each row, if the sampler's record of them is exact.
    integrated: Integrated | None = None  # If it has latents that can be integrated out.

    @property
    def evaluator(self) -> BoundEvaluator:
        return self.target.evaluator

    @property
    def posterior(self) -> Any:
        return group(self.idata, "posterior")

    @property
    def shape(self) -> tuple[int, int]:
        return self.positions.shape[0], self.positions.shape[1]

    @property
    def rows(self) -> Matrix:
        return self.positions.reshape(-1, self.positions.shape[-1])

    def log_densities(self, draws: Integers) -> Matrix:
        """The log density of the rows with these numbers. It costs calls only if the sampler did not record it."""
        logps = self.target(self.rows[draws]) if self.logps is None else self.logps[draws]
        if not np.isfinite(logps).all():
            raise ValueError(f"The model's density is zero at some of the trace's draws. {_REMEDY}")
        return logps

    def grouped(self, depth: float, rng: np.random.Generator, *, hidden_gaps: bool = False) -> Grouping:
        """The mode of each row. With latents integrated out, modes are regions of the hyperparameters."""
        if self.integrated:
            target, rows = self.integrated.target(self.target), self.rows[:, self.integrated.smooth.hyper]
            return group_draws(target, rows, depth, rng, hidden_gaps=hidden_gaps)
        return group_draws(self.target, self.rows, depth, rng, self.others, hidden_gaps=hidden_gaps)

    def copies(self, calls: int, *, exact_only: bool, probes: bool = True) -> Copies:
        """The symmetries that so many calls can find."""
        # Variables that are held apart would have to move too. A user's own code may well fail at a probe.
        with self.evaluator.limited_to(0 if self.others else calls):
            space, rows = unpacked_space(self.density), wrapped(self.rows, self.target.periods)
            probes &= not self.density.black_box
            return find_copies(self.evaluator, space, rows, exact_only=exact_only, probes=probes)

    def has_stat(self, name: str) -> bool:
        return name in (group(self.idata, "sample_stats") or ())

    def stat(self, name: str) -> Matrix | None:
        """A sample stat by chain and draw, if the trace has it for all the posterior's draws."""
        if not self.has_stat(name):
            return None
        values, posterior = group(self.idata, "sample_stats")[name], self.posterior
        if set(values.dims) != {"chain", "draw"}:
            return None
        try:
            values = values.sel(chain=posterior["chain"].values, draw=posterior["draw"].values)
        except (KeyError, IndexError, ValueError):
            return None
        return np.asarray(values.transpose("chain", "draw"), np.float64)


def group(idata: Any, name: str) -> Any:
    """A group as a Dataset, from an InferenceData or a DataTree, or None."""
    found: Any = getattr(idata, name, None)
    return found.to_dataset() if hasattr(found, "to_dataset") else found


def rows_of(posterior: Any, name: str) -> Any:
    """A variable's draws, with the chains end to end."""
    return np.concatenate(posterior[name].transpose("chain", "draw", ...).values)


def trace_like(idata: Any, groups: dict[str, Any]) -> Any:
    """These groups, in the kind of container that `idata` is."""
    return xr.DataTree.from_dict(groups) if isinstance(idata, xr.DataTree) else type(idata)(**groups)


@contextmanager
def read_trace(
    idata: Any,
    model: Any,
    max_calls: Any,
    *,
    fewest_calls: int,
    seconds: int = 1,
    whole: bool = False,
    integrating: bool = False,
) -> Iterator[Trace]:
    """Check a trace against its model, and cap the calls that are made of that model within this.

    By default the cap is about so many `seconds`' worth. A black box may take any time, so it gets the least.
    Labels are summed out. Other integers are held apart, unless `whole` is set or nothing is continuous.
    """
    asked = optional_count("max_calls", max_calls, least=fewest_calls)
    trace = _unchecked_trace(idata, as_sampled(modelcontext(model), idata), whole)
    _compare_data(idata, trace.density.model)
    affordable = 0 if trace.density.black_box else _MICROSECONDS / trace.density.call_cost
    setup = latent_setup(trace.density) if integrating else None
    usual = seconds * int(np.clip(affordable, *_CALLS_IN_A_SECOND))
    usual = max(_WITH_LATENTS * usual, seconds * _LEAST_WITH_LATENTS) if setup else usual
    with trace.evaluator.limited_to(asked or usual):
        trace = replace(trace, logps=_checked_record(trace))
        yield replace(trace, integrated=integrated(setup, trace.evaluator, trace.rows) if setup else None)


def _unchecked_trace(idata: Any, model: Any, whole: bool) -> Trace:
    density = Density(model, model.value_vars, summing=True)
    if density.layout.discrete.any() and model.continuous_value_vars and not whole:
        density = Density(model, [*model.continuous_value_vars, *density.summed], summing=True)
    positions, discrete = sampled_positions(density, idata), density.layout.discrete
    # An integer stands for a whole interval.
    positions[..., discrete] += np.random.default_rng(0).uniform(-0.5, 0.5, positions[..., discrete].shape)
    if not np.isfinite(positions).all():
        raise ValueError(f"The trace has draws on the very bound of a variable, or infinite ones. {_REMEDY}")
    posterior, others = group(idata, "posterior"), {}
    for name in density.others:
        shape = density.initial_point[name].shape
        if name not in posterior or rows_of(posterior, name).shape[1:] != shape:
            raise ValueError(f"The trace has no draws of {name!r} with the shape {shape}. {_REMEDY}")
        others[name] = rows_of(posterior, name)
    return Trace(idata, density, positions, others, ModeTarget(BoundEvaluator.of(density.bind())))


def _compare_data(idata: Any, model: Any) -> None:
    recorded = group(idata, "observed_data") or {}
    for rv in model.observed_RVs:
        value = model.rvs_to_values[rv]
        now = stored_value(value) if hasattr(value, "get_value") else getattr(value, "data", None)
        if rv.name in recorded and isinstance(now, np.ndarray):
            then = recorded[rv.name].values.ravel()
            if then.size != now.size or not np.allclose(then, now.ravel(), 1e-5, 0, equal_nan=True):
                raise ValueError(f"The observations of {rv.name!r} differ from the trace's. {_REMEDY}")


def _checked_record(trace: Trace) -> Vector | None:
    """Compare the model's density at a few draws with what the sampler recorded, and return that if it is exact."""
    count = min(int(np.clip(trace.evaluator.left // 20, 2, 24)), len(trace.rows))
    chosen = np.linspace(0, len(trace.rows) - 1, count).astype(int)
    values = np.empty(count)
    for index, row in enumerate(chosen):
        trace.evaluator.binding.set_others({name: draws[row] for name, draws in trace.others.items()})
        values[index] = trace.target(trace.rows[row])
    if impossible := np.count_nonzero(values == -np.inf):
        raise ValueError(f"The model's density is zero at {impossible} of the {count} draws tried. {_REMEDY}")
    records = [record.ravel() for name in RECORDS if (record := trace.stat(name)) is not None]
    if trace.others or not records or any(map(trace.has_stat, _SILENT_STEPS)):
        return None
    exact = next((x for x in records if np.abs(values - x[chosen]).max() < 1e-6), None)
    if trace.density.model.discrete_value_vars:  # The record may be of the density given them.
        return exact
    # A constant leaves the posterior as it is. The tolerance allows for float32.
    gap = min(np.ptp(values - sign * record[chosen]) for record in records for sign in (1, -1))
    if gap > 0.05 + 1e-5 * np.abs(values).max():
        raise ValueError(
            f"The model's log density differs from the one that the sampler recorded, by up to {gap:.3g}, so "
            f"its priors, transforms or data are not the same. {_REMEDY}"
        )
    return exact
