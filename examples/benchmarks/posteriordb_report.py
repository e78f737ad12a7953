"""The table of the `posteriordb` benchmark, and the comparisons of its rows with each other."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.stats import gmean

from examples.benchmarks.accuracy import print_row

OURS = "intrepid"
NUTPIE = {"nutpie_diag": "diag", "nutpie_low_rank": "low_rank"}
SPEEDS = {"ess_per_second": "without compiling", "ess_per_second_with_compiling": "with compiling"}
GAPS = {"gap_to_nutpie": "means", "tail_gap_to_nutpie": "tails"}

# Each element's mean, and its Monte Carlo standard error.
Means = Mapping[str, Sequence[float]]

# By heading: the rows' key, what is shown of its values over seeds, and the format.
COLUMNS: dict[str, tuple[str, Callable, str]] = {
    "Compile s": ("compile_seconds", np.median, ".1f"),
    "Of which PyMC's": ("pymc_setup_seconds", np.median, ".2f"),
    "Sample s": ("sample_seconds", np.median, ".2f"),
    "Slowest ESS": ("slowest_ess", np.median, ",.0f"),
    "ESS/s": ("ess_per_second", np.median, ",.1f"),
    "With compiling": ("ess_per_second_with_compiling", np.median, ",.1f"),
    "Calls": ("calls", np.median, ",.0f"),
    "MB": ("megabytes", np.max, ",.0f"),
    "R-hat": ("r_hat", np.max, ".3f"),
    "Divergences": ("divergences", np.max, "d"),
    "Runs warned": ("warnings", lambda lists: sum(map(bool, lists)), "d"),
    "Modes": ("search_modes", np.max, "d"),
    "Gap to reference": ("gap_to_reference", np.max, ".1f"),
    "Gap to nutpie": ("gap_to_nutpie", np.max, ".1f"),
    "In the tails": ("tail_gap_to_nutpie", np.max, ".1f"),
}


def largest_gap(first: Means, second: Means) -> float | None:
    """The largest difference of an element's means, in standard errors of that difference."""
    if not (shared := first.keys() & second.keys()):
        return None
    a, b = (np.array([means[element] for element in shared]) for means in (first, second))
    return float(np.max(np.abs(a[:, 0] - b[:, 0]) / np.hypot(a[:, 1], b[:, 1])))


def gaps_to_nutpie(row: dict, rows: list[dict]) -> dict[str, float | None]:
    """The largest gaps to the means and the tail quantiles of nutpie's most precise run."""
    theirs = [other for sampler in NUTPIE for other in finished(rows, row["posterior"], sampler)]
    best = max(theirs, key=lambda other: other["slowest_ess"], default=None)
    return {gap: best and largest_gap(row[figures], best[figures]) for gap, figures in GAPS.items()}


def runs_of(rows: list[dict], posterior: str, sampler: str) -> list[dict]:
    return [row for row in rows if (row["posterior"], row["sampler"]) == (posterior, sampler)]


def finished(rows: list[dict], posterior: str, sampler: str) -> list[dict]:
    return [row for row in runs_of(rows, posterior, sampler) if row["status"] == "ok"]


def ratio(rows: list[dict], posterior: str, speed: str) -> float | None:
    """Our median speed over that of the better nutpie. A run that did not finish has a speed of 0."""

    def median(sampler: str) -> float:
        return float(np.median([row.get(speed, 0.0) for row in runs_of(rows, posterior, sampler)] or 0.0))

    theirs = max(map(median, NUTPIE))
    return median(OURS) / theirs if theirs and runs_of(rows, posterior, OURS) else None


def cell(runs: list[dict], key: str, summary: Callable, form: str) -> str:
    values = [row[key] for row in runs if row.get(key) is not None]
    return format(summary(values), form) if values else ""


def print_report(rows: list[dict], posteriors: list[str], simulated: set[str]) -> None:
    """The geometric means leave out the `simulated` posteriors."""
    for row in rows:
        if row["sampler"] == OURS and row["status"] == "ok":
            row |= gaps_to_nutpie(row, rows)
    ratios = {speed: {name: ratio(rows, name, speed) for name in posteriors} for speed in SPEEDS}
    headings = ["Posterior", "Sampler", "Finished", "Ratio", "Ratio with compiling", *COLUMNS]
    print()
    print_row(headings)
    print_row(["---"] * len(headings))
    for name in posteriors:
        for sampler in (OURS, *NUTPIE):
            if runs := runs_of(rows, name, sampler):
                own = [ratios[speed][name] if sampler == OURS else None for speed in SPEEDS]
                cells = ["" if value is None else f"{value:.3g}" for value in own]
                cells += [cell(runs, *column) for column in COLUMNS.values()]
                print_row([name, sampler, f"{len(finished(rows, name, sampler))} of {len(runs)}", *cells])
    print()
    for speed, words in SPEEDS.items():
        known = [
            value for name, value in ratios[speed].items() if value is not None and name not in simulated
        ]
        if answered := [value for value in known if value > 0]:
            print(
                f"Ours over the better nutpie, {words}: geometric mean {gmean(answered):.3g} over the "
                f"{len(answered)} of {len(known)} posteriors that we finished, least {min(known):.3g}."
            )
