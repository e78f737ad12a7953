"""What `failure_probability` returns."""

import zlib
from functools import cached_property
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import ndtri

from pymc_intrepid.analysis.display import Display, Displayed
from pymc_intrepid.analysis.labelled import LabelledDraws
from pymc_intrepid.analysis.variables import Elements
from pymc_intrepid.base.arrays import Matrix
from pymc_intrepid.execution.outputs import Outputs
from pymc_intrepid.reliability.estimate import CONFIDENCE, Estimate
from pymc_intrepid.reliability.exceedance import exceedance_table
from pymc_intrepid.reliability.margin import UNDEFINED
from pymc_intrepid.reliability.mechanisms import Mechanisms
from pymc_intrepid.reliability.sensitivity import sensitivity_table
from pymc_intrepid.reliability.system import System

_SHOWN_MODES = 12


def _dataset(outputs: Outputs, positions: Matrix) -> xr.Dataset:
    """The model's variables as one chain, less the deterministics that would call a black box."""
    model, variables = outputs.model, {}
    for name, values in outputs.free_values(positions, zlib.crc32(positions.tobytes())).items():
        named = model.named_vars_to_dims.get(name) or (None,) * (values.ndim - 1)
        dims = [f"{name}_dim_{axis}" if dim is None else dim for axis, dim in enumerate(named)]
        variables[name] = (("chain", "draw", *dims), np.array(values[None]))
    dataset = xr.Dataset(variables)
    labels = {dim: model.coords.get(dim) or range(size) for dim, size in dataset.sizes.items()}
    return dataset.assign_coords({dim: pd.Index(list(x), tupleize_cols=False) for dim, x in labels.items()})


def _inference_data(outputs: Outputs, mechanisms: Mechanisms, effective_count: float) -> Any:
    posterior = _dataset(outputs, mechanisms.positions).assign_attrs(effective_draws=effective_count)
    margins = np.where(mechanisms.margins == UNDEFINED, np.nan, mechanisms.margins)
    coords = {dim: posterior[dim] for dim in ("chain", "draw")}
    groups = {
        "posterior": posterior,
        "sample_stats": xr.Dataset({"margin": (list(coords), margins[None])}, coords),
    }
    return az.InferenceData(**groups) if pm.__version__.startswith("5.") else xr.DataTree.from_dict(groups)


class FailureModes(LabelledDraws):
    """The separate regions in which the system fails, numbered from 0, the likeliest first.

    Attributes
    ----------
    summary
        A row for each mode: its share of the failures `weight`, that share's Monte Carlo error `weight_mcse`,
        its own `probability`, the `distance` of its most likely point from the inputs' centre in standard
        normal units, and each free variable's value at that point.
    labels
        The mode of each draw of `.idata`.
    """

    def __init__(self, outputs: Outputs, idata: Any, mechanisms: Mechanisms, probability: float) -> None:
        super().__init__(idata, outputs.model, mechanisms.labels[None])
        points = Elements.of(_dataset(outputs, mechanisms.most_likely), self._shown_names, ())
        columns = {
            "weight": mechanisms.shares,
            "weight_mcse": mechanisms.share_errors,
            "probability": probability * mechanisms.shares,
            "distance": mechanisms.distances,
        }
        self._summarise(columns, points.values, "most likely")

    def _display(self) -> Display:
        table = self._table(_SHOWN_MODES, "{:.4g}")
        notes = ["The variables' values are each mode's most likely point."]
        if table.shape != self.summary.shape:
            notes.append("The modes' `.summary` has the rest.")
        return Display(f"{len(self):,} failure mode{'s' * (len(self) > 1)}", table, notes)


