"""A trace whose draws are labelled by mode: what a posterior's modes and a system's failure modes share."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_intrepid.analysis.display import Displayed
from pymc_intrepid.analysis.trace import SELECTED, group, trace_like
from pymc_intrepid.analysis.variables import Elements
from pymc_intrepid.base.arrays import Integers, Matrix
from pymc_intrepid.model.graph.terms import is_circular

_GROUPS_BY_DRAW = ("posterior", "sample_stats", "log_likelihood", "log_prior", "posterior_predictive")
_SHOWN_ELEMENTS = 5
# A summary's other columns, before the variables' own, are counts.
_FORMATS = {"weight": "{:.4f}", "weight_mcse": "{:.4f}", "probability": "{:.2e}", "distance": "{:.2f}"}


def checked_names(posterior: Any, var_names: Any) -> list[str]:
    several = isinstance(var_names, Iterable) and not isinstance(var_names, str)
    names = list(var_names) if several else [var_names]
    if not names or not all(isinstance(name, str) and name in posterior.data_vars for name in names):
        raise ValueError(
            f"`var_names` must name variables of the trace, which are {list(posterior.data_vars)}, not {var_names!r}."
        )
    return list(dict.fromkeys(names))


def circular_names(model: Any) -> list[str]:
    return [rv.name for rv in model.free_RVs if is_circular(model, model.rvs_to_values[rv])]


class LabelledDraws(Displayed):
    """A trace with the mode of each draw in `labels`.

    A subclass sets `summary`, with a `weight` and `weight_mcse` for each mode.
    """

    summary: pd.DataFrame

    def __init__(self, idata: Any, model: Any, labels: Integers, names: list[str] | None = None) -> None:
        self._idata = idata
        self._shown_names, self._circular = names or [rv.name for rv in model.free_RVs], circular_names(model)
        posterior = group(idata, "posterior")
        coords = {name: posterior[name].values for name in ("chain", "draw")}
        self.labels = xr.DataArray(labels, coords, ("chain", "draw"), name="mode")

    def __len__(self) -> int:
        return len(self.summary)

    @cached_property
    def intervals(self) -> pd.DataFrame:
        """For each mode and each variable's element, the `median` and the central 95% from `lower` to `upper`."""
        elements, labels = self._elements(None), self.labels.values.ravel()
        levels = {"lower": 0.025, "median": 0.5, "upper": 0.975}
        index = pd.MultiIndex.from_product([range(len(self)), elements.names], names=["mode", "variable"])
        return pd.DataFrame({key: elements.quantiles(labels, x).ravel() for key, x in levels.items()}, index)

    def select(self, mode: int | Sequence[int]) -> Any:
        """The draws of one mode or of several, as a trace with one chain, for `az.summary` or predictive sampling."""
        modes = list(mode) if isinstance(mode, Iterable) else [mode]
        if not modes or any(
            isinstance(x, bool) or not isinstance(x, Integral) or not 0 <= x < len(self) for x in modes
        ):  # type: ignore[operator]
            raise ValueError(
                f"`mode` must be a whole number from 0 to {len(self) - 1}, or a list of them, not {mode!r}."
            )
        chosen = np.unique(modes)
        marks = {SELECTED: chosen if chosen.size > 1 else int(chosen[0])}
        return self._picked(self._rows_of(chosen)[None], marks if chosen.size < len(self) else {})

    def _rows_of(self, modes: Integers) -> Integers:
        return np.flatnonzero(np.isin(self.labels.values, modes))

    def _picked(self, rows: Integers, marks: dict[str, Any]) -> Any:
        """A trace of the draws with these numbers, which are by new chain and draw."""
        places = zip(("chain", "draw"), np.divmod(rows, self.labels.shape[1]), strict=True)
        picks = {name: xr.DataArray(indices, dims=("_chain", "_draw")) for name, indices in places}
        tree = isinstance(self._idata, xr.DataTree)
        # Given observed data, PyMC 5's predictive sampling lists them twice in the model, which breaks it.
        kept = ("constant_data", "observed_data") if tree else ("constant_data",)
        groups = {name: data for name in kept if (data := group(self._idata, name)) is not None}
        for name in _GROUPS_BY_DRAW:
            data = group(self._idata, name)
            if data is not None and all(np.array_equal(data.get(x), self.labels[x]) for x in picks):
                picked = data.isel(picks).drop_vars(list(picks), errors="ignore")
                picked = picked.rename(_chain="chain", _draw="draw").transpose("chain", "draw", ...)
                groups[name] = picked.assign_coords(chain=np.arange(len(rows)), draw=np.arange(rows.shape[1]))
        groups["posterior"] = groups["posterior"].assign_attrs(marks)
        return trace_like(self._idata, groups)

    def plot(self, var_names: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
        """Draw the draws coloured by mode, the modes' shares along each chain, and the weights ± 2 errors.

        The draws are shown on the two elements of `var_names` that separate the modes best. Returns an array of
        three Matplotlib axes, which may be passed as `ax`. Otherwise a row of marginals is drawn beneath them.
        """
        from pymc_intrepid.analysis.plot import plot_modes  # Matplotlib is slow to import.

        return plot_modes(self._elements(var_names), self.labels, self.summary, ax)

    def plot_marginals(self, var_names: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
        """Draw each element's marginal, coloured by mode. Of more than 24, those that separate the modes best.

        Returns an array with a Matplotlib axis for each, which may be passed as `ax`.
        """
        from pymc_intrepid.analysis.plot import plot_marginals

        return plot_marginals(self._elements(var_names), self.labels.values.ravel(), self.summary, ax)

    def _summarise(self, counts: dict[str, Any], values: Matrix | None = None, kind: str = "median") -> None:
        """Set `summary` to these columns and the variables' `values` in each mode, by default their medians."""
        elements, labels = self._elements(None), self.labels.values.ravel()
        names = [f"{name} ({kind})" if name in (*counts, "mode") else name for name in elements.names]
        typical = pd.DataFrame(elements.quantiles(labels) if values is None else values, columns=names)
        self.summary = pd.concat([pd.DataFrame(counts), typical], axis=1).rename_axis("mode")
        self._counts, self._shown = len(counts), sorted(elements.most_telling(labels, _SHOWN_ELEMENTS))

    def _table(self, rows: int, form: str = "") -> pd.DataFrame:
        """The first rows of that summary as text, with only the variables that differ most, in this `form`."""
        table = self.summary.iloc[:rows, [*range(self._counts), *(self._counts + k for k in self._shown)]]
        formats = [_FORMATS.get(name, "{:,.0f}") for name in table.columns[: self._counts]]
        formats += [form or _telling_format(x) for _, x in table.iloc[:, self._counts :].items()]
        cells = [list(map(str.format, formats, row)) for row in table.to_numpy()]
        return pd.DataFrame(cells, table.index, table.columns)

    def _elements(self, var_names: str | Sequence[str] | None) -> Elements:
        posterior = group(self._idata, "posterior")
        names = self._shown_names if var_names is None else checked_names(posterior, var_names)
        return Elements.of(posterior, names, self._circular)


def _telling_format(medians: pd.Series) -> str:
    """A format with enough digits to tell the modes apart where their common part is large."""
    spread = float(np.ptp(medians.to_numpy()))
    extra = int(np.log10(medians.abs().max() / spread)) if spread > 0 else 0
    return f"{{:.{int(np.clip(2 + extra, 4, 12))}g}}"
