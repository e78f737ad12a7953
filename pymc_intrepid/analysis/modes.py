"""The modes of a posterior, from its draws and its model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_intrepid.analysis import diagnostics
from pymc_intrepid.analysis.cuts import groups_of
from pymc_intrepid.analysis.display import Display
from pymc_intrepid.analysis.grouping import Grouping
from pymc_intrepid.analysis.labelled import LabelledDraws, checked_names, circular_names
from pymc_intrepid.analysis.marginal import group_by_variables, group_on_a_lattice
from pymc_intrepid.analysis.trace import RELABELLED, Trace, read_trace
from pymc_intrepid.analysis.variables import Elements
from pymc_intrepid.analysis.weights import tally_modes
from pymc_intrepid.approximation.valleys import DEPTH
from pymc_intrepid.base.numeric_settings import number
from pymc_intrepid.symmetry.copies import Copies

_FEWEST_CALLS = 10
_ANY_NUMBER = 2**62  # Of the whole posterior's modes, that one mode of a few variables may hold.
_SHOWN_MODES, _SHOWN_OF_MANY = 24, 5


def find_modes(
    idata: Any,
    *,
    model: Any = None,
    var_names: str | Sequence[str] | None = None,
    depth: float = DEPTH,
    max_calls: int | None = None,
    random_seed: Any = None,
) -> "Modes":
    """Sort a trace's draws into modes, and weigh them.

    Modes are regions of PyMC's transformed space with a gap in the support or a valley of the density between
    them. Only modes that hold draws are found: this makes no search of its own.

    Parameters
    ----------
    idata
        The result of any sampler: `pm.sample` with any step, `pm.sample_smc`, or either read from a file.
    model
        The model that was sampled, with the same data. By default it is the one in context.
    var_names
        Variables or deterministics of the trace. The modes are then those of these alone, found from gaps in their
        draws. Each value of a Bernoulli or categorical variable counts as a mode.
    depth
        How many nats the log density must fall below the lower of two peaks for them to be two modes.
    max_calls
        A hard cap on calls of the likelihood. By default it is 2,000 for a costly or black-box model, and up
        to 300,000 for a cheap one, or three times that with many latents. Far fewer are usually needed.
    random_seed
        A seed or a NumPy generator.
    """
    depth = number("depth", depth)
    if depth <= 0:
        raise ValueError(f"`depth` is the depth of a valley in nats, so it must be positive, not {depth}.")
    rng = np.random.default_rng(random_seed)
    with read_trace(
        idata, model, max_calls, fewest_calls=_FEWEST_CALLS, integrating=var_names is None
    ) as trace:
        names = None if var_names is None else checked_names(trace.posterior, var_names)
        model, target, evaluator = trace.density.model, trace.target, trace.evaluator
        relabelled = RELABELLED in trace.posterior.attrs and not names
        removed = trace.copies(evaluator.left // 2, exact_only=True) if relabelled else None
        found = trace.copies(evaluator.left // 6, exact_only=False)
        if names:
            grouping = group_by_variables(trace.posterior, model, names, circular_names(model), depth, rng)
        elif trace.density.layout.discrete.all():
            grouping = group_on_a_lattice(target, trace.rows, depth, rng)
        else:
            grouping = trace.grouped(depth, rng, hidden_gaps=True)
    modes = Modes(trace, grouping, depth, found, removed, names)
    diagnostics.announce(modes.warnings)
    return modes


class Modes(LabelledDraws):
    """What `find_modes` returns. Modes are numbered from 0, the heaviest first.

    Attributes
    ----------
    summary
        A row for each mode: its `weight`, that weight's Monte Carlo error `weight_mcse`, the `crossings` into
        it between recorded draws, how many `chains` visited it, and each free variable's median within it.
        After `relabel`, a row is a distinct solution, and `copies` says how many modes it stands for.
    intervals
        For each mode and variable, the `median` and the central 95% from `lower` to `upper`.
    symmetries
        A sentence for each permutation or change of sign that turns one mode into another.
    labels
        Each draw's mode, by chain and draw.
    search
        A row for each chain's search: the `modes` that it found, the `singletons` that one scout alone
        reached, whether it was `cut_short`, the `fewest_scouts` that reached a mode with draws, and its
        `tuning_calls`. None if there was no search.
    warnings
        The reasons not to trust this result. They are also logged, as PyMC's own are.
    calls
        The calls of the likelihood that `find_modes` made.
    """

    def __init__(
        self,
        trace: Trace,
        grouping: Grouping,
        depth: float,
        found: Copies,
        removed: Copies | None,
        names: list[str] | None,
    ) -> None:
        labels = grouping.labels.reshape(trace.shape)
        super().__init__(trace.idata, trace.density.model, labels, names)
        self._depth, self.calls = depth, trace.evaluator.calls
        self.symmetries = found.sentences
        self.search = diagnostics.search_account(trace)

        tally = tally_modes(labels)
        counts = {
            "weight": tally.weights,
            "weight_mcse": tally.errors,
            "crossings": tally.crossings,
            "chains": np.count_nonzero(tally.visits, axis=0),
        }
        if removed:
            counts["copies"] = np.array([removed.of_mode(trace.rows[x]) for x in groups_of(grouping.labels)])
        self._summarise(counts)
        self._notes = [*_notes(trace, grouping, self.search, names), *self.symmetries]
        if not removed and found.any_exact:
            self._notes.append("`relabel(idata)` moves every draw into one copy.")
        if len(self) > diagnostics.MANY_MODES:
            self.warnings: tuple[str, ...] = (_many_modes(len(self), self._elements(None)),)
        else:
            copies = _ANY_NUMBER if names else removed.count if removed else 1
            self.warnings = (
                *diagnostics.warnings_about_weights(trace, tally),
                *diagnostics.warnings_about_search(trace, grouping, copies),
                *diagnostics.warnings_about_count(grouping),
                *(diagnostics.warnings_about_copies(trace, removed.count) if removed else ()),
            )
        self.warnings = (*diagnostics.saved_warnings(trace), *self.warnings)

    def _display(self) -> Display:
        table = self._table(_SHOWN_OF_MANY if len(self) > diagnostics.MANY_MODES else _SHOWN_MODES)
        notes, (count, columns) = list(self._notes), self.summary.shape
        if table.shape != self.summary.shape:
            notes.insert(
                0,
                f"Shown: {len(table)} of {count:,} modes and {len(self._shown)} of {columns - self._counts:,} medians. "
                "`.summary` has them all, and `.intervals` their 95% intervals.",
            )
        chains, draws = self.labels.shape
        headline = (
            f"{count:,} mode{'s' * (count > 1)} in {chains} chain{'s' * (chains > 1)} of {draws:,} draws "
            f"(a valley of {self._depth:g} nats separates modes)"
        )
        return Display(headline, table, notes, self.warnings)


def _many_modes(count: int, elements: Elements) -> str:
    names = [elements.names[index] for index in elements.splitting()]
    split = f" The variables that split are {diagnostics.listed(names, 24)}." if names else ""
    return (
        f"There are very many modes: the draws lie in at least {count:,}, too many to weigh one by one."
        f"{split} Summarise each variable by itself, or use `relabel` if the modes are copies of each other."
    )


def _notes(
    trace: Trace, grouping: Grouping, search: pd.DataFrame | None, names: list[str] | None
) -> list[str]:
    if search is None:
        notes = ["This sampler made no search for modes, so there may be others that no chain visited."]
    elif diagnostics.moved_by_parts(trace):
        notes = ["The sampler moved the model part by part, and searched each part given the others."]
    else:
        shown = search[["modes", "singletons", "fewest_scouts"]]
        found, singletons, scouts = (
            f"{low:,}" if low == high else f"{low:,} to {high:,}"
            for low, high in zip(shown.min(), shown.max(), strict=True)
        )
        notes = [
            f"Each chain's search found {found} mode(s), {singletons} of them by one scout alone. The "
            f"hardest to find of those with draws was reached by {scouts} scout(s)."
        ]
        if (basin := diagnostics.smallest_basin(trace)) < 1:
            notes.append(
                f"Any basin that holds {100 * basin:.2g}% of the prior would have been met, 19 times in 20."
            )
    if diagnostics.has_particles(trace):
        notes.append(
            "SMC's draws have no order, so ignore `crossings`. The errors rest on the chains' spread."
        )
    if names:
        notes.append(
            f"These are the modes of {diagnostics.listed(names)} alone, judged by gaps in the draws."
        )
    elif trace.density.summed:
        summed = diagnostics.listed([value.name for value in trace.density.summed])
        notes.append(f"Modes are those of the other variables, with the discrete {summed} summed out.")
    if trace.integrated:
        fitter = trace.integrated.smooth
        latent = [fitter.problem.names[k] for k in np.unique(fitter.problem.variables[fitter.latent])]
        notes.append(
            f"Modes are those of the other variables, with {diagnostics.listed(latent)} integrated out."
        )
    if trace.others and not names:
        notes.append(
            "Modes are regions of the continuous variables. The density is summed over the commonest values "
            f"of the discrete {diagnostics.listed(list(trace.others))}."
        )
    if grouping.checked and not grouping.searched:
        notes.append(
            "The calls ran out while trying curved paths, so a curved mode may be listed as several."
        )
    if grouping.strays:
        notes.append(f"{grouping.strays} draw(s) in modes too light to list count with the nearest mode.")
    return notes