class FailureProbability(Displayed):
    """The result of `failure_probability`.

    Attributes
    ----------
    probability
        That the margin is at most 0. If `is_upper_bound`, no failure was seen, and the true probability is
        below this with the given `confidence`.
    relative_error
        The estimate's coefficient of variation. NaN for an upper bound.
    reliability_index
        -Φ⁻¹(probability). With an upper bound on the probability, it is a lower bound.
    calls
        All the calls that the run made.
    exceedance
        A row for each margin seen: the `threshold`, the `probability` of a margin at or below it, and that
        probability's `relative_error`. `plot` draws it.
    levels
        The same columns for each level on the way to failure, and for 0.
    sensitivity
        A row for each input, by its `importance`: its share of the reliability index's square, as in FORM. With the
        input scaled to a standard normal, `shift` and `spread` are the derivatives of ln(probability) by its mean and
        by its log standard deviation; each has an mcse. It costs no call. None for an upper bound.
    idata
        Draws given failure, resampled from the final sample, so some repeat. None for an upper bound.
    modes
        The `FailureModes`. None for an upper bound.
    warnings
        The reasons not to trust this result, which are also issued as warnings.
    """

    def __init__(
        self, estimate: Estimate, mechanisms: Mechanisms | None, system: System, warnings: list[str]
    ) -> None:
        self.probability, self.relative_error = estimate.probability, estimate.relative_error
        self.reliability_index = float(-ndtri(self.probability))
        self.is_upper_bound = estimate.failures is None
        self.confidence = CONFIDENCE if self.is_upper_bound else None
        self.calls, self.warnings, self._estimate = system.calls, tuple(warnings), estimate
        self._density, self._space = system.inputs.density, system.inputs.space
        self.idata: Any = None
        self.modes: FailureModes | None = None
        if mechanisms is not None and estimate.failures is not None:
            outputs = Outputs(self._density.model)
            self.idata = _inference_data(outputs, mechanisms, estimate.failures.effective_count)
            self.modes = FailureModes(outputs, self.idata, mechanisms, self.probability)

    @cached_property
    def exceedance(self) -> pd.DataFrame:
        return exceedance_table(self._estimate)

    @cached_property
    def sensitivity(self) -> pd.DataFrame | None:
        if (failures := self._estimate.failures) is None:
            return None
        centre = self._space.positions(np.zeros((1, self._density.layout.size)))[0]
        ends = _dataset(Outputs(self._density.model), np.vstack([centre, centre + 1e-3]))
        return sensitivity_table(self._density, self._space, failures, ends)

    @cached_property
    def levels(self) -> pd.DataFrame:
        curve, thresholds = self.exceedance, [x.threshold for x in self._estimate.populations[1:]]
        places = np.searchsorted(curve["threshold"], thresholds, side="right") - 1
        rows = [(x, *curve.iloc[row, 1:]) for x, row in zip(thresholds, places, strict=True) if row >= 0]
        rows += [] if self.is_upper_bound else [(0.0, self.probability, self.relative_error)]
        return pd.DataFrame(rows, columns=curve.columns, dtype=float).rename_axis("level")

    def plot(self, ax: Any = None) -> Any:
        """Draw the probability of a margin at or below each threshold. Returns the Matplotlib axes."""
        import matplotlib.pyplot as plt  # It is slow to import.

        if ax is None:
            _, ax = plt.subplots(figsize=(6, 4), layout="constrained")
        # The safest draws may be orders of magnitude further from failure than the rest.
        curve = self.exceedance[self.exceedance["probability"] <= max(0.5, min(1.0, 2 * self.probability))]
        curve = curve[curve["probability"] >= 1e-3 * self.probability]
        ax.step(curve["threshold"], curve["probability"], where="post", color="C0")
        band = (curve["probability"] * np.exp(side * curve["relative_error"]) for side in (-2, 2))
        ax.fill_between(curve["threshold"], *band, step="post", fc="C0", alpha=0.2, label="± 2 errors")
        levels = self.levels[self.levels["threshold"] > 0]
        ax.plot(levels["threshold"], levels["probability"], "o", color="C0", markersize=4, label="levels")
        if self.is_upper_bound:
            ax.plot(0, self.probability, "v", color="C3", label=f"upper bound ({CONFIDENCE:.0%} confidence)")
        else:
            reach = self.probability * np.abs(np.expm1(self.relative_error * np.array([[-2], [2]])))
            ax.errorbar(0, self.probability, reach, fmt="sC3", ms=4, capsize=4, label="failure ± 2 errors")
        ax.axvline(0, color="0.7", linewidth=0.8, zorder=0)
        ax.set_yscale("log")
        ax.set(xlabel="threshold", ylabel="P(margin ≤ threshold)", title="Exceedance probability")
        ax.legend(loc="lower right")
        return ax

    def _display(self) -> Display:
        size, method = self._estimate.size, self._estimate.method
        work = f"{self.calls:,} calls; the final sample was {size:,} draws ({method})."
        if self.modes is None:
            headline = (
                f"Failure probability below {self.probability:.3g} with {CONFIDENCE:.0%} confidence, "
                f"reliability index above {self.reliability_index:.2f}"
            )
            return Display(headline, None, [work], self.warnings)
        modes = self.modes._display()
        headline = (
            f"Failure probability {self.probability:.3g} ± {self.relative_error:.1%}, "
            f"reliability index {self.reliability_index:.2f}, {modes.headline}"
        )
        return Display(headline, modes.table, [*modes.notes, work], self.warnings)
