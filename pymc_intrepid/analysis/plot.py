"""Pictures of a posterior's modes."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from pymc_intrepid.analysis.display import printable
from pymc_intrepid.analysis.variables import Elements, spans_decades
from pymc_intrepid.base.arrays import Integers

_TWENTY = np.array(plt.colormaps["tab20"].colors)  # type: ignore[attr-defined]
# Strong colours, then pale ones.
_COLOURS = to_rgba_array([_TWENTY[k] for k in (*range(0, 20, 2), *range(1, 20, 2)) if k // 2 != 7])
_MOST_BARS, _MOST_NUMBERED, _MOST_POINTS, _LONGEST_NAME = 100, 12, 8000, 40
_WINDOWS, _BINS, _COLUMNS, _MOST_MARGINALS = 20, 90, 4, 24


class _Palette:
    """A colour for each mode. Too many to tell apart get a rainbow instead, in their order along one variable."""

    def __init__(self, elements: Elements, labels: Integers) -> None:
        count = int(labels.max()) + 1
        self.shades, self.colours = np.arange(count), _COLOURS[:count]
        if count > len(_COLOURS):
            (column,) = elements.most_telling(labels, 1)
            ranks = elements.quantiles(labels)[:, column].argsort().argsort()
            self.colours = plt.colormaps["turbo"](np.linspace(0.05, 0.95, min(count, _MOST_BARS)))
            self.shades = ranks * len(self.colours) // count

    def __call__(self, modes: Integers) -> NDArray[np.float64]:
        return self.colours[self.shades[modes]]


def _given(ax: Any, count: int) -> NDArray[Any]:
    axes = np.ravel(np.array(ax, object))
    if axes.size != count or not all(isinstance(axis, Axes) for axis in axes):
        raise ValueError(
            f"`ax` must hold {count} Matplotlib axes, as from `plt.subplots(1, {count})[1]`, not {ax!r}."
        )
    return axes


def plot_modes(elements: Elements, labels: xr.DataArray, summary: pd.DataFrame, ax: Any) -> NDArray[Any]:
    flat = labels.values.ravel()
    chosen, palette = elements.most_telling(flat, _COLUMNS), _Palette(elements, flat)
    if ax is not None:
        axes = _given(ax, 3)
    else:
        rows = 1 + (len(chosen) > 1)
        figure = plt.figure(figsize=(13, 1.6 + 2.4 * rows), layout="constrained")
        grid = figure.add_gridspec(rows, 1, height_ratios=[4, 2.2][:rows])
        axes = np.ravel(np.array(grid[0].subgridspec(1, 3, width_ratios=[1.2, 1.1, 1]).subplots()))
        if rows > 1:
            below = np.array(grid[1].subgridspec(1, len(chosen)).subplots())
            for axis, column in zip(below, sorted(chosen), strict=True):
                _marginal(axis, elements, column, flat, summary, palette)
    if len(chosen) == 1:
        _marginal(axes[0], elements, 0, flat, summary, palette)
    else:
        _scatter(axes[0], elements, sorted(chosen[:2]), flat, palette)
    axes[0].set_title("Draws by mode")
    _paths(axes[1], labels, palette)
    _weights(axes[2], summary, palette)
    return np.asarray(axes)


def plot_marginals(elements: Elements, labels: Integers, summary: pd.DataFrame, ax: Any) -> NDArray[Any]:
    chosen, palette = sorted(elements.most_telling(labels, _MOST_MARGINALS)), _Palette(elements, labels)
    if ax is not None:
        axes = _given(ax, len(chosen))
    else:
        rows, columns = -(-len(chosen) // _COLUMNS), min(len(chosen), _COLUMNS)
        figure = plt.figure(figsize=(0.8 + 3.1 * columns, 0.4 + 2.3 * rows), layout="constrained")
        axes = np.array([figure.add_subplot(rows, columns, place + 1) for place in range(len(chosen))])
    for axis, column in zip(axes, chosen, strict=True):
        _marginal(axis, elements, column, labels, summary, palette)
    if 1 < len(summary) <= _MOST_NUMBERED:
        axes[0].legend(title="mode", fontsize="small", ncols=1 + len(summary) // 5, frameon=False)
    return axes


def _name(set_label: Any, name: str) -> None:
    short = name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 13]}…{name[-12:]}"
    set_label(printable(short), parse_math=False, usetex=False)


def _marginal(
    axis: Any, elements: Elements, column: int, labels: Integers, summary: pd.DataFrame, palette: _Palette
) -> None:
    """Draw a histogram in which each mode has the area of its weight, whatever its share of the draws."""
    values = elements.values[:, column]
    weights = (summary["weight"].to_numpy() / np.bincount(labels))[labels]
    lowest, highest = np.nanmin(values), np.nanmax(values)
    if (values == np.round(values)).all() and highest - lowest < _BINS:
        edges = np.arange(lowest - 0.5, highest + 1)
        axis.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    elif spans_decades(values):
        edges = np.geomspace(lowest, highest, _BINS)
        axis.set_xscale("log")
    else:
        edges = np.histogram_bin_edges(values[np.isfinite(values)], _BINS)
    shades, below = palette.shades[labels], np.zeros(edges.size - 1)
    for mode, colour in enumerate(palette.colours):
        above = below + np.histogram(values[shades == mode], edges, weights=weights[shades == mode])[0]
        axis.stairs(above, edges, baseline=below, fill=True, color=colour, label=str(mode))
        below = above
    _name(axis.set_xlabel, elements.names[column])
    axis.set(ylabel="probability", ylim=(0, None))


def _scatter(axis: Any, elements: Elements, chosen: list[int], labels: Integers, palette: _Palette) -> None:
    # Light modes go on top, so that heavy ones do not hide them.
    shown = np.argsort(labels, kind="stable")[:: 1 + labels.size // _MOST_POINTS]
    points, logarithmic = elements.values[:, chosen], spans_decades(elements.values[:, chosen])
    axis.scatter(*points[shown].T, s=6, c=palette(labels[shown]), alpha=0.6, linewidths=0, rasterized=True)
    axis.set(xscale="log" if logarithmic[0] else "linear", yscale="log" if logarithmic[1] else "linear")
    drawn = np.where(logarithmic, np.log(np.where(logarithmic, points, 1.0)), points)
    drawn, taken = drawn / (np.ptp(drawn, axis=0) + 1e-300), [np.full(2, np.inf)]
    for mode in range(min(int(labels.max()) + 1, _MOST_NUMBERED) if labels.any() else 0):
        # At a draw, since the middle of a curved mode can lie in another.
        own = np.flatnonzero(labels == mode)
        row = own[np.abs(drawn[own] - np.median(drawn[own], axis=0)).sum(axis=1).argmin()]
        if np.abs(taken - drawn[row]).max(axis=1).min() > 0.045:
            taken.append(drawn[row])
            halo = [withStroke(linewidth=2, foreground="white")]
            axis.annotate(
                str(mode), points[row], xytext=(4, 4), textcoords="offset points", path_effects=halo
            )
    _name(axis.set_xlabel, elements.names[chosen[0]])
    _name(axis.set_ylabel, elements.names[chosen[1]])
    axis.margins(0.08)


def _paths(axis: Any, labels: xr.DataArray, palette: _Palette) -> None:
    """Draw each chain as a band, divided among the modes as its draws are. Steady stripes mean good mixing."""
    chains, draws = labels.shape
    windows = int(np.clip(draws // max(25, 3 * len(palette.colours)), 1, _WINDOWS))
    edges, levels = np.linspace(0, draws, windows + 1).astype(int), (np.arange(200) + 0.5) / 200
    parts = np.split(palette.shades[labels.values], edges[1:-1], axis=1)
    image = np.column_stack([np.quantile(x, levels, axis=1, method="nearest").T.ravel() for x in parts])
    extent = (-0.5, draws - 0.5, chains - 0.5, -0.5)
    axis.imshow(palette.colours[image], aspect="auto", interpolation="nearest", extent=extent)
    axis.hlines(np.arange(1, chains) - 0.5, *extent[:2], color="white", linewidth=min(5, 32 / chains))
    ticks = np.arange(0, chains, 1 + chains // 17)
    axis.set_yticks(ticks, map(str, labels["chain"].values[ticks]), parse_math=False, usetex=False)
    axis.set(xlabel="draw", ylabel="chain", title="The modes' shares along each chain")


def _weights(axis: Any, summary: pd.DataFrame, palette: _Palette) -> None:
    shown = summary.iloc[:_MOST_BARS]
    modes, weights, few = np.arange(len(shown)), shown["weight"].to_numpy(), len(shown) <= 20
    errors = np.minimum(2 * shown["weight_mcse"].to_numpy(), [weights, 1 - weights]).clip(0)
    style = {"capsize": 2 * few, "elinewidth": 1.5 if few else 0.5}
    axis.bar(modes, weights, 0.8 if few else 1.0, yerr=errors, color=palette(modes), error_kw=style)
    axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    label = "mode" if len(shown) == len(summary) else f"the heaviest {len(shown)} of {len(summary):,} modes"
    top = min(1.0, 1.05 * (weights + errors[1]).max())
    axis.set(xlim=(-0.8, len(shown) - 0.2), ylim=(0, top))
    axis.set(xlabel=label, ylabel="weight", title="Weights ± 2 mcse")
