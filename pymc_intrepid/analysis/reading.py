"""A trace in sampled space, checked against the model that it is said to come from."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_intrepid.analysis.target import ModeTarget
from pymc_intrepid.base.numeric_settings import optional_count
from pymc_intrepid.model.density import Density
from pymc_intrepid.model.graph.interpreter import stored_value
from pymc_intrepid.model.graph.layout import Values
from pymc_intrepid.model.trace import sampled_positions

_REMEDY = "Pass the model that produced this trace, with the data that it had then."
# Samplers' records of the log density in sampled space. NumPyro's `lp` has the opposite sign.
RECORDS = ("intrepid_logp", "lp", "logp")
# Stats of steps that move the position and record no density, so that another step's record is out of date.
_SILENT_STEPS = ("accept", "accepted", "nstep_in", "p_jump", "scaling")
_MICROSECONDS = 1e6
_DEFAULT_CALLS = 2_000, 300_000


@dataclass(frozen=True, eq=False)
class Run:
    idata: Any
    density: Density
    positions: NDArray[np.float64]  # By chain and draw.
    others: Values  # The discrete variables that are held apart, with one row for each draw.

    @property
    def posterior(self) -> Any:
        return group(self.idata, "posterior")

    @property
    def shape(self) -> tuple[int, int]:
        return self.positions.shape[0], self.positions.shape[1]

    @property
    def rows(self) -> NDArray[np.float64]:
        return self.positions.reshape(-1, self.positions.shape[-1])

    def has_stat(self, name: str) -> bool:
        return name in (group(self.idata, "sample_stats") or ())

    def stat(self, name: str) -> NDArray[np.float64] | None:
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


def read_run(idata: Any, model: Any, *, whole: bool = False) -> Run:
    """Labels are summed out. Other integers are held apart, unless `whole` is set or nothing is continuous."""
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
        if name not in posterior or posterior[name].transpose("chain", "draw", ...).shape[2:] != shape:
            raise ValueError(f"The trace has no draws of {name!r} with the shape {shape}. {_REMEDY}")
        others[name] = posterior[name].transpose("chain", "draw", ...).values.reshape(-1, *shape)
    _compare_data(idata, model)
    return Run(idata, density, positions, others)


def _compare_data(idata: Any, model: Any) -> None:
    recorded = group(idata, "observed_data") or {}
    for rv in model.observed_RVs:
        value = model.rvs_to_values[rv]
        now = stored_value(value) if hasattr(value, "get_value") else getattr(value, "data", None)
        if rv.name in recorded and isinstance(now, np.ndarray):
            then = recorded[rv.name].values.ravel()
            if then.size != now.size or not np.allclose(then, now.ravel(), 1e-5, 0, equal_nan=True):
                raise ValueError(f"The observations of {rv.name!r} differ from the trace's. {_REMEDY}")


def call_budget(run: Run, max_calls: Any, fewest: int) -> int:
    """By default about a second's worth. A black box may take any time, so it gets the least."""
    asked = optional_count("max_calls", max_calls, least=fewest)
    affordable = 0 if run.density.black_box else _MICROSECONDS / run.density.call_cost
    return asked or int(np.clip(affordable, *_DEFAULT_CALLS))


def checked_log_densities(run: Run, target: ModeTarget) -> NDArray[np.float64] | None:
    """Compare the model's density at a few draws with what the sampler recorded there.

    If the record is exact it is returned, by chain and draw, which saves calls.
    """
    count = min(int(np.clip(target.points_left // 20, 2, 24)), math.prod(run.shape))
    chosen = np.linspace(0, math.prod(run.shape) - 1, count).astype(int)
    values = np.empty(count)
    for index, row in enumerate(chosen):
        target.evaluator.binding.set_others({name: draws[row] for name, draws in run.others.items()})
        values[index] = target(run.rows[row])
    if impossible := np.count_nonzero(values == -np.inf):
        raise ValueError(f"The model's density is zero at {impossible} of the {count} draws tried. {_REMEDY}")
    records = [record for name in RECORDS if (record := run.stat(name)) is not None]
    if run.others or not records or any(map(run.has_stat, _SILENT_STEPS)):
        return None
    exact = next((x for x in records if np.abs(values - x.ravel()[chosen]).max() < 1e-6), None)
    if run.density.model.discrete_value_vars:  # The record may be of the density given them.
        return exact
    # A constant leaves the posterior as it is. The tolerance allows for float32.
    gap = min(np.ptp(values - sign * record.ravel()[chosen]) for record in records for sign in (1, -1))
    if gap > 0.05 + 1e-5 * np.abs(values).max():
        raise ValueError(
            f"The model's log density differs from the one that the sampler recorded, by up to {gap:.3g}, so "
            f"its priors, transforms or data are not the same. {_REMEDY}"
        )
    return exact
